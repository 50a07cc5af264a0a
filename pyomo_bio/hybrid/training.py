"""A network fitted to estimates of its rate, in a way that stray estimates do not spoil."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.hybrid.network import Evaluator, LearnedRate, Network, Scale

OUTLIER = 4.0  # a residual of this many spreads has half the weight
_STARTS = 4
# The first rounds overrate the spread, which would let outliers in and smooth too much. It is divided by these.
_STRICTNESS = (4, 4, 3, 2, 1, 1)
_FINEST = 2e-3  # no point is trusted to less than this share of the rate's bounds
_TREND = 0.05  # the same for a stiffer start


@dataclass(frozen=True, eq=False)
class Points:
    """Estimates of one rate: `inputs` is (points, inputs), and `deviations` says how uncertain each value is."""

    inputs: Array
    values: Array
    deviations: Array

    @staticmethod
    def joined(parts: Sequence[Points]) -> Points:
        inputs, values, deviations = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("inputs", "values", "deviations")
        )
        kept = np.isfinite(np.column_stack([inputs, values, deviations])).all(axis=1)
        return Points(inputs[kept], values[kept], deviations[kept])


def spread(residuals: Array) -> float:
    """The standard deviation of normal residuals, whatever the worst fifth of them are."""
    return float(np.quantile(np.abs(residuals), 0.8)) / 1.2816


def trust(residuals: Array) -> Array:
    """Factors on residuals, which are in spreads, that turn least squares into Cauchy's loss when repeated."""
    return np.asarray(1 / np.sqrt(1 + (residuals / OUTLIER) ** 2))


class _Fitting:
    """Reweighted Levenberg-Marquardt. The spread of the residuals is never taken to be below `least`."""

    def __init__(self, rate: LearnedRate, points: Points, robust: bool, least: float) -> None:
        self.points, self.robust, self.least = points, robust, least
        self._evaluate = Evaluator(rate, points.inputs)
        self._pull, self._rest = rate.network.smoothing * np.eye(rate.network.size), rate.network.rest

    def misfit(self, weights: Array) -> Array:
        return np.asarray((self._evaluate(weights)[0] - self.points.values) / self.points.deviations)

    def spread(self, weights: Array) -> float:
        return max(spread(self.misfit(weights)), self.least)

    def descend(self, weights: Array) -> Array:
        progress.report("training")
        for strictness in _STRICTNESS:
            weights = self._round(weights, self.spread(weights) / strictness)
        return weights

    def loss(self, weights: Array, size: float) -> float:
        squares = (self.misfit(weights) / size) ** 2
        # Bounded, so that a start gains little by bending out to one stray point.
        fitting = squares / (1 + squares / OUTLIER**2) if self.robust else squares
        return float(fitting.sum() + np.sum((self._pull @ (weights - self._rest)) ** 2))

    def _round(self, weights: Array, size: float) -> Array:
        factors = (trust(self.misfit(weights) / size) if self.robust else 1.0) / size
        result = least_squares(
            lambda w: np.concatenate([factors * self.misfit(w), self._pull @ (w - self._rest)]),
            weights,
            lambda w: np.vstack([(factors / self.points.deviations)[:, None] * self._evaluate(w)[1], self._pull]),
            method="lm",
            x_scale=1.0,
            ftol=1e-4,
            max_nfev=40,
        )
        return np.asarray(result.x)


def train(network: Network, points: Points, random: np.random.Generator, robust: bool = True) -> list[LearnedRate]:
    """The results of several starts, with the best first."""
    rate = _untrained(network, points.inputs, random)
    deviations = np.hypot(points.deviations, _FINEST * network.span)
    least = float(np.min(_FINEST * network.span / deviations))
    fitting = _Fitting(rate, replace(points, deviations=deviations), robust, least)
    count = _STARTS if network.kind == "neural" and network.units else 1
    found = [fitting.descend(_first_weights(network, points, random)) for _ in range(count)]
    size = min(map(fitting.spread, found))
    return [replace(rate, weights=weights) for weights in sorted(found, key=lambda w: fitting.loss(w, size))]


def stiffer(rate: LearnedRate, points: Points, robust: bool) -> LearnedRate:
    """Another start for the integral method, which follows the estimates' trend and none of their quirks."""
    deviations = np.hypot(points.deviations, _TREND * rate.network.span)
    fitting = _Fitting(rate, replace(points, deviations=deviations), robust, least=1.0)
    return replace(rate, weights=fitting.descend(rate.network.rest))


def _untrained(network: Network, inputs: Array, random: np.random.Generator) -> LearnedRate:
    count, units = len(network.inputs), network.units or 0
    scales = tuple(Scale.covering(inputs[:, k], name in network.log) for k, name in enumerate(network.inputs))
    rate = LearnedRate(network, scales, np.zeros(network.size), np.zeros((0, count)))
    if network.kind == "neural" or not units:
        return rate
    # Rounding thins out the places where a run lingered, so that the centres cover the whole region.
    places = np.unique(np.round(np.clip(rate.scaled(inputs), -1, 1) * 20) / 20, axis=0)
    if count == 1 or len(places) <= units:
        centres = np.linspace(places[0], places[-1], units)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an empty cluster keeps its centre, which serves
            centres = kmeans2(places, units, minit="++", rng=random)[0]
    gap = float(np.mean(KDTree(centres).query(centres, 2)[0][:, 1])) if units > 1 else 1.0
    return replace(rate, centres=centres, width=max(gap, 0.05))


def _first_weights(network: Network, points: Points, random: np.random.Generator) -> Array:
    """Nearly the constant of the median estimate, with the units' steps scattered over the inputs' range."""
    count = len(network.inputs)
    share = np.clip((np.median(points.values) - network.bounds[0]) / network.span, 0.1, 0.9)
    weights = np.zeros(network.size)
    weights[0] = np.arctanh(2 * share - 1)
    if network.kind == "neural":
        for unit in weights[1 + count :].reshape(-1, count + 2):
            slopes = random.normal(0, 2 / np.sqrt(count), count)
            unit[0] = random.normal(0, 0.05)
            unit[1] = -slopes @ random.uniform(-0.8, 0.8, count)
            unit[2:] = slopes
    return weights
