"""Inputs and withdrawn samples that come from a run's columns."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.run import Series
from pyomo_bio.errors import InputError

MAX_STEPS = 2000
MAX_WITHDRAWALS = 2000
_EARLY_SHARE = 0.02  # the error is judged against the amount so far, but against no less than this share of it all
_RESET = 0.05  # a running total that falls by this share of its range is not merely noisy
_BOLUS_SHARE = 1e-4  # of the run, for which a bolus flows: 9 s in a day, too short for the culture to change
_JUMP = 10  # a balance that moves this many times faster than it mostly does was handled
_HANDLING_ROWS = 5  # within which a bottle is lifted and put back


@dataclass(frozen=True, eq=False)
class Log:
    """A logged rate, its running `total`, or the amount of each `bolus`. See `read_runs` for the other fields."""

    column: str
    series: Series
    total: bool = False
    interpolation: str = "step"
    tolerance: float = 1e-3
    steps: int = 100
    time_unit: str = ""
    balance: bool = False  # a total that may fall, and may jump where the vessel is refilled
    bolus: bool = False
    duration: float | None = None
    density: float | None = None


@dataclass(frozen=True, eq=False)
class Withdrawals:
    """Each of `series` leaves the state `volume`, and takes its share of the states in `amounts`."""

    series: Series
    volume: str = "V"
    amounts: tuple[str, ...] = ()


def steps_of(log: Log, end: float) -> tuple[Array, Array, list[str]]:
    """The start and the value of a few steps that deliver what the log does, and notes on what was done.

    Each step restarts the integrator, so a long log is simplified. The steps' edges lie on the log's running
    total, which therefore is exact at every edge and at `end`.
    """
    if log.bolus:
        return _pulses(log, end)
    handled: list[str] = []
    if log.balance:
        log, handled = _as_total(log)
    times, amounts, notes = _running_total(log, end)
    notes = handled + notes
    rates = np.diff(amounts) / np.diff(times)
    changes = ~np.isclose(rates[1:], rates[:-1], 1e-9, 1e-12 * np.abs(rates).max())
    edges = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    if len(edges) - 1 > log.steps:
        noise = _noise(log.series.values) if log.total else 0.0
        edges, error = _simplified(times, amounts, log.tolerance, log.steps, noise)
        notes.append(
            f"The {len(log.series.times):,} rows of {log.column!r} were simplified to {len(edges) - 1} steps. The "
            f"total is kept exactly, and the running total to {error:.2%} of it; `tolerance` and `steps` change that."
        )
    return times[edges[:-1]], np.diff(amounts[edges]) / np.diff(times[edges]), notes


def _pulses(log: Log, end: float) -> tuple[Array, Array, list[str]]:
    """Each bolus as a short step that begins at its time, so that the model's own balances mix it in."""
    series = log.series.take(log.series.values != 0)
    repeated = np.diff(series.times, prepend=-np.inf) == 0
    faulty = (series.times < 0) | (series.values < 0) | (repeated & (np.diff(series.values, prepend=0) != 0))
    for index in np.flatnonzero(faulty):
        raise InputError(
            f"column {log.column!r} at t = {series.times[index]:g}: give one positive amount for each time from 0 on"
        )
    times, amounts = series.times[~repeated], series.values[~repeated]
    if 2 * len(times) > MAX_STEPS:
        raise InputError(f"{log.column!r} may hold {MAX_STEPS // 2} boluses; give more as a running `total`")
    shortest = float(np.diff(times).min(initial=np.inf))
    if log.duration is not None and log.duration >= shortest:
        raise InputError(f"two boluses are only {shortest:g} apart; give a shorter one", "duration")
    duration = log.duration or min(_BOLUS_SHARE * end, shortest / 2)
    starts = np.column_stack([times, times + duration]).ravel()
    rates = np.column_stack([amounts / duration, np.zeros(len(times))]).ravel()
    if not len(times) or times[0] > 0:
        starts, rates = np.append(0.0, starts), np.append(0.0, rates)
    notes = [
        f"{log.column!r} holds {len(times)} boluses, {f'{amounts.sum():g} {series.unit}'.strip()} in all. Each flows "
        f"for a `duration` of {duration:.3g}, after the readings of its time."
    ]
    if repeated.any():
        notes.append(f"Rows at one time share one bolus of {log.column!r}.")
    if len(amounts) > 3 and (np.diff(amounts) >= 0).all() and amounts[-1] > amounts[0]:
        notes.append(f"{log.column!r} never falls; if it is a running total, say `total = true` in place of `bolus`.")
    return starts, rates, notes


def _as_total(log: Log) -> tuple[Log, list[str]]:
    """A balance's weight as the amount fed so far. Where the vessel was handled, the flow around that holds."""
    series = log.series.take(np.diff(log.series.times, append=np.inf) > 0)
    if len(series.times) < 2:
        raise InputError(f"a balance needs two rows, and {log.column!r} has one")
    steps = np.diff(series.values)
    noise = _noise(series.values) if len(steps) > 20 else 0.0
    # A refill is quick, so the weight goes its usual way for most of the time. Noise hides that in single steps.
    stride = max(len(steps) // 20, 1)
    falls = np.sign(np.diff(series.values[::stride])).sum() <= 0
    steps = -steps if falls else steps
    rates = steps / np.diff(series.times)
    handled = steps < -max(_RESET * np.ptp(series.values), 10 * noise)
    near = np.convolve(handled, np.ones(2 * _HANDLING_ROWS + 1))[_HANDLING_ROWS:-_HANDLING_ROWS] > 0
    usual = np.median(rates[rates > 0]) if (rates > 0).any() else 0.0
    handled |= near & (rates > _JUMP * usual) & (steps > _RESET * np.ptp(series.values))
    notes = [f"The weight in {log.column!r} {'falls' if falls else 'rises'} as the feed flows."]
    if handled.all():
        raise InputError(f"the weight in {log.column!r} only jumps; check the column")
    intervals = np.diff(series.times)
    for index in np.flatnonzero(handled):
        around = slice(max(index - _HANDLING_ROWS, 0), index + _HANDLING_ROWS + 1)
        calm = ~handled[around]
        rate = steps[around][calm].sum() / intervals[around][calm].sum() if calm.any() else 0.0
        steps[index] = max(rate, 0.0) * intervals[index]
    if handled.any():
        times = ", ".join(f"{time:g}" for time in series.times[1:][handled][:10])
        notes.append(f"{log.column!r} jumps at t = {times}. That was taken as a refill, with the flow around it.")
    return replace(log, series=replace(series, values=np.append(0.0, np.cumsum(steps)))), notes


def _running_total(log: Log, end: float) -> tuple[Array, Array, list[str]]:
    """The integral of the input at the log's times, from 0 to `end`."""
    times, values, notes = log.series.times, log.series.values, []
    last = np.flatnonzero(np.diff(times, append=np.inf) > 0)  # of two rows at one time, the later holds
    times, values = times[last], values[last]
    spacing = float(np.median(np.diff(times))) if len(times) > 1 else np.inf
    beyond = "no flow is" if log.total else "its nearest value is"
    if times[0] > 0 and len(times) > 1:
        notes.append(f"The log of {log.column!r} begins at {times[0]:g}; before that, {beyond} assumed.")
    if end - times[-1] > 2 * spacing and (log.total or len(times) > 20):
        notes.append(f"The log of {log.column!r} ends at {times[-1]:g}; after that, {beyond} assumed.")
    grid = np.concatenate([[0.0], times[(times > 0) & (times < end)], [end]])
    if log.total:
        return grid, np.interp(grid, times, _rising(log, values, last)), notes
    if log.interpolation == "linear":
        levels = np.interp(grid, times, values)
        rates = (levels[:-1] + levels[1:]) / 2
    else:
        rates = values[np.maximum(np.searchsorted(times, grid[:-1], side="right") - 1, 0)]
    return grid, np.concatenate([[0.0], np.cumsum(rates * np.diff(grid))]), notes


def _noise(values: Array) -> float:
    """A robust standard deviation of a smooth signal's noise."""
    return float(np.median(np.abs(np.diff(values, 2))) / 0.6745 / np.sqrt(6)) if len(values) > 2 else 0.0


def _rising(log: Log, values: Array, kept: Array) -> Array:
    """The nearest total that never falls, since noise on a balance must not make the feed flow backwards."""
    if len(values) < 2:
        raise InputError(f"a running total needs two rows, and {log.column!r} has one")
    fall = np.maximum.accumulate(values) - values
    if not fall.any():
        return values
    allowed = max(_RESET * np.ptp(values), 10 * _noise(values) * (len(values) > 20))
    for index in np.flatnonzero(fall > allowed):
        row = "" if log.series.rows is None else f"row {log.series.rows[kept[index]]}, "
        raise InputError(
            f"{row}column {log.column!r}: the running total falls; say `balance = true` for a weight, or for a total "
            "that is reset, and `bolus = true` if each row is an amount of its own"
        )
    from scipy.optimize import isotonic_regression

    return np.asarray(isotonic_regression(values).x)


def _simplified(times: Array, amounts: Array, tolerance: float, steps: int, noise: float) -> tuple[Array, float]:
    """Douglas and Peucker's choice of edges, worst stretch first, and the largest error as a share of the total."""
    moved = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(amounts)))])
    allowed = np.maximum(tolerance * np.maximum(moved, _EARLY_SHARE * moved[-1]), 4 * noise)

    def worst(first: int, last: int) -> tuple[float, int, int, int]:
        part = slice(first, last + 1)
        gaps = np.abs(amounts[part] - np.interp(times[part], times[[first, last]], amounts[[first, last]]))
        # The widest gap lies where the rate changes, so a true step of the pump is found exactly.
        return -float((gaps / allowed[part]).max()), first, first + int(gaps.argmax()), last

    stretches = [worst(0, len(times) - 1)]
    while len(stretches) < steps and stretches[0][0] < -1:
        _, first, split, last = heapq.heappop(stretches)
        heapq.heappush(stretches, worst(first, split))
        heapq.heappush(stretches, worst(split, last))
    edges = np.array([*sorted(first for _, first, _, _ in stretches), len(times) - 1])
    return edges, float(np.abs(amounts - np.interp(times, times[edges], amounts[edges])).max() / moved[-1])
