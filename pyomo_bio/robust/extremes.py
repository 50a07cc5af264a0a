"""The worst point of a box, which is often a corner but need not be."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.probability.designs import even_normals
from pyomo_bio.robust.ensemble import ChanceConstraint, EnsembleEvaluation, Outcomes

_INSIDE = 1024
_ALL_CORNERS = 10  # up to this many intervals
_ZOOMS = 10
_ZOOM_POINTS = 32


class Extremes:
    def __init__(self, ensemble: EnsembleEvaluation) -> None:
        self._trial, joint = ensemble, ensemble.robust_problem.joint
        self._lower, self._width, size = joint.lower, joint.upper - joint.lower, len(joint.names)
        inside = special.ndtr(even_normals(_INSIDE, size, ensemble.robust_problem.seed))
        corners = list(itertools.product((0.0, 1.0), repeat=size)) if size <= _ALL_CORNERS else inside.round()
        self._shares = np.vstack([corners, inside])

    @cached_property
    def scanned(self) -> Outcomes:
        return self._trial.run(self._lower + self._width * self._shares)

    def of_objective(self, sign: float) -> tuple[Array, float]:
        """The point at which `sign` times the objective is largest, and that value."""
        return self._largest(lambda outcomes: sign * outcomes.objective)

    def of_limit(self, item: ChanceConstraint) -> tuple[Array, float]:
        return self._largest(lambda outcomes: outcomes.excess[item])

    def _largest(self, score: Callable[[Outcomes], Array]) -> tuple[Array, float]:
        scores = score(self.scanned)
        best, height = self._shares[np.argmax(scores)], scores.max()
        steps = 2 * self._shares[-_ZOOM_POINTS:] - 1
        axes = np.vstack([np.eye(len(best)), -np.eye(len(best))])
        for zoom in range(_ZOOMS):
            reach = 0.5 ** (zoom + 1)
            shares = np.clip(best + np.vstack([axes, reach * axes, reach * steps]), 0, 1)
            scores = score(self._trial.run(self._lower + self._width * shares))
            if scores.max() > height:
                best, height = shares[np.argmax(scores)], scores.max()
        return self._lower + self._width * best, float(height)
