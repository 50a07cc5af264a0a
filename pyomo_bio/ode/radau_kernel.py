"""Radau IIA of order 5 with exact sensitivities (Hairer and Wanner 1996, section IV.8). It runs as machine code.

A model arrives as a list of instructions that the kernel interprets, so it is compiled once for all models.
`j` is a JOB record, and `n` the number of states.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.native.pointers import floats, integer_matrix, integers, matrix, record_at
from pyomo_bio.native.records import layout
from pyomo_bio.ode.dense_lu import factor, solve_many, solve_one
from pyomo_bio.ode.interpreter import interpret
from pyomo_bio.ode.simd import LANES, add_multiple, lanes_of

# code, work: the instructions that compute the rates and their derivatives. The first rows of `work` are the
#     fraction, x, q and the rates.
# by_state: (row of work, rate, state) for each derivative by x that is not always zero.
# by_seed: (row of work, rate, seed, direction) likewise for q. `seed_values[k]` has the seeds of segment k.
# grid: segment k has the fractions from `grid_starts[k]` to before `grid_starts[k + 1]`, of which the first is 0.
# path, slopes: a row, and n rows, for each fraction. The first hold the starting values.
# restarts: if it has rows, the states from which each segment starts.
# steps: if it has rows, each step fills one with its segment, its last fraction and the states at its three stages.
# scale: each state's typical size. first_step: as a share of the batch.
# The rest is memory for `march`; see `radau._memory`.
JOB = layout(
    arrays="""
        code work by_state by_seed settings seed_values grid grid_starts scale path slopes restarts steps
        big big_lower big_pivots small small_lower small_pivots stages earlier change
        current forcing moved errors response transition is_seeded
    """,
    integers="width taken succeeded",
    numbers="tolerance first_step",
)
_job_at = record_at(JOB)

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
# A starved substrate lies far below that, and the rates are linear only over a share of its own level. Newton's method
# must resolve that share, down to a trace of the typical size, or a loose tolerance takes ten times the steps.
_LINEAR = 5e-3
_TRACE = 1e-6
_SENSITIVITY_SLACK = 100
_NEWTON_ITERATIONS = 6
_COARSE = 1e-4  # from this tolerance on, the steps that suit the states serve the sensitivities too


def _clear(numbers: Array, count: int, width: int) -> None:
    for row in range(count):
        for column in range(width):
            numbers[row, column] = 0.0


def _add_seeds(j: Any, segment: int, lanes: int) -> None:
    """Add the rates' derivatives by each direction to `forcing` (lanes * states, directions)."""
    work, by_seed, forcing, n = lanes_of(j.work), integer_matrix(j.by_seed), matrix(j.forcing), j.scale.length
    for s in range(len(by_seed)):
        value = matrix(j.seed_values)[segment, by_seed[s, 2]]
        if value != 0:
            for lane in range(lanes):
                forcing[lane * n + by_seed[s, 1], by_seed[s, 3]] += value * work[by_seed[s, 0], lane]


def _extrapolate_stages(j: Any, stretch: float) -> None:
    """Start from the last step's polynomial. `stretch` is this step's length over that one's."""
    stages, earlier = matrix(j.stages), matrix(j.earlier)
    for stage in range(3):
        ahead = 1 + _NODES[stage] * stretch if stretch < 10 else 1.0
        for i in range(j.scale.length):
            stages[stage, i], power = 0.0, 1.0
            for degree in range(3):
                power *= ahead
                stages[stage, i] += earlier[degree, i] * (power - 1)


def _solve_stages(j: Any, out: int, fraction: float, h: float) -> bool:
    """Newton's method for `stages`, the changes from the states in row `out` of the path. It leaves `big` factored."""
    work, by_state, path, scale = lanes_of(j.work), integer_matrix(j.by_state), matrix(j.path), floats(j.scale)
    big, stages, change = matrix(j.big), matrix(j.stages), floats(j.change)
    n = len(scale)
    rates = 1 + n + j.settings.width  # their first row in `work`
    norm = math.inf
    for iteration in range(_NEWTON_ITERATIONS):
        for lane in range(LANES):
            work[0, lane] = fraction + _NODES[lane] * h
            for i in range(n):
                work[1 + i, lane] = path[out, i] + (stages[lane, i] if lane < 3 else 0.0)
        interpret(j.code, j.work)
        _clear(big, 3 * n, j.big.width)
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
        factor(big, matrix(j.big_lower), integers(j.big_pivots))
        solve_one(big, matrix(j.big_lower), integers(j.big_pivots), change)
        before, norm = norm, 0.0
        for a in range(3):
            for i in range(n):
                stages[a, i] += change[a * n + i]
                size = abs(work[1 + i, a])
                allowed = min(j.tolerance * (_SMALL * scale[i] + size), _LINEAR * (_TRACE * scale[i] + size))
                norm += (change[a * n + i] / allowed) ** 2
        # Convergence is quadratic, so a correction near the tolerance leaves an error far below it.
        if norm < 100 or not (norm < before or iteration == 1):
            break
    return norm < 100


def _state_error(j: Any, out: int, h: float) -> float:
    """The step's squared error in units of the tolerance. It leaves `small`, which filters the estimate, factored."""
    work, by_state, path, scale = lanes_of(j.work), integer_matrix(j.by_state), matrix(j.path), floats(j.scale)
    small, stages, change = matrix(j.small), matrix(j.stages), floats(j.change)
    n = len(scale)
    _clear(small, n, j.small.width)
    for s in range(len(by_state)):
        small[by_state[s, 1], by_state[s, 2]] = -work[by_state[s, 0], 3]
    for i in range(n):
        small[i, i] += _EIGENVALUE / h
        change[i] = work[1 + n + j.settings.width + i, 3]
        for a in range(3):
            change[i] += _ERROR[a] * stages[a, i] / h
    factor(small, matrix(j.small_lower), integers(j.small_pivots))
    solve_one(small, matrix(j.small_lower), integers(j.small_pivots), change)
    error = 1e-20
    for i in range(n):
        size = _SMALL * scale[i] + (abs(path[out, i]) + abs(path[out, i] + stages[2, i])) / 2
        error += (change[i] / (j.tolerance * size)) ** 2
    return error


def _move_many_slopes(j: Any, segment: int, h: float) -> None:
    """The last stage of `moved`. With so many directions it is cheaper to find the response to any forcing first."""
    work, by_state, forcing = lanes_of(j.work), integer_matrix(j.by_state), matrix(j.forcing)
    response, transition, moved = matrix(j.response), matrix(j.transition), matrix(j.moved)
    n, width = j.scale.length, j.width
    _clear(response, 3 * n, 3 * n)
    for a in range(3):
        for b in range(3):
            for i in range(n):
                response[a * n + i, b * n + i] = h * _A[a, b]
    solve_many(matrix(j.big), matrix(j.big_lower), integers(j.big_pivots), response, 3 * n)
    _clear(forcing, 3 * n, width)
    _clear(moved, 3 * n, width)
    _clear(transition, n, n)
    _add_seeds(j, segment, 3)
    for i in range(n):
        end = 2 * n + i
        for b in range(3):
            for s in range(len(by_state)):
                transition[i, by_state[s, 2]] += response[end, b * n + by_state[s, 1]] * work[by_state[s, 0], b]
            for k in range(n):
                if integers(j.is_seeded)[k]:
                    add_multiple(moved, end, response[end, b * n + k], forcing, b * n + k, 0, width)
        for k in range(n):
            add_multiple(moved, end, transition[i, k], matrix(j.current), k, 0, width)


def _move_slopes(j: Any, segment: int, h: float) -> None:
    """`moved`: the changes of the sensitivities from `current` to each stage."""
    work, by_state, current = lanes_of(j.work), integer_matrix(j.by_state), matrix(j.current)
    forcing, moved = matrix(j.forcing), matrix(j.moved)
    n, width = j.scale.length, j.width
    _clear(forcing, LANES * n, width)
    _clear(moved, 3 * n, width)
    for b in range(LANES):
        for s in range(len(by_state)):
            add_multiple(forcing, b * n + by_state[s, 1], work[by_state[s, 0], b], current, by_state[s, 2], 0, width)
    _add_seeds(j, segment, LANES)
    for a in range(3):
        for b in range(3):
            for i in range(n):
                add_multiple(moved, a * n + i, h * _A[a, b], forcing, b * n + i, 0, width)
    solve_many(matrix(j.big), matrix(j.big_lower), integers(j.big_pivots), moved, width)


def _slope_error(j: Any, out: int, h: float) -> float:
    """The sensitivities get the states' test, more loosely: they may move while the states rest."""
    errors, moved, current = matrix(j.errors), matrix(j.moved), matrix(j.current)
    n, width = j.scale.length, j.width
    _clear(errors, n, width)
    for i in range(n):
        add_multiple(errors, i, 1.0, matrix(j.forcing), 3 * n + i, 0, width)
        for a in range(3):
            add_multiple(errors, i, _ERROR[a] / h, moved, a * n + i, 0, width)
    solve_many(matrix(j.small), matrix(j.small_lower), integers(j.small_pivots), errors, width)
    wrong, size = 0.0, 1e-4
    for i in range(n):
        weight = 1 / (floats(j.scale)[i] + abs(matrix(j.path)[out, i])) ** 2
        for k in range(width):
            wrong += weight * errors[i, k] ** 2
            size += weight * (current[i, k] + moved[2 * n + i, k]) ** 2
    return wrong / (size * (_SENSITIVITY_SLACK * j.tolerance) ** 2)


def _accept(j: Any, segment: int, out: int, fraction: float) -> None:
    """Move to the step's end, which is at `fraction`."""
    path, stages, earlier, steps = matrix(j.path), matrix(j.stages), matrix(j.earlier), matrix(j.steps)
    n = j.scale.length
    if j.taken < len(steps):
        steps[j.taken, 0], steps[j.taken, 1] = segment, fraction
        for a in range(3):
            for i in range(n):
                steps[j.taken, 2 + a * n + i] = path[out, i] + stages[a, i]
    j.taken += 1
    for i in range(n):
        path[out, i] += stages[2, i]
        add_multiple(matrix(j.current), i, 1.0, matrix(j.moved), 2 * n + i, 0, j.width)
        for degree in range(3):
            earlier[degree, i] = 0.0
            for a in range(3):
                earlier[degree, i] += _POLYNOMIAL[degree, a] * stages[a, i]


def _begin(j: Any) -> None:
    """`width` counts the directions that are no longer zero; those of later stages are skipped."""
    current, slopes, by_seed = matrix(j.current), matrix(j.slopes), integer_matrix(j.by_seed)
    n = j.scale.length
    j.width = j.taken = j.succeeded = 0
    _clear(current, n, j.current.width)
    _clear(matrix(j.forcing), LANES * n, j.forcing.width)
    _clear(matrix(j.moved), 3 * n, j.moved.width)
    _clear(matrix(j.earlier), 3, n)
    for i in range(n):
        integers(j.is_seeded)[i] = 0
        for k in range(j.slopes.width):
            current[i, k] = slopes[i, k]
            if current[i, k] != 0:
                j.width = max(j.width, k + 1)
    for s in range(len(by_seed)):
        integers(j.is_seeded)[by_seed[s, 1]] = 1


def _enter(j: Any, segment: int) -> None:
    work, by_seed, path = lanes_of(j.work), integer_matrix(j.by_seed), matrix(j.path)
    n, out = j.scale.length, integers(j.grid_starts)[segment]
    for row in range(j.settings.width):
        for lane in range(LANES):
            work[1 + n + row, lane] = matrix(j.settings)[segment, row]
    for s in range(len(by_seed)):
        if matrix(j.seed_values)[segment, by_seed[s, 2]] != 0:
            j.width = max(j.width, by_seed[s, 3] + 1)
    for i in range(n):
        if j.restarts.length:
            path[out, i] = matrix(j.restarts)[segment, i]
        elif segment:
            path[out, i] = path[out - 1, i]


def march(address: int) -> None:
    """Integrate the consecutive segments of a JOB record, and set `succeeded` if the end is reached."""
    j = _job_at(address)
    settings, grid, grid_starts, path = matrix(j.settings), floats(j.grid), integers(j.grid_starts), matrix(j.path)
    n, batch = j.scale.length, settings[0, 2]
    _begin(j)
    step_time = batch * j.first_step
    for segment in range(len(settings)):
        _enter(j, segment)
        length = abs(settings[segment, 1]) + 1e-12 * batch
        longest, wanted = _LONGEST * batch / length, step_time / length
        fraction, last_step = 0.0, math.inf
        for out in range(grid_starts[segment], grid_starts[segment + 1]):
            for i in range(n if out > grid_starts[segment] else 0):
                path[out, i] = path[out - 1, i]
            tried = 0
            while fraction < grid[out]:
                tried += 1
                if tried > _MAX_STEPS or wanted < 1e-14:
                    return
                left = grid[out] - fraction
                h = left / np.ceil(0.95 * left / min(longest, wanted))
                _extrapolate_stages(j, h / last_step)
                if not _solve_stages(j, out, fraction, h):
                    wanted, last_step = h / 3, math.inf
                    continue
                error = _state_error(j, out, h)
                if j.width > 3 * n and j.tolerance >= _COARSE and error <= 1:
                    _move_many_slopes(j, segment, h)
                elif j.width and error <= 1:
                    _move_slopes(j, segment, h)
                    error += _slope_error(j, out, h)
                growth = 0.85 / math.pow(error, 0.125)
                if not error <= 1:
                    wanted = h * max(0.1, growth)
                    continue
                fraction, last_step = grid[out] if h == left else fraction + h, h
                _accept(j, segment, out, fraction)
                if growth < 6 or 6 * h > wanted:  # a step cut short by an output says little about the next
                    wanted = h * min(6.0, growth)
            for i in range(n):
                for k in range(j.width):
                    matrix(j.slopes)[out * n + i, k] = matrix(j.current)[i, k]
        step_time = max(1e-6 * batch, wanted * length)
    j.succeeded = 1
