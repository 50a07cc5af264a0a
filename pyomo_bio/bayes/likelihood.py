"""The likelihood of measured runs, at many points in one call."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.engine.sweep import TOLERANCE, Sweep
from pyomo_bio.errors import IntegrationError
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.ode.trajectory import Shift


class _OneByOne:
    """As a Sweep, for the runs that the compiled kernels cannot start."""

    def __init__(self, program: Program, outputs: ca.SX) -> None:
        self._program, self._shooting, self._width = program, Shooting(program, outputs), outputs.numel()

    def __call__(self, points: Array) -> Array:
        outputs = np.full((len(points), self._width), np.nan)
        for row, point in enumerate(points):
            z = self._program.point(dict(zip(self._program.groups, point, strict=True)))
            with contextlib.suppress(IntegrationError):
                outputs[row] = self._shooting(z, tolerance=TOLERANCE).values
        return outputs


class Likelihood:
    """Independent errors, as in the fit. Where a quantity's noise is not stated, its size is integrated out."""

    def __init__(self, problem: FitProblem, shift: Shift | None = None, threads: int | None = None) -> None:
        program = problem.program("the likelihood", shift)
        self._has_cost = not problem.is_least_squares
        outputs = ca.vertcat(program.residuals, program.cost) if self._has_cost else program.residuals
        self._sweep: Callable[[Array], Array]
        if problem.has_steady_states or any(model.begins for model in problem.models):
            self._sweep = _OneByOne(program, outputs)
        else:
            self._sweep = Sweep(program, outputs, threads=threads)
        owners = np.array([item.name for item in problem.items for _ in item.times])
        unstated = [name for name in dict.fromkeys(owners) if not problem.measurements[name].noise_is_stated]
        self._stated = ~np.isin(owners, unstated)
        self._unstated = [owners == name for name in unstated]
        self._exact = problem.by_reading("sides") == 0  # a censored reading says nothing of the noise
        self.runs = self.failures = 0

    def residuals(self, values: Array) -> Array:
        """(points, residuals). Beyond least squares, a last column holds the rest of -2 log likelihood."""
        residuals = self._sweep(values)
        self.runs += len(values)
        self.failures += int(np.sum(~np.isfinite(residuals).all(axis=1)))
        return residuals

    def of(self, residuals: Array) -> Array:
        """The log likelihood of residuals (points, readings), up to a constant."""
        with np.errstate(all="ignore"):
            squares = residuals**2
            if self._has_cost:  # then all noise is stated
                total = -(squares[:, :-1].sum(axis=1) + residuals[:, -1]) / 2
            else:
                total = -squares[:, self._stated].sum(axis=1) / 2
            for rows in self._unstated:  # with the prior 1/sd, the integral over sd is this power of the sum
                total -= np.sum(rows & self._exact) / 2 * np.log(squares[:, rows].sum(axis=1) + 1e-300)
        return np.where(np.isnan(total), -np.inf, total)

    def at(self, values: Array) -> Array:
        return self.of(self.residuals(values))
