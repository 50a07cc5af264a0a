"""Linear algebra that several methods share: least-squares covariances, and the shortest step within constraints."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from pyomo_bio.arrays import Array

# Sensitivities are good to about 1e-8, so a smaller singular value cannot be told from zero.
RANK_TOLERANCE = 1e-7
_NO_EFFECT = 1e-10  # of the largest effect; a column this small is the integrator's noise, which scaling would blow up
_INVOLVED = 1e-3  # the least share of an open direction that counts as moving along it
_LEAST_CURVATURE = 1e-5  # of that which would put the minimum on the furthest bound
_NO_DISTANCE = 1e-6  # a residual of the dual problem below this is rounding, and proves that no step exists


class Covariance:
    """The inverse of JᵀJ + prior precision, by the singular values of J with its columns scaled to length one.

    JᵀJ is never formed, which would square the condition number. A direction whose singular value is below
    RANK_TOLERANCE of the largest is *open*: neither the data nor the prior determine it.

    jacobian: (readings, unknowns), with each reading in its standard deviations. `matrix` and `root` also serve
        a stack of them, (..., readings, unknowns).
    prior_precision: (unknowns, unknowns), or one number for each unknown alike.
    magnitudes: (unknowns), typical sizes, by which an unknown without effect is told from one in a small unit.
    """

    def __init__(
        self, jacobian: Array, *, prior_precision: Array | float | None = None, magnitudes: Array | None = None
    ) -> None:
        rows = _with_prior(jacobian, prior_precision)
        norms = np.linalg.norm(rows, axis=-2)
        if magnitudes is None:
            has_effect = norms > 0
            self._scales = np.where(has_effect, norms, 1.0)
        else:
            effects = norms * magnitudes
            has_effect = effects > _NO_EFFECT * effects.max(axis=-1, keepdims=True)
            self._scales = np.where(has_effect, norms, 1 / magnitudes)
        scaled = rows * (has_effect / self._scales)[..., None, :]
        _, singular, self._directions = np.linalg.svd(scaled, full_matrices=False)
        least = RANK_TOLERANCE * np.maximum(singular[..., :1], 1.0)  # the largest is at least 1, unless all are zero
        self._open = singular <= least
        # (..., unknowns, directions). An open direction gets the huge variance of the least singular value that counts.
        self.root: Array = self._directions.mT / np.maximum(singular, least)[..., None, :] / self._scales[..., None]

    @property
    def matrix(self) -> Array:
        """(..., unknowns, unknowns). It is finite, and huge along open directions."""
        return self.root @ self.root.mT

    @property
    def rank(self) -> int:
        return int(np.sum(~self._open))

    def determined_matrix(self) -> Array:
        """(unknowns, unknowns), with NaN in the row and the column of each unknown that is not determined."""
        root = self.root[:, ~self._open]
        matrix = root @ root.T
        undetermined = np.diag(self._linked())
        matrix[undetermined, :] = np.nan
        matrix[:, undetermined] = np.nan
        return matrix

    def inseparable(self) -> list[list[int]]:
        """Groups of unknowns of which only a combination is determined. An unknown without effect stands alone."""
        linked = self._linked()
        undetermined = np.diag(linked)
        groups: list[list[int]] = []
        for index in np.flatnonzero(undetermined):
            if not any(index in group for group in groups):
                groups.append(np.flatnonzero(linked[index] & undetermined).tolist())
        return groups

    def variances_of(self, gradients: Array) -> Array:
        """The variance of each prediction, from `gradients` (predictions, unknowns).

        A prediction may be determined though its parameters are not; it is NaN only if it moves along an open
        direction.
        """
        scaled = gradients / self._scales
        along_open = np.linalg.norm(scaled @ self._directions[self._open].T, axis=1)
        variances = np.sum((gradients @ self.root[:, ~self._open]) ** 2, axis=1)
        return np.where(along_open > _INVOLVED * np.linalg.norm(scaled, axis=1), np.nan, variances)

    def _linked(self) -> Array:
        """(unknowns, unknowns): whether two unknowns move together along the open directions."""
        directions = self._directions[self._open]
        return np.asarray(np.abs(directions.T @ directions) > _INVOLVED**2)


def _with_prior(jacobian: Array, precision: Array | float | None) -> Array:
    """The Jacobian with a root of the precision below it, and with zero rows so that it is at least square."""
    *stack, readings, count = jacobian.shape
    if precision is None:
        below = np.zeros((max(count - readings, 0), count))
    elif np.ndim(precision) == 0:
        below = np.sqrt(precision) * np.eye(count)
    else:
        # The precision may be singular, and its unknowns may differ in unit by many decades.
        units = np.sqrt(np.diag(np.asarray(precision)))
        units = np.where(units > 0, units, 1.0)
        values, vectors = np.linalg.eigh(precision / np.outer(units, units))
        below = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units
    return np.concatenate([jacobian, np.broadcast_to(below, (*stack, *below.shape))], axis=-2)


def least_distance(normals: Array, gaps: Array) -> tuple[Array, Array] | None:
    """The shortest step with `normals @ step + gaps <= 0`, and the rows' multipliers; None if there is no such step.

    This is the least-distance programming of Lawson and Hanson (1974), chapter 23.

    normals: (rows, unknowns). gaps: (rows); a row whose gap is minus infinity always holds.
    """
    rows = np.flatnonzero(gaps > -np.inf)
    multipliers = np.zeros(len(gaps))
    if len(rows):
        columns = np.vstack([normals[rows].T, gaps[rows]])
        norms = np.linalg.norm(columns, axis=0)
        norms[norms == 0] = 1.0
        target = np.eye(len(columns))[-1]
        try:
            weights, distance = nnls(columns / norms, target, maxiter=100 * len(rows))
        except RuntimeError:  # it has cycled
            return None
        if distance < _NO_DISTANCE:
            return None
        multipliers[rows] = weights / norms / distance**2
    return -multipliers @ normals, multipliers


class QuadraticProgram:
    """Minimize `gradient @ x + x @ curvature @ x / 2`, with `excess + jacobian @ x <= 0` and x within its bounds.

    It takes Lawson and Hanson's least-distance form, in which the objective is the squared length of a vector y.
    """

    def __init__(self, curvature: Array, gradient: Array, jacobian: Array, lower: Array, upper: Array) -> None:
        self._jacobian, self._lower, self._upper = jacobian, lower, upper
        self._reach = max(upper.max(), -lower.min(), 1e-300)
        # Were the free minimum far beyond the bounds, rounding would swamp the way back from it.
        curvature = curvature + _LEAST_CURVATURE * np.abs(gradient).max() / self._reach * np.eye(len(gradient))
        root, failed = lapack.dpotrf(curvature)
        if failed:  # by rounding alone
            root = np.diag(np.sqrt(np.abs(curvature.diagonal()) + 1e-12))
        self._inverse = lapack.dtrtri(root)[0]
        self._newton = -self._inverse @ (gradient @ self._inverse)  # x = newton + inverse @ y
        self._rows = np.vstack([jacobian, np.eye(len(lower)), -np.eye(len(lower))])
        self._lengths = np.linalg.norm(self._rows, axis=1)

    def solve(self, excess: Array, active: Array | None = None) -> tuple[Array, Array, Array] | None:
        """x, the multipliers, and which rows and bounds hold it; None if no x meets them. `active` is a guess of those.

        Rows join only once an answer breaks them, since most of a path limit's never matter.
        """
        gaps = np.concatenate([excess, -self._upper, self._lower])
        movable = self._lengths > 0  # the others are past mending
        chosen = (gaps >= 0) & movable if active is None else (active | (gaps > 0)) & movable
        room = 1e-11 * self._reach * self._lengths  # lest rounding make the two rows of an equality contradict
        gaps -= room
        x, multipliers = self._newton, np.zeros(len(gaps))
        while True:
            if chosen.any():
                rows = self._rows[chosen]
                normals, misses = rows @ self._inverse, gaps[chosen] + rows @ self._newton
                unit = max((misses / np.linalg.norm(normals, axis=1)).max(), 1e-100)  # about the length of y
                found = least_distance(normals, misses / unit)
                if found is None:
                    return None
                x, multipliers[chosen] = self._newton + self._inverse @ found[0] * unit, found[1] * unit
            broken = (gaps + self._rows @ x > 10 * room) & movable & ~chosen
            if not broken.any():
                return np.clip(x, self._lower, self._upper), multipliers[: len(excess)], multipliers > 0
            chosen |= broken

    def nearest(self, excess: Array) -> Array:
        """A short x within the bounds that makes the sum of the rows' squared violations about least."""
        count, reach = len(self._lower), self._reach
        rises = np.maximum(self._jacobian * self._lower, self._jacobian * self._upper).sum(axis=1)
        near = np.flatnonzero((excess + rises > 0) & (self._lengths[: len(excess)] > 0))
        rows = np.vstack([self._jacobian[near], np.eye(count), -np.eye(count)])
        # Each row may give way by a further variable, which costs far more than x does.
        softness = 0.03 * excess.max(initial=0.0) / reach / np.sqrt(count) * np.eye(len(rows), len(near))
        gaps = np.concatenate([excess[near], -self._upper, self._lower])
        found = least_distance(np.hstack([rows, softness]), gaps / reach)
        return np.zeros(count) if found is None else np.clip(found[0][:count] * reach, self._lower, self._upper)
