"""The program: trajectories that depend on shared variables, with an objective and constraints over them.

Methods state a program and hand it to `solve`. Its expressions are CasADi SX.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.student_t import Block, StudentT
from pyomo_bio.errors import InputError
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import Model
from pyomo_bio.model.system import column
from pyomo_bio.model.timeline import Recipe
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.trajectory import Shift, Trajectory

TIE = 1e-5  # objectives that differ by less than this share of their size count as equal
GAP_TOLERANCE = 1e-4
_COARSE_GAP = 1e-2  # a sum of squares magnifies the states' error by the readings' size over their noise
_CHECKS_PER_BATCH = 96
_CHECKS_PER_SEGMENT = 3


@dataclass(eq=False)
class Variables:
    """A group of variables, in physical units. Solvers see value/scale, or the logarithm of the value."""

    name: str
    symbols: ca.SX
    guess: Array
    lower: Array
    upper: Array
    scale: Array
    log: bool
    scatter_factor: float  # half the scattered starts stay within this factor of the guess; infinite means anywhere
    step: float | None = None  # a natural first step, in units of `scale`; by default the values' own magnitude

    def scaled(self, values: Any) -> Array:
        if not self.log:
            return np.asarray(values / self.scale)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(values, 0)))

    def physical(self, scaled: Array) -> Array:
        return self.bounded(np.exp(scaled) if self.log else scaled * self.scale)

    def bounded(self, values: Any) -> Array:
        return np.asarray(np.minimum(np.maximum(values, self.lower), self.upper))  # np.clip takes thrice as long


@dataclass(eq=False)
class ConstraintRows:
    """A column `excess` that is kept at most at zero, or equal to it. Violations are judged as shares of `scale`."""

    name: str
    excess: ca.SX
    scale: float | None = None  # None: taken from the values met in the search
    equality: bool = False
    constraint: Constraint | None = None  # the user's own, if the rows stand for one


@dataclass(eq=False)
class PathConstraint:
    """A constraint over a whole trajectory, with a row for each of `times`. Verification adds more."""

    trajectory: Trajectory
    constraint: Constraint
    rows: ConstraintRows
    margin: ca.SX
    times: list[ca.SX] = field(default_factory=list)

    def check_at(self, times: Sequence[ca.SX], side: Side) -> None:
        values = self.trajectory.at([self.constraint.quantity], times, side, exact=False)
        self.rows.excess = ca.vertcat(self.rows.excess, self.constraint.excess(values.T) + self.margin)
        self.times += times


class Program:
    """Minimize `cost` plus the sum of squares of `residuals`, subject to `constraints`.

    coarse: the answer is far more uncertain than an integration, as one from noisy readings is. The states are then
        integrated to about 1e-5, which is several times faster, and the check allows for that.
    """

    def __init__(self, name: str, *, coarse: bool = False) -> None:
        self.name, self.coarse = name, coarse
        self.groups: dict[str, Variables] = {}
        self.trajectories: list[Trajectory] = []
        self.cost = ca.SX(0)
        self._residuals = [column([])]  # joined only when they are read, since a fit may add hundreds of blocks
        self.blocks: list[Block] = []  # how the residuals are distributed
        self.precision = 1e-9  # the relative change of the objective at which the search stops
        self.is_likelihood = False  # then the objective is -2 log likelihood, and the residuals give its curvature
        self.least_objective_size = 0.0  # an objective near zero is made precise only relative to this
        self.constraints: list[ConstraintRows] = []
        self.paths: list[PathConstraint] = []

    def variables(
        self,
        name: str,
        guess: Any,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        *,
        scale: Any = None,
        log: bool = False,
        scatter_factor: float = math.inf,
    ) -> ca.SX:
        """Add one variable, or a vector of them that form a profile in time. Equal bounds fix a variable."""
        guess = np.minimum(np.maximum(np.ravel(guess), lower, dtype=float), upper)
        lower, upper = np.full(len(guess), lower, dtype=float), np.full(len(guess), upper, dtype=float)
        if log and (guess <= 0).any():
            raise InputError(f"{name!r} is on a log scale, so it must start above zero, not at {guess.min():g}")
        if scale is None:
            width = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
            scale = np.where(guess != 0, np.abs(guess), width)
        symbols = ca.SX.sym(name, len(guess))
        group = self.groups[name] = Variables(
            name, symbols, guess, lower, upper, scale * np.ones(len(guess)), log, scatter_factor
        )
        return ca.SX.unary(ca.OP_EXP, symbols) if log else ca.SX.binary(ca.OP_MUL, symbols, ca.SX(group.scale))

    def trajectory(
        self,
        model: Model,
        horizon: Any,
        settings: Mapping[str, Any] | None = None,
        *,
        integrands: Sequence[Expression] = (),
        start: Any = None,
        shift: Shift | None = None,
        label: str = "the batch",
    ) -> Trajectory:
        """Add a batch. `settings` overrides values by name, with numbers, profiles or expressions of variables."""
        recipe = Recipe(model, horizon, settings, integrands, start)
        self.trajectories.append(Trajectory(recipe, label, shift, self.coarse))
        return self.trajectories[-1]

    def minimize(self, cost: ca.SX) -> None:
        self.cost = self.cost + cost

    def add_residuals(self, residuals: ca.SX, loss: StudentT | None = None) -> None:
        """Each is in units of its standard deviation. With a `loss` the weights are learnt, from one start."""
        self._add_block(residuals, loss, is_prior=False)

    def add_prior(self, values: ca.SX, mean: Any, sd: Any, loss: StudentT | None = None) -> None:
        """A prior on expressions of the variables: normal, or with a `loss` heavy-tailed, which makes them sparse."""
        self._add_block((ca.vec(values) - mean) / sd, loss, is_prior=True)

    def _add_block(self, residuals: ca.SX, loss: StudentT | None, is_prior: bool) -> None:
        first = self.blocks[-1].rows.stop if self.blocks else self.residuals.numel()
        self._residuals.append(ca.vec(residuals))
        self.blocks.append(Block(slice(first, first + residuals.numel()), loss, is_prior))

    @property
    def residuals(self) -> ca.SX:
        if len(self._residuals) > 1:
            self._residuals = [ca.vertcat(*self._residuals)]
        return self._residuals[0]

    @residuals.setter
    def residuals(self, residuals: ca.SX) -> None:
        self._residuals = [residuals]

    @property
    def learns_weights(self) -> bool:
        return any(block.loss for block in self.blocks)

    @property
    def gap_tolerance(self) -> float:
        """The largest relative difference between a solver's figures and the checking integration that passes."""
        return _COARSE_GAP if self.coarse else GAP_TOLERANCE

    def restated(self, trajectories: Sequence[Trajectory]) -> Program:
        """A program with the same variables and these of its trajectories, but no objective or constraint yet.

        Trajectories keep what was derived for their integration, so it is solved with little to prepare.
        """
        other = Program(self.name, coarse=self.coarse)
        other.groups = {name: copy.copy(group) for name, group in self.groups.items()}
        other.trajectories = list(trajectories)
        return other

    def constrain(
        self, name: str, excess: ca.SX, *, scale: float | None = None, equality: bool = False
    ) -> ConstraintRows:
        """Keep `excess` at or below zero. `name` appears in messages."""
        self.constraints.append(ConstraintRows(name, ca.vec(ca.SX(excess)), scale, equality))
        return self.constraints[-1]

    def impose(self, constraint: Constraint, value: ca.SX, name: str | None = None) -> ConstraintRows:
        """Make `value`, which stands for the constraint's quantity, meet the constraint."""
        rows = self.constrain(
            name or constraint.text,
            constraint.excess(value),
            scale=constraint.known_scale or None,
            equality=constraint.sense == "==",
        )
        rows.constraint = constraint
        return rows

    def hold(
        self, trajectory: Trajectory, constraint: Constraint, *, margin: Any = 0.0, name: str | None = None
    ) -> PathConstraint:
        """Keep a constraint throughout a batch, at least `margin` inside its bound."""
        if constraint.sense == "==":
            raise InputError(
                f"{constraint.text!r} cannot hold exactly throughout a batch; give a range with <= instead"
            )
        path = PathConstraint(trajectory, constraint, self.impose(constraint, column([]), name), ca.SX(margin))
        self.paths.append(path)
        for times, side in self.check_times(trajectory, constraint.quantity):
            path.check_at(times, side)
        return path

    def check_times(
        self, trajectory: Trajectory, quantity: Expression, count: int = _CHECKS_PER_BATCH
    ) -> list[tuple[list[ca.SX], Side]]:
        """About `count` times at which to look at a quantity, with both sides of each edge where it can jump."""
        edges, values = trajectory.edges(self.symbols, self.guess)
        times = []
        for k, share in enumerate(np.diff(values) / (values[-1] - values[0])):
            parts = max(_CHECKS_PER_SEGMENT, round(count * share))
            times += [edges[k] + (edges[k + 1] - edges[k]) * (j / parts) for j in range(1, parts)] + [edges[k + 1]]
        system = trajectory.recipe.system
        can_jump = system.jumps or system.output([quantity]).sparsity_jac(3, 0).nnz()
        return [(times, Side.BEFORE), (edges[:-1] if can_jump else edges[:1], Side.AFTER)]

    @property
    def symbols(self) -> ca.SX:
        """All variables, as solvers see them. A vector `z` gives them values."""
        return column([group.symbols for group in self.groups.values()])

    @property
    def slices(self) -> dict[str, slice]:
        stops = accumulate(len(group.guess) for group in self.groups.values())
        return {
            name: slice(stop - len(self.groups[name].guess), stop)
            for name, stop in zip(self.groups, stops, strict=True)
        }

    @property
    def guess(self) -> Array:
        return self.point({})

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (
            {name: getattr(group, side) for name, group in self.groups.items()} for side in ("lower", "upper")
        )
        return self.point(lower), self.point(upper)

    @property
    def free(self) -> Array:
        """The indices of the variables that are not fixed."""
        lower, upper = self.bounds
        return np.flatnonzero(lower < upper)

    def point(self, values: Mapping[str, Any]) -> Array:
        """A vector `z` from physical values by group, moved into the bounds. Other groups keep their guess."""
        parts = [group.scaled(group.bounded(values.get(name, group.guess))) for name, group in self.groups.items()]
        return np.concatenate([np.zeros(0), *parts])

    def values(self, z: Array) -> dict[str, Array]:
        """The physical values of each group."""
        return {name: self.groups[name].physical(z[part]) for name, part in self.slices.items()}

    def sample_symbols(self) -> ca.SX:
        """The symbols of everything that is read from the trajectories, in order."""
        return column([trajectory.symbols for trajectory in self.trajectories])
