"""The Model: a process written once, from which every other form is derived."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from pyomo_bio.caveats import Caveat, merged
from pyomo_bio.errors import InputError, finite, interval, located, unknown
from pyomo_bio.model.components import Definition, Event, Input, Parameter, State
from pyomo_bio.model.conditions import margin_of, residual_of
from pyomo_bio.model.constraints import Constraint, as_constraints
from pyomo_bio.model.expressions import TIME, Expression, symbol
from pyomo_bio.model.names import Bounds, Formula, Name, Symbolic, name_of
from pyomo_bio.model.parser import KEYWORDS, as_expression
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.reactions import Vessel, add_feed, add_reaction, checked_species, coefficients
from pyomo_bio.model.system import STOPPING_TIME, System


class Model:
    """Differential and algebraic equations with parameters, inputs, named definitions and events.

    Each declaration returns a Pyomo symbol. Wherever an expression is asked for, text such as
    "mu_max*S/(K + S)" serves too, and may use names that are declared later.
    """

    _vessel = Vessel()
    _generated: frozenset[str] = frozenset()  # the states whose rates have terms from reactions or feeds

    def __init__(self, name: str = "model", *, time_unit: str = "") -> None:
        self.name, self.time_unit = name, time_unit
        self.t = symbol(TIME)
        self.begins = 0.0  # the time at which the initial values hold
        self.parameters: dict[str, Parameter] = {}
        self.inputs: dict[str, Input] = {}
        self.states: dict[str, State] = {}
        self.definitions: dict[str, Definition] = {}
        self.observables: frozenset[str] = frozenset()  # the definitions that a fit's measurements have added
        self.events: list[Event] = []
        self.regions: dict[str, tuple[Constraint, ...]] = {}  # by definition: where its expression can be trusted
        self.stay_in_regions = True  # whether optimization keeps to them, or only warns
        self.warnings: tuple[Caveat, ...] = ()  # from the fit that gave its values; copies keep them
        self.stopping_time = STOPPING_TIME  # in which a nonnegative state stops falling, as a share of the batch
        self.problem: dict[str, Any] = {}  # from `from_pyomo`: the keywords that `optimize` takes
        self._systems: dict[tuple[Any, ...], System] = {}

    @staticmethod
    def from_pyomo(
        model: Any, *, inputs: Iterable[Any] = (), stages: int = 20, tables: Literal["from", "until"] | None = None
    ) -> Model:
        """Take in a Pyomo.DAE model that has not been discretized, and leave it as it is.

        Its horizon, objective, limits and free variables are in the result's `problem`: `optimize(m, **m.problem)`.
        Variables over time that no equation decides become inputs with this many `stages`. `inputs` names
        them where the equations leave a choice.

        tables: whether each value of a table over time holds "from" its time on, which is the default, or "until"
            its time, as under Pyomo's default discretizations.
        """
        from pyomo_bio.importer.importing import from_pyomo

        return from_pyomo(model, inputs, stages, tables)

    def parameter(self, name: str, value: float, *, bounds: Bounds = None, unit: str = "") -> Expression:
        """Declare a constant of the process, which a fit may estimate within `bounds`."""
        with located(f"parameters.{name}"):
            return self._declare(self.parameters, name, Parameter(finite(value), interval(bounds), unit))

    def input(
        self,
        name: str,
        value: Formula | Profile | Mapping[str, Any] = 0.0,
        *,
        bounds: Bounds = None,
        unit: str = "",
        delay: Formula | None = None,
        before: Formula | None = None,
    ) -> Expression:
        """Declare what the operator sets: a number, a Profile, or an expression of time.

        With a `delay`, `value` names another input, or is a formula of inputs and time, and this input is that value
        so much earlier. Until the delay has passed it is `before`, which is 0 by default.
        """
        with located(f"inputs.{name}"):
            record = Input(_input_value(value), interval(bounds), unit)
            return self._declare(self.inputs, name, _delayed(record, delay, before))

    def state(self, name: str, initial: Formula, *, nonnegative: bool = False, unit: str = "") -> Expression:
        """Declare a state. A nonnegative one is never seen below zero, and stops falling there."""
        with located(f"states.{name}"):
            with located("initial"):
                start = _initial_value(initial, nonnegative)
            return self._declare(self.states, name, State(start, None, bool(nonnegative), unit))

    def algebraic(self, name: str, initial: Formula, *, bounds: Bounds = None, unit: str = "") -> Expression:
        """Declare a state that an `equation` decides at every moment, such as the pH.

        `initial` is a guess: the root nearest to it within `bounds` is taken, and followed from then on.
        """
        with located(f"states.{name}"):
            with located("initial"):
                guess = as_expression(initial)
            lower, upper = interval(bounds)
            if lower == upper:
                raise InputError("the bounds leave no room; widen them", "bounds")
            return self._declare(self.states, name, State(guess, unit=unit, algebraic=True, bounds=(lower, upper)))

    def define(self, name: str, expression: Formula, *, unit: str = "") -> Expression:
        """Name an expression, so that it can be used, measured, limited and plotted."""
        with located(f"definitions.{name}"):
            return self._declare(self.definitions, name, Definition(as_expression(expression), unit))

    def rate(self, state: Name, expression: Formula) -> None:
        """Set the time derivative of a state."""
        name = state_name(self, state)
        with located(f"states.{name}.rate"):
            if self.states[name].algebraic:
                raise InputError(f"{name!r} is algebraic; give it an equation in place of a rate")
            if name in self._generated:
                raise InputError("this would drop the terms of its reactions and feeds; give it before those")
            self.states[name] = replace(self.states[name], rate=as_expression(expression))
        self._systems = {}

    def reaction(self, name: str, equation: str, rate: Formula, *, unit: str = "") -> Expression:
        """Add a reaction such as "2 S -> X" to the rates of its species, which are states and concentrations.

        `rate` is per volume, and becomes the definition `name`. A coefficient may be a formula, as in "1/Y S -> X".
        """
        with located(f"reactions.{name}"):
            with located("equation"):
                made = {checked_species(self, key): value for key, value in coefficients(equation).items()}
            with located("rate"):
                record = Definition(as_expression(rate), unit)
            declared = self._declare(self.definitions, name, record)
        add_reaction(self, declared, made)
        return declared

    def feed(self, flow: Name, contents: Mapping[Any, Formula], *, volume: Name) -> None:
        """Add a feed with these concentrations. Its `flow` dilutes every species of every reaction and feed.

        It fills the `volume` if that is a state. A constant one overflows, as a chemostat does.
        """
        with located(f"feeds.{name_of(flow)}"):
            self[name_of(flow)]
            if not isinstance(contents, Mapping):
                raise InputError(f"expected concentrations by species, as in {{'S': 200}}, not {contents!r:.80}")
            checked = {}
            for key, concentration in contents.items():
                with located(name_of(key)):
                    checked[checked_species(self, name_of(key))] = as_expression(concentration)
            add_feed(self, name_of(flow), checked, name_of(volume))

    def equation(self, state: Name, equation: Formula) -> None:
        """Set the equation of an algebraic state: `a == b`, or an expression that is to be zero."""
        name = state_name(self, state)
        with located(f"states.{name}.equation"):
            if not self.states[name].algebraic:
                raise InputError(f"{name!r} is a differential state; declare it with `algebraic`, or give it a rate")
            self.states[name] = replace(self.states[name], residual=residual_of(equation))
        self._systems = {}

    def event(
        self,
        at: Any = None,
        set: Mapping[Any, Formula] | Iterable[tuple[Name, Formula]] = (),
        *,
        when: str | Symbolic | None = None,
    ) -> None:
        """Change states `at` given times, or `when` a condition becomes true: a bolus, a sample, an induction.

        A time may be an expression of parameters and constant inputs. Every new value is computed from the
        values before the event, and a measurement at that time is taken before it.
        """
        with located(f"events[{len(self.events) + 1}]"):
            if (at is None) == (when is None):
                raise InputError("give either `at`, with times, or `when`, with a condition such as 'S <= 0.1'")
            with located("when"):
                margin = None if when is None else margin_of(when)
            at = () if at is None else at
            single = isinstance(at, str) or hasattr(at, "is_expression_type") or not isinstance(at, Iterable)
            with located("at"):
                times = tuple(map(as_expression, [at] if single else at))
                if any(isinstance(time, float) and time < 0 for time in times):
                    raise InputError("the batch starts at time 0, so no event can come before it")
            changes = {}
            for state, expression in set.items() if isinstance(set, Mapping) else set:
                with located(f"set.{name_of(state)}"):
                    if self.states[state_name(self, state)].algebraic:
                        raise InputError("an algebraic state follows its equation; change the states in that instead")
                    changes[name_of(state)] = as_expression(expression)
        self.events.append(Event(times, changes, margin))
        self._systems = {}

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with other parameter values, inputs or initial values, given by name."""
        other = copy.copy(self)
        for group in ("parameters", "inputs", "states", "definitions", "events", "regions", "problem"):
            setattr(other, group, copy.copy(getattr(self, group)))
        other._systems = self._systems  # values are no part of a System, so the copies can share them
        other._generated = frozenset()  # methods replace whole rates in their copies
        for key, value in {**(values or {}), **named}.items():
            name = self.settable(key)
            with located(name):
                if name in self.parameters:
                    other.parameters[name] = replace(self.parameters[name], value=finite(value))
                elif name in self.inputs:
                    other.inputs[name] = replace(self.inputs[name], value=_input_value(value), delay=None)
                else:
                    state = self.states[name]
                    other.states[name] = replace(state, initial=_initial_value(value, state.nonnegative))
        return other

    def with_definitions(
        self, definitions: Mapping[str, Formula], regions: Mapping[str, Iterable[Any]] | None = None
    ) -> Model:
        """A copy in which these definitions have other expressions, each valid within its limits in `regions`."""
        other = self.with_values()
        other._systems = {}
        for key, expression in definitions.items():
            name = name_of(key)
            if name not in self.definitions:
                raise unknown("definition", name, self.definitions)
            with located(f"definitions.{name}"):
                other.definitions[name] = replace(self.definitions[name], expression=as_expression(expression))
            other.regions.pop(name, None)
        other.regions.update({name: as_constraints(constraints) for name, constraints in (regions or {}).items()})
        return other

    def block(
        self,
        horizon: float,
        *,
        elements: int | Sequence[float] = 20,
        points: int = 3,
        vary: Mapping[str, Any] | None = None,
        times: Sequence[float] = (),
    ) -> Any:
        """The model as a Pyomo.DAE block, discretized by Radau collocation, for use in a model of your own.

        `block.t` is the time set, and each state, input and definition is indexed by it: `block.X[24]`.
        Parameters are fixed variables. `vary` frees decisions as in `optimize`; their variables are
        `block.decisions[name, k]`. `elements` is a count or the edges. Input switches, events and `times`
        are always edges.
        """
        from pyomo_bio.model.user_block import user_block

        return user_block(self, horizon, elements, points, vary or {}, times)

    def __getitem__(self, name: str) -> Expression:
        """The symbol of that name."""
        if name not in self.names:
            raise unknown("name", name, self.names)
        return symbol(name)

    @property
    def names(self) -> list[str]:
        """Every name that an expression may use."""
        return [*self.states, *self.parameters, *self.inputs, *self.definitions, TIME]

    def settable(self, given: Any) -> str:
        """The name of a parameter, an input or a state; anything else is refused."""
        name, known = name_of(given), [*self.parameters, *self.inputs, *self.states]
        if name in self.definitions:
            raise InputError(f"{name!r} is a definition; make it a parameter or an input to give it a value")
        if name not in known:
            raise unknown("parameter, input or state", name, known)
        return name

    def value_of(self, name: str) -> Any:
        """A parameter's value, an input's value or a state's initial value, as it was given."""
        if self.settable(name) in self.states:
            return self.states[name].initial
        return (self.parameters.get(name) or self.inputs[name]).value

    def bounds_of(self, name: str) -> tuple[float, float]:
        """The bounds of a parameter, an input or a state's initial value."""
        if self.settable(name) in self.states:
            return (0.0, math.inf) if self.states[name].nonnegative else self.states[name].bounds
        return (self.parameters.get(name) or self.inputs[name]).bounds

    def unit_of(self, name: str) -> str:
        """The unit declared for a name, or an empty text."""
        groups: list[Mapping[str, Any]] = [self.states, self.parameters, self.inputs, self.definitions]
        return next((group[name].unit for group in groups if name in group), "")

    def _declare(self, group: dict[str, Any], name: str, record: Any) -> Expression:
        if not isinstance(name, str) or not name.isidentifier() or name in KEYWORDS:
            raise InputError(f"{name!r} cannot be a name; use letters, digits and '_', and start with a letter")
        if name in self.names:
            raise InputError(f"the name {name!r} is {'kept for time' if name == TIME else 'taken'}; choose another")
        group[name] = record
        self._systems = {}
        return symbol(name)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_systems": {}}

    def _repr_html_(self) -> str:
        from pyomo_bio.model.display import model_html  # late, since it loads pandas

        return model_html(self)

    def __repr__(self) -> str:
        groups: dict[str, Mapping[str, Any]] = {
            "states": self.states,
            "parameters": self.parameters,
            "inputs": self.inputs,
        }
        return f"Model({self.name!r}, " + ", ".join(f"{kind}={list(group)}" for kind, group in groups.items()) + ")"


def system_of(model: Model, integrands: Sequence[Expression] = ()) -> System:
    """The equations as CasADi functions. Building it checks the whole model."""
    formulas = [(name, str(item.value)) for name, item in model.inputs.items() if item.is_formula]
    starts = [(name, str(s.initial)) for name, s in model.states.items() if not isinstance(s.initial, float)]
    delays = [
        (name, str(item.delay), str(item.before)) for name, item in model.inputs.items() if item.delay is not None
    ]
    key = (*formulas, *delays, *starts, *map(str, integrands))
    if key not in model._systems:
        model._systems[key] = System(model, integrands)
    return model._systems[key]


def state_name(model: Model, given: Any) -> str:
    name = name_of(given)
    if name in model.parameters or name in model.inputs:
        raise InputError(f"{name!r} is no state; to let an event change it, declare it a state with rate 0")
    if name not in model.states:
        raise unknown("state", name, model.states)
    return name


def _input_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        for key in value.keys() - {"times", "values", "interpolation"}:
            raise unknown("key", key, ("times", "values", "interpolation"))
        return Profile(value.get("times", ()), value.get("values", ()), value.get("interpolation", "step"))
    return value if isinstance(value, Profile) else as_expression(value)


def _delayed(record: Input, delay: Formula | None, before: Formula | None) -> Input:
    if delay is None:
        if before is not None:
            raise InputError("this is the value until a delay has passed; add `delay`", "before")
        return record
    if not record.is_formula:
        raise InputError("declare the undelayed input by itself, and give its name as this one's value", "delay")
    with located("delay"):
        length = as_expression(delay)
        if isinstance(length, float) and length < 0:
            raise InputError(f"a delay cannot be {length:g}; give 0 or more")
    with located("before"):
        return replace(record, delay=length, before=as_expression(0.0 if before is None else before))


def _initial_value(value: Any, nonnegative: bool) -> Expression:
    start = as_expression(value)
    if nonnegative and isinstance(start, float) and start < 0:
        raise InputError(f"a nonnegative state cannot start at {start:g}; start it at 0 or above")
    return start


def warned(model: Model, caveats: Iterable[Caveat]) -> Model:
    """A copy with these warnings too."""
    other = model.with_values()
    other.warnings = merged(model.warnings, caveats)
    return other
