"""Estimability ranking by orthogonalization (Yao et al. 2003, as given in section 2.1 of Mandur's thesis)."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from pyomo_bio import plotting
from pyomo_bio.arrays import plain
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

THRESHOLD = 2.0  # a standard error of half the value, so that the 95% interval just excludes zero
_ROUNDING = 1e-7  # of the largest effect; the sensitivities are no better than this
_SHOWN = 40


@dataclass(frozen=True)
class Ranked:
    """`effect` is how many deviations the readings move if the value doubles. `own_effect` is the part of that
    which the unknowns ranked above cannot imitate."""

    parameter: str
    effect: float
    own_effect: float
    estimable: bool


@dataclass(frozen=True)
class Estimability(Result):
    """The unknowns, from the best determined to the worst."""

    rows: tuple[Ranked, ...]

    def keeping(self, labels: Collection[str]) -> Estimability:
        return Estimability(tuple(replace(row, estimable=row.parameter in labels) for row in self.rows))

    def to_dict(self) -> dict[str, Any]:
        return {row.parameter: {"rank": k, **plain(row)} for k, row in enumerate(self.rows, 1)}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows).rename(columns={"own_effect": "own effect"})

    def plot(self) -> Figure:
        """The worst 40 at most."""
        rows = self.rows[-_SHOWN:][::-1]
        figure, (panel,) = plotting.panels([""], "effect on the readings, in standard deviations")
        figure.set_figheight(1.4 + 0.25 * len(rows))
        labels = [plotting.literal(row.parameter) for row in rows]
        panel.barh(labels, [row.effect for row in rows], color="0.85", label="whole effect")
        panel.barh(labels, [row.own_effect for row in rows], height=0.45, label="own effect")
        panel.axvline(THRESHOLD, color="C3", linestyle="--", label="threshold")
        panel.set_xscale("symlog", linthresh=1)
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return figure


def rank(fit: LinearizedFit) -> Estimability:
    """QR with column pivoting takes the same steps as the published regressions, and is better conditioned."""
    problem = fit.problem
    noise = math.sqrt(fit.variance) if fit.variance > 0 else 1.0
    # An undetermined estimate is wherever the search left it, so its size means nothing.
    sizes = {label: 0.0 if item.stderr is None else item.value for label, item in fit.parameters.items()}
    magnitudes = problem.magnitudes(sizes)
    ranked = []
    for rows, columns in problem.blocks():
        if not len(columns):
            continue
        scaled = fit.information(rows, columns) * magnitudes[columns] / noise
        triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
        own = np.zeros(len(columns))
        own[: min(scaled.shape)] = np.abs(np.diag(triangle))
        own[own < _ROUNDING * own[0]] = 0.0
        for index, left in zip(order, own.tolist(), strict=True):
            label = problem.unknowns[columns[index]].label
            ranked.append(Ranked(label, float(np.linalg.norm(scaled[:, index])), left, left >= THRESHOLD))
    return Estimability(tuple(sorted(ranked, key=lambda row: -row.own_effect)))
