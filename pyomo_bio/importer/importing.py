"""`Model.from_pyomo`: a Pyomo.DAE model as a Model, with its objective and its limits."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_bio.errors import InputError, is_number, one_of, whole
from pyomo_bio.importer.initial import initial_values
from pyomo_bio.importer.profiles import held_from, table_value, warn_of_ambiguous
from pyomo_bio.importer.reader import PyomoReader
from pyomo_bio.importer.statements import Row
from pyomo_bio.importer.structure import VariableRoles
from pyomo_bio.importer.symbolic import cannot_fall_below_zero
from pyomo_bio.model.building import storable, substitute
from pyomo_bio.model.components import UNBOUNDED
from pyomo_bio.model.decisions import MAX_STAGES, Constant, Stages
from pyomo_bio.model.expressions import TIME, Expression
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.nlp.translate import only_objective


def from_pyomo(source: Any, inputs: Iterable[Any], stages: int, tables: str | None) -> Model:
    if not hasattr(source, "component_data_objects"):
        raise InputError(f"expected a Pyomo model, not {type(source).__name__}")
    whole(stages, "stages", 1, MAX_STAGES)
    if tables is not None:
        one_of(tables, ("from", "until"), "tables")
    objective = only_objective(source)
    return _Import(PyomoReader(source, _time_set(source)), objective, inputs).model(stages, tables)


def _time_set(source: Any) -> Any:
    sets = {id(item): item for item in source.component_objects(ContinuousSet, active=True)}
    variables = list(source.component_objects((pyo.Var, DerivativeVar), active=True))
    for variable in variables:
        indices = variable.index_set().subsets() if variable.is_indexed() else ()
        continuous = {id(item): item for item in indices if item.ctype is ContinuousSet}
        sets |= continuous
        if len(continuous) > 1:
            raise InputError(
                f"it is indexed by {' and '.join(item.name for item in continuous.values())}, so this is a PDE; "
                "write the other direction as compartments, indexed by an ordinary Set",
                variable.name,
            )
    if not sets:
        raise InputError("the model has no ContinuousSet, so it has no time; solve it with pyomo_bio.ipopt instead")
    time, *others = sets.values()
    if others:
        raise InputError(f"{time.name!r} is a ContinuousSet too, and a model has one time; keep one", others[0].name)
    if "scheme" in time.get_discretization_info():
        raise InputError("it is discretized already; hand over the model before the transformation", time.name)
    return time


class _Import(VariableRoles):
    """Builds the Model."""

    def _guess(self, name: str) -> float:
        reader = self.reader
        data = list(reader.series[name].points.values()) if name in reader.series else [reader.scalars[name]]
        # A state starts at its first value. Of anything else, Pyomo's schemes ignore the first.
        known = [item.value for item in data[:: 1 if name in self.rates else -1] if item.value is not None]
        lower, upper = self.bounds.get(name, UNBOUNDED)
        if not known and name not in self.controls and math.isfinite(upper - lower):
            return (lower + upper) / 2
        if known and data[0].is_fixed():
            return float(known[0])
        # A free constant is mostly a factor, such as a final time, and at zero it would hide every slope.
        return float(min(max(known[0] if known else name in self.constants, lower), upper))

    def _starts(self) -> tuple[dict[str, Expression], list[str]]:
        """Each state's initial value, and the states whose initial value is free."""
        reader, statements = self.reader, self.statements
        values: dict[str, Expression] = {
            name: self._guess(name) for name in [*reader.series, *reader.scalars] if name not in reader.definitions
        }
        for name, given in {**reader.given, **self.fixed}.items():
            values[name] = given[reader.start] if isinstance(given, dict) else given
        chosen = {*self.controls, *self.constants}
        rows = [row for row, _ in statements.at_start]
        signs = {name: _sign_bounds(pair) for name, pair in self.bounds.items()}
        initial, rest = initial_values(reader, rows, list(self.rates), self.equations, values, chosen, signs)
        for row, relation in statements.at_start:
            named = {variable.name for variable in identify_variables(row.residual)}
            # What is said of a control or an algebraic variable at one instant has no effect on the batch.
            if row in rest and named <= self.rates.keys() | reader.scalars.keys():
                if not self._leaves([row]) & chosen:
                    raise InputError("its states have their initial values already; remove one condition", row.label)
                statements.at_end += statements.rows(row.label, relation, reader.end)
        free = [name for name in self.rates if name not in initial]
        if is_number(self.goal):
            for name in [*free, *self.controls, *self.constants]:
                data = reader.series[name].points.values() if name in reader.series else [reader.scalars[name]]
                if name not in self.declared and all(item.value is None for item in data):
                    what = "initial value; fix it at the first time" if name in free else "equation and no value; "
                    remedy = "" if name in free else "give it either, or list it in `inputs`"
                    raise InputError(f"it has no {what}{remedy}", reader.labels[name])
        return {**{name: values[name] for name in free}, **initial}, free

    @property
    def _tables(self) -> dict[str, dict[float, float]]:
        """The parameters and the fixed variables that have a value for each time."""
        given = {**self.reader.given, **self.fixed}
        return {name: item for name, item in given.items() if isinstance(item, dict) and name not in self.profiles}

    def _input_value(self, name: str, given: Any, until: bool) -> Expression | Profile:
        start, end = self.reader.start, self.reader.end
        if name in self.profiles:  # before its first time, the variable keeps its own value
            own = {} if min(self.profiles[name]) <= start else {start: given[start] if name in self.fixed else given}
            return held_from(own | self.profiles[name], start)
        return table_value(given, start, end, until) if isinstance(given, dict) else given

    def model(self, stages: int, tables: str | None) -> Model:
        reader, until = self.reader, tables == "until"
        initial, free = self._starts()
        if tables is None:
            labelled = {reader.labels[name]: table for name, table in self._tables.items()}
            warn_of_ambiguous(labelled, reader.start, reader.end)
        # Under "until", an input at one of its table's times has the next value already.
        listed = self._tables if until else {}
        if firsts := {name: table[reader.start] for name, table in listed.items()}:
            initial = {name: storable(substitute(value, firsts)) for name, value in initial.items()}
        model = Model(reader.root.name if reader.root.name != "unknown" else "model")
        for name in reader.scalars:
            if name not in self.decided:
                model.parameter(name, self._guess(name), bounds=self.bounds.get(name), unit=self._unit(name))
        for name, given in {
            **reader.given,
            **self.fixed,
            **{name: self._guess(name) for name in self.controls},
        }.items():
            value = self._input_value(name, given, until)
            model.input(name, value, bounds=self.bounds.get(name), unit=self._unit(name))
        signed = self._add_states(model, initial, listed)
        for name, expression in reader.definitions.items():
            model.define(name, expression, unit=self._unit(name))
        vary: dict[str, Any] = {name: Stages(stages) for name in self.controls}
        vary |= {name: Constant() for name in self.constants}
        vary |= {name: Constant(self.bounds[name]) for name in free}
        model.problem = {"horizon": float(reader.end - reader.start), "vary": vary, **self._limits(model, signed)}
        if not is_number(self.goal):
            sense = "minimize" if self.objective.is_minimizing() else "maximize"
            model.problem[sense] = self._named(model, self.objective.name, self.goal)
        try:
            system_of(model)
        except InputError as error:
            error.key = next((reader.labels[part] for part in error.key.split(".") if part in reader.labels), error.key)
            raise
        return model

    def _add_states(
        self, model: Model, initial: dict[str, Expression], listed: dict[str, dict[float, float]]
    ) -> set[str]:
        """Returns the states that cannot pass their bound of zero, which therefore need no limit."""
        reader = self.reader
        ranges = {**self.bounds, TIME: (0.0, math.inf)}
        for name in model.parameters.keys() - set(self.constants):
            ranges[name] = (model.parameters[name].value,) * 2
        for name, given in {**reader.given, **self.fixed}.items():
            ranges[name] = (min(given.values()), max(given.values())) if isinstance(given, dict) else UNBOUNDED
        for name, profile in self.profiles.items():
            lower, upper = ranges.get(name, UNBOUNDED)
            ranges[name] = (min(lower, *profile.values()), max(upper, *profile.values()))
        signed = set()
        for name, rate in self.rates.items():
            start = initial[name]
            if self.bounds[name][0] == 0 and all(
                cannot_fall_below_zero(reader, name, x, ranges) for x in (rate, start)
            ):
                signed.add(name)
            model.rate(model.state(name, start, nonnegative=name in signed, unit=self._unit(name)), rate)
        for name, row in self.equations.items():
            bounds = _sign_bounds(self.bounds[name])
            model.equation(model.algebraic(name, self._guess(name), bounds=bounds, unit=self._unit(name)), row.residual)
        for name, integrand in reader.integrals.items():
            model.rate(model.state(name, 0.0), integrand)
        held = {name: listed.get(of, {}).get(time, reader.symbol(of)) for name, (of, time) in reader.held.items()}
        for name, (_, time) in reader.held.items():
            model.rate(model.state(name, held[name] if time == reader.start else 0.0), 0.0)
        for time in sorted({time for _, time in reader.held.values()} - {reader.start}):
            model.event(time - reader.start, {name: held[name] for name, (_, at) in reader.held.items() if at == time})
        return signed | {name for name in self.equations if self.bounds[name][0] == 0}

    def _limits(self, model: Model, signed: set[str]) -> dict[str, list[str]]:
        """As text over the model's names, so that a study can hold them and a report can show them."""
        reader = self.reader
        path, terminal = [row for row in self.statements.always if not row.equality], list(self.statements.at_end)
        for name, (lower, upper) in self.bounds.items():
            if name in self.rates or name in self.decided:
                rows = path if name in reader.series else terminal
                rows += [Row(name, lower, reader.symbol(name), False)] * (lower > -math.inf and name not in signed)
                rows += [Row(name, reader.symbol(name), upper, False)] * (upper < math.inf)
        return {
            "path": [self._text(model, row) for row in path],
            "terminal": [self._text(model, row) for row in terminal],
        }

    def _text(self, model: Model, row: Row) -> str:
        if is_number(row.left):
            return f"{self._named(model, row.label, row.right)} {'==' if row.equality else '>='} {row.left!r}"
        quantity, bound = (row.left, row.right) if is_number(row.right) else (row.residual, 0.0)
        return f"{self._named(model, row.label, quantity)} {'==' if row.equality else '<='} {bound!r}"

    def _named(self, model: Model, label: str, expression: Expression) -> str:
        if not is_number(expression) and expression.is_variable_type():
            return str(expression.name)
        name = self.reader.name_for(label)
        while name in model.names and str(getattr(model.definitions.get(name), "expression", "")) != str(expression):
            name = self.reader.name_for(label := f"{label} 2")
        if name not in model.names:
            model.define(name, expression)
        return name

    def _unit(self, name: str) -> str:
        reader = self.reader
        data = reader.series[name].last if name in reader.series else reader.scalars.get(name)
        units = None if data is None else data.get_units()
        return "" if units is None or str(units) == "dimensionless" else str(units)


def _sign_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    """A bound in Pyomo is a limit, which a search must be able to pass. Only its sign chooses among roots."""
    return (0.0 if bounds[0] >= 0 else -math.inf), (0.0 if bounds[1] <= 0 and bounds[0] < 0 else math.inf)
