"""A Pyomo rule called with a symbol for the time, which gives its form at every moment of the batch."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pyomo.core.expr.numvalue import is_constant, value
from pyomo.core.expr.template_expr import IndexTemplate

from pyomo_bio.errors import InputError

MAX_BRANCHES = 200


def _comparison(compare: Callable[[float, float], bool], symbolic: str) -> Callable[[Now, Any], Any]:
    def method(now: Now, other: Any) -> Any:
        if not is_constant(other):
            return getattr(IndexTemplate, symbolic)(now, other)
        (now.singled_out if compare in (operator.eq, operator.ne) else now.thresholds).add(float(value(other)))
        return compare(now.position, value(other))

    return method


class Now(IndexTemplate):
    """The time. Compared with a number it answers as `position` would, and notes the number: `if t < 5` works."""

    def __init__(self, time_set: Any) -> None:
        super().__init__(time_set)
        self.position = 0.0
        self.thresholds: set[float] = set()
        self.singled_out: set[float] = set()

    __lt__ = _comparison(operator.lt, "__lt__")
    __le__ = _comparison(operator.le, "__le__")
    __gt__ = _comparison(operator.gt, "__gt__")
    __ge__ = _comparison(operator.ge, "__ge__")
    __eq__ = _comparison(operator.eq, "__eq__")
    __ne__ = _comparison(operator.ne, "__ne__")


class _Key:
    """Finds what a time finds in an index or a table, but cannot be computed with."""

    def __init__(self, time: float) -> None:
        self._time = time

    def __hash__(self) -> int:
        return hash(self._time)

    def __eq__(self, other: object) -> bool:
        return bool(self._time == other)


def only_looks_up(rule: Callable[[Any], Any], time: float) -> bool:
    """Whether a rule uses the time as an index alone, as IDAES's do when they ask a block what it holds."""
    try:
        rule(_Key(time))
    except Exception:
        return False
    return True


@dataclass(frozen=True)
class Branches:
    """What a rule returns between neighbouring `edges`, and the single times that it may treat apart."""

    edges: list[float]
    results: list[Any]
    special: set[float]


def branches(rule: Callable[[Now], Any], time_set: Any) -> Branches:
    now, start, end = Now(time_set), time_set.first(), time_set.last()
    edges: list[float] = []
    results: list[Any] = []
    while edges != (found := sorted({start, end, *(time for time in now.thresholds if start < time < end)})):
        edges, results = found, []
        if len(edges) > MAX_BRANCHES:
            raise InputError(f"its rule has more than {MAX_BRANCHES} branches in time; use a Param indexed by time")
        for before, after in pairwise(edges):
            now.position = (before + after) / 2
            # Far from the midpoint's own digits, so that `t == 5` is false between 0 and 10.
            now.position += (after - before) * 0.0123456789
            try:
                results.append(rule(now))
            except Exception as error:  # the rule is the user's, and may fail in any way
                cause = " ".join(str(error).split())[:120]
                raise InputError(
                    f"its rule needs the time as a number ({type(error).__name__}: {cause}); use Pyomo's own exp, "
                    "sin and Expr_if, compare t itself with numbers, and keep tables in a Param indexed by time"
                ) from None
    return Branches(edges, results, now.singled_out | (now.thresholds & {start, end}))
