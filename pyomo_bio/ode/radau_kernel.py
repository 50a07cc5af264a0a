"""Radau IIA of order 5 with exact sensitivities, for Numba (Hairer and Wanner 1996, section IV.8).

A model arrives as a list of instructions that the kernel interprets, so it is compiled once for all models.
Only scalar loops are used, because they keep that one compilation short.
"""

from __future__ import annotations

import math

import numpy as np
from numba.extending import register_jitable

from pyomo_bio.arrays import Array

(MUL, ADD, SUB, DIV, NEG, CONST, INPUT, OUTPUT, KEEP_IF, NOT, LT, LE, EQ, NE, MIN, MAX, SIGN, ABS, SQRT, EXP) = range(
    20
)
(LOG, POW, TANH, SIN, COS) = range(20, 25)

SIGNATURE = (
    "b1(u4[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1], f8[::1], i8[::1], f8[::1], f8, "
    "f8[:, ::1], f8[:, :, ::1])"
)

_ROOT = math.sqrt(6)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0, 0.0])  # the fourth lane is the step's start
_A = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)
_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)
_POLYNOMIAL = np.linalg.inv(_NODES[:3, None] ** np.arange(1, 4))  # stage increments to coefficients
_MAX_STEPS = 3000  # between two outputs
_LONGEST = 1 / 12  # of the batch, so that a rate that wakes up late is not stepped over
_SMALL = 1e-3  # of a state's typical size: below it the tolerance is absolute
_SENSITIVITY_SLACK = 100
_NEWTON_ITERATIONS = 6
_helper = register_jitable(error_model="numpy", _nrt=False)  # counting references would cost more than the work


@_helper
def _interpret(code: Array, constants: Array, inputs: Array, work: Array, outputs: Array) -> None:
    """Run the instructions (operation, target, first, second) on four lanes at once."""
    for index in range(len(code)):
        operation, target, first, second = code[index, 0], code[index, 1], code[index, 2], code[index, 3]
        if operation == MUL:
            for lane in range(4):
                work[target, lane] = work[first, lane] * work[second, lane]
        elif operation == ADD:
            for lane in range(4):
                work[target, lane] = work[first, lane] + work[second, lane]
        elif operation == SUB:
            for lane in range(4):
                work[target, lane] = work[first, lane] - work[second, lane]
        elif operation == DIV:
            for lane in range(4):
                work[target, lane] = work[first, lane] / work[second, lane]
        elif operation == NEG:
            for lane in range(4):
                work[target, lane] = -work[first, lane]
        elif operation == CONST:
            for lane in range(4):
                work[target, lane] = constants[first]
        elif operation == INPUT:
            for lane in range(4):
                work[target, lane] = inputs[first, lane]
        elif operation == OUTPUT:
            for lane in range(4):
                outputs[target, lane] = work[first, lane]
        elif operation == KEEP_IF:
            for lane in range(4):
                work[target, lane] = work[second, lane] if work[first, lane] != 0 else 0.0
        else:
            for lane in range(4):
                work[target, lane] = _rarer(operation, work[first, lane], work[second, lane])


@_helper
def _rarer(operation: int, a: float, b: float) -> float:
    if operation == NOT:
        return 1.0 if a == 0 else 0.0
    if operation == LT:
        return 1.0 if a < b else 0.0
    if operation == LE:
        return 1.0 if a <= b else 0.0
    if operation == EQ:
        return 1.0 if a == b else 0.0
    if operation == NE:
        return 1.0 if a != b else 0.0
    if operation == MIN:
        return b if b < a else a
    if operation == MAX:
        return b if b > a else a
    if operation == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if operation == ABS:
        return abs(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == POW:
        return math.pow(a, b)
    if operation == TANH:
        return math.tanh(a)
    return math.sin(a) if operation == SIN else math.cos(a)


@_helper
def _factor(matrix: Array, pivots: Array) -> None:
    """LU in place, skipping the zeros that a sparse model leaves."""
    size = len(matrix)
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if abs(matrix[row, k]) > abs(matrix[best, k]):
                best = row
        pivots[k] = best
        if best != k:
            for column in range(size):
                matrix[k, column], matrix[best, column] = matrix[best, column], matrix[k, column]
        matrix[k, k] = 1 / matrix[k, k]
        for row in range(k + 1, size):
            if matrix[row, k] != 0:
                factor = matrix[row, k] = matrix[row, k] * matrix[k, k]
                for column in range(k + 1, size):
                    matrix[row, column] -= factor * matrix[k, column]


@_helper
def _solve(matrix: Array, pivots: Array, sides: Array, width: int) -> None:
    """Solve in place for the first `width` columns of `sides`."""
    size = len(matrix)
    for row in range(size):
        for j in range(width):
            sides[row, j], sides[pivots[row], j] = sides[pivots[row], j], sides[row, j]
        for k in range(row):
            factor = matrix[row, k]
            if factor != 0:
                for j in range(width):
                    sides[row, j] -= factor * sides[k, j]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            factor = matrix[row, k]
            if factor != 0:
                for j in range(width):
                    sides[row, j] -= factor * sides[k, j]
        for j in range(width):
            sides[row, j] *= matrix[row, row]


def march(
    code: Array,
    constants: Array,
    work: Array,
    settings: Array,
    seeds: Array,
    seed_values: Array,
    grid: Array,
    grid_starts: Array,
    scale: Array,
    tolerance: float,
    path: Array,
    slopes: Array,
) -> bool:
    """Integrate consecutive segments. Returns whether the end was reached.

    The instructions map (fraction, x, q) to the rates, then their derivatives by x and by q, row by row.
    Segment k has the fractions `grid[grid_starts[k]:grid_starts[k + 1]]`, of which the first is 0. `path` and
    `slopes` get a row for each, and hold the starting values in their first. `seeds` lists (row of q, direction),
    with `seed_values[k]` the derivative of that row in segment k. `scale` is each state's typical size.
    """
    n, height, directions = path.shape[1], settings.shape[1], slopes.shape[2]
    inputs, rates = np.zeros((1 + n + height, 4)), np.zeros((n * (1 + n + height), 4))
    by_x, by_q = n, n + n * n
    big, small = np.zeros((3 * n, 3 * n)), np.zeros((n, n))
    big_pivots, small_pivots = np.zeros(3 * n, np.int64), np.zeros(n, np.int64)
    stages, earlier, change = np.zeros((3, n)), np.zeros((3, n)), np.zeros((3 * n, 1))
    forcing, moved = np.zeros((4 * n, directions)), np.zeros((3 * n, directions))
    width = 0  # later stages' directions are still zero, and are skipped
    for i in range(n):
        for j in range(directions):
            if slopes[0, i, j] != 0 and j >= width:
                width = j + 1
    step_time = settings[0, 2] * 1e-3

    for k in range(len(settings)):
        for row in range(height):
            for lane in range(4):
                inputs[1 + n + row, lane] = settings[k, row]
        for s in range(len(seeds)):
            if seed_values[k, s] != 0 and seeds[s, 1] >= width:
                width = seeds[s, 1] + 1
        length = abs(settings[k, 1]) + 1e-12 * settings[k, 2]
        longest, wanted = _LONGEST * settings[k, 2] / length, step_time / length
        fraction, last_step = 0.0, math.inf

        for out in range(grid_starts[k], grid_starts[k + 1]):
            for i in range(n if out else 0):
                path[out, i] = path[out - 1, i]
                for j in range(width):
                    slopes[out, i, j] = slopes[out - 1, i, j]
            taken = 0
            while fraction < grid[out]:
                taken += 1
                if taken > _MAX_STEPS or wanted < 1e-14:
                    return False
                left = grid[out] - fraction
                h = left / math.ceil(0.95 * left / (wanted if wanted < longest else longest))

                for stage in range(3):  # start from the last step's polynomial
                    ahead = 1 + _NODES[stage] * h / last_step if h < 10 * last_step else 1.0
                    for i in range(n):
                        stages[stage, i], power = 0.0, 1.0
                        for degree in range(3):
                            power *= ahead
                            stages[stage, i] += earlier[degree, i] * (power - 1)

                norm = math.inf
                for iteration in range(_NEWTON_ITERATIONS):
                    for lane in range(4):
                        inputs[0, lane] = fraction + _NODES[lane] * h
                        for i in range(n):
                            inputs[1 + i, lane] = path[out, i] + (stages[lane, i] if lane < 3 else 0.0)
                    _interpret(code, constants, inputs, work, rates)
                    for a in range(3):
                        for i in range(n):
                            change[a * n + i, 0] = -stages[a, i]
                            for b in range(3):
                                change[a * n + i, 0] += h * _A[a, b] * rates[i, b]
                                for j in range(n):
                                    big[a * n + i, b * n + j] = -h * _A[a, b] * rates[by_x + i * n + j, b]
                            big[a * n + i, a * n + i] += 1
                    _factor(big, big_pivots)
                    _solve(big, big_pivots, change, 1)
                    before, norm = norm, 0.0
                    for a in range(3):
                        for i in range(n):
                            stages[a, i] += change[a * n + i, 0]
                            size = _SMALL * scale[i] + abs(inputs[1 + i, a])
                            norm += (change[a * n + i, 0] / (tolerance * size)) ** 2
                    # Convergence is quadratic, so a correction near the tolerance leaves an error far below it.
                    if norm < 100 or not (norm < before or iteration == 1):
                        break
                if not norm < 100:
                    wanted, last_step = h / 3, math.inf
                    continue

                for i in range(n):
                    change[i, 0] = rates[i, 3]
                    for a in range(3):
                        change[i, 0] += _ERROR[a] * stages[a, i] / h
                    for j in range(n):
                        small[i, j] = -rates[by_x + i * n + j, 3]
                    small[i, i] += _EIGENVALUE / h
                _factor(small, small_pivots)
                _solve(small, small_pivots, change, 1)
                error = 1e-20
                for i in range(n):
                    size = _SMALL * scale[i] + (abs(path[out, i]) + abs(path[out, i] + stages[2, i])) / 2
                    error += (change[i, 0] / (tolerance * size)) ** 2

                for b in range(4):
                    for i in range(n):
                        row = b * n + i
                        for j in range(width):
                            forcing[row, j] = 0.0
                        for other in range(n):
                            slope = rates[by_x + i * n + other, b]
                            if slope != 0:
                                for j in range(width):
                                    forcing[row, j] += slope * slopes[out, other, j]
                for s in range(len(seeds)):
                    if seed_values[k, s] != 0:
                        for b in range(4):
                            for i in range(n):
                                slope = rates[by_q + i * height + seeds[s, 0], b]
                                forcing[b * n + i, seeds[s, 1]] += slope * seed_values[k, s]
                for a in range(3):
                    first, second, third = h * _A[a, 0], h * _A[a, 1], h * _A[a, 2]
                    for i in range(n):
                        for j in range(width):
                            moved[a * n + i, j] = (
                                first * forcing[i, j] + second * forcing[n + i, j] + third * forcing[2 * n + i, j]
                            )
                _solve(big, big_pivots, moved, width)

                # The sensitivities get the same test, more loosely: they may move while the states rest.
                for i in range(n):
                    for j in range(width):
                        mixed = _ERROR[0] * moved[i, j] + _ERROR[1] * moved[n + i, j] + _ERROR[2] * moved[2 * n + i, j]
                        forcing[i, j] = forcing[3 * n + i, j] + mixed / h
                _solve(small, small_pivots, forcing, width)
                wrong, size = 0.0, 1e-4
                for i in range(n):
                    weight = 1 / (scale[i] + abs(path[out, i])) ** 2
                    for j in range(width):
                        wrong += weight * forcing[i, j] ** 2
                        size += weight * (slopes[out, i, j] + moved[2 * n + i, j]) ** 2
                error += wrong / (size * (_SENSITIVITY_SLACK * tolerance) ** 2)
                growth = 0.85 / math.pow(error, 0.125)
                if not error <= 1:
                    wanted = h * (growth if growth > 0.1 else 0.1)
                    continue

                for i in range(n):
                    path[out, i] += stages[2, i]
                    for j in range(width):
                        slopes[out, i, j] += moved[2 * n + i, j]
                    for degree in range(3):
                        earlier[degree, i] = 0.0
                        for a in range(3):
                            earlier[degree, i] += _POLYNOMIAL[degree, a] * stages[a, i]
                fraction, last_step = grid[out] if h == left else fraction + h, h
                if growth < 6 or 6 * h > wanted:  # a step cut short by an output says little about the next
                    wanted = h * (growth if growth < 6 else 6.0)
        step_time = wanted * length if wanted * length > 1e-6 * settings[k, 2] else 1e-6 * settings[k, 2]
    return True
