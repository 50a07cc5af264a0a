"""Delayed inputs. What such an input reads becomes one more input of the System, whose profile comes later."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca

from pyomo_bio.errors import InputError, located
from pyomo_bio.model.components import Input
from pyomo_bio.model.expressions import TIME
from pyomo_bio.model.scope import Scope, names_behind

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

_FOR = " as it reaches "


@dataclass(frozen=True)
class Shifted:
    """The input `source` as the `delayed` input reads it. `delay` is the place of that one's delay among all."""

    source: str
    delayed: str
    delay: int

    @property
    def name(self) -> str:
        """It is no identifier, so no model can have it."""
        return f"{self.source}{_FOR}{self.delayed}"


def is_shifted(name: object) -> bool:
    return isinstance(name, str) and _FOR in name


def delayed_inputs(model: Model) -> dict[str, Input]:
    return {name: item for name, item in model.inputs.items() if item.delay is not None}


def shifted_inputs(model: Model) -> list[Shifted]:
    """Those that the model's delayed inputs need. It refuses what cannot be delayed."""
    delayed, shifted = delayed_inputs(model), []
    for number, (name, item) in enumerate(delayed.items()):
        with located(f"inputs.{name}"):
            read = names_behind(model, [item.value])
            for other in sorted(read & model.states.keys()):
                raise InputError(
                    f"only inputs can be delayed, and this reads the state {other!r}; use a chain of first-order steps"
                )
            for other in sorted(read & delayed.keys()):
                raise InputError(f"{other!r} is delayed itself; delay its own source by the sum")
            if not names_behind(model, [item.delay]).isdisjoint([TIME, *model.states, *delayed]):
                raise InputError("a delay may depend on parameters and constant inputs only", "delay")
        sources = [key for key, other in model.inputs.items() if key in read and not other.is_formula]
        shifted += [Shifted(source, name, number) for source in sources]
    return shifted


def delay_of(item: Input, scope: Scope) -> ca.SX:
    """A search may try a delay below zero, which counts as none."""
    delay = scope.translate(item.delay)
    return ca.if_else(delay >= 0, delay, 0)


def delayed_value(item: Input, now: Scope, earlier: Scope, sources: Mapping[str, ca.SX]) -> ca.SX:
    """`earlier` is an unused scope, which is moved back in time. `sources` are the shifted inputs by their sources."""
    time, delay = now.lookup(TIME), delay_of(item, now)
    earlier.values |= {**sources, TIME: time - delay}
    return ca.if_else(now.operations["<"](time, delay), now.translate(item.before), earlier.translate(item.value))
