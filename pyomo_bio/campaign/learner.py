"""What all run-to-run methods share: a state that a journal can hold, a step limit, and predictions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from pyomo_bio.arrays import Array, plain
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.campaign.status import Finding
from pyomo_bio.caveats import Caveat
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solution import Solution
from pyomo_bio.errors import InfeasibleError, InputError, IntegrationError, SolveError
from pyomo_bio.model.model import Model
from pyomo_bio.ode.trajectory import Shift
from pyomo_bio.optimization.idle import idle_labels, idle_warnings
from pyomo_bio.optimization.operation import Outcome

_SHRINK, _GROW = 0.5, 1.5
_LEAST_TRUST_RADIUS = 0.02  # of the step limit
_STORED_AS = {"trust_radius": "reach", "jacobian": "slopes"}  # the keys that journals have for these attributes
FIRST = "the study's own settings, as the starting point"


class Learner:
    """Proposes batches, and learns from them. All that it knows between two rounds is in `save()`."""

    kept: ClassVar[tuple[str, ...]] = ("recommendation", "trust_radius", "last_move")  # the state's arrays
    transcription = "collocation"
    needs_objective = False
    estimates = False  # whether it has parameters whose change can end the campaign
    runs_side_by_side = False  # whether it can plan further batches while some are running

    def __init__(self, setup: Setup) -> None:
        self.setup, self.options, self.decisions = setup, setup.options, setup.decisions
        self.operation = setup.operation
        self.model = setup.operation.model
        self.shift: Shift | None = None
        self.estimated: list[str] = []
        self.rounds = 0
        self.recommendation = setup.decisions.start
        self.trust_radius = np.ones(len(self.recommendation))  # each decision's share of the step limit
        self.last_move = np.zeros(len(self.recommendation))
        self.change: float | None = None  # the figure that `stop` compares with its tolerance
        self.findings: list[Finding] = []  # what the model lacks, by the last round
        self.possible_gain: float | None = None  # the share of the objective that further batches may still gain
        self.solves: list[str] = []
        self.notes: list[str] = []
        if self.options.stop and not self.estimates:
            raise InputError(f"{self.options.method} estimates no parameter, so remove this rule", "stop")

    def start(self, earlier: Sequence[Batch]) -> None:
        """Begin from batches that this method did not ask for: by default, at the best of them."""
        known = [batch for batch in earlier if np.isfinite(batch.measured[0])]
        if known:
            best = min(known, key=lambda batch: self.rank(batch.measured))
            self.recommendation = self.decisions.allowed(best.vector)

    def learn(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        """`latest` answers the last proposals, in their order."""
        raise NotImplementedError

    def propose(self) -> list[Proposal]:
        if self.rounds:
            return [Proposal(self.recommendation, self.reason())]
        fresh = np.array_equal(self.recommendation, self.decisions.start)
        return [Proposal(self.recommendation, FIRST if fresh else "the starting point that the earlier runs suggest")]

    def propose_beside(self, running: Sequence[Array], count: int) -> list[Proposal]:
        """`count` batches to run beside these. Most methods have a round of their own size, and nothing beside it."""
        return self.propose()

    def reason(self) -> str:
        return "the optimum of the refitted model, within the step limit"

    def predict(self, vector: Array) -> Array:
        """The objective and each limited quantity; NaN where the method cannot tell."""
        try:
            return figures(self.operation.assess(vector, self.model, self.shift, tight=False))
        except IntegrationError:  # where a state runs out, a tight tolerance may get through when a loose one does not
            return figures(self.operation.assess(vector, self.model, self.shift))

    def unused(self, vector: Array) -> tuple[Caveat, ...]:
        """A warning of the values that the model, as it is now, predicts never to act."""
        return idle_warnings(idle_labels(self.operation.with_model(self.model), vector))

    def corrected_model(self, batches: Sequence[Batch]) -> Model:
        """The model to hand to the user, once these batches have been learnt from."""
        return self.model

    def parameters(self) -> dict[str, float]:
        return {name: self.model.value_of(name) for name in self.estimated}

    def save(self) -> dict[str, Any]:
        state = {_STORED_AS.get(name, name): getattr(self, name) for name in self.kept}
        return dict(plain({**state, "rounds": self.rounds, "parameters": self.parameters(), "shift": self.shift}))

    def load(self, state: Mapping[str, Any]) -> None:
        for name in self.kept:
            setattr(self, name, np.array(state[_STORED_AS.get(name, name)], dtype=float))
        self.rounds, self.model = state["rounds"], self.model.with_values(state["parameters"])
        self.shift = state["shift"] and Shift(np.array(state["shift"]["times"]), np.array(state["shift"]["values"]))

    def solve(self, program: Program, scatter: bool = False) -> Solution:
        solution = self.setup.solve(program, scatter, self.transcription)
        self.solves.append(solution.verification.method)
        return solution

    def skip(self, note: str, error: SolveError) -> None:
        """Go on without a step that failed: the same data would fail again, and end the campaign for good."""
        self.notes.append(f"{note}: {error}")
        self.solves.append("none (failed)")

    def excess(self, outcome: Array) -> float:
        """The sum of the violations in an outcome, as shares of their constraints' scales."""
        pairs = zip(self.setup.constraints, outcome[1:], strict=True)
        return sum(constraint.relative_violation(value) for constraint, value in pairs if np.isfinite(value))

    def rank(self, outcome: Array, allowed: float = 0.005) -> tuple[float, float]:
        """Smaller is better, and a batch within its limits beats any other."""
        return max(self.excess(outcome) - allowed, 0.0), self.operation.sign * outcome[0]

    def box(self, centre: Array) -> tuple[Array, Array]:
        """The bounds that the step limit leaves."""
        lower, upper = self.decisions.lower, self.decisions.upper
        radius = self.options.step_limit * self.trust_radius * self.decisions.scales
        centre = self.decisions.allowed(centre)
        return np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)

    def confine(self, program: Program, centre: Array) -> Program:
        lower, upper = self.box(centre)
        for name, part in self.decisions.slices.items():
            group = program.groups[name]
            group.lower, group.upper = lower[part], upper[part]
            group.guess = np.clip(group.guess, group.lower, group.upper)
        return program

    def step(self, centre: Array, make: Callable[[], Program]) -> None:
        """Recommend a program's optimum within the step limit, or beyond it where only that meets the limits."""
        scatter = not self.rounds  # later optima follow the first, for the model is only right nearby
        try:
            solution = self.solve(self.confine(make(), centre), scatter)
        except InfeasibleError:
            if math.isinf(self.options.step_limit):
                raise
            solution = self.solve(make(), scatter)
            self.notes.append("No batch within the step limit is predicted to meet the limits, so it was passed.")
        self.move(centre, self.operation.chosen(solution.values))

    def move(self, centre: Array, vector: Array) -> None:
        """A decision that turns back has passed its optimum or follows noise, so its steps shorten (Kesten's rule)."""
        move = (vector - centre) / self.decisions.scales
        move[np.abs(move) < 1e-6] = 0
        held_back = np.abs(move) >= 0.99 * min(self.options.step_limit, 1) * self.trust_radius
        turn = move * self.last_move
        factor = np.where(turn < 0, _SHRINK, np.where((turn > 0) & held_back, _GROW, 1.0))
        self.trust_radius = np.clip(self.trust_radius * factor, _LEAST_TRUST_RADIUS, 1)
        self.recommendation, self.last_move = vector, move


def figures(outcome: Outcome) -> Array:
    return np.array([outcome.objective, *(status.value for status in outcome.limits)])


def divergence(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """The Kullback-Leibler divergence d(first || second) of two normal densities, each a mean and a precision."""
    (mean, precision), (other_mean, other_precision) = first, second
    ratio, gap = np.linalg.solve(precision, other_precision), other_mean - mean
    return float(np.trace(ratio) - len(mean) + gap @ other_precision @ gap - np.linalg.slogdet(ratio)[1]) / 2
