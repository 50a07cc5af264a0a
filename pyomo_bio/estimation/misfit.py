"""A fit's problem at one point: its residuals, its likelihood, and the information in its readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.shooting import evaluate, linearize
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import IntegrationError
from pyomo_bio.estimation.observations import last_time
from pyomo_bio.estimation.problem import FitProblem, FitProgram
from pyomo_bio.model.model import Model

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Misfit:
    """The `residuals` (readings) of a `problem` whose readings all have their deviations as numbers."""

    problem: FitProblem
    residuals: Array

    @staticmethod
    def of(problem: FitProblem, residuals: Array, deviations: Array) -> Misfit:
        parts = iter(np.split(deviations, np.cumsum([len(item.times) for item in problem.items])))
        observed = [[replace(item, deviations=next(parts)) for item in items] for items in problem.observed]
        return Misfit(problem.changed(observed=observed), residuals)

    @staticmethod
    def at_start(problem: FitProblem) -> Misfit:
        stated = problem.stated()
        residuals, deviations = np.split(evaluate(stated.program, ca.vertcat(stated.residuals, stated.deviations)), 2)
        sound = np.isfinite(residuals) & (deviations > 0)
        if not sound.all():
            names = [item.name for item in problem.items for _ in item.times]
            row = int(np.argmin(sound))
            raise IntegrationError(
                f"{names[row]!r} has no likelihood at t = {problem.by_reading('times')[row]:g}: its prediction is not "
                "a number, or its noise or a value under a logarithm is not above zero"
            )
        return Misfit.of(problem, residuals, deviations)

    @property
    def parts(self) -> list[Array]:
        """The residuals of each of the problem's `items`."""
        return np.split(self.residuals, np.cumsum([len(item.times) for item in self.problem.items])[:-1])

    @property
    def log_likelihood(self) -> float:
        """With the deviations as they stand. A censored reading's residual is the root of its own term."""
        total = 0.0
        for item, residuals in zip(self.problem.items, self.parts, strict=True):
            terms = np.where(item.sides, residuals**2, item.noise.deviance(residuals, item.deviations, item.values))
            total += float(terms.sum())
        return -total / 2

    def to_frame(self, models: Sequence[Model]) -> pd.DataFrame:
        """One row for each reading. `models` are the runs', for the predictions behind censored readings."""
        import pandas as pd

        frames, parts = [], iter(self.parts)
        for run, model, observed in zip(self.problem.runs, models, self.problem.observed, strict=True):
            for item in observed:
                residuals = next(parts)
                predicted = item.noise.moved(item.values, residuals * item.deviations)
                if item.censored is not None:
                    predicted = simulate(model, last_time(observed, model.begins), times=item.times)[item.name]
                columns = {
                    "run": run.name,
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


def information(
    problem: FitProblem, stated: FitProgram, z: Array, values: Mapping[str, float]
) -> tuple[Array, Array, Array, Array]:
    """The residuals and deviations at `z`, and two roots of Fisher's information on the unknowns.

    The first root (readings, unknowns) is what the readings' means tell. The second is what their spread and the
    priors add: it is square, or has no rows in least squares.
    """
    count = len(problem.unknowns)
    if problem.is_least_squares:
        residuals, jacobian = linearize(stated.program, stated.residuals, z)
        return residuals, problem.by_reading("deviations"), jacobian, np.zeros((0, count))
    both, slopes = linearize(stated.program, ca.vertcat(stated.residuals, ca.log(stated.deviations)), z)
    (residuals, log_deviations), (of_residuals, of_spread) = np.split(both, 2), np.split(slopes, 2)
    exact = (problem.by_reading("sides") == 0)[:, None]
    weights = np.array([item.noise.information for item in problem.items for _ in item.times])
    # A residual also shrinks as its deviation grows, which says nothing of the mean.
    of_means = weights[:, :1] * (of_residuals + residuals[:, None] * of_spread)
    priors = [
        problem.priors[item.label].weight(values[item.label]) if item.label in problem.priors else 0.0
        for item in problem.unknowns
    ]
    rest = np.vstack([exact * weights[:, 1:] * of_spread, np.diag(priors)])
    return residuals, np.exp(log_deviations), np.where(exact, of_means, of_residuals), np.linalg.qr(rest).R
