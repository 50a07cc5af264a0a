"""Expressions of a program evaluated by single shooting, with exact derivatives."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.model.system import column
from pyomo_bio.numeric import NumericFunction, numeric, pattern
from pyomo_bio.ode.sampler import CHECK_TOLERANCE, SEARCH_TOLERANCE, Samples


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`values` (outputs) and `jacobian` (outputs, variables), which has no columns if it was not asked for."""

    values: Array
    jacobian: Array
    samples: list[Samples]


class _Outputs:
    """A program's expressions as functions of its variables and of what they read from its trajectories."""

    def __init__(self, program: Program, outputs: ca.SX) -> None:
        parts = [group.symbols for group in program.groups.values()]
        reads = [trajectory.symbols for trajectory in program.trajectories]
        self._arguments = column([*parts, *reads])
        self._firsts = list(accumulate([sum(map(ca.SX.numel, parts)), *map(ca.SX.numel, reads)]))
        self._outputs = outputs if outputs.is_dense() else ca.densify(outputs)
        self.values = numeric([self._arguments], [self._outputs])

    @cached_property
    def jacobian(self) -> _Jacobian:
        """It waits until it is needed, since many programs are only evaluated."""
        jacobian = ca.jacobian(self._outputs, self._arguments)
        rows, columns = pattern(jacobian)
        direct = np.searchsorted(columns, self._firsts[0])
        blocks = []
        for first, stop in pairwise(self._firsts):
            starts = np.searchsorted(columns, np.arange(first, stop + 1))
            part = slice(starts[0], starts[-1])
            readers, local = np.unique(rows[part], return_inverse=True)
            matrix = sparse.csc_array((np.ones(len(local)), local, starts - starts[0]), (len(readers), stop - first))
            blocks.append((part, readers, matrix))
        return _Jacobian(numeric([self._arguments], [jacobian]), (rows[:direct], columns[:direct]), blocks)


class _Jacobian(NamedTuple):
    nonzeros: NumericFunction
    direct: tuple[Array, Array]  # the places of the first of those, which are by the variables themselves
    blocks: list[tuple[slice, Array, Any]]  # for each trajectory: its nonzeros, the outputs that read it, their pattern


class Shooting:
    """Evaluates `outputs`, a column of expressions of the program as it stands now."""

    def __init__(self, program: Program, outputs: ca.SX) -> None:
        symbols, free = program.symbols, program.free
        self.samplers = [trajectory.sampler(symbols, free) for trajectory in program.trajectories]
        self._outputs = _Outputs(program, outputs)

    def fresh(self) -> Shooting:
        other = copy.copy(self)
        other.samplers = [sampler.fresh() for sampler in self.samplers]
        return other

    def refine(self) -> None:
        """Integrate a coarse program's trajectories as finely as any other's."""
        for sampler in self.samplers:
            sampler.coarse = False

    def use_cvodes_only(self) -> None:
        for sampler in self.samplers:
            sampler.quick = False

    def values_from(self, z: Array, reads: Sequence[Array]) -> Array:
        """The outputs, if each trajectory gave these values (times, states + inputs)."""
        return self._outputs.values(np.concatenate([z, *(values.ravel() for values in reads)]))[0]

    def __call__(self, z: Array, derivatives: bool = False, tolerance: float = SEARCH_TOLERANCE) -> Evaluation:
        samples = [sampler(z, derivatives, tolerance) for sampler in self.samplers]
        arguments = np.concatenate([z, *(sample.values.ravel() for sample in samples)])
        (values,) = self._outputs.values(arguments)
        if not derivatives:
            return Evaluation(values, np.zeros((len(values), 0)), samples)
        function, direct, blocks = self._outputs.jacobian
        (nonzeros,) = function(arguments)
        jacobian = np.zeros((len(values), len(z)))
        jacobian[direct] = nonzeros[: len(direct[0])]
        for sampler, sample, (part, readers, shared) in zip(self.samplers, samples, blocks, strict=True):
            block = copy.copy(shared)  # other threads may be using it
            block.data = nonzeros[part]
            places = readers if len(sampler.active) == len(z) else (readers[:, None], sampler.active)
            jacobian[places] += block @ sample.slopes.reshape(block.shape[1], len(sampler.active))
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
