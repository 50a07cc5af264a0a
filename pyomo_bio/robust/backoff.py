"""The iterative backoff scheme of Srinivasan, Bonvin, Visser and Palanki (2003), section 3.4."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.caveats import warnings_in
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solve import solve
from pyomo_bio.engine.verification import PATH_TOLERANCE
from pyomo_bio.errors import InfeasibleError, InputError, SolveError, located, one_of
from pyomo_bio.model.model import Model, warned
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import solve_operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import METHODS, SolverOptions, Transcription
from pyomo_bio.robust.ensemble import ChanceConstraint, EnsembleEvaluation, RobustProblem, check_times
from pyomo_bio.robust.extremes import Extremes
from pyomo_bio.robust.result import BackoffRound, RobustOptimum
from pyomo_bio.uncertainty.variations import Variations

_ROUNDS = 40
_RETREATS = 5
_SETTLED = 0.01  # the share by which a backoff may still change


@progress.task("the backoff")
def backoff(
    model: Model,
    uncertain: Any,
    *,
    problem: Problem | None = None,
    probability: float | Mapping[Any, float] = 0.95,
    propagation: Literal["covariance", "sampling"] = "covariance",
    samples: int = 10_000,
    method: Transcription = "shooting",
    seed: int = 0,
    threads: int | None = None,
    solver: SolverOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> RobustOptimum:
    """Optimize the model as it is, with each limit moved inwards until it holds with `probability`.

    uncertain: as in `propagate`. An Interval counts with its worst value.
    propagation: "covariance" sizes the backoffs from the linearized model, and widens them only if sampling then
        finds them too small. "sampling" sizes them from sampled quantiles throughout.
    """
    one_of(propagation, ("covariance", "sampling"), "propagation")
    one_of(method, METHODS, "method")
    operation = Operation(warned(model, warnings_in(uncertain)), as_problem(problem, keywords))
    robust_problem = RobustProblem(operation, uncertain, probability, (), samples, seed, threads)
    margins = {item: 0.0 for item in robust_problem.constraints if item.probability}
    if not margins:
        raise InputError("a backoff needs a path or terminal limit with <= or >=, and its probability", "probability")
    solver = solver or SolverOptions()
    start = solve_operation(operation, "shooting", seed, solver).vector
    history: list[BackoffRound] = []
    ensembles: list[EnsembleEvaluation] = []
    shares, changes = dict.fromkeys(margins, 1.0), dict.fromkeys(margins, 0.0)
    source, retreats = "none", 0
    for turn in range(_ROUNDS):
        with progress.task(f"round {turn + 1}"):
            program = _program(robust_problem, margins, ensembles[-1].vector if ensembles else start)
            try:
                solution = solve(program, method, seed, replace(solver, starts=1))
            except InfeasibleError as error:
                if not ensembles:
                    raise
                if (retreats := retreats + 1) > _RETREATS:
                    sizes = ", ".join(f"{margin:.4g} from {item.constraint.text!r}" for item, margin in margins.items())
                    raise InfeasibleError(
                        f"no operation keeps a backoff of {sizes}; lower the probability, or use another criterion, "
                        f"whose margins change along the batch ({error})"
                    ) from None
                for item in margins:  # a backoff shrinks the spread too, so the full step may have been too long
                    shares[item] /= 2
                    margins[item] -= shares[item] * changes[item]
                continue
            ensembles = [*ensembles[:1], EnsembleEvaluation(robust_problem, operation.chosen(solution.values))]
            ensemble, objective = ensembles[-1], operation.sign * solution.objective
            history.append(BackoffRound(source, objective, {_name(item): margins[item] for item in margins}))
            peaks = {item: solution.worst[_name(item)] - margin for item, margin in margins.items()}
            allowed = {item: _allowance(ensemble, item, peaks[item], margins[item]) for item in margins}
            source, reached = propagation, _reached(ensemble, propagation)
            if all(_is_settled(reached[item], peaks[item], margins[item], allowed[item]) for item in margins):
                if propagation == "sampling":
                    break
                source, reached = "sampling", _reached(ensemble, "sampling")
                if all(reached[item] <= allowed[item] for item in margins):
                    break
                propagation, shares = "sampling", dict.fromkeys(margins, 1.0)
                changes = dict.fromkeys(margins, 0.0)
            for item in margins:
                change = max(reached[item] - peaks[item], 0.0) - margins[item]
                shares[item] *= 0.5 if change * changes[item] < -0.3 * changes[item] ** 2 else 1.0  # it swings
                margins[item], changes[item] = margins[item] + shares[item] * change, change
    else:
        raise SolveError(
            f"the backoffs have not settled after {_ROUNDS} rounds; try the other propagation, or another criterion"
        )
    with progress.task("the check"):
        check = ensemble.check()
        check.require_confirmed()
        return RobustOptimum.of(
            "backoff", objective, ensemble, check, ensembles[0], solution.verification, history=history
        )


def _name(item: ChanceConstraint) -> str:
    return item.constraint.text if item.kind == "path" else f"{item.constraint.text} at the end"


def _program(robust_problem: RobustProblem, margins: Mapping[ChanceConstraint, float], start: Array) -> Program:
    operation, program = robust_problem.operation, Program("the optimization")
    trajectory = operation.batch(program, operation.declare(program, start))
    program.minimize(operation.sign * operation.objective(trajectory))
    for item in robust_problem.constraints:
        constraint, margin = item.constraint, margins.get(item, 0.0)
        if item.kind == "path":
            with located("path"):
                program.hold(trajectory, constraint, margin=margin)
        else:
            program.impose(constraint, trajectory.final(constraint.quantity) + constraint.sign * margin, _name(item))
    return program


def _reached(ensemble: EnsembleEvaluation, propagation: str) -> dict[ChanceConstraint, float]:
    """For each limit, the excess that batches stay below with its probability."""
    chances = {item: item.probability for item in ensemble.robust_problem.constraints if item.probability}
    if ensemble.robust_problem.only_intervals:
        extremes = Extremes(ensemble)
        return {item: extremes.of_limit(item)[1] for item in chances}
    if propagation == "sampling":
        return {item: ensemble.quantile(item, ensemble.robust_problem.aim(chance)) for item, chance in chances.items()}
    robust_problem = ensemble.robust_problem
    batch = Variations(
        *robust_problem.operation.applied(ensemble.vector), robust_problem.joint, robust_problem.disturbances
    )
    times = check_times(batch.program, batch.trajectory)
    columns = [item.constraint.excess(item.read(batch.trajectory, times)) for item in chances]
    owner = np.repeat(np.arange(len(columns)), [column.numel() for column in columns])
    factors, highest = special.ndtri(list(chances.values()))[owner], np.full(len(owner), -np.inf)
    for corner in list(robust_problem.corners) or [np.zeros(0)]:
        mean, root = batch.linearized(ca.vertcat(*columns), corner)
        highest = np.maximum(highest, mean + factors * np.linalg.norm(root, axis=1))
    return {item: float(highest[owner == index].max()) for index, item in enumerate(chances)}


def _allowance(ensemble: EnsembleEvaluation, item: ChanceConstraint, peak: float, margin: float) -> float:
    """The excess that counts as none."""
    scale = item.constraint.scaled_to(ensemble.nominal_scales[item], peak).scale
    return max(_SETTLED * margin, PATH_TOLERANCE * scale)


def _is_settled(reached: float, peak: float, margin: float, allowance: float) -> bool:
    """The limit is met, and its backoff wastes nothing: it is just large enough, or zero, or not in the way."""
    return reached <= allowance and (reached >= -allowance or margin <= allowance or peak + margin < -allowance)
