"""Fits of rival models to the same readings, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.errors import InputError
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Rival:
    """`parameters` counts what the fit determined, noise included. The differences are to the lowest of all rivals.

    weight: Akaike's, the share of the evidence that this model has among them.
    """

    log_likelihood: float
    parameters: int
    aic: float
    bic: float
    aic_difference: float
    bic_difference: float
    weight: float


@dataclass(frozen=True, eq=False)
class FitComparison(Result):
    """The rivals by name, from the lowest AIC to the highest."""

    rivals: dict[str, Rival]

    @property
    def best(self) -> str:
        return next(iter(self.rivals))

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"best": self.best, "rivals": self.rivals}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame([{"model": name, **vars(rival)} for name, rival in self.rivals.items()])

    def plot(self) -> Figure:
        """How far each model's criteria lie above the lowest."""
        figure, (panel,) = plotting.panels([""], "above the lowest")
        places = np.arange(len(self.rivals))
        panel.barh(places - 0.2, [rival.aic_difference for rival in self.rivals.values()], height=0.4, label="AIC")
        panel.barh(places + 0.2, [rival.bic_difference for rival in self.rivals.values()], height=0.4, label="BIC")
        panel.set_yticks(places, [plotting.literal(name) for name in self.rivals])
        panel.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return figure


def compare_fits(fits: Mapping[str, Fit] | Iterable[Fit]) -> FitComparison:
    """Rank fits of the same readings by Akaike's criterion. Fits in a list are named by their models."""
    named = dict(fits) if isinstance(fits, Mapping) else _by_model(fits)
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("give two or more results of `fit`, in a list or by name", "fits")
    first, readings = next((name, _readings(fit)) for name, fit in named.items())
    for name, fit in named.items():
        own = _readings(fit)
        if own.shape != readings.shape or not np.allclose(own, readings, rtol=1e-9, atol=0):
            raise InputError(
                f"{name!r} and {first!r} were fitted to different readings, so their likelihoods cannot be compared; "
                "use the same runs, quantities and units",
                "fits",
            )
        if not math.isfinite(fit.aic):
            raise InputError(f"{name!r} leaves no residuals from which to tell the noise; state each `sd`", "fits")
    least_aic = min(fit.aic for fit in named.values())
    least_bic = min(fit.bic for fit in named.values())
    evidence = {name: math.exp((least_aic - fit.aic) / 2) for name, fit in named.items()}
    rivals = {
        name: Rival(
            log_likelihood=fit.log_likelihood,
            parameters=linearization_of(fit).determined,
            aic=fit.aic,
            bic=fit.bic,
            aic_difference=fit.aic - least_aic,
            bic_difference=fit.bic - least_bic,
            weight=evidence[name] / sum(evidence.values()),
        )
        for name, fit in sorted(named.items(), key=lambda item: item[1].aic)
    }
    return FitComparison(rivals)


def _by_model(fits: Iterable[Fit]) -> dict[str, Any]:
    listed = list(fits) if isinstance(fits, Iterable) else []
    names = [fit.model.name if isinstance(fit, Fit) else "" for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _readings(fit: Fit) -> Array:
    """The values in order of size, since rivals may name and list their quantities differently."""
    return np.sort(linearization_of(fit).problem.by_reading("values"))
