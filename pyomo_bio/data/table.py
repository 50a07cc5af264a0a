"""A table: named columns of cells, and where they stand in their file."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyomo_bio.arrays import Array
from pyomo_bio.data import names
from pyomo_bio.data.cells import Cell, is_missing, is_moment, is_value, kind_of_word, tidy
from pyomo_bio.data.grid import Grid
from pyomo_bio.data.notation import BadCell, Notation, Numbers, Style, read_numbers
from pyomo_bio.errors import InputError, unknown


@dataclass(eq=False)
class Column:
    """`role` is "error" for another column's errors, and "replicate" for one of several columns of one quantity."""

    name: str
    unit: str
    cells: Sequence[Cell]
    heading: str = ""
    role: str = ""
    run: str = ""  # where the header itself names runs
    unit_is_general: bool = False  # it is from a remark on many columns, and may not mean this one

    @cached_property
    def style(self) -> Style:
        return Style.of(self.cells)

    @cached_property
    def sample(self) -> list[Cell]:
        return list(itertools.islice(itertools.filterfalse(is_missing, self.cells), 25))

    @property
    def holds_moments(self) -> bool:
        return 2 * sum(map(is_moment, self.sample)) > len(self.sample)

    @property
    def holds_values(self) -> bool:
        cells = [cell for cell in self.sample if not kind_of_word(cell)]
        return 2 * sum(map(is_value, cells)) >= len(cells) > 0

    @property
    def labels(self) -> list[str]:
        texts = {cell: "" if is_missing(cell) else tidy(cell) for cell in set(self.cells)}
        return [texts[cell] for cell in self.cells]


@dataclass(eq=False)
class Table:
    """`breaks` has the title, or an empty text, above each row that follows a gap, a remark or the header again."""

    columns: list[Column]
    rows: Array  # the number of each row in the file
    grid: Grid
    decimal: str | None
    notes: list[str] = field(default_factory=list)
    title: str = ""
    breaks: dict[int, str] = field(default_factory=dict)
    headed: set[int] = field(default_factory=set)  # the breaks at which the header stands again

    @cached_property
    def _style(self) -> Style:
        style = Style()
        for column in self.columns:
            if column.holds_values and not column.holds_moments:
                style |= column.style
        return style

    def head(self, count: int) -> Table:
        """The first rows."""
        columns = [replace(column, cells=column.cells[:count]) for column in self.columns]
        return Table(columns, self.rows[:count], self.grid, self.decimal)

    def place(self, column: Column, index: int) -> str:
        row, across = ("column", "row") if self.grid.turned else ("row", "column")
        sheet = f"sheet {self.grid.sheet!r}, " if self.grid.sheet else ""
        return f"{sheet}{row} {self.rows[index]}, {across} {column.heading or column.name!r}"

    def numbers(self, column: Column, rows: Array | None = None, unit: str | None = None) -> Numbers:
        cells = column.cells if rows is None or len(rows) == len(self.rows) else [column.cells[k] for k in rows]
        notation = Notation(self.decimal, column.style, self._style, self.grid.separator)
        try:
            return read_numbers(cells, notation, column.unit if unit is None else unit)
        except BadCell as error:
            index = error.index if rows is None else rows[error.index]
            raise InputError(f"{self.place(column, index)}: {error.reason}") from None

    def named(self, wanted: str, kind: str) -> list[Column]:
        exact = [column for column in self.columns if column.heading == tidy(wanted)]
        exact = exact or [c for c in self.columns if c.unit and names.key(c.heading) == names.key(wanted)]
        name = names.matching(wanted, dict.fromkeys(column.name for column in self.columns)) if not exact else ""
        if name is None and (shorter := [c for c in self.columns if names.abridges(wanted, c.name, c.heading)]):
            return shorter
        if name is None:
            raise unknown(kind, wanted, [column.name for column in self.columns])
        return exact or [column for column in self.columns if column.name == name]
