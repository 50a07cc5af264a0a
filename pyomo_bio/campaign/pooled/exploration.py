"""The batches to run: safe ones with the best upper confidence bound, each told apart from the others."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import casadi as ca
import numpy as np
from scipy.linalg import cholesky, null_space, solve_triangular

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.pooled.planner import Box, Planner
from pyomo_bio.errors import SolveError

# A corrected model is too sure of directions in which no batch has moved. So the objective is also given a slope that
# owes nothing to the model, with this prior sd as a share of its size over a whole range: the first, plus the second
# over the number of batches, plus the third times the noise, which hides the model's faults.
NOVEL_SLOPE = (0.3, 2.0, 12.0)
FAR_BONUS = 6.0  # times the squared distance from the nearest batch, over the squared number of batches
REPEAT_COST = 2.0  # in the objective's own noise: a neighbour that is expected to lose less than that is preferred
_NEIGHBOUR = 0.05  # of the ranges
_NEAR = 0.3  # of the ranges: the distance over which batches tell of that slope, which is the default step limit
_LEAST_NOISE = 0.0015  # of the objective's size
_MOST_SD = 0.8  # of the objective. At a kink its linearized sd has no bound, though the objective itself has.
WORTH_TAKING = 0.01  # of the objective: the least gain for which a batch is run at the optimum, and does not explore
# A short move tells as much as a long one once its gain's sd is well above the noise, and it risks less. So the sd
# that counts is at most this share of the objective. That falls with this power of the number of batches, from the
# number that it takes to move in every direction.
MOST_HOPE, _HOPE_FADES = 0.5, 3
SURE = 2.0  # standard deviations by which a recommendation must seem no worse than the best batch
BOLDEST = 0.05  # of the objective: the largest sd of a recommendation's gain. From 0.11 on, some lost over 10%.
_LEAST_DOUBT = 1 / 3  # of a gain; on the brink of a cliff the slope is zero, and so is the linearized sd
STEEPEST = 2.0  # times its forecast, as limited quantities have risen past a threshold; 6 held campaigns back by 3%
_FEARED_SDS = 15.0  # that bounds it for a rise that is well known, such as a volume's
SKEWED = 0.05  # of the objective: below this sd, its linearization is taken to hold
_HOPEFUL = 1.5  # standard deviations, about as for the sigma points of the unscented transform
_DIRECTIONS = 2  # tried for each batch, beside the solver's own
_LENGTHS = 0.5 ** np.arange(5)  # of a move, as shares of the way to the trust region's edge
_ACTIVE = 0.01  # of a limit's scale
_APART = 0.2  # of the trust radius, between batches that run side by side
_CHECKED = 6  # candidates that get the adverse scenarios' check for each batch, before shorter moves are preferred


class Explorer:
    """Chooses batches around `optimum`, the predicted one within the trust region.

    bold: that optimum without the discount for its uncertainty.
    gradient_spreads: see `Forecaster.gradient_spreads`.
    made: (batches, decisions) that were run.
    noise: the sd of a measured objective.
    """

    def __init__(
        self,
        planner: Planner,
        optimum: Array,
        *,
        bold: Array,
        box: Box,
        radius: float,
        gradient_spreads: Array,
        made: Array,
        repeats_a_failure: Callable[[Array], bool],
        noise: float,
        reading_sds: Mapping[str, float],
    ) -> None:
        self._planner, self._forecaster, self._setup = planner, planner.forecaster, planner.forecaster.setup
        self.optimum, self._centre, self._box, self._radius = optimum, planner.centre, box, radius
        self._scales = self._setup.decisions.scales
        self._gradient_spreads = gradient_spreads / planner.size
        self._made, self._running, self._repeats_a_failure = list(made), list[Array](), repeats_a_failure
        # A whole time course stands behind the final reading, so the objective is known about twice as well.
        self._noise = max(noise / planner.size / 2, _LEAST_NOISE)
        self._reading_sds = reading_sds
        self._random = np.random.default_rng([self._setup.seed, len(made)])
        count = gradient_spreads.shape[1]
        self._precision = np.eye(count)  # of the posterior's standard normal numbers, once the running batches are in
        self._remaining = np.eye(count)  # a root of its inverse
        self._bold = bold
        self._candidates = [optimum] if bold is optimum or not self._setup.options.exploration else [optimum, bold]
        self._safety: dict[bytes, bool] = {vector.tobytes(): True for vector in self._candidates}
        self._rises: dict[tuple[bytes, int], float] = {}
        self._novelty = self._novel_covariance()

    def add_running(self, vector: Array) -> None:
        """Count on what a batch will show that has not been told yet."""
        self._running.append(vector)
        self._made.append(vector)
        self._novelty = self._novel_covariance()
        with contextlib.suppress(SolveError):
            sensitivities = self._forecaster.outcomes.sensitivities(vector, self._forecaster.mean, self._reading_sds)
            rows = sensitivities @ self._forecaster.root
            self._precision += rows.T @ rows
            self._remaining = solve_triangular(cholesky(self._precision), np.eye(len(self._precision)))

    def is_new(self, vector: Array) -> bool:
        """Whether it differs from the batches that disappointed, and from those that are running."""
        return not self._repeats_a_failure(vector) and self._distance(vector, self._running) >= self._apart

    def choose(self) -> Array:
        """The next batch."""
        if self._setup.options.exploration or not self.is_new(self.optimum):
            self._add_candidates(self._ends())
        ranked = sorted(filter(self.is_new, self._candidates), key=self.promise, reverse=True)
        hopeful = [vector for vector in ranked if self._planner.seems_safe(vector) or vector.tobytes() in self._safety]
        nearest = sorted(hopeful[_CHECKED:], key=lambda vector: self._distance(vector, [self.optimum]))
        for vector in (*hopeful[:_CHECKED], *nearest):
            if self._is_safe(vector):
                return vector
        return self._fallback()

    def has_gain_to_take(self) -> bool:
        """Whether the optimum lies among the batches, is clearly better than they, and has half of what is to gain."""
        if len(self._made) <= len(self._setup.movable) + 1:  # they cannot have moved in every direction yet
            return False
        gain, _, novel_sd = self._linearized_gain(self.optimum)
        return gain >= max(WORTH_TAKING, novel_sd, self._linearized_gain(self._bold)[0] / 2)

    def sure_step(self, tolerance: float) -> Array:
        """As much of the way from the best batch to the optimum as will hardly lose more than this share."""
        gain, sd, _ = self._linearized_gain(self.optimum)
        sd = max(sd, _LEAST_DOUBT * gain)
        at_stake = SURE * sd - gain  # both grow in proportion to the way
        # A step whose gain is very uncertain may end beyond a cliff, however much it promises.
        share = min(tolerance / max(at_stake, tolerance), BOLDEST / max(sd, BOLDEST), self._share_within_limits())
        return self.optimum if share == 1 else self._centre + share * (self.optimum - self._centre)

    def _share_within_limits(self) -> float:
        """How much of that way keeps the limits, even if an uncertain rise is several times the forecast one."""
        here, there = self._forecaster(self._centre)[1:], self._forecaster(self.optimum)[1:]
        share = 1.0
        for limit, before, after in zip(self._setup.constraints, here, there, strict=True):
            if limit.sense != "==":
                rises = np.maximum(limit.sign * (after.values - before.values), 0)  # by time
                sds = np.linalg.norm(after.spreads - before.spreads, axis=1)
                feared = np.minimum(STEEPEST * rises, rises + _FEARED_SDS * sds)
                room = np.maximum(-limit.excess(before.values), 0) + _ACTIVE * limit.scale
                share = min(share, float(np.min(room / np.maximum(feared, room))))
        return share

    def promise(self, vector: Array) -> float:
        """The upper confidence bound of the gain over the best batch, as a share of the objective's size."""
        gain, own_sd, novel_sd = self._linearized_gain(vector)
        exploration = self._setup.options.exploration
        own_sd = min(own_sd, MOST_HOPE * min((len(self._setup.movable) + 1) / len(self._made), 1) ** _HOPE_FADES)
        if exploration and own_sd > SKEWED:
            # On a cliff the linearized sd is large, but a batch there has little to gain.
            own_sd = min(own_sd, self._hopeful_rise(vector) / _HOPEFUL)
        distances = np.linalg.norm((np.array(self._made) - vector) / self._scales, axis=1)
        bonus = FAR_BONUS * (distances.min() / len(distances)) ** 2
        # Near the optimum a neighbour earns as much as a repeat does, and only the neighbour shows where the top is.
        # The cost grows with the repeats, since a fit may put a sharp peak wherever they gather.
        repeats = np.maximum(1 - distances / _NEIGHBOUR, 0.0).sum()
        bonus -= REPEAT_COST * self._noise * min(repeats, np.sqrt(repeats))
        return float(gain + exploration * np.hypot(own_sd, novel_sd) + bool(exploration) * bonus)

    def gain(self, vector: Array) -> tuple[float, float]:
        """The mean and the sd of the gain over the best batch, as shares of the objective's size."""
        gain, own_sd, novel_sd = self._linearized_gain(vector)
        return gain, float(np.hypot(own_sd, novel_sd))

    def _linearized_gain(self, vector: Array) -> tuple[float, float, float]:
        """Its mean, the sd that the corrected model gives it, and the sd from the slope that owes nothing to that."""
        (gain, spreads), size = self._forecaster.gain(self._centre, vector), self._planner.size
        most = _MOST_SD * max(size, abs(self._forecaster(vector)[0].values[0]))
        sd = min(float(np.linalg.norm(spreads @ self._remaining)), most)
        move = (vector - self._centre) / self._scales
        return gain / size, sd / size, float(np.sqrt(move @ self._novelty @ move))

    def _hopeful_rise(self, vector: Array) -> float:
        """How far the gain rises with a hopeful model, by simulating that."""
        key = vector.tobytes(), len(self._running)
        if key not in self._rises:
            forecaster, sign = self._forecaster, self._setup.operation.sign
            direction = forecaster.gain(self._centre, vector)[1] @ self._remaining
            normals = _HOPEFUL * self._remaining @ direction / np.linalg.norm(direction)
            expected = np.array([forecaster(at)[0].values[0] - forecaster(at)[0].bias for at in (vector, self._centre)])
            try:
                unknowns, best = self._planner.plausible(normals)
                hoped = [forecaster.outcomes(vector, unknowns, False)[0][0][0], best[0]]
            except SolveError:
                return np.inf
            new, best = sign * (expected - hoped) / self._planner.size
            # The best batch has been run, so a model that gains by misjudging that one does not count.
            self._rises[key] = max(float(new - max(best, 0.0)), 0.0)
        return self._rises[key]

    def most_to_gain(self, sds: float) -> float:
        """The most that any candidate so far may gain over the best batch, at so many standard deviations."""
        gains = [self.gain(vector) for vector in self._candidates if self._planner.seems_safe(vector)]
        return max((gain + sds * sd for gain, sd in gains), default=0.0)

    @property
    def _apart(self) -> float:
        """A crowd of batches in few decisions must stand closer."""
        room = 1 / max(len(self._running), 1) ** (1 / len(self._setup.movable))
        return self._radius * min(_APART, room / 2)

    def _distance(self, vector: Array, others: Sequence[Array]) -> float:
        return min((float(np.abs((vector - other) / self._scales).max()) for other in others), default=np.inf)

    def _is_safe(self, vector: Array) -> bool:
        key = vector.tobytes()
        if key not in self._safety:
            self._safety[key] = self._planner.is_safe(vector)
        return self._safety[key]

    def _novel_covariance(self) -> Array:
        """(decisions, decisions): that of the slope that owes nothing to the model, given the batches nearby."""
        movable = self._setup.movable
        offsets = ((np.array(self._made) - self.optimum) / self._scales)[:, movable]
        nearness = np.exp(-np.sum(offsets**2, axis=1) / (2 * _NEAR**2)) + np.finfo(float).eps
        offsets -= nearness @ offsets / nearness.sum()
        prior = (NOVEL_SLOPE[0] + NOVEL_SLOPE[1] / len(offsets) + NOVEL_SLOPE[2] * self._noise) ** 2
        information = (offsets.T * nearness) @ offsets / self._noise**2
        covariance = np.zeros((len(self.optimum),) * 2)
        covariance[np.ix_(movable, movable)] = prior * np.linalg.inv(np.eye(len(movable)) + prior * information)
        return covariance

    def _ends(self) -> Iterator[Array]:
        """The far ends of the moves that are worth a look: along the active limits, where the slope is least known."""
        spreads = self._gradient_spreads @ self._remaining
        covariance = spreads @ spreads.T + self._novelty
        gradients, excesses = self._planner.limit_rows(self.optimum)
        normals = gradients[excesses > -_ACTIVE]
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        free = null_space(np.vstack([normals, np.zeros(len(self.optimum))]), rcond=0.1)  # neighbouring times are one
        free = free if free.size else np.eye(len(self.optimum))
        axes = (free @ np.linalg.eigh(free.T @ covariance @ free)[1]).T

        def worth(end: Array) -> float:  # the random factor breaks the tie between the two senses of an axis
            move = (end - self._centre) / self._scales
            return float(move @ covariance @ move * self._random.uniform(0.7, 1))

        ends = sorted((self._edge(side * axis) for axis in axes for side in (1, -1)), key=worth, reverse=True)
        yield from ends[:_DIRECTIONS]
        if self._running:  # the axes alone would soon be used up
            yield self._edge(self._random.standard_normal(len(self.optimum)))

        def optimism(vector: ca.SX) -> ca.SX:
            return -self._setup.options.exploration * sd_of_move((vector - self._centre) / self._scales, covariance)

        # The solver follows a curved ridge, which a straight move would leave.
        with contextlib.suppress(SolveError):
            solved = self._planner.best(self._box, (self.optimum + ends[0]) / 2, optimism)
            self._safety[solved.tobytes()] = True
            yield solved

    def _edge(self, direction: Array) -> Array:
        room = np.where(direction > 0, self._box[1] - self.optimum, self.optimum - self._box[0])
        move = direction / np.abs(direction).max() * np.maximum(room, self._radius * self._scales)
        return np.asarray(np.clip(self.optimum + move, *self._box))

    def _add_candidates(self, ends: Iterator[Array]) -> None:
        """Shorten each move for as long as that makes it safer or more promising."""
        for end in ends:
            last = -np.inf
            for length in _LENGTHS:
                vector = end if length == 1 else self.optimum + length * (end - self.optimum)
                try:
                    if vector.tobytes() not in self._safety and not self._planner.seems_safe(vector):
                        vector = self._planner.retreat(vector, self._box)
                    promise = self.promise(vector)
                except SolveError:
                    continue
                self._candidates.append(vector)
                if 0 < promise < last and self._planner.seems_safe(vector):
                    break
                last = promise

    def _fallback(self) -> Array:
        """No new candidate is safe. Go part of the way back to a batch that was run, or else repeat."""
        for made in sorted(self._made, key=lambda vector: self._distance(vector, [self.optimum])):
            for length in _LENGTHS[:0:-1]:
                vector = np.clip(self.optimum + length * (made - self.optimum), *self._box)
                with contextlib.suppress(SolveError):
                    if self.is_new(vector) and self._is_safe(vector):
                        return np.asarray(vector)
        return self.optimum


def sd_of_move(move: ca.SX, covariance: Array) -> ca.SX:
    """The sd of a move's gain, given that of the gradient. The constant rounds off the kink at no move."""
    return ca.sqrt(move.T @ covariance @ move + 1e-6)
