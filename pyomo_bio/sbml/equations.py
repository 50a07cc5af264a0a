"""A reaction network as a Model: which of its quantities are states, definitions and parameters."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Collection, Iterable

import numpy as np
from scipy import sparse

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.model.algebra import matching
from pyomo_bio.model.building import build, names_in, product, storable, substitute, total
from pyomo_bio.model.conditions import exact_margin
from pyomo_bio.model.constraints import as_constraints
from pyomo_bio.model.expressions import TIME, Expression, symbol
from pyomo_bio.model.model import Model
from pyomo_bio.sbml.network import Network, Quantity


class Equations:
    """A network sorted into `rates`, `algebraic`, `definitions` and `constants`, each by name.

    `changed` names quantities that events from outside the file will set, so that they must be states.

    A species stays a concentration, with a term for dilution, wherever its compartment's rate is known. Only in a
    compartment that a rule keeps changing is the state its amount, under the name in `amounts`.
    """

    def __init__(self, network: Network, changed: Collection[str] = ()) -> None:
        self.network = network
        quantities = network.quantities
        self.definitions = {name: item.rule for name, item in quantities.items() if item.rule is not None}
        self.definitions |= network.reactions
        self.initials: dict[str, Expression] = {}
        self.rates: dict[str, Expression] = {}
        self.constants: dict[str, float] = {}
        self.amounts: dict[str, str] = {}
        self._uses = {name: names_in(formula) for name, formula in self.definitions.items()}
        self._in_order(self._uses)  # refuses a circle
        self._set_by_events = {*changed, *(name for event in network.events for name in event.assignments)}
        self.algebraic = self._decided_by_algebraic_rules()
        self._moving = {TIME, *self.algebraic, *self._set_by_events, *network.rates_of.values()}
        self._moving |= {name for name, item in quantities.items() if _has_own_course(item)}
        self._add_diluted_species()
        self._add_held_values()
        for name, quantity in quantities.items():
            if name not in self.definitions:
                self._sort(name, quantity)
        for name, derivative in network.rates_of.items():
            self._define(derivative, self._derivative(name))

    def sources(self, expression: Expression) -> set[str]:
        """The names that an expression rests on, with definitions followed to their ends."""
        found, waiting = set[str](), list(names_in(expression))
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self._uses.get(name, ())
        return found - self._uses.keys()

    def varies(self, expression: Expression) -> bool:
        return not self._moving.isdisjoint(self.sources(expression))

    def after(self, name: str, changes: dict[str, Expression]) -> Expression:
        """A name's value once the states have taken these changes, in terms of the values before."""
        new = dict(changes)
        for defined in self._in_order(self._uses) if name in self._uses else ():
            if defined not in new and not self._uses[defined].isdisjoint(new):
                new[defined] = substitute(self.definitions[defined], new)
        return new.get(name, symbol(name))

    def model(self) -> Model:
        """The model without its events."""
        network = self.network
        model = Model(network.name, time_unit=network.time_unit)
        for name, value in self.constants.items():
            model.parameter(name, value)
        for name in self._in_order(self._uses):
            model.define(name, storable(self.definitions[name]))
        for name, rate in self.rates.items():
            model.rate(model.state(name, storable(self.initials[name])), storable(rate))
        for name, residual in self.algebraic.items():
            model.equation(model.algebraic(name, self.initials[name]), residual)
        if not model.states:  # a model needs one, and rules alone may still depend on time
            model.rate(model.state(network.new_name("clock"), 0.0), 1.0)
        for number, constraint in enumerate(network.constraints, 1):
            name = network.new_name(f"constraint_{number}")
            model.define(name, exact_margin(constraint))
            model.regions[name] = as_constraints(f"{name} >= 0")
        return model

    def _define(self, name: str, formula: Expression) -> None:
        self.definitions[name] = formula
        self._uses[name] = names_in(formula)

    @staticmethod
    def _in_order(uses: dict[str, frozenset[str]]) -> list[str]:
        """Each definition after those that it uses."""
        try:
            graph = {name: sorted(used & uses.keys()) for name, used in uses.items()}
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(f"{circle[0]!r} depends on itself ({' -> '.join(circle)}); break the circle") from None

    def _decided_by_algebraic_rules(self) -> dict[str, Expression]:
        """Each algebraic rule gets one quantity that nothing else decides."""
        rules = self.network.algebraic_rules
        if not rules:
            return {}
        free = [
            name
            for name, item in self.network.quantities.items()
            if not (item.constant or item.turnover or name in self._set_by_events)
            and item.rule is None
            and item.rate is None
        ]
        incidence = np.array([[name in sources for name in free] for sources in map(self.sources, rules)], dtype=float)
        columns = matching(sparse.csr_array(incidence))
        if -1 in columns:
            raise InputError(
                f"algebraic rule {columns.index(-1) + 1} has no quantity left to decide, so the model is "
                "overdetermined or its index is above 1; remove the rule, or rewrite it as an assignment rule"
            )
        return {free[column]: rule for column, rule in zip(columns, rules, strict=True)}

    def _add_diluted_species(self) -> None:
        """A concentration changes with its compartment, even where the amount is constant."""
        species = [name for name, item in self.network.quantities.items() if item.is_concentration]
        while diluted := [name for name in self._at_rest(species) if self.varies(self._compartment(name))]:
            self._moving.update(diluted)

    def _add_held_values(self) -> None:
        """A constant that is worked out from what moves keeps its first value, as a state with no rate."""
        initials = {name: item.initial for name, item in self.network.quantities.items() if item.initial is not None}
        while held := [name for name in self._at_rest(initials) if self.varies(initials[name])]:
            self._moving.update(held)

    def _at_rest(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not (name in self._moving or name in self.definitions)]

    def _compartment(self, species: str) -> Expression:
        return symbol(self.network.quantities[species].compartment)

    def _sort(self, name: str, quantity: Quantity) -> None:
        initial = quantity.initial
        if name in self.algebraic:
            self.initials[name] = 1.0 if initial is None else initial
        elif initial is None:
            if name in self._moving or self._is_used(name):
                raise InputError(f"the {quantity.kind} {name!r} has no value; give it one in the file")
        elif name in self._moving:
            self._add_state(name, quantity)
        elif is_number(initial) and math.isfinite(initial):
            self.constants[name] = initial
        else:
            self._define(name, initial)

    def _is_used(self, name: str) -> bool:
        network = self.network
        formulas = [*network.reactions.values(), *network.algebraic_rules, *network.constraints]
        for item in network.quantities.values():
            formulas += [item.initial, item.rule, item.rate, *item.turnover]
        for event in network.events:
            formulas += [event.trigger, *event.assignments.values()]
        return any(name in names_in(formula) for formula in formulas if formula is not None)

    def _add_state(self, name: str, quantity: Quantity) -> None:
        rate = total(quantity.turnover) if quantity.rate is None else quantity.rate
        initial = quantity.initial
        if quantity.is_concentration and quantity.rate is None:
            size = self._compartment(name)
            follows_rule = self.network.quantities[size.name].rule is not None and self.varies(size)
            if follows_rule or size.name in self.algebraic:
                amount = self.amounts[name] = self.network.new_name(f"{name}_amount")
                self._define(name, build("division", symbol(amount), size))
                self._moving.add(amount)
                name, initial = amount, _times_size(initial, size)
            else:
                growth = self.network.quantities[size.name].rate
                if growth is not None:
                    rate = total([rate, build("negation", product([symbol(name), growth]))])
                rate = rate if is_number(rate) and rate == 0 else build("division", rate, size)
        self.initials[name], self.rates[name] = initial, rate

    def _derivative(self, name: str) -> Expression:
        if name in self.rates:
            return self.rates[name]
        if self.varies(symbol(name)):
            raise InputError(f"rateOf({name}) is not supported where a rule decides it; write out its derivative")
        return 0.0


def _has_own_course(quantity: Quantity) -> bool:
    if quantity.rate is not None or quantity.turnover:
        return True
    return quantity.kind == "species" and quantity.rule is None and not (quantity.constant or quantity.boundary)


def _times_size(concentration: Expression, size: Expression) -> Expression:
    """The amount. Where the file gave that, it is taken back, since the size may rest on it."""
    is_ratio = not is_number(concentration) and concentration.getname() == "div"
    if is_ratio and getattr(concentration.args[1], "name", "") == size.name:
        return concentration.args[0]
    return 0.0 if is_number(concentration) and concentration == 0 else product([concentration, size])
