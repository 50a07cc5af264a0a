"""One IDP search from one start: Algorithm 2 of Webb (2007), around the compiled sweep."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.idp import starts
from pyomo_bio.idp.options import IdpOptions, Step
from pyomo_bio.idp.penalties import Penalties
from pyomo_bio.idp.records import SWEEP
from pyomo_bio.idp.regions import Regions
from pyomo_bio.idp.smoothing import Damping, draw_tests, filtered
from pyomo_bio.idp.stages import CONTROL, EDGE, Staging
from pyomo_bio.idp.sweep import iterate
from pyomo_bio.kernels.settings import Integration
from pyomo_bio.native.library import compiled
from pyomo_bio.native.records import LANES, Record, lanes

_SHORTEST_STAGE = 1e-3  # as a share of an equal stage
_REVIEW = 10  # iterations between looks at the states' sizes and at the choice of integrator
_PATIENCE = 10  # a test control loses when it needs this many times the steps of the present one
_LOOKS_BACK, _LEAPS = (1, 1, 1, 4, 4, 4, 10), np.array([0.5, 1.5, 4.0, 0.3, 1.0, 3.0, 0.5])
_SHARED = "row lower upper knot partner leverage before after before_weight after_weight scale"
_SHARED += " max_move first_row last_row"


@dataclass(frozen=True, eq=False)
class Iterate:
    """The controls after an iteration. The objective is the one that is minimized, and NaN if the batch fails."""

    column: Array
    objective: float
    violation: float
    integrations: float  # since the iterate before

    def merit(self, price: float) -> float:
        return self.objective + price * self.violation if math.isfinite(self.objective) else math.inf


class Search:
    """Searches do not share memory, so they can run in threads."""

    def __init__(self, staging: Staging, options: IdpOptions) -> None:
        self.staging, self.options, self.batches = staging, options, staging.batches
        self.block = block = self.batches.block()
        self._iterate = compiled(iterate)
        self._places = self.batches.equations.workspace.slices
        table, segments, states = staging.table, len(block["trail"]), int(block["states"])
        self.sweep = Record(
            SWEEP,
            block=block.address,
            grid_trail=np.zeros((options.grids, segments * block["carried"])),
            grid_chords=np.zeros((options.grids, segments * states)),
            state_scale=np.ones(states),
            state_damping=np.zeros(states),
            damping=np.zeros(len(table["row"])),
            pushed=lanes(len(table["row"])),
            group_first=staging.group_first,
            cost=np.zeros(LANES),
            objective=np.zeros(LANES),
            moving=staging.moving or staging.with_edges,
            shortest=_SHORTEST_STAGE,
            **{name: table[name] for name in _SHARED.split()},
            **self._objective_terms(),
        )
        self.penalties = Penalties(staging.problem, self.sweep, segments)
        self.iterates: list[Iterate] = []
        self.inherited, self._counted = 0, 0.0  # iterates of an earlier search, and integrations in the iterates
        self.size = 1.0  # of the objective
        self.integrator, self._usual_steps = "", float(options.max_steps)
        self._floors: Array | None = None

    def _objective_terms(self) -> dict[str, Array]:
        problem = self.staging.problem
        weights = np.zeros(self.block["outputs"])
        first = 1 + len(problem.terminal)
        integrals = first + len(problem.sampled) + len(problem.readings)
        weights[0], weights[integrals:] = problem.sign, self.options.punishment
        weights[integrals : integrals + len(problem.integrands)] = problem.sign
        terms: list[tuple[Any, ...]] = [(times, 0.0, 0.0, problem.sign) for _, times in problem.sampled]
        terms += [(item.times, item.values, 1 / np.asarray(item.deviations), 0.0) for item in problem.readings]
        tables = [np.vstack(np.broadcast_arrays(first + k, *term)) for k, term in enumerate(terms)]
        output, time, target, weight, linear = np.hstack([np.zeros((5, 0)), *tables])
        return {
            "output_weight": weights,
            "term_time": time,
            "term_sample": np.searchsorted(self.batches.times, time),
            "term_output": output.astype(int),
            "term_target": target,
            "term_weight": weight,
            "term_linear": linear,
        }

    def adapt(self, columns: Array, integration: Integration, afresh: bool = True) -> None:
        """Integrate in the way that suits these batches, which fill one block at most."""
        block, count = self.block, len(columns)

        def trial(integrator: str, floors: Array) -> tuple[Array, Array]:
            self.batches.configure(block, integration, integrator, floors)
            self.survey(columns)
            sizes = block["work"][self._places["largest"]][: block["states"]].copy()
            sizes[:, block["work"][self._places["failed"]][0] != 0] = np.nan
            return sizes.T[:count], block["work"][self._places["steps"]][0, :count].copy()

        self.integrator, self._floors = self.batches.choose(integration, trial, None if afresh else self._floors)
        self.batches.configure(block, integration, self.integrator, self._floors)

    def survey(self, columns: Array, grids: int = 0) -> Array:
        """The objective of each column. The first `grids` become the state grids."""
        self.staging.limit_moves(columns)  # every column comes by here, however it was made
        sweep = self.sweep
        sweep["columns"], sweep["objectives"], sweep["totals"] = columns, *np.empty((2, len(columns)))
        sweep["surveying"], sweep["grids"] = 1, grids
        self._iterate(sweep.address)
        sweep["integrations"] += len(columns)
        return sweep["objectives"]

    def limited(self) -> tuple[Array, Array]:
        """The limited quantities of the last survey's first column: at the end, and at their peak in each segment."""
        finals = self.block["work"][self._places["outputs"]][1 : 1 + len(self.staging.problem.terminal), 0]
        return finals, self.block["peaks"][: self.block["segments"], :, 0]

    def run(self, random: np.random.Generator, start: Array | None) -> Iterate:
        """The best iterate; or the last, where smoothing is wanted. Without a `start`, one is scouted for."""
        column = self._scout(random) if start is None else start
        total = len(self.iterates) + sum(step.iterations for step in self.options.steps)
        for step in self.options.steps:
            first = len(self.iterates)  # the steps' tolerances differ, so their objectives do not compare
            column = self._take(step, column, random, total)
        self.survey(column[None])
        self._note(column)
        integrated = [item for item in self.iterates[first:] if math.isfinite(item.objective)] or self.iterates[-1:]
        if self.options.steps[-1].smooths:
            return integrated[-1]
        return min(reversed(integrated), key=lambda item: item.merit(self.price))

    @property
    def price(self) -> float:
        """Of a violation, high enough that passing a limit does not pay."""
        return 2 * self.penalties.price + self.size

    def successor(self, step: Step) -> Search:
        """A search that goes on with one more step, from this one's history and multipliers."""
        other = Search(self.staging, replace(self.options, first=replace(step, iterations=0), second=step))
        other.iterates, other.inherited = list(self.iterates), len(self.iterates)
        for name in ("terminal_multiplier", "path_multiplier"):
            other.sweep[name][:] = self.sweep[name]
        return other

    def _scout(self, random: np.random.Generator) -> Array:
        trial = starts.simple_profiles(self.staging, starts.draw_shapes(self.staging, LANES, random))
        self._review(trial, self._integration(self.options.steps[0]))
        self.penalties.stiffen(self.size, 1.0)
        return starts.scout(self.staging, self._costs, random)

    def _costs(self, columns: Array) -> Array:
        with self._impatience():
            self.survey(columns)
        return self.sweep["totals"]

    def _extrapolate(self, column: Array) -> Array:
        """Go further the way that the last iterations went. A sweep alone creeps along a ridge."""
        table, columns = self.staging.table, column[None].repeat(LANES, axis=0)
        free = table["kind"] != EDGE
        rows = table["row"][free]
        origins = np.array(
            [self.iterates[-min(back, len(self.iterates) - self.inherited)].column[rows] for back in _LOOKS_BACK]
        )
        moved = column[rows] + _LEAPS[:, None] * (column[rows] - origins)
        columns[1:, rows] = np.clip(moved, table["lower"][free], table["upper"][free])
        return np.array(columns[np.argmin(self._costs(columns))])

    def _integration(self, step: Step) -> Integration:
        return replace(self.options.integration, tolerance=min(step.loosening * self.options.tolerance, 0.1))

    @contextmanager
    def _impatience(self) -> Iterator[None]:
        """Give up on batches that need far more steps than is usual here."""
        budget = self.block["work"][self._places["budget"]]
        budget[:] = min(_PATIENCE * (self._usual_steps + 100), self.options.max_steps)
        try:
            yield
        finally:
            budget[:] = self.options.max_steps

    def _note(self, column: Array) -> Iterate:
        violation = self.penalties.violation(*self.limited()) if self.penalties.any else 0.0
        self.iterates.append(
            Iterate(column, float(self.sweep["objectives"][0]), violation, self.sweep["integrations"] - self._counted)
        )
        self._counted = self.sweep["integrations"]
        return self.iterates[-1]

    def _take(self, step: Step, column: Array, random: np.random.Generator, total: int) -> Array:
        staging, sweep, table = self.staging, self.sweep, self.staging.table
        rows, is_edge = table["row"], table["kind"] == EDGE
        shares = np.where(is_edge, step.lengths, step.region or self.options.region)
        regions = Regions(self.options, shares * table["scale"], column[rows])
        tests = 1 + step.random + step.solo + step.pivot
        sweep["pivots"], sweep["costs"], sweep["roughness"] = (
            np.arange(tests) >= tests - step.pivot,
            *np.zeros((2, tests)),
        )
        damping = Damping(step.damping, step.relative_damping)
        state_damping = Damping(step.state_damping, step.relative_state_damping)
        sweep["damped"], self.block["with_chords"] = damping.on, state_damping.on
        first = len(self.iterates)
        for iteration in range(step.iterations):
            if iteration % _REVIEW == 0:
                self._review(self._scattered(column, regions.sizes, LANES, random), self._integration(step))
            self.survey(self._scattered(column, regions.sizes, self.options.grids, random), self.options.grids)
            present = self._note(column)
            if sweep["stop"] or self._has_settled(step, first):
                self._counted -= self.iterates.pop().integrations
                break
            self._set_prices(present, damping, state_damping, len(self.iterates) / total)
            if step.temperature:
                shrunk = np.mean(regions.sizes[~is_edge] / regions.first[~is_edge])
                cooled = 1 + iteration / step.iterations * (step.cooling - 1)
                sweep["chances"] = random.random((staging.groups, tests))
                sweep["temperature"] = step.temperature * shrunk * cooled * self.size
            sweep["offsets"] = (
                draw_tests(step, self.options.draws, staging.group_first, staging.group_of, random) * regions.sizes
            )
            column = self._improve(0, staging.value_groups)
            sweep["temperature"] = 0.0
            if step.lengths and staging.groups > staging.value_groups:
                self.survey(column[None].copy(), 1)
                column = self._improve(staging.value_groups, staging.groups)
            regions.update(column[rows])
            if step.extrapolate:
                column = self._extrapolate(column)
            for name in staging.staged if step.filter != "none" else ():
                column[staging.rows_of(name)] = filtered(step, column[staging.rows_of(name)])
        return column

    def _improve(self, first_group: int, stop_group: int) -> Array:
        sweep = self.sweep
        sweep["surveying"], sweep["first_group"], sweep["stop_group"] = 0, first_group, stop_group
        sweep["centre"], sweep["moves_edges"] = sweep["columns"][0].copy(), first_group > 0
        self._usual_steps = max(self._usual_steps, self.block["work"][self._places["steps"]][0, 0])
        with self._impatience():
            self._iterate(sweep.address)
        return sweep["columns"][0].copy()

    def _scattered(self, column: Array, sizes: Array, count: int, random: np.random.Generator) -> Array:
        """This column, and others whose controls are drawn from the regions."""
        columns, table = column[None].repeat(count, axis=0), self.staging.table
        if count > 1:
            offsets = random.uniform(-1, 1, (count - 1, len(sizes))) * sizes * (table["kind"] == CONTROL)
            columns[1:, table["row"]] = np.clip(column[table["row"]] + offsets, table["lower"], table["upper"])
        return columns

    def _review(self, columns: Array, integration: Integration) -> None:
        """Take the sizes of the states, the limits and the objective from batches like those that will be tested."""
        self.adapt(columns, integration, afresh=False)
        objectives = np.abs(self.survey(columns))
        good = np.isfinite(objectives)
        if not good.any():
            return
        block, segments = self.block, self.block["segments"]
        self._usual_steps = float(np.median(block["work"][self._places["steps"]][0, good]))
        self.size = float(max(objectives[good][0], np.median(objectives[good]))) or 1.0
        states = block["work"][self._places["largest"]][: block["states"], good].max(axis=1)
        self.sweep["state_scale"][:] = np.where(states > 0, states, 1.0)
        finals = block["work"][self._places["outputs"]][1 : 1 + len(self.staging.problem.terminal), good]
        peaks = np.abs(np.nan_to_num(block["peaks"][:segments, :, good], neginf=0.0)).max(axis=0)
        self.penalties.measure(finals.T, peaks.T)

    def _has_settled(self, step: Step, first: int) -> bool:
        if not step.stop or len(self.iterates) - first <= step.stop_history:
            return False
        then, now = self.iterates[-1 - step.stop_history], self.iterates[-1]
        change = abs(then.objective - now.objective) + self.penalties.price * now.violation
        return bool(change <= step.stop * step.stop_history * abs(now.objective))

    def _set_prices(self, present: Iterate, damping: Damping, state_damping: Damping, progress: float) -> None:
        sweep, table, column = self.sweep, self.staging.table, present.column
        if self.penalties.any:
            self.penalties.stiffen(self.size, progress)
            if math.isfinite(present.objective) and len(self.iterates) > self.inherited + 1:
                self.penalties.shift(*self.limited())
        if damping.on:
            line = table["before_weight"] * column[table["before"]] + table["after_weight"] * column[table["after"]]
            roughness = table["bend_weight"] @ (np.abs(column[table["row"]] - line) / table["scale"])
            sweep["damping"][:] = damping.price(roughness, present.objective, self.size) * table["bend_weight"]
        if state_damping.on:
            own = np.arange(self.block["states"]) < len(self.batches.model.states)
            weights = own * self.staging.horizon / sweep["state_scale"]
            bends = np.abs(np.diff(self.block["chords"][: self.block["segments"], :, 0], axis=0)).sum(axis=0)
            sweep["state_damping"][:] = state_damping.price(bends @ weights, present.objective, self.size) * weights
