"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyomo_bio.arrays import Array, plain
from pyomo_bio.engine.solution import Verification
from pyomo_bio.errors import InputError
from pyomo_bio.estimation import plots
from pyomo_bio.estimation.bootstrap import Bootstrap, bootstrap
from pyomo_bio.estimation.checks import ResidualChecks, check_residuals
from pyomo_bio.estimation.estimability import Estimability, rank
from pyomo_bio.estimation.linearized_fit import Estimate, LinearizedFit
from pyomo_bio.estimation.prediction import Prediction, predict
from pyomo_bio.estimation.profile import Profiles, profile
from pyomo_bio.estimation.review import reading_notes
from pyomo_bio.estimation.validation import CrossValidation, cross_validate
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names
from pyomo_bio.parallel import WorkersLike
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LISTED_UNKNOWNS = 200  # past this, the matrices would make the JSON many megabytes long


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """A fitted model.

    objective: the weighted sum of squares.
    parameters: by name; a per-run value is named as in "X0[batch1]".
    covariance: in the order of `parameters`, with NaN where it is not determined.
    model: the model with the shared estimates. `run_models` adds each run's settings and own estimates.
    held: the values that `select` did not estimate.
    starts: how far above the best each start of the search ended, in -2 log likelihood, from the lowest up.
        It is empty where runs are fitted one by one.
    """

    objective: float
    observations: int
    parameters: dict[str, Estimate]
    covariance: Array
    model: Model
    run_models: dict[str, Model] = field(repr=False)
    verification: Verification = field(repr=False)
    degrees_of_freedom: int
    _linearized: LinearizedFit = field(repr=False)
    held: dict[str, float] = field(default_factory=dict)
    _ranking: Estimability | None = field(default=None, repr=False)
    starts: Array = field(default_factory=lambda: np.zeros(0), repr=False)

    @property
    def correlation(self) -> Array:
        """In the order of `parameters`, with NaN where it is not determined."""
        spread = np.sqrt(np.diag(self.covariance))
        with np.errstate(all="ignore"):
            return np.asarray(np.clip(self.covariance / np.outer(spread, spread), -1, 1))

    @property
    def log_likelihood(self) -> float:
        """The log density of the readings at the estimates, with every constant and without the priors."""
        return self._linearized.log_likelihood

    @property
    def log_prior(self) -> float:
        """The log density of the stated priors at the estimates, each cut off at its bounds."""
        values = {**self.held, **self._linearized.values}
        return sum((term.log_density(values[label]) for label, term in self._linearized.problem.priors.items()), 0.0)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two models of the same readings, the one with the lower value is preferred."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges more for a parameter than `aic` does."""
        return self._criterion(math.log(self.observations))

    @property
    def notes(self) -> list[str]:
        """Each choice that was made in reading the runs, and all in them that was not used or does not suit."""
        problem = self._linearized.problem
        return reading_notes(problem.model, problem.runs, problem.measurements)

    def checks(self) -> ResidualChecks:
        """Tests of whether the residuals are mere noise, or show that the model's structure is wrong."""
        return check_residuals(self._linearized)

    def estimability(self) -> Estimability:
        """The unknowns from the best determined to the worst; after `select`, the held ones too."""
        return self._ranking or rank(self._linearized)

    def profile(self, names: Names = (), *, level: float = 0.95, workers: WorkersLike = None) -> Profiles:
        """Profile-likelihood intervals, which hold where the model is far from linear in its parameters."""
        return profile(self._linearized, names, level, workers)

    def bootstrap(
        self,
        samples: int = 200,
        *,
        resample: Literal["residuals", "runs"] = "residuals",
        level: float = 0.95,
        seed: int = 0,
        workers: WorkersLike = None,
    ) -> Bootstrap:
        """Intervals from fits to resampled "residuals", or "runs" where batches differ by more than noise."""
        return bootstrap(self._linearized, samples, resample, level, seed, workers)

    def cross_validate(self, *, workers: WorkersLike = None) -> CrossValidation:
        """Predict each run from a fit to the others."""
        return cross_validate(self._linearized, workers)

    def predict(
        self,
        times: Iterable[float] | None = None,
        *,
        run: str | None = None,
        set: Mapping[str, Any] | None = None,
        names: Names = (),
        level: float = 0.95,
    ) -> Prediction:
        """States or definitions with their bands, for a fitted `run` or for a new batch with the values in `set`."""
        return predict(self._linearized, times, run, set or {}, names, level)

    def _criterion(self, price: float) -> float:
        return -2 * self.log_likelihood + price * self._linearized.determined

    def to_dict(self) -> dict[str, Any]:
        keys = ["objective", "observations", "parameters", "held", "degrees_of_freedom", "aic", "bic", "notes"]
        keys += ["log_likelihood", "log_prior", "starts"]
        keys += ["covariance", "correlation"] * (len(self.parameters) <= _LISTED_UNKNOWNS) + ["verification"]
        trust = {"checks": self.checks(), "estimability": self.estimability()}
        solved_by = {"method": self.verification.method, "solver": self.verification.solver}
        return {**plain({key: getattr(self, key) for key in keys} | trust), **solved_by}

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimate."""
        import pandas as pd

        rows = [
            (
                name,
                item.value,
                np.nan if item.stderr is None else item.stderr,
                *(item.interval or [np.nan] * 2),
                item.note,
            )
            for name, item in self.parameters.items()
        ]
        return pd.DataFrame(rows, columns=["parameter", "value", "stderr", "lower 95%", "upper 95%", "note"])

    def residuals(self) -> pd.DataFrame:
        """One row for each reading. `residual` is (predicted - measured) / sd, except for a censored one."""
        return self._linearized.residual_frame()

    def plot(self) -> Figure:
        """The readings as points and the fitted model as lines, with one colour for each run."""
        return plots.fit_figure(self._linearized)

    def plot_residuals(self) -> Figure:
        """Each quantity's weighted residuals against time."""
        return plots.residual_figure(self._linearized)

    def plot_starts(self) -> Figure:
        """Where each start ended. A level first step shows that the best optimum was found more than once."""
        if not len(self.starts):
            raise InputError("these runs were fitted one by one, each from starts of its own; fit one run to see them")
        return plots.starts_figure(self.starts)


def linearization_of(fit: Fit) -> LinearizedFit:
    """What methods that build on a fit need of it. It is no part of the public interface."""
    return fit._linearized
