"""The trajectories from which the choice of a batch is stated."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.pooled.forecast import outcome_columns
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.ode.trajectory import Trajectory

MOST_ADVERSE = 4  # scenarios beside the posterior's mean; each adds an integration to every step of the search
_SLACK_UNIT = 0.01  # of a limit's scale


class Scenarios:
    """Batches that share their `decisions`, each with unknowns of its own. They are built once, and serve every round.

    slacks: for the objective's floor and each limit, the share of its scale by which it may be passed.
    """

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self._setup, self._unknowns = setup, unknowns
        self._program = Program("the choice of the next batch", coarse=True)
        self.decisions = setup.operation.declare(self._program)
        self._symbols = [unknowns.declare(self._program, f"scenario {slot}") for slot in range(1 + MOST_ADVERSE)]
        self.slacks = self._program.variables(
            "the slacks", np.zeros(1 + len(setup.constraints)), 0.0, scale=_SLACK_UNIT
        )
        self._built: list[tuple[Trajectory, list[ca.SX]]] = []

    def program(self, scenarios: Sequence[Array]) -> tuple[Program, list[list[ca.SX]]]:
        """A program without an objective, and the outcomes in it of each vector of unknowns."""
        for symbols in self._symbols[len(self._built) : len(scenarios)]:
            settings = self._unknowns.settings(symbols)
            batch = self._setup.operation.batch(self._program, self.decisions, self._unknowns.model, settings)
            self._built.append((batch, outcome_columns(self._setup, self._program, batch)))
        used = self._built[: len(scenarios)]
        program = self._program.restated([batch for batch, _ in used])
        self._setup.operation.limit_moves(program, self.decisions)
        for slot in range(len(self._symbols)):
            group = program.groups[f"scenario {slot}"]
            group.guess = group.lower = group.upper = scenarios[min(slot, len(scenarios) - 1)]
        return program, [columns for _, columns in used]
