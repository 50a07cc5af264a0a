"""An operation solved by IDP alone."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable

import numpy as np

from pyomo_bio.engine.candidates import restored
from pyomo_bio.engine.program import GAP_TOLERANCE
from pyomo_bio.engine.search import require_feasible
from pyomo_bio.engine.shooting_nlp import LEAST_SIZE, ShootingNlp
from pyomo_bio.engine.solution import Phase, Verification
from pyomo_bio.engine.solve import STATIONARY
from pyomo_bio.engine.verification import PointCheck, verify
from pyomo_bio.errors import InputError, SolveError, located
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.idp.result import IdpResult
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.model import state_name
from pyomo_bio.optimization.decided import DecidedBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget, SolverOptions

NAME = "the optimization"
_RUNAWAY = 1e12


def control_problem(operation: Operation) -> ControlProblem:
    return ControlProblem(
        model=operation.model,
        decisions=operation.decisions,
        final=operation.final,
        sign=operation.sign,
        integrands=operation.integrands,
        path=operation.path,
        terminal=operation.terminal,
    )


def alone(operation: Operation, seed: int, solver: SolverOptions, idp: IdpOptions | None) -> DecidedBatch:
    """IDP's own point, checked by CVODES. It is moved only as far as is needed to bring it within the limits."""
    began, budget = time.perf_counter(), Budget(NAME, solver.time_limit)
    try:
        found = searched(control_problem(operation), idp, seed, lambda: budget.left <= 0)
    except TooLarge as error:
        raise InputError(f"{error.reason}; use the default method", "method") from None
    phases, began = [phase_of(found, began)], time.perf_counter()
    operation = reshaped(operation, found, idp)
    for name, part in operation.decisions.slices.items():
        if (
            np.abs(found.vector[part] - operation.decisions.start[part]).max()
            > _RUNAWAY * operation.decisions.scales[part][0]
        ):
            raise SolveError(f"the objective improves without end as {name!r} grows; give it bounds")
    program = operation.program(start=found.vector)
    is_late, nlp = budget.left <= 0, ShootingNlp(program, Budget(NAME, math.inf))
    objectives = np.abs(found.history["objective"])
    nlp.least_objective_size = LEAST_SIZE * float(objectives[np.isfinite(objectives)].max(initial=0.0))
    point = nlp.at(program.guess, True)
    nlp.measure_scales(point)
    check = verify(nlp, point.z)
    gap = abs(operation.sign * found.objective - check.point.objective) / nlp.objective_size(check.point)
    if not gap <= GAP_TOLERANCE:
        remedy = "lower idp.longest or idp.tolerance"
        if idp and idp.state_limits:
            remedy = f"widen idp.state_limits, or {remedy}"
        raise SolveError(
            f"{NAME} has no verified solution: IDP's objective is {found.objective:.6g}, but an independent "
            f"integration gives {operation.sign * check.point.objective:.6g}; {remedy}"
        )
    notes = [
        f"the time limit of {budget.seconds:g} s ended the search, so this is only the best point so far"
    ] * is_late
    if check.broken:
        passed = f"IDP's point passed {check.broken[0]!r} by {check.violation:.2g} of the limit"
        notes.append(f"{passed}, and was moved within it")
        check = _within_limits(nlp, check, budget)
        point = nlp.at(check.point.z, True)
    phases.append(
        Phase(
            "check",
            f"gap {gap:.2g}, violation {check.violation:.2g}",
            nlp.evaluations,
            time.perf_counter() - began,
        )
    )
    stationarity = nlp.stationarity(point)[0]
    status = "optimal" if stationarity <= STATIONARY and not is_late else "feasible"
    checked = Verification(
        status=status,
        method="idp",
        solver="IDP",
        gap=gap,
        violation=check.violation,
        stationarity=stationarity,
        note="; ".join(notes),
        seed=seed,
        phases=tuple(phases),
    )
    outcome = operation.outcome_of(program, point.z, check.point.objective, check.largest)
    return DecidedBatch(operation, operation.chosen(program.values(point.z)), checked, idp=found, known_outcome=outcome)


def searched(problem: ControlProblem, idp: IdpOptions | None, seed: int, is_late: Callable[[], bool]) -> IdpResult:
    for name in idp.state_limits if idp else ():
        with located("idp.state_limits"):
            state_name(problem.model, name)
    return solve_idp(problem, idp, seed, is_late)


def phase_of(found: IdpResult, began: float) -> Phase:
    outcome = f"{found.objective:.6g} after {found.work.iterations} iterations"
    return Phase("idp", outcome, round(found.work.integrations), time.perf_counter() - began)


def _reshapes(idp: IdpOptions | None) -> bool:
    return bool(idp and (idp.discontinuous or any(step.lengths for step in idp.steps)))


def reshaped(operation: Operation, found: IdpResult, idp: IdpOptions | None) -> Operation:
    """The operation on the stages that IDP chose, where it was free to move them or to put jumps between them."""
    if not _reshapes(idp):
        return operation
    operation = copy.copy(operation)
    operation.decisions = Decisions(operation.model, operation.decisions.horizon, found.vary)
    return operation


def _within_limits(nlp: ShootingNlp, check: PointCheck, budget: Budget) -> PointCheck:
    """A penalty leaves the limits passed by a little."""
    check = restored(nlp, check)
    if not check.broken:
        return check
    budget.check()
    require_feasible(nlp, nlp.checked(check.point.z))
    raise SolveError(
        f"{NAME} has no verified solution: IDP's point breaks {check.broken[0]!r} by "
        f"{check.violation:.2%}; give IDP more iterations, or use the default method"
    )
