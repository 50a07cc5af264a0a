"""One iteration of IDP: Algorithms 3 to 8 of Webb (2007). It runs as machine code: see `native/`.

`s` is a SWEEP record and `b` its block of lanes. The test controls of a stage run side by side in the lanes.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo_bio.idp.records import FAILED, SWEEP
from pyomo_bio.kernels.march import advance, block_at, plan, start
from pyomo_bio.native.pointers import floats, integer_rows, integers, matrix, pages, record_at, rows
from pyomo_bio.native.records import LANES

_TAUT = 0.98  # of a move's limit
_sweep_at = record_at(SWEEP)


def _score(s: Any, b: Any, first: int) -> None:
    """Each lane's objective, and its cost with penalties. What lies before `first` is the same in all, and left out."""
    work, samples, edges, peaks = rows(b.work), pages(b.samples), rows(b.edges), pages(b.peaks)
    objective, cost, weight = floats(s.objective), floats(s.cost), floats(s.output_weight)
    for lane in range(LANES):
        objective[lane] = cost[lane] = 0.0
    for i in range(b.outputs):
        for lane in range(LANES if weight[i] else 0):
            objective[lane] += weight[i] * work[b.row_outputs + i, lane]
    for k in range(s.term_time.length):
        if floats(s.term_time)[k] >= edges[first, 0] - 1e-9 * work[b.row_span, 0]:
            sample, i = integers(s.term_sample)[k], integers(s.term_output)[k]
            target, inverse, linear = floats(s.term_target)[k], floats(s.term_weight)[k], floats(s.term_linear)[k]
            for lane in range(LANES):
                residual = (samples[sample, i, lane] - target) * inverse
                objective[lane] += residual * residual + linear * samples[sample, i, lane]
    for i in range(s.terminal_bound.length):  # their quantities follow the objective's among the outputs
        stiffness, multiplier = floats(s.terminal_stiffness)[i], floats(s.terminal_multiplier)[i]
        for lane in range(LANES):
            force = multiplier + stiffness * (work[b.row_outputs + 1 + i, lane] - floats(s.terminal_bound)[i])
            if integers(s.terminal_equal)[i] or not force < 0:
                cost[lane] += force * force / (2 * stiffness)
    for i in range(b.watched):
        stiffness, bound = floats(s.path_stiffness)[i], floats(s.path_bound)[i]
        for m in range(first, b.segments):
            multiplier = matrix(s.path_multiplier)[m, i]
            for lane in range(LANES):
                force = max(multiplier + stiffness * (peaks[m, i, lane] - bound), 0.0)
                cost[lane] += force * force * (0.5 / stiffness)
    chords = pages(b.chords)
    for m in range(max(first, 1), b.segments if b.with_chords else 0):
        for i in range(b.states):
            damping = floats(s.state_damping)[i]
            for lane in range(LANES):
                cost[lane] += damping * abs(chords[m, i, lane] - chords[m - 1, i, lane])
    for e in range(s.row.length if s.damped else 0):
        for lane in range(LANES):
            cost[lane] += floats(s.damping)[e] * _bend(s, b, e, lane)
    for lane in range(LANES):
        cost[lane] += objective[lane]
        if work[b.row_failed, lane] or not abs(cost[lane]) < FAILED:
            objective[lane] = math.nan
            cost[lane] = FAILED * (2 - (work[b.row_t, lane] - edges[0, lane]) / work[b.row_span, lane])


def _bend(s: Any, b: Any, e: int, lane: int) -> float:
    """How far an entry lies from the line through its neighbours, as a share of its scale."""
    values = rows(b.values)
    line = floats(s.before_weight)[e] * values[integers(s.before)[e], lane]
    line += floats(s.after_weight)[e] * values[integers(s.after)[e], lane]
    return abs(values[integers(s.row)[e], lane] - line) / floats(s.scale)[e]


def _replan(s: Any, b: Any) -> None:
    if s.moving or not s.planned:
        plan(b)
        s.planned = 1


def _survey(s: Any, b: Any) -> None:
    """Simulate every column, and keep the courses of the state grids. The first columns stay in the lanes."""
    columns, values, trail, chords = matrix(s.columns), rows(b.values), pages(b.trail), pages(b.chords)
    grid_trail, grid_chords = matrix(s.grid_trail), matrix(s.grid_chords)
    b.recording = 1
    for first in range((len(columns) - 1) // LANES * LANES, -1, -LANES):
        for row in range(len(values)):
            for lane in range(LANES):
                values[row, lane] = columns[min(first + lane, len(columns) - 1), row]
        _replan(s, b)
        start(b)
        advance(b, 0, b.segments + 1)
        _score(s, b, 0)
        for g in range(first, min(first + LANES, len(columns))):
            floats(s.objectives)[g], floats(s.totals)[g] = floats(s.objective)[g - first], floats(s.cost)[g - first]
            for m in range(b.segments + 1 if g < s.grids else 0):
                for row in range(b.carried):
                    grid_trail[g, m * b.carried + row] = trail[m, row, g - first]
                for row in range(b.states if b.with_chords else 0):
                    grid_chords[g, m * b.states + row] = chords[m, row, g - first]
    b.recording = 0


def _first_segment(s: Any, b: Any, group: int) -> int:
    """The first segment on which a group's entries act."""
    first = b.segments
    for e in range(integers(s.group_first)[group], integers(s.group_first)[group + 1]):
        knot = integers(s.knot)[e]
        first = min(first, integer_rows(b.segment_of)[knot, 0] if knot >= 0 else 0)
    return first


def _apply(s: Any, b: Any, group: int, test: int, lane: int) -> None:
    """Give a lane one test control. A pivot changes the next stage too, by as much in the other direction."""
    values, row, lower, upper = rows(b.values), integers(s.row), floats(s.lower), floats(s.upper)
    for e in range(integers(s.group_first)[group], integers(s.group_first)[group + 1]):
        low, high, centre = lower[e], upper[e], floats(s.centre)[row[e]]
        if s.moves_edges:  # an edge stays between its neighbours; the last has none after it
            low = min(values[integers(s.before)[e], lane] + s.shortest * floats(s.scale)[e], centre)
            high = values[integers(s.after)[e], lane] if integers(s.after)[e] != row[e] else high
            high = max(high - s.shortest * floats(s.scale)[e], centre)
        old = values[row[e], lane]
        values[row[e], lane] = min(max(centre + matrix(s.offsets)[test, e], low), high)
        partner = integers(s.partner)[e]
        if partner >= 0:
            push = (centre - values[row[e], lane]) * floats(s.leverage)[e] * integers(s.pivots)[test]
            rows(s.pushed)[partner, lane] = push
            values[row[partner], lane] = min(max(values[row[partner], lane] + push, lower[partner]), upper[partner])
        if floats(s.max_move)[e]:
            if test % 2 and not integers(s.pivots)[test]:
                _carry(s, b, e, lane, old)
            _pull(s, b, e, lane)


def _carry(s: Any, b: Any, e: int, lane: int, old: float) -> None:
    """Shift the stages that the move limit ties to an entry by as much as the entry, so that a zigzag moves whole."""
    values, own, taut = rows(b.values), integers(s.row)[e], _TAUT * floats(s.max_move)[e]
    shift = values[own, lane] - old
    for step in range(1, -2, -2):
        row, neighbour = own + step, old
        while integers(s.first_row)[e] <= row <= integers(s.last_row)[e] and abs(values[row, lane] - neighbour) > taut:
            neighbour = values[row, lane]
            values[row, lane] = min(max(neighbour + shift, floats(s.lower)[e]), floats(s.upper)[e])
            row += step


def _pull(s: Any, b: Any, e: int, lane: int) -> None:
    """An entry pulls its neighbours along as far as the move limit demands. One at a time, they could not move."""
    values, own, limit = rows(b.values), integers(s.row)[e], floats(s.max_move)[e]
    for row in range(own + 1, integers(s.last_row)[e] + 1):
        values[row, lane] = min(max(values[row, lane], values[row - 1, lane] - limit), values[row - 1, lane] + limit)
    for row in range(own - 1, integers(s.first_row)[e] - 1, -1):
        values[row, lane] = min(max(values[row, lane], values[row + 1, lane] - limit), values[row + 1, lane] + limit)


def _follow(s: Any, b: Any, group: int, first: int) -> int:
    """Go on from a group's stage, giving each later one the controls of the nearest state grid. Returns the segment."""
    work, values, columns, grid_trail = rows(b.work), rows(b.values), matrix(s.columns), matrix(s.grid_trail)
    row, pushed, scale = integers(s.row), rows(s.pushed), floats(s.state_scale)
    for later in range(group - 1, s.first_group - 1, -1):
        m = max(_first_segment(s, b, later), first)
        advance(b, first, m)
        first = m
        for lane in range(LANES):
            nearest, least = 0, math.inf
            for g in range(s.grids if m else 0):
                distance = 0.0
                for i in range(b.states):
                    gap = (work[i, lane] - grid_trail[g, m * b.carried + i]) / scale[i]
                    distance += gap * gap
                if distance < least and not grid_trail[g, m * b.carried + b.row_failed]:
                    nearest, least = g, distance
            for e in range(integers(s.group_first)[later], integers(s.group_first)[later + 1]):
                value = columns[nearest, row[e]] + pushed[e, lane]
                values[row[e], lane], pushed[e, lane] = min(max(value, floats(s.lower)[e]), floats(s.upper)[e]), 0.0
    return first


def _load(s: Any, b: Any, grid: int) -> None:
    values, columns = rows(b.values), matrix(s.columns)
    for row in range(len(values)):
        value = columns[grid, row]
        for lane in range(LANES):
            values[row, lane] = value


def _try(s: Any, b: Any, group: int, grid: int, first_test: int) -> None:
    """Run up to a block of test controls from a grid's state to the end, and note their costs."""
    work, tests = rows(b.work), s.offsets.length
    _load(s, b, grid)
    for lane in range(LANES):
        _apply(s, b, group, min(first_test + lane, tests - 1), lane)
    _replan(s, b)
    first = reached = _first_segment(s, b, group)
    if first:
        for row in range(b.carried):
            value = matrix(s.grid_trail)[grid, first * b.carried + row]
            for lane in range(LANES):
                work[row, lane] = value
        for row in range(b.states if b.with_chords else 0):
            for lane in range(LANES):
                pages(b.chords)[first - 1, row, lane] = matrix(s.grid_chords)[grid, (first - 1) * b.states + row]
    else:
        start(b)
    if s.grids > 1:
        reached = _follow(s, b, group, first)
    advance(b, reached, b.segments + 1)
    _score(s, b, first)
    share = 1 - (rows(b.edges)[first, 0] - rows(b.edges)[0, 0]) / work[b.row_span, 0]
    for lane in range(min(LANES, tests - first_test)):
        s.integrations += share
        floats(s.costs)[first_test + lane] = floats(s.cost)[lane]
        floats(s.roughness)[first_test + lane] = 0.0
        for e in range(integers(s.group_first)[group], integers(s.group_first)[group + 1] if s.temperature else 0):
            floats(s.roughness)[first_test + lane] += _bend(s, b, e, lane)


def _select(s: Any, group: int) -> int:
    """The best test control. If none beats the first, the annealing filter may take a smoother one."""
    costs, roughness, best = floats(s.costs), floats(s.roughness), 0
    for test in range(s.offsets.length):
        if costs[test] < costs[best]:
            best = test
    if best or not s.temperature:
        return best
    highest = -math.inf
    for test in range(s.offsets.length):
        if test == 0 or roughness[test] < roughness[0]:
            index = math.exp((costs[0] - costs[test]) / s.temperature) - matrix(s.chances)[group, test]
            # An index below zero never wins: else a ruinous control would, whenever its chance was the smallest.
            if index > highest and index >= 0:
                best, highest = test, index
    return best


def iterate(address: int) -> None:
    """Survey the columns, or sweep the groups, which are listed from the last stage to the first."""
    s = _sweep_at(address)
    b = block_at(s.block)
    if s.surveying:
        _survey(s, b)
        return
    columns, values, pushed = matrix(s.columns), rows(b.values), rows(s.pushed)
    for group in range(s.first_group, s.stop_group):
        for grid in range(s.grids if _first_segment(s, b, group) else 1):
            if s.stop:
                return
            for first_test in range(0, s.offsets.length, LANES):
                _try(s, b, group, grid, first_test)
            _load(s, b, grid)
            _apply(s, b, group, _select(s, group), 0)
            for row in range(len(values)):
                columns[grid, row] = values[row, 0]
            for e in range(len(pushed) if s.grids > 1 else 0):
                pushed[e, 0] = 0.0
    if s.grids > 1:  # the iteration's optimum is what the grids' controls make of the initial state
        _load(s, b, 0)
        _replan(s, b)
        start(b)
        _follow(s, b, s.stop_group, 0)
        for row in range(len(values)):
            columns[0, row] = values[row, 0]
