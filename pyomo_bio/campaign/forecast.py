"""What the pooled posterior expects of a batch, and how sure it is."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.campaign.outcome import outcome_rows, split_rows
from pyomo_bio.campaign.posterior import TOLERANCE, Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.model import Model

_ACTIVE = 0.01  # of a constraint's scale


class Forecaster:
    """The posterior is `mean + root @ (standard normal numbers)`, and a forecast is linear in those numbers."""

    def __init__(self, setup: Setup, unknowns: Unknowns, model: Model, mean: Array, root: Array) -> None:
        self._setup, self._mean, self._root = setup, mean, root
        program = Program("the forecast")
        vector = ca.vertsplit(program.variables("decisions", setup.decisions.start, scale=setup.decisions.scales))
        batch = setup.operation.batch(program, vector, model, unknowns.declare(program, mean))
        self._shooting = Shooting(program, ca.vertcat(*outcome_rows(setup, batch)))

    def __call__(self, vector: Array) -> Forecast:
        progress.report("forecasts")
        evaluation = self._shooting(
            np.concatenate([vector / self._setup.decisions.scales, self._mean]), True, TOLERANCE
        )
        if not np.isfinite(evaluation.values.sum() + evaluation.jacobian.sum()):
            raise IntegrationError("the objective or a limited quantity is not a finite number")
        spreads = evaluation.jacobian[:, len(vector) :] @ self._root
        return Forecast(self._setup, vector, evaluation.values, evaluation.jacobian[:, self._setup.movable], spreads)


class Forecast:
    """For each limit, by row and as shares of its scale: `excesses` past its bound, and the `margins` of the backoff.

    `risk` is the largest sum of the two.
    """

    def __init__(self, setup: Setup, vector: Array, values: Array, slopes: Array, spreads: Array) -> None:
        self._setup, self.vector = setup, vector
        self.objective, self._spread = float(values[0]), spreads[0]
        self.excesses: list[Array] = []
        self.margins: list[Array] = []
        self._slopes: list[Array] = []
        parts = (split_rows(setup, rows)[1:] for rows in (values, slopes, spreads))
        for constraint, course, moves, rows in zip(setup.constraints, *parts, strict=True):
            scale = constraint.scale
            sign = np.sign(course[0] - constraint.bound) if constraint.sense == "==" else constraint.sign
            self.excesses.append(sign * (course - constraint.bound) / scale)
            self.margins.append(
                setup.options.backoff * (constraint.sense != "==") * np.linalg.norm(rows, axis=1) / scale
            )
            self._slopes.append(sign * moves / scale)
        self._risks = [excess + margin for excess, margin in zip(self.excesses, self.margins, strict=True)]
        self.risk = max((float(rows.max()) for rows in self._risks), default=-np.inf)

    def doubt(self, other: Forecast | None = None) -> float:
        """The standard deviation of the objective, or of its difference from another batch's."""
        return float(np.linalg.norm(self._spread - (0 if other is None else other._spread)))

    def normals(self) -> Array:
        """Unit rows: the gradients of the active limits, by the scaled decisions that may move."""
        active = [moves[risks > -_ACTIVE] for risks, moves in zip(self._risks, self._slopes, strict=True)]
        rows = np.vstack([np.zeros(len(self._setup.movable)), *active])
        return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))

    def retreat(self) -> Array:
        """The nearest decisions that are safe, to first order."""
        worst = [
            (r.max(), moves[r.argmax()]) for r, moves in zip(self._risks, self._slopes, strict=True) if r.max() > 0
        ]
        step = np.linalg.lstsq(np.array([row for _, row in worst]), [-1.1 * risk for risk, _ in worst])[0]
        vector, movable = self.vector.copy(), self._setup.movable
        vector[movable] += step * self._setup.decisions.scales[movable]
        return vector
