"""The batches so far, judged by the corrected model and by their own readings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.learner import Learner
from pyomo_bio.campaign.pooled.forecast import Forecaster
from pyomo_bio.campaign.pooled.posterior import Posterior
from pyomo_bio.errors import IntegrationError

_SURE = 3.0  # standard deviations by which a reading must be worse than the model to overrule it
SURPRISE = 1.5  # standard deviations of a forecast
_SAFE = 0.01  # of a limit's scale: a batch within this of its limits may be the best
_POOR = 0.02  # of the objective's size or a limit's scale, which is about what readings resolve
_SPOILT = 0.15  # of the first batch's objective: the loss against it that a user would hold against the method
_AT_STAKE = 0.6  # of what the campaign has gained since then; the rest is a cushion for a cliff's uncertain height
_CLOSE = 0.4  # of the room that a forecast left before the limit. Counting smaller misses made campaigns crawl.
_FAITH = 2.0  # batches that are taken to have come as forecast, before any has
_MEMORY = 0.85  # the weight that an earlier batch keeps with each new one, so a close call fades in some ten batches
_MOST_SCORE = 5.0  # standard deviations; one wild reading must not count for more than a true surprise
MOST_DISTRUST = 2.5  # which makes the usual margin five standard deviations
_SAME = 0.01  # of a decision's size: what lies this near to a batch repeats it
_ROOM = 3.0  # a decision's size is its range, but at most this multiple of its value
_LEAST_SIZE = 0.1  # of the range, for a value near zero


class History:
    """`centre` has the decisions of the `best` batch, and `size` is the largest magnitude of an objective so far."""

    def __init__(
        self, learner: Learner, forecaster: Forecaster, batches: Sequence[Batch], posterior: Posterior
    ) -> None:
        self._learner, self._forecaster, self._sign = learner, forecaster, learner.operation.sign
        # The fit gives a batch that went astray a large noise, which must not excuse it here.
        plain_noise = _typical(posterior.plain_noises)
        self._outcomes = {batch: self._judged(batch, plain_noise) for batch in batches}
        known = [batch for batch in batches if np.isfinite(self._outcomes[batch][0])] or list(batches)
        self.best = min(known, key=lambda batch: learner.rank(self._outcomes[batch], _SAFE))
        self.centre = learner.decisions.allowed(self.best.vector)
        self.size = float(max(abs(self._outcomes[batch][0]) for batch in known)) or 1.0
        self.noise = float(np.nan_to_num(_typical(posterior.noises)[0]))
        self.resolution = float(np.fmax(plain_noise[0] / self.size, _POOR))  # the least loss that a batch shows
        self.best_is_safe = learner.excess(self._outcomes[self.best]) <= _SAFE
        first, best = self._outcomes[known[0]][0], self._outcomes[self.best][0]
        # How much less than the best batch a new one may earn, before it counts as spoilt.
        gained = max(self._sign * (first - best), 0)
        self.affordable = float(_AT_STAKE * gained + _SPOILT * abs(first) + _POOR * self.size + self.noise)
        # By outcome. The objective has no limit to come close to.
        self.distrust = np.array([1.0, *map(self._distrust, range(1, len(plain_noise)), plain_noise[1:])])
        self._failures = [batch.vector for batch in batches if self.was_poor(batch)]

    def was_poor(self, batch: Batch) -> bool:
        """Whether it broke a limit, or fell short both of the best batch and of its own forecast."""
        outcome, best = self._outcomes[batch], self._outcomes[self.best]
        if self._learner.excess(outcome) > max(self._learner.excess(best), _POOR):
            return True
        expected, sd = (batch.forecast[0][0], batch.forecast[1][0]) if batch.forecast else (best[0], 0.0)
        return self._fell_short(batch, best[0], 0.0) and self._fell_short(batch, expected, sd)

    def was_surprise(self, batch: Batch) -> bool:
        """Whether it fell far short of its forecast. Even a best batch may, and then the next step must be shorter."""
        return bool(batch.forecast and self._fell_short(batch, batch.forecast[0][0], SURPRISE * batch.forecast[1][0]))

    def gain_of(self, vector: Array, sds: float = 0.0) -> float:
        """The expected gain over the best batch less so many standard deviations, as a share of `size`."""
        gain, spreads = self._forecaster.gain(self.centre, vector)
        return float(gain - sds * np.linalg.norm(spreads)) / self.size

    def repeats_a_failure(self, vector: Array) -> bool:
        """Whether these decisions are those of a poor batch."""
        ranges = self._learner.decisions.scales
        for failure in self._failures:
            # Where the bounds are generous, a hundredth of the range is a change that matters.
            sizes = np.clip(_ROOM * np.abs(failure), _LEAST_SIZE * ranges, ranges)
            if np.all(np.abs(vector - failure) < _SAME * sizes):
                return True
        return False

    def is_step_back(self, vector: Array) -> bool:
        """Whether these decisions earn less than a best batch that is safe, or are those of a poor batch."""
        if self.repeats_a_failure(vector):
            return True
        is_safe = not self._learner.excess(self._outcomes[self.best])
        return is_safe and self.gain_of(vector) * self.size < -max(self.noise, _POOR / 4 * self.size)

    def _distrust(self, outcome: int, noise: float) -> float:
        """The factor on a limit's margin: the root mean square, in standard deviations, of its recent close calls."""
        constraint, squares, count = self._learner.setup.constraints[outcome - 1], _FAITH, _FAITH
        for batch in self._outcomes:
            if batch.forecast and np.isfinite(batch.measured[outcome] + batch.forecast[0][outcome] + noise):
                room = -constraint.excess(batch.forecast[0][outcome])
                used = constraint.excess(batch.measured[outcome]) + room - noise  # a peak of noisy readings lies high
                score = used / np.hypot(batch.forecast[1][outcome], noise) if used > max(_CLOSE * room, 0) else 0.0
                # Half of all misses are on the safe side, so the others count twice.
                squares, count = _MEMORY * squares + 2 * min(score, _MOST_SCORE) ** 2, _MEMORY * count + 1
        return float(np.clip(np.sqrt(squares / count), 1, MOST_DISTRUST))

    def _fell_short(self, batch: Batch, reference: float, margin: float) -> bool:
        """Its own readings must agree, or a wrong model would shrink the region in which it could be found out."""
        is_seen = not self._sign * (batch.measured[0] - reference) <= self.noise
        return is_seen and not self._sign * (self._outcomes[batch][0] - reference) <= max(margin, _POOR * self.size)

    def _judged(self, batch: Batch, noise: Array) -> Array:
        """What its decisions earn by the model, unless its readings are surely worse."""
        signs = np.array([self._sign, *(constraint.sign for constraint in self._learner.setup.constraints)])
        try:
            expected = self._forecaster.expected(batch.vector)
        except IntegrationError:  # an earlier run may have had other conditions than its decisions show
            return batch.measured
        return np.asarray(signs * np.fmax(signs * expected, signs * batch.measured - _SURE * noise))


def _typical(noises: Array) -> Array:
    """From (batches, outcomes), the median of each outcome where it was read."""
    return np.array([np.median(sds[sds > 0]) if (sds > 0).any() else np.nan for sds in noises.T])
