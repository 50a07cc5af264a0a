"""A joint distribution, as a map from independent standard normal variables to named values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.probability.designs import even_normals
from pyomo_bio.probability.distributions import Distribution, Interval
from pyomo_bio.probability.polynomials import HERMITE, Family

_TYPICAL_POINTS = 16384
_LEAST_INSIDE = 0.01


class Joint:
    """Value k depends on the first k variables alone, through its distribution given the values before it."""

    names: list[str]
    lower: Array
    upper: Array

    @property
    def families(self) -> list[Family]:
        return [HERMITE] * len(self.names)

    def from_normal(self, normals: Array) -> Array:
        """Values (points, names) at standard normal points of the same shape."""
        raise NotImplementedError

    def log_density(self, values: Array) -> Array:
        """The logarithm of the density at values (points, names), up to a constant."""
        raise NotImplementedError

    @cached_property
    def typical(self) -> Array:
        """A fixed and even sample, for moments and quantiles."""
        return self.from_normal(even_normals(_TYPICAL_POINTS, len(self.names), 0))


class Marginal(Joint):
    """One value with a given distribution. An endless tail is cut off at `bounds`."""

    def __init__(self, name: str, given: Any, bounds: tuple[float, float] = (-math.inf, math.inf)) -> None:
        if isinstance(given, Distribution):
            self._law, self._family = given.law()
        elif all(hasattr(given, method) for method in ("ppf", "logpdf", "dist")):
            self._law, self._family = given, HERMITE
        else:
            raise InputError(f"expected a distribution, such as Normal(0.5, 0.1) or Interval(0.3, 0.5), not {given!r}")
        ends = self._law.support()
        if not np.isfinite(ends).all():
            ends = max(ends[0], bounds[0]), min(ends[1], bounds[1])
        self.names, self.lower, self.upper = [name], np.array(ends[:1], float), np.array(ends[1:], float)
        self.is_interval = isinstance(given, Interval)
        self._below, self._above = self._law.cdf(ends[0]), self._law.sf(ends[1])
        self._inside = 1 - self._below - self._above
        if not self._inside >= _LEAST_INSIDE:
            raise InputError(
                f"nearly all of this distribution lies outside the bounds of {name!r}, {list(bounds)}; "
                "correct it, or widen the bounds"
            )

    @property
    def families(self) -> list[Family]:
        return [self._family]

    def from_normal(self, normals: Array) -> Array:
        tail, low = special.ndtr(-np.abs(normals)) * self._inside, normals < 0
        values = np.empty(normals.shape)
        values[low], values[~low] = self._law.ppf(self._below + tail[low]), self._law.isf(self._above + tail[~low])
        return np.clip(values, self.lower, self.upper)

    def log_density(self, values: Array) -> Array:
        return np.where((self.lower <= values) & (values <= self.upper), self._law.logpdf(values), -np.inf)[:, 0]


class Product(Joint):
    """Parts that are independent of one another."""

    def __init__(self, parts: Sequence[Joint]) -> None:
        self.parts = list(parts)
        self.names = [name for part in parts for name in part.names]
        self.lower = np.array([end for part in parts for end in part.lower])
        self.upper = np.array([end for part in parts for end in part.upper])
        stops = np.cumsum([len(part.names) for part in parts]).tolist()
        self._columns = [slice(stop - len(part.names), stop) for part, stop in zip(parts, stops, strict=True)]

    @property
    def families(self) -> list[Family]:
        return [family for part in self.parts for family in part.families]

    @property
    def intervals(self) -> Array:
        """For each name, whether it was given as an Interval."""
        flags = [isinstance(part, Marginal) and part.is_interval for part in self.parts for _ in part.names]
        return np.array(flags, dtype=bool)

    def from_normal(self, normals: Array) -> Array:
        values = np.empty(normals.shape)
        for part, columns in zip(self.parts, self._columns, strict=True):
            values[:, columns] = part.from_normal(normals[:, columns])
        return values

    def log_density(self, values: Array) -> Array:
        pairs = zip(self.parts, self._columns, strict=True)
        return sum((part.log_density(values[:, columns]) for part, columns in pairs), np.zeros(len(values)))
