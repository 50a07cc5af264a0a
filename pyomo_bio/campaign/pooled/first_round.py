"""Batches side by side before any has been told: spread around the model's own inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.pooled.forecast import Outcomes
from pyomo_bio.errors import IntegrationError

_POOL = 256  # points from which the batches are chosen; five for each of the 48 reactors of a large system
_HALVINGS = 5
_ROOM_USED = 0.5  # of the way from the model's own inputs to a limit, since nothing has tested the model yet
_LOSS = 0.1  # of the objective


def spread_around(outcomes: Outcomes, box: tuple[Array, Array], taken: Sequence[Array], count: int) -> list[Array]:
    """Decisions in the box that are far from `taken` and from each other, and that the model as given calls safe."""
    setup = outcomes.setup
    start, scales = setup.decisions.start, setup.decisions.scales
    as_given = np.zeros(len(outcomes.unknowns.names))
    own = outcomes(start, as_given, derivatives=False)[0]

    def is_safe(vector: Array) -> bool:
        try:
            objective, *columns = outcomes(vector, as_given, derivatives=False)[0]
        except IntegrationError:
            return False
        for constraint, there, here in zip(setup.constraints, columns, own[1:], strict=True):
            excess = constraint.excess(here).max()
            if constraint.sense != "==" and constraint.excess(there).max() > max(excess, (1 - _ROOM_USED) * excess):
                return False
        return bool(setup.operation.sign * (objective[0] - own[0][0]) <= _LOSS * abs(own[0][0]))

    shares = qmc.Sobol(len(start), rng=np.random.default_rng(setup.seed)).random(_POOL)
    points = box[0] + shares * (box[1] - box[0])
    pool = [start]
    for _ in range(_HALVINGS):
        pool += filter(is_safe, map(setup.decisions.allowed, points))
        if len(pool) > 2 * count:
            break
        points = (points + start) / 2
    chosen = list(taken)
    for _ in range(count):
        distances = cdist(np.array(pool) / scales, np.array(chosen) / scales).min(axis=1)
        chosen.append(pool[int(np.argmax(distances))])
    return chosen[len(taken) :]
