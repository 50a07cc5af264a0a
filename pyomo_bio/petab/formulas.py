"""PEtab's formulas as Pyomo expressions. The text is parsed and never executed."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo_bio.errors import InputError, unknown
from pyomo_bio.model import building
from pyomo_bio.model.building import at_least, build, negate
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.parser import MAX_DEPTH, MAX_FACTORS, Parser, token_pattern

Lookup = Callable[[str], Expression]

_LITERALS = {"true": 1.0, "false": 0.0, "inf": math.inf}
_MARKS = ("<", "<=", ">", ">=", "==", "!=")


def _sign(value: Expression) -> Expression:
    return building.piecewise([1.0, build("<", 0.0, value), -1.0, build("<", value, 0.0), 0.0])


def _log(value: Expression, base: Expression = None) -> Expression:
    return build("log", value) if base is None else building.logarithm(value, base)


def _piecewise(*parts: Expression) -> Expression:
    if len(parts) % 2 == 0:
        raise InputError("piecewise() takes pairs of a value and its condition, and then one more value")
    return building.piecewise(parts)


# name: (function, fewest arguments, most arguments)
_FUNCTIONS: dict[str, tuple[Callable[..., Expression], int, int]] = {
    **{name: (function, 1, 1) for name, function in building.ELEMENTARY.items()},
    "pow": (lambda base, exponent: build("power", base, exponent), 2, 2),
    "sqrt": (lambda value: build("sqrt", value), 1, 1),
    "log": (_log, 1, 2),
    "log2": (lambda value: _log(value, 2.0), 1, 1),
    "log10": (lambda value: _log(value, 10.0), 1, 1),
    "sign": (_sign, 1, 1),
    "min": (lambda *terms: build("min", *terms), 2, MAX_FACTORS),
    "max": (lambda *terms: build("max", *terms), 2, MAX_FACTORS),
    "piecewise": (_piecewise, 3, 2 * MAX_DEPTH + 1),
}


def parse(text: str, lookup: Lookup) -> Expression:
    """`lookup` gives the value of each id in the formula."""
    parser = _Formula(text, lookup)
    return parser.whole(parser.conditional)


class _Formula(Parser):
    """PEtab's grammar: `&&` and `||` bind alike, comparisons do not chain, and `!` binds as a sign does."""

    TOKEN = token_pattern(r"&&|\|\||\*\*|<=|>=|==|!=|[-+*/^(),<>!]")

    def __init__(self, text: str, lookup: Lookup) -> None:
        super().__init__(text)
        self.lookup = lookup

    def chained(
        self, marks: tuple[str, ...], read: Callable[[], Expression], join: Callable[..., Expression]
    ) -> Expression:
        result = read()
        for _ in range(MAX_FACTORS):
            if not (mark := self.take(*marks)):
                return result
            result = join(mark, result, read())
        raise self.fail(f"more than {MAX_FACTORS} operands in a row")

    def conditional(self) -> Expression:
        return self.chained(("&&", "||"), self.comparison, lambda mark, *both: at_least(2 if mark == "&&" else 1, both))

    def comparison(self) -> Expression:
        def compare(mark: str, left: Expression, right: Expression) -> Expression:
            return build(mark.replace(">", "<"), right, left) if ">" in mark else build(mark, left, right)

        return self.chained(_MARKS, self.sum, compare)

    def sum(self) -> Expression:
        terms = [self.product()]
        while mark := self.take("+", "-"):
            terms.append(self.product() if mark == "+" else build("negation", self.product()))
        return building.total(terms)

    def product(self) -> Expression:
        operations = {"*": "product", "/": "division"}
        return self.chained(("*", "/"), self.signed, lambda mark, *both: build(operations[mark], *both))

    def signed(self) -> Expression:
        if mark := self.take("-", "+", "!"):
            operand = self.nested(self.signed)
            return build("negation", operand) if mark == "-" else negate(operand) if mark == "!" else operand
        base = self.atom()
        return build("power", base, self.nested(self.signed)) if self.take("^", "**") else base

    def name(self, text: str) -> Expression:
        return _LITERALS[text.lower()] if text.lower() in _LITERALS else self.lookup(text)

    def call(self, name: str) -> Expression:
        if name.lower() not in _FUNCTIONS:
            raise unknown("function", name, _FUNCTIONS)
        function, fewest, most = _FUNCTIONS[name.lower()]
        return function(*self.arguments(name, fewest, most))
