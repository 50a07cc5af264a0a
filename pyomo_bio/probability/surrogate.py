"""The multi-resolution surrogate of Mandur (2014), section 3.2.2.1: Legendre expansions on boxes that are halved
where the posterior changed most from one resolution to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, IntegrationError, positive, whole
from pyomo_bio.probability.designs import design, even_normals
from pyomo_bio.probability.polynomials import LEGENDRE, basis

_LOOKS = 1024  # points in each box at which two posteriors are compared
_MAX_VARIABLES = 4


@dataclass(frozen=True)
class Surrogate:
    """How to approximate the model within a likelihood.

    order: of the expansion in each box, which costs (order + 1) ** parameters model runs.
    tolerance: refinement ends once the K-L divergence between successive posteriors is below this.
    runs: the most model runs to spend.
    """

    order: int = 2
    tolerance: float = 0.01
    runs: int = 4000

    def __post_init__(self) -> None:
        whole(self.order, "order", 1, 30)
        positive(self.tolerance, "tolerance")
        whole(self.runs, "runs", 2, 100_000)


@dataclass(eq=False)
class _Box:
    lower: Array
    upper: Array
    points: Array  # every run so far that lies in the box
    values: Array
    coefficients: Array  # (terms, residuals)
    fine: Array  # the log posterior at the box's looks, by its own expansion
    coarse: Array  # and by that of the box from which it was cut
    halves: tuple[int, _Box, _Box] | None = None

    @property
    def log_volume(self) -> float:
        return float(np.log(self.upper - self.lower).sum())


class MultiResolution:
    """Approximates `residuals(points)` on the unit cube. `log_posterior(points, residuals)` guides the refinement."""

    def __init__(
        self,
        residuals: Callable[[Array], Array],
        log_posterior: Callable[[Array, Array], Array],
        size: int,
        options: Surrogate,
    ) -> None:
        cost = (options.order + 1) ** size
        if size > _MAX_VARIABLES or cost > options.runs:
            raise InputError(
                f"a surrogate takes at most {_MAX_VARIABLES} parameters and one box must fit in its {options.runs} "
                f"runs, but here a box of {size} parameters needs {cost}; lower the order, or do without it"
            )
        self._residuals, self._log_posterior = residuals, log_posterior
        self._design = design([LEGENDRE] * size, options.order, "tensor")
        self._looks = special.ndtr(even_normals(_LOOKS, size, 0))
        self.runs = 0
        self._root = self._box(np.zeros(size), np.ones(size), None)
        self.boxes = [self._root]
        self.divergence = np.inf
        while self.divergence > options.tolerance and self.runs + 2 * cost <= options.runs:
            progress.report(f"the surrogate, {self.runs} runs")
            self._halve(self.boxes.pop(int(np.argmax(self._divergences()))))
            # One cut along each axis comes first, for an expansion may agree with its halves along another.
            self.divergence = float(self._divergences().sum()) if len(self.boxes) > size else np.inf

    def __call__(self, points: Array) -> Array:
        values = np.empty((len(points), self._root.coefficients.shape[1]))
        pending = [(self._root, np.arange(len(points)))]
        while pending:
            box, rows = pending.pop()
            if box.halves is None:
                values[rows] = self._terms(box.lower, box.upper, points[rows]) @ box.coefficients
                continue
            axis, low, high = box.halves
            below = points[rows, axis] < high.lower[axis]
            pending += [(half, part) for half, part in ((low, rows[below]), (high, rows[~below])) if len(part)]
        return values

    def _terms(self, lower: Array, upper: Array, points: Array) -> Array:
        return basis(self._design.families, self._design.degrees, 2 * (points - lower) / (upper - lower) - 1)

    def _box(self, lower: Array, upper: Array, parent: _Box | None) -> _Box:
        points = lower + (upper - lower) * (1 + self._design.nodes) / 2
        values = self._residuals(points)
        if not np.isfinite(values).all():
            raise IntegrationError("the model fails for some values within the prior; narrow it, or use no surrogate")
        self.runs += len(values)
        if parent is not None:  # the earlier runs damp the ripples that interpolation makes at a jump
            inside = ((lower <= parent.points) & (parent.points <= upper)).all(axis=1)
            points, values = np.vstack([points, parent.points[inside]]), np.vstack([values, parent.values[inside]])
        coefficients = np.linalg.lstsq(self._terms(lower, upper, points), values)[0]
        looks = lower + (upper - lower) * self._looks
        fine = coarse = self._log_posterior(looks, self._terms(lower, upper, looks) @ coefficients)
        if parent is not None:
            coarse = self._log_posterior(looks, self._terms(parent.lower, parent.upper, looks) @ parent.coefficients)
        return _Box(lower, upper, points, values, coefficients, fine, coarse)

    def _halve(self, box: _Box) -> None:
        """Cut across the axis along which the highest terms are largest."""
        energy = np.sum(box.coefficients**2, axis=1)
        axis = int(np.argmax(energy @ (self._design.degrees == self._design.order)))
        cut = np.arange(len(box.lower)) == axis
        middle = (box.lower + box.upper) / 2
        low = self._box(box.lower, np.where(cut, middle, box.upper), box)
        high = self._box(np.where(cut, middle, box.lower), box.upper, box)
        box.halves = axis, low, high
        self.boxes += [low, high]

    def _divergences(self) -> Array:
        """Each box's part of the K-L divergence of the finer posterior from the coarser. No part is negative."""
        volumes = np.array([[box.log_volume] for box in self.boxes])
        fine = special.log_softmax(np.maximum([box.fine for box in self.boxes], -1e300) + volumes)
        coarse = special.log_softmax(np.maximum([box.coarse for box in self.boxes], -1e300) + volumes)
        return np.asarray(np.sum(np.exp(fine) * (fine - coarse - 1) + np.exp(coarse), axis=1))
