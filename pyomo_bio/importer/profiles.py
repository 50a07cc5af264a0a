"""Values that a Pyomo model gives over time: its tables, and the profiles that it has for Pyomo's Simulator."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from pyomo_bio.errors import is_number
from pyomo_bio.importer.reader import PyomoReader
from pyomo_bio.model.profile import Profile

Table = dict[float, float]  # values by the times of the Pyomo model, in their order
_USUAL_SUFFIX = "var_input"  # as Pyomo's manual names it; the Simulator takes any


def held_from(table: Table, start: float) -> float | Profile:
    """Each value holds from its time on."""
    times, values = list(table), list(table.values())
    changes = [k for k in range(len(times)) if k == 0 or values[k] != values[k - 1]]
    return Profile([times[k] - start for k in changes], [values[k] for k in changes]) if changes[1:] else values[0]


def table_value(table: Table, start: float, end: float, until: bool) -> float | Profile:
    """With `until`, each value holds up to its time. So it does with no point between the ends, as in collocation."""
    times, values = list(table), list(table.values())
    if len(times) > 1 and (until or times[1:] == [end]):
        return held_from(dict(zip(times, values[1:], strict=False)), start)
    return held_from(table, start)


def warn_of_ambiguous(tables: Mapping[str, Table], start: float, end: float) -> None:
    """Name the tables, by label, whose two readings differ."""
    labels = [
        repr(label)
        for label, table in tables.items()
        if table_value(table, start, end, until=True) != table_value(table, start, end, until=False)
    ]
    if labels:
        warnings.warn(
            f"each value of {', '.join(labels)} is taken to hold from its time on, but Pyomo's default discretizations "
            'apply it up to its time; give from_pyomo tables="until" for that, or tables="from" to keep this',
            stacklevel=5,
        )


def simulator_profiles(reader: PyomoReader) -> dict[str, Table]:
    """By the name of a variable that the equations use: what a suffix gives it, as in `{0: 0.0, 2: 1.5}`."""
    suffixes = sorted(reader.root.component_objects(pyo.Suffix, active=True), key=_is_unusual)
    names = {item.label: name for name, item in reader.series.items()}
    profiles: dict[str, Table] = {}
    for suffix in suffixes:
        for component, table in suffix.items():
            if getattr(component, "ctype", None) is not pyo.Var or not _is_table(table):
                continue
            # Pyomo stores what is given for an indexed variable under each of its entries.
            for data in component.values() if component.is_indexed() else [component]:
                name = names.get(reader.locate(data)[0])
                profile = {float(time): float(value) for time, value in sorted(table.items())}
                if name and profiles.setdefault(name, profile) != profile:
                    warnings.warn(
                        f"{reader.labels[name]!r} has several profiles; that of {suffix.name!r} is not used",
                        stacklevel=5,
                    )
    return profiles


def _is_unusual(suffix: Any) -> bool:
    return bool(suffix.local_name != _USUAL_SUFFIX)


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping) and bool(given) and all(map(is_number, [*given, *given.values()]))
