"""The local search of any program: sequential quadratic programming within a trust region, on single shooting.

Every step lowers an exact penalty function, so a good start is never lost. Second-order corrections keep the steps
long beside curved limits (Nocedal and Wright 2006, chapter 18).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.curvature import Curvature
from pyomo_bio.engine.quadratic import QuadraticProgram
from pyomo_bio.engine.shooting_nlp import FEASIBLE, Point, ShootingNlp
from pyomo_bio.errors import IntegrationError

FIRST_RADIUS = 0.5  # in natural steps
_LEAST_RADIUS = 1e-9
_ACCEPTED, _POOR, _GOOD = 0.02, 0.25, 0.6  # shares of the promised gain; the usual ones of trust-region methods
_PENALTY_MARGIN = 1.5  # the penalty is exact only while its weights exceed the multipliers
_LEAST_WEIGHT = 0.3  # of the price that a limit would have if it alone balanced the objective
_SLIGHT = 1e-3  # a step that mends less than this share of the violation shows that it cannot be mended
_FAR = 0.1  # beyond this violation, a step that mends the limits as promised is taken whatever it costs
_LEEWAY = 0.02  # of what a step could mend; without it, a single step would be left to choose from
_IDLE = 3  # steps in a row that promise less than the integrator's noise


@dataclass(frozen=True, eq=False)
class _Step:
    move: Array  # in natural steps
    multipliers: Array
    excess: Array  # that the linearized rows expect


def descend_by_sqp(nlp: ShootingNlp, start: Point, steps: Array, precision: float, iterations: int) -> Point:
    """`steps` are natural ones. The search ends once a step promises less than `precision` of the objective's size."""
    nlp.ran("trust-region SQP")
    return _Search(nlp, start, steps).run(precision, iterations)


class _Search:
    """The objective is in shares of its size, and each row in shares of its scale. An equality is two rows."""

    def __init__(self, nlp: ShootingNlp, start: Point, steps: Array) -> None:
        self._nlp, self._steps, self.here = nlp, steps, start
        self._size = nlp.objective_size(start)
        equalities = np.flatnonzero(nlp.equality)
        self._rows = np.concatenate([np.arange(len(nlp.scales)), equalities])
        self._factors = np.concatenate([1 / nlp.scales, -1 / nlp.scales[equalities]])
        self._owner = nlp.owner[self._rows]
        self._weights = np.zeros(len(nlp.program.constraints))  # of each constraint's largest violation
        self._gradient, self._jacobian = self._slopes(start)
        self._curvature = Curvature(nlp, start, steps, self._size, self._gradient)
        self._active: Array | None = None
        self._radius = FIRST_RADIUS

    def run(self, precision: float, iterations: int) -> Point:
        nlp, idle, best = self._nlp, 0, self.here
        for _ in range(iterations):
            excess = self._excess(self.here)
            problem = QuadraticProgram(self._curvature.matrix(), self._gradient, self._jacobian, *self._room())
            step = self._step(problem, excess)
            promise = self._promise(step, excess)
            size = nlp.objective_size(self.here) / self._size
            is_feasible = nlp.violation(self.here) <= FEASIBLE
            length = np.abs(step.move).max()
            idle = idle + 1 if promise <= nlp.tolerance * size else 0
            if is_feasible and ((promise <= precision * size and length < 0.9 * self._radius) or idle > _IDLE):
                break
            before, after = (np.linalg.norm(np.maximum(rows, 0)) for rows in (excess, step.excess))
            is_stuck = not is_feasible and after > (1 - _SLIGHT * min(self._radius, 1)) * before
            if is_stuck or self._radius < _LEAST_RADIUS:
                break
            trial, ratio = self._try(step, promise, size)
            if (
                ratio < _POOR
                and trial
                and (self._violations(self._excess(trial)) > self._violations(step.excess)).any()
            ):
                corrected = self._step(problem, self._excess(trial) - self._jacobian @ step.move)
                if np.abs(corrected.move - step.move).max() < length:
                    second, second_ratio = self._try(corrected, promise, size)
                    trial, ratio = (second, second_ratio) if second_ratio > ratio else (trial, ratio)
            if ratio < _POOR:
                self._radius = length * (0.5 if ratio > 0 else 0.25)
            elif ratio > _GOOD:
                self._radius = max(self._radius, 3 * length)
            if trial and ratio >= _ACCEPTED and self._move_to(trial, step.multipliers):
                best = min(best, self.here, key=nlp.rank)
        # Within the noise the last point is the better: an earlier one may lean on the tolerance of a limit.
        is_ahead = self.here.objective < best.objective
        return self.here if nlp.violation(self.here) <= FEASIBLE or is_ahead else best

    def _slopes(self, point: Point) -> tuple[Array, Array]:
        gradient, _, jacobian = point.derivatives()
        return gradient * self._steps / self._size, jacobian[self._rows] * self._factors[:, None] * self._steps

    def _excess(self, point: Point) -> Array:
        return np.asarray(point.excess[self._rows] * self._factors)

    def _violations(self, excess: Array) -> Array:
        """For each constraint, its largest."""
        largest = np.zeros(len(self._weights))
        np.maximum.at(largest, self._owner, excess)
        return largest

    def _room(self) -> tuple[Array, Array]:
        nlp = self._nlp
        lower, upper = ((bound - self.here.z)[nlp.free] / self._steps for bound in (nlp.lower, nlp.upper))
        return np.clip(lower, -self._radius, 0), np.clip(upper, 0, self._radius)

    def _step(self, problem: QuadraticProgram, excess: Array) -> _Step:
        """Where the linearized limits cannot be met within the region, they give way as little as they can."""
        found = problem.solve(excess, self._active)
        if found is None:
            move = problem.nearest(excess)
            reached = np.maximum(excess + self._jacobian @ move, 0)
            found = problem.solve(excess - reached - _LEEWAY * np.maximum(excess - reached, 0), self._active)
            if found is None:
                return _Step(move, np.zeros(len(excess)), excess + self._jacobian @ move)
        move, multipliers, self._active = found
        return _Step(move, multipliers, excess + self._jacobian @ move)

    def _promise(self, step: _Step, excess: Array) -> float:
        """The fall of the penalty function that the model expects. The weights are set so that there is one."""
        prices = np.bincount(self._owner, step.multipliers, len(self._weights))
        steepest = self._violations(np.linalg.norm(self._jacobian, axis=1))
        alone = np.linalg.norm(self._gradient) / np.where(steepest > 0, steepest, np.inf)
        wanted = np.maximum(_PENALTY_MARGIN * prices, _LEAST_WEIGHT * alone)
        self._weights = np.maximum(wanted, np.sqrt(wanted * self._weights))
        mended = self._violations(excess) - self._violations(step.excess)
        cost = self._gradient @ step.move + step.move @ self._curvature.matrix() @ step.move / 2
        if self._weights @ mended <= _PENALTY_MARGIN * max(cost, 0) and mended.max(initial=0.0) > FEASIBLE / 10:
            self._weights = np.maximum(self._weights, (mended > 0) * max(2 * cost / mended.max(), 1e-3))
        return float(self._weights @ mended - cost)

    def _try(self, step: _Step, promise: float, size: float) -> tuple[Point | None, float]:
        """The point, and the share of the promise that it keeps."""
        nlp, z = self._nlp, self.here.z.copy()
        z[nlp.free] += step.move * self._steps
        try:
            # Most trial points are accepted, and exact sensitivities cost less than a second integration.
            trial = nlp.at(np.clip(z, nlp.lower, nlp.upper), nlp.smooth)
        except IntegrationError:
            return None, -np.inf
        mended = self._violations(self._excess(self.here)) - self._violations(self._excess(trial))
        gain = (self.here.objective - trial.objective) / self._size + self._weights @ mended
        before, expected, after = (
            rows.max(initial=0.0) for rows in (self._excess(self.here), step.excess, self._excess(trial))
        )
        if before > _FAR and gain < 0 < _GOOD * (before - expected) < before - after:
            return trial, 1.0
        noise = nlp.tolerance * size
        return trial, float((gain + noise) / (max(promise, 0) + noise))

    def _move_to(self, trial: Point, multipliers: Array) -> bool:
        try:
            trial = trial if trial.gradient is not None else self._nlp.at(trial.z, True)
        except IntegrationError:
            self._radius /= 4
            return False
        gradient, jacobian = self._slopes(trial)
        move = (trial.z - self.here.z)[self._nlp.free] / self._steps
        change = gradient - self._gradient + multipliers @ (jacobian - self._jacobian)
        self._curvature.learn(trial, move, change)
        self.here, self._gradient, self._jacobian = trial, gradient, jacobian
        return True
