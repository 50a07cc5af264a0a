"""One batch of a simulated plant under a controller."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.engine.simulation import curves
from pyomo_bio.errors import InputError, IntegrationError, finite, is_number, located, positive, unknown
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.decisions import HORIZON, initial_values
from pyomo_bio.model.expressions import TIME, Expression
from pyomo_bio.model.model import Model
from pyomo_bio.online.delay_lines import DelayLines, require_fixed_delays
from pyomo_bio.online.disturbance import Disturbances, Realization, check_disturbances
from pyomo_bio.online.dynamics import LOOKS, OutputReader, Stepper, largest_values
from pyomo_bio.online.plan import SAME_MOMENT
from pyomo_bio.online.result import ControlledBatch
from pyomo_bio.optimization.operation import Operation, status_of
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import checked_seed

MAX_STEPS = 200_000
_LEAST_STEPS = 100  # so that path limits are looked at 400 times or more

Samples = float | Iterable[float] | None


def longest_batch(operation: Operation) -> float:
    decisions = operation.decisions
    return float(decisions.upper[decisions.slices[HORIZON]][0]) if decisions.free_horizon else decisions.horizon


def sample_times(samples: Samples, operation: Operation) -> Array:
    """From an interval or a list; a hundred to a batch by default."""
    longest = longest_batch(operation)
    if isinstance(samples, Iterable):
        times = np.unique([finite(time, "samples") for time in samples])
        if not len(times) or times[0] < 0 or times[-1] > longest * (1 + SAME_MOMENT):
            raise InputError(f"list at least one time, each between 0 and the horizon, {longest:g}", "samples")
        return times
    interval = operation.decisions.horizon / 100 if samples is None else positive(samples, "samples")
    if longest / interval > MAX_STEPS / 2:
        raise InputError(f"this makes more than {MAX_STEPS // 2} samples; sample less often", "samples")
    return np.arange(math.floor(longest / interval + SAME_MOMENT) + 1) * interval


class Loop:
    """A plant with its sensors and disturbances, ready to run many batches."""

    def __init__(
        self,
        operation: Operation,
        samples: Samples,
        measurements: Mapping[str, Measurement] | None,
        disturbances: Disturbances | None,
    ) -> None:
        self.operation, plant = operation, operation.model
        self._samples, self._disturbances = sample_times(samples, operation), disturbances or {}
        self._sensors = dict(measurements or dict.fromkeys(plant.states, Measurement()))
        with located("measurements"):
            self._measured = [plant[name] for name in self._sensors]
        check_disturbances(plant, self._disturbances, longest_batch(operation))
        require_fixed_delays(plant, self._disturbances)
        self._shown = list(dict.fromkeys([*plant.states, *plant.inputs, *self._sensors, *self._disturbances]))
        self._watched = [plant[name] for name in self._shown]
        for constraint in operation.constraints:
            self._watched += _watched_for(constraint)
        self._watched.append(operation.final)
        try:
            self._sizes = largest_values(curves(plant, operation.decisions.horizon))
        except IntegrationError:  # the plant may need its controller to get through the batch
            first = initial_values(plant) | {TIME: operation.decisions.horizon}
            self._sizes = {name: abs(value) or 1.0 for name, value in first.items()}
        self._built: dict[Any, Any] = {}

    def run(self, controller: Any, seed: Any) -> ControlledBatch:
        """`seed` alone decides the disturbances and the noise, so that controllers can be compared on the same."""
        if not callable(getattr(controller, "step", None)):
            raise InputError(f"expected an object with a method step(time, measurements), not {controller!r}")
        getattr(controller, "start", lambda: None)()
        operation, longest = self.operation, longest_batch(self.operation)
        setup = dict(getattr(controller, "setup", {}))
        plant, tiny = operation.model.with_values(setup), SAME_MOMENT * longest
        disturbing, sensing = np.random.default_rng(seed).spawn(2)
        realization = Realization(plant, self._disturbances, longest, disturbing)
        noise = sensing.standard_normal((len(self._samples) + 1, len(self._sensors)))
        stops = np.unique([*self._samples, *realization.changes, math.inf])
        fixed = {name: value for name, value in setup.items() if name not in plant.states}
        values = fixed | realization.values(0.0, None)
        first = initial_values(plant.with_values(values), longest)
        states = np.array([first[name] for name in plant.states])

        time, sample, integral, due = 0.0, 0, 0.0, 0.0
        inputs: dict[str, float] = {}
        lines: DelayLines | None = None
        constants = {name: item.value for name, item in plant.inputs.items() if isinstance(item.value, float)}
        times, rows, read, estimates = [], [], [], []
        for _ in range(MAX_STEPS):
            sampled = sample < len(self._samples) and self._samples[sample] <= time + tiny
            if sampled or due <= time + tiny:
                readings = self._read(time, states, values, noise[sample]) if sampled else {}
                inputs |= _checked(controller.step(time, dict(readings)), plant, time)
                due = getattr(controller, "next_call", math.inf)
                due = due if due > time + tiny else math.inf
                sample = int(np.searchsorted(self._samples, time + tiny, side="right"))
                read.append((time, readings))
                estimates.append((time, dict(getattr(controller, "estimates", {}))))
            end = getattr(controller, "end", None) if operation.decisions.free_horizon else None
            end = min(max(end or operation.decisions.horizon, time + 2 * tiny), longest)
            stop = min(stops[np.searchsorted(stops, time + tiny, side="right")], due, end)
            if stop - time > 1.01 * end / _LEAST_STEPS:
                stop = time + (stop - time) / math.ceil((stop - time) * _LEAST_STEPS / end)
            stop = end if end - stop <= tiny else float(stop)
            values = fixed | realization.values((time + stop) / 2, inputs)
            if (
                lines is None
            ):  # for the inputs that the controller has set, and the constant ones, which it may set later
                lines = DelayLines(plant.with_values(values), constants | values, tiny)
            lines.send(time, constants | values)
            arrival = lines.next_arrival(time)
            stop = arrival if arrival < stop - tiny else stop
            values |= lines.arriving(time)
            step = self._tools(values)[0](time, stop, states, values)
            times.append(time + (stop - time) * LOOKS)
            rows.append(step.watched)
            time, states, integral = stop, step.states, integral + step.integral
            progress.report(f"t = {time:.4g}")
            if time == end:
                break
        else:
            raise InputError(f"the batch takes more than {MAX_STEPS} steps; let `next_call` come less often")
        read.append((time, self._read(time, states, values, noise[-1])))
        getattr(controller, "finish", lambda *_: None)(time, dict(read[-1][1]))
        return self._record(controller, np.concatenate(times), np.hstack(rows), integral, read, estimates)

    def _tools(self, values: Mapping[str, float]) -> tuple[Stepper, OutputReader]:
        held = tuple(values)
        if held not in self._built:
            plant = self.operation.model
            stepper = Stepper(plant, held, self._sizes, (), self._watched, self.operation.integrands)
            self._built[held] = stepper, OutputReader(plant, held, self._measured)
        return self._built[held]

    def _read(self, time: float, states: Array, values: Mapping[str, float], noise: Array) -> dict[str, float]:
        true = self._tools(values)[1](time, states, values)
        return {
            name: float(true[i] + (noise[i] * sensor.deviations(true[[i]])[0] if sensor.noise_is_stated else 0))
            for i, (name, sensor) in enumerate(self._sensors.items())
        }

    def _record(
        self, controller: Any, times: Array, rows: Array, integral: float, read: list[Any], estimates: list[Any]
    ) -> ControlledBatch:
        objective = float(rows[-1, -1] + integral)
        if not math.isfinite(objective):
            raise IntegrationError("the objective is not a finite number; look for a division by zero in it")
        statuses = []
        remaining = iter(rows[len(self._shown) :])
        for constraint in self.operation.constraints:
            values, *side_values = (next(remaining) for _ in _watched_for(constraint))
            kind = "path" if constraint in self.operation.path else "terminal"
            statuses.append(status_of(constraint.scaled_to(*side_values), kind, values))
        return ControlledBatch(
            objective,
            tuple(statuses),
            tuple(getattr(controller, "notes", ())),
            dict(getattr(controller, "counts", {})),
            times,
            dict(zip(self._shown, rows, strict=False)),
            _series(read),
            _series(estimates),
            self.operation,
        )


def _watched_for(constraint: Constraint) -> list[Expression]:
    """The quantity; and the sides too, where the scale must come from them."""
    return [constraint.quantity] if constraint.known_scale else [constraint.quantity, *constraint.sides]


def _series(records: list[tuple[float, dict[str, float]]]) -> dict[str, dict[str, list[float]]]:
    series: dict[str, dict[str, list[float]]] = {}
    for time, record in records:
        for name, value in record.items():
            entry = series.setdefault(name, {"times": [], "values": []})
            entry["times"].append(time)
            entry["values"].append(value)
    return series


def _checked(inputs: Any, plant: Model, time: float) -> dict[str, float]:
    """The controller's inputs as the plant's pumps and valves deliver them: within their bounds."""
    if not isinstance(inputs, Mapping):
        raise InputError(f"the controller's step must return inputs by name, not {inputs!r}")
    for name, value in inputs.items():
        if name not in plant.inputs:
            raise unknown("input", name, plant.inputs, "the controller's step")
        if not (is_number(value) and math.isfinite(value)):
            raise InputError(f"at t = {time:.6g} the controller set {name!r} to {value!r}; it must be a finite number")
    return {
        name: float(min(max(value, plant.inputs[name].bounds[0]), plant.inputs[name].bounds[1]))
        for name, value in inputs.items()
    }


@progress.task("the controlled batch")
def simulate_control(
    plant: Model,
    controller: Any,
    *,
    problem: Problem | None = None,
    samples: Samples = None,
    measurements: Mapping[str, Measurement] | None = None,
    disturbances: Disturbances | None = None,
    seed: int = 0,
    **keywords: Unpack[ProblemKeywords],
) -> ControlledBatch:
    """Run one batch of `plant` under a Controller, or under any object with its `step`.

    samples: the interval between measurements, or their times; a hundred to a batch by default.
    measurements: what is measured, with its noise. By default every state is, exactly.
    disturbances: for a parameter or an input, a random Disturbance or a Profile of its true values.
    problem: the objective and the limits by which the batch is judged, as for `optimize`.
    """
    return Loop(Operation(plant, as_problem(problem, keywords)), samples, measurements, disturbances).run(
        controller, checked_seed(seed)
    )
