"""Equations assigned to unknowns and solved for them, and what can be proved of an expression's sign."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from pyomo_bio.importer.reader import PyomoReader
from pyomo_bio.importer.statements import Row
from pyomo_bio.model.algebra import ordered_blocks
from pyomo_bio.model.expressions import OPERATIONS, Expression, Operation, to_casadi
from pyomo_bio.model.system import column
from pyomo_bio.model.tape import to_pyomo

_LARGEST_LINEAR_BLOCK = 3  # beyond this, Cramer's rule is longer than solving as the model runs
_Range = tuple[float, float]


def stands_alone(row: Row, name: str) -> bool:
    return any(getattr(side, "name", None) == name and side.is_variable_type() for side in (row.left, row.right))


def assign(
    rows: Sequence[Row], candidates: Sequence[set[str]], cost: Callable[[Row, str], float]
) -> tuple[list[tuple[list[Row], list[str]]], list[Row]]:
    """As many rows as possible, each with one of its candidates, in blocks that can be solved in turn; and the rest.

    Among such assignments it is that of the least `cost`, which lies between 0 and 1.
    """
    names = sorted(set().union(*candidates))
    costs = np.zeros((len(rows), len(names)))
    for index, (row, found) in enumerate(zip(rows, candidates, strict=True)):
        for name in found:
            costs[index, names.index(name)] = cost(row, name) - len(rows) - 1
    pairs = [(i, j) for i, j in zip(*linear_sum_assignment(costs), strict=True) if costs[i, j] < 0]
    used = [i for i, _ in pairs]
    blocks = ordered_blocks(sparse.csr_array(costs[used] < 0), [j for _, j in pairs])
    solved = [([rows[used[i]] for i in members], [names[j] for j in columns]) for members, columns in blocks]
    return solved, [row for index, row in enumerate(rows) if index not in used]


class Expanded:
    """Expressions in CasADi, with the reader's definitions written out. `values` stand in for some names."""

    def __init__(self, reader: PyomoReader, values: Mapping[str, Expression] | None = None) -> None:
        self._reader, self._values = reader, values or {}
        self.symbols: dict[str, ca.SX] = {}
        self.compared: list[ca.SX] = []  # a condition has no slope, so it would pass for linear
        self._known: dict[str, ca.SX] = {}
        self._operations = {**OPERATIONS, **{name: self._noting(name) for name in ("<", "<=", "==", "floor", "ceil")}}

    def __call__(self, expression: Expression) -> ca.SX:
        return to_casadi(expression, self.lookup, self._operations)

    def lookup(self, name: str) -> ca.SX:
        if name not in self._known:
            formula = self._values.get(name, self._reader.definitions.get(name))
            self._known[name] = self.symbols.setdefault(name, ca.SX.sym(name)) if formula is None else self(formula)
        return self._known[name]

    def _noting(self, name: str) -> Operation:
        def operation(*operands: ca.SX) -> ca.SX:
            self.compared += operands
            return OPERATIONS[name](*operands)

        return operation

    def back(self, values: ca.SX) -> list[Expression]:
        symbols = [self._reader.symbol(name) for name in self.symbols]
        return to_pyomo([values], column(list(self.symbols.values())), symbols)[0]


def solved_for(reader: PyomoReader, rows: Sequence[Row], names: Sequence[str]) -> list[Expression] | None:
    """Formulas for the unknowns, if the rows are linear in them."""
    if len(rows) == 1 and stands_alone(rows[0], names[0]):
        left, right = rows[0].left, rows[0].right
        other = right if getattr(left, "name", None) == names[0] else left
        if names[0] not in reader.leaves(other):
            return [other]
    if len(rows) > _LARGEST_LINEAR_BLOCK:
        return None
    expand = Expanded(reader)
    residuals, unknowns = column([expand(row.residual) for row in rows]), column([expand.lookup(n) for n in names])
    slopes = ca.jacobian(residuals, unknowns)
    if ca.depends_on(ca.vertcat(ca.vec(slopes), *expand.compared), unknowns) or ca.det(ca.densify(slopes)).is_zero():
        return None
    at_zero = ca.substitute(residuals, unknowns, ca.SX.zeros(len(names)))
    return expand.back(-at_zero / slopes if len(names) == 1 else ca.solve(slopes, -at_zero))


def cannot_fall_below_zero(reader: PyomoReader, state: str, rate: Expression, ranges: Mapping[str, _Range]) -> bool:
    """Whether the signs of its terms prove that the rate is not negative where the state is zero."""
    expand = Expanded(reader, {state: 0.0})
    value = ca.densify(expand(rate))
    function = ca.Function("rate", [column(list(expand.symbols.values()))], [value])
    given = [ranges.get(name, (-math.inf, math.inf)) for name in expand.symbols]
    signs: dict[int, set[int]] = {}  # by work slot: whether it may be above (1) or below (-1) zero
    for step in range(function.n_instructions()):
        code, reads, writes = (
            get(step) for get in (function.instruction_id, function.instruction_input, function.instruction_output)
        )
        if code == ca.OP_OUTPUT:
            return -1 not in signs[reads[0]]
        if code in (ca.OP_CONST, ca.OP_INPUT):
            lower, upper = given[reads[1]] if code == ca.OP_INPUT else [function.instruction_constant(step)] * 2
            signs[writes[0]] = {sign for sign, possible in ((-1, not lower >= 0), (1, not upper <= 0)) if possible}
        else:
            signs[writes[0]] = _signs(code, *(signs[slot] for slot in reads))
    return False


def _signs(code: int, first: set[int], second: set[int] | None = None) -> set[int]:
    second = second or set()
    if code in (ca.OP_ADD, ca.OP_FMIN):
        return first | second
    if code == ca.OP_SUB:
        return first | {-sign for sign in second}
    if code == ca.OP_NEG:
        return {-sign for sign in first}
    if code in (ca.OP_MUL, ca.OP_DIV):
        return {a * b for a in first for b in second}
    if code in (ca.OP_INV, ca.OP_TWICE, ca.OP_TANH):
        return first
    if code == ca.OP_IF_ELSE_ZERO:
        return second
    if code == ca.OP_FMAX:
        return ((first | second) - {-1}) | (first & second)
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and -1 not in first:
        return {1}
    return {1} if code in (ca.OP_EXP, ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS, ca.OP_LT, ca.OP_LE) else {-1, 1}
