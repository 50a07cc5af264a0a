"""The cells of a column as numbers, with one decimal mark and in one unit."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.cells import (
    ABOVE,
    BELOW,
    EXACT,
    GROUPED,
    OTHER_MARK,
    Cell,
    Formatted,
    Uncomputed,
    as_reading,
    is_missing,
    kind_of_word,
    marks_of,
    tidy,
)
from pyomo_bio.data.unit_grammar import is_familiar, parse
from pyomo_bio.data.units import converted, convertible
from pyomo_bio.errors import InputError

_PLAIN = re.compile(r"[-+\d.,eE \n]*", re.ASCII)


@dataclass(frozen=True)
class Style:
    """The decimal marks that some cells prove, and those of them that came with grouped thousands."""

    marks: frozenset[str] = frozenset()
    grouped: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> Style:
        # Only the places of the marks and of a leading zero matter, so a long column has few shapes.
        text = "\n".join(cell for cell in cells if isinstance(cell, str))
        shapes = set(text.translate(str.maketrans("23456789", "1" * 8)).replace("10", "11").split("\n"))
        shapes = set(re.sub(r"(?<=[\d.,])0", "1", "\n".join(shapes)).split("\n"))
        readings = (as_reading(tidy(shape)) for shape in shapes if len(shape) < 60)
        found = {
            marks for reading in readings if reading and (marks := marks_of(reading[2])) and marks[0] in OTHER_MARK
        }
        return cls(frozenset(mark for mark, _ in found), frozenset(mark for mark, grouped in found if grouped))

    def __or__(self, other: Style) -> Style:
        return Style(self.marks | other.marks, self.grouped | other.grouped)


@dataclass(frozen=True)
class Notation:
    """All that may settle whether the mark in 1,234 is a decimal mark."""

    stated: str | None
    column: Style
    table: Style
    separator: str

    def decimal(self, mark: str) -> str | None:
        if self.stated:
            return self.stated
        marks = self.column.marks or self.table.marks
        if marks == {mark} or (not marks and mark == "." and self.separator != ";"):
            return mark
        # Within one column, 0,5 beside 1.234 may be a slip of the hand; other columns show the file's convention.
        if marks == {OTHER_MARK[mark]} and (OTHER_MARK[mark] in self.table.grouped or not self.column.marks):
            return OTHER_MARK[mark]
        return "." if mark == "." and self.separator == "," and not self.column.marks else None

    def number(self, digits: str) -> float:
        marks = marks_of(digits)
        if marks is None or not re.fullmatch(r"[^ ']*|[+-]?\d{1,3}([ ']\d{3})+([.,]\d*)?", digits):
            raise ValueError
        decimal: str | None = marks[0] or "."
        if decimal == "?":
            decimal = self.decimal("," if "," in digits else ".")
        if decimal is None:
            raise InputError(
                f"{digits!r} may be {float(digits.replace(',', '.')):g} or {re.sub('[.,]', '', digits)}; "
                'name the decimal mark with `decimal = ","` or `decimal = "."`'
            )
        if marks[0] and self.stated not in (None, decimal):
            raise InputError(f'{digits!r} does not fit `decimal = "{self.stated}"`; correct the cell or the key')
        return float(re.sub(f"[{OTHER_MARK[decimal]}' ]", "", digits).replace(",", "."))


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's cells as numbers. `values` is NaN at a gap, and `errors` where a cell has no "± error"."""

    values: Array
    kinds: Array
    errors: Array
    unit: str = ""
    notes: tuple[str, ...] = ()

    @property
    def present(self) -> Array:
        return np.asarray(~np.isnan(self.values) | (self.kinds != EXACT))


class BadCell(InputError):
    """`index` is the cell's place in its column."""

    def __init__(self, reason: str, index: int = 0) -> None:
        super().__init__(reason)
        self.index = index


def read_numbers(cells: Sequence[Cell], notation: Notation, unit: str = "") -> Numbers:
    """`unit` is the heading's. The result has a unit only if cells state one, and its notes lack their subject."""
    plain = _plain(cells, notation)
    if plain is not None:
        return Numbers(plain, np.zeros(len(cells), dtype=np.int8), np.broadcast_to(np.nan, len(cells)))
    known: dict[Cell, _Reading] = {}
    readings = []
    for index, cell in enumerate(cells):
        try:
            if not isinstance(cell, str):
                readings.append(_stored_reading(cell))
                continue
            if cell not in known:
                known[cell] = _reading(cell, notation)
            readings.append(known[cell])
        except InputError as error:
            raise BadCell(error.reason, index) from None
        except ValueError:
            raise BadCell(f"{tidy(cell)[:60]!r} is not a number; correct it or leave the cell empty", index) from None
    values, kinds, errors = np.array([reading[:3] for reading in readings]).reshape(-1, 3).T
    numbers = Numbers(values, kinds.astype(np.int8), errors, notes=_grouping_notes(known, notation))
    units = [reading.unit for reading in readings]
    return _in_one_unit(numbers, cells, np.array(units), unit) if any(units) else numbers


def _grouping_notes(cells: Iterable[Cell], notation: Notation) -> tuple[str, ...]:
    for text in map(tidy, cells) if not notation.stated and not notation.table.grouped else ():
        for mark, pattern in GROUPED.items():
            if pattern.fullmatch(text) and notation.decimal(mark) == OTHER_MARK[mark]:
                return (
                    f"{mark!r} groups thousands, since other cells have {OTHER_MARK[mark]!r} as their `decimal` mark",
                )
    return ()


def _in_one_unit(numbers: Numbers, cells: Sequence[Cell], units: Array, heading: str) -> Numbers:
    """Cells with units of their own are converted to that of the bare cells, which is the heading's."""
    stated = [unit for unit in dict.fromkeys(units.tolist()) if unit]
    bare = np.flatnonzero((units == "") & (np.nan_to_num(numbers.values) != 0))
    target = heading if len(bare) and is_familiar(heading) else stated[0]
    notes = list(numbers.notes)
    if len(bare):
        percentages = any(isinstance(cell, Formatted) and cell.unit == "%" for cell in cells)
        # Beside cells that show 98%, a bare 0.97 may have lost its format, and a bare 97 never had one.
        unclear = bare[np.abs(numbers.values[bare]) <= 1] if percentages else bare[: len(stated) > 1 and not heading]
        for index in unclear.tolist():
            raise BadCell(f"{tidy(cells[index])!r} has no unit, and other cells have; use one unit in a column", index)
        if target != heading:
            notes.append(f"cells without a unit were taken to be in {target}, as others are")
    elif is_familiar(heading) and parse(heading) != parse(target):
        notes.append(f"the cells' own unit, {target}, holds in place of the heading's {heading}")
    values, errors = numbers.values.copy(), numbers.errors.copy()
    for unit in (unit for unit in stated if unit != target):
        own = units == unit
        if not convertible(unit, target):
            index = int(own.argmax())
            raise BadCell(f"{tidy(cells[index])!r} is not in {target}, as others are; use one unit in a column", index)
        values[own] = converted(values[own], unit, target)
        errors[own] = converted(errors[own], unit, target, spread=True)
        notes.append(f"cells in {unit} were converted to {target}")
    return Numbers(values, numbers.kinds, errors, target, tuple(notes))


def _plain(cells: Sequence[Cell], notation: Notation) -> Array | None:
    """The quick way for a long column of bare numbers in one style."""
    try:
        if all(type(cell) is str for cell in cells):
            text = "\n".join(cells)  # type: ignore[arg-type]
            marks = [mark for mark in ".," if mark in text]
            if not _PLAIN.fullmatch(text) or len(marks) > 1 or any(notation.decimal(mark) != mark for mark in marks):
                return None
            values = np.array([float(cell or "nan") for cell in text.replace(",", ".").split("\n")])
        elif any(isinstance(cell, Formatted | Uncomputed) for cell in cells):
            return None
        else:
            values = np.array([np.nan if cell == "" else cell + 0.0 for cell in cells])  # type: ignore[operator]
    except (ValueError, TypeError):
        return None
    return values if len(values) == len(cells) and not np.isinf(values).any() else None


class _Reading(NamedTuple):
    value: float = np.nan
    kind: int = EXACT
    error: float = np.nan
    unit: str = ""


def _stored_reading(cell: float) -> _Reading:
    if isinstance(cell, Uncomputed):
        raise InputError(
            f"the formula in cell {cell.place} was never computed, so the workbook does not hold its result; "
            "open the workbook in a spreadsheet program, recalculate it and save it"
        )
    if np.isinf(cell):
        raise ValueError
    return _Reading(float(cell), unit=cell.unit if isinstance(cell, Formatted) else "")


def _reading(cell: str, notation: Notation) -> _Reading:
    text = tidy(cell)
    if is_missing(cell):
        return _Reading()
    reading = as_reading(text) if len(text) <= 60 else None
    if reading is None:
        if kind := kind_of_word(cell):
            return _Reading(kind=kind)
        raise ValueError
    sign, digits, error, unit = reading.groups("")
    scale = 1.0
    if (parsed := parse(unit)) and not parsed.powers:  # as in 1.2 x 10^6
        scale, unit = parsed.scale, ""
    value = scale * notation.number(digits)
    if np.isinf(value):
        raise ValueError
    kind = EXACT if not sign else BELOW if sign[0] in "<≤" else ABOVE
    return _Reading(value, kind, scale * notation.number(error) if error else np.nan, unit)
