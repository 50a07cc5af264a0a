"""A model changed for the time before a run, for a run that follows a steady state, or for the time after it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

from pyomo_bio.errors import is_number
from pyomo_bio.model.building import names_in, storable, substitute
from pyomo_bio.model.components import Event
from pyomo_bio.model.expressions import TIME, Expression
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.model.profile import Profile


def with_events(model: Model, events: list[Event]) -> Model:
    """A copy that has these events in place of its own."""
    if events == model.events:
        return model
    other = model.with_definitions({})  # this copy shares no System
    other.events = events
    return other


def held(model: Model) -> Model:
    """The model with its clock stopped at its beginning: inputs keep their first value, and no timed event comes."""
    firsts = {name: item.value for name, item in model.inputs.items() if isinstance(item.value, Profile)}
    model = model.with_values({name: float(profile(model.begins)) for name, profile in firsts.items()})
    model = with_events(model, [event for event in model.events if event.margin is not None])
    stopped = []

    def stop(expression: Expression) -> Expression:
        if expression is None or TIME not in names_in(expression):
            return expression
        stopped.append(expression)
        return storable(substitute(expression, {TIME: model.begins}))

    other = model.with_definitions({name: stop(item.expression) for name, item in model.definitions.items()})
    other.inputs = {name: replace(item, value=stop(item.value), delay=None) for name, item in model.inputs.items()}
    for name, state in model.states.items():
        other.states[name] = replace(state, rate=stop(state.rate), residual=stop(state.residual))
    other.events = [
        replace(event, margin=stop(event.margin), changes={name: stop(new) for name, new in event.changes.items()})
        for event in model.events
    ]
    return other if stopped or any(item.delay is not None for item in model.inputs.values()) else model


def after_steady_state(model: Model, settings: Mapping[str, Any]) -> Model:
    """The model with `settings`, for a run whose initial states will come from a steady state.

    So a state's setting is an event at the beginning, and a condition that already held sets nothing off.
    """
    settings = {name_of(name): value for name, value in settings.items()}
    jumps = {name: as_expression(value) for name, value in settings.items() if name in model.states}
    events = [replace(event, at_start=False) if event.margin is not None else event for event in model.events]
    if jumps:
        earlier = takewhile(lambda event: _is_setting(event, model.begins), events)
        events.insert(len(list(earlier)), Event((model.begins,), jumps, read_after=True))
    return with_events(model, events).with_values({name: settings[name] for name in settings.keys() - jumps.keys()})


def _is_setting(event: Event, begins: float) -> bool:
    return (
        event.read_after
        and event.at_start
        and all(is_number(time) and time == begins for time in event.times)
        and event.margin is None
    )


def in_the_end(model: Model) -> Model:
    """The model for reading a final steady state: inputs at their last value, and no events."""
    lasts = {name: item.value.values[-1] for name, item in model.inputs.items() if isinstance(item.value, Profile)}
    return with_events(model.with_values(lasts), [])
