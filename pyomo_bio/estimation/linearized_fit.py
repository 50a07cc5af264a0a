"""A solved fit with its residuals and their Jacobian: all that the diagnostics work from."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, finite
from pyomo_bio.estimation.misfit import Misfit
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.model import Model
from pyomo_bio.options import SolverOptions

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Estimate:
    """`stderr` and the 95% `interval` are None where the data do not determine them; `note` then says why."""

    value: float
    stderr: float | None
    interval: tuple[float, float] | None
    note: str = ""


def information_root(jacobian: Array, other: Array, rows: slice, columns: Array) -> Array:
    return (
        np.vstack([jacobian[rows, columns], other[np.ix_(columns, columns)]]) if len(other) else jacobian[rows, columns]
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearizedFit:
    """`parameters`, `model`, `run_models` and `degrees_of_freedom` are those of the Fit that holds this."""

    problem: FitProblem
    parameters: dict[str, Estimate]
    model: Model
    run_models: dict[str, Model]
    residuals: Array  # (readings), in standard deviations
    jacobian: Array  # (readings, unknowns), by the unknowns in their own units
    other_information: Array  # (0 or unknowns, unknowns): more rows, from the readings' spread and from priors
    degrees_of_freedom: int
    solver: SolverOptions  # for refits; it starts no workers, since each refit is one of many tasks
    fault: str = ""  # why the estimates mean nothing, if the fit is not sound

    @property
    def values(self) -> dict[str, float]:
        return {label: item.value for label, item in self.parameters.items()}

    @property
    def misfit(self) -> Misfit:
        return Misfit(self.problem, self.residuals)

    @property
    def determined(self) -> int:
        """How many values the fit has determined. A noise that is not stated is one of them."""
        return self.problem.counted(self.residuals) - self.degrees_of_freedom + (not self.problem.noise_is_stated)

    @property
    def log_likelihood(self) -> float:
        """Where the noise is not stated, at its most likely size."""
        if self.problem.noise_is_stated:
            return self.misfit.log_likelihood
        count, squares = self.problem.counted(self.residuals), float(self.residuals @ self.residuals)
        if self.degrees_of_freedom <= 0 or squares <= 0:
            return math.nan
        return self.misfit.log_likelihood + (squares - count * (math.log(squares / count) + 1)) / 2

    def information(self, rows: slice, columns: Array) -> Array:
        """A root of the information on one of the problem's `blocks`."""
        return information_root(self.jacobian, self.other_information, rows, columns)

    @property
    def variance(self) -> float:
        """What the squared deviations must be multiplied by: 1 if they are stated."""
        if self.problem.noise_is_stated:
            return 1.0
        if self.degrees_of_freedom <= 0:
            return math.nan
        return float(self.residuals @ self.residuals) / self.degrees_of_freedom

    def quantile(self, level: float) -> float:
        """The half-width of an interval, in standard errors."""
        if not 0.5 <= finite(level, "level") < 1:
            raise InputError(f"expected a share from 0.5 to below 1, such as 0.95, not {level!r}", "level")
        if self.problem.noise_is_stated:
            return float(special.ndtri(0.5 + level / 2))
        return float(special.stdtrit(self.degrees_of_freedom, 0.5 + level / 2))

    def residual_frame(self) -> pd.DataFrame:
        """One row for each reading."""
        return self.misfit.to_frame(list(self.run_models.values()))
