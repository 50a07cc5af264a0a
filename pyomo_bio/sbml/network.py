"""What an SBML file states, free of libSBML: quantities, reactions, rules and events."""

from __future__ import annotations

import math
from collections import ChainMap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyomo_bio.errors import InputError, is_number, located, unknown
from pyomo_bio.model.building import build, product
from pyomo_bio.model.expressions import TIME, Expression, symbol
from pyomo_bio.model.parser import KEYWORDS
from pyomo_bio.sbml import document
from pyomo_bio.sbml.mathml import Scope, Translator

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


@dataclass
class Quantity:
    """A compartment, a species, a parameter or a named stoichiometry, in the sense that formulas give its id."""

    kind: str
    initial: Expression | None
    constant: bool
    rule: Expression | None = None  # its value at all times
    rate: Expression | None = None  # its time derivative
    # The rest concerns species.
    compartment: str = ""
    is_concentration: bool = False
    boundary: bool = False
    turnover: list[Expression] = field(default_factory=list)  # the amounts that it gains in a unit of time


@dataclass(frozen=True)
class SbmlEvent:
    name: str
    trigger: Expression
    assignments: dict[str, Expression]
    at_start: bool
    persistent: bool
    values_from_trigger_time: bool


@dataclass
class Network:
    """Everything is keyed by its name in the model. `names` gives that for each id, and for "reaction.parameter"."""

    name: str
    time_unit: str = ""
    names: dict[str, str] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    reactions: dict[str, Expression] = field(default_factory=dict)  # their rates, in amounts
    algebraic_rules: list[Expression] = field(default_factory=list)
    events: list[SbmlEvent] = field(default_factory=list)
    constraints: list[Expression] = field(default_factory=list)
    rates_of: dict[str, str] = field(default_factory=dict)  # the name of a quantity's derivative, where one is used
    taken: set[str] = field(default_factory=lambda: {TIME, *KEYWORDS})

    def new_name(self, wanted: str) -> str:
        """A name that nothing else has or will get."""
        while wanted in self.taken:
            wanted += "_"
        self.taken.add(wanted)
        return wanted


def read_network(path: Path) -> Network:
    with located(file=str(path)):
        loaded = document.load(path)
        return _Reader(loaded.getModel(), path.stem).network


class _Reader:
    def __init__(self, source: Any, stem: str) -> None:
        self.source = source
        self.network = Network(source.getId() or stem, _time_unit(source))
        self.translate = Translator(list(source.getListOfFunctionDefinitions()), self._rate_of)
        self._name_everything()
        self.scope = {id: symbol(name) for id, name in self.network.names.items()}
        self._read_quantities()
        for reaction in source.getListOfReactions():
            with located(f"reaction {reaction.getId()!r}"):
                self._read_reaction(reaction)
        self._read_initial_assignments()
        for number, rule in enumerate(source.getListOfRules(), 1):
            with located(f"rule {number}" if rule.isAlgebraic() else f"the rule for {rule.getVariable()!r}"):
                self._read_rule(rule)
        for number, event in enumerate(source.getListOfEvents(), 1):
            with located(f"event {event.getId() or number!r}"):
                self._read_event(event, event.getId() or f"event{number}")
        for number, constraint in enumerate(source.getListOfConstraints(), 1):
            with located(f"constraint {number}"):
                if constraint.isSetMath():
                    self.network.constraints.append(self.translate(constraint.getMath(), self.scope))

    def _name_everything(self) -> None:
        source, network = self.source, self.network
        reactions = list(source.getListOfReactions())
        named = [*source.getListOfCompartments(), *source.getListOfSpecies(), *source.getListOfParameters(), *reactions]
        named += [part for reaction in reactions for _, part in _participants(reaction) if part.isSetId()]
        ids = [item.getId() for item in named]
        reserved = set(network.taken)
        network.taken.update(ids)
        for id in ids:
            if id in network.names:
                raise InputError(f"the id {id!r} is used twice; rename one")
            network.names[id] = network.new_name(id) if id in reserved else id

    def _rate_of(self, name: str) -> Expression:
        if name not in self.network.rates_of:
            self.network.rates_of[name] = self.network.new_name(f"{name}_rate")
        return symbol(self.network.rates_of[name])

    def _add(self, item: Any, quantity: Quantity) -> None:
        self.network.quantities[self.network.names[item.getId()]] = quantity

    def _quantity(self, id: str) -> tuple[str, Quantity]:
        name = self.network.names.get(id, "")
        if name not in self.network.quantities:
            raise unknown("compartment, species or parameter", id, self.network.quantities)
        return name, self.network.quantities[name]

    def _read_quantities(self) -> None:
        for item in self.source.getListOfCompartments():
            self._add(item, Quantity("compartment", item.getSize() if item.isSetSize() else 1.0, item.getConstant()))
        for item in self.source.getListOfParameters():
            self._add(item, Quantity("parameter", item.getValue() if item.isSetValue() else None, item.getConstant()))
        for item in self.source.getListOfSpecies():
            with located(f"species {item.getId()!r}"):
                self._add(item, self._species(item))

    def _species(self, item: Any) -> Quantity:
        home = self.source.getCompartment(item.getCompartment())
        if home is None:
            raise unknown(
                "compartment", item.getCompartment(), [c.getId() for c in self.source.getListOfCompartments()]
            )
        size = self.scope[home.getId()]
        is_concentration = not item.getHasOnlySubstanceUnits() and home.getSpatialDimensionsAsDouble() != 0
        initial = None
        if item.isSetInitialAmount():
            initial = item.getInitialAmount()
            if is_concentration and initial:
                initial = build("division", initial, size)
        elif item.isSetInitialConcentration():
            initial = item.getInitialConcentration()
            if not is_concentration and initial:
                initial = product([initial, size])
        return Quantity(
            "species",
            initial,
            item.getConstant(),
            compartment=size.name,
            is_concentration=is_concentration,
            boundary=item.getBoundaryCondition(),
        )

    def _read_reaction(self, reaction: Any) -> None:
        if reaction.isSetFast() and reaction.getFast():
            raise InputError("a fast reaction is not supported; give it large rate constants, and remove that mark")
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError("it has no kinetic law, so the model cannot be simulated; give it one")
        rate = self.scope[reaction.getId()]
        scope = ChainMap(self._local_parameters(reaction.getId(), law), self.scope)
        self.network.reactions[rate.name] = self.translate(law.getMath(), scope)
        for sign, part in _participants(reaction):
            species = self.source.getSpecies(part.getSpecies())
            if species is None:
                raise unknown("species", part.getSpecies(), [item.getId() for item in self.source.getListOfSpecies()])
            factors = [sign, self._stoichiometry(part), rate]
            if factor := species.getConversionFactor() or self.source.getConversionFactor():
                factors.append(symbol(self._quantity(factor)[0]))
            if not species.getBoundaryCondition():
                self._quantity(species.getId())[1].turnover.append(product(factors))

    def _local_parameters(self, reaction: str, law: Any) -> dict[str, Expression]:
        symbols = {}
        for item in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = self.network.names[f"{reaction}.{item.getId()}"] = self.network.new_name(
                f"{reaction}_{item.getId()}"
            )
            self.network.quantities[name] = Quantity("parameter", item.getValue() if item.isSetValue() else None, True)
            symbols[item.getId()] = symbol(name)
        return symbols

    def _stoichiometry(self, part: Any) -> Expression:
        if part.isSetStoichiometryMath():
            return self._formula(part.getStoichiometryMath(), self.scope)
        given = part.getStoichiometry() / part.getDenominator()
        if part.isSetId():
            constant = part.getLevel() > 2 and part.getConstant()
            self._add(part, Quantity("stoichiometry", None if math.isnan(given) else given, constant))
            return self.scope[part.getId()]
        if math.isnan(given):
            raise InputError(f"the stoichiometry of {part.getSpecies()!r} is missing; state it")
        return given

    def _formula(self, holder: Any, scope: Scope) -> Expression:
        if not holder.isSetMath():
            raise InputError(f"its <{holder.getElementName()}> has no formula; give it one")
        return self.translate(holder.getMath(), scope)

    def _read_initial_assignments(self) -> None:
        assigned = set()
        for item in self.source.getListOfInitialAssignments():
            with located(f"the initial assignment to {item.getSymbol()!r}"):
                if item.isSetMath():  # since Level 3 Version 2, one without a formula has no effect
                    name, quantity = self._quantity(item.getSymbol())
                    if name in assigned:
                        raise InputError("there are two; remove one")
                    assigned.add(name)
                    quantity.initial = self.translate(item.getMath(), self.scope)

    def _read_rule(self, rule: Any) -> None:
        if not rule.isSetMath():
            return
        formula = self.translate(rule.getMath(), self.scope)
        if rule.isAlgebraic():
            if is_number(formula):
                raise InputError("an algebraic rule must contain the quantity that it decides")
            self.network.algebraic_rules.append(formula)
            return
        quantity = self._quantity(rule.getVariable())[1]
        if quantity.rule is not None or quantity.rate is not None:
            raise InputError("there are two; remove one")
        if quantity.turnover:
            raise InputError("reactions change this species too; make it a boundary species, or remove the rule")
        if rule.isRate():
            quantity.rate = formula
        else:
            quantity.rule = formula

    def _read_event(self, event: Any, name: str) -> None:
        if event.isSetDelay():
            raise InputError("a delay on an event is not supported; trigger it at the later time instead")
        if event.isSetPriority():
            raise InputError("an event priority is not supported; remove it, and list the events in their order")
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return  # it never fires
        assignments = {}
        for item in event.getListOfEventAssignments():
            if item.isSetMath():
                target, quantity = self._quantity(item.getVariable())
                if quantity.rule is not None or target in assignments:
                    raise InputError(f"{item.getVariable()!r} gets a value in another way too; remove one")
                assignments[target] = self.translate(item.getMath(), self.scope)
        self.network.events.append(
            SbmlEvent(
                name=name,
                trigger=self.translate(trigger.getMath(), self.scope),
                assignments=assignments,
                at_start=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                values_from_trigger_time=event.getUseValuesFromTriggerTime(),
            )
        )


def _participants(reaction: Any) -> list[tuple[float, Any]]:
    consumed = [(-1.0, part) for part in reaction.getListOfReactants()]
    return consumed + [(1.0, part) for part in reaction.getListOfProducts()]


def _time_unit(source: Any) -> str:
    """Only a unit that the file states. Level 2 defaults to seconds, which few of its models mean."""
    id = source.getTimeUnits() if source.getLevel() > 2 else "time"
    definition = source.getUnitDefinition(id)
    if definition is None:
        return "s" if id == "second" else ""
    units = list(definition.getListOfUnits())
    if (
        len(units) != 1
        or not units[0].isSecond()
        or units[0].getExponentAsDouble() != 1
        or abs(units[0].getScale()) > 9
    ):
        return ""
    seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
    return next((name for name, length in SECONDS.items() if math.isclose(seconds, length)), "")
