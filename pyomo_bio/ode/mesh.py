"""A collocation mesh from the integrator's own steps, with the trajectory to start from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.user_block import spread
from pyomo_bio.ode.sampler import Samples
from pyomo_bio.ode.stepper import steps
from pyomo_bio.ode.trajectory import Trajectory

POINTS = 3
NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])  # Radau IIA, which SciPy's Radau uses too
_SLIVER = 1e-7  # samples closer than this share of a segment share one edge


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: list[Array]  # for each segment, fractions from 0 to 1
    states: Array  # (collocation points, states), without the batch's first point

    @property
    def elements(self) -> int:
        return len(self.states) // POINTS


def find_mesh(trajectory: Trajectory, samples: Samples, tolerance: float, elements: int | None) -> Mesh:
    """Every step becomes an element, and sample times are edges. `elements` asks for an even mesh instead."""
    layout, scale = samples.layout, np.where(samples.peaks > 0, samples.peaks, 1.0)
    all_edges, states = [], []
    for k, (q, start) in enumerate(zip(samples.settings, samples.starts, strict=True)):
        wanted = np.unique(layout.state_fraction[(layout.state_segment == k) & np.array(trajectory.exact, dtype=bool)])
        wanted = wanted[(np.diff(wanted, prepend=0) > _SLIVER) & (wanted < 1 - _SLIVER)]
        stops = np.concatenate([[0.0], wanted, [1.0]])
        if elements:
            stops = spread(stops, max(round(elements * q[1] / q[2]), 1))
        solvers = steps(trajectory.recipe.system, q, start, scale, stops.tolist(), tolerance)
        pieces = [solver.dense_output() for solver in solvers]
        ends = np.array([piece.t for piece in pieces])
        edges = stops if elements else np.concatenate([[0.0], ends])
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES
        if elements:
            states += [pieces[min(np.searchsorted(ends, node), len(ends) - 1)](node) for node in nodes.ravel()]
        else:
            states += [row for piece, fractions in zip(pieces, nodes, strict=True) for row in piece(fractions).T]
        all_edges.append(edges)
    return Mesh(all_edges, np.array(states))
