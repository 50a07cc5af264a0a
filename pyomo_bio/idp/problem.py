"""An optimal control problem, as IDP takes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.decisions import HORIZON, Decisions
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import Model


@dataclass(frozen=True, eq=False)
class Readings:
    """Values that an expression should have at `times`. Each misses by a multiple of its deviation."""

    expression: Expression
    times: Sequence[float] | Array
    values: Sequence[float] | Array
    deviations: float | Sequence[float] | Array = 1.0

    def __post_init__(self) -> None:
        if len(self.times) != len(self.values) or np.size(self.deviations) not in (1, len(self.times)):
            raise InputError("give one value for each time, and one deviation for each or for all")
        if not (np.isfinite(self.values).all() and (np.asarray(self.deviations) > 0).all()):
            raise InputError("every reading must be finite, and every deviation above zero")


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """The objective is `final` at the end, plus the integrals, plus each of `sampled` summed over its times.

    It is minimized with `sign` 1, and maximized with -1. The squared misses of the `readings` always count against it.
    """

    model: Model
    decisions: Decisions
    final: Expression = 0.0
    sign: float = 1.0
    integrands: Sequence[Expression] = ()
    path: Sequence[Constraint] = ()
    terminal: Sequence[Constraint] = ()
    sampled: Sequence[tuple[Expression, Sequence[float] | Array]] = ()
    readings: Sequence[Readings] = ()

    def __post_init__(self) -> None:
        for times in [*(times for _, times in self.sampled), *(item.times for item in self.readings)]:
            if not all(0 <= time <= self.shortest * (1 + 1e-9) for time in times):
                raise InputError(f"every sample time must lie between 0 and the end of the batch, {self.shortest:g}")
        for constraint in self.path:
            if constraint.sense == "==":
                raise InputError(
                    f"{constraint.text!r} cannot hold exactly throughout a batch; give a range instead", "path"
                )

    @property
    def shortest(self) -> float:
        """The least length that the batch can have."""
        decisions = self.decisions
        return float(decisions.lower[decisions.slices[HORIZON]][0] if decisions.free_horizon else decisions.horizon)
