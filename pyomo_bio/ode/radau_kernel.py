"""Radau IIA of order 5 with exact sensitivities, for Numba (Hairer and Wanner 1996, section IV.8).

A model arrives as a list of instructions that the kernel interprets, so it is compiled once for all models.
No array expression is used, because loops keep that one compilation short.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.ode import simd
from pyomo_bio.ode.dense_lu import factor, helper, solve_many, solve_one
from pyomo_bio.ode.simd import LANES, add_multiple, padded

MUL, ADD, SUB, DIV, KEEP_IF, NOT, LT, LE, EQ, NE, MIN, MAX, SIGN, ABS, SQRT, EXP, LOG, POW, TANH, SIN, COS = range(21)

SIGNATURE = (
    "b1(u4[:, ::1], f8[:, ::1], u4[:, ::1], u4[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], f8[::1], f8, "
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
_COARSE = 1e-4  # from this tolerance on, the steps that suit the states serve the sensitivities too


@helper
def _interpret(code: Array, work: Array) -> None:
    """Run the instructions (operation, target, first, second) on all lanes of the rows of `work`."""
    for index in range(len(code)):
        operation, target, first, second = code[index, 0], code[index, 1], code[index, 2], code[index, 3]
        if operation == MUL:
            simd.multiply(work, target, first, second)
        elif operation == ADD:
            simd.add(work, target, first, second)
        elif operation == SUB:
            simd.subtract(work, target, first, second)
        elif operation == DIV:
            simd.divide(work, target, first, second)
        elif operation == KEEP_IF:
            for lane in range(LANES):
                work[target, lane] = work[second, lane] if work[first, lane] != 0 else 0.0
        else:
            for lane in range(LANES):
                work[target, lane] = _rarer(operation, work[first, lane], work[second, lane])


@helper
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


@helper
def _clear(matrix: Array, width: int) -> None:
    for row in range(len(matrix)):
        for column in range(width):
            matrix[row, column] = 0.0


@helper
def _add_seeds(forcing: Array, lanes: int, work: Array, by_seed: Array, seed_values: Array) -> None:
    """Add the rates' derivatives by each direction to `forcing` (lanes * states, directions)."""
    n = len(forcing) // LANES
    for s in range(len(by_seed)):
        value = seed_values[by_seed[s, 2]]
        if value != 0:
            for lane in range(lanes):
                forcing[lane * n + by_seed[s, 1], by_seed[s, 3]] += value * work[by_seed[s, 0], lane]


def march(
    code: Array,
    work: Array,
    by_state: Array,
    by_seed: Array,
    settings: Array,
    seed_values: Array,
    grid: Array,
    grid_starts: Array,
    scale: Array,
    tolerance: float,
    path: Array,
    slopes: Array,
) -> bool:
    """Integrate consecutive segments. Returns whether the end was reached.

    The first rows of `work` are the fraction, x, q and the rates; `code` computes the rates and their derivatives.
    `by_state` lists (row of work, rate, state) for each derivative by x that is not always zero.
    `by_seed` lists (row of work, rate, seed, direction) likewise for q; `seed_values[k]` has the seeds of segment k.
    Segment k has the fractions `grid[grid_starts[k]:grid_starts[k + 1]]`, of which the first is 0. `path` and
    `slopes` get a row for each, and hold the starting values in their first. `scale` is each state's typical size.
    """
    n, height, directions = path.shape[1], settings.shape[1], slopes.shape[2]
    rates = 1 + n + height  # their first row in `work`
    # The Newton matrix of the three stages, and the matrix that filters the error estimate.
    big, big_lower = padded(3 * n, 3 * n), np.zeros((3 * n, 3 * n))
    small, small_lower = padded(n, n), np.zeros((n, n))
    big_pivots, small_pivots = np.zeros(3 * n, np.int64), np.zeros(n, np.int64)
    stages, earlier, change = np.zeros((3, n)), np.zeros((3, n)), np.zeros(3 * n)
    current = padded(n, directions)  # the sensitivities at the step's start
    forcing, moved = padded(LANES * n, directions), padded(3 * n, directions)
    errors = padded(n, directions)
    response, transition = padded(3 * n, 3 * n), np.zeros((n, n))
    is_seeded = np.zeros(n, np.bool_)
    for s in range(len(by_seed)):
        is_seeded[by_seed[s, 1]] = True
    width = 0  # later stages' directions are still zero, and are skipped
    for i in range(n):
        for j in range(directions):
            current[i, j] = slopes[0, i, j]
            if current[i, j] != 0 and j >= width:
                width = j + 1
    step_time = settings[0, 2] * 1e-3

    for k in range(len(settings)):
        for row in range(height):
            for lane in range(LANES):
                work[1 + n + row, lane] = settings[k, row]
        for s in range(len(by_seed)):
            if seed_values[k, by_seed[s, 2]] != 0 and by_seed[s, 3] >= width:
                width = int(by_seed[s, 3]) + 1
        length = abs(settings[k, 1]) + 1e-12 * settings[k, 2]
        longest, wanted = _LONGEST * settings[k, 2] / length, step_time / length
        fraction, last_step = 0.0, math.inf

        for out in range(grid_starts[k], grid_starts[k + 1]):
            for i in range(n if out else 0):
                path[out, i] = path[out - 1, i]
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
                    for lane in range(LANES):
                        work[0, lane] = fraction + _NODES[lane] * h
                        for i in range(n):
                            work[1 + i, lane] = path[out, i] + (stages[lane, i] if lane < 3 else 0.0)
                    _interpret(code, work)
                    _clear(big, big.shape[1])
                    for a in range(3):
                        for b in range(3):
                            weight = -h * _A[a, b]
                            for s in range(len(by_state)):
                                big[a * n + by_state[s, 1], b * n + by_state[s, 2]] = weight * work[by_state[s, 0], b]
                        for i in range(n):
                            big[a * n + i, a * n + i] += 1
                            change[a * n + i] = -stages[a, i]
                            for b in range(3):
                                change[a * n + i] += h * _A[a, b] * work[rates + i, b]
                    factor(big, big_lower, big_pivots)
                    solve_one(big, big_lower, big_pivots, change)
                    before, norm = norm, 0.0
                    for a in range(3):
                        for i in range(n):
                            stages[a, i] += change[a * n + i]
                            size = _SMALL * scale[i] + abs(work[1 + i, a])
                            norm += (change[a * n + i] / (tolerance * size)) ** 2
                    # Convergence is quadratic, so a correction near the tolerance leaves an error far below it.
                    if norm < 100 or not (norm < before or iteration == 1):
                        break
                if not norm < 100:
                    wanted, last_step = h / 3, math.inf
                    continue

                _clear(small, small.shape[1])
                for s in range(len(by_state)):
                    small[by_state[s, 1], by_state[s, 2]] = -work[by_state[s, 0], 3]
                for i in range(n):
                    small[i, i] += _EIGENVALUE / h
                    change[i] = work[rates + i, 3]
                    for a in range(3):
                        change[i] += _ERROR[a] * stages[a, i] / h
                factor(small, small_lower, small_pivots)
                solve_one(small, small_lower, small_pivots, change)
                error = 1e-20
                for i in range(n):
                    size = _SMALL * scale[i] + (abs(path[out, i]) + abs(path[out, i] + stages[2, i])) / 2
                    error += (change[i] / (tolerance * size)) ** 2

                if width > 3 * n and tolerance >= _COARSE and error <= 1:
                    # With so many directions it is cheaper to find the step's response to any forcing first.
                    _clear(response, 3 * n)
                    for a in range(3):
                        for b in range(3):
                            for i in range(n):
                                response[a * n + i, b * n + i] = h * _A[a, b]
                    solve_many(big, big_lower, big_pivots, response, 3 * n)
                    _clear(forcing, width)
                    _clear(moved, width)
                    _clear(transition, n)
                    _add_seeds(forcing, 3, work, by_seed, seed_values[k])
                    for i in range(n):
                        end = 2 * n + i
                        for b in range(3):
                            for s in range(len(by_state)):
                                slope = work[by_state[s, 0], b]
                                transition[i, by_state[s, 2]] += response[end, b * n + by_state[s, 1]] * slope
                            for j in range(n):
                                if is_seeded[j]:
                                    add_multiple(moved, end, response[end, b * n + j], forcing, b * n + j, 0, width)
                        for j in range(n):
                            add_multiple(moved, end, transition[i, j], current, j, 0, width)
                elif width and error <= 1:
                    _clear(forcing, width)
                    _clear(moved, width)
                    _clear(errors, width)
                    for b in range(LANES):
                        for s in range(len(by_state)):
                            slope = work[by_state[s, 0], b]
                            add_multiple(forcing, b * n + by_state[s, 1], slope, current, by_state[s, 2], 0, width)
                    _add_seeds(forcing, LANES, work, by_seed, seed_values[k])
                    for a in range(3):
                        for b in range(3):
                            for i in range(n):
                                add_multiple(moved, a * n + i, h * _A[a, b], forcing, b * n + i, 0, width)
                    solve_many(big, big_lower, big_pivots, moved, width)

                    # The sensitivities get the same test, more loosely: they may move while the states rest.
                    for i in range(n):
                        add_multiple(errors, i, 1.0, forcing, 3 * n + i, 0, width)
                        for a in range(3):
                            add_multiple(errors, i, _ERROR[a] / h, moved, a * n + i, 0, width)
                    solve_many(small, small_lower, small_pivots, errors, width)
                    wrong, size = 0.0, 1e-4
                    for i in range(n):
                        weight = 1 / (scale[i] + abs(path[out, i])) ** 2
                        for j in range(width):
                            wrong += weight * errors[i, j] ** 2
                            size += weight * (current[i, j] + moved[2 * n + i, j]) ** 2
                    error += wrong / (size * (_SENSITIVITY_SLACK * tolerance) ** 2)
                growth = 0.85 / math.pow(error, 0.125)
                if not error <= 1:
                    wanted = h * (growth if growth > 0.1 else 0.1)
                    continue

                for i in range(n):
                    path[out, i] += stages[2, i]
                    add_multiple(current, i, 1.0, moved, 2 * n + i, 0, width)
                    for degree in range(3):
                        earlier[degree, i] = 0.0
                        for a in range(3):
                            earlier[degree, i] += _POLYNOMIAL[degree, a] * stages[a, i]
                fraction, last_step = grid[out] if h == left else fraction + h, h
                if growth < 6 or 6 * h > wanted:  # a step cut short by an output says little about the next
                    wanted = h * (growth if growth < 6 else 6.0)
            for i in range(n):
                for j in range(width):
                    slopes[out, i, j] = current[i, j]
        step_time = wanted * length if wanted * length > 1e-6 * settings[k, 2] else 1e-6 * settings[k, 2]
    return True
