"""The methods of identification, and their chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bio import progress
from pyomo_bio.engine.simulation import curves
from pyomo_bio.errors import InputError, located, one_of
from pyomo_bio.hybrid.derivative import derivative_points, out_of_reach
from pyomo_bio.hybrid.integral import Solved, WeightFit
from pyomo_bio.hybrid.problem import HybridProblem
from pyomo_bio.hybrid.profiles import RateProfiles, profile_points
from pyomo_bio.hybrid.support import visited
from pyomo_bio.hybrid.training import Points, stiffer, train
from pyomo_bio.options import SolverOptions
from pyomo_bio.parallel import WorkersLike

METHODS = ("auto", "derivative", "webb-ramirez", "integral", "derivative+integral", "webb-ramirez+integral")
_DENSE = 10  # readings of each state in a run, from which splines make a good start


@dataclass(frozen=True)
class TrainingPlan:
    """All that decides an identification, besides the problem."""

    method: str
    robust: bool
    profiles: RateProfiles
    seed: int
    solver: SolverOptions

    def steps(self, problem: HybridProblem) -> list[str]:
        method = one_of(self.method, METHODS, "method")
        if method == "auto":
            method = "webb-ramirez+integral" if out_of_reach(problem, _DENSE) else "derivative+integral"
        if problem.unknowns and not method.endswith("integral"):
            raise InputError(
                f"the {method} method learns rates only; use '{method}+integral' to estimate more", "method"
            )
        return method.split("+")


@dataclass(frozen=True, eq=False)
class Identified:
    method: str
    points: dict[str, Points]
    fit: WeightFit
    solved: Solved


def identify(problem: HybridProblem, plan: TrainingPlan, workers: WorkersLike = None) -> Identified:
    steps = plan.steps(problem)
    if steps[0] == "derivative":
        points = derivative_points(problem, plan.robust)
    elif steps[0] == "webb-ramirez":
        from pyomo_bio.kernels.vector import TooLarge

        try:
            points = profile_points(problem, plan.profiles, plan.seed, workers)
        except TooLarge:
            if plan.method != "auto":
                raise
            steps, points = ["integral"], _own_points(problem)
    else:
        points = _own_points(problem)
    random, trained = np.random.default_rng(plan.seed), {}
    for name, network in problem.networks.items():
        with located(f"rates.{name}"), progress.task(name):
            trained[name] = train(network, points[name], random, plan.robust)
    first = {name: rates[0] for name, rates in trained.items()}
    fit = WeightFit(problem, first, plan.robust)
    if steps[-1] == "integral":
        smooth = {name: stiffer(rate, points[name], plan.robust) for name, rate in first.items()}
        other = {name: rates[1 % len(rates)] for name, rates in trained.items()}
        solved = fit.best([first, smooth, other][: plan.solver.starts], plan.seed, plan.solver)
    else:
        solved = fit.start(first)
    return Identified("+".join(steps), {} if steps == ["integral"] else points, fit, solved)


def _own_points(problem: HybridProblem) -> dict[str, Points]:
    """The model's own definitions along each run, as the start of the integral method alone."""
    models = [problem.operated(run, problem.model) for run in range(len(problem.runs))]
    simulations = [curves(model, horizon) for model, horizon in zip(models, problem.horizons, strict=True)]
    points = {}
    for name, network in problem.networks.items():
        values = np.concatenate([simulation[name] for simulation in simulations])
        inputs = visited(problem, network.inputs, simulations)
        # The scales must cover the readings too, wherever the rough model went.
        ends = np.repeat(np.median(inputs, axis=0)[None], 2, axis=0)
        for k, quantity in enumerate(network.inputs):
            readings = problem.pooled(quantity)
            if len(readings := readings[readings > 0] if quantity in network.log else readings):
                ends[:, k] = readings.min(), readings.max()
        points[name] = Points.joined(
            [
                Points(inputs, values, np.full(len(values), network.span / 20)),
                Points(ends, np.full(2, np.median(values)), np.full(2, 1e3 * network.span)),
            ]
        )
    return points
