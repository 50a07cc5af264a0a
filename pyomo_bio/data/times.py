"""The time elapsed at each row of a run."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data import names
from pyomo_bio.data.cells import EXACT, tidy
from pyomo_bio.data.clock import SERIAL_ZERO, Moments, as_text, read_moments
from pyomo_bio.data.notation import BadCell
from pyomo_bio.data.table import Column, Table
from pyomo_bio.data.time_columns import with_date
from pyomo_bio.data.unit_grammar import time_unit
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError, is_number

_SERIAL_DAYS = (32874, 73051)  # 1990 to 2100, as a spreadsheet counts
_YEAR = 360 * 24.0  # such a gap is a mistyped year, or a date such as 24/03/01 that begins with the year
_COMPACT_DATES = (19900000, 21000000)
_UNIX_SECONDS = (6e8, 4.1e9)
_COMPARED_ROWS = 5000  # over an hour of the densest log
_CLOCK_ERROR = 0.15  # the share by which a rounded duration may differ from its timestamps; units differ sevenfold


@dataclass(frozen=True, eq=False)
class Elapsed:
    """`origin` is time 0 in hours since 1970, where the file has dates."""

    times: Array
    unit: str
    origin: float | None = None
    notes: tuple[str, ...] = ()


class Timing:
    """One time column, read once for all the runs in its table. `meaning` says how, for the user."""

    def __init__(self, table: Table, column: Column, unit: str | None, dates: str | None, start: Any) -> None:
        self.table, self.column, self.dates, self.start = table, column, dates, start
        self.given_unit = unit
        self.moments: Moments | None = None
        self.unit = ""
        self.meaning = ""
        self.notes: list[str] = []
        self._in_minutes = False
        if column.holds_moments:
            self._read_moments()
        else:
            self._read_numbers()

    @property
    def order(self) -> Array:
        """For each row a number that rises with its time, or NaN."""
        return self.values if self.moments is None else self.moments.hours

    def _read_moments(self) -> None:
        try:
            self.moments = read_moments(self.column.cells, self.dates)
        except BadCell as error:
            raise self.fault(error.index, error.reason) from None
        if self.moments.dated:
            self.meaning = "as dates, in h"
            return
        self.meaning = "as hours:minutes, in h"
        hours = self.moments.hours
        short = np.array([bool(re.fullmatch(r"\d+:\d\d", tidy(cell))) for cell in self.column.cells])
        as_minutes = np.where(short, hours / 60, hours)
        stated = self.given_unit or self.column.unit
        if time_unit(stated) == "min" or re.fullmatch(r"m+(in)?:s+(ec)?", stated.lower()):
            self._in_minutes = bool(short.any())
        elif not time_unit(stated) and (~short & ~np.isnan(hours)).any():
            # An instrument may write 30:00 in the first hour, and 1:00:00 after it.
            in_order = _disorder(as_minutes) < _disorder(hours)
            self._in_minutes = in_order and bool(as_minutes[short].max() < 1)
        if self._in_minutes:
            self.moments = Moments(as_minutes, False)
            self.meaning = "with cells such as 30:00 as minutes:seconds, in h"

    def _read_numbers(self) -> None:
        column = self.column
        named = column.unit or (column.name if time_unit(column.name) else "")
        numbers = self.table.numbers(column, unit=self.given_unit or named)
        self.values = numbers.values
        self.notes += [f"In {column.heading!r}, {note}." for note in numbers.notes]
        for index in np.flatnonzero(numbers.kinds != EXACT).tolist():
            raise self.fault(index, f"{tidy(column.cells[index])!r} is not a time; correct it")
        stated = numbers.unit or self.given_unit or named
        if np.isnan(self.values).all():
            return
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        serial = _SERIAL_DAYS[0] < low and high < min(_SERIAL_DAYS[1], low + 1000)
        starts_at_date = self.start is not None and not is_number(self.start)
        per_second = 1000 if low > 1000 * _UNIX_SECONDS[0] else 1
        unix = _UNIX_SECONDS[0] < low / per_second and high / per_second < _UNIX_SECONDS[1]
        serial = serial and not time_unit(stated)
        if self.dates == "serial" or (serial and (names.is_date_name(column.name) or starts_at_date)):
            year = self.table.grid.first_year
            self.moments = Moments(SERIAL_ZERO[year] + np.round(self.values * 86400, 2) / 3600, True)
            self.meaning = f"as a spreadsheet's days since {year}, in h"
        elif unix and time_unit(stated) in (None, "s", "ms"):
            self.moments = Moments(self.values / per_second / 3600, True)
            self.meaning = "as Unix time, in h"
        elif serial:
            raise self.fault(
                int(np.nanargmin(self.values)),
                f'{low:g} may be a spreadsheet\'s number for a date; say `dates = "serial"`, or give the `time_unit`',
            )
        elif not stated and ("dat" in names.key(column.name) or _COMPACT_DATES[0] < low <= high < _COMPACT_DATES[1]):
            raise self.fault(
                int(np.nanargmin(self.values)),
                f"{low:.10g} is not a clear date; write it as 2024-01-31, or give the `time_unit` of an elapsed time",
            )
        elif stated and not time_unit(stated):
            raise self.fault(0, f"{stated!r} is no unit of time; give `time_unit` as one of {', '.join(HOURS)}")
        else:
            self.unit = time_unit(stated) or ""
            self.meaning = f"in {self.unit}" if self.unit else "which states no unit and is taken to be in the model's"

    def compare_with_timestamps(self, runs: Sequence[Array]) -> None:
        """Timestamps beside an elapsed time settle its unit, or contradict it. `runs` has the rows of each run."""
        if self.moments is not None:
            return
        runs = [rows[rows < _COMPARED_ROWS] for rows in runs if rows[0] < _COMPARED_ROWS]
        for stamps in self._timestamps():
            fitting = [
                found for rows in runs if (found := _units_that_fit(self.values[rows], stamps, rows)) is not None
            ]
            if not fitting:
                continue
            votes = Counter(unit for units in fitting for unit in units)
            likely = [unit for unit, count in votes.items() if count == max(votes.values())]
            beside = f"the timestamps in {stamps.column.heading!r}"
            if self.unit in likely or len(likely) > 1:
                return
            if not likely or self.given_unit:
                self.notes.append(
                    f"The times in {self.column.heading!r} do not agree with {beside}, which were not used."
                )
            elif self.unit:
                raise self.fault(
                    int(np.nanargmax(self.values)),
                    f"the heading says {self.unit}, but {beside} show {likely[0]}; settle it with `time_unit`",
                )
            else:
                self.unit = likely[0]
                self.meaning = f"in {self.unit}, as {beside} show"
            return

    def _timestamps(self) -> Iterator[Timing]:
        head = self.table.head(_COMPARED_ROWS)
        for column in head.columns:
            if column.heading != self.column.heading and (column.holds_moments or names.is_date_name(column.name)):
                try:
                    stamps = Timing(head, with_date(head, column), None, self.dates, None)
                except InputError:
                    continue  # they are no evidence, and are not needed
                if stamps.moments is not None:
                    yield stamps

    def fault(self, index: Any, reason: str) -> InputError:
        return InputError(f"{self.table.place(self.column, int(index))}: {reason}")

    def elapsed(self, rows: Array) -> Elapsed:
        """The times of one run's rows, NaN where a cell is empty."""
        if self.moments is None:
            if self.start is not None and not is_number(self.start):
                raise InputError(f"the column {self.column.heading!r} holds elapsed time, so `start` must be a number")
            return Elapsed(self.values[rows] - (self.start or 0.0), self.unit)
        hours = self.moments.hours[rows]
        if np.isnan(hours).all():
            return Elapsed(hours, "h")
        return self._dated(rows, hours) if self.moments.dated else self._by_clock(rows, hours)

    def _start(self, dated: bool) -> Moments:
        try:
            start = read_moments(
                [self.start.isoformat() if hasattr(self.start, "isoformat") else self.start], self.dates
            )
        except BadCell:
            start = None
        if start is None or start.dated != dated or start.rival is not None or np.isnan(start.hours[0]):
            raise InputError(f"`start` is {self.start!r}; write it as {'2024-01-31 ' * dated}08:00, to suit the file")
        return start

    def _dated(self, rows: Array, hours: Array) -> Elapsed:
        given = None if self.start is None else float(self._start(True).hours[0])
        origin = float(np.nanmin(hours)) if given is None else given
        rival = self.moments.rival[rows] if self.moments and self.moments.rival is not None else None
        if rival is not None:
            other = rival - (np.nanmin(rival) if given is None else given)
            for index in np.flatnonzero(np.abs(other - (hours - origin)) > 1e-6):
                raise self.fault(
                    rows[index],
                    f"in {tidy(self.column.cells[rows[index]])!r} the day or the month may come first; "
                    'say `dates = "day-first"` or `dates = "month-first"`',
                )
        order = np.argsort(hours)
        for gap in np.flatnonzero(np.diff(hours[order]) > _YEAR) if self.dates is None else ():
            index = rows[order[gap + 1]]
            raise self.fault(
                index,
                f"{tidy(self.column.cells[index])!r} is a year after the row before; write it as 2024-01-31, "
                "or confirm its order with `dates`",
            )
        note = f"Time 0 is the earliest row, {as_text(origin)}; `start` sets another."
        return Elapsed(_exact(hours - origin), "h", origin, (note,) * (given is None))

    def _by_clock(self, rows: Array, hours: Array) -> Elapsed:
        known = np.flatnonzero(~np.isnan(hours))
        if self._in_minutes:
            return Elapsed(hours, "h")
        spelled_out = any(re.search(r"(?i)\d ?[dhs]|\dm", tidy(cell)) for cell in self.column.sample)  # "0 days 02:00"
        lasting = (
            spelled_out or hours[known].max() >= 24 or hours[known[0]] == 0 or names.is_duration_name(self.column.name)
        )
        back = np.flatnonzero(np.diff(hours[known]) < 0)
        if self.start is None and lasting and (hours[known].max() >= 24 or not len(back)):
            return Elapsed(hours, "h")
        if len(back) > max(len(known) / 2, 1):
            raise self.fault(
                rows[known[back[0] + 1]], "the clock keeps going back; sort the rows by time, or add dates"
            )
        notes = [
            f"The clock goes back at row {self.table.rows[rows[known[k + 1]]]}, taken as the next day." for k in back
        ]
        hours = hours.copy()
        hours[known[1:]] += 24 * np.cumsum(np.diff(hours[known]) < 0)
        origin = hours[known[0]] if self.start is None else self._start(False).hours[0]
        if self.start is None:
            first = tidy(self.column.cells[rows[known[0]]])
            notes.append(
                f'Time 0 is the first row, {first}; `start` sets another, and "0:00" reads the times as elapsed.'
            )
        return Elapsed(_exact(hours - origin), "h", None, tuple(notes))


def _disorder(times: Array) -> int:
    """How many steps go against the others, for the newest row may come first."""
    steps = np.diff(times[~np.isnan(times)])
    return int(min(np.sum(steps < 0), np.sum(steps > 0)))


def _units_that_fit(values: Array, stamps: Timing, rows: Array) -> list[str] | None:
    """The units in which one run's elapsed times agree with its timestamps; None if those tell nothing."""
    assert stamps.moments is not None
    hours = stamps.moments.hours[rows]
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(hours))
    if len(known) < 2 or not np.ptp(values[known]) or not np.ptp(hours[known]):
        return None
    if not stamps.moments.dated and hours[known].max() < 24:  # a clock does not count the days between samples
        steps, ticks = np.diff(values[known]), np.diff(hours[known])
        misses = {unit: np.abs((steps * size - ticks + 12) % 24 - 12) for unit, size in HOURS.items()}
        allowed = np.minimum(_CLOCK_ERROR * (ticks % 24), 0.5) + 1e-6
        return [unit for unit, miss in misses.items() if np.mean(miss <= allowed) > 0.75] or None
    first, last = known[values[known].argmin()], known[values[known].argmax()]
    readings = [hours] if stamps.moments.rival is None else [hours, stamps.moments.rival[rows]]
    rounding = 0.0 if (hours[known] % 24).any() else 23.99  # dates without a clock time
    spans = np.array([reading[last] - reading[first] for reading in readings])
    elapsed = values[last] - values[first]
    allowed = np.maximum(_CLOCK_ERROR * spans, rounding)
    return [unit for unit, size in HOURS.items() if (np.abs(elapsed * size - spans) <= allowed).any()]


def _exact(hours: Array) -> Array:
    """Rounded to the millisecond, which removes what the subtraction of large numbers leaves."""
    return np.asarray(np.round(hours * 3600, 3) / 3600)
