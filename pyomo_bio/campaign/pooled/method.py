"""One round of the pooled method: refit, find the best batch so far, recommend, and choose what to run."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array, plain
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.learner import FIRST, Learner, divergence
from pyomo_bio.campaign.pooled.exploration import Explorer, sd_of_move
from pyomo_bio.campaign.pooled.features import Range, ranges_of
from pyomo_bio.campaign.pooled.findings import findings_of
from pyomo_bio.campaign.pooled.first_round import spread_around
from pyomo_bio.campaign.pooled.forecast import Forecaster, Outcomes
from pyomo_bio.campaign.pooled.history import History
from pyomo_bio.campaign.pooled.misfit import Misfit
from pyomo_bio.campaign.pooled.planner import Box, Planner
from pyomo_bio.campaign.pooled.posterior import PooledFit, Posterior
from pyomo_bio.campaign.pooled.pruning import pruned_model
from pyomo_bio.campaign.pooled.scenarios import Scenarios
from pyomo_bio.campaign.pooled.structure import changing_states, free_parameters
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.campaign.status import SDS_FOR_90
from pyomo_bio.errors import InputError, SolveError
from pyomo_bio.model.model import Model

# The trust radius, as a share of the step limit. The factors are the usual ones of trust-region methods, made gentler
# since one noisy batch is weak evidence.
FIRST_RADIUS = 0.5
_LEAST_RADIUS = 1 / 3
_SHRINK = 0.6
_GROW = 1.4
FIRST_SPREAD = (0.1, 0.4)  # likewise, the least and the most in a first round of several batches
TO_BOUND = 0.5  # of the way from the first batch to a bound
FIRST_TO_BOUND = 0.25  # the same before any batch is known; at twice that, feeds overloaded an inhibited culture
RESTART = 2.0  # standard deviations by which an objective must miss its forecast for the fit to start afresh too
WRITTEN_OFF = 5.0  # times a batch's plain noise; one that the model follows roughly is given up to three times
CAUTION = 0.5  # standard deviations that the optimum's gain over the best batch is discounted by
HOLDS_BACK = 0.3  # of that gain. A smaller discount left the optimum about where it would be without one.
_TOLD_NOISE = 0.01  # of a limit's scale, where its quantity is told directly


class Pooled(Learner):
    kept = ("recommendation", "trust_radius")
    transcription = "shooting"
    estimates = True
    runs_side_by_side = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.estimated = free_parameters(setup)
        if not (self.estimated or changing_states(self.model)):
            raise InputError("the model has no parameter to refit and no state that changes", "free")
        self.trust_radius = FIRST_RADIUS * self.trust_radius
        self._ranges: dict[str, Range] | None = None  # of the features' sources; fixed by the first batches
        self._values: dict[str, float] = {}  # of the unknowns, by name
        self._covariance: Array | None = None  # of the leading unknowns, for the rule `divergence`
        self._tools: _Tools | None = None
        self._round: tuple[Forecaster, Explorer, History] | None = None

    def save(self) -> dict[str, Any]:
        ranges = None if self._ranges is None else [[name, *astuple(seen)] for name, seen in self._ranges.items()]
        return super().save() | plain({"ranges": ranges, "values": self._values, "covariance": self._covariance})

    def load(self, state: Mapping[str, Any]) -> None:
        """A journal of format 1 has another kind of correction, so only its parameters are taken over."""
        super().load(state)
        ranges, covariance = state.get("ranges"), state.get("covariance")
        self._ranges = None if ranges is None else {name: Range(low, span) for name, low, span in ranges}
        self._values = dict(state.get("values", state["parameters"]))
        self._covariance = None if covariance is None else np.array(covariance)
        self._round = None
        if self._ranges is not None:
            self.model = self._prepared().unknowns.model.with_values(self._values)

    def start(self, earlier: Sequence[Batch]) -> None:
        if earlier:
            self.learn([], earlier)

    def learn(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        if self._ranges is None:
            self._ranges = ranges_of(self.setup, self.estimated, everything)
        tools = self._prepared()
        posterior = self._refit(tools, latest, everything)
        forecaster = self._forecaster(tools, posterior, everything)
        history = History(self, forecaster, everything, posterior)
        poor = [batch for batch in latest if history.was_poor(batch) or history.was_surprise(batch)]
        if latest and len(latest) < len(everything):
            factor = _SHRINK if 2 * len(poor) > len(latest) else _GROW
            self.trust_radius = np.clip(self.trust_radius * factor, _LEAST_RADIUS, 1)

        centre, box = history.centre, self.box(history.centre)
        if len(everything) == 1:
            box = self._off_the_bounds(centre, box)
        planner = Planner(
            tools.scenarios,
            forecaster,
            self.solve,
            centre=centre,
            size=history.size,
            affordable=history.affordable,
            batches=len(everything),
            distrust=history.distrust,
        )
        spreads = forecaster.gradient_spreads(centre, box)
        optimum, bold = self._optima(planner, history, box, spreads)
        # An exploring batch that went well is a safe place to go on from, though it may not be the best.
        boxes = [box, *(self.box(batch.vector) for batch in latest if batch not in (*poor, history.best))]
        explorer = Explorer(
            planner,
            optimum,
            bold=bold,
            box=(np.min([lower for lower, _ in boxes], axis=0), np.max([upper for _, upper in boxes], axis=0)),
            radius=self._step_limit * float(self.trust_radius.max()),
            gradient_spreads=spreads,
            made=np.array([batch.vector for batch in everything]),
            repeats_a_failure=history.repeats_a_failure,
            noise=history.noise,
            reading_sds=posterior.reading_sds,
        )
        self.recommendation = explorer.sure_step(history.resolution) if history.best_is_safe else optimum
        self._round = forecaster, explorer, history
        self.findings = findings_of(self.setup, tools.unknowns, posterior, everything)
        self.rounds += 1

    def propose_beside(self, running: Sequence[Array], count: int) -> list[Proposal]:
        if self._round is None:
            return self._first_round(running, count)
        forecaster, explorer, history = self._round
        proposals: list[Proposal] = []
        for vector in running:
            explorer.add_running(vector)
        for _ in range(count):
            if proposals:
                explorer.add_running(proposals[-1].vector)
            # Of several batches, the first tests the optimum itself.
            exploits = not proposals and (count > 1 or explorer.has_gain_to_take())
            vector = explorer.optimum if exploits and explorer.is_new(explorer.optimum) else explorer.choose()
            reason = f"the predicted optimum within the trust region around {history.best.name}"
            if vector is not explorer.optimum:
                reason = f"explores around {history.best.name}, where the outcome is least certain and may be better"
            proposals.append(Proposal(vector, reason, forecast=forecaster.summary(vector)))
        if self.options.exploration:
            self.possible_gain = explorer.most_to_gain(SDS_FOR_90)
        return proposals

    def corrected_model(self, batches: Sequence[Batch]) -> Model:
        if self._ranges is None or not batches:
            return self.model
        tools = self._prepared()
        posterior = tools.fit(batches, tools.unknowns.vector(self._values), self.solve)
        return pruned_model(self.setup, tools.unknowns, posterior, batches, self.solve)

    def box(self, centre: Array) -> Box:
        """Without a step limit the region still has an edge, since exploring moves are measured against it."""
        radius = self._step_limit * self.trust_radius * self.decisions.scales
        centre = self.decisions.allowed(centre)
        return np.maximum(self.decisions.lower, centre - radius), np.minimum(self.decisions.upper, centre + radius)

    def _off_the_bounds(self, centre: Array, box: Box) -> Box:
        """One batch cannot show what a stopped feed does to the cells, so the second goes part of the way at most."""
        lower = centre - TO_BOUND * (centre - self.decisions.lower)
        upper = centre + TO_BOUND * (self.decisions.upper - centre)
        return np.maximum(box[0], lower), np.minimum(box[1], upper)

    @property
    def _step_limit(self) -> float:
        return min(self.options.step_limit, 1 / _LEAST_RADIUS)

    def _prepared(self) -> _Tools:
        ranges = self._ranges or {}
        if self._tools is None or self._tools.unknowns.ranges != ranges:
            self._tools = _Tools(self.setup, Unknowns(self.setup, self.estimated, ranges))
        return self._tools

    def _refit(self, tools: _Tools, latest: Sequence[Batch], batches: Sequence[Batch]) -> Posterior:
        unknowns = tools.unknowns
        start = unknowns.vector(self._values)
        try:
            posterior = tools.fit(batches, start, self.solve)
        except SolveError:  # the last correction may run away in a batch that it has not seen
            if not start.any():
                raise
            posterior = tools.fit(batches, 0 * start, self.solve)
        else:
            # An explanation that a few batches suggested can trap the fit, and a missed forecast is the sign of that.
            # Exact readings make the valleys so narrow that it is trapped as a rule.
            has_missed = any(_missed(batch, posterior.noises[batches.index(batch), 0]) for batch in latest)
            if start.any() and (has_missed or posterior.is_exact):
                with contextlib.suppress(SolveError):
                    posterior = min(posterior, tools.fit(batches, 0 * start, self.solve), key=lambda item: item.cost)
        # A robust fit may write a batch off as noise before it has tried to follow it, as when it fell off a cliff.
        rows = [batches.index(batch) for batch in latest] or slice(None)
        if (posterior.noises[rows] > WRITTEN_OFF * posterior.plain_noises[rows]).any():
            with contextlib.suppress(SolveError):
                followed = tools.fit(batches, posterior.mean, self.solve, trusting=True).mean
                posterior = min(posterior, tools.fit(batches, followed, self.solve), key=lambda item: item.cost)
        self._values = unknowns.values(posterior.mean)
        self.model = unknowns.model.with_values(self._values)
        if self.options.stop == "parameters" and latest:
            self.change = float(np.abs(posterior.mean - start).max())
        elif self.options.stop == "divergence":
            leading = slice(max(len(unknowns.free), 1))
            before, self._covariance = self._covariance, posterior.root[leading] @ posterior.root[leading].T
            if before is not None and latest:
                old, new = np.linalg.inv(before), np.linalg.inv(self._covariance)
                self.change = divergence((start[leading], old), (posterior.mean[leading], new))
        return posterior

    def _forecaster(self, tools: _Tools, posterior: Posterior, batches: Sequence[Batch]) -> Forecaster:
        misses, noises = posterior.misses.copy(), posterior.noises.copy()
        noise_of_told = _TOLD_NOISE * np.array([np.nan, *(item.scale for item in self.setup.constraints)])
        uncorrected = Forecaster(tools.outcomes, posterior.mean, posterior.root, misfits=None)
        for row, batch in enumerate(batches):
            told = np.isnan(misses[row]) & np.isfinite(batch.measured + noise_of_told)
            if told.any():  # a limit's own column is no reading, so the fit has not seen it
                misses[row, told] = (batch.measured - uncorrected.expected(batch.vector))[told]
                noises[row, told] = noise_of_told[told]
        places = np.array([batch.vector for batch in batches]) / self.decisions.scales
        misfits = [Misfit(places, *columns) for columns in zip(misses.T, noises.T, strict=True)]
        return Forecaster(tools.outcomes, posterior.mean, posterior.root, misfits)

    def _optima(self, planner: Planner, history: History, box: Box, spreads: Array) -> tuple[Array, Array]:
        """The safe optimum in the trust region with its uncertain gain discounted, and the one without a discount.

        Neither earns less than the best batch.
        """
        centre, scales = history.centre, self.decisions.scales
        covariance = spreads @ spreads.T / history.size**2

        def discount(vector: Any) -> Any:
            return CAUTION * sd_of_move((vector - centre) / scales, covariance)

        try:
            cautious = bold = planner.best(box, centre, discount)
        except SolveError as error:
            self.skip("The recommendation is no verified optimum, only the best batch so far", error)
            return centre, centre
        # The discount rests on the slope's sd at the best batch. Beside a kink, that overstates it for any longer move.
        if float(discount(cautious)) > HOLDS_BACK * history.gain_of(cautious):
            with contextlib.suppress(SolveError):
                bold = planner.best(box, cautious, lambda _: 0.0)
                cautious = max(cautious, bold, key=lambda at: history.gain_of(at, CAUTION))
        optimum = centre if history.is_step_back(cautious) else cautious
        return optimum, optimum if history.is_step_back(bold) else bold

    def _first_round(self, running: Sequence[Array], count: int) -> list[Proposal]:
        start = self.decisions.start
        proposals = [] if running else [Proposal(start, FIRST)]
        if count > len(proposals):
            decisions = self.decisions
            # The study's own settings are known to be safe, and how far they keep from a bound tells their scale.
            room = FIRST_TO_BOUND * np.minimum(start - decisions.lower, decisions.upper - start) / decisions.scales
            width = np.clip(room, *np.multiply(FIRST_SPREAD, min(self._step_limit, 1))) * decisions.scales
            box = np.maximum(decisions.lower, start - width), np.minimum(decisions.upper, start + width)
            others = spread_around(self._prepared().outcomes, box, [start, *running], count - len(proposals))
            proposals += [Proposal(vector, "spreads around the study's own settings") for vector in others]
        return proposals


def _missed(batch: Batch, noise: float) -> bool:
    if batch.forecast is None:
        return False
    return bool(abs(batch.measured[0] - batch.forecast[0][0]) > RESTART * np.hypot(batch.forecast[1][0], noise))


class _Tools:
    """What is built once for a corrected model, and serves every round."""

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.fit = PooledFit(setup, unknowns)
        self.outcomes = Outcomes(setup, unknowns)
        self.scenarios = Scenarios(setup, unknowns)
