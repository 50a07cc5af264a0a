"""The variables and equations of a transcribed program, as IPOPT takes them or as a Pyomo model."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model import smoothing
from pyomo_bio.model.tape import Tape
from pyomo_bio.nlp.assembly import Differentiated, Rows, SparseNlp, Terms
from pyomo_bio.numeric import NumericFunction

CONSTANT = -1  # in place of a variable's column
_LEAST_WIDTH = 0.01  # of a kink's usual width, where the variables that move it are all near zero


@dataclass(frozen=True, eq=False)
class Operands:
    """Arguments (count, slots): for each its variable's column or CONSTANT, and its value at the start."""

    columns: Array
    values: Array

    @classmethod
    def constant(cls, values: Any) -> Operands:
        values = np.asarray(values, dtype=float)
        return cls(np.full(values.shape, CONSTANT), values)

    @classmethod
    def joined(cls, parts: Sequence[Operands], axis: int = -1) -> Operands:
        columns, values = zip(*((part.columns, part.values) for part in parts), strict=True)
        return cls(np.concatenate(columns, axis), np.concatenate(values, axis))

    def __getitem__(self, index: Any) -> Operands:
        return Operands(self.columns[index], self.values[index])

    def __setitem__(self, index: Any, other: Operands) -> None:
        self.columns[index], self.values[index] = other.columns, other.values

    def reshape(self, *shape: int) -> Operands:
        return Operands(self.columns.reshape(shape), self.values.reshape(shape))

    def copy(self) -> Operands:
        return Operands(self.columns.copy(), self.values.copy())


@dataclass(frozen=True, eq=False)
class _Family:
    """Consecutive variables or rows. In a Pyomo model they are `name[*key, number, label]`, or `name[label]`."""

    name: str
    labels: Sequence[Any]
    count: int
    key: tuple[int, ...]

    def indices(self) -> list[Any]:
        if not self.key:
            return list(self.labels)
        return [(*self.key, number, label) for number in range(self.count) for label in self.labels]


class _Prepared:
    """What is derived from a function of one vector, for a choice of the slots that hold variables."""

    def __init__(self, function: ca.Function, varies: Array, smooth: bool) -> None:
        argument = ca.SX.sym("argument", len(varies))
        x, c = (argument[np.flatnonzero(chosen).tolist(), 0] for chosen in (varies, ~varies))
        self.widths: ca.Function | None = None
        if smooth and smoothing.operations_in(function) & smoothing.KINKS:
            distances, scale = smoothing.distances(function, argument), ca.SX.sym("scale", x.numel())
            # How far relative changes of the variables move each kink.
            widths = ca.fabs(ca.jacobian(distances, x)) @ scale
            self.widths = ca.Function("widths", [x, c, scale], [ca.densify(widths)])
            share, sizes = ca.SX.sym("share"), ca.SX.sym("sizes", distances.numel())
            values = smoothing.smoothed(function, argument, share * sizes)
            x, c = ca.vertcat(x, share), ca.vertcat(c, sizes)
        else:
            values = function(argument)
        self.differentiated = Differentiated(x, c, values)


_prepared: weakref.WeakKeyDictionary[ca.Function, dict[object, _Prepared]] = weakref.WeakKeyDictionary()


class Equations:
    """Variables in physical units, each with a scale, and rows that are scaled as they are added.

    Kinks are rounded off over the share `smoothing` of the changes that the variables' scales stand for.
    """

    def __init__(self) -> None:
        self.values, self.scale = np.zeros(0), np.zeros(0)
        self._bounds: list[Array] = []
        self._ranges: list[Array] = []
        self._cost, self._rows = Rows(offset=[0.0]), Rows()
        self._variable_families: list[_Family] = []
        self._row_families: list[_Family] = []
        self.smoothing: int | None = None  # the column of that share, a fixed variable, if there is a kink

    def variables(
        self,
        name: str,
        labels: Sequence[Any],
        values: Array,
        scale: Any,
        bounds: tuple[Any, Any] = (-math.inf, math.inf),
        batch: int | None = None,
    ) -> Operands:
        """Add variables with these values (count, labels) at the start."""
        columns = len(self.values) + np.arange(values.size).reshape(values.shape)
        self.values = np.append(self.values, values)
        self.scale = np.append(self.scale, np.broadcast_to(scale, values.shape))
        self._bounds.append(np.array([np.broadcast_to(side, values.shape).ravel() for side in bounds]))
        self._variable_families.append(_family(self._variable_families, name, labels, values.size, batch))
        return Operands(columns, values.copy())

    def constrain(
        self,
        name: str,
        labels: Sequence[Any],
        function: ca.Function,
        operands: Operands,
        scale: Array,
        ranges: tuple[Any, Any] = (0.0, 0.0),
        batch: int | None = None,
        smooth: bool = True,
    ) -> None:
        """Keep the function's values over `scale` (count, labels) within `ranges`, for each row of `operands`."""
        rows = len(self._rows.offset) + np.arange(scale.size).reshape(len(operands.values), -1)
        self._rows.offset += [0.0] * scale.size
        self._ranges.append(np.array([np.broadcast_to(side, scale.shape).ravel() for side in ranges]))
        self._row_families.append(_family(self._row_families, name, labels, scale.size, batch))
        self._rows.terms.append(self._terms(function, operands, rows, 1 / scale.reshape(rows.shape), smooth))

    def minimize(self, function: ca.Function, operands: Operands, size: float) -> None:
        """Add the function's value over `size` to the objective, for each row of `operands`."""
        rows = np.zeros((len(operands.values), 1), dtype=int)
        self._cost.terms.append(self._terms(function, operands, rows, np.full(rows.shape, 1 / size), True))

    def _terms(self, function: ca.Function, operands: Operands, rows: Array, factors: Array, smooth: bool) -> Terms:
        is_variable = operands.columns != CONSTANT
        varies = is_variable.any(axis=0)
        fixed = varies & ~is_variable  # constants in a slot that holds a variable elsewhere
        if fixed.any():
            operands, (values, places) = operands.copy(), np.unique(operands.values[fixed], return_inverse=True)
            operands[fixed] = self.variables("fixed", [0], values, 1.0, (values, values), 0)[places]
        known = _prepared.setdefault(function, {})
        if (varies.tobytes(), smooth) not in known:
            known[varies.tobytes(), smooth] = _Prepared(function, varies, smooth)
        prepared = known[varies.tobytes(), smooth]
        columns, constants = operands.columns[:, varies], operands.values[:, ~varies]
        if prepared.widths is not None:
            if self.smoothing is None:
                self.smoothing = int(self.variables("smoothing", [0], np.zeros(1), 1.0, (0.0, 0.0)).columns[0])
            arguments = (part.ravel() for part in (self.values[columns], constants, self.scale[columns]))
            widths = NumericFunction(prepared.widths.map(len(rows)))(*arguments)[0].reshape(len(rows), -1)
            widths = np.nan_to_num(widths, posinf=0.0)
            widths = np.maximum(widths, _LEAST_WIDTH * widths.mean(axis=0)) + 1e-50
            columns = np.column_stack([columns, np.full(len(rows), self.smoothing)])
            constants = np.hstack([constants, widths])
        return Terms(prepared.differentiated, columns, constants, rows, factors)

    def for_ipopt(self) -> SparseNlp:
        bounds, ranges = np.hstack(self._bounds), np.hstack(self._ranges)
        return SparseNlp(self._cost, self._rows, self.scale, self.values, bounds, ranges)

    def as_pyomo(self, name: str) -> tuple[Any, list[Any]]:
        """A model in physical units with a `scaling_factor`, and its variables in the order of `values`."""
        import pyomo.environ as pyo

        model = pyo.ConcreteModel(name)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)

        def places(families: Sequence[_Family], kind: Any) -> list[tuple[Any, Any]]:
            for own_name in dict.fromkeys(family.name for family in families):
                model.add_component(own_name, kind())
            return [(model.component(family.name), index) for family in families for index in family.indices()]

        variables = [
            owner[index] for owner, index in places(self._variable_families, lambda: pyo.Var(pyo.Any, dense=False))
        ]
        numbers = np.vstack([self.values, self.scale, np.hstack(self._bounds)]).T.tolist()
        for variable, (value, scale, lower, upper) in zip(variables, numbers, strict=True):
            variable.set_value(value, skip_validation=True)
            variable.bounds, variable.fixed = ((None, None), True) if lower == upper else ((lower, upper), False)
            model.scaling_factor[variable] = 1 / scale
        (cost, factor), *others = _replayed(self._cost, variables)
        model.objective = pyo.Objective(expr=cost + sum(term * (weight / factor) for term, weight in others))
        model.scaling_factor[model.objective] = factor
        rows = places(self._row_families, lambda: pyo.Constraint(pyo.Any))
        bodies, ranges = _replayed(self._rows, variables), np.hstack(self._ranges).T.tolist()
        for (owner, index), (body, factor), (lower, upper) in zip(rows, bodies, ranges, strict=True):
            if not isinstance(body, float):
                owner[index] = body == lower / factor if lower == upper else body <= upper / factor
                model.scaling_factor[owner[index]] = factor
        return model, variables


def _family(earlier: Sequence[_Family], name: str, labels: Sequence[Any], size: int, batch: int | None) -> _Family:
    key = () if batch is None else (batch, sum(family.name == name and family.key[0] == batch for family in earlier))
    return _Family(name, labels, size // max(len(labels), 1), key)


def _replayed(rows: Rows, variables: Sequence[Any]) -> list[tuple[Any, float]]:
    """Each term's values as Pyomo expressions, with their factors."""
    found: list[tuple[Any, float]] = []
    for terms in rows.terms:
        tape = Tape(terms.function.values)
        for columns, constants, factors in zip(terms.columns, terms.constants, terms.factors, strict=True):
            (values,) = tape([variables[column] for column in columns], constants.tolist())
            found += zip(values, factors.tolist(), strict=True)
    return found
