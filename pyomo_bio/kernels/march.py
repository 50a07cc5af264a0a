"""A block of batches taken through their segments. It runs as machine code: see `native/`.

`b` is a BLOCK record. Each lane has its own values, and so its own segments; a lane with fewer waits at its end.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo_bio.kernels.records import BLOCK, HORIZON, MANY, PARAMETERS, START
from pyomo_bio.native.pointers import (
    call,
    floats,
    integer_pages,
    integer_rows,
    integers,
    matrix,
    pages,
    record_at,
    rows,
)
from pyomo_bio.native.records import LANES

_SAME_TIME = 1e-9  # as in model/timeline.py
block_at, _many_at = record_at(BLOCK), record_at(MANY)


def _load_constants(b: Any) -> None:
    work, values, first_knot = rows(b.work), rows(b.values), integers(b.first_knot)
    for row in range(b.parameters + b.states):  # the given initial states follow the parameters in both arrays
        for lane in range(LANES):
            work[b.row_p + row, lane] = values[PARAMETERS + row, lane]
    for i in range(b.inputs):
        for lane in range(LANES):
            work[b.row_u + i, lane] = values[integers(b.knot_value)[first_knot[i]], lane]


def _sort_marks(b: Any, lane: int) -> None:
    """By insertion, since the order seldom changes from one lane to the next."""
    work, values, times, order = rows(b.work), rows(b.values), floats(b.mark_times), integers(b.order)
    knot_row, stretches, sample_times = integers(b.knot_row), integers(b.knot_stretches), floats(b.sample_times)
    knots = len(knot_row)
    for j in range(knots):
        times[j] = values[knot_row[j], lane] * (values[HORIZON, lane] if stretches[j] else 1.0)
        if integers(b.knot_delay)[j] >= 0:
            times[j] += work[b.row_times + integers(b.knot_delay)[j], lane]
    for j in range(b.computed_times):
        time = work[b.row_times + j, lane]
        times[knots + j] = math.inf if math.isnan(time) else time
    for j in range(len(sample_times)):
        times[knots + b.computed_times + j] = sample_times[j]
    for j in range(1, len(order)):
        mark, i = order[j], j
        while i and (times[order[i - 1]] > times[mark] or (times[order[i - 1]] == times[mark] and order[i - 1] > mark)):
            order[i] = order[i - 1]
            i -= 1
        order[i] = mark


def _plan_lane(b: Any, lane: int) -> None:
    values, times, order, piece = rows(b.values), floats(b.mark_times), integers(b.order), integers(b.piece)
    knot_input, first_knot, linear = integers(b.knot_input), integers(b.first_knot), integers(b.linear)
    marks, first_mark, segment_of = integer_rows(b.marks), integer_rows(b.first_mark), integer_rows(b.segment_of)
    edges, left, share, pace = rows(b.edges), integer_pages(b.left), pages(b.share), pages(b.pace)
    start, end = values[START, lane], values[HORIZON, lane]
    slack = _SAME_TIME * (end - start)
    for i in range(b.inputs):
        piece[i] = first_knot[i]
    t, seen, listed, count = start, 0, 0, -1
    for m in range(len(edges) - 1):
        edges[m, lane], first_mark[m, lane] = t, listed
        while count < 0 and seen < len(order) and times[order[seen]] <= t + slack:
            mark = order[seen]
            seen += 1
            if mark < len(knot_input):
                segment_of[mark, lane] = m
                if t < end:
                    piece[knot_input[mark]] = max(piece[knot_input[mark]], mark)
            elif times[mark] >= start - slack:
                marks[listed, lane] = mark - len(knot_input)
                listed += 1
                integers(b.busy)[m] = 1
        for i in range(b.inputs):
            j = left[m, i, lane] = piece[i]
            sloped = linear[i] and j + 1 < first_knot[i + 1] and times[j + 1] > times[j]
            pace[m, i, lane] = 1 / (times[j + 1] - times[j]) if sloped else 0.0
            share[m, i, lane] = (t - times[j]) * pace[m, i, lane]
        if count < 0 and not t < end:
            count = m
        t = times[order[seen]] if seen < len(order) and times[order[seen]] < end - slack else end
    edges[len(edges) - 1, lane], first_mark[len(edges) - 1, lane] = end, listed
    for j in range(seen, len(order)):
        if order[j] < len(knot_input):
            segment_of[order[j], lane] = count
    integers(b.counts)[lane] = count
    b.segments = max(b.segments, count)


def plan(b: Any) -> None:
    """Cut each lane's batch into segments. Needed again only after a change of values that moves a time."""
    _load_constants(b)
    call(b.times, b.work.address)
    busy = integers(b.busy)
    for m in range(len(busy)):
        busy[m] = 0
    b.segments = 0
    for lane in range(LANES):
        _sort_marks(b, lane)
        _plan_lane(b, lane)


def _enter(b: Any, m: int) -> None:
    work, values, edges = rows(b.work), rows(b.values), rows(b.edges)
    left, share, pace = integer_pages(b.left), pages(b.share), pages(b.pace)
    for lane in range(LANES):
        work[b.row_start, lane], work[b.row_end, lane] = edges[m, lane], edges[m + 1, lane]
    for i in range(b.inputs):
        for lane in range(LANES):
            row = integers(b.knot_value)[left[m, i, lane]]
            rise = values[row + 1, lane] - values[row, lane]
            work[b.row_u + i, lane] = values[row, lane] + share[m, i, lane] * rise
            work[b.row_slope + i, lane] = pace[m, i, lane] * rise


def start(b: Any) -> None:
    """Put every lane at the start of its batch."""
    work, values = rows(b.work), rows(b.values)
    _load_constants(b)
    _enter(b, 0)
    for lane in range(LANES):
        work[b.row_t, lane] = values[START, lane]
        work[b.row_span, lane] = work[b.row_h, lane] = values[HORIZON, lane] - values[START, lane]
        work[b.row_steps, lane] = work[b.row_failed, lane] = 0.0
    call(b.initial, b.work.address)


def _any(b: Any, row: int) -> bool:
    work, count = rows(b.work), 0
    for lane in range(LANES):
        count += work[row, lane] > 0
    return count > 0


def _fire_triggers(b: Any) -> None:
    """One at a time in each lane, since one may set off another. Each counts as a step, which ends any chatter."""
    call(b.trigger, b.work.address)
    while _any(b, b.row_fire):
        call(b.trigger, b.work.address)


def _react(b: Any) -> None:
    """After the states or the inputs have jumped."""
    if b.settle:
        call(b.settle, b.work.address)
    if b.trigger:
        _fire_triggers(b)


def _take_samples(b: Any, m: int) -> None:
    work, samples, marks, first_mark = rows(b.work), pages(b.samples), integer_rows(b.marks), integer_rows(b.first_mark)
    call(b.read, b.work.address)
    for lane in range(LANES):
        for j in range(first_mark[m, lane], first_mark[m + 1, lane]):
            if marks[j, lane] >= b.computed_times:
                for i in range(b.outputs):
                    samples[marks[j, lane] - b.computed_times, i, lane] = work[b.row_outputs + i, lane]


def _fire_events(b: Any, m: int) -> None:
    work, event_of, counts = rows(b.work), integers(b.event_of), integers(b.counts)
    marks, first_mark = integer_rows(b.marks), integer_rows(b.first_mark)
    most = 0
    for lane in range(LANES):
        most = max(most, first_mark[m + 1, lane] - first_mark[m, lane])
    for turn in range(most):
        for lane in range(LANES):
            j = first_mark[m, lane] + turn
            fires = m < counts[lane] and j < first_mark[m + 1, lane] and marks[j, lane] < len(event_of)
            work[b.row_fire, lane] = event_of[marks[j, lane]] + 1.0 if fires else 0.0
        if _any(b, b.row_fire):
            call(b.jump, b.work.address)
            _react(b)


def advance(b: Any, first: int, stop: int) -> None:
    """Go through the segments from `first` to before `stop`. The one numbered `b.segments` reads the final outputs."""
    work, trail, peaks, chords = rows(b.work), pages(b.trail), pages(b.peaks), pages(b.chords)
    busy, counts, edges = integers(b.busy), integers(b.counts), rows(b.edges)
    for m in range(first, stop):
        for row in range(b.carried if b.recording else 0):
            for lane in range(LANES):
                trail[m, row, lane] = work[row, lane]
        _enter(b, m)
        if busy[m] and b.samples.length:
            _take_samples(b, m)
        if m == b.segments:
            call(b.read, b.work.address)
            break
        _react(b)
        if busy[m] and b.event_of.length:
            _fire_events(b, m)
        for row in range(b.states if b.with_chords else 0):
            for lane in range(LANES):
                chords[m, row, lane] = work[row, lane]
        if b.watched:
            call(b.begin, b.work.address)
        call(b.prime, b.work.address)
        running = True
        while running:
            call(b.step, b.work.address)
            b.steps_run += 1
            if b.trigger and _any(b, b.row_fire):
                _fire_triggers(b)
                call(b.prime, b.work.address)
            running = _any(b, b.row_running)
        b.segments_run += 1
        for i in range(b.watched):
            for lane in range(LANES):
                peaks[m, i, lane] = work[b.row_peaks + i, lane] if m < counts[lane] else -math.inf
        for row in range(b.states if b.with_chords else 0):
            for lane in range(LANES):
                length = edges[m + 1, lane] - edges[m, lane]
                chords[m, row, lane] = (work[row, lane] - chords[m, row, lane]) / length if length > 0 else 0.0


def run_many(address: int) -> None:
    """Simulate each row of a MANY record's values."""
    job = _many_at(address)
    b = block_at(job.block)
    wanted, values, work = matrix(job.values), rows(b.values), rows(b.work)
    samples, peaks = pages(b.samples), pages(b.peaks)
    all_samples, finals, all_peaks, sizes = (
        matrix(job.samples),
        matrix(job.finals),
        matrix(job.peaks),
        matrix(job.sizes),
    )
    for first in range(0, len(wanted), LANES):
        for lane in range(LANES):
            for row in range(len(values)):
                values[row, lane] = wanted[min(first + lane, len(wanted) - 1), row]
            for s in range(len(samples)):
                for i in range(b.outputs):
                    samples[s, i, lane] = math.nan
        plan(b)
        start(b)
        advance(b, 0, b.segments + 1)
        for lane in range(min(LANES, len(wanted) - first)):
            k = first + lane
            floats(job.reached)[k], floats(job.steps)[k] = work[b.row_t, lane], work[b.row_steps, lane]
            if work[b.row_failed, lane]:
                continue
            for i in range(b.outputs):
                finals[k, i] = work[b.row_outputs + i, lane]
                for s in range(len(samples)):
                    all_samples[k, s * b.outputs + i] = samples[s, i, lane]
            for i in range(b.watched):
                all_peaks[k, i] = peaks[0, i, lane]
                for m in range(b.segments):
                    all_peaks[k, i] = max(all_peaks[k, i], peaks[m, i, lane])
            for row in range(b.states):
                sizes[k, row] = work[b.row_largest + row, lane]
