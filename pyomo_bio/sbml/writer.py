"""`write_sbml`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.model.building import build, choose, fold, names_in, piecewise, storable, substitute, total
from pyomo_bio.model.components import Event, Input
from pyomo_bio.model.expressions import CONSTANTS, TIME, Expression, symbol, tested
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.scope import names_behind
from pyomo_bio.sbml.document import optional
from pyomo_bio.sbml.events import may_coincide
from pyomo_bio.sbml.network import SECONDS

# libSBML's node types, for the keys of OPERATIONS that it does not spell FUNCTION_ and the key.
_NODE_TYPES = {
    "sum": "PLUS",
    "product": "TIMES",
    "division": "DIVIDE",
    "negation": "MINUS",
    "sqrt": "FUNCTION_ROOT",
    "log": "FUNCTION_LN",
    "log10": "FUNCTION_LOG",
    "ceil": "FUNCTION_CEILING",
    "if": "FUNCTION_PIECEWISE",
    "<": "RELATIONAL_LT",
    "<=": "RELATIONAL_LEQ",
    "==": "RELATIONAL_EQ",
    "!=": "RELATIONAL_NEQ",
    **{f"a{name}": f"FUNCTION_ARC{name.upper()}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def write_sbml(model: Model, path: str | os.PathLike[str]) -> Path:
    """Write a model, with its present values, as SBML Level 3 Version 2. Returns the path.

    Every name becomes an SBML parameter: a state with a rate rule, a definition with an assignment rule.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, such as a fit's `model`, not {type(model).__name__}", "model")
    system_of(model)
    text = _Writer(model).text()
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"the file cannot be written ({error.strerror}); check its folder", file=str(path)) from None
    return Path(path)


class _Writer:
    def __init__(self, model: Model) -> None:
        if model.begins:
            raise InputError(f"SBML starts at time 0, and this model at {model.begins:g}; write the shared model")
        for name in model.names:
            if not name.isascii():
                raise InputError(f"an SBML id has only ASCII letters, digits and '_'; rename {name!r}")
        self.model, self.libsbml = model, optional("libsbml")
        self.document = self.libsbml.SBMLDocument(3, 2)
        self.target = self.document.createModel()
        self.target.setName(model.name)
        if re.fullmatch(r"[A-Za-z_]\w*", model.name, re.ASCII) and model.name not in model.names:
            self.target.setId(model.name)
        # No expression sees a nonnegative state below zero.
        self.seen = {name: build("max", symbol(name), 0.0) for name, item in model.states.items() if item.nonnegative}

    def text(self) -> str:
        model, events = self.model, []
        self._add_time_unit()
        for name, parameter in model.parameters.items():
            self._declare(name, parameter.value, constant=True)
        for name, item in model.inputs.items():
            events += self._add_input(name, item.value) if item.delay is None else self._add_delayed(name, item)
        for name, definition in model.definitions.items():
            self._declare(name)
            self._add_rule(self.target.createAssignmentRule(), name, self._seeing(definition.expression))
        for name in model.states:
            self._add_state(name)
        self._add_events(events + model.events)
        for limits in model.regions.values():
            for limit in limits:
                self.target.createConstraint().setMath(self._truth(build("<=", limit.excess(limit.quantity), 0.0)))
        return str(self.libsbml.writeSBMLToString(self.document))

    def _add_time_unit(self) -> None:
        if self.model.time_unit in SECONDS:
            definition = self.target.createUnitDefinition()
            definition.setId("time_unit")
            unit = definition.createUnit()
            unit.setKind(self.libsbml.UNIT_KIND_SECOND)
            unit.setExponent(1)
            unit.setScale(0)
            unit.setMultiplier(SECONDS[self.model.time_unit])
            self.target.setTimeUnits("time_unit")

    def _declare(self, name: str, value: Expression = None, constant: bool = False) -> None:
        parameter = self.target.createParameter()
        parameter.setId(name)
        parameter.setConstant(constant)
        if unit := self.model.unit_of(name):
            parameter.setName(f"{name} [{unit}]")
        if is_number(value):
            parameter.setValue(value)
        elif value is not None:
            assignment = self.target.createInitialAssignment()
            assignment.setSymbol(name)
            assignment.setMath(self._math(value))

    def _add_rule(self, rule: Any, name: str, formula: Expression) -> None:
        rule.setVariable(name)
        rule.setMath(self._math(formula))

    def _add_input(self, name: str, value: Any) -> list[Event]:
        """Steps become events, which no simulator passes over as it may a short piece of a formula."""
        if isinstance(value, Profile) and value.interpolation == "step":
            self._declare(name, float(value(0.0)))
            steps = dict(zip(value.times, value.values, strict=True))
            return [Event((time,), {name: level}, read_after=True) for time, level in steps.items() if time > 0]
        if is_number(value):
            self._declare(name, value, constant=True)
        else:
            self._declare(name)
            formula = _pieces(value) if isinstance(value, Profile) else self._seeing(value)
            self._add_rule(self.target.createAssignmentRule(), name, formula)
        return []

    def _add_delayed(self, name: str, item: Input) -> list[Event]:
        """Spelt out with the source's present values, since few simulators take SBML's own `delay`."""
        source = self.model.inputs.get(str(item.value))  # None for a formula
        delay = item.delay if is_number(item.delay) else build("max", item.delay, 0.0)
        profile = source.value if source else None
        if isinstance(profile, Profile) and profile.interpolation == "step" and is_number(item.before):
            self._declare(name, choose(build("<", 0.0, delay), item.before, float(profile(0.0))))
            steps = {time: float(profile(time)) for time in (0.0, *profile.times) if time >= 0}
            return [Event((total([time, delay]),), {name: level}, read_after=True) for time, level in steps.items()]
        earlier = substitute(self._of_time(item.value), {TIME: total([symbol(TIME), build("negation", delay)])})
        return self._add_input(name, storable(choose(build("<", symbol(TIME), delay), item.before, earlier)))

    def _of_time(self, expression: Expression) -> Expression:
        """With formulas of time in place of all definitions and changing inputs."""
        model, spelt_out = self.model, {}
        for name in names_in(expression):
            value = model.inputs[name].value if name in model.inputs else None
            if isinstance(value, Profile):
                spelt_out[name] = _pieces(value)
            elif name in model.definitions:
                spelt_out[name] = self._of_time(model.definitions[name].expression)
            elif value is not None and not is_number(value):
                spelt_out[name] = self._of_time(value)
        return substitute(expression, spelt_out)

    def _add_state(self, name: str) -> None:
        state = self.model.states[name]
        self._declare(name, self._held(name, state.initial))
        if state.algebraic:
            self.target.createAlgebraicRule().setMath(self._math(self._seeing(state.residual)))
            return
        rate = self._seeing(state.rate)
        if state.nonnegative:
            rate = choose(build("<", 0.0, symbol(name)), rate, build("max", rate, 0.0))
        self._add_rule(self.target.createRateRule(), name, rate)

    def _add_events(self, events: list[Event]) -> None:
        single = [event for event in events if event.margin is None for event in _one_by_one(event)]
        single += [event for event in events if event.margin is not None]  # they come after the timed ones
        # SBML leaves the order of simultaneous events open unless they have priorities, which not every tool takes.
        ordered = any(may_coincide(*pair) and self._interfere(*pair) for pair in combinations(single, 2))
        for number, event in enumerate(single):
            written = self.target.createEvent()
            written.setUseValuesFromTriggerTime(False)
            trigger = written.createTrigger()
            trigger.setPersistent(event.persistent)
            # A timed event that falls before the start never fires.
            trigger.setInitialValue(not event.at_start or (event.margin is None and not event.read_after))
            if event.margin is None:
                condition = build("<=" if event.read_after else "<", event.times[0], symbol(TIME))
            else:
                condition = build("<=", 0.0, self._seeing(event.margin))
            trigger.setMath(self._truth(condition))
            if ordered:
                written.createPriority().setMath(self._math(float(len(single) - number)))
            for name, value in event.changes.items():
                assignment = written.createEventAssignment()
                assignment.setVariable(name)
                assignment.setMath(self._math(self._held(name, self._seeing(value))))

    def _interfere(self, first: Event, second: Event) -> bool:
        """Whether the order of two events matters."""
        pairs = ((first, second), (second, first))
        return any(
            not one.changes.keys().isdisjoint({*other.changes, *self._reads(other.changes)}) for one, other in pairs
        )

    def _reads(self, changes: Mapping[str, Expression]) -> set[str]:
        return names_behind(self.model, changes.values())

    def _seeing(self, expression: Expression) -> Expression:
        return substitute(expression, self.seen)

    def _held(self, name: str, value: Expression) -> Expression:
        return build("max", value, 0.0) if name in self.seen else value

    def _truth(self, condition: Expression) -> Any:
        """A formula whose type is boolean, as a trigger's must be."""
        if is_number(condition):
            return self._node("CONSTANT_TRUE" if condition else "CONSTANT_FALSE")
        return self._math(tested(condition))

    def _math(self, expression: Expression) -> Any:
        return fold(expression, self._number, self._name, self._operation)

    def _node(self, kind: str, *children: Any) -> Any:
        node = self.libsbml.ASTNode(getattr(self.libsbml, f"AST_{kind}"))
        for child in children:
            node.addChild(child.deepCopy())  # a node owns its children, and a part may be used twice
        return node

    def _number(self, value: float) -> Any:
        node = self._node("REAL")
        node.setValue(value)
        return node

    def _name(self, variable: Expression) -> Any:
        if variable.name not in self.model.names:
            return self._number(CONSTANTS[variable.name])
        node = self._node("NAME_TIME" if variable.name == TIME else "NAME")
        node.setName("time" if variable.name == TIME else variable.name)
        return node

    def _operation(self, operation: str, *operands: Any) -> Any:
        if operation == "if":
            operands = (operands[1], operands[0], operands[2])
        elif operation in ("sqrt", "log10"):
            operands = (self._number(2.0 if operation == "sqrt" else 10.0), *operands)
        return self._node(_NODE_TYPES.get(operation, f"FUNCTION_{operation.upper()}"), *operands)


def _one_by_one(event: Event) -> list[Event]:
    return [Event((time,), event.changes, None, event.read_after, event.at_start) for time in event.times]


def _pieces(profile: Profile) -> Expression:
    """A profile as a formula of time."""
    parts: list[Expression] = []
    time = symbol(TIME)
    for k in range(len(profile.times) - 1):
        start, stop = profile.times[k : k + 2]
        if stop > start:
            rise = profile.values[k + 1] - profile.values[k] if profile.interpolation == "linear" else 0.0
            slope = rise / (stop - start)
            line = total([profile.values[k], build("product", slope, total([time, -start]))])
            parts += [line, build("<", time, stop)]
    return piecewise([*parts, profile.values[-1]])
