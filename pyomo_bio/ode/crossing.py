"""A segment of a model with algebraic states or triggered events, on top of any integrator for plain ODEs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.system import System
from pyomo_bio.model.timeline import SAME_TIME
from pyomo_bio.numeric import NumericFunction, numeric

LOOKS = 1024  # per batch; a condition that holds only between two looks is missed
MAX_FIRINGS = 1000  # in one segment
_WINDOW = 128  # looks that are integrated at once
_LARGEST_DRIFT = 1e-3

# (grid, tolerance, q, scale, x, dx, dq) -> the states and their sensitivities at the grid's fractions
Integrate = Callable[[tuple[float, ...], float, Array, Array, Array, Array, Array], tuple[Array, Array]]


class ModelFailure(IntegrationError):
    """An integration failed for a reason that is already known."""


@dataclass(frozen=True, eq=False)
class Firing:
    """Triggers that fired at one moment, in order, and the states after them.

    cause: the one whose margin rose to zero there; None at a segment's start, where something else had jumped.
    """

    segment: int
    fraction: float
    cause: int | None
    triggers: list[int]
    after: Array


def part_of(system: System, q: Array, begin: float, end: float) -> Array:
    """The q of the fractions from `begin` to `end` of a segment. Further columns, such as slopes, are cut alike."""
    cut = q.reshape(len(q), -1).copy()
    _, u, change = system.split(cut)
    cut[0] += begin * cut[1]
    u += begin * change
    cut[1] *= end - begin
    change *= end - begin
    return cut.reshape(q.shape)


class _Functions:
    """What is needed of a System, as numeric functions of a segment's (fraction, x, q)."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._arguments = fraction, x, q = system.segment_rate.sx_in()
        p, u, change = system.split(q)
        self._at = (q[0] + fraction * q[1], x, p, u + fraction * change)
        self._mapped: dict[tuple[str, int], NumericFunction] = {}

    def _with_slopes(self, values: ca.SX) -> NumericFunction:
        slopes = ca.jacobian(values, ca.vertcat(*self._arguments))
        return numeric(self._arguments, [ca.densify(values), ca.densify(slopes.T)])

    @cached_property
    def rate(self) -> NumericFunction:
        return numeric(self._arguments, [ca.densify(self.system.segment_rate(*self._arguments))])

    @cached_property
    def margins(self) -> NumericFunction:
        return self._with_slopes(self.system.margins(*self._at))

    @cached_property
    def jumps(self) -> list[NumericFunction]:
        return [self._with_slopes(jump(*self._at)) for jump in self.system.trigger_jumps]

    def along(self, name: str, fractions: Array, path: Array, q: Array) -> Array:
        """The system's "margins" or its "settled" states at each row of a path."""
        if (name, _WINDOW) not in self._mapped:
            time, *rest = self._at
            middle = self._arguments[2][0] + self._arguments[2][1] / 2
            values = self.system.margins(*self._at) if name == "margins" else self.system.settled(time, middle, *rest)
            function = ca.Function(name, self._arguments, [ca.densify(values)])
            self._mapped.update({(name, size): NumericFunction(function.map(size)) for size in (1, _WINDOW)})
        size = 1 if len(path) < 16 else _WINDOW
        rows = np.minimum(np.arange(-(-len(path) // size) * size), len(path) - 1).reshape(-1, size)
        parts = [self._mapped[name, size](fractions[i], path[i].ravel(), np.tile(q, size))[0] for i in rows]
        return np.concatenate(parts).reshape(rows.size, -1)[: len(path)]


class Crossing:
    """One pass through a batch. It remembers which conditions hold."""

    def __init__(self, system: System, integrate: Integrate, tolerance: float, scale: Array) -> None:
        self.system, self._integrate, self._tolerance, self._scale = system, integrate, tolerance, scale
        if "crossing" not in system.cache:
            system.cache["crossing"] = _Functions(system)
        self._functions: _Functions = system.cache["crossing"]
        self._held = np.zeros(0, dtype=bool)
        self._segment, self._count = -1, 0  # the present one, and the firings in it
        self.firings: list[Firing] = []
        self.attempt: tuple[Array, Array] = (np.zeros(0), np.zeros(0))  # the q and x of the last integration

    def begin(self, q: Array, x: Array, afresh: bool) -> None:
        """Note which conditions hold at the start. `afresh` is False where a batch is taken up halfway."""
        if self.system.triggers:
            may_fire = np.array([afresh and rules.at_start for rules in self.system.trigger_rules])
            self._held = self._holds(0.0, x, q) & ~may_fire

    def enter(self, q: Array, x: Array, dx: Array, dq: Array) -> tuple[Array, Array]:
        """Fire what a segment's start has made true: the batch's start, an input's step or a timed event."""
        self._require_roots(q[0], x)
        if not self.system.triggers:
            return x, dx
        self._segment, self._count = self._segment + 1, 0
        return self._fire(0.0, q, x, dx, dq, np.zeros(dx.shape[1]), self._holds(0.0, x, q), None)

    def __call__(self, grid: tuple[float, ...], q: Array, x: Array, dx: Array, dq: Array) -> tuple[Array, Array]:
        """The states and sensitivities at the fractions in `grid`."""
        wanted = np.array(grid)
        if not self.system.triggers:
            return self._advance(0.0, wanted, q, x, dx, dq)
        path, slopes = np.empty((len(grid), *x.shape)), np.empty((len(grid), *dx.shape))
        start, done = 0.0, 0
        while start < 1:
            stop, trigger = self._next_firing(start, q, x)
            if stop > 1 - 1e-12:  # what is due at the very end fires as the next segment is entered
                stop, trigger = 1.0, None
            read_after = trigger is not None and self.system.trigger_rules[trigger].read_after
            slack = -SAME_TIME * q[2] / q[1] if read_after else 1e-12
            last = max(int(np.searchsorted(wanted, stop + slack)), done)
            fractions, places = np.unique(np.clip([*wanted[done:last], stop], start, stop), return_inverse=True)
            states, moves = self._advance(start, fractions, q, x, dx, dq)
            path[done:last], slopes[done:last] = states[places[:-1]], moves[places[:-1]]
            start, done, x, dx = stop, last, states[-1], moves[-1]
            if trigger is not None:
                x, dx = self._cross(trigger, stop, q, x, dx, dq)
        return path, slopes

    def _advance(self, start: float, fractions: Array, q: Array, x: Array, dx: Array, dq: Array) -> tuple[Array, Array]:
        """Integrate the part of a segment from `start` to the last of `fractions`."""
        width = fractions[-1] - start
        moving = fractions > start + 1e-13
        path, slopes = np.tile(x, (len(fractions), 1)), np.tile(dx, (len(fractions), 1, 1))
        if not moving.any():
            return path, slopes
        cut = part_of(self.system, np.hstack([q[:, None], dq]), start, fractions[-1])
        grid = tuple(((fractions[moving] - start) / width).round(14).tolist())
        self.attempt = cut[:, 0], x
        tolerance, scale = self._tolerance, self._scale
        for last_try in (False, True):
            path[moving], slopes[moving] = self._integrate(grid, tolerance, cut[:, 0], scale, x, dx, cut[:, 1:])
            if not self.system.algebraic:
                break
            settled = self._functions.along("settled", fractions, path, q)
            sizes = np.maximum(np.abs(settled), np.where((settled > 0).all(axis=0), 1e-12, 1e-3) * self._scale)
            drift = np.nan_to_num(np.abs(settled - path) / sizes, nan=np.inf)[:, self.system.algebraic]
            if drift.max() <= (_LARGEST_DRIFT if last_try else 1e3 * tolerance):
                path[:, self.system.algebraic] = settled[:, self.system.algebraic]
                break
            if last_try:
                row, index = np.argwhere(drift > _LARGEST_DRIFT)[0]
                raise self._no_root(q[0] + fractions[row] * q[1], self.system.algebraic[index])
            # An ion's concentration falls by many orders of magnitude, and must be resolved at its smallest.
            tolerance, scale = max(tolerance / 100, 1e-12), scale.copy()
            scale[self.system.algebraic] = np.fmin(np.fmin.reduce(sizes), scale)[self.system.algebraic]
        return path, slopes

    def _plain(self, start: float, fractions: Array, q: Array, x: Array) -> Array:
        return self._advance(start, fractions, q, x, np.zeros((len(x), 0)), np.zeros((len(q), 0)))[0]

    def _holds(self, fraction: float, x: Array, q: Array) -> Array:
        return np.asarray(self._functions.margins(fraction, x, q)[0] >= 0)

    def _next_firing(self, start: float, q: Array, x: Array) -> tuple[float, int | None]:
        """The fraction at which the next trigger fires, and which one; or the segment's end."""
        look = 1 / max(LOOKS * q[1] / q[2], 1.0)
        width = _WINDOW * look
        while start < 1:
            stop = min(start + width, 1.0)
            count = min(2 ** int(np.ceil(np.log2(max((stop - start) / look, 2)))), _WINDOW)
            fractions = np.linspace(start, stop, count + 1)
            try:
                path = np.vstack([x, self._plain(start, fractions[1:], q, x)])
            except IntegrationError:
                # The model may break down beyond an event that is there to prevent just that.
                if width < 1e-4 * look:
                    raise
                width = (stop - start) / 4
                continue
            holds = np.vstack([self._held, self._functions.along("margins", fractions[1:], path[1:], q) >= 0])
            rising = holds[1:] & ~holds[:-1]
            if rising.any():
                row = int(np.argmax(rising.any(axis=1)))
                self._held = holds[row]
                ends = (fractions[row], fractions[row + 1], q, path[row], path[row + 1])
                return min((self._locate(trigger, *ends), trigger) for trigger in np.flatnonzero(rising[row]).tolist())
            start, x, self._held = stop, path[-1], holds[-1]
        return 1.0, None

    def _locate(self, trigger: int, start: float, stop: float, q: Array, first: Array, last: Array) -> float:
        """Where a margin reaches zero between two looks, by Newton's method within a shrinking bracket."""
        below, above, fraction, x = start, stop, stop, last
        for _ in range(60):
            margin, _, speed = self._margin(trigger, fraction, x, q)
            below, above = (below, fraction) if margin >= 0 else (fraction, above)
            guess = fraction - margin / speed if speed > 0 else np.nan
            if not below <= guess <= above:
                guess = (below + above) / 2
            if abs(guess - fraction) * q[1] <= 1e-2 * self._tolerance * q[2]:
                return float(guess)
            fraction, x = guess, self._plain(start, np.array([guess]), q, first)[0]
        return above

    def _margin(self, trigger: int, fraction: float, x: Array, q: Array) -> tuple[float, Array, float]:
        """A margin, its derivatives by (fraction, x, q), and its change along the trajectory."""
        values, slopes = self._functions.margins(fraction, x, q)
        row = slopes.reshape(len(values), -1)[trigger]
        return values[trigger], row, row[0] + row[1 : 1 + len(x)] @ self._functions.rate(fraction, x, q)[0]

    def _cross(self, trigger: int, fraction: float, q: Array, x: Array, dx: Array, dq: Array) -> tuple[Array, Array]:
        """Fire a trigger. The sensitivities take in that it comes earlier or later as the variables change."""
        _, row, speed = self._margin(trigger, fraction, x, q)
        delay = -row[1:] @ np.vstack([dx, dq]) / speed if speed else np.zeros(dx.shape[1])
        holds = self._holds(fraction, x, q)
        # Conditions that reach their edge together fire together, on whichever side rounding has put them.
        for other in np.flatnonzero(~holds).tolist():
            margin, _, speed = self._margin(other, fraction, x, q)
            holds[other] = other == trigger or -margin * q[1] <= 100 * self._tolerance * q[2] * speed
        dx = dx + np.outer(self._functions.rate(fraction, x, q)[0], delay)
        x, dx = self._fire(fraction, q, x, dx, dq, delay, holds, trigger)
        return x, dx - np.outer(self._functions.rate(fraction, x, q)[0], delay)

    def _fire(
        self, fraction: float, q: Array, x: Array, dx: Array, dq: Array, delay: Array, holds: Array, cause: int | None
    ) -> tuple[Array, Array]:
        """Apply, in the order declared, each trigger that has become true, and those that these make true."""
        time, due = q[0] + fraction * q[1], holds & ~self._held
        persistent = np.array([rules.persistent for rules in self.system.trigger_rules])
        fired = []
        while due.any():
            trigger = int(np.argmax(due))
            fired.append(trigger)
            self._count += 1
            progress.report(f"event at t = {time:.6g}")
            if self._count > MAX_FIRINGS:
                raise ModelFailure(
                    f"by t = {time:.6g} {self.system.triggers[trigger]} has fired {MAX_FIRINGS} times; "
                    "let it move the states further from its condition, or leave a gap between opposite conditions"
                )
            before = self._functions.margins(fraction, x, q)[0]
            x, slopes = self._functions.jumps[trigger](fraction, x, q)
            self._require_roots(time, x)
            dx = slopes.reshape(len(x), -1) @ np.vstack([delay, dx, dq])
            after = self._functions.margins(fraction, x, q)[0]
            now = np.where(np.abs(after - before) <= 1e-12 * self._sizes(fraction, x, q), holds, after >= 0)
            due[trigger] = False
            due, holds = (due & (now | persistent)) | (now & ~holds), now
        if fired:
            self.firings.append(Firing(self._segment, fraction, cause, fired, x))
        self._held = holds
        return x, dx

    def _sizes(self, fraction: float, x: Array, q: Array) -> Array:
        """The size of the terms in each margin, which sets its rounding error."""
        values, slopes = self._functions.margins(fraction, x, q)
        return np.asarray(np.abs(slopes.reshape(len(values), -1)[:, 1 : 1 + len(x)]) @ np.abs(x))

    def _require_roots(self, time: float, x: Array) -> None:
        lost = [index for index in self.system.algebraic if not np.isfinite(x[index])]
        if lost and np.isfinite(np.delete(x, self.system.algebraic)).all():
            raise self._no_root(time, lost[0])

    def _no_root(self, time: float, index: int) -> ModelFailure:
        return ModelFailure(
            f"at t = {time:.6g} no value of the algebraic state {self.system.states[index]!r} was found that meets its "
            "equation and continues its course; give it bounds that hold one root, and a guess near that root"
        )
