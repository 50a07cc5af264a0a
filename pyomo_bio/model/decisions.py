"""What may vary in a batch, and its layout as one vector."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, interval, is_number, located, one_of, positive, unknown, whole
from pyomo_bio.model.names import Bounds, Name, name_of, names_of
from pyomo_bio.model.profile import INTERPOLATIONS, Interpolation, Profile, SymbolicProfile
from pyomo_bio.model.timeline import Moments, Recipe, Timeline, rank_knots

if TYPE_CHECKING:
    from pyomo_bio.model.model import Model

HORIZON = "horizon"
MAX_STAGES = 2000
_SHORTEST_BATCH = 1e-6  # of the longest, in place of a lower bound of zero: a batch needs a length


@dataclass(frozen=True)
class Constant:
    """One free value: of an input, a parameter, a state's initial value, or the "horizon"."""

    bounds: Bounds = None

    def __post_init__(self) -> None:
        interval(self.bounds)


@dataclass(frozen=True)
class Stages:
    """An input that is free in each of `count` equal stages, or in stages that start at `times`.

    With "linear" interpolation the values at the stages' edges are free, and joined by straight lines.
    `max_move` limits the change from each value to the next, up or down. The first value is free.
    """

    count: int | None = None
    interpolation: Interpolation = "step"
    bounds: Bounds = None
    times: Sequence[float] | None = None
    max_move: float | None = None

    def __post_init__(self) -> None:
        interval(self.bounds)
        one_of(self.interpolation, INTERPOLATIONS, "interpolation")
        if self.max_move is not None:
            positive(self.max_move, "max_move")
        if self.times is not None:
            times = Profile(self.times, self.times).times
            if times[0] != 0 or len(set(times)) < len(times) or self.count not in (None, len(times)):
                raise InputError("give each stage's start once, beginning with 0", "times")
            object.__setattr__(self, "times", times)
            object.__setattr__(self, "count", len(times))
        whole(self.count, "stages", 1, MAX_STAGES)

    def knots(self, horizon: Any) -> list[Any]:
        """The times of the free values."""
        count = self.count or 0
        starts = [horizon * (k / count) for k in range(count)] if self.times is None else list(self.times)
        return starts + [horizon] * (self.interpolation == "linear")


# Not `Iterable[Name]`, which every mapping is, whatever its values.
Vary = Mapping[Any, Constant | Stages | None] | Name | Sequence[Name] | AbstractSet[Name] | Iterator[Name]


def initial_values(model: Model, horizon: float = 1.0) -> dict[str, float]:
    """Each state's and each input's value at the start, with formulas worked out."""
    recipe = Recipe(model, model.begins + horizon)
    knots = ca.evalf(recipe.knots).full().ravel()
    timeline = Timeline(recipe, rank_knots(Moments(knots, 0 * knots)))
    p, u, _ = recipe.system.split(timeline.settings[:, 0])
    names = [*model.states, *model.inputs]
    values = recipe.system.output([model[name] for name in names])(model.begins, timeline.initial, p, u)
    return dict(zip(names, ca.evalf(values).elements(), strict=True))


def limit_moves(values: Array, limit: float, kept: int = 0) -> None:
    """Clip `values` (stages, ...) in place, from stage `kept` outwards, each to within `limit` of its neighbour."""
    pairs = [(k, k - 1) for k in range(kept + 1, len(values))] + [(k, k + 1) for k in reversed(range(kept))]
    for stage, neighbour in pairs:
        values[stage] = np.clip(values[stage], values[neighbour] - limit, values[neighbour] + limit)


class Decisions:
    """The free values of a batch as one vector, with `lower`, `upper` and a `start` taken from the model."""

    def __init__(self, model: Model, horizon: float, vary: Vary) -> None:
        if not isinstance(vary, Mapping):
            vary = dict.fromkeys(names_of(vary))
        self.kinds: dict[str, Constant | Stages] = {}
        self.slices: dict[str, slice] = {}
        self.free_horizon = HORIZON in map(name_of, vary) and HORIZON not in model.names
        for key, kind in vary.items():
            with located(f"vary.{name_of(key)}"):
                self.kinds[name_of(key)] = self._checked(model, name_of(key), kind)
        self.horizon = horizon = self._reaching_every_stage(horizon)
        bounds: list[tuple[float, float]] = []
        for name, kind in self.kinds.items():
            size = len(kind.knots(horizon)) if isinstance(kind, Stages) else 1
            self.slices[name] = slice(len(bounds), len(bounds) + size)
            bounds += [interval(kind.bounds)] * size
        self.lower, self.upper = np.array(bounds).reshape(-1, 2).T
        self.max_moves = {
            name: kind.max_move for name, kind in self.kinds.items() if isinstance(kind, Stages) and kind.max_move
        }
        self.start = self.allowed(self.vector(self._current(model)))

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector: "S0", "F[1]", "F[2]"."""
        return [
            f"{name}[{k + 1}]" if isinstance(self.kinds[name], Stages) else name
            for name, part in self.slices.items()
            for k in range(part.stop - part.start)
        ]

    @property
    def scales(self) -> Array:
        """A typical size for each entry: the width of its bounds, or else its magnitude."""
        scales = self.upper - self.lower
        for part in self.slices.values():
            if not 0 < scales[part][0] < np.inf:
                edges = np.abs([*self.start[part], self.lower[part][0], self.upper[part][0]])
                scales[part] = edges[np.isfinite(edges)].max() or 1.0
        return scales

    def allowed(self, vector: Array, kept: int = 0) -> Array:
        """A copy within the bounds and the move limits. Entry `kept` stays, and pulls its neighbours along."""
        vector = np.clip(vector, self.lower, self.upper)
        for name, limit in self.max_moves.items():
            part = self.slices[name]
            limit_moves(vector[part], limit, kept - part.start if part.start <= kept < part.stop else 0)
        return vector

    def move_on_from(self, name: str, value: float) -> None:
        """An input with a move limit has this value already, so its first stage is a move too."""
        first, limit = self.slices[name].start, self.max_moves[name]
        window = np.clip([value - limit, value + limit], self.lower[first], self.upper[first])
        self.lower[first], self.upper[first] = window
        self.start = self.allowed(self.start)

    def moves(self, name: str) -> Array:
        """(rows, entries): the input keeps its limit where this times the vector is at most its `max_move`."""
        rises = np.diff(np.eye(len(self.lower))[self.slices[name]], axis=0)
        return np.vstack([rises, -rises])

    def move_rows(self, vector: Array) -> tuple[Array, Array]:
        """All move limits as `gradients @ step + excesses <= 0`, for a step from `vector` in shares of the scales."""
        rows = [self.moves(name) / limit for name, limit in self.max_moves.items()]
        shares = np.vstack([np.zeros((0, len(vector))), *rows])
        return shares * self.scales, shares @ vector - 1

    def vector(self, values: Mapping[str, Any]) -> Array:
        """Decisions by name as a vector. A profile is read at the stages' own times."""
        horizon = values[HORIZON] if self.free_horizon else self.horizon
        vector = np.zeros(len(self.lower))
        for name, kind in self.kinds.items():
            value = values[name]
            value = Profile(**value) if isinstance(value, Mapping) else value
            if isinstance(value, Profile):
                times = np.array(kind.knots(horizon) if isinstance(kind, Stages) else [0.0])
                # Just after each time, so that rounding cannot select the stage before.
                value = value(times + 1e-9 * horizon * (value.interpolation == "step"))
            vector[self.slices[name]] = value
        return vector

    def named(self, vector: Array) -> dict[str, float | Profile]:
        """A vector as decisions by name, the horizon among them if it is free."""
        horizon, settings = self.settings(np.asarray(vector, dtype=float).tolist())
        return {name: settings.get(name, horizon) for name in self.kinds}

    def settings(self, vector: Sequence[Any]) -> tuple[Any, dict[str, Any]]:
        """The horizon and the model's settings for a vector of numbers or of CasADi expressions."""
        horizon = vector[self.slices[HORIZON].start] if self.free_horizon else self.horizon
        profile = Profile if all(map(is_number, vector)) else SymbolicProfile
        settings: dict[str, Any] = {}
        for name, kind in self.kinds.items():
            values = [vector[index] for index in range(len(self.lower))[self.slices[name]]]
            if isinstance(kind, Stages):
                times = kind.knots(horizon)
                if self.free_horizon and kind.interpolation == "linear":  # the batch may end before its last stage
                    times[-1] = max(times[-2:]) if is_number(horizon) else ca.fmax(*times[-2:])
                settings[name] = profile(times, values, kind.interpolation)
            elif not (self.free_horizon and name == HORIZON):
                settings[name] = values[0]
        return horizon, settings

    def _checked(self, model: Model, name: str, kind: Any) -> Constant | Stages:
        kind = Constant() if kind is None or kind == {} else kind
        if not isinstance(kind, Constant | Stages):
            raise InputError(f"expected Constant() or Stages(n), not {kind!r}")
        if self.free_horizon and name == HORIZON:
            lower, upper = interval(kind.bounds)
            if isinstance(kind, Stages) or not 0 < upper < np.inf:
                raise InputError("a free horizon is one value, and needs bounds [shortest, longest], such as [0, 100]")
            return kind if lower > 0 else Constant((_SHORTEST_BATCH * upper, upper))
        if name not in model.names:
            raise unknown("decision", name, [*model.inputs, *model.parameters, *model.states, HORIZON])
        if model.settable(name) in model.states and model.states[name].algebraic:
            raise InputError(f"{name!r} follows its equation; vary something in that equation instead")
        if isinstance(kind, Stages) and name not in model.inputs:
            raise InputError(f"only an input can change in stages; declare {name!r} as one")
        return kind if kind.bounds is not None else replace(kind, bounds=model.bounds_of(name))

    def _reaching_every_stage(self, horizon: float) -> float:
        """The batch's length. Where it is only a guess, it is moved so that every stage takes part at the start."""
        shortest, longest = interval(self.kinds[HORIZON].bounds) if self.free_horizon else (horizon, horizon)
        for name, kind in self.kinds.items():
            last = kind.times[-1] if isinstance(kind, Stages) and kind.times else 0.0
            if last >= max(longest, horizon):
                ends = f"ends, at {longest:g} at the latest" if self.free_horizon else f"ends at {longest:g}"
                raise InputError(f"the last stage must start before the batch {ends}", f"vary.{name}.times")
            if last >= horizon:
                horizon = max(shortest, min(2 * last, (last + longest) / 2))
        return horizon

    def _current(self, model: Model) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name in self.kinds:
            values[name] = self.horizon if self.free_horizon and name == HORIZON else model.value_of(name)
            if not isinstance(values[name], float | Profile):
                values[name] = initial_values(model, self.horizon)[name]
        return values
