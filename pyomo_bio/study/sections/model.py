"""[model]: the process model."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from pydantic import InstanceOf
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_bio.caveats import stored_warnings
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.model.components import Event
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.sbml.reader import read_sbml
from pyomo_bio.study import document
from pyomo_bio.study.document import MAIN_KEY, full_entry
from pyomo_bio.study.schema import Pair, Table, validate

_Formula = float | str | InstanceOf[NumericValue]  # the last comes from a Python or SBML file


class _Event(Table):
    at: Any = None
    when: str | None = None
    set: dict[str, _Formula]


class _Reaction(Table):
    equation: str
    rate: _Formula
    unit: str = ""


class Spec(Table):
    use: str | None = None
    name: str | None = None
    time_unit: str = ""
    feeds: dict[str, dict[str, float | str]] = {}
    volume: str | None = None
    reactions: dict[str, dict[str, Any]] = {}
    learned: str | None = None
    stay_in_regions: bool | None = None
    parameters: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    definitions: dict[str, Any] = {}
    states: dict[str, Any] = {}
    events: list[_Event] = []


class _Parameter(Table):
    value: float
    bounds: Pair | None = None
    unit: str = ""


class _Input(Table):
    value: Any = 0.0
    bounds: Pair | None = None
    unit: str = ""
    delay: _Formula | None = None
    before: _Formula | None = None


class _Definition(Table):
    expression: _Formula
    unit: str = ""


class _State(Table):
    initial: _Formula
    rate: _Formula | None = None
    nonnegative: bool = False
    unit: str = ""


class _Algebraic(Table):
    initial: _Formula
    equation: _Formula
    bounds: Pair | None = None
    unit: str = ""


def merged(spec: Spec, path: Path, own: dict[str, Any] | None = None, users: tuple[Path, ...] = ()) -> dict[str, Any]:
    """A model's table with `use` resolved, and each entry in its full form. `use = "model"` takes `own`."""
    base: dict[str, Any] = {"name": path.stem, "events": [], "learned": {}, **{group: {} for group in MAIN_KEY}}
    feeds_sbml = document.is_sbml(Path(spec.use or ""))  # its reader adds them, to the compartments that it knows
    if spec.use == "model" and own is not None:
        base = own
    elif spec.use is not None:
        base = _used(spec.use, path, users, spec.feeds if feeds_sbml else {})
    table = {**base, **spec.given("use", "feeds", "reactions", "learned", *MAIN_KEY)}
    for group, own_entries in (("reactions", spec.reactions), ("feeds", {} if feeds_sbml else spec.feeds)):
        table[group] = dict(base.get(group, {}))
        for name, entry in own_entries.items():
            table[group][name] = {**table[group].get(name, {}), **entry}
    for group in MAIN_KEY:
        moved = {name for other in MAIN_KEY if other != group for name in getattr(spec, other)}
        table[group] = {name: entry for name, entry in base[group].items() if name not in moved}
        for name, entry in getattr(spec, group).items():
            table[group][name] = {**base[group].get(name, {}), **full_entry(group, entry)}
    redefined = {name for group in (*MAIN_KEY, "reactions") for name in getattr(spec, group)}
    table["learned"] = {name: rate for name, rate in base["learned"].items() if name not in redefined}
    table["regions"] = {name: limits for name, limits in base.get("regions", {}).items() if name not in redefined}
    if spec.learned is not None:
        _add_learned(table, path.parent / spec.learned)
    table["added"] = [
        (group, name)
        for group in ("parameters", "inputs")
        for name in table[group]
        if spec.use and name not in base[group]
    ]
    return table


def _add_learned(table: dict[str, Any], path: Path) -> None:
    """Saved rates, and the values that were estimated with them."""
    from pyomo_bio.hybrid.storage import read_learned

    rates, values = read_learned(path)
    table["learned"] |= rates
    table["warnings"] = (*table.get("warnings", ()), *stored_warnings(path))
    for name, value in values.items():
        group = next((group for group in ("parameters", "inputs", "states") if name in table[group]), None)
        if group is None:
            raise unknown("parameter", name, table["parameters"], "learned")
        table[group][name] = {**table[group][name], MAIN_KEY[group]: value}


def _used(name: str, user: Path, users: tuple[Path, ...], feeds: dict[str, Any]) -> dict[str, Any]:
    with located("use"):
        path = document.find(name, user.parent)
        if path.resolve() in users:
            raise InputError(f"{name!r} leads back to itself through `use`; break the circle")
    if document.python_source(path):
        return _table_of(document.python_model(path))
    if document.is_sbml(path):
        return _table_of(read_sbml(path, feeds=feeds))
    if document.is_petab(path):
        from pyomo_bio.petab.reader import read_petab

        problem = read_petab(path)
        return {**_table_of(problem.model), "petab": problem}
    tables = document.read(path)
    with located("model", str(path)):
        table = merged(validate(Spec, tables.get("model", {})), path, None, (*users, path.resolve()))
        build(table)  # so that a mistake in it is reported in its own file
    return table


def _table_of(model: Model) -> dict[str, Any]:
    """The table that builds this model, so that a study can override its entries."""

    def valued(item: Any) -> dict[str, Any]:
        return {"value": item.value, "bounds": list(item.bounds), "unit": item.unit}

    def delayed(item: Any) -> dict[str, Any]:
        return {} if item.delay is None else {"delay": item.delay, "before": item.before}

    def state(item: Any) -> dict[str, Any]:
        if item.algebraic:
            return {"initial": item.initial, "equation": item.residual, "bounds": list(item.bounds), "unit": item.unit}
        return {"initial": item.initial, "rate": item.rate, "nonnegative": item.nonnegative, "unit": item.unit}

    system_of(model)
    return {
        "name": model.name,
        "time_unit": model.time_unit,
        "parameters": {name: valued(item) for name, item in model.parameters.items()},
        "inputs": {name: {**valued(item), **delayed(item)} for name, item in model.inputs.items()},
        "definitions": {name: vars(item) for name, item in model.definitions.items()},
        "states": {name: state(item) for name, item in model.states.items()},
        "events": list(model.events),
        "vessel": model._vessel,
        "learned": {},
        "regions": model.regions,
        "warnings": model.warnings,
        "stay_in_regions": model.stay_in_regions,
    }


def refuse_idle(table: dict[str, Any], added: list[tuple[str, str]], tables: dict[str, Any]) -> None:
    """An override of a name that does not exist would quietly add a value that nothing reads."""
    stated = [table[key] for key in (*MAIN_KEY, "events", "reactions", "feeds")]
    words = {*re.findall(r"\w+", " ".join(_texts([tables, stated]))), *table["feeds"]}
    for group, name in added:
        if name not in words:
            raise unknown(group[:-1], name, [other for other in table[group] if other != name], f"{group}.{name}")


def _texts(value: Any) -> list[str]:
    if isinstance(value, Table):
        value = dict(value)
    if isinstance(value, dict | list):
        return [text for item in (value.values() if isinstance(value, dict) else value) for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def build(table: dict[str, Any]) -> Model:
    model = Model(table["name"], time_unit=table.get("time_unit", ""))

    def entries(group: str, kind: type[Table]) -> list[tuple[str, Any]]:
        with located(group):
            return list(validate(dict[str, kind], table[group]).items())  # type: ignore[valid-type]

    for name, entry in entries("parameters", _Parameter):
        model.parameter(name, **entry.given())
    for name, entry in entries("inputs", _Input):
        model.input(name, **entry.given())
    for name, entry in entries("definitions", _Definition):
        model.define(name, **entry.given())
    for name, given in table["states"].items():
        with located(f"states.{name}"):
            if {"rate", "equation"} <= given.keys():
                raise InputError("a state has either a `rate` or an `equation`; remove one")
            entry = validate(_Algebraic if "equation" in given else _State, given)
        if "equation" in given:
            model.equation(model.algebraic(name, **entry.given("equation")), entry.equation)
        else:
            model.state(name, **entry.given("rate"))
            if entry.rate is not None:
                model.rate(name, entry.rate)
    model._vessel = table.get("vessel", model._vessel)
    for name, entry in entries("reactions", _Reaction):
        model.reaction(name, **entry.given())
    for flow, contents in table["feeds"].items():
        volume = table.get("volume") or model._vessel.volume
        if not volume:
            raise InputError('a feed needs the name of the vessel\'s volume; add one such as volume = "V"', "volume")
        model.feed(flow, contents, volume=volume)
    for event in table["events"]:
        if isinstance(event, Event):  # from a Python or SBML file
            for name in event.changes.keys() - model.states.keys():
                raise InputError(f"an event of the file in `use` changes {name!r}, so it must stay a state", "states")
            model.events.append(event)
        else:
            model.event(event.at, event.set, when=event.when)
    model.regions.update(table["regions"])
    if rates := table["learned"]:
        with located("learned"):
            model = model.with_definitions(
                {name: rate.expression for name, rate in rates.items()},
                {name: rate.limits(name) for name, rate in rates.items()},
            )
    model.warnings = table.get("warnings", ())
    model.stay_in_regions = table.get("stay_in_regions", True)
    system_of(model)
    return model
