"""A model's equations as CasADi functions. Values are arguments, so one System serves all values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import casadi as ca

from pyomo_bio.errors import InputError, located
from pyomo_bio.model.algebra import Algebra
from pyomo_bio.model.components import Event
from pyomo_bio.model.delays import delay_of, delayed_inputs, delayed_value, shifted_inputs
from pyomo_bio.model.expressions import OPERATIONS, TIME, Expression, Operation
from pyomo_bio.model.scope import Scope
from pyomo_bio.model.smoothing import KINKS, operations_in

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

# A nonnegative state falls no faster than with this time constant, as a share of the batch's length.
STOPPING_TIME = 1e-7
_SETTLING_TIME = 0.02  # an algebraic equation's residual dies away with this time constant, in the same terms
_MOST_KEPT = 400  # of one kind in a cache

Kept = TypeVar("Kept")


def column(entries: Sequence[Any]) -> ca.SX:
    """Numbers and CasADi scalars as one dense column, which may be empty."""
    if all(isinstance(entry, float) for entry in entries):
        return ca.SX(list(entries)) if entries else ca.SX(0, 1)
    # CasADi takes twice as long to convert the numbers itself.
    stacked = ca.vertcat(ca.SX(0, 1), *(ca.SX(entry) if isinstance(entry, float) else entry for entry in entries))
    return stacked if stacked.is_dense() else ca.densify(stacked)


class System:
    """The functions of a model, over time `t`, states `x`, parameters `p` and inputs `u`.

    Each integrand is one more state, after the model's own. Inputs given as formulas are not in `u`,
    which ends with the `shifted` inputs that delayed ones read; `switch_times` begins with their delays.
    A comparison of `t` with a fixed time is made at `mid`, the middle of the current segment; its time is
    listed in `switch_times`, so that a segment ends there.

    - `rate(t, mid, x, p, u)`: the derivatives as written. The caller keeps nonnegative states at or above zero.
    - `segment_rate(fraction, x, q)`: derivatives by the fraction of a segment, with nonnegative states handled.
      `q` is (start, length, batch length, p, u at the start, change of u over the segment).
    - `jumps[i](t, x, p, u)`: the states after event i.
    - `initial(t, p, u, given, is_given)`: the initial states.
    - `event_times[i](p, u)` and `switch_times(p, u)`.

    The rows `algebraic` of `x` are carried by their differentiated equations, so that all of this stays an explicit
    ODE. `jumps[settling]` solves them again, and a Timeline lists it after every switch and event.

    - `residuals(t, mid, x, p, u)`: their equations; `settled(t, mid, x, p, u)`: the states with those solved.

    Each of `triggers` fires when its margin rises to zero, or, if it is `at_start`, is not negative at the start.

    - `margins(t, x, p, u)` and `trigger_jumps[i](t, x, p, u)`.
    """

    def __init__(self, model: Model, integrands: Sequence[Expression] = ()) -> None:
        if not model.states:
            raise InputError("the model has no state; declare at least one", "states")
        self.states = [*model.states, *(f"integral {index + 1}" for index in range(len(integrands)))]
        self.parameters = list(model.parameters)
        self._stopping_time = model.stopping_time
        self.inputs = [name for name, item in model.inputs.items() if not item.is_formula]
        self.shifted = shifted_inputs(model)
        self.inputs += [item.name for item in self.shifted]
        self._delayed = delayed_inputs(model)
        self.nonnegative = [state.nonnegative for state in model.states.values()] + [False] * len(integrands)
        self.algebraic = [index for index, state in enumerate(model.states.values()) if state.algebraic]
        self.bounds = [state.bounds for state in model.states.values()]  # of algebraic states
        self.discontinuous = False  # whether a condition on the states can make a rate jump
        self.cache: dict[Any, Any] = {}  # for what other layers derive from these functions
        self._formulas = {
            **{name: (f"inputs.{name}", item.value) for name, item in model.inputs.items() if item.is_formula},
            **{name: (f"definitions.{name}", item.expression) for name, item in model.definitions.items()},
        }
        self._t, self._mid = ca.SX.sym("t"), ca.SX.sym("mid")
        self._x = ca.SX.sym("x", len(self.states))
        self._p = ca.SX.sym("p", len(self.parameters))
        self._u = ca.SX.sym("u", len(self.inputs))
        self._switches: list[ca.SX] = []

        self._plain = self._scope(OPERATIONS)
        for name in self._formulas:
            self._plain.lookup(name)
        self._switches += [delay_of(item, self._plain) for item in self._delayed.values()]
        comparisons = {mark: self._compare(OPERATIONS[mark]) for mark in ("<", "<=")}
        roundings = {name: self._round(OPERATIONS[name]) for name in ("floor", "ceil")}
        switching = self._scope({**OPERATIONS, **comparisons, **roundings, "max": self._hinge})
        if self.algebraic:
            self._add_equations(model, switching)
        self._written_rate = self._rate(model, integrands, switching)
        self.rate = self._carrying_rate() if self.algebraic else self._written_rate
        self.switch_times = ca.Function("switch_times", [self._p, self._u], [column(self._switches)])
        self.segment_rate = self._segment_rate(clamped=True)
        self.initial = self._initial(model)
        self._add_events(model)
        self.acting_parameters = self._acting_parameters()

    def output(self, expressions: Sequence[Expression]) -> ca.Function:
        """The function (t, x, p, u) -> values of the expressions."""
        values = column([self._plain.translate(expression) for expression in expressions])
        return ca.Function("output", [self._t, self._x, self._p, self._u], [values])

    def kept(self, kind: str, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` gives, from the cache if it is there. For things of which there may be ever more."""
        known = self.cache.setdefault(kind, {})
        item: Kept | None = known.get(key)
        if item is None:
            if len(known) >= _MOST_KEPT:
                known.clear()
            item = known[key] = make()
        return item

    def clamp(self, x: ca.SX) -> ca.SX:
        """States, one to a row, with the nonnegative ones held at zero or above."""
        rows = zip(ca.vertsplit(x), self.nonnegative, strict=True)
        return ca.vertcat(*(ca.if_else(row >= 0, row, 0) if flagged else row for row, flagged in rows))

    def due(self, event: int, times: ca.SX, begins: float) -> ca.SX:
        """A timed event's `times`, with those that the batch's beginning rules out moved to before it."""
        rules = self.jump_rules[event]
        if not rules.at_start:
            return ca.if_else(times > begins, times, begins - 1 - abs(begins))
        return ca.fmax(times, begins) if rules.read_after else times

    def split(self, q: Any) -> tuple[Any, Any, Any]:
        """The rows of a segment's `q` that hold the parameters, the starting inputs and the inputs' change."""
        inputs = 3 + len(self.parameters)
        change = inputs + len(self.inputs)
        return q[3:inputs, :], q[inputs:change, :], q[change : change + len(self.inputs), :]

    def _scope(self, operations: dict[str, Operation], with_states: bool = True) -> Scope:
        groups = [(self.parameters, self._p), (self.inputs, self._u)] + [(self.states, self._x)] * with_states
        values = {name: vector[i] for names, vector in groups for i, name in enumerate(names) if name.isidentifier()}
        shifted = {item: self._u[self.inputs.index(item.name)] for item in self.shifted}
        values |= {item.name: value for item, value in shifted.items()}
        scope = Scope({**values, TIME: self._t}, operations)
        for name, (key, expression) in self._formulas.items():
            scope.add(name, key, expression)
        for name, record in self._delayed.items():
            earlier = Scope(scope.values, operations)
            for other, (key, expression) in self._formulas.items():
                earlier.add(other, key, expression)
            sources = {item.source: value for item, value in shifted.items() if item.delayed == name}
            scope.formulas[name] = f"inputs.{name}", partial(delayed_value, record, scope, earlier, sources)
        return scope

    def _hinge(self, *terms: ca.SX) -> ca.SX:
        """`max`. Where it bends at a fixed time a segment ends, lest an integrator step over a table's pulse."""
        if len(terms) == 2 and terms[1].is_zero() and ca.depends_on(terms[0], self._t):
            slope, at_zero = ca.jacobian(terms[0], self._t), ca.substitute(terms[0], self._t, ca.SX(0))
            if slope.is_constant() and at_zero.is_constant() and not slope.is_zero():
                self._switches.append(-at_zero / slope)
        return OPERATIONS["max"](*terms)

    def _compare(self, operation: Operation) -> Operation:
        def compare(*sides: ca.SX) -> ca.SX:
            difference = sides[0] - sides[1]
            if ca.depends_on(difference, self._x):
                self.discontinuous = True
            elif ca.depends_on(difference, self._t):
                slope = ca.jacobian(difference, self._t)
                if slope.is_constant() and not slope.is_zero():
                    self._switches.append(-ca.substitute(difference, self._t, ca.SX(0)) / slope)
                    return operation(*(ca.substitute(side, self._t, self._mid) for side in sides))
                self.discontinuous = True
            return operation(*sides)

        return compare

    def _round(self, operation: Operation) -> Operation:
        def rounded(value: ca.SX) -> ca.SX:
            if ca.depends_on(value, ca.vertcat(self._t, self._x)):
                self.discontinuous = True
            return operation(value)

        return rounded

    def _add_equations(self, model: Model, scope: Scope) -> None:
        states = {name: state for name, state in model.states.items() if state.algebraic}
        residuals = []
        for name, state in states.items():
            with located(f"states.{name}.equation"):
                if state.residual is None:
                    raise InputError(f"the algebraic state {name!r} has no equation; give it one")
                residuals.append(scope.translate(state.residual))
        bounds = [self.bounds[index] for index in self.algebraic]
        algebra = Algebra(column(residuals), self._x[self.algebraic], list(states), bounds)
        arguments, settled = [self._t, self._mid, self._x, self._p, self._u], ca.SX(self._x)
        settled[self.algebraic] = ca.substitute(algebra.solved(), self._x, self.clamp(self._x))
        self.residuals = ca.Function("residuals", arguments, [algebra.residuals])
        self.settled = ca.Function("settled", arguments, [settled])
        self._carrier = self._carrying(algebra)

    def _carrying(self, algebra: Algebra) -> ca.Function:
        """Fills the algebraic rows of the rates, given how fast time and inputs move and a residual should decay."""
        rates, pace = ca.SX.sym("rates", len(self.states)), ca.SX.sym("pace")
        du, decay = ca.SX.sym("du", len(self.inputs)), ca.SX.sym("decay")
        filled = ca.SX(rates)
        filled[self.algebraic] = 0
        push = ca.jtimes(algebra.residuals, ca.vertcat(self._t, self._x, self._u), ca.vertcat(pace, filled, du))
        filled[self.algebraic] = algebra.change(push + decay * algebra.residuals)
        return ca.Function("carry", [self._t, self._mid, self._x, self._p, self._u, rates, pace, du, decay], [filled])

    def _carrying_rate(self) -> ca.Function:
        arguments = [self._t, self._mid, self._x, self._p, self._u]
        rates = self._written_rate(*arguments)
        rows = zip(ca.vertsplit(rates), ca.vertsplit(self._x), self.nonnegative, strict=True)
        real = [ca.if_else(x > 0, rate, ca.fmax(rate, 0)) if flagged else rate for rate, x, flagged in rows]
        rates[self.algebraic] = self._carrier(*arguments, column(real), 1, 0, 0)[self.algebraic]
        return ca.Function("rate", arguments, [ca.cse(rates)])

    def _settle(self, t: ca.SX, x: ca.SX) -> ca.SX:
        """`x` with the algebraic states solved, under the conditions on time that hold just after `t`."""
        return self.settled(t, t + 1e-12 * ca.fabs(t) + 1e-100, x, self._p, self._u) if self.algebraic else x

    def _rate(self, model: Model, integrands: Sequence[Expression], scope: Scope) -> ca.Function:
        rates = []
        for name, state in model.states.items():
            with located(f"states.{name}.rate"):
                if state.rate is None and not state.algebraic:
                    raise InputError(
                        f"the state {name!r} has no rate, reaction or feed; give it a rate, 0 if only events change it"
                    )
                rates.append(scope.translate(0 if state.algebraic else state.rate))
        rates += map(scope.translate, integrands)
        return ca.Function("rate", [self._t, self._mid, self._x, self._p, self._u], [ca.cse(column(rates))])

    def _segment_rate(self, clamped: bool) -> ca.Function:
        fraction, q = ca.SX.sym("fraction"), ca.SX.sym("q", 3 + len(self.parameters) + 2 * len(self.inputs))
        start, length, batch = q[0], q[1], q[2]
        p, u, change = self.split(q)

        times, inputs = (start + fraction * length, start + length / 2), u + fraction * change

        def rate(x: ca.SX) -> ca.SX:
            return self._written_rate(*times, x, p, inputs)

        seen = self.clamp(self._x) if clamped else self._x
        rates = ca.vertsplit(rate(seen))
        for index, flagged in enumerate(self.nonnegative):
            if not flagged:
                continue
            emptied = ca.SX(seen)
            emptied[index] = 0
            # A rate that would go on falling at zero fades as the state gets there. Unlike a hard stop this
            # is continuous, so that sensitivities stay right, and it needs no knowledge of the state's unit.
            falling, x = rates[index], self._x[index]
            fade = x / ca.sqrt(x**2 + (falling * self._stopping_time * batch) ** 2 + 1e-80)
            stops_itself = falling >= 0
            if self._stopping_time <= STOPPING_TIME:  # a model that accepts a softer stop is spared this second rate
                stops_itself = ca.logic_or(stops_itself, rate(emptied)[index] >= 0)
            rates[index] = falling * ca.if_else(stops_itself, 1, fade)
        slopes = length * column(rates)
        if self.algebraic:
            slopes = self._carrier(*times, seen, p, inputs, slopes, length, change, length / (_SETTLING_TIME * batch))
        return ca.Function("segment_rate", [fraction, self._x, q], [ca.cse(slopes)])

    @cached_property
    def smooth_segment_rate(self) -> ca.Function:
        """`segment_rate` without the kink at zero, for a solver that starts on the true trajectory.

        The kink stays where a root or a logarithm would fail on a state that is a hair below zero.
        """
        roots = {ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT, ca.OP_LOG}
        if not any(self.nonnegative) or operations_in(self.rate) & roots:
            return self.segment_rate
        return self._segment_rate(clamped=False)

    @cached_property
    def kinked(self) -> bool:
        """Whether a rate has a `min`, a `max` or an `abs`."""
        return bool(operations_in(self.rate) & KINKS)

    def _initial(self, model: Model) -> ca.Function:
        given, is_given = ca.SX.sym("given", len(self.states)), ca.SX.sym("is_given", len(self.states))
        scope = self._scope(OPERATIONS, with_states=False)
        for index, (name, state) in enumerate(model.states.items()):
            if isinstance(state.initial, float):
                scope.values[name] = given[index]
            else:
                scope.add(
                    name,
                    f"states.{name}.initial",
                    state.initial,
                    lambda value, index=index: ca.if_else(is_given[index], given[index], value),
                )
        values = [scope.lookup(name) if name in model.states else 0 for name in self.states]
        for name, value in zip(model.states, values, strict=False):
            for index in self.algebraic * (not model.states[name].algebraic):
                if ca.depends_on(value, given[index]):
                    raise InputError(
                        f"an initial value cannot use the algebraic state {self.states[index]!r}, which is solved from "
                        "the initial values; use a parameter in its place",
                        f"states.{name}.initial",
                    )
        start = self._settle(self._t, self.clamp(column(values)))
        return ca.Function("initial", [self._t, self._p, self._u, given, is_given], [start])

    def _add_events(self, model: Model) -> None:
        self.jumps: list[ca.Function] = []
        self.event_times: list[ca.Function] = []
        self.triggers: list[str] = []
        self.trigger_jumps: list[ca.Function] = []
        # Without their expressions, since a System travels to workers.
        self.jump_rules: list[Event] = []
        self.trigger_rules: list[Event] = []
        margins = []
        arguments = [self._t, self._x, self._p, self._u]
        for number, event in enumerate(model.events, 1):
            after = ca.vertsplit(self._x)
            for name, expression in event.changes.items():
                with located(f"events[{number}].set.{name}"):
                    after[self.states.index(name)] = self._plain.translate(expression)
            jump = self.clamp(ca.substitute(column(after), self._x, self.clamp(self._x)))
            rules = replace(event, times=(), changes={}, margin=None)
            (self.jump_rules if event.margin is None else self.trigger_rules).append(rules)
            if event.margin is not None:
                with located(f"events[{number}].when"):
                    margins.append(self._margin(event.margin))
                self.triggers.append(f"events[{number}]")
                self.trigger_jumps.append(ca.Function("jump", arguments, [self._settle(self._t, jump)]))
                continue
            self.jumps.append(ca.Function("jump", arguments, [jump]))
            with located(f"events[{number}].at"):
                at = column([self._plain.translate(time) for time in event.times])
                if ca.depends_on(at, ca.vertcat(self._t, self._x)):
                    raise InputError("an event's time may depend on parameters and constant inputs only; see `when`")
            self.event_times.append(ca.Function("event_times", [self._p, self._u], [at]))
        self.margins = ca.Function("margins", arguments, [column(margins)])
        self.settling = len(self.jumps) if self.algebraic else None
        if self.algebraic:
            self.jumps.append(ca.Function("jump", arguments, [self._settle(self._t, self._x)]))
            self.jump_rules.append(Event((), {}))
            self.event_times.append(ca.Function("event_times", [self._p, self._u], [column([])]))

    def _acting_parameters(self) -> list[int]:
        """Those that the states feel. The others, such as a reading's scale, need no sensitivities."""
        read = set()
        arguments = [(self._written_rate, 3), (self.initial, 1), (self.margins, 2)]
        arguments += [(jump, 2) for jump in (*self.jumps, *self.trigger_jumps)]
        for function, place in arguments:
            for index in range(function.n_instructions()):
                if function.instruction_id(index) == ca.OP_INPUT and function.instruction_input(index)[0] == place:
                    read.add(function.instruction_input(index)[1])
        return sorted(read)

    def _margin(self, expression: Expression) -> ca.SX:
        margin = self._plain.translate(expression)
        for name, x, flagged in zip(self.states, ca.vertsplit(self._x), self.nonnegative, strict=True):
            if flagged and ca.is_equal(margin, -x, 2):
                raise InputError(
                    f"the nonnegative state {name!r} only approaches zero, so this has no definite time; "
                    f"compare it with a small level, as in '{name} <= 0.01'"
                )
        return ca.substitute(margin, self._x, self.clamp(self._x))
