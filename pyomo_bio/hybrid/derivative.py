"""The derivative method: smooth the readings, and solve the balances for the rates at each time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_smoothing_spline
from scipy.ndimage import median_filter

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError
from pyomo_bio.estimation.observations import Observed
from pyomo_bio.hybrid.problem import HybridProblem, event_times
from pyomo_bio.hybrid.training import Points
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.timeline import Recipe, shifted_profiles

FEWEST_READINGS = 5  # of one state in one run, for a smoothing spline
_PIECE = 8  # a spline is cut where an input switches only if this many readings lie on either side
_MOST_POINTS = 200  # from one run
_MOST_KNOTS = 300
_NEWTON_STEPS = 6


@dataclass(frozen=True, eq=False)
class _Smoothed:
    """A state and its slope at chosen times, with their standard deviations. All are NaN outside the readings."""

    values: Array
    slopes: Array
    noise: Array
    slope_noise: Array


class _Structure:
    """Which states and unknown rates each balance reads."""

    def __init__(self, problem: HybridProblem) -> None:
        model, self.problem = problem.open, problem
        system = system_of(model)
        self.states = list(model.states)
        controls = [system.inputs.index(name) for name in problem.controls.values()]

        def reads(expressions: list[object]) -> tuple[Array, Array]:
            function = system.output(expressions)
            arguments = function.sx_in()
            by_state, by_input = (
                ca.DM(ca.jacobian(function(*arguments), arguments[k]).sparsity(), 1).full() > 0 for k in (1, 3)
            )
            return by_state, by_input[:, controls]

        self.on_states, self.on_rates = reads([state.rate for state in model.states.values()])
        self.needs = {
            name: reads([model[quantity] for quantity in network.inputs])[0].any(axis=0)
            for name, network in problem.networks.items()
        }
        coupled = self.on_states.copy()
        self.affected = np.array(self.on_rates.any(axis=1))  # the states that an unknown rate moves, however indirectly
        for event in model.events:
            for name, expression in event.changes.items():
                by_state, by_rate = reads([expression])
                coupled[self.states.index(name)] |= by_state[0]
                self.affected[self.states.index(name)] |= by_rate.any()
        for _ in self.states:
            self.affected |= coupled @ self.affected

    def usable(self, run: int, fewest: int) -> tuple[Array, Array, list[str]]:
        """The states to smooth, the balances that can then be solved, and the rates that these give."""
        counts = {item.name: len(np.unique(item.times)) for item in self.problem.first_readings(run)}
        measured = self.affected & np.array([counts.get(name, 0) >= fewest for name in self.states])
        missing = self.affected & ~measured
        balances = measured & ~(self.on_states @ missing) & self.on_rates.any(axis=1)
        present = np.array(self.on_rates[balances].any(axis=0))
        names = [n for n, flag in zip(self.needs, present, strict=True) if flag and not self.needs[n] @ missing]
        return measured, balances, names


def out_of_reach(problem: HybridProblem, fewest: int = FEWEST_READINGS) -> list[str]:
    """The rates that no run's balances give, if a state needs `fewest` readings to count as measured."""
    if not _is_plain(problem):
        return list(problem.networks)
    structure = _Structure(problem)
    reached = {name for run in range(len(problem.runs)) for name in structure.usable(run, fewest)[2]}
    return [name for name in problem.networks if name not in reached]


def _is_plain(problem: HybridProblem) -> bool:
    system = system_of(problem.open)
    return not (system.algebraic or system.triggers)


def derivative_points(problem: HybridProblem, robust: bool = True) -> dict[str, Points]:
    if not _is_plain(problem):
        raise InputError(
            "the derivative method takes no algebraic states and no events that states trigger; use 'auto'", "method"
        )
    structure = _Structure(problem)
    parts: dict[str, list[Points]] = {name: [] for name in problem.networks}
    for run in range(len(problem.runs)):
        progress.report(f"splines, run {run + 1} of {len(problem.runs)}")
        for name, points in _run_points(problem, structure, run, robust).items():
            parts[name].append(points)
    joined = {name: Points.joined(found) for name, found in parts.items() if found}
    if lacking := [name for name in parts if name not in joined or not len(joined[name].values)]:
        raise InputError(
            f"the derivative method cannot give {' or '.join(lacking)}: it needs {FEWEST_READINGS} or more readings "
            "in one run of every state in a balance that holds the rate; use the method 'auto' instead",
            "method",
        )
    return joined


def _run_points(problem: HybridProblem, structure: _Structure, run: int, robust: bool) -> dict[str, Points]:
    measured, balances, names = structure.usable(run, FEWEST_READINGS)
    if not names:
        return {}
    model = problem.operated(run, problem.open)
    series = [item for item in problem.first_readings(run) if item.name in np.array(structure.states)[measured]]
    grid = max((np.unique(item.times) for item in series), key=len)
    times = ((grid[1:] + grid[:-1]) / 2)[:: -(-len(grid) // _MOST_POINTS)]
    smoothed = {item.name: _smooth(item, _cuts(model, item, problem.horizons[run]), times, robust) for item in series}

    # States that no unknown rate touches, such as the volume, need no readings.
    frozen = model.with_values()
    for name in np.array(structure.states)[structure.affected].tolist():
        frozen.rate(name, 0.0)
    known = simulate(frozen, times=times).values
    rates, deviations, inputs = _solve_balances(problem, model, balances, times, known, smoothed)
    return {
        name: Points(np.column_stack([inputs[key] for key in network.inputs]), rates[:, k], deviations[:, k])
        for k, (name, network) in enumerate(problem.networks.items())
        if name in names
    }


def _cuts(model: Model, item: Observed, horizon: float) -> list[float]:
    """Where a state's spline must end: at its jumps, and at the kinks that the readings resolve."""
    edges = np.unique(np.clip(ca.evalf(Recipe(model, horizon).knots).elements(), 0, horizon))
    counts = np.histogram(item.times, edges)[0]
    kinks = edges[1:-1][np.minimum(counts[:-1], counts[1:]) >= _PIECE]
    return sorted({-np.inf, *event_times(model, horizon, item.name), *kinks, np.inf})


def _smooth(item: Observed, cuts: list[float], times: Array, robust: bool) -> _Smoothed:
    result = np.full((4, len(times)), np.nan)
    for start, end in pairwise(cuts):
        inside = (item.times > start) & (item.times <= end)  # a reading at an event is taken before it
        t, y, sd = _pooled(item.times[inside], item.values[inside], item.deviations[inside])
        if robust and len(t) >= FEWEST_READINGS:
            kept = ~_spikes(y, sd)
            t, y, sd = t[kept], y[kept], sd[kept]
        if len(t) < 2:
            continue
        wanted = (times >= t[0]) & (times <= t[-1])
        at, step = times[wanted], (t[-1] - t[0]) / (len(t) - 1)
        # Where the noise grows with the reading, the logarithm evens it out and keeps small values apart.
        logged = bool((y > 0).all() and np.ptp(np.log(sd / y)) < np.ptp(np.log(sd)))
        spline = _spline(t / step, np.log(y), sd / y) if logged else _spline(t / step, y, sd)
        values, slopes = spline(at / step), spline(at / step, 1) / step
        if logged:
            values = np.exp(values)
            slopes = slopes * values
        piece = np.clip(np.searchsorted(t, at) - 1, 0, len(t) - 2)
        gaps, local = np.diff(t)[piece], np.interp(at, t, sd)
        # Where a chord and the spline disagree, the readings are too sparse to tell the slope.
        smoothing_error = slopes - np.diff(y)[piece] / gaps
        result[:, wanted] = values, slopes, local, np.hypot(local / gaps, smoothing_error)
    return _Smoothed(*result)


def _spline(times: Array, values: Array, noise: Array) -> BSpline:
    if len(times) < FEWEST_READINGS:
        return make_interp_spline(times, values, k=min(len(times) - 1, 2))
    # SciPy's cross-validation (None) can end on a far too stiff spline, which then misses by more than the noise.
    for stiffness in (None, 1.0, 0.1, 0.01):
        spline = make_smoothing_spline(times, values, noise**-2.0 / np.mean(noise**-2.0), stiffness)
        if np.mean(((spline(times) - values) / noise) ** 2) < 2:
            break
    return spline


def _spikes(values: Array, noise: Array) -> Array:
    """Readings that stand out from both neighbours, by far more than the noise and the steps beside them."""
    excess = np.abs(values - median_filter(values, 3, mode="nearest"))
    steps = np.pad(np.abs(np.diff(values)), 2, mode="edge")
    return np.asarray(excess > 6 * median_filter(noise, 3, mode="nearest") + 2 * np.maximum(steps[:-3], steps[3:]))


def _pooled(times: Array, values: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Replicates, and neighbours in a very dense log, as their weighted means."""
    distinct, groups = np.unique(times, return_inverse=True)
    groups = groups // max(-(-len(distinct) // _MOST_KNOTS), 1)
    total = np.bincount(groups, noise**-2.0)
    return np.bincount(groups, times / noise**2) / total, np.bincount(groups, values / noise**2) / total, total**-0.5


def _solve_balances(
    problem: HybridProblem,
    model: Model,
    balances: Array,
    times: Array,
    known: Mapping[str, Array],
    smoothed: Mapping[str, _Smoothed],
) -> tuple[Array, Array, dict[str, Array]]:
    """The rates (times, rates) by Gauss-Newton steps, their standard deviations, and the networks' inputs."""
    system, count = system_of(model), len(times)
    solved = np.array(list(model.states))[balances].tolist()
    controls = [system.inputs.index(name) for name in problem.controls.values()]
    x = np.array([smoothed[name].values if name in smoothed else known[name] for name in model.states])
    x_noise = np.array([smoothed[name].noise if name in smoothed else 0 * times for name in model.states]).T
    known = {**known, **{name: profile(times) for name, profile in shifted_profiles(model).items()}}
    u, p = np.array([known[name] for name in system.inputs]), [model.value_of(name) for name in system.parameters]
    slopes, noise = (np.array([getattr(smoothed[name], key) for name in solved]).T for key in ("slopes", "slope_noise"))
    covered = np.isfinite(x).all(axis=0)

    output = system.output([model.states[name].rate for name in solved])
    arguments = output.sx_in()
    balance = output(*arguments)
    by_rate, by_state = ca.jacobian(balance, arguments[3])[:, controls], ca.jacobian(balance, arguments[1])
    function = ca.Function("balances", arguments, [balance, by_rate, by_state]).map(count)
    lower, upper = np.array([network.bounds for network in problem.networks.values()]).T
    span = upper - lower
    for _ in range(_NEWTON_STEPS):
        values, by_rate, by_state = (
            part.full().reshape(len(solved), count, -1).swapaxes(0, 1) for part in function(times[None], x, p, u)
        )
        sd = np.sqrt(noise**2 + np.sum((by_state * x_noise[:, None]) ** 2, axis=2))
        jacobian, misfit = by_rate * span / sd[..., None], (slopes - values[..., 0]) / sd
        covered &= np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(misfit).all(axis=1)
        jacobian[~covered], misfit[~covered] = 0, 0
        # The slight ridge leaves a rate that the balances do not hold where it is, with a huge variance.
        covariance = Covariance(jacobian, prior_precision=1e-2).matrix
        step = (covariance @ jacobian.mT @ misfit[..., None])[..., 0] * span
        u[controls] = np.clip(u[controls].T + step, lower - span / 2, upper + span / 2).T
    shares = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    deviations = np.where(covered[:, None], shares * span, np.nan)
    names = list(dict.fromkeys(name for network in problem.networks.values() for name in network.inputs))
    inputs = system.output([model[name] for name in names]).map(count)(times[None], x, p, u).full()
    return u[controls].T, deviations, dict(zip(names, inputs, strict=True))
