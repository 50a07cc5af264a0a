"""The records that a Model keeps of what was declared."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.profile import Profile

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Parameter:
    value: float
    bounds: tuple[float, float] = UNBOUNDED
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Input:
    value: float | Profile | Expression
    bounds: tuple[float, float] = UNBOUNDED
    unit: str = ""
    delay: Expression | None = None  # then `value` is a formula, which is taken so much earlier
    before: Expression = 0.0  # the value until the delay has passed

    @property
    def is_formula(self) -> bool:
        return not isinstance(self.value, float | Profile)


@dataclass(frozen=True, eq=False)
class State:
    initial: Expression
    rate: Expression | None = None
    nonnegative: bool = False
    unit: str = ""
    algebraic: bool = False  # then `residual` = 0 decides it within `bounds`, and `initial` is only a guess
    residual: Expression | None = None
    bounds: tuple[float, float] = UNBOUNDED


@dataclass(frozen=True, eq=False)
class Definition:
    expression: Expression
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Event:
    """At each of `times`, every state in `changes` takes its new value; all of them see the old ones.

    The last three fields keep their defaults, except in events that come from SBML or PEtab.
    """

    times: tuple[Expression, ...]
    changes: Mapping[str, Expression]
    margin: Expression | None = None  # of an event without times: it fires when this rises to zero
    read_after: bool = False  # whether a reading at the event's very time sees its effect
    at_start: bool = True  # whether it fires if it is already due when the batch begins
    persistent: bool = True  # whether it still fires after a simultaneous event has made its condition false
