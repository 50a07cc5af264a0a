"""States and parameters estimated as a batch runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import linearize
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, finite, is_number, located, one_of, positive, unknown
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import names_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.online.delay_lines import DelayLines, require_fixed_delays
from pyomo_bio.online.disturbance import Disturbances, check_disturbances
from pyomo_bio.online.dynamics import OutputReader, Stepper, largest_values
from pyomo_bio.online.plan import SAME_MOMENT, OperatingPlan
from pyomo_bio.options import SolverOptions
from pyomo_bio.probability.distributions import Disturbance

_PARAMETER_DOUBT = 0.3  # default standard deviations, as shares of a value
_STATE_DOUBT = 0.05
_PARAMETER_WANDER = 0.02  # over one batch
_STATE_WANDER = 0.01
_EXACT = 1e-4  # the noise assumed of a reading that has none stated, as a share of its quantity's size


@dataclass(frozen=True)
class Estimator:
    """How a controller learns the states, and the `parameters` with which to refine its model.

    method: "kalman" (an extended Kalman filter), "least_squares" (a fit to the batch so far), or "direct"
        (measured states as they are read, the others from the model).
    measurements: the noise of each measured quantity. A reading with none stated counts as exact.
    doubt: the standard deviation, at the start, of a parameter (30% by default) or a state (5%).
    wander: for the filter, the standard deviation of a parameter's or a state's unmodelled change over one
        batch (2% of the value, and 1% of the state's largest value).
    disturbances: for the filter, random disturbances that the plant is known to have.
    """

    method: str = "kalman"
    parameters: Iterable[Any] = ()
    measurements: Mapping[str, Measurement] | None = None
    doubt: Mapping[str, float] = field(default_factory=dict)
    wander: Mapping[str, float] = field(default_factory=dict)
    disturbances: Disturbances = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of(self.method, _OBSERVERS, "method")
        object.__setattr__(self, "parameters", tuple(names_of(self.parameters)))
        if self.method == "direct" and self.parameters:
            raise InputError('"direct" estimates no parameter; choose "kalman" or "least_squares"', "method")

    def check(self, model: Model, horizon: float) -> None:
        with located("estimator"):
            for name in self.parameters:
                if name not in model.parameters:
                    raise unknown("parameter", name, model.parameters, "parameters")
            for key in ("doubt", "wander"):
                for name, value in getattr(self, key).items():
                    if name not in (*model.states, *self.parameters):
                        raise unknown("state or estimated parameter", name, [*model.states, *self.parameters], key)
                    positive(value, f"{key}.{name}")
            with located("measurements"):
                for name in self.measurements or ():
                    model[name]
            check_disturbances(model, self.disturbances, horizon)

    def observer(self, plan: OperatingPlan) -> Observer:
        return _OBSERVERS[self.method](self, plan)


class Observer:
    """Takes measured states as they are, and predicts the others. `values` holds inputs and refined parameters."""

    def __init__(self, estimator: Estimator, plan: OperatingPlan) -> None:
        self.estimator, self.plan = estimator, plan
        self.model = model = plan.operation.model.with_values(plan.setup)
        self.parameters = list(estimator.parameters)
        require_fixed_delays(model, self.parameters)
        self.held = [*self.parameters, *plan.inputs, *self._empty_lines().sources]
        self.sizes = largest_values(plan.simulation())
        self.sizes |= {name: abs(item.value) or 1.0 for name, item in model.parameters.items()}
        start = initial_values(model.with_values(plan.inputs), plan.horizon)
        self._initial = np.array([start[name] for name in model.states])
        self._prepare()
        self.start()

    def _empty_lines(self) -> DelayLines:
        model = self.model.with_values(self.plan.inputs)
        return DelayLines(model, self.plan.inputs, SAME_MOMENT * self.plan.horizon)

    def _prepare(self) -> None:
        self._stepper = Stepper(self.model, self.held, self.sizes)

    def start(self) -> None:
        self.time, self.states = 0.0, self._initial.copy()
        self.values = {name: self.model.value_of(name) for name in self.parameters} | self.plan.at(0.0)[0]
        self.lines = self._empty_lines()
        self.values |= self.lines.arriving(0.0)
        self._state_covariance = np.zeros((len(self.states),) * 2)

    @property
    def state_covariance(self) -> Array:
        """(states, states): how well the estimate is known."""
        return self._state_covariance

    def correct_inputs(self, applied: Mapping[str, float] | None) -> None:
        """Take what was really applied since the last update, in place of what was advised."""
        for name, value in (applied or {}).items():
            if name not in self.plan.inputs:
                raise unknown("varied input", name, self.plan.inputs, "applied")
            self.values[name] = finite(value, f"applied.{name}")

    def update(self, time: float, measurements: Mapping[str, float]) -> dict[str, float]:
        """Move on to `time` with the held inputs, and take in the readings. Returns those that are usable."""
        if finite(time, "time") < self.time - SAME_MOMENT * self.plan.horizon:
            raise InputError(f"time went back from {self.time:g} to {time:g}; call start() before a new batch", "time")
        for name, value in measurements.items():
            if name not in self.sizes:
                raise unknown("measured name", name, self.sizes, "measurements")
            if not (value is None or is_number(value)):
                raise InputError(f"expected a number, not {value!r}", f"measurements.{name}")
        readings = {name: value for name, value in measurements.items() if value is not None and np.isfinite(value)}
        if time - self.time > SAME_MOMENT * self.plan.horizon / 2:
            self.lines.send(self.time, self.values)
            self.values |= self.lines.arriving(self.time)
            while (arrival := self.lines.next_arrival(self.time)) < time - SAME_MOMENT * self.plan.horizon:
                start, self.time = self.time, arrival
                self._advance(start, {})
                self.values |= self.lines.arriving(arrival)
        start, self.time = self.time, max(time, self.time)
        self._advance(start if time - start > SAME_MOMENT * self.plan.horizon / 2 else None, readings)
        return readings

    def refine(self) -> None:
        """Bring the estimate up to date, where that is too dear to do at every sample."""

    def _advance(self, start: float | None, readings: Mapping[str, float]) -> None:
        if start is not None and not all(name in readings for name in self.model.states):
            self.states = self._stepper(start, self.time, self.states, self.values).states
        self._take(readings)

    def _take(self, readings: Mapping[str, float]) -> None:
        states = [readings.get(name, value) for name, value in zip(self.model.states, self.states, strict=True)]
        self.states = np.maximum(states, [self.model.bounds_of(name)[0] for name in self.model.states])
        for index, name in enumerate(self.model.states):
            if name in readings:
                self._state_covariance[index, :] = self._state_covariance[:, index] = 0.0
                self._state_covariance[index, index] = self._noise(name, self.states[[index]])[0] ** 2

    def _noise(self, name: str, readings: Array) -> Array:
        stated = (self.estimator.measurements or {}).get(name, Measurement())
        deviations = stated.deviations(readings) if stated.noise_is_stated else 0 * readings
        return np.asarray(np.maximum(deviations, _EXACT * self.sizes[name]))

    def _initial_sd(self, name: str, value: float) -> float:
        default = _STATE_DOUBT * abs(value) if name in self.model.states else _PARAMETER_DOUBT * self.sizes[name]
        return self.estimator.doubt.get(name, default)


class KalmanFilter(Observer):
    """The parameters are further states, with no rate. The covariance moves by the step's exact sensitivities."""

    def _prepare(self) -> None:
        model, estimator = self.model, self.estimator
        self._names = [*model.states, *self.parameters]
        self._random = {
            name: item
            for name, item in estimator.disturbances.items()
            if isinstance(item, Disturbance) and (name in self.held or is_number(model.value_of(name)))
        }
        self._by = list(dict.fromkeys([*self._names, *self._random]))
        self._others = {name: model.value_of(name) for name in self._random if name not in self.held}
        self._stepper = Stepper(model, [*self.held, *self._others], self.sizes, self._by)
        self._readers: dict[tuple[str, ...], OutputReader] = {}
        shares = [_STATE_WANDER] * len(model.states) + [_PARAMETER_WANDER] * len(self.parameters)
        process_sd = [estimator.wander.get(n, s * self.sizes[n]) for n, s in zip(self._names, shares, strict=True)]
        self._process_noise = np.diag(np.square(process_sd)) / self.plan.horizon
        signed = [self._initial_sd(name, 0.0) < abs(model.value_of(name)) for name in self.parameters]
        self._signed = np.array([False] * len(model.states) + signed)
        self._bounds = np.array([model.bounds_of(name) for name in self._names]).T

    def start(self) -> None:
        super().start()
        self.covariance = np.diag([self._initial_sd(n, v) ** 2 for n, v in zip(self._names, self._mean(), strict=True)])

    @property
    def state_covariance(self) -> Array:
        return self.covariance[: len(self.states), : len(self.states)]

    @property
    def parameter_covariance(self) -> Array:
        return self.covariance[len(self.states) :, len(self.states) :]

    def _mean(self) -> Array:
        return np.concatenate([self.states, [self.values[name] for name in self.parameters]])

    def _advance(self, start: float | None, readings: Mapping[str, float]) -> None:
        if start is not None:
            self._predict(start)
        if readings:
            self._correct(readings)

    def _predict(self, start: float) -> None:
        values, length, count = self.values | self._others, self.time - start, len(self.states)
        step = self._stepper(start, self.time, self.states, values)
        transition = np.eye(len(self._names))
        transition[:count] = step.slopes[:, : len(self._names)]
        self.states = step.states
        self.covariance = transition @ self.covariance @ transition.T + self._process_noise * length
        for name, item in self._random.items():  # as white noise of the same power
            effect = step.slopes[:, self._by.index(name)] * item.sd
            self.covariance[:count, :count] += np.outer(effect, effect) * min(item.every, self.plan.horizon) / length

    def _correct(self, readings: Mapping[str, float]) -> None:
        names = tuple(readings)
        if names not in self._readers:
            self._readers[names] = OutputReader(self.model, self.held, [self.model[name] for name in names])
        reader = self._readers[names]
        expected, _, slopes, _ = reader.linearize(self.time, self.states, self.values)
        slopes = slopes[:, [reader.columns.index(name) for name in self._names]]
        read = np.array(list(readings.values()))
        levels = np.maximum(np.abs(read), np.abs(expected))  # a relative noise must not vanish with one low reading
        noise = np.diag([self._noise(name, levels[[i]])[0] ** 2 for i, name in enumerate(names)])
        gain = np.linalg.solve(slopes @ self.covariance @ slopes.T + noise, slopes @ self.covariance).T
        before, kept = self._mean(), np.eye(len(self._names)) - gain @ slopes
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        mean, count = before + gain @ (read - expected), len(self.states)
        # One linearized step must not carry a parameter through zero, unless its very sign is in doubt.
        shrunk = self._signed & (mean * before < 0.5 * before**2)
        mean = np.clip(np.where(shrunk, before / 2, mean), *self._bounds)
        self.states = mean[:count]
        self.values.update(zip(self.parameters, mean[count:].tolist(), strict=True))


class _LeastSquares(Observer):
    """Fits the parameters and the doubted initial states to all readings, and stays near their first values."""

    def start(self) -> None:
        super().start()
        self._applied: list[tuple[float, dict[str, float]]] = []
        self._readings: list[tuple[float, Mapping[str, float]]] = []
        first = dict(zip(self.model.states, self._initial.tolist(), strict=True)) | self.values
        uncertain = [name for name in self.model.states if name in self.estimator.doubt]
        self._prior = {name: first[name] for name in (*self.parameters, *uncertain)}
        self._fitted = dict(self._prior)

    def _advance(self, start: float | None, readings: Mapping[str, float]) -> None:
        inputs = {name: self.values[name] for name in self.plan.inputs}
        if start is not None and not (self._applied and self._applied[-1][1] == inputs):
            self._applied.append((start if self._applied else 0.0, inputs))
        self._readings.append((self.time, readings))
        super()._advance(start, readings)

    def refine(self) -> None:
        if not (self._applied and self._prior):
            return
        model, program = self.model, Program("the fit to the batch so far")
        program.precision = 1e-6
        starts = [time for time, _ in self._applied]
        settings: dict[str, Any] = {
            n: Profile(starts, [held[n] for _, held in self._applied]) for n in self.plan.inputs
        }
        for name, first in self._prior.items():
            settings[name] = program.variables(name, self._fitted[name], *model.bounds_of(name), scale=self.sizes[name])
            program.add_residuals((settings[name] - first) / self._initial_sd(name, first))
        batch = program.trajectory(model, self.time, settings)
        for name in dict.fromkeys(name for _, readings in self._readings for name in readings):
            times, read = np.array([(time, found[name]) for time, found in self._readings if name in found]).T
            program.add_residuals((batch.at([model[name]], times.tolist()).T - read) / self._noise(name, read))
        now = batch.at([model[name] for name in model.states], [self.time])
        program.least_objective_size = 1.0
        solution = solve(program, "shooting", 0, SolverOptions(starts=1))
        self._fitted = {name: float(value[0]) for name, value in solution.values.items()}
        self.values.update({name: self._fitted[name] for name in self.parameters})
        self.states, slopes = linearize(program, ca.vec(now), solution.z)
        fitted = Covariance(linearize(program, program.residuals, solution.z)[1]).matrix
        self._state_covariance = slopes @ fitted @ slopes.T
        noisy = [name for name, item in (self.estimator.measurements or {}).items() if item.noise_is_stated]
        self._take({name: value for name, value in self._readings[-1][1].items() if name not in noisy})


_OBSERVERS: dict[str, type[Observer]] = {"kalman": KalmanFilter, "least_squares": _LeastSquares, "direct": Observer}
