"""Runs in a model's terms: its units, and its inputs and events where those come from columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.cells import BELOW, UNDER_LIMIT
from pyomo_bio.data.logs import Log, steps_of
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, Series
from pyomo_bio.data.unit_grammar import time_unit
from pyomo_bio.data.units import HOURS, conversion_note, converted, convertible, time_units_in
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.model.model import Model
from pyomo_bio.model.phases import after_steady_state, with_events
from pyomo_bio.model.profile import Profile

Measurements = Mapping[str, Measurement]


def columns_of(measurements: Measurements) -> set[str]:
    return {measurement.column or name for name, measurement in measurements.items()}


def bind(runs: Sequence[Run], model: Model, measurements: Measurements | None = None, until: float = 0.0) -> list[Run]:
    """The runs with their times and measured columns in the model's units, and their logs as profiles in `set`.

    Where the model states no unit, the first one in the data holds. Binding twice changes nothing.
    Logs are followed `until` a time, or else to the last reading.
    """
    measurements = measurements or {name: Measurement() for name in model.states}
    clock, remark = clock_of(runs, model)
    units = {name: model.unit_of(name) for name in measurements}
    bound = []
    for run in runs:
        try:
            run = _in_units(_on_clock(run, clock, remark), model, measurements, units)
            bound.append(_with_inputs(run, model, measurements, clock, until))
        except InputError as error:
            raise InputError(f"run {run.name!r}: {error.reason}", error.key, error.file) from None
    return bound


def model_of(run: Run, model: Model) -> Model:
    """The model as one bound run was operated: with its settings, and an event for each withdrawn sample."""
    own = with_events(begun(run, model), [*run.events, *model.events])
    own = own.with_values(run.set) if run.steady is None else after_steady_state(own, run.set)
    if taken := run.withdrawals:
        volume = own[taken.volume]
        for size in np.unique(taken.series.values).tolist():
            changes = {name: own[name] * (1 - size / volume) for name in taken.amounts}
            own.event(
                taken.series.times[taken.series.values == size].tolist(), {taken.volume: volume - size, **changes}
            )
    return own


def begun(run: Run, model: Model) -> Model:
    """A copy whose initial values hold when the run begins."""
    own = model.with_values()
    own.begins = run.begins or model.begins
    return own


def readings_of(run: Run, name: str, measurements: Measurements) -> Series | None:
    """A quantity's readings, with its detection limit and its error column applied."""
    measurement, taken = measurements[name], columns_of(measurements)
    column = measurement.column or name
    series = run.series(column, taken)
    if series is None:
        return None
    if series.error_column in taken:  # a state named SE is no standard error
        series = replace(series, errors=None)
    limit, rest = measurement.detection_limit, series.unquantified
    if limit is None:
        if rest is not None and rest.rows is not None and (rest.sides == UNDER_LIMIT).any():
            raise InputError(
                f"row {rest.rows[rest.sides == UNDER_LIMIT][0]}, column {column!r}: the reading is below a limit that "
                f"the file does not state; give `detection_limit` in measurements.{name}",
                file=run.source,
            )
        return series
    if rest is not None:
        series = Series.pooled([series, replace(rest, censored=None)])
    low = ~(series.values >= limit) & (series.sides == 0)
    censored = np.where(low, BELOW, series.sides)
    return replace(series, values=np.where(low, limit, series.values), censored=censored if censored.any() else None)


def clock_of(runs: Sequence[Run], model: Model) -> tuple[str, str]:
    """The model's unit of time, and a note if the data had to supply it."""
    stated = [unit for run in runs for unit in (run.time_unit, *(log.time_unit for log in run.logs.values())) if unit]
    if model.time_unit:
        if not (unit := time_unit(model.time_unit)):
            raise unknown("unit of time", model.time_unit, HOURS, "model.time_unit")
        return unit, ""
    found = set[str]().union(*(time_units_in(model.unit_of(name)) for name in model.parameters))
    found = found or set[str]().union(*(time_units_in(model.unit_of(name)) for name in model.names))
    if len(found) == 1:
        return found.pop(), ""
    if not stated:
        return "", ""
    mixed = len(set(stated)) > 1 or not all(run.time_unit for run in runs)
    if (found and not (found & set(stated) == {"h"})) or (mixed and set(stated) != {"h"}):
        raise InputError(
            f"the data's times are in {' and '.join(sorted(set(stated)))}, and the model's unit of time is not clear; "
            'state it, as in time_unit = "h"',
            "model.time_unit",
        )
    unit = "h" if found else stated[0]
    return unit, f"The model states no `time_unit`, so it is taken to run in {unit}." * (unit != "h")


def _on_clock(run: Run, clock: str, remark: str) -> Run:
    if run.time_unit in ("", clock):
        return _noted(run, remark)
    factor = HOURS[run.time_unit] / HOURS[clock]
    columns = {name: series.retimed(factor) for name, series in run.columns.items()}
    taken = run.withdrawals and replace(run.withdrawals, series=run.withdrawals.series.retimed(factor))
    moved = replace(run, columns=columns, withdrawals=taken, time_unit=clock)
    return _noted(moved, f"Times were converted from {run.time_unit} to {clock}.")


def _noted(run: Run, *notes: str) -> Run:
    return replace(run, notes=tuple(dict.fromkeys(filter(None, (*run.notes, *notes)))))


def _in_units(run: Run, model: Model, measurements: Measurements, units: dict[str, str]) -> Run:
    columns, notes, taken = dict(run.columns), [], columns_of(measurements)
    done: dict[str, str] = {}
    for name, measurement in measurements.items():
        found = run.matches(measurement.column or name, taken)
        if len(found) > 1:
            notes.append(f"The columns {', '.join(found)} were taken as replicates of {name}.")
        for column in (column for column in found if column in run.columns):
            with located(f"measurements.{name}"):
                series = _with_errors(run, run.columns[column], measurement.error)
                if series.unit_source == "remark" and not convertible(series.unit, units[name]):
                    molar = measurement.molar_mass or "M" in series.unit + units[name] or "mol" in series.unit
                    series = series if molar else replace(series, unit="", unit_source="")
                # Where nothing but a format says %, a model without a unit gets the fraction that the cell holds.
                target = units[name] = units[name] or ("-" if series.unit_source == "format" else series.unit)
                if done.setdefault(column, target) != target and series.unit:
                    raise InputError(f"the column {column!r} cannot serve two quantities in different units")
                try:
                    columns[column] = series.in_unit(target, measurement.molar_mass)
                except InputError as error:
                    raise InputError(f"column {column!r}: {error.reason}") from None
            notes.append(conversion_note(column, series.unit, target, molar_mass=measurement.molar_mass))
            if series.unquantified is not None and measurement.detection_limit is None:
                notes.append(f"Cells such as n.d. in {column!r} are gaps; a `detection_limit` makes them censored.")
    for name in model.inputs:
        if name in run.columns and name not in (*run.set, *run.logs, *taken):
            notes.append(f'The column {name!r} is not used; `inputs = {{ {name} = "{name}" }}` makes it the input.')
    if run.withdrawals:
        with located("runs.withdrawn"):
            for state in (run.withdrawals.volume, *run.withdrawals.amounts):
                if state not in model.states:
                    raise unknown(
                        "state", state, model.states, "volume" if state == run.withdrawals.volume else "amounts"
                    )
            samples = run.withdrawals.series
            volumes = samples.in_unit(model.unit_of(run.withdrawals.volume))
            notes.append(conversion_note(samples.heading, samples.unit, volumes.unit))
        run = replace(run, withdrawals=replace(run.withdrawals, series=volumes))
    return _noted(replace(run, columns=columns), *notes)


def _with_errors(run: Run, series: Series, column: str | None) -> Series:
    if not column or series.error_column == column:
        return series
    errors = run.series(column)
    if errors is None:
        raise unknown("error column", column, run.names, "error")
    spread = converted(errors.values, errors.unit, series.unit, spread=True) if errors.unit != "%" else errors.values
    by_row = series.rows is not None and errors.rows is not None and np.isin(errors.rows, series.rows).any()
    own, theirs = (np.asarray(item.rows if by_row else item.times).tolist() for item in (series, errors))
    lookup = dict(zip(theirs, spread, strict=True))
    values = np.array([lookup.get(place, np.nan) for place in own])
    share = np.abs(series.values) / 100 if errors.unit == "%" != series.unit else 1.0
    return replace(series, errors=values * share, error_column=column)


def _with_inputs(run: Run, model: Model, measurements: Measurements, clock: str, until: float) -> Run:
    if not run.logs:
        return run
    taken = columns_of(measurements)
    read = [run.columns.get(name) for column in taken for name in run.matches(column, taken)]
    ends = [series.times[-1] for series in read if series is not None and len(series.times)]
    settings, notes = dict(run.set), list[str]()
    for name, log in run.logs.items():
        with located(f"runs.inputs.{name}"):
            model.settable(name)
            series = log.series.retimed(HOURS[log.time_unit] / HOURS[clock]) if log.time_unit else log.series
            end = float(until or max(ends, default=0.0) or series.times.max(initial=0.0) or 1.0)
            settings[name] = _setting(name, replace(log, series=series), model, clock, end, notes)
    return _noted(replace(run, set=settings, logs={}), *notes)


def _setting(name: str, log: Log, model: Model, clock: str, end: float, notes: list[str]) -> Any:
    times, values = log.series.times, log.series.values
    target = model.unit_of(name)
    unit = _rate_unit(name, log, target, clock)
    notes.append(conversion_note(log.column, unit, target, density=log.density))

    def in_target(levels: Array) -> list[float]:
        return list(converted(levels, unit, target, density=log.density).tolist())

    is_rate = not (log.total or log.bolus)
    if is_rate and not np.ptp(values):
        return in_target(values[:1])[0]
    if name not in model.inputs:
        raise InputError(f"the column {log.column!r} changes in time, so {name!r} must be declared an input")
    if is_rate and unit and not target and convertible(unit, "L", density=1.0):
        notes.append(f"{log.column!r} is in {unit} and was taken as it stands; amounts need `total` or `bolus`.")
    if is_rate and log.interpolation == "linear" and len(times) <= log.steps:
        starts = np.concatenate([[0.0], times[times > 0]])
        levels = np.concatenate([[np.interp(0, times, values)], values[times > 0]])
        return Profile(starts.tolist(), in_target(levels), "linear")
    starts, levels, remarks = steps_of(log, end)
    notes += remarks
    return Profile(starts.tolist(), in_target(levels))


def _rate_unit(name: str, log: Log, target: str, clock: str) -> str:
    """The unit of the input that the log gives. One that does not suit `target` is refused with the key that helps."""
    own = log.series.unit
    is_amount = log.total or log.bolus
    if log.density and not (own and target):
        raise InputError(
            f"it needs the units of both {log.column!r} and {name!r}; state them, or use `factor`", "density"
        )
    if not (own and target):
        return own
    if is_amount and not clock:
        raise InputError('amounts need the model\'s unit of time; state it, as in time_unit = "h"')
    unit = f"{own}/{clock}" if is_amount else own
    if convertible(unit, target, log.density):
        return unit
    if convertible(unit, target, density=1.0):
        remedy = "give the feed's `density` in g/mL"
    elif is_amount and convertible(own, target, density=1.0):
        remedy = "it is a rate already, so remove `total`, `balance` or `bolus`"
    elif not is_amount and convertible(f"{own}/h", target, density=1.0):
        remedy = (
            "say `bolus = true` if each row is an amount added then, `total = true` for a running total, "
            "or `balance = true` for a weight"
        )
    else:
        remedy = "give a calibration as `factor`, or the column's right `unit`"
    raise InputError(f"the column {log.column!r} is in {own}, and {name!r} is in {target}; {remedy}")
