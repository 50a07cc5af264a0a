"""Modifier adaptation, as in Mandur and Budman 2015, problem P.4 and equations 5 and 6."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.learner import figures
from pyomo_bio.campaign.probing import Probing
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program


class ModifierAdaptation(Probing):
    """The model stays as it is. Its objective and limits get a bias and a slope that match the plant's."""

    kept = (*Probing.kept, "anchor", "biases", "jacobian")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.anchor = self.recommendation
        self.biases = np.zeros(1 + len(setup.constraints))
        self.jacobian = np.zeros((len(self.biases), len(setup.movable)))

    def reason(self) -> str:
        return "the optimum of the model with its modifiers, within the step limit"

    def predict(self, vector: Array) -> Array:
        return np.asarray(super().predict(vector) + self._modifiers(vector))

    def learn(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        modelled = [figures(self.operation.assess(batch.vector, batch.operated(self.model))) for batch in latest]
        gaps = np.array([batch.measured for batch in latest]) - modelled
        gaps[:, np.isnan(gaps).any(axis=0)] = 0  # a limit that is not measured stays as the model has it
        gain = self.options.gain
        self.jacobian = gain * (self.secants(latest) @ gaps).T + (1 - gain) * self.jacobian
        self.biases = gain * gaps[0] + (1 - gain) * self.biases
        self.biases[0] = gaps[0, 0]  # it moves no optimum, and serves the prediction alone
        self.anchor = latest[0].vector
        self.step(self.anchor, self._program)
        self.rounds += 1

    def _modifiers(self, vector: Any) -> Any:
        moves = (vector - self.anchor) / self.decisions.scales
        return self.biases + self.jacobian @ moves[self.setup.movable.tolist()]

    def _program(self) -> Program:
        operation, program = self.operation, Program("the modified optimization")
        vector = operation.declare(program, self.anchor)
        batch = operation.batch(program, vector, self.model)
        cost, *modifiers = ca.vertsplit(self._modifiers(ca.vertcat(*vector)))
        program.minimize(operation.sign * (operation.objective(batch) + cost))
        for constraint, modifier in zip(operation.constraints, modifiers, strict=True):
            if constraint in operation.path:
                program.hold(batch, constraint, margin=constraint.sign * modifier)
            else:
                program.impose(constraint, batch.final(constraint.quantity) + modifier)
        return program
