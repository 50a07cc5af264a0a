"""The expressions of a Pyomo.DAE model, rewritten over names that stand for whole courses in time."""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.initializer import IndexedCallInitializer
from pyomo.core.expr.template_expr import CallExpression, GetAttrExpression, GetItemExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import DerivativeVar, Integral

from pyomo_bio.errors import InputError, is_number
from pyomo_bio.importer.rules import Branches, Now, branches, only_looks_up
from pyomo_bio.model.expressions import OPERATIONS, TIME, Expression, maximum, minimum, split, symbol, where
from pyomo_bio.model.parser import KEYWORDS

MAX_HELD = 200

_BUILDERS: dict[str, Callable[..., Expression]] = {
    **{name: getattr(pyomo_expr, name) for name in OPERATIONS if hasattr(pyomo_expr, name)},
    "sum": lambda *terms: sum(terms),
    "product": operator.mul,
    "division": operator.truediv,
    "negation": operator.neg,
    "power": operator.pow,
    "abs": abs,
    "min": minimum,
    "max": maximum,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": lambda left, right: where(left == right, 1.0, 0.0) < 0.5,
}


@contextmanager
def naming(component: Any) -> Iterator[None]:
    """Give an error the name of the innermost component that was being read."""
    try:
        yield
    except InputError as error:
        error.key = error.key or getattr(component, "name", component)
        raise
    except RecursionError:
        raise InputError("it is nested too deeply; name its parts as Expressions", component.name) from None


@dataclass
class TimeIndexed:
    """One variable or parameter at all the points of the time set. `of` and `order` say what it is a derivative of."""

    label: str
    points: dict[float, Any] = field(default_factory=dict)
    of: str | None = None
    order: int = 0

    @property
    def last(self) -> Any:
        return self.points[max(self.points)]


class PyomoReader:
    """Translates expressions, and collects what their names stand for. The user's model is left as it is."""

    def __init__(self, root: Any, time: Any) -> None:
        self.root, self.time = root, time
        self.start, self.end = time.first(), time.last()
        self.series: dict[str, TimeIndexed] = {}  # variables indexed by time
        self.given: dict[str, Expression | dict[float, float]] = {}  # parameters indexed by time: a formula or a table
        self.scalars: dict[str, Any] = {}
        self.definitions: dict[str, Expression] = {}
        self.integrals: dict[str, Expression] = {}
        self.held: dict[str, tuple[str, float]] = {}  # what was the value of a name at a time
        self.labels: dict[str, str] = {}  # as the user's model spells each name
        self.symbol = functools.cache(symbol)
        self._names: dict[str, str] = {}
        self._families: dict[Any, dict[str, dict[float, Any]]] = {}

    def name_for(self, label: str) -> str:
        """`tank.c[A]` becomes `tank_c_A`."""
        if label not in self._names:
            name = re.sub(r"\W+", "_", label).strip("_")
            name = name if name.isidentifier() else f"x_{re.sub(r'[^0-9a-zA-Z]', '_', name)}"
            while name in self.labels or name == TIME or name in KEYWORDS:
                name += "_"
            self._names[label], self.labels[name] = name, label
        return self._names[label]

    def locate(self, data: Any) -> tuple[str, float | None]:
        """A component's name without its time, and that time."""
        parts, time = [], None
        while data is not None and data is not self.root and data.parent_block() is not None:
            component = data.parent_component()
            index = list(_as_tuple(data.index())) if component.is_indexed() else []
            if (position := self._position(component)) is not None:
                time = index.pop(position)
            parts.append(component.local_name + (f"[{','.join(map(str, index))}]" if index else ""))
            data = component.parent_block()
        return ".".join(reversed(parts)), time

    def families(self, *kinds: type) -> dict[str, dict[float, Any]]:
        """The components of these kinds that are indexed by time, by label and time."""
        if kinds not in self._families:
            found = self._families[kinds] = {}
            for data in self.root.component_data_objects(kinds, active=True):
                label, time = self.locate(data)
                if time is not None:
                    found.setdefault(label, {})[time] = data
        return self._families[kinds]

    def branches_of(self, data: Any, rule: Any) -> Branches | None:
        """What the rule that made `data` gives at any time; None where its data at the points must serve."""
        component = data.parent_component()
        position = self._position(component)
        if position is None or not isinstance(getattr(rule, "_initializer", rule), IndexedCallInitializer):
            return None
        index = _as_tuple(data.index())
        try:
            return self._call(rule, component, index, position)
        except InputError:
            if only_looks_up(_of_time(rule, component, index, position), index[position]):
                return None
            raise

    def joined(self, edges: Sequence[float], pieces: Sequence[Expression]) -> Expression:
        """One expression that is each piece between its edges."""
        result = pieces[-1]
        for edge, piece, following in reversed(list(zip(edges[1:], pieces, pieces[1:], strict=False))):
            if str(piece) != str(following):
                result = where(self.symbol(TIME) < edge - self.start, piece, result)
        return result

    def translate(self, expression: Any, current: float | None = None) -> Expression:
        """`current` is the point of the time set that stands for the present moment, if any does."""
        seen: dict[int, tuple[Any, Expression]] = {}

        def visit(node: Any) -> Expression:
            if isinstance(node, bool) or is_number(node):
                return node if isinstance(node, bool) else float(node)
            if id(node) not in seen:
                seen[id(node)] = node, convert(node)
            return seen[id(node)][1]

        def convert(node: Any) -> Expression:
            if isinstance(node, Now):
                return self.symbol(TIME) + self.start
            if isinstance(node, GetItemExpression | GetAttrExpression | CallExpression):
                return self._templated(node)
            if not hasattr(node, "is_expression_type"):
                raise InputError(f"expected a number or a Pyomo expression, not {node!r}")
            if node.is_named_expression_type() and hasattr(node, "parent_component"):
                return self.quantity(node, current)
            if not node.is_expression_type():
                named = node.is_variable_type() or (node.is_parameter_type() and not node.is_constant())
                return self.quantity(node, current) if named else float(pyo.value(node))
            name, operands = split(node)
            if name == "if":
                condition, *values = map(visit, operands)
                return where(condition if _is_relation(condition) else condition > 0.5, *map(_number, values))
            return _BUILDERS[name](*(_number(visit(operand)) for operand in operands))

        try:
            return visit(expression)
        except ArithmeticError as error:
            raise InputError(f"its numbers cannot be computed ({error})") from None

    def quantity(self, data: Any, current: float | None) -> Expression:
        """A variable, a mutable parameter or a named expression."""
        label, time = self.locate(data)
        name = self.name_for(label)
        with naming(data):
            if data.parent_component().ctype is Integral:
                self._add_integral(name, data)
            elif time is None and data.is_named_expression_type():
                return self._timeless(name, data, current)
            elif time is None:
                self.scalars[name] = data
            elif data.is_named_expression_type():
                self._add_definition(name, label, data)
            elif data.is_variable_type():
                self._add_series(name, label, data)
            else:
                self._add_given(name, self.families(pyo.Param)[label], data.parent_component(), data.index())
        return self.symbol(name if time is None or time == current else self.hold(name, time))

    def hold(self, name: str, time: float) -> str:
        """The name of a state that keeps the value which `name` had at a time."""
        held = self.name_for(f"{self.labels[name]} at {time:.12g}")
        self.held[held] = name, time
        if len(self.held) > MAX_HELD:
            raise InputError(
                f"more than {MAX_HELD} values at single times are used; if they are compared with data, deactivate "
                "the objective and use `fit`",
                self.labels[name],
            )
        return held

    def derivative(self, state: str, order: int) -> str | None:
        """The name of that derivative of a variable, if the model declares it."""
        for points in self.families(DerivativeVar).values():
            time, data = max(points.items())
            component = data.parent_component()
            of = self.locate(component.get_state_var()[data.index()])[0]
            if (of, len(component.get_continuousset_list())) == (self.labels[state], order):
                return str(self.quantity(data, time).name)
        return None

    def leaves(self, *expressions: Expression) -> set[str]:
        """The names in expressions, with definitions looked through."""
        found: set[str] = set()
        waiting = list(expressions)
        while waiting:
            names = {variable.name for variable in identify_variables(waiting.pop())} - found
            found |= names
            waiting += [self.definitions[name] for name in names if name in self.definitions]
        return found - self.definitions.keys()

    def _position(self, component: Any) -> int | None:
        """Where the time stands in a component's index."""
        position, found = 0, None
        for subset in component.index_set().subsets() if component.is_indexed() else ():
            if subset is self.time:
                if found is not None or position < 0:
                    raise InputError("its index must hold the time once, after sets of fixed size", component.name)
                found = position
            position += subset.dimen if isinstance(subset.dimen, int) else -(10**6)
        return found

    def _call(self, rule: Any, component: Any, index: tuple[Any, ...], position: int) -> Branches:
        return branches(_of_time(rule, component, index, position), self.time)

    def _templated(self, node: Any) -> Expression:
        """`x[t]`, `block[t].x` or `block[t].method()` as a rule wrote it."""

        def resolve(item: Any) -> Any:
            if isinstance(item, Now):
                return self.end
            if isinstance(item, GetAttrExpression):
                return getattr(resolve(item.args[0]), item.args[1])
            if isinstance(item, GetItemExpression):
                index = tuple(map(resolve, item.args[1:]))
                return resolve(item.args[0])[index if index[1:] else index[0]]
            if isinstance(item, CallExpression):
                if isinstance(item.args[0], GetAttrExpression) and item.args[0].args[1] == "as_numeric":
                    return resolve(item.args[0].args[0])  # Pyomo adds this to what it cannot tell to be a number
                return item._apply_operation([resolve(part) for part in item.args])
            if hasattr(item, "is_expression_type") and item.is_expression_type():
                raise InputError(f"{node} looks at another time, and delays are not supported; use a lag state")
            return item

        try:
            base: Any = resolve(node.args[0]) if isinstance(node, GetItemExpression) else None
            found = resolve(node)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise error if isinstance(error, InputError) else InputError(f"{node} cannot be read ({error})") from None
        if getattr(base, "ctype", None) is pyo.Param and self._position(base) is not None:
            index, position = tuple(map(resolve, node.args[1:])), self._position(base) or 0
            rest = ",".join(map(str, index[:position] + index[position + 1 :]))
            owner = self.locate(base.parent_block())[0]
            name = self.name_for(".".join(filter(None, [owner, base.local_name])) + f"[{rest}]" * bool(rest))
            places = {time: (*index[:position], time, *index[position + 1 :]) for time in self.time}
            places = {time: place if place[1:] else place[0] for time, place in places.items()}
            with naming(base):
                self._add_given(name, {time: base[i] for time, i in places.items() if i in base}, base, index)
            return self.symbol(name)
        return self.translate(found, self.end)

    def _timeless(self, name: str, data: Any, current: float | None) -> Expression:
        """A named expression of constants keeps its name. One of values at given times has no course of its own."""
        expression = self.translate(data.expr, current)
        if not self.leaves(expression) <= self.scalars.keys():
            return expression
        self.definitions[name] = expression
        return self.symbol(name)

    def _add_series(self, name: str, label: str, data: Any) -> None:
        if name in self.series:
            return
        points = self.families(pyo.Var, DerivativeVar).get(label, {})
        series = self.series[name] = TimeIndexed(
            label, dict(sorted({**points, self.locate(data)[1] or 0: data}.items()))
        )
        component = data.parent_component()
        if isinstance(component, DerivativeVar):
            state = component.get_state_var()[data.index()]
            series.of = self.quantity(state, self.locate(state)[1]).name
            series.order = len(component.get_continuousset_list())

    def _add_definition(self, name: str, label: str, data: Any) -> None:
        if name in self.definitions:
            return
        found = self.branches_of(data, data.parent_component()._rule)
        if found:
            self.definitions[name] = self.joined(found.edges, [_number(self.translate(r)) for r in found.results])
            return
        points = self.families(pyo.Expression)[label]
        forms = [self.translate(points[time].expr, time) for time in sorted(points)]
        require_one_form([str(form) for form in forms])
        self.definitions[name] = forms[-1]

    def _add_given(self, name: str, points: dict[float, Any], component: Any, index: Any) -> None:
        """A parameter's rule if its values still follow that, or else those values."""
        if name in self.given:
            return
        table = {time: pyo.value(item, exception=False) for time, item in sorted(points.items())}
        table = {time: float(number) for time, number in table.items() if number is not None}
        position, default = self._position(component), component.default()
        rule = component._rule or (IndexedCallInitializer(default) if callable(default) else None)
        if position is not None and isinstance(rule, IndexedCallInitializer):
            index = _as_tuple(index)
            written = map(_of_time(rule, component, index, position), table)
            if [pyo.value(item) for item in written] == list(table.values()):
                found = self._call(rule, component, index, position)
                self.given[name] = self.joined(found.edges, [_number(self.translate(r)) for r in found.results])
                return
        if self.start not in table:
            raise InputError(f"it has no value at the first time, {self.start:g}; give it one")
        self.given[name] = table

    def _add_integral(self, name: str, data: Any) -> None:
        if name in self.integrals:
            return
        component = data.parent_component()
        # Pyomo keeps the integrand only within the function that applies the trapezoid rule to it.
        integrand = IndexedCallInitializer(component._rule._fcn.__globals__["rule"])
        index = _as_tuple(data.index()) if component.is_indexed() else ()
        found = self._call(
            integrand, component, (*index[: component.loc], None, *index[component.loc :]), component.loc
        )
        self.integrals[name] = self.joined(found.edges, [_number(self.translate(r)) for r in found.results])


def require_one_form(forms: Sequence[str]) -> None:
    if len(set(forms)) > 1:
        raise InputError(
            "it differs from one time to another in a way that cannot be followed between them; "
            "keep tables in a Param indexed by time, and use the time itself only in a rule that is indexed by it"
        )


def _of_time(rule: Any, component: Any, index: tuple[Any, ...], position: int) -> Callable[[Any], Any]:
    return lambda time: rule(component.parent_block(), (*index[:position], time, *index[position + 1 :]))


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


def _is_relation(node: Expression) -> bool:
    return isinstance(node, bool | pyomo_expr.relational_expr.RelationalExpression)


def _number(node: Expression) -> Expression:
    return where(node, 1.0, 0.0) if _is_relation(node) else node
