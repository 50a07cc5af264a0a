"""A program transcribed by collocation: each batch on its mesh, with the objective and the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_bio.arrays import Array
from pyomo_bio.engine.collocated_batch import CollocatedBatch
from pyomo_bio.engine.equations import Equations, Operands
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.numeric import NumericFunction, numeric
from pyomo_bio.ode.mesh import Mesh
from pyomo_bio.ode.trajectory import Restarts

_ROOM = 1e-8  # an interior-point method needs some, even where a path limit is met whatever is decided
_ON_BOUND = 1e-7  # of a natural step; about how far the barrier holds a variable from an active bound
_SMOOTHING = 1e-5  # see Equations; it moves the states by about a tenth of the gap that passes
_z, _centre, _weight, _step = (ca.SX.sym(name) for name in ("z", "centre", "weight", "step"))
_PULL = ca.Function("pull", [ca.vertcat(_z, _centre, _weight, _step)], [_weight * ((_z - _centre) / _step) ** 2 / 2])


class Collocation:
    """The equations start from `z` and the meshes' states, and are scaled by them.

    objective_size: what a change of the objective is measured against; by default its magnitude at the start.
    """

    def __init__(
        self, nlp: ShootingNlp, z: Array, meshes: Sequence[Mesh], objective_size: float | None, is_cold: bool = False
    ) -> None:
        self.nlp = nlp
        self.equations = equations = Equations()
        program, free = nlp.program, nlp.free
        self._z = Operands.constant(z.copy())
        self._z[free] = equations.variables(
            "z", free.tolist(), z[free], nlp.steps(z), (nlp.lower[free], nlp.upper[free])
        )
        self.batches = [CollocatedBatch(equations, mesh, number, is_cold) for number, mesh in enumerate(meshes)]
        self._define_given()

        self._reads = [batch.interpolation() for batch in self.batches]
        cost = program.cost + ca.sumsqr(program.residuals * ca.DM(nlp.weights))
        function, operands = self._of_variables(cost)
        self._cost = NumericFunction(function), operands
        equations.minimize(function, operands, objective_size or abs(self.objective()) or 1.0)
        excess = ca.vertcat(ca.SX(0, 1), *(item.excess for item in program.constraints))
        # A row without a free variable would cost IPOPT a degree of freedom.
        variables = ca.vertcat(program.symbols[free.tolist(), 0], program.sample_symbols())
        rows = np.flatnonzero(ca.which_depends(excess, variables, 1, True))
        if len(rows):
            ranges = np.where(nlp.equality[rows], 0.0, -np.inf), _ROOM * nlp.on_path[rows]
            equations.constrain(
                "limit", rows.tolist(), *self._of_variables(excess[rows.tolist()]), nlp.scales[rows], ranges
            )

        if equations.smoothing is not None:
            equations.values[equations.smoothing] = _SMOOTHING

    def add_pull(self) -> None:
        """Add the variables and the term that `pull` sets. Few solves need them."""
        nlp, equations, z = self.nlp, self.equations, self._z[self.nlp.free]
        self._centre = equations.variables("centre", nlp.free.tolist(), z.values, 1.0, (z.values, z.values))
        self._weight = equations.variables("pull", [0], np.zeros(1), 1.0, (0.0, 0.0))
        parts = [z, self._centre, self._weight[0 * nlp.free], Operands.constant(nlp.steps(self._z.values))]
        equations.minimize(_PULL, Operands.joined([part[:, None] for part in parts]), 1.0)

    def pull(self, weight: float) -> None:
        """Add a quadratic around the present variables to the objective, with this curvature in natural steps."""
        self.equations.values[self._centre.columns] = self._now(self._z)[self.nlp.free]
        self.equations.values[self._weight.columns] = weight

    def _define_given(self) -> None:
        if not self.batches:
            return
        given = Operands.joined([batch.given for batch in self.batches])
        symbols = ca.SX.sym("given", len(given.values))
        differences = symbols - ca.vertcat(*(batch.defined_as for batch in self.batches))
        function = ca.Function("given", [ca.vertcat(self.nlp.program.symbols, symbols)], [differences])
        operands, scale = Operands.joined([self._z, given])[None], self.equations.scale[given.columns]
        self.equations.constrain("given", range(len(scale)), function, operands, scale, smooth=False)

    def _of_variables(self, expressions: ca.SX) -> tuple[ca.Function, Operands]:
        """Expressions of the program, with what they read of each batch interpolated from the mesh."""
        program = self.nlp.program
        samples = program.sample_symbols()
        is_read = np.array(ca.which_depends(expressions, samples, 1, False), dtype=bool)
        places, columns, weights, inputs, first = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)], [], 0
        for batch, (corners, shares) in zip(self.batches, self._reads, strict=True):
            layout, size = batch.mesh.layout, len(batch.system.states)
            width = size + len(batch.system.inputs)
            time, row = np.nonzero(is_read[first : first + len(corners) * width].reshape(-1, width)[:, :size])
            used, corner = np.nonzero(shares[time])
            places.append(first + time[used] * width + row[used])
            columns.append(corners[time[used], corner, row[used]])
            weights.append(shares[time[used], corner])
            values = ca.SX(width, len(corners))
            if width > size and len(corners):
                _, u, change = batch.system.split(batch.mesh.expressions[0][:, layout.input_segment.tolist()])
                values[size:, :] = u + change @ ca.diag(ca.DM(layout.input_fraction.tolist()))
            inputs.append(ca.vec(values))
            first += len(corners) * width
        used, slots = np.unique(np.concatenate(columns), return_inverse=True)
        matrix = sparse.csc_array((np.concatenate(weights), (np.concatenate(places), slots)), shape=(first, len(used)))
        weighing = ca.DM(
            ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data.tolist()
        )
        states = ca.SX.sym("states", len(used))
        read = ca.densify(ca.vertcat(ca.SX(0, 1), *inputs) + weighing @ states)
        values = ca.densify(ca.substitute(expressions, samples, read))
        function = ca.Function("program", [ca.vertcat(program.symbols, states)], [values])
        return function, Operands.joined([self._z, Operands(used, self.equations.values[used])])[None]

    def as_pyomo(self) -> tuple[Any, list[Any]]:
        """The Pyomo model at the present values, and its variables."""
        return self.equations.as_pyomo(self.nlp.program.name)

    def _now(self, operands: Operands) -> Array:
        return np.where(operands.columns < 0, operands.values, self.equations.values[operands.columns])

    def objective(self) -> float:
        function, operands = self._cost
        return float(function(self._now(operands)[0])[0][0])

    def solution(self) -> Array:
        """The program's variables; those that the barrier holds just off a bound are put on it."""
        nlp, z = self.nlp, self._now(self._z)
        near = np.zeros(len(z))
        near[nlp.free] = _ON_BOUND * nlp.steps(z)
        return np.select([z - nlp.lower <= near, nlp.upper - z <= near], [nlp.lower, nlp.upper], z)

    def restarts(self) -> list[Restarts | None]:
        """For each batch, the time and the states at each edge between two segments, before the events there."""
        found: list[Restarts | None] = []
        for batch in self.batches:
            times = numeric([self.nlp.program.symbols], [batch.mesh.expressions[0][0, :]])(self.solution())[0][1:]
            states = self._now(batch.corners[np.flatnonzero(np.diff(batch.mesh.segment)), -1])
            found.append(list(zip(times.tolist(), states, strict=True)))
        return found

    def gap(self, integrated: Point, objective_size: float) -> float:
        """The largest relative difference from an integration, over the objective and the states that are read."""
        gaps = [abs(self.objective() - integrated.objective) / objective_size]
        trajectories = self.nlp.program.trajectories
        for trajectory, (columns, weights), samples in zip(trajectories, self._reads, integrated.samples, strict=True):
            exact = np.flatnonzero(trajectory.exact[: len(columns)])
            states = np.einsum("tc,tcs->ts", weights[exact], self.equations.values[columns[exact]])
            differences = np.abs(states - samples.values[exact, : len(samples.peaks)])
            gaps += [(differences / np.where(samples.peaks > 0, samples.peaks, 1)).max(initial=0.0), samples.mismatch]
        return float(np.max(gaps))
