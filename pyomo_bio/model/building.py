"""Pyomo expressions put together from other languages' trees, and taken apart again.

Python's operators raise on 1/0 and turn (-1)^0.5 complex, even in a branch that is never taken. Here numbers follow
IEEE arithmetic, as they do when the model runs. A truth value is the number 1 or 0, in the parser's forms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_bio.errors import is_number
from pyomo_bio.model.expressions import OPERATIONS, Expression, split, tested

_MOST_IN_A_ROW = 16  # pieces that are nested one in the other
_NODES: dict[str, Callable[[tuple[Any, ...]], Expression]] = {
    "sum": numeric.SumExpression,
    "product": numeric.ProductExpression,
    "division": numeric.DivisionExpression,
    "negation": numeric.NegationExpression,
    "power": numeric.PowExpression,
    "min": numeric.MinExpression,
    "max": numeric.MaxExpression,
    "abs": numeric.AbsExpression,
}
_COMPARISONS: dict[str, Callable[[tuple[Any, ...]], Expression]] = {
    "<": lambda sides: relational.InequalityExpression(sides, True),
    "<=": lambda sides: relational.InequalityExpression(sides, False),
    "==": relational.EqualityExpression,
}


def build(operation: str, *operands: Expression) -> Expression:
    """A key of OPERATIONS applied to numbers and expressions."""
    if all(map(is_number, operands)):
        return float(OPERATIONS[operation](*map(ca.SX, operands)))
    if operation == "if":
        return choose(*operands)
    if operation == "!=":
        return negate(build("==", *operands))
    if operation in _COMPARISONS:
        return numeric.Expr_ifExpression((_COMPARISONS[operation](operands), 1.0, 0.0))
    if operation in ("sum", "min", "max") and len(operands) == 1:
        return operands[0]
    if operation in _NODES:
        return _NODES[operation](operands)
    return getattr(pyomo_expr, operation)(*operands)


def total(terms: Sequence[Expression]) -> Expression:
    terms = [term for term in terms if not (is_number(term) and term == 0)]
    return build("sum", *terms) if terms else 0.0


def product(factors: Sequence[Expression]) -> Expression:
    """Multiplied in halves, which keeps a long product shallow."""
    factors = [factor for factor in factors if not (is_number(factor) and factor == 1)]
    if len(factors) <= 1:
        return factors[0] if factors else 1.0
    middle = (len(factors) + 1) // 2
    return build("product", product(factors[:middle]), product(factors[middle:]))


def truth(value: Expression) -> Expression:
    """1 where the value is not zero, and otherwise 0."""
    return value if tested(value) is not None else build("<", 0.0, build("abs", value))


def negate(value: Expression) -> Expression:
    return build("<", truth(value), 0.5)


def at_least(count: int, values: Sequence[Expression]) -> Expression:
    """Whether so many of the values are true: one for `or`, and all for `and`."""
    truths = list(map(truth, values))
    open_ones = [value for value in truths if not is_number(value)]
    needed = count - sum(value for value in truths if is_number(value))
    if needed <= 0 or needed > len(open_ones):
        return float(needed <= 0)
    return open_ones[0] if len(open_ones) == 1 else build("<", needed - 0.5, build("sum", *open_ones))


def choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    if is_number(condition):
        return then if condition else otherwise
    return numeric.Expr_ifExpression((tested(truth(condition)), then, otherwise))


def piecewise(parts: Sequence[Expression]) -> Expression:
    """Values, each followed by its condition, and perhaps a last one for when none holds."""
    result = parts[-1] if len(parts) % 2 else math.nan
    if len(parts) > 2 * _MOST_IN_A_ROW:  # a table of data, which is halved so that it stays shallow
        first, second = parts[: len(parts) // 4 * 2], parts[len(parts) // 4 * 2 :]
        return choose(at_least(1, first[1::2]), piecewise(first[:-1]), piecewise(second))
    for index in reversed(range(0, len(parts) - 1, 2)):
        result = choose(parts[index + 1], parts[index], result)
    return result


def _reciprocal_of(name: str) -> Callable[[Expression], Expression]:
    return lambda x: build("division", 1.0, build(name, x))


def _of_reciprocal(name: str) -> Callable[[Expression], Expression]:
    return lambda x: build(name, build("division", 1.0, x))


def _direct(name: str) -> Callable[[Expression], Expression]:
    return lambda x: build(name, x)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCAL = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))
# The functions of one argument that MathML and PEtab spell alike.
ELEMENTARY: dict[str, Callable[[Expression], Expression]] = {
    **{name: _direct(name) for name in (*_CIRCULAR, "exp", "abs")},
    **{f"arc{name}": _direct(f"a{name}") for name in _CIRCULAR},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCAL.items()},
    **{f"arc{name}": _of_reciprocal(f"a{other}") for name, other in _RECIPROCAL.items()},
    "ln": _direct("log"),
}


def logarithm(value: Expression, base: Expression) -> Expression:
    if is_number(base) and base == 10:
        return build("log10", value)
    return build("division", build("log", value), build("log", base))


def storable(value: Expression) -> Expression:
    """A Model takes finite numbers only, so an infinity or a NaN is given to it as an expression."""
    return numeric.SumExpression((value, 0.0)) if is_number(value) and not math.isfinite(value) else value


def fold(
    expression: Expression,
    number: Callable[[float], Any],
    name: Callable[[Expression], Any],
    inner: Callable[..., Any],
) -> Any:
    """A result for the tree, from its leaves up. `inner` gets a key of OPERATIONS and the operands' results."""
    seen: dict[int, tuple[Expression, Any]] = {}

    def visit(node: Expression) -> Any:
        if isinstance(node, bool) or is_number(node):
            return number(float(node))
        if id(node) not in seen:
            if node.is_expression_type():
                operation, operands = split(node)
                result = inner(operation, *[visit(operand) for operand in operands])
            else:
                result = name(node) if node.is_variable_type() else number(float(pyomo_expr.numvalue.value(node)))
            seen[id(node)] = node, result  # holding the node keeps its id from being reused
        return seen[id(node)][1]

    return visit(expression)


def names_in(expression: Expression) -> frozenset[str]:
    """The names that an expression uses itself, without those behind its definitions."""
    return frozenset(
        fold(expression, lambda _: (), lambda node: (node.name,), lambda _, *parts: frozenset().union(*parts))
    )


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """The expression with those names replaced."""

    def rebuilt(operation: str, *operands: Expression) -> Expression:
        if operation == "if" and all(map(is_number, operands[1:])) and operands[1:] == (1, 0):
            return truth(operands[0])
        return build(operation, *operands)

    return fold(expression, float, lambda node: values.get(node.name, node), rebuilt)
