"""Radau IIA of order 5 with exact sensitivities (Hairer and Wanner 1996, section IV.8). It runs as machine code.

A model arrives as a list of instructions that the kernel interprets, so it is compiled once for all models.
`j` is a JOB record, and `n` the number of states.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_bio.native.pointers import floats, integer_matrix, integers, matrix, record_at, rows
from pyomo_bio.native.records import LANES as PACK
from pyomo_bio.native.records import layout
from pyomo_bio.native.vectors import Four, eight_matrix, eight_times, eights, four, four_lanes, four_matrix, fours
from pyomo_bio.ode.elimination import factor_big, factor_small, solve_big, solve_big_for_slopes, solve_small
from pyomo_bio.ode.interpreter import LANES, interpret

# runs, code, work: the instructions that compute the rates and their derivatives. The first rows of `work` are the
#     fraction, x, q and the rates. Its lanes are a step's three stages, and its start.
# by_state: (row of work, rate, state) for each derivative by x that is not always zero.
# by_seed: (row of work, rate, seed, direction) likewise for q, in the order of the directions. `seed_values[k]` has
#     the seeds of segment k.
# pivots, neighbours, entries, big, small: see `elimination`.
# grid: segment k has the fractions from `grid_starts[k]` to before `grid_starts[k + 1]`, of which the first is 0.
# path, slopes: a row, and n rows, for each fraction. The first hold the starting values. The directions of the slopes
#     come in packs of eight.
# restarts: the states from which the first segments start, as many as it has rows. Later ones go on from the last.
# steps: if it has rows, each step fills one with its segment, its last fraction and the states at its three stages.
# scale: each state's typical size. first_step: as a share of the batch.
# The rest is memory for `march`; see `radau._Rates.job`.
JOB = layout(
    arrays="""
        runs code work by_state by_seed pivots neighbours entries big small
        settings seed_values grid grid_starts scale path slopes restarts steps
        stages earlier change error live_seeds forcing moved slope_errors next_slopes
    """,
    integers="width live taken succeeded",
    numbers="tolerance first_step",
)
_job_at = record_at(JOB)

_ROOT = math.sqrt(6)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_A = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)
_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)
_POLYNOMIAL = np.linalg.inv(_NODES[:, None] ** np.arange(1, 4))  # stage increments to coefficients
_START = 3  # the lane of a step's start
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


def _nodes() -> Four:
    return four(_NODES[0], _NODES[1], _NODES[2], 0)


def _column(table: Any, column: int) -> Four:
    return four(table[0, column], table[1, column], table[2, column], 0)


def _product(table: Any, vector: Four) -> Four:
    """A matrix of 3 by 3 times the stages of a vector."""
    return _column(table, 0) * vector[0] + _column(table, 1) * vector[1] + _column(table, 2) * vector[2]


def _extrapolate_stages(j: Any, stretch: float) -> None:
    """Start from the last step's polynomial. `stretch` is this step's length over that one's."""
    stages, earlier = fours(j.stages), fours(j.earlier)
    ahead = 1 + _nodes() * (stretch if stretch < 10 else 0.0)
    for i in range(len(stages)):
        factors = earlier[i]
        stages[i] = factors[0] * (ahead - 1) + factors[1] * (ahead**2 - 1) + factors[2] * (ahead**2 * ahead - 1)


def _fill_big(j: Any, h: float) -> None:
    """Newton's matrix, from the rates' derivatives at the three stages."""
    work, by_state, entries = four_lanes(j.work), integer_matrix(j.by_state), integer_matrix(j.entries)
    big = four_matrix(j.big)
    for entry in range(len(big)):
        for stage in range(3):
            big[entry, stage] = 0.0
    for s in range(len(by_state)):
        entry = entries[by_state[s, 1], by_state[s, 2]]
        for stage in range(3):
            big[entry, stage] = -h * _column(_A, stage) * work[by_state[s, 0], stage]
    for i in range(len(entries)):
        for stage in range(3):
            big[entries[i, i], stage] += four(stage == 0, stage == 1, stage == 2, 0)


def _solve_stages(j: Any, out: int, fraction: float, h: float) -> bool:
    """Newton's method for `stages`, the changes from the states in row `out` of the path. It leaves `big` factored."""
    work, stages, change, path, scale = fours(j.work), fours(j.stages), fours(j.change), matrix(j.path), floats(j.scale)
    n = len(scale)
    rates = 1 + n + j.settings.width  # their first row in `work`
    norm = math.inf
    work[0] = fraction + _nodes() * h
    for iteration in range(_NEWTON_ITERATIONS):
        for i in range(n):
            work[1 + i] = path[out, i] + stages[i]
        interpret(j)
        _fill_big(j, h)
        for i in range(n):
            change[i] = h * _product(_A, work[rates + i]) - stages[i]
        factor_big(j)
        solve_big(j)
        squares = four(0, 0, 0, 0)
        for i in range(n):
            stages[i] += change[i]
            size = abs(work[1 + i])
            allowed = min(j.tolerance * (_SMALL * scale[i] + size), _LINEAR * (_TRACE * scale[i] + size))
            squares += (change[i] / allowed) ** 2
        before, norm = norm, squares[0] + squares[1] + squares[2]
        # Convergence is quadratic, so a correction near the tolerance leaves an error far below it.
        if norm < 100 or not (norm < before or iteration == 1):
            break
    return norm < 100


def _state_error(j: Any, out: int, h: float) -> float:
    """The step's squared error in units of the tolerance. It leaves `small`, which filters the estimate, factored."""
    work, by_state, entries = four_lanes(j.work), integer_matrix(j.by_state), integer_matrix(j.entries)
    small, stages, error = floats(j.small), four_lanes(j.stages), floats(j.error)
    path, scale = matrix(j.path), floats(j.scale)
    n = len(scale)
    for entry in range(len(small)):
        small[entry] = 0.0
    for s in range(len(by_state)):
        small[entries[by_state[s, 1], by_state[s, 2]]] = -work[by_state[s, 0], _START]
    for i in range(n):
        small[entries[i, i]] += _EIGENVALUE / h
        error[i] = work[1 + n + j.settings.width + i, _START]
        for stage in range(3):
            error[i] += _ERROR[stage] / h * stages[i, stage]
    factor_small(j)
    solve_small(j, error)
    total = 1e-20
    for i in range(n):
        size = _SMALL * scale[i] + (abs(path[out, i]) + abs(path[out, i] + stages[i, 2])) / 2
        total += (error[i] / (j.tolerance * size)) ** 2
    return total


def _force_by_seeds(j: Any, segment: int, pack: int, seed: int) -> int:
    """Set `forcing` to the rates' derivatives by one pack of directions. Returns the next pack's first live seed."""
    work, by_seed, live_seeds = four_lanes(j.work), integer_matrix(j.by_seed), integers(j.live_seeds)
    for row in range(j.forcing.length):
        eights(j.forcing)[row] = 0.0
    while seed < j.live and by_seed[live_seeds[seed], 3] < PACK * (pack + 1):
        s = live_seeds[seed]
        value = matrix(j.seed_values)[segment, by_seed[s, 2]]
        for lane in range(LANES):
            row = LANES * by_seed[s, 1] + lane
            rows(j.forcing)[row, by_seed[s, 3] - PACK * pack] += value * work[by_seed[s, 0], lane]
        seed += 1
    return seed


def _move_pack(j: Any, out: int, pack: int, h: float) -> None:
    """`moved`: the changes of one pack's sensitivities from the step's start to each stage."""
    work, by_state, slopes = four_lanes(j.work), integer_matrix(j.by_state), eight_matrix(j.slopes)
    forcing, moved, n = eights(j.forcing), eights(j.moved), j.scale.length
    for s in range(len(by_state)):
        slope = slopes[out * n + by_state[s, 2], pack]
        for lane in range(LANES):
            forcing[LANES * by_state[s, 1] + lane] += work[by_state[s, 0], lane] * slope
    for i in range(n):
        first, second, third = forcing[LANES * i], forcing[LANES * i + 1], forcing[LANES * i + 2]
        for stage in range(3):
            moved[3 * i + stage] = h * _A[stage, 0] * first + h * _A[stage, 1] * second + h * _A[stage, 2] * third
    solve_big_for_slopes(j)
    for i in range(n):
        eight_matrix(j.next_slopes)[i, pack] = slopes[out * n + i, pack] + moved[3 * i + 2]


def _move_slopes(j: Any, segment: int, out: int, h: float) -> float:
    """Find `next_slopes`, and return their error. They get the states' test, more loosely: they may move while the
    states rest.
    """
    forcing, moved, errors = eights(j.forcing), eights(j.moved), eights(j.slope_errors)
    n = j.scale.length
    is_tested = j.width <= 3 * n or j.tolerance < _COARSE
    wrong = size = eight_times(0)
    seed = 0
    for pack in range(_packs(j)):
        seed = _force_by_seeds(j, segment, pack, seed)
        _move_pack(j, out, pack, h)
        if not is_tested:
            continue
        for i in range(n):
            errors[i] = forcing[LANES * i + _START]
            for stage in range(3):
                errors[i] += _ERROR[stage] / h * moved[3 * i + stage]
        solve_small(j, errors)
        for i in range(n):
            weight = 1 / (floats(j.scale)[i] + abs(matrix(j.path)[out, i])) ** 2
            wrong += weight * errors[i] ** 2
            size += weight * eight_matrix(j.next_slopes)[i, pack] ** 2
    all_wrong, whole_size = 0.0, 1e-4
    for lane in range(PACK):
        all_wrong += wrong[lane]
        whole_size += size[lane]
    return all_wrong / (whole_size * (_SENSITIVITY_SLACK * j.tolerance) ** 2)


def _packs(j: Any) -> int:
    return (j.width + PACK - 1) // PACK


def _accept(j: Any, segment: int, out: int, fraction: float) -> None:
    """Move to the step's end, which is at `fraction`."""
    path, stages, steps = matrix(j.path), fours(j.stages), matrix(j.steps)
    n, packs = j.scale.length, _packs(j)
    if j.taken < len(steps):
        steps[j.taken, 0], steps[j.taken, 1] = segment, fraction
        for stage in range(3):
            for i in range(n):
                steps[j.taken, 2 + stage * n + i] = path[out, i] + stages[i][stage]
    j.taken += 1
    for i in range(n):
        path[out, i] += stages[i][2]
        fours(j.earlier)[i] = _product(_POLYNOMIAL, stages[i])
        for pack in range(packs):
            eight_matrix(j.slopes)[out * n + i, pack] = eight_matrix(j.next_slopes)[i, pack]


def _begin(j: Any) -> None:
    """`width` counts the directions that are no longer zero; those of later stages are skipped."""
    j.width = j.taken = j.succeeded = 0
    for i in range(j.scale.length):
        fours(j.earlier)[i] = 0.0
        for pack in range(j.slopes.width):
            for lane in range(PACK):
                if eight_matrix(j.slopes)[i, pack][lane] != 0:
                    j.width = max(j.width, PACK * pack + lane + 1)


def _enter(j: Any, segment: int) -> None:
    """Load a segment's q, and list in `live_seeds` those that are not zero there."""
    by_seed, n = integer_matrix(j.by_seed), j.scale.length
    for row in range(j.settings.width):
        fours(j.work)[1 + n + row] = matrix(j.settings)[segment, row]
    j.live = 0
    for s in range(len(by_seed)):
        if matrix(j.seed_values)[segment, by_seed[s, 2]] != 0:
            integers(j.live_seeds)[j.live] = s
            j.live += 1
            j.width = max(j.width, by_seed[s, 3] + 1)


def _carry_over(j: Any, out: int) -> None:
    """Begin a row of the path and of the slopes where the last has ended."""
    path, slopes = matrix(j.path), eight_matrix(j.slopes)
    n, packs = j.scale.length, _packs(j)
    for i in range(n):
        path[out, i] = path[out - 1, i]
        for pack in range(packs):
            slopes[out * n + i, pack] = slopes[(out - 1) * n + i, pack]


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
            if segment < j.restarts.length and out == grid_starts[segment]:
                for i in range(n):
                    path[out, i] = matrix(j.restarts)[segment, i]
            elif out:
                _carry_over(j, out)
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
                if j.width and error <= 1:
                    error += _move_slopes(j, segment, out, h)
                growth = 0.85 / math.sqrt(math.sqrt(math.sqrt(error)))
                if not error <= 1:
                    wanted = h * max(0.1, growth)
                    continue
                fraction, last_step = grid[out] if h == left else fraction + h, h
                _accept(j, segment, out, fraction)
                if growth < 6 or 6 * h > wanted:  # a step cut short by an output says little about the next
                    wanted = h * min(6.0, growth)
        step_time = max(1e-6 * batch, wanted * length)
    j.succeeded = 1
