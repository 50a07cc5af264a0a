"""Search, collocate, verify: the one way in which any program is solved."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo.common.gc_manager import PauseGC

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine import export
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.engine.local import descend
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.search import require_feasible, search
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.engine.solution import Phase, Solution, Verification
from pyomo_bio.engine.verification import PointCheck, verify
from pyomo_bio.errors import InputError, IntegrationError, SolveError, one_of
from pyomo_bio.nlp import external
from pyomo_bio.nlp.diagnosis import diagnose
from pyomo_bio.ode.mesh import find_mesh
from pyomo_bio.ode.steady import FromSteadyState
from pyomo_bio.options import MAX_ELEMENTS, METHODS, Budget, SolverOptions, checked_seed

STATIONARY = 5e-3  # near an optimum, the gain that is left is about the square of this
_TIE = 1e-5  # collocation's point is kept unless the search's is better by this share
_MESH_TOLERANCES = (1e-4, 3e-6, 1e-7)
_PATH_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class _Candidate:
    method: str
    check: PointCheck
    gap: float


def solve(
    program: Program,
    method: str = "collocation",
    seed: int = 0,
    options: SolverOptions | None = None,
    hints: Sequence[Array] = (),
) -> Solution:
    """The best verified point of a program, or a SolveError. `hints` are more starts, as vectors `z`."""
    one_of(method, METHODS, "method")
    options = options or SolverOptions()
    external.require(options)
    with progress.task(program.name):
        work = _Solve(program, options, checked_seed(seed))
        try:
            solution = work.run(method, hints)
        except SolveError:
            if export.is_wanted():
                with contextlib.suppress(IntegrationError):  # the solve's own error says more
                    export.write(work.nlp, program.guess, options.elements)
            raise
        if export.is_wanted():
            export.write(work.nlp, solution.z, options.elements)
        return solution


class _Solve:
    def __init__(self, program: Program, options: SolverOptions, seed: int) -> None:
        self.program, self.options, self.seed = program, options, seed
        self.nlp = ShootingNlp(program, Budget(program.name, options.time_limit))
        self.phases: list[Phase] = []
        self._clock = time.perf_counter()

    def run(self, method: str, hints: Sequence[Array]) -> Solution:
        point, note = search(self.nlp, self.options.starts, self.seed, hints, self.options.workers)
        point, best = self._hold_paths(point)
        self._record("search", note or "done", self.nlp.evaluations)
        if method == "collocation" and len(self.nlp.free):
            collocated = self._collocate(point, best)
            if isinstance(collocated, _Candidate):
                best, point = collocated, self.nlp.evaluate(collocated.check.point.z, True)
            elif self.options.elements:
                raise SolveError(
                    f"{self.program.name} has no verified solution on {self.options.elements} elements: "
                    f"{collocated}; use more elements, or leave solver.elements unset"
                )
            else:
                note = "; ".join(filter(None, [note, f"the search's point is returned, because {collocated}"]))
        return self._solution(best, point, note)

    def _record(self, name: str, outcome: str, work: int) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self.phases.append(Phase(name, outcome, work, self._clock - before))

    def _add_peaks(self, check: PointCheck, z: Array) -> Point:
        check.add_peaks(self.nlp)
        point = self.nlp.evaluate(z, True)
        self.nlp.measure_scales(point)
        return point

    def _hold_paths(self, point: Point) -> tuple[Point, _Candidate]:
        """Verify the search's point, and search again while a path limit is broken between its checks."""
        nlp = self.nlp
        check = verify(nlp, point.z)
        for _ in range(_PATH_ROUNDS):
            if not (check.broken and check.peaks):
                break
            point = descend(nlp, self._add_peaks(check, point.z).z)
            require_feasible(nlp, point)
            check = verify(nlp, point.z)
        gap = abs(point.objective - check.point.objective) / nlp.objective_size(point)
        if check.broken or gap > self.program.gap_tolerance:
            what = f"breaks {check.broken[0]!r} by {check.violation:.2%}" if check.broken else f"differs by {gap:.2%}"
            raise SolveError(
                f"{self.program.name} has no verified solution: on a tighter integration the best point {what}; "
                "the model is very sensitive there, so narrow the bounds or smooth its conditions"
            )
        return point, _Candidate("shooting", check, gap)

    def _collocate(self, point: Point, searched: _Candidate) -> _Candidate | str:
        """Collocation's verified point, or the reason why there is none."""
        nlp, forced = self.nlp, self.options.elements
        if any(trajectory.recipe.system.triggers for trajectory in self.program.trajectories):
            if forced:
                raise InputError("an event with `when` is not collocated; leave this unset", "solver.elements")
            return "an event that the states trigger has no place on a fixed mesh"
        if any(isinstance(trajectory, FromSteadyState) for trajectory in self.program.trajectories):
            return "a steady state has no place on a fixed mesh"
        size = nlp.objective_size(point)
        for tolerance in _MESH_TOLERANCES:
            if nlp.budget.left <= 0:
                return "the time limit left no room for collocation"
            progress.report("collocation")
            try:
                pairs = zip(self.program.trajectories, point.samples, strict=True)
                meshes = [find_mesh(trajectory, samples, tolerance, forced) for trajectory, samples in pairs]
            except IntegrationError:
                return "the integrator's steps are too many for a mesh"
            elements = sum(mesh.elements for mesh in meshes)
            if elements > MAX_ELEMENTS:
                return f"a mesh needs {elements} elements, past the limit of {MAX_ELEMENTS}"
            with PauseGC():  # collecting while so many small objects are made would double the time
                collocation = Collocation(nlp, point, meshes)
                outcome = external.solve_nlp(collocation.model, self.options, nlp.budget.left)
            nlp.ran(outcome.solver)
            self._record("collocation", f"{outcome.status} on {elements} elements", outcome.iterations)
            try:
                check = verify(nlp, collocation.solution())
                gap = collocation.gap(check.point, size)
            except (IntegrationError, ArithmeticError, ValueError):
                return f"collocation ended with '{outcome.status}' at a point that cannot be integrated"
            self._record("check", f"gap {gap:.2g}, violation {check.violation:.2g}", 1)
            reason = f"collocation's gap to the integrator is {gap:.3g} (at most {self.program.gap_tolerance:g} passes)"
            if not outcome.converged:
                # The diagnosis takes seconds, so it is made only where the solve is about to fail.
                findings = diagnose(collocation.model).findings if forced else ()
                return "; ".join([f"{outcome.solver} stopped with '{outcome.status}', and {reason}", *findings])
            if gap <= self.program.gap_tolerance:
                loss = (check.point.objective - searched.check.point.objective) / size
                if check.broken:
                    reason = f"collocation's point breaks {check.broken[0]!r} by {check.violation:.2g} of the limit"
                elif loss > _TIE and not forced:
                    reason = f"collocation's point is worse by {loss:.2g} of the objective"
                else:
                    return _Candidate("collocation", check, gap)
            if check.peaks:
                point = self._add_peaks(check, point.z)
            elif forced:
                break
        return reason

    def _solution(self, best: _Candidate, with_slopes: Point, note: str) -> Solution:
        nlp, check = self.nlp, best.check
        if len(with_slopes.excess) != len(nlp.scales):
            with_slopes = nlp.evaluate(with_slopes.z, True)
        stationarity, multipliers = nlp.stationarity(with_slopes)
        enough = max(STATIONARY, 10 * self.program.precision**0.5)
        optimal = best.method == "collocation" or stationarity <= enough
        verification = Verification(
            "optimal" if optimal else "feasible",
            best.method,
            ", then ".join(nlp.solvers) or "CVODES",
            best.gap,
            check.violation,
            stationarity,
            note,
            self.seed,
            tuple(self.phases),
        )
        by_constraint = [multipliers[nlp.owner == index] for index in range(len(self.program.constraints))]
        point = check.point
        return Solution(
            z=point.z,
            values=self.program.values(point.z),
            objective=point.objective,
            residuals=point.residuals,
            weights=nlp.weights,
            jacobian=with_slopes.derivatives()[1],
            worst=check.worst,
            multipliers=by_constraint,
            verification=verification,
            start_objectives=tuple(nlp.start_objectives),
        )
