"""What a user may say about one uncertain value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_bio.errors import InputError, finite, positive
from pyomo_bio.probability.polynomials import HERMITE, LEGENDRE, Family


class Distribution:
    def law(self) -> tuple[Any, Family]:
        """The SciPy distribution, and the polynomials that suit it."""
        raise NotImplementedError


def _stats() -> Any:
    from scipy import stats

    return stats


def _require_range(lower: float, upper: float) -> None:
    if not finite(lower, "lower") < finite(upper, "upper"):
        raise InputError(f"the lower end, {lower:g}, must lie below the upper end, {upper:g}")


@dataclass(frozen=True)
class Normal(Distribution):
    """A normal distribution. On a model's value it is cut off at that value's bounds."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        finite(self.mean, "mean")
        positive(self.sd, "sd")

    def law(self) -> tuple[Any, Family]:
        return _stats().norm(self.mean, self.sd), HERMITE


@dataclass(frozen=True)
class LogNormal(Distribution):
    """A positive value whose natural logarithm is normal, with standard deviation `sigma`."""

    median: float
    sigma: float

    def __post_init__(self) -> None:
        positive(self.median, "median")
        positive(self.sigma, "sigma")

    def law(self) -> tuple[Any, Family]:
        return _stats().lognorm(self.sigma, scale=self.median), HERMITE


@dataclass(frozen=True)
class Uniform(Distribution):
    """Every value between two ends is equally likely."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        _require_range(self.lower, self.upper)

    def law(self) -> tuple[Any, Family]:
        return _stats().uniform(self.lower, self.upper - self.lower), LEGENDRE


@dataclass(frozen=True)
class Interval(Uniform):
    """A range without probabilities. Limits must hold all over it; in a mean it counts as uniform."""


@dataclass(frozen=True)
class Gamma(Distribution):
    """A gamma distribution, whose mean is `shape` * `scale`."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        positive(self.shape, "shape")
        positive(self.scale, "scale")

    def law(self) -> tuple[Any, Family]:
        return _stats().gamma(self.shape, scale=self.scale), Family("laguerre", self.shape)


@dataclass(frozen=True)
class Beta(Distribution):
    """A beta distribution, stretched from `lower` to `upper`."""

    a: float
    b: float
    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        positive(self.a, "a")
        positive(self.b, "b")
        _require_range(self.lower, self.upper)

    def law(self) -> tuple[Any, Family]:
        return _stats().beta(self.a, self.b, self.lower, self.upper - self.lower), Family("jacobi", self.a, self.b)


@dataclass(frozen=True)
class Disturbance:
    """Normal noise added to a parameter or an input, drawn anew after each `every` units of time."""

    sd: float
    every: float

    def __post_init__(self) -> None:
        positive(self.sd, "sd")
        positive(self.every, "every")
