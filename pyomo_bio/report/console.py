"""A report on the terminal."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pyomo_bio.report.report import Report
from pyomo_bio.result import cell_text

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 60


def show(report: Report) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 200
    for part in report.parts:
        if not (part.facts or part.tables or part.notes):
            continue  # it has only what goes to files
        console.print(Text(cell_text(part.title), style="bold"))
        width = max(map(len, part.facts), default=0)
        for label, value in part.facts.items():
            console.print(Text(f"  {label:<{width}}  {cell_text(value)}"), soft_wrap=True)
        for frame in part.tables.values():
            _show_table(console, frame)
        for note in part.notes:
            console.print(Text(f"  {cell_text(note)}", style="yellow"), soft_wrap=True)
        console.print()


def _show_table(console: Console, frame: pd.DataFrame) -> None:
    """Columns that do not fit go into further tables, so that no number is cut."""
    if frame.empty:
        return
    every = math.ceil(len(frame) / _MAX_ROWS)
    shown = frame.iloc[sorted({*range(0, len(frame), every), len(frame) - 1})]
    columns = [
        (cell_text(name), [cell_text(value) for value in values.tolist()], values.dtype.kind in "fiu")
        for name, values in shown.items()
    ]
    first, *rest = [column for column in columns if any(column[1])]
    widths = [min(max(map(len, [name, *cells])), 40) + 3 for name, cells, _ in [first, *rest]]
    groups, room = [[first]], console.width - widths[0]
    for column, width in zip(rest, widths[1:], strict=True):
        if width > room and len(groups[-1]) > 1:
            groups, room = [*groups, [first]], console.width - widths[0]
        groups[-1].append(column)
        room -= width
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD)
        for name, _, is_numeric in group:
            table.add_column(Text(name), justify="right" if is_numeric else "left", no_wrap=is_numeric, overflow="fold")
        for row in zip(*(cells for _, cells, _ in group), strict=True):
            table.add_row(*map(Text, row))
        console.print(table)
    if every > 1:
        console.print(f"  {len(shown)} of {len(frame)} rows are shown; --out and --json give them all.")
