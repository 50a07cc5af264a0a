"""Formulas whose results a workbook does not hold. Programs that write workbooks store nothing for them, or 0."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from pyomo_bio.data.cells import Cell, Uncomputed
from pyomo_bio.data.grid import Grid

_Place = tuple[int, int]  # the row from 1, and the column from 0
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_LONGEST = 200  # characters of a formula that is checked
_ROUNDING = 1e-9  # spreadsheets round a difference of nearly equal numbers to 0


def mark_uncomputed(grid: Grid, results: Any, formulas: Any, distrusted: bool) -> None:
    """Puts `Uncomputed` into the grid for each such formula. The sheet is given with results, and with formulas.

    A stored 0 is checked where the formula is plain arithmetic. Any other is doubted only if the workbook is
    `distrusted`, for it asks to be computed on opening, and no formula in that column has another result.
    """
    from openpyxl.utils import get_column_letter

    formulas.reset_dimensions()
    absent: list[_Place] = []
    zeros: dict[_Place, str] = {}
    computed_columns = set()
    for number, (stored_row, formula_row) in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), 1):
        for column, (stored, formula) in enumerate(zip(stored_row, formula_row, strict=True)):
            if formula.data_type != "f":
                continue
            if stored.value is None and stored.data_type == "n":
                absent.append((number, column))
            elif stored.value == 0:
                zeros[number, column] = formula.value if isinstance(formula.value, str) else ""
            else:
                computed_columns.add(column)
    rows: dict[int, list[Cell]] = defaultdict(list, zip(grid.numbers, map(list, grid.rows), strict=True))

    def value_at(place: _Place) -> float:
        row = rows.get(place[0], [])
        cell = row[place[1]] if place[1] < len(row) else ""
        return cell if type(cell) is float and place not in zeros else math.nan

    for place, formula in zeros.items():
        result = _arithmetic(formula, value_at)
        if abs(result) > _ROUNDING or (math.isnan(result) and distrusted and place[1] not in computed_columns):
            absent.append(place)
    for number, column in absent:
        marker = Uncomputed()
        marker.place = f"{get_column_letter(column + 1)}{number}"
        rows[number] += [""] * (column + 1 - len(rows[number]))
        rows[number][column] = marker
    grid.numbers = sorted(rows)
    grid.rows = [rows[number] for number in grid.numbers]


def _arithmetic(formula: str, value_at: Callable[[_Place], float]) -> float:
    """The value of + - * / on numbers and cells of the sheet, and NaN for any other formula. Nothing is executed."""
    from openpyxl.utils import column_index_from_string

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if isinstance(node, ast.Name) and (cell := re.fullmatch(r"([A-Z]{1,3})(\d+)", node.id)):
            return value_at((int(cell[2]), column_index_from_string(cell[1]) - 1))
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return float(_OPERATORS[type(node.op)](value(node.left), value(node.right)))
        return math.nan

    if len(formula) > _LONGEST:
        return math.nan
    try:
        return value(ast.parse(formula.lstrip("= ").replace("$", ""), mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError):
        return math.nan
