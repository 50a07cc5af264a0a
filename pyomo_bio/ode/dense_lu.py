"""LU factors of small dense matrices, for compiled loops. They skip the zeros that a sparse model leaves.

`upper` holds the matrix and then U, in rows that are padded to whole blocks. `lower` gets the multipliers, and on
its diagonal the inverse of each pivot.
"""

from __future__ import annotations

from pyomo_bio.arrays import Array
from pyomo_bio.ode.simd import add_multiple


def factor(upper: Array, lower: Array, pivots: Array) -> None:
    size = len(upper)
    for k in range(size):
        best, largest = k, abs(upper[k, k])
        for row in range(k + 1, size):
            if abs(upper[row, k]) > largest:
                best, largest = row, abs(upper[row, k])
        pivots[k] = best
        if best != k:
            for column in range(size):
                upper[k, column], upper[best, column] = upper[best, column], upper[k, column]
            for column in range(k):
                lower[k, column], lower[best, column] = lower[best, column], lower[k, column]
        inverse = lower[k, k] = 1 / upper[k, k]
        for row in range(k + 1, size):
            multiplier = lower[row, k] = upper[row, k] * inverse
            if multiplier != 0:
                add_multiple(upper, row, -multiplier, upper, k, k + 1, size)


def solve_one(upper: Array, lower: Array, pivots: Array, side: Array) -> None:
    """Solve in place for one right-hand side."""
    size = len(upper)
    for row in range(size):
        total = side[pivots[row]]
        side[pivots[row]] = side[row]
        for k in range(row):
            total -= lower[row, k] * side[k]
        side[row] = total
    for row in range(size - 1, -1, -1):
        total = side[row]
        for k in range(row + 1, size):
            total -= upper[row, k] * side[k]
        side[row] = total * lower[row, row]


def solve_many(upper: Array, lower: Array, pivots: Array, sides: Array, width: int) -> None:
    """Solve in place for the first `width` columns of `sides`, whose rows are padded to whole blocks."""
    size = len(upper)
    for row in range(size):
        if pivots[row] != row:
            for j in range(width):
                sides[row, j], sides[pivots[row], j] = sides[pivots[row], j], sides[row, j]
        for k in range(row):
            if lower[row, k] != 0:
                add_multiple(sides, row, -lower[row, k], sides, k, 0, width)
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            if upper[row, k] != 0:
                add_multiple(sides, row, -upper[row, k], sides, k, 0, width)
        inverse = lower[row, row]
        for j in range(width):
            sides[row, j] *= inverse
