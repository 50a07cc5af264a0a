"""Text into Pyomo expressions. The text is parsed and never executed."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

from pyomo.core import expr as pyomo_expr

from pyomo_bio.errors import InputError, finite, is_number, unknown
from pyomo_bio.model.expressions import Expression, maximum, minimum, symbol, where
from pyomo_bio.model.names import Formula
from pyomo_bio.model.tables import table

MAX_LENGTH = 20_000
MAX_DEPTH = 50
MAX_FACTORS = 100
KEYWORDS = frozenset({"if", "else", "and", "or", "not"})

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": lambda left, right: _indicator(left == right) < 0.5,
}


def token_pattern(marks: str) -> re.Pattern[str]:
    """Numbers, names, and a language's own `marks`."""
    return re.compile(
        r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
        rf"|(?P<mark>{marks})|(?P<end>$)|(?P<other>.))",
        re.DOTALL,
    )


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def _is_condition(node: Expression) -> bool:
    return isinstance(node, bool | pyomo_expr.relational_expr.RelationalExpression)


def _indicator(node: Expression) -> Expression:
    """A comparison as 1 or 0; anything else unchanged."""
    return where(node, 1.0, 0.0) if _is_condition(node) else node


def _condition(node: Expression) -> Expression:
    return node if _is_condition(node) else abs(node) > 0


def _choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    return where(_condition(condition), _indicator(then), _indicator(otherwise))


# name: (function, fewest arguments, most arguments)
_FUNCTIONS: dict[str, tuple[Callable[..., Expression], int, float]] = {
    **{
        name: (getattr(pyomo_expr, name), 1, 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh")
    },
    "abs": (abs, 1, 1),
    "min": (minimum, 2, math.inf),
    "max": (maximum, 2, math.inf),
    **dict.fromkeys(("if", "where", "ifelse", "if_else"), (_choose, 3, 3)),
}


class Parser:
    """Recursive descent; each method reads one level of precedence, from loosest to tightest."""

    TOKEN = token_pattern(r"\*\*|<=|>=|==|!=|[-+*/^(),<>?:\[\]]")

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH} characters; split it into definitions")
        self.text = text
        self.tokens = [
            _Token(str(match.lastgroup), match[str(match.lastgroup)], match.start(str(match.lastgroup)) + 1)
            for match in self.TOKEN.finditer(text)
        ]
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def fail(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"{problem} at character {self.next.column} of {shown!r}")

    def expected(self, what: str) -> InputError:
        return self.fail(f"expected {what}, but found {self.next.text or 'the end'!r}")

    def take(self, *texts: str) -> str | None:
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def need(self, text: str) -> None:
        if not self.take(text):
            raise self.expected(repr(text))

    def whole(self, read: Callable[[], Expression]) -> Expression:
        try:
            result = read()
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise self.fail(f"the numbers cannot be computed ({error.args[-1]})") from None
        if self.next.kind != "end":
            raise self.expected("an operator such as '*'")
        return result

    def nested(self, read: Callable[[], Expression]) -> Expression:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.fail(f"more than {MAX_DEPTH} levels of nesting; split the expression into definitions")
        result = read()
        self.depth -= 1
        return result

    def conditional(self) -> Expression:
        first = self.logic("or")
        if self.take("if"):
            condition = self.logic("or")
            self.need("else")
            return _choose(condition, first, self.nested(self.conditional))
        if self.take("?"):
            then = self.nested(self.conditional)
            self.need(":")
            return _choose(first, then, self.nested(self.conditional))
        return first

    def logic(self, word: str) -> Expression:
        parts: list[Expression] = []
        while not parts or self.take(word):
            parts.append(self.logic("and") if word == "or" else self.comparison())
        return self.combine(parts, 1 if word == "or" else len(parts))

    @staticmethod
    def combine(conditions: list[Expression], needed: int) -> Expression:
        if len(conditions) == 1:
            return conditions[0]
        return sum(_indicator(_condition(part)) for part in conditions) > needed - 0.5

    def comparison(self) -> Expression:
        if self.take("not"):
            return _indicator(_condition(self.nested(self.comparison))) < 0.5
        sides, marks = self.chain()
        if not marks:
            return sides[0]
        pairs = zip(marks, pairwise(map(_indicator, sides)), strict=True)
        return self.combine([_COMPARISONS[mark](*pair) for mark, pair in pairs], len(marks))

    def chain(self) -> tuple[list[Expression], list[str]]:
        sides, marks = [self.sum()], []
        while mark := self.take(*_COMPARISONS):
            marks.append(mark)
            sides.append(self.sum())
        return sides, marks

    def sum(self) -> Expression:
        result = self.product()
        while mark := self.take("+", "-"):
            term = _indicator(self.product())
            result = _indicator(result) + term if mark == "+" else _indicator(result) - term
        return result

    def product(self) -> Expression:
        result = self.signed()
        for _ in range(MAX_FACTORS):
            mark = self.take("*", "/")
            if not mark:
                return result
            factor = _indicator(self.signed())
            result = _indicator(result) * factor if mark == "*" else _indicator(result) / factor
        raise self.fail(f"more than {MAX_FACTORS} factors in a product; split it into definitions")

    def signed(self) -> Expression:
        if mark := self.take("-", "+"):
            operand = _indicator(self.nested(self.signed))
            return -operand if mark == "-" else operand
        base = self.atom()
        if not self.take("^", "**"):
            return base
        base, exponent = _indicator(base), _indicator(self.nested(self.signed))
        return math.pow(base, exponent) if is_number(base) and is_number(exponent) else base**exponent

    def atom(self) -> Expression:
        token = self.next
        if self.take("("):
            inner = self.nested(self.conditional)
            self.need(")")
            return inner
        if token.kind not in ("number", "name"):
            raise self.expected("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            return finite(float(token.text))
        return self.call(token.text) if self.take("(") else self.name(token.text)

    def name(self, text: str) -> Expression:
        return symbol(text)

    def call(self, name: str) -> Expression:
        if name == "interp":
            return self.table()
        if name not in _FUNCTIONS:
            raise unknown("function", name, [*_FUNCTIONS, "interp"])
        function, fewest, most = _FUNCTIONS[name]
        arguments = self.arguments(name, fewest, most)
        return function(*(arguments if function is _choose else map(_indicator, arguments)))

    def table(self) -> Expression:
        x, lists = _indicator(self.nested(self.conditional)), []
        for _ in ("points", "values"):
            if not (self.take(",") and self.take("[")):
                raise self.expected("a list, as in interp(T, [20, 30], [0.1, 0.4])")
            entries = [self.nested(self.conditional)]
            while self.take(",") and self.next.text != "]":
                entries.append(self.nested(self.conditional))
            self.need("]")
            lists.append(list(map(_indicator, entries)))
        self.need(")")
        return table(x, *lists)

    def arguments(self, name: str, fewest: int, most: float) -> list[Expression]:
        arguments = [self.nested(self.conditional)]
        while self.take(","):
            arguments.append(self.nested(self.conditional))
        if not fewest <= len(arguments) <= most:
            count = (
                str(fewest) if fewest == most else f"at least {fewest}" if math.isinf(most) else f"{fewest} to {most}"
            )
            raise self.fail(f"{name}() takes {count} argument(s), not {len(arguments)},")
        self.need(")")
        return arguments


def as_expression(given: Expression) -> Expression:
    """Text, a number or a Pyomo expression, as a float or a Pyomo expression."""
    if isinstance(given, str):
        parser = Parser(given)
        given = parser.whole(parser.conditional)
    elif not is_number(given) and not hasattr(given, "is_expression_type"):
        raise InputError(f"expected a number or an expression, not {given!r}")
    given = _indicator(given)
    return finite(given) if is_number(given) else given


def interp(x: Formula, points: Iterable[float], values: Iterable[Formula]) -> Expression:
    """A lookup table: straight lines through `values` at the rising `points`, and level beyond the first and last.

    A value may be an expression, such as a parameter that is to be fitted.
    """
    for given in (points, values):
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"expected a table's points and its values as two lists, not {given!r:.80}")
    return table(as_expression(x), points, map(as_expression, values))


def parse_comparisons(text: str) -> list[tuple[Expression, str, Expression]]:
    """Text such as "0 <= S <= 2" as (left, mark, right) for each comparison in it."""
    parser = Parser(text)
    sides, marks = parser.whole(parser.chain)
    return [(left, mark, right) for mark, (left, right) in zip(marks, pairwise(map(_indicator, sides)), strict=True)]
