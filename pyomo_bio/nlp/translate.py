"""A continuous Pyomo model as CasADi functions with exact first and second derivatives.

A discretized model repeats a few expressions thousands of times. Terms of the same shape are therefore
grouped, each shape is differentiated once, and sparse matrices scatter the results. That is many times
faster than differentiating the whole model.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Constraint, Objective, Suffix, value
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, located
from pyomo_bio.model.expressions import OPERATIONS, Expression, split
from pyomo_bio.numeric import pattern

# An expression in postfix order. A token is ("variable", slot), ("constant", 0), ("literal", value),
# ("again", position) for a shared subexpression, or (operation, number of operands).
Shape = tuple[tuple[str, Any], ...]
_CONSTANT = ("constant", 0)
_NEEDING_A_TRANSFORMATION = (
    "Disjunction",
    "LogicalConstraint",
    "SOSConstraint",
    "Complementarity",
    "Arc",
    "ExternalGreyBoxBlock",
)


@functools.lru_cache(maxsize=2000)
def _functions(shape: Shape) -> tuple[ca.Function, ca.Function, ca.Function, Array, tuple[Array, Array]]:
    """A shape's value, and the nonzeros of its gradient and Hessian with their places."""
    x = ca.SX.sym("x", len({slot for kind, slot in shape if kind == "variable"}))
    c = ca.SX.sym("c", shape.count(_CONSTANT))
    constants = iter(ca.vertsplit(c) if c.numel() else [])
    stack: list[ca.SX] = []
    results: list[ca.SX] = []
    for kind, detail in shape:
        if kind in OPERATIONS:
            stack[-detail:] = [OPERATIONS[kind](*stack[-detail:])]
        elif kind == "constant":
            stack.append(next(constants))
        else:
            stack.append(x[detail] if kind == "variable" else results[detail] if kind == "again" else ca.SX(detail))
        results.append(stack[-1])
    term, weight = ca.densify(ca.cse(stack[0])), ca.SX.sym("weight")
    gradient, hessian = ca.jacobian(term, x), ca.triu(ca.hessian(term, x)[0])
    return (
        ca.Function("term", [x, c], [term]),
        ca.Function("gradient", [x, c], [ca.vertcat(ca.SX(0, 1), *gradient.nonzeros())]),
        ca.Function("hessian", [x, c, weight], [weight * ca.vertcat(ca.SX(0, 1), *hessian.nonzeros())]),
        pattern(gradient)[1],
        pattern(hessian),
    )


class _Rows:
    """Expressions, each taken apart into a constant, linear terms, and nonlinear terms grouped by shape."""

    def __init__(self, columns: dict[int, tuple[int, Any]]) -> None:
        self.count, self._columns = 0, columns
        self.offset: list[float] = []
        self.linear: list[tuple[int, int, float]] = []
        self.terms: dict[Shape, list[tuple[int, float, list[int], list[float]]]] = defaultdict(list)
        self._varies = False

    def append(self, component: Any, expression: Expression, weight: float) -> bool:
        """Add a row, and say whether any free variable is in it."""
        self.offset.append(0.0)
        self.count, self._varies = self.count + 1, False
        try:
            self._add(self.count - 1, expression, weight)
        except (ArithmeticError, RecursionError, ValueError) as error:
            with located(component.name):
                raise error if isinstance(error, InputError) else InputError(f"it cannot be read ({error})") from None
        return self._varies

    def pop(self) -> None:
        """Remove the last row, which is a constant."""
        self.count -= 1
        self.offset.pop()

    def _column(self, variable: Any) -> int:
        self._varies = True
        return self._columns.setdefault(id(variable), (len(self._columns), variable))[0]

    def _add(self, row: int, node: Expression, factor: float) -> None:
        if node.__class__ in native_numeric_types:
            self.offset[row] += factor * node
        elif not node.is_expression_type():
            if node.is_fixed():
                self.offset[row] += factor * value(node)
            else:
                self.linear.append((row, self._column(node), factor))
        else:
            name, operands = split(node)
            if name == "sum":
                for operand in operands:
                    self._add(row, operand, factor)
            elif name == "negation":
                self._add(row, operands[0], -factor)
            elif name == "product" and operands[0].__class__ in native_numeric_types:
                self._add(row, operands[1], factor * operands[0])
            elif name in ("product", "division") and operands[1].__class__ in native_numeric_types:
                self._add(row, operands[0], factor * operands[1] if name == "product" else factor / operands[1])
            else:
                self._add_nonlinear(row, node, factor)

    def _add_nonlinear(self, row: int, term: Expression, factor: float) -> None:
        tokens: list[tuple[str, Any]] = []
        columns: list[int] = []
        constants: list[float] = []
        seen: dict[int, tuple[tuple[str, int], Expression]] = {}

        def visit(node: Expression) -> None:
            if node.__class__ in native_numeric_types or node.__class__ is bool:
                constants.append(node)
                tokens.append(_CONSTANT)
            elif id(node) in seen:
                tokens.append(seen[id(node)][0])
            elif node.is_expression_type():
                name, operands = split(node)
                if name == "power" and operands[1].__class__ in native_numeric_types:
                    visit(operands[0])
                    tokens.append(("literal", float(operands[1])))
                else:
                    for operand in operands:
                        visit(operand)
                seen[id(node)] = ("again", len(tokens)), node
                tokens.append((name, len(operands)))
            elif node.is_fixed():
                visit(value(node))
            else:
                seen[id(node)] = ("variable", len(columns)), node
                tokens.append(seen[id(node)][0])
                columns.append(self._column(node))

        visit(term)
        if columns:
            self.terms[tuple(tokens)].append((row, factor, columns, constants))
        else:
            self.offset[row] += factor * value(term)

    def build(self, x: ca.MX, scale: Array, multipliers: ca.MX) -> tuple[ca.MX, ca.MX, _Entries]:
        """The rows' values and Jacobian at the scaled variables `x`, and their part of the Hessian."""
        rows, columns, factors = np.array(self.linear).reshape(-1, 3).T
        rows, columns = rows.astype(int), columns.astype(int)
        jacobian, hessian = _Entries(), _Entries()
        jacobian.add(rows, columns, factors * scale[columns], ca.MX.ones(len(rows)))
        values = _matrix(factors * scale[columns], rows, columns, (self.count, len(scale))) @ x + np.array(self.offset)
        physical = x * scale
        for shape, terms in self.terms.items():
            term, gradient, curvature, slots, (firsts, seconds) = _functions(shape)
            rows, factors, columns, constants = (np.array(part) for part in zip(*terms, strict=True))
            count = len(terms)
            arguments = (
                ca.reshape(physical[columns.ravel().tolist()], -1, count),
                ca.DM(constants.T.astype(float)) if constants.size else ca.DM(0, count),
            )
            scatter = _matrix(factors, rows, np.arange(count), (self.count, count))
            values += scatter @ term.map(count)(*arguments).T
            used = columns[:, slots]
            if used.size:
                weights = factors[:, None] * scale[used]
                jacobian.add(np.repeat(rows, len(slots)), used, weights, gradient.map(count)(*arguments))
            a, b = columns[:, firsts], columns[:, seconds]
            if a.size:
                weighted = curvature.map(count)(*arguments, (scatter.T @ multipliers).T)
                hessian.add(np.minimum(a, b), np.maximum(a, b), scale[a] * scale[b], weighted)
        return ca.densify(values), jacobian.matrix((self.count, len(scale))), hessian


class _Entries:
    """Weighted entries of a sparse matrix; those in the same place add up."""

    def __init__(self) -> None:
        self.parts: list[tuple[Array, Array, Array, ca.MX]] = []
        self.add(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), ca.MX(0, 1))

    def add(self, rows: Array, columns: Array, weights: Array, values: ca.MX) -> None:
        self.parts.append((rows.ravel(), columns.ravel(), weights.ravel(), ca.vec(values)))

    def matrix(self, shape: tuple[int, int]) -> ca.MX:
        rows, columns, weights, values = zip(*self.parts, strict=True)
        height = max(shape[0], 1)
        places, target = np.unique(np.concatenate(columns) * height + np.concatenate(rows), return_inverse=True)
        if not len(places):
            return ca.MX(*shape)
        sparsity = ca.Sparsity.triplet(*shape, (places % height).tolist(), (places // height).tolist())
        gather = _matrix(np.concatenate(weights), target, np.arange(len(target)), (len(places), len(target)))
        return ca.MX(sparsity, ca.densify(gather @ ca.vertcat(*values)))


def _matrix(entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> ca.DM:
    matrix = sparse.csc_matrix((entries, (rows, columns)), shape=shape)
    return ca.DM(ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data.tolist())


class Nlp:
    """The active objective and constraints of a Pyomo model, scaled by its `scaling_factor` suffixes.

    Constraints without a free variable would cost IPOPT a degree of freedom each. Those that hold are in `idle`.
    """

    def __init__(self, model: Any) -> None:
        self.objective = only_objective(model)
        for derivative in model.component_objects(DerivativeVar, active=True):  # discretizing makes them plain Vars
            raise InputError("it is not discretized; apply dae.collocation, or use Model.from_pyomo", derivative.name)
        factors = suffix_values(model, "scaling_factor")

        def factor(item: Any) -> float:
            return abs(factors.get(id(item)) or 1.0)

        columns: dict[int, tuple[int, Any]] = {}
        cost, rows = _Rows(columns), _Rows(columns)
        self.objective_factor = 1.0 if self.objective is None else factor(self.objective) * int(self.objective.sense)
        cost.append(self.objective, 0.0 if self.objective is None else self.objective.expr, self.objective_factor)
        self.constraints, self.idle, self.consistent, ranges = [], [], True, []
        for item in model.component_data_objects(Constraint, active=True):
            lower, body, upper = item.to_bounded_expression(evaluate_bounds=True)
            if not rows.append(item, body, factor(item)):
                level = rows.offset[-1] / factor(item)
                if (lower is None or level >= lower - 1e-8) and (upper is None or level <= upper + 1e-8):
                    rows.pop()
                    self.idle.append(item)
                    continue
                self.consistent = False
            self.constraints.append(item)
            ranges.append((lower, upper))
        self.row_factors = np.array([factor(item) for item in self.constraints])
        self.variables = [variable for _, variable in columns.values()]
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError("IPOPT takes continuous variables only; fix this one, or relax it", variable.name)
        self.scale = 1 / np.array([factor(item) for item in self.variables])
        self.start = np.array([item.value or 0.0 for item in self.variables]) / self.scale
        self.lower, self.upper = _bounds([item.bounds for item in self.variables]) / self.scale
        self.row_lower, self.row_upper = _bounds(ranges) * self.row_factors
        self.consistent &= bool((self.lower <= self.upper).all() and (self.row_lower <= self.row_upper).all())

        x, p = ca.MX.sym("x", len(self.variables)), ca.MX.sym("p", 0)
        cost_weight, multipliers = ca.MX.sym("cost_weight"), ca.MX.sym("multipliers", rows.count)
        f, gradient, hessian = cost.build(x, self.scale, cost_weight)
        g, jacobian, row_hessian = rows.build(x, self.scale, multipliers)
        hessian.parts += row_hessian.parts
        self.problem = {"x": x, "f": f, "g": g}
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [x, p], [f, ca.densify(gradient.T)]),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, cost_weight, multipliers], [hessian.matrix((x.numel(),) * 2)]),
        }

    def load(self, x: Array) -> None:
        """Write scaled values into the model's variables."""
        for variable, number in zip(self.variables, (x * self.scale).tolist(), strict=True):
            variable.set_value(number, skip_validation=True)

    @contextmanager
    def holding(self, x: Array) -> Iterator[None]:
        """Give the model's variables these scaled values for a while."""
        before = [variable.value for variable in self.variables]
        self.load(x)
        try:
            yield
        finally:
            for variable, number in zip(self.variables, before, strict=True):
                variable.set_value(number, skip_validation=True)


def suffix_values(model: Any, name: str) -> dict[int, Any]:
    """By each component's id, its value in the active suffixes of that name. An outer block's value wins."""
    suffixes = [item for item in model.component_objects(Suffix, active=True) if item.local_name == name]
    return {id(item): number for suffix in reversed(suffixes) for item, number in suffix.items()}


def only_objective(model: Any) -> Any:
    """The active objective or None, once it is clear that all else is variables and plain constraints."""
    if not model.is_constructed():
        raise InputError("this is an abstract model; call its create_instance() first")
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ in _NEEDING_A_TRANSFORMATION:
            for item in model.component_data_objects(kind, active=True):
                raise InputError(f"a {kind.__name__} is not supported; transform it into plain constraints", item.name)
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        raise InputError(f"{objectives[0].name!r} is active too; deactivate all but one objective", objectives[1].name)
    return objectives[0] if objectives else None


def _bounds(pairs: Sequence[tuple[float | None, float | None]]) -> Array:
    bounds = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.asarray(np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T)
