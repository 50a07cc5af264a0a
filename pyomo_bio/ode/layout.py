"""Where the times that a program looks at lie among a batch's segments."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.timeline import SAME_TIME, Moments, Recipe, Timeline, rank_knots
from pyomo_bio.ode.segments import Dependence, Numbers, Segments

_PEAK_LOOKS = 8  # outputs across the batch, at least, from which the states' sizes are taken
_MOST_TIMES_KEPT = 5000  # a layout of more is too large to stay in the cache


class Side(enum.IntEnum):
    """What is seen at the very time of an event or an input's switch."""

    SAMPLE = 0  # the states before the event (unless it is `read_after`), and the new inputs
    BEFORE = 1
    AFTER = 2


@dataclass(frozen=True, eq=False)
class Placement:
    """Each time's segment and its fraction of it; a time at an edge starts the later segment.

    A time that would slide within its segment as the variables change is made a knot: see `promoted`.
    """

    ranks: tuple[int, ...]
    promoted: Array
    segment: Array
    fraction: Array
    shares: Array  # each segment's, of the batch

    @property
    def key(self) -> tuple[object, ...]:
        return self.ranks, self.promoted.tobytes(), self.segment.tobytes(), self.fraction.round(9).tobytes()


def place(knots: Moments, times: Moments) -> Placement:
    promoted = np.zeros(len(times.values), dtype=bool)
    tolerance = SAME_TIME * (knots.values[1] - knots.values[0])
    while True:
        values = np.concatenate([knots.values, times.values[promoted]])
        drift = np.concatenate([knots.drift, times.drift[promoted]])
        ranks = rank_knots(Moments(values, drift))
        count = ranks[1]
        first = Timeline.edges_of(ranks)
        edges, edge_drift = values[first], drift[first]

        segment = np.clip(np.searchsorted(edges, times.values + tolerance, side="right") - 1, 0, count)
        on_edge = times.values <= edges[segment] + tolerance
        on_edge |= segment == count
        after = np.minimum(segment + 1, count)
        width = np.where(on_edge, np.inf, edges[after] - edges[segment])
        fraction = np.abs((times.values - edges[segment]) / width)
        carried = edge_drift[segment] + fraction * (edge_drift[after] - edge_drift[segment])
        sliding = (np.abs(times.drift - carried) > tolerance) & (segment < count)
        segment[promoted] = np.maximum(ranks[len(knots.values) :], 0)
        fraction[promoted] = 0.0
        if not (sliding & ~promoted).any():
            return Placement(ranks, promoted, segment, fraction.round(12), np.diff(edges) / (edges[-1] - edges[0]))
        promoted |= sliding


def layout_of(recipe: Recipe, placement: Placement, sides: Array, dependence: Dependence) -> Layout:
    """`dependence` is that of the recipe's entries, followed by the times. Batches of one form share their layout."""
    looks = tuple(np.round(_PEAK_LOOKS * placement.shares).astype(int).tolist())

    def make() -> Layout:
        return Layout(recipe, placement, sides, looks, dependence)

    if len(sides) > _MOST_TIMES_KEPT:
        return make()
    arrays = (placement.promoted, placement.segment, placement.fraction, sides)
    key = (recipe.form, placement.ranks, looks, dependence.key, *(array.tobytes() for array in arrays))
    return recipe.system.kept("layouts", key, make)


class Layout:
    """A batch's segments, with the output grid of each and the place of each time in them. It holds no values.

    States are read from `state_segment` (-1 before any event at the start) and `state_fraction`, and inputs
    from `input_segment` and `input_fraction`.

    An integrator's path has a row for each segment's start and for each fraction of its grid, and last one for the
    initial states. Segment k begins in the row `firsts[k]`, and `outputs` has the row of each time.
    """

    def __init__(
        self, recipe: Recipe, placement: Placement, sides: Array, looks: tuple[int, ...], dependence: Dependence
    ) -> None:
        self.system = recipe.system
        self.plans: dict[bool, Any] = {}  # what the quick integrator derives from it, without derivatives and with them
        # The promoted times are further knots, so they follow the recipe's own.
        knots, entries = len(recipe.knot_entries), len(recipe.entries)
        promoted = entries + np.flatnonzero(placement.promoted)
        self.entries = np.concatenate([np.arange(knots), promoted, np.arange(knots, entries)])
        self._slopes, dependence = dependence.among(self.entries)
        recipe = recipe.with_more_knots([0.0] * len(promoted))
        self.segments = segments = self.system.kept(
            "segments",
            (recipe.form, placement.ranks, dependence.key),
            lambda: Segments(recipe, placement.ranks, dependence),
        )

        segment, fraction = placement.segment, placement.fraction
        edge, end = fraction == 0, segment == segments.count
        after = (sides == Side.AFTER) | ((sides == Side.SAMPLE) & segments.is_read_after[segment])
        earlier = edge & (end | ~after)
        self.state_segment, self.state_fraction = segment - earlier, np.where(earlier, 1.0, fraction)
        earlier = edge & (end | (sides == Side.BEFORE)) & (segment > 0)
        self.input_segment, self.input_fraction = segment - earlier, np.where(earlier, 1.0, fraction)
        self._add_grids(looks)

    def _add_grids(self, all_looks: tuple[int, ...]) -> None:
        self.grids: list[tuple[float, ...]] = []  # each segment's fractions, without its start
        self.outputs = np.full(len(self.state_segment), -1)
        order = np.argsort(self.state_segment, kind="stable")
        stops = np.searchsorted(self.state_segment[order], np.arange(len(all_looks) + 1)).tolist()
        firsts = [0]
        for k, looks in enumerate(all_looks):
            readers = order[stops[k] : stops[k + 1]]
            fractions = self.state_fraction[readers]
            grid = sorted({0.0, 1.0, *fractions.tolist()})
            if len(grid) <= looks:
                grid = np.union1d(grid, np.linspace(0, 1, looks + 1).round(12)).tolist()
            self.grids.append(tuple(grid[1:]))
            self.outputs[readers] = firsts[-1] + np.array(grid).searchsorted(fractions)
            firsts.append(firsts[-1] + len(grid))
        self.firsts = np.array(firsts)

    def numbers(self, values: Array, slopes: Array | None) -> Numbers:
        """From the values of the recipe's entries and of the times, and from their derivatives if any are wanted."""
        return self.segments(values[self.entries], None if slopes is None else slopes[self._slopes])

    def inputs(self, settings: Array) -> Array:
        """(times, inputs), from the segments' q."""
        _, at_start, change = self.system.split(settings.T)
        return (at_start[:, self.input_segment] + self.input_fraction * change[:, self.input_segment]).T

    def add_input_slopes(self, slopes: Array, moves: Array) -> None:
        """Fill `slopes` (times, inputs, directions), which holds zeros, from the derivatives of the segments' q."""
        for places, sources, weights in self._input_terms:
            slopes[places] += weights * moves.ravel()[sources]

    @cached_property
    def _input_terms(self) -> list[tuple[tuple[Array, ...], Array, Array]]:
        """For the inputs at a segment's start, and for their change: the few slopes that are not always zero."""
        segments, count = self.segments, len(self.system.inputs)
        labels = np.zeros((segments.count, len(segments.seeds)))  # each one's flat index, counted from 1
        labels[segments.moving] = 1 + np.ravel_multi_index(segments.moving, labels.shape) if labels.size else 0
        by_time = segments.dense(labels, segments.directions, segments.height - 2 * count)[self.input_segment]
        terms = []
        for part, weights in ((by_time[:, :count], np.ones(len(by_time))), (by_time[:, count:], self.input_fraction)):
            places = np.nonzero(part)
            if len(places[0]):
                terms.append((places, part[places].astype(int) - 1, weights[places[0]]))
        return terms
