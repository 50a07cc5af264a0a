"""What is believed of the estimated values before the data are seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.estimation.problem import Unknown
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.joint import Joint, Marginal, Product
from pyomo_bio.uncertainty.descriptions import lasting, parts_of, restricted


class Prior:
    """The stated parts of a prior. Any other value is uniform within its bounds, or its logarithm is."""

    def __init__(self, given: Any, unknowns: Sequence[Unknown]) -> None:
        self.names = [item.label for item in unknowns]
        self.log = np.array([item.log for item in unknowns])
        parts: list[Joint] = []
        with located("prior"):
            for part in parts_of(() if given is None else given):
                parts += _named(part[0], part[1], unknowns) if isinstance(part, tuple) else self._shared(part)
            self.stated = Product(parts)
            self.columns = [self.names.index(name) for name in self.stated.names]
            bounds = np.array([item.bounds for item in unknowns])  # (unknowns, 2)
            lower = np.where(self.log, np.maximum(bounds[:, 0], 0), bounds[:, 0])
            upper = bounds[:, 1]
            lower[self.columns] = np.maximum(lower[self.columns], self.stated.lower)
            upper[self.columns] = np.minimum(upper[self.columns], self.stated.upper)
            for column, name in enumerate(self.names):
                if self.columns.count(column) > 1:
                    raise InputError(f"{name!r} has two priors; keep one")
                if not lower[column] < upper[column]:
                    raise InputError(f"the prior of {name!r} lies outside its bounds; correct one of them")
        self.coordinates = Coordinates(lower, upper)
        self._log_uniform = self.log & ~np.isin(np.arange(len(self.names)), self.columns)

    def log_density(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            uniform = -np.log(values[:, self._log_uniform]).sum(axis=1)
        return np.asarray(uniform + self.stated.log_density(values[:, self.columns]))

    def box(self) -> tuple[Array, Array]:
        """The range that holds all but a trace of the prior. An end is infinite where nothing bounds it."""
        lower, upper = self.coordinates.lower.copy(), self.coordinates.upper.copy()
        if self.columns:
            least, most = self.stated.typical.min(axis=0), self.stated.typical.max(axis=0)
            lower[self.columns] = np.maximum(lower[self.columns], least - (most - least) / 10)
            upper[self.columns] = np.minimum(upper[self.columns], most + (most - least) / 10)
        return lower, upper

    def _shared(self, joint: Joint) -> list[Joint]:
        names = [name for name in lasting(joint) if name in self.names]
        if not names:
            raise InputError(f"it describes {joint.names}, none of which is estimated here")
        return [restricted(joint, names)]


def _named(name: str, distribution: Any, unknowns: Sequence[Unknown]) -> list[Joint]:
    """The name of a per-run value stands for its value in every run."""
    matches = [item for item in unknowns if name in (item.label, item.name)]
    if not matches:
        raise unknown("estimated name", name, [item.label for item in unknowns])
    with located(name):
        return [Marginal(item.label, distribution, item.bounds) for item in matches]
