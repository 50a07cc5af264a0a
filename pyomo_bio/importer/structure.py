"""Which variables of a Pyomo.DAE model are states, which follow from equations, and which are chosen."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyomo_bio.errors import InputError, interval, is_number
from pyomo_bio.importer.profiles import simulator_profiles
from pyomo_bio.importer.reader import PyomoReader, naming
from pyomo_bio.importer.statements import Row, Statements
from pyomo_bio.importer.symbolic import assign, solved_for, stands_alone
from pyomo_bio.model.components import UNBOUNDED
from pyomo_bio.model.expressions import TIME, Expression


class VariableRoles:
    """What each variable is: a state with one of `rates`, `decided` by an equation, `fixed`, or free.

    The free ones are `controls` if they change in time, and else `constants`.
    """

    def __init__(self, reader: PyomoReader, objective: Any, inputs: Iterable[Any]) -> None:
        self.reader, self.statements, self.objective = reader, Statements(reader), objective
        with naming(objective):
            self.goal = 0.0 if objective is None else reader.translate(objective.expr, reader.end)
        self.declared = {name for item in _listed(inputs) for name in self._input_names(item)}
        self.rates: dict[str, Expression] = {}
        self.fixed: dict[str, dict[float, float]] = {}  # variables that are fixed at all times
        self.bounds: dict[str, tuple[float, float]] = {}
        self.equations: dict[str, Row] = {}  # by algebraic state
        self._find_states()
        self.profiles = {name: table for name, table in simulator_profiles(reader).items() if name not in self.rates}
        self.declared |= self.profiles.keys()
        self._read_variables()
        self._refuse_foresight()
        self._solve_equations()
        self._read_outputs()

    def _input_names(self, item: Any) -> list[str]:
        reader = self.reader
        component = reader.root.find_component(item) if isinstance(item, str) else item
        if getattr(component, "ctype", None) not in (pyo.Var, DerivativeVar) and not hasattr(
            component, "wildcard_items"
        ):
            raise InputError(f"expected a Var of the model that is indexed by time, not {str(item)!r}", "inputs")
        found = (
            component
            if hasattr(component, "wildcard_items")
            else component.values()
            if component.is_indexed()
            else [component]
        )
        places = [(data, reader.locate(data)[1]) for data in found]
        if any(time is None for _, time in places):
            raise InputError(f"{str(item)!r} is not indexed by time, so it is a parameter", "inputs")
        return [reader.quantity(data, time).name for data, time in places]

    def _find_states(self) -> None:
        """A variable whose derivative is used is a state, and so is each derivative below the highest."""
        reader = self.reader
        derivatives = {(item.of, item.order): name for name, item in reader.series.items() if item.of}
        for state in dict.fromkeys(of for of, _ in derivatives):
            lower = state
            for order in range(1, max(order for of, order in derivatives if of == state) + 1):
                name = derivatives.get((state, order)) or reader.derivative(state, order)
                if name is None:
                    raise InputError(
                        "its second derivative is used, but not its first, which needs an initial value; "
                        "declare that DerivativeVar and give it one",
                        reader.labels[state],
                    )
                self.rates[lower], lower = reader.symbol(name), name

    def _read_variables(self) -> None:
        """Fixed values and bounds."""
        reader = self.reader
        for name, data in reader.scalars.items():
            self.bounds[name] = interval(data.bounds, data.name) if data.is_variable_type() else _domain(data)
            _require_number(data)
        for name, series in list(reader.series.items()):
            for data in series.points.values():
                _require_number(data)
            if name not in self.rates and all(data.fixed for data in series.points.values()):
                self.fixed[name] = {time: data.value for time, data in sorted(series.points.items())}
                self.bounds[name] = interval(series.last.bounds, series.label)
                continue
            with naming(series.label):
                self._read_bounds(name)
            for data in series.points.values():
                if data.fixed:
                    self.statements.add_point(data.name, (data, data.value))
        for name in reader.scalars.keys() - self.bounds.keys():  # those that only a rule for bounds uses
            self.bounds[name] = UNBOUNDED

    def _read_bounds(self, name: str) -> None:
        series, statements = self.reader.series[name], self.statements
        pairs = {time: interval(data.bounds) for time, data in series.points.items()}
        self.bounds[name] = lower, upper = min(a for a, _ in pairs.values()), max(b for _, b in pairs.values())
        found = self.reader.branches_of(series.last, series.last.parent_component()._rule_bounds)
        if found:
            rows = [statements.rows(series.label, (a, series.last, b), self.reader.end) for a, b in found.results]
            if len({tuple(map(str, part)) for part in rows}) > 1 or TIME in self._leaves(rows[0]):
                statements.add_always(f"{series.label} bounds", found.edges, rows)
                self.bounds[name] = _domain(series.last)
                return
        for time, data in series.points.items():
            if pairs[time] != (lower, upper) and not data.fixed:
                statements.add_point(f"{data.name} bounds", (pairs[time][0], data, pairs[time][1]))

    def _leaves(self, rows: Iterable[Row]) -> set[str]:
        return self.reader.leaves(*(row.residual for row in rows))

    def _refuse_foresight(self) -> None:
        reader = self.reader
        later = {name for name, (_, time) in reader.held.items() if time != reader.start} | reader.integrals.keys()
        uses = [(row.label, row.residual) for row in self.statements.always]
        for label, expression in [*uses, *((reader.labels[name], item) for name, item in reader.integrals.items())]:
            for name in sorted(reader.leaves(expression) & later):
                raise InputError(
                    f"it holds at all times but uses {reader.labels[name]!r}, which is known only later; "
                    "use a free Var in its place, and a constraint that ties the two",
                    label,
                )
        continuous = self._leaves(self.statements.always) | reader.leaves(*reader.integrals.values())
        for name, series in reader.series.items():
            if series.order and name not in {*continuous, *self.rates, *self.fixed}:
                raise InputError(
                    "this derivative is used at single times only; state its balance as a Constraint indexed by time",
                    series.label,
                )

    def _solve_equations(self) -> None:
        """Give each equation a variable. Those that are left without one are chosen by the user or the optimizer."""
        reader, statements = self.reader, self.statements
        loose = {name for name, data in reader.scalars.items() if data.is_variable_type() and not data.fixed}
        unknown = reader.series.keys() - self.rates.keys() - self.fixed.keys() - self.declared
        equations = [row for row in statements.always if row.equality]
        blocks, rest = assign(equations, [self._leaves([row]) & unknown for row in equations], self._cost)
        for row in rest:
            raise InputError(
                "no derivative or free variable is left for this equation to decide, so there is one equation too many "
                "or the index is above 1; remove it, or differentiate it by hand",
                row.label,
            )
        dynamic = self._leaves([*statements.always, *(row for row, _ in statements.at_start)])
        dynamic |= reader.leaves(*reader.integrals.values())
        ties = [row for row in statements.at_end if row.equality]
        constant = [self._leaves([row]) <= reader.scalars.keys() for row in ties]
        dynamic |= self._leaves(row for row, flag in zip(ties, constant, strict=True) if flag)
        options = [
            {name for name in self._leaves([row]) & loose if flag or (name not in dynamic and stands_alone(row, name))}
            for row, flag in zip(ties, constant, strict=True)
        ]
        tied, _ = assign(ties, options, self._cost)
        for rows, names in [*tied, *blocks]:
            formulas = solved_for(reader, rows, names)
            if formulas is not None:
                reader.definitions.update(zip(names, formulas, strict=True))
            elif all(name in reader.series for name in names) or self._leaves(rows) <= reader.scalars.keys():
                self.equations.update(zip(names, rows, strict=True))
            else:
                continue
            statements.at_end = [row for row in statements.at_end if row not in rows]
        self.decided = reader.definitions.keys() | self.equations.keys()
        self.controls = [
            name
            for name in reader.series
            if name in (unknown | self.declared) - self.decided - self.fixed.keys() - self.rates.keys()
        ]
        self.constants = [name for name in reader.scalars if name in loose - self.decided]

    def _cost(self, row: Row, name: str) -> float:
        """People write `mu == ...` for what is computed, and give bounds to what they choose."""
        if name in self.reader.series and self.reader.series[name].order:
            return 0.0
        sides = sum(map(math.isfinite, self.bounds[name]))
        return 0.6 - 0.2 * stands_alone(row, name) + 0.15 * (sides == 2) + 0.01 * sides

    def _read_outputs(self) -> None:
        """Named expressions that nothing uses are there to be plotted; they come along where they can."""
        reader = self.reader
        groups = ("series", "given", "scalars", "definitions", "integrals", "held")
        for points in reader.families(pyo.Expression).values():
            before = {group: dict(getattr(reader, group)) for group in groups}
            try:
                reader.quantity(points[max(points)], max(points))
                new = [data for name, data in reader.scalars.items() if name not in before["scalars"]]
                usable = all(data.is_fixed() and data.value is not None for data in new)
            except InputError:
                usable = False
            if not usable or any(len(getattr(reader, g)) > len(before[g]) for g in ("series", "integrals", "held")):
                vars(reader).update(before)


def _listed(inputs: Any) -> list[Any]:
    return list(inputs) if isinstance(inputs, list | tuple | set) else [inputs]


def _require_number(data: Any) -> None:
    if data.is_fixed() and pyo.value(data, exception=False) is None:
        raise InputError("it is fixed but has no value; give it one", data.name)
    if not data.is_fixed() and not data.is_continuous():
        raise InputError("integer variables are not supported; fix it, or make it continuous", data.name)


def _domain(data: Any) -> tuple[float, float]:
    domain = data.domain if data.is_variable_type() else data.parent_component().domain
    lower, upper = domain.bounds()
    return interval((lower, upper)) if all(side is None or is_number(side) for side in (lower, upper)) else UNBOUNDED
