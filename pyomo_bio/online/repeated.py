"""Repeated optimization on a shrinking horizon: Srinivasan et al. (2003), section 4.2."""

from __future__ import annotations

import contextlib
import logging
import time as clock
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.repeated import Repeated, Resolved
from pyomo_bio.errors import InputError, SolveError, finite, positive, whole
from pyomo_bio.model.decisions import HORIZON, Stages
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import SymbolicProfile
from pyomo_bio.online.guard import Margins, normal_quantile
from pyomo_bio.online.moves import MoveLimiter
from pyomo_bio.online.observer import Estimator, Observer
from pyomo_bio.online.plan import SAME_MOMENT, Backoff, OpenLoop, OperatingPlan, first_plan, tightened
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import OutOfTime, SolverOptions

MAX_DECISIONS = 300
_LEAST_REMAINDER = 1e-3  # of the batch
_SURPRISE = 0.01  # a change of the objective by this share may have left the last plan at a merely local optimum
_RESTART_SPACING = 0.1  # of the batch; a second start costs tens of integrations, so a batch has ten at most
_WORTH_A_JUMP = 1e-3  # of the objective; for less, a plan is not given up for a quite different one
_LOGGER = logging.getLogger("pyomo_bio")


class _Remainder:
    """The program for the rest of a batch. Stages keep their times, and those that are past shrink to nothing."""

    def __init__(self, plan: OperatingPlan, observer: Observer, quantile: float) -> None:
        self._operation = operation = plan.operation
        decisions, model = operation.decisions, operation.model
        program = Program("the re-optimization")
        vector = operation.declare(program, plan.vector)
        horizon, settings = decisions.settings(vector)
        observer.start()
        self._margins = Margins(observer, operation.constraints, quantile)
        data = self._data(observer, np.zeros(len(operation.constraints)))
        now, *known = ca.vertsplit(program.variables("the estimate", data, data, data, scale=1.0))
        margins = [known.pop(0) for _ in operation.constraints]
        under_way = [known.pop() for _ in range(observer.lines.under_way(0.0).size)][::-1]
        for name, value in settings.items():
            if isinstance(value, SymbolicProfile):
                times = [ca.fmax(knot, now) for knot in value.times]
                settings[name] = SymbolicProfile(times, value.values, value.interpolation)
        settings |= observer.lines.continued(under_way, now, settings)
        settings.update(zip([*model.states, *observer.parameters], known, strict=True))
        batch = program.trajectory(model, horizon, settings, integrands=operation.integrands, start=now)
        program.minimize(operation.sign * operation.objective(batch))
        for constraint, margin in zip(operation.path, margins, strict=False):
            program.hold(batch, constraint, margin=margin)
        for constraint, margin in zip(operation.terminal, margins[len(operation.path) :], strict=True):
            program.impose(constraint, batch.final(constraint.quantity) + constraint.sign * margin)

        self._settled = np.zeros(len(program.guess), dtype=bool)  # decided before the batch starts
        for name, part in decisions.slices.items():
            sets_a_time = ca.depends_on(batch.recipe.knots, program.groups[name].symbols)
            self._settled[part] = name in plan.setup and (name not in model.inputs or sets_a_time)
        self._bounds, self._scales = program.bounds, decisions.scales
        self.solver = Repeated(program, program.guess)
        self._levels = np.zeros(len(plan.vector))  # each decision's mean in the first plan, scaled
        for part in decisions.slices.values():
            self._levels[part] = plan.vector[part].mean() / self._scales[part]
        self._first_objective = self.solver.nlp.at(program.guess, False).objective
        self.start()

    def start(self) -> None:
        self.solver.forget()
        self._searched_at, self._searched_objective = 0.0, self._first_objective

    @staticmethod
    def _data(observer: Observer, margins: Array) -> list[float]:
        parameters = [observer.values[name] for name in observer.parameters]
        return [
            observer.time,
            *margins,
            *observer.states,
            *parameters,
            *observer.lines.under_way(observer.time).ravel(),
        ]

    def solve(
        self, plan: OperatingPlan, observer: Observer, limiter: MoveLimiter, seconds: float
    ) -> tuple[OperatingPlan, Resolved]:
        decisions, vector, now = self._operation.decisions, plan.vector.copy(), observer.time
        past = np.zeros(len(vector), dtype=bool)
        for name, kind in decisions.kinds.items():
            if isinstance(kind, Stages):
                reached = np.array(kind.knots(plan.horizon)) <= now + SAME_MOMENT * plan.horizon
                vector[decisions.slices[name]][reached] = plan.inputs[name](now + SAME_MOMENT * plan.horizon)
                past[decisions.slices[name]][: reached.sum() - 1] = True
        z = np.concatenate([vector / self._scales, self._data(observer, self._margins(observer))])
        lower, upper = (np.where(self._settled, z, bound) for bound in self._bounds)
        if decisions.free_horizon:
            index = decisions.slices[HORIZON].start
            soonest = (now + _LEAST_REMAINDER * plan.horizon) / self._scales[index]
            lower[index] = min(max(lower[index], soonest), upper[index])
        for name, anchor in limiter.anchors.items():  # what has been applied limits what comes next
            part, limit = decisions.slices[name], decisions.max_moves[name]
            index = part.start + int(past[part].sum())
            windows = {index: limiter.window(name)}
            if plan.inputs[name].interpolation == "linear" and index + 1 < part.stop:
                windows[index + 1] = (anchor - limit, anchor + limit)
            for row, window in windows.items():
                lower[row], upper[row] = np.clip(np.array(window) / self._scales[row], lower[row], upper[row])
                z[row] = np.clip(z[row], lower[row], upper[row])
        deadline = clock.monotonic() + seconds
        resolved = self.solver.solve(z, lower, upper, seconds)
        is_surprise = abs(resolved.objective - self._searched_objective) > _SURPRISE * abs(self._searched_objective)
        if is_surprise and now - self._searched_at >= _RESTART_SPACING * plan.horizon:
            z[: len(vector)] = np.where(past, z[: len(vector)], self._levels)
            resolved = self._better_start(resolved, z, lower, upper, deadline - clock.monotonic())
            self._searched_at, self._searched_objective = now, resolved.objective
        vector = np.clip(resolved.z[: len(vector)] * self._scales, decisions.lower, decisions.upper)
        return OperatingPlan(
            self._operation, np.where(past & (not decisions.free_horizon), plan.vector, vector), now
        ), resolved

    def _better_start(self, warm: Resolved, z: Array, lower: Array, upper: Array, seconds: float) -> Resolved:
        """The answer from `z` if it is clearly better, and otherwise the `warm` one.

        Once a substrate has run out, a little more feed only dilutes, so a plan without feed looks optimal from nearby.
        """
        other = self.solver.fresh_copy()
        evaluations_before = other.nlp.evaluations
        best = warm
        with contextlib.suppress(SolveError):  # also when it is late
            cold = other.solve(z, lower, upper, seconds)
            gains = cold.objective < warm.objective - _WORTH_A_JUMP * abs(warm.objective)
            if not cold.broken and (gains or warm.broken):
                best, self.solver = cold, other
        return replace(best, evaluations=warm.evaluations + other.nlp.evaluations - evaluations_before)


class RepeatedOptimization(OpenLoop):
    """Estimates the state, and optimizes the rest of the batch again from it.

    schedule: the number of optimizations, evenly spaced from time 0, or their times. Each takes place at the
        first measurement from its time on. By default every measurement brings one, unless `drift` is given.
    drift: also optimize when a state is off the plan's prediction by this share of its largest planned value.
    estimator: an Estimator; with `parameters` it refines the model. By default measured states are taken as read.
    time_limit: seconds for one re-optimization. After a late or failed one the last plan stays, and `notes` says so.
    probability: of keeping each limit despite the estimate's error. With 0.5 there is no such margin, as in the paper.
    backoff, seed, solver: as for OpenLoop.
    """

    def __init__(
        self,
        model: Model,
        *,
        problem: Problem | None = None,
        schedule: int | Iterable[float] | None = None,
        drift: float | None = None,
        estimator: Estimator | None = None,
        backoff: Backoff = None,
        time_limit: float = 60.0,
        seed: int = 0,
        solver: SolverOptions | None = None,
        probability: float = 0.95,
        **keywords: Unpack[ProblemKeywords],
    ) -> None:
        operation = tightened(Operation(model, as_problem(problem, keywords)), backoff)
        decisions = operation.decisions
        if len(decisions.lower) > MAX_DECISIONS:
            raise InputError(
                f"at most {MAX_DECISIONS} values can be optimized again and again; use fewer stages", "vary"
            )
        if not (decisions.free_horizon or any(name in model.inputs for name in decisions.kinds)):
            raise InputError("nothing that varies can change during the batch; let an input vary", "vary")
        self._estimator = estimator or Estimator("direct")
        self._estimator.check(model, decisions.horizon)
        for name in set(self._estimator.parameters) & set(decisions.kinds):
            raise InputError(f"{name!r} is decided, so it cannot be estimated too", "estimator.parameters")
        self._quantile = normal_quantile(probability)
        self._drift = None if drift is None else positive(drift, "drift")
        self._time_limit = positive(time_limit, "time_limit")
        self._schedule: list[float] | None = [] if drift else None
        if isinstance(schedule, Iterable):
            self._schedule = sorted(finite(time, "schedule") for time in schedule)
        elif schedule is not None:
            count = whole(schedule, "schedule", 1, 1_000_000)
        self._first = first_plan(operation, seed, solver)
        if not (schedule is None or isinstance(schedule, Iterable)):
            self._schedule = np.linspace(0, self._first.horizon, count, endpoint=False).tolist()
        self._begin()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_parts"}

    @cached_property
    def _parts(self) -> tuple[Observer, Observer, _Remainder]:
        """The estimate, the plan's own prediction, and the program. They are built once, and never pickled."""
        observer = self._estimator.observer(self._first)
        return observer, Observer(self._estimator, self._first), _Remainder(self._first, observer, self._quantile)

    def _begin(self) -> None:
        self._adopt(self._first)
        self._limiter = MoveLimiter(self._first.operation.decisions)
        self.notes: list[str] = []
        self.estimates = {name: self._first.operation.model.value_of(name) for name in self._estimator.parameters}
        self.counts = dict.fromkeys(("solves", "integrations", "relaxed", "failed", "late"), 0)
        self.next_call, self._served, self._was_broken = 0.0, 0, False

    def start(self) -> None:
        observer, prediction, remainder = self._parts
        observer.start()
        prediction.start()
        remainder.start()
        self._begin()

    def step(
        self, time: float, measurements: Mapping[str, float], applied: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        observer, prediction, _ = self._parts
        began = clock.monotonic()
        observer.correct_inputs(applied)
        self._limiter.advance(finite(time, "time"), self._plan.horizon, observer.values)
        try:
            readings = observer.update(time, measurements)
            if self._drift:
                prediction.update(time, {})
            if readings and self._is_due(time):
                observer.refine()
                self._optimize(self._time_limit - (clock.monotonic() - began))
        except SolveError as error:
            late = isinstance(error, OutOfTime)
            self.counts["late" if late else "failed"] += 1
            why = f"the re-optimization took more than {self._time_limit:g} s" if late else str(error)
            self._note(time, f"{why}; the last good plan stays in force")
        inputs = self._limiter.limited(super().step(time, measurements))
        observer.values.update(inputs)
        prediction.values.update(inputs)
        self.estimates = {name: observer.values[name] for name in observer.parameters}
        return inputs

    def _is_due(self, time: float) -> bool:
        observer, prediction, _ = self._parts
        if time >= (1 - _LEAST_REMAINDER) * self._plan.horizon:
            return False
        if self._schedule is None:
            return True
        served = self._served
        self._served = int(np.searchsorted(self._schedule, time + SAME_MOMENT * self._plan.horizon, side="right"))
        if self._served > served or not self._drift:
            return self._served > served
        sizes = [observer.sizes[name] for name in observer.model.states]
        return bool((np.abs(observer.states - prediction.states) / sizes).max() > self._drift)

    def _optimize(self, seconds: float) -> None:
        observer, prediction, remainder = self._parts
        plan, resolved = remainder.solve(self._plan, observer, self._limiter, seconds)
        self._adopt(plan)
        prediction.time, prediction.states, prediction.values = observer.time, observer.states, dict(observer.values)
        self.counts["solves"] += 1
        self.counts["integrations"] += resolved.evaluations
        self.counts["relaxed"] += bool(resolved.broken)
        if resolved.broken and not self._was_broken:
            names = " and ".join(resolved.broken)
            self._note(observer.time, f"{names}, with any backoff, is not met; the plan comes as near as it can")
        elif not resolved.converged:
            self._note(observer.time, "the re-optimization did not converge; its best plan is in force")
        self._was_broken = bool(resolved.broken)

    def _note(self, time: float, text: str) -> None:
        self.notes.append(f"at t = {time:.6g}: {text}")
        _LOGGER.info("%s", self.notes[-1])
