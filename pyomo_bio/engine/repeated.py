"""A program that is built once and solved again and again, as its data change a little.

Its data are variables with equal bounds. Each solve is sequential quadratic programming on single shooting,
from the last answer and with the curvature learnt so far, so that it takes a few integrations.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.engine.steady_sampler import SteadySampler
from pyomo_bio.engine.verification import PATH_TOLERANCE
from pyomo_bio.errors import IntegrationError, SolveError
from pyomo_bio.linalg import least_distance
from pyomo_bio.options import Budget

_TOLERANCE = 1e-6  # of the integrator
_PRECISION = 2e-5  # a step that promises a smaller share of the objective is not taken; the integrator's noise is near
_MAX_ITERATIONS = 40
_BACKTRACKS = 6
_LEAST_STEP = 0.05  # a variable's natural step, where its whole group is near zero
_SMALL_RADIUS = 0.01  # a trust radius below this points to a kink, where ten times _PRECISION must do
_PROBE = 1e-2  # wide, so that a kink reads as curvature of a sensible size
_LEAST_CURVATURE = 1e-2  # shared among the variables; it bounds the step along flat directions
_SLIGHT = 0.05  # a step that mends less than this share of the violations shows that they cannot be mended
_DEAREST = 100.0  # a limit that costs more than this share of the objective, for each share of itself, gives way
_SUFFICIENT = 0.05  # the share of its promise that a step must keep (Armijo's rule)
_PENALTY_MARGIN = 1.5  # the merit function is exact only while its weights exceed the multipliers
_DAMPING = 0.2  # Powell's threshold for the BFGS update


@dataclass(frozen=True, eq=False)
class Resolved:
    """`converged` is False where the iterations ended at a point that is only better than their start.

    `broken` names the constraints that the point does not meet; it then comes as near to them as it can.
    """

    z: Array
    objective: float
    converged: bool
    broken: list[str]
    evaluations: int


@dataclass(frozen=True, eq=False)
class _Local:
    """A point in natural units, where each equality is two inequalities."""

    point: Point
    cost: float  # as a share of the objective's size
    gradient: Array  # (free variables), by natural steps
    excess: Array  # (rows), as shares of the constraints' scales
    jacobian: Array  # (rows, free variables)

    @property
    def violations(self) -> Array:
        return np.asarray(np.maximum(self.excess, 0))

    @property
    def infeasibility(self) -> float:
        """The sum of the violations past the tolerance, over the rows that a step can still change."""
        movable = self.jacobian.any(axis=1)
        return float(np.maximum(self.excess[movable] - PATH_TOLERANCE, 0).sum())


class Repeated:
    """`z` is a solution of the program as it stands, at which scales and the first curvature are measured."""

    def __init__(self, program: Program, z: Array) -> None:
        self.nlp = nlp = ShootingNlp(program, Budget(program.name, math.inf))
        nlp.tolerance = _TOLERANCE
        point = nlp.at(z, True)
        nlp.measure_scales(point)
        nlp.shooting.samplers = [
            SteadySampler(program, trajectory, samples.peaks, samples.settings[0, 2])
            for trajectory, samples in zip(program.trajectories, point.samples, strict=True)
        ]
        self._steps = nlp.steps(z, _LEAST_STEP)
        steepest = float(np.abs(point.derivatives()[0] * self._steps).max())
        self._size = max(nlp.objective_size(point), steepest)
        equalities = np.flatnonzero(nlp.equality)
        self._rows = np.concatenate([np.arange(len(nlp.scales)), equalities])
        self._factors = np.concatenate([1 / nlp.scales, -1 / nlp.scales[equalities]])
        self._first_curvature = self._measure_curvature(point)
        self.forget()

    def forget(self) -> None:
        """Go back to the first curvature."""
        self._curvature = self._first_curvature.copy()

    def fresh_copy(self) -> Repeated:
        """A solver of the same program, which starts from the first curvature and leaves this one's as it is."""
        other = copy.copy(self)
        other.forget()
        return other

    def solve(self, z: Array, lower: Array, upper: Array, seconds: float) -> Resolved:
        """Improve `z` within these bounds, keeping its data. Raises a SolveError if it fails or is late."""
        nlp = self.nlp
        nlp.budget = Budget(nlp.program.name, seconds)
        evaluations_before = nlp.evaluations
        z = z.copy()
        z[nlp.free] = np.clip(z, lower, upper)[nlp.free]
        first = self._local(z)
        here, converged = self._descend(first, lower, upper, objective_weight=1.0)
        if not converged:  # as at a kink; the limits then come first
            self.forget()
            restored = self._descend(here, lower, upper, objective_weight=0.0)[0]
            here = min(restored, here, first, key=lambda local: (local.infeasibility, local.cost))
            if here is first and here.infeasibility > 0:
                raise SolveError(f"{nlp.program.name} found no step towards its limits")
        nlp.budget.check()
        owners = nlp.owner[self._rows][here.violations > PATH_TOLERANCE]
        return Resolved(
            z=here.point.z,
            objective=here.point.objective,
            converged=converged,
            broken=[nlp.program.constraints[index].name for index in np.unique(owners)],
            evaluations=nlp.evaluations - evaluations_before,
        )

    def _descend(self, here: _Local, lower: Array, upper: Array, objective_weight: float) -> tuple[_Local, bool]:
        """The last point, and whether it has converged. With an `objective_weight` of zero only the limits count."""
        weights = np.zeros(len(here.excess))  # (rows): the price of each violation in the merit function
        radius = 1.0  # of the trust region, in natural steps
        for _ in range(_MAX_ITERATIONS if objective_weight else _BACKTRACKS):
            rooms = [(bound - here.point.z)[self.nlp.free] / self._steps for bound in (lower, upper)]
            step, multipliers, gave_way = self._step(here, objective_weight, *np.clip(rooms, -radius, radius))
            if gave_way:
                weights = multipliers
            else:
                weights = np.maximum(_PENALTY_MARGIN * multipliers, (weights + multipliers) / 2)
            mended = here.violations - np.maximum(here.excess + here.jacobian @ step, 0)
            promise = weights @ mended - objective_weight * here.gradient @ step
            enough = 10 * _PRECISION if radius < _SMALL_RADIUS else _PRECISION
            if promise <= enough and (gave_way or mended.max(initial=0.0) <= PATH_TOLERANCE):
                return here, True

            # Rows that the step should leave slack have no weight, so where limits give way their sum is watched.
            worst = here.infeasibility + PATH_TOLERANCE if gave_way else math.inf
            there, share, gain = self._backtrack(here, step, objective_weight, weights, promise, worst)
            if gave_way and gain < _SLIGHT * weights @ here.violations:
                return there, True  # the limits are out of reach, and hardly come nearer
            if not share:
                break
            if objective_weight and not gave_way:
                change = there.gradient - here.gradient + multipliers @ (there.jacobian - here.jacobian)
                self._learn(share * step, change)
            here = there
            taken = share * np.abs(step).max()
            radius = min(1.0, 2 * radius if share == 1 else max(2 * taken, radius / 10))
        return here, False

    def _local(self, z: Array) -> _Local:
        point = self.nlp.at(z, True)
        gradient, _, jacobian = point.derivatives()
        return _Local(
            point=point,
            cost=point.objective / self._size,
            gradient=gradient * self._steps / self._size,
            excess=point.excess[self._rows] * self._factors,
            jacobian=jacobian[self._rows] * self._factors[:, None] * self._steps,
        )

    def _moved(self, z: Array, step: Array) -> Array:
        z = z.copy()
        z[self.nlp.free] += step * self._steps
        return z

    def _backtrack(
        self, here: _Local, step: Array, objective_weight: float, weights: Array, promise: float, worst: float
    ) -> tuple[_Local, float, float]:
        """The first point along the step that gains enough, its share of the step, and the gain."""
        share = 1.0
        for _ in range(_BACKTRACKS):
            try:
                there = self._local(self._moved(here.point.z, share * step))
            except IntegrationError:
                share /= 4
                continue
            if there.infeasibility > worst:
                share /= 4
                continue
            gain = objective_weight * (here.cost - there.cost) + weights @ (here.violations - there.violations)
            if gain >= _SUFFICIENT * share * promise - _TOLERANCE:
                return there, share, float(gain)
            # The top of the parabola through the promise and the gain, kept within the usual safeguards.
            share *= float(np.clip(share * promise / (2 * (share * promise - gain)), 0.1, 0.5))
        return here, 0.0, 0.0

    def _step(self, here: _Local, objective_weight: float, lower: Array, upper: Array) -> tuple[Array, Array, bool]:
        """The quadratic model's best step, the multipliers, and whether limits had to give way."""
        step = np.zeros(len(lower))
        multipliers = np.zeros(len(here.excess))
        # A variable that changes nothing, such as a stage that is past, stays where it is.
        columns = np.flatnonzero((lower < upper) & ((here.gradient != 0) | here.jacobian.any(axis=0)))
        if not len(columns):
            return step, multipliers, False
        lower = lower[columns]
        upper = upper[columns]
        jacobian = here.jacobian[:, columns]
        # A row that no step within the box can break is left out.
        largest_rise = np.maximum(jacobian * lower, jacobian * upper).sum(axis=1)
        rows = np.flatnonzero(jacobian.any(axis=1) & (here.excess + largest_rise > 0))
        excess = here.excess[rows]
        excess[(excess > 0) & (excess <= PATH_TOLERANCE / 2)] = 0  # not worth a step, and perhaps past mending
        problem = (
            self._curvature[np.ix_(columns, columns)],
            objective_weight * here.gradient[columns],
            jacobian[rows],
            excess,
        )
        found = _quadratic_program(*problem, lower, upper, 0.0)
        gave_way = found is None or np.linalg.norm(found[1]) > _DEAREST
        if gave_way:
            softness = max(float(np.linalg.norm(np.maximum(excess, 0))), PATH_TOLERANCE) / _DEAREST
            found = _quadratic_program(*problem, lower, upper, softness)
        if found is None:
            self.forget()
            raise SolveError(f"{self.nlp.program.name} met a step that it cannot compute")
        step[columns] = np.clip(found[0], lower, upper)
        multipliers[rows] = found[1]
        return step, multipliers, bool(gave_way)

    def _learn(self, step: Array, change: Array) -> None:
        """Powell's damped BFGS update, which keeps the curvature positive."""
        expected = self._curvature @ step
        along = step @ expected
        seen = step @ change
        if along > 1e-14:  # else the step is rounding
            share = 1.0 if seen >= _DAMPING * along else (1 - _DAMPING) * along / (along - seen)
            change = share * change + (1 - share) * expected
            self._curvature += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / along

    def _measure_curvature(self, point: Point) -> Array:
        """Differences of the Lagrangian's gradient, with every eigenvalue made positive."""
        nlp = self.nlp
        count = len(self._steps)
        multipliers = nlp.stationarity(point)[1]

        def lagrangian_gradient(at: Point) -> Array:
            gradient, _, jacobian = at.derivatives()
            return np.asarray((gradient + multipliers @ jacobian) * self._steps / self._size)

        curvature = np.eye(count) / count  # stays for a variable whose probe cannot be integrated
        room = (nlp.upper - point.z)[nlp.free] / self._steps
        for index in range(count):
            probe = _PROBE if room[index] >= _PROBE else -_PROBE
            try:
                moved = nlp.at(self._moved(point.z, probe * np.eye(count)[index]), True)
            except IntegrationError:
                continue
            curvature[index] = (lagrangian_gradient(moved) - lagrangian_gradient(point)) / probe
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors * np.maximum(np.abs(values), _LEAST_CURVATURE / count) @ vectors.T)


def _quadratic_program(
    curvature: Array, gradient: Array, jacobian: Array, excess: Array, lower: Array, upper: Array, softness: float
) -> tuple[Array, Array] | None:
    """The step and its multipliers, by Lawson and Hanson's least-distance form; None if there is no such step.

    Each row of `excess + jacobian @ step` may pass zero by its multiplier times `softness`.
    """
    count = len(gradient)
    rows = len(excess)
    try:
        inverse = solve_triangular(cholesky(curvature, check_finite=False), np.eye(count), check_finite=False)
    except LinAlgError:
        return None
    # In y, where step = newton + inverse @ y, the quadratic model is the squared length of y.
    newton = -inverse @ (gradient @ inverse)
    normals = np.vstack([jacobian @ inverse, inverse, -inverse])
    gaps = np.concatenate([excess + jacobian @ newton, newton - upper, lower - newton])
    if softness:
        normals = np.hstack([normals, math.sqrt(softness) * np.eye(len(gaps), rows)])
    found = least_distance(normals, gaps)
    if found is None:
        return None
    shortest, multipliers = found
    return newton + inverse @ shortest[:count], multipliers[:rows]
