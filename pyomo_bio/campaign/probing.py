"""Probes around a batch, and the plant's secants from them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.learner import Learner
from pyomo_bio.campaign.outcome import KeptOutcome, split_rows
from pyomo_bio.engine.shooting import Evaluation
from pyomo_bio.errors import IntegrationError

_HARMLESS = 1e-4  # a violation, as a share of the limit, that counts as none
ACTIVE_TOLERANCE = 5e-3  # of a constraint's scale; as wide as a default probe, which could reach the bound
_SHORTENINGS = (1.0, 0.5, 0.25)


class Probing(Learner):
    """Proposes the recommended batch, and one probe in each decision."""

    needs_objective = True
    _kept: tuple[object, KeptOutcome] | None = None  # with the times of its shift

    def predict(self, vector: Array) -> Array:
        if not self.operation.path:  # the worst of a path limit needs a closer look
            with contextlib.suppress(IntegrationError):
                values = self._outcome(vector, False).values
                if np.isfinite(values[0]):
                    return values
        return super().predict(vector)

    def _outcome(self, vector: Array, derivatives: bool) -> Evaluation:
        times = None if self.shift is None else self.shift.times
        key = None if times is None else times.tobytes()
        if self._kept is None or self._kept[0] != key:
            self._kept = key, KeptOutcome(self.setup, self.estimated, times)
        return self._kept[1](vector, list(self.parameters().values()), self.shift, derivatives)

    def propose(self) -> list[Proposal]:
        return [*super().propose(), *self.probes()]

    def probes(self) -> list[Proposal]:
        steps = np.diag(self.setup.probes)[self.setup.movable]
        return [self.probe(self._chosen(index, step)) for index, step in zip(self.setup.movable, steps, strict=True)]

    def probe(self, vector: Array, purpose: str = "the plant's gradient") -> Proposal:
        index = int(np.argmax(np.abs(vector - self.recommendation) / self.decisions.scales))
        change = (vector - self.recommendation)[index]
        changed = np.flatnonzero(~np.isclose(vector, self.recommendation, rtol=0, atol=1e-3 * abs(change)))
        what = self.decisions.labels[index]
        if len(changed) > 1 and self.decisions.max_moves:  # the move limit has pulled other stages along
            what = f"{self.decisions.labels[changed[0]]} to {self.decisions.labels[changed[-1]]}"
        return Proposal(vector, f"changes {what} by {change:+.4g}, for {purpose}", "probe")

    def risk(self, vector: Array) -> float:
        """The predicted violation of the limits."""
        if not (self.setup.constraints and self.options.safe_probes):
            return 0.0
        try:
            return max(self.excess(self.predict(vector)) - _HARMLESS, 0.0)
        except IntegrationError:
            return np.inf

    def _chosen(self, index: int, step: Array) -> Array:
        """Forwards; or backwards, or shorter, where that would pass a bound or a predicted limit."""
        lower, upper = self.decisions.lower, self.decisions.upper
        options = [self.recommendation + sign * share * step for share in _SHORTENINGS for sign in (1, -1)]
        risks: list[tuple[float, int]] = []
        for place, vector in enumerate(options):
            if lower[index] <= vector[index] <= upper[index]:
                vector = options[place] = self.decisions.allowed(vector, index)
                risks.append((self.risk(vector), place))
                # A probe cannot be asked to be safer than the batch that it surrounds.
                if not risks[-1][0] or risks[-1][0] <= self.risk(self.recommendation) + _HARMLESS:
                    return vector
        return options[min(risks)[1]]

    def secants(self, batches: Sequence[Batch]) -> Array:
        """The matrix that turns the batches' values into a gradient by the scaled decisions that may move.

        It serves for probes in any direction, so a probe that was not run quite as asked still counts.
        """
        moves = np.array([(batch.vector - batches[0].vector) / self.decisions.scales for batch in batches[1:]])
        differences = np.hstack([-np.ones((len(moves), 1)), np.eye(len(moves))])
        return np.asarray(np.linalg.pinv(moves[:, self.setup.movable], rcond=1e-6) @ differences)

    def normals(self, vector: Array) -> Array:
        """Unit rows: the model's gradients of the active limits, by the scaled decisions that may move."""
        rows = [np.zeros(len(self.setup.movable))]
        if self.setup.constraints:
            evaluation = self._outcome(np.clip(vector, self.decisions.lower, self.decisions.upper), True)
            parts = (
                split_rows(self.setup, part)[1:]
                for part in (evaluation.values, evaluation.jacobian[:, self.setup.movable])
            )
            for constraint, series, jacobian in zip(self.setup.constraints, *parts, strict=True):
                at = np.argmax(constraint.excess(series))
                if constraint.is_active(series[at], ACTIVE_TOLERANCE) and jacobian[at].any():
                    rows.append(jacobian[at] / np.linalg.norm(jacobian[at]))
        return np.array(rows)
