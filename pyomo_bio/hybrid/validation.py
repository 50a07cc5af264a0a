"""Each run predicted by a model that has not seen it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import plain
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, SolveError, located, unknown
from pyomo_bio.estimation.fit import fit
from pyomo_bio.hybrid.identify import TrainingPlan, identify
from pyomo_bio.hybrid.problem import HybridProblem
from pyomo_bio.hybrid.storage import with_rates
from pyomo_bio.model.model import Model
from pyomo_bio.parallel import WorkersLike, run_all
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LEARNED, WRITTEN = "learned", "mechanistic"


@dataclass(frozen=True)
class HeldOutPrediction:
    """One held-out run by one model.

    error: the root mean square of (predicted - measured) / sd. Where no noise is stated, sd is the quantity's size.
    by_quantity: the root mean square of predicted - measured, in each quantity's unit.
    failure: why there is no prediction, in which case the error is infinite.
    """

    run: str
    model: str
    readings: int
    error: float
    by_quantity: dict[str, float]
    failure: str = ""


@dataclass(frozen=True)
class Validation(Result):
    predictions: tuple[HeldOutPrediction, ...]

    @property
    def errors(self) -> dict[str, float]:
        """Each model's root mean square error over all held-out readings."""
        errors = {}
        for model in dict.fromkeys(item.model for item in self.predictions):
            own = [item for item in self.predictions if item.model == model]
            errors[model] = math.sqrt(sum(i.readings * i.error**2 for i in own) / sum(i.readings for i in own))
        return errors

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"errors": self.errors, "predictions": self.predictions}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(
            {
                "held-out run": item.run,
                "model": item.model,
                "error": item.error,
                **{f"rms of {name}": value for name, value in item.by_quantity.items()},
                "failure": item.failure,
            }
            for item in self.predictions
        )

    def plot(self) -> Figure:
        figure, (panel,) = plotting.panels(["error of the prediction"], "held-out run")
        for k, model in enumerate(self.errors):
            own = [item for item in self.predictions if item.model == model]
            heights = [item.error if math.isfinite(item.error) else np.nan for item in own]
            panel.bar(np.arange(len(own)) + 0.4 * k - 0.2 * (len(self.errors) - 1), heights, 0.38, label=model)
        panel.set_xticks(range(len(own)), [plotting.literal(item.run) for item in own], rotation=20)
        panel.legend()
        return figure


def held_out(problem: HybridProblem, validate: bool | Iterable[str]) -> list[int]:
    """The indices of the runs to predict."""
    names = [run.name for run in problem.runs]
    if isinstance(validate, bool):
        chosen = names if validate else []
    else:
        chosen = [validate] if isinstance(validate, str) else list(dict.fromkeys(validate))
    for name in chosen:
        if name not in names:
            raise unknown("run", name, names, "validate")
    if chosen and len(names) < 2:
        raise InputError("holding out the only run leaves nothing to learn from; add a second run", "validate")
    return [names.index(name) for name in chosen]


def cross_validate(
    problem: HybridProblem,
    plan: TrainingPlan,
    folds: Sequence[int],
    rival: Mapping[str, Any] | None,
    workers: WorkersLike,
) -> Validation:
    """Every fold starts afresh, since a start that was learned from all runs would have seen the held-out one."""
    tasks = [(run, model) for run in folds for model in [LEARNED] + [WRITTEN] * (rival is not None)]
    results = run_all(partial(_predict, problem, plan, dict(rival or {})), tasks, workers, "validation")
    return Validation(tuple(HeldOutPrediction(**result) for result in results))


def _predict(
    problem: HybridProblem, plan: TrainingPlan, rival: dict[str, Any], task: tuple[int, str]
) -> dict[str, Any]:
    run, kind = task
    others, observed = (
        problem.only([index for index in range(len(problem.runs)) if index != run]),
        problem.observed[run],
    )
    record = {"run": problem.runs[run].name, "model": kind, "readings": sum(len(item.times) for item in observed)}
    times = np.unique(np.concatenate([item.times for item in observed]))
    try:
        model = _learned(others, plan) if kind == LEARNED else _fitted(others, plan, rival)
        simulation = simulate(problem.operated(run, model), problem.horizons[run], times=times)
    except SolveError as error:
        return {**record, "error": math.inf, "by_quantity": {}, "failure": str(error)}
    by_quantity, scaled = {}, []
    for item in observed:
        misses = simulation[item.name][np.searchsorted(times, item.times)] - item.values
        misses[misses * item.sides > 0] = 0  # on the right side of a detection limit
        by_quantity[item.name] = float(np.sqrt(np.mean(misses**2)))
        stated = problem.measurements[item.name].noise_is_stated
        scaled.append(misses / (item.deviations if stated else problem.peak(item.name)))
    return {**record, "error": float(np.sqrt(np.mean(np.concatenate(scaled) ** 2))), "by_quantity": by_quantity}


def _learned(problem: HybridProblem, plan: TrainingPlan) -> Model:
    solved = identify(problem, plan).solved
    return with_rates(problem.model, solved.rates).with_values(problem.settings(None, solved.values))


def _fitted(problem: HybridProblem, plan: TrainingPlan, rival: dict[str, Any]) -> Model:
    with located("rival"):
        keywords = {"measurements": problem.measurements, "seed": plan.seed, "solver": plan.solver}
        return fit(problem.model, problem.runs, **{"method": "shooting", **keywords, **rival}).model
