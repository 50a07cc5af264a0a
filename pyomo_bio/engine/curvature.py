"""The Lagrangian's curvature, learnt from the changes of its gradient.

Quasi-Newton methods start from a multiple of the unit matrix, and then need a step for each variable. But the stages
of a feed act through the states, which add them up: a saw-toothed change hardly matters, and a lasting one does. So
the start here is a blend of the unit matrix and of how far a move shifts the states, fitted to the steps so far.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pyomo_bio.arrays import Array
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp

_MEMORY = 100  # steps; an ill-conditioned feed of 50 stages needs about so many, and forgetting them doubles that
_RECENT = 3  # steps to which the blend is fitted
_DAMPING = 0.2  # Powell's threshold for the BFGS update
_LEAST_SHARE = 1e-4  # of either part of the blend, which keeps it well conditioned


class Curvature:
    """By natural steps, and in shares of the objective's `size`."""

    def __init__(self, nlp: ShootingNlp, start: Point, steps: Array, size: float, gradient: Array) -> None:
        self._nlp, self._steps = nlp, steps
        self._shifts = self._shifts_at(start)
        self._pairs: list[tuple[Array, Array]] = []  # each move, with the change of the gradient
        self._first = max(float(np.abs(gradient).max()), 1e-8)
        self._matrix: Array | None = None

    def learn(self, point: Point, move: Array, change: Array) -> None:
        if move @ move > 1e-20:
            self._pairs = [*self._pairs[1 - _MEMORY :], (move, change)]
            self._shifts, self._matrix = self._shifts_at(point), None

    def matrix(self) -> Array:
        if self._matrix is None:
            self._matrix = matrix = self._blend()
            for move, change in self._pairs:
                expected = matrix @ move
                along, seen = move @ expected, move @ change
                if seen < _DAMPING * along:
                    share = (1 - _DAMPING) * along / (along - seen)
                    change = share * change + (1 - share) * expected
                both = np.array([change, expected])
                matrix += (both.T * [1 / (move @ change), -1 / along]) @ both
        return self._matrix

    def _blend(self) -> Array:
        unit, shifts = np.eye(len(self._steps)), self._shifts
        if not self._pairs:
            return np.asarray(self._first * (unit + shifts))
        moves, changes = (np.array(part[-_RECENT:]) for part in zip(*self._pairs, strict=True))
        # Each step counts alike, and one on which the curvature is negative tells of its magnitude.
        lengths = np.maximum(np.linalg.norm(changes, axis=1), 1e-8 * self._first * np.linalg.norm(moves, axis=1))
        parts = np.stack([moves, moves @ shifts], axis=-1) / lengths[:, None, None]  # (steps, variables, 2)
        signs = np.where(np.sum(moves * changes, axis=1) < 0, -1.0, 1.0)
        weights = nnls(parts.reshape(-1, 2), (changes * (signs / lengths)[:, None]).ravel())[0]
        if not weights.any():
            weights = np.full(2, self._first)
        weights = np.maximum(weights, _LEAST_SHARE * weights.max())
        return np.asarray(weights[0] * unit + weights[1] * shifts)

    def _shifts_at(self, point: Point) -> Array:
        """The mean square of the states' relative changes as a quadratic form, whose mean diagonal is one."""
        nlp = self._nlp
        form = np.zeros((len(self._steps),) * 2)
        for sampler, samples in zip(nlp.shooting.samplers, point.samples, strict=True):
            if samples.course is not None and len(sampler.active):
                count = len(sampler.active)
                slopes = samples.course[:: max(len(samples.course) // (2 * count + 8), 1)]
                slopes = (slopes * (1 / np.where(samples.peaks > 0, samples.peaks, np.inf))[:, None]).reshape(-1, count)
                places = np.searchsorted(nlp.free, sampler.active)
                form[np.s_[:] if count == len(form) else np.ix_(places, places)] += slopes.T @ slopes / len(slopes)
        form *= np.outer(self._steps, self._steps)
        size = form.diagonal().mean()
        return form / size if 0 < size < np.inf else np.eye(len(form))
