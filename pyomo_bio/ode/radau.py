"""The search's integrator: a compiled one-step method, which restarts at no cost and needs no Python per segment.

It only proposes points and meshes. CVODES checks them, and takes over wherever this one gives up.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.system import System
from pyomo_bio.native.library import compiled
from pyomo_bio.native.records import LANES as PACK
from pyomo_bio.native.records import Record, lanes
from pyomo_bio.numeric import pattern
from pyomo_bio.ode import cvodes, radau_kernel
from pyomo_bio.ode.elimination import Elimination, elimination_of
from pyomo_bio.ode.interpreter import LANES, Code, code_of
from pyomo_bio.ode.layout import Layout
from pyomo_bio.ode.segments import Integrated, Numbers

# In one factorization; 45 states that all act on each other have so many. CVODES factors far less often.
_MOST_PRODUCTS = 30_000
_FIRST_STEP = 1e-3  # of the batch
_NO_ROWS = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class _Rates:
    """The rates and their derivatives as the kernel takes them."""

    code: Code
    by_state: Array  # (row of work, rate, state)
    by_setting: Array  # (row of work, rate, row of q)
    elimination: Elimination
    kinked: bool  # at a kink of min, max or abs the method is no better than its error estimate
    _thread: threading.local = field(default_factory=threading.local)

    def by_seed(self, seeds: cvodes.Seeds) -> Array:
        """Pair each derivative by a row of q with the seeds of that row: (row of work, rate, seed, direction)."""
        rows, directions = np.array(seeds, dtype=int).reshape(-1, 2).T
        derivative, seed = np.nonzero(self.by_setting[:, 2, None] == rows)
        pairs = np.column_stack([self.by_setting[derivative, :2], seed, directions[seed]])
        return pairs[np.argsort(pairs[:, 3], kind="stable")]

    def job(self, by_seed: Array, scale: Array, packs: int, tolerance: float) -> Record:
        """This thread's record for these rates, ready for a path."""
        if not hasattr(self._thread, "job"):
            self._thread.job = self._new_job(len(scale))
        job: Record = self._thread.job
        if len(job["live_seeds"]) < len(by_seed):
            job["live_seeds"] = np.zeros(len(by_seed), dtype=int)
        if job["next_slopes"].shape[1] < packs:
            job["next_slopes"] = lanes(len(scale), packs)
        job["by_seed"] = by_seed
        job["scale"] = scale
        job["tolerance"] = tolerance
        job["first_step"] = _FIRST_STEP
        job["restarts"] = job["steps"] = _NO_ROWS
        return job

    def _new_job(self, n: int) -> Record:
        code, elimination = self.code, self.elimination
        job = Record(
            radau_kernel.JOB,
            runs=code.runs,
            code=code.instructions,
            work=_fours(len(code.work)),
            by_state=self.by_state,
            pivots=elimination.pivots,
            neighbours=elimination.neighbours,
            entries=elimination.entries,
            big=_fours(elimination.count, 3),
            small=np.zeros(elimination.count),
            stages=_fours(n),
            earlier=_fours(n),  # the coefficients of the last step's polynomial
            change=_fours(n),
            error=np.zeros(n),
            live_seeds=np.zeros(0, dtype=int),
            forcing=lanes(LANES * n),
            moved=lanes(3 * n),
            slope_errors=lanes(n),
            next_slopes=lanes(n, 0),
        )
        job["work"][:] = code.work
        return job

    def relative(self, tolerance: float) -> float:
        """The estimate goes with the fourth power of the step, and the batch's error with the fifth.

        On the library's fed-batch models, these factors leave about the error that is asked for.
        """
        return float((0.4 if self.kinked else 5.0) * tolerance ** (4 / 5))


class _Stretch(NamedTuple):
    """The segments from `first` to before `stop`, with no event inside, and their part of the grid."""

    first: int
    stop: int
    rows: slice
    grid: Array
    grid_starts: Array


@dataclass(frozen=True, eq=False)
class _Plan:
    """A layout as the kernel takes it."""

    rates: _Rates
    by_seed: Array
    stretches: list[_Stretch]


def takes(system: System) -> bool:
    """Whether `march` can run this model."""
    return not system.triggers and takes_segments(system)


def takes_segments(system: System) -> bool:
    """Whether `integrate` can."""
    return not system.algebraic and _elimination(system).products <= _MOST_PRODUCTS


def march(layout: Layout, numbers: Numbers, scale: Array, tolerance: float) -> Integrated | None:
    """Integrate a whole batch. None leaves it to CVODES."""
    settings, x, moves, dx = numbers
    segments, plan = layout.segments, _plan(layout, bool(dx.size))
    directions = dx.shape[1]
    path, packed, slopes = _outputs(layout.firsts[-1] + 1, *dx.shape)
    path[-1], slopes[-1] = x, dx
    job = plan.rates.job(plan.by_seed, scale, packed.shape[2], plan.rates.relative(tolerance))
    for first, last, rows, grid, grid_starts in plan.stretches:
        x, dx = path[rows.start - 1], slopes[rows.start - 1]
        for event in segments.events[first]:
            x, dx = cvodes.jump(layout.system, event, settings[first], x, dx, segments.dense(moves[first], directions))
        path[rows.start], slopes[rows.start] = x, dx
        job["settings"], job["seed_values"] = settings[first:last], moves[first:last]
        if not _run(job, grid, grid_starts, path[rows], packed[rows]):
            return None
    if directions and not np.isfinite(slopes[-2]).all():
        return None
    return Integrated(
        states=path[layout.outputs],
        slopes=slopes[layout.outputs],
        starts=path[layout.firsts[:-1]],
        peaks=np.abs(path).max(axis=0),
        all_slopes=slopes,
    )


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
    path, packed, slopes = _outputs(1 + len(grid), *dx.shape)
    path[0], slopes[0] = x, dx
    job = rates.job(by_seed, scale, packed.shape[2], rates.relative(tolerance))
    job["settings"], job["seed_values"] = q[None], dq[places][None]
    is_done = _run(job, np.array([0.0, *grid]), np.array([0, len(path)]), path, packed)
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

    Segment k has the q `settings[k]`, starts from `starts[k]` if there is one, and has a step's end at each of
    `stops[k]`, which run from 0 to 1.
    """
    rates, size = _rates(system, ()), len(scale)
    job = rates.job(rates.by_seed(()), scale, 0, tolerance)
    grid, taken = np.concatenate(stops), np.empty((most, 2 + 3 * size))
    job["settings"], job["seed_values"], job["restarts"], job["steps"] = settings, _NO_ROWS, starts, taken
    job["first_step"] = first_step
    grid_starts = np.cumsum([0, *map(len, stops)])
    is_done = _run(job, grid, grid_starts, *_outputs(len(grid), size, 0)[:2])
    taken = taken[: job["taken"]].copy()
    return Steps(
        taken[:, 0].astype(int), taken[:, 1], taken[:, 2:].reshape(-1, 3, size), is_done and job["taken"] <= most
    )


def _fours(*shape: int) -> Array:
    """Zeros with one more axis, for four lanes. No row of those straddles two lines of the processor's cache."""
    count = math.prod(shape)
    return lanes((count + 1) // 2).reshape(-1, LANES)[:count].reshape(*shape, LANES)


def _outputs(rows: int, n: int, directions: int) -> tuple[Array, Array, Array]:
    """A path (rows, n), its slopes as (rows, n, packs, 8), and a view of those as (rows, n, directions)."""
    packs = -(-directions // PACK)
    packed = lanes(rows, n, packs)
    return np.empty((rows, n)), packed, packed.reshape(rows, n, packs * PACK)[:, :, :directions]


def _run(job: Record, grid: Array, grid_starts: Array, path: Array, packed: Array) -> bool:
    job["grid"], job["grid_starts"], job["path"] = grid, grid_starts, path
    job["slopes"] = packed.reshape(path.size, packed.shape[2], PACK)
    compiled(radau_kernel.march)(job.address)
    return bool(job["succeeded"])


def _plan(layout: Layout, derivatives: bool) -> _Plan:
    plans: dict[bool, _Plan] = layout.plans
    if derivatives not in plans:
        seeds, starts = layout.segments.seeds if derivatives else (), layout.firsts
        breaks = [k for k, events in enumerate(layout.segments.events) if events or k == 0]
        rates = _rates(layout.system, seeds)
        grid = np.array([fraction for own in layout.grids for fraction in (0.0, *own)])
        stretches = []
        for first, stop in pairwise([*breaks, len(layout.grids)]):
            rows = slice(int(starts[first]), int(starts[stop]))
            stretches.append(_Stretch(first, stop, rows, grid[rows], starts[first : stop + 1] - rows.start))
        plans[derivatives] = _Plan(rates, rates.by_seed(seeds), stretches)
    return plans[derivatives]


def _elimination(system: System) -> Elimination:
    if "elimination" not in system.cache:
        _, x, _ = arguments = system.segment_rate.sx_in()
        is_entry = np.zeros((x.numel(),) * 2, dtype=bool)
        is_entry[pattern(ca.jacobian(system.segment_rate(*arguments), x))] = True
        system.cache["elimination"] = elimination_of(is_entry)
    return system.cache["elimination"]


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
        by_state, by_setting = derivatives[column < n], derivatives[column >= n]
        system.cache["radau", rows] = _Rates(code, by_state, by_setting, _elimination(system), kinked)
    return system.cache["radau", rows]
