"""The search's integrator: a compiled one-step method, which restarts at no cost and needs no Python per segment.

It only proposes points and meshes. CVODES checks them, and takes over wherever this one gives up.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.system import System
from pyomo_bio.native.library import compiled
from pyomo_bio.native.records import Record
from pyomo_bio.numeric import pattern
from pyomo_bio.ode import cvodes, radau_kernel
from pyomo_bio.ode.interpreter import Code, code_of
from pyomo_bio.ode.layout import Layout
from pyomo_bio.ode.simd import LANES, padded

MAX_STATES = 24  # its dense linear algebra loses to CVODES's sparse one beyond this
_FIRST_STEP = 1e-3  # of the batch
_KEPT_MEMORIES = 8  # for each thread
_NO_ROWS = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class _Rates:
    """The rates and their derivatives as the kernel takes them."""

    code: Code
    by_state: Array  # (row of work, rate, state)
    by_setting: Array  # (row of work, rate, row of q)
    kinked: bool  # at a kink of min, max or abs the method is no better than its error estimate

    def by_seed(self, seeds: cvodes.Seeds) -> Array:
        """Pair each derivative by a row of q with the seeds of that row: (row of work, rate, seed, direction)."""
        rows, directions = np.array(seeds, dtype=int).reshape(-1, 2).T
        derivative, seed = np.nonzero(self.by_setting[:, 2, None] == rows)
        return np.column_stack([self.by_setting[derivative, :2], seed, directions[seed]])

    def relative(self, tolerance: float) -> float:
        """The estimate goes with the fourth power of the step, and the batch's error with the fifth.

        On the library's fed-batch models, these factors leave about the error that is asked for.
        """
        return float((0.4 if self.kinked else 5.0) * tolerance ** (4 / 5))


@dataclass(frozen=True, eq=False)
class _Plan:
    """A layout in flat arrays, with one grid that runs through all segments."""

    rates: _Rates
    by_seed: Array
    grid: Array
    grid_starts: Array
    outputs: Array  # for each time, its row on the grid; -1 before the events at the start
    stretches: list[tuple[int, int]]  # runs of segments with no event inside


# The states (times, states) with their slopes, the states at each segment's start, their largest magnitudes, and
# their slopes all along the batch.
Marched = tuple[Array, Array, Array, Array, Array]
_plans: weakref.WeakKeyDictionary[Layout, dict[bool, _Plan]] = weakref.WeakKeyDictionary()
_thread = threading.local()


def takes(system: System) -> bool:
    """Whether `march` can run this model."""
    return len(system.states) <= MAX_STATES and not (system.triggers or system.algebraic)


def march(layout: Layout, numbers: tuple[Array, ...], scale: Array, tolerance: float) -> Marched | None:
    """Integrate a whole batch, given as `Layout.evaluate` returns it. None leaves it to CVODES."""
    settings, x, moves, dx = numbers
    system, plan = layout.timeline.system, _plan(layout, bool(dx.size))
    directions = dx.shape[1]
    path, slopes = np.empty((len(plan.grid) + 1, len(x))), np.zeros((len(plan.grid) + 1, *dx.shape))
    path[-1], slopes[-1] = x, dx
    job = _job(plan.rates, plan.by_seed, scale, directions, plan.rates.relative(tolerance))
    for first, last in plan.stretches:
        rows = slice(plan.grid_starts[first], plan.grid_starts[last])
        x, dx = path[rows.start - 1], slopes[rows.start - 1]
        for event in layout.timeline.events[first]:
            x, dx = cvodes.jump(system, event, settings[first], x, dx, layout.dense(moves[first], directions))
        path[rows.start], slopes[rows.start] = x, dx
        job["settings"], job["seed_values"] = settings[first:last], moves[first:last]
        if not _run(job, plan.grid[rows], plan.grid_starts[first : last + 1] - rows.start, path[rows], slopes[rows]):
            return None
    if not np.isfinite(slopes[-2]).all():
        return None
    return path[plan.outputs], slopes[plan.outputs], path[plan.grid_starts[:-1]], np.abs(path).max(axis=0), slopes


def integrate(
    system: System,
    seeds: cvodes.Seeds,
    grid: Sequence[float],
    tolerance: float,
    q: Array,
    scale: Array,
    x: Array,
    dx: Array,
    dq: Array,
) -> tuple[Array, Array] | None:
    """One segment, with the arguments and results of `cvodes.integrate`; but `dq` is (rows of q, directions)."""
    seeds = seeds if dx.size else ()
    key = ("radau", "segment", seeds)
    if key not in system.cache:
        rates = _rates(system, seeds)
        system.cache[key] = rates, rates.by_seed(seeds), tuple(np.array(seeds, dtype=int).reshape(-1, 2).T)
    rates, by_seed, places = system.cache[key]
    path, slopes = np.empty((1 + len(grid), len(x))), np.zeros((1 + len(grid), *dx.shape))
    path[0], slopes[0] = x, dx
    job = _job(rates, by_seed, scale, dx.shape[1], rates.relative(tolerance))
    job["settings"], job["seed_values"] = q[None], dq[places][None]
    is_done = _run(job, np.array([0.0, *grid]), np.array([0, len(path)]), path, slopes)
    return (path[1:], slopes[1:]) if is_done and np.isfinite(slopes[-1]).all() else None


@dataclass(frozen=True, eq=False)
class Steps:
    """Each step's segment, its last fraction, and the states at its stages (steps, 3, states)."""

    segment: Array
    fraction: Array
    states: Array
    is_complete: bool


def steps(
    system: System,
    settings: Array,
    starts: Array,
    stops: Sequence[Array],
    scale: Array,
    tolerance: float,
    most: int,
    first_step: float = _FIRST_STEP,
) -> Steps:
    """The first `most` steps, as far as they get. `tolerance` is that of the error estimate.

    Segment k has the q `settings[k]`, starts from `starts[k]`, and has a step's end at each of `stops[k]`, which run
    from 0 to 1.
    """
    rates, size = _rates(system, ()), len(scale)
    job = _job(rates, rates.by_seed(()), scale, 0, tolerance)
    grid, taken = np.concatenate(stops), np.empty((most, 2 + 3 * size))
    job["settings"], job["seed_values"], job["restarts"], job["steps"] = settings, _NO_ROWS, starts, taken
    job["first_step"] = first_step
    grid_starts = np.cumsum([0, *map(len, stops)])
    is_done = _run(job, grid, grid_starts, np.empty((len(grid), size)), np.zeros((len(grid), size, 0)))
    taken = taken[: job["taken"]].copy()
    return Steps(
        taken[:, 0].astype(int), taken[:, 1], taken[:, 2:].reshape(-1, 3, size), is_done and job["taken"] <= most
    )


def _job(rates: _Rates, by_seed: Array, scale: Array, directions: int, tolerance: float) -> Record:
    job = _memory(len(scale), directions)
    job["code"], job["work"], job["by_state"] = rates.code.instructions, rates.code.work.copy(), rates.by_state
    job["by_seed"], job["scale"], job["tolerance"], job["first_step"] = by_seed, scale, tolerance, _FIRST_STEP
    if len(job["steps"]):
        job["restarts"] = job["steps"] = _NO_ROWS
    return job


def _run(job: Record, grid: Array, grid_starts: Array, path: Array, slopes: Array) -> bool:
    job["grid"], job["grid_starts"], job["path"] = grid, grid_starts, path
    job["slopes"] = slopes.reshape(path.size, slopes.shape[2])
    compiled(radau_kernel.march)(job.address)
    return bool(job["succeeded"])


def _memory(n: int, directions: int) -> Record:
    """This thread's record for so many states and directions."""
    kept = vars(_thread).setdefault("memories", {})
    if (n, directions) not in kept:
        if len(kept) >= _KEPT_MEMORIES:
            kept.clear()
        kept[n, directions] = Record(
            radau_kernel.JOB,
            big=padded(3 * n, 3 * n),  # the Newton matrix of the three stages
            big_lower=np.zeros((3 * n, 3 * n)),
            big_pivots=np.zeros(3 * n, dtype=int),
            small=padded(n, n),
            small_lower=np.zeros((n, n)),
            small_pivots=np.zeros(n, dtype=int),
            stages=np.zeros((3, n)),
            earlier=np.zeros((3, n)),  # the coefficients of the last step's polynomial
            change=np.zeros(3 * n),
            current=padded(n, directions),  # the sensitivities at the step's start
            forcing=padded(LANES * n, directions),
            moved=padded(3 * n, directions),
            errors=padded(n, directions),
            response=padded(3 * n, 3 * n),
            transition=np.zeros((n, n)),
            is_seeded=np.zeros(n, dtype=int),
            steps=_NO_ROWS,
        )
    return kept[n, directions]


def _plan(layout: Layout, derivatives: bool) -> _Plan:
    plans = _plans.setdefault(layout, {})
    if derivatives not in plans:
        seeds = layout.seeds if derivatives else ()
        starts = np.cumsum([0] + [len(grid) + 1 for grid in layout.grids])
        outputs = np.full(len(layout.state_segment), -1)
        for start, (readers, places) in zip(starts, layout.readers, strict=False):
            outputs[readers] = start + places
        breaks = [k for k, events in enumerate(layout.timeline.events) if events or k == 0]
        rates = _rates(layout.timeline.system, seeds)
        plans[derivatives] = _Plan(
            rates,
            rates.by_seed(seeds),
            np.array([fraction for grid in layout.grids for fraction in (0.0, *grid)]),
            starts,
            outputs,
            list(pairwise([*breaks, len(layout.grids)])),
        )
    return plans[derivatives]


def _rates(system: System, seeds: cvodes.Seeds) -> _Rates:
    """The rates with their derivatives by x, and by the rows of q that the seeds move."""
    rows = tuple(sorted({row for row, _ in seeds}))
    if ("radau", rows) not in system.cache:
        fraction, x, q = system.segment_rate.sx_in()
        rate, n = system.segment_rate(fraction, x, q), x.numel()
        slopes = ca.jacobian(rate, ca.vertcat(x, q[list(rows), 0]))
        row, column = pattern(slopes)
        results = ca.densify(ca.cse(ca.vertcat(rate, slopes.nz[:].reshape((-1, 1)))))
        code = code_of(ca.Function("radau", [ca.vertcat(fraction, x, q)], [results]), n)
        derivatives = np.column_stack([code.result_rows[n:], row, np.array([*range(n), *rows])[column]]).astype(int)
        kinked = system.kinked or system.discontinuous
        system.cache["radau", rows] = _Rates(code, derivatives[column < n], derivatives[column >= n], kinked)
    return system.cache["radau", rows]
