"""An operation solved by IDP: alone, or as the search that leads the gradient solvers to the best basin."""

from __future__ import annotations

import copy
import time
from dataclasses import replace

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import GAP_TOLERANCE
from pyomo_bio.engine.search import require_feasible
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.engine.solution import Phase, Verification
from pyomo_bio.engine.solve import STATIONARY, solve
from pyomo_bio.engine.verification import PointCheck, verify
from pyomo_bio.errors import InputError, IntegrationError, SolveError, located
from pyomo_bio.idp.driver import cost_of, solve_idp
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.idp.result import IdpResult
from pyomo_bio.idp.stages import Staging
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.linalg import least_distance
from pyomo_bio.model.decisions import Decisions, Stages
from pyomo_bio.model.model import state_name, system_of
from pyomo_bio.nlp import external
from pyomo_bio.optimization.decided import DecidedBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget, OutOfTime, SolverOptions

_NAME = "the optimization"
_LEAD_WORK = 8e9  # the operations of one search, beyond which a lead is sought on fewer stages
_LEAD_INSTRUCTIONS = 5000  # the solves of algebraic states soon pass this
_RUNAWAY = 1e12
_FEWEST_STAGES = 8
_RESTORING_STEPS = 15
# The gradient solvers finish the work, so a lead need only reach the right basin. The damping keeps the controls
# from being ragged where the objective does not care.
_LEADING = IdpOptions(
    first=replace(IdpOptions.first, iterations=30, stop=1e-5, stop_history=5),
    second=replace(IdpOptions.second, iterations=20, stop=1e-6, stop_history=5, relative_damping=1e-4),
)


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


def then_solve(
    operation: Operation, method: str, seed: int, solver: SolverOptions, idp: IdpOptions | None
) -> DecidedBatch:
    """IDP, and then the gradient solvers from its answers. They run alone where IDP cannot serve."""
    external.require(solver)
    began, problem, budget = time.perf_counter(), control_problem(operation), Budget(_NAME, solver.time_limit / 2)
    try:
        found = _search(problem, idp, seed, budget) if idp else _lead(problem, seed, budget)
    except (TooLarge, IntegrationError, OutOfTime) as error:
        reason = "it used up half of the time limit" if isinstance(error, OutOfTime) else str(error).partition(";")[0]
        phase, hints = Phase("idp", f"left out: {reason}", 0, time.perf_counter() - began), []
    else:
        operation = _reshaped(operation, found, idp)
        phase, hints = _phase(found, began), _vectors(operation, found)
        if solver.starts == SolverOptions.starts and found.violation < 0.01 and len(found.vector) == len(hints[0]):
            solver = replace(solver, starts=1)
    program = operation.program()
    points = [program.point({name: hint[part] for name, part in operation.decisions.slices.items()}) for hint in hints]
    left = max(solver.time_limit - phase.seconds, solver.time_limit / 2)
    solution = solve(program, method, seed, replace(solver, time_limit=left), points)
    checked = solution.verification
    solvers = f"IDP, then {checked.solver}" if hints else checked.solver
    checked = replace(checked, solver=solvers, phases=(phase, *checked.phases))
    return DecidedBatch(operation, operation.chosen(solution.values), checked)


def alone(operation: Operation, seed: int, solver: SolverOptions, idp: IdpOptions | None) -> DecidedBatch:
    """IDP's own point, checked by CVODES. It is moved only as far as is needed to bring it within the limits."""
    began, budget = time.perf_counter(), Budget(_NAME, solver.time_limit)
    try:
        found = _search(control_problem(operation), idp, seed, budget)
    except TooLarge as error:
        raise InputError(f"{error.reason}; use the default method", "method") from None
    phases, began = [_phase(found, began)], time.perf_counter()
    operation = _reshaped(operation, found, idp)
    for name, part in operation.decisions.slices.items():
        if (
            np.abs(found.vector[part] - operation.decisions.start[part]).max()
            > _RUNAWAY * operation.decisions.scales[part][0]
        ):
            raise SolveError(f"the objective improves without end as {name!r} grows; give it bounds")
    program = operation.program(start=found.vector)
    nlp = ShootingNlp(program, budget)
    objectives = np.abs(found.history["objective"])
    nlp.least_objective_size = 1e-4 * float(objectives[np.isfinite(objectives)].max(initial=0.0))
    point = nlp.at(program.guess, True)
    nlp.measure_scales(point)
    check = verify(nlp, point.z)
    gap = abs(operation.sign * found.objective - check.point.objective) / nlp.objective_size(check.point)
    if not gap <= GAP_TOLERANCE:
        remedy = "lower idp.longest or idp.tolerance"
        if idp and idp.state_limits:
            remedy = f"widen idp.state_limits, or {remedy}"
        raise SolveError(
            f"{_NAME} has no verified solution: IDP's objective is {found.objective:.6g}, but an independent "
            f"integration gives {operation.sign * check.point.objective:.6g}; {remedy}"
        )
    note = ""
    if check.broken:
        note = f"IDP's point passed {check.broken[0]!r} by {check.violation:.2g} of the limit, and was moved within it"
        check, point = _restore(nlp, check)
    phases.append(
        Phase(
            "check",
            f"gap {gap:.2g}, violation {check.violation:.2g}",
            nlp.evaluations,
            time.perf_counter() - began,
        )
    )
    stationarity = nlp.stationarity(point)[0]
    status = "optimal" if stationarity <= STATIONARY else "feasible"
    checked = Verification(
        status=status,
        method="idp",
        solver="IDP",
        gap=gap,
        violation=check.violation,
        stationarity=stationarity,
        note=note,
        seed=seed,
        phases=tuple(phases),
    )
    return DecidedBatch(operation, operation.chosen(program.values(point.z)), checked, idp=found)


def _search(problem: ControlProblem, idp: IdpOptions | None, seed: int, budget: Budget) -> IdpResult:
    for name in idp.state_limits if idp else ():
        with located("idp.state_limits"):
            state_name(problem.model, name)
    return solve_idp(problem, idp, seed, budget.check)


def _lead(problem: ControlProblem, seed: int, budget: Budget) -> IdpResult:
    """A short search. Its cost grows with the square of the stages, so a costly problem is searched on fewer."""
    system = system_of(problem.model, problem.integrands)
    functions = (system.rate, system.initial, *system.jumps, *system.trigger_jumps)
    if sum(function.n_instructions() for function in functions) > _LEAD_INSTRUCTIONS:
        raise TooLarge("the model would take too long to compile")
    while (excess := cost_of(Staging(problem, _LEADING), _LEADING) / _LEAD_WORK) > 1:
        kinds = dict(problem.decisions.kinds)
        for name, kind in kinds.items():
            if isinstance(kind, Stages) and (kind.count or 0) > _FEWEST_STAGES:
                count = max(int((kind.count or 0) / max(excess**0.5, 2)), _FEWEST_STAGES)
                max_move = kind.max_move and kind.max_move * (kind.count or 0) / count  # the same steepness
                kinds[name] = Stages(count, kind.interpolation, kind.bounds, max_move=max_move)
        if kinds == problem.decisions.kinds:
            raise TooLarge("the model costs too much to integrate so often")
        problem = replace(problem, decisions=Decisions(problem.model, problem.decisions.horizon, kinds))
    return solve_idp(problem, _LEADING, seed, budget.check)


def _phase(found: IdpResult, began: float) -> Phase:
    outcome = f"{found.objective:.6g} after {found.work.iterations} iterations"
    return Phase("idp", outcome, round(found.work.integrations), time.perf_counter() - began)


def _reshapes(idp: IdpOptions | None) -> bool:
    return bool(idp and (idp.discontinuous or any(step.lengths for step in idp.steps)))


def _reshaped(operation: Operation, found: IdpResult, idp: IdpOptions | None) -> Operation:
    """The operation on the stages that IDP chose, where it was free to move them or to put jumps between them."""
    if not _reshapes(idp):
        return operation
    operation = copy.copy(operation)
    operation.decisions = Decisions(operation.model, operation.decisions.horizon, found.vary)
    return operation


def _vectors(operation: Operation, found: IdpResult) -> list[Array]:
    """The best search's decisions, and those of the best that differs from it."""
    decisions = operation.decisions
    best = found.vector if len(found.vector) == len(decisions.start) else decisions.vector(found.decisions)
    others = (decisions.vector(other) for other in found.others[1:])
    return [best, *[other for other in others if np.abs((other - best) / decisions.scales).max() > 0.05][:1]]


def _restore(nlp: ShootingNlp, check: PointCheck) -> tuple[PointCheck, Point]:
    """Take the shortest steps that meet the limits. A penalty leaves them passed by a little."""
    free = nlp.free
    for _ in range(_RESTORING_STEPS):
        if check.peaks:
            check.add_peaks(nlp)
        point = nlp.at(check.point.z, True)
        nlp.measure_scales(point)
        if not check.broken:
            return check, point
        steps, z = nlp.steps(point.z), point.z.copy()
        slopes = point.derivatives()[2] * steps / nlp.scales[:, None]
        excess, equal = nlp.checked(z).excess / nlp.scales, nlp.equality
        unit = np.eye(len(free))
        rows = np.vstack([slopes, -slopes[equal], unit, -unit])
        room = np.concatenate([-excess, excess[equal], (nlp.upper - z)[free] / steps, (z - nlp.lower)[free] / steps])
        found = least_distance(rows, -(room + 1e-9))
        if found is None:
            break
        step = found[0]
        z[free] += steps * step / max(1.0, 4 * np.abs(step).max())
        check = verify(nlp, np.clip(z, nlp.lower, nlp.upper))
    require_feasible(nlp, nlp.checked(check.point.z))
    raise SolveError(
        f"{_NAME} has no verified solution: IDP's point breaks {(check.broken or ['a limit'])[0]!r} by "
        f"{check.violation:.2%}; give IDP more iterations, or use the default method"
    )
