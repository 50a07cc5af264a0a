"""A CasADi function replayed on Pyomo objects, which turns it back into Pyomo expressions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr import Expr_if

from pyomo_bio.model.expressions import Expression, maximum, minimum


class _Condition(NamedTuple):
    relation: Expression
    holds: bool = True


def _number(item: Any) -> Expression:
    return _keep_if(item, 1.0) if item.__class__ is _Condition else item


def _keep_if(condition: Any, value: Expression) -> Expression:
    if condition.__class__ is not _Condition:
        condition = _Condition(condition >= 0.5)  # conditions that were combined are numbers, 0 or 1
    branches = (_number(value), 0.0) if condition.holds else (0.0, _number(value))
    return Expr_if(condition.relation, *branches)


def _negate(condition: Any) -> _Condition:
    if condition.__class__ is _Condition:
        return _Condition(condition.relation, not condition.holds)
    return _Condition(condition < 0.5)


def _smaller(a: Expression, b: Expression) -> Expression:
    return Expr_if(a <= b, a, b)  # Pyomo's NL writer knows conditionals, but not min and max


def _larger(a: Expression, b: Expression) -> Expression:
    return Expr_if(a >= b, a, b)


def _power(base: Expression, exponent: Expression) -> Expression:
    return math.pow(base, exponent) if base.__class__ is float and exponent.__class__ is float else base**exponent


_FUNCTIONS = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil".split()  # noqa: SIM905
_ON_CONDITIONS: dict[int, Callable[..., Any]] = {ca.OP_IF_ELSE_ZERO: _keep_if, ca.OP_NOT: _negate}
_ON_NUMBERS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_FABS: abs,
    ca.OP_SIGN: lambda a: Expr_if(a > 0, 1.0, Expr_if(a < 0, -1.0, 0.0)),
    ca.OP_LOG1P: lambda a: pyomo_expr.log(1 + a),
    ca.OP_EXPM1: lambda a: pyomo_expr.exp(a) - 1,
    ca.OP_FMIN: _smaller,
    ca.OP_FMAX: _larger,
    ca.OP_AND: operator.mul,
    ca.OP_OR: _larger,
    ca.OP_LT: lambda a, b: _Condition(a < b),
    ca.OP_LE: lambda a, b: _Condition(a <= b),
    ca.OP_EQ: lambda a, b: _Condition(a == b),
    ca.OP_NE: lambda a, b: _Condition(a == b, False),
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyomo_expr, name) for name in _FUNCTIONS},
}
WITH_MIN_AND_MAX = {**_ON_NUMBERS, ca.OP_FMIN: minimum, ca.OP_FMAX: maximum}  # for what is never written to a file


class Tape:
    """Call it with one sequence for each argument of the function. It returns one list for each result."""

    def __init__(self, function: ca.Function, operations: dict[int, Callable[..., Any]] = _ON_NUMBERS) -> None:
        self._operations = {**operations, **_ON_CONDITIONS}
        self._size = function.sz_w()
        self._results = [function.nnz_out(index) for index in range(function.n_out())]
        self._steps: list[tuple[int, Any, Any]] = []
        conditions: set[int] = set()  # the work slots that hold a _Condition now
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if code == ca.OP_CONST:
                reads = function.instruction_constant(index)
            elif code != ca.OP_INPUT and code not in _ON_CONDITIONS and conditions.intersection(reads):
                code = -code - 1  # marks a step whose operands must first become numbers
            self._steps.append((code, reads, writes))
            operation = code if code >= 0 else -code - 1
            if operation in (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT):
                conditions.add(writes[0])
            elif operation != ca.OP_OUTPUT:
                conditions.discard(writes[0])

    def __call__(self, *arguments: Sequence[Expression]) -> list[list[Expression]]:
        work: list[Any] = [None] * self._size
        results: list[list[Expression]] = [[0.0] * size for size in self._results]
        for code, reads, writes in self._steps:
            if code == ca.OP_CONST:
                work[writes[0]] = reads
                continue
            if code == ca.OP_INPUT:
                work[writes[0]] = arguments[reads[0]][reads[1]]
                continue
            operands = [work[slot] for slot in reads]
            if code < 0:
                code, operands = -code - 1, [_number(item) for item in operands]
            if code == ca.OP_OUTPUT:
                results[writes[0]][writes[1]] = operands[0]
                continue
            try:
                work[writes[0]] = self._operations[code](*operands)
            except (ArithmeticError, ValueError):
                work[writes[0]] = math.nan  # both branches of a conditional are computed; one may be void
        return results


def to_pyomo(expressions: Sequence[ca.SX], symbols: ca.SX, values: Sequence[Expression]) -> list[list[Expression]]:
    """CasADi expressions of `symbols` as Pyomo expressions of `values`, each flattened column by column."""
    return Tape(ca.Function("replay", [symbols], [ca.densify(ca.SX(item)) for item in expressions]))(values)
