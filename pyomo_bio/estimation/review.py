"""What a user must know of runs before trusting them: what was read, what was not, and what does not suit the model."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import clock_of, columns_of, model_of
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, Series, notes_of
from pyomo_bio.data.units import HOURS
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, PyomoBioError
from pyomo_bio.model.model import Model

Measurements = Mapping[str, Measurement]

# Neighbouring units of time differ by 24 or 60, and a run may end somewhat early or late.
_OTHER_UNIT = 15.0
_FAR_FROM_HORIZON = 5.0
_NEAR_HORIZON = 3.0
_FAR_FROM_MODEL = 50.0  # a percentage for a fraction is the least slip of a unit, and a first guess may be off by half
_SIMULATED_RUNS = 10
_CURVE_POINTS = 50


def reading_notes(
    model: Model, runs: Sequence[Run], measurements: Measurements, also_used: Collection[str] = ()
) -> list[str]:
    """All that `check`, `fit` and `tell` say of bound runs. `also_used` are columns that serve another purpose."""
    noted = []
    for index, run in enumerate(runs):
        notes = [f"The time is {run.time_source}."] if run.time_source else []
        notes += run.notes
        notes += _coverage(run, measurements, also_used)
        # Other runs of a file share its headings, and thus its mistakes.
        if index < _SIMULATED_RUNS or run.source != runs[index - 1].source:
            notes += _magnitudes(model, run, measurements)
        noted.append(replace(run, notes=tuple(dict.fromkeys(notes))))
    return notes_of(noted)


def checked_against_horizon(run: Run, model: Model, measurements: Measurements | None, horizon: float) -> Run:
    """A bound run, with a note if it ends far from the horizon. Times without a unit that need one are refused."""
    measurements = measurements or {name: Measurement() for name in model.states}
    end = max((float(series.times[-1]) for series in _measured(run, measurements).values()), default=0.0)
    if end <= 0 or not horizon > 0 or 1 / _FAR_FROM_HORIZON < end / horizon < _FAR_FROM_HORIZON:
        return run
    clock = clock_of([run], model)[0]
    shares = {unit: end * size / HOURS[clock or "h"] / horizon for unit, size in HOURS.items()}
    likely = min(shares, key=lambda unit: abs(math.log(shares[unit])))
    fact = f"last reading is at t = {end:g}, and the batch's horizon is {f'{horizon:g} {clock}'.strip()}"
    if run.time_unit or not clock or likely == clock:
        note = f"The {fact}; if the times were misread, `time` and `time_unit` correct them."
        return replace(run, notes=(*run.notes, note))
    too_long = end > _OTHER_UNIT * horizon
    # A short run is no fault, unless its readings change as those of a whole batch do.
    too_short = end < horizon / _OTHER_UNIT and _outpaces(model, run, measurements)
    if shares[likely] < _NEAR_HORIZON and (too_long or (too_short and shares[likely] > 1 / _NEAR_HORIZON)):
        raise InputError(
            f"run {run.name!r}: the {fact}. The times state no unit, and would suit it in {likely}; "
            f'say `time_unit = "{likely}"`, or `time_unit = "{clock}"` if they are right as they stand',
            file=run.source,
        )
    note = f'The {fact}. The times state no unit; if they are in {likely}, say `time_unit = "{likely}"`.'
    return replace(run, notes=(*run.notes, note))


def _measured(run: Run, measurements: Measurements) -> dict[str, Series]:
    """The readings of each quantity that has any. A faulty column is refused elsewhere."""
    taken = columns_of(measurements)
    found = {}
    for name, measurement in measurements.items():
        parts = [run.columns[own] for own in run.matches(measurement.column or name, taken) if own in run.columns]
        if any(len(part.times) for part in parts):
            found[name] = Series.pooled(parts)
    return found


def _coverage(run: Run, measurements: Measurements, also_used: Collection[str]) -> list[str]:
    taken = columns_of(measurements)
    used = {name for column in taken for name in run.matches(column, taken)}
    used |= {run.columns[name].error_column for name in used if name in run.columns}
    idle = [name for name in run.names if name not in used and name not in also_used]
    measured = _measured(run, measurements)
    absent, empty = [], []
    for name, measurement in measurements.items():
        found = run.matches(measurement.column or name, taken)
        if not found:
            absent.append(repr(measurement.column or name))
        elif name not in measured and not any(run.columns[own].unquantified for own in found if own in run.columns):
            stands_in_a_file = found[0] not in run.columns or run.columns[found[0]].rows is not None
            empty += [repr(found[0])] if stands_in_a_file else []
    notes = []
    if absent:
        remedy = "; a measurement's `column` names another" if idle else ""
        notes.append(f"There is no column for {', '.join(absent)}{remedy}.")
    if empty:
        notes.append(f"There are no readings in {', '.join(empty)}.")
    if idle:
        notes.append(f"Columns that are not fitted: {', '.join(idle)}.")
    return notes


def _predicted(model: Model, run: Run, measured: Mapping[str, Series]) -> tuple[Array, Mapping[str, Array]] | None:
    """Times from the start to the last reading, and the model's values there; None where the model gives none."""
    end = max((float(series.times[-1]) for series in measured.values()), default=0.0)
    if run.steady is not None or math.isinf(end) or not measured.keys() <= set(model.names):
        return None  # only the fit works out steady states and observables
    try:
        times = np.linspace(run.begins, max(end, run.begins + 1e-6), _CURVE_POINTS)
        course = simulate(model_of(run, model), times=times.tolist())
    except PyomoBioError:
        return None  # what needs the model reports that
    return course.times, {name: course[name] for name in measured}


def _outpaces(model: Model, run: Run, measurements: Measurements) -> bool:
    """Whether some readings change by a third, and several times as much as the model does meanwhile."""
    measured = _measured(run, measurements)
    predicted = _predicted(model, run, measured)
    return predicted is not None and any(
        np.ptp(series.values) > max(np.abs(series.values).max() / 3, _FAR_FROM_HORIZON * np.ptp(predicted[1][name]))
        for name, series in measured.items()
    )


def _magnitudes(model: Model, run: Run, measurements: Measurements) -> list[str]:
    measured = _measured(run, measurements)
    predicted = _predicted(model, run, measured) if measured else None
    if predicted is None:
        return []
    times, values = predicted
    notes = []
    for name, series in measured.items():
        peaks = float(np.abs(series.values).max()), float(np.abs(values[name]).max())
        firsts = abs(float(series.values[0])), abs(float(np.interp(series.times[0], times, values[name])))
        if not all(0 < peak < math.inf for peak in peaks):
            continue
        # A poor guess of the rates moves the peak, but hardly the first reading.
        ratio = firsts[0] / firsts[1] if min(firsts) > 0 else peaks[0] / peaks[1]
        distance = math.log(ratio) * np.sign(math.log(peaks[0] / peaks[1]))
        if distance >= math.log(_FAR_FROM_MODEL) and not 0.1 < peaks[0] / peaks[1] < 10:
            column = measurements[name].column or name
            notes.append(_far_note(name, column, series.unit, model.unit_of(name), ratio))
    return notes


def _far_note(name: str, column: str, unit: str, model_unit: str, ratio: float) -> str:
    factor = 10 ** round(abs(math.log10(ratio)))
    size = f"{factor:,} times {'larger' if ratio > 1 else 'smaller'}"
    if not model_unit:
        cause = f"The model states no `unit` for {name}, so nothing was converted"
        remedy = "state it there, and the column's in `units` if the file does not"
    elif not unit:
        cause = f"The column states no unit, and was taken to be in {model_unit}"
        remedy = "give its unit or multiplier in `units`"
    else:
        cause = "The column's unit may be wrong, or lack a multiplier"
        remedy = "`units` corrects it"
    if factor == 1000:
        remedy += ", and `decimal` a mark that was taken for one of thousands" if ratio > 1 else ""
    return f"The readings of {column!r} are about {size} than the model's {name}. {cause}; {remedy}."
