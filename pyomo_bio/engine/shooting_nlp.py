"""A program as local solvers see it: a function of the free variables, with constraints of scale one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.errors import IntegrationError
from pyomo_bio.ode.sampler import CHECK_TOLERANCE, SEARCH_TOLERANCE, SURVEY_TOLERANCE, Samples
from pyomo_bio.ode.trajectory import Restarts
from pyomo_bio.options import Budget

FEASIBLE = 1e-6  # a violation below this share of a constraint's scale counts as none
LEAST_SIZE = 1e-4  # of the objective at a start: what its changes are measured against where its optimum is zero
_ACTIVE = 1e-5
_ROUGH_TOLERANCE = 1e-6
_SCREENING_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class Point:
    """The program at `z`. Derivatives are by the free variables, and are None until asked for."""

    z: Array
    objective: float
    residuals: Array
    excess: Array  # in physical units
    samples: list[Samples]
    gradient: Array | None = None
    residual_jacobian: Array | None = None
    excess_jacobian: Array | None = None

    def derivatives(self) -> tuple[Array, Array, Array]:
        if self.gradient is None or self.residual_jacobian is None or self.excess_jacobian is None:
            raise AssertionError("the point was evaluated without derivatives")
        return self.gradient, self.residual_jacobian, self.excess_jacobian


class ShootingNlp:
    def __init__(self, program: Program, budget: Budget) -> None:
        self.program, self.budget = program, budget
        self.free = program.free
        self.lower, self.upper = program.bounds
        self.evaluations = 0
        self.start_objectives: list[float] = []  # where the rough descents ended
        self.improvements: list[tuple[float, Array]] = []  # each feasible point that beat all before, as (objective, z)
        self.watch: Callable[[Point], None] | None = None  # sees each point of a search, and may end it by raising
        self.cvodes_only = False
        self.is_survey = False  # whether there are so many starts that the hard ones can be dropped
        self.tolerance = SEARCH_TOLERANCE
        self.solvers: list[str] = []  # those that have run, in order
        self.least_objective_size = 0.0
        self.is_least_squares = bool(program.cost.is_zero() and program.residuals.numel())
        self.smooth = not any(trajectory.recipe.system.discontinuous for trajectory in program.trajectories)
        self.weights = np.ones(program.residuals.numel())
        self.rebuild()

    def rebuild(self) -> None:
        """Take in constraints that were added to the program."""
        constraints = self.program.constraints
        outputs = ca.vertcat(self.program.cost, self.program.residuals, *(item.excess for item in constraints))
        self.shooting = Shooting(self.program, outputs)
        if self.cvodes_only:
            self.shooting.use_cvodes_only()
        self.owner = np.repeat(np.arange(len(constraints)), [item.excess.numel() for item in constraints])
        self.equality = np.array([item.equality for item in constraints], dtype=bool)[self.owner]
        self.scales = np.array([item.scale or 1.0 for item in constraints])[self.owner]
        on_path = [any(path.rows is item for path in self.program.paths) for item in constraints]
        self.on_path = np.array(on_path, dtype=bool)[self.owner]
        self._strictness = np.where(self.on_path, 0.1, 1.0)  # as in the check, which follows
        self._last: Point | None = None
        self._checked: Point | None = None

    @contextmanager
    def roughly(self, screening: bool = False) -> Iterator[None]:
        """Integrate more loosely, which is enough to tell one basin from another; or only a good start from a bad."""
        rough = _SCREENING_TOLERANCE if screening else _ROUGH_TOLERANCE
        before = self.tolerance
        self.tolerance, self._last = SURVEY_TOLERANCE if self.is_survey else rough, None
        try:
            yield
        finally:
            self.tolerance, self._last = before, None

    def fresh(self) -> ShootingNlp:
        """A copy that remembers no evaluation, so that what it finds does not depend on what came before."""
        other = copy.copy(self)
        other.evaluations, other.solvers, other.improvements, other._last = 0, [], [], None
        other.shooting = self.shooting.fresh()
        if self.cvodes_only:
            other.use_cvodes_only()
        return other

    def integrate_better(self) -> None:
        """For when the search's integration has failed the check."""
        if self.program.coarse:
            self._last = self._checked = None
            self.shooting.refine()
        else:
            self.use_cvodes_only()

    def use_cvodes_only(self) -> None:
        self.cvodes_only, self._last = True, None
        self.shooting.use_cvodes_only()

    def restart_at(self, restarts: Sequence[Restarts | None]) -> None:
        """Integrate each trajectory in pieces from now on."""
        for trajectory, own in zip(self.program.trajectories, restarts, strict=True):
            trajectory.restarts = own
        self._last = self._checked = None

    def reweigh(self, weights: Array, point: Point) -> Point:
        """Give the residuals these weights from now on. Returns `point` as it then is, without an integration."""
        factors = weights / self.weights
        self.weights, self._checked = weights, None
        gradient, jacobian, _ = point.derivatives()
        growth = (factors**2 - 1) * point.residuals
        self._last = replace(
            point,
            objective=point.objective + float(growth @ point.residuals),
            residuals=point.residuals * factors,
            gradient=gradient + 2 * growth @ jacobian,
            residual_jacobian=jacobian * factors[:, None],
        )
        return self._last

    def checked(self, z: Array) -> Point:
        """The point by the tight CVODES integration that every reported figure comes from."""
        if self._checked is None or not np.array_equal(self._checked.z, z):
            self._checked = self.evaluate(z, False, CHECK_TOLERANCE)
        return self._checked

    def ran(self, solver: str) -> None:
        if solver not in self.solvers:
            self.solvers.append(solver)

    def at(self, z: Array, derivatives: bool = False) -> Point:
        """Evaluate for a search, within the time budget."""
        last = self._last
        if last is not None and np.array_equal(last.z, z) and (last.gradient is not None or not derivatives):
            return last
        self._last = last = None  # frees its derivatives before the next are made
        self.budget.check()
        progress.report(f"search, evaluation {self.evaluations + 1}")
        self._last = point = self.evaluate(z, derivatives, self.tolerance)
        if self.violation(point) <= FEASIBLE:
            self.note(point.objective, point.z)
        if self.watch:
            self.watch(point)
        return point

    def note(self, objective: float, z: Array) -> None:
        """Remember a feasible point if it is the best so far, in case the time runs out."""
        if not self.improvements or objective < self.improvements[-1][0]:
            self.improvements.append((objective, z))

    def with_slopes(self, z: Array) -> Point:
        """As `at`, whatever the time."""
        if self._last is None or self._last.gradient is None or not np.array_equal(self._last.z, z):
            self._last = self.evaluate(z, True)
        return self._last

    def evaluate(self, z: Array, derivatives: bool = False, tolerance: float = SEARCH_TOLERANCE) -> Point:
        self.evaluations += 1
        evaluation = self.shooting(z, derivatives, tolerance)
        split = 1 + self.program.residuals.numel()
        residuals = evaluation.values[1:split] * self.weights
        with np.errstate(all="ignore"):
            objective = float(evaluation.values[0] + residuals @ residuals)
        if not (
            np.isfinite(objective) and np.isfinite(evaluation.values).all() and np.isfinite(evaluation.jacobian).all()
        ):
            broken = self.owner[~np.isfinite(evaluation.values[split:])]
            what = repr(self.program.constraints[broken[0]].name) if len(broken) else "the objective or its slope"
            raise IntegrationError(
                f"{what} is not a finite number; look for a division by zero, or a root or logarithm of a "
                "value that is not positive"
            )
        point = Point(z.copy(), objective, residuals, evaluation.values[split:], evaluation.samples)
        if not derivatives:
            return point
        jacobian = evaluation.jacobian[:, self.free]
        jacobian[1:split] *= self.weights[:, None]
        gradient = jacobian[0] + 2 * residuals @ jacobian[1:split]
        return replace(point, gradient=gradient, residual_jacobian=jacobian[1:split], excess_jacobian=jacobian[split:])

    def measure_scales(self, point: Point, others: Sequence[Point] = ()) -> None:
        """Give each constraint that has no stated scale the largest that it shows at these points."""
        unscaled = [index for index, item in enumerate(self.program.constraints) if item.scale is None]
        if unscaled:
            slopes = self.with_slopes(point.z).derivatives()[2] * self.steps(point.z)
            for index in unscaled:
                rows = self.owner == index
                values = max(np.abs(item.excess[rows]).max() for item in (point, *others))
                self.scales[rows] = max(values, np.abs(slopes[rows]).max(initial=0)) or 1.0

    def violations(self, point: Point) -> Array:
        """As shares of each row's scale, weighted so that FEASIBLE is the threshold for all."""
        excess = np.where(self.equality, np.abs(point.excess), np.maximum(point.excess, 0))
        return np.asarray(excess * self._strictness / self.scales)

    def violation(self, point: Point) -> float:
        return float(self.violations(point).max(initial=0.0))

    def rank(self, point: Point) -> tuple[float, float]:
        """Smaller is better: any feasible point beats any other."""
        violation = self.violation(point)
        return (violation if violation > FEASIBLE else 0.0), point.objective

    def steps(self, z: Array, least: float = 1e-3) -> Array:
        """A natural step for each free variable: the magnitude of its group."""
        steps = np.ones(len(z))
        for name, part in self.program.slices.items():
            group = self.program.groups[name]
            if group.step:
                steps[part] = group.step
            elif not group.log:
                magnitude = np.abs(z[part]).max()
                steps[part] = max(magnitude, least) if magnitude > 0 else 1.0
        return np.asarray(steps[self.free])

    def objective_size(self, point: Point) -> float:
        """What a change of the objective is measured against. It stays sensible where the optimum is zero."""
        if self.program.is_likelihood:  # its changes have an absolute meaning, however bad other points are
            return max(abs(point.objective), self.program.least_objective_size)
        size = max(abs(point.objective), self.least_objective_size, self.program.least_objective_size)
        if point.residual_jacobian is not None:
            size = max(size, 1e-4 * float(np.sum((point.residual_jacobian * self.steps(point.z)) ** 2)))
        return size or 1.0

    def stationarity(self, point: Point, near: float = _ACTIVE) -> tuple[float, Array]:
        """How far a point is from the first-order conditions, and the constraints' multipliers there.

        The figure is the largest relative change of the objective that a natural step in one variable promises.
        A constraint counts as active within the share `near` of its scale.
        """
        gradient, residual_jacobian, jacobian = point.derivatives()
        size, z = self.objective_size(point), point.z[self.free]
        # In a sum of squares, a step is no longer natural once it changes the residuals by their own size.
        steps = 1 / np.maximum(1 / self.steps(point.z), np.linalg.norm(residual_jacobian, axis=0) / np.sqrt(size))
        rows = np.flatnonzero(self.equality | (point.excess / self.scales > -near))
        signs = np.concatenate([np.ones(len(rows)), -np.ones(self.equality.sum())])
        rows = np.concatenate([rows, np.flatnonzero(self.equality)])
        unit = np.eye(len(z))
        normals = np.vstack(
            [
                (signs / self.scales[rows])[:, None] * jacobian[rows] * steps,
                unit[self.upper[self.free] - z <= _ACTIVE * steps],
                -unit[z - self.lower[self.free] <= _ACTIVE * steps],
            ]
        )
        slope, multipliers = gradient * steps / size, np.zeros(len(self.scales))
        if normals.size:
            weights = nnls(normals.T, -slope, maxiter=100 * len(normals))[0]
            slope = slope + weights @ normals
            np.add.at(multipliers, rows, signs * weights[: len(rows)] * size / self.scales[rows])
        return float(np.abs(slope).max(initial=0.0)), multipliers
