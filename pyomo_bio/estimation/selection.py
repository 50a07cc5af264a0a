"""Holding the unknowns that the data do not determine at their given values, unless the data reject those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from pyomo_bio.errors import InputError
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.estimation.result import Fit, linearization_of

_FALSE_REJECTIONS = 0.05  # so a value is rejected where it lies outside its 95% profile interval
_NOISELESS = 1e-5  # residuals below this share of the readings are the solvers' own


def selected(problem: FitProblem, fitted: Callable[[FitProblem, str], Fit], method: str) -> Fit:
    """`fitted` solves a problem by a method."""
    whole = trial = fitted(problem, "shooting")
    given = {item.label: item.start for item in problem.unknowns}
    held: dict[str, float] = {}
    rejected: set[str] = set()

    def weak() -> list[str]:
        """The worst first. The ranking depends on the point, so it is made again wherever the rest has moved."""
        rows = trial.estimability().rows[::-1]
        return [row.parameter for row in rows if not row.estimable and row.parameter not in rejected]

    def holding(labels: list[str]) -> Fit | None:
        values = held | {label: given[label] for label in labels}
        found = replace(fitted(problem.changed(fixed=values), "shooting"), held=values)
        rise = _rise(whole, found)
        # Each step is tested as one value, lest many that have no effect make room for one that is rejected.
        is_accepted = rise - _rise(whole, trial) <= _allowed(whole, 1) and rise <= _allowed(whole, len(values))
        return found if is_accepted else None

    together = True
    while labels := weak():
        if len(held) + len(labels) == len(given):
            raise InputError("the data determine none of the unknowns; add readings, or estimate others", "select")
        labels = labels if together else labels[:1]
        if found := holding(labels):
            trial, held = found, found.held
        elif len(labels) == 1:
            rejected.update(labels)
        else:
            together = False
    still_weak = {row.parameter for row in trial.estimability().rows if not row.estimable}
    result = trial if method == "shooting" else fitted(problem.changed(fixed=held), method)
    return replace(result, held=held, _ranking=whole.estimability().keeping(result.parameters.keys() - still_weak))


def _rise(whole: Fit, restricted: Fit) -> float:
    """Of -2 log of likelihood and priors. A noise that is not stated is the one that the whole fit shows."""
    linearized = linearization_of(whole)
    if linearized.problem.noise_is_stated:
        return 2 * (whole.log_likelihood + whole.log_prior - restricted.log_likelihood - restricted.log_prior)
    sizes = np.concatenate([item.noise.size(item.values) / item.deviations for item in linearized.problem.items])
    variance = np.fmax(linearized.variance, _NOISELESS**2 * np.mean(sizes**2))
    return float((restricted.objective - whole.objective) / variance)


def _allowed(whole: Fit, count: int) -> float:
    """The rise that chance seldom passes, for so many held values: by χ², or by F where the noise is estimated."""
    if linearization_of(whole).problem.noise_is_stated or whole.degrees_of_freedom <= 0:
        return float(special.chdtri(count, _FALSE_REJECTIONS))
    return float(count * special.fdtri(count, whole.degrees_of_freedom, 1 - _FALSE_REJECTIONS))
