"""A Problem checked against one model, and what given decisions achieve in it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.engine.verification import DenseSeries, dense_series
from pyomo_bio.errors import InputError, IntegrationError, located
from pyomo_bio.model.constraints import Constraint, as_constraints
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.ode.trajectory import Shift, Trajectory
from pyomo_bio.optimization.problem import ONE_OBJECTIVE, Problem
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd

ACTIVE_TOLERANCE = 1e-3  # of a constraint's scale; ten times the violation that passes


@dataclass(frozen=True)
class LimitStatus:
    """`value` is the limited quantity at the end of the batch ("terminal"), or at its worst ("path").

    Where neither side of the limit is a number, `value` is their difference and `bound` is zero.
    `scale` is what the violation is measured against: the limit is `broken` past 0.01% of it.
    """

    limit: str
    kind: str
    value: float
    bound: float
    violation: float
    active: bool
    broken: bool
    scale: float = 1.0


def status_of(constraint: Constraint, kind: str, values: Array) -> LimitStatus:
    """From the quantity's `values` along the batch, and a constraint that has the scale of that batch."""
    value = float(values[np.argmax(constraint.excess(values))] if kind == "path" else values[-1])
    return LimitStatus(
        limit=constraint.text,
        kind=kind,
        value=value,
        bound=constraint.bound,
        violation=constraint.violation(value),
        active=constraint.is_active(value, ACTIVE_TOLERANCE),
        broken=constraint.is_broken(value),
        scale=constraint.scale,
    )


@dataclass(frozen=True)
class Outcome(Result):
    """What a batch with given decisions achieves."""

    objective: float
    limits: tuple[LimitStatus, ...]

    @property
    def violations(self) -> dict[str, float]:
        """By how much each broken limit is passed."""
        return {status.limit: status.violation for status in self.limits if status.broken}

    def to_frame(self) -> pd.DataFrame:
        """One row for each limit."""
        return limits_frame(self.limits)


def limits_frame(limits: Sequence[LimitStatus]) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for status in limits:
        state = "broken" if status.broken else "active" if status.active else "slack"
        rows.append((status.limit, status.kind, status.value, state))
    return pd.DataFrame(rows, columns=["limit", "kind", "value", "state"])


def move_text(name: str, limit: float) -> str:
    return f"move of {name} <= {limit:g}"


class Operation:
    """A Problem checked against one model, which any method can state within a program of its own."""

    def __init__(self, model: Model, problem: Problem) -> None:
        if problem.maximize is None and problem.minimize is None:
            raise InputError(ONE_OBJECTIVE)
        maximizes = problem.maximize is not None
        self.model = model
        self.sign = -1.0 if maximizes else 1.0  # the objective times this is minimized
        self.decisions = Decisions(model, problem.horizon, problem.vary)
        system = system_of(model)
        with located("maximize" if maximizes else "minimize"):
            self.final = as_expression(problem.maximize if maximizes else problem.minimize)
            system.output([self.final])
        with located("integral"):
            self.integrands = [] if problem.integral is None else [as_expression(problem.integral)]
            system.output(self.integrands)
        with located("path"):
            # A learned rate is known only where its data lie: stay there, or at least say so on leaving.
            region = self.checked([item for items in model.regions.values() for item in items])
            self.path = self.checked([*as_constraints(problem.path), *(region if model.stay_in_regions else ())])
            self.watched = () if model.stay_in_regions else region
        with located("terminal"):
            self.terminal = self.checked(problem.terminal)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Those on the path, and then the terminal ones."""
        return (*self.path, *self.terminal)

    def checked(self, given: Expression | Iterable[Expression]) -> tuple[Constraint, ...]:
        """Constraints whose names the model knows, with the scales that its parameters give them."""
        constraints = as_constraints(given)
        system_of(self.model).output([constraint.quantity for constraint in constraints])
        return tuple(constraint.for_model(self.model, self.decisions.kinds) for constraint in constraints)

    def with_model(self, model: Model) -> Operation:
        """A copy on another model with the same names, such as a plant. The bounds, start and scales stay."""
        other = copy.copy(self)
        other.model = model
        return other

    def with_constraints(self, change: Callable[[Constraint], Constraint]) -> Operation:
        """A copy in which each path and terminal constraint has gone through `change`."""
        other = copy.copy(self)
        other.path = tuple(map(change, self.path))
        other.terminal = tuple(map(change, self.terminal))
        return other

    def declare(self, program: Program, start: Array | None = None) -> list[ca.SX]:
        """Add a group of variables for each decision's name, and their move limits. Returns them as a vector."""
        decisions = self.decisions
        guess, scales = decisions.start if start is None else start, decisions.scales
        groups = [
            program.variables(name, guess[part], decisions.lower[part], decisions.upper[part], scale=scales[part])
            for name, part in decisions.slices.items()
        ]
        vector = list(ca.vertsplit(ca.vertcat(*groups)))
        self.limit_moves(program, vector)
        return vector

    def limit_moves(self, program: Program, vector: Sequence[ca.SX]) -> None:
        """Add one constraint for each input with a `max_move`."""
        for name, limit in self.decisions.max_moves.items():
            part = vector[self.decisions.slices[name]]
            if len(part) > 1:
                rises = ca.diff(ca.vertcat(*part))
                program.constrain(move_text(name, limit), ca.vertcat(rises, -rises) - limit, scale=limit)

    def chosen(self, values: Mapping[str, Array]) -> Array:
        """The decisions' vector from a solution's values, with no move past its limit by even a rounding error."""
        vector = np.concatenate([values[name] for name in self.decisions.slices])
        return self.decisions.allowed(vector) if self.decisions.max_moves else vector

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

    def impose_constraints(self, program: Program, trajectory: Trajectory) -> None:
        with located("path"):
            for constraint in self.path:
                program.hold(trajectory, constraint)
        for constraint in self.terminal:
            program.impose(constraint, trajectory.final(constraint.quantity))

    def program(self, model: Model | None = None, start: Array | None = None, shift: Shift | None = None) -> Program:
        """The nominal problem."""
        program = Program("the optimization")
        trajectory = self.batch(program, self.declare(program, start), model, shift=shift)
        program.minimize(self.sign * self.objective(trajectory))
        self.impose_constraints(program, trajectory)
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
        finals = [trajectory.final(constraint.quantity) for constraint in self.terminal]
        objective, *values = evaluate(program, ca.vertcat(self.objective(trajectory), *finals), tight=tight).tolist()
        if not math.isfinite(objective):
            raise IntegrationError("the objective is not a finite number; look for a division by zero in it")
        return self._outcome(program, program.guess, objective, values, self.watched if model is None else ())

    def outcome_of(self, program: Program, z: Array, objective: float, largest: Sequence[float]) -> Outcome:
        """As `assess`, from a check of this operation's own `program`: its objective, and each constraint's excess."""
        excesses = largest[len(largest) - len(self.terminal) :]
        values = [item.sign * excess + item.bound for item, excess in zip(self.terminal, excesses, strict=True)]
        return self._outcome(program, z, self.sign * objective, values, self.watched)

    def _outcome(
        self, program: Program, z: Array, objective: float, values: Sequence[float], watched: Sequence[Constraint]
    ) -> Outcome:
        """`values` are those of the terminal limits' quantities."""

        def along(constraint: Constraint) -> DenseSeries:
            return dense_series(program.trajectories[0], constraint, program.symbols, z)

        def worst(constraint: Constraint) -> LimitStatus:
            series = along(constraint)
            return status_of(series.constraint, "path", series.values)

        for status in map(worst, watched):
            if status.broken:
                warnings.warn(
                    f"the batch leaves the region {status.limit}, reaching {status.value:.4g}; "
                    "the learned rate is extrapolated there",
                    stacklevel=2,
                )
        statuses = list(map(worst, self.path))
        for constraint, value in zip(self.terminal, values, strict=True):
            scaled = constraint if constraint.known_scale else along(constraint).constraint
            statuses.append(status_of(scaled, "terminal", np.array([value])))
        return Outcome(objective, tuple(statuses))

    def scaled(self, constraint: Constraint, vector: Array) -> Constraint:
        """A constraint with the scale that it has in the batch of these decisions."""
        if constraint.known_scale:
            return constraint
        program = Program("the simulation")
        trajectory = self.batch(program, vector.tolist())
        return dense_series(trajectory, constraint, program.symbols, program.guess).constraint
