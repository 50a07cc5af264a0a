"""Intervals from fits to resampled data."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.errors import InputError, SolveError, one_of, whole
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.options import SolverOptions, checked_seed
from pyomo_bio.parallel import WorkersLike, run_all
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_SAMPLES = 100_000
_LEAST_RUNS = 4
_TOLERATED_FAILURES = 0.1
_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Bootstrap(Result):
    """`samples` holds each parameter's estimates from the resampled fits, without the `failed` ones."""

    estimates: dict[str, float]
    samples: dict[str, Array]
    resample: str
    level: float
    failed: int
    seed: int
    notes: dict[str, str]

    def interval(self, name: str) -> tuple[float, float] | None:
        """The percentile interval, or None where the data do not determine the parameter."""
        if name in self.notes:
            return None
        lower, upper = np.quantile(self.samples[name], [0.5 - self.level / 2, 0.5 + self.level / 2]).tolist()
        return lower, upper

    def to_dict(self) -> dict[str, Any]:
        parameters = {
            name: {
                "value": value,
                "stderr": None if name in self.notes else self.samples[name].std(ddof=1),
                "interval": self.interval(name),
                "note": self.notes.get(name, ""),
            }
            for name, value in self.estimates.items()
        }
        counts = {"samples": len(next(iter(self.samples.values()))), "failed": self.failed, "seed": self.seed}
        return dict(plain({"resample": self.resample, "level": self.level, **counts, "parameters": parameters}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        rows = [
            (name, item["value"], item["stderr"], *(item["interval"] or [None] * 2), item["note"])
            for name, item in self.to_dict()["parameters"].items()
        ]
        spread = ["stderr", *(f"{side} {100 * self.level:g}%" for side in ("lower", "upper"))]
        return pd.DataFrame(rows, columns=["parameter", "value", *spread, "note"]).astype(dict.fromkeys(spread, float))

    def plot(self) -> Figure:
        """Histograms of the first 12 parameters, with the estimate and the interval."""
        shown = list(self.samples)[:_SHOWN]
        figure, axes = plotting.panels(["fits"] * len(shown), "")
        for panel, name in zip(axes, shown, strict=True):
            values = self.samples[name]
            margin = 1e-6 * (np.abs(values).max() or 1.0)
            panel.hist(values, bins=20, range=(values.min() - margin, values.max() + margin), color="0.7")
            panel.axvline(self.estimates[name], color="C0")
            for end in self.interval(name) or ():
                panel.axvline(end, color="C3", linestyle="--")
            panel.set_xlabel(plotting.literal(name))
            panel.locator_params(axis="x", nbins=5)
        return figure


def bootstrap(
    fit: LinearizedFit, samples: int, resample: str, level: float, seed: int, workers: WorkersLike
) -> Bootstrap:
    fit.quantile(level)
    seeds = [(checked_seed(seed), index) for index in range(whole(samples, "bootstrap", 10, MAX_SAMPLES))]
    problem = fit.problem.changed(starts=fit.values)
    if one_of(resample, ("residuals", "runs"), "resample") == "runs":
        labels = [item.label for item in problem.unknowns if item.run is None]
        if len(problem.runs) < _LEAST_RUNS or not labels:
            raise InputError(f"this needs {_LEAST_RUNS} runs that share an unknown; resample residuals", "resample")
        draw = functools.partial(_with_drawn_runs, problem)
    elif fit.degrees_of_freedom <= 0:
        raise InputError("the fit leaves no residuals to resample; add readings", "bootstrap")
    else:
        labels = list(fit.parameters)
        inflation = math.sqrt(problem.counted(fit.residuals) / fit.degrees_of_freedom)  # a fit absorbs some noise
        draw = functools.partial(_with_drawn_residuals, problem, fit.residuals, inflation)
    results = run_all(functools.partial(_refit, draw, fit.solver), seeds, workers, "the bootstrap")
    errors = [result for result in results if isinstance(result, str)]
    if len(errors) > _TOLERATED_FAILURES * samples:
        raise SolveError(f"{len(errors)} of {samples} resampled fits failed, the first because {errors[0]}")
    found = {label: np.array([result[label] for result in results if isinstance(result, dict)]) for label in labels}
    # A descent stays where it starts along a flat direction, which would look like precision.
    notes = {label: fit.parameters[label].note for label in labels if fit.parameters[label].stderr is None}
    return Bootstrap({label: fit.values[label] for label in labels}, found, resample, level, len(errors), seed, notes)


def _refit(draw: Any, solver: SolverOptions, seed: tuple[int, int]) -> dict[str, float] | str:
    problem: FitProblem = draw(np.random.default_rng(seed))
    parts = [problem.changed(runs=[k]) for k in range(len(problem.runs))] if problem.independent else [problem]
    try:
        return {label: value for part in parts for label, value in part.refit(solver).values.items()}
    except SolveError as error:
        return str(error)


def _with_drawn_residuals(
    problem: FitProblem, residuals: Array, inflation: float, random: np.random.Generator
) -> FitProblem:
    """The fitted values plus residuals drawn from the same quantity's. Censored readings stay as they are."""
    items = [item for observed in problem.observed for item in observed]
    quantities = np.repeat([item.name for item in items], [len(item.times) for item in items])
    exact, moves = problem.by_reading("sides") == 0, np.zeros(len(residuals))
    for name in dict.fromkeys(quantities):
        rows = exact & (quantities == name)
        if rows.any():
            pool = residuals[rows] if rows.sum() >= 5 else residuals[exact]  # too few would show too little noise
            moves[rows] = residuals[rows] - inflation * random.choice(pool - pool.mean(), rows.sum())
    parts = iter(np.split(moves, np.cumsum([len(item.times) for item in items])))
    drawn = [
        [replace(item, values=item.noise.moved(item.values, item.deviations * next(parts))) for item in observed]
        for observed in problem.observed
    ]
    return problem.changed(observed=drawn)


def _with_drawn_runs(problem: FitProblem, random: np.random.Generator) -> FitProblem:
    """A run that is drawn k times is integrated once, with k times the weight."""
    counts = np.bincount(random.integers(len(problem.runs), size=len(problem.runs)), minlength=len(problem.runs))
    weighted = [
        [replace(item, weight=float(count)) for item in observed]
        for count, observed in zip(counts, problem.observed, strict=True)
    ]
    return problem.changed(observed=weighted, runs=np.flatnonzero(counts).tolist())
