"""A report as files: report.html, result.json, tables.xlsx, a CSV for each table and a PNG for each figure."""

from __future__ import annotations

import io
import itertools
import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_bio import progress
from pyomo_bio.arrays import plain
from pyomo_bio.errors import InputError
from pyomo_bio.report.report import Report
from pyomo_bio.result import cell_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAX_SHEET_CELLS = 100_000  # a workbook is slow to write, and the CSV has every row


def as_json(data: dict[str, Any]) -> str:
    return json.dumps(plain(data), indent=1, allow_nan=False)


def prepare(folder: Path) -> None:
    """Make the folder and try it, before any long work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {str(folder)!r} ({error.strerror}); choose another", "--out"
        ) from None


def write(report: Report, folder: Path) -> None:
    from pyomo_bio.report import html

    try:
        with progress.task("writing the report"):
            (folder / "result.json").write_text(as_json(report.data) + "\n", encoding="utf-8")
            sections, sheets, used = [], {}, set[str]()
            for part in report.parts:
                frames = {**part.tables, **{name: make() for name, make in part.long_tables.items()}}
                for name, frame in frames.items():
                    path = _unused(folder, name, ".csv", used)
                    path.write_bytes(as_csv(frame))
                    sheets[path.stem] = frame
                pictures = {}
                for name, draw in part.figures.items():
                    progress.report(name)
                    path = _unused(folder, name, ".png", used)
                    pictures[name] = _png(draw())
                    path.write_bytes(pictures[name])
                sections.append(html.Section(part, {name: frames[name] for name in part.long_tables}, pictures))
            (folder / "report.html").write_text(html.page(report, sections), encoding="utf-8", errors="replace")
            write_workbook(sheets, folder / "tables.xlsx")
    except OSError as error:
        raise InputError(
            f"cannot write {error.filename!r} ({error.strerror}); close it, or choose another folder", "--out"
        ) from None


def _unused(folder: Path, name: str, ending: str, used: set[str]) -> Path:
    """A name that stays in the folder, and that no other part has taken, even where case does not count."""
    stem = re.sub(r"[^\w-]", "_", name)[:28]
    file = next(
        file
        for count in itertools.count(1)
        if (file := f"{stem}{f'_{count}' * (count > 1)}{ending}").casefold() not in used
    )
    used.add(file.casefold())
    return folder / file


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables beside the figure show such a name in full
        figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def write_workbook(frames: dict[str, pd.DataFrame], path: Path) -> None:
    """One sheet for each table. Text is stored as text, so none of it is ever a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        value = plain(value)
        if value is None or isinstance(value, int | float):
            return value
        text = WriteOnlyCell(sheet, cell_text(value)[:32767])
        text.data_type = "s"
        return text

    with path.open("wb") as file:
        for name, frame in frames.items():
            sheet = book.create_sheet(name[:31])
            rows = [list(frame.columns), *frame.itertuples(index=False)] if frame.size <= _MAX_SHEET_CELLS else None
            for row in rows or [[f"This table has {len(frame):,} rows; see {name}.csv."]]:
                sheet.append([cell(sheet, value) for value in row])
        book.save(file)


def as_csv(frame: pd.DataFrame) -> bytes:
    text: str = frame.map(_inert).rename(columns=_inert).to_csv(index=False)
    # Without a byte-order mark, Excel reads the file in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
