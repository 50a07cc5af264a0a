"""The corrected model for use outside the campaign: it has only the terms that the batches call for.

Planning needs every term, since those that the batches leave open make its margins. In a prediction far from the
batches they only add error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.pooled.posterior import PooledFit, Posterior
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solution import Solution
from pyomo_bio.model.model import Model


def pruned_model(
    setup: Setup,
    unknowns: Unknowns,
    posterior: Posterior,
    batches: Sequence[Batch],
    solve: Callable[[Program], Solution],
) -> Model:
    """The model with the supported terms alone, fitted to the batches once more."""
    first = len(unknowns.free)
    mean, kept = _eliminate(posterior.mean, posterior.root @ posterior.root.T, first)
    terms = [unknowns.terms[index - first] for index in kept]
    exposures = {term.feature.name for term in terms if term.feature}
    terms = [term for term in terms if term.kind != "dose" or term.target in exposures]
    few = Unknowns(setup, unknowns.free, unknowns.ranges, only=terms)
    if not few.names:
        return few.model
    refitted = PooledFit(setup, few)(batches, few.vector(unknowns.values(mean)), solve)
    return few.model.with_values(few.values(refitted.mean))


def _eliminate(mean: Array, covariance: Array, first: int) -> tuple[Array, list[int]]:
    """Set the least sure weight to zero, again and again. Returns the mean then, and the weights that are left.

    The unknowns before `first` always stay. A weight stays if its squared z-score passes twice the logarithm of the
    number of weights, as the largest of so many useless ones seldom does (Foster and George 1994).
    """
    kept = list(range(first, len(mean)))
    threshold = 2 * math.log(max(len(kept), 1))
    while kept:
        scores = mean[kept] ** 2 / covariance[kept, kept]
        if scores.min() > threshold:
            break
        weakest = kept.pop(int(np.argmin(scores)))
        # The others take over what it explained, by the conditional of a normal distribution.
        slopes = covariance[weakest] / covariance[weakest, weakest]
        mean = mean - slopes * mean[weakest]
        covariance = covariance - np.outer(slopes, covariance[weakest])
    return mean, kept
