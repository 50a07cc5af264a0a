"""Keeping limits although the state is only estimated, and although a process cannot stop at once."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, SolveError, finite
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.model import system_of
from pyomo_bio.model.timeline import time_setters
from pyomo_bio.online.dynamics import OutputReader
from pyomo_bio.online.look_ahead import HELD_LOOKS, LOOKS, LookAhead
from pyomo_bio.online.observer import KalmanFilter, Observer
from pyomo_bio.online.plan import SAME_MOMENT

Inputs = dict[str, float]

_NEGLIGIBLE = 3e-4  # of a limit's scale; exact readings leave a margin below this, and a loop at its limit an excess
_RESERVE = 0.2  # is added to the rise that an escape still allows, for the adapted model is not the plant either
_MOST_RESERVE = 0.4  # the same where noisy readings leave the parameters open; more cost 4% of the yield for nothing
_LONG_RISE = 0.1  # of a limit's scale; from here on, what the parameters leave open of a rise is worth its cost
_PROBED = 0.1  # standard deviations, by which the parameters are moved to see how a rise depends on them
_NEAR = 0.25  # of the time that is left; an excess beyond this that no bound averts is left to the policy
_TOLERATED = 5e-3  # of a limit's scale; so small an excess is not worth a last resort, which may ruin the batch
_ON_THE_LIMIT = 0.02  # of its scale
_PROBES = 10  # moments of the optimal batch at which each escape is tried
_MOMENT = 1e-3  # of the batch
# Over one batch, as shares of a size. The filter is to blame the parameters for a misfit, since they foretell more.
_STATE_WANDER = 1e-3
_PARAMETER_WANDER = 0.05
_REFINEMENTS = 5
_MOST_ADAPTED = 20  # parameters; each adds a sensitivity to every step
_AMPLE_ROOM = 0.1  # of a limit's scale
_LONGEST_TRUST = 0.08  # of the batch
_SAME_INPUT = 0.3  # the share by which an input may change before that counts as large


@dataclass(frozen=True, eq=False)
class _Check:
    """`excess` (limits) and the least `room` under the escapes are shares of the limits' scales."""

    time: float
    inputs: Inputs
    excess: Array
    room: float
    pace: float  # at which the room has lately been changing
    lasts_until: float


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

    Inputs are safe if they can be held until the next call, and each limit then has an *escape*: one input at a bound,
    which keeps that limit to the end of the batch. A shorter view would take flooding a culture for a remedy, as it
    dilutes at first. The escape that suits the model's optimum is kept open, and the others are a last resort.
    The predictions come from a Kalman filter of the guard's own, which adapts the model to the plant.
    """

    def __init__(self, observer: Observer, bounds: Mapping[str, tuple[float, float]], quantile: float) -> None:
        self._constraints = observer.plan.operation.path
        fixed = time_setters(observer.model)
        self._ends = [(name, end) for name in bounds if name not in fixed for end in bounds[name] if np.isfinite(end)]
        self._filter = _adaptive_filter(observer, fixed)
        self._look_ahead = LookAhead(self._filter, [name for name in bounds if name not in fixed])
        self._reader = OutputReader(observer.model, self._filter.held, [item.quantity for item in self._constraints])
        self._margins, self._quantile = Margins(self._filter, self._constraints, quantile), quantile
        self._planned = _planned_escapes(self._filter, self._look_ahead, self._ends, self._margins.scales)
        self.start()

    def start(self) -> None:
        self._filter = copy.copy(self._filter)  # a rehearsal's copy of the guard must not disturb this one
        self._filter.start()
        self._surprise = np.zeros(len(self._constraints))  # by how much readings have lately raised each excess
        self._checked: _Check | None = None

    def __call__(self, observer: Observer, inputs: Inputs, until: float, measurements: Mapping[str, float]) -> Inputs:
        """`observer` still has the inputs that were applied since the last call."""
        try:
            self._learn(observer, measurements)
            until = min(until, observer.plan.horizon)
            has_time = until - observer.time > SAME_MOMENT * observer.plan.horizon
            return self._safe(inputs, until) if has_time and self._ends and self._is_due(inputs, until) else inputs
        except SolveError:
            return inputs  # the model gives no advice here

    def _now(self) -> Array:
        """Each limit's excess, as a share of its scale."""
        values = self._reader(self._filter.time, self._filter.states, self._filter.values)
        excess = [item.excess(value) for item, value in zip(self._constraints, values, strict=True)]
        return np.asarray(excess / self._margins.scales)

    def _learn(self, observer: Observer, measurements: Mapping[str, float]) -> None:
        self._filter.values.update({name: observer.values[name] for name in observer.plan.inputs})
        self._filter.update(observer.time, {})
        expected = self._now()
        if self._filter.update(observer.time, measurements):
            self._surprise = (self._surprise + self._now() - expected) / 2

    def _is_due(self, inputs: Inputs, until: float) -> bool:
        """Far from every limit, a check lasts for a while."""
        last = self._checked
        if last is None or until > last.lasts_until or (self._now() - last.excess).max() > last.room / 4:
            return True
        return any(abs(inputs[name] - value) > _SAME_INPUT * abs(value) for name, value in last.inputs.items())

    def _safe(self, inputs: Inputs, until: float) -> Inputs:
        now, scales = self._now(), self._margins.scales
        for_noise = self._margins(self._filter) / scales
        margins = for_noise + np.maximum(self._surprise, 0)
        # A quantity that is past its margin already must go no further; the policy's own loop brings it back.
        allowed = np.maximum(_NEGLIGIBLE - margins, now)

        courses: dict[tuple[float, ...], Array] = {}
        doubts: dict[int, Array] = {}  # by escape; they change little with the inputs that are held

        def course(limit: int, held: Inputs, escape: int, is_cautious: bool = True) -> Array:
            """(looks): the excess over what is allowed; or without caution, the expected one."""
            key, (name, end) = (escape, *held.values()), self._ends[escape]
            if key not in courses:
                courses[key] = self._look_ahead(self._filter, held, until, {**held, name: end})[0] / scales[:, None]
            excess = courses[key][limit]
            if not is_cautious:
                return np.asarray(excess - max(now[limit], 0.0))
            rise = np.maximum(excess - excess[HELD_LOOKS - 1], 0) * (np.arange(len(excess)) >= HELD_LOOKS)
            reserve = _RESERVE * rise
            if for_noise[limit] and escape == self._planned[limit] and rise.max() > _LONG_RISE:
                if escape not in doubts:
                    doubts[escape] = self._doubt(held, until, {**held, name: end}, courses[key])
                reserve = np.clip(doubts[escape][limit], reserve, _MOST_RESERVE * rise)
            return np.asarray(excess + reserve - allowed[limit])

        safe, room = inputs, np.inf
        for limit in reversed(range(len(now))):  # where two limits disagree, the first has the last word
            safe, own_room = self._keep(limit, safe, partial(course, limit))
            room = min(room, own_room)
        self._remember(inputs, now, room)
        return safe

    def _doubt(self, held: Inputs, until: float, then: Inputs, expected: Array) -> Array:
        """(limits, looks): the margins for the parameters' uncertainty. What is fed now cannot be taken back later."""
        probe, names = copy.copy(self._filter), self._filter.parameters
        values = np.array([self._filter.values[name] for name in names])
        variances, axes = np.linalg.eigh(self._filter.parameter_covariance)
        squares = np.zeros_like(expected)
        for move in (axes * np.sqrt(np.maximum(variances, 0))).T:
            probe.values = self._filter.values | dict(zip(names, (values + _PROBED * move).tolist(), strict=True))
            excess = self._look_ahead(probe, held, until, then)[0] / self._margins.scales[:, None]
            squares += ((excess - expected) / _PROBED) ** 2
        return np.asarray(self._quantile * np.sqrt(squares))

    def _keep(self, limit: int, inputs: Inputs, course: Callable[..., Array]) -> tuple[Inputs, float]:
        """Inputs that keep one limit, and the room that the given ones leave. `course` is that limit's."""
        planned, everyone = self._planned[limit], range(len(self._ends))
        groups = [list(everyone)] if planned is None else [[planned], [other for other in everyone if other != planned]]
        options: list[tuple[float, float, int, Inputs]] = []  # the risk left, the change, the escape, the inputs
        for group in filter(None, groups):
            for escape in group:
                if (own := float(course(inputs, escape).max())) <= 0:
                    return inputs, 0.0 if options else -own
            for escape in group:
                name, end = self._ends[escape]

                def risk(value: float, name: str = name, escape: int = escape) -> float:
                    return float(course({**inputs, name: value}, escape).max())

                value, left = _nearest_safe(risk, inputs[name], end)
                change = abs(value - inputs[name]) / self._filter.sizes[name]
                options.append((max(left, 0.0), change, escape, {**inputs, name: value}))
            left, _, escape, changed = min(options, key=lambda option: option[:2])
            if left <= 0 or course(changed, escape, False).max() <= _TOLERATED:
                return changed, 0.0
        own_course = course(inputs, escape)
        is_distant = own_course[: HELD_LOOKS + np.searchsorted(LOOKS, _NEAR)].max() <= 0
        # No bound keeps the limit. The policy still may, if there is time; and it must not give way for nothing.
        return inputs if (is_distant and planned is None) or left >= own_course.max() else changed, 0.0

    def _remember(self, inputs: Inputs, excess: Array, room: float) -> None:
        """The next check is due long before the room would be gone, at the pace at which it has been changing."""
        last, time = self._checked, self._filter.time
        lasts = pace = 0.0
        if last is not None and time > last.time and np.isfinite(room + last.room):
            # A revised estimate can hide the shrinking for one check, so an earlier pace fades only by halves.
            pace = max(abs(last.room - room) / (time - last.time), last.pace / 2)
        if last is not None and time > last.time and room > _AMPLE_ROOM:
            lasts = min(_LONGEST_TRUST * self._filter.plan.horizon, room / 4 / pace if pace else np.inf)
        self._checked = _Check(time, inputs, excess, room, pace, time + lasts)


def _adaptive_filter(observer: Observer, fixed: Collection[str]) -> KalmanFilter:
    """It estimates what the controller does, and every other parameter that the states feel."""
    model, system, own = observer.model, system_of(observer.model), observer.estimator
    acting = [system.parameters[index] for index in system.acting_parameters]
    known = {*fixed, *observer.plan.operation.decisions.kinds}
    others = [name for name in acting if name not in known and model.value_of(name) and np.ptp(model.bounds_of(name))]
    others.sort(key=lambda name: not np.isfinite(model.bounds_of(name)).any())  # bounds mark what is in doubt
    names = dict.fromkeys([*own.parameters, *others[:_MOST_ADAPTED]])
    wander = {name: _STATE_WANDER * observer.sizes[name] for name in model.states}
    wander |= {name: _PARAMETER_WANDER * observer.sizes[name] for name in names}
    adaptive = replace(own, method="kalman", parameters=tuple(names), wander={**wander, **own.wander})
    return KalmanFilter(adaptive, observer.plan)


def _planned_escapes(
    observer: Observer, look_ahead: LookAhead, ends: Sequence[tuple[str, float]], scales: Array
) -> list[int | None]:
    """For each limit, of the escapes that are open all the way to it in the optimal batch, the one that earns most."""
    plan, probe = observer.plan, copy.copy(observer)
    optimum = plan.simulation()
    states = np.column_stack([optimum[name] for name in observer.model.states])
    reader = OutputReader(observer.model, observer.held, [limit.quantity for limit in plan.operation.path])
    inputs = [plan.at(time)[0] for time in optimum.times]
    values = np.array(
        [reader(t, x, observer.values | u) for t, x, u in zip(optimum.times, states, inputs, strict=True)]
    )
    chosen: list[int | None] = []
    for index, limit in enumerate(plan.operation.path):
        excess = limit.excess(values[:, index]) / scales[index]
        arrival = int(np.argmax(excess >= excess.max() - _ON_THE_LIMIT))
        costs = {}
        for escape, (name, end) in enumerate(ends):
            with contextlib.suppress(SolveError):
                for point in np.unique(np.linspace(0, arrival, _PROBES).astype(int)):
                    probe.time = min(float(optimum.times[point]), plan.horizon * (1 - 2 * _MOMENT))
                    probe.states = states[point]
                    held = {**inputs[point], name: end}
                    course, cost = look_ahead(probe, held, probe.time + _MOMENT * plan.horizon, held)
                    if course[index].max() > _ON_THE_LIMIT * scales[index]:
                        break
                else:
                    costs[escape] = cost
        chosen.append(min(costs, key=costs.__getitem__, default=None))
    return chosen


def _nearest_safe(risk: Callable[[float], float], unsafe: float, safe: float) -> tuple[float, float]:
    """The value nearest to `unsafe` whose risk is not above zero, or else the bound `safe`; and that risk.

    This is the false position of the Illinois kind, which keeps a safe end.
    """
    above, left = risk(unsafe), risk(safe)
    below = left
    for _ in range(_REFINEMENTS):
        if left > -_NEGLIGIBLE:
            break
        # It aims a little inside, so that a risk that is linear is met in one step.
        trial = safe + (unsafe - safe) * (below + _NEGLIGIBLE / 2) / (below - above)
        found = risk(trial)
        if found <= 0:
            safe, left, below, above = trial, found, found, above / 2
        else:
            unsafe, above, below = trial, found, min(below / 2, -_NEGLIGIBLE)
    return safe, left
