"""Pyomo expressions whose symbols are known by name, and their translation into CasADi."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
from pyomo.core.base.var import Var
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import value
from pyomo.core.expr.visitor import identify_variables

from pyomo_bio.errors import InputError, is_number

Expression = Any  # a Pyomo expression or a number; Pyomo adds its operators at run time, so no type fits
Operation = Callable[..., Any]

TIME = "t"
CONSTANTS = {"pi": math.pi}  # for names that the model does not declare itself


def symbol(name: str, number: float | None = None) -> Var:
    """A free-standing Pyomo variable. Only its name matters, so one expression suits every model with that name."""
    variable = Var(name=name, initialize=number)
    variable.construct()
    return variable


def minimum(*terms: Expression) -> Expression:
    """The smallest of the terms. Python's own `min` cannot compare symbols."""
    return min(terms) if all(map(is_number, terms)) else numeric.MinExpression(terms)


def maximum(*terms: Expression) -> Expression:
    """The largest of the terms. Python's own `max` cannot compare symbols."""
    return max(terms) if all(map(is_number, terms)) else numeric.MaxExpression(terms)


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """`then` where the comparison `condition` holds, else `otherwise`."""
    return numeric.Expr_if(condition, then, otherwise)


def tested(node: Expression) -> Expression:
    """The comparison that the parser has turned into 1 or 0, or None."""
    if isinstance(node, numeric.Expr_ifExpression) and all(map(is_number, node.args[1:])) and node.args[1:] == (1, 0):
        return node.args[0]
    return None


def _power(base: Any, exponent: Any) -> Any:
    base, exponent = ca.SX(base), ca.SX(exponent)
    if exponent.is_constant() and (float(exponent) <= 0 or float(exponent).is_integer()):
        return ca.SX.binary(ca.OP_POW, base, exponent)
    # At a base of zero the value is fine but its derivatives are not, and they would spread NaN.
    at_zero = ca.logic_and(base == 0, exponent > 0)
    return ca.if_else(at_zero, 0, ca.if_else(at_zero, 1, base) ** exponent)


def _fold(pairwise: Operation) -> Operation:
    return lambda *terms: functools.reduce(pairwise, terms)


def _binary(code: int) -> Operation:
    return functools.partial(ca.SX.binary, code)  # Python's operators take seven times as long to find it


_UNARY = "exp log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil".split()  # noqa: SIM905
OPERATIONS: dict[str, Operation] = {
    "sum": _fold(_binary(ca.OP_ADD)),
    "product": _binary(ca.OP_MUL),
    "division": _binary(ca.OP_DIV),
    "negation": functools.partial(ca.SX.unary, ca.OP_NEG),
    "power": _power,
    "sqrt": lambda base: _power(base, 0.5),
    "abs": ca.fabs,
    "min": _fold(_binary(ca.OP_FMIN)),
    "max": _fold(_binary(ca.OP_FMAX)),
    "if": ca.if_else,
    "<": _binary(ca.OP_LT),
    "<=": _binary(ca.OP_LE),
    "==": operator.eq,
    "!=": operator.ne,
    **{name: getattr(ca, name) for name in _UNARY},
}
_BY_CLASS = (
    (numeric.SumExpression, "sum"),
    (numeric.ProductExpression, "product"),
    (numeric.DivisionExpression, "division"),
    (numeric.NegationExpression, "negation"),
    (numeric.PowExpression, "power"),
    (numeric.MinExpression, "min"),
    (numeric.MaxExpression, "max"),
    (numeric.Expr_ifExpression, "if"),
    (relational.EqualityExpression, "=="),
    (relational.NotEqualExpression, "!="),
)


@functools.cache
def _fixed_name(kind: type) -> str | None:
    return next((name for base, name in _BY_CLASS if issubclass(kind, base)), None)


def split(node: Expression) -> tuple[str, Sequence[Expression]]:
    """An inner node as its key in OPERATIONS and its operands."""
    name = _fixed_name(node.__class__)
    if name:
        return name, node.args
    if node.is_named_expression_type():
        return "sum", (node.expr,)
    if isinstance(node, relational.InequalityExpression):
        return "<" if node.strict else "<=", node.args
    if isinstance(node, relational.RangedExpression):
        (lower, body, upper), (first, second) = node.args, node.strict
        inequality = relational.InequalityExpression
        return "product", (inequality((lower, body), first), inequality((body, upper), second))
    if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in OPERATIONS:
        return node.getname(), node.args
    raise InputError(f"{node.getname()!r} is not supported in an expression; write it with arithmetic instead")


def to_casadi(
    expression: Expression,
    lookup: Callable[[str], ca.SX],
    operations: dict[str, Operation] = OPERATIONS,
    seen: dict[int, tuple[Expression, ca.SX]] | None = None,
) -> ca.SX:
    """Translate an expression, with `lookup` giving the value of each symbol by name.

    `seen` keeps what has been translated, for expressions that have parts in common.
    """
    seen = {} if seen is None else seen

    def visit(node: Expression) -> ca.SX:
        if isinstance(node, bool) or is_number(node):
            return ca.SX(float(node))
        if id(node) not in seen:
            if node.is_expression_type():
                name, operands = split(node)
                result = operations[name](*map(visit, operands))
            else:
                result = lookup(node.name) if node.is_variable_type() else ca.SX(float(value(node)))
            seen[id(node)] = node, result  # holding the node keeps its id from being reused
        return seen[id(node)][1]

    return visit(expression)


def symbols_in(expression: Expression) -> set[str]:
    """The names of the symbols that stand in an expression."""
    return set() if is_number(expression) else {item.name for item in identify_variables(expression)}


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    """The expression with other expressions in place of the named symbols. Conditions stay as they are."""
    if isinstance(expression, bool | relational.RelationalExpression) or is_number(expression):
        return expression
    if not expression.is_expression_type():
        return replacements.get(expression.name, expression) if expression.is_variable_type() else expression
    if symbols_in(expression).isdisjoint(replacements):
        return expression
    operands = [substitute(operand, replacements) for operand in split(expression)[1]]
    if expression.is_named_expression_type() or isinstance(expression, numeric.SumExpression):
        return sum(operands)
    return expression.create_node_with_local_data(tuple(operands))
