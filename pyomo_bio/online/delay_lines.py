"""What is on its way to a delayed input, while a batch is taken one step at a time."""

from __future__ import annotations

import bisect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.model.delays import delayed_inputs
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import SymbolicProfile
from pyomo_bio.model.scope import names_behind
from pyomo_bio.model.timeline import delays_of

SLOTS = 32  # pieces in which a program is told what is under way; more changes than that are averaged


def require_fixed_delays(model: Model, changing: Collection[str]) -> None:
    for name, item in delayed_inputs(model).items():
        for other in sorted(names_behind(model, [item.delay]) & set(changing)):
            raise InputError(f"{other!r} sets the delay of {name!r}, so it cannot change within a batch; hold it fixed")


class DelayLines:
    """The past values of the `held` inputs that delayed inputs read. `tiny` is a time that counts as none."""

    def __init__(self, model: Model, held: Collection[str], tiny: float) -> None:
        self._delays = {item: delay for item, delay in delays_of(model).items() if item.source in held}
        self.sources = {item.name: item.source for item in self._delays}
        self._tiny = tiny
        # For each shifted input: when its changes arrive, and the values from then on.
        self._arrivals: dict[str, list[float]] = {name: [] for name in self.sources}
        self._values: dict[str, list[float]] = {name: [] for name in self.sources}

    def send(self, time: float, values: Mapping[str, float]) -> None:
        """The sources have these values from `time` on."""
        for item, delay in self._delays.items():
            if self._values[item.name][-1:] != [values[item.source]]:
                self._arrivals[item.name].append(time + delay)
                self._values[item.name].append(values[item.source])

    def arriving(self, time: float) -> dict[str, float]:
        """Each shifted input just after `time`. Before anything has arrived, the model does not read it."""
        counts = {name: bisect.bisect_right(times, time + self._tiny) for name, times in self._arrivals.items()}
        return {name: self._values[name][count - 1] if count else 0.0 for name, count in counts.items()}

    def next_arrival(self, time: float) -> float:
        places = ((times, bisect.bisect_right(times, time + self._tiny)) for times in self._arrivals.values())
        return min((times[place] for times, place in places if place < len(times)), default=np.inf)

    def under_way(self, time: float) -> Array:
        """(shifted inputs, 2, SLOTS): the starts and the values of the pieces that arrive from `time` on."""
        pieces = np.zeros((len(self._delays), 2, SLOTS))
        for row, (item, delay) in zip(pieces, self._delays.items(), strict=True):
            first = bisect.bisect_right(self._arrivals[item.name], time + self._tiny)
            starts = np.minimum([time, *self._arrivals[item.name][first:]], time + delay)
            values = np.array([self.arriving(time)[item.name], *self._values[item.name][first:]])
            if len(starts) > SLOTS:
                amounts = np.cumsum([0.0, *(values * np.diff(starts, append=time + delay))])
                edges = np.linspace(time, time + delay, SLOTS + 1)
                values = np.diff(np.interp(edges, [*starts, time + delay], amounts)) / np.diff(edges)
                starts = edges[:-1]
            row[:] = np.pad([starts, values], ((0, 0), (0, SLOTS - len(starts))), mode="edge")
        return pieces

    def continued(self, under_way: list[Any], now: Any, planned: Mapping[str, Any]) -> dict[str, SymbolicProfile]:
        """Each shifted input's profile: what is `under_way`, flattened, and then what is `planned` from `now` on."""
        profiles = {}
        for number, (item, delay) in enumerate(self._delays.items()):
            own = under_way[2 * SLOTS * number : 2 * SLOTS * (number + 1)]
            times, values, plan = own[:SLOTS], own[SLOTS:], planned[item.source]
            if not isinstance(plan, SymbolicProfile):
                plan = SymbolicProfile([now], [plan])
            if plan.interpolation == "linear":  # steps, as level lines
                ends = [*times[1:], now + delay]
                times = [time for pair in zip(times, ends, strict=True) for time in pair]
                values = [value for value in values for _ in range(2)]
            later = [time + delay for time in plan.times]
            profiles[item.name] = SymbolicProfile([*times, *later], [*values, *plan.values], plan.interpolation)
        return profiles
