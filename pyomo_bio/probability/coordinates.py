"""Unbounded coordinates for bounded values, in which densities are tabulated, sampled and fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array

_FARTHEST = 600.0  # the exponential of more would overflow


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A logit between two bounds, the logarithm of the distance from a single bound, or the value itself."""

    lower: Array
    upper: Array

    def values(self, y: Array) -> Array:
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        near = np.clip(y, -_FARTHEST, _FARTHEST)
        with np.errstate(invalid="ignore"):
            between = self.lower + (self.upper - self.lower) * special.expit(near)
            return np.select(
                [low & high, low, high], [between, self.lower + np.exp(near), self.upper - np.exp(-near)], y
            )

    def of(self, values: Array) -> Array:
        """The coordinates of values. One on or past a bound gets a far coordinate."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        above = np.log(np.maximum(np.where(low, values - self.lower, 1.0), np.exp(-_FARTHEST)))
        below = np.log(np.maximum(np.where(high, self.upper - values, 1.0), np.exp(-_FARTHEST)))
        return np.where(low | high, above - below, values)

    def log_slopes(self, y: Array) -> Array:
        """The logarithm of each value's derivative by its coordinate."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        width = np.where(low & high, self.upper - self.lower, 1.0)
        between = np.log(width) + special.log_expit(y) + special.log_expit(-y)
        return np.select([low & high, low, high], [between, y, -y], 0.0)

    def density_of_values(self, values: Array, y: Array, log_density: Array) -> Array:
        """A log density of the coordinates `y` as one of their `values`."""
        inside = ((self.lower <= values) & (values <= self.upper)).all(axis=1)
        return np.where(inside, log_density - self.log_slopes(y).sum(axis=1), -np.inf)
