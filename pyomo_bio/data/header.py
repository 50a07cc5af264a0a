"""Where in a grid a header stands."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_bio.data import names
from pyomo_bio.data.cells import Cell, is_missing, is_value, is_word, tidy
from pyomo_bio.data.unit_grammar import is_familiar

Row = Sequence[Cell]

HEADER_SEARCH = 1000  # rows in which the first header must lie
MAX_HEADER_ROWS = 5


class Header(NamedTuple):
    """Places among a grid's rows: the row of names, and the first row of data."""

    named: int
    first: int


def header_by_time(rows: Sequence[Row], anchor: str | None) -> Header | None:
    """The row that names the time. `anchor` is the user's name for that."""
    rows = rows[:HEADER_SEARCH]
    found: Header | None = None
    heads: dict[int, list[int]] = {}
    for index, row in enumerate(rows):
        heads = {at: places for at, places in heads.items() if index - at <= MAX_HEADER_ROWS}
        starts = [at for at, places in heads.items() if has_time_at(row, places)]
        starts = [at for at in starts if not (_is_detail(rows[at], heads[at]) and index > at + 1)]
        if starts and not is_comment(row):
            # The last such row is the header, for details of an export may stand above it; "h" below it is a unit.
            named = next((at for at in reversed(starts) if not _gives_units(rows[at])), starts[0])
            first = next(k for k in range(named + 1, index + 1) if k == index or _is_data(rows[k]))
            # One row of details under names of their own may precede the table, but a header that repeats may not.
            if found is None or not (set(rows[found.named]) <= {*rows[named], ""} or is_unit_row(rows[named])):
                found = Header(named, first)
            if index + 1 == len(rows) or has_time_at(rows[index + 1], heads[named]):
                break
            heads = {}
        elif places := names.time_places(row, anchor):
            heads[index] = places
    return found


def header_by_shape(rows: Sequence[Row]) -> Header | None:
    """The rows of text above the longest stretch of rows with numbers."""
    longest = first = start = 0
    for has_values, stretch in itertools.groupby(any(map(is_value, row)) for row in rows[:HEADER_SEARCH]):
        length = len(list(stretch))
        if has_values and start and length > longest:
            longest, first = length, start
        start += length
    named = first - 2 if first > 1 and is_unit_row(rows[first - 1]) else first - 1
    return Header(named, first) if first and len(filled(rows[named])) > 1 else None


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row if not is_missing(cell)]


def filled_down(labels: Sequence[str]) -> list[str]:
    """A label holds until the next, as in merged cells, or where only a run's first row names it."""
    result = list(labels)
    for index in range(1, len(result)):
        result[index] = result[index] or result[index - 1]
    return result


def has_value_at(row: Row, places: Sequence[int]) -> bool:
    return any(k < len(row) and is_value(row[k]) for k in places)


def has_time_at(row: Row, places: Sequence[int]) -> bool:
    return any(k < len(row) and (is_value(row[k]) or is_value(names.as_time(row[k]))) for k in places)


def has_word_at(row: Row, places: Sequence[int]) -> bool:
    return any(k < len(row) and is_word(names.as_time(row[k])) for k in places)


def is_comment(row: Row) -> bool:
    first = row[0]
    if not isinstance(first, str) or first[:1] != "#":
        return False
    if len(first) > 3 and not first.strip("#") and any(map(is_value, row)):
        return False  # a spreadsheet shows #### where a column is too narrow
    return first[1:2] in " #" or all(map(is_missing, row[1:]))


def is_unit_row(row: Row) -> bool:
    cells = filled(row)
    return 2 * sum(map(names.is_unit, cells)) > len(cells)


def _gives_units(row: Row) -> bool:
    """A cell such as mg/L is no column's name, whatever words stand beside it."""
    compound = [text for text in map(tidy, row) if "/" in text and not text.lower().startswith(("cells", "cfu"))]
    return is_unit_row(row) or any(map(is_familiar, compound))


def _is_detail(row: Row, times: list[int]) -> bool:
    """Whether the row is such as "Date, 2024-03-01", which a header below it must not be taken to belong to."""
    return len(filled(row)) == 2 and has_value_at(row, [place + 1 for place in times])


def _is_data(row: Row) -> bool:
    """Rows of multipliers, and of the replicates' numbers, belong to the header."""
    values = [tidy(cell) for cell in row if is_value(cell) and not names.is_unit(cell)]
    numbers_replicates = values.count("1") > 1 and set(values) <= set("123456") and "2" in values
    return bool(values) and not numbers_replicates
