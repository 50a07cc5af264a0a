"""Reactions and feeds as terms of the balances in one stirred vessel. Every species is a concentration."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyomo_bio.errors import InputError, is_number, located, unknown
from pyomo_bio.model.expressions import Expression, symbol
from pyomo_bio.model.parser import Parser, as_expression

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

_ARROW = re.compile("->|→")
_EXAMPLE = "'2 S + O2 -> X' or '1/Y S -> X'"


@dataclass(frozen=True)
class Vessel:
    """What the reactions and feeds so far have named. Each of the `flows` dilutes each of the `species`."""

    species: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    volume: str = ""


def coefficients(equation: str) -> dict[str, Expression]:
    """How much of each species a reaction makes; negative where it is used up."""
    sides = _ARROW.split(equation) if isinstance(equation, str) else []
    if len(sides) != 2 or not "".join(sides).strip() or sides[0].endswith("<"):
        raise InputError(
            f"expected an equation with one '->', such as {_EXAMPLE}, not {equation!r:.80}; "
            "a negative rate runs it backwards"
        )
    net: dict[str, Expression] = {}
    for sign, side in zip((-1.0, 1.0), sides, strict=True):
        for coefficient, name in _terms(side):
            net[name] = net.get(name, 0.0) + sign * coefficient
    return net


def _terms(side: str) -> list[tuple[Expression, str]]:
    """Each term's coefficient and species. A '+' within brackets or a number parts no terms."""
    if not side.strip():
        return []
    cuts, depth = [0], 0
    for token in Parser(side).tokens:
        depth += (token.text == "(") - (token.text == ")")
        if token.text == "+" and not depth:
            cuts.append(token.column)
    terms = []
    for start, stop in zip(cuts, [*cuts[1:], len(side) + 1], strict=True):
        text = side[start : stop - 1].strip()
        last = [token for token in Parser(text).tokens if token.kind != "end"][-1:]
        if not last or last[0].kind != "name":
            raise InputError(f"each term must end with a species, as in {_EXAMPLE}, but one is {text!r:.80}")
        factor = text[: last[0].column - 1].strip().removesuffix("*")
        terms.append((as_expression(factor) if factor else 1.0, last[0].text))
    return terms


def checked_species(model: Model, name: str) -> str:
    if name not in model.states:
        raise unknown("state", name, model.states)
    if model.states[name].algebraic:
        raise InputError(f"{name!r} follows its equation, so it has no balance; leave it out")
    if name == model._vessel.volume:
        raise InputError(f"{name!r} is the volume, and no species; leave it out")
    return name


def add_reaction(model: Model, rate: Expression, made: Mapping[str, Expression]) -> None:
    for name, coefficient in made.items():
        _admit(model, name)
        _add_term(model, name, coefficient * rate)


def add_feed(model: Model, flow: str, contents: Mapping[str, Expression], volume: str) -> None:
    """V dc/dt gains F (c_in - c), and dV/dt gains F if the volume is a state."""
    vessel = model._vessel
    if flow in vessel.flows:
        raise InputError(f"{flow!r} is a feed already; give all its contents at once")
    with located("volume"):
        if volume not in model.names[:-1]:
            raise unknown("name", volume, model.names[:-1])
        if vessel.volume not in ("", volume):
            raise InputError(f"the other feeds enter {vessel.volume!r}; write a second vessel's balances as rates")
        if volume in (*vessel.species, *contents):
            raise InputError(f"{volume!r} is a species; name the vessel's volume")
    model._vessel = replace(vessel, flows=(*vessel.flows, flow), volume=volume)
    for name in vessel.species:
        _dilute(model, name, flow)
    for name, concentration in contents.items():
        _admit(model, name)
        if not (is_number(concentration) and concentration == 0):
            _add_term(model, name, symbol(flow) * concentration / symbol(volume))
    if volume in model.states and not model.states[volume].algebraic:
        _add_term(model, volume, symbol(flow))


def _admit(model: Model, name: str) -> None:
    vessel = model._vessel
    if name not in vessel.species:
        model._vessel = replace(vessel, species=(*vessel.species, name))
        for flow in vessel.flows:
            _dilute(model, name, flow)


def _dilute(model: Model, name: str, flow: str) -> None:
    _add_term(model, name, -symbol(flow) * symbol(name) / symbol(model._vessel.volume))


def _add_term(model: Model, name: str, term: Expression) -> None:
    state = model.states[name]
    model.states[name] = replace(state, rate=term if state.rate is None else state.rate + term)
    model._generated |= {name}
    model._systems = {}
