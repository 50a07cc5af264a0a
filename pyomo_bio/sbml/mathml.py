"""libSBML's formulas as Pyomo expressions. Calls of the file's own functions are written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from pyomo_bio.errors import InputError, is_number, unknown
from pyomo_bio.model import building
from pyomo_bio.model.building import at_least, build, choose, negate, total, truth
from pyomo_bio.model.expressions import TIME, Expression, symbol
from pyomo_bio.sbml.document import optional

# Functions that call each other can make a small file stand for an enormous formula.
MAX_EXPANDED = 200_000  # operations that come from calls, over the whole file
MAX_SIZE = 200_000  # operations in one formula, written out
MAX_DEPTH = 150
_AVOGADRO = 6.02214179e23  # the value that SBML Level 3 fixes
_LARGEST_FACTORIAL = 170  # the last that a float holds

Scope = Mapping[str, Expression]


def _chained(mark: str, flipped: bool = False) -> Callable[..., Expression]:
    def compare(*sides: Expression) -> Expression:
        pairs = [pair[::-1] if flipped else pair for pair in pairwise(sides)]
        return at_least(len(pairs), [build(mark, *pair) for pair in pairs])

    return compare


def _minus(first: Expression, second: Expression = None) -> Expression:
    return build("negation", first) if second is None else build("sum", first, build("negation", second))


def _xor(*values: Expression) -> Expression:
    result: Expression = 0.0
    for value in map(truth, values):
        either = [at_least(2, [result, negate(value)]), at_least(2, [negate(result), value])]
        result = at_least(1, either)
    return result


def _quotient(a: Expression, b: Expression) -> Expression:
    """Rounded towards zero."""
    ratio = build("division", a, b)
    return choose(build("<", ratio, 0.0), build("ceil", ratio), build("floor", ratio))


def _root(degree: Expression, value: Expression) -> Expression:
    if is_number(degree) and degree == 2:
        return build("sqrt", value)
    exponent = build("division", 1.0, degree)
    if is_number(degree) and degree % 2 == 1:  # an odd root of a negative number is real
        size = build("power", build("abs", value), exponent)
        return choose(build("<", value, 0.0), build("negation", size), size)
    return build("power", value, exponent)


def _factorial(n: Expression) -> Expression:
    logs = [choose(build("<=", float(k), n), math.log(k), 0.0) for k in range(2, _LARGEST_FACTORIAL + 2)]
    return build("floor", build("sum", build("exp", total(logs)), 0.5))


def _direct(name: str) -> Callable[..., Expression]:
    return lambda *operands: build(name, *operands)


# By libSBML's name of the node type: the function, and its fewest and most operands.
_OPERATORS: dict[str, tuple[Callable[..., Expression], int, float]] = {
    "PLUS": (lambda *terms: total(terms), 0, math.inf),
    "TIMES": (lambda *factors: building.product(factors), 0, math.inf),
    "MINUS": (_minus, 1, 2),
    "DIVIDE": (_direct("division"), 2, 2),
    "POWER": (_direct("power"), 2, 2),
    "FUNCTION_POWER": (_direct("power"), 2, 2),
    "FUNCTION_ROOT": (lambda *both: _root(*(2.0, *both)[-2:]), 1, 2),
    "FUNCTION_LOG": (lambda *both: building.logarithm(both[-1], (10.0, *both)[-2]), 1, 2),
    "FUNCTION_FLOOR": (_direct("floor"), 1, 1),
    "FUNCTION_CEILING": (_direct("ceil"), 1, 1),
    "FUNCTION_FACTORIAL": (_factorial, 1, 1),
    "FUNCTION_MIN": (_direct("min"), 1, math.inf),
    "FUNCTION_MAX": (_direct("max"), 1, math.inf),
    "FUNCTION_QUOTIENT": (_quotient, 2, 2),
    "FUNCTION_REM": (lambda a, b: _minus(a, build("product", b, _quotient(a, b))), 2, 2),
    "FUNCTION_PIECEWISE": (lambda *parts: building.piecewise(parts), 0, math.inf),
    **{f"FUNCTION_{name.upper()}": (function, 1, 1) for name, function in building.ELEMENTARY.items()},
    "RELATIONAL_LT": (_chained("<"), 1, math.inf),
    "RELATIONAL_LEQ": (_chained("<="), 1, math.inf),
    "RELATIONAL_GT": (_chained("<", flipped=True), 1, math.inf),
    "RELATIONAL_GEQ": (_chained("<=", flipped=True), 1, math.inf),
    "RELATIONAL_EQ": (_chained("=="), 1, math.inf),
    "RELATIONAL_NEQ": (_chained("!="), 2, 2),
    "LOGICAL_AND": (lambda *values: at_least(len(values), values), 0, math.inf),
    "LOGICAL_OR": (lambda *values: at_least(1, values), 0, math.inf),
    "LOGICAL_XOR": (_xor, 0, math.inf),
    "LOGICAL_NOT": (negate, 1, 1),
    "LOGICAL_IMPLIES": (lambda a, b: at_least(1, [negate(a), b]), 2, 2),
    "CONSTANT_E": (lambda: math.e, 0, 0),
    "CONSTANT_PI": (lambda: math.pi, 0, 0),
    "CONSTANT_TRUE": (lambda: 1.0, 0, 0),
    "CONSTANT_FALSE": (lambda: 0.0, 0, 0),
    "NAME_AVOGADRO": (lambda: _AVOGADRO, 0, 0),
    "NAME_TIME": (lambda: symbol(TIME), 0, 0),
}


class Translator:
    """For the formulas of one file. `rate_of` gives the symbol that stands for a quantity's time derivative."""

    def __init__(self, functions: Sequence[Any], rate_of: Callable[[str], Expression]) -> None:
        libsbml = optional("libsbml")
        known = [*_OPERATORS, "NAME", "FUNCTION", "FUNCTION_RATE_OF"]
        self._kinds = {getattr(libsbml, f"AST_{kind}"): kind for kind in known}
        self._functions = {function.getId(): function for function in functions}
        self._rate_of = rate_of
        self._sizes: dict[str, int | None] = {}  # each function's operations, written out; None while they are counted
        self._expanded = 0

    def __call__(self, node: Any, scope: Scope) -> Expression:
        self._expanded += sum(self._size(name, 0) for name in self._calls(node)[1])
        if self._expanded > MAX_EXPANDED:
            raise _too_large()
        expression = self._visit(node, scope, 0)
        try:
            size, depth = building.fold(expression, lambda _: (1, 0), lambda _: (1, 0), _measure)
        except RecursionError:
            size, depth = 0, math.inf
        if size > MAX_SIZE or depth > MAX_DEPTH:
            raise _too_large()
        return expression

    def _calls(self, root: Any) -> tuple[int, list[str]]:
        """The nodes of a formula as it stands, and the functions that it calls."""
        count, names, waiting = 0, [], [root] if self._functions else []
        while waiting:
            node = waiting.pop()
            count += 1
            if self._kinds.get(node.getType()) == "FUNCTION":
                names.append(node.getName())
            waiting += _operands(node, associative=False)
        return count, names

    def _size(self, name: str, depth: int) -> int:
        if name not in self._functions:
            raise unknown("function", name, self._functions)
        if name not in self._sizes:
            if self._functions[name].getBody() is None:
                raise InputError(f"the function {name!r} has no formula; give it one")
            if depth > MAX_DEPTH:
                raise _too_large()
            self._sizes[name] = None
            count, names = self._calls(self._functions[name].getBody())
            self._sizes[name] = count + sum(self._size(called, depth + 1) for called in names)
        size = self._sizes[name]
        if size is None:
            raise InputError(f"the function {name!r} calls itself, which SBML forbids")
        return size

    def _visit(self, node: Any, scope: Scope, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise _too_large()
        if node.isNumber():
            return float(node.getValue())
        kind = self._kinds.get(node.getType())
        if kind is None:
            raise InputError(f"the MathML element {node.getName() or 'lambda'!r} is not supported here; write it out")
        if kind == "NAME":
            if node.getName() not in scope:
                raise unknown("id", node.getName(), scope)
            return scope[node.getName()]
        operands = [self._visit(child, scope, depth + 1) for child in _operands(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, depth)
        if kind == "FUNCTION_RATE_OF":
            if len(operands) != 1 or is_number(operands[0]) or operands[0].is_expression_type():
                raise InputError("rateOf takes the id of one quantity")
            return self._rate_of(operands[0].name)
        function, fewest, most = _OPERATORS[kind]
        if not fewest <= len(operands) <= most:
            raise InputError(f"<{kind.rpartition('_')[2].lower()}> cannot take {len(operands)} operand(s)")
        return function(*operands)

    def _call(self, name: str, arguments: list[Expression], depth: int) -> Expression:
        if name not in self._functions:
            raise unknown("function", name, self._functions)
        function = self._functions[name]
        names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise InputError(f"the function {name!r} takes {len(names)} argument(s), not {len(arguments)}")
        return self._visit(function.getBody(), dict(zip(names, arguments, strict=True)), depth + 1)


def _operands(node: Any, associative: bool) -> list[Any]:
    """A node's children. libSBML nests a long sum or product to the left, which is undone here."""
    children = [node.getChild(index) for index in range(node.getNumChildren())]
    while associative and children and children[0].getType() == node.getType():
        first = children[0]
        children[:1] = [first.getChild(index) for index in range(first.getNumChildren())]
    return children


def _measure(_: str, *operands: tuple[int, int]) -> tuple[int, int]:
    return 1 + sum(size for size, _ in operands), 1 + max(depth for _, depth in operands)


def _too_large() -> InputError:
    return InputError(
        f"with its functions written out, a formula may have {MAX_SIZE:,} operations and {MAX_DEPTH} levels; "
        "move parts of it into assignment rules"
    )
