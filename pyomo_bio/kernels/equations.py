"""A model's kernels: its rates within the state limits, its events and outputs, and one step of each integrator."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from pathlib import Path

import casadi as ca

from pyomo_bio.kernels import integrators
from pyomo_bio.kernels.vector import Assignments, Source, TooLarge, Workspace
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.system import System, column
from pyomo_bio.native.library import Library, sources_in

MAX_STATES = 200
_FOLDERS = (Path(__file__).parent, Path(__file__).parents[1] / "model")  # their code shapes the kernels
BUILDING = threading.RLock()  # a library that is made twice would be unloaded while it runs


class Equations:
    """The rows of the workspace, and the kernels that work on them. No value is compiled in.

    `limited` lists a state's index and a direction for each state limit. With any, the last state integrates the
    punishment of Algorithm 9. The outputs end with the integrals.
    """

    def __init__(
        self,
        system: System,
        integrals: int,
        outputs: Sequence[Expression],
        watched: Sequence[Expression],
        limited: Sequence[tuple[int, float]],
    ) -> None:
        if len(system.states) > MAX_STATES:
            raise TooLarge(f"the model is too large to compile: it has more than {MAX_STATES} states")
        self.system, self.limited = system, limited
        self._own = len(system.states)
        self.size = size = self._own + bool(limited)
        self._first_integral = self._own - integrals
        self._outputs, self._watched = system.output(outputs), system.output(watched)
        self._times = [*system.event_times, system.switch_times]
        self.workspace = space = Workspace()
        # These carry all that a batch needs to go on from the start of a segment.
        self.x, self.t, self.h = space.add("x", size), space.add("t"), space.add("h")
        self.steps, self.failed = space.add("steps"), space.add("failed")
        self.margins, self.aim = space.add("margins", len(system.triggers)), space.add("aim")
        self.largest = space.add("largest", size)  # each state's magnitude so far
        self.carried = space.size
        self.p, self.given = space.add("p", len(system.parameters)), space.add("given", self._own)
        self.u, self.slope = space.add("u", len(system.inputs)), space.add("slope", len(system.inputs))
        self.start, self.end, self.span = space.add("start"), space.add("end"), space.add("span")
        self.tolerance, self.floor = space.add("tolerance"), space.add("floor", size)
        self.longest, self.budget = space.add("longest"), space.add("budget")
        self.soft, self.hard = space.add("soft", len(limited)), space.add("hard", len(limited))
        self.fire, self.running = space.add("fire"), space.add("running")
        self.outputs = space.add("outputs", len(outputs) + size - self._first_integral)
        self.peaks = space.add("peaks", len(watched))
        self.times = space.add("times", sum(function.numel_out(0) for function in self._times))
        self.dt, self.probe_t = space.add("dt"), space.add("probe_t")
        self.probe, self.f = space.add("probe", size), space.add("f", size)
        self.stages = [space.add(f"stage {index}", size) for index in range(integrators.STAGES)]
        self.factors = space.add("factors", size * size)
        self._inverse_p = space.add("inverse_p", len(system.parameters))
        # Writing a library's code takes longer than a small search, so the cache knows it by what it is written from.
        functions = [system.rate, system.initial, system.margins, self._outputs, self._watched, *self._times]
        functions += [*system.jumps, *system.trigger_jumps, *([system.segment_rate] if system.algebraic else [])]
        rules = (system.jump_rules, system.trigger_rules, system.nonnegative, system.algebraic, integrals, limited)
        self._identity = repr((sources_in(_FOLDERS), [item.serialize() for item in functions], rules))
        self.batch = Library("model", self._identity, lambda: str(self._batch_source()))
        self.kernels = ["initial", "times", "jump", "read", "begin"]
        self.kernels += ["settle"] * bool(system.algebraic) + ["trigger"] * bool(system.triggers)
        self._steppers: dict[str, Library] = {}

    def stepper(self, integrator: str) -> Library:
        """The library with that integrator's `prime` and `step`."""
        with BUILDING:
            if integrator not in self._steppers:
                self._steppers[integrator] = Library(
                    "model", self._identity + integrator, lambda: self._step_source(integrator)
                )
            return self._steppers[integrator]

    def _step_source(self, integrator: str) -> str:
        source = Source(self.workspace, ca.vertsplit(self.p), ca.vertsplit(self._inverse_p))
        source.define("rate", [(self.f, self.rate(self.probe_t, self.probe))])
        prime, step = integrators.METHODS[integrator](self, source)
        source.define("step", *step)
        source.define("prime", source.inversions(), *prime)
        return str(source)

    def held(self, x: ca.SX) -> ca.SX:
        """The states within their hard limits. NaN stays NaN."""
        rows = ca.vertsplit(x)
        for index, flagged in enumerate(self.system.nonnegative):
            rows[index] = ca.if_else(rows[index] < 0, 0, rows[index]) if flagged else rows[index]
        for k, (index, sign) in enumerate(self.limited):
            rows[index] = ca.if_else(sign * (rows[index] - self.hard[k]) < 0, self.hard[k], rows[index])
        return column(rows)

    def rate(self, t: ca.SX, x: ca.SX) -> ca.SX:
        seen = self.held(x)
        _, own, p, u = self._arguments(t, seen)
        if self.system.algebraic:  # their rates need the inputs' slopes
            length = self.end - self.start
            q = ca.vertcat(self.start, length, self.span, p, self.u, self.slope * length)
            plain = self.system.segment_rate((t - self.start) / length, own, q) * (1 / length)
        else:
            plain = self.system.rate(t, (self.start + self.end) * 0.5, own, p, u)
        rates = ca.vertsplit(ca.densify(plain))
        for index, flagged in enumerate(self.system.nonnegative):
            if flagged:
                rates[index] = ca.if_else(ca.logic_and(x[index] <= 0, rates[index] < 0), 0, rates[index])
        punishment = ca.SX(0)
        for k, (index, sign) in enumerate(self.limited):
            depth = (self.soft[k] - seen[index]) / (self.soft[k] - self.hard[k])
            outward = ca.logic_and(depth > 0, sign * rates[index] < 0)
            lost = ca.if_else(outward, ca.exp(math.log(2) * depth) - 1, 0)
            punishment += ca.if_else(depth >= 1, 1, lost) + lost * ca.fabs(rates[index])
            rates[index] *= 1 - lost
        return column(rates + [punishment] * bool(self.limited))

    def watch(self, t: ca.SX, x: ca.SX) -> ca.SX:
        return self._watched(*self._arguments(t, x))

    def margins_at(self, t: ca.SX, x: ca.SX) -> ca.SX:
        """A trigger fires when its margin rises to zero."""
        return self.system.margins(*self._arguments(t, x)) if self.margins.numel() else column([])

    def _arguments(self, t: ca.SX, x: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        return t, x[: self._own], self.p, self.u + self.slope * (t - self.start)

    def _batch_source(self) -> Source:
        system, source = self.system, Source(self.workspace)
        now = self._arguments(self.t, self.x)
        initial = system.initial(self.t, self.p, self.u, self.given, ca.DM.zeros(self._own))
        initial = self.held(ca.vertcat(initial, ca.SX.zeros(self.size - self._own)))
        margins = self.margins_at(self.t, initial)
        for index, rules in enumerate(system.trigger_rules):
            if rules.at_start:
                margins[index] = ca.if_else(self.t == 0, -1, margins[index])
        source.define(
            "initial",
            [(self.x, initial), (self.margins, margins), (self.aim, math.inf), (self.largest, ca.fabs(initial))],
        )
        source.define("times", [(self.times, self._knots())])
        after = now[1]
        for index, jump in enumerate(system.jumps):
            if index == system.settling:
                source.define("settle", [self._jump_to(jump(*now))])
            else:
                after = ca.if_else(self.fire == index + 1, jump(*now), after)
        source.define("jump", [self._jump_to(after)])
        if self.margins.numel():
            source.define("trigger", self._first_trigger())
        outputs: Assignments = [(self.outputs, ca.vertcat(self._outputs(*now), self._from(self._first_integral)))]
        source.define("read", outputs)
        source.define("begin", [(self.peaks, self.watch(self.t, self.x))])
        return source

    def _knots(self) -> ca.SX:
        """The times of the events, and then those of the switches."""
        knots = [function(self.p, self.u) for function in self._times]
        for event, rules in enumerate(self.system.jump_rules):
            times = self.system.due(event, knots[event], 0.0)
            # Samples are taken before the events of their own time, so these must come just earlier.
            knots[event] = times * (1 - 1e-7) if rules.read_after else times
        return column(knots)

    def _first_trigger(self) -> Assignments:
        """Fire the first trigger that is due. The others keep their old margins, and so stay due."""
        now, margins = self._arguments(self.t, self.x), self.margins_at(self.t, self.x)
        after, fired, remembered = now[1], ca.SX(0), []
        for index, jump in enumerate(self.system.trigger_jumps):
            due = (self.margins[index] < 0) * (margins[index] >= 0) * (self.failed == 0)
            after = ca.if_else(due > fired, jump(*now), after)
            remembered.append(ca.if_else(due * fired, self.margins[index], margins[index]))
            fired = ca.fmax(fired, due)
        return [
            self._jump_to(after),
            (self.margins, column(remembered)),
            (self.fire, fired),
            (self.steps, self.steps + fired),
            (self.failed, ca.logic_or(self.failed, self.steps > self.budget)),
        ]

    def _jump_to(self, own: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self.x, self.held(ca.vertcat(own, self._from(self._own)))

    def _from(self, first: int) -> ca.SX:
        return column(ca.vertsplit(self.x)[first:])
