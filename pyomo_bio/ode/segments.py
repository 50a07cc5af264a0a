"""The numbers of a batch's segments, as a function that serves every recipe of one form.

Deriving it takes far longer than an integration does. So it knows no program: it takes the values of a recipe's
entries, and their derivatives by the program's variables.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.system import column
from pyomo_bio.model.timeline import Recipe, Timeline
from pyomo_bio.numeric import numeric, pattern
from pyomo_bio.ode.crossing import Firing


class Numbers(NamedTuple):
    """All that an integrator needs of a batch. Without derivatives, there are no seeds and no directions."""

    settings: Array  # (segments, rows of q)
    initial: Array  # (states)
    moves: Array  # (segments, seeds): the derivatives of q, which are sparse
    initial_slopes: Array  # (states, directions)


class Integrated(NamedTuple):
    """What an integrator makes of them."""

    states: Array  # (times, states)
    slopes: Array  # (times, states, directions)
    starts: Array  # (segments, states): after the events at each segment's start
    peaks: Array  # each state's largest magnitude
    all_slopes: Array  # (places, states, directions), at some places all along the batch
    firings: tuple[Firing, ...] = ()
    mismatch: float = 0.0  # see Samples


@dataclass(frozen=True, eq=False)
class Dependence:
    """For each derivative that is not always zero, its entry and its direction. The direction -1 is not wanted."""

    entries: Array
    directions: Array
    count: int  # of the directions

    @property
    def key(self) -> Hashable:
        return self.entries.tobytes(), self.directions.tobytes(), self.count

    def among(self, chosen: Array) -> tuple[Array, Dependence]:
        """The places of the derivatives of the chosen entries, and the dependence of those, numbered in that order."""
        numbers = np.full(max(chosen.max(), self.entries.max(initial=0)) + 1, -1)
        numbers[chosen] = np.arange(len(chosen))
        entries = numbers[self.entries]
        places = np.flatnonzero((entries >= 0) & (self.directions >= 0))
        places = places[np.lexsort((entries[places], self.directions[places]))]
        return places, Dependence(entries[places], self.directions[places], self.count)


class Segments:
    """A Timeline made numeric.

    seeds: (row of q, direction) for each entry of q that a direction moves in some segment.
    moving: the segments and the seeds of the derivatives that are not always zero.
    """

    def __init__(self, recipe: Recipe, ranks: Sequence[int], dependence: Dependence) -> None:
        entries = ca.SX.sym("entries", len(recipe.entries))
        timeline = Timeline(recipe.with_entries(ca.vertsplit(entries)), ranks)
        self.system, self.count, self.events = timeline.system, timeline.count, timeline.events
        self.is_read_after = np.array([*map(timeline.is_read_after, range(self.count)), False])
        self.height, self.directions = timeline.settings.shape[0], dependence.count
        self._symbolic = ca.Function("segments", [entries], [timeline.settings, timeline.initial])
        values = ca.densify(ca.vertcat(ca.vec(timeline.settings), timeline.initial))
        self._values = numeric([entries], [values])

        moved, rows = np.unique(dependence.entries, return_inverse=True)
        sparsity = ca.Sparsity.triplet(len(moved), self.directions, rows.tolist(), dependence.directions.tolist())
        entry_slopes = ca.SX.sym("slopes", sparsity)
        slopes = ca.jacobian(values, entries[moved.tolist()]) @ entry_slopes if len(moved) else ca.SX(0, 0)
        self._with_slopes = numeric([entries, entry_slopes], [values, slopes])
        self._add_seeds(*pattern(slopes))

    def _add_seeds(self, rows: Array, directions: Array) -> None:
        self._in_settings = in_settings = rows < self.height * self.count
        self._in_initial = rows[~in_settings] - self.height * self.count, directions[~in_settings]
        moved = list(zip((rows[in_settings] % self.height).tolist(), directions[in_settings].tolist(), strict=True))
        seeds = set(moved)
        if self.system.triggers:  # in a part of a segment, the start and the inputs move with length and change
            _, inputs, changes = self.system.split(np.arange(self.height)[:, None])
            follower = {1: 0, **dict(zip(changes.ravel().tolist(), inputs.ravel().tolist(), strict=True))}
            seeds |= {(follower[row], direction) for row, direction in seeds if row in follower}
        self.seeds = tuple(sorted(seeds))
        self._seed_rows, self._seed_directions = np.array(self.seeds, dtype=int).reshape(-1, 2).T
        number = {seed: index for index, seed in enumerate(self.seeds)}
        self.moving = rows[in_settings] // self.height, np.array([number[seed] for seed in moved], dtype=int)

    def __call__(self, entries: Array, entry_slopes: Array | None) -> Numbers:
        split, size = self.height * self.count, len(self.system.states)
        if entry_slopes is None:
            (values,) = self._values(entries)
            moves, slopes = np.zeros((self.count, 0)), np.zeros((size, 0))
        else:
            values, nonzeros = self._with_slopes(entries, entry_slopes)
            moves, slopes = np.zeros((self.count, len(self.seeds))), np.zeros((size, self.directions))
            moves[self.moving] = nonzeros[self._in_settings]
            slopes[self._in_initial] = nonzeros[~self._in_settings]
        return Numbers(values[:split].reshape(self.count, self.height), values[split:], moves, slopes)

    def expressions(self, entries: Sequence[Any]) -> tuple[ca.SX, ca.SX]:
        """The settings (rows of q, segments) and the initial states, for entries that are expressions."""
        settings, initial = self._symbolic(column(entries))
        return settings, initial

    def dense(self, moves: Array, directions: int, first_row: int = 0) -> Array:
        """Derivatives of q from (..., seeds) into (..., rows of q from `first_row` on, directions)."""
        matrix = np.zeros((*moves.shape[:-1], self.height - first_row, directions))
        if directions:
            kept = self._seed_rows >= first_row
            matrix[..., self._seed_rows[kept] - first_row, self._seed_directions[kept]] = moves[..., kept]
        return matrix
