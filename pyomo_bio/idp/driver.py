"""IDP from several starts, side by side in threads."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError, whole
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.problem import ControlProblem
from pyomo_bio.idp.result import FINE_TOLERANCE, IdpResult, Work
from pyomo_bio.idp.search import Iterate, Search
from pyomo_bio.idp.stages import Staging
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.profile import Profile
from pyomo_bio.native.records import LANES

Found = tuple[Search, Iterate]
_MOST_RESTARTS = 4
_RESTART_WORK = 1e9  # operations that the restarts may take together, where their number is not given
_HEAVY_WORK = 1e10  # up to this cost there are two, since one search from the model's values may miss the best basin
_HOP_ITERATIONS, _HOP_REGION = 20, 0.1  # the latter as a share of the last step's region
_NUDGE = 1e-6  # of the bounds' width
_OVERHEAD = 1e6  # of an iteration in Python, as operations


def solve_idp(
    problem: ControlProblem,
    options: IdpOptions | None = None,
    seed: int = 0,
    is_late: Callable[[], bool] = lambda: False,
) -> IdpResult:
    """The best decisions that IDP finds. It ends with the best so far once `is_late`, which it calls now and then."""
    options = options or IdpOptions()
    whole(seed, "seed", 0, 2**63 - 1)
    with progress.task("IDP"):
        staging = Staging(problem, options)
        restarts = options.restarts
        if restarts is None:
            cost = cost_of(staging, options)
            restarts = int(np.clip(_RESTART_WORK // cost, 1 + (cost < _HEAVY_WORK), _MOST_RESTARTS))
        searches = [Search(staging, options) for _ in range(restarts)]
        pool = _Pool(options, seed, is_late)
        ranked = _ranked(pool.run(searches, [staging.batches.values] + [None] * (restarts - 1)))
        ranked[0] = _hop(*ranked[0], pool)
        return _result(ranked, pool.searches, restarts)


def cost_of(staging: Staging, options: IdpOptions) -> float:
    """About how many operations one search takes, each on a block of lanes. It is a count, so it repeats exactly."""
    batches = staging.batches
    search = Search(staging, options)
    search.adapt(batches.values[None], options.integration)
    before = search.block["steps_run"]
    search.survey(batches.values[None])
    steps = search.block["steps_run"] - before + 2 * search.block["segments"]  # test controls need more
    settling = 0 if batches.system.settling is None else batches.system.jumps[batches.system.settling].n_instructions()
    blocks = sum(step.iterations * (1 + (step.random + step.solo + step.pivot) // LANES) for step in options.steps)
    operations = 6 * batches.system.rate.n_instructions() + 100 * len(batches.system.states)
    batch = steps * operations + search.block["segments"] * settling
    return float(blocks * (options.grids * (staging.groups / 2 + 1) * batch + _OVERHEAD))


class _Pool:
    """Runs searches in threads. Each has its own random numbers, which depend only on the seed and on its turn."""

    def __init__(self, options: IdpOptions, seed: int, is_late: Callable[[], bool]) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._threads, self._seed, self.is_late = options.threads or cores, seed, is_late
        self.searches: list[Search] = []

    def run(self, searches: list[Search], starts: Sequence[Array | None]) -> list[Found]:
        """The main thread only waits, so that it can show progress and hear Ctrl-C."""

        def run(number: int, start: Array | None) -> Found:
            with np.errstate(all="ignore"):
                return self.searches[number], self.searches[number].run(
                    np.random.default_rng([self._seed, number]), start
                )

        first, executor = len(self.searches), ThreadPoolExecutor(self._threads)
        self.searches += searches
        try:
            futures = [executor.submit(run, number, start) for number, start in enumerate(starts, first)]
            while wait(futures, timeout=0.1).not_done:
                for search in searches if self.is_late() else ():
                    search.sweep["stop"] = 1
                progress.report(f"iteration {sum(len(item.iterates) - item.inherited for item in self.searches)}")
            return [future.result() for future in futures]
        finally:
            for search in searches:
                search.sweep["stop"] = 1
            executor.shutdown(cancel_futures=True)


def _ranked(found: list[Found]) -> list[Found]:
    price = max(search.price for search, _ in found)
    ranked = sorted((pair for pair in found if math.isfinite(pair[1].objective)), key=lambda pair: pair[1].merit(price))
    if not ranked:
        raise IntegrationError(
            "IDP found no decisions for which the batch can be integrated and the objective is finite; look for a "
            "runaway or a division by zero, narrow the bounds, or raise idp.max_steps"
        )
    return ranked


def _hop(search: Search, best: Iterate, pool: _Pool) -> Found:
    """Try the profiles a stage earlier and a stage later, and go on while that gains.

    Each stage in which a switch may fall makes a local optimum, and no change of one stage leads to the next.
    """
    staging, options = search.staging, search.options
    last = options.steps[-1]
    region = max(_HOP_REGION * (last.region or options.region), 1e-9)
    step = replace(last, iterations=min(last.iterations, _HOP_ITERATIONS), region=region)
    directions = [-1, 1] if staging.value_groups > 2 and staging.staged else []
    for _ in range(options.hops if directions else 0):
        if pool.is_late():
            break
        starts = [staging.shifted(best.column, direction) for direction in directions]
        tried = pool.run([search.successor(step) for _ in directions], starts)
        merits = [iterate.merit(search.price) for _, iterate in tried]
        winner = int(np.argmin(merits))
        if not merits[winner] < best.merit(search.price) - options.tolerance / 3 * abs(best.objective):
            break
        (search, best), directions = tried[winner], [directions[winner]]
    return search, best


def _off_the_brink(search: Search, best: Iterate) -> Iterate:
    """The best iterate that survives a nudge. Where a rate jumps, a search creeps up to the very edge of a fall."""
    table = search.staging.table

    def worst(iterates: list[Iterate]) -> Array:
        columns = np.array([iterate.column for iterate in iterates])[:, None].repeat(3, axis=1)
        nudged = columns[..., table["row"]] + np.array([0, -_NUDGE, _NUDGE])[:, None] * table["scale"]
        columns[..., table["row"]] = np.clip(nudged, table["lower"], table["upper"])
        objectives = search.survey(columns.reshape(3 * len(iterates), -1)).reshape(-1, 3).max(axis=1)
        return np.nan_to_num(objectives, nan=np.inf) + [search.price * iterate.violation for iterate in iterates]

    if worst([best])[0] <= best.merit(search.price) + 10 * search.options.tolerance * search.size:
        return best
    earlier = [best, *search.iterates[:: -max(len(search.iterates) // 100, 1)]]
    return earlier[int(np.argmin(worst(earlier)))]


def _result(ranked: list[Found], searches: list[Search], restarts: int) -> IdpResult:
    staging, options = searches[0].staging, searches[0].options
    problem = staging.problem
    work = Work(
        restarts,
        sum(len(search.iterates) - search.inherited - 1 for search in searches),
        float(sum(search.sweep["integrations"] for search in searches)),
        int(sum(search.block["steps_run"] for search in searches)),
    )

    def vector(column: Array) -> Array:
        return np.concatenate([column[staging.rows_of(name)] for name in staging.kinds])

    def named(column: Array) -> dict[str, float | Profile]:
        return Decisions(problem.model, staging.decisions.horizon, staging.shapes(column)).named(vector(column))

    search, best = ranked[0]
    others = [named(iterate.column) for _, iterate in ranked]
    column, integrator = best.column, search.integrator
    search.adapt(column[None], replace(options.integration, tolerance=FINE_TOLERANCE, max_steps=10**6))
    if staging.batches.system.discontinuous or staging.batches.system.triggers:
        column = _off_the_brink(search, best).column
        others[0] = named(column)
    objective = problem.sign * float(search.survey(column[None])[0])
    outputs = search.block["work"][staging.batches.equations.workspace.slices["outputs"], 0]
    first = 1 + len(problem.terminal) + len(problem.sampled) + len(problem.readings)
    history = {
        "objective": problem.sign * np.array([iterate.objective for iterate in search.iterates]),
        "violation": np.array([iterate.violation for iterate in search.iterates]),
        "integrations": np.cumsum([iterate.integrations for iterate in search.iterates]),
        "vector": np.array([vector(iterate.column) for iterate in search.iterates]),
    }
    return IdpResult(
        objective,
        search.penalties.violation(*search.limited()),
        others[0],
        tuple(outputs[first : first + len(problem.integrands)].tolist()),
        work,
        integrator,
        dict(staging.shapes(column)),
        vector(column),
        history,
        others,
        staging,
        options,
        column,
    )
