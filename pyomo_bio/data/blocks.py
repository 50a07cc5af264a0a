"""The tables in a grid. Every row that is no part of one is named in a note."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_bio.data import names, remarks
from pyomo_bio.data.across import tables_across
from pyomo_bio.data.cells import is_missing, is_moment, is_value, is_word, tidy
from pyomo_bio.data.grid import Grid
from pyomo_bio.data.header import (
    HEADER_SEARCH,
    MAX_HEADER_ROWS,
    Header,
    Row,
    filled,
    has_time_at,
    has_value_at,
    has_word_at,
    header_by_shape,
    header_by_time,
    is_comment,
    is_unit_row,
)
from pyomo_bio.data.headings import named_columns
from pyomo_bio.data.table import Table
from pyomo_bio.errors import InputError

_SAMPLED_ROWS = 25
_PLAIN_TIME = re.compile(r"\d[\d.,:/ T-]*")


def find_tables(
    grid: Grid, anchor: str | None = None, decimal: str | None = None, headings: Sequence[str] | None = None
) -> list[Table]:
    """`anchor` names a column that a header is known to have, and `headings` stand for a header that is lacking."""
    if not grid.rows:
        return []
    if headings is not None:
        grid, header = _with_headings(grid, headings)
    else:
        header = header_by_time(grid.rows, anchor)
        doubtful = header is None or not _has_two_rows(grid, header, anchor)
        if doubtful and (across := tables_across(grid, anchor, decimal)):
            return across
        shaped = None if header else header_by_shape(grid.rows)
        if shaped and sum(any(map(is_moment, row)) for row in grid.rows[shaped.first : shaped.first + 2]) == 2:
            header = shaped  # dates need no name
        if header is None and len(grid.rows) <= HEADER_SEARCH:
            turned = grid.transposed()
            if (found := header_by_time(turned.rows, anchor)) and len(turned.rows) > found.first + 1:
                grid, header = turned, found
        header = header or shaped
    tables = []
    above = list(range(header.named)) if header else []
    while header is not None:
        body = _Body(grid, header, anchor)
        tables.append(body.table(above, decimal))
        header, above = body.next_header, body.next_above
    return tables


def _has_two_rows(grid: Grid, header: Header, anchor: str | None) -> bool:
    times = names.time_places(grid.rows[header.named], anchor)
    return any(has_time_at(row, times) for row in grid.rows[header.first + 1 : header.first + 2])


def _with_headings(grid: Grid, headings: Sequence[str]) -> tuple[Grid, Header | None]:
    """The headings go above the first row that has their width and begins a stretch of numbers."""
    rows = grid.rows[:HEADER_SEARCH]
    numeric = [k for k, row in enumerate(rows) if sum(map(is_value, row)) > 1 and not is_comment(row)]
    if not numeric:
        return grid, None
    first = numeric[0]
    width = max(k + 1 for place in numeric for k, cell in enumerate(rows[place]) if not is_missing(cell))
    if not width <= len(headings) <= max(map(len, rows)):
        raise InputError(
            f'`headings` has {len(headings)} names, and the table {width} columns; name each, with "" to leave it out'
        )
    headed = replace(
        grid,
        rows=[*grid.rows[:first], list(headings), *grid.rows[first:]],
        numbers=[*grid.numbers[:first], grid.numbers[first], *grid.numbers[first:]],
    )
    return headed, Header(first, first + 1)


@dataclass
class _Section:
    """Rows with numbers that follow each other without a gap, and the rows of text that lead to them."""

    lead: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    headed: bool = False  # the table's header was repeated above it
    after_gap: bool = False


class _Body:
    """The rows below a header, up to the next header that differs from it. Rows are places in the grid."""

    def __init__(self, grid: Grid, header: Header, anchor: str | None) -> None:
        self.grid, self.header, self.anchor = grid, header, anchor
        self.next_header: Header | None = None
        self.next_above: list[int] = []
        sample = grid.rows[header.first : header.first + _SAMPLED_ROWS]
        named = names.time_places(grid.rows[header.named], anchor)
        self.times = named or [k for k, cell in enumerate(sample[0]) if is_moment(cell)]
        timed = list(itertools.takewhile(self._is_timed, sample)) or sample[:1]
        self.numeric = sorted({k for row in timed for k, cell in enumerate(row) if is_value(cell)} - {*self.times})
        self.headed: set[int] = set()
        self.sections = self._sections()

    def table(self, above: list[int], decimal: str | None) -> Table:
        grid = self.grid
        kept, breaks, outside = self._sorted_out()
        if self.next_header is not None:
            self.next_above = [place for place in outside if place > kept[-1]]
            outside = [place for place in outside if place < kept[-1]]
        columns, header_notes, used_above = named_columns(grid, self.header, kept)
        above = [place for place in above if place not in used_above]
        notes = [
            *grid.notes,
            *remarks.left_out(grid, above, "above"),
            *header_notes,
            *remarks.left_out(grid, [place for place in outside if place < kept[-1]], "within"),
            *remarks.left_out(grid, [place for place in outside if place > kept[-1]], "below"),
            *remarks.take_units(columns, (grid.rows[place] for place in (above + outside)[:HEADER_SEARCH])),
        ]
        numbers = np.array([grid.numbers[place] for place in kept])
        below = [row for row in grid.rows[self.header.named + 1 : self.header.first] if not is_unit_row(row)]
        title = remarks.title_of([*(grid.rows[place] for place in above), *below])
        return Table(columns, numbers, grid, decimal, notes, title, breaks, self.headed)

    def _is_timed(self, row: Row) -> bool:
        cell = row[self.times[0]] if self.times and self.times[0] < len(row) else ""
        if not isinstance(cell, str) or _PLAIN_TIME.fullmatch(cell):
            return True  # the quick way, for nearly all rows
        return has_time_at(row, self.times) if self.times else any(map(is_value, row))

    def _sections(self) -> list[_Section]:
        rows, numbers = self.grid.rows, self.grid.numbers
        sections = [_Section(rows=[self.header.first])]
        place = self.header.first + 1
        while place < len(rows):
            row = rows[place]
            timed = self._is_timed(row)
            header = None if timed else self._header_at(place)
            if header and not self._repeats(header):
                self.next_header = header
                break
            gap = numbers[place] > numbers[place - 1] + 1
            is_text = is_comment(row) or not (timed or header or any(map(is_value, row)) or self._belongs(row))
            if gap and len(filled(row)) == 1 and place + 1 < len(rows) and self._header_at(place + 1):
                is_text = True  # a date or a number as the next table's title
            if sections[-1].rows and (gap or is_text or header):
                sections.append(_Section())
            sections[-1].after_gap |= gap
            if header:
                sections[-1].headed = True
                place = header.first
                continue
            (sections[-1].lead if is_text else sections[-1].rows).append(place)
            place += 1
        return sections

    def _belongs(self, row: Row) -> bool:
        """Whether a row without numbers stays: one that names its run, or units that would change the numbers."""
        if is_unit_row(row) and any(k < len(row) and names.is_unit(row[k]) for k in self.numeric):
            return True
        headings = self.grid.rows[self.header.named]
        named = [names.key(heading) for heading, cell in zip(headings, row, strict=False) if not is_missing(cell)]
        return any(map(names.RUN_COLUMN.fullmatch, named)) and not has_word_at(row, [*self.times, *self.numeric])

    def _header_at(self, place: int) -> Header | None:
        rows = self.grid.rows[place : place + MAX_HEADER_ROWS + 2]
        if len(filled(rows[0])) < 2:
            return None
        own = self.grid.rows[self.header.named : self.header.first]
        if _same(rows[: len(own)], own) and any(map(self._is_timed, rows[len(own) : len(own) + 1])):
            return Header(place, place + len(own))
        if not names.time_places(rows[0], self.anchor) or is_unit_row(rows[0]) or self.grid.turned:
            return None
        if sum(map(is_word, rows[0])) < 2:
            return None
        found = header_by_time(rows, self.anchor)
        return Header(place, place + found.first) if found and found.named == 0 else None

    def _repeats(self, header: Header) -> bool:
        rows = self.grid.rows
        return _same(rows[header.named : header.first], rows[self.header.named : self.header.first])

    def _sorted_out(self) -> tuple[list[int], dict[int, str], list[int]]:
        """The rows of data, the titles at the breaks between them by their place among those, and all other rows."""
        rows = self.grid.rows
        kept: list[int] = []
        outside: list[int] = []
        breaks: dict[int, str] = {}
        waiting: list[int] = []  # the rows that were left out since the last data
        spaced = 2 * sum(len(section.rows) == 1 for section in self.sections) > len(self.sections) > 3
        foreign = False
        for section in self.sections:
            foreign = not section.headed and (foreign or self._has_own_header(section))
            count = 0 if foreign else self._data_count(section)
            waiting += section.lead
            if count and kept and (waiting or section.headed or not spaced):
                breaks[len(kept)] = remarks.title_of([rows[place] for place in waiting])
            if count and section.headed:
                self.headed.add(len(kept))
            if count:
                outside += waiting
                waiting = []
            kept += section.rows[:count]
            waiting += section.rows[count:]
        return kept, breaks, outside + waiting

    def _has_own_header(self, section: _Section) -> bool:
        """Whether another table begins here, such as a calibration, which has no time."""
        if not (section.lead and section.rows and section.after_gap and self.times):
            return False
        heading, row = self.grid.rows[section.lead[-1]], self.grid.rows[section.rows[0]]
        if is_comment(heading) or names.RUN_TITLE.fullmatch(remarks.text_of(heading)):
            return False
        places = [k for k, cell in enumerate(row) if is_value(cell)]
        return len(places) > 1 and all(has_word_at(heading, [k]) for k in places)

    def _data_count(self, section: _Section) -> int:
        """How many of a section's rows are data. The rest, at its end, are summaries and settings."""
        rows = self.grid.rows
        is_first = section is self.sections[0]
        if not (is_first or section.headed) and self.times:
            sample = [rows[place] for place in section.rows[:HEADER_SEARCH]]
            worded = len(sample) > 1 and all(map(self._is_labelled, sample))
            if worded or not any(map(self._may_be_reading, sample)):
                return 0
        count = len(section.rows)
        while count > is_first and self._closes(rows[section.rows[count - 1]]):
            count -= 1
        untimed = list(itertools.takewhile(lambda k: self._is_labelled(rows[k]), reversed(section.rows[:count])))
        for place in reversed(untimed):
            if not self._fills_the_columns(rows[place]) and place != self.header.first:
                return section.rows.index(place)
        return count

    def _is_labelled(self, row: Row) -> bool:
        """Whether the row has no time, and a word where the time or a reading belongs."""
        return bool(self.times) and not self._is_timed(row) and has_word_at(row, [*self.times, *self.numeric])

    def _may_be_reading(self, row: Row) -> bool:
        """A reading with a faulty time stays in the table, where it is refused with its place."""
        if _is_summary(row, self.times):
            return False
        if self._is_labelled(row):
            return len(self.numeric) > 1 and self._fills_the_columns(row)
        others = [cell for k, cell in enumerate(row) if k not in self.times and not is_missing(cell)]
        leads = self._is_timed(row[:1])  # in "Stirrer, 800, rpm" a number is under the time by chance
        if leads and not others:  # a lone date below elapsed times is that of the export
            return not is_moment(row[0]) or is_moment(self.grid.rows[self.header.first][0])
        if not leads and has_word_at(row, self.numeric):
            return 2 * sum(has_value_at(row, [k]) for k in self.numeric) > len(self.numeric)
        return leads or not all(map(is_word, others)) or self._belongs(row)

    def _fills_the_columns(self, row: Row) -> bool:
        if re.search(r"[:=]$", tidy(filled(row)[0])) or has_word_at(row, self.numeric):
            return False
        label = next(k for k, cell in enumerate(row) if not is_missing(cell))
        if has_value_at(row, self.numeric) and not filled(row[label + 1 : label + 2]):
            return True  # a setting's value follows its label at once
        return 2 * sum(has_value_at(row, [k]) for k in self.numeric) > len(self.numeric)

    def _closes(self, row: Row) -> bool:
        return _is_summary(row, self.times) or (not any(map(is_value, row)) and not self._belongs(row))


def _same(rows: Sequence[Row], others: Sequence[Row]) -> bool:
    def texts(row: Row) -> list[tuple[int, str]]:
        return [(k, tidy(cell)) for k, cell in enumerate(row) if tidy(cell)]

    return list(map(texts, rows)) == list(map(texts, others))


def _is_summary(row: Row, times: list[int]) -> bool:
    words = [cell for cell in row if is_word(cell)]
    if len(words) != 1 or not names.SUMMARY.fullmatch(names.key(words[0])):
        return False
    # Beside a time, "max" or "std" is a remark on a reading.
    return "total" in names.key(words[0]) or not has_value_at(row, times)
