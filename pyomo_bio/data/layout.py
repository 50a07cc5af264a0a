"""A table as runs: wide or long, with one run or many, and with replicates and errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from re import Pattern
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data import names
from pyomo_bio.data.cells import FAILED, NOT_DETECTED, UNDER_LIMIT, Formatted, is_value, tidy
from pyomo_bio.data.grouping import HiddenRuns, named_runs, rows_by
from pyomo_bio.data.notation import Numbers
from pyomo_bio.data.remarks import quoted
from pyomo_bio.data.run import Run, Series
from pyomo_bio.data.table import Column, Table
from pyomo_bio.data.time_columns import time_columns
from pyomo_bio.data.times import Elapsed, Timing
from pyomo_bio.data.unit_grammar import joined
from pyomo_bio.data.units import HOURS, converted, convertible
from pyomo_bio.errors import InputError, unknown

MAX_RUNS = 5000
_NO_READING = (-999, -999.9, -999.99, -9999, -99999)  # as loggers write a gap
_FULL_SCALE = (999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, -32768, 65535)
_OVERLOAD = 1e30  # meters write 9.9E+37, and programs the largest number that they have


@dataclass(frozen=True)
class Hints:
    """What the user says of a file, where the file itself leaves it open. See `read_runs`."""

    time: str | None = None
    time_unit: str | None = None
    start: Any = None
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    headings: Sequence[str] | None = None
    by: str | bool | None = None
    quantity: str | bool | None = None
    value: str | None = None
    replicates: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    growing: bool = False


@dataclass(frozen=True, eq=False)
class _Source:
    """Where some readings of one quantity stand."""

    name: str
    unit: str
    column: Column
    timing: Timing
    errors: Column | None = None
    rows: Array | None = None  # a mask; all of them if None


class Layout:
    def __init__(self, table: Table, hints: Hints, keep_early: bool = False) -> None:
        self.table, self.hints, self.keep_early = table, hints, keep_early
        self.notes = list(table.notes)
        chosen, spent = time_columns(table, hints.time)
        self.timings = [Timing(table, column, hints.time_unit, hints.dates, hints.start) for column in chosen]
        self._time_places = [table.columns.index(column) for column in spent[: len(chosen)]]
        self.rest = [column for column in table.columns if column not in spent]
        self.spent = [column for column in spent[len(chosen) :] if not any(column.heading in c.heading for c in chosen)]
        self.labels = self._run_labels()
        self.sources = self._long() or self._wide()
        self.rows = rows_by(self.labels)
        for timing in self.timings:
            timing.compare_with_timestamps(list(self.rows.values()))
            self.notes += timing.notes

    def runs(self) -> Iterator[Run]:
        """Each with its label as its name, which is empty if the table holds one run."""
        across = list(dict.fromkeys(source.column.run for source in self.sources if source.column.run)) or [""]
        if len(self.rows) * len(across) > MAX_RUNS:
            raise InputError(f"a file may hold {MAX_RUNS} runs, and this one has more; check `by`, or split the file")
        for label, rows in self.rows.items():
            for heading in across:
                sources = [source for source in self.sources if source.column.run in ("", heading)]
                yield self._run(f"{label} {heading}".strip(), rows, sources)

    def _take(self, given: str | None, pattern: Pattern[str], kind: str, text: bool | None = None) -> list[Column]:
        if given is not None:
            return self.table.named(given, kind)[:1]
        found = [column for column in self.rest if pattern.fullmatch(names.key(column.name))]
        return [column for column in found if text is None or (column.sample and text != column.holds_values)]

    def _run_labels(self) -> list[str]:
        by = self.hints.by
        columns = [] if by is False else self._take(by if isinstance(by, str) else None, names.RUN_COLUMN, "run column")
        columns = [column for column in columns if by or not names.is_unit(column.unit)]
        self.rest = [column for column in self.rest if column not in columns]
        return named_runs(self.table, columns, stated=by is not None)

    def _find_hidden_runs(self, others: list[Column], values: list[Column], quantities: list[str]) -> list[Column]:
        """Returns the columns that were found to name runs."""
        if self.hints.by is not None or (self.timings[1:] and not self.table.breaks):
            return []
        hidden = HiddenRuns(self.table, self.timings[0], self.labels, quantities, others, values)
        self.labels = hidden.split(by_columns=len(self.timings) == 1)
        self.notes += hidden.notes
        return hidden.taken

    def _long(self) -> list[_Source]:
        hints = self.hints
        if hints.quantity is False:
            return []
        given = hints.quantity if isinstance(hints.quantity, str) else None
        quantity = self._take(given, names.QUANTITY_COLUMN, "quantity column", text=True)
        values = [c for c in self._take(hints.value, names.VALUE_COLUMN, "value column") if c not in quantity]
        errors = [column for column in self.rest if names.error_of(column.name) is not None]
        numeric = [column for column in self.rest if column.holds_values and column not in (*quantity, *errors)]
        numeric = [column for column in numeric if not names.REPLICATE_COLUMN.fullmatch(names.key(column.name))]
        if given and not values:
            values = numeric
        if not given and len(numeric) > 1:  # a wide table may well have a column "name" or "type"
            quantity = [column for column in quantity if not names.VAGUE_COLUMN.fullmatch(names.key(column.name))]
        if len(quantity) != 1 or len(values) != 1:
            if hints.quantity or hints.value or (quantity and values):
                raise InputError(
                    "name the column of the quantities with `quantity`, and that of their values with `value`"
                )
            return []
        units = self._take(None, names.UNIT_COLUMN, "unit column")
        others = [column for column in self.rest if column not in (*quantity, *units, *values, *errors[:1])]
        taken = self._find_hidden_runs(others, values, quantity[0].labels)
        if idle := [column.heading for column in others if column.sample and column not in taken]:
            self.notes.append(f"Columns of the long table that were not read: {quoted(idle)}.")
        groups: dict[tuple[str, str], list[int]] = defaultdict(list)
        spellings: dict[str, str] = {}
        unit_labels = units[0].labels if units else [""] * len(self.labels)
        split = {label: names.split_unit(label) for label in set(quantity[0].labels)}
        for index, label in enumerate(quantity[0].labels):
            if not label and is_value(values[0].cells[index]):
                raise InputError(
                    f"{self.table.place(quantity[0], index)}: the value belongs to no quantity; fill the cell"
                )
            name, unit = split[label]
            # S and s may be two states, but Glucose and glucose are one substance.
            name = spellings.setdefault(names.key(name) if len(name) > 2 else name.rstrip("."), name)
            groups[name, joined(unit_labels[index], unit) or values[0].unit].append(index)
        if len(groups) > MAX_RUNS:
            raise InputError(
                f"the column {quantity[0].heading!r} names more than {MAX_RUNS} quantities; check `quantity`"
            )
        sources = []
        for (name, unit), indices in groups.items():
            mask = np.zeros(len(self.labels), dtype=bool)
            mask[indices] = True
            sources.append(_Source(name, unit, values[0], self.timings[0], errors[0] if errors else None, mask))
        return [source for source in sources if source.name]

    def _wide(self) -> list[_Source]:
        values = [column for column in self.rest if column.holds_values and names.error_of(column.name) is None]
        self._find_hidden_runs(self.rest, values, [""] * len(self.labels))
        pooled = {}
        for name, members in self.hints.replicates.items():
            pooled.update({column: name for member in members for column in self.table.named(member, "replicate")})
        sources: list[_Source] = []
        for column in self.rest:
            before = np.searchsorted(self._time_places, self.table.columns.index(column))
            name = pooled.get(column, column.name)
            sources.append(_Source(name, column.unit, column, self.timings[max(int(before) - 1, 0)]))
            column.role = "replicate" if column in pooled else column.role
        for index, source in enumerate(list(sources)):
            base = names.error_of(source.name)
            if base is None or not source.column.holds_values:
                continue
            alike = [k for k, other in enumerate(sources) if names.key(other.name) == names.key(base) and base]
            alike = [k for k in alike if sources[k].column.run == source.column.run]
            owners = alike or [index - 1] * (not base and index > 0)
            owners = [k for k in owners if source.unit == "%" or convertible(source.unit, sources[k].unit)]
            for owner in owners:
                sources[owner] = replace(sources[owner], errors=source.column)
            if owners and not base and sum(column.name == source.name for column in self.rest) > 1:
                sources[index] = replace(source, name=f"{sources[owners[0]].name} {source.name}")
        return sources

    def _run(self, label: str, rows: Array, sources: list[_Source]) -> Run:
        elapsed = _on_one_clock({source.timing: source.timing.elapsed(rows) for source in sources}, self.hints.start)
        notes = [*self.notes, *(note for item in elapsed.values() for note in item.notes)]
        groups: dict[str, list[_Source]] = defaultdict(list)
        for source in sources:
            if source.rows is None or source.rows[rows].any():
                groups[source.name].append(source)
        columns, unreadable = {}, {}
        for name, members in groups.items():
            try:
                if len(members) > 1 and any(item.rows is None and not item.column.role for item in members):
                    raise InputError(
                        f"{len(members)} columns are named {name!r}; rename them, or say "
                        f'`replicates = {{ "{name}" = ["{name}"] }}` if they are replicates'
                    )
                parts = [self._series(item, rows, elapsed[item.timing].times, notes) for item in members]
                columns[name] = (
                    Series.pooled([part.in_unit(parts[0].unit) for part in parts]) if parts[1:] else parts[0]
                )
            except _NoTime:
                raise
            except InputError as error:
                unreadable[name] = error.reason
        first = next(iter(elapsed.values()), Elapsed(np.zeros(0), ""))
        return Run(
            name=label,
            columns=columns,
            unreadable=unreadable,
            time_unit=first.unit,
            notes=tuple(dict.fromkeys(notes)),
            origin=first.origin,
            time_source=self._time_source(list(elapsed) or self.timings),
        )

    def _time_source(self, timings: list[Timing]) -> str:
        word = "row" if self.table.grid.turned else "column"
        told = dict.fromkeys(f"the {word} {timing.column.heading!r}, {timing.meaning}" for timing in timings)
        others = [f"not {quoted([column.heading for column in self.spent])}"] if self.spent else []
        return "; ".join([*told, *others])

    def _without_failures(self, source: _Source, rows: Array, numbers: Numbers, notes: list[str]) -> Numbers:
        """Words and numbers that instruments write in place of a reading become gaps."""
        values = numbers.values
        overloaded = np.abs(values) >= _OVERLOAD
        marked = np.isin(values, _NO_READING)
        full = np.isin(values, _FULL_SCALE)
        real = values[~(overloaded | marked | full | np.isnan(values))]
        largest = np.abs(real).max(initial=0.0)
        failed = numbers.kinds == FAILED
        failed |= marked & (not (real < -100).any())
        failed |= overloaded & (largest < _OVERLOAD / 1e10)
        failed |= full & (np.abs(values) > 100 * largest) & (largest > 0)
        if not failed.any():
            return numbers
        texts = list(dict.fromkeys(tidy(source.column.cells[row]) for row in rows[failed]))
        count = f"{failed.sum():,} cells, from " if failed.sum() > 1 else ""
        place = f"{'column' if self.table.grid.turned else 'row'} {self.table.rows[rows[failed][0]]}"
        notes.append(f"{quoted(texts)} in {source.name!r} was taken as a gap ({count}{place}).")
        return replace(numbers, values=np.where(failed, np.nan, values), kinds=np.where(failed, 0, numbers.kinds))

    def _series(self, source: _Source, rows: Array, times: Array, notes: list[str]) -> Series:
        if source.rows is not None:
            rows, times = rows[source.rows[rows]], times[source.rows[rows]]
        numbers = self._without_failures(source, rows, self.table.numbers(source.column, rows, source.unit), notes)
        notes += [f"In {source.name!r}, {note}." for note in numbers.notes]
        unit = numbers.unit or source.unit
        errors = numbers.errors
        if source.errors is not None:
            spreads = self.table.numbers(source.errors, rows)
            spread_unit = spreads.unit or ("" if source.errors.unit_is_general else source.errors.unit)
            if spread_unit == "%" and unit != "%":
                errors = np.abs(numbers.values) * spreads.values / 100
            else:
                errors = converted(spreads.values, spread_unit, unit, spread=True)
        for index in np.flatnonzero(numbers.present & np.isnan(times)):
            raise _NoTime(source.timing.fault(rows[index], "the row has readings but no time; fill the cell").reason)
        early = numbers.present & (times < 0) & (not self.keep_early)
        if early.any() and self.hints.start is None:
            reason = "the time is negative; `start = 0` leaves such rows out, and a negative `start` moves time 0"
            raise _NoTime(source.timing.fault(rows[early][0], reason).reason)
        if early.any():
            notes.append("Rows before `start` were left out.")
        spread = None if np.isnan(errors).all() else np.array(errors)
        whole = Series(times, numbers.values, unit, spread, numbers.kinds, self.table.rows[rows])
        heading = source.column.heading if source.rows is None else f"{source.name} ({source.unit})"
        whole = replace(whole, heading=heading, error_column=source.errors.name if source.errors else "")
        if unit == "%" != source.unit and any(isinstance(cell, Formatted) for cell in source.column.sample):
            whole = replace(whole, unit_source="format")
        elif source.column.unit_is_general and unit == source.column.unit:
            whole = replace(whole, unit_source="remark")
        order = np.argsort(times, kind="stable")
        whole = whole.take(order[(numbers.present & ~early)[order]])
        worded = np.isin(whole.sides, (UNDER_LIMIT, NOT_DETECTED))
        series = replace(whole.take(~worded), unquantified=whole.take(worded) if worded.any() else None)
        return series if series.sides.any() else replace(series, censored=None)


class _NoTime(InputError):
    """A fault that spoils the whole run, and not only one column."""


def _on_one_clock(elapsed: dict[Timing, Elapsed], start: Any) -> dict[Timing, Elapsed]:
    """Several time columns in the first stated unit, and counted from the earliest date among them."""
    if len(elapsed) < 2:
        return elapsed
    unit = next((item.unit for item in elapsed.values() if item.unit), "")
    earliest = min(elapsed.values(), key=lambda item: np.inf if item.origin is None else item.origin)
    if start is None and any(
        timing.moments and not timing.moments.dated and item.notes for timing, item in elapsed.items()
    ):
        raise InputError("several columns hold clock times, so time 0 is not clear; give it with `start`")
    aligned = {}
    for timing, item in elapsed.items():
        shift = 0.0 if item.origin is None or earliest.origin is None else item.origin - earliest.origin
        factor = HOURS[item.unit] / HOURS[unit] if item.unit else 1.0
        aligned[timing] = Elapsed((item.times + shift) * factor, unit, earliest.origin, earliest.notes)
    return aligned


def with_units(run: Run, units: Mapping[str, str], known: Sequence[str]) -> Run:
    """The run with the units that the user states in place of the file's. `known` has the names in all runs."""
    columns = dict(run.columns)
    for wanted, unit in units.items():
        name = names.matching(wanted, known) or names.matching(names.split_unit(wanted)[0], known)
        name = name or next(iter(run.matches(wanted)), None)
        if name is None:
            raise unknown("column in `units`", wanted, known)
        if name in columns:
            columns[name] = replace(columns[name], unit=unit, unit_source="")
    return replace(run, columns=columns)
