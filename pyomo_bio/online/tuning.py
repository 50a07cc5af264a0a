"""PI and cascade controllers, and their gains from the model linearized along its optimal batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from pyomo_bio.arrays import Array
from pyomo_bio.engine.simulation import Simulation
from pyomo_bio.errors import InputError
from pyomo_bio.online.dynamics import OutputReader

_OUTER_SLOWER = 3.0
_LAGGING = 1.3  # a response that gathers speed by this factor from one sample to the next needs a cascade
_ON_TARGET = 0.02  # of a quantity's range
_MOST_POINTS = 25

Gains = tuple[float, float]  # proportional; integral, per unit of time


@dataclass(frozen=True)
class Tuning:
    """With `through`, `gains` set that state's reference, starting from `reference`, and `inner_gains` the input.

    The input starts from `start`. If `direct`, it acts on the tracked quantity's rate at once, so that the model
    can say which input would hold that quantity still.
    """

    gains: Gains
    start: float
    through: str | None = None
    inner_gains: Gains = (0.0, 0.0)
    reference: float = 0.0
    direct: bool = False


class PI:
    """It starts without a kick, and its integral stops while it would push a saturated output further out."""

    def __init__(self, gains: Gains) -> None:
        self.gains = gains
        self._integral: float | None = None
        self.output = 0.0
        self.saturated = 0  # 1 at the upper bound, -1 at the lower

    def update(self, error: float, elapsed: float, lower: float, upper: float, blocked: float = 0.0) -> float:
        """The output within the bounds. Its integral does not move in the direction `blocked`."""
        proportional, change = self.gains[0] * error, self.gains[1] * error * elapsed
        if self._integral is None:
            self._integral = -proportional
        free = proportional + self._integral
        if change * blocked <= 0:
            self._integral += min(max(change, min(lower - free, 0.0)), max(upper - free, 0.0))
        self.output = min(max(proportional + self._integral, lower), upper)
        self.saturated = int(self.output >= upper) - int(self.output <= lower)
        return self.output


@dataclass(frozen=True, eq=False)
class _Linear:
    """x' = A x + b u and y = c x + d u."""

    A: Array
    b: Array
    c: Array
    d: float

    def response(self, interval: float) -> tuple[float, float]:
        """The sampled step response as y[k+1] = pole*y[k] + gain*u[k]. Returns the gain and the pole."""
        size = len(self.b)
        whole = np.zeros((size + 1, size + 1))
        whole[:size] = np.column_stack([self.A, self.b])
        with np.errstate(all="ignore"):
            once = expm(whole * interval)
            first, second = (float(self.c @ move[:size, size] + self.d) for move in (once, once @ once))
        return (first, second / first - 1) if first and math.isfinite(second) else (0.0, 0.0)

    def inner(self, state: int) -> _Linear:
        return _Linear(self.A, self.b, np.eye(len(self.b))[state], 0.0)

    def outer(self, state: int) -> _Linear:
        """The system with that state as its input, held by whatever the real input must then do."""
        needed, rest = -self.A[state] / self.b[state], np.arange(len(self.b)) != state
        A, c = self.A + np.outer(self.b, needed), self.c + self.d * needed
        return _Linear(A[np.ix_(rest, rest)], A[rest, state], c[rest], float(c[state]))


def _typical(systems: list[_Linear], interval: float) -> tuple[float, float]:
    """Nearly the strongest of the responses, so that the loop is stable all along its arc."""
    gains, poles = np.array([system.response(interval) for system in systems]).T
    chosen = np.argsort(gains * np.sign(np.median(gains) or gains.sum()))[round(0.85 * (len(gains) - 1))]
    return float(gains[chosen]), float(poles[chosen])


def _placed(systems: list[_Linear], interval: float, response: float, what: str) -> Gains:
    """Gains that put the closed loop's two poles at the time constant `response`, which gives no overshoot."""
    gain, pole = _typical(systems, interval)
    if not gain:
        raise InputError(f"by the model, {what} on the optimal batch, so no gains follow; give `gains`")
    target, pole = math.exp(-interval / response), min(max(pole, 0.0), _LAGGING)
    if pole < target**2:  # a quick process needs the integral alone
        return 0.0, (1 - target) * (1 - pole / target) / gain / interval
    return (pole - target**2) / gain, (1 - target) ** 2 / gain / interval


def tune(
    reader: OutputReader,
    simulation: Simulation,
    values: dict[str, float],
    name: str,
    target: float,
    *,
    interval: float,
    response: float,
    through: str | None,
    measured: list[str],
    gains: Gains | None,
    inner_gains: Gains | None,
) -> Tuning:
    """Tune input `name` to hold the reader's first expression at `target`, where the `course` has it there."""
    states = list(simulation.model.states)
    paths = np.column_stack([simulation[state] for state in states])
    varying = [key for key in values if key in simulation.values]
    points = [
        (time, paths[k], values | {key: float(simulation[key][k]) for key in varying})
        for k, time in enumerate(simulation.times)
    ]
    tracked = np.array([reader(*point)[0] for point in points])
    distance = np.nan_to_num(np.abs(tracked - target), nan=np.inf)
    spread = np.ptp(tracked[np.isfinite(tracked)]) if np.isfinite(tracked).any() else 0.0
    near = np.flatnonzero(distance <= distance.min() + _ON_TARGET * spread)
    x, u = slice(1, 1 + len(states)), reader.columns.index(name)
    systems = []
    for k in near[:: math.ceil(len(near) / _MOST_POINTS)]:
        *_, outputs, rates = reader.linearize(*points[k])
        systems.append(_Linear(rates[:, x], rates[:, u], outputs[0, x], float(outputs[0, u])))
    start = float(simulation[name][near[0]])

    if through is None and gains is None and _typical(systems, interval)[1] > _LAGGING:
        links = np.median([np.abs(system.c @ system.A * system.b) * (system.c == 0) for system in systems], axis=0)
        links *= [state in measured for state in states]
        through = states[int(np.argmax(links))] if links.any() else None
    if through is None:
        pushes = [(float(system.c @ system.b) * interval, system.response(interval)[0]) for system in systems]
        direct = all(push * gain > 0.5 * gain**2 for push, gain in pushes) and not any(item.d for item in systems)
        gains = gains or _placed(systems, interval, response, f"{name!r} does not move what is tracked")
        return Tuning(gains, start, direct=direct)
    inner = states.index(through)
    systems = [system for system in systems if system.b[inner]]
    if not systems:
        raise InputError(f"{name!r} does not act on {through!r} directly; choose a state that it feeds", "through")
    inner_gains = inner_gains or _placed([s.inner(inner) for s in systems], interval, response, "nothing responds")
    outer = [system.outer(inner) for system in systems]
    gains = gains or _placed(outer, interval, _OUTER_SLOWER * response, f"{through!r} does not move what is tracked")
    return Tuning(gains, start, through, inner_gains, float(np.median(simulation[through][near])))
