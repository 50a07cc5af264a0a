"""Sparse linear systems with the pattern of a model's Jacobian, for the compiled integrator.

The order of the pivots is chosen once for each model, to keep the factors sparse. The matrices are near the unit
matrix for a short step, so a bad pivot only gets a step rejected.

In Newton's matrix `big`, an entry is a block of 3 by 3, for a step's stages: `big[entry, column]` has the rows in its
lanes. In `small`, which filters the error estimate, an entry is a number. Once factored, both hold L below the
diagonal, U above it, and on it the inverses of the pivots. `j` is a JOB record of `radau_kernel`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.native.pointers import floats, integer_matrix, integers
from pyomo_bio.native.vectors import Four, eights, four, four_matrix, four_matrix_lanes, fours

STATE, BELOW, RIGHT, STOP = range(4)  # the columns of `pivots`


@dataclass(frozen=True, eq=False)
class Elimination:
    """The `neighbours` from a pivot's BELOW to its RIGHT are the later rows that have an entry in its column.
    Those from there to its STOP are the later columns that have one in its row.
    """

    pivots: Array  # (states, 4), in order
    neighbours: Array
    entries: Array  # (states, states): where each entry of the factors is stored
    count: int  # of those entries
    products: int  # of two entries, in one factorization


def elimination_of(is_entry: Array) -> Elimination:
    """For a pattern (states, states). Each pivot is the one that changes the fewest entries (Markowitz 1957)."""
    size = len(is_entry)
    filled = is_entry | np.eye(size, dtype=bool)
    remaining = filled.copy()
    pivots: list[tuple[int, ...]] = []
    neighbours: list[int] = []
    products = 0
    for _ in range(size):
        costs = (remaining.sum(axis=0) - 1) * (remaining.sum(axis=1) - 1)
        state = int(np.argmin(np.where(remaining.diagonal(), costs, size**2)))
        remaining[state, state] = False
        below = np.flatnonzero(remaining[:, state])
        right = np.flatnonzero(remaining[state])
        remaining[state] = remaining[:, state] = False
        remaining[below[:, None], right] = filled[below[:, None], right] = True
        first = len(neighbours)
        neighbours += [*below.tolist(), *right.tolist()]
        pivots.append((state, first, first + len(below), len(neighbours)))
        products += len(below) * (1 + len(right))
    entries = np.cumsum(filled).reshape(size, size) - 1
    return Elimination(np.array(pivots), np.array(neighbours, dtype=int), entries, int(filled.sum()), products)


def _times(blocks: Array, entry: int, vector: Four) -> Four:
    return blocks[entry, 0] * vector[0] + blocks[entry, 1] * vector[1] + blocks[entry, 2] * vector[2]


def _cofactors(upper: Four, lower: Four) -> Four:
    """The cross product of two rows of a block."""
    forwards = four(upper[1], upper[2], upper[0], 0) * four(lower[2], lower[0], lower[1], 0)
    return forwards - four(upper[2], upper[0], upper[1], 0) * four(lower[1], lower[2], lower[0], 0)


def _invert(blocks: Array, entry: int) -> None:
    left, middle, right = blocks[entry, 0], blocks[entry, 1], blocks[entry, 2]
    first = four(left[0], middle[0], right[0], 0)
    second = four(left[1], middle[1], right[1], 0)
    third = four(left[2], middle[2], right[2], 0)
    leading = _cofactors(second, third)
    inverse = 1 / (first[0] * leading[0] + first[1] * leading[1] + first[2] * leading[2])
    blocks[entry, 0] = leading * inverse
    blocks[entry, 1] = _cofactors(third, first) * inverse
    blocks[entry, 2] = _cofactors(first, second) * inverse


def factor_big(j: Any) -> None:
    pivots, neighbours, entries = integer_matrix(j.pivots), integers(j.neighbours), integer_matrix(j.entries)
    big = four_matrix(j.big)
    for k in range(len(pivots)):
        state = pivots[k, STATE]
        pivot = entries[state, state]
        _invert(big, pivot)
        for below in range(pivots[k, BELOW], pivots[k, RIGHT]):
            row = neighbours[below]
            lower = entries[row, state]
            big[lower, 0], big[lower, 1], big[lower, 2] = (
                _times(big, lower, big[pivot, 0]),
                _times(big, lower, big[pivot, 1]),
                _times(big, lower, big[pivot, 2]),
            )
            for right in range(pivots[k, RIGHT], pivots[k, STOP]):
                upper = entries[state, neighbours[right]]
                target = entries[row, neighbours[right]]
                for column in range(3):
                    big[target, column] -= _times(big, lower, big[upper, column])


def solve_big(j: Any) -> None:
    """Solve in place for `change`, which has each state's stages in its lanes."""
    pivots, neighbours, entries = integer_matrix(j.pivots), integers(j.neighbours), integer_matrix(j.entries)
    big, side = four_matrix(j.big), fours(j.change)
    for k in range(len(pivots)):
        state = pivots[k, STATE]
        known = side[state]
        for below in range(pivots[k, BELOW], pivots[k, RIGHT]):
            side[neighbours[below]] -= _times(big, entries[neighbours[below], state], known)
    for k in range(len(pivots) - 1, -1, -1):
        state = pivots[k, STATE]
        rest = side[state]
        for right in range(pivots[k, RIGHT], pivots[k, STOP]):
            rest -= _times(big, entries[state, neighbours[right]], side[neighbours[right]])
        side[state] = _times(big, entries[state, state], rest)


def _subtract_product(sides: Array, row: int, numbers: Array, entry: int, column: int) -> None:
    first, second, third = sides[3 * column], sides[3 * column + 1], sides[3 * column + 2]
    for stage in range(3):
        rest = sides[3 * row + stage] - numbers[entry, 0, stage] * first
        sides[3 * row + stage] = rest - numbers[entry, 1, stage] * second - numbers[entry, 2, stage] * third


def solve_big_for_slopes(j: Any) -> None:
    """Solve in place for `moved`, which has three rows for each state, and eight directions in its lanes."""
    pivots, neighbours, entries = integer_matrix(j.pivots), integers(j.neighbours), integer_matrix(j.entries)
    numbers, sides = four_matrix_lanes(j.big), eights(j.moved)
    for k in range(len(pivots)):
        state = pivots[k, STATE]
        for below in range(pivots[k, BELOW], pivots[k, RIGHT]):
            _subtract_product(sides, neighbours[below], numbers, entries[neighbours[below], state], state)
    for k in range(len(pivots) - 1, -1, -1):
        state = pivots[k, STATE]
        for right in range(pivots[k, RIGHT], pivots[k, STOP]):
            _subtract_product(sides, state, numbers, entries[state, neighbours[right]], neighbours[right])
        pivot = entries[state, state]
        first, second, third = sides[3 * state], sides[3 * state + 1], sides[3 * state + 2]
        for stage in range(3):
            solved = numbers[pivot, 0, stage] * first + numbers[pivot, 1, stage] * second
            sides[3 * state + stage] = solved + numbers[pivot, 2, stage] * third


def factor_small(j: Any) -> None:
    pivots, neighbours, entries = integer_matrix(j.pivots), integers(j.neighbours), integer_matrix(j.entries)
    small = floats(j.small)
    for k in range(len(pivots)):
        state = pivots[k, STATE]
        inverse = small[entries[state, state]] = 1 / small[entries[state, state]]
        for below in range(pivots[k, BELOW], pivots[k, RIGHT]):
            row = neighbours[below]
            multiplier = small[entries[row, state]] = small[entries[row, state]] * inverse
            for right in range(pivots[k, RIGHT], pivots[k, STOP]):
                small[entries[row, neighbours[right]]] -= multiplier * small[entries[state, neighbours[right]]]


def solve_small(j: Any, side: Array) -> None:
    """Solve in place, for an array of numbers or of vectors."""
    pivots, neighbours, entries = integer_matrix(j.pivots), integers(j.neighbours), integer_matrix(j.entries)
    small = floats(j.small)
    for k in range(len(pivots)):
        state = pivots[k, STATE]
        for below in range(pivots[k, BELOW], pivots[k, RIGHT]):
            side[neighbours[below]] -= small[entries[neighbours[below], state]] * side[state]
    for k in range(len(pivots) - 1, -1, -1):
        state = pivots[k, STATE]
        rest = side[state]
        for right in range(pivots[k, RIGHT], pivots[k, STOP]):
            rest -= small[entries[state, neighbours[right]]] * side[neighbours[right]]
        side[state] = rest * small[entries[state, state]]
