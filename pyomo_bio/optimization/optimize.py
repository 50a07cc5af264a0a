"""The best operation of one batch."""

from __future__ import annotations

from typing import Literal, Unpack

from pyomo_bio import progress
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, one_of
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.model.decisions import Stages
from pyomo_bio.model.model import Model
from pyomo_bio.optimization.decided import DecidedBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.optimization.result import Optimum, optimum_of
from pyomo_bio.options import METHODS, SolverOptions, Transcription, checked_seed

Method = Transcription | Literal["idp"]


@progress.task("")
def optimize(
    model: Model,
    *,
    problem: Problem | None = None,
    method: Method = "collocation",
    seed: int = 0,
    solver: SolverOptions | None = None,
    idp: IdpOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Optimum:
    """Find the decisions that make the objective best within the limits.

    problem: a Problem; or else give its fields as keywords.
    method: "collocation" searches, collocates and checks; "shooting" does not collocate; "idp" runs IDP alone.
    idp: the settings of IDP, which also leads the search of the other methods where an input has stages.
    """
    one_of(method, (*METHODS, "idp"), "method")
    if not isinstance(idp, IdpOptions | None):
        raise InputError(f"expected IdpOptions(...), not {idp!r}", "idp")
    operation = Operation(model, as_problem(problem, keywords))
    return optimum_of(solve_operation(operation, method, seed, solver, idp))


def solve_operation(
    operation: Operation, method: str, seed: int, solver: SolverOptions | None, idp: IdpOptions | None = None
) -> DecidedBatch:
    """The verified nominal optimum, for every method that needs one. Only this decides whether IDP leads."""
    solver = solver or SolverOptions()
    seed = checked_seed(seed)
    staged = any(isinstance(kind, Stages) for kind in operation.decisions.kinds.values())
    idp_leads = idp is not None or (staged and solver.starts > 1)
    if method != "idp" and not idp_leads:
        program = operation.program()
        return DecidedBatch.solved(operation, program, solve(program, method, seed, solver, may_be_late=True))
    from pyomo_bio.optimization import by_idp, idp_lead  # late, since many commands never need them

    if method == "idp":
        return by_idp.alone(operation, seed, solver, idp)
    return idp_lead.led_by_idp(operation, method, seed, solver, idp)
