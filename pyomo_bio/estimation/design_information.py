"""What a planned batch would tell of the parameters, together with the runs so far."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, finite, located, whole
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.observations import checked_measurements
from pyomo_bio.estimation.prediction import reading_noise
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.building import names_in
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.ode.trajectory import Trajectory
from pyomo_bio.optimization.operation import Operation

MAX_PARAMETERS = 30
MAX_SAMPLES = 2000
_EARLY = 0.01  # of the batch: the natural step of a sample time before this
_VAGUE = 1e-4  # the information of a relative error of 100, which keeps the logarithm finite


def _noise_parameters(fit: LinearizedFit) -> set[str]:
    """The names in formulas of the noise that the states do not feel."""
    system = system_of(fit.model)
    names = {name for item in fit.problem.items if item.formula is not None for name in names_in(item.formula)}
    return (names & fit.model.parameters.keys()) - {system.parameters[index] for index in system.acting_parameters}


def _fitted_measurements(fit: LinearizedFit) -> dict[str, Measurement]:
    """Those that were read, with an estimated sd as its number."""
    measurements = {}
    for name, measurement in fit.problem.measurements.items():
        deviations = np.concatenate([[], *(item.deviations for item in fit.problem.items if item.name == name)])
        if len(deviations):
            is_constant = measurement.sd_is_formula and not np.ptp(deviations)
            measurements[name] = replace(measurement, sd=float(deviations[0])) if is_constant else measurement
    return measurements


class Information:
    """Weighted sensitivities by relative changes of the parameters. Their Gram matrix is Fisher's information."""

    def __init__(
        self,
        known: Fit | Model,
        operation: Operation,
        names: list[str],
        measurements: Mapping[str, Measurement] | None,
        samples: int | Iterable[float],
    ) -> None:
        self.operation, self.fit = operation, linearization_of(known) if isinstance(known, Fit) else None
        model, fit = operation.model, self.fit
        shared = {item.name: k for k, item in enumerate(fit.problem.unknowns) if item.run is None} if fit else {}
        of_noise = _noise_parameters(fit) if fit else set()
        self.values = _values(model, names or [name for name in shared if name not in of_noise], operation)
        self.scales = np.array([abs(value) or 1.0 for value in self.values.values()])
        self.past = np.zeros((0, len(self.values)))
        self.measurements = checked_measurements(model, measurements)
        self.own_noise = fit is None or measurements is not None
        if fit is not None:
            if not fit.variance > 0:
                raise InputError("the fit's residuals say nothing of the noise; state each `sd`", "measurements")
            if not self.own_noise:
                self.measurements = checked_measurements(model, _fitted_measurements(fit))
            self.past = self._past(fit, shared)
        for name, item in self.measurements.items():
            if item.sd is None and (item.relative is not None or self.own_noise):
                raise InputError(
                    "a design needs an `sd` here; with relative noise alone, a value near zero would seem exact",
                    f"measurements.{name}",
                )
        self.samples = _checked_samples(samples, operation)
        self.known = self.past.T @ self.past + _VAGUE * np.eye(len(self.values))

    def _past(self, fit: LinearizedFit, shared: Mapping[str, int]) -> Array:
        """What the runs so far say, less what their other unknowns can imitate."""
        jacobian = np.vstack([fit.jacobian, fit.other_information]) / np.sqrt(fit.variance)
        columns = [shared[name] for name in self.values if name in shared]
        rows = np.zeros((len(jacobian), len(self.values)))
        rows[:, [name in shared for name in self.values]] = jacobian[:, columns]
        others = np.delete(jacobian, columns, axis=1)
        others = others / np.where(others.any(axis=0), np.linalg.norm(others, axis=0), 1)
        if others.size:
            rows -= others @ np.linalg.lstsq(others, rows, rcond=1e-7)[0]
        return np.asarray(np.linalg.qr(rows * self.scales, mode="r"))

    def _variances(self, name: str, values: Any) -> Any:
        item = self.measurements[name]
        if self.fit is None or self.own_noise:
            return float(item.sd or 0.0) ** 2 + ((item.relative or 0.0) * values) ** 2
        is_estimated = self.fit.problem.measurements[name].sd_is_formula
        floor = float(item.sd or 0.0 if is_estimated else reading_noise(self.fit, name, np.zeros(1))[0])
        return self.fit.variance * (floor**2 + ((item.relative or 0.0) * values) ** 2)

    def differences(
        self, program: Program, vector: Sequence[Any], times: Sequence[Any], step: float
    ) -> tuple[Trajectory, ca.SX]:
        """The batch, and its sensitivities (times * quantities, parameters).

        They are differences between batches whose values differ by the share `step`, so that a program can
        differentiate them again. They must be central: the columns are nearly parallel, so the error of a one-sided
        difference would pass for information.
        """
        operation, model = self.operation, self.operation.model
        symbols = [model[name] for name in self.measurements]
        batch = operation.batch(program, vector)
        centre = batch.at(symbols, times)
        spread = ca.sqrt(ca.vertcat(*(self._variances(name, centre[k, :]) for k, name in enumerate(self.measurements))))
        columns = []
        for (name, value), scale in zip(self.values.items(), self.scales, strict=True):
            lower, upper = model.bounds_of(name)
            ends = max(value - step * scale, min(lower, value)), min(value + step * scale, max(upper, value))
            if ends[0] == ends[1]:  # its bounds are no range
                ends = value - step * scale, value + step * scale
            label = f"the batch with another {name}"
            below, above = (
                operation.batch(program, vector, settings={name: end}, label=label).at(symbols, times) for end in ends
            )
            columns.append(ca.vec((above - below) / spread) * scale / (ends[1] - ends[0]))
        return batch, ca.horzcat(*columns)

    def program(self, start: Array, shares: Array, step: float) -> Program:
        """`shares` (samples) are the sample times as shares of the batch. Unless they are given, they vary too."""
        operation, program = self.operation, Program("the design")
        program.precision, program.least_objective_size = 1e-6, 1.0
        vector = operation.declare(program, start)
        times = self.samples
        counts: Array = np.ones(len(shares))
        if isinstance(times, int):
            distinct, counts = np.unique(shares, return_counts=True)
            horizon = operation.decisions.settings(vector)[0]
            times = []
            for index, share in enumerate(distinct):
                times.append(horizon * program.variables(_time_name(index), share, 0, 1, scale=1.0))
                program.groups[_time_name(index)].step = max(share, _EARLY)
        batch, rows = self.differences(program, vector, times, step)
        operation.impose_constraints(program, batch)
        rows = rows * ca.repmat(ca.DM(np.sqrt(np.repeat(counts, len(self.measurements)))), 1, rows.shape[1])
        factor = ca.chol(ca.densify(rows.T @ rows + self.known))
        program.minimize(-2 * ca.sum1(ca.log(ca.diag(factor))) / len(self.values))
        return program

    def shares_in(self, values: Mapping[str, Array], shares: Array) -> Array:
        """The sample times in the solution of the program that started from `shares`."""
        if not isinstance(self.samples, int):
            return shares
        counts = np.unique(shares, return_counts=True)[1]
        return np.sort(np.repeat([values[_time_name(k)][0] for k in range(len(counts))], counts))

    def sensitivities(self, vector: Array, shares: Array) -> Array:
        """(times, quantities, parameters), which are exact."""
        model, horizon = self.operation.applied(vector)
        simulation = simulate(model, horizon, times=shares * horizon, sensitivities=self.values)
        parts = [
            np.column_stack(list(simulation.sensitivities[name].values()))
            / np.sqrt(self._variances(name, simulation[name]))[:, None]
            for name in self.measurements
        ]
        return np.asarray(np.stack(parts, axis=1) * self.scales)

    def rows(self, vector: Array, shares: Array) -> Array:
        """The past runs' and this batch's."""
        return np.vstack([self.past, *self.sensitivities(vector, shares)])

    def log_efficiency(self, rows: Array) -> float:
        return float(np.linalg.slogdet(rows.T @ rows + _VAGUE * np.eye(rows.shape[1]))[1]) / rows.shape[1]

    def standard_errors(self, rows: Array) -> list[float | None]:
        if not rows.any():
            return [None] * len(self.values)
        covariance = Covariance(rows, magnitudes=np.ones(len(self.values)))
        errors = np.sqrt(np.diag(covariance.determined_matrix())) * self.scales
        return [None if np.isnan(error) else error for error in errors.tolist()]


def _time_name(index: int) -> str:
    return f"sample time {index + 1}"


def _values(model: Model, names: list[str], operation: Operation) -> dict[str, float]:
    with located("estimate"):
        if not 0 < len(names) <= MAX_PARAMETERS:
            raise InputError(f"name from 1 to {MAX_PARAMETERS} parameters that the experiment should determine")
        values = {}
        for name in names:
            value = model.value_of(name)
            if name in operation.decisions.kinds or not (isinstance(value, float) or name in model.states):
                raise InputError(f"{name!r} is set by the operator, so there is nothing to learn of it; remove it")
            values[name] = value if isinstance(value, float) else initial_values(model)[name]
    return values


def _checked_samples(samples: int | Iterable[float], operation: Operation) -> int | Sequence[float]:
    if not isinstance(samples, Iterable):
        return whole(samples, "samples", 1, MAX_SAMPLES)
    times, decisions = sorted(finite(time, "samples") for time in samples), operation.decisions
    if decisions.free_horizon:
        raise InputError("with a free horizon, give the number of samples and not their times", "samples")
    if not 0 < len(times) <= MAX_SAMPLES or times[0] < 0 or times[-1] > decisions.horizon:
        raise InputError(f"give 1 to {MAX_SAMPLES} times between 0 and the horizon, {decisions.horizon:g}", "samples")
    return times
