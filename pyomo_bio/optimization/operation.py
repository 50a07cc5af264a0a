"""The question of how to run a batch: what may vary, the objective and the limits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Required, TypedDict

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.engine.verification import PATH_TOLERANCE, dense_course
from pyomo_bio.errors import InputError, IntegrationError, located, positive
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.limits import Limit, as_limits
from pyomo_bio.model.model import Model
from pyomo_bio.model.parser import as_expression
from pyomo_bio.ode.trajectory import Shift, Trajectory


class OperationKeywords(TypedDict, total=False):
    """The keywords that state an operation, for every function that takes them as `optimize` does."""

    horizon: Required[float]
    vary: Required[Mapping[str, Any] | Iterable[Any]]
    maximize: Expression
    minimize: Expression
    integral: Expression
    path: Iterable[Expression]
    terminal: Iterable[Expression]


@dataclass(frozen=True)
class LimitStatus:
    """`value` is the limited quantity at the end of the batch ("terminal"), or at its worst ("path")."""

    limit: str
    kind: str
    value: float
    bound: float
    violation: float
    active: bool
    broken: bool


@dataclass(frozen=True)
class Outcome:
    """What a batch with given decisions achieves."""

    objective: float
    limits: tuple[LimitStatus, ...]

    @property
    def violations(self) -> dict[str, float]:
        """By how much each broken limit is passed."""
        return {status.limit: status.violation for status in self.limits if status.broken}


class Operation:
    """A checked problem, which any method can state within a program of its own."""

    def __init__(
        self,
        model: Model,
        *,
        horizon: float,
        vary: Mapping[str, Any] | Iterable[Any],
        maximize: Expression = None,
        minimize: Expression = None,
        integral: Expression = None,
        path: Iterable[Expression] = (),
        terminal: Iterable[Expression] = (),
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise InputError('give exactly one of `maximize` and `minimize`; with an integral alone, make it "0"')
        self.model = model
        self.sign = 1.0 if maximize is None else -1.0  # the objective times this is minimized
        self.decisions = Decisions(model, positive(horizon, "horizon"), vary)
        if not self.decisions.kinds:
            raise InputError("name at least one input, parameter or initial value that may vary", "vary")
        system = model._system()
        with located("minimize" if maximize is None else "maximize"):
            self.final = as_expression(minimize if maximize is None else maximize)
            system.output([self.final])
        with located("integral"):
            self.integrands = [] if integral is None else [as_expression(integral)]
            system.output(self.integrands)
        with located("path"):
            # A learned rate is known only where its data lie: stay there, or at least say so on leaving.
            region = as_limits([limit for limits in model.regions.values() for limit in limits])
            self.path = as_limits([*as_limits(path), *(region if model.stay_in_regions else ())])
            self.watched = () if model.stay_in_regions else region
            system.output([limit.quantity for limit in self.path])
        with located("terminal"):
            self.terminal = as_limits(terminal)
            system.output([limit.quantity for limit in self.terminal])

    def declare(self, program: Program, start: Array | None = None) -> list[ca.SX]:
        """Add the decisions to a program, as one group of variables for each name. Returns them as a vector."""
        decisions = self.decisions
        guess, scales = decisions.start if start is None else start, decisions.scales
        groups = [
            program.variables(name, guess[part], decisions.lower[part], decisions.upper[part], scale=scales[part])
            for name, part in decisions.slices.items()
        ]
        return list(ca.vertsplit(ca.vertcat(*groups)))

    def chosen(self, values: Mapping[str, Array]) -> Array:
        """The decisions' vector from a solution's values."""
        return np.concatenate([values[name] for name in self.decisions.slices])

    def batch(
        self,
        program: Program,
        vector: Sequence[Any],
        model: Model | None = None,
        settings: Mapping[str, Any] | None = None,
        shift: Shift | None = None,
        label: str = "the batch",
    ) -> Trajectory:
        """Add a batch that is run with these decisions, which are numbers or expressions."""
        horizon, decided = self.decisions.settings(list(vector))
        everything = {**(settings or {}), **decided}
        return program.trajectory(
            model or self.model, horizon, everything, integrands=self.integrands, shift=shift, label=label
        )

    def objective(self, trajectory: Trajectory) -> ca.SX:
        """The objective in the user's sense: the final-time term plus the integral."""
        return trajectory.final(self.final) + (trajectory.integral(0) if self.integrands else 0)

    def impose_limits(self, program: Program, trajectory: Trajectory) -> None:
        with located("path"):
            for limit in self.path:
                program.hold(trajectory, limit)
        for limit in self.terminal:
            program.limit(limit, trajectory.final(limit.quantity))

    def program(self, model: Model | None = None, start: Array | None = None, shift: Shift | None = None) -> Program:
        """The nominal problem."""
        program = Program("the optimization")
        trajectory = self.batch(program, self.declare(program, start), model, shift=shift)
        program.minimize(self.sign * self.objective(trajectory))
        self.impose_limits(program, trajectory)
        return program

    def applied(self, vector: Array, model: Model | None = None) -> tuple[Model, float]:
        """The model with the decisions as its values, and the batch's length."""
        horizon, settings = self.decisions.settings(vector.tolist())
        return (model or self.model).with_values(settings), horizon

    def assess(
        self, vector: Array, model: Model | None = None, shift: Shift | None = None, tight: bool = True
    ) -> Outcome:
        """Simulate given decisions, on this model or on another with the same names.

        Without `tight` the search's integrator gives the final values, which is enough for a prediction.
        """
        program = Program("the simulation")
        trajectory = self.batch(program, vector.tolist(), model, shift=shift)
        finals = [trajectory.final(limit.quantity) for limit in self.terminal]
        objective, *values = evaluate(program, ca.vertcat(self.objective(trajectory), *finals), tight=tight).tolist()
        if not math.isfinite(objective):
            raise IntegrationError("the objective is not a finite number; look for a division by zero in it")

        def course(limit: Limit) -> Array:
            return dense_course(trajectory, limit, program.symbols, program.guess)[1]

        def worst(limit: Limit) -> LimitStatus:
            path = course(limit)
            return _status(limit, "path", path[np.argmax(limit.excess(path))], path)

        for status in map(worst, self.watched if model is None else ()):
            if status.broken:
                warnings.warn(
                    f"the batch leaves the region {status.limit}, reaching {status.value:.4g}; "
                    "the learned rate is extrapolated there",
                    stacklevel=2,
                )
        statuses = list(map(worst, self.path))
        for limit, value in zip(self.terminal, values, strict=True):
            statuses.append(_status(limit, "terminal", value, np.ones(1) if limit.bound else course(limit)))
        return Outcome(objective, tuple(statuses))


def _status(limit: Limit, kind: str, value: float, course: Array) -> LimitStatus:
    """A limit at zero is judged against the largest value of its quantity's `course`."""
    span = np.abs(course[np.isfinite(course)]).max(initial=0.0)
    size, violation = abs(limit.bound) or span, float(limit.violation(value))
    active = limit.sense == "==" or limit.excess(value) >= -1e-3 * size
    return LimitStatus(
        limit.text, kind, float(value), limit.bound, violation, bool(active), not violation <= PATH_TOLERANCE * size
    )
