"""Expressions of a program evaluated by single shooting, with exact derivatives."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.numeric import numeric, pattern
from pyomo_bio.ode.sampler import CHECK_TOLERANCE, SEARCH_TOLERANCE, Samples


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`values` (outputs) and `jacobian` (outputs, variables), which has no columns if it was not asked for."""

    values: Array
    jacobian: Array
    samples: list[Samples]


class Shooting:
    """Evaluates `outputs`, a column of expressions of the program as it stands now."""

    def __init__(self, program: Program, outputs: ca.SX) -> None:
        symbols, free = program.symbols, program.free
        self.samplers = [trajectory.sampler(symbols, free) for trajectory in program.trajectories]
        self._arguments = ca.vertcat(symbols, program.sample_symbols())
        self._outputs = ca.densify(outputs)
        self._values = numeric([self._arguments], [self._outputs])
        jacobian = ca.jacobian(self._outputs, self._arguments)
        self._jacobian = numeric([self._arguments], [jacobian])
        rows, columns = pattern(jacobian)
        count = symbols.numel()
        direct = np.searchsorted(columns, count)
        self._direct = rows[:direct], columns[:direct]
        self._blocks = []  # for each trajectory: its nonzeros, the outputs that read it, and a matrix to hold them
        for trajectory in program.trajectories:
            size = len(trajectory.symbols) * trajectory.symbols[0].numel() if trajectory.symbols else 0
            starts = np.searchsorted(columns, np.arange(count, count + size + 1))
            part = slice(starts[0], starts[-1])
            readers, local = np.unique(rows[part], return_inverse=True)
            block = sparse.csc_array((np.ones(len(local)), local, starts - starts[0]), shape=(len(readers), size))
            self._blocks.append((part, readers[:, None], block))
            count += size

    def fresh(self) -> Shooting:
        other = copy.copy(self)
        other.samplers = [sampler.fresh() for sampler in self.samplers]
        other._blocks = [(part, readers, block.copy()) for part, readers, block in self._blocks]
        return other

    def refine(self) -> None:
        """Integrate a coarse program's trajectories as finely as any other's."""
        for sampler in self.samplers:
            sampler.coarse = False

    def use_cvodes_only(self) -> None:
        for sampler in self.samplers:
            sampler.quick = False

    def __call__(self, z: Array, derivatives: bool = False, tolerance: float = SEARCH_TOLERANCE) -> Evaluation:
        samples = [sampler(z, derivatives, tolerance) for sampler in self.samplers]
        arguments = np.concatenate([z, *(sample.values.ravel() for sample in samples)])
        (values,) = self._values(arguments)
        if not derivatives:
            return Evaluation(values, np.zeros((len(values), 0)), samples)
        (nonzeros,) = self._jacobian(arguments)
        jacobian = np.zeros((len(values), len(z)))
        jacobian[self._direct] = nonzeros[: len(self._direct[0])]
        for sampler, sample, (part, readers, block) in zip(self.samplers, samples, self._blocks, strict=True):
            block.data = nonzeros[part]
            jacobian[readers, sampler.active] += block @ sample.slopes.reshape(block.shape[1], len(sampler.active))
        return Evaluation(values, jacobian, samples)


def evaluate(program: Program, outputs: ca.SX, z: Array | None = None, *, tight: bool = True) -> Array:
    """The values of expressions at `z` (the guess by default), from CVODES; or, if not `tight`, from the search's
    integrator, which is several times faster and good to about 1e-7."""
    return Shooting(program, ca.vec(outputs))(
        program.guess if z is None else z, False, CHECK_TOLERANCE if tight else SEARCH_TOLERANCE
    ).values


def linearize(program: Program, outputs: ca.SX, z: Array | None = None, *, tight: bool = True) -> tuple[Array, Array]:
    """The values of expressions, and their Jacobian by the variables in physical units."""
    z = program.guess if z is None else z
    evaluation = Shooting(program, ca.vec(outputs))(z, True, CHECK_TOLERANCE if tight else SEARCH_TOLERANCE)
    values = program.values(z)
    units = [values[name] if group.log else group.scale for name, group in program.groups.items()]
    return evaluation.values, evaluation.jacobian / np.concatenate([np.zeros(0), *units])
