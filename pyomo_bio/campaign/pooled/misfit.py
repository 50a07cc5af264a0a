"""What the corrected model still misses of an outcome, as a Gaussian process over the decisions."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from pyomo_bio.arrays import Array

_LENGTH = 0.5  # in shares of the decisions' ranges: a miss is still felt one or two steps away
# The sizes that are tried, in units of the readings' noise. Fifteen batches could not tell a smaller one from none.
SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)


class Misfit:
    """A smooth bias, and a scatter from batch to batch, whose sizes are the most probable of `SIZES`.

    places: (batches, decisions), in shares of the ranges. misses: measured less fitted. noises: their sd.
    """

    def __init__(self, places: Array, misses: Array, noises: Array) -> None:
        read = np.isfinite(misses) & (noises > 0)
        self._places, self._variance, self._scatter = places[read], 0.0, 0.0
        if not read.any() or not SIZES:
            return
        misses, noises = misses[read], noises[read]
        unit, correlation = float(np.median(noises)), self._correlation(self._places)
        best = np.inf
        for size, scatter in product(SIZES, (0.0, *SIZES[1:])):
            factor = cho_factor((size * unit) ** 2 * correlation + np.diag(noises**2 + (scatter * unit) ** 2))
            weights = cho_solve(factor, misses)
            cost = misses @ weights / 2 + np.log(factor[0].diagonal()).sum()  # less the log-likelihood
            cost += np.log(size * (1 + scatter))  # a size that is twice as large is half as probable
            if cost < best:
                best, self._factor, self._weights = cost, factor, weights
                self._variance, self._scatter = (size * unit) ** 2, scatter * unit

    def __call__(self, place: Array) -> tuple[float, float]:
        """The mean and the standard deviation."""
        if not self._variance:
            return 0.0, 0.0
        covariances = self._variance * self._correlation(place[None])[0]
        variance = self._variance - covariances @ cho_solve(self._factor, covariances)
        return float(covariances @ self._weights), float(np.sqrt(max(variance, 0.0) + self._scatter**2))

    def _correlation(self, places: Array) -> Array:
        return np.asarray(np.exp(-cdist(places, self._places, "sqeuclidean") / (2 * _LENGTH**2)))
