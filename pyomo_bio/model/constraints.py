"""Constraints such as `V <= 120`, from text or from Pyomo comparisons, and the scale on which each is judged."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.expr import relational_expr as relational

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.model.expressions import CONSTANTS, Expression, to_casadi
from pyomo_bio.model.parser import parse_comparisons

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

# A violation below this share of the scale counts as none. It is ten times what the solvers are held to at their
# own check times, which leaves room for the peaks between those times.
FEASIBILITY_TOLERANCE = 1e-4
_FLIPPED = {"<=": ">=", ">=": "<=", "==": "=="}


@dataclass(frozen=True, eq=False)
class Constraint:
    """`quantity` kept at most ("<="), at least (">=") or exactly ("==") at `bound`.

    Where neither side is a number, `quantity` is their difference and `bound` is zero.

    Violations are judged as shares of `scale`, which is the first of these that is not zero:

    1. the value of a side that is a number, or is made of parameters (see `for_model`);
    2. the largest magnitude that either side takes in a batch (see `scaled_to`);
    3. one.
    """

    text: str
    quantity: Expression
    sense: str
    bound: float
    sides: tuple[Expression, ...] = ()  # those that are not numbers, from left to right
    known_scale: float = 0.0  # zero until rule 1 or 2 has given one
    fixed_side: tuple[int, float] | None = None  # the index and the value of a side that is made of parameters

    def __post_init__(self) -> None:
        if not self.sides:
            object.__setattr__(self, "sides", (self.quantity,))
            object.__setattr__(self, "known_scale", abs(self.bound))

    @property
    def sign(self) -> float:
        return -1.0 if self.sense == ">=" else 1.0

    @property
    def scale(self) -> float:
        return self.known_scale or 1.0

    def excess(self, value: Expression) -> Expression:
        """How far `value` of the quantity lies beyond the bound; negative inside it."""
        return self.sign * (value - self.bound)

    def violation(self, value: float) -> float:
        """How far `value` is from meeting the constraint, in the quantity's unit."""
        excess = self.excess(value)
        return float(abs(excess) if self.sense == "==" else max(excess, 0.0))

    def relative_violation(self, value: float) -> float:
        return self.violation(value) / self.scale

    def is_broken(self, value: float) -> bool:
        """NaN counts as broken."""
        return not self.relative_violation(value) <= FEASIBILITY_TOLERANCE

    def is_active(self, value: float, tolerance: float) -> bool:
        """Whether `value` is past the bound, or within this share of the scale from it. An equality always is."""
        return self.sense == "==" or bool(self.excess(value) >= -tolerance * self.scale)

    def for_model(self, model: Model, varying: Collection[str] = ()) -> Constraint:
        """A copy that knows the value of a side made of the model's parameters, other than those in `varying`."""
        if len(self.sides) == 1:
            return self
        for index in (1, 0):
            value = _fixed_value(self.sides[index], model, varying)
            if value is not None:
                return replace(self, known_scale=abs(value), fixed_side=(index, value))
        return replace(self, fixed_side=None)

    def scaled_to(self, *side_values: ArrayLike) -> Constraint:
        """With the peak of these values of the sides as its scale, unless it has a scale already."""
        if self.known_scale:
            return self
        magnitudes = np.abs(np.concatenate([np.ravel(values) for values in side_values]))
        return replace(self, known_scale=float(magnitudes[np.isfinite(magnitudes)].max(initial=0.0)))

    def with_number(self) -> Constraint:
        """`V <= V_max` as `V <= 120`, under the same text: for plots and set points, which need the number."""
        if self.fixed_side is None:
            return self
        index, value = self.fixed_side
        other = self.sides[1 - index]
        if index == 1:
            return Constraint(self.text, other, self.sense, value + self.bound, (other,), self.known_scale)
        return Constraint(self.text, other, _FLIPPED[self.sense], value - self.bound, (other,), self.known_scale)

    def shown_value(self, excess: float) -> float:
        """The value that `with_number`'s quantity has at this excess."""
        side = -1.0 if self.fixed_side and self.fixed_side[0] == 0 else 1.0
        return self.with_number().bound + side * self.sign * excess

    def tightened(self, margin: float) -> Constraint:
        """With the bound moved inwards by `margin`. The scale stays."""
        return replace(self, bound=self.bound - self.sign * margin)

    def same_as(self, other: Constraint) -> bool:
        """Whether both state the same, whichever way round they are written."""
        names = [str(side) for side in self.sides]
        other_names = [str(side) for side in other.sides]
        if (names, self.sense, self.bound) == (other_names, other.sense, other.bound):
            return True
        mirrored = (other_names[::-1], _FLIPPED[other.sense], -other.bound)
        return len(names) == 2 and (names, self.sense, self.bound) == mirrored


def as_constraints(given: Expression | Iterable[Expression]) -> tuple[Constraint, ...]:
    """One constraint or several, each as text, a Pyomo comparison or a Constraint. A range becomes two."""
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    by_text: dict[str, Constraint] = {}
    for item in items:
        for constraint in [item] if isinstance(item, Constraint) else _read(item):
            by_text[constraint.text] = constraint
    return tuple(by_text.values())


def _read(item: Expression) -> list[Constraint]:
    parts = []
    if isinstance(item, str):
        parts = parse_comparisons(item)
    elif isinstance(item, relational.RangedExpression):
        lower, body, upper = item.args
        parts = [(lower, "<=", body), (body, "<=", upper)]
    elif isinstance(item, relational.InequalityExpression):
        parts = [(item.args[0], "<=", item.args[1])]
    elif isinstance(item, relational.EqualityExpression):
        parts = [(item.args[0], "==", item.args[1])]
    if not parts or any(mark == "!=" or (is_number(a) and is_number(b)) for a, mark, b in parts):
        raise InputError(f"{str(item)!r} is no limit; compare a model quantity by <=, >= or ==, as in 'V <= 2'")
    text = item.strip() if isinstance(item, str) and len(parts) == 1 else None
    return [_comparison(*part, text) for part in parts]


def _comparison(left: Expression, mark: str, right: Expression, text: str | None) -> Constraint:
    sense = {"<": "<=", ">": ">="}.get(mark, mark)
    if is_number(left):
        return _comparison(right, _FLIPPED[sense], left, text)
    if is_number(right):
        return Constraint(text or f"{left} {sense} {right:.12g}", left, sense, float(right))
    return Constraint(text or f"{left} {sense} {right}", left - right, sense, 0.0, sides=(left, right))


def _fixed_value(side: Expression, model: Model, varying: Collection[str]) -> float | None:
    """The value of a side that is made of parameters, directly or through definitions; else None."""
    expanded: dict[str, ca.SX] = {}

    def lookup(name: str) -> ca.SX:
        if name in model.parameters and name not in varying:
            return ca.SX(model.parameters[name].value)
        if name in CONSTANTS and name not in model.names:
            return ca.SX(CONSTANTS[name])
        if name not in expanded:
            expanded[name] = ca.SX.sym(name)
            if name in model.definitions:
                expanded[name] = to_casadi(model.definitions[name].expression, lookup)
        return expanded[name]

    value = to_casadi(side, lookup)
    return float(value) if value.is_constant() and math.isfinite(float(value)) else None
