"""The local search of a sum of squares whose weights are learnt along the way: Levenberg-Marquardt steps."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky
from scipy.linalg.lapack import dtrtri

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.engine.student_t import Weights
from pyomo_bio.errors import IntegrationError

# The fall of chi-squared that is worth no further step, and the most evaluations. For a coarse program these are what
# two more variables would gain by chance, and a few times what a fit from an earlier answer takes.
_STOP = (1e-4, 300)
_COARSE_STOP = (2.0, 25)
# A model's misfit grows with the readings, and so does what each step gains. So beyond some 800 readings a coarse
# program stops at this fall for each, or the number of steps would grow with them too.
_COARSE_FALL = 0.0025
_PRIOR_PASSES = 3  # revisions of the priors for each integration, which costs far more than they do
_FIRST_DAMPING = 1.0  # in units of the priors' precision
_MOST_LEVERAGE = 0.8  # with as many variables as readings, the noise would seem to have no bound
_RIDGE = 1e-12  # of the largest curvature; keeps a variable without prior or effect from making the matrix singular


def descend_reweighted(nlp: ShootingNlp, z: Array) -> Point:
    """The optimum near `z`. It leaves the weights that were learnt in `nlp.weights`."""
    nlp.ran("reweighted Levenberg-Marquardt")
    free = nlp.free
    point = nlp.at(z, True)
    settled, most_evaluations = _STOP
    if nlp.program.coarse:
        settled, most_evaluations = max(_COARSE_STOP[0], _COARSE_FALL * len(point.residuals)), _COARSE_STOP[1]
    linearized = _NormalEquations(nlp.program, point)
    damping = _FIRST_DAMPING
    for _ in range(most_evaluations):
        room = nlp.lower[free] - point.z[free], nlp.upper[free] - point.z[free]
        if linearized.gain(linearized.step(_FIRST_DAMPING, *room)) < settled:
            break
        step = linearized.step(damping, *room)
        promised = linearized.gain(step)
        z = point.z.copy()
        z[free] += step
        try:
            trial = nlp.at(z, True)
            gain = float(linearized.weights**2 @ (point.residuals**2 - trial.residuals**2))
        except IntegrationError:
            gain = -np.inf
        if gain > 0:
            point = trial
            linearized.move_to(point, _PRIOR_PASSES)
        trial = point  # a rejected one is as large as the data times the variables, and must not outlive its turn
        if 0 < promised < settled / 4:
            break
        damping *= 0.25 if gain > 0.6 * promised > 0 else 1.0 if gain > 0.2 * promised > 0 else 5.0
    return nlp.reweigh(linearized.weights, point)


class _NormalEquations:
    """The sum of squares, linearized at a point, with the weights that the residuals there call for."""

    def __init__(self, program: Program, point: Point) -> None:
        count = len(point.residuals)
        self._of_data = Weights([block for block in program.blocks if not block.is_prior], count)
        self._of_priors = Weights([block for block in program.blocks if block.is_prior], count)
        self._is_prior = np.zeros(count, dtype=bool)
        for block in program.blocks:
            self._is_prior[block.rows] = block.is_prior
        self._of_priors.revise(point.residuals**2 + 1)  # before the data are seen, each has the variance 1
        self._leverage = 0.0  # the share of a reading's variance that the fit absorbs, on average
        self.move_to(point, 2 * _PRIOR_PASSES)

    @property
    def weights(self) -> Array:
        return np.asarray(self._of_data.values * self._of_priors.values)

    def move_to(self, point: Point, passes: int) -> None:
        """Revise the data's weights, and then in so many passes the priors'."""
        residuals, jacobian, prior = point.residuals, point.derivatives()[1], self._is_prior
        self._of_data.revise(residuals**2 / (1 - self._leverage))
        weights = self._of_data.values[~prior]
        by_data, by_prior = jacobian[~prior] * weights[:, None], jacobian[prior]
        data_curvature, data_gradient = by_data.T @ by_data, by_data.T @ (residuals[~prior] * weights)
        ridge = _RIDGE * max(data_curvature.diagonal().max(), 1.0) * np.eye(len(data_curvature))
        for remaining in range(passes, -1, -1):
            precisions = self._of_priors.values[prior] ** 2
            self._metric = (by_prior.T * precisions) @ by_prior + ridge
            self._curvature = data_curvature + self._metric
            self._gradient = data_gradient + by_prior.T @ (precisions * residuals[prior])
            if not remaining:
                break
            root = dtrtri(cholesky(self._curvature, check_finite=False))[0]  # of the covariance
            spreads = by_prior @ root
            variances = np.sum(spreads**2, axis=1)
            squares = np.zeros(len(residuals))
            squares[prior] = (residuals[prior] - spreads @ (root.T @ self._gradient)) ** 2 + variances
            self._of_priors.revise(squares)
            determined = len(root) - precisions @ variances
            self._leverage = min(determined / max(len(weights), 1), _MOST_LEVERAGE)

    def step(self, damping: float, lower: Array, upper: Array) -> Array:
        """The damped Gauss-Newton step, within these bounds on it."""
        matrix = self._curvature + damping * self._metric
        step, loose = np.zeros(len(lower)), np.ones(len(lower), dtype=bool)
        while loose.any():  # each pass holds those that would cross a bound at that bound
            pull = self._gradient[loose] + matrix[np.ix_(loose, ~loose)] @ step[~loose]
            step[loose] = -cho_solve(cho_factor(matrix[np.ix_(loose, loose)]), pull)
            outside = (step < lower) | (step > upper)
            if not outside.any():
                break
            step, loose = np.clip(step, lower, upper), loose & ~outside
        return step

    def gain(self, step: Array) -> float:
        """The fall of the sum of squares that the linearization promises."""
        return float(-step @ (2 * self._gradient + self._curvature @ step))
