"""Tests of whether a fit's residuals are mere noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array, plain
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.plots import residual_figure
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FALSE_ALARMS = 0.01  # the share of right models that may fail any test at all
_NOISELESS = 1e-5  # residuals below this share of the readings are the solvers' own
_STRUCTURAL = ("trend", "lack of fit", "bias")
_Test = tuple[str, float, float, str]


@dataclass(frozen=True)
class ResidualCheck:
    """`p_value` is the chance of so extreme a `statistic` if model and noise are right."""

    quantity: str
    test: str
    statistic: float
    p_value: float
    passed: bool
    finding: str


@dataclass(frozen=True, eq=False)
class ResidualChecks(Result):
    rows: tuple[ResidualCheck, ...]
    _fit: LinearizedFit = field(repr=False)

    _also_shown = ("verdict",)

    @property
    def structure_is_wrong(self) -> bool:
        return bool(self.misfitted)

    @property
    def misfitted(self) -> tuple[str, ...]:
        """The quantities whose residuals have a pattern."""
        return tuple(dict.fromkeys(row.quantity for row in self.rows if not row.passed and row.test in _STRUCTURAL))

    @property
    def verdict(self) -> str:
        if self._fit.fault:
            return (
                f"The fit is not sound: {self._fit.fault}. Check the model and the data's units, and give guesses "
                "of the right size, or bounds."
            )
        if self.structure_is_wrong:
            return (
                f"The model's structure is probably wrong for {', '.join(self.misfitted)}: the residuals have a "
                "pattern, so the intervals are too narrow."
            )
        if not all(row.passed for row in self.rows):
            return "The residuals show no pattern in time, but they do not behave as the assumed noise."
        if not any(row.test == "trend" for row in self.rows):
            return "There are too few readings, or too little noise, to test the model's structure."
        return "The residuals show no sign of a wrong structure."

    def to_dict(self) -> dict[str, Any]:
        return {"verdict": self.verdict, "structure_is_wrong": self.structure_is_wrong, "tests": plain(self.rows)}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows, columns=list(ResidualCheck.__dataclass_fields__)).rename(
            columns={"p_value": "p"}
        )

    def plot(self) -> Figure:
        return residual_figure(self._fit)


def check_residuals(fit: LinearizedFit) -> ResidualChecks:
    problem = fit.problem
    items = [(index, item) for index, observed in enumerate(problem.observed) for item in observed]
    quantities = np.concatenate([np.full(len(item.times), item.name, dtype=object) for _, item in items])
    runs = np.concatenate([np.full(len(item.times), index) for index, item in items])
    times, exact = problem.by_reading("times"), problem.by_reading("sides") == 0
    sizes = np.concatenate([item.noise.size(item.values) / item.deviations for item in problem.items])
    normals = np.concatenate(
        [item.noise.as_normal(part) for item, part in zip(problem.items, fit.misfit.parts, strict=True)]
    )
    kept = max(fit.degrees_of_freedom, 0) / max(problem.counted(fit.residuals), 1)  # what the fit leaves of the noise
    found = []
    for name in dict.fromkeys(quantities):
        rows = (quantities == name) & exact
        residuals = normals[rows]
        if len(residuals) > 2 and kept and np.linalg.norm(residuals) > _NOISELESS * np.linalg.norm(sizes[rows]):
            tests = _tests(residuals, times[rows], runs[rows], list(fit.run_models), kept, problem.noise_is_stated)
            found += [(name, *test) for test in tests]
    least = FALSE_ALARMS / max(len(found), 1)  # Bonferroni
    checks = (
        ResidualCheck(name, test, float(statistic), float(p), bool(p >= least), finding * bool(p < least))
        for name, test, statistic, p, finding in found
    )
    return ResidualChecks(tuple(checks), fit)


def _tests(residuals: Array, times: Array, runs: Array, names: list[str], kept: float, stated: bool) -> Iterator[_Test]:
    count, squares = len(residuals), float(residuals @ residuals)
    if stated:
        # The fit's share of this quantity's freedom is not known, so each tail takes the cautious count.
        ratio = np.sqrt(squares / (count * kept))
        if ratio > 1:
            yield (
                "size",
                ratio,
                special.chdtrc(count, squares),
                (f"the residuals are {ratio:.2g} times the stated noise; the noise is larger, or the model is wrong"),
            )
        else:
            freedom = max(count * kept**2, 1)
            yield (
                "size",
                ratio,
                special.chdtr(freedom, squares),
                (f"the residuals are {ratio:.2g} of the stated noise, so the intervals are wider than need be"),
            )
    if residuals.std() > 0:
        score = residuals.mean() / residuals.std(ddof=1) * np.sqrt(count)
        side = "above" if score > 0 else "below"
        yield "bias", score, 2 * special.stdtr(count - 1, -abs(score)), f"the model lies mostly {side} the readings"

    first = np.flatnonzero(np.append(True, times[1:] != times[:-1]) | (np.diff(runs, prepend=-1) != 0))
    repeats = np.diff(first, append=count)
    means = np.add.reduceat(residuals, first) / repeats
    pure = squares - float(repeats @ means**2)
    if count - len(first) > 1 and pure > 1e-9 * squares:
        ratio = ((squares - pure) / len(first)) / (pure / (count - len(first)))
        yield (
            "lack of fit",
            ratio,
            special.fdtrc(len(first), count - len(first), ratio),
            ("the model misses the readings by more than the replicates differ"),
        )

    scores, neighbours = means * np.sqrt(repeats), np.diff(runs[first]) == 0
    if neighbours.sum() >= 5 and scores.any():
        correlation = float((scores[1:] * scores[:-1])[neighbours].sum() / (scores @ scores))
        spread = np.sqrt(neighbours.sum() / (len(scores) * (len(scores) + 2)))
        yield (
            "trend",
            correlation,
            special.ndtr(-correlation / spread),
            ("successive residuals are alike, so the model's course has the wrong shape"),
        )

    sizes = np.bincount(runs)
    groups, offsets = int((sizes > 0).sum()), np.bincount(runs, residuals) / np.maximum(sizes, 1)
    within = squares - float(sizes @ offsets**2)
    if 1 < groups < count and within > 0:
        ratio = (float(sizes @ (offsets - residuals.mean()) ** 2) / (groups - 1)) / (within / (count - groups))
        yield (
            "runs",
            ratio,
            special.fdtrc(groups - 1, count - groups, ratio),
            (
                f"the runs differ by more than noise, most of all {names[int(np.argmax(sizes * offsets**2))]}; "
                "check each run's settings, or estimate something `per_run`"
            ),
        )

    worst = int(np.abs(residuals).argmax())
    rest, freedom = squares - residuals[worst] ** 2, count * kept - 1
    if freedom >= 3 and rest > 0:
        score = abs(residuals[worst]) / np.sqrt(rest / freedom)
        yield (
            "outlier",
            score,
            min(2 * count * special.stdtr(freedom, -score), 1.0),
            (
                f"the reading at t = {times[worst]:g} in run {names[runs[worst]]} stands far out; check it, and "
                "whether the noise grows with the reading"
            ),
        )
