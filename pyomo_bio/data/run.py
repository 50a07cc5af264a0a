"""A measured batch."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.data import names
from pyomo_bio.data.cells import ABOVE, BELOW, EXACT
from pyomo_bio.data.units import converted
from pyomo_bio.errors import InputError
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from pyomo_bio.data.logs import Log, Withdrawals
    from pyomo_bio.model.components import Event

_PER_READING = ("times", "values", "errors", "censored", "rows")


@dataclass(frozen=True, eq=False)
class Series:
    """The real readings of one column, in order of time.

    errors: each reading's standard deviation, from an error column; NaN where it has none.
    censored: -1 where the truth is below the value, 1 where it is above, and otherwise 0.
    rows: where each reading stands in its file.
    unquantified: the cells such as "<LOD" and "n.d.", with their kind (see `cells`) in `censored`.
    unit_source: "remark" if the unit is from one on many columns, and "format" if only the cells' format shows %.
    """

    times: Array
    values: Array
    unit: str = ""
    errors: Array | None = None
    censored: Array | None = None
    rows: Array | None = None
    unquantified: Series | None = None
    heading: str = ""
    error_column: str = ""
    unit_source: str = ""

    @property
    def sides(self) -> Array:
        return np.zeros(len(self.times), dtype=np.int8) if self.censored is None else self.censored

    def take(self, which: Array) -> Series:
        arrays = {name: getattr(self, name) for name in _PER_READING}
        return replace(self, **{name: array[which] for name, array in arrays.items() if array is not None})

    def retimed(self, factor: float, shift: float = 0.0) -> Series:
        rest = self.unquantified and self.unquantified.retimed(factor, shift)
        return replace(self, times=self.times * factor + shift, unquantified=rest)

    def in_unit(self, unit: str, molar_mass: float | None = None) -> Series:
        """Converted, if it has a unit and `unit` is one."""
        if not (unit and self.unit):
            return self
        values = converted(self.values, self.unit, unit, molar_mass=molar_mass)
        if self.errors is None:
            return replace(self, values=values, unit=unit)
        errors = converted(self.errors, self.unit, unit, molar_mass=molar_mass, spread=True)
        return replace(self, values=values, errors=errors, unit=unit)

    @staticmethod
    def pooled(parts: Sequence[Series]) -> Series:
        """Replicates in one unit, as one series."""

        def joined(name: str, absent: float) -> Array | None:
            if all(getattr(part, name) is None for part in parts):
                return None
            arrays = [(getattr(part, name), len(part.times)) for part in parts]
            return np.concatenate([np.full(count, absent) if array is None else array for array, count in arrays])

        rests = [part.unquantified for part in parts if part.unquantified]
        times, values = (np.concatenate([getattr(part, name) for part in parts]) for name in ("times", "values"))
        extras = joined("errors", np.nan), joined("censored", EXACT), joined("rows", 0)
        whole = Series(times, values, parts[0].unit, *extras, Series.pooled(rests) if rests else None)
        whole = replace(whole, heading=parts[0].heading, error_column=parts[0].error_column)
        return whole.take(np.argsort(times, kind="stable"))


@dataclass(frozen=True, eq=False)
class Run(Result):
    """The readings of one batch by column, and in `set` the inputs and initial values that it was run with.

    unreadable: why a column holds no numbers. That is an error only if the column is used.
    time_unit: the unit of all its times, if the file states one.
    time_source: what was taken as the time, and in which unit.
    notes: each choice that was made in reading it.
    logs, withdrawals: inputs and withdrawn samples that come from columns.
    begins: the time at which it starts, in the model's unit.
    steady: if it starts from a steady state, the settings under which that was reached.
    events: those of its own, which come before the model's.
    """

    name: str
    columns: Mapping[str, Series]
    set: Mapping[str, Any] = field(default_factory=dict)
    source: str = ""
    unreadable: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    logs: Mapping[str, Log] = field(default_factory=dict, repr=False)
    withdrawals: Withdrawals | None = field(default=None, repr=False)
    origin: float | None = field(default=None, repr=False)  # time 0 in hours since 1970, where the file has dates
    time_source: str = field(default="", repr=False)
    begins: float = 0.0
    steady: Mapping[str, Any] | None = None
    events: tuple[Event, ...] = field(default=(), repr=False)

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.unreadable]

    def matches(self, column: str, taken: Collection[str] = ()) -> list[str]:
        """The column of that name, whatever its case and spaces, or else its numbered replicates such as X_1, X_2."""
        headed = {series.heading: name for name, series in self.columns.items() if series.heading}
        others = [name for heading, name in headed.items() if heading != column and heading in taken]
        if name := names.matching(column, [name for name in self.names if name not in others], taken):
            return [name]
        if heading := names.matching(column, headed, taken):
            return [headed[heading]]
        if (bare := names.split_unit(column)[0]) in self.unreadable:
            return [bare]
        shorter = [name for name, own in self.columns.items() if names.abridges(column, name, own.heading)]
        if len(shorter) == 1 and shorter[0] not in (*taken, *others):
            return shorter
        bases = {name: names.replicate_of(name, numbered=True) for name in self.names if name not in taken}
        found = [name for name, base in bases.items() if base and names.key(base) == names.key(column)]
        return found if len(found) > 1 else []

    def series(self, column: str, taken: Collection[str] = ()) -> Series | None:
        """A column's readings. Names in `taken` belong to other quantities."""
        found = self.matches(column, taken)
        for name in found:
            if name in self.unreadable:
                raise InputError(self.unreadable[name], file=self.source)
        parts = [self.columns[name] for name in found]
        if len({part.unit for part in parts}) > 1:
            raise InputError(f"the replicates {found} differ in their units; use one unit", file=self.source)
        return Series.pooled(parts) if len(parts) > 1 else parts[0] if parts else None

    def to_dict(self) -> dict[str, Any]:
        columns = {
            name: {"unit": series.unit, "times": series.times, "values": series.values}
            | {key: array for key in ("errors", "censored") if (array := getattr(series, key)) is not None}
            for name, series in self.columns.items()
        }
        keys = ("name", "source", "time_unit", "time_source", "set", "unreadable", "notes", "begins", "steady")
        return dict(plain({**{key: getattr(self, key) for key in keys}, "columns": columns}))

    def to_frame(self) -> pd.DataFrame:
        """One row for each reading."""
        import pandas as pd

        words = {EXACT: "", BELOW: "below", ABOVE: "above"}
        rows = [
            (self.name, name, time, value, series.unit, error, words[side])
            for name, series in self.columns.items()
            for time, value, error, side in zip(
                series.times,
                series.values,
                np.full(len(series.times), np.nan) if series.errors is None else series.errors,
                series.sides.tolist(),
                strict=True,
            )
        ]
        return pd.DataFrame(rows, columns=["run", "column", "t", "value", "unit", "error", "censored"])

    def plot(self) -> Figure:
        """One panel for each column that has readings."""
        shown = {name: series for name, series in self.columns.items() if len(series.times)}
        labels = [plotting.label(name, series.unit) for name, series in shown.items()] or ["no readings"]
        figure, axes = plotting.panels(labels, plotting.label("time", self.time_unit))
        for panel, series in zip(axes, shown.values(), strict=False):
            draw_readings(panel, series.times, series.values, series.sides, "C0", series.errors)
        return figure


def draw_readings(
    panel: Any, times: Array, values: Array, sides: Array, color: str, errors: Array | None = None
) -> None:
    """Points, with an open triangle at the limit of each censored reading."""
    exact = sides == EXACT
    panel.plot(times[exact], values[exact], "o", color=color, markersize=3.5 if len(times) < 300 else 1)
    if errors is not None and len(times) < 300:
        panel.vlines(times[exact], (values - errors)[exact], (values + errors)[exact], color=color, linewidth=0.8)
    for side, marker in ((BELOW, "v"), (ABOVE, "^")):
        if (sides == side).any():
            panel.plot(times[sides == side], values[sides == side], marker, color=color, fillstyle="none", markersize=5)


def distinctly_named(runs: Sequence[Run]) -> list[Run]:
    """The runs, renamed by their folders, their files or their numbers where names repeat."""
    for labels in (
        [run.name for run in runs],
        [f"{Path(run.source).parent.name}/{run.name}".lstrip("/") for run in runs],
        [f"{Path(run.source).stem}/{run.name}".lstrip("/") for run in runs],
        [f"{run.name} {number}" for number, run in enumerate(runs, 1)],
    ):
        if len(set(labels)) == len(runs):
            break
    return [replace(run, name=name) for run, name in zip(runs, labels, strict=True)]


def notes_of(runs: Sequence[Run]) -> list[str]:
    """The runs' notes, each once and with the runs that it concerns."""
    owners: dict[str, list[str]] = {}
    for run in runs:
        for note in run.notes:
            owners.setdefault(note, []).append(run.name)
    return [
        note if len(who) == len(runs) else f"{', '.join(who[:5])}{' and others' * (len(who) > 5)}: {note}"
        for note, who in owners.items()
    ]
