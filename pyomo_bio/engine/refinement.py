"""Collocation from a point of the search, on a mesh that is refined until the check agrees with it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.candidates import PATH_ROUNDS, Candidate, with_peaks
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.engine.continuation import solve_from_nearby
from pyomo_bio.engine.first_mesh import MESH_TOLERANCES, first_meshes
from pyomo_bio.engine.local import descend
from pyomo_bio.engine.program import TIE
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.engine.solution import PhaseLog
from pyomo_bio.engine.verification import verify
from pyomo_bio.errors import IntegrationError
from pyomo_bio.nlp.diagnosis import diagnose
from pyomo_bio.ode.mesh import Mesh, find_mesh
from pyomo_bio.ode.steady import FromSteadyState
from pyomo_bio.options import MAX_ELEMENTS, SolverOptions

BEFORE_COLLOCATION = 1e-7  # the search's precision. Newton's method finishes sooner from there than it would.
_FAR_OUTSIDE = 1e-3  # of a limit's scale. From further out, IPOPT with its small barrier often strays.
_HOPELESS_GAP = 0.01  # one so wide that a finer mesh does not halve is the process's own instability


@dataclass(frozen=True, eq=False)
class Setback:
    """Why collocation has no verified point.

    is_confirmed: False if its solver did not converge, which casts doubt on the point that it started from.
    reached: where it ended, if that keeps the limits and is better than its start.
    """

    reason: str
    is_confirmed: bool = True
    reached: Array | None = None


def obstacle(nlp: ShootingNlp) -> str:
    """Why the program cannot be collocated at all, if so."""
    if any(isinstance(trajectory, FromSteadyState) for trajectory in nlp.program.trajectories):
        return "a steady state has no place on a fixed mesh"
    return "the time limit left no room for collocation" if nlp.budget.left <= 0 else ""


def meshes_at(nlp: ShootingNlp, point: Point, tolerance: float, elements: int | None) -> list[Mesh] | Setback:
    try:
        if tolerance == MESH_TOLERANCES[0] and not elements:
            meshes = first_meshes(nlp, point)
        else:
            pairs = zip(nlp.program.trajectories, point.samples, strict=True)
            meshes = [find_mesh(trajectory, samples, tolerance, elements) for trajectory, samples in pairs]
    except IntegrationError:
        return Setback("the integrator's steps are too many for a mesh")
    count = sum(mesh.elements for mesh in meshes)
    return (
        meshes if count <= MAX_ELEMENTS else Setback(f"a mesh needs {count} elements, past the limit of {MAX_ELEMENTS}")
    )


def collocate(
    nlp: ShootingNlp, point: Point, options: SolverOptions, log: PhaseLog, to_beat: float
) -> Candidate | Setback:
    """The mesh is also refined while the objective is worse than `to_beat`, but the answer may remain so."""
    program, size, forced = nlp.program, nlp.objective_size(point), options.elements
    tolerances = list(MESH_TOLERANCES[:1] if forced else MESH_TOLERANCES)
    reached, last_gap = None, math.inf
    is_in_pieces = any(trajectory.restarts for trajectory in program.trajectories)
    best: Candidate | None = None
    for _ in range(PATH_ROUNDS):
        meshes = Setback(reason) if (reason := obstacle(nlp)) else meshes_at(nlp, point, tolerances[0], forced)
        if isinstance(meshes, Setback):
            return best or meshes
        progress.report("collocation")
        collocation = Collocation(nlp, point.z, meshes, size)
        outcome = solve_from_nearby(collocation, options)
        nlp.ran(outcome.solver)
        elements = sum(mesh.elements for mesh in meshes)
        log.record("collocation", f"{outcome.status} on {elements} elements", outcome.iterations)
        if is_in_pieces:
            nlp.restart_at(collocation.restarts())
        try:
            check = verify(nlp, collocation.solution())
            gap = collocation.gap(check.point, size)
        except (IntegrationError, ArithmeticError, ValueError):
            return best or Setback(f"collocation ended with '{outcome.status}' where no batch can be integrated", False)
        log.record("check", f"gap {gap:.2g}, violation {check.violation:.2g}", 1)
        loss = (check.point.objective - to_beat) / size
        reached = check.point.z if loss < -TIE and not check.broken else reached
        reason = f"collocation's gap to the integrator is {gap:.3g} (at most {program.gap_tolerance:g} passes)"
        if not outcome.converged and len(tolerances) == len(MESH_TOLERANCES) and reached is None:
            tolerances.pop(0)  # where a substrate runs out, a coarse mesh can mislead the solver
            if not is_in_pieces:  # and Newton's method may need a start that is nearer still
                point = descend(nlp, point.z)
            continue
        if not outcome.converged:
            # The diagnosis takes seconds, so it is made only where the solve is about to fail.
            findings = diagnose(collocation.as_pyomo()[0]).findings if forced else ()
            reason = "; ".join([f"{outcome.solver} stopped with '{outcome.status}', and {reason}", *findings])
            return best or Setback(reason, False, reached)
        is_accurate = gap <= program.gap_tolerance
        if is_accurate and not check.broken:
            if best is None or check.point.objective < best.objective:
                best = Candidate("collocation", check, gap)
            if loss <= TIE:
                return best
        elif is_accurate:
            reason = f"collocation's point breaks {check.broken[0]!r} by {check.violation:.2g} of the limit"
        z = check.point.z if (is_accurate and loss <= TIE) or reached is check.point.z else point.z
        if check.broken and check.peaks and is_accurate:
            point, to_beat = with_peaks(nlp, check, z), math.inf  # the new rows have their price
            if check.violation > _FAR_OUTSIDE and not is_in_pieces:
                point = descend(nlp, point.z, precision=BEFORE_COLLOCATION)
            continue
        tolerances.pop(0)
        if not tolerances or gap > max(last_gap / 2, _HOPELESS_GAP):
            break
        last_gap = gap
        if z is not point.z or is_in_pieces:
            point = nlp.evaluate(z, True)
    return best or Setback(reason, True, reached)
