"""Leave-one-run-out prediction."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.arrays import plain
from pyomo_bio.errors import InputError
from pyomo_bio.estimation import plots
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.options import SolverOptions
from pyomo_bio.parallel import WorkersLike, run_all
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class HeldOut:
    """One run's root mean square of weighted residuals: within the whole fit, and `predicted` from the others.

    `parameters` are the others' shared estimates, and this run's own values, which are fitted to it.
    """

    readings: int
    fitted: float
    predicted: float
    parameters: dict[str, float]


@dataclass(frozen=True, eq=False)
class CrossValidation(Result):
    runs: dict[str, HeldOut]
    _problem: FitProblem = field(repr=False)

    _also_shown = ("fitted", "predicted")

    @property
    def fitted(self) -> float:
        """The root mean square of all weighted residuals."""
        return self._overall("fitted")

    @property
    def predicted(self) -> float:
        """The same, with each run predicted from the others. Far above `fitted`, it shows overfitting or an odd run."""
        return self._overall("predicted")

    def _overall(self, key: str) -> float:
        runs = self.runs.values()
        return float(np.sqrt(np.average([getattr(run, key) ** 2 for run in runs], weights=[r.readings for r in runs])))

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"fitted": self.fitted, "predicted": self.predicted, "runs": self.runs}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        shared = [item.label for item in self._problem.unknowns if item.run is None]
        rows = [
            (name, run.readings, run.fitted, run.predicted, *(run.parameters[label] for label in shared))
            for name, run in self.runs.items()
        ]
        return pd.DataFrame(rows, columns=["run left out", "its readings", "rms fitted", "rms predicted", *shared])

    def plot(self) -> Figure:
        """The readings against the prediction from the other runs; of many, the worst predicted."""
        problem, runs = self._problem, list(self.runs.items())
        shown = sorted(np.argsort([-run.predicted for _, run in runs])[: plots.SHOWN_RUNS].tolist())
        models = {runs[k][0]: problem.run_model(k, runs[k][1].parameters) for k in shown}
        return plots.runs_figure(models, [problem.observed[k] for k in shown], len(runs))


def cross_validate(fit: LinearizedFit, workers: WorkersLike) -> CrossValidation:
    problem = fit.problem.changed(starts=fit.values)
    if len(problem.runs) < 2 or problem.independent:
        raise InputError("this needs two or more runs that share an unknown; list one in `estimate`", "cross_validate")
    task = functools.partial(_leave_out, problem, fit.solver)
    results = run_all(task, range(len(problem.runs)), workers, "the predictions")
    runs = {
        name: HeldOut(len(residuals), _rms(fit.residuals[rows]), _rms(residuals), values)
        for name, rows, (values, residuals) in zip(fit.run_models, problem.rows_of_runs(), results, strict=True)
    }
    return CrossValidation(runs, problem)


def _rms(residuals: Any) -> float:
    return float(np.sqrt(np.mean(np.square(residuals))))


def _leave_out(problem: FitProblem, solver: SolverOptions, index: int) -> tuple[dict[str, float], Any]:
    values = problem.changed(runs=[k for k in range(len(problem.runs)) if k != index]).refit(solver).values
    shared = {item.label: values[item.label] for item in problem.unknowns if item.run is None}
    own = problem.changed(fixed=shared, runs=[index]).refit(solver)
    return shared | own.values, own.residuals
