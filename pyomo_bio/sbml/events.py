"""SBML's events as a Model's."""

from __future__ import annotations

from dataclasses import replace

from pyomo.core.expr import relational_expr as relational

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.model.building import build, fold, product, storable
from pyomo_bio.model.components import Event
from pyomo_bio.model.conditions import exact_margin
from pyomo_bio.model.expressions import TIME, Expression, symbol, tested
from pyomo_bio.model.model import Model
from pyomo_bio.sbml.equations import Equations
from pyomo_bio.sbml.network import SbmlEvent


def add_events(model: Model, equations: Equations) -> None:
    """A Model applies simultaneous events one after another. So where an event is to use the values from before
    the others, a helper event ahead of all the rest keeps those in states of their own."""
    sources = equations.network.events
    timings = [_timing(source, equations) for source in sources]
    plain = [_changes(source.assignments, equations) for source in sources]
    keepers, events = [], []
    for source, timing in zip(sources, timings, strict=True):
        others = {
            name
            for other, changes in zip(timings, plain, strict=True)
            if other is not timing and may_coincide(timing, other)
            for name in changes
        }
        assignments, kept = dict(source.assignments), {}
        for target, value in source.assignments.items():
            if source.values_from_trigger_time and others & equations.sources(value):
                name = equations.network.new_name(f"{source.name}_{target}")
                model.rate(model.state(name, 0.0), 0.0)
                kept[name], assignments[target] = value, symbol(name)
        if kept:
            keepers.append(replace(timing, changes=kept, persistent=True))
        events.append(replace(timing, changes=_changes(assignments, equations)))
    model.events += keepers + events


def may_coincide(first: Event, second: Event) -> bool:
    if first.margin is None and second.margin is None and all(map(is_number, first.times + second.times)):
        return not set(first.times).isdisjoint(second.times)
    return True


def _timing(source: SbmlEvent, equations: Equations) -> Event:
    """An event with no changes yet. One at a fixed time is made a timed event, which collocation can hold."""
    comparison = tested(source.trigger)
    if comparison is not None:
        sides = comparison.args
        is_equality = isinstance(comparison, relational.EqualityExpression)
        for moment, clock in (sides, sides[::-1]) if is_equality else (sides,):
            if _is_time(clock, equations) and not equations.varies(moment):
                if is_equality or not comparison.strict:
                    return Event((storable(moment),), {}, read_after=True, at_start=source.at_start)
                if not source.at_start:  # `time > 0` is false at the start, and so it fires right after
                    return Event((storable(moment),), {})
    return Event(
        (),
        {},
        margin=exact_margin(source.trigger),
        read_after=source.at_start or _holds_on_edge(source.trigger),
        at_start=source.at_start,
        persistent=source.persistent,
    )


def _is_time(node: Expression, equations: Equations) -> bool:
    if is_number(node) or node.is_expression_type():
        return False
    return node.name == TIME or (
        node.name in equations.definitions and _is_time(equations.definitions[node.name], equations)
    )


def _holds_on_edge(trigger: Expression) -> bool:
    """Whether it has a comparison that is already true at the moment when its sides meet."""
    return bool(
        fold(trigger, lambda _: False, lambda _: False, lambda mark, *inner: mark in ("<=", "==") or any(inner))
    )


def _changes(assignments: dict[str, Expression], equations: Equations) -> dict[str, Expression]:
    """The states' new values. SBML keeps amounts when a compartment jumps, so concentrations jump too.

    A concentration that is assigned in the same event counts as one in the old volume (test suite case 01779).
    """
    quantities = equations.network.quantities
    changes = {}
    for name, value in assignments.items():
        if name in equations.amounts:
            changes[equations.amounts[name]] = product([value, symbol(quantities[name].compartment)])
        else:
            changes[name] = storable(value)
    diluted = {}
    for name, quantity in quantities.items():
        if not (quantity.is_concentration and name in equations.rates):
            continue
        size = symbol(quantity.compartment)
        if size.name in equations.algebraic:
            raise InputError(
                f"events are not supported beside a rate rule for {name!r} in a compartment that an algebraic rule "
                "decides; give the compartment an assignment rule"
            )
        if not changes.keys().isdisjoint(equations.sources(size)):
            amount = product([changes.get(name, symbol(name)), size])
            diluted[name] = build("division", amount, equations.after(size.name, changes))
    return changes | diluted
