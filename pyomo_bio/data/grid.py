"""Files and frames as grids of cells. Nothing here knows what a cell means."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo_bio import progress
from pyomo_bio.data.cells import Cell, Formatted, is_missing, is_moment, is_value, tidy
from pyomo_bio.errors import InputError

MAX_BYTES = 200_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 5000
MAX_CELLS = 20_000_000
_SEPARATORS = ("\t", ";", "|", ",", "  ", " ")  # by preference, for remarks hold commas and spaces too
_SAMPLED_LINES = 300
_COMPARED_ROWS = 20  # that show how long a whole row and its last cell are
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass
class Grid:
    """The rows that hold anything, with their `numbers` as an editor or a spreadsheet counts them."""

    rows: list[Sequence[Cell]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    sheet: str = ""
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    turned: bool = False
    first_year: int = 1900  # from which a workbook counts its days

    def fill(self, rows: Iterable[tuple[int, Sequence[Cell]]]) -> Grid:
        cells = 0
        for number, row in rows:
            cells += len(row)
            _refuse_past_limits(number, len(row), cells)
            if number % 5000 == 0:
                progress.report(f"row {number}")
            if not all(map(is_missing, row)):
                self.rows.append(row)
                self.numbers.append(number)
        return self

    def transposed(self) -> Grid:
        turned = Grid(
            sheet=self.sheet, separator=self.separator, notes=self.notes, turned=True, first_year=self.first_year
        )
        return turned.fill(enumerate(itertools.zip_longest(*self.rows, fillvalue=""), 1))


def _refuse_past_limits(rows: int, columns: int, cells: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"a table may have {limit:,} {what}, and this one has more; thin it out or split it")


def file_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file; name the file that holds the table")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"a data file may have {MAX_BYTES // 10**6} MB; thin it out or split it")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"the file cannot be read ({getattr(error, 'strerror', error)}); check the path") from None


def text_grid(data: bytes, encoding: str | None = None, growing: bool = False) -> Grid:
    if growing and data.count(0, 0, 4000) > min(len(data), 4000) / 4:  # UTF-16, perhaps cut within a character
        data = data[: len(data) - len(data) % 2]
    text, notes = _decode(data, encoding)
    grid = _text_grid(text, notes)
    if growing and text.rstrip("\0\x1a")[-1:] not in "\r\n":
        _drop_unfinished(grid, len(re.findall(r"\r\n?|\n", text)) + 1)
    return grid


def _drop_unfinished(grid: Grid, number: int) -> None:
    """Leave out what may be cut off of the row `number`, which has no line end. Many whole files lack one too."""
    if len(grid.rows) < 2 or grid.numbers[-1] != number:
        return
    *earlier, last = grid.rows[-_COMPARED_ROWS - 1 :]
    if len(last) < max(map(len, earlier)):
        del grid.rows[-1], grid.numbers[-1]
        grid.notes.append(f"Row {number} is still being written, and was left out.")
        return
    above = [str(row[-1]).strip() for row in earlier if len(row) == len(last) and is_value(row[-1])]
    cell = str(last[-1]).strip()
    if cell and not (above and is_value(cell) and len(cell) >= max(map(len, above))):
        grid.rows[-1] = [*last[:-1], ""]
        grid.notes.append(f"Row {number} has no line end, so its last cell may be cut off, and was left out.")


def frame_grid(frame: Any) -> Grid:
    """A pandas frame, whose index counts as columns where it has a name or holds times, or a dict of columns."""
    if hasattr(frame, "reset_index") and hasattr(frame, "columns"):
        if any(frame.index.names) or frame.index.dtype.kind in "mMf":
            clash = frame.index.name in frame.columns
            unnamed = frame.index.nlevels == 1 and frame.index.name is None
            frame = (frame.rename_axis("index time") if unnamed else frame).reset_index(drop=clash)
        names, columns = list(frame.columns), [frame.iloc[:, k].tolist() for k in range(frame.shape[1])]
    elif hasattr(frame, "keys"):
        names = list(frame.keys())
        try:
            columns = [list(frame[name]) for name in names]
        except TypeError:
            raise InputError("each column must be a list of values") from None
        if len(set(map(len, columns))) > 1:
            lengths = ", ".join(f"{name} has {len(column)}" for name, column in zip(names, columns, strict=True))
            raise InputError(f"the columns differ in length ({lengths}); fill the gaps with None")
    else:
        raise InputError(f"expected a file's path, a pandas frame or a dict of columns, not {type(frame).__name__}")
    levels = [name if isinstance(name, tuple) else (name,) for name in names]
    header = [[str(part) for part in row] for row in itertools.zip_longest(*levels, fillvalue="")]
    header = [["" if part.startswith("Unnamed: ") else part for part in row] for row in header]
    body = ([as_cell(cell) for cell in row] for row in zip(*columns, strict=True))
    return Grid().fill(enumerate(itertools.chain[Sequence[Cell]](header, body), 1))


def as_cell(value: Any, first_year: int = 1900) -> Cell:
    """A number stays one. Times become text that has one meaning only."""
    if type(value) is float:
        return "" if math.isnan(value) else value
    if value is None or isinstance(value, str):
        return value or ""
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if value is None or str(value) == "NaT":
        return ""
    if isinstance(value, dt.timedelta):
        return Formatted.of(value.total_seconds() / 3600, "h")
    if isinstance(value, dt.datetime) and value.year == first_year:  # a spreadsheet's clock time past 24:00
        day_zero = dt.datetime(1899, 12, 31) if first_year == 1900 else dt.datetime(first_year, 1, 1)
        return f"{(value - day_zero).days * 24 + value.hour}:{value:%M:%S}"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return as_cell(float(value))
    return str(value)


def _decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or encoding or "utf-8"), []
    except LookupError:
        raise InputError(f'{encoding!r} is no known `encoding`; give one such as "cp1250"') from None
    except UnicodeError:
        if (marked or encoding) and marked != "utf-8-sig":
            raise InputError(
                f"the file is not text in {marked or encoding}; check `encoding`, or save it as CSV"
            ) from None
    text = data.decode("utf-8-sig", "surrogateescape")
    western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(western), ["Text that is not UTF-8 was read as cp1252; `encoding` names another code page."]


def _text_grid(text: str, notes: list[str]) -> Grid:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    _refuse_past_limits(text.count("\n"), 0, 0)
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:4000])) > 20:
        raise InputError("the file is neither text nor an .xlsx workbook; export it as CSV")
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        sample = [line[:2000] for line in itertools.islice(filter(str.strip, lines), _SAMPLED_LINES)]
        merits = {candidate: _merit(sample, candidate) for candidate in _SEPARATORS}
        separator = next(candidate for candidate, merit in merits.items() if merit >= 0.7 * max(merits.values()))
    _refuse_past_limits(0, 0, text.count(separator) if separator.strip(" ") else 0)
    grid = Grid(separator=separator, notes=notes)
    return grid.fill(_split(lines, separator))


def _merit(lines: list[str], separator: str) -> int:
    """How much of the text falls into numbers, dates and gaps. A wrong separator cuts numbers or leaves them joined."""
    rows = [row for line in lines for _, row in _split([line + '"' * (line.count('"') % 2)], separator) if len(row) > 1]
    if separator == " ":  # spaces also part the words of a remark, and a date from its clock time
        rows = [row for row in rows if 2 * sum(map(is_value, row)) >= len(row) and not all(map(is_moment, row))]
    return sum(len(tidy(cell).replace(" ", "")) for row in rows for cell in row if is_value(cell))


def _split(lines: list[str], separator: str) -> Iterable[tuple[int, list[str]]]:
    if not separator.strip(" "):
        field = r'"[^"]*"|[^ \t]+(?: [^ \t]+)*' if separator == "  " else r'"[^"]*"|[^ \t(\[]+ [(\[]\S*|[^ \t]+'
        for number, line in enumerate(lines, 1):
            yield number, [cell.strip('"') for cell in re.findall(field, re.sub(r"^# +(?=\w)", "#", line))]
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # An unclosed quote in a remark would swallow the rows below it without a trace.
            if reader.line_num > number and _swallowed(row, separator):
                raise csv.Error
            yield number, row
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f'row {number} opens a quotation mark (") that is never closed; remove it') from None


def _swallowed(row: list[str], separator: str) -> bool:
    inner = [line.split(separator) for cell in row for line in cell.split("\n")[1:]]
    return any(len(cells) >= max(len(row) - 1, 2) and any(map(is_value, cells)) for cells in inner)
