"""An input that changes during the batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, finite, one_of

Interpolation = Literal["step", "linear"]
INTERPOLATIONS = get_args(Interpolation)


@dataclass(frozen=True)
class Profile:
    """Values at times, the first of which is 0.

    With "step" each value holds from its time on. With "linear" the values are joined by straight lines, and
    a time given twice makes a jump. The last value holds to the end of the batch.
    """

    times: Sequence[float]
    values: Sequence[float]
    interpolation: Interpolation = "step"

    def __post_init__(self) -> None:
        one_of(self.interpolation, INTERPOLATIONS, "interpolation")
        for field in ("times", "values"):
            given = getattr(self, field)
            if np.ndim(given) != 1:
                raise InputError(f"expected a list of numbers, not {given!r}", field)
            object.__setattr__(self, field, tuple(finite(number, field) for number in given))
        if not self.times or len(self.times) != len(self.values):
            raise InputError(f"give one value for each time, not {len(self.values)} for {len(self.times)}")
        if self.times[0] > 0:
            raise InputError(f"nothing says what holds before {self.times[0]:g}; add a value at time 0", "times")
        for earlier, later in pairwise(self.times):
            if later < earlier:
                raise InputError(f"times must rise, but {later:g} follows {earlier:g}", "times")

    def __call__(self, times: Any) -> Array:
        """The profile's value at each of `times`."""
        knots, values = np.asarray(self.times), np.asarray(self.values)
        piece = np.maximum(np.searchsorted(knots, times, side="right") - 1, 0)
        if self.interpolation == "step":
            return np.asarray(values[piece])
        after = np.minimum(piece + 1, len(knots) - 1)
        width = np.where(knots[after] > knots[piece], knots[after] - knots[piece], np.inf)
        return np.asarray(values[piece] + (values[after] - values[piece]) * (times - knots[piece]) / width)

    def to_dict(self) -> dict[str, Any]:
        """The profile as a study file spells it."""
        shape = {} if self.interpolation == "step" else {"interpolation": self.interpolation}
        return {"times": list(self.times), "values": list(self.values), **shape}


@dataclass(frozen=True, eq=False)
class SymbolicProfile:
    """A profile whose times and values may be CasADi expressions of a program's variables."""

    times: Sequence[Any]
    values: Sequence[Any]
    interpolation: Interpolation = "step"
