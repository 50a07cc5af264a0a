"""The global search of a design: differential evolution on compiled batches, and the exchange of sample times."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import differential_evolution

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.sweep import Sweep
from pyomo_bio.errors import interval
from pyomo_bio.estimation.design_information import Information
from pyomo_bio.model.decisions import HORIZON
from pyomo_bio.options import Budget

_POPULATION = 32  # four blocks of the kernels' lanes
_GENERATIONS = 40
_STEP = 3e-5  # of the differences; a global search would find where larger ones err, as when a substrate runs out
_TOLERANCE = 1e-8  # of the integration, which leaves those differences three digits at least
_PAST_THE_BOUNDS = 0.1  # the share of a range that is searched beyond each bound and counts as on it, where optima lie
_STRETCH = 5.0  # in every second search the lower tenth of a range gets half of the trials, for feeds are often small
_PENALTY = 30.0  # on a limit's relative excess, against the logarithm of the D-efficiency
_FAILED = 1e6
_PATH_CHECKS = 25
_SURVEYED_TIMES = 40
_SURVEYED_PICKS = 6  # sample times that stand for all while designs are compared roughly, or one for each parameter
_EXCHANGES = 20


def time_grid(count: int) -> Array:
    """Shares of the batch: so many even steps, and closer ones at first, where fast rates show."""
    return np.unique(np.concatenate([np.linspace(0, 1, count + 1), np.geomspace(0.05, 3, count // 4) / count]))


def best_times(rows: Array, known: Array, count: int, first: Array | None = None) -> Array:
    """How many of `count` samples to take at each time, by Fedorov's exchange from `first`, or from a greedy choice.

    rows: (times, quantities, parameters). known: (parameters, parameters), the information without them.
    """
    each = rows.mT @ rows
    counts = np.zeros(len(rows), dtype=int) if first is None else first.copy()

    def add_best() -> int:
        index = int(np.argmax(np.linalg.slogdet(known + np.tensordot(counts, each, 1) + each)[1]))
        counts[index] += 1
        return index

    while counts.sum() < count:
        add_best()
    for _ in range(_EXCHANGES):
        before = counts.copy()
        for index in np.repeat(np.arange(len(counts)), np.minimum(counts, _EXCHANGES)):
            counts[index] -= 1
            add_best()
        if np.array_equal(counts, before):
            break
    return counts


def survey(information: Information, searches: int, seed: int, budget: Budget) -> list[Array]:
    """The best decisions of several independent searches. With a free horizon each has a length of its own."""
    decisions, found = information.operation.decisions, []
    surveyor = None
    for number in range(searches):
        horizon = decisions.horizon
        if decisions.free_horizon:
            shortest, longest = interval(decisions.kinds[HORIZON].bounds)
            horizon = longest - (longest - shortest) * number / searches
        if surveyor is None or decisions.free_horizon:
            surveyor = _Surveyor(information, horizon)
        with progress.task(f"survey {number + 1} of {searches}"):
            found.append(surveyor.search(np.random.default_rng([seed, number]), number % 2 == 0, budget))
    return found


class _Surveyor:
    def __init__(self, information: Information, horizon: float) -> None:
        self._information = information
        operation, program = information.operation, Program("the design")
        decisions = operation.decisions
        vector: list[Any] = operation.declare(program)
        self._lower = np.where(np.isfinite(decisions.lower), decisions.lower, decisions.start - 3 * decisions.scales)
        self._upper = np.where(np.isfinite(decisions.upper), decisions.upper, decisions.start + 3 * decisions.scales)
        if decisions.free_horizon:
            index = decisions.slices[HORIZON].start
            vector[index] = self._lower[index] = self._upper[index] = horizon
        given = information.samples
        times = (horizon * time_grid(_SURVEYED_TIMES)).tolist() if isinstance(given, int) else given
        batch, rows = information.differences(program, vector, times, _STEP)
        self._shape = len(information.values), len(times), len(information.measurements)
        excesses = []
        for limit in operation.constraints:
            at = np.linspace(0, horizon, _PATH_CHECKS).tolist() if limit in operation.path else [horizon]
            excess = limit.excess(batch.at([limit.quantity], at)) / operation.scaled(limit, decisions.start).scale
            excesses.append(ca.fabs(excess) if limit.sense == "==" else ca.fmax(ca.mmax(excess), 0))
        outputs = ca.vertcat(ca.vec(rows), sum(excesses, ca.SX(0)))
        self._sweep = Sweep(program, outputs, _TOLERANCE, threads=1)

    def search(self, random: np.random.Generator, favours_small: bool, budget: Budget) -> Array:
        def vectors(trials: Array) -> Array:
            shares = np.clip(trials, 0, 1)
            if favours_small:
                shares = np.expm1(_STRETCH * shares) / np.expm1(_STRETCH)
            values = self._lower + (self._upper - self._lower) * shares
            return np.array(list(map(self._information.operation.decisions.allowed, values)))

        reach = (-_PAST_THE_BOUNDS, 1 + _PAST_THE_BOUNDS)
        result = differential_evolution(
            lambda trials: self._costs(vectors(trials.T)),
            [reach] * len(self._lower),
            strategy="randtobest1bin",
            maxiter=_GENERATIONS,
            init=random.uniform(*reach, (_POPULATION, len(self._lower))),
            tol=0,
            atol=1e-2,
            rng=random,
            callback=lambda *_: budget.left <= 0,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
        return np.asarray(vectors(result.x[None])[0])

    def _costs(self, vectors: Array) -> Array:
        """(designs): minus the logarithm of the D-efficiency, and the penalty."""
        information, values = self._information, self._sweep(vectors)
        failed = ~np.isfinite(values).all(axis=1)
        values[failed] = 0.0
        rows = values[:, :-1].reshape(len(vectors), *self._shape).transpose(0, 2, 3, 1)
        each = rows.mT @ rows  # (designs, times, parameters, parameters)
        total = np.tile(information.known, (len(vectors), 1, 1))
        if isinstance(information.samples, int):
            picks = min(information.samples, max(_SURVEYED_PICKS, self._shape[0]))
            each *= information.samples / picks
            for _ in range(picks):
                best = np.argmax(np.linalg.slogdet(total[:, None] + each)[1], axis=1)
                total += each[np.arange(len(vectors)), best]
        else:
            total += each.sum(axis=1)
        costs = -np.linalg.slogdet(total)[1] / self._shape[0] + _PENALTY * values[:, -1]
        return np.where(failed | ~np.isfinite(costs), _FAILED, costs)
