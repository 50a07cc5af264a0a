"""The sheets of an .xlsx workbook as grids, with what their cells' formats and formulas say."""

from __future__ import annotations

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from pyomo_bio.data.cells import Cell, Formatted, tidy
from pyomo_bio.data.formulas import mark_uncomputed
from pyomo_bio.data.grid import Grid, as_cell
from pyomo_bio.data.unit_grammar import is_familiar
from pyomo_bio.errors import InputError

_MAX_UNPACKED = 500_000_000
# The end of a formula that no result follows, or the result 0.
_DOUBTFUL_FORMULA = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)(?!\s*<(?:\w+:)?v>(?!0(?:\.0*)?<|<))")
_ASKS_TO_COMPUTE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def workbook_grids(data: bytes, sheet: str | None) -> list[Grid]:
    """One grid for each visible sheet, or for the one that is named."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and extensions, never values
            return _grids(data, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever the damaged part happens to cause
        raise InputError(f"this is no readable .xlsx workbook ({error}); save it again as .xlsx or CSV") from None


def _grids(data: bytes, sheet: str | None) -> list[Grid]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED:
        raise InputError(f"a workbook may unpack to {_MAX_UNPACKED // 10**6} MB; thin it out, or save it as CSV")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    hidden = [page.title for page in book.worksheets if page not in pages]
    notes = [f"The hidden sheet {title!r} was left out; `sheet` reads it." for title in hidden if sheet is None]
    if sheet is not None:
        pages = [page for page in book.worksheets if tidy(page.title).casefold() == tidy(sheet).casefold()]
        if not pages:
            raise InputError(f"there is no `sheet` {sheet!r}; the sheets are {book.sheetnames}")
    first_year = 1904 if book.epoch.year == 1904 else 1900
    grids = []
    for page in pages:
        page.reset_dimensions()  # many programs write a wrong size
        rows = (_cells(row, first_year) for row in page.iter_rows())
        grids.append(Grid(sheet=page.title, notes=notes, first_year=first_year).fill(enumerate(rows, 1)))
    parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
    if any(_DOUBTFUL_FORMULA.search(archive.read(name)) for name in parts):
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
        asks = "xl/workbook.xml" in archive.namelist() and _ASKS_TO_COMPUTE.search(archive.read("xl/workbook.xml"))
        for grid in grids:
            mark_uncomputed(grid, book[grid.sheet], formulas[grid.sheet], distrusted=bool(asks))
    return grids


def _cells(row: Sequence[Any], first_year: int) -> list[Cell]:
    cells = list(row)
    while cells and cells[-1].value is None:
        cells.pop()
    return [_cell(cell, first_year) for cell in cells]


def _cell(cell: Any, first_year: int) -> Cell:
    value = as_cell(cell.value, first_year)
    if type(value) is not float or not cell.has_style:
        return value
    unit, factor = _unit_of_format(cell.number_format)
    return Formatted.of(float(f"{value * factor:.15g}"), unit) if unit else value


@functools.lru_cache(256)
def _unit_of_format(number_format: str) -> tuple[str, float]:
    """The unit that a format such as 0.0% or 0.0 "mg/L" shows, and the factor by which it shows the number."""
    positive = number_format.split(";")[0]
    literal = r'"([^"]*)"|\\(.)'
    code = re.sub(rf"{literal}|[_*].|\[[^\]]*\]", "", positive).strip()
    if "%" in code:
        return "%", 100.0
    text = tidy("".join(quoted or escaped for quoted, escaped in re.findall(literal, positive)))
    scaled = code.endswith(",")  # it shows thousands, and its text belongs to those
    return (text if text and not scaled and is_familiar(text) else ""), 1.0
