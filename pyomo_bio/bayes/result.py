"""The result of a Bayesian estimation."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.errors import whole
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.model import Model
from pyomo_bio.options import checked_seed
from pyomo_bio.probability.grid import DensityGrid
from pyomo_bio.probability.joint import Joint
from pyomo_bio.probability.mcmc import Diagnostics
from pyomo_bio.probability.stored import as_record
from pyomo_bio.result import Result
from pyomo_bio.uncertainty.chaos import Expansion, polynomial_chaos

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PLOTTED_PAIRS = 6
_PLOTTED_POINTS = 3000


@dataclass(frozen=True)
class Summary:
    """One value's marginal distribution. `interval` holds the central 95%."""

    mean: float
    sd: float
    median: float
    interval: tuple[float, float]

    @staticmethod
    def of(draws: Array) -> Summary:
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        return Summary(float(draws.mean()), float(draws.std()), median, (lower, upper))


@dataclass(frozen=True)
class SurrogateReport:
    """`divergence` is between the last two resolutions, and `checked_divergence` from the model, by fresh runs."""

    boxes: int
    runs: int
    divergence: float
    checked_divergence: float


@dataclass(frozen=True, eq=False)
class Posterior(Result):
    """What the runs say of the estimated values. Pass it on as `prior` or as `uncertain`.

    model: the model with the medians as its values.
    draws: (points, parameters), from the chains or from the grid.
    runs: the number of points at which the model was simulated, apart from the search for the peak.
    grid_error: how far the moments move on a grid half as fine, in standard deviations.
    """

    parameters: dict[str, Summary]
    covariance: Array
    method: str
    runs: int
    grid_error: float | None
    chains: Diagnostics | None
    surrogate: SurrogateReport | None
    notes: tuple[str, ...]
    model: Model = field(repr=False)
    draws: Array = field(repr=False)
    _joint: Joint = field(repr=False)

    @staticmethod
    def of(
        problem: FitProblem,
        joint: Joint,
        draws: Array,
        runs: int,
        chains: Diagnostics | None,
        surrogate: SurrogateReport | None,
        notes: list[str],
    ) -> Posterior:
        parameters = {name: Summary.of(column) for name, column in zip(joint.names, draws.T, strict=True)}
        medians = problem.settings(None, {name: item.median for name, item in parameters.items()})
        method, error = ("grid", joint.error) if isinstance(joint, DensityGrid) else ("mcmc", None)
        model, covariance = problem.model.with_values(medians), np.atleast_2d(np.cov(draws.T))
        return Posterior(
            parameters, covariance, method, runs, error, chains, surrogate, tuple(notes), model, draws, joint
        )

    def from_normal(self, normals: Any) -> Array:
        """The values (points, parameters) that belong to independent standard normal variables."""
        return self._joint.from_normal(np.asarray(normals, dtype=float).reshape(-1, len(self.parameters)))

    def sample(self, count: int = 10_000, seed: int = 0) -> Array:
        """Independent random values, as (points, parameters)."""
        shape = whole(count, "count", 1, 10_000_000), len(self.parameters)
        return self.from_normal(np.random.default_rng(checked_seed(seed)).standard_normal(shape))

    def expansion(self, **options: Any) -> Expansion:
        """The parameters' own expansions in the independent variables. It takes `polynomial_chaos`'s options."""
        return polynomial_chaos(lambda values: np.column_stack(list(values.values())), self._joint, **options)

    def to_dict(self) -> dict[str, Any]:
        keys = ("parameters", "covariance", "method", "runs", "grid_error", "chains", "surrogate", "notes")
        return {**plain({key: getattr(self, key) for key in keys}), "distribution": as_record(self._joint)}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        rows = [(name, item.mean, item.sd, item.median, *item.interval) for name, item in self.parameters.items()]
        frame = pd.DataFrame(rows, columns=["parameter", "mean", "sd", "median", "lower 95%", "upper 95%"])
        if self.chains:
            frame["R-hat"] = list(self.chains.r_hat.values())
            frame["effective samples"] = np.round(list(self.chains.effective_samples.values())).astype(int)
        return frame

    def plot(self) -> Figure:
        """Each marginal distribution, and the pairs that depend most on each other."""
        from scipy.stats import rankdata

        labels = [plotting.label(name, self.model.unit_of(name)) for name in self.parameters]
        strength = np.abs(np.atleast_2d(np.corrcoef(rankdata(self.draws, axis=0).T)))
        pairs = sorted(combinations(range(len(labels)), 2), key=lambda pair: -strength[pair])[:_PLOTTED_PAIRS]
        figure, axes = plotting.panels(["probability"] * len(labels) + [labels[second] for _, second in pairs], "")
        ends = np.quantile(self.draws, [0.001, 0.999], axis=0).T
        scales = [
            "log" if 0 < 30 * low < high and high > 8 * item.median else "linear"
            for (low, high), item in zip(ends, self.parameters.values(), strict=True)
        ]
        for index, panel in enumerate(axes[: len(labels)]):
            edges = (np.geomspace if scales[index] == "log" else np.linspace)(ends[index, 0], ends[index, 1], 50)
            panel.hist(self.draws[:, index], edges.tolist(), weights=np.full(len(self.draws), 1 / len(self.draws)))
            panel.set(xlabel=plotting.literal(labels[index]), xscale=scales[index])
        some = np.random.default_rng(0).permutation(self.draws)[:_PLOTTED_POINTS]
        for (first, second), panel in zip(pairs, axes[len(labels) :], strict=True):
            panel.plot(some[:, first], some[:, second], ".", markersize=2, alpha=0.4)
            panel.set(xlabel=plotting.literal(labels[first]), xscale=scales[first], yscale=scales[second])
        return figure
