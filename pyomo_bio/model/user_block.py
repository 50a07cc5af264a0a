"""`Model.block`: the collocation block in real time, with every name of the model on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, finite, is_number, positive, whole
from pyomo_bio.model.block import DaeBlock
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.system import column
from pyomo_bio.model.tape import Tape
from pyomo_bio.model.timeline import Moments, Recipe, Timeline, rank_knots, spread

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

MAX_ELEMENTS = 20_000
SHORTEST = 1e-4  # Pyomo.DAE rounds collocation points to six decimals, so shorter elements lose some


def user_block(
    model: Model,
    horizon: float,
    elements: int | Sequence[float],
    points: int,
    vary: Mapping[str, Any],
    times: Sequence[float],
) -> Any:
    horizon = positive(horizon, "horizon")
    decisions = Decisions(model, horizon, vary)
    if decisions.free_horizon:
        raise InputError("a block has a fixed horizon; use optimize for a free one", "vary.horizon")
    block = pyo.Block(concrete=True)
    for name in model.names[:-1]:
        if hasattr(block, name) or name in ("decisions", "balance", "initial_state", "settled", "settling"):
            raise InputError(f"a Pyomo block keeps the name {name!r} for itself; rename it in the model")

    symbols, variables, settings = _add_variables(block, model, decisions)
    recipe = Recipe(model, horizon, settings)
    numbers = ca.Function("knots", [symbols], [recipe.knots])
    knots = numbers([variable.value for variable in variables]).full().ravel()
    timeline = Timeline(recipe, rank_knots(Moments(knots, 0 * knots)))
    breaks = knots[timeline.edges]
    edges = _edges(breaks, elements, times)
    mesh = [(edges[(edges >= a) & (edges <= b)] - a) / (b - a) for a, b in pairwise(breaks)]
    batch = DaeBlock(
        block,
        timeline,
        symbols,
        variables,
        mesh,
        edges.tolist(),
        whole(points, "points", 1, 9),
        list(model.states),
    )
    _add_outputs(batch, model, [name for name in [*model.inputs, *model.definitions] if not hasattr(block, name)])
    starts = ca.Function("initial", [symbols], [timeline.initial])([variable.value for variable in variables])
    for state, start in zip(batch.states, np.nan_to_num(starts.full().ravel()).tolist(), strict=True):
        state.set_values(dict.fromkeys(block.t, start), skip_validation=True)
    for derivative in batch.derivatives.values():
        derivative.set_values(dict.fromkeys(block.t, 0.0))
    batch.settle()
    return block


def _add_variables(block: Any, model: Model, decisions: Decisions) -> tuple[ca.SX, list[Any], dict[str, Any]]:
    """The block's decisions and its fixed parameters, with the CasADi symbols that stand for them."""
    keys = [(name, k) for name, part in decisions.slices.items() for k in range(part.stop - part.start)]
    block.decisions = pyo.Var(keys)
    variables = [block.decisions[key] for key in keys]
    for variable, start, *bounds in zip(variables, decisions.start, decisions.lower, decisions.upper, strict=True):
        variable.value, variable.bounds = float(start), tuple(map(float, bounds))
    if decisions.max_moves:
        block.move_limits = pyo.ConstraintList()
    for name, limit in decisions.max_moves.items():
        for earlier, later in pairwise(variables[decisions.slices[name]]):
            block.move_limits.add((-limit, later - earlier, limit))
    symbols = [ca.SX.sym("decision") for _ in keys]
    settings = decisions.settings(symbols)[1]
    for name, parameter in model.parameters.items():
        if name in settings:
            block.add_component(name, pyo.Expression(expr=block.decisions[name, 0]))
            continue
        variable = pyo.Var(bounds=parameter.bounds)
        block.add_component(name, variable)
        variable.fix(parameter.value, skip_validation=True)
        settings[name] = ca.SX.sym(name)
        symbols.append(settings[name])
        variables.append(variable)
    return column(symbols), variables, settings


def _edges(breaks: Array, elements: int | Sequence[float], times: Sequence[float]) -> Array:
    """Element edges: the breaks and `times`, with equal elements between them unless the edges are given."""
    horizon = breaks[-1]
    given = [] if isinstance(elements, int | np.integer | float) else list(elements)
    required = list(breaks)
    for time in sorted(finite(time, "times") for time in [*times, *given]):
        if not 0 <= time <= horizon:
            raise InputError(f"{time:g} lies outside the batch, which runs from 0 to {horizon:g}", "times")
        if np.abs(np.array(required) - time).min() > 1e-9 * horizon:
            required.append(time)
    edges = np.sort(required)
    if is_number(elements):
        edges = spread(edges, whole(elements, "elements", 1, MAX_ELEMENTS))
    if np.diff(edges).min() < SHORTEST:
        raise InputError(f"Pyomo.DAE needs elements longer than {SHORTEST:g}; use fewer, or a smaller unit of time")
    return edges


def _add_outputs(batch: DaeBlock, model: Model, names: list[str]) -> None:
    """Inputs and definitions as expressions over time. At a switch, an input has its new value."""
    t, x, p, u = batch.system.output([]).sx_in()
    values = batch.system.output([model[name] for name in names])(t, batch.system.clamp(x), p, u)
    tape = Tape(ca.Function("outputs", [t, x, p, u], [values]))
    places = {batch.labels[0]: (0, 0.0)}
    for segment in range(len(batch.mesh)):
        places[batch.labels[batch.first_element[segment] * batch.points]] = (segment, 0.0)
        places.update({label: (segment, fraction) for label, fraction in batch.fractions(segment)})
    rows = {}
    for label, (segment, fraction) in places.items():
        start, length = batch.settings[segment][:2]
        states = [state[label] for state in batch.states]
        (rows[label],) = tape(
            [start + fraction * length], states, batch.parameters(), batch.inputs_at(segment, fraction)
        )
    for index, name in enumerate(names):
        by_time = {label: row[index] for label, row in rows.items()}
        batch.block.add_component(name, pyo.Expression(batch.block.t, initialize=by_time))
