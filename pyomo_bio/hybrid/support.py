"""What the data say about a learned rate: where they lie, and how closely they fix it there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.simulation import Simulation
from pyomo_bio.hybrid.network import Evaluator, LearnedRate, Region
from pyomo_bio.hybrid.problem import HybridProblem
from pyomo_bio.model.expressions import TIME
from pyomo_bio.model.model import Model

LOOSE = 0.2  # a 95% half-width above this share of the rate's largest value leaves it undetermined there
_MARGIN = 0.02  # of a scaled input, so that a run's own start lies inside the region
_WORTH_CUTTING = 0.2
_CELLS = 50  # for each unit of a scaled input


@dataclass(frozen=True)
class Support:
    """How well the data fix one rate within their region.

    status: "determined", "partly determined" or "not determined".
    share: the part of the region in which the 95% half-width is under a fifth of the rate's largest value.
    halfwidth: the median of that half-width, in the rate's unit.
    """

    status: str
    share: float
    halfwidth: float
    note: str


def visited(problem: HybridProblem, inputs: Sequence[str], simulations: Sequence[Simulation]) -> Array:
    """The inputs' values (points, inputs) along each run. A measured one is kept within its readings."""
    parts = []
    for simulation in simulations:
        columns = []
        for name in inputs:
            values = simulation.times if name == TIME else simulation[name]
            if len(seen := problem.pooled(name)):
                below = any((item.sides < 0).any() for run in problem.observed for item in run if item.name == name)
                seen = np.append(seen, [values[0], 0.0] if below else values[0])
                values = np.clip(values, seen.min(), seen.max())
            columns.append(values)
        parts.append(np.column_stack(columns))
    return np.vstack(parts)


def region_of(rate: LearnedRate, points: Array, model: Model) -> Region:
    scaled, ranges = rate.scaled(points), []
    for name, scale, column, z in zip(rate.network.inputs, rate.scales, points.T, scaled.T, strict=True):
        low, high = scale.inverse([z.min() - _MARGIN, z.max() + _MARGIN]).tolist()
        if scale.log and low < scale.offset:
            low = min(column.min(), 0.0) - scale.low
        if name in model.states and model.states[name].nonnegative:
            low = max(low, 0.0)
        ranges.append((float(f"{low:.6g}"), float(f"{high:.6g}")))
    cuts = []
    for (i, j), (a, b) in product(combinations(range(len(ranges)), 2), product((1.0, -1.0), repeat=2)):
        first, second = a * scaled[:, i], b * scaled[:, j]
        most = float(np.max(first + second)) + 2 * _MARGIN
        if most < first.max() + second.max() - _WORTH_CUTTING:
            cuts.append((i, j, a, b, most))
    return Region(tuple(ranges), tuple(cuts))


def band(rate: LearnedRate, covariance: Array, points: Array) -> tuple[Array, Array]:
    """The rate at the points, and the half-width of its 95% interval."""
    values, slopes = Evaluator(rate, points)(rate.weights)
    return values, 1.96 * np.sqrt(np.maximum(np.sum((slopes @ covariance) * slopes, axis=1), 0))


def support_of(name: str, rate: LearnedRate, covariance: Array, points: Array) -> Support:
    # One point for each small cell, so that the place where the runs lingered counts no more than any other.
    points = points[np.unique(np.round(rate.scaled(points) * _CELLS), axis=0, return_index=True)[1]]
    values, halfwidths = band(rate, covariance, points)
    network = rate.network
    fixed = halfwidths <= LOOSE * max(np.abs(values).max(), network.span / 20)
    share = float(fixed.mean())
    status, notes = "determined", []
    if share < 0.25:
        status = "not determined"
        notes.append(f"the data do not determine {name}; measure a state that it alone acts on, or fix another rate")
    elif share < 0.95:
        status = "partly determined"
        where = " and ".join(
            f"{quantity} from {column.min():.3g} to {column.max():.3g}"
            for quantity, column in zip(network.inputs, points[~fixed].T, strict=True)
        )
        notes.append(f"the data leave {name} open in places with {where}; a run in which it matters there would help")
    for bound in network.bounds:
        if bound != 0 and np.abs(values[fixed] - bound).min(initial=np.inf) < 0.01 * network.span:
            notes.append(f"{name} reaches its bound of {bound:g}; widen the bounds unless that one is physical")
    return Support(status, share, float(np.median(halfwidths)), "; ".join(notes))
