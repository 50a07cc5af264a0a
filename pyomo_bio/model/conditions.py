"""Comparisons as continuous expressions: an equation's residual, and the margin by which a condition holds."""

from __future__ import annotations

import re

from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.model.expressions import Expression, Operation, maximum, minimum, tested
from pyomo_bio.model.parser import as_expression


def residual_of(equation: Expression) -> Expression:
    """`a == b` as a - b. An expression without a comparison is to equal zero."""
    if isinstance(equation, str):
        equation = re.sub(r"(?<![<>=!])=(?!=)", "==", equation)
    expression = as_expression(equation)
    comparison = tested(expression)
    if comparison is None:
        return expression
    if not isinstance(comparison, relational.EqualityExpression):
        raise InputError("expected one equation, such as 'H*OH == Kw'")
    return comparison.args[0] - comparison.args[1]


def margin_of(condition: Expression) -> Expression:
    """An expression that is at least zero where the condition holds."""
    return _margin(tested(as_expression(condition)))


def exact_margin(condition: Expression) -> Expression:
    """As `margin_of`, for any truth value, and telling `<` from `<=`: `on > 0` does not hold while `on` is 0."""
    node = tested(condition)
    if node is None:
        return _strictly(abs(condition))
    small, large = node.args
    if isinstance(node, relational.EqualityExpression):
        return -abs(large - small)
    if tested(small) is not None and is_number(large) and large == 0.5:
        return _strictly(-exact_margin(small))
    if joined := _joined(node):
        return joined[0](*map(exact_margin, large.args))
    return _strictly(large - small) if node.strict else large - small


def _strictly(margin: Expression) -> Expression:
    """Below zero where the margin is zero, and otherwise the same. The sum is kept from being reordered."""
    return numeric.SumExpression((margin, -1e-300))


def _joined(node: Expression) -> tuple[Operation, list[Expression]] | None:
    """For the parser's form of `or` and `and`: how their margins combine, and the comparisons."""
    small, large = node.args
    parts = [tested(term) for term in large.args] if isinstance(large, numeric.SumExpression) else [None]
    if is_number(small) and small in (0.5, len(parts) - 0.5) and all(part is not None for part in parts):
        return (maximum if small == 0.5 else minimum), parts
    return None


def _margin(node: Expression) -> Expression:
    if isinstance(node, relational.RangedExpression):
        return minimum(node.args[1] - node.args[0], node.args[2] - node.args[1])
    if not isinstance(node, relational.InequalityExpression):
        raise InputError("expected a condition with <, <=, > or >=, such as 'S <= 0.1'; `and` and `or` join several")
    small, large = node.args
    if tested(small) is not None and is_number(large) and large == 0.5:
        return -_margin(tested(small))
    if joined := _joined(node):
        return joined[0](*map(_margin, joined[1]))
    return large - small
