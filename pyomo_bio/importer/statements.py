"""A Pyomo.DAE model's constraints, fixed values and bounds, sorted by when they hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import relational_expr as relational

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.importer.reader import PyomoReader, naming, require_one_form
from pyomo_bio.model.expressions import Expression


@dataclass(frozen=True, eq=False)
class Row:
    """`left` equal to `right`, or at most that. `label` is the component's name."""

    label: str
    left: Expression
    right: Expression
    equality: bool

    @property
    def residual(self) -> Expression:
        return self.left - self.right

    def __str__(self) -> str:
        return f"{self.left} {'==' if self.equality else '<='} {self.right}"


class Statements:
    """`always`, `at_start` and `at_end` hold at those times. One at another time holds at the end, on held values."""

    def __init__(self, reader: PyomoReader) -> None:
        self.reader = reader
        self.always: list[Row] = []
        self.at_start: list[tuple[Row, Any]] = []  # with the relation, which may have to be read again for the end
        self.at_end: list[Row] = []
        for data in reader.root.component_data_objects(pyo.Constraint, active=True):
            label, time = reader.locate(data)
            with naming(data if time is None else label):
                if time is None:
                    self.add_point(data.name, data.expr)
                elif time == max(points := reader.families(pyo.Constraint)[label]):
                    self._add_family(label, points)

    def rows(self, label: str, relation: Any, current: float | None) -> list[Row]:
        """A constraint in any of the forms that a rule may return."""
        sides: Any
        if isinstance(relation, tuple):
            sides, equality = relation, len(relation) == 2
        elif isinstance(relation, relational.RangedExpression):
            sides, equality = relation.args, False
        elif isinstance(relation, relational.InequalityExpression | relational.EqualityExpression):
            sides, equality = relation.args, isinstance(relation, relational.EqualityExpression)
        elif relation is pyo.Constraint.Skip or relation is pyo.Constraint.Feasible:
            return []
        else:
            raise InputError(f"expected a comparison or Constraint.Skip, not {relation}")
        sides = [None if side is None else self.reader.translate(side, current) for side in sides]
        sides = [None if is_number(side) and math.isinf(side) else side for side in sides]
        if len(sides) == 3 and sides[0] is not None and str(sides[0]) == str(sides[2]):
            sides, equality = sides[1:], True
        pairs = pairwise(sides)
        return [Row(label, left, right, equality) for left, right in pairs if left is not None and right is not None]

    def add_point(self, label: str, relation: Any) -> None:
        """A relation between values at given times, or between constants."""
        reader = self.reader
        held = dict(reader.held)
        rows = self.rows(label, relation, reader.start)
        names = reader.leaves(*(row.residual for row in rows))
        reader.held, later = held, names & (reader.held.keys() | reader.integrals.keys())
        if not later and names - reader.scalars.keys() and all(row.equality for row in rows):
            self.at_start += [(row, relation) for row in rows]
        else:
            self.at_end += self.rows(label, relation, reader.end)

    def add_always(self, label: str, edges: list[float], pieces: list[list[Row]]) -> None:
        """Rows that differ between the edges. Where a limit does not apply, it stands at -1."""
        reader = self.reader
        if len({tuple(map(str, rows)) for rows in pieces}) == 1:
            self.always += pieces[0]
        elif all(len(rows) == 1 and rows[0].equality for rows in pieces):
            left, right = ([getattr(rows[0], side) for rows in pieces] for side in ("left", "right"))
            self.always.append(Row(label, reader.joined(edges, left), reader.joined(edges, right), True))
        elif any(row.equality for rows in pieces for row in rows):
            raise InputError("this equation holds for a part of the batch only; give it a form for all times")
        else:
            for k in range(max(map(len, pieces))):
                excess = [rows[k].residual if k < len(rows) else -1.0 for rows in pieces]
                self.always.append(Row(label, reader.joined(edges, excess), 0.0, False))

    def _add_family(self, label: str, points: dict[float, Any]) -> None:
        reader, last = self.reader, points[max(points)]
        found = reader.branches_of(last, last.parent_component().rule)
        if found:
            pieces = [self.rows(label, result, None) for result in found.results]
            self.add_always(label, found.edges, pieces)
            general, special = [row for rows in pieces for row in rows], found.special
        else:
            general, special = self._without_rule(label, points), {reader.start}
            self.always += general
        for time, data in points.items():
            if not general:
                self.add_point(data.name, data.expr)
            elif time in special:
                # A rule may return an initial or a terminal condition in place of its usual equation.
                held = dict(reader.held)
                rows = self.rows(data.name, data.expr, time)
                reader.held = held
                usual = all(row.equality for row in rows) and self._courses(rows) >= self._courses(general[:1])
                if not usual and (time != reader.start or all(row.equality for row in rows)):
                    self.add_point(data.name, data.expr)

    def _without_rule(self, label: str, points: dict[float, Any]) -> list[Row]:
        """The one form that the constraint has at all points after the first, if it stands at them all."""
        reader = self.reader
        if not points.keys() >= set(reader.time) - {reader.start} or (
            len(points) == 1 and not points[reader.end].equality
        ):
            return []
        forms = {time: self.rows(label, data.expr, time) for time, data in points.items()}
        general = forms[reader.end]
        alike = [
            rows
            for time, rows in forms.items()
            if time != reader.start or self._courses(rows) == self._courses(general)
        ]
        require_one_form([" ".join(map(str, rows)) for rows in alike])
        return general

    def _courses(self, rows: list[Row]) -> set[str]:
        """The derivatives in the rows, or all their variables if there are none."""
        names = self.reader.leaves(*(row.residual for row in rows)) & self.reader.series.keys()
        return {name for name in names if self.reader.series[name].order} or names
