"""Where the times that a program looks at lie among a batch's segments."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.timeline import SAME_TIME, Moments, Timeline, rank_knots
from pyomo_bio.numeric import numeric, pattern

_PEAK_LOOKS = 8  # outputs across the batch, at least, from which the states' sizes are taken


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
            return Placement(ranks, promoted, segment, fraction.round(12))
        promoted |= sliding


class Layout:
    """A timeline, made numeric, with the output grid of each segment and the place of each time in them.

    States are read from `state_segment` (-1 before any event at the start) and `state_fraction`, and inputs
    from `input_segment` and `input_fraction`.
    """

    def __init__(self, timeline: Timeline, placement: Placement, sides: Array, symbols: ca.SX, z: Array, active: Array):
        self.timeline = timeline
        segment, fraction = placement.segment, placement.fraction
        edge, end = fraction == 0, segment == timeline.count
        read_after = np.array([*map(timeline.is_read_after, range(timeline.count)), False])
        after = (sides == Side.AFTER) | ((sides == Side.SAMPLE) & read_after[segment])
        earlier = edge & (end | ~after)
        self.state_segment, self.state_fraction = segment - earlier, np.where(earlier, 1.0, fraction)
        earlier = edge & (end | (sides == Side.BEFORE)) & (segment > 0)
        self.input_segment, self.input_fraction = segment - earlier, np.where(earlier, 1.0, fraction)

        values = ca.densify(ca.vertcat(ca.vec(timeline.settings), timeline.initial))
        slopes = ca.jacobian(values, symbols[active.tolist()]) if len(active) else ca.SX(values.numel(), 0)
        self._evaluate = numeric([symbols], [values, slopes])
        self._directions = len(active)
        self._height = timeline.settings.shape[0]
        rows, columns = pattern(slopes)
        in_settings = rows < self._height * timeline.count
        moved = list(zip((rows[in_settings] % self._height).tolist(), columns[in_settings].tolist(), strict=True))
        seeds = set(moved)
        if timeline.system.triggers:  # in a part of a segment, the start and the inputs move with length and change
            _, inputs, changes = timeline.system.split(np.arange(self._height)[:, None])
            follower = {1: 0, **dict(zip(changes.ravel().tolist(), inputs.ravel().tolist(), strict=True))}
            seeds |= {(follower[row], direction) for row, direction in seeds if row in follower}
        self.seeds = tuple(sorted(seeds))
        self._seed_rows, self._seed_directions = np.array(self.seeds, dtype=int).reshape(-1, 2).T
        number = {seed: index for index, seed in enumerate(self.seeds)}
        self._in_settings = in_settings
        self._in_moves = rows[in_settings] // self._height, np.array([number[seed] for seed in moved], dtype=int)
        self._in_initial = rows[~in_settings] - self._height * timeline.count, columns[~in_settings]

        settings = self.evaluate(z, False)[0]
        self.grids: list[tuple[float, ...]] = []
        self.readers: list[tuple[Array, Array]] = []  # which times read a segment, and from which of its outputs
        order = np.argsort(self.state_segment, kind="stable")
        firsts = np.searchsorted(self.state_segment[order], np.arange(len(settings) + 1))
        all_looks = np.round(_PEAK_LOOKS * settings[:, 1] / settings[:, 2]).astype(int).tolist()
        for k, looks in enumerate(all_looks):
            readers = order[firsts[k] : firsts[k + 1]]
            fractions = self.state_fraction[readers]
            grid = sorted({0.0, 1.0, *fractions.tolist()})
            if len(grid) <= looks:
                grid = np.union1d(grid, np.linspace(0, 1, looks + 1).round(12)).tolist()
            self.grids.append(tuple(grid[1:]))
            self.readers.append((readers, np.array(grid).searchsorted(fractions)))

    def evaluate(self, z: Array, derivatives: bool) -> tuple[Array, Array, Array, Array]:
        """Each segment's q (segments, rows), the initial states, and the derivatives of both.

        Those of q are sparse, so they come as (segments, seeds). The initial states' are (states, directions).
        """
        values, nonzeros = self._evaluate(z)
        count = self.timeline.count
        settings, initial = values[: self._height * count], values[self._height * count :]
        moves = np.zeros((count, len(self.seeds) if derivatives else 0))
        slopes = np.zeros((len(initial), self._directions if derivatives else 0))
        if derivatives:
            moves[self._in_moves] = nonzeros[self._in_settings]
            slopes[self._in_initial] = nonzeros[~self._in_settings]
        return settings.reshape(count, self._height), initial, moves, slopes

    def dense(self, moves: Array, directions: int, first_row: int = 0) -> Array:
        """Derivatives of q from (..., seeds) into (..., rows of q from `first_row` on, directions)."""
        matrix = np.zeros((*moves.shape[:-1], self._height - first_row, directions))
        if directions:
            kept = self._seed_rows >= first_row
            matrix[..., self._seed_rows[kept] - first_row, self._seed_directions[kept]] = moves[..., kept]
        return matrix
