"""Values of a plant that change in time, unknown to its controller."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, located
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.probability.distributions import Disturbance

MAX_DRAWS = 100_000
_RAMP_PIECES = 400

Disturbances = Mapping[str, Disturbance | Profile]


def check_disturbances(model: Model, disturbances: Disturbances, horizon: float) -> None:
    for name, item in disturbances.items():
        with located(f"disturbances.{name}"):
            if model.settable(name) in model.states:
                raise InputError("only a parameter or an input can be disturbed; make the initial value a parameter")
            if not isinstance(item, Disturbance | Profile):
                raise InputError(f"expected a Disturbance or a Profile, not {item!r}")
            if isinstance(item, Disturbance) and horizon / item.every > MAX_DRAWS:
                raise InputError(f"this makes more than {MAX_DRAWS} draws in a batch; draw less often", "every")


class Realization:
    """One batch's disturbances. `changes` holds the times at which any takes a new value."""

    def __init__(self, model: Model, disturbances: Disturbances, horizon: float, random: np.random.Generator) -> None:
        self._model, self._items = model, disturbances
        self._draws: dict[str, tuple[Array, Array]] = {}
        changes = [np.zeros(1)]
        for name, item in disturbances.items():
            if isinstance(item, Disturbance):
                times = np.arange(0, horizon, item.every)
                self._draws[name] = times, random.spawn(1)[0].standard_normal(len(times))
            else:
                ramps = np.linspace(0, horizon, _RAMP_PIECES + 1) if item.interpolation == "linear" else np.zeros(0)
                times = np.concatenate([item.times, ramps])
            changes.append(times)
        self.changes = np.unique(np.concatenate(changes))

    def values(self, time: float, asked: Mapping[str, float] | None) -> dict[str, float]:
        """What the plant really gets at `time`. `asked` holds the controller's inputs, once it has given any."""
        values, inputs = dict(asked or {}), asked or {}
        for name, item in self._items.items():
            if isinstance(item, Profile):
                if name in inputs:
                    raise InputError(
                        "a profile would replace what the controller sets; use `sd`", f"disturbances.{name}"
                    )
                values[name] = float(item(time))
                continue
            meant = inputs.get(name, self._model.value_of(name))
            if not isinstance(meant, float):
                if asked is None:
                    continue
                raise InputError("only a constant or a controlled input can get an error", f"disturbances.{name}")
            times, draws = self._draws[name]
            error = item.sd * float(draws[np.searchsorted(times, time, side="right") - 1])
            # A parameter's bounds are a fit's range, which a plant may leave; an input's are physical.
            lower, upper = self._model.bounds_of(name) if name in self._model.inputs else (-math.inf, math.inf)
            values[name] = min(max(meant + error, lower), upper)
        return values
