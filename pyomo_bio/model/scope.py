"""What the names in a model's expressions stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import casadi as ca

from pyomo_bio.errors import InputError, unknown
from pyomo_bio.model.expressions import CONSTANTS, OPERATIONS, Expression, Operation, symbols_in, to_casadi

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model


class Scope:
    """Gives names their CasADi values, expanding formulas on demand and noticing circles."""

    def __init__(self, values: dict[str, ca.SX], operations: dict[str, Operation] = OPERATIONS) -> None:
        self.values, self.operations = dict(values), operations
        self.formulas: dict[str, tuple[str, Callable[[], ca.SX]]] = {}
        self._open: list[str] = []

    def add(self, name: str, key: str, expression: Expression, finish: Operation = lambda value: value) -> None:
        self.formulas[name] = key, lambda: finish(self.translate(expression))

    def translate(self, expression: Expression) -> ca.SX:
        return to_casadi(expression, self.lookup, self.operations)

    def lookup(self, name: str) -> ca.SX:
        if name in self.values:
            return self.values[name]
        if name not in self.formulas:
            if name in CONSTANTS:
                return ca.SX(CONSTANTS[name])
            raise unknown("name", name, {**self.values, **self.formulas})
        key, expand = self.formulas[name]
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"{name!r} depends on itself ({circle}); break the circle", key)
        self._open.append(name)
        try:
            self.values[name] = expand()
        except InputError as error:
            error.key = error.key or key
            raise
        except RecursionError:
            raise InputError("definitions are nested too deeply; declare each before those that use it", key) from None
        finally:
            self._open.pop()
        return self.values[name]


def names_behind(model: Model, expressions: Iterable[Expression]) -> set[str]:
    """All names that the expressions use, directly or through definitions and inputs' formulas."""
    formulas = {name: item.expression for name, item in model.definitions.items()}
    formulas |= {name: item.value for name, item in model.inputs.items() if item.is_formula}
    found, waiting = set[str](), [expression for expression in expressions if expression is not None]
    while waiting:
        new = symbols_in(waiting.pop()) - found
        found |= new
        waiting += [formulas[name] for name in new if name in formulas]
    return found
