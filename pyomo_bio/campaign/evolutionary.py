"""Model-free run-to-run search (Srinivasan, Bonvin, Visser and Palanki 2003, section 4.3.2)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.probing import Probing
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.errors import InputError, SolveError

_PENALTY = 1e3  # meeting the limits comes before the objective


class Evolutionary(Probing):
    """Steps as far as the step limit allows along the measured gradient, within the limits' measured tangents."""

    kept = (*Probing.kept, "anchor", "values", "jacobian")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if np.isinf(self.options.step_limit):
            raise InputError("a search without a model takes its step from this limit; make it finite", "step_limit")
        self.anchor = self.recommendation
        self.values = np.full(1 + len(setup.constraints), np.nan)
        self.jacobian = np.zeros((len(self.values), len(setup.movable)))

    def reason(self) -> str:
        return "a step along the measured gradient"

    def predict(self, vector: Array) -> Array:
        return np.asarray(
            self.values + self.jacobian @ ((vector - self.anchor) / self.decisions.scales)[self.setup.movable]
        )

    def learn(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        measured = np.array([batch.measured for batch in latest])
        self.anchor, self.values, self.jacobian = latest[0].vector, measured[0], (self.secants(latest) @ measured).T
        constraints, movable, scales = self.setup.constraints, self.setup.movable, self.decisions.scales
        rows, room = [], []
        for constraint, value, slope, slack in zip(
            constraints, self.values[1:], self.jacobian[1:], np.eye(len(constraints)), strict=True
        ):
            if not np.isfinite(slope).all():
                raise InputError(
                    f"the readings do not show {constraint.text!r}, and this method has no model to predict it; "
                    "measure that quantity, or choose another method",
                    "method",
                )
            for side in (1, -1) if constraint.sense == "==" else (1,):
                scale = side * constraint.scale
                rows.append([*(constraint.sign * slope / scale), *-slack])
                room.append(-constraint.excess(value) / scale)
        for slope, excess in zip(*self.decisions.move_rows(self.anchor), strict=True):
            rows.append([*slope[movable], *np.zeros(len(constraints))])
            room.append(-excess)
        gradient = self.operation.sign * self.jacobian[0] / (np.linalg.norm(self.jacobian[0]) or 1.0)
        lower, upper = (((end - self.anchor) / scales)[movable] for end in self.box(self.anchor))
        bounds = [*zip(lower, upper, strict=True), *[(0, None)] * len(constraints)]
        result = linprog([*gradient, *[_PENALTY] * len(constraints)], rows or None, room or None, bounds=bounds)
        if not result.success:
            raise SolveError(f"no step could be found from the measured gradients: {result.message}")
        vector = self.anchor.copy()
        vector[movable] += result.x[: len(movable)] * scales[movable]
        self.move(self.anchor, self.decisions.allowed(vector))
        self.rounds += 1
