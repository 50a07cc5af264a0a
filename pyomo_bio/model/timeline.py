"""One batch cut into segments, within which the rates are smooth in time."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.model.delays import Shifted, is_shifted
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import system_of
from pyomo_bio.model.profile import Profile, SymbolicProfile
from pyomo_bio.model.system import System, column

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

SAME_TIME = 1e-9  # times closer than this share of the batch are one time
_START, _END = 0, 1  # their places in Recipe.knots


def end_for_reading(model: Model, last: float) -> float:
    """Where a batch must end to be read at `last`: a little later if an event at that time would show."""
    if last <= model.begins:
        return model.begins + 1.0
    if any(event.read_after for event in model.events):
        return last + 1e3 * SAME_TIME * (last - model.begins)
    return last


def spread(breaks: Array, elements: int) -> Array:
    """About `elements` elements, equal within each interval between `breaks` and at least one in each."""
    counts = np.maximum(np.round(np.diff(breaks) / (breaks[-1] - breaks[0]) * elements), 1).astype(int)
    pieces = [np.linspace(a, b, count + 1)[1:] for (a, b), count in zip(pairwise(breaks), counts, strict=True)]
    return np.concatenate([breaks[:1], *pieces])


class Recipe:
    """All that decides one batch: parameters, inputs, initial values, start and end.

    Each may be a CasADi expression of a program's variables. `knots` holds every time at which a segment
    may have to end, in no particular order. CasADi's columns are slow to build, so they wait until they are read.
    """

    def __init__(
        self,
        model: Model,
        horizon: Any,
        settings: Mapping[str, Any] | None = None,
        integrands: Sequence[Expression] = (),
        start: Any = None,
    ) -> None:
        """Among the `settings`, a shifted input's name gives it a value in place of its source's."""
        settings = dict(settings or {})
        replaced = {name: settings.pop(name) for name in list(settings) if is_shifted(name)}
        symbolic = {name: value for name, value in settings.items() if isinstance(value, ca.SX | SymbolicProfile)}
        # A number stands in for each symbolic value, so that it replaces a formula as a number would.
        self.model = model = model.with_values({**settings, **dict.fromkeys(symbolic, 0.0)})
        self.system: System = system_of(model, integrands)

        def value(name: str) -> Any:
            return symbolic[name] if name in symbolic else model.value_of(name)

        self._parameters = [value(name) for name in self.system.parameters]
        sources = {item.name: item.source for item in self.system.shifted}
        self.inputs = [value(sources.get(name, name)) for name in self.system.inputs]
        switches = self._fixed_times(self.system.switch_times)
        for item in self.system.shifted:
            index = self.system.inputs.index(item.name)
            self.inputs[index] = replaced.get(item.name, _later(self.inputs[index], switches[item.delay]))
        starts = [value(name) if name in model.states else 0.0 for name in self.system.states]
        self._is_given = tuple(isinstance(item, float | ca.SX) for item in starts)
        self._given = [item if flag else 0.0 for item, flag in zip(starts, self._is_given, strict=True)]

        knots = [model.begins if start is None else start, horizon]
        self.profile_knots: dict[int, range] = {}
        for index, item in enumerate(self.inputs):
            if isinstance(item, Profile | SymbolicProfile):
                self.profile_knots[index] = range(len(knots), len(knots) + len(item.times))
                knots += item.times
        self.event_knots: list[range] = []
        for event, times in enumerate(self.system.event_times):
            at = [self.system.due(event, time, model.begins) for time in self._fixed_times(times)]
            self.event_knots.append(range(len(knots), len(knots) + len(at)))
            knots += at
        self._knots = knots + switches

    @cached_property
    def start(self) -> ca.SX:
        return ca.SX(self._knots[_START])

    @cached_property
    def end(self) -> ca.SX:
        return ca.SX(self._knots[_END])

    @cached_property
    def knots(self) -> ca.SX:
        return column(self._knots)

    @cached_property
    def parameters(self) -> ca.SX:
        return column(self._parameters)

    @cached_property
    def given(self) -> ca.SX:
        """The initial states, with zero for those that a formula gives."""
        return column(self._given)

    @property
    def knot_entries(self) -> Sequence[Any]:
        return self._knots

    @property
    def entries(self) -> list[Any]:
        """Every number or expression: the knots, the parameters, the given states and the inputs' values."""
        inputs = (item.values if index in self.profile_knots else [item] for index, item in enumerate(self.inputs))
        return [*self._knots, *self._parameters, *self._given, *(value for values in inputs for value in values)]

    @property
    def unfelt(self) -> list[int]:
        """The places among the `entries` of the parameters that no state feels."""
        acting = set(self.system.acting_parameters)
        return [len(self._knots) + index for index in range(len(self._parameters)) if index not in acting]

    @property
    def form(self) -> Hashable:
        """Recipes of one system that have the same form differ only in their `entries`."""
        profiles = tuple(
            (index, knots, self.inputs[index].interpolation) for index, knots in self.profile_knots.items()
        )
        return len(self._knots), self._is_given, profiles, tuple(self.event_knots)

    def with_entries(self, entries: Sequence[Any]) -> Recipe:
        """A recipe of the same form."""
        other, remaining = self._copy(), iter(entries)
        other._knots = [next(remaining) for _ in self._knots]
        other._parameters = [next(remaining) for _ in self._parameters]
        other._given = [next(remaining) for _ in self._given]
        other.inputs = []
        for index, item in enumerate(self.inputs):
            if index in self.profile_knots:
                times = [other._knots[knot] for knot in self.profile_knots[index]]
                other.inputs.append(SymbolicProfile(times, [next(remaining) for _ in times], item.interpolation))
            else:
                other.inputs.append(next(remaining))
        return other

    def with_more_knots(self, times: Sequence[Any]) -> Recipe:
        other = self._copy()
        other._knots = [*self._knots, *times]
        return other

    def _copy(self) -> Recipe:
        other = copy.copy(self)
        for name in ("start", "end", "knots", "parameters", "given"):
            vars(other).pop(name, None)
        return other

    def initial(self, inputs: ca.SX) -> ca.SX:
        """The initial states, given the inputs at the start."""
        return self.system.initial(self.start, self.parameters, inputs, self.given, list(map(float, self._is_given)))

    def dependencies(self) -> ca.SX:
        """Every value of the recipe that the states can feel, for finding the variables that it depends on."""
        unfelt = set(self.unfelt)
        return column([entry for index, entry in enumerate(self.entries) if index not in unfelt])

    def _fixed_times(self, function: ca.Function) -> list[ca.SX]:
        if not function.numel_out(0):
            return []
        profiles = [index for index, item in enumerate(self.inputs) if isinstance(item, Profile | SymbolicProfile)]
        changing = {index: ca.SX.sym("changing") for index in profiles}
        times = function(self.parameters, column([changing.get(i, item) for i, item in enumerate(self.inputs)]))
        for index, placeholder in changing.items():
            if ca.depends_on(times, placeholder):
                raise InputError(f"{self.system.inputs[index]!r} sets a time, so it must be constant, not a profile")
        return list(ca.vertsplit(times))


def _later(value: Any, delay: ca.SX) -> Any:
    if not isinstance(value, Profile | SymbolicProfile):
        return value
    return SymbolicProfile([time + delay for time in value.times], value.values, value.interpolation)


def time_setters(model: Model) -> set[str]:
    """The parameters and inputs on which the time of a switch or an event, or a delay, depends."""
    system, names = system_of(model), set()
    for times in (system.switch_times, *system.event_times):
        for place, group in enumerate((system.parameters, system.inputs)):
            names |= {group[index] for index in times.jac_sparsity(0, place).get_col()}
    return names


def delays_of(model: Model) -> dict[Shifted, float]:
    """Each shifted input's delay, at the model's own values."""
    if not system_of(model).shifted:
        return {}
    recipe = Recipe(model, model.begins + 1.0)
    times = recipe._fixed_times(recipe.system.switch_times)
    return {item: float(times[item.delay]) for item in recipe.system.shifted}


def shifted_profiles(model: Model) -> dict[str, Profile]:
    """The course of each shifted input, at the model's own values."""
    profiles = {}
    for item, delay in delays_of(model).items():
        value = model.value_of(item.source)
        source = value if isinstance(value, Profile) else Profile([0.0], [value])
        times = [source.times[0], *(time + delay for time in source.times)]
        profiles[item.name] = Profile(times, [source.values[0], *source.values], source.interpolation)
    return profiles


@dataclass(frozen=True, eq=False)
class Moments:
    """Times by their values and their `drift`: how they move as the program's variables do.

    Two equal times that drift apart are different knots, with a segment of no length between them.
    """

    values: Array
    drift: Array


def rank_knots(knots: Moments) -> tuple[int, ...]:
    """For each knot, the number of the segment that it starts: -1 before the batch, the count at its end."""
    start, end = knots.values[_START], knots.values[_END]
    tolerance = SAME_TIME * (end - start)
    order = np.argsort(knots.values, kind="stable")
    is_later = np.diff(knots.values[order]) > tolerance
    if (is_later | (np.abs(np.diff(knots.drift[order])) <= tolerance)).all():  # as a rule, equal times stay equal
        numbers = np.empty(len(order), dtype=int)
        numbers[order] = np.append(0, np.cumsum(is_later))
        return tuple((np.clip(numbers, numbers[_START] - 1, numbers[_END]) - numbers[_START]).tolist())
    groups = np.split(order, np.flatnonzero(is_later) + 1)
    ranks = np.full(len(order), -1)
    rank = -1
    for group in groups:
        if _END in group or knots.values[group[0]] > end:
            ranks[group] = rank + 1
        elif _START in group or rank >= 0:
            drifts: list[float] = []
            for index in sorted(group):  # in the order given, which keeps a profile's knots in sequence
                same = [i for i, drift in enumerate(drifts) if abs(drift - knots.drift[index]) <= tolerance]
                if not same:
                    drifts.append(knots.drift[index])
                ranks[index] = rank + 1 + (same[0] if same else len(drifts) - 1)
            rank += len(drifts)
    return tuple(ranks.tolist())


class Timeline:
    """A recipe's segments for one order of its knots.

    Column k of `settings` is the `q` of segment k (see System), and `events[k]` lists the events at its start.
    """

    def __init__(self, recipe: Recipe, ranks: Sequence[int]) -> None:
        self.system = recipe.system
        self.count = ranks[_END]
        self.edges = self.edges_of(ranks)
        times = recipe.knots[self.edges].T
        starts, lengths = times[:, :-1], times[:, 1:] - times[:, :-1]
        pieces = [self._pieces(recipe, index, ranks, starts, lengths) for index in range(len(recipe.inputs))]
        firsts, changes = [piece[0] for piece in pieces], [piece[1] for piece in pieces]
        constants = ca.repmat(ca.vertcat(recipe.end - recipe.start, recipe.parameters), 1, self.count)
        self.settings = ca.densify(ca.vertcat(starts, lengths, constants, *firsts, *changes))
        self.initial = recipe.initial(column([first[0] for first in firsts]))
        self.events: list[list[int]] = [[] for _ in range(self.count)]
        for event, indices in enumerate(recipe.event_knots):
            for index in indices:
                if 0 <= ranks[index] < self.count:
                    self.events[ranks[index]].append(event)
        if (settling := self.system.settling) is not None:
            self.events = [
                [settling] * (k > 0) + [step for event in events for step in (event, settling)]
                for k, events in enumerate(self.events)
            ]

    def is_read_after(self, segment: int) -> bool:
        """Whether a reading at a segment's start sees the events there."""
        system = self.system
        timed = [system.jump_rules[event] for event in self.events[segment] if event != system.settling]
        return any(rules.read_after for rules in timed or system.trigger_rules)

    @staticmethod
    def edges_of(ranks: Sequence[int]) -> list[int]:
        """The index of a knot at each edge of a segment, from the start of the batch to its end."""
        first = {rank: index for index, rank in reversed(list(enumerate(ranks)))}
        return [first[rank] for rank in range(ranks[_END] + 1)]

    def _pieces(
        self, recipe: Recipe, index: int, ranks: Sequence[int], starts: ca.SX, lengths: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """As rows over the segments, the input's value at their start and its change across them."""
        item, no_change = recipe.inputs[index], ca.SX(1, self.count)
        if index not in recipe.profile_knots:
            return ca.repmat(ca.SX(item), 1, self.count), no_change
        firsts = np.maximum.accumulate([ranks[knot] for knot in recipe.profile_knots[index]])
        piece = np.maximum(np.searchsorted(firsts, np.arange(self.count), side="right") - 1, 0)
        values, own = column(item.values).T, piece.tolist()
        if item.interpolation == "step":
            return values[:, own], no_change
        times, following = column(item.times).T, np.minimum(piece + 1, len(firsts) - 1).tolist()
        widths = times[:, following] - times[:, own]
        slopes = (values[:, following] - values[:, own]) / ca.if_else(widths > 0, widths, np.inf)
        return values[:, own] + slopes * (starts - times[:, own]), slopes * lengths
