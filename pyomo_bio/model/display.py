"""A model's equations and values as tables, for a notebook."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyomo_bio.model.profile import Profile
from pyomo_bio.result import as_html

if TYPE_CHECKING:
    from pyomo_bio.model.components import Event, State
    from pyomo_bio.model.model import Model

_MAX_ROWS = 100  # more than for a result, since a model is read line by line


def model_html(model: Model) -> str:
    """It reads only what was declared, so it also serves a model that is not yet complete."""
    states = [(_equation(name, item), _shown(item.initial), item.unit) for name, item in model.states.items()]
    definitions = [(f"{name} = {item.expression}", item.unit) for name, item in model.definitions.items()]
    tables = {
        "States": pd.DataFrame(states, columns=["equation", "initial", "unit"]),
        "Definitions": pd.DataFrame(definitions, columns=["equation", "unit"]),
        "Parameters": _values(model.parameters),
        "Inputs": _values(model.inputs),
        "Events": pd.DataFrame(map(_event, model.events), columns=["fires", "sets"]),
    }
    return as_html(f"Model {model.name}", {"time unit": model.time_unit}, tables, max_rows=_MAX_ROWS)


def _equation(name: str, state: State) -> str:
    if state.algebraic:
        return f"{name}: 0 = {'?' if state.residual is None else state.residual}"
    return f"d{name}/dt = {'?' if state.rate is None else state.rate}"


def _values(declared: dict[str, Any]) -> pd.DataFrame:
    rows = [
        (name, _value(item), *(None if math.isinf(bound) else bound for bound in item.bounds), item.unit)
        for name, item in declared.items()
    ]
    return pd.DataFrame(rows, columns=["name", "value", "lower", "upper", "unit"])


def _value(item: Any) -> float | str:
    delay = getattr(item, "delay", None)
    return _shown(item.value) if delay is None else f"{item.value}, delayed by {delay}"


def _event(event: Event) -> tuple[str, str]:
    fires = f"at t = {', '.join(map(str, event.times))}" if event.margin is None else f"when {event.margin} >= 0"
    return fires, "; ".join(f"{name} = {value}" for name, value in event.changes.items())


def _shown(value: Any) -> float | str:
    if isinstance(value, Profile):
        return f"{len(value.values)} values from {min(value.values):.6g} to {max(value.values):.6g}"
    return value if isinstance(value, float) else str(value)
