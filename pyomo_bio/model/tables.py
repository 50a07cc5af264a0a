"""Lookup tables, written with `max` alone so that no method needs to know them."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

from pyomo_bio.errors import InputError, finite, is_number
from pyomo_bio.model.building import fold
from pyomo_bio.model.expressions import Expression, maximum
from pyomo_bio.model.names import Formula

MAX_POINTS = 500
_MAX_SIZE = 200_000  # operations when spelt out; each point repeats the argument, so nested tables multiply


def table(x: Expression, points: Iterable[float], values: Iterable[Expression]) -> Expression:
    """`interp` of expressions: the first value, plus a hinge at each point where the slope changes."""
    points, values = [_point(point) for point in points], list(values)
    if len(points) != len(values) or not 2 <= len(points) <= MAX_POINTS:
        raise InputError(
            f"a table needs 2 to {MAX_POINTS} points and one value for each, not {len(values)} for {len(points)}"
        )
    for earlier, later in pairwise(points):
        if later <= earlier:
            raise InputError(f"a table's points must rise, but {later:g} follows {earlier:g}; sort them")
    if len(points) * _size(x) + 4 * sum(map(_size, values)) > _MAX_SIZE:
        raise InputError("the table is too large when spelt out; make its argument and its values definitions")
    rises = [(later - earlier) for earlier, later in pairwise(values)]
    slopes = [0.0, *(rise / (right - left) for rise, (left, right) in zip(rises, pairwise(points), strict=True)), 0.0]
    result = values[0]
    for point, (before, after) in zip(points, pairwise(slopes), strict=True):
        bend = after - before
        if not (is_number(bend) and bend == 0):
            result = result + bend * maximum(x - point, 0.0)
    return result


def _point(given: Formula) -> float:
    if hasattr(given, "is_expression_type"):
        raise InputError(f"a table's points must be numbers, not {str(given)!r:.80}; shift or scale its argument")
    return finite(given)


def _size(expression: Expression) -> int:
    return int(fold(expression, lambda _: 1, lambda _: 1, lambda _, *operands: 1 + sum(operands)))
