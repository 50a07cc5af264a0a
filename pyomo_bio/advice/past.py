"""A running batch up to now: what was read, and what was applied."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_bio.data.binding import bind, clock_of, columns_of
from pyomo_bio.data.logs import Log
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, Series
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError, finite
from pyomo_bio.estimation.observations import Observed, checked_measurements
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.estimation.review import checked_against_horizon, reading_notes
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.model.profile import Profile

_MOST_READINGS = 200  # of one quantity; an online signal is averaged over this many stretches


@dataclass(frozen=True, eq=False)
class Record:
    """A run in the model's units, cut off at `now`. `logged` has the column of each setting that comes from one."""

    run: Run
    now: float
    logged: dict[str, str]
    measurements: dict[str, Measurement]


@dataclass(frozen=True, eq=False)
class Past:
    """`model` is the batch as it was run, with whatever the measurements add to it."""

    model: Model
    now: float
    observed: list[Observed]
    notes: list[str]


def record_of(
    run: Run,
    model: Model,
    measurements: Mapping[str, Measurement] | None,
    decided: Collection[str],
    horizon: float,
    time: float | None,
) -> Record:
    if not isinstance(run, Run):
        raise InputError(f"expected the batch so far, as read_run returns it, not {run!r:.80}", "run")
    checked = checked_measurements(model, measurements, likelihood=True)
    run = _with_logs(replace(run, set={name_of(key): value for key, value in run.set.items()}), model, checked, decided)
    (readings,) = bind([replace(run, logs={})], model, checked)
    now = _last_row(run, readings, model) if time is None else finite(time, "time")
    if now < run.begins:
        raise InputError(f"the batch begins at {run.begins:g}, so it has no time {now:g}", "time")
    (bound,) = bind([run], model, checked, until=now)
    for name, log in run.logs.items():
        if log.bolus and time is None:  # one in the last row has been given, and flows for a moment more
            now = max(now, bound.set[name].times[-1])
    bound = _until(bound, now)
    if now > horizon:  # perhaps by a slip of the unit, which this refuses with its remedy
        checked_against_horizon(bound, model, checked, horizon)
    return Record(bound, now, {name: log.column for name, log in run.logs.items()}, checked)


def past_of(record: Record, model: Model, planned: Mapping[str, Any]) -> Past:
    """What the run does not say of a decision is taken from `planned`."""
    run = replace(record.run, set={**planned, **record.run.set})
    # An offline sample may be the first of its column, and still be in the lab.
    taken = columns_of(record.measurements)
    present = {name: item for name, item in record.measurements.items() if run.matches(item.column or name, taken)}
    problem = FitProblem(model, run, None, present or record.measurements)
    notes = reading_notes(model, [run], record.measurements, record.logged.values())
    return Past(problem.run_model(0, {}), record.now, list(map(_thinned, problem.observed[0])), notes)


def _with_logs(run: Run, model: Model, measurements: Mapping[str, Measurement], decided: Collection[str]) -> Run:
    """A column that is named like an input, or like a decided parameter, holds what was applied."""
    logs = dict(run.logs)
    taken = {*columns_of(measurements), *model.names, *(log.column for log in logs.values())}
    for name in (*model.inputs, *(name for name in decided if name in model.parameters)):
        if name not in run.set and name not in logs:
            series = run.series(name, taken - {name})
            if series is not None and len(series.times):
                unit = "" if series.unit_source == "remark" else series.unit
                column = run.matches(name, taken - {name})[0]
                logs[name] = Log(column, replace(series, unit=unit), time_unit=run.time_unit)
    return replace(run, logs=logs)


def _last_row(run: Run, readings: Run, model: Model) -> float:
    clock = clock_of([run], model)[0]
    ends = [series.times.max(initial=run.begins) for series in readings.columns.values()]
    for log in run.logs.values():
        factor = HOURS[log.time_unit] / HOURS[clock] if log.time_unit else 1.0
        ends.append(log.series.times.max(initial=0.0) * factor)
    return float(max(ends, default=run.begins))


def _until(run: Run, now: float) -> Run:
    def cut(series: Series) -> Series:
        rest = series.unquantified and cut(series.unquantified)
        return replace(series.take(series.times <= now), unquantified=rest)

    taken = run.withdrawals and replace(run.withdrawals, series=cut(run.withdrawals.series))
    return replace(run, columns={name: cut(series) for name, series in run.columns.items()}, withdrawals=taken)


def _thinned(item: Observed) -> Observed:
    if len(item.times) <= _MOST_READINGS or item.formula is not None or item.censored is not None:
        return item
    # Stretches of equal length, so that none spans a gap.
    edges = np.linspace(item.times[0], item.times[-1], _MOST_READINGS + 1)
    firsts = np.unique(np.searchsorted(item.times, edges[:-1]))
    counts = np.diff(firsts, append=len(item.times))
    times, values, variances = (
        np.add.reduceat(column, firsts) / counts for column in (item.times, item.values, item.deviations**2)
    )
    return replace(item, times=np.minimum(times, item.times[-1]), values=values, deviations=np.sqrt(variances / counts))


def from_now(value: float | Profile, now: float) -> float | Profile:
    """A setting on a clock that starts at `now`."""
    if not isinstance(value, Profile):
        return value
    later = [(time - now, level) for time, level in zip(value.times, value.values, strict=True) if time > now]
    times, levels = zip((0.0, float(value(now))), *later, strict=True)
    return Profile(times, levels, value.interpolation)


def joined(before: float | Profile, after: float | Profile, now: float) -> Profile:
    """One profile for the whole batch. `after` is on a clock that starts at `now`."""
    first, second = (item if isinstance(item, Profile) else Profile([0.0], [item]) for item in (before, after))
    past = [(time, level) for time, level in zip(first.times, first.values, strict=True) if time < now]
    future = [(time + now, level) for time, level in zip(second.times, second.values, strict=True)]
    if "linear" not in (first.interpolation, second.interpolation):
        times, levels = zip(*past, *future, strict=True)
        return Profile(times, levels)
    if past:
        past.append((now, float(first(now)) if first.interpolation == "linear" else past[-1][1]))
    corners = [*_corners(past, first), *_corners(future, second)]
    return Profile([time for time, _ in corners], [level for _, level in corners], "linear")


def _corners(points: list[tuple[float, float]], profile: Profile) -> list[tuple[float, float]]:
    """Points that give the same course when they are joined by straight lines."""
    if profile.interpolation == "linear":
        return points
    corners = points[:1]
    for time, level in points[1:]:
        corners += [(time, corners[-1][1])] * (level != corners[-1][1]) + [(time, level)]
    return corners
