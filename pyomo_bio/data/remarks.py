"""Text around a table: it is quoted in a note, and searched for titles and units."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from pyomo_bio.data import names
from pyomo_bio.data.cells import is_word, tidy
from pyomo_bio.data.grid import Grid
from pyomo_bio.data.header import Row, filled
from pyomo_bio.data.table import Column
from pyomo_bio.data.unit_grammar import is_familiar, time_unit

_QUOTED = 12  # texts in one note
_WIDTH = 70  # characters of each
_ALL_COLUMNS = re.compile(r"(all)?(conc(entrations?)?|values?|data|results?|readings?|konzentration(en)?)?")
_STATEMENT = re.compile(
    r"(?i)(?:units? of )?(.*?)"
    r"(?:[ _]?\bunits?\b[ :=]*| (?:is |are )?(?:given |measured |reported )?in | ?[:=] ?)(.+?)\.?"
)


def text_of(row: Row) -> str:
    return " ".join(map(tidy, filled(row))).lstrip("# ")


def quoted(texts: Sequence[str]) -> str:
    listed = ", ".join(repr(text if len(text) <= _WIDTH else f"{text[:_WIDTH]}...") for text in texts[:_QUOTED])
    return f"{listed} and {len(texts) - _QUOTED:,} more" if len(texts) > _QUOTED else listed


def left_out(grid: Grid, places: Sequence[int], where: str) -> list[str]:
    """The note on rows of the grid that are no data, if there are any."""
    if not places:
        return []
    spans: list[list[int]] = []
    for before, place in zip([-2, *places], places, strict=False):
        if place != before + 1:
            spans.append([])
        spans[-1].append(grid.numbers[place])
    numbers = [f"{span[0]} to {span[-1]}" if span[1:] else str(span[0]) for span in spans]
    listed = ", ".join(numbers[:_QUOTED]) + (", ..." if numbers[_QUOTED:] else "")
    word = ("column" if grid.turned else "row") + ("s" if places[1:] else "")
    sheet = f" in the sheet {grid.sheet!r}" if grid.sheet else ""
    texts = [text_of(grid.rows[place]) for place in places]
    return [f"Not read as data, {where} the table{sheet} ({word} {listed}): {quoted(texts)}."]


def title_of(rows: Sequence[Row]) -> str:
    """What the rows above some data call them: the last that names a run, or else the last lone text."""
    for row in reversed(rows):
        if len(filled(row)) <= 2 and names.RUN_TITLE.fullmatch(text_of(row)):
            return text_of(row)
    lone = [row for row in rows if len(filled(row)) == 1]
    return text_of(lone[-1]) if lone else ""


def take_units(columns: Sequence[Column], rows: Iterable[Row]) -> list[str]:
    """Gives columns without a unit the one in a remark such as "Time unit: min" or "All values in mg/L"."""
    statements = [found for row in rows for found in _statements(row)]
    notes = []
    for subject, unit, text in sorted(statements, key=lambda item: bool(_ALL_COLUMNS.fullmatch(item[0]))):
        general = bool(_ALL_COLUMNS.fullmatch(subject)) and not time_unit(unit)
        for column in (column for column in columns if not column.unit):
            rank = names.time_rank(column.name)
            if rank == 3 and time_unit(unit):
                applies = names.time_rank(subject) == 3 and not column.holds_moments
            else:
                applies = subject == names.key(column.name) or (general and not rank and column.holds_values)
            if applies:
                column.unit, column.unit_is_general = unit, general
                notes.append(f"The unit {unit} was taken from the remark {quoted([text])}.")
    return list(dict.fromkeys(notes))


def _statements(row: Row) -> Iterable[tuple[str, str, str]]:
    """The key of a subject, its unit, and the words that say so."""
    cells = filled(row)
    pair = [": ".join(map(tidy, cells)).replace("::", ":")] if len(cells) == 2 else []
    for text in pair + [tidy(cell) for cell in cells if is_word(cell)]:
        for clause in re.split(r"[;,] ", text.lstrip("# ")[:300]):
            found = _STATEMENT.fullmatch(clause)
            subject, unit = found.groups() if found else names.split_unit(clause)
            if is_familiar(unit) and not re.match(r"\d(?![/eE]|0 ?[\^eE])", unit):  # "Volume: 2 L" states no unit
                yield names.key(subject), unit, clause
