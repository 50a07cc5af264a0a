"""A sparse NLP put together from a few small functions, each of which is applied many times.

A discretized model repeats a few expressions thousands of times. Each is differentiated once, and sparse matrices
scatter the results. That is many times faster than differentiating the whole model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.numeric import pattern


class Differentiated:
    """A column of `values` of variables `x` and constants `c`, with the nonzeros of its derivatives by `x`."""

    def __init__(self, x: ca.SX, c: ca.SX, values: ca.SX) -> None:
        values = ca.densify(values)
        weights = ca.SX.sym("weights", values.numel())
        jacobian = ca.jacobian(values, x)
        hessian = ca.triu(ca.hessian(ca.dot(weights, values), x)[0])
        self.values = ca.Function("values", [x, c], [values])
        self.jacobian = ca.Function("jacobian", [x, c], [_nonzeros(jacobian)])
        self.hessian = ca.Function("hessian", [x, c, weights], [_nonzeros(hessian)])
        self.jacobian_places, self.hessian_places = pattern(jacobian), pattern(hessian)


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


@dataclass(frozen=True, eq=False)
class Terms:
    """`count` applications of one function. Each of its values, times a factor, is added to a row."""

    function: Differentiated
    columns: Array  # (count, x): the variables
    constants: Array  # (count, c)
    rows: Array  # (count, values)
    factors: Array  # (count, values)


@dataclass(eq=False)
class Rows:
    """Each row is its offset, plus linear entries (row, column, factor), plus terms."""

    offset: list[float] = field(default_factory=list)
    linear: list[tuple[int, int, float]] = field(default_factory=list)
    terms: list[Terms] = field(default_factory=list)


class SparseNlp:
    """What IPOPT takes. It sees each variable over its `scale`; all arrays but `scale` are in its terms."""

    def __init__(self, cost: Rows, rows: Rows, scale: Array, start: Array, bounds: Array, ranges: Array) -> None:
        """`cost` has one row. `start` and `bounds` (2, variables) are not scaled yet. `ranges` is (2, rows)."""
        self.scale, self.start = scale, start / scale
        self.lower, self.upper = bounds / scale
        self.row_lower, self.row_upper = ranges
        self.consistent = bool((self.lower <= self.upper).all() and (self.row_lower <= self.row_upper).all())

        x, p = ca.MX.sym("x", len(scale)), ca.MX.sym("p", 0)
        cost_weight, multipliers = ca.MX.sym("cost_weight"), ca.MX.sym("multipliers", len(rows.offset))
        hessian = _Entries()
        f, gradient = _assembled(cost, x, scale, cost_weight, hessian)
        g, jacobian = _assembled(rows, x, scale, multipliers, hessian)
        self.problem = {"x": x, "f": f, "g": g}
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [x, p], [f, ca.densify(gradient.T)]),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, cost_weight, multipliers], [hessian.matrix((len(scale),) * 2)]),
        }


def _assembled(rows: Rows, x: ca.MX, scale: Array, multipliers: ca.MX, hessian: _Entries) -> tuple[ca.MX, ca.MX]:
    """The rows' values and Jacobian at the scaled variables `x`. Their curvature is added to `hessian`."""
    values, jacobian, height = _Entries(), _Entries(), len(rows.offset)
    physical = _product(x, _constant(scale))
    if rows.linear:
        at, columns, factors = np.array(rows.linear).T
        at, columns = at.astype(int), columns.astype(int)
        values.add(at, 0 * at, factors, physical[columns.tolist()])
        jacobian.add(at, columns, factors * scale[columns], ca.MX.ones(len(at)))
    for terms in _merged(rows.terms):
        function, count = terms.function, len(terms.columns)
        arguments = _taken(physical, terms.columns), _constant(terms.constants)
        values.add(terms.rows, 0 * terms.rows, terms.factors, function.values.map(count)(*arguments))
        outputs, slots = function.jacobian_places
        if len(slots):
            used = terms.columns[:, slots]
            nonzeros = function.jacobian.map(count)(*arguments)
            jacobian.add(terms.rows[:, outputs], used, terms.factors[:, outputs] * scale[used], nonzeros)
        a, b = (terms.columns[:, slots] for slots in function.hessian_places)
        if a.size:
            weights = _product(_taken(multipliers, terms.rows), _constant(terms.factors))
            # Two slots may hold one variable. Their entry above the diagonal then stands for the one below it too.
            twice = 1 + ((a == b) & np.not_equal(*function.hessian_places))
            nonzeros = function.hessian.map(count)(*arguments, weights)
            hessian.add(np.minimum(a, b), np.maximum(a, b), twice * scale[a] * scale[b], nonzeros)
    total = ca.densify(values.matrix((height, 1)))
    if any(rows.offset):
        total += _constant(np.array(rows.offset))
    return total, jacobian.matrix((height, len(scale)))


def _merged(all_terms: Sequence[Terms]) -> Iterator[Terms]:
    """One for each function, such as that of the elements of all a fit's runs. Each takes milliseconds to assemble."""
    by_function: dict[Differentiated, list[Terms]] = {}
    for terms in all_terms:
        by_function.setdefault(terms.function, []).append(terms)
    for function, same in by_function.items():
        arrays = ((terms.columns, terms.constants, terms.rows, terms.factors) for terms in same)
        yield Terms(function, *map(np.concatenate, zip(*arrays, strict=True)))


def _constant(array: Array) -> ca.MX:
    """A vector as a column, or an array (count, slots) as a matrix (slots, count)."""
    if not array.size:
        return ca.MX(*(*array.shape[::-1], 1)[:2])
    entries = ca.MX(array.ravel().tolist())  # CasADi reads a list several times as fast as an array
    return entries if array.ndim == 1 else ca.MX(ca.Sparsity.dense(*array.shape[::-1]), entries)


def _product(first: ca.MX, second: ca.MX) -> ca.MX:
    return ca.MX.binary(ca.OP_MUL, first, second)  # Python's operator takes seven times as long to find it


def _taken(vector: ca.MX, indices: Array) -> ca.MX:
    """For indices (count, slots), the entries as a matrix (slots, count)."""
    if not indices.size:
        return ca.MX(*indices.shape[::-1])
    return ca.MX(ca.Sparsity.dense(*indices.shape[::-1]), vector.nz[indices.ravel().tolist()])


class _Entries:
    """Weighted entries of a sparse matrix; those in the same place add up."""

    def __init__(self) -> None:
        self._parts: list[tuple[Array, Array, Array, ca.MX]] = []

    def add(self, rows: Array, columns: Array, weights: Array, values: ca.MX) -> None:
        self._parts.append(
            (rows.ravel(), columns.ravel(), weights.ravel(), ca.MX(ca.Sparsity.dense(rows.size), values))
        )

    def matrix(self, shape: tuple[int, int]) -> ca.MX:
        if not self._parts:
            return ca.MX(*shape)
        rows, columns, weights, values = zip(*self._parts, strict=True)
        places, target = np.unique(np.concatenate(columns) * shape[0] + np.concatenate(rows), return_inverse=True)
        starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
        sparsity = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
        entries = ca.vertcat(*values) if len(values) > 1 else values[0]
        if len(places) == len(target):  # none add up, and sorting them is quicker to set up than a product
            order = np.empty_like(target)
            order[target] = np.arange(len(target))
            weighted = ca.densify(_product(entries, _constant(np.concatenate(weights))))  # CasADi drops known zeros
            return ca.MX(sparsity, weighted if (np.diff(order) > 0).all() else weighted.nz[order.tolist()])
        return ca.MX(sparsity, ca.mac(_gathering(target, weights), entries, ca.MX.zeros(len(places))))


def _gathering(target: Array, weights: Sequence[Array]) -> ca.MX:
    """The matrix that adds each entry, with its weight, to its place in `target`."""
    sparsity = ca.Sparsity(int(target.max()) + 1, len(target), list(range(len(target) + 1)), target.tolist())
    return ca.MX(sparsity, _constant(np.concatenate(weights)))
