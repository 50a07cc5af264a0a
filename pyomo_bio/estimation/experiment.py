"""A run as an experiment for parmest and Pyomo.DoE."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_bio.arrays import Array
from pyomo_bio.data.run import Run
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, located, positive
from pyomo_bio.estimation.observations import Observed, checked_measurements, last_time
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of, names_of
from pyomo_bio.model.user_block import SHORTEST
from pyomo_bio.ode.mesh import find_mesh

_MESH_TOLERANCE = 1e-6
_LABELS = ("experiment_outputs", "measurement_error", "unknown_parameters", "experiment_inputs", "scaling_factor")


class Experiment:
    """A measured `run`, or a planned one that is sampled at `times`, as parmest and Pyomo.DoE take it.

    estimate: the parameters, constant inputs or initial values that are unknown.
    measurements: as in `fit`. Pyomo.DoE and parmest's "SSE_weighted" need their noise stated.
    vary: what Pyomo.DoE may choose, as in `optimize`.
    elements: a count or the edges; by default the integrator's steps at the model's values.
    """

    def __init__(
        self,
        model: Model,
        run: Run | None = None,
        *,
        estimate: Iterable[Any],
        measurements: Mapping[str, Any] | None = None,
        times: Iterable[float] | None = None,
        vary: Mapping[str, Any] | Iterable[Any] = (),
        elements: int | Sequence[float] | None = None,
    ) -> None:
        if (run is None) == (times is None):
            raise InputError("give either a measured `run`, or the `times` of a planned one")
        self._estimate, self._elements = names_of(estimate), elements
        self._measurements = checked_measurements(model, measurements)
        if run is None:
            self._model, self._observed = model, self._planned(model, times)
        else:
            problem = FitProblem(model, run, self._estimate, measurements)
            problem.require_plain()
            self._model, self._observed = problem.models[0], problem.observed[0]
        self._horizon = positive(last_time(self._observed), "times")
        self._vary = dict(vary) if isinstance(vary, Mapping) else dict.fromkeys(names_of(vary))
        self._vary = {name_of(name): kind for name, kind in self._vary.items()}
        with located("estimate"):
            for name in self._estimate:
                if model.settable(name) in self._vary:
                    raise InputError(f"{name!r} cannot be both unknown and chosen; take it out of `vary`")
        for name in {*_LABELS, "predicted"} & set(model.names):
            raise InputError(f"an experiment keeps the name {name!r} for itself; rename it in the model")
        self._labeled = self._build()

    def get_labeled_model(self) -> Any:
        """A new Pyomo model: the components of `Model.block`, `predicted[k, name]` for each reading, and the labels."""
        return self._labeled.clone()

    def _planned(self, model: Model, times: Any) -> list[Observed]:
        simulation = simulate(model, times=times)
        order = np.argsort(simulation.times)
        observed = []
        for name, item in self._measurements.items():
            values, stated = simulation[name][order], item.sd is not None or item.relative is not None
            observed.append(Observed(name, simulation.times[order], values, item.deviations(values), None, stated))
        return observed

    def _build(self) -> Any:
        vary = {**self._vary, **{name: None for name in self._estimate if name not in self._model.parameters}}
        decisions = Decisions(self._model, self._horizon, vary)
        model = self._model.with_values(decisions.named(decisions.start))
        times = np.unique(np.concatenate([item.times for item in self._observed]))
        edges = _steps(model, self._horizon, times) if self._elements is None else self._elements
        top = pyo.ConcreteModel(model.name)
        top.transfer_attributes_from(model.block(self._horizon, elements=edges, vary=vary, times=times.tolist()))
        for name in _LABELS:
            top.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        _start_on_course(top, model)

        labels = np.array(list(top.t))
        readings = [(item, k) for item in self._observed for k in range(len(item.times))]
        top.predicted = pyo.Expression([(number, item.name) for number, (item, _) in enumerate(readings)])
        for number, (item, k) in enumerate(readings):
            output = top.predicted[number, item.name]
            output.set_value(top.component(item.name)[labels[np.argmin(np.abs(labels - item.times[k]))]])
            top.experiment_outputs[output] = float(item.values[k])
            stated = item.noise_is_stated
            if item.sides[k]:
                raise InputError(
                    f"its reading at t = {item.times[k]:g} lies beyond a detection limit, which parmest cannot weigh; "
                    "remove it, or use `fit`",
                    f"measurements.{item.name}",
                )
            if stated and not item.deviations[k] > 0:
                raise InputError(f"it is 0 at t = {item.times[k]:g}; add an `sd`", f"measurements.{item.name}")
            top.measurement_error[output] = float(item.deviations[k]) if stated else None
        for name in self._estimate:
            unknown = top.component(name) if name in model.parameters else top.decisions[name, 0]
            unknown.fix()
            top.unknown_parameters[unknown] = unknown.value
            top.scaling_factor[unknown] = 1 / (abs(unknown.value) or 1.0)
        for (name, _), variable in top.decisions.items():
            variable.fix()  # Pyomo.DoE frees its inputs itself
            if name in self._vary:
                top.experiment_inputs[variable] = None
        return top


def _steps(model: Model, horizon: float, times: Array) -> list[float]:
    """The ends of the integrator's steps, without those that would make too short an element."""
    program = Program("the experiment")
    trajectory = program.trajectory(model, horizon)
    if trajectory.recipe.system.triggers:
        return []  # the block refuses it
    trajectory.at([model.t], times.tolist())
    samples = trajectory.sampler(program.symbols, program.free)(program.guess)
    mesh = find_mesh(trajectory, samples, _MESH_TOLERANCE, None)
    kept = [*times, *samples.settings[:, 0], horizon]
    for q, fractions in zip(samples.settings, mesh.edges, strict=True):
        for time in (q[0] + q[1] * fractions).tolist():
            if np.abs(np.array(kept) - time).min() > 2 * SHORTEST:
                kept.append(time)
    return [float(time) for time in kept]


def _start_on_course(top: Any, model: Model) -> None:
    """Give the states their simulated values, and scale each by its peak."""
    labels = list(top.t)
    simulation = simulate(model, times=labels)
    for row, name in enumerate(model.states):
        state, factor = top.component(name), 1 / float(np.abs(simulation[name]).max() or 1.0)
        state.set_values(dict(zip(labels, simulation[name].tolist(), strict=True)), skip_validation=True)
        top.scaling_factor[state] = factor
        if model.states[name].algebraic:
            continue
        derivative, equations = top.component(f"d{name}/dt"), top.component(f"d{name}/dt_disc_eq")
        top.scaling_factor[top.initial_state[row]] = factor
        for label in labels[1:]:
            derivative[label].value = pyo.value(top.balance[row, label].expr.args[1], exception=False)
            for item in (derivative[label], equations[label], top.balance[row, label]):
                top.scaling_factor[item] = factor * labels[-1]
