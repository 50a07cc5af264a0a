"""The first meshes of a collocation, chosen by the gap that they will leave.

An element is a step of the search's integrator. So stepping through a mesh tells what collocation on it will give,
for a hundredth of the work.
"""

from __future__ import annotations

import contextlib

import numpy as np

from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.errors import IntegrationError
from pyomo_bio.ode.mesh import Mesh, find_mesh, has_jumps

# Of the integrator's error estimate, which is of lower order than the method: the first leaves gaps near 1e-6.
MESH_TOLERANCES = (1e-3, 2e-5, 3e-7)
_THIN = 1e-2  # a tolerance that about halves the elements
_LARGE = 3000  # variables. From about here on, IPOPT's factorizations take longer than all else in a solve.
# As shares of the gap that passes. The solver moves the point, and with it the gap.
_ENOUGH = 0.7
_AIM = 0.1
_HOPELESS = 100  # so wide a gap is the process's own instability


def first_meshes(nlp: ShootingNlp, point: Point) -> list[Mesh]:
    """One for each trajectory. Raises an IntegrationError if they need too many steps."""
    pairs = list(zip(nlp.program.trajectories, point.samples, strict=True))

    def found(tolerance: float, in_one_piece: bool) -> list[Mesh]:
        return [find_mesh(trajectory, samples, tolerance, None, in_one_piece) for trajectory, samples in pairs]

    usual = MESH_TOLERANCES[0]
    if any(has_jumps(*pair) for pair in pairs):
        return found(usual, False)
    try:
        meshes = found(usual, True)
    except IntegrationError:  # its errors may have led it astray
        return found(usual, False)
    gap = _foreseen_gap(nlp, point, meshes, everywhere=False)
    if not gap < _HOPELESS:
        return found(usual, False)
    if gap > _ENOUGH:  # the gap goes with the fifth power of the steps, and the estimate with the fourth
        return found(max(usual * (_AIM / gap) ** (4 / 5), MESH_TOLERANCES[1]), False)
    if gap < _AIM and sum(mesh.states.size for mesh in meshes) >= _LARGE:
        # Steps keep each state accurate at every moment, but many of their errors die away before anything is read.
        with contextlib.suppress(IntegrationError):
            thin = found(_THIN, True)
            if _foreseen_gap(nlp, point, thin, everywhere=True) <= _AIM:
                return thin
    return meshes


def _foreseen_gap(nlp: ShootingNlp, point: Point, meshes: list[Mesh], everywhere: bool) -> float:
    """As a share of the gap that passes. `everywhere` counts the times at which only path limits are read, too."""
    gaps, reads = [0.0], []
    for mesh, samples in zip(meshes, point.samples, strict=True):
        values, size = samples.values.copy(), len(samples.peaks)
        values[:, :size] = mesh.read_states()
        errors = np.abs(values - samples.values)[:, :size] / np.where(samples.peaks > 0, samples.peaks, 1)
        gaps.append((errors if everywhere else errors[np.flatnonzero(mesh.trajectory.exact)]).max(initial=0.0))
        reads.append(values)
    outputs = nlp.shooting.values_from(point.z, reads)
    residuals = outputs[1 : 1 + len(nlp.weights)] * nlp.weights
    with np.errstate(all="ignore"):
        change = abs(outputs[0] + residuals @ residuals - point.objective) / nlp.objective_size(point)
    # A state a hair below zero may leave the objective without a value, and then the states alone must tell.
    return float(np.max([*gaps, np.nan_to_num(change)])) / nlp.program.gap_tolerance
