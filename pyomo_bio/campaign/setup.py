"""What stays the same throughout a campaign: the problem, the measurements and the method's options."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.readings import OBJECTIVE
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solution import Solution
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, IntegrationError, finite, located, one_of, positive, unknown, whole
from pyomo_bio.estimation.observations import checked_measurements
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names, name_of, names_of
from pyomo_bio.model.timeline import SAME_TIME
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import PROBLEM_KEYS, Problem, ProblemKeywords, as_problem
from pyomo_bio.options import METHODS as TRANSCRIPTIONS
from pyomo_bio.options import SolverOptions, Transcription, checked_seed

CampaignMethod = Literal[
    "pooled",
    "two-step",
    "gradient-correction",
    "extended-correction",
    "weighted-gradient",
    "modifier-adaptation",
    "evolutionary",
]
MOST_PARALLEL = 96  # the wells of a microtitre plate
_DEFAULT_SAMPLES = 24
_DEFAULT_PROBE = 0.005  # of a decision's range
_TOLERANCES = {"parameters": 0.01, "divergence": 0.1}
_ROBUST = {"weight": 0.02, "description": "normal", "switch": 0.01}


class CampaignKeywords(ProblemKeywords, total=False):
    """The fields of a `Problem`, and the keywords of a campaign. `Options` gives the meanings and the defaults."""

    samples: Iterable[float] | None
    measurements: Mapping[str, Measurement] | None
    solver: SolverOptions | None
    method: CampaignMethod
    update: Names
    free: Names
    probe: Mapping[str, float]
    safe_probes: bool
    step_limit: float
    truncation: float
    correction: Literal["linear", "quadratic"]
    weights: Mapping[str, float]
    gradient_weight: float
    gain: float
    history: int
    separation: float
    parallel: int
    exploration: float
    backoff: float
    stop: Literal["parameters", "divergence"]
    tolerance: float
    robust: Mapping[str, Any]
    transcription: Transcription


@dataclass(frozen=True)
class Options:
    """A method and its settings. Each method reads those that concern it."""

    method: str = "pooled"
    update: Iterable[Any] = ()  # the parameters that each batch may change
    free: Iterable[Any] | None = None  # those that `pooled` refits; by default `update` and all with bounds
    probe: Mapping[str, float] = field(default_factory=dict)  # steps by decision; 0.5% of the range by default
    safe_probes: bool = True  # probes keep within the predicted limits
    step_limit: float = 0.3  # the longest move, as a share of each decision's range; inf for none
    truncation: float = 0.05  # the largest relative error that a correction may leave in a final output
    correction: str = "linear"
    weights: Mapping[str, float] | None = None  # of the gradient by each decision, in place of the automatic ones
    gradient_weight: float = 100.0  # of the gradients against the fit, in `weighted-gradient`
    gain: float = 0.5  # of the filter on the modifiers
    history: int = 6  # the most earlier batches that give secants
    separation: float | None = None  # the least relative difference in the objective that makes a secant
    parallel: int = 1  # the batches that `pooled` keeps running side by side
    exploration: float = 1.5  # the optimism of `pooled`, in standard deviations
    backoff: float = 2.0  # its distance from the limits, in standard deviations
    stop: str | None = None
    tolerance: float | None = None
    robust: Mapping[str, Any] | None = None
    transcription: str | None = None

    def __post_init__(self) -> None:
        for key in ("truncation", "gradient_weight", "gain"):
            positive(getattr(self, key), key)
        for key in ("exploration", "backoff", "separation", "tolerance"):
            if getattr(self, key) is not None:
                not_negative(getattr(self, key), key)
        if self.step_limit != math.inf:
            positive(self.step_limit, "step_limit")
        if self.gain > 1:
            raise InputError(f"a filter's gain lies above 0 and at most at 1, not at {self.gain:g}", "gain")
        whole(self.history, "history", 0, 1000)
        whole(self.parallel, "parallel", 1, MOST_PARALLEL)
        one_of(self.correction, ("linear", "quadratic"), "correction")
        if self.transcription is not None:
            one_of(self.transcription, TRANSCRIPTIONS, "transcription")
        if self.stop is not None:
            one_of(self.stop, _TOLERANCES, "stop")
            if self.tolerance is None:
                object.__setattr__(self, "tolerance", _TOLERANCES[self.stop])
        elif self.tolerance is not None:
            raise InputError('a tolerance needs a rule; add stop = "parameters" or "divergence"', "tolerance")
        if self.robust is not None:
            object.__setattr__(self, "robust", _checked_robust(self.robust))
        object.__setattr__(self, "update", names_of(self.update))
        object.__setattr__(self, "free", None if self.free is None else names_of(self.free))


class Setup:
    """The checked keywords of a campaign."""

    def __init__(self, model: Model, seed: int, keywords: Mapping[str, Any], problem: Problem | None = None) -> None:
        for key in keywords.keys() - CampaignKeywords.__annotations__.keys():
            raise unknown("keyword", key, CampaignKeywords.__annotations__)
        self.options = options = Options(**{f.name: keywords[f.name] for f in fields(Options) if f.name in keywords})
        stated = {key: keywords[key] for key in PROBLEM_KEYS if key in keywords}
        self.operation = operation = Operation(model, as_problem(problem, stated))
        self.decisions = operation.decisions
        self.constraints = _scaled_at_start(operation)
        self.outcome_names = [OBJECTIVE, *(constraint.text for constraint in self.constraints)]
        self.movable: Array = np.flatnonzero(self.decisions.lower < self.decisions.upper)
        if not len(self.movable):
            raise InputError("the bounds leave no decision any room; widen them", "optimize.vary")
        self.measurements = checked_measurements(model, keywords.get("measurements"))
        self.samples = _checked_samples(operation, keywords.get("samples"))
        self.update = self._parameters(options.update, "update")
        self.free = None if options.free is None else self._parameters(options.free, "free")
        self.probes = self._by_decision(options.probe, _DEFAULT_PROBE * self.decisions.scales, "probe")
        for index in self.movable:
            name = self.decisions.labels[index].partition("[")[0]
            if positive(self.probes[index], f"probe.{name}") > (self.decisions.upper - self.decisions.lower)[index]:
                raise InputError("the step is wider than the decision's bounds; make it smaller", f"probe.{name}")
        ones = np.ones(len(self.probes))
        self.weights = None if options.weights is None else self._by_decision(options.weights, ones, "weights")
        self.seed, self.solver = checked_seed(seed), keywords.get("solver") or SolverOptions()

    def sample_times(self, horizon: float) -> Array:
        """The samples within a batch of this length, and its end."""
        return np.append(self.samples[self.samples < horizon * (1 - SAME_TIME)], horizon)

    def violations(self, outcome: Array) -> dict[str, float]:
        """By how much an outcome (the objective, then each constrained quantity) breaks constraints. NaN is unread."""
        return {
            constraint.text: constraint.violation(value)
            for constraint, value in zip(self.constraints, outcome[1:].tolist(), strict=True)
            if not math.isnan(value) and constraint.is_broken(value)
        }

    def solve(self, program: Program, scatter: bool = False, default: str = "collocation") -> Solution:
        """Solve from the program's own guess, and with `scatter` from other starts too."""
        solver = self.solver if scatter else replace(self.solver, starts=1)
        return solve(program, self.options.transcription or default, self.seed, solver)

    def _parameters(self, names: Iterable[str], key: str) -> list[str]:
        model = self.operation.model
        for name in names:
            if name not in model.parameters:
                raise unknown("parameter", name, model.parameters, key)
            if name in self.decisions.kinds:
                raise InputError(f"{name!r} is a decision, so it cannot also be estimated", key)
            if model.bounds_of(name)[0] == model.bounds_of(name)[1]:
                raise InputError(f"the bounds of {name!r} leave it no room; widen them, or leave it out", key)
        return list(names)

    def _by_decision(self, given: Mapping[str, float] | None, values: Array, key: str) -> Array:
        for symbol, value in (given or {}).items():
            name = name_of(symbol)
            if name not in self.decisions.slices:
                raise unknown("decision", name, self.decisions.slices, key)
            values[self.decisions.slices[name]] = not_negative(value, f"{key}.{name}")
        return values


def _scaled_at_start(operation: Operation) -> tuple[Constraint, ...]:
    """Batches are ranked against each other, so one scale serves them all: that of the model's first batch."""
    try:
        return tuple(operation.scaled(constraint, operation.decisions.start) for constraint in operation.constraints)
    except IntegrationError:  # a method may need no model, or may mend it from the first readings
        return operation.constraints


def not_negative(value: Any, key: str) -> float:
    if finite(value, key) < 0:
        raise InputError(f"expected zero or more, not {value!r}", key)
    return float(value)


def _checked_robust(given: Mapping[str, Any]) -> dict[str, Any]:
    with located("robust"):
        for key in given.keys() - _ROBUST.keys():
            raise unknown("key", key, _ROBUST)
        robust: dict[str, Any] = {**_ROBUST, **given}
        one_of(robust["description"], ("normal", "bayesian"), "description")
        for key in ("weight", "switch"):
            not_negative(robust[key], key)
    return robust


def _checked_samples(operation: Operation, samples: Iterable[float] | None) -> Array:
    if samples is None:
        return np.linspace(0, operation.decisions.horizon, _DEFAULT_SAMPLES + 1)
    times = np.unique([finite(time, "samples") for time in samples])
    if not len(times) or times[0] < 0:
        raise InputError("give at least one sample time, and none before 0", "samples")
    return times
