"""The runs in one source, whose sheets may each hold several tables."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bio.data import names
from pyomo_bio.data.blocks import find_tables
from pyomo_bio.data.grid import Grid, file_bytes, frame_grid, text_grid
from pyomo_bio.data.layout import MAX_RUNS, Hints, Layout
from pyomo_bio.data.remarks import quoted
from pyomo_bio.data.run import Run, Series
from pyomo_bio.data.table import Table
from pyomo_bio.data.units import HOURS
from pyomo_bio.data.workbook import workbook_grids
from pyomo_bio.errors import InputError, located

Source = str | os.PathLike[str] | Any


def _grids(source: Source, hints: Hints) -> list[Grid]:
    """A file's content decides how it is read, and not its ending."""
    if not isinstance(source, str | os.PathLike):
        return [frame_grid(source)]
    data = file_bytes(Path(source))
    if data.startswith(b"PK\x03\x04"):
        return workbook_grids(data, hints.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or one with a password; save it as .xlsx or CSV")
    if hints.sheet is not None:
        raise InputError("only a workbook has sheets, and this is a text file; remove `sheet`")
    return [text_grid(data, hints.encoding, hints.growing)]


def tables_in(source: Source, hints: Hints) -> list[tuple[Grid, list[Table]]]:
    """Each grid that holds anything, with its tables."""
    grids = [grid for grid in _grids(source, hints) if grid.rows]
    if not grids:
        raise InputError("it is empty; export the data again")
    found = [(grid, find_tables(grid, hints.time, hints.decimal, hints.headings)) for grid in grids]
    if not any(tables for _, tables in found):
        raise InputError(
            "there is no table with a row of names, such as time, X, S, and rows of numbers below it; "
            'if the file has numbers only, name its columns with `headings = ["time (h)", "X", "S"]`'
        )
    return found


def file_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else ""


def runs_in(source: Source, hints: Hints, keep_early: bool = False) -> list[Run]:
    file = file_of(source)
    with located(file=file):
        found = tables_in(source, hints)
        any_timed = any(_has_time(table, hints) for _, tables in found for table in tables)
        notes, sheets = [], []
        for grid, tables in found:
            kept = [table for table in tables if _has_time(table, hints) or not any_timed]
            if not kept:
                notes.append(f"The sheet {grid.sheet!r} has no table with a time, and was left out.")
                continue
            for table in (table for table in tables if table not in kept):
                headings = quoted([column.heading for column in table.columns])
                notes += [*table.notes, f"The table of {headings} from row {table.rows[0]} has no readings in time."]
            sheets.append((grid.sheet, _runs_of_sheet(kept, hints, keep_early)))
        runs = []
        for sheet, own in sheets:
            for run in own:
                name = "/".join(filter(None, (sheet if sheets[1:] else "", run.name))) or Path(file).stem or "run"
                runs.append(replace(run, name=name, source=file, notes=(*notes, *run.notes)))
        return runs


def _runs_of_sheet(tables: list[Table], hints: Hints, keep_early: bool) -> list[Run]:
    """Tables below each other are runs, unless each has other quantities than the rest."""
    if len(tables) > MAX_RUNS:
        raise InputError(f"a file may hold {MAX_RUNS} tables, and this one has more; split the file")
    found = [list(Layout(table, hints, keep_early).runs()) for table in tables]
    if len(found) == 1:
        return found[0]
    titles = [table.title for table in tables]
    quantities = [names.key(name) for runs in found for run in runs for name in run.columns]
    titled = len({title for title in titles if names.RUN_TITLE.fullmatch(title)}) > 1
    if not titled and len(set(quantities)) == len(quantities) and all(len(runs) == 1 for runs in found):
        merged = merged_run([runs[0] for runs in found])
        return [replace(merged, notes=(*merged.notes, f"The {len(tables)} tables were joined as one run."))]
    if len(set(titles) - {""}) < len(titles):
        titles = [f"table {number}" for number in range(1, len(tables) + 1)]
    note = f"The {len(tables)} tables were read as separate runs; `select` chooses among them."
    return [
        replace(
            run,
            name=run.name if runs[1:] and title in run.name else f"{title} {run.name}".strip(),
            notes=(*run.notes, note),
        )
        for title, runs in zip(titles, found, strict=True)
        for run in runs
    ]


def _has_time(table: Table, hints: Hints) -> bool:
    if hints.time is not None:
        return any(names.key(column.name) == names.key(names.split_unit(hints.time)[0]) for column in table.columns)
    timed = any(names.time_rank(column.name, column.unit) or column.holds_moments for column in table.columns)
    times = [column for column in table.columns if names.time_rank(column.name, column.unit) > 1]
    return timed and sum(column.holds_values or column in times[:1] for column in table.columns) > 1


def on_clock_of(run: Run, series: Series, other: Run) -> Series:
    """A series of another file, in this run's unit of time and, where both have dates, from its time 0."""
    shift = 0.0 if run.origin is None or other.origin is None else other.origin - run.origin
    return series.retimed(HOURS[other.time_unit] / HOURS[run.time_unit] if other.time_unit else 1.0, shift)


def merged_run(parts: list[Run]) -> Run:
    if not parts:
        raise InputError("name at least one file")
    first = min(parts, key=lambda run: (not run.time_unit, np.inf if run.origin is None else run.origin))
    columns: dict[str, Series] = {}
    notes = [note for part in parts for note in part.notes if part is first or not note.startswith("Time 0")]
    for part in parts:
        if not part.time_unit and first.time_unit not in ("", "h"):
            raise InputError(
                f"the times in {first.source!r} are in {first.time_unit}, but those here have no unit; "
                "add it to the heading, as in `t (h)`",
                file=part.source,
            )
        for name, series in part.columns.items():
            if name in columns:
                raise InputError(f"another of the joined files has a column {name!r} too; rename one", file=part.source)
            columns[name] = on_clock_of(first, series, part)
    unreadable = {name: f"{part.source}: {why}" for part in parts for name, why in part.unreadable.items()}
    return replace(
        first,
        name=parts[0].name,
        columns=columns,
        unreadable=unreadable,
        notes=tuple(dict.fromkeys(notes)),
        time_source="; ".join(dict.fromkeys(part.time_source for part in parts)),
    )
