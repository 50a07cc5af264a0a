"""The likelihood of measured runs, at many points in one call."""

from __future__ import annotations

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.ode.trajectory import Shift
from pyomo_bio.uncertainty.sweep import Sweep


class Likelihood:
    """Independent normal errors. Where a quantity's noise is not stated, its size is integrated out."""

    def __init__(self, problem: FitProblem, shift: Shift | None = None, threads: int | None = None) -> None:
        program = problem.program("the likelihood", shift)
        self._sweep = Sweep(program, program.residuals, threads=threads)
        owners = np.array([item.name for run in problem.observed for item in run for _ in item.times])
        unstated = [name for name in dict.fromkeys(owners) if not problem.measurements[name].noise_is_stated]
        self._stated = ~np.isin(owners, unstated)
        self._unstated = [owners == name for name in unstated]
        self._exact = problem.by_reading("sides") == 0  # a censored reading says nothing of the noise
        self.runs = self.failures = 0

    def residuals(self, values: Array) -> Array:
        residuals = self._sweep(values)
        self.runs += len(values)
        self.failures += int(np.sum(~np.isfinite(residuals).all(axis=1)))
        return residuals

    def of(self, residuals: Array) -> Array:
        """The log likelihood of residuals (points, readings), up to a constant."""
        with np.errstate(all="ignore"):
            squares = residuals**2
            total = -squares[:, self._stated].sum(axis=1) / 2
            for rows in self._unstated:  # with the prior 1/sd, the integral over sd is this power of the sum
                total -= np.sum(rows & self._exact) / 2 * np.log(squares[:, rows].sum(axis=1) + 1e-300)
        return np.where(np.isnan(total), -np.inf, total)

    def at(self, values: Array) -> Array:
        return self.of(self.residuals(values))
