"""The Webb-Ramirez method's first step: each run's rates as the controls that track its readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, IntegrationError, finite, located, unknown, whole
from pyomo_bio.estimation.observations import Observed
from pyomo_bio.hybrid.problem import HybridProblem, event_times
from pyomo_bio.hybrid.training import Points
from pyomo_bio.kernels.settings import Integration, StateLimit
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.decisions import Decisions, Stages, initial_values
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.parallel import WorkersLike, run_all

_MOST_STAGES = 25  # by default
_RESOLUTION = 0.005  # of a quantity's size: stages cannot follow a reading more closely, however exact it is
_JUMP = 0.02  # of a stage
_STEP = 1e-3  # of a rate's bounds, for sensitivities (equations 4.10 and 4.11)


@dataclass(frozen=True)
class RateProfiles:
    """The settings of the Webb-Ramirez method.

    stages: of each linear rate profile; by default one for three sample times, and at most 25.
    iterations: of IDP for each run. The first third is rough, and the rest smooths.
    limits: [least, greatest] of a state by name. A measured state is kept near its readings by default.
    state_damping: a fixed weight on the states' curvature (equation 9.1).
    relative_state_damping: instead, the share of the error that the curvature is to cost (equation 9.2).
    weighted: trust each point of a profile as far as the readings are sensitive to it (Algorithm 10).
    measured_inputs: train on the readings of a network's input where it has some, and not on its prediction.
    """

    stages: int | None = None
    iterations: int = 300
    limits: Mapping[Any, Sequence[float]] = field(default_factory=dict)
    state_damping: float = 0.0
    relative_state_damping: float = 0.0
    weighted: bool = True
    measured_inputs: bool = True

    def __post_init__(self) -> None:
        if self.stages is not None:
            whole(self.stages, "stages", 1, 200)
        whole(self.iterations, "iterations", 3, 100_000)
        for key, most in (("state_damping", 1e6), ("relative_state_damping", 1)):
            if not 0 <= finite(getattr(self, key), key) <= most:
                raise InputError(f"expected a number from 0 to {most:g}", key)
        for name, pair in self.limits.items():
            with located(f"limits.{name_of(name)}"):
                if np.shape(pair) != (2,) or finite(pair[0]) >= finite(pair[1]):
                    raise InputError(f"expected [least, greatest], not {pair!r}")


def profile_points(
    problem: HybridProblem, settings: RateProfiles, seed: int, workers: WorkersLike = None
) -> dict[str, Points]:
    for name in map(name_of, settings.limits):
        if name not in problem.model.states:
            raise unknown("state", name, problem.model.states, "profiles.limits")
    results = run_all(partial(_run_points, problem, settings, seed), range(len(problem.runs)), workers, "rate profiles")
    return {
        name: Points.joined([Points(*map(np.array, result[name])) for result in results]) for name in problem.networks
    }


def _run_points(problem: HybridProblem, settings: RateProfiles, seed: int, run: int) -> dict[str, list[Array]]:
    model, horizon = problem.operated(run, problem.open), problem.horizons[run]
    readings = [
        replace(item, deviations=np.hypot(item.deviations, _RESOLUTION * problem.peak(item.name)))
        for item in problem.first_readings(run)
    ]
    sampled = np.unique(np.concatenate([item.times for item in readings]))
    stages = settings.stages or int(np.clip(len(sampled) // 3, 2, _MOST_STAGES))
    limits, edges = _state_limits(problem, model, settings), _edges(problem, model, horizon, stages)
    model = _tracking(problem, model, edges, readings, limits, settings, seed + run)

    # Estimates are far less noisy at the middle of a stage than at its edges.
    middles, length = (edges[1:] + edges[:-1]) / 2, horizon / stages
    inputs, deviations = _sensitivities(problem, model, horizon, readings, middles, limits)
    for item in readings:
        if settings.measured_inputs and item.name in inputs:
            jumps = event_times(model, horizon, item.name)
            inputs[item.name] = _measured(item, jumps, middles, inputs[item.name], length)
    kept = np.diff(edges) > 2 * _JUMP * length
    return {
        name: [
            np.column_stack([inputs[quantity] for quantity in network.inputs])[kept],
            model.value_of(problem.controls[name])(middles[kept]),
            deviations[k, kept] if settings.weighted else np.full(kept.sum(), network.span / 100),
        ]
        for k, (name, network) in enumerate(problem.networks.items())
    }


def _edges(problem: HybridProblem, model: Model, horizon: float, stages: int) -> Array:
    """Equal stages, and a very short one after each jump of a network's input, in which the rates can jump too."""
    inputs = {name for network in problem.networks.values() for name in network.inputs}
    # An input that is no state may be computed from any of them.
    watched = inputs if inputs <= model.states.keys() else [None]
    jumps = sorted({time for name in watched for time in event_times(model, horizon, name)})
    edges, length = np.linspace(0, horizon, stages + 1), horizon / stages
    for time in jumps if len(jumps) <= stages else []:
        if 0 < time < horizon - 4 * _JUMP * length:
            clear = (np.abs(edges - time) > length / 3) | np.isin(edges, [0, horizon])
            clear |= np.isin(edges, [*jumps, *(np.array(jumps) + _JUMP * length)])
            edges = np.union1d(edges[clear], [time, time + _JUMP * length])
    return edges


def _state_limits(problem: HybridProblem, model: Model, settings: RateProfiles) -> dict[str, StateLimit]:
    """Free rates no longer stop when their substrate is gone, so the states are kept from running away."""
    starts, ends = initial_values(model), {}
    for name in model.states:
        if len(seen := problem.pooled(name)):
            seen, room = np.append(seen, starts[name]), problem.peak(name)
            ends[name] = (seen.min() - room / 2, seen.max() + room)
    ends |= {name_of(name): (pair[0], pair[1]) for name, pair in settings.limits.items()}
    return {
        name: StateLimit(low=(low + 1e-3 * (high - low), low), high=(high - 1e-2 * (high - low), high))
        for name, (low, high) in ends.items()
    }


def _tracking(
    problem: HybridProblem,
    model: Model,
    edges: Array,
    readings: Sequence[Observed],
    limits: Mapping[str, StateLimit],
    settings: RateProfiles,
    seed: int,
) -> Model:
    """The model with the rate profiles that follow the readings best."""
    from pyomo_bio.idp.driver import solve_idp
    from pyomo_bio.idp.options import IdpOptions, Step
    from pyomo_bio.idp.problem import ControlProblem, Readings

    stages = Stages(times=edges[:-1].tolist(), interpolation="linear")
    control = ControlProblem(
        model,
        Decisions(model, float(edges[-1]), dict.fromkeys(problem.controls.values(), stages)),
        readings=[Readings(model[item.name], item.times, item.values, item.deviations) for item in readings],
    )
    rough = settings.iterations // 3
    options = IdpOptions(
        first=Step(iterations=rough, random=7),
        second=Step(
            iterations=settings.iterations - rough,
            random=3,
            solo=2,
            pivot=2,
            relative_damping=1e-3,
            state_damping=settings.state_damping,
            relative_state_damping=settings.relative_state_damping,
        ),
        region=0.5,
        region_rule="maximum-delta",
        history=max(settings.iterations // 12, 2),  # the proportion of the thesis's Table 6.1
        region_factor=1.5,
        restarts=1,
        state_limits=limits,
        punishment=0,
    )
    return model.with_values(solve_idp(control, options, seed).decisions)


def _sensitivities(
    problem: HybridProblem,
    model: Model,
    horizon: float,
    readings: Sequence[Observed],
    middles: Array,
    limits: Mapping[str, StateLimit],
) -> tuple[dict[str, Array], Array]:
    """The networks' inputs at the stages' middles, and the standard deviations (rates, stages) of the rates there.

    The thesis thresholds each point's sensitivity by hand. Taken together, the same differences give a covariance,
    which also sees one rate making up for another.
    """
    from pyomo_bio.kernels.batches import Batches

    inputs = list(dict.fromkeys(name for network in problem.networks.values() for name in network.inputs))
    names = list(dict.fromkeys([*(item.name for item in readings), *inputs]))
    times = np.unique(np.concatenate([middles, *(item.times for item in readings)]))
    batches = Batches(model, horizon, outputs=[model[name] for name in names], times=times, state_limits=limits)
    rows = np.concatenate([np.arange(len(batches.values))[batches.rows[name]] for name in problem.controls.values()])
    spans = np.array([network.span for network in problem.networks.values()])
    vectors = np.tile(batches.values, (len(rows) + 1, 1))
    vectors[np.arange(1, len(vectors)), rows] += _STEP * np.repeat(spans, len(middles) + 1)
    samples = batches.run(vectors, Integration(tolerance=1e-8)).samples
    if not np.isfinite(samples[0]).all():
        raise IntegrationError("the rate profiles cannot be integrated closely; narrow the bounds of the rates")

    def read(name: str, at: Array) -> Array:
        return samples[:, np.searchsorted(times, at), names.index(name)]

    scaled = np.hstack([read(item.name, item.times) / item.deviations for item in readings])
    slopes = np.nan_to_num(scaled[1:] - scaled[0]) / _STEP
    # Before any reading, a rate is known only to lie within its bounds.
    covariance = Covariance(slopes.T, prior_precision=1.0).matrix
    halves = np.kron(np.eye(len(spans)), (np.eye(len(middles) + 1)[1:] + np.eye(len(middles) + 1)[:-1]) / 2)
    deviations = np.sqrt(np.sum(halves @ covariance * halves, axis=1)).reshape(len(spans), -1) * spans[:, None]
    return {name: read(name, middles)[0] for name in inputs}, deviations


def _measured(item: Observed, jumps: Sequence[float], times: Array, predicted: Array, reach: float) -> Array:
    """The readings joined by lines where they are dense. Near zero, a predicted substrate is off by decades."""
    index = np.clip(np.searchsorted(item.times, times), 0, len(item.times) - 1)
    before, after = item.times[np.maximum(index - 1, 0)], item.times[index]
    near = np.maximum(np.abs(after - times), np.abs(before - times)) <= reach
    unbroken = np.searchsorted(jumps, np.minimum(before, times)) == np.searchsorted(jumps, np.maximum(after, times))
    return np.where(near & unbroken, np.interp(times, item.times, item.values), predicted)
