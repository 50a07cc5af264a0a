"""The D-optimal design of the next experiment: the batch that pins the parameters down best."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import casadi as ca
import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.caveats import Caveat
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import draw_readings
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.regions import extrapolations
from pyomo_bio.engine.simulation import curves, simulate
from pyomo_bio.engine.solution import Verification
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, SolveError, finite, located, whole
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.observations import checked_measurements
from pyomo_bio.estimation.plots import time_label
from pyomo_bio.estimation.prediction import reading_noise
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.building import names_in
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import Names, names_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.optimization.decided import recipe_frame
from pyomo_bio.optimization.idle import idle_labels, idle_warnings
from pyomo_bio.optimization.operation import LimitStatus, Operation, limits_frame
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import SolverOptions
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_PARAMETERS = 30
MAX_SAMPLES = 2000
_STEP = 2e-3  # of each value: far above the integrator's noise, and the optimum hardly moves with it
_VAGUE = 1e-4  # the information of a relative error of 100, which keeps the logarithm finite


@dataclass(frozen=True)
class Precision:
    """A parameter's standard error: now, after a batch with the model's own settings, and after the designed one."""

    value: float
    now: float | None
    nominal: float | None
    designed: float | None


@dataclass(frozen=True, eq=False)
class Design(Result):
    """The most informative batch. `model` has the decisions as its values.

    gain: the D-efficiency against a batch with the model's own settings, (det designed / det nominal)^(1/p).
    """

    decisions: dict[str, float | Profile]
    horizon: float
    samples: Array
    parameters: dict[str, Precision]
    gain: float
    limits: tuple[LimitStatus, ...]
    model: Model = field(repr=False)
    verification: Verification = field(repr=False)
    _measured: tuple[str, ...] = field(repr=False)
    _idle: list[str] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        keys = ("decisions", "horizon", "samples", "parameters", "gain", "limits", "verification")
        return dict(plain({key: getattr(self, key) for key in keys}))

    def _own_warnings(self) -> tuple[Caveat, ...]:
        return (*extrapolations(self.model, self.horizon), *idle_warnings(self._idle))

    def to_frame(self) -> pd.DataFrame:
        return recipe_frame(self.decisions, self.model, self._idle)

    def _tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        errors = pd.DataFrame({"parameter": name, **plain(item)} for name, item in self.parameters.items())
        return {"Decisions": self.to_frame(), "Standard errors": errors, "Limits": limits_frame(self.limits)}

    def plot(self) -> Figure:
        """The decided profiles, and the measured quantities with their samples."""
        simulation = curves(self.model, self.horizon)
        sampled = simulate(self.model, self.horizon, times=self.samples)
        names = [*(name for name, value in self.decisions.items() if isinstance(value, Profile)), *self._measured]
        labels = [plotting.label(name, self.model.unit_of(name)) for name in names]
        figure, axes = plotting.panels(labels, time_label(self.model))
        for name, panel in zip(names, axes, strict=True):
            panel.plot(simulation.times, simulation[name], color="C0" if name in self._measured else "C1")
            if name in self._measured:
                draw_readings(panel, self.samples, sampled[name], np.zeros(len(self.samples)), "C0")
        return figure


def design_experiment(
    known: Fit | Model,
    *,
    problem: Problem | None = None,
    samples: int | Iterable[float] = 12,
    estimate: Names = (),
    measurements: Mapping[str, Measurement] | None = None,
    seed: int = 0,
    solver: SolverOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Design:
    """Choose the next batch so that, with the runs so far, it makes the parameters' confidence region smallest.

    known: a fit, or before the first experiment a model.
    samples: the sample times, or a number of them that are spread evenly up to the end of the batch.
    estimate, measurements: by default the fit's shared unknowns and its measurements.
    problem: as for `optimize`. It needs no objective, and one that it has is not used.
    """
    model = known.model if isinstance(known, Fit) else known
    operation = Operation(model, as_problem(problem, keywords).replace(minimize=0.0, integral=None))
    information = _Information(known, operation, names_of(estimate), measurements, samples)
    solution = solve(information.program(), "shooting", seed, solver)
    vector = operation.chosen(solution.values)
    decided, horizon = operation.applied(vector)
    nominal, designed = information.rows(operation.decisions.start), information.rows(vector)
    errors = [information.standard_errors(rows) for rows in (information.past, nominal, designed)]
    if all(error is None for error in errors[-1]):
        raise SolveError(
            f"no batch within the limits determines {', '.join(information.values)}; measure more, or fix some"
        )
    parameters = {
        name: Precision(value, *(column[k] for column in errors))
        for k, (name, value) in enumerate(information.values.items())
    }
    gain = float(np.exp((information.log_det(designed) - information.log_det(nominal)) / len(parameters)))
    return Design(
        operation.decisions.named(vector),
        horizon,
        np.array(information.times(horizon)),
        parameters,
        gain,
        operation.assess(vector).limits,
        decided,
        solution.verification,
        tuple(information.measurements),
        idle_labels(operation, vector),
    )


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


class _Information:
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

    def times(self, horizon: Any) -> list[Any]:
        if isinstance(self.samples, int):
            return [horizon * (k / self.samples) for k in range(1, self.samples + 1)]
        return list(self.samples)

    def _variances(self, name: str, values: Any) -> Any:
        item = self.measurements[name]
        if self.fit is None or self.own_noise:
            return float(item.sd or 0.0) ** 2 + ((item.relative or 0.0) * values) ** 2
        is_estimated = self.fit.problem.measurements[name].sd_is_formula
        floor = float(item.sd or 0.0 if is_estimated else reading_noise(self.fit, name, np.zeros(1))[0])
        return self.fit.variance * (floor**2 + ((item.relative or 0.0) * values) ** 2)

    def program(self) -> Program:
        """The sensitivities are differences between batches, so that the program can differentiate them again."""
        operation, model = self.operation, self.operation.model
        program = Program("the design")
        program.precision, program.least_objective_size = 1e-6, 1.0
        vector = operation.declare(program)
        times, symbols = (
            self.times(operation.decisions.settings(vector)[0]),
            [model[name] for name in self.measurements],
        )
        batch = operation.batch(program, vector)
        operation.impose_constraints(program, batch)
        centre = batch.at(symbols, times)
        spread = ca.sqrt(ca.vertcat(*(self._variances(name, centre[k, :]) for k, name in enumerate(self.measurements))))
        columns = []
        for (name, value), scale in zip(self.values.items(), self.scales, strict=True):
            step = -_STEP if value + _STEP * scale > model.bounds_of(name)[1] else _STEP
            moved = operation.batch(
                program, vector, settings={name: value + step * scale}, label=f"the batch with another {name}"
            )
            columns.append(ca.vec((moved.at(symbols, times) - centre) / spread) / step)
        rows = ca.horzcat(*columns)
        factor = ca.chol(ca.densify(rows.T @ rows + self.past.T @ self.past + _VAGUE * np.eye(len(columns))))
        program.minimize(-2 * ca.sum1(ca.log(ca.diag(factor))) / len(columns))
        return program

    def rows(self, vector: Array) -> Array:
        """The past runs' and this batch's, from exact sensitivities."""
        model, horizon = self.operation.applied(vector)
        simulation = simulate(model, horizon, times=self.times(horizon), sensitivities=self.values)
        parts = [
            np.column_stack(list(simulation.sensitivities[name].values()))
            / np.sqrt(self._variances(name, simulation[name]))[:, None]
            for name in self.measurements
        ]
        return np.vstack([self.past, np.vstack(parts) * self.scales])

    def log_det(self, rows: Array) -> float:
        return float(np.linalg.slogdet(rows.T @ rows + _VAGUE * np.eye(rows.shape[1]))[1])

    def standard_errors(self, rows: Array) -> list[float | None]:
        if not rows.any():
            return [None] * len(self.values)
        covariance = Covariance(rows, magnitudes=np.ones(len(self.values)))
        errors = np.sqrt(np.diag(covariance.determined_matrix())) * self.scales
        return [None if np.isnan(error) else error for error in errors.tolist()]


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
