"""A continuous Pyomo model as a sparse NLP. Terms of the same shape are grouped, to be differentiated once."""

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

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, located
from pyomo_bio.model.expressions import OPERATIONS, Expression, split
from pyomo_bio.nlp.assembly import Differentiated, Rows, SparseNlp, Terms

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
def _function(shape: Shape) -> Differentiated:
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
    return Differentiated(x, c, ca.cse(stack[0]))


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

    def gathered(self) -> Rows:
        groups = []
        for shape, terms in self.terms.items():
            rows, factors, columns, constants = (np.array(part) for part in zip(*terms, strict=True))
            groups.append(Terms(_function(shape), columns, constants.astype(float), rows[:, None], factors[:, None]))
        return Rows(self.offset, self.linear, groups)


class Nlp(SparseNlp):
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
        self.constraints, self.idle, consistent, ranges = [], [], True, []
        for item in model.component_data_objects(Constraint, active=True):
            lower, body, upper = item.to_bounded_expression(evaluate_bounds=True)
            if not rows.append(item, body, factor(item)):
                level = rows.offset[-1] / factor(item)
                if (lower is None or level >= lower - 1e-8) and (upper is None or level <= upper + 1e-8):
                    rows.pop()
                    self.idle.append(item)
                    continue
                consistent = False
            self.constraints.append(item)
            ranges.append((lower, upper))
        self.row_factors = np.array([factor(item) for item in self.constraints])
        self.variables = [variable for _, variable in columns.values()]
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError("IPOPT takes continuous variables only; fix this one, or relax it", variable.name)
        super().__init__(
            cost.gathered(),
            rows.gathered(),
            scale=1 / np.array([factor(item) for item in self.variables]),
            start=np.array([item.value or 0.0 for item in self.variables]),
            bounds=_bounds([item.bounds for item in self.variables]),
            ranges=_bounds(ranges) * self.row_factors,
        )
        self.consistent &= consistent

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
