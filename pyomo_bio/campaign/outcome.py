"""A batch's objective and limited quantities as rows of a program, and such a program that is kept."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Evaluation, Shooting
from pyomo_bio.ode.trajectory import Shift, Trajectory

PATH_POINTS = 120  # it has many divisors, so the edges of equal stages are among the points


def outcome_rows(setup: Setup, trajectory: Trajectory) -> list[ca.SX]:
    """The objective, each path limit's quantity along the batch, and each terminal limit's at the end."""
    operation = setup.operation
    shares = np.arange(1, PATH_POINTS + 1) / PATH_POINTS
    times = ca.vertsplit(trajectory.recipe.end * shares) if operation.path else []
    paths = [trajectory.at([constraint.quantity], times, exact=False).T for constraint in operation.path]
    return [
        operation.objective(trajectory),
        *paths,
        *(trajectory.final(constraint.quantity) for constraint in operation.terminal),
    ]


class KeptOutcome:
    """The `outcome_rows` of any batch, from one program that lasts through a campaign's rounds.

    The decisions are its variables. The `estimated` parameters, and a shift at these times, are its data.
    """

    def __init__(self, setup: Setup, estimated: Sequence[str], shift_times: Array | None) -> None:
        self._scales, operation, program = setup.decisions.scales, setup.operation, Program("the prediction")
        count = len(self._scales)
        decisions = ca.vertsplit(program.variables("the decisions", np.zeros(count), scale=self._scales))
        states = len(operation.model.states)
        zeros = np.zeros(len(estimated) + (0 if shift_times is None else states * len(shift_times)))
        data = program.variables("the data", zeros, zeros, zeros, scale=1.0)
        parameters = {name: data[index] for index, name in enumerate(estimated)}
        shift = None if shift_times is None else Shift(shift_times, data[len(estimated) :].reshape((states, -1)).T)
        batch = operation.batch(program, decisions, settings=parameters, shift=shift)
        self._shooting = Shooting(program, ca.vertcat(*outcome_rows(setup, batch)))

    def __call__(
        self, vector: Array, parameters: Sequence[float], shift: Shift | None, derivatives: bool
    ) -> Evaluation:
        """The Jacobian's first columns are by the decisions, in shares of their scales."""
        z = np.concatenate([vector / self._scales, parameters, () if shift is None else shift.values.ravel()])
        return self._shooting.fresh()(z, derivatives)


def split_rows(setup: Setup, rows: Array) -> list[Array]:
    """The rows of `outcome_rows`, or of their Jacobian, by quantity."""
    counts = [1] + [PATH_POINTS] * len(setup.operation.path) + [1] * len(setup.operation.terminal)
    return np.split(rows, np.cumsum(counts)[:-1])
