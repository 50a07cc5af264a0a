"""The extended correction (Hille and Budman 2018): secants from earlier batches and from designed probes."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.gradient_correction import FLAT, GradientCorrection
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.errors import IntegrationError, SolveError
from pyomo_bio.linalg import Covariance
from pyomo_bio.ode.trajectory import Trajectory

_BOUND_WIDTH = 3.0  # the set-based bounds lie this many standard deviations from each reading
_TRUSTED = 0.25  # the relative change of a parameter over which the sensitivity measure is taken as log-linear
_STEP = 0.02
_LENGTHS = 6  # tried for each probe
_BEND = 10.0  # the model's relative error in the objective after a move across the whole range; it grows as the square
_PRIOR = 1e-2  # keeps the information matrix regular while there are too few secants


class ExtendedCorrection(GradientCorrection):
    kept = (*GradientCorrection.kept, "noise", "level", "past")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.noise = np.zeros(0)  # the objective's standard deviation, as each of the last batches showed it
        self.level = np.ones(1)  # the objective's size
        self.past = np.zeros(0)  # the decisions of the batches that gave secants

    @property
    def separation(self) -> float:
        """Equation 17."""
        given = self.options.separation
        return float(np.mean(self.noise) / self.level[0]) if given is None else given

    def first_step(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> None:
        """Equation 5: the least squares, divided by the gradients' sensitivity, within set-based bounds."""
        self.noise = np.array([batch.reader.objective_noise() for batch in latest])
        self.level = np.array([np.mean([abs(batch.measured[0]) for batch in latest]) or 1.0])
        fitted = self.identify(latest[:1])
        program = self.fit_problem(latest[:1]).program("the set-based identification", self.shift)
        slope, residuals = self._sensitivity_slope(latest), program.residuals
        for group in program.groups.values():
            ends = (group.physical(group.scaled(group.guess) + side * _TRUSTED) for side in (-1, 1))
            group.lower, group.upper = ends
        program.residuals = residuals * ca.exp(-ca.dot(ca.DM(slope), program.symbols - program.guess) / 2)
        # Where the model cannot come within the bounds, they widen to take in the plain fit.
        widths = np.maximum(_BOUND_WIDTH, 1.1 * np.abs(fitted.residuals))
        program.constrain("the set-based bounds", ca.vertcat(residuals - widths, -residuals - widths), scale=1e3)
        program.precision = 1e-6
        try:
            self.adopt(program)
        except SolveError as error:
            self.skip("The plain fit stands in for the set-based one in this round", error)

    def _sensitivity_slope(self, batches: Sequence[Batch]) -> Array:
        """The slope of the logarithm of equation 4's measure, by the scaled parameters."""
        program = Program("the gradients' sensitivity")
        settings, operation = self.declare(program), self.operation
        around = [batches[0].vector, *(batches[0].vector + s for s in self._inward_steps(batches[0].vector))]
        trajectories = [operation.batch(program, v.tolist(), self.model, settings, self.shift) for v in around]
        quantities = [
            [operation.objective(t), *(t.final(constraint.quantity) for constraint in operation.terminal)]
            for t in trajectories
        ]
        table = ca.horzcat(*(ca.vertcat(*column) for column in quantities))
        lengths = (self.setup.probes / self.decisions.scales)[self.setup.movable]
        secants = (table[:, 1:] - ca.repmat(table[:, 0], 1, len(lengths))) @ np.diag(1 / lengths)
        shooting = Shooting(program, ca.vertcat(ca.vec(secants), table[:, 0]))
        first = shooting(program.guess, True)
        # Near an optimum a gradient is zero, and the published scaling by it would have no bound.
        floors = np.tile(FLAT * np.abs(first.values[secants.numel() :]), len(lengths))
        sizes = np.maximum(np.abs(first.values[: secants.numel()]), np.where(floors > 0, floors, 1.0))

        def measure(jacobian: Array) -> float:
            return float(np.log(np.sum(np.abs(jacobian[: len(sizes)]) / sizes[:, None]) + 1e-12))

        steps = _STEP * np.eye(len(program.guess))
        moved = [measure(shooting(program.guess + step, True).jacobian) for step in steps]
        return np.asarray((np.array(moved) - measure(first.jacobian)) / _STEP)

    def _inward_steps(self, vector: Array) -> Array:
        signs = np.where(vector + self.setup.probes <= self.decisions.upper, 1, -1)
        return np.asarray(np.diag(signs * self.setup.probes)[self.setup.movable])

    def matched(self, latest: Sequence[Batch], everything: Sequence[Batch]) -> Sequence[Batch]:
        """Equation 16: the last batches whose objective differs from this one's by more than the noise."""
        here = latest[0].measured[0]
        apart = [
            batch
            for batch in everything
            if batch not in latest
            and abs(batch.measured[0] - here) >= self.separation * abs(batch.measured[0])
            and not np.array_equal(batch.vector, latest[0].vector)
        ]
        chosen = [*latest, *apart[::-1][: self.options.history]]
        self.past = np.array([batch.vector for batch in chosen[: self.options.history]])
        return chosen

    def mismatch(self, trajectories: Sequence[Trajectory], batches: Sequence[Batch]) -> ca.SX:
        """Equation 22, as differences of the objective, each weighted by the doubt about it."""
        predicted = ca.vertcat(*map(self.operation.objective, trajectories))
        errors = predicted - np.array([batch.measured[0] for batch in batches])
        sds = self._secant_sds(batches[0].vector, np.array([batch.vector for batch in batches[1:]]))
        # All differences share the first batch's noise; taking out their weighted mean allows for that.
        weights = 1 / np.concatenate([[self._secant_sds(batches[0].vector, batches[0].vector[None])[0]], sds])
        return weights * (errors - ca.dot(ca.DM(weights**2), errors) / np.sum(weights**2))

    def _secant_sds(self, centre: Array, vectors: Array) -> Array:
        """The noise, and the model's own error, which grows with distance and across the active limits."""
        moves = ((vectors - centre) / self.decisions.scales)[:, self.setup.movable]
        across = np.linalg.norm(moves @ self.normals(centre).T, axis=1)
        shares = _BEND * (np.sum(moves**2, axis=1) + across) + 1e-4
        return np.asarray(np.hypot(np.mean(self.noise), self.level[0] * shares))

    def probes(self) -> list[Proposal]:
        """Equation 21, solved over steps along each decision: each in turn adds most to the determinant."""
        if not self.rounds:
            return super().probes()
        centre, gradient = self._linearized(self.recommendation)
        lower, upper = self.box(self.recommendation)
        reached = [
            self._separated(index, end[index] - self.recommendation[index], centre)
            for index in self.setup.movable
            for end in (upper, lower)
        ]
        candidates = [vector for vector in reached if vector is not None]
        if len(candidates) < len(self.setup.movable):
            return super().probes()
        vectors = np.array([*candidates, *self.past])
        rows = np.array([self._linearized(vector)[1] - gradient for vector in vectors])
        rows /= self._secant_sds(self.recommendation, vectors)[:, None]
        past = list(range(len(candidates), len(rows)))
        chosen: list[int] = []
        for _ in self.setup.movable:
            # A probe adds the more information, the more uncertain its own secant still is.
            root = Covariance(rows[past + chosen], prior_precision=_PRIOR).root
            gains = {k: float(np.sum((rows[k] @ root) ** 2)) for k in range(len(candidates)) if k not in chosen}
            chosen.append(max(gains, key=gains.__getitem__))
        return [self.probe(candidates[k], "the most information on the parameters (D-optimal)") for k in chosen]

    def _separated(self, index: int, room: float, centre: float) -> Array | None:
        """The shortest safe step whose predicted effect stands out from the noise, or else the longest safe one."""
        shortest, found = self.setup.probes[index], None
        bound = (self.decisions.upper if room > 0 else self.decisions.lower)[index]
        longest = min(max(abs(room), shortest), abs(bound - self.recommendation[index]))
        if longest < shortest:
            return None
        allowed = self.risk(self.recommendation)
        for length in np.unique(np.geomspace(shortest, longest, _LENGTHS)):
            vector = self.recommendation + np.copysign(length, room) * (np.arange(len(self.recommendation)) == index)
            vector = self.decisions.allowed(vector, index)
            try:
                outcome = self.predict(vector)
            except IntegrationError:
                break
            if self.options.safe_probes and self.excess(outcome) > allowed + 2e-4:
                break
            found = vector
            if abs(outcome[0] - centre) >= self.separation * abs(outcome[0]):
                break
        return found

    def _linearized(self, vector: Array) -> tuple[float, Array]:
        program = Program("the design of the probes")
        batch = self.operation.batch(program, vector.tolist(), self.model, self.declare(program), self.shift)
        evaluation = Shooting(program, self.operation.objective(batch))(program.guess, True)
        return float(evaluation.values[0]), evaluation.jacobian[0]
