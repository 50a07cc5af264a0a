"""Collocation where the search has failed. An unstable process defeats single shooting, but not a mesh."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.candidates import Candidate
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.engine.continuation import solve_from_afar
from pyomo_bio.engine.first_mesh import MESH_TOLERANCES
from pyomo_bio.engine.refinement import Setback, collocate, meshes_at, obstacle
from pyomo_bio.engine.shooting_nlp import LEAST_SIZE, ShootingNlp
from pyomo_bio.engine.solution import PhaseLog
from pyomo_bio.errors import IntegrationError
from pyomo_bio.ode.mesh import Mesh, resting_mesh
from pyomo_bio.ode.trajectory import Restarts
from pyomo_bio.options import MAX_ELEMENTS, SolverOptions

_PIECES = 32  # of a batch. An error of 1e-7 then passes the check even where the batch as a whole magnifies it e^200.
_RESTING_ELEMENTS = 96


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A point that was verified piece by piece, each piece from the states in `restarts`, by trajectory."""

    candidate: Candidate
    restarts: list[Restarts | None]


def rescued(nlp: ShootingNlp, nearest: Array | None, options: SolverOptions, log: PhaseLog) -> Piecewise | None:
    """The best of collocations from states that rest at their initial values, and from the search's `nearest` point."""
    if obstacle(nlp) or nlp.program.learns_weights or not nlp.program.trajectories:
        return None
    found, least_size = [], nlp.least_objective_size
    for z, is_cold in [(nlp.program.guess, True), *([] if nearest is None else [(nearest, False)])]:
        with in_pieces(nlp, z):
            try:
                candidate = _collocated(nlp, z, is_cold, options, log)
            except IntegrationError:
                continue
            if candidate:
                found.append(Piecewise(candidate, [trajectory.restarts for trajectory in nlp.program.trajectories]))
    if not found:
        nlp.least_objective_size = least_size
    return min(found, key=lambda item: item.candidate.objective, default=None)


def cut_into_pieces(nlp: ShootingNlp, z: Array) -> None:
    for trajectory in nlp.program.trajectories:
        edges, values = trajectory.edges(nlp.program.symbols, z)
        counts = np.ceil(_PIECES * np.diff(values) / (values[-1] - values[0]) - 1e-6).astype(int).tolist()
        times = [
            edges[k] + (edges[k + 1] - edges[k]) * (j / count)
            for k, count in enumerate(counts)
            for j in range(1, count)
        ]
        trajectory.cut(times)
    nlp.rebuild()


@contextmanager
def in_pieces(nlp: ShootingNlp, z: Array) -> Iterator[None]:
    recipes = [trajectory.recipe for trajectory in nlp.program.trajectories]
    cut_into_pieces(nlp, z)
    try:
        yield
    finally:
        for trajectory, recipe in zip(nlp.program.trajectories, recipes, strict=True):
            trajectory.recipe, trajectory.restarts = recipe, None
        nlp.rebuild()


def _collocated(nlp: ShootingNlp, z: Array, is_cold: bool, options: SolverOptions, log: PhaseLog) -> Candidate | None:
    size = None
    if is_cold:
        meshes = _resting(nlp, z)
    else:
        point = nlp.evaluate(z, True)
        meshes, size = meshes_at(nlp, point, MESH_TOLERANCES[0], None), nlp.objective_size(point)
    if isinstance(meshes, Setback) or obstacle(nlp):
        return None
    progress.report("collocation from afar")
    collocation = Collocation(nlp, z, meshes, size, is_cold)
    if is_cold:  # the search has measured the objective on batches that ran away
        nlp.least_objective_size = LEAST_SIZE * abs(collocation.objective())
    outcome = solve_from_afar(collocation, options)
    nlp.ran(outcome.solver)
    start = "resting states" if is_cold else "the nearest point"
    log.record("collocation", f"{outcome.status} from {start}", outcome.iterations)
    if not outcome.converged:
        return None
    nlp.restart_at(collocation.restarts())
    point = nlp.evaluate(collocation.solution(), True)
    nlp.measure_scales(point)
    # Pieces that do not join yet may have any objective, so there is none to beat.
    refined = collocate(nlp, point, options, log, to_beat=math.inf)
    return refined if isinstance(refined, Candidate) else None


def _resting(nlp: ShootingNlp, z: Array) -> list[Mesh] | Setback:
    trajectories = nlp.program.trajectories
    if any(trajectory.recipe.system.triggers for trajectory in trajectories):
        return Setback("only an integration tells which triggers fire")
    meshes = [resting_mesh(sampler, z, _RESTING_ELEMENTS) for sampler in nlp.shooting.samplers]
    return meshes if sum(mesh.elements for mesh in meshes) <= MAX_ELEMENTS else Setback("too many elements")
