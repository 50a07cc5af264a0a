"""The integral method: the weights as variables of one least-squares program over all runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate, linearize
from pyomo_bio.engine.solution import Verification
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import SolveError
from pyomo_bio.hybrid.network import LearnedRate
from pyomo_bio.hybrid.problem import HybridProblem, unused_name
from pyomo_bio.hybrid.training import OUTLIER, spread, trust
from pyomo_bio.linalg import Covariance
from pyomo_bio.options import SolverOptions

_ROUNDS = 6
_FIRST_STEP = 0.05  # of a weight; a trial point far from a trained network is slow to integrate, and useless
_ROUGH = 1e-2
_FINE = 1e-3  # a network's weights lie in long, flat valleys, where smaller gains change no prediction
_LEAST_NOISE = 1e-3  # as a share of a quantity's size, where the noise is estimated


@dataclass(frozen=True, eq=False)
class Solved:
    """Rates, other estimates by label, and the readings' residuals in their stated deviations."""

    rates: dict[str, LearnedRate]
    values: dict[str, float]
    residuals: Array
    verification: Verification | None = None


class WeightFit:
    """The problem's runs on a model whose weights are parameters."""

    def __init__(self, problem: HybridProblem, rates: Mapping[str, LearnedRate], robust: bool = True) -> None:
        self.problem, self.robust = problem, robust
        model = problem.model.with_values()
        self._weights: dict[str, list[str]] = {}
        formulas = {}
        for name, rate in rates.items():
            symbols = [model.parameter(unused_name(model, f"{name}_w{k}"), 0.0) for k in range(rate.network.size)]
            self._weights[name], formulas[name] = [item.name for item in symbols], rate.formula(symbols)
        model = model.with_definitions(formulas)
        self._models = [problem.operated(run, model) for run in range(len(problem.runs))]
        self._quantities = np.array([item.name for run in problem.observed for item in run for _ in item.times])
        self._unstated = [name for name, item in problem.measurements.items() if not item.noise_is_stated]
        self._stated = ~np.isin(self._quantities, self._unstated)

    def start(self, rates: Mapping[str, LearnedRate]) -> Solved:
        values = {item.label: item.start for item in self.problem.unknowns}
        program, residuals, _ = self._program(rates, values)
        return Solved(dict(rates), values, evaluate(program, residuals))

    def spreads(self, residuals: Array) -> Array:
        """For each reading, the scatter of its kind. Stated noise keeps its proportions, and is never lowered."""
        result, stated = np.ones(len(residuals)), self._stated
        if stated.any():
            result[stated] = max(spread(residuals[stated]), 1.0)
        for name in self._unstated:
            if (rows := self._quantities == name).any():
                result[rows] = max(spread(residuals[rows]), _LEAST_NOISE * self.problem.peak(name))
        return result

    def factors(self, residuals: Array) -> Array:
        spreads = self.spreads(residuals)
        return np.asarray((trust(residuals / spreads) if self.robust else 1.0) / spreads)

    def best(self, starts: Sequence[Mapping[str, LearnedRate]], seed: int, options: SolverOptions) -> Solved:
        """The best of the refined starts. Two are enough if one explains the readings to their stated noise."""
        found: list[Solved] = []
        failures: list[SolveError] = []
        for rates in starts:
            try:
                found.append(self._refine(self.start(rates), seed, options))
            except SolveError as error:
                failures.append(error)
            if len(found) > 1 and self._stated.all() and min(spread(state.residuals) for state in found) <= 1:
                break
        if not found:
            raise failures[0]
        return min(found, key=self._loss)

    def _loss(self, state: Solved) -> float:
        """Twice the negative logarithm of the posterior, in which fits with different spreads can be compared."""
        spreads = self.spreads(state.residuals)
        squares = (state.residuals / spreads) ** 2
        misfit = OUTLIER**2 * np.log1p(squares / OUTLIER**2) if self.robust else squares
        pulls = [rate.network.smoothing * (rate.weights - rate.network.rest) for rate in state.rates.values()]
        return float(np.sum(misfit + 2 * np.log(spreads)) + np.sum(np.concatenate(pulls) ** 2))

    def _refine(self, state: Solved, seed: int, options: SolverOptions) -> Solved:
        """Solve, reweight the readings by their residuals, and solve again until the weighting stands still."""
        rough = True
        for turn in range(_ROUNDS):
            factors = self.factors(state.residuals)
            program, residuals, pulls = self._program(state.rates, state.values)
            program.add_residuals(ca.vertcat(residuals * factors, pulls))
            program.least_objective_size = 0.01 * len(factors)
            rough = rough and turn < _ROUNDS - 2
            program.precision = _ROUGH if rough else _FINE
            solution = solve(program, "shooting", seed, replace(options, starts=1))
            state = Solved(
                {
                    name: replace(rate, weights=rate.weights + solution.values[self._group(name)])
                    for name, rate in state.rates.items()
                },
                {label: float(solution.values[label][0]) for label in state.values},
                solution.residuals[: len(factors)] / factors,
                solution.verification,
            )
            change = np.abs(np.log(self.factors(state.residuals) / factors))
            if not rough and change.mean() < 0.03 and change.max() < 0.7:
                break
            rough = rough and change.mean() > 0.7
        return state

    def covariance(self, state: Solved) -> tuple[dict[str, Array], dict[str, float]]:
        """The covariance of each rate's weights, and the other estimates' standard errors, by linearization."""
        program, residuals, pulls = self._program(state.rates, state.values)
        jacobian = linearize(program, ca.vertcat(residuals * self.factors(state.residuals), pulls))[1]
        root = Covariance(jacobian).root
        blocks = {name: root[part] @ root[part].T for name, part in program.slices.items()}
        return (
            {name: blocks[self._group(name)] for name in state.rates},
            {label: float(np.sqrt(blocks[label][0, 0])) for label in state.values},
        )

    @staticmethod
    def _group(name: str) -> str:
        return f"the weights of {name}"

    def _program(self, rates: Mapping[str, LearnedRate], values: Mapping[str, float]) -> tuple[Program, ca.SX, ca.SX]:
        """A program whose variables are the changes of the weights, its readings' residuals, and the weights' pull."""
        problem, program = self.problem, Program("the integral method")
        weights: dict[str, ca.SX] = {}
        pulls = []
        for name, rate in rates.items():
            moved = rate.weights + program.variables(self._group(name), 0 * rate.weights, scale=_FIRST_STEP)
            weights |= dict(zip(self._weights[name], ca.vertsplit(moved), strict=True))
            pulls.append(rate.network.smoothing * (moved - rate.network.rest))
        estimates = {item.label: replace(item, start=values[item.label]).declare(program) for item in problem.unknowns}
        residuals = []
        for index, run in enumerate(problem.runs):
            model = self._models[index]
            settings = problem.settings(index, estimates) | weights
            trajectory = program.trajectory(model, problem.horizons[index], settings, label=f"run {run.name!r}")
            residuals += [item.residuals(trajectory) for item in problem.observed[index]]
        return program, ca.vertcat(*residuals), ca.vertcat(*pulls)
