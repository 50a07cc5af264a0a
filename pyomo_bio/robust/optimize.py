"""The best operation of a batch whose model is uncertain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy import special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.caveats import warnings_in
from pyomo_bio.engine.solution import Solution
from pyomo_bio.engine.solve import solve
from pyomo_bio.engine.verification import PATH_TOLERANCE
from pyomo_bio.errors import InputError, SolveError, finite, one_of
from pyomo_bio.model.model import Model, warned
from pyomo_bio.model.names import Comparisons
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import solve_operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import METHODS, SolverOptions, Transcription
from pyomo_bio.probability.designs import Rule, design
from pyomo_bio.probability.polynomials import LEGENDRE
from pyomo_bio.robust.ensemble import SLACK, ChanceConstraint, EnsembleCheck, EnsembleEvaluation, RobustProblem
from pyomo_bio.robust.extremes import Extremes
from pyomo_bio.robust.result import RobustOptimum
from pyomo_bio.robust.statement import CRITERIA, Criterion, Statement
from pyomo_bio.robust.tuning import Factor, Ladder, objective_expansion

_ROUNDS = 30


@progress.task("the robust optimization")
def robust_optimize(
    model: Model,
    uncertain: Any,
    *,
    problem: Problem | None = None,
    criterion: Criterion = "mean",
    weight: float | None = None,
    specification: Comparisons = (),
    probability: float | Mapping[Any, float] | None = None,
    order: int | None = None,
    rule: Rule = "auto",
    tolerance: float = 0.02,
    max_nodes: int = 300,
    samples: int = 10_000,
    method: Transcription = "shooting",
    seed: int = 0,
    threads: int | None = None,
    solver: SolverOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> RobustOptimum:
    """Find the decisions that are best over all that the model may be. `problem` is as in `optimize`.

    uncertain: distributions or Intervals by name, a Fit, a Posterior, or a list of such independent parts.
    criterion: the objective's "mean"; its mean worsened by `weight` times its variance ("mean-variance") or its
        standard deviation ("mean-sd"); its "worst-case" over intervals; or the "probability" of `specification`.
    specification: limits at the end of the batch that need not hold, but whose probability is reported.
    probability: with which each limit must hold, or such shares by limit. Other limits hold at every node.
    order: of the expansion. By default it is raised, up to `max_nodes`, until the moments that the criterion needs
        are within `tolerance` standard deviations of those of an even sample.
    samples: the number of fresh random batches that check the answer.
    """
    operation = Operation(warned(model, warnings_in(uncertain)), as_problem(problem, keywords))
    robust_problem = RobustProblem(operation, uncertain, probability, specification, samples, seed, threads)
    statement = _statement(robust_problem, criterion, weight)
    ladder = None if criterion == "worst-case" else Ladder(robust_problem, order, rule, tolerance, max_nodes)
    search = _Search(statement, ladder)
    one_of(method, METHODS, "method")
    solver = solver or SolverOptions()

    with progress.task("without uncertainty"):
        nominal = EnsembleEvaluation(robust_problem, solve_operation(operation, "shooting", seed, solver).vector)
    solution, ensemble = search.run(nominal, method, solver)
    with progress.task("the check"):
        check = ensemble.check()
        check.require_confirmed()
        value = search.value(ensemble, check)
        return RobustOptimum.of(
            criterion,
            value,
            ensemble,
            check,
            nominal,
            solution.verification,
            nodes=search.nodes,
            order=statement.design.order if statement.design else None,
            expansion=objective_expansion(ensemble),
            notes=search.notes(),
        )


def _statement(robust_problem: RobustProblem, criterion: str, weight: float | None) -> Statement:
    one_of(criterion, CRITERIA, "criterion")
    constraints = [
        item for item in robust_problem.constraints if item.kind != "specification" and item.constraint.sense != "=="
    ]
    if robust_problem.disturbances:
        raise InputError(
            "an expansion cannot take a value that changes in time; use the backoff scheme",
            f"uncertain.{next(iter(robust_problem.disturbances))}",
        )
    if weight is not None and (finite(weight, "weight") < 0 or not criterion.startswith("mean-")):
        raise InputError(
            "a weight is zero or more, and belongs to the criterion 'mean-variance' or 'mean-sd'", "weight"
        )
    if criterion == "probability" and not any(item.kind == "specification" for item in robust_problem.constraints):
        raise InputError("say what is to be likely, as in 'P*V >= 500'", "specification")
    for name, family in zip(robust_problem.joint.names, robust_problem.joint.families, strict=True):
        if criterion == "worst-case" and family != LEGENDRE:
            raise InputError(f"a worst case needs an interval for every name, and {name!r} has none", "uncertain")
    over_box = criterion == "worst-case" or robust_problem.only_intervals
    if over_box and any(item.probability for item in constraints):
        raise InputError("over intervals the limits always hold; remove this, or use distributions", "probability")
    if over_box:
        robust_problem.corners = []
    if robust_problem.corners and not all(item.probability for item in constraints):
        raise InputError("with intervals beside distributions, every limit needs one, such as 0.95", "probability")
    return Statement(robust_problem, criterion, 1.0 if weight is None else weight, over_box)


class _Search:
    """Solves the program, tries the answer on an ensemble, and restates the program until nothing changes."""

    def __init__(self, statement: Statement, ladder: Ladder | None) -> None:
        self.statement, self.robust_problem, self._ladder = statement, statement.robust_problem, ladder
        self._factors = {}
        for item in self.robust_problem.constraints:
            if item.probability:
                aim = self.robust_problem.aim(item.probability)
                self._factors[item] = Factor(float(special.ndtri(aim)), aim, (aim + item.probability) / 2)
        statement.factors = {item: factor.value for item, factor in self._factors.items()}

    @property
    def nodes(self) -> int:
        return len(self.statement.extremes) + (len(self.statement.design.nodes) if self.statement.design else 0)

    def run(
        self, ensemble: EnsembleEvaluation, method: str, solver: SolverOptions
    ) -> tuple[Solution, EnsembleEvaluation]:
        statement, operation, seed = self.statement, self.robust_problem.operation, self.robust_problem.seed
        self._observe(ensemble)
        if statement.criterion == "worst-case":
            statement.extremes.append(Extremes(ensemble).of_objective(-operation.sign)[0])
        else:
            # A sparse grid has negative weights, which a search across kinks would exploit.
            families = self.robust_problem.joint.families
            statement.design = design(
                families, 2 if len(families) == 1 else 1, "regression" if families[3:] else "tensor"
            )
        self._add_extremes(ensemble)
        if solver.starts > 1:
            with progress.task("the coarse search"):
                program = statement.program(ensemble.vector, exploring=True)
                program.precision = 1e-5
                ensemble = EnsembleEvaluation(
                    self.robust_problem, operation.chosen(solve(program, "shooting", seed, solver).values)
                )
            self._observe(ensemble)
            self._add_extremes(ensemble)
        self._choose_order(ensemble)
        transcription = "shooting"
        for turn in range(_ROUNDS):
            with progress.task(f"round {turn + 1} on {self.nodes} nodes"):
                solution = solve(statement.program(ensemble.vector), transcription, seed, replace(solver, starts=1))
                ensemble = EnsembleEvaluation(self.robust_problem, operation.chosen(solution.values))
                restated = self._observe(ensemble) | self._choose_order(ensemble) | self._add_extremes(ensemble)
                if restated or self._tune_factors(ensemble, solution):
                    continue
            if transcription == method:
                return solution, ensemble
            transcription = method
        raise SolveError(
            f"the robust optimization has not settled after {_ROUNDS} rounds; state an order, or narrow the uncertainty"
        )

    def value(self, ensemble: EnsembleEvaluation, check: EnsembleCheck) -> float:
        """The criterion, from fresh batches. Over a box, any of them that breaks a limit refutes the answer."""
        statement, sign = self.statement, self.robust_problem.operation.sign
        for item, chance in zip(self.robust_problem.constraints, check.limits, strict=True):
            if statement.over_box and _is_inequality(item) and chance.probability < 1:
                raise SolveError(
                    f"no verified robust solution: a fresh batch breaks {chance.limit!r} by {chance.excess:.3g}; "
                    "the model is very uneven over the intervals, so narrow them"
                )
        if statement.criterion == "worst-case":
            return sign * max(statement.worst, float(np.max(sign * check.objectives)))
        if statement.criterion == "probability":
            return check.specification or 0.0
        spread = {"mean": 0.0, "mean-sd": check.sd, "mean-variance": check.sd**2}[statement.criterion]
        return check.mean + sign * statement.weight * spread

    def notes(self) -> list[str]:
        ladder = self._ladder
        if ladder is None or ladder.error <= ladder.tolerance:
            return []
        return [
            f"The expansion's moments are {ladder.error:.2g} standard deviations from the sampled ones, above the "
            f"tolerance of {ladder.tolerance:g}. The figures are sampled and stand, but better decisions may exist; "
            "raise max_nodes."
        ]

    def _observe(self, ensemble: EnsembleEvaluation) -> bool:
        """Note the scales, and say whether another limit has turned out to vary between batches."""
        statement, outcomes = self.statement, ensemble.tuning[0]
        statement.scales = dict(outcomes.scales.items())
        statement.scales[None] = float(np.abs(outcomes.objective).mean()) or 1.0
        new = {item for item in self.robust_problem.constraints if not outcomes.is_certain(item)} - statement.varying
        statement.varying |= new
        return bool(new)

    def _choose_order(self, ensemble: EnsembleEvaluation) -> bool:
        if self._ladder is None:
            return False
        before, now = self.statement.design, self._ladder.climb(ensemble, self.statement.criterion)
        self.statement.design = now
        return before is None or (before.rule, before.order) != (now.rule, now.order)

    def _add_extremes(self, ensemble: EnsembleEvaluation) -> bool:
        """Add each point of the box that is worse than those in the program: for a limit, or for the worst case."""
        statement, sign = self.statement, self.robust_problem.operation.sign
        if not statement.over_box:
            return False
        extremes, count = Extremes(ensemble), len(statement.extremes)

        def add(point: Array) -> None:
            if not any(np.array_equal(point, other) for other in statement.extremes):
                statement.extremes.append(point)

        if statement.criterion == "worst-case":
            point, statement.worst = extremes.of_objective(sign)
            known = np.max(sign * ensemble.run(np.array(statement.extremes)).objective)
            if statement.worst > known + PATH_TOLERANCE * statement.scales[None]:
                add(point)
        for item in self.robust_problem.constraints:
            if _is_inequality(item) and item in statement.varying:
                point, excess = extremes.of_limit(item)
                if not statement.extremes or excess > 0.75 * SLACK * statement.scales[item]:
                    add(point)
        return len(statement.extremes) > count

    def _tune_factors(self, ensemble: EnsembleEvaluation, solution: Solution) -> bool:
        statement, changed = self.statement, False
        for item, factor in self._factors.items():
            if item in statement.varying:
                active = solution.worst[item.label] > -PATH_TOLERANCE * statement.scales[item]
                changed |= factor.tune(ensemble.share(item), active)
                statement.factors[item] = factor.value
        return changed


def _is_inequality(item: ChanceConstraint) -> bool:
    return item.kind != "specification" and item.constraint.sense != "=="
