"""The rest of a batch as a batch of its own, on a clock that starts now, so that any method can plan it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bio.advice.estimate import Estimated, free_name
from pyomo_bio.advice.past import from_now
from pyomo_bio.arrays import Array
from pyomo_bio.model.building import fold, names_in, storable, substitute
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.decisions import HORIZON, Constant, Stages
from pyomo_bio.model.delays import delayed_inputs, shifted_inputs
from pyomo_bio.model.expressions import TIME, Expression, where
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.timeline import shifted_profiles
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem
from pyomo_bio.probability.distributions import Disturbance
from pyomo_bio.probability.joint import Joint

_CERTAIN = 1e-7  # a value whose sd is below this share of it is known exactly
_SKEWED = 0.2  # a positive state whose sd is above this share of it is taken as log-normal, so that it stays positive
_FUTURE_STRETCHES = 4  # a fault of the model lasts, so its drift is drawn anew at most this often


class _Normal(Joint):
    """A normal distribution of values, or where `log` of their logarithms, held within bounds. It may be singular.

    root: (names, any); the covariance on that scale is root @ root.T.
    """

    def __init__(self, names: list[str], values: Array, log: Array, root: Array, bounds: Array) -> None:
        self.names, self._values, self._log = names, values, log
        self.lower, self.upper = bounds.T
        sizes = np.linalg.norm(root, axis=1, keepdims=True)
        axes, lengths, _ = np.linalg.svd(root / sizes, full_matrices=False)
        self._root = sizes * axes * lengths

    def from_normal(self, normals: Array) -> Array:
        moves = normals[:, : self._root.shape[1]] @ self._root.T
        values = np.where(self._log, self._values * np.exp(moves * self._log), self._values + moves)
        return np.clip(values, self.lower, self.upper)


class Rest:
    """`model` starts from the estimated state. `uncertain` describes how well that and its parameters are known.

    settings: the inputs and decided values from now on, if nothing is changed, on the batch's own clock.
    positive: the parameters that were estimated by their logarithms.
    """

    def __init__(
        self,
        operation: Operation,
        estimated: Estimated,
        now: float,
        settings: Mapping[str, Any],
        positive: list[str],
    ) -> None:
        self._operation, self._estimated, self._positive = operation, estimated, positive
        model = estimated.model.with_values({**settings, **dict.fromkeys(estimated.drifts, 0.0)}).with_definitions({})
        self._elapsed = free_name(model, "elapsed")
        model.parameter(self._elapsed, now)
        self._earned = free_name(model, "earned")
        model.parameter(self._earned, estimated.values[""])
        self.model = model
        self._start_clock(now)
        self._fill_delays(now)
        for name, state in model.states.items():
            value = estimated.values[name]
            model.states[name] = replace(state, initial=max(value, 0.0) if state.nonnegative else value)

    def operation(self, choices: Mapping[str, Constant | Stages], horizon: float) -> Operation:
        """With no choices it holds the batch as it would go on, for `horizon` more."""
        whole, now = self._operation, self.model.value_of(self._elapsed)
        if HORIZON in choices and whole.decisions.free_horizon:
            horizon = float(np.clip(horizon, *choices[HORIZON].bounds))  # type: ignore[misc]
        final = self._shifted(whole.final) + self.model[self._earned]
        problem = Problem(
            horizon=horizon,
            vary=choices or {self._elapsed: Constant((now, now))},
            maximize=final if whole.sign < 0 else None,
            minimize=final if whole.sign > 0 else None,
            integral=self._shifted(whole.integrands[0]) if whole.integrands else None,
            path=list(map(self._shifted_limit, whole.path)),
            terminal=list(map(self._shifted_limit, whole.terminal)),
        )
        return Operation(self.model, problem)

    def uncertain(self, disturbances: Mapping[str, Disturbance], horizon: float) -> list[Any]:
        estimated, model = self._estimated, self.model
        names = [name or self._earned for name in estimated.values]
        values, root = np.array(list(estimated.values.values())), estimated.root
        sd = np.linalg.norm(root, axis=1)
        algebraic = np.array([name in model.states and model.states[name].algebraic for name in names])
        kept = (sd > _CERTAIN * np.abs(values)) & ~algebraic
        is_state = np.array([name in model.states for name in names])
        could_pass_zero = np.array([model.bounds_of(name)[0] < 0 for name in names]) & (sd > values)
        log = np.isin(names, self._positive) | (is_state & (values > 0) & (sd > _SKEWED * values) & ~could_pass_zero)
        root = root / np.where(log, np.maximum(values, sd), 1.0)[:, None]
        if not kept.any():  # the ensembles need something to draw
            kept[-1], root = True, np.full((len(names), 1), np.finfo(float).eps)
        bounds = np.array([model.bounds_of(name) for name in names])
        joint = _Normal(np.array(names)[kept].tolist(), values[kept], log[kept], root[kept], bounds[kept])
        every = max(estimated.stretch, horizon / _FUTURE_STRETCHES)
        return [joint, {**disturbances, **{name: Disturbance(sd, every) for name, sd in estimated.drifts.items()}}]

    def _shifted(self, expression: Expression) -> Expression:
        if expression is None or TIME not in names_in(expression):
            return expression
        # As a parameter, the time lets later advice reuse the compiled code. A table's corners need a number.
        has_corners = fold(expression, lambda _: False, lambda _: False, lambda key, *inner: key == "max" or any(inner))
        elapsed = self.model.value_of(self._elapsed) if has_corners else self.model[self._elapsed]
        return storable(substitute(expression, {TIME: self.model.t + elapsed}))

    def _shifted_limit(self, limit: Constraint) -> Any:
        return replace(limit, quantity=self._shifted(limit.quantity), sides=tuple(map(self._shifted, limit.sides)))

    def _start_clock(self, now: float) -> None:
        model, shifted = self.model, self._shifted
        model.begins = 0.0
        for name, item in model.inputs.items():
            value = from_now(item.value, now) if isinstance(item.value, Profile) else shifted(item.value)
            model.inputs[name] = replace(item, value=value)
        for name, definition in model.definitions.items():
            model.definitions[name] = replace(definition, expression=shifted(definition.expression))
        for name, state in model.states.items():
            model.states[name] = replace(state, rate=shifted(state.rate), residual=shifted(state.residual))
        model.regions = {name: tuple(map(self._shifted_limit, limits)) for name, limits in model.regions.items()}
        model.events = [
            replace(
                event,
                times=tuple(time - model[self._elapsed] for time in event.times),
                changes={name: shifted(value) for name, value in event.changes.items()},
                margin=shifted(event.margin),
                # The present state is from before an event at this very time, unless that event shows at once.
                at_start=event.margin is None and not event.read_after,
            )
            for event in model.events
        ]

    def _fill_delays(self, now: float) -> None:
        """Until its delay has passed, a delayed input delivers what was sent before now."""
        past, model = self._estimated.model, self.model
        under_way = shifted_profiles(past)
        for name, item in delayed_inputs(past).items():
            sent_at = model.t + now - item.delay
            earlier = {TIME: sent_at}
            for shifted in (shifted for shifted in shifted_inputs(past) if shifted.delayed == name):
                arriving = from_now(under_way[shifted.name], now)
                earlier[shifted.source] = model.input(free_name(model, f"{shifted.source}_sent"), arriving)
            delivered = substitute(_spelt_out(past, item.value), earlier)
            before = where(model.t + now < item.delay, self._shifted(item.before), delivered)
            model.inputs[name] = replace(model.inputs[name], before=before)


def _spelt_out(model: Model, expression: Expression) -> Expression:
    """With the formulas of definitions and inputs in place of their names."""
    formulas = {name: item.expression for name, item in model.definitions.items()}
    formulas |= {name: item.value for name, item in model.inputs.items() if item.is_formula}
    used = names_in(expression) & formulas.keys()
    return substitute(expression, {name: _spelt_out(model, formulas[name]) for name in used})
