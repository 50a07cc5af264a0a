"""What the pooled posterior expects of a batch, and how sure it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.campaign.pooled.misfit import Misfit
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.errors import IntegrationError
from pyomo_bio.ode.trajectory import Trajectory

_PATH_CHECKS = 36  # each costs a step. A parabolic peak that lasts a third of the batch is missed by under 1%.
# A batch is chosen where the corrected model flatters the plant. Without this factor on the objective's sd, 90%
# intervals held about 75% of the outcomes on the plants that the method was developed on.
_CHOSEN_WIDTH = 1.4
_SECANT = 0.1  # of the trust radius: well above the integrator's noise, and seldom across a cliff


def outcome_columns(setup: Setup, program: Program, trajectory: Trajectory) -> list[ca.SX]:
    """The objective, each path limit's quantity along the batch, and each terminal limit's at the end."""
    operation = setup.operation
    columns = [operation.objective(trajectory)]
    for constraint in operation.path:
        checks = program.check_times(trajectory, constraint.quantity, _PATH_CHECKS)
        parts = [trajectory.at([constraint.quantity], times, side, exact=False) for times, side in checks]
        columns.append(ca.horzcat(*parts).T)
    return columns + [trajectory.final(constraint.quantity) for constraint in operation.terminal]


class Outcomes:
    """The corrected model's outcomes for any decisions and unknowns."""

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self.setup, self.unknowns = setup, unknowns
        program, batch = self._batch()
        columns = outcome_columns(setup, program, batch)
        self._stops = np.cumsum([column.numel() for column in columns])[:-1]
        self._shooting = Shooting(program, ca.vertcat(*columns))

    def __call__(self, vector: Array, unknowns: Array, derivatives: bool = True) -> tuple[list[Array], list[Array]]:
        """For each outcome its values (times), and their derivatives (times, scaled decisions + unknowns)."""
        progress.report("forecasts")
        found = self._shooting(self._point(vector, unknowns), derivatives)
        if not np.isfinite(found.values.sum() + found.jacobian.sum()):
            raise IntegrationError("the objective or a limited quantity is not a finite number")
        return np.split(found.values, self._stops), np.split(found.jacobian, self._stops)

    def forget(self) -> None:
        """Drop the sizes that the integrator has learnt, so that a round's plan does not depend on earlier rounds."""
        self._shooting = self._shooting.fresh()

    def sensitivities(self, vector: Array, unknowns: Array, sds: Mapping[str, float]) -> Array:
        """(readings, unknowns): how the readings of a planned batch would move, in units of their `sds`."""
        measured = self.setup.measurements
        jacobian = self._readings.fresh()(self._point(vector, unknowns), True).jacobian[:, len(vector) :]
        weights = [1 / sds.get(name, np.inf) for name in measured]
        return np.nan_to_num(jacobian * np.tile(weights, len(jacobian) // len(measured))[:, None])

    @cached_property
    def _readings(self) -> Shooting:
        program, batch = self._batch()
        horizon = self.setup.decisions.horizon
        times = [batch.recipe.end * float(time / horizon) for time in self.setup.sample_times(horizon)]
        return Shooting(program, ca.vec(batch.at([self.unknowns.model[n] for n in self.setup.measurements], times)))

    def _batch(self) -> tuple[Program, Trajectory]:
        program, decisions = Program("the forecast", coarse=True), self.setup.decisions
        vector = program.variables("decisions", decisions.start, scale=decisions.scales)
        settings = self.unknowns.settings(self.unknowns.declare(program))
        return program, self.setup.operation.batch(program, ca.vertsplit(vector), self.unknowns.model, settings)

    def _point(self, vector: Array, unknowns: Array) -> Array:
        return np.concatenate([vector / self.setup.decisions.scales, unknowns])


@dataclass(frozen=True, eq=False)
class Prediction:
    """One outcome of one batch, at each time at which it is checked.

    gradients: (times, decisions), by shares of the decisions' ranges.
    spreads: (times, unknowns). How the values move with the posterior's standard normal numbers.
    misfit_sd: the part of the standard deviation that lies outside the corrected model.
    """

    values: Array  # with the bias
    gradients: Array
    spreads: Array
    bias: float
    misfit_sd: float

    @property
    def sds(self) -> Array:
        return np.asarray(np.hypot(np.linalg.norm(self.spreads, axis=1), self.misfit_sd))


class Forecaster:
    """The outcomes under a posterior, which is `mean + root @ (standard normal numbers)`."""

    def __init__(self, outcomes: Outcomes, mean: Array, root: Array, misfits: Sequence[Misfit] | None) -> None:
        self.outcomes, self.mean, self.root, self._misfits = outcomes, mean, root, misfits
        self.setup = outcomes.setup
        outcomes.forget()
        self._known: dict[bytes, list[Prediction]] = {}

    def __call__(self, vector: Array) -> list[Prediction]:
        """The objective, and then each limited quantity."""
        key = vector.tobytes()
        if key not in self._known:
            rows = zip(*self.outcomes(vector, self.mean), self._misfit(vector), strict=True)
            self._known[key] = [
                Prediction(
                    values=values + bias,
                    gradients=jacobian[:, : len(vector)],
                    spreads=jacobian[:, len(vector) :] @ self.root,
                    bias=bias,
                    misfit_sd=sd,
                )
                for values, jacobian, (bias, sd) in rows
            ]
        return self._known[key]

    def gain(self, centre: Array, vector: Array) -> tuple[float, Array]:
        """How much better the objective is at `vector` than at `centre`, and the spreads (unknowns) of that."""
        here, there, sign = self(centre)[0], self(vector)[0], self.setup.operation.sign
        return float(sign * (here.values[0] - there.values[0])), sign * (here.spreads[0] - there.spreads[0])

    def unknowns_at(self, normals: Array) -> Array:
        """The unknowns for these values of the posterior's standard normal numbers."""
        unknowns = self.outcomes.unknowns
        return np.clip(self.mean + self.root @ normals, unknowns.lower, unknowns.upper)

    def expected(self, vector: Array) -> Array:
        """The objective, and each limited quantity at its worst."""
        columns = self.outcomes(vector, self.mean, derivatives=False)[0]
        worst = [column[index] for column, index in zip(columns, self._worst(columns), strict=True)]
        return np.array(worst) + np.array([bias for bias, _ in self._misfit(vector)])

    def summary(self, vector: Array) -> tuple[Array, Array]:
        """As `expected`, with the standard deviations, for a batch that was chosen for its objective."""
        predictions = self(vector)
        pairs = list(zip(predictions, self._worst([item.values for item in predictions]), strict=True))
        sds = np.array([item.sds[time] for item, time in pairs])
        sds[0] *= _CHOSEN_WIDTH
        return np.array([item.values[time] for item, time in pairs]), sds

    def gradient_spreads(self, vector: Array, box: tuple[Array, Array]) -> Array:
        """(decisions, unknowns): how the objective's gradient moves with the posterior's standard normal numbers."""
        here = self(vector)[0].spreads[0]
        spreads = np.zeros((len(vector), len(here)))
        for index in self.setup.movable:
            step = _SECANT * max(box[0][index] - vector[index], box[1][index] - vector[index], key=abs)
            there = vector.copy()
            there[index] += step
            spreads[index] = (self(there)[0].spreads[0] - here) * self.setup.decisions.scales[index] / step
        return spreads

    def _worst(self, columns: Sequence[Array]) -> list[int]:
        pairs = zip(self.setup.constraints, columns[1:], strict=True)
        return [0, *(int(np.argmax(constraint.excess(column))) for constraint, column in pairs)]

    def _misfit(self, vector: Array) -> list[tuple[float, float]]:
        if self._misfits is None:
            return [(0.0, 0.0)] * (1 + len(self.setup.constraints))
        return [misfit(vector / self.setup.decisions.scales) for misfit in self._misfits]
