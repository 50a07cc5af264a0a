"""A program transcribed into one Pyomo model, with a Pyomo.DAE block for each trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_bio.arrays import Array
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.model.block import CollocatedBatch
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.tape import to_pyomo
from pyomo_bio.ode.mesh import POINTS, Mesh
from pyomo_bio.ode.sampler import Samples

_SMALLEST_SCALE = 1e-4  # of a state's peak
_ROOM = 1e-8  # an interior-point method needs some, even where a path limit is met whatever is decided
_ON_BOUND = 1e-7  # of a natural step; about how far the barrier holds a variable from an active bound


class Collocation:
    """`model` is the Pyomo model, started from `point` and scaled by it."""

    def __init__(self, nlp: ShootingNlp, point: Point, meshes: Sequence[Mesh]) -> None:
        self.nlp = nlp
        self._start = point.z
        program = nlp.program
        free = nlp.free.tolist()
        self.model = model = pyo.ConcreteModel(program.name)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.z = pyo.Var(free)
        variables: list[Expression] = point.z.tolist()
        for index, step in zip(free, nlp.steps(point.z).tolist(), strict=True):
            variable = model.z[index]
            variable.value = variables[index]
            variable.bounds = float(nlp.lower[index]), float(nlp.upper[index])
            model.scaling_factor[variable] = 1 / step
            variables[index] = variable  # the fixed ones stay numbers

        model.batch = pyo.Block(range(len(meshes)))
        self._read = [
            self._add_batch(model.batch[index], samples, mesh, variables)
            for index, (samples, mesh) in enumerate(zip(point.samples, meshes, strict=True))
        ]
        (cost,), residuals, excess = to_pyomo(
            [
                program.cost,
                program.residuals * nlp.weights,
                ca.vertcat(ca.SX(0, 1), *(item.excess for item in program.constraints)),
            ],
            ca.vertcat(program.symbols, program.sample_symbols()),
            variables + [item for read in self._read for row in read for item in row],
        )
        model.objective = pyo.Objective(expr=cost + sum(residual**2 for residual in residuals))
        model.scaling_factor[model.objective] = 1 / nlp.objective_size(point)
        model.limit = pyo.Constraint(range(len(excess)))
        for row, (item, scale) in enumerate(zip(excess, nlp.scales.tolist(), strict=True)):
            if not isinstance(item, float):
                room = _ROOM * scale if nlp.on_path[row] else 0.0
                model.limit[row] = item == 0 if nlp.equality[row] else item <= room
                model.scaling_factor[model.limit[row]] = 1 / scale

    def solution(self) -> Array:
        """The variables' values; those that the barrier holds just off a bound are put on it."""
        nlp = self.nlp
        z = self._start.copy()
        z[nlp.free] = [self.model.z[index].value for index in nlp.free.tolist()]
        near = np.zeros(len(z))
        near[nlp.free] = _ON_BOUND * nlp.steps(z)
        return np.select([z - nlp.lower <= near, nlp.upper - z <= near], [nlp.lower, nlp.upper], z)

    def gap(self, integrated: Point, objective_size: float) -> float:
        """The largest relative difference from an integration, over the objective and the states that are read."""
        gap = abs(pyo.value(self.model.objective) - integrated.objective) / objective_size
        trajectories = self.nlp.program.trajectories
        for trajectory, read, samples in zip(trajectories, self._read, integrated.samples, strict=True):
            size = len(samples.peaks)
            exact = np.flatnonzero(trajectory.exact[: len(read)])
            states = np.array([[pyo.value(item) for item in read[row][:size]] for row in exact]).reshape(-1, size)
            differences = np.abs(states - samples.values[exact, :size]) / np.where(samples.peaks > 0, samples.peaks, 1)
            gap = max(gap, differences.max(initial=0.0))
        return float(gap)

    def _add_batch(
        self, block: Any, samples: Samples, mesh: Mesh, variables: list[Expression]
    ) -> list[list[Expression]]:
        """Fill a block, and return the states and inputs at each time that the program reads."""
        layout = samples.layout
        symbols = self.nlp.program.symbols
        names = [f"x_{name}" for name in layout.timeline.system.states]
        axis = range(mesh.elements + 1)
        rate = layout.timeline.system.smooth_segment_rate
        batch = CollocatedBatch(block, layout.timeline, symbols, variables, mesh.edges, axis, POINTS, names, rate)
        self._start_from(batch, samples, mesh)
        places = (layout.state_segment, layout.state_fraction, layout.input_segment, layout.input_fraction)
        return [
            batch.state_at(segment, fraction) + batch.inputs_at(*inputs)
            for segment, fraction, *inputs in zip(*(part.tolist() for part in places), strict=True)
        ]

    def _start_from(self, batch: CollocatedBatch, samples: Samples, mesh: Mesh) -> None:
        """Give the block's variables the integrated values, and scale each variable and equation by them."""
        block = batch.block
        factors = self.model.scaling_factor
        # (1 + elements * POINTS, states): the initial state, then the state at each collocation point.
        states = np.vstack([samples.layout.evaluate(self._start, False)[1], mesh.states])
        firsts = states[:-1:POINTS].copy()  # (elements, states); a segment starts after its jump
        firsts[batch.first_element[:-1]] = samples.starts
        # The derivatives are those of each element's polynomial, so that the collocation equations hold at the start.
        corners = np.concatenate([firsts[:, None], mesh.states.reshape(mesh.elements, POINTS, -1)], axis=1)
        weights = np.array(block.t.get_discretization_info()["adot"])[:, 1:]
        slopes = np.einsum("jk,ejs->eks", weights, corners).reshape(len(mesh.states), -1)
        peaks = np.abs(states).max(axis=0)
        scales = np.maximum(np.abs(states), _SMALLEST_SCALE * np.where(peaks > 0, peaks, 1.0))
        for index, state in enumerate(batch.states):
            inverse = (1 / scales[:, index]).tolist()
            for label, number, factor in zip(batch.labels, states[:, index].tolist(), inverse, strict=True):
                state[label].set_value(number, skip_validation=True)
                factors[state[label]] = factor
            if index not in batch.derivatives:
                continue
            derivative = batch.derivatives[index]
            equations = batch.equations[index]
            factors[block.initial_state[index]] = inverse[0]
            for label, slope, factor in zip(batch.labels[1:], slopes[:, index].tolist(), inverse[1:], strict=True):
                derivative[label].value = slope
                factors[derivative[label]] = factors[equations[label]] = factors[block.balance[index, label]] = factor
        for variable, equation, slope in batch.settle():
            size = abs(variable.value) or 1.0
            # A state that keeps its sign may span many orders of magnitude; one that passes zero keeps its floor.
            keeps_sign = variable.lb is not None and variable.lb >= 0 and size > 1e-20
            factors[variable] = 1 / size if keeps_sign else factors.get(variable, 1 / max(size, _SMALLEST_SCALE))
            factors[equation] = size * factors[variable] / slope
