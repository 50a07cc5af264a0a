"""Conversions between units. `unit_grammar` reads their spelling, and pint knows their sizes."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.unit_grammar import is_multiplier, parse, time_unit
from pyomo_bio.errors import InputError

HOURS = {"ms": 1 / 3_600_000, "s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0, "week": 168.0}


def time_units_in(unit: str) -> set[str]:
    """The units of time within a unit, such as h in g/(L h)."""
    return {found for word in re.findall(r"[A-Za-z]+", unit) if word.islower() and (found := time_unit(word))}


def converted(
    values: Array,
    unit: str,
    target: str,
    *,
    molar_mass: float | None = None,
    density: float | None = None,
    spread: bool = False,
) -> Array:
    """Values in `target`. Without one of the two units nothing changes. A `spread` ignores the offset of a scale.

    `molar_mass` is in g/mol, and `density` in g/mL.
    """
    if not unit or not target or unit == target or (unit.isupper() and len(unit) > 2 and unit == target.upper()):
        return values
    import pint

    source, goal = _quantity(unit), _quantity(target)
    if is_multiplier(unit) or is_multiplier(target):  # "x10^6" alone leaves the unit itself to the other side
        return values * float(f"{source.magnitude / goal.magnitude:.13g}")
    registry = _registry()
    bridges = [registry.Quantity(size, name) for size, name in ((molar_mass, "g/mol"), (density, "g/mL")) if size]
    if any(re.match(r"[\d^x\xd7*eE+ ]*(/|per )|.*\b[mu]?[lL]\^?-1$", text) for text in (unit, target)):
        bridges.append(registry.Quantity(1, "cell"))  # a count is often written as 1/mL
    if source.dimensionality != goal.dimensionality and source.units != registry.degC:
        options = [option for bridge in bridges for option in (source * bridge, source / bridge)]
        source = next((option for option in options if option.dimensionality == goal.dimensionality), source)
    try:
        zero, one = (registry.Quantity(x * source.magnitude, source.units).m_as(goal.units) for x in (0.0, 1.0))
    except pint.PintError:
        molar = "[substance]" in source.dimensionality or "[substance]" in goal.dimensionality
        remedy = "give the measurement's `molar_mass`" if molar else "measure a definition that is in that unit"
        raise InputError(
            f"the data are in {unit}, which cannot be converted to the model's {target}; {remedy}, "
            "or correct the column's unit with `units`"
        ) from None
    return (values * float(f"{one - zero:.13g}") + (0.0 if spread else zero)) / float(goal.magnitude)


def convertible(unit: str, target: str, density: float | None = None) -> bool:
    try:
        converted(np.zeros(0), unit, target, density=density)
    except InputError:
        return False
    return True


def conversion_note(name: str, unit: str, target: str, **bridges: Any) -> str:
    """What a conversion does to a column, or nothing if it changes no number."""
    zero, one = converted(np.array([0.0, 1.0]), unit, target, **bridges)
    if (zero, one) == (0, 1):
        return ""
    how = f"plus {zero:.6g}" if one - zero == 1 else f"times {one - zero:.6g}" + (f", plus {zero:.6g}" if zero else "")
    return f"{name!r} was converted from {unit} to {target} ({how})."


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("cell = [cell]")
    registry.define("OD = [optical_density]")
    return registry


@functools.cache
def _quantity(text: str) -> Any:
    remedy = "write one such as g/L in the model, or for a column in `units`"
    if " or " in text:
        raise InputError(f"the file gives two units, {text}; name the right one in `units`")
    unit = parse(text)
    if unit is None:
        raise InputError(f"{text!r} is no known unit; {remedy}")
    if unit.scale < 1 and ("cell", 1) in unit.powers and re.search(r"(10|[eE])[ ^*(]*-\d", text):
        raise InputError(f"in {text!r} the power of ten may multiply the unit or the count; {remedy}")
    registry = _registry()
    product = " * ".join(name if power == 1 else f"{name} ** {power}" for name, power in unit.powers)
    try:
        return registry.Quantity(unit.scale, registry.parse_units(product))
    except Exception:  # pint's parser raises many kinds
        raise InputError(f"{text!r} is no known unit; {remedy}") from None
