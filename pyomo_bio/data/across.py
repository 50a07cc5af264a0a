"""Tables whose times run across the columns, as plate readers and people with few samples write them."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np

from pyomo_bio.data import names, remarks
from pyomo_bio.data.cells import Cell, Formatted, as_reading, is_missing, is_moment, is_value, is_word, tidy
from pyomo_bio.data.grid import Grid
from pyomo_bio.data.header import HEADER_SEARCH, Row, filled, filled_down
from pyomo_bio.data.headings import column_of, keep_apart
from pyomo_bio.data.table import Column, Table
from pyomo_bio.data.unit_grammar import is_familiar, joined, time_unit

# A heading such as "8 h", "t = 8", "t8h" or "OD (8 h)"; one such as "Day 3" is read by `names.as_time`.
_HEADED_TIME = re.compile(r"(?:(.*?)(?:[ _@(]+|(?<![A-Za-z]))(?:[tT] ?=? ?)?)??(\d+(?:[.,]\d+)?)[ _]?([A-Za-z]*)\)?")


@dataclass(frozen=True)
class _Times:
    """A row of times. `stems` has the quantity that each time's heading names, if it names one."""

    place: int
    labels: list[str]  # the headings of the columns before the times
    heading: str
    cells: list[Cell]
    stems: list[str]


def tables_across(grid: Grid, anchor: str | None, decimal: str | None) -> list[Table]:
    """One table for each row of times that has labelled rows of readings below it."""
    rows = grid.rows
    first = next((found for k in range(min(len(rows), HEADER_SEARCH)) if (found := _times_at(rows, k, anchor))), None)
    if first is None:
        return []
    corner = rows[first.place][0]
    later = (_times_at(rows, k, anchor) for k in range(first.place + 1, len(rows)) if rows[k][0] == corner)
    heads = [first, *filter(None, later)]
    ends = [head.place for head in heads[1:]] + [len(rows)]
    tables, done = [], 0
    for head, end in zip(heads, ends, strict=True):
        start = len(head.labels)
        body = [k for k in range(head.place + 1, end) if _has_readings(rows[k], start, len(head.cells))]
        if not body:
            continue
        above = list(range(done, head.place))
        done = end if end == len(rows) else body[-1] + 1
        outside = sorted(set(range(head.place + 1, done)) - set(body))
        columns = _columns(head, [rows[k] for k in body])
        notes = [*grid.notes, *remarks.left_out(grid, above, "above"), *remarks.left_out(grid, outside, "below")]
        beyond = [tidy(cell) for k in (head.place, *body) for cell in filled(rows[k][start + len(head.cells) :])]
        if beyond:
            notes.append(f"Not read as data, beside the last time: {remarks.quoted(beyond)}.")
        notes += remarks.take_units(columns, (rows[k] for k in above + outside))
        turned = Grid(sheet=grid.sheet, separator=grid.separator, turned=True, first_year=grid.first_year)
        numbers = start + 1 + np.arange(len(head.cells))
        tables.append(Table(columns, numbers, turned, decimal, notes, remarks.title_of([rows[k] for k in above])))
    return tables


def _times_at(rows: list[Row], place: int, anchor: str | None) -> _Times | None:
    row = rows[place]
    timed = [_as_time(cell) for cell in row]
    start = next((k for k in range(1, len(row)) if timed[k]), None)
    if start is None or is_value(row[0]):
        return None
    found = [item for item in itertools.takewhile(bool, timed[start:]) if item]
    below = rows[place + 1 : place + 4]
    if len(found) < 2 or not any(_has_readings(other, start, len(found)) for other in below):
        return None
    labels = [tidy(cell) for cell in row[:start]]
    stems, cells = [stem for stem, _ in found], [cell for _, cell in found]
    if len(set(zip(stems, cells, strict=True))) < 2:
        return None
    heading = _heading_of(labels, row[start : start + len(cells)], anchor)
    return _Times(place, labels, heading, cells, stems) if heading else None


def _heading_of(labels: list[str], times: Row, anchor: str | None) -> str:
    """The heading that a column of these times would have; nothing if they may well be other numbers."""
    if named := names.time_places(labels, anchor):
        heading = labels[named[0]]
        units = [label for label in labels if time_unit(label) and label != heading]
        return f"{heading} ({units[0]})" if units and not names.split_unit(heading)[1] else heading
    for part in re.split(r" ?[/\\] ?", labels[-1]):  # as in "Well / Time (h)"
        if names.time_places([part]):
            return part
    bare = [not isinstance(cell, Formatted) and bool(re.fullmatch(r"[\d.,]+", tidy(cell))) for cell in times]
    return "time" if not any(bare[1:]) or _count_from_zero(times) else ""


def _count_from_zero(cells: Row) -> bool:
    """Bare numbers are times only if they rise from 0, for wells and wavelengths are numbered too."""
    try:
        numbers = [float(tidy(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len(numbers) > 2 and numbers[0] == 0 and bool((np.diff(numbers) > 0).all())


def _as_time(cell: Cell) -> tuple[str, Cell] | None:
    """The quantity that a heading names, if any, and its time as a cell of a time column."""
    cell = names.as_time(cell)
    if isinstance(cell, Formatted):
        return ("", cell) if time_unit(cell.unit) else None
    if not isinstance(cell, str) or is_moment(cell):
        return "", cell
    text = tidy(cell)
    if reading := as_reading(text):
        return ("", cell) if not reading[4] or time_unit(reading[4]) else None
    found = _HEADED_TIME.fullmatch(text[:100])
    if found and found[3] and time_unit(found[3]):
        stem = found[1] or ""
        return ("" if names.time_rank(stem) else stem), f"{found[2]} {found[3]}"
    return None


def _has_readings(row: Row, start: int, count: int) -> bool:
    """A setting below the table has one value, and that is in the first place."""
    cells = filled(row[start : start + count])
    values = sum(not is_word(cell) for cell in cells)
    if 2 * values <= len(cells) or not filled(row[:start]):
        return False
    return values > 1 or not (is_moment(cells[0]) or tidy(filled(row[:start])[-1]).endswith(":"))


def _columns(head: _Times, body: list[Row]) -> list[Column]:
    """The time, and a column for each row. Labels are sorted into the run, the unit and the quantity."""
    start, count = len(head.labels), len(head.cells)
    labels = [["" if k >= len(row) or is_missing(row[k]) else tidy(row[k]) for row in body] for k in range(start)]
    keys = [names.key(label) for label in head.labels]
    used = [k for k in range(start) if any(labels[k])]
    all_units = [k for k in used if all(is_familiar(label) for label in labels[k] if label)]
    units = [k for k in used if k and (k in all_units or names.UNIT_COLUMN.fullmatch(keys[k]))]
    repeats = [k for k in used if names.REPLICATE_COLUMN.fullmatch(keys[k])]
    naming = [k for k in used if k not in units + repeats] or used[:1]
    for k in naming:  # a label may stand in the first of its rows only
        labels[k] = filled_down(labels[k])
    if any(head.stems):
        quantity, runs = None, naming
    else:
        quantity = max(naming, key=lambda k: _names_quantities(keys[k], k))
        runs = [k for k in naming if k != quantity] if len(set(labels[quantity])) < len(body) else []
    name, unit = names.split_unit(head.heading)
    columns = [Column(name, unit, head.cells, head.heading)]
    for index, row in enumerate(body):
        cells = [*row[start : start + count], *[""] * (start + count - len(row))][:count]
        for stem in dict.fromkeys(head.stems):
            own = [cell if other == stem else "" for cell, other in zip(cells, head.stems, strict=True)]
            column = column_of([stem if quantity is None else labels[quantity][index]], "", own)
            column.unit = joined(column.unit, labels[units[0]][index] if units else "")
            column.run = " ".join(labels[k][index] for k in runs)
            column.role = "replicate" if repeats else column.role
            columns.append(column)
    if len({column.run for column in columns[1:]}) == 1:
        for column in columns:
            column.run = ""
    keep_apart(columns)
    return columns


def _names_quantities(key: str, place: int) -> tuple[bool, bool, bool, int]:
    """How likely it is that a column of labels names the quantities; of equals, the last does."""
    return bool(names.QUANTITY_COLUMN.fullmatch(key)), key == "well", not names.MAYBE_RUN_COLUMN.fullmatch(key), place
