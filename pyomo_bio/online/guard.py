"""Keeping limits although the state is only estimated, and although a process cannot stop at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, SolveError, finite
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.online.dynamics import LOOKS, OutputReader, Stepper
from pyomo_bio.online.observer import Observer

Inputs = dict[str, float]

_NEGLIGIBLE = 3e-4  # of a limit's scale; exact readings leave a margin below this, and a loop at its limit an excess
_LOOK_AHEAD = 0.25  # of the batch; a quantity that rises for longer under every input cannot be held by a switch
_RESERVE = 0.25  # of the way to a bound, which is not counted on, for the plant may answer less than the model
_HALVINGS = 6  # which place an input within 2% of its range


def normal_quantile(probability: float) -> float:
    if not 0.5 <= finite(probability, "probability") < 1:
        raise InputError(f"expected a share from 0.5 to below 1, such as 0.95, not {probability!r}", "probability")
    return float(special.ndtri(probability))


class Margins:
    """How far to stay inside each limit: a multiple of the sd with which its quantity is now known."""

    def __init__(self, observer: Observer, constraints: Sequence[Constraint], quantile: float) -> None:
        operation = observer.plan.operation
        self._reader = OutputReader(observer.model, observer.held, [item.quantity for item in constraints])
        self._columns = [self._reader.columns.index(name) for name in observer.model.states]
        self._quantiles = np.array([0.0 if item.sense == "==" else quantile for item in constraints])
        self.scales = np.array([operation.scaled(item, observer.plan.vector).scale for item in constraints])

    def __call__(self, observer: Observer) -> Array:
        """(limits), in their own units."""
        covariance = observer.state_covariance
        if not (self._quantiles.any() and covariance.any()):
            return np.zeros(len(self._quantiles))
        slopes = self._reader.linearize(observer.time, observer.states, observer.values)[2][:, self._columns]
        margins = self._quantiles * np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0))
        return np.where(margins > _NEGLIGIBLE * self.scales, margins, 0.0)


class Guard:
    """Changes a policy's inputs, as little as it can, where they would carry the batch past a path limit.

    Inputs are safe if, by the model, they can be held until the next call and one input at a bound then turns the
    batch back in time. The limited quantities' drift from the last predictions is added where it is adverse.
    """

    def __init__(
        self, observer: Observer, bounds: Mapping[str, tuple[float, float]], interval: float, quantile: float
    ) -> None:
        self._constraints = observer.plan.operation.path
        self._bounds, self._interval = bounds, interval
        quantities = [item.quantity for item in self._constraints]
        self._stepper = Stepper(observer.model, observer.held, observer.sizes, watched=quantities)
        self._reader = OutputReader(observer.model, observer.held, quantities)
        self._margins = Margins(observer, self._constraints, quantile)
        self.start()

    def start(self) -> None:
        self._drift = np.zeros(len(self._constraints))  # shares of the limits' scales, per unit of time
        self._last: tuple[float, Array, dict[str, float]] | None = None  # the time, the states and the held values
        self._read_at = 0.0

    def __call__(self, observer: Observer, inputs: Inputs, until: float, has_readings: bool) -> Inputs:
        try:
            safe = self._safe(observer, inputs, min(until, observer.plan.horizon), has_readings)
        except SolveError:
            safe = inputs  # the model gives no advice here
        self._last = observer.time, observer.states, observer.values | safe
        return safe

    def _excess(self, values: Array) -> Array:
        """(limits, looks), as shares of the limits' scales."""
        rows = [item.excess(row) for item, row in zip(self._constraints, values, strict=True)]
        return np.asarray(np.reshape(rows, (len(rows), -1)) / self._margins.scales[:, None])

    def _safe(self, observer: Observer, inputs: Inputs, until: float, has_readings: bool) -> Inputs:
        now = self._excess(self._reader(observer.time, observer.states, observer.values))[:, 0]
        if has_readings and self._last is not None and observer.time > max(self._last[0], self._read_at):
            before, states, values = self._last
            expected = self._excess(self._stepper(before, observer.time, states, values).watched)[:, -1]
            self._drift = (self._drift + (now - expected) / (observer.time - self._read_at)) / 2
            self._read_at = observer.time
        if until <= observer.time:
            return inputs
        margins = self._margins(observer) / self._margins.scales
        # A quantity that is past its margin already must go no further; the policy's own loop brings it back.
        allowed = np.maximum(_NEGLIGIBLE - margins, now)
        escapes = [{**inputs, name: end} for name, ends in self._bounds.items() for end in ends if np.isfinite(end)]
        gentler = [{name: end + _RESERVE * (inputs[name] - end) for name, end in escape.items()} for escape in escapes]

        def risk(held: Inputs) -> float:
            return self._risk(observer, held, until, gentler, allowed)

        own = risk(inputs)
        if own <= 0 or not escapes:
            return inputs
        risks = list(map(risk, escapes))
        if min(risks) > 0:
            return escapes[int(np.argmin(risks))] if min(risks) < own else inputs
        found = []
        for escape in (escape for escape, value in zip(escapes, risks, strict=True) if value <= 0):
            unsafe, safe = inputs, escape
            for _ in range(_HALVINGS):
                middle = {name: (unsafe[name] + safe[name]) / 2 for name in inputs}
                unsafe, safe = (unsafe, middle) if risk(middle) <= 0 else (middle, safe)
            found.append(safe)
        return min(
            found, key=lambda safe: sum(abs(safe[name] - inputs[name]) / observer.sizes[name] for name in inputs)
        )

    def _risk(self, observer: Observer, held: Inputs, until: float, escapes: list[Inputs], allowed: Array) -> float:
        """The largest excess over what is `allowed`, with `held` up to `until` and the best escape from then on."""

        def leg(start: float, end: float, states: Array, inputs: Inputs) -> tuple[Array, Array]:
            step = self._stepper(start, end, states, observer.values | inputs)
            elapsed = start + (end - start) * LOOKS - observer.time
            return step.states, self._excess(step.watched) + np.outer(np.maximum(self._drift, 0), elapsed) - allowed[
                :, None
            ]

        reached, first = leg(observer.time, until, observer.states, held)
        last = min(until + _LOOK_AHEAD * observer.plan.horizon, observer.plan.horizon)
        best = np.inf
        for escape in escapes:
            time, states, length, peak = until, reached, self._interval, -np.inf
            while time < last and peak < best:
                states, excess = leg(time, min(time + length, last), states, escape)
                peak = max(peak, float(excess.max()))
                time, length = time + length, 2 * length
                if (excess[:, -1] <= excess[:, -2] + _NEGLIGIBLE / 10)[excess[:, -1] >= excess[:, -1].max()].all():
                    break  # the nearest limit has been turned
            best = min(best, peak)
            if best <= 0:
                break
        return max(float(first[:, 1:].max()), best if escapes else -np.inf)
