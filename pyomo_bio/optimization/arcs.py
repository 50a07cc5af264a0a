"""The structure of an optimal operation: its arcs, its active limits, and what each limit costs.

The kinds of arc are those of Srinivasan, Bonvin, Visser and Palanki (2003), section 5.1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.arrays import Array, plain_fields
from pyomo_bio.engine.program import Program
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.decisions import Stages
from pyomo_bio.optimization.arcs_prices import NEAR, Price, at_bounds, prices_of
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd

_LOOKS_PER_STAGE = 8
_LEAST_LOOKS = 400
_TOUCH_GAP = 2.0  # stages; a staged input can only touch a path limit again and again
_MOST_RIPPLE = 0.05
_STEADY = 0.1  # a state is steady on an arc if it stays within this share of its level


@dataclass(frozen=True)
class FoundArc:
    """A stretch of the batch in which one thing decides an input.

    kind: "lower" or "upper" (a bound), "path" (it keeps `limit` just met), "move" (it changes as fast as
        it may) or "compromise" (nothing limits it).
    first, last: the input near the arc's start and end.
    steady: the states that a compromise arc keeps nearly constant, with their levels.
    resolved: False for an arc shorter than a stage, which is inferred from a jump in the first or last stage.
    """

    input: str
    kind: str
    start: float
    end: float
    first: float
    last: float
    limit: str | None = None
    steady: dict[str, float] | None = None
    resolved: bool = True

    def advice(self, unit: str = "") -> str:
        """The arc as an instruction."""
        name, unit = self.input, f" {unit}" if unit else ""
        if self.kind in ("lower", "upper"):
            brief = "" if self.resolved else " (shorter than a stage; more stages would show it)"
            return f"keep {name} at its {self.kind} bound, {self.first:.4g}{unit}{brief}"
        level = abs(self.last - self.first) <= _STEADY * max(abs(self.first), abs(self.last))
        series = f"about {self.first:.3g}{unit}" if level else f"from {self.first:.3g} to {self.last:.3g}{unit}"
        if self.kind == "path":
            return f"adjust {name} to stay just at the limit {self.limit} ({series})"
        if self.kind == "move":
            return f"move {name} as fast as its limit allows ({series})"
        held = " and ".join(f"{state} near {value:.3g}" for state, value in (self.steady or {}).items())
        return f"run {name} {series}" + (f", which keeps {held}" if held else "") + "; no limit decides it"


@dataclass(frozen=True)
class Structure(Result):
    """The arcs of every staged input, in order, and the price of every limit and active bound."""

    arcs: tuple[FoundArc, ...]
    prices: tuple[Price, ...]
    note: str = ""

    @property
    def switching_times(self) -> dict[str, list[float]]:
        by_input = groupby(self.arcs, lambda arc: arc.input)
        return {name: [arc.start for arc in arcs][1:] for name, arcs in by_input}

    def to_dict(self) -> dict[str, Any]:
        active = [price.limit for price in self.prices if price.kind == "terminal" and price.active]
        return {**plain_fields(self), "switching_times": self.switching_times, "active_terminal_limits": active}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = ["input", "kind", "start", "end", "first", "last", "limit"]
        return pd.DataFrame([[getattr(arc, key) for key in columns] for arc in self.arcs], columns=columns)


def find_structure(operation: Operation, vector: Array) -> Structure:
    """The structure of the decisions `vector`, which are meant to be the operation's optimum."""
    series = _TimeSeries(operation, vector)
    touched = [constraint for constraint in operation.path if series.room(constraint).min() <= NEAR]
    prices, effects, note = prices_of(operation, vector, touched)
    labels = {name: series.bound_labels(name) for name in series.edges}
    for constraint in touched if labels else ():
        _claim(series, labels, constraint, effects[constraint.text])
    for name, limit in operation.decisions.max_moves.items():
        _claim_moves(operation, labels[name], name, vector, limit)
    arcs = [arc for name in labels for arc in _arcs(series, name, labels[name])]
    return Structure(tuple(arcs), prices, note)


class _TimeSeries:
    """The batch on a fine grid, and each staged input by the stage."""

    def __init__(self, operation: Operation, vector: Array) -> None:
        self.operation, decisions = operation, operation.decisions
        sides = at_bounds(decisions, vector)
        on_bounds = np.where(sides < 0, decisions.lower, np.where(sides > 0, decisions.upper, vector))
        self.horizon, settings = decisions.settings(vector.tolist())[0], decisions.settings(on_bounds.tolist())[1]
        self.edges: dict[str, Array] = {}
        self.levels: dict[str, Array] = {}
        self._sides: dict[str, Array] = {}
        for name, kind in decisions.kinds.items():
            if isinstance(kind, Stages):
                edges = np.unique(np.minimum([*kind.knots(self.horizon), self.horizon], self.horizon))
                self.edges[name], self.levels[name] = edges, settings[name]((edges[:-1] + edges[1:]) / 2)
                side = sides[decisions.slices[name]]
                side = side if kind.interpolation == "step" else np.where(side[:-1] == side[1:], side[1:], 0)
                self._sides[name] = side[: len(edges) - 1]
        corners = np.unique(np.concatenate([[0.0, self.horizon], *self.edges.values()]))
        looks = max(_LOOKS_PER_STAGE, _LEAST_LOOKS // (len(corners) - 1))
        self.times = np.unique([np.linspace(start, end, looks + 1) for start, end in pairwise(corners)])
        program, model = Program("the simulation"), operation.model
        trajectory = operation.batch(program, vector.tolist())
        quantities = [*(model[name] for name in model.states), *(item.quantity for item in operation.path)]
        rows = trajectory.read(quantities, program.symbols, program.guess, self.times)
        self.states = dict(zip(model.states, rows, strict=False))
        self._room = {
            constraint: -constraint.excess(values) / operation.scaled(constraint, vector).scale
            for constraint, values in zip(operation.path, rows[len(model.states) :], strict=True)
        }

    def room(self, constraint: Constraint) -> Array:
        """The distance to a path constraint at each time, as a share of its scale."""
        return np.asarray(self._room[constraint])

    def stretches(self, constraint: Constraint) -> list[Array]:
        """The times of each stay on a path limit. Stages make a ripple there, and all within it counts."""
        room, gap = self.room(constraint), _TOUCH_GAP * max(np.diff(edges).max() for edges in self.edges.values())

        def within(depth: float) -> list[Array]:
            near = np.flatnonzero(room <= depth)
            parts = np.split(near, np.flatnonzero(np.diff(self.times[near]) > gap) + 1)
            return [part for part in parts if (room[part] <= NEAR).any()]

        ripple = max((room[part[0] : part[-1] + 1].max() for part in within(NEAR)), default=0.0)
        return [self.times[part] for part in within(float(np.clip(ripple / 2, NEAR, _MOST_RIPPLE)))]

    def bound_labels(self, name: str) -> list[tuple[str, str | None]]:
        return [(("compromise", "upper", "lower")[side], None) for side in self._sides[name]]

    def steady_states(self, start: float, end: float) -> dict[str, float]:
        """States that vary over the batch but not on this arc, leaving out the transients at its ends."""
        inside = np.abs(self.times - (start + end) / 2) <= 0.35 * (end - start)
        steady = {}
        for name, values in self.states.items():
            if inside.sum() > 2:
                level, spread = float(np.median(values[inside])), np.ptp(values[inside])
                share = (end - start) / self.horizon  # on a short arc everything would seem steady
                if spread < _STEADY * min(2 * abs(level), share * np.ptp(values)):
                    steady[name] = level
        return steady


def _claim(
    series: _TimeSeries,
    labels: dict[str, list[tuple[str, str | None]]],
    constraint: Constraint,
    effect: dict[str, float],
) -> None:
    """Give each stretch on a path limit to the input that is free there and moves the limit most."""
    near = series.room(constraint) <= NEAR
    for stretch in series.stretches(constraint):
        options = []
        for name, edges in series.edges.items():
            stages, free = [], 0
            for k, (start, end) in enumerate(pairwise(edges)):
                if not stretch[0] <= (start + end) / 2 <= stretch[-1] or stretch[-1] - stretch[0] < (end - start) / 2:
                    continue
                is_free = labels[name][k][0] == "compromise"
                rides = near[(series.times >= start) & (series.times <= end)].all()
                if is_free or (rides and labels[name][k][0] != "path"):
                    stages.append(k)
                    free += is_free
            if stages and effect[name] > 0:
                options.append((free / len(stages) * effect[name], effect[name], name, stages))
        if options:
            *_, name, stages = max(options)
            for k in stages:
                labels[name][k] = ("path", constraint.text)


def _claim_moves(
    operation: Operation, labels: list[tuple[str, str | None]], name: str, vector: Array, limit: float
) -> None:
    """Mark the free stages that the input enters or leaves by its largest move; for a ramp, those that it spans so."""
    values = vector[operation.decisions.slices[name]]
    largest = np.abs(np.diff(values)) >= (1 - NEAR) * limit
    kind = operation.decisions.kinds[name]
    if isinstance(kind, Stages) and kind.interpolation == "step":
        largest = np.append(largest, False) | np.append(False, largest)
    for k, label in enumerate(labels):
        if label[0] == "compromise" and largest[k]:
            labels[k] = ("move", None)


def _arcs(series: _TimeSeries, name: str, labels: list[tuple[str, str | None]]) -> list[FoundArc]:
    edges, levels = series.edges[name], series.levels[name]
    runs = [list(stages) for _, stages in groupby(range(len(labels)), labels.__getitem__)]
    arcs: list[FoundArc] = []
    start = 0.0
    for index, run in enumerate(runs):
        (kind, text), k = labels[run[0]], run[0]
        if kind == "compromise" and len(run) == 1 and arcs and k + 1 < len(labels) and labels[k - 1] != labels[k + 1]:
            # One free stage between two other arcs is their switch, falling inside the stage.
            before, after = levels[k - 1], levels[k + 1]
            share = np.clip((levels[k] - after) / (before - after), 0, 1) if before != after else 0.5
            start = float(edges[k] + share * (edges[k + 1] - edges[k]))
            arcs[-1] = replace(arcs[-1], end=start)
            continue
        end = float(edges[run[-1] + 1])
        if kind == "compromise" and len(run) > 3 and index + 1 < len(runs):
            # The last stage of a longer arc holds the switch if it has come most of the way to the next arc.
            before, last, after = levels[run[-1] - 1 : run[-1] + 2]
            if before != after and 0 <= (share := (last - after) / (before - after)) < 0.5:
                end, run = float(edges[run[-1]] + share * (end - edges[run[-1]])), run[:-1]
        ends = np.median(levels[run[:3]]), np.median(levels[run[-3:]])
        first, last = map(float, ends if len(run) > 5 else levels[[run[0], run[-1]]])
        arcs.append(FoundArc(name, kind, start, end, first, last, text))
        start = end
    arcs = _with_bursts(series, arcs, runs)
    return [
        replace(arc, steady=series.steady_states(arc.start, arc.end)) if arc.kind == "compromise" else arc
        for arc in arcs
    ]


def _with_bursts(series: _TimeSeries, arcs: list[FoundArc], runs: list[list[int]]) -> list[FoundArc]:
    """Add an arc on a bound where the first or last stage leaps towards it, far off the trend of its arc."""
    name, decisions = arcs[0].input, series.operation.decisions
    edges, levels, first = series.edges[name], series.levels[name], decisions.slices[name].start
    for at_end in (True, False):
        arc, run = (arcs[-1], runs[-1][::-1]) if at_end else (arcs[0], runs[0])
        if arc.kind != "compromise" or len(run) < 4:
            continue
        leap, *steps = -np.diff(levels[run[:4]])
        bound = float((decisions.upper if leap > 0 else decisions.lower)[first])
        if abs(leap) <= 4 * np.abs(steps).max() or not np.isfinite(bound) or bound == levels[run[1]]:
            continue
        share = leap / (bound - levels[run[1]])  # the time on the bound that delivers the same amount
        if share < 0.2:
            continue
        length = float(min(share, 1) * (edges[run[0] + 1] - edges[run[0]]))
        burst = FoundArc(name, "upper" if leap > 0 else "lower", 0.0, length, bound, bound, resolved=False)
        if at_end:
            switch = arc.end - length
            arcs = [*arcs[:-1], replace(arc, end=switch), replace(burst, start=switch, end=arc.end)]
        else:
            arcs = [burst, replace(arc, start=length), *arcs[1:]]
    return arcs
