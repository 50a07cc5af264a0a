"""The optimal plan that a controller starts from, and the controller that simply follows it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Unpack

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.simulation import Simulation, curves
from pyomo_bio.errors import InputError, finite, is_number, located, unknown
from pyomo_bio.model.constraints import Constraint, as_constraints
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.online.controller import Controller
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import solve_operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import SolverOptions

SAME_MOMENT = 1e-7  # times closer than this share of the batch are one time
_HOLDS_PER_BATCH = 400  # a ramp is delivered as this many constant pieces

Backoff = float | Mapping[str, float] | None


def tightened(operation: Operation, backoff: Backoff) -> Operation:
    """The operation with its limits moved inwards. Keys are limits, or the quantities that they limit."""
    constraints = [constraint for constraint in operation.constraints if constraint.sense != "=="]
    if backoff is not None and not isinstance(backoff, Mapping):
        if len(constraints) != 1 and finite(backoff, "backoff"):
            raise InputError(
                f"one number serves one limit, and there are {len(constraints)}; give one for each", "backoff"
            )
        backoff = {constraint.text: backoff for constraint in constraints}
    margins: dict[Constraint, float] = {}
    for key, margin in (backoff or {}).items():
        with located("backoff"):
            named = [constraint for constraint in constraints if key in _names(constraint)]
            named += [constraint for constraint in operation.terminal if key == f"{constraint.text} at the end"]
            if not named and any(mark in str(key) for mark in "<>"):
                named = [
                    constraint
                    for constraint in constraints
                    if any(constraint.same_as(other) for other in as_constraints(key))
                ]
            if not named:
                raise unknown("limit", key, [constraint.text for constraint in constraints])
            if finite(margin, key) < 0:
                raise InputError(f"a backoff moves a limit inwards, so it cannot be {margin:g}; give 0 or more", key)
        margins.update(dict.fromkeys(named, float(margin)))
    return operation.with_constraints(lambda constraint: constraint.tightened(margins.get(constraint, 0.0)))


def _names(constraint: Constraint) -> tuple[str, ...]:
    return constraint.text, str(constraint.quantity), str(constraint.with_number().quantity)


class OperatingPlan:
    """Decisions as a timetable. In a plan made at `now`, a ramp under way starts from there."""

    def __init__(self, operation: Operation, vector: Array, now: float = 0.0) -> None:
        self.operation, self.vector = operation, vector
        self.horizon, settings = operation.decisions.settings(vector.tolist())
        self.setup = {name: value for name, value in settings.items() if is_number(value)}
        self.inputs: dict[str, Profile] = {
            name: value if isinstance(value, Profile) else Profile([0], [value])
            for name, value in settings.items()
            if name in operation.model.inputs
        }
        for name, profile in self.inputs.items():
            if profile.interpolation == "linear" and now > 0:
                times = [0.0, *np.maximum(profile.times, now)]
                self.inputs[name] = Profile(times, [profile.values[0], *profile.values], "linear")
        ramps = any(profile.interpolation == "linear" for profile in self.inputs.values())
        holds = np.linspace(0, self.horizon, _HOLDS_PER_BATCH + 1) if ramps else np.zeros(0)
        self._changes = np.unique(np.concatenate([holds, [math.inf], *(p.times for p in self.inputs.values())]))

    def at(self, time: float) -> tuple[dict[str, float], float]:
        """The inputs to hold from `time` on, and when they change next."""
        time += SAME_MOMENT * self.horizon
        change = float(self._changes[np.searchsorted(self._changes, time, side="right")])
        middle = (time + min(change, max(time, self.horizon))) / 2
        return {name: float(profile(middle)) for name, profile in self.inputs.items()}, change

    def simulation(self) -> Simulation:
        return curves(*self.operation.applied(self.vector))


def first_plan(operation: Operation, seed: int, solver: SolverOptions | None) -> OperatingPlan:
    """The model's verified optimum, found as `optimize` finds it by shooting."""
    return OperatingPlan(operation, solve_operation(operation, "shooting", seed, solver).vector)


class OpenLoop(Controller):
    """Follows the model's optimum and ignores all measurements. With a `backoff` it is the paper's robust scheme.

    backoff: how far to stay inside each limit, in its own unit; a number where there is only one limit.
    seed, solver: for the search that finds the optimum.
    """

    def __init__(
        self,
        model: Model,
        *,
        problem: Problem | None = None,
        backoff: Backoff = None,
        seed: int = 0,
        solver: SolverOptions | None = None,
        **keywords: Unpack[ProblemKeywords],
    ) -> None:
        self._adopt(first_plan(tightened(Operation(model, as_problem(problem, keywords)), backoff), seed, solver))

    def _adopt(self, plan: OperatingPlan) -> None:
        self._plan, self.setup = plan, plan.setup
        self.end = plan.horizon if plan.operation.decisions.free_horizon else None

    @property
    def decisions(self) -> dict[str, float | Profile]:
        """The plan now in force, by name."""
        return self._plan.operation.decisions.named(self._plan.vector)

    def step(
        self, time: float, measurements: Mapping[str, float], applied: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        inputs, self.next_call = self._plan.at(finite(time, "time"))
        return inputs
