"""A report as files: report.html, result.json, tables.xlsx, its recipes, and a file for each table and figure."""

from __future__ import annotations

import io
import itertools
import json
import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_bio import plotting, progress
from pyomo_bio.arrays import plain
from pyomo_bio.errors import InputError
from pyomo_bio.report.report import Report
from pyomo_bio.spreadsheets import as_csv, as_workbook

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130
_COMPRESSION = 3  # of zlib. Its usual 6 takes twice as long, for little less.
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
            save_recipes(report, folder)
            sections, sheets, used = [], {}, set[str]()
            for part in report.parts:
                frames = {**part.tables, **{name: make() for name, make in part.long_tables.items()}}
                for name, frame in frames.items():
                    path = _unused(folder, name, ".csv", used)
                    path.write_bytes(as_csv(frame))
                    sheets[path.stem] = _sheet_rows(path.stem, frame)
                pictures = {}
                for name, draw in (part.figures | part.detail_figures).items():
                    progress.report(name)
                    path = _unused(folder, name, ".png", used)
                    pictures[name] = _png(draw())
                    path.write_bytes(pictures[name])
                sections.append(html.Section(part, {name: frames[name] for name in part.long_tables}, pictures))
            (folder / "report.html").write_text(html.page(report, sections), encoding="utf-8", errors="replace")
            (folder / "tables.xlsx").write_bytes(as_workbook(sheets))
    except OSError as error:
        raise InputError(
            f"cannot write {error.filename!r} ({error.strerror}); close it, or choose another folder", "--out"
        ) from None


def save_recipes(report: Report, folder: Path) -> None:
    for part in report.parts:
        for name, recipe in part.recipes.items():
            recipe.save((folder / name).parent, (folder / name).name)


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
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer = io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    plotting.lay_out_plain(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables beside the figure show such a name in full
        # `savefig` would lay the figure out and draw it twice.
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": _COMPRESSION})
    return buffer.getvalue()


def _sheet_rows(name: str, frame: pd.DataFrame) -> list[Sequence[Any]]:
    if frame.size > _MAX_SHEET_CELLS:
        return [[f"This table has {len(frame):,} rows; see {name}.csv."]]
    return [list(frame.columns), *frame.itertuples(index=False)]
