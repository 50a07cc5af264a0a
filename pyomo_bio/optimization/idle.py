"""Decided values that the batch never uses, such as a dose after its end. A solver leaves them where they started."""

from __future__ import annotations

import contextlib

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.caveats import Caveat
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.decisions import HORIZON, Stages
from pyomo_bio.model.model import system_of
from pyomo_bio.model.timeline import SAME_TIME
from pyomo_bio.ode.layout import Side
from pyomo_bio.optimization.operation import Operation

_LOOKS = 16  # times at which the states are compared, beside each switch and event
_NUDGE = 1e-3  # of a decision's scale: too little to set off an event that was not about to fire
_UNCHANGED = 1e-12  # of a state's size. A value that nothing reads leaves the integration the same but for rounding.
_LISTED = 8


def idle_labels(operation: Operation, vector: Array) -> list[str]:
    """The labels of the values that are not zero, and yet never act on the model's batch."""
    decisions = operation.decisions
    idle = _after_the_end(operation, vector)
    system = system_of(operation.model)
    if system.jumps or system.triggers or system.switch_times.numel_out(0) or system.discontinuous:
        with contextlib.suppress(IntegrationError):  # a campaign may ask for a batch that its model cannot run
            idle |= _without_effect(operation, vector)
    idle &= np.abs(vector) > _UNCHANGED**0.5 * decisions.scales
    return [label for label, flag in zip(decisions.labels, idle, strict=True) if flag]


def idle_warnings(labels: list[str]) -> tuple[Caveat, ...]:
    if not labels:
        return ()
    shown = ", ".join(labels[:_LISTED]) + (f" and {len(labels) - _LISTED} more" if labels[_LISTED:] else "")
    message = (
        f"The predicted batch never uses {shown}: it ends first, or the event or condition does not occur. "
        "The values listed for that are arbitrary."
    )
    return (Caveat("idle", tuple(labels), message),)


def _after_the_end(operation: Operation, vector: Array) -> Array:
    decisions = operation.decisions
    horizon = decisions.settings(vector.tolist())[0]
    late = np.zeros(len(vector), dtype=bool)
    for name, kind in decisions.kinds.items():
        if isinstance(kind, Stages):
            starts = kind.knots(horizon)
            if kind.interpolation == "linear":  # a ramp heads for its value from the edge before
                starts = [starts[0], *starts[:-1]]
            late[decisions.slices[name]] = np.array(starts) >= horizon * (1 - SAME_TIME)
    return late


def _without_effect(operation: Operation, vector: Array) -> Array:
    """The values that could move the states, by the model's equations, and do not in this batch."""
    decisions, model = operation.decisions, operation.model
    program = Program("the simulation")
    trajectory = operation.batch(program, operation.declare(program, vector))
    z, states = program.guess, [model[name] for name in model.states]
    edges = trajectory.edges(program.symbols, z)[0]
    looks = [edges[0] + (edges[-1] - edges[0]) * share for share in np.linspace(0, 1, _LOOKS).tolist()]
    readings = ca.horzcat(trajectory.at(states, looks), trajectory.at(states, edges[:-1], Side.AFTER))
    shooting = Shooting(program, ca.vec(readings))
    shooting.use_cvodes_only()  # a few evaluations are not worth loading the compiled integrator
    centre = shooting.fresh()(z, True)
    flat = ~centre.jacobian.any(axis=0) & (decisions.lower < decisions.upper)
    recipe = trajectory.recipe
    for name, part in decisions.slices.items():
        is_horizon = decisions.free_horizon and name == HORIZON
        # A value that only the objective or a limit reads, such as a vessel's size, is no dose.
        if is_horizon or not ca.depends_on(recipe.dependencies(), program.groups[name].symbols):
            flat[part] = False
        elif flat[part].any():  # a slope of zero may be a turning point, so a real step must confirm it
            moved = z.copy()
            moved[part] += flat[part] * np.where(z[part] + _NUDGE <= program.bounds[1][part], _NUDGE, -_NUDGE)
            values = shooting.fresh()(moved).values
            flat[part] &= np.allclose(values, shooting.fresh()(z).values, rtol=_UNCHANGED, atol=0)
    return np.asarray(flat)
