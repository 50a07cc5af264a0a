"""The pooled method: one posterior from all batches, and a next batch that is safe and, where it pays, curious."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.forecast import Forecast, Forecaster
from pyomo_bio.campaign.learner import Learner, divergence
from pyomo_bio.campaign.outcome import outcome_rows
from pyomo_bio.campaign.posterior import Posterior, Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, IntegrationError, SolveError

_TOLERATED = 2e-4  # of a limit's size
_BISECTIONS = 7
_PENALTY = 30.0  # the share of the objective that is given up to avoid a violation of the limit's own size
_DIRECTIONS = 6
_LENGTHS = 0.6 ** np.arange(8)  # of exploring moves, as shares of the trust region's width
_MOST_DOUBT = 0.5  # of the objective
_NOVELTY = 6.0
_NEGLIGIBLE = 1e-3
_LEAST_TRUST_RADIUS = 0.15
_ROUNDS = 3


class Pooled(Learner):
    kept = (*Learner.kept, "mean", "widths", "root", "sizes", "next", "expected")
    transcription = "shooting"
    estimates = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.estimated = _free_parameters(setup)
        self.unknowns = Unknowns(setup, self.estimated)
        if not self.unknowns.names:
            raise InputError("the model has no parameter to refit and no state that changes", "free")
        count = len(self.unknowns.names)
        self.mean, self.widths, self.root = np.zeros(count), np.ones(count), np.eye(count)
        self.sizes = np.ones(len(self.model.states))
        self.next = self.recommendation
        self.expected = np.zeros(0)  # the least objective, as a gain, that would be no surprise in the next batch
        self._why = ""

    def load(self, state: Mapping[str, Any]) -> None:
        super().load(state)
        self._apply()

    def start(self, earlier: Sequence[Batch]) -> None:
        if earlier:
            self.learn([], earlier)

    def propose(self) -> list[Proposal]:
        return [Proposal(self.next, self._why)] if self.rounds else super().propose()

    def spread(self, vector: Array) -> float | None:
        if not self.rounds:
            return None
        return Forecaster(self.setup, self.unknowns, self.model, self.mean, self.root)(vector).doubt()

    def learn(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        posterior = self._refit(everything)
        outcomes, sign = posterior.outcomes, self.operation.sign
        if latest and len(self.expected):
            outcome = outcomes[list(everything).index(latest[0])]
            let_down = -sign * outcome[0] < self.expected[0] or self.excess(outcome) > 0.02
            self.trust_radius = np.clip(self.trust_radius * (0.5 if let_down else 1.5), _LEAST_TRUST_RADIUS, 1)
        best = everything[posterior.best]
        centre = np.clip(best.vector, self.decisions.lower, self.decisions.upper)
        self._size = max(abs(outcome[0]) for outcome in outcomes) or 1.0
        forecast = Forecaster(self.setup, self.unknowns, self.model, self.mean, self.root)
        here = self._cautious(forecast, centre)
        here, there = self._explore(forecast, here, centre, np.array([batch.vector for batch in everything]))
        self.recommendation, self.next = here.vector, there.vector
        self._why = f"the predicted optimum within the trust region around {best.name}"
        if there is not here:
            loss, doubt = sign * (there.objective - here.objective), there.doubt(here)
            self._why = f"explores: against the predicted optimum it gains {-loss:.3g}, give or take {doubt:.3g}"
        self.expected = np.array([-sign * there.objective - 2 * there.doubt() - 0.01 * self._size])
        self.rounds += 1

    def _refit(self, batches: Sequence[Batch]) -> Posterior:
        before = self.mean, self.root
        sizes, count = self._state_sizes(batches), self.unknowns.count
        resized = self.unknowns.discrepancy.resized(self.mean[count:], self.sizes, sizes)
        warm = np.concatenate([self.mean[:count], resized])
        posterior = Posterior(self.setup, self.unknowns, self.unknowns.discrepancy.sized(sizes), batches)

        def best(outcomes: Sequence[Array]) -> int:
            return min(range(len(outcomes)), key=lambda index: self.rank(outcomes[index], 0.01))

        posterior.fit([warm, warm * (np.arange(len(warm)) < count), 0 * warm], self.widths, best)
        self.mean, self.widths, self.root, self.sizes = posterior.mean, posterior.widths, posterior.root, sizes
        self._apply()
        if self.options.stop == "parameters":
            self.change = float(np.abs(self.mean - before[0]).max())
        elif self.options.stop:
            inverse = np.linalg.inv(before[1])
            self.change = divergence((before[0], inverse.T @ inverse), (self.mean, posterior.precision))
        return posterior

    def _apply(self) -> None:
        self.model = self.unknowns.discrepancy.sized(self.sizes).with_values(self.unknowns.settings(self.mean))

    def _state_sizes(self, batches: Sequence[Batch]) -> Array:
        """Each state's peak in the readings, or by the model where it is not measured."""
        names = list(self.model.states)
        peaks = np.array(
            [
                max(np.abs(b.readings[name].values).max() if name in b.readings else 0.0 for b in batches)
                for name in names
            ]
        )
        if not peaks.all():
            course = simulate(self.operation.model, batches[-1].horizon, set=batches[-1].settings)
            modelled = np.array([np.abs(course[name]).max() for name in names])
            peaks = np.where(peaks > 0, peaks, np.maximum(modelled, self.sizes * bool(self.rounds)))
        return np.where(peaks > 0, peaks, 1.0)

    def _cautious(self, forecast: Forecaster, centre: Array) -> Forecast:
        """The optimum that keeps `backoff` standard deviations from the limits.

        Those margins depend on the batch, so each answer gives the margins for the next solve. While no batch can be
        called safe, the next may be as unsafe as the best so far.
        """
        here = safest = origin = forecast(centre)
        allowed, margins = max(origin.risk, 0) + _TOLERATED, origin.margins
        for _ in range(_ROUNDS):
            try:
                here = forecast(self.operation.chosen(self.solve(self._program(origin, here.vector, margins)).values))
            except SolveError as error:
                self.skip("The recommendation is no verified optimum, only the best safe point seen", error)
                break
            if here.risk <= allowed and self.merit(here) <= self.merit(safest):
                safest = here
            # A margin that is wider than all the room there is would ask for the impossible.
            rows = zip(here.margins, origin.margins, origin.excesses, strict=True)
            revised = [np.minimum(new, np.maximum(-0.9 * excess, 2 * first)) for new, first, excess in rows]
            if all(_alike(*rows) for rows in zip(here.excesses, margins, revised, strict=True)):
                break
            margins = revised
        unsafe, safe = here.vector, safest.vector
        for _ in range(_BISECTIONS * (here.risk > allowed)):
            middle = forecast((safe + unsafe) / 2)
            if middle.risk > allowed:
                unsafe = middle.vector
            else:
                safe, safest = middle.vector, min(safest, middle, key=self.merit)
        return safest

    def merit(self, batch: Forecast) -> float:
        """Smaller is better."""
        return self.operation.sign * batch.objective / self._size + _PENALTY * max(batch.risk - _TOLERATED, 0)

    def _program(self, origin: Forecast, start: Array, margins: Sequence[Array]) -> Program:
        operation, program = self.operation, Program("the choice of the next batch")
        program.precision, program.least_objective_size = 1e-5, self._size
        batch = operation.batch(program, operation.declare(program, start), self.model)
        objective, *courses = outcome_rows(self.setup, batch)
        program.minimize(operation.sign * objective)
        rows = zip(self.setup.constraints, courses, margins, origin.excesses, strict=True)
        for number, (constraint, course, margin, first) in enumerate(rows):
            # The slack is just enough to keep the best batch so far feasible.
            most = 1.01 * max(float(np.max(first + margin)), 0)
            slack = program.variables(f"slack {number}", most, 0.0, most, scale=0.01)
            program.minimize(_PENALTY * self._size * slack)
            excess = constraint.excess(course) / constraint.scale
            excess = ca.vertcat(excess, -excess) if constraint.sense == "==" else excess + margin
            program.constrain(constraint.text, excess - slack, scale=100.0)
        return self.confine(program, origin.vector)

    def _explore(self, forecast: Forecaster, here: Forecast, centre: Array, made: Array) -> tuple[Forecast, Forecast]:
        """Of moves along the active limits, the safe one with the best mean, and that with the best upper bound.

        The first is `here`, unless margins that change quickly have kept the solver from a better point.
        """
        if not self.options.exploration or here.risk > 10 * _TOLERATED:
            return here, here
        (lower, upper), scales, movable = self.box(centre), self.decisions.scales, self.setup.movable
        free = null_space(here.normals(), rcond=0.05)
        free = free if free.size else np.eye(len(movable))
        draws = np.random.default_rng([self.setup.seed, len(made)]).standard_normal((free.shape[1],) * 2)
        directions = np.zeros((min(free.shape[1], _DIRECTIONS), len(scales)))
        directions[:, movable] = (free @ np.linalg.qr(draws)[0]).T[: len(directions)]
        directions *= (upper - lower) / np.abs(directions).max(axis=1, keepdims=True)

        def promise(batch: Forecast) -> float:
            # At a kink the linearized doubt has no bound, though the objective itself has.
            doubt = min(batch.doubt(), _MOST_DOUBT * self._size)
            # A posterior from few batches is too sure of itself far from them.
            novelty = np.sum(((made - batch.vector) / scales) ** 2, axis=1).min()
            doubt += _NOVELTY * self._size * novelty / len(made) ** 2
            return float(self.options.exploration * doubt - self.operation.sign * batch.objective)

        allowed, best, most = max(here.risk, _TOLERATED), here, promise(here) + _NEGLIGIBLE * self._size
        surest = here
        for move in (side * length * row for row in directions for side in (1, -1) for length in _LENGTHS):
            try:
                there = forecast(np.clip(here.vector + move, lower, upper))
                for _ in range(2):
                    if there.risk > allowed:
                        there = forecast(np.clip(there.retreat(), lower, upper))
            except IntegrationError:
                continue
            if there.risk <= allowed and self.merit(there) < self.merit(surest):
                surest = there
            if there.risk <= allowed and promise(there) > most:
                best, most = there, promise(there)
        return surest, best


def _alike(excess: Array, used: Array, revised: Array) -> bool:
    """Whether the margins agree wherever either of them binds."""
    binding = excess + np.maximum(used, revised) > -_TOLERATED
    return bool((np.abs(used - revised) <= _TOLERATED + 0.2 * used)[binding].all())


def _free_parameters(setup: Setup) -> list[str]:
    """Bounds mark a parameter as uncertain. In a model without any, all that are not zero count as such."""
    if setup.free is not None:
        return setup.free
    model = setup.operation.model
    names = [name for name in model.parameters if name not in setup.decisions.kinds]
    room = {name: np.array(model.bounds_of(name)) for name in names if np.ptp(model.bounds_of(name)) > 0}
    marked = [name for name, bounds in room.items() if name in setup.update or np.isfinite(bounds).any()]
    return marked or [name for name in room if model.value_of(name)]
