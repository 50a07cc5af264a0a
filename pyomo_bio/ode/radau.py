"""The search's integrator: a compiled one-step method, which restarts at no cost and needs no Python per segment.

It only proposes points. CVODES checks them, and takes over wherever this one gives up.
"""

from __future__ import annotations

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
    code: Array
    constants: Array
    slots: int
    kinked: bool  # at a kink of min, max or abs the method is no better than its error estimate


@dataclass(frozen=True, eq=False)
class _Plan:
    """A layout in flat arrays, with one grid that runs through all segments."""

    instructions: Instructions | None
    seeds: Array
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
    path, slopes = np.empty((len(plan.grid) + 1, len(x))), np.zeros((len(plan.grid) + 1, *dx.shape))
    path[-1], slopes[-1] = x, dx
    seed_values = np.ascontiguousarray(moves[:, plan.seeds[:, 0], plan.seeds[:, 1]])
    for first, last in plan.stretches:
        rows = slice(plan.grid_starts[first], plan.grid_starts[last])
        x, dx = path[rows.start - 1], slopes[rows.start - 1]
        for event in layout.timeline.events[first]:
            x, dx = cvodes.jump(system, event, settings[first], x, dx, moves[first])
        path[rows.start], slopes[rows.start] = x, dx
        if not kernel()(
            plan.instructions.code,
            plan.instructions.constants,
            np.empty((plan.instructions.slots, 4)),
            settings[first:last],
            plan.seeds,
            seed_values[first:last],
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


def _plan(layout: Layout, derivatives: bool) -> _Plan:
    plans = _plans.setdefault(layout, {})
    if derivatives not in plans:
        seeds = np.array(layout.seeds if derivatives else (), dtype=np.int64).reshape(-1, 2)
        starts = np.cumsum([0] + [len(grid) + 1 for grid in layout.grids])
        outputs = np.full(len(layout.state_segment), -1)
        for start, (readers, places) in zip(starts, layout.readers, strict=False):
            outputs[readers] = start + places
        breaks = [k for k, events in enumerate(layout.timeline.events) if events or k == 0]
        plans[derivatives] = _Plan(
            _instructions(layout.timeline.system, tuple(np.unique(seeds[:, 0]).tolist())),
            seeds,
            np.array([fraction for grid in layout.grids for fraction in (0.0, *grid)]),
            starts,
            outputs,
            list(pairwise([*breaks, len(layout.grids)])),
        )
    return plans[derivatives]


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
        try:
            return compiled(cache=True)(advance)
        except Exception:  # a corrupt or unwritable cache fails in many ways, and none must stop the work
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
    q_row = np.array([0] * n + list(rows))[column]
    targets = [*range(n), *np.where(column < n, n + row * n + column, n + n * n + row * height + q_row).tolist()]
    results = ca.cse(ca.vertcat(rate, *slopes.nonzeros()))
    function = ca.Function("radau", [ca.vertcat(fraction, x, q)], [ca.densify(results)])

    names = "MUL ADD SUB DIV NEG NOT LT LE EQ NE SIGN SQRT EXP LOG POW TANH SIN COS".split()  # noqa: SIM905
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
    one = function.sz_w()  # a slot of its own for the numerator of a reciprocal
    code, constants = [(k.CONST, one, 0, 0)], [1.0]
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_CONST:
            code.append((k.CONST, writes[0], len(constants), 0))
            constants.append(function.instruction_constant(index))
        elif operation == ca.OP_INPUT:
            code.append((k.INPUT, writes[0], reads[1], 0))
        elif operation == ca.OP_OUTPUT:
            code.append((k.OUTPUT, targets[writes[1]], reads[0], 0))
        elif operation == ca.OP_INV:
            code.append((k.DIV, writes[0], one, reads[0]))
        elif operation in direct:
            code.append((direct[operation], writes[0], reads[0], reads[-1]))
        else:
            return None
    written = {system.rate.instruction_id(index) for index in range(system.rate.n_instructions())}
    kinked = bool(written & {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}) or system.discontinuous
    return Instructions(np.array(code, dtype=np.uint32), np.array(constants), one + 1, kinked)
