"""Which of a batch's decisions can still be made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_bio.advice.past import Past
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.errors import IntegrationError, interval
from pyomo_bio.model.decisions import HORIZON, Constant, Stages
from pyomo_bio.model.delays import shifted_inputs
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.timeline import SAME_TIME, end_for_reading
from pyomo_bio.numeric import numeric
from pyomo_bio.optimization.operation import Operation

SHORTEST = 1e-3  # of the batch: the least length of a stage, and of the rest of the batch
_NO_EFFECT = 1e-7  # of a state's size; a thousand times the integration's tolerance
_HALVINGS = 40


def open_choices(operation: Operation, past: Past, horizon: float) -> dict[str, Constant | Stages]:
    """The decisions for the rest of a batch that was planned to last `horizon`, on a clock that starts now.

    A constant is open as long as it has had no effect. After that only an input can still change, from now on.
    """
    decisions, now = operation.decisions, past.now
    choices: dict[str, Constant | Stages] = {}
    for name, kind in decisions.kinds.items():
        if decisions.free_horizon and name == HORIZON:
            lower, upper = interval(kind.bounds)
            choices[name] = Constant((min(max(lower - now, SHORTEST * upper), upper - now), upper - now))
        elif isinstance(kind, Stages):
            choices[name] = _stages_left(kind, now, horizon, decisions.free_horizon)
        elif name not in past.model.states and (choice := _constant_left(name, kind, past, operation.integrands)):
            choices[name] = choice
    return choices


def _stages_left(kind: Stages, now: float, horizon: float, is_free: bool) -> Stages:
    """Stages keep their times, and the present one starts again. Equal stages of a free batch stretch with it."""
    starts = kind.knots(horizon)[: kind.count]
    later = [time - now for time in starts if now + SHORTEST * horizon < time < horizon]
    if is_free and kind.times is None:
        # A batch may turn out to need far longer than was planned, so a few stages are always left.
        return replace(kind, count=max(len(later) + 1, min(kind.count or 1, 3)))
    return replace(kind, count=None, times=[0.0, *later])


def _constant_left(name: str, kind: Constant, past: Past, integrands: Sequence[Expression]) -> Constant | Stages | None:
    model, now, value = past.model, past.now, past.model.value_of(name)
    from_now_on = Stages(1, bounds=kind.bounds) if name in model.inputs else None
    if not isinstance(value, float) or any(item.source == name for item in shifted_inputs(model)):
        return from_now_on
    program = Program("the batch so far")
    setting = program.variables(name, value, scale=1.0)
    batch = program.trajectory(model, end_for_reading(model, now), {name: setting}, integrands=integrands)
    bounds = list(interval(kind.bounds))
    probes = [end if math.isfinite(end) else value + math.copysign(abs(value) or 1.0, end) for end in bounds]
    moving = [knot for knot in ca.vertsplit(batch.recipe.knots) if ca.depends_on(knot, program.symbols)]
    if moving:  # it sets a time, which must not have come, and must not be moved into the past
        soonest = numeric([program.symbols], [ca.mmin(ca.vertcat(*moving))])

        def is_ahead(trial: float) -> bool:
            return bool(soonest(np.array([trial]))[0][0] >= now * (1 - SAME_TIME))

        if not is_ahead(value):
            return None
        from_now_on = None
        for side, outer in enumerate(probes):
            if is_ahead(outer):
                continue
            inner = value
            for _ in range(_HALVINGS):
                middle = (inner + outer) / 2
                inner, outer = (middle, outer) if soonest(np.array([middle]))[0][0] >= now else (inner, middle)
            bounds[side] = probes[side] = inner
    states = batch.at([model[state] for state in model.states], np.linspace(model.begins, now, 5).tolist())
    earned = batch.integral(0) if integrands and now > model.begins else ca.SX(0)
    course = ca.vertcat(states, ca.repmat(earned, 1, states.shape[1])).T  # (times, states and the integral)
    try:
        own, *others = (evaluate(program, course, np.array([trial])).reshape(-1, 5) for trial in (value, *probes))
    except IntegrationError:
        return from_now_on
    differs = np.abs(np.array(others) - own) > _NO_EFFECT * np.abs(own).max(axis=1, keepdims=True)
    if not differs.any():
        return Constant((min(bounds), max(bounds)))
    sets_the_start = differs[:, :-1, 0].any()
    return None if sets_the_start else from_now_on
