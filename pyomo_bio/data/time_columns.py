"""Which columns of a table hold the time."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pyomo_bio.data import names
from pyomo_bio.data.cells import SPELLED_DURATION, Cell, Formatted, is_missing, tidy
from pyomo_bio.data.clock import as_text, read_moments
from pyomo_bio.data.table import Column, Table
from pyomo_bio.data.unit_grammar import time_unit
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError


def time_columns(table: Table, time: str | None) -> tuple[list[Column], list[Column]]:
    """The columns that give the time (several, if each quantity has its own), and all that they replace."""
    ranks = {column: names.time_rank(column.name, column.unit) for column in table.columns}
    moments = [column for column in table.columns if column.holds_moments]
    if time is not None:
        chosen = table.named(time, "time column")
    else:
        numeric = [column for column in table.columns if ranks[column] and column.sample and column not in moments]
        numeric = [column for column in numeric if _as_times(column).holds_values or ranks[column] == 3]
        clocks = [column for column in moments if _is_clock(column)]
        if clocks:  # beside a clock time, a column of days only counts the days
            numeric = [column for column in numeric if time_unit(column.name) != "d"]
        if moments or len(numeric) > 1:
            numeric = [column for column in numeric if column.name != "T" or ranks[column] > 1] or numeric * (
                not moments
            )
        best = max((ranks[column] for column in numeric), default=0)
        chosen = [column for column in numeric if ranks[column] == best]
        chosen = chosen or [column for column in moments if names.is_duration_name(column.name)] or clocks or moments
        if len(own := _own_times(table)) > 1 or not chosen:
            chosen = own if best < 3 else chosen
        chosen = chosen or [column for column in table.columns if time_unit(column.unit) and column.holds_values]
    if _interleaved(table, chosen):
        pass
    elif len(chosen) != 1 and not (chosen and _agree(table, chosen)):
        listed = [column.heading for column in chosen or table.columns][:20]
        raise InputError(f"it is not clear which of {listed} is the time; name it with `time`")
    else:
        chosen = [min(chosen, key=lambda column: time_unit(column.unit) != "h")]
    return [with_date(table, _as_times(column)) for column in chosen], [*chosen, *moments]


def _as_times(column: Column) -> Column:
    """The column with cells such as "Day 3" as "3 d", and with "1 h 30 min" as a number where others are."""

    def as_number(cell: Cell) -> Cell:
        if isinstance(cell, str) and re.fullmatch(SPELLED_DURATION, tidy(cell)):
            return Formatted.of(float(read_moments([cell], None).hours[0]), "h")
        return names.as_time(cell)

    if column.holds_moments or all(as_number(cell) is cell for cell in column.sample):
        return column
    return replace(column, cells=list(map(as_number, column.cells)))


def _own_times(table: Table) -> list[Column]:
    """Columns such as t_X, each of which stands before the quantity that it names."""
    found = []
    for column, following in zip(table.columns, table.columns[1:], strict=False):
        word = names.key(column.name)
        rests = (word.removesuffix(names.key(following.name)), word.removeprefix(names.key(following.name)))
        if any(rest != word and names.time_rank(rest) == 3 for rest in rests) or re.fullmatch(r"(t|time)\d+", word):
            found.append(column)
    return found


def _interleaved(table: Table, chosen: list[Column]) -> bool:
    """Whether columns of one name each have quantities of their own behind them."""
    places = [table.columns.index(column) for column in chosen]
    alike = len({names.key(column.name) for column in chosen}) == 1 or chosen == _own_times(table)
    return len(chosen) > 1 and alike and bool((np.diff([*places, len(table.columns)]) > 1).all())


def _agree(table: Table, columns: list[Column]) -> bool:
    """Whether the columns are one time in several units."""
    units = [time_unit(column.unit) or time_unit(column.name) for column in columns]
    if None in units or any(column.holds_moments for column in columns):
        return False
    hours = [table.numbers(column).values * HOURS[unit or "h"] for column, unit in zip(columns, units, strict=True)]
    return all(np.allclose(hours[0], other, 0, 0.01 * np.nanmax(np.abs(other)), equal_nan=True) for other in hours[1:])


def _is_clock(column: Column) -> bool:
    return column.holds_moments and all(re.match(r"\d+:", tidy(cell)) for cell in column.sample)


def with_date(table: Table, column: Column) -> Column:
    """A column of clock times joined with the column of dates, or of day numbers, beside it."""
    moments = [other for other in table.columns if other.holds_moments]
    clocks = [other for other in moments if _is_clock(other) and not names.is_duration_name(other.name)]
    dates = [other for other in moments if all(not re.search(r":(?!00)|[1-9]0?:", tidy(c)) for c in other.sample)]
    dates = [other for other in dates if not _is_clock(other)]
    days = [other for other in table.columns if time_unit(other.name) == "d" and other not in moments]
    if len(clocks) != 1 or len(dates or days) != 1 or column not in (*clocks, *dates):
        return column
    counted = table.numbers(_as_times(days[0])).values if not dates else np.zeros(0)
    cells, date = [], ""
    for index, clock in enumerate(clocks[0].labels):
        if dates and not is_missing(dates[0].cells[index]):
            date = re.sub(r"[ T]00:00.*", "", tidy(dates[0].cells[index]))
        elif not dates and 0 <= counted[index] < 1e5:
            date = as_text(24 * counted[index] // 24 * 24)[:10]
        cells.append(f"{date} {clock}" if clock else "")
    heading = f"{(dates or days)[0].heading} + {clocks[0].heading}"
    return replace(dates[0] if dates else clocks[0], cells=cells, heading=heading)
