"""IDP as the global search that leads the gradient solvers to the best basin.

It first takes a quick look, on few stages. Only if the descents from there and from the model's own values end at
different optima does it search in full.
"""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solution import Phase
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import IntegrationError
from pyomo_bio.idp.driver import cost_of, solve_idp
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.idp.result import IdpResult
from pyomo_bio.idp.stages import Staging
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.model.decisions import HORIZON, Decisions, Stages
from pyomo_bio.model.model import system_of
from pyomo_bio.nlp import external
from pyomo_bio.optimization.by_idp import NAME, control_problem, phase_of, reshaped, searched
from pyomo_bio.optimization.decided import DecidedBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget, SolverOptions

_MOST_WORK = 8e9  # the operations of one search, beyond which it is made on fewer stages
_MOST_INSTRUCTIONS = 5000  # the solves of algebraic states soon pass this
_FEWEST_STAGES = 8
_QUICK_STAGES = 12
_DISTINCT = 0.05  # of a decision's range
_OFF = 1e-3  # of a feed's largest value
_NEARLY_FEASIBLE = 0.05  # of a limit's scale; a penalty leaves about so much after few iterations
# The gradient solvers finish the work, so a lead need only reach the right basin. The damping keeps the controls
# from being ragged where the objective does not care.
_FULL = IdpOptions(
    first=replace(IdpOptions.first, iterations=30, stop=1e-5, stop_history=5),
    second=replace(IdpOptions.second, iterations=20, stop=1e-6, stop_history=5, relative_damping=1e-4),
)
_QUICK = replace(
    _FULL,
    first=replace(_FULL.first, iterations=8),
    second=replace(_FULL.second, iterations=4),
    restarts=3,
    hops=0,
    threads=1,  # so short a search is mostly Python, which threads only hinder
)


def led_by_idp(
    operation: Operation, method: str, seed: int, solver: SolverOptions, idp: IdpOptions | None
) -> DecidedBatch:
    """IDP, and then the gradient solvers from its answers. They run alone where IDP cannot serve."""
    external.require(solver)
    began, budget = time.perf_counter(), Budget(NAME, solver.time_limit)
    try:
        lead = _Lead(operation, seed, budget, idp)
    except (TooLarge, IntegrationError) as error:
        phase = Phase("idp", f"left out: {str(error).partition(';')[0]}", 0, time.perf_counter() - began)
        program = operation.program()
        solution = solve(program, method, seed, solver, budget=budget, may_be_late=True)
        checked = replace(solution.verification, phases=(phase, *solution.verification.phases))
    else:
        operation, program = lead.operation, lead.program
        if solver.starts == SolverOptions.starts and lead.replaces_scattered_starts:
            solver = replace(solver, starts=1)
        solution = solve(program, method, seed, solver, budget=budget, guide=lead, may_be_late=True)
        search, *later = solution.verification.phases
        search = replace(search, seconds=max(search.seconds - sum(phase.seconds for phase in lead.phases[1:]), 0.0))
        solvers = f"IDP, then {solution.verification.solver}"
        checked = replace(solution.verification, solver=solvers, phases=(*lead.phases, search, *later))
    return DecidedBatch.solved(operation, program, replace(solution, verification=checked))


class _Lead:
    """A Guide for the operation's `program`. The user's own options of IDP are followed in one search."""

    def __init__(self, operation: Operation, seed: int, budget: Budget, idp: IdpOptions | None) -> None:
        began = time.perf_counter()
        self._problem, self._seed, self._budget, self._is_done = control_problem(operation), seed, budget, bool(idp)
        if idp:
            found = searched(self._problem, idp, seed, self._is_late)
        else:
            _require_small(self._problem)
            found = solve_idp(_on_fewer(self._problem, _QUICK_STAGES), _QUICK, seed, self._is_late)
        self.phases = [phase_of(found, began)]
        self.operation = reshaped(operation, found, idp)
        self.program: Program = self.operation.program()
        self.starts = self._starts(found, most=3)
        self.replaces_scattered_starts = found.violation < _NEARLY_FEASIBLE

    def go_on(self) -> list[Array]:
        began, more = time.perf_counter(), []
        with contextlib.suppress(TooLarge, IntegrationError):
            if not self._is_done and not self._is_late():
                found = solve_idp(_affordable(self._problem), _FULL, self._seed, self._is_late)
                self.phases.append(phase_of(found, began))
                more = self._starts(found, most=2)
        self.starts[:0] = more
        return more

    def neighbour(self, z: Array, direction: int) -> Array:
        """The profiles a stage earlier, or later. Each stage in which a switch may fall makes an optimum."""
        kinds, values = self.operation.decisions.kinds, self.program.values(z)
        counts = {name: len(values[name]) for name in values if isinstance(kinds[name], Stages)}
        for name, count in counts.items():
            continued = np.pad(values[name], 1, "edge")
            if self.program.groups[name].lower[0] == 0:  # a feed that begins later is off until then
                continued[0] = 0
            values[name] = continued[1 + direction :][:count]
        if counts and self.operation.decisions.free_horizon:  # what follows the switch keeps its duration
            values[HORIZON] = values[HORIZON] * (1 - direction / max(*counts.values(), 2))
        return self.program.point(values)

    def begun_earlier(self, z: Array) -> Array | None:
        """Each feed that is off at first begins a stage sooner, and gives the same amount until its peak."""
        values, is_changed = self.program.values(z), False
        for name, feed in values.items():
            if isinstance(self.operation.decisions.kinds[name], Stages) and self.program.groups[name].lower[0] == 0:
                first = int(np.argmax(feed > _OFF * feed.max()))
                if first:
                    stop = int(np.argmax(feed)) + 1
                    amounts = np.cumsum([0, *feed[first:stop]])
                    edges = np.linspace(0, stop - first, stop - first + 2)  # the new ones, counted in the old stages
                    feed[first - 1 : stop] = np.diff(np.interp(edges, np.arange(len(amounts)), amounts))
                    is_changed = True
        return self.program.point(values) if is_changed else None

    def _is_late(self) -> bool:
        return self._budget.left < self._budget.seconds / 2  # the rest is for the gradient solvers

    def _starts(self, found: IdpResult, most: int) -> list[Array]:
        """The best search's decisions, and those of the next best that differ from them."""
        decisions = self.operation.decisions
        vectors = [found.vector if len(found.vector) == len(decisions.start) else decisions.vector(found.decisions)]
        for other in map(decisions.vector, found.others[1:]):
            if np.abs((other - np.array(vectors)) / decisions.scales).max(axis=1).min() > _DISTINCT:
                vectors.append(other)
        parts = decisions.slices.items()
        return [self.program.point({name: vector[part] for name, part in parts}) for vector in vectors[:most]]


def _require_small(problem: ControlProblem) -> None:
    system = system_of(problem.model, problem.integrands)
    functions = (system.rate, system.initial, *system.jumps, *system.trigger_jumps)
    if sum(function.n_instructions() for function in functions) > _MOST_INSTRUCTIONS:
        raise TooLarge("the model would take too long to compile")


def _on_fewer(problem: ControlProblem, most: int) -> ControlProblem:
    """The problem with at most so many equal stages for each input."""
    kinds = dict(problem.decisions.kinds)
    for name, kind in kinds.items():
        if isinstance(kind, Stages) and (kind.count or 0) > most:
            max_move = kind.max_move and kind.max_move * (kind.count or 0) / most  # the same steepness
            kinds[name] = Stages(most, kind.interpolation, kind.bounds, max_move=max_move)
    return replace(problem, decisions=Decisions(problem.model, problem.decisions.horizon, kinds))


def _affordable(problem: ControlProblem) -> ControlProblem:
    """A search's cost grows with the square of the stages, so a costly problem is searched on fewer."""
    while (excess := cost_of(Staging(problem, _FULL), _FULL) / _MOST_WORK) > 1:
        count = max(kind.count or 0 for kind in problem.decisions.kinds.values() if isinstance(kind, Stages))
        if count <= _FEWEST_STAGES:
            raise TooLarge("the model costs too much to integrate so often")
        problem = _on_fewer(problem, max(int(count / max(excess**0.5, 2)), _FEWEST_STAGES))
    return problem
