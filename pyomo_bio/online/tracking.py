"""Invariant-based optimization: Srinivasan et al. (2003), section 5."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from pyomo_bio.arrays import Array, plain
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.errors import InputError, SolveError, finite, interval, located, positive, unknown
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import names_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.online.controller import Controller
from pyomo_bio.online.dynamics import OutputReader
from pyomo_bio.online.guard import Guard, normal_quantile
from pyomo_bio.online.loop import Loop, Samples, sample_times
from pyomo_bio.online.moves import MoveLimiter
from pyomo_bio.online.observer import Estimator, Observer
from pyomo_bio.online.path_control import PathController, ReadyArc
from pyomo_bio.online.plan import SAME_MOMENT, Backoff, first_plan, tightened
from pyomo_bio.online.policy import Arc, derived_policy
from pyomo_bio.online.tuning import tune
from pyomo_bio.optimization.arcs import find_structure
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import SolverOptions

_OWN_NAMES = ("plan", "lower", "upper")
_LEAST_CALLS = 100  # to a batch, so that a formula is followed between rare samples
_RARER = 3.0
_PROBE = 0.01  # of a switching parameter
_LARGEST_MOVE = 0.3
_CLEAR_CHANGE = 0.02  # of a limit; a smaller change between runs may be noise
_MOST_STRENGTH = 4.0


@dataclass(frozen=True, eq=False)
class _Parts:
    observer: Observer
    arcs: dict[str, list[ReadyArc]]
    terminal: OutputReader
    rehearsal: Loop
    guard: Guard | None


class InvariantTracking(Controller):
    """Keeps the optimum's active constraints by feedback, with no optimization during the batch.

    arcs: each input's Arcs in order. By default they are those of the model's optimum. An input that varies and
        has no arc follows its optimal profile.
    switching: named numbers for the arcs' expressions, such as a switching time.
    adapt: those of them that the terminal controller changes from run to run, to keep the active terminal
        limits just met; a mapping gives each its bounds. With derived arcs all are adapted by default.
    terminal_gain: the share of a terminal limit's error that one run corrects.
    samples: the interval between measurements, or their times, for which the controllers are tuned.
    guard: overrule the arcs where, by the model, they would pass a path limit. By default only derived arcs are.
    probability: with which the guard keeps each limit despite the estimate's error.
    estimator: an Estimator for what is not measured. backoff, seed, solver: as for OpenLoop.
    """

    def __init__(
        self,
        model: Model,
        arcs: Sequence[Arc] | None = None,
        *,
        problem: Problem | None = None,
        switching: Mapping[str, float] | None = None,
        adapt: Iterable[str] | Mapping[str, Any] | None = None,
        terminal_gain: float = 0.8,
        samples: Samples = None,
        estimator: Estimator | None = None,
        backoff: Backoff = None,
        seed: int = 0,
        solver: SolverOptions | None = None,
        guard: bool | None = None,
        probability: float = 0.95,
        **keywords: Unpack[ProblemKeywords],
    ) -> None:
        self._stated = Operation(model, as_problem(problem, keywords))
        self._estimator = estimator or Estimator("direct")
        operation = tightened(self._stated, backoff).with_constraints(self._as_set_point)
        self._samples = sample_times(samples, operation)
        self._interval = float(np.median(np.diff(np.unique([0, *self._samples])))) if self._samples.any() else math.inf
        self._estimator.check(model, operation.decisions.horizon)
        if positive(terminal_gain, "terminal_gain") >= 2:
            raise InputError("from 2 on, each run overshoots more than the last; use about 0.8", "terminal_gain")
        self._gain = terminal_gain
        self._guarded = bool(operation.path) and (arcs is None if guard is None else guard)
        self._quantile = normal_quantile(probability)
        self._plan = first_plan(operation, seed, solver)
        self._interval = min(self._interval, self._plan.horizon)
        self.setup, self.end = self._plan.setup, self._plan.horizon if operation.decisions.free_horizon else None
        structure = find_structure(operation, self._plan.vector)
        active = [price.limit for price in structure.prices if price.kind == "terminal" and price.active]
        self._terminal_scales = np.array(
            [operation.scaled(item, self._plan.vector).scale for item in operation.terminal]
        )
        self._first_targets = np.array([constraint.text in active for constraint in operation.terminal], dtype=bool)
        derived: dict[str, float] = {}
        if arcs is None:
            arcs, derived = derived_policy(self._plan, structure, self._estimator.measurements or model.states)
            adapt = list(derived) if adapt is None and operation.terminal else adapt
            for name in (switching or {}).keys() - derived.keys():
                raise unknown("switching parameter", name, derived, "switching")
        self._first = derived | {name: finite(v, f"switching.{name}") for name, v in (switching or {}).items()}
        self._adapted = self._checked_adapt(adapt)
        self.arcs = self._checked_arcs(arcs)
        self.reset()

    def _as_set_point(self, constraint: Constraint) -> Constraint:
        """A loop compares a reading with a number, so a bound that is a known parameter becomes its value."""
        varying = [*self._stated.decisions.kinds, *self._estimator.parameters]
        return constraint.for_model(self._stated.model, varying).with_number()

    def _checked_adapt(self, adapt: Any) -> dict[str, tuple[float, float]]:
        given = adapt if isinstance(adapt, Mapping) else dict.fromkeys(names_of(adapt or ()))
        if given and not self._stated.terminal:
            raise InputError("there is no terminal limit for which to adapt; add one, or leave this out", "adapt")
        for name in given.keys() - self._first.keys():
            raise unknown("switching parameter", name, self._first, "adapt")
        return {name: interval(bounds, f"adapt.{name}") for name, bounds in given.items()}

    def _checked_arcs(self, arcs: Sequence[Arc]) -> tuple[Arc, ...]:
        inputs, checked = list(self._plan.inputs), []
        for number, arc in enumerate(arcs, 1):
            with located(f"arcs[{number}]"):
                if not isinstance(arc, Arc):
                    raise InputError(f"expected an Arc, not {arc!r}")
                if arc.input is None and len(inputs) != 1:
                    raise InputError(f"say which of the inputs that vary this arc sets: {inputs}", "input")
                if arc.input not in (None, *inputs):
                    raise unknown("varied input", arc.input, inputs, "input")
                if arc.through not in (None, *self._stated.model.states):
                    raise unknown("state", arc.through, self._stated.model.states, "through")
            checked.append(replace(arc, input=arc.input or inputs[0]))
        for number, arc in enumerate(checked, 1):
            if any(later.input == arc.input for later in checked[number:]) != bool(arc.until):
                raise InputError(
                    "every arc of an input but its last needs a condition to end it", f"arcs[{number}].until"
                )
        return tuple(checked)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key not in ("_parts", "_paths")}

    @cached_property
    def _parts(self) -> _Parts:
        """All that is built from the model, once. It is never pickled."""
        observer, operation = self._estimator.observer(self._plan), self._plan.operation
        model, simulation = observer.model.with_values(), self._plan.simulation()
        with located("switching"):
            for name, value in self._first.items():
                model.parameter(name, value)
        for name in _OWN_NAMES:
            if name not in model.names:
                model.parameter(name, 0.0)
        ready: dict[str, list[ReadyArc]] = {}
        for number, arc in enumerate(self.arcs, 1):
            with located(f"arcs[{number}]"):
                track = self._as_set_point(arc.track) if arc.track else None
                until = list(map(self._as_set_point, arc.until))
                tuning = None
                for stated, backed_off in zip(self._stated.path, operation.path, strict=True):
                    track = backed_off if arc.track and arc.track.same_as(stated) else track
                value = as_expression(0.0 if arc.value is None else arc.value)
                expressions = [track.quantity if track else 0.0, value, *(item.quantity for item in until)]
                reader = OutputReader(model, observer.held, expressions)
                if track:
                    tuning = tune(
                        reader,
                        simulation,
                        observer.values,
                        arc.input,
                        track.bound,
                        interval=self._interval,
                        response=arc.response or max(2 * self._interval, self._plan.horizon / 500),
                        through=arc.through,
                        measured=list(self._estimator.measurements or model.states),
                        gains=arc.gains,  # type: ignore[arg-type]
                        inner_gains=arc.inner_gains,  # type: ignore[arg-type]
                    )
            given, follows = arc.value is not None, "plan" in re.findall(r"\w+", str(value))
            ready.setdefault(arc.input, []).append(ReadyArc(reader, track, until, tuning, given, follows))
        terminal = OutputReader(
            observer.model, observer.held, [constraint.quantity for constraint in operation.terminal]
        )
        exact = dict.fromkeys(self._estimator.measurements or model.states, Measurement())
        bounds = {name: interval(self._stated.decisions.kinds[name].bounds) for name in self._plan.inputs}
        guard = Guard(observer, bounds, self._quantile) if self._guarded else None
        return _Parts(observer, ready, terminal, Loop(operation, self._samples, exact, None), guard)

    @cached_property
    def _paths(self) -> list[PathController]:
        decisions = self._stated.decisions
        return [
            PathController(name, arcs, interval(decisions.kinds[name].bounds), self._interval)
            for name, arcs in self._parts.arcs.items()
        ]

    @property
    def policy(self) -> list[dict[str, Any]]:
        """The arcs as a study file spells them, with the gains that are in use."""
        ready = {name: iter(arcs) for name, arcs in self._parts.arcs.items()}
        described = []
        for arc in self.arcs:
            entry = {"input": arc.input, "value": None if arc.value is None else str(arc.value)}
            entry["until"] = [condition.text for condition in arc.until] or None
            if tuning := next(ready[arc.input]).tuning:
                entry |= {"track": arc.track.text, "gains": tuning.gains, "through": tuning.through}
                entry["inner_gains"] = tuning.inner_gains if tuning.through else None
            described.append({key: plain(value) for key, value in entry.items() if value is not None})
        return described

    @property
    def switching_times(self) -> dict[str, list[float]]:
        """When each input has changed arcs in this batch."""
        return {path.name: list(path.switches) for path in self._paths}

    def reset(self) -> None:
        self.switching, self._targets = dict(self._first), self._first_targets.copy()
        self._strength = np.ones(len(self._targets))
        self._before: tuple[Array, Array] | None = None
        self.start()

    def start(self) -> None:
        self._parts.observer.start()
        if self._parts.guard:
            self._parts.guard.start()
        self.__dict__.pop("_paths", None)
        self.notes: list[str] = []
        self._limiter = MoveLimiter(self._stated.decisions)
        self._read_at = math.inf
        self.next_call, self.estimates = 0.0, {name: self.switching[name] for name in self._adapted}

    def step(
        self, time: float, measurements: Mapping[str, float], applied: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        observer = self._parts.observer
        observer.correct_inputs(applied)
        self._limiter.advance(finite(time, "time"), self._plan.horizon, observer.values)
        readings = self._observe(time, measurements)
        if readings:
            if time - self._read_at > _RARER * self._interval and not self.notes:
                self.notes.append(
                    f"at t = {time:.6g}: readings are {time - self._read_at:.3g} apart, but the loops are tuned for "
                    f"{self._interval:.3g}, so they may swing; give the true interval as `samples`"
                )
            self._read_at = time
        planned, change = self._plan.at(time)
        inputs = dict(planned)
        soonest = change if len(self._paths) < len(planned) or self._stated.decisions.max_moves else math.inf
        if self._interval > 1.01 * self._plan.horizon / _LEAST_CALLS:
            soonest = min(soonest, time + self._plan.horizon / _LEAST_CALLS)
        own = [name for name in _OWN_NAMES if name not in observer.model.names and name not in self.switching]
        for path in self._paths:
            named = dict(zip(_OWN_NAMES, (planned[path.name], *path.bounds), strict=True))
            values = observer.values | self.switching | {name: named[name] for name in own}
            inputs[path.name], switch = path.step(observer, values, readings)
            soonest = min(soonest, switch, change if path.arc.follows_plan else math.inf)
        self.next_call = max(soonest, time + 2 * SAME_MOMENT * self._plan.horizon)
        if self._parts.guard:
            self.next_call = min(self.next_call, time + self._interval)  # no input is safe for longer
            inputs = self._parts.guard(observer, inputs, self.next_call, measurements)
        inputs = self._limiter.limited(inputs)
        observer.values.update(inputs)
        self.estimates = {**self.estimates, **{name: observer.values[name] for name in observer.parameters}}
        return inputs

    def _observe(self, time: float, measurements: Mapping[str, float]) -> dict[str, float]:
        """The readings, leaving out those that a filter's estimate improves on."""
        observer = self._parts.observer
        try:
            readings = observer.update(time, measurements)
            if readings:
                observer.refine()
        except SolveError as error:
            self.notes.append(f"at t = {time:.6g}: {error}; the last estimate stays in force")
            return {}
        return readings if self._estimator.method == "direct" or not readings else {"t": time}

    def finish(self, time: float, measurements: Mapping[str, float]) -> None:
        """The terminal controller: an integral step from run to run, decoupled by the model's sensitivities."""
        if not self._adapted:
            return
        observer, constraints = self._parts.observer, self._plan.operation.terminal
        readings = self._observe(time, measurements)
        ends = self._parts.terminal(time, observer.states, observer.values)
        errors = np.array(
            [x.excess(readings.get(str(x.quantity), end)) for x, end in zip(constraints, ends, strict=True)]
        )
        self._targets |= errors > 0  # a limit that the plant breaks is active, whatever the model says
        if not self._targets.any():
            return
        names = list(self._adapted)
        values = np.array([self.switching[name] for name in names])
        lower, upper = np.array(list(self._adapted.values())).T
        sizes = np.array([abs(self._first[name]) for name in names])
        sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(upper - lower), upper - lower, 1.0))
        units = self._terminal_scales
        try:
            predicted, slopes = self._rehearse(
                names, np.where(values + _PROBE * sizes <= upper, 1, -1) * _PROBE * sizes
            )
        except SolveError as error:
            self.notes.append(f"the switching parameters stay as they are, because {error}")
            return
        if self._before is not None:  # the last move shows how much more strongly the plant responds than the model
            seen, expected = errors - self._before[0], predicted - self._before[1]
            clear = (np.abs(expected) > _CLEAR_CHANGE * units) & (seen * expected > 0)
            self._strength[clear] = np.clip(seen[clear] / expected[clear], 1 / _MOST_STRENGTH, _MOST_STRENGTH)
        self._before = errors, predicted
        slopes = (slopes * sizes * (self._strength / units)[:, None])[self._targets]
        slopes[np.abs(slopes) < 1e-4] = 0  # the integrator's noise
        if not slopes.any():
            self.notes.append(f"by the model, no terminal limit depends on {', '.join(names)}; adapt something else")
        move = -self._gain * np.linalg.lstsq(slopes, (errors / units)[self._targets], rcond=1e-3)[0]
        move /= max(1.0, np.abs(move).max() / _LARGEST_MOVE)
        self.switching |= dict(zip(names, np.clip(values + move * sizes, lower, upper).tolist(), strict=True))

    def _rehearse(self, names: list[str], steps: Array) -> tuple[Array, Array]:
        """The terminal limits' excess, and its slopes by the parameters, from this policy run on the model."""
        constraints, parts = self._plan.operation.terminal, self._parts

        def excess(change: Mapping[str, float]) -> Array:
            twin = copy.copy(self)
            twin.__dict__["_parts"] = replace(parts, observer=copy.copy(parts.observer), guard=copy.copy(parts.guard))
            twin._adapted, twin.switching = {}, self.switching | dict(change)
            ends = parts.rehearsal.run(twin, 0).limits[-len(constraints) :]
            return np.array([constraint.excess(end.value) for constraint, end in zip(constraints, ends, strict=True)])

        centre = excess({})
        moved = [excess({name: self.switching[name] + step}) for name, step in zip(names, steps, strict=True)]
        return centre, (np.array(moved) - centre).T / steps
