"""The quadratic program behind each step of the local search."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from pyomo_bio.arrays import Array
from pyomo_bio.linalg import least_distance
from pyomo_bio.numeric import NumericFunction

_LEAST_CURVATURE = 1e-5  # of that which would put the minimum on the furthest bound
_ROWS = 16  # the solver is set up for a number of rows, so those are rounded up to a multiple of this
_ROOM = 1e-11  # of the bounds' reach, for each row: lest rounding make the two rows of an equality contradict


class QuadraticProgram:
    """Minimize `gradient @ x + x @ curvature @ x / 2`, with `excess + jacobian @ x <= 0` and x within its bounds."""

    def __init__(self, curvature: Array, gradient: Array, jacobian: Array, lower: Array, upper: Array) -> None:
        self._jacobian, self._lower, self._upper = jacobian, lower, upper
        self._reach = reach = max(upper.max(), -lower.min(), 1e-300)
        self._lengths = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))
        # Were the free minimum far beyond the bounds, rounding would swamp the way back from it.
        curvature = curvature + _LEAST_CURVATURE * np.abs(gradient).max() / reach * np.eye(len(gradient))
        if lapack.dpotrf(curvature)[1]:  # it is indefinite, by rounding alone
            curvature = np.diag(np.abs(curvature.diagonal()) + 1e-12)
        # The solver's tolerances are absolute. So it sees x in units of the reach, and a least curvature near one.
        self._unit = curvature.diagonal().min() * reach
        self._objective = curvature.ravel() * (reach / self._unit), gradient / self._unit

    def solve(self, excess: Array, active: Array | None = None) -> tuple[Array, Array, Array] | None:
        """x, the multipliers, and which rows hold it; None if no x meets them. `active` is a guess of those.

        Rows join only once an answer breaks them, since most of a path limit's never matter.
        """
        movable = self._lengths > 0  # the others are past mending
        chosen = (excess >= 0 if active is None else active | (excess > 0)) & movable
        room = _ROOM * self._reach * self._lengths
        gaps, multipliers = excess - room, np.zeros(len(excess))
        while found := self._within(chosen, gaps):
            x, multipliers[chosen] = found
            broken = (gaps + self._jacobian @ x > 10 * room) & movable & ~chosen
            if not broken.any():
                return x, multipliers, multipliers > 0
            chosen |= broken
        return None

    def _within(self, chosen: Array, gaps: Array) -> tuple[Array, Array] | None:
        """x and the multipliers, with the chosen rows alone."""
        lengths, reach = self._lengths[chosen], self._reach
        count = len(lengths)
        padded = -(-count // _ROWS) * _ROWS
        columns, limits = np.zeros((len(self._lower), padded)), np.ones(padded)
        columns[:, :count] = self._jacobian[chosen].T / lengths
        limits[:count] = -gaps[chosen] / (lengths * reach)
        rows, bounds = (columns.ravel(), -np.inf, limits), (self._lower / reach, self._upper / reach)
        try:
            x, _, multipliers, _ = _solver(*columns.shape)(*self._objective, *rows, *bounds)
        except RuntimeError:
            return None
        x = np.minimum(np.maximum(x * reach, self._lower), self._upper)
        return x, np.maximum(multipliers[:count], 0) * self._unit / lengths

    def nearest(self, excess: Array) -> Array:
        """A short x within the bounds that makes the sum of the rows' squared violations about least."""
        count, reach = len(self._lower), self._reach
        rises = np.maximum(self._jacobian * self._lower, self._jacobian * self._upper).sum(axis=1)
        near = np.flatnonzero((excess + rises > 0) & (self._lengths > 0))
        rows = np.vstack([self._jacobian[near], np.eye(count), -np.eye(count)])
        # Each row may give way by a further variable, which costs far more than x does.
        softness = 0.03 * excess.max(initial=0.0) / reach / np.sqrt(count) * np.eye(len(rows), len(near))
        gaps = np.concatenate([excess[near], -self._upper, self._lower])
        found = least_distance(np.hstack([rows, softness]), gaps / reach)
        return np.zeros(count) if found is None else np.clip(found[0][:count] * reach, self._lower, self._upper)


@functools.lru_cache(maxsize=64)
def _solver(size: int, rows: int) -> NumericFunction:
    """DAQP, the dual active-set solver of Arnström, Bemporad and Axehill (2022), from the CasADi wheel."""
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
    return NumericFunction(ca.conic("step", "daqp", shapes, {"error_on_fail": True, "daqp": {"primal_tol": _ROOM}}))
