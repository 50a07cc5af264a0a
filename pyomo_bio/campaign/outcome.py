"""A batch's objective and limited quantities as rows of a program."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.ode.trajectory import Trajectory

PATH_POINTS = 120  # it has many divisors, so the edges of equal stages are among the points


def outcome_rows(setup: Setup, trajectory: Trajectory) -> list[ca.SX]:
    """The objective, each path limit's quantity along the batch, and each terminal limit's at the end."""
    operation = setup.operation
    times = [trajectory.recipe.end * (k / PATH_POINTS) for k in range(1, PATH_POINTS + 1)]
    paths = [trajectory.at([constraint.quantity], times, exact=False).T for constraint in operation.path]
    return [
        operation.objective(trajectory),
        *paths,
        *(trajectory.final(constraint.quantity) for constraint in operation.terminal),
    ]


def split_rows(setup: Setup, rows: Array) -> list[Array]:
    """The rows of `outcome_rows`, or of their Jacobian, by quantity."""
    counts = [1] + [PATH_POINTS] * len(setup.operation.path) + [1] * len(setup.operation.terminal)
    return np.split(rows, np.cumsum(counts)[:-1])
