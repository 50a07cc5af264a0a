"""Linear algebra that several methods share: least-squares covariances, and the shortest step within constraints."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pyomo_bio.arrays import Array

# Sensitivities are good to about 1e-8, so a smaller singular value cannot be told from zero.
RANK_TOLERANCE = 1e-7
_NO_EFFECT = 1e-10  # of the largest effect; a column this small is the integrator's noise, which scaling would blow up
_INVOLVED = 1e-3  # the least share of an open direction that counts as moving along it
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
