"""The search's integrator: a compiled one-step method, which restarts at no cost and needs no Python per segment.

It only proposes points. CVODES checks them, and takes over wherever this one gives up.
"""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.model.system import System
from pyomo_bio.numeric import pattern
from pyomo_bio.ode import cvodes
from pyomo_bio.ode.layout import Layout

MAX_STATES = 24  # its dense linear algebra loses to CVODES's sparse one beyond this


@dataclass(frozen=True, eq=False)
class Instructions:
    """The rates and their derivatives as the kernel interprets them; `radau_kernel.march` gives the layout."""

    code: Array
    work: Array  # (rows, lanes), with the constants in their rows
    by_state: Array  # (row of work, rate, state)
    by_setting: Array  # (row of work, rate, row of q)
    kinked: bool  # at a kink of min, max or abs the method is no better than its error estimate


@dataclass(frozen=True, eq=False)
class _Plan:
    """A layout in flat arrays, with one grid that runs through all segments."""

    instructions: Instructions | None
    by_seed: Array
    grid: Array
    grid_starts: Array
    outputs: Array  # for each time, its row on the grid; -1 before the events at the start
    stretches: list[tuple[int, int]]  # runs of segments with no event inside


# The states (times, states) with their slopes, the states at each segment's start, and their largest magnitudes.
Marched = tuple[Array, Array, Array, Array]
_plans: weakref.WeakKeyDictionary[Layout, dict[bool, _Plan]] = weakref.WeakKeyDictionary()


def march(layout: Layout, numbers: tuple[Array, ...], scale: Array, tolerance: float) -> Marched | None:
    """Integrate a whole batch, given as `Layout.evaluate` returns it. None leaves it to CVODES."""
    settings, x, moves, dx = numbers
    system, plan = layout.timeline.system, _plan(layout, bool(dx.size))
    if plan.instructions is None:
        return None
    # The error estimate is of lower order than the method, so this gives about the accuracy asked for.
    relative = (0.01 if plan.instructions.kinked else 0.1) * tolerance ** (2 / 3)
    directions = dx.shape[1]
    path, slopes = np.empty((len(plan.grid) + 1, len(x))), np.zeros((len(plan.grid) + 1, *dx.shape))
    path[-1], slopes[-1] = x, dx
    for first, last in plan.stretches:
        rows = slice(plan.grid_starts[first], plan.grid_starts[last])
        x, dx = path[rows.start - 1], slopes[rows.start - 1]
        for event in layout.timeline.events[first]:
            x, dx = cvodes.jump(system, event, settings[first], x, dx, layout.dense(moves[first], directions))
        path[rows.start], slopes[rows.start] = x, dx
        if not kernel()(
            plan.instructions.code,
            plan.instructions.work.copy(),
            plan.instructions.by_state,
            plan.by_seed,
            settings[first:last],
            moves[first:last],
            plan.grid[rows],
            plan.grid_starts[first : last + 1] - rows.start,
            scale,
            relative,
            path[rows],
            slopes[rows],
        ):
            return None
    if not np.isfinite(slopes[-2]).all():
        return None
    return path[plan.outputs], slopes[plan.outputs], path[plan.grid_starts[:-1]], np.abs(path).max(axis=0)


def takes(layout: Layout, derivatives: bool) -> bool:
    """Whether the kernel can run this model at all."""
    return _plan(layout, derivatives).instructions is not None


def _plan(layout: Layout, derivatives: bool) -> _Plan:
    plans = _plans.setdefault(layout, {})
    if derivatives not in plans:
        seeds = np.array(layout.seeds if derivatives else (), dtype=np.int64).reshape(-1, 2)
        starts = np.cumsum([0] + [len(grid) + 1 for grid in layout.grids])
        outputs = np.full(len(layout.state_segment), -1)
        for start, (readers, places) in zip(starts, layout.readers, strict=False):
            outputs[readers] = start + places
        breaks = [k for k, events in enumerate(layout.timeline.events) if events or k == 0]
        instructions = _instructions(layout.timeline.system, tuple(np.unique(seeds[:, 0]).tolist()))
        plans[derivatives] = _Plan(
            instructions,
            _by_seed(instructions.by_setting, seeds) if instructions else np.zeros(0),
            np.array([fraction for grid in layout.grids for fraction in (0.0, *grid)]),
            starts,
            outputs,
            list(pairwise([*breaks, len(layout.grids)])),
        )
    return plans[derivatives]


def _by_seed(by_setting: Array, seeds: Array) -> Array:
    """Pair each derivative by a row of q with the seeds of that row: (row of work, rate, seed, direction)."""
    derivative, seed = np.nonzero(by_setting[:, 2, None] == seeds[:, 0])
    return np.column_stack([by_setting[derivative, :2], seed, seeds[seed, 1]]).astype(np.uint32)


@functools.cache
def kernel() -> Callable[..., bool]:
    import numba
    from numba.core import event

    from pyomo_bio.ode.radau_kernel import SIGNATURE
    from pyomo_bio.ode.radau_kernel import march as advance

    class Announcer(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if started.data["dispatcher"].py_func is advance:
                progress.announce("compiling the integrator, once for this installation (some seconds)")

        def on_end(self, ended: event.Event) -> None:
            pass

    compiled = functools.partial(numba.njit, SIGNATURE, nogil=True, error_model="numpy")
    with event.install_listener("numba:compile", Announcer()):
        # A damaged or unwritable cache fails in many ways, and none must stop the work.
        with contextlib.suppress(Exception):
            return compiled(cache=True)(advance)
        with contextlib.suppress(Exception):
            numba.njit(cache=True)(advance).recompile()  # with nothing compiled yet, this only empties the cache
            return compiled(cache=True)(advance)
        return compiled()(advance)


def _instructions(system: System, rows: tuple[int, ...]) -> Instructions | None:
    """The rates with their derivatives by x and by those rows of q; None if the kernel cannot take the model."""
    key = ("radau", rows)
    if key not in system.cache:
        suited = len(system.states) <= MAX_STATES and not (system.triggers or system.algebraic)
        system.cache[key] = _translate(system, rows) if suited else None
    return system.cache[key]


def _translate(system: System, rows: tuple[int, ...]) -> Instructions | None:
    from pyomo_bio.ode import radau_kernel as k

    fraction, x, q = system.segment_rate.sx_in()
    rate = system.segment_rate(fraction, x, q)
    n, height = x.numel(), q.numel()
    slopes = ca.jacobian(rate, ca.vertcat(x, *(q[row] for row in rows)))
    row, column = pattern(slopes)
    results = ca.cse(ca.vertcat(rate, *slopes.nonzeros()))
    function = ca.Function("radau", [ca.vertcat(fraction, x, q)], [ca.densify(results)])

    names = "MUL ADD SUB DIV NOT LT LE EQ NE SIGN SQRT EXP LOG POW TANH SIN COS".split()  # noqa: SIM905
    direct = {getattr(ca, f"OP_{name}"): getattr(k, name) for name in names} | {
        ca.OP_IF_ELSE_ZERO: k.KEEP_IF,
        ca.OP_FMIN: k.MIN,
        ca.OP_FMAX: k.MAX,
        ca.OP_FABS: k.ABS,
        ca.OP_CONSTPOW: k.POW,
        ca.OP_SQ: k.MUL,
        ca.OP_TWICE: k.ADD,
        ca.OP_AND: k.MUL,  # the operands are comparisons, so 0 or 1
        ca.OP_OR: k.MAX,
    }
    # Each value has a row of its own in the work array. The inputs come first, and then the rates.
    first_rate = 1 + n + height
    depths = [0] * (first_rate + n)  # by row: the longest chain of instructions that leads to it
    constants: dict[float, int] = {}
    code = []

    def constant(value: float) -> int:
        if value not in constants:
            constants[value] = len(depths)
            depths.append(0)
        return constants[value]

    def computed(operation: int, first: int, second: int) -> int:
        code.append((operation, len(depths), first, second))
        depths.append(1 + max(depths[first], depths[second]))
        return len(depths) - 1

    held: dict[int, int] = {}  # the row that has the present value of each of CasADi's slots
    result_rows = []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_CONST:
            held[writes[0]] = constant(function.instruction_constant(index))
        elif operation == ca.OP_INPUT:
            held[writes[0]] = reads[1]
        elif operation == ca.OP_OUTPUT:
            result_rows.append(held[reads[0]])
        elif operation == ca.OP_INV:
            held[writes[0]] = computed(k.DIV, constant(1.0), held[reads[0]])
        elif operation == ca.OP_NEG:
            held[writes[0]] = computed(k.MUL, constant(-1.0), held[reads[0]])
        elif operation in direct:
            held[writes[0]] = computed(direct[operation], held[reads[0]], held[reads[-1]])
        else:
            return None
    # In runs of one operation the processor foresees the interpreter's branches, which makes it three times as fast.
    code.sort(key=lambda instruction: (depths[instruction[1]], instruction[0]))
    code += [(k.MUL, first_rate + i, result_rows[i], constant(1.0)) for i in range(n)]
    work = np.zeros((len(depths), k.LANES))
    work[list(constants.values())] = np.array(list(constants))[:, None]
    variable = np.array([*range(n), *rows])[column]
    derivatives = np.column_stack([result_rows[n:], row, variable]).astype(np.uint32)
    written = {system.rate.instruction_id(index) for index in range(system.rate.n_instructions())}
    kinked = bool(written & {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}) or system.discontinuous
    return Instructions(
        np.array(code, dtype=np.uint32), work, derivatives[column < n], derivatives[column >= n], kinked
    )
