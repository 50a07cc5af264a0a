"""A program that is built once and solved again and again, as its data change a little.

Its data are variables with equal bounds. Each solve is sequential quadratic programming on single shooting,
from the last answer and with the curvature learnt so far, so that it takes a few integrations.
"""

from __future__ import annotations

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
_PRECISION = 2e-5  # a step that promises a smaller share of the objective is not taken
_MAX_ITERATIONS = 40
_BACKTRACKS = 6
_PROBE = 1e-2  # wide, so that a kink reads as curvature of a sensible size
_SLIGHT = 0.05
_DEAREST = 100.0  # a limit that costs more than this share of the objective, for each share of itself, gives way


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
    cost: float
    gradient: Array
    excess: Array
    jacobian: Array


class Repeated:
    """`z` is a solution of the program as it stands, at which sizes and the first curvature are measured."""

    def __init__(self, program: Program, z: Array) -> None:
        self.nlp = nlp = ShootingNlp(program, Budget(program.name, math.inf))
        nlp.tolerance = _TOLERANCE
        point = nlp.at(z, True)
        nlp.measure_scales(point)
        nlp.shooting.samplers = [
            SteadySampler(program, trajectory, samples.peaks, samples.settings[0, 2])
            for trajectory, samples in zip(program.trajectories, point.samples, strict=True)
        ]
        self._steps = nlp.steps(z, 0.05)
        self._size = max(nlp.objective_size(point), float(np.abs(point.derivatives()[0] * self._steps).max()))
        equalities = np.flatnonzero(nlp.equality)
        self._rows = np.concatenate([np.arange(len(nlp.scales)), equalities])
        self._factors = np.concatenate([1 / nlp.scales, -1 / nlp.scales[equalities]])
        self._first_curvature = self._measure_curvature(point)
        self.forget()

    def forget(self) -> None:
        """Go back to the first curvature."""
        self._curvature = self._first_curvature.copy()

    def solve(self, z: Array, lower: Array, upper: Array, seconds: float) -> Resolved:
        """Improve `z` within these bounds, keeping its data. Raises a SolveError if it fails or is late."""
        nlp, free = self.nlp, self.nlp.free
        nlp.budget, counted = Budget(nlp.program.name, seconds), nlp.evaluations
        z = z.copy()
        z[free] = np.clip(z[free], lower[free], upper[free])
        first = self._local(z)
        here, converged = self._descend(first, lower, upper, 1.0)
        if not converged:  # as at a kink; the limits then come first
            self.forget()
            here = min(self._descend(here, lower, upper, 0.0)[0], here, first, key=self._rank)
            if here is first and self._rank(here)[0] > 0:
                raise SolveError(f"{nlp.program.name} found no step towards its limits")
        nlp.budget.check()
        owners = nlp.owner[self._rows][self._violations(here) > PATH_TOLERANCE]
        broken = [nlp.program.constraints[index].name for index in np.unique(owners)]
        return Resolved(here.point.z, here.point.objective, converged, broken, nlp.evaluations - counted)

    def _descend(self, here: _Local, lower: Array, upper: Array, ambition: float) -> tuple[_Local, bool]:
        """The last point, and whether it has converged. With no `ambition` only the limits count."""
        weights, radius, free = np.zeros(len(here.excess)), 1.0, self.nlp.free
        for _ in range(_MAX_ITERATIONS if ambition else _BACKTRACKS):
            box = [np.clip((bound - here.point.z)[free] / self._steps, -radius, radius) for bound in (lower, upper)]
            step, multipliers, gave_way = self._step(here, ambition, *box)
            weights = multipliers if gave_way else np.maximum(1.5 * multipliers, (weights + multipliers) / 2)
            mended = self._violations(here) - np.maximum(here.excess + here.jacobian @ step, 0)
            promise = weights @ mended - ambition * here.gradient @ step
            enough = _PRECISION * (10 if radius < 0.01 else 1)
            if promise <= enough and (gave_way or mended.max(initial=0.0) <= PATH_TOLERANCE):
                return here, True
            # Rows that the step should leave slack have no weight, so where limits give way their sum is watched.
            worst = self._rank(here)[0] + PATH_TOLERANCE if gave_way else math.inf
            there, share, gain = self._backtrack(here, step, ambition, weights, promise, worst)
            if gave_way and gain < _SLIGHT * weights @ self._violations(here):
                return there, True  # the limits are out of reach, and hardly come nearer
            if not share:
                break
            if ambition and not gave_way:
                change = there.gradient - here.gradient + multipliers @ (there.jacobian - here.jacobian)
                self._learn(share * step, change)
            here = there
            radius = min(1.0, 2 * radius if share == 1 else max(2 * share * np.abs(step).max(), radius / 10))
        return here, False

    def _local(self, z: Array) -> _Local:
        point = self.nlp.at(z, True)
        gradient, _, jacobian = point.derivatives()
        return _Local(
            point,
            point.objective / self._size,
            gradient * self._steps / self._size,
            point.excess[self._rows] * self._factors,
            jacobian[self._rows] * self._factors[:, None] * self._steps,
        )

    @staticmethod
    def _violations(here: _Local) -> Array:
        return np.asarray(np.maximum(here.excess, 0))

    def _rank(self, here: _Local) -> tuple[float, float]:
        movable = here.jacobian.any(axis=1)
        return float(np.maximum(here.excess[movable] - PATH_TOLERANCE, 0).sum()), here.cost

    def _moved(self, z: Array, step: Array) -> Array:
        z = z.copy()
        z[self.nlp.free] += step * self._steps
        return z

    def _backtrack(
        self, here: _Local, step: Array, ambition: float, weights: Array, promise: float, worst: float
    ) -> tuple[_Local, float, float]:
        """The first point along the step that gains enough, its share of the step, and the gain."""
        share = 1.0
        for _ in range(_BACKTRACKS):
            try:
                there = self._local(self._moved(here.point.z, share * step))
            except IntegrationError:
                share /= 4
                continue
            if self._rank(there)[0] > worst:
                share /= 4
                continue
            gain = ambition * (here.cost - there.cost) + weights @ (self._violations(here) - self._violations(there))
            if gain >= 0.05 * share * promise - _TOLERANCE:
                return there, share, float(gain)
            share *= float(np.clip(share * promise / (2 * (share * promise - gain)), 0.1, 0.5))
        return here, 0.0, 0.0

    def _step(self, here: _Local, ambition: float, lower: Array, upper: Array) -> tuple[Array, Array, bool]:
        """The quadratic model's best step, the multipliers, and whether limits had to give way."""
        step, multipliers = np.zeros(len(lower)), np.zeros(len(here.excess))
        # A variable that changes nothing, such as a stage that is past, stays where it is.
        columns = np.flatnonzero((lower < upper) & ((here.gradient != 0) | here.jacobian.any(axis=0)))
        if not len(columns):
            return step, multipliers, False
        lower, upper, jacobian = lower[columns], upper[columns], here.jacobian[:, columns]
        largest_rise = np.maximum(jacobian * lower, jacobian * upper).sum(axis=1)
        rows = np.flatnonzero(jacobian.any(axis=1) & (here.excess + largest_rise > 0))
        excess = np.where(here.excess[rows] <= PATH_TOLERANCE / 2, np.minimum(here.excess[rows], 0), here.excess[rows])
        problem = (self._curvature[np.ix_(columns, columns)], ambition * here.gradient[columns], jacobian[rows], excess)
        found = _quadratic_program(*problem, lower, upper, 0.0)
        gave_way = found is None or np.linalg.norm(found[1]) > _DEAREST
        if gave_way:
            softness = max(float(np.linalg.norm(np.maximum(excess, 0))), PATH_TOLERANCE) / _DEAREST
            found = _quadratic_program(*problem, lower, upper, softness)
        if found is None:
            self.forget()
            raise SolveError(f"{self.nlp.program.name} met a step that it cannot compute")
        step[columns], multipliers[rows] = np.clip(found[0], lower, upper), found[1]
        return step, multipliers, bool(gave_way)

    def _learn(self, step: Array, change: Array) -> None:
        """Powell's damped BFGS update, which keeps the curvature positive."""
        expected = self._curvature @ step
        along, seen = step @ expected, step @ change
        if along > 1e-14:
            share = 1.0 if seen >= 0.2 * along else 0.8 * along / (along - seen)
            change = share * change + (1 - share) * expected
            self._curvature += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / along

    def _measure_curvature(self, point: Point) -> Array:
        """Differences of the Lagrangian's gradient, with every eigenvalue made positive."""
        nlp, count = self.nlp, len(self._steps)
        multipliers = nlp.stationarity(point)[1]

        def slope(at: Point) -> Array:
            return np.asarray((at.derivatives()[0] + multipliers @ at.derivatives()[2]) * self._steps / self._size)

        curvature, room = np.eye(count) / count, (nlp.upper - point.z)[nlp.free] / self._steps
        for index in range(count):
            probe = _PROBE if room[index] >= _PROBE else -_PROBE
            try:
                moved = nlp.at(self._moved(point.z, probe * np.eye(count)[index]), True)
            except IntegrationError:
                continue
            curvature[index] = (slope(moved) - slope(point)) / probe
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors * np.maximum(np.abs(values), 1e-2 / count) @ vectors.T)


def _quadratic_program(
    curvature: Array, gradient: Array, jacobian: Array, excess: Array, lower: Array, upper: Array, softness: float
) -> tuple[Array, Array] | None:
    """The step and its multipliers, by Lawson and Hanson's least-distance form; None if there is no such step.

    Each row of `excess + jacobian @ step` may pass zero by its multiplier times `softness`.
    """
    count, rows = len(gradient), len(excess)
    try:
        inverse = solve_triangular(cholesky(curvature, check_finite=False), np.eye(count), check_finite=False)
    except LinAlgError:
        return None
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
