"""The free values of a problem as IDP's entries: where each lies in a batch's values, and when it is tested."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.kernels import records
from pyomo_bio.kernels.batches import Batches
from pyomo_bio.model.decisions import HORIZON, Constant, Decisions, Stages, limit_moves
from pyomo_bio.model.profile import Profile

CONTROL, CONSTANT, EDGE = range(3)


@dataclass(frozen=True)
class Knots(Stages):
    """Stages of any shape. The free values are at the times `at`; a time given twice is a jump.

    Where `stretches` says so, a time is a share of the horizon.
    """

    at: Sequence[float] = ()
    stretches: Sequence[bool] = ()

    def knots(self, horizon: Any) -> list[Any]:
        return [time * horizon if flag else time for time, flag in zip(self.at, self.stretches, strict=True)]


def as_knots(kind: Stages, decisions: Decisions, discontinuous: bool) -> Knots:
    horizon = decisions.horizon
    times = np.array(kind.knots(horizon))
    stretches = (times != kind.knots(2 * horizon)) & decisions.free_horizon
    counts = np.ones(len(times), dtype=int)
    counts[1:-1] += discontinuous and kind.interpolation == "linear"
    at = np.where(stretches, times / horizon, times).repeat(counts).tolist()
    flags = stretches.repeat(counts).tolist()
    return Knots(kind.count, kind.interpolation, kind.bounds, max_move=kind.max_move, at=at, stretches=flags)


@dataclass(frozen=True)
class _Entry:
    kind: int
    time: float  # from which it acts
    turn: int  # among those that act from one time, the higher is tested first
    name: int
    row: int
    lower: float
    upper: float
    scale: float
    knot: int = -1  # the mark from which it acts
    partner_row: int = -1  # what a pivot changes in the other direction, and by how much
    leverage: float = 1.0
    before: int = 0  # the rows of its neighbours, and their weights in the line that it is compared with
    after: int = 0
    before_weight: float = 0.0
    after_weight: float = 0.0
    bend_weight: float = 0.0  # in equation 5.5
    max_move: float = 0.0  # if there is one, the entry pulls the rows from `first_row` to `last_row` along
    first_row: int = 0
    last_row: int = 0


class Staging:
    """A problem's kernels and entries. Each field of `_Entry` is an array in `table`, in the order of the sweep."""

    def __init__(self, problem: ControlProblem, options: IdpOptions) -> None:
        self.problem, self.decisions = problem, problem.decisions
        decisions = problem.decisions
        if decisions.max_moves and options.grids > 1:
            raise InputError("stages from several state grids would not keep a `max_move`; use one grid", "idp.grids")
        self.kinds: dict[str, Constant | Knots] = {
            name: as_knots(kind, decisions, options.discontinuous) if isinstance(kind, Stages) else kind
            for name, kind in decisions.kinds.items()
        }
        settings = decisions.named(decisions.start)
        self.horizon = float(settings.pop(HORIZON)) if decisions.free_horizon else decisions.horizon  # type: ignore[arg-type]
        self.staged = {name: kind for name, kind in self.kinds.items() if isinstance(kind, Knots)}
        for name, kind in self.staged.items():
            times, profile = kind.knots(self.horizon), settings[name]
            assert isinstance(profile, Profile)
            values = profile.values if len(times) == len(profile.values) else profile(np.array(times)).tolist()
            settings[name] = Profile(times, values, kind.interpolation)
        summed = [*problem.sampled, *((item.expression, item.times) for item in problem.readings)]
        self.batches = Batches(
            problem.model.with_values(settings),
            self.horizon,
            outputs=[problem.final, *(i.sign * i.quantity for i in problem.terminal), *(item for item, _ in summed)],
            times=np.unique(np.concatenate([[], *(times for _, times in summed)])),
            integrands=problem.integrands,
            watched=[constraint.sign * constraint.quantity for constraint in problem.path],
            state_limits=options.state_limits,
            stretched={name: kind.stretches for name, kind in self.staged.items()},
        )
        self.with_edges = any(step.lengths for step in options.steps)
        entries = sorted(self._entries(), key=lambda entry: (entry.kind, -entry.time, -entry.turn))
        self.table = {item.name: np.array([getattr(entry, item.name) for entry in entries]) for item in fields(_Entry)}
        place = {entry.row: index for index, entry in enumerate(entries)}
        self.table["partner"] = np.array([place.get(entry.partner_row, -1) for entry in entries])
        keys = [(entry.kind, entry.time, entry.turn) for entry in entries]
        firsts = [index for index, key in enumerate(keys) if not index or key != keys[index - 1]]
        self.group_first = np.array([*firsts, len(entries)])
        self.group_of = np.repeat(np.arange(len(firsts)), np.diff(self.group_first))
        self.groups = len(firsts)
        self.value_groups = int((self.table["kind"][firsts] != EDGE).sum())  # the groups of edges come last
        timed = self.batches.equations.times.numel() and len(self.staged) < len(self.kinds)
        self.moving = bool(decisions.free_horizon or timed)  # whether a constant decision can move a time

    def rows_of(self, name: str) -> slice:
        """Where a decision's values lie in a column."""
        is_horizon = self.decisions.free_horizon and name == HORIZON
        return slice(records.HORIZON, records.HORIZON + 1) if is_horizon else self.batches.rows[name]

    def shapes(self, column: Array) -> dict[str, Constant | Knots]:
        """What varies, with the stages' edges where this column has them."""
        shapes = dict(self.kinds)
        for name, kind in self.staged.items():
            at = column[self.batches.knot_row[self.batches.knots[name]]].tolist()
            shapes[name] = replace(kind, at=at)
        return shapes

    def limit_moves(self, columns: Array) -> None:
        """Bring `columns` (batches, values) within the move limits, in place."""
        for name, limit in self.decisions.max_moves.items():
            limit_moves(columns[:, self.rows_of(name)].T, limit)

    def shifted(self, column: Array, stages: int) -> Array:
        """A column whose profiles come later by some stages, or earlier."""
        column = column.copy()
        for name, kind in self.staged.items():
            values = column[self.rows_of(name)]
            values_per_stage = 2 if len(values) > (kind.count or 0) + 1 else 1
            values[:] = values[np.clip(np.arange(len(values)) - stages * values_per_stage, 0, len(values) - 1)]
        return column

    def _entries(self) -> list[_Entry]:
        decisions, entries = self.decisions, []
        for number, (name, kind) in enumerate(self.kinds.items()):
            first = decisions.slices[name].start
            bounds = (float(decisions.lower[first]), float(decisions.upper[first]), float(decisions.scales[first]))
            if isinstance(kind, Knots):
                entries += self._controls(number, name, kind, bounds)
                entries += self._edges(number, name, kind) if self.with_edges else []
            else:
                entries.append(_Entry(CONSTANT, 0.0, 0, number, self.rows_of(name).start, *bounds))
        return entries

    def _controls(self, number: int, name: str, kind: Knots, bounds: tuple[float, float, float]) -> list[_Entry]:
        times, row = np.array(kind.knots(self.horizon)) / self.horizon, self.rows_of(name).start
        lengths, count = np.diff(times, append=1.0), len(times)
        linear = kind.interpolation == "linear"
        areas = (lengths + np.diff(times, prepend=0.0)) / 2 if linear else lengths
        entries = []
        for k in range(count):
            ends_stage = bool(linear and k and times[k] > times[k - 1])
            if count < 3:
                neighbours = (row + k, row + k, 0.5, 0.5, 0.0)
            elif 0 < k < count - 1:
                neighbours = (row + k - 1, row + k + 1, 0.5, 0.5, 2 / count)
            else:
                inward = -1 if k else 1
                neighbours = (row + k + inward, row + k + 2 * inward, 2.0, -1.0, 0.0)
            pivot = (row + k + 1, areas[k] / areas[k + 1]) if k + 1 < count and areas[k + 1] > 0 else (-1, 1.0)
            # The start of a ramp is tested after its end. Steps go with the ends, so that inputs move together.
            when: tuple[float, int] = (round(times[k - ends_stage], 9), int(ends_stage or not linear))
            knot = self.batches.knots[name][k - ends_stage]
            links: tuple[Any, ...] = (knot, *pivot, *neighbours)
            entry = _Entry(CONTROL, *when, number, row + k, *bounds, *links)
            if kind.max_move:  # it may pull the stages before it too, so it acts from the start
                entry = replace(entry, knot=-1, max_move=kind.max_move, first_row=row, last_row=row + count - 1)
            entries.append(entry)
        return entries

    def _edges(self, number: int, name: str, kind: Knots) -> list[_Entry]:
        marks = self.batches.knots[name]
        rows, firsts = np.unique(self.batches.knot_row[marks], return_index=True)
        count, entries = kind.count or 1, []
        for k in range(1, count):
            end = 1.0 if kind.stretches[firsts[k]] else self.problem.shortest
            after = rows[k + 1] if k + 1 < count else rows[k]
            time = round(kind.knots(self.horizon)[firsts[k - 1]] / self.horizon, 9)
            place: tuple[int, float, float, float, int] = (rows[k], 0.0, end, end / count, marks[firsts[k - 1]])
            entries.append(_Entry(EDGE, time, 0, number, *place, before=rows[k - 1], after=after))
        return entries
