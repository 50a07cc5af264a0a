"""The noise of a reading: its distributions, and their terms in -2 log likelihood.

A residual is (predicted - measured) / sd, of the logarithms where the noise is multiplicative. `sd` is always a
standard deviation, so Laplace's own scale is sd / sqrt(2).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.estimation.censoring import censored_residual

# Laplace's kink is rounded over this share of its scale. That moves -2 log likelihood by at most twice as much for
# each reading that the fit passes through, and the reported likelihood is the exact one.
_ROUNDING = 1e-3
_SAFELY_INSIDE = -20.0  # scales; further inside its limit, a censored reading's term is below 3e-9


def rounded_root(scaled: ca.SX) -> ca.SX:
    """A smooth residual whose square is 2 |scaled|, but for the rounding."""
    return scaled * ca.sqrt(2 / (ca.sqrt(scaled**2 + _ROUNDING**2) + _ROUNDING))


@dataclass(frozen=True)
class Noise:
    """One of a Measurement's distributions."""

    is_log: bool = False
    is_laplace: bool = False

    @staticmethod
    def named(distribution: str) -> Noise:
        return Noise(is_log=distribution.startswith("log"), is_laplace=distribution.endswith("laplace"))

    def difference(self, predicted: ca.SX, measured: Array) -> ca.SX:
        return ca.log(predicted) - np.log(measured) if self.is_log else predicted - measured

    def moved(self, values: Array, by: Any) -> Array:
        """The values that lie so far from these, on the scale of the noise."""
        return np.asarray(values * np.exp(by) if self.is_log else values + by)

    def size(self, values: Array) -> Array:
        """How large readings are, on the scale of the noise."""
        return np.ones(len(values)) if self.is_log else values

    def censored(self, beyond: ca.SX) -> ca.SX:
        """The root of -2 log probability, for a prediction `beyond` a reading's limit by so many deviations."""
        if not self.is_laplace:
            return censored_residual(beyond)
        scaled = ca.fmax(math.sqrt(2) * beyond, _SAFELY_INSIDE)
        inside = ca.log1p(-ca.exp(ca.fmin(scaled, 0)) / 2)
        return ca.sqrt(-2 * ca.if_else(scaled >= 0, -math.log(2) - scaled, inside))

    def root(self, residuals: ca.SX) -> ca.SX:
        """What a search squares for readings that are not censored."""
        return rounded_root(math.sqrt(2) * residuals) if self.is_laplace else residuals

    def deviance(self, residuals: Array, deviations: Array, measured: Array) -> Array:
        """-2 log density of each reading, in the reading's own unit."""
        stretch = 2 * np.log(measured) if self.is_log else 0.0
        if self.is_laplace:
            return np.asarray(2 * math.sqrt(2) * np.abs(residuals) + np.log(2 * deviations**2) + stretch)
        return np.asarray(residuals**2 + np.log(2 * np.pi * deviations**2) + stretch)

    def as_normal(self, residuals: Array) -> Array:
        """The standard normal values with the same probabilities, for tests that assume those."""
        if not self.is_laplace:
            return residuals
        return np.asarray(-np.sign(residuals) * special.ndtri_exp(-math.sqrt(2) * np.abs(residuals) - math.log(2)))

    def half_width(self, quantile: float) -> float:
        """In deviations: the interval with the probability that `quantile` deviations have for a normal."""
        return -math.log(2 * special.ndtr(-quantile)) / math.sqrt(2) if self.is_laplace else quantile

    @property
    def information(self) -> tuple[float, float]:
        """The roots of Fisher's information in a reading: on its mean, in deviations, and on log sd."""
        return (math.sqrt(2), 1.0) if self.is_laplace else (1.0, math.sqrt(2))
