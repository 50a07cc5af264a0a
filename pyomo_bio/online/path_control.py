"""One input taken through its arcs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_bio.model.constraints import Constraint
from pyomo_bio.online.dynamics import OutputReader
from pyomo_bio.online.observer import Observer
from pyomo_bio.online.tuning import PI, Tuning

_REACHED = 1e-5  # a condition that is this share of the batch away counts as met


@dataclass(frozen=True, eq=False)
class ReadyArc:
    """An arc whose `reader` gives the tracked quantity, the value, and the quantity of each condition."""

    reader: OutputReader
    track: Constraint | None
    until: Sequence[Constraint]
    tuning: Tuning | None
    has_value: bool
    follows_plan: bool


class PathController:
    def __init__(self, name: str, arcs: Sequence[ReadyArc], bounds: tuple[float, float], interval: float) -> None:
        self.name, self._arcs, self.bounds, self._interval = name, arcs, bounds, interval
        self.switches: list[float] = []
        self._enter()

    def _enter(self) -> None:
        self.arc = self._arcs[len(self.switches)]
        tuning = self.arc.tuning or Tuning((0.0, 0.0), 0.0)
        self._outer, self._inner = PI(tuning.gains), PI(tuning.inner_gains)
        self._feedback, self._last = 0.0, -math.inf

    def step(
        self, observer: Observer, values: Mapping[str, float], readings: Mapping[str, float]
    ) -> tuple[float, float]:
        """The input, and the time at which its arc is expected to end."""
        time, reached = observer.time, _REACHED * observer.plan.horizon
        while self._time_left(observer, values, readings) <= reached:
            self.switches.append(time)
            self._enter()
        arc, (lower, upper) = self.arc, self.bounds
        tracked, value = arc.reader(time, observer.states, values)[:2].tolist()
        if arc.track and arc.tuning:
            if not arc.has_value:
                value = self._holding(observer, values, arc.track.bound) if arc.tuning.direct else arc.tuning.start
            if readings:
                error = arc.track.bound - readings.get(str(arc.track.quantity), tracked)
                self._control(observer, arc.tuning, error, lower - value, upper - value)
            value += self._feedback
        value = min(max(value, lower), upper)
        return value, time + max(self._time_left(observer, {**values, self.name: value}, readings), reached)

    def _holding(self, observer: Observer, values: Mapping[str, float], target: float) -> float:
        """The input that, by the model, would hold the tracked quantity still if it were on its target."""
        reader, x = self.arc.reader, slice(1, 1 + len(observer.states))
        now, _, slopes, _ = reader.linearize(observer.time, observer.states, values)
        normal = slopes[0, x]
        states = observer.states + normal * (target - now[0]) / (normal @ normal or 1.0)
        _, rates, slopes, by = reader.linearize(observer.time, states, values)
        push = slopes[0, x] @ by[:, reader.columns.index(self.name)]
        holding = values[self.name] - (slopes[0, 0] + slopes[0, x] @ rates) / (push or math.inf)
        return float(np.clip(holding, *self.bounds)) if np.isfinite(holding) else values[self.name]

    def _control(self, observer: Observer, tuning: Tuning, error: float, lower: float, upper: float) -> None:
        elapsed, self._last = min(observer.time - self._last, self._interval), observer.time
        if tuning.through is None:
            self._feedback = self._outer.update(error, elapsed, lower, upper)
            return
        floor = observer.model.bounds_of(tuning.through)[0] - tuning.reference
        blocked = self._inner.saturated * np.sign(sum(tuning.inner_gains))
        reference = tuning.reference + self._outer.update(error, elapsed, floor, math.inf, blocked)
        state = observer.states[list(observer.model.states).index(tuning.through)]
        self._feedback = self._inner.update(reference - state, elapsed, lower, upper)

    def _time_left(self, observer: Observer, values: Mapping[str, float], readings: Mapping[str, float]) -> float:
        """Until the first of the arc's conditions holds, at the model's present rates."""
        if not self.arc.until:
            return math.inf
        now, rates, slopes, _ = self.arc.reader.linearize(observer.time, observer.states, values)
        speeds = slopes[:, 0] + slopes[:, 1 : 1 + len(rates)] @ rates
        left = math.inf
        for condition, value, speed in zip(self.arc.until, now[2:].tolist(), speeds[2:].tolist(), strict=True):
            gap, closing = condition.excess(readings.get(str(condition.quantity), value)), -condition.sign * speed
            left = min(left, 0.0 if gap <= 0 else gap / closing if closing > 0 else math.inf)
        return left
