"""The iterative backoff scheme of Srinivasan, Bonvin, Visser and Palanki (2003), section 3.4."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.caveats import warnings_in
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.engine.solution import Solution
from pyomo_bio.errors import InfeasibleError, InputError, SolveError, one_of
from pyomo_bio.model.model import Model, warned
from pyomo_bio.model.profile import Profile
from pyomo_bio.optimization.decided import DecidedBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import solve_operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import METHODS, SolverOptions, Transcription
from pyomo_bio.robust.backed_off import BackedOff, Tightening, name_of_limit
from pyomo_bio.robust.ensemble import SLACK, ChanceConstraint, EnsembleEvaluation, RobustProblem
from pyomo_bio.robust.margins import Margin
from pyomo_bio.robust.result import BackoffRound, RobustOptimum

_ROUNDS = 40
_URGENT_ROUNDS = 10  # a scheme that may yield then gives its last plan, whose chances are sampled like any other's
_RETREATS = 5
_MOMENT = 1e-6  # of a batch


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
    """Optimize the model as it is, with each limit moved inwards, moment by moment, until it holds with `probability`.

    uncertain: as in `propagate`. An Interval counts with its worst value.
    propagation: what tells in which direction a limit is reached soonest: the "covariance", or the worst batches in
        "sampling". Sampling tunes the backoffs' size in both cases.
    """
    one_of(propagation, ("covariance", "sampling"), "propagation")
    one_of(method, METHODS, "method")
    operation = Operation(warned(model, warnings_in(uncertain)), as_problem(problem, keywords))
    robust_problem = RobustProblem(operation, uncertain, probability, (), samples, seed, threads)
    scheme = Scheme(robust_problem, propagation, method, solver or SolverOptions())
    if not scheme.margins:
        raise InputError("a backoff needs a path or terminal limit with <= or >=, and its probability", "probability")
    decided = scheme.run()
    nominal, ensemble = scheme.ensembles
    with progress.task("the check"):
        check = ensemble.check()
        check.require_confirmed()
        result = RobustOptimum.of(
            "backoff",
            decided.outcome.objective,
            ensemble,
            check,
            nominal,
            decided.verification,
            nodes=1 + sum(len(margin.critical) for margin in scheme.margins),
            history=scheme.history,
        )
    return replace(result, backoff_profiles=scheme.profiles(result.horizon))


class Scheme:
    """Solves with the backoffs, sizes them anew for the answer, and repeats.

    may_yield: where no plan keeps the backoffs, take the least bad one. `out_of_reach` then has those limits.
    ensembles: of the optimum without backoffs, and of the last round's.
    """

    def __init__(
        self,
        robust_problem: RobustProblem,
        propagation: str,
        method: str,
        solver: SolverOptions,
        may_yield: bool = False,
    ) -> None:
        self._problem, self._method, self._solver = robust_problem, method, solver
        self._may_yield, self._yields = may_yield, False
        self._retreats = 0
        self.margins = [
            Margin(robust_problem, item, propagation) for item in robust_problem.constraints if item.probability
        ]
        self.history: list[BackoffRound] = []
        self.ensembles: list[EnsembleEvaluation] = []
        self.out_of_reach: set[ChanceConstraint] = set()

    def run(self) -> DecidedBatch:
        operation = self._problem.operation
        decided = self._without_backoffs()
        first = ensemble = EnsembleEvaluation(self._problem, decided.vector)
        source, worst = "none", dict[str, float]()
        for turn in range(_ROUNDS):
            settled = [self._revise(margin, ensemble, worst) for margin in self.margins]
            sizes = {name_of_limit(margin.item): margin.applied[1] for margin in self.margins}
            self.history.append(BackoffRound(source, float(ensemble.nominal.objective[0]), sizes))
            self.ensembles = [first, ensemble]
            if all(settled) or (self._may_yield and turn == _URGENT_ROUNDS):
                return decided
            source = "sampling" if any(margin.is_tuned for margin in self.margins) else self.margins[0].propagation
            with progress.task(f"round {turn + 1}"):
                solution = self._solve(ensemble)
                decided = DecidedBatch(operation, operation.chosen(solution.values), solution.verification)
                ensemble, worst = EnsembleEvaluation(self._problem, decided.vector), solution.worst
        raise SolveError(
            f"the backoffs have not settled after {_ROUNDS} rounds; try the other propagation, or another criterion"
        )

    def profiles(self, horizon: float) -> dict[str, Profile]:
        """Each path limit's backoff along the batch."""
        profiles = {}
        for margin in (margin for margin in self.margins if margin.item.kind == "path"):
            values = margin.applied[0]
            times = np.linspace(0, horizon, len(values))
            profiles[name_of_limit(margin.item)] = Profile(times.tolist(), values.tolist(), "linear")
        return profiles

    def _without_backoffs(self) -> DecidedBatch:
        operation = self._problem.operation
        if not (self._may_yield and _begins_broken(operation)):  # which spares a search that is bound to fail
            try:
                return solve_operation(operation, self._method, self._problem.seed, self._solver)
            except InfeasibleError:
                if not self._may_yield:
                    raise
        solution = self._least_bad({}, operation.decisions.start, self._solver)
        return DecidedBatch(operation, operation.chosen(solution.values), solution.verification)

    def _revise(self, margin: Margin, ensemble: EnsembleEvaluation, worst: Mapping[str, float]) -> bool:
        item = margin.item
        is_binding = worst.get(name_of_limit(item), -np.inf) > -SLACK * ensemble.nominal.scales[item]
        return margin.revise(ensemble, is_binding, item in self.out_of_reach)

    def _solve(self, ensemble: EnsembleEvaluation) -> Solution:
        solver = replace(self._solver, starts=1)
        while True:
            tightenings = {margin.item: self._tightening(margin, ensemble) for margin in self.margins}
            if self._yields:
                return self._least_bad(tightenings, ensemble.vector, solver)
            try:
                return BackedOff(self._problem, tightenings, ensemble.vector).best(self._method, solver)
            except InfeasibleError as error:
                if self._may_yield:
                    return self._least_bad(tightenings, ensemble.vector, solver)
                self._retreat(error)

    def _least_bad(
        self, tightenings: Mapping[ChanceConstraint, Tightening], start: Array, solver: SolverOptions
    ) -> Solution:
        program = BackedOff(self._problem, tightenings, start)
        solution = program.least_bad(self._method, solver)
        self._yields, self.out_of_reach = True, program.out_of_reach
        return solution

    def _retreat(self, error: InfeasibleError) -> None:
        self._retreats += 1
        if self._retreats > _RETREATS or self._problem.only_intervals:
            limits = ", ".join(repr(margin.item.label) for margin in self.margins if margin.backs_off)
            raise InfeasibleError(
                f"no operation keeps a backoff from {limits}; "
                f"lower the probability, or narrow the uncertainty ({error})"
            ) from None
        for margin in self.margins:
            margin.retreat()

    def _tightening(self, margin: Margin, ensemble: EnsembleEvaluation) -> Tightening:
        points = margin.points(ensemble, margin.critical).tolist() if margin.critical else []
        names = self._problem.joint.names  # a point's further values are disturbances, which the program does not take
        return Tightening([dict(zip(names, point, strict=False)) for point in points], margin.remainder)


def _begins_broken(operation: Operation) -> bool:
    """Whether the model's own batch is past a path limit at its very start."""
    if not operation.path:
        return False
    model, horizon = operation.applied(operation.decisions.start)
    program = Program("the start")
    batch = program.trajectory(model, _MOMENT * horizon)
    values = evaluate(program, batch.at([limit.quantity for limit in operation.path], [0.0]), tight=False)
    return any(limit.is_broken(value) for limit, value in zip(operation.path, values.tolist(), strict=True))
