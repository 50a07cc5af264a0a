"""A solved fit with its residuals and their Jacobian: all that the diagnostics work from."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, finite
from pyomo_bio.estimation.observations import last_time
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


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearizedFit:
    """`parameters`, `model`, `run_models` and `degrees_of_freedom` are those of the Fit that holds this."""

    problem: FitProblem
    parameters: dict[str, Estimate]
    model: Model
    run_models: dict[str, Model]
    residuals: Array  # (readings), in standard deviations
    jacobian: Array  # (readings, unknowns), by the unknowns in their own units
    degrees_of_freedom: int
    solver: SolverOptions  # for refits; it starts no workers, since each refit is one of many tasks

    @property
    def values(self) -> dict[str, float]:
        return {label: item.value for label, item in self.parameters.items()}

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
        import pandas as pd

        frames = []
        first = 0
        for (name, model), observed in zip(self.run_models.items(), self.problem.observed, strict=True):
            for item in observed:
                residuals = self.residuals[first : first + len(item.times)]
                first += len(item.times)
                predicted = item.values + residuals * item.deviations
                if item.censored is not None:
                    predicted = simulate(model, last_time(observed), times=item.times)[item.name]
                columns = {
                    "run": name,
                    "quantity": item.name,
                    "t": item.times,
                    "measured": item.values,
                    "sd": item.deviations,
                    "predicted": predicted,
                    "residual": residuals,
                    "censored": np.array(["below", "", "above"])[item.sides + 1],
                }
                frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)
