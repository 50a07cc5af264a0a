"""A simulated plant, which runs the batches that a campaign asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.learner import figures
from pyomo_bio.campaign.readings import OBJECTIVE, OutcomeReader
from pyomo_bio.campaign.setup import Setup, not_negative
from pyomo_bio.campaign.status import Request
from pyomo_bio.data.run import Run, Series
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, IntegrationError, located, unknown
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.optimization.optimize import solve_operation


@dataclass(frozen=True, eq=False)
class Truth:
    """A batch free of noise: all its states and measured quantities, its outcome, and the limits that it breaks."""

    time_series: dict[str, Series]
    outcome: Array
    violations: dict[str, float]


class SimulatedPlant:
    """Each batch draws its noise from the seed and its own number, so all methods meet the same noise."""

    def __init__(
        self, plant: Model, setup: Setup, noise: bool, gradient_sd: float, disturbance: Mapping[str, float]
    ) -> None:
        self._plant, self._setup, self._noise = plant, setup, noise
        self._gradient_sd = not_negative(gradient_sd, "gradient_sd")
        self._disturbance = {name_of(k): not_negative(v, f"disturbance.{name_of(k)}") for k, v in disturbance.items()}
        for name in self._disturbance.keys() - plant.states.keys():
            raise unknown("state", name, plant.states, "disturbance")
        if noise and not any(item.sd or item.relative for item in setup.measurements.values()):
            raise InputError("no measurement states its noise; give each an `sd` or a `relative`", "noise")
        self._truths: dict[bytes, Truth] = {}
        self._base = setup.decisions.start
        with located("plant"):
            for name in setup.measurements:
                plant[name]
            self.truth(self._base)

    def truth(self, vector: Array) -> Truth:
        """Asking for it costs the campaign no batch."""
        if vector.tobytes() not in self._truths:
            self._truths[vector.tobytes()] = self._simulate(vector, self._plant)
        return self._truths[vector.tobytes()]

    def optimum(self) -> Array:
        setup = self._setup
        method = setup.options.transcription or "shooting"
        return solve_operation(setup.operation.with_model(self._plant), method, setup.seed, setup.solver).vector

    def run(self, request: Request) -> tuple[Run, Truth]:
        """The batch's readings, and what really happened in it."""
        setup, vector = self._setup, self._setup.decisions.vector(request.decisions)
        random = np.random.default_rng([setup.seed, request.number, 1])
        applied, horizon = setup.operation.applied(vector, self._plant)
        truth = self.truth(vector)
        if self._disturbance:
            starts = initial_values(applied, horizon)
            moved = {n: starts[n] * max(1 + sd * random.standard_normal(), 0) for n, sd in self._disturbance.items()}
            truth = self._simulate(vector, self._plant, moved)
        readings = {}
        for name, item in setup.measurements.items():
            series = truth.time_series[name]
            errors = item.deviations(series.values) * random.standard_normal(len(series.times))
            readings[name] = Series(
                series.times, series.values + errors * (self._noise and bool(item.sd or item.relative))
            )
        told = {}
        if self._gradient_sd:
            self._base = vector if request.kind == "batch" else self._base
            error = self._gradient_sd * np.linalg.norm(vector - self._base) * random.standard_normal()
            names = [OBJECTIVE, *(constraint.text for constraint in setup.constraints)]
            told = dict(zip(names, [truth.outcome[0] + error, *truth.outcome[1:]], strict=True))
        elif OutcomeReader(setup, applied, horizon, readings).needs_objective:
            exact, read = (
                OutcomeReader(setup, applied, horizon, {**truth.time_series, **part}, truth.time_series)
                for part in ({}, readings)
            )
            told = {OBJECTIVE: truth.outcome[0] + read.outcome()[0] - exact.outcome()[0]}
        columns = {setup.measurements[name].column or name: series for name, series in readings.items()}
        columns |= {name: Series(np.array([horizon]), np.array([value])) for name, value in told.items()}
        return Run(f"batch {request.number}", columns), truth

    def _simulate(self, vector: Array, plant: Model, moved: Mapping[str, float] | None = None) -> Truth:
        setup, operation = self._setup, self._setup.operation
        applied, horizon = operation.applied(vector, plant)
        applied = applied.with_values(moved)
        simulation = simulate(applied, times=setup.sample_times(horizon))
        time_series = {
            name: Series(simulation.times, simulation[name]) for name in (*plant.states, *setup.measurements)
        }
        if (
            operation.path
            or operation.integrands
            or not all(constraint.known_scale for constraint in operation.terminal)
        ):
            if moved and moved.keys() & setup.decisions.kinds.keys():
                vector = setup.decisions.vector({**setup.decisions.named(vector), **moved})
            assessed = operation.assess(vector, applied)
            return Truth(time_series, figures(assessed), assessed.violations)
        outcome = OutcomeReader(setup, applied, horizon, time_series, time_series).outcome()
        if not np.isfinite(outcome[0]):
            raise IntegrationError("the plant's objective is not a finite number; look for a division by zero in it")
        return Truth(time_series, outcome, setup.violations(outcome))
