"""Maximum likelihood over several runs, which for normal noise of a known size is weighted least squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.engine.solution import Phase, Verification
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, SolveError, one_of
from pyomo_bio.estimation.doubts import with_warnings
from pyomo_bio.estimation.linearized_fit import Estimate, LinearizedFit, information_root
from pyomo_bio.estimation.misfit import Misfit, information
from pyomo_bio.estimation.problem import FitProblem, Unknown
from pyomo_bio.estimation.result import Fit
from pyomo_bio.estimation.selection import selected
from pyomo_bio.estimation.soundness import Soundness
from pyomo_bio.estimation.wide_search import search_widely
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Bounds, Names
from pyomo_bio.options import METHODS, Budget, SolverOptions, Transcription
from pyomo_bio.parallel import WorkersLike, run_all

MAX_UNKNOWNS = 5000
_QUANTILE = 0.975
_MANY_RUNS = 20
_WIDELY_SEARCHED = 50  # unknowns; a few hundred starts say nothing of a larger space
_BETTER = 1e-4  # of the objective; a smaller gain is the same optimum, found again


def fit(
    model: Model,
    runs: Run | Iterable[Run],
    estimate: Names = (),
    *,
    measurements: Mapping[str, Measurement] | None = None,
    per_run: Names = (),
    log: Names = (),
    bounds: Mapping[str, Bounds] | None = None,
    prior: Mapping[str, Any] | None = None,
    select: bool = False,
    method: Transcription | None = None,
    seed: int = 0,
    solver: SolverOptions | None = None,
    workers: WorkersLike = None,
) -> Fit:
    """Estimate parameters, constant inputs or initial values (named by their state) from measured runs.

    measurements: the column and noise of each measured quantity. By default columns match states by name.
    per_run: names that get their own value in each run.
    log: names that are searched, and given intervals, on a log scale.
    bounds: replaces the model's bounds by name.
    prior: distributions by name. The estimates are then the peak of likelihood times prior.
    select: hold those that the data do not determine at their given values, unless the data reject these.
    method: "collocation", or "shooting", which is the default for more than 20 runs and for steady states.
    workers: for runs that share no unknown, which are fitted one by one.

    With all noise stated the covariance uses it; otherwise it is scaled by the residuals.
    """
    problem = FitProblem(model, runs, estimate, measurements, per_run, log, bounds, prior)
    if len(problem.unknowns) > MAX_UNKNOWNS:
        raise InputError(f"a fit may have {MAX_UNKNOWNS} unknowns, not {len(problem.unknowns)}; split it", "per_run")
    by_shooting = len(problem.runs) > _MANY_RUNS or problem.has_steady_states
    method = method or ("shooting" if by_shooting else "collocation")
    one_of(method, METHODS, "method")
    fitted = functools.partial(_fitted, seed=seed, solver=solver, workers=workers)
    if not select:
        return with_warnings(fitted(problem, method))
    return with_warnings(selected(problem, fitted, method))


@dataclass(frozen=True, eq=False)
class _Solved:
    values: dict[str, float]
    residuals: Array
    deviations: Array
    jacobian: Array
    other_information: Array
    verification: Verification
    start_objectives: tuple[float, ...] = ()
    fault: str = ""  # why the estimates mean nothing
    may_be_far_off: bool = False
    better_starts: dict[str, float] = field(default_factory=dict)  # by label, if the given ones were far off


def _solve(problem: FitProblem, method: str, seed: int, solver: SolverOptions | None) -> _Solved:
    """The usual search, and wider ones for as long as its end looks wrong: with the guesses' signs, then others."""
    solver = solver or SolverOptions()
    budget = Budget("the fit", solver.time_limit)
    rounds = [False] if solver.starts > 1 and len(problem.unknowns) <= _WIDELY_SEARCHED else []
    if rounds and any(item.bounds[0] < 0 < item.bounds[1] and not item.log for item in problem.unknowns):
        rounds.append(True)

    def from_afar(other_signs: bool) -> _Solved | None:
        try:
            starts = search_widely(problem, other_signs, seed, solver, budget)
            budget.check()
            once = replace(solver, starts=1, time_limit=budget.left)
            return replace(_solve_nearby(problem.changed(starts=starts), method, seed, once), better_starts=starts)
        except SolveError:  # what the usual search has found or reported says more
            return None

    try:
        best = _solve_nearby(problem, method, seed, solver)
    except SolveError:
        is_unbounded = any(np.isinf(item.bounds).any() for item in problem.unknowns)
        found = from_afar(rounds.pop(0)) if rounds and is_unbounded else None
        if found is None:
            raise
        best = found
    for other_signs in rounds:
        found = from_afar(other_signs) if best.may_be_far_off else None
        least = best.start_objectives[0]
        if found and found.start_objectives[0] < least - _BETTER * abs(least):
            best = replace(found, start_objectives=found.start_objectives + best.start_objectives)
    return best


def _solve_nearby(problem: FitProblem, method: str, seed: int, solver: SolverOptions) -> _Solved:
    stated = problem.stated()
    solution = solve(stated.program, method, seed, solver, may_be_late=True)
    values = {label: float(value[0]) for label, value in solution.values.items()}
    residuals, deviations, jacobian, other = information(problem, stated, solution.z, values)
    # An unknown in a formula of the noise acts on the readings' spread alone.
    effects = np.vstack([jacobian, other]) if any(item.formula is not None for item in problem.items) else jacobian
    soundness = Soundness(Misfit.of(problem, residuals, deviations), values, effects)
    verification = solution.verification
    if fault := soundness.fault:
        verification = replace(
            verification, status="feasible", note="; ".join(filter(None, [fault, verification.note]))
        )
    return _Solved(
        values=values,
        residuals=solution.residuals if problem.is_least_squares else residuals,
        deviations=deviations,
        jacobian=jacobian,
        other_information=other,
        verification=verification,
        start_objectives=tuple(sorted([solution.objective, *sorted(solution.start_objectives)[1:]])),
        fault=fault,
        may_be_far_off=soundness.may_be_far_off,
    )


def _serial(solver: SolverOptions | None) -> SolverOptions:
    """The options for a solve that is itself one of many tasks, and so must start no workers."""
    return replace(solver or SolverOptions(), workers=None)


def _solve_one(method: str, seed: int, solver: SolverOptions | None, problem: FitProblem) -> dict[str, Any]:
    return asdict(_solve(problem, method, seed, solver))


def _solve_apart(
    problem: FitProblem, method: str, seed: int, solver: SolverOptions | None, workers: WorkersLike
) -> _Solved:
    """Each run gets a search of its own. The verification is that of the worst."""
    singles = [problem.changed(runs=[index]) for index in range(len(problem.runs))]
    parts = run_all(functools.partial(_solve_one, method, seed, _serial(solver)), singles, workers, "the runs")
    jacobian = np.zeros((problem.rows_of_runs()[-1].stop, len(problem.unknowns)))
    other = np.zeros((0 if problem.is_least_squares else len(problem.unknowns), len(problem.unknowns)))
    for (rows, columns), part in zip(problem.blocks(), parts, strict=True):
        if np.size(part["other_information"]):
            other[np.ix_(columns, columns)] = part["other_information"]
        jacobian[rows, columns] = np.reshape(part["jacobian"], (rows.stop - rows.start, len(columns)))
    checks = [part["verification"] for part in parts]
    unconfirmed = [run.name for run, check in zip(problem.runs, checks, strict=True) if check["status"] != "optimal"]
    phases = [Phase(**phase) for check in checks for phase in check["phases"]]
    methods = [check["method"] for check in checks]
    note = f"{len(parts)} runs were fitted one by one"
    if set(methods) != {method}:
        note += f", {methods.count(method)} of them by {method}"
    if unconfirmed:
        note += f"; optimality is not confirmed for {', '.join(unconfirmed)}"
    work = sum(phase.work for phase in phases)
    seconds = sum(phase.seconds for phase in phases)
    verification = Verification(
        status="feasible" if unconfirmed else "optimal",
        method=method if set(methods) == {method} else "shooting",
        solver=max((check["solver"] for check in checks), key=len),
        gap=max(check["gap"] for check in checks),
        violation=0.0,
        stationarity=max(check["stationarity"] for check in checks),
        note=note,
        seed=seed,
        phases=(Phase("runs", "done", work, seconds),),
    )
    values = {label: value for part in parts for label, value in part["values"].items()}
    residuals, deviations = (np.concatenate([part[key] for part in parts]) for key in ("residuals", "deviations"))
    faults = [
        f"in run {run.name}, {part['fault']}" for run, part in zip(problem.runs, parts, strict=True) if part["fault"]
    ]
    starts = {label: value for part in parts for label, value in part["better_starts"].items()}
    return _Solved(
        values, residuals, deviations, jacobian, other, verification, fault="; ".join(faults), better_starts=starts
    )


def _fitted(problem: FitProblem, method: str, seed: int, solver: SolverOptions | None, workers: WorkersLike) -> Fit:
    if problem.independent:
        solved = _solve_apart(problem, method, seed, solver, workers)
    else:
        solved = _solve(problem, method, seed, solver)
    problem = problem.changed(starts=solved.better_starts)  # a start also stands for its unknown's typical size
    parameters, covariance, freedom = _estimates(problem, solved)
    run_models = {run.name: problem.run_model(index, solved.values) for index, run in enumerate(problem.runs)}
    model = problem.model.with_values(problem.settings(None, solved.values))
    linearized = LinearizedFit(
        problem=Misfit.of(problem, solved.residuals, solved.deviations).problem,
        parameters=parameters,
        model=model,
        run_models=run_models,
        residuals=solved.residuals,
        jacobian=solved.jacobian,
        other_information=solved.other_information,
        degrees_of_freedom=freedom,
        solver=_serial(solver),
        fault=solved.fault,
    )
    return Fit(
        objective=float(solved.residuals @ solved.residuals),
        observations=len(solved.residuals),
        parameters=parameters,
        covariance=covariance,
        model=model,
        run_models=run_models,
        verification=solved.verification,
        degrees_of_freedom=freedom,
        _linearized=linearized,
        starts=_above_the_best(problem, solved),
    )


def _above_the_best(problem: FitProblem, solved: _Solved) -> Array:
    """How far each start ended above the best, in -2 log likelihood."""
    ends = np.array(solved.start_objectives)
    if problem.noise_is_stated or not len(ends):
        return np.asarray(ends - ends[:1])
    ends = np.maximum(ends, 1e-100)
    return np.asarray(problem.counted(solved.residuals) * np.log(ends / ends[0]))


def _estimates(problem: FitProblem, solved: _Solved) -> tuple[dict[str, Estimate], Array, int]:
    unknowns, values = problem.unknowns, solved.values
    magnitudes = problem.magnitudes(values)
    covariance, groups = np.zeros((len(unknowns), len(unknowns))), []
    freedom = problem.counted(solved.residuals)
    for rows, columns in problem.blocks():
        if len(columns):
            block = Covariance(
                information_root(solved.jacobian, solved.other_information, rows, columns),
                magnitudes=magnitudes[columns],
            )
            covariance[np.ix_(columns, columns)] = block.determined_matrix()
            groups += [columns[group].tolist() for group in block.inseparable()]
            freedom -= block.rank
    notes = [""] * len(unknowns)
    quantile = float(special.ndtri(_QUANTILE))
    if not problem.noise_is_stated and freedom > 0:
        covariance = covariance * (solved.residuals @ solved.residuals) / freedom
        quantile = float(special.stdtrit(freedom, _QUANTILE))
    elif not problem.noise_is_stated:
        covariance = np.full_like(covariance, np.nan)
        notes = ["no degrees of freedom are left to estimate the noise; state an sd or add readings"] * len(unknowns)
    for group in groups:
        names = " and ".join(unknowns[index].label for index in group)
        for index in group:
            notes[index] = (
                f"the data determine only a combination of {names}; fix one, or measure something that separates them"
                if len(group) > 1
                else f"{names} has no effect on the readings"
            )
    estimates = {
        item.label: _estimate(item, values[item.label], covariance[index, index], quantile, notes[index])
        for index, item in enumerate(unknowns)
    }
    return estimates, covariance, freedom


def _estimate(unknown: Unknown, value: float, variance: float, quantile: float, note: str) -> Estimate:
    if not math.isfinite(variance):
        return Estimate(value, None, None, note)
    stderr = math.sqrt(variance)
    ends = value + np.array([-1, 1]) * quantile * stderr
    if unknown.log:
        ends = value * np.exp(np.clip((ends - value) / value, -500, 500))
    if min(abs(value - bound) for bound in unknown.bounds) <= 1e-5 * min(
        stderr, max(abs(value), abs(unknown.start)) or 1
    ):
        note = "on a bound, where the interval is only a rough guide"
    lower, upper = np.clip(ends, *unknown.bounds).tolist()
    return Estimate(value, stderr, (lower, upper), note)
