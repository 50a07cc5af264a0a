"""Whether a converged fit has fitted anything. Where the model is flat, any point passes for an optimum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.estimation.misfit import Misfit
from pyomo_bio.estimation.observations import Observed

_SOLVER_NOISE = 1e-6  # of the readings' size; residuals and effects below it come from the integration
_NO_GAIN = 1 - 1e-6  # a model that is itself a constant ties with the mean, but for rounding
_POOR = 0.05  # of the readings' variation; the usual fit of a growth curve leaves less than 0.01
_FAINT = 0.01  # of the residuals' size: doubling such an unknown changes the sum of squares by 0.01%
_PLAUSIBLE_DEVIATIONS = 3.0  # of the sum of squares, above what the stated noise gives on average


@dataclass(frozen=True, eq=False)
class Soundness:
    """A fit judged at its `values`. `jacobian` is (rows, unknowns): how each unknown moves the weighted readings."""

    misfit: Misfit
    values: Mapping[str, float]
    jacobian: Array

    @property
    def fault(self) -> str:
        """Why the estimates mean nothing; empty for a sound fit."""
        effects = np.linalg.norm(self.jacobian, axis=0) * self.misfit.problem.magnitudes(self.values)
        if len(effects) and effects.max() <= _SOLVER_NOISE * self._size:
            return "the model's outputs do not depend on the estimated values"
        if self._unexplained >= _NO_GAIN:
            return "the model explains no more than the readings' mean"
        return ""

    @property
    def may_be_far_off(self) -> bool:
        """Whether a much better fit may lie orders of magnitude away."""
        if self.fault:
            return True
        problem, misses = self.misfit.problem, float(np.linalg.norm(self.misfit.residuals))
        unbounded = [(k, item) for k, item in enumerate(problem.unknowns) if np.isinf(item.bounds).any()]
        if not unbounded or self._is_within_noise:
            return False
        for column, item in unbounded:
            value = self.values[item.label]
            if value * item.start < 0 or np.linalg.norm(self.jacobian[:, column] * value) < _FAINT * misses:
                return True
        return self._unexplained > _POOR

    @property
    def _size(self) -> float:
        sizes = [item.noise.size(item.values) / item.deviations for item in self.misfit.problem.items]
        return float(np.linalg.norm(np.concatenate(sizes)))

    @property
    def _is_within_noise(self) -> bool:
        problem, residuals = self.misfit.problem, self.misfit.residuals
        if np.linalg.norm(residuals) <= _SOLVER_NOISE * self._size:
            return True
        is_given = problem.noise_is_stated and all(item.formula is None for item in problem.items)
        plausible = len(residuals) + _PLAUSIBLE_DEVIATIONS * np.sqrt(2 * len(residuals))
        return bool(is_given and residuals @ residuals <= plausible)

    @property
    def _unexplained(self) -> float:
        """The sum of squares as a share of that about each quantity's mean. Zero where no readings vary."""
        pairs = list(zip(self.misfit.problem.items, self.misfit.parts, strict=True))
        left = variation = 0.0
        for name in dict.fromkeys(item.name for item, _ in pairs):
            own = [(item, residuals) for item, residuals in pairs if item.name == name]
            if sum(int((item.sides == 0).sum()) for item, _ in own) > 1:
                power = 1 if own[0][0].noise.is_laplace else 2  # such a fit rightly ignores an outlier's square
                misses = np.concatenate([residuals[item.sides == 0] for item, residuals in own])
                left += float(np.sum(np.abs(misses) ** power))
                variation += float(np.sum(np.abs(_about_the_mean([item for item, _ in own])) ** power))
        rounding = (_SOLVER_NOISE * self._size) ** 2
        return left / variation if variation > rounding else 0.0


def _about_the_mean(items: list[Observed]) -> Array:
    """The residuals that one quantity's uncensored readings have about their weighted mean."""
    values = np.concatenate([item.values[item.sides == 0] for item in items])
    deviations = np.concatenate([item.deviations[item.sides == 0] for item in items])
    if items[0].noise.is_log:
        values = np.log(values)
    return np.asarray((values - np.average(values, weights=deviations**-2.0)) / deviations)
