"""The prior of one estimated value, as a term of a fit's objective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio.errors import InputError, unknown
from pyomo_bio.estimation.noise import rounded_root
from pyomo_bio.probability.distributions import Distribution
from pyomo_bio.probability.polynomials import HERMITE, Family

# By SciPy's name: the log density, up to a constant, of y = (value - loc) / scale and the shape parameters.
_LOG_SHAPES: dict[str, Callable[..., Any]] = {
    "uniform": lambda y: 0.0,
    "loguniform": lambda y, a, b: -ca.log(y),
    "norm": lambda y: -(y**2) / 2,
    "lognorm": lambda y, s: -((ca.log(y) / s) ** 2) / 2 - ca.log(y),
    "laplace": lambda y: -(rounded_root(y) ** 2) / 2,
    "loglaplace": lambda y, c: -(rounded_root(c * ca.log(y)) ** 2) / 2 - ca.log(y),
    "cauchy": lambda y: -ca.log1p(y**2),
    "t": lambda y, df: -(df + 1) / 2 * ca.log1p(y**2 / df),
    "expon": lambda y: -y,
    "gamma": lambda y, a: _power(y, a - 1) - y,
    "chi2": lambda y, df: _power(y, df / 2 - 1) - y / 2,
    "rayleigh": lambda y: ca.log(y) - y**2 / 2,
    "beta": lambda y, a, b: _power(y, a - 1) + _power(1 - y, b - 1),
}
# Residuals whose squares have those terms' curvature. Any other law counts as a normal with its quartiles.
_ROOTS: dict[str, Callable[..., Any]] = {
    "uniform": lambda y: 0.0,
    "loguniform": lambda y, a, b: 0.0,
    "lognorm": lambda y, s: ca.log(y) / s,
    "laplace": rounded_root,
    "loglaplace": lambda y, c: rounded_root(c * ca.log(y)),
}
_QUARTILES = 2 * float(special.ndtri(0.75))  # how far apart a standard normal's lie
_INSIDE = 1e-9  # of the prior's mass, cut from an end at which its density is zero or infinite


def _power(y: Any, exponent: float) -> Any:
    return exponent * ca.log(y) if exponent else 0.0


@dataclass(frozen=True)
class OfLogarithm(Distribution):
    """A value's SciPy distribution, for a fit that seeks the peak of its logarithm's density and not of its own."""

    frozen: Any
    base: float = math.e

    def law(self) -> tuple[Any, Family]:
        return self.frozen, HERMITE


class PriorTerm:
    """A distribution cut off at a value's bounds. `bounds` are those within which it can be searched."""

    def __init__(self, given: Any, bounds: tuple[float, float]) -> None:
        self._law = law = given.law()[0] if isinstance(given, Distribution) else given
        if not all(hasattr(law, part) for part in ("dist", "args", "kwds", "logpdf")):
            raise InputError(f"expected a distribution, such as Normal(0.5, 0.1), not {given!r}")
        self._kind = law.dist.name
        if self._kind not in _LOG_SHAPES:
            raise unknown("SciPy distribution for a fit", self._kind, _LOG_SHAPES)
        names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        arguments = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
        *self._shapes, self._loc, self._scale = (float(arguments[name]) for name in names)
        self._base = given.base if isinstance(given, OfLogarithm) else None
        self._mass = float(max(law.cdf(bounds[1]) - law.cdf(bounds[0]), law.sf(bounds[0]) - law.sf(bounds[1])))
        ends = list(law.support())
        for side, share in enumerate((_INSIDE, 1 - _INSIDE)):
            with np.errstate(all="ignore"):
                if math.isfinite(ends[side]) and not np.isfinite(law.logpdf(ends[side])):
                    ends[side] = law.ppf(share)
        self.bounds = max(bounds[0], float(ends[0])), min(bounds[1], float(ends[1]))
        if not (self._mass > 0 and self.bounds[0] < self.bounds[1]):
            raise InputError(f"this prior lies outside the bounds {list(bounds)}; correct one of them")
        self.median = float(law.median())
        self._spread = float(law.ppf(0.75) - law.ppf(0.25)) / _QUARTILES

    def cost(self, value: ca.SX) -> ca.SX:
        """-2 log density, up to a constant."""
        shape = _LOG_SHAPES[self._kind]((value - self._loc) / self._scale, *self._shapes)
        return -2 * ca.SX(shape + (ca.log(value) if self._base else 0.0))

    def root(self, value: ca.SX) -> ca.SX:
        """A residual that tells a search the curvature of `cost`."""
        if self._kind in _ROOTS:
            return ca.SX(_ROOTS[self._kind]((value - self._loc) / self._scale, *self._shapes))
        return (value - self.median) / self._spread

    def weight(self, value: float) -> float:
        """The root of the precision that it adds to an estimate: one over its standard deviation there."""
        if self._kind in ("uniform", "loguniform"):
            return 0.0
        if self._kind in ("lognorm", "loglaplace"):
            (shape,) = self._shapes
            return (1 / shape if self._kind == "lognorm" else shape) / (value - self._loc)
        return 1 / self._spread

    def log_density(self, value: float) -> float:
        stretch = math.log(value * math.log(self._base)) if self._base else 0.0
        return float(self._law.logpdf(value)) - math.log(self._mass) + stretch
