"""Header rows as named columns, each with its unit and the part that it plays."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence

from pyomo_bio.data import names, remarks
from pyomo_bio.data.cells import Cell, is_missing, is_value, is_word, tidy
from pyomo_bio.data.grid import Grid
from pyomo_bio.data.header import Header, filled, filled_down, is_comment, is_unit_row
from pyomo_bio.data.table import Column
from pyomo_bio.data.unit_grammar import among_words, bare, is_familiar, is_multiplier, joined, time_unit
from pyomo_bio.errors import InputError

Cells = list[Sequence[Cell]]  # by column


def named_columns(grid: Grid, header: Header, body: list[int]) -> tuple[list[Column], list[str], list[int]]:
    """The columns of the rows at the places `body`, notes on what was left out, and the rows above that were used."""
    notes: list[str] = []
    width = max(map(len, grid.rows[header.named : header.first]))
    cells = _aligned(grid, body, width, notes)
    reader = _HeaderRows(grid, header, cells)
    columns = reader.columns()
    beside = _beside(columns)
    if beside:
        texts = [column.heading for column in beside if column.heading]
        texts += [remarks.text_of(row) for row in zip(*(column.cells for column in beside), strict=True)]
        notes.append(f"Not read as data, beside the table: {remarks.quoted(list(filter(None, texts)))}.")
    for index, column in enumerate(columns):
        counts_rows = index == 0 and [tidy(cell) for cell in column.sample[:2]] in (["0", "1"], ["1", "2"])
        if not column.name and column.sample and not counts_rows and column not in beside:
            texts = [tidy(cell) for cell in filled(column.cells)]
            notes.append(f"Column {index + 1} has no name, and was left out: {remarks.quoted(texts)}.")
    return [column for column in columns if column.name and column not in beside], reader.notes + notes, reader.above


def _aligned(grid: Grid, places: list[int], width: int, notes: list[str]) -> Cells:
    """The body by column. In a text file, a row that does not fit the header shows a cell cut in two, or lost."""
    body = [grid.rows[place] for place in places]
    cells: Cells = list(itertools.zip_longest(*body, fillvalue=""))
    padding: Cells = [[""] * len(body)] * (width - len(cells))
    if not grid.separator or grid.turned:
        return cells + padding
    while len(cells) > width and all(map(is_missing, cells[-1])):
        cells.pop()
    if len(cells) > width:
        empty = [k for k, column in enumerate(cells) if not any(column)]
        if len(empty) == len(cells) - width and min(map(len, body)) >= len(cells) and grid.separator != ",":
            notes.append(f"Field {empty[0] + 1} is empty in every row and has no heading, so it was skipped.")
            return [column for k, column in enumerate(cells) if k not in empty]
        if width in empty:  # remarks that an empty column sets apart
            return cells
        index = next(k for k, row in enumerate(body) if not all(map(is_missing, row[width:])))
        remedy = "put numbers with commas in quotes, or separate by ;" if grid.separator == "," else "name every column"
        raise InputError(f"row {grid.numbers[places[index]]} has more cells than the header; {remedy}")
    short = [k for k, row in enumerate(body) if len(row) < width]
    if short and not grid.separator.strip(" "):
        raise InputError(
            f"row {grid.numbers[places[short[0]]]} has fewer cells than the header, and spaces do not show which is "
            "missing; write NA in the gaps, and names without spaces"
        )
    return cells + padding


def _beside(columns: list[Column]) -> list[Column]:
    """Lists of settings that an empty column sets apart from the table: labels, each once, and their values."""
    stretches = [list(group) for used, group in itertools.groupby(columns, _is_used) if used]
    found = []
    for stretch in stretches if stretches[1:] else ():
        labels = filled(stretch[0].cells)
        if not all(map(is_word, labels)) or len(set(labels)) < len(labels) or len(stretch) > 3:
            continue
        if any(column.holds_values and names.time_rank(column.name, column.unit) > 1 for column in stretch):
            continue
        if stretch[1:] and any(not column.heading or is_value(column.heading) for column in stretch):
            found += stretch
        elif labels and stretch[1:] and len(labels) < len(stretch[0].cells) and stretch is not stretches[0]:
            found += stretch if len(filled(stretch[1].cells)) <= len(labels) else []
    return found


def _is_used(column: Column) -> bool:
    return bool(column.heading or column.sample)


class _HeaderRows:
    """`levels` are the rows that give names, `units` what the others say, and `above` the rows above that count."""

    def __init__(self, grid: Grid, header: Header, cells: Cells) -> None:
        self.grid, self.header, self.cells = grid, header, cells
        self.notes: list[str] = []
        self.above: list[int] = []
        self.levels = [self._texts(header.named)]
        self.units = [""] * len(cells)
        self.used = [k for k, column in enumerate(cells) if not all(map(is_missing, column))]
        self.times = names.time_places(self.levels[0])

    def columns(self) -> list[Column]:
        lacking = not _names_all(self.levels[0], self.used)
        self._read_below(lacking)
        shared_units = self._read_above(lacking)
        levels = self.levels
        for upper, lower in reversed(list(itertools.pairwise(levels))):
            for k in range(1, len(upper)):  # a merged cell holds its text at its left
                if not upper[k] and lower[k] and not names.time_places([upper[k - 1]]):
                    upper[k] = upper[k - 1]
        lower = [text or levels[0][k] for k, text in enumerate(levels[-1])]
        only_groups = _names_all(lower, self.used) and not any(map(_is_role, levels[-1]))
        columns = []
        for k, cells in enumerate(self.cells):
            parts = [level[k] for level in levels if level[k]]
            column = column_of(parts, self.units[k], cells)
            if only_groups and len(parts) == 2 and not (column.run or column.role):
                column.name = names.split_unit(parts[-1])[0]
            if not column.unit and shared_units[k] and k not in self.times:
                column.unit, column.unit_is_general = shared_units[k], True
            columns.append(column)
        self._name_runs_side_by_side(columns)
        keep_apart(columns)
        return columns

    def _texts(self, place: int) -> list[str]:
        row = ["" if not tidy(cell).strip("-") else tidy(cell) for cell in self.grid.rows[place]]
        return (row + [""] * len(self.cells))[: len(self.cells)]

    def _take_units(self, row: list[str]) -> None:
        units = ["" if names.UNIT_COLUMN.fullmatch(names.key(bare(text))) else bare(text) for text in row]
        self.units = list(map(joined, self.units, units))

    def _read_below(self, lacking: bool) -> None:
        for place in range(self.header.named + 1, self.header.first):
            row = self._texts(place)
            if is_unit_row(row) or any(names.is_unit(row[k]) for k in self.times):
                self._take_units(row)
            elif lacking and not is_comment(self.grid.rows[place]):
                compound = [text if is_familiar(text) and not text.isalpha() else "" for text in row]
                self._take_units(compound)
                self.levels.append(["" if unit else text for text, unit in zip(row, compound, strict=True)])
            else:
                units = [text if names.is_unit(text) else _familiar_unit_in(text) for text in row]
                for k in self.times:
                    units[k] = units[k] or among_words(row[k], of_time=True)[0]
                self._take_units(units)
                words = [text for text, unit in zip(row, units, strict=True) if text and text != unit]
                words = [word for word in dict.fromkeys(words) if not names.VALUE_ROLE.fullmatch(names.key(word))]
                if words:
                    number = self.grid.numbers[place]
                    self.notes.append(f"Not read as names, below the header (row {number}): {remarks.quoted(words)}.")

    def _read_above(self, lacking: bool) -> list[str]:
        """Takes the row above the names where it has units or further names. Returns the units of its groups."""
        place = self.header.named - 1
        shared = [""] * len(self.cells)
        if place < 0 or self.grid.numbers[place] != self.grid.numbers[place + 1] - 1:
            return shared
        top = self._texts(place)
        if top[0] and sum(map(bool, top)) == 1:  # one cell at the left is a title
            return shared
        if all(is_familiar(text) for text in top[1:] if text) and is_unit_row(top):
            self._take_units(top)
            self.above.append(place)
        elif lacking and len(self.levels) == 1:
            self.levels.insert(0, top)
            self.above.append(place)
        elif not any(map(is_value, top)):
            shared = [_familiar_unit_in(text) for text in filled_down(top)]
        return shared

    def _name_runs_side_by_side(self, columns: list[Column]) -> None:
        """Blocks that each have a time and the same quantities are runs, whatever their titles are."""
        lowest = [names.split_unit(text)[0] for text in self.levels[-1]]
        starts = [k for k, name in enumerate(lowest) if names.time_rank(name) == 3]
        if len(starts) < 2 or any(column.run or column.role for column in columns):
            return
        blocks = [range(start, end) for start, end in itertools.pairwise([*starts, len(columns)])]
        contents = {tuple(lowest[k] for k in block if lowest[k]) for block in blocks}
        quantities = contents.pop()[1:]
        if contents or not quantities or any(map(_is_role, quantities)):
            return
        titles = [self.levels[0][start] if self.levels[1:] else "" for start in starts]
        if len(quantities) == 1 and any(titles) and names.VALUE_COLUMN.fullmatch(names.key(quantities[0])):
            return  # the titles name the quantities
        if len(set(titles) - {""}) < len(titles):
            titles = [f"run {number}" for number in range(1, len(starts) + 1)]
        if any(names.REPLICATE_LABEL.fullmatch(names.key(title)) for title in titles):
            return
        for title, block in zip(titles, blocks, strict=True):
            for k in block:
                columns[k].name, columns[k].run = lowest[k], title
        self.notes.append(f"The blocks that stand side by side were read as {len(blocks)} runs.")


def _familiar_unit_in(text: str) -> str:
    unit = names.split_unit(text)[1]
    return unit if is_familiar(unit) else ""


def _names_all(row: list[str], used: list[int]) -> bool:
    """Whether this row alone gives each column a name of its own."""
    headings = [row[k] for k in used if not names.time_places([row[k]]) and (row[k] or k)]
    roles = [name for name, _ in map(names.split_unit, headings) if _is_role(name)]
    return "" not in headings and len(set(headings)) == len(headings) and len(roles) < max(len(headings), 1)


def _is_role(name: str) -> bool:
    key = names.key(name)
    return bool(names.VALUE_ROLE.fullmatch(key) or names.error_of(name) == "" or names.REPLICATE_COLUMN.match(key))


def column_of(parts: list[str], unit: str, cells: Sequence[Cell]) -> Column:
    """`parts` are the column's headings from the top down, and `unit` is from a row of units."""
    split = [names.split_unit(part) for part in parts]
    words = [name for name, _ in split if name]
    headed = [found for _, found in split if found]
    own = headed[-1] if headed else ""
    if headed[1:] and any(map(is_multiplier, headed)):
        own = joined(headed[0], own)
    same_time = time_unit(unit) and time_unit(unit) == time_unit(own)
    column = Column(" ".join(words), unit if same_time else joined(unit, own), cells, " ".join(parts).lstrip("# "))
    if len(words) == 2:
        upper, lower = words
        if names.RUN_LABEL.fullmatch(names.key(upper)) or names.VESSEL_CODE.fullmatch(names.key(upper)):
            column.name, column.run = lower, upper
        elif names.time_rank(lower, column.unit) > 1 or names.is_date_name(lower):
            column.name = lower
        elif names.VALUE_ROLE.fullmatch(names.key(lower)):
            column.name = upper
        elif names.RUN_LABEL.fullmatch(names.key(lower)):
            column.name, column.run = upper, lower
        elif names.REPLICATE_LABEL.fullmatch(names.key(lower)):
            column.name, column.role = upper, "replicate"
    elif names.REPLICATE_COLUMN.match(names.key(column.unit)) and column.name:
        column.role, column.unit = "replicate", ""
    elif base := names.replicate_of(column.name):
        column.name, column.role = base, "replicate"
    return column


def keep_apart(columns: list[Column]) -> None:
    """Columns such as "X (g/L)" and "X (OD)" keep their whole headings as names."""
    kinds = Counter(name for name, _ in {(column.name, column.unit) for column in columns if not column.run})
    for column in columns:
        if kinds[column.name] < 2 or names.time_rank(column.name, column.unit) or names.error_of(column.name) == "":
            continue
        in_heading = column.heading != column.name or not column.unit
        column.name = column.heading if in_heading else f"{column.name} ({column.unit})"
