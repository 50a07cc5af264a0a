"""What is believed of a batch's values before its own readings are seen."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from pyomo_bio.advice.past import Past
from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, located, positive, unknown
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.model.building import names_in
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import name_of
from pyomo_bio.model.timeline import time_setters
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.probability.distributions import Disturbance
from pyomo_bio.probability.joint import Marginal
from pyomo_bio.uncertainty.descriptions import for_model

# Standard deviations, as shares of a value:
_UNDESCRIBED = 0.3  # of a parameter of which nothing is said; the controllers' estimators assume the same
_BETWEEN_BATCHES = 0.1  # a fit tells the mean of earlier batches, from which this one differs
_INITIAL = 0.1  # of a measured state at the start
_WIDEST = 1.0  # a fit's standard error beyond this says only that the value is not known
_NUISANCE = 1.0  # of a reading's unknown noise or scale
MAX_ESTIMATED = 60


@dataclass(eq=False)
class Prior:
    """A normal distribution of the values, or where `log` of their logarithms.

    mean, sd: (names), on that scale. correlation: (names, names).
    """

    names: list[str] = field(default_factory=list)
    log: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    mean: Array = field(default_factory=lambda: np.zeros(0))
    sd: Array = field(default_factory=lambda: np.zeros(0))
    correlation: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def add(self, names: Sequence[str], log: Any, mean: Any, covariance: Array) -> None:
        """More values, which are independent of those so far."""
        sd = np.sqrt(np.diag(covariance))
        self.names += names
        self.log, self.mean = np.append(self.log, log).astype(bool), np.append(self.mean, mean)
        self.sd = np.append(self.sd, sd)
        self.correlation = linalg.block_diag(self.correlation, covariance / np.outer(sd, sd))

    def add_one(self, model: Model, name: str, share: float) -> None:
        """Around the model's value, with this share of it as the sd."""
        value, log, size = _placed(model, name)
        self.add([name], log, np.log(value) if log else value, np.array([[share * (1.0 if log else size)]]) ** 2)

    @property
    def centre(self) -> dict[str, float]:
        values = np.where(self.log, np.exp(np.where(self.log, self.mean, 0)), self.mean)
        return dict(zip(self.names, values.tolist(), strict=True))

    def scores(self, values: Mapping[str, Any]) -> ca.SX:
        """How many of its own standard deviations each value lies from the mean."""
        scaled = [ca.log(values[name]) if log else values[name] for name, log in zip(self.names, self.log, strict=True)]
        return (ca.vertcat(ca.SX(0, 1), *scaled) - self.mean) / self.sd

    def residuals(self, values: Mapping[str, Any]) -> ca.SX:
        """A column whose squares add up to -2 log density."""
        # The ridge keeps values that a fit could hardly tell apart from making the matrix singular.
        root = np.linalg.cholesky(self.correlation + 1e-9 * np.eye(len(self.names)))
        return ca.sparsify(ca.DM(np.linalg.inv(root)), 1e-14) @ self.scores(values)


def _placed(model: Model, name: str) -> tuple[float, bool, float]:
    """A value, whether it is taken to stay above zero, and its typical size."""
    value = model.value_of(name)
    if not isinstance(value, float):
        if name not in model.states:
            raise InputError(f"the input {name!r} changes in time; estimate a factor on it instead", "estimate")
        value = initial_values(model)[name]
    lower, upper = model.bounds_of(name)
    log = value > 0 and not -np.inf < lower < 0
    return value, log, abs(value) or (upper - lower if np.isfinite(upper - lower) else 1.0)


def with_typical_runs(fit: Fit) -> Model:
    """The fitted model, with the mean of each value that every run had its own of."""
    return fit.model.with_values({name: float(np.mean(values)) for name, values in _per_run(fit).items()})


def _per_run(fit: Fit) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for item in linearization_of(fit).problem.unknowns:
        if item.run is not None:
            found.setdefault(item.name, []).append(fit.parameters[item.label].value)
    return found


def prior_of(
    past: Past,
    operation: Operation,
    fit: Fit | None,
    uncertain: Any,
    estimate: Sequence[str],
    doubt: Mapping[str, float],
) -> tuple[Prior, dict[str, Disturbance], list[str]]:
    """The prior, the known disturbances, and notes. The first description of a value holds."""
    model, decided = past.model, list(operation.decisions.kinds)
    prior, notes = Prior(), []
    disturbances = _add_described(prior, model, uncertain, decided) if uncertain else {}
    if fit is not None:
        _add_fitted(prior, model, fit, [*prior.names, *disturbances, *decided])
    with located("estimate"):
        for name in map(model.settable, estimate):
            if name in decided or name in disturbances:
                raise InputError(f"{name!r} is decided or disturbed, so it cannot be estimated too; remove it")
    if not (estimate or prior.names):
        estimate = _likely_to_differ(model, operation, disturbances)
        if estimate:
            notes.append(f"Nothing says what is uncertain, so {', '.join(estimate)} are; `estimate` names others.")
    shares = dict.fromkeys(estimate, _UNDESCRIBED)
    shares |= dict.fromkeys((name for name in model.parameters if name not in operation.model.names), _NUISANCE)
    for name in measured_states(past):
        initial = model.value_of(name)
        follows = not isinstance(initial, float) and names_in(initial) & {*prior.names, *shares}
        if not follows and _placed(model, name)[0]:
            shares.setdefault(name, _INITIAL)
    doubt = {name_of(key): positive(sd, f"doubt.{name_of(key)}") for key, sd in doubt.items()}
    for name in doubt.keys() - {*prior.names, *shares, *model.states}:
        raise unknown("state or estimated name", name, [*prior.names, *shares, *model.states], "doubt")
    for name, share in (dict.fromkeys(doubt, _INITIAL) | shares).items():
        if name in model.states and model.states[name].algebraic:
            raise InputError(f"{name!r} follows from its equation; name a parameter in that instead", "estimate")
        if name not in prior.names:
            prior.add_one(model, name, share)
    for name, sd in doubt.items():
        index = prior.names.index(name)
        prior.sd[index] = sd / prior.centre[name] if prior.log[index] else sd
    if len(prior.names) > MAX_ESTIMATED:
        raise InputError(
            f"at most {MAX_ESTIMATED} values can be estimated, not {len(prior.names)}; name fewer", "estimate"
        )
    return prior, disturbances, notes


def measured_states(past: Past) -> list[str]:
    """The differential states that the measured quantities are made of."""
    model = past.model
    output = system_of(model).output([model[item.name] for item in past.observed])
    read = set(output.jac_sparsity(0, 1).get_col())
    return [name for index, (name, state) in enumerate(model.states.items()) if index in read and not state.algebraic]


def _add_described(prior: Prior, model: Model, uncertain: Any, decided: list[str]) -> dict[str, Disturbance]:
    """Each distribution counts by its first two moments."""
    joint, disturbances = for_model(uncertain, model, decided)
    for part in joint.parts:
        draws = part.typical
        positives = draws.min(axis=0) > 0
        logs = np.log(np.where(positives, draws, 1.0))
        log = np.array([positives[k] and _skew(logs[:, k]) < _skew(draws[:, k]) for k in range(len(part.names))])
        scaled = np.where(log, logs, draws)
        mean, covariance = scaled.mean(axis=0), np.atleast_2d(np.cov(scaled.T))
        if not isinstance(part, Marginal):  # it comes from earlier batches
            covariance = covariance + np.diag(_BETWEEN_BATCHES * np.where(log, 1.0, mean)) ** 2
        prior.add(part.names, log, mean, covariance)
    return disturbances


def _skew(draws: Array) -> float:
    return float(abs(np.mean((draws - draws.mean()) ** 3)) / draws.std() ** 3)


def _add_fitted(prior: Prior, model: Model, fit: Fit, left_out: Collection[str]) -> None:
    unknowns = linearization_of(fit).problem.unknowns
    shared = {item.name: k for k, item in enumerate(unknowns) if item.run is None and item.name not in left_out}
    shared = {name: k for name, k in shared.items() if name not in model.inputs or _is_constant(model, name)}
    known = {name: k for name, k in shared.items() if np.isfinite(fit.covariance[k, k])}
    if known:
        values, log, sizes = map(np.array, zip(*(_placed(model, name) for name in known), strict=True))
        covariance = fit.covariance[np.ix_(list(known.values()), list(known.values()))] / np.outer(sizes, sizes)
        shrink = _WIDEST / np.maximum(np.sqrt(np.diag(covariance)), _WIDEST)
        covariance = covariance * np.outer(shrink, shrink) + _BETWEEN_BATCHES**2 * np.eye(len(known))
        units = np.where(log, 1.0, sizes)
        mean = np.where(log, np.log(np.where(log, values, 1.0)), values)
        prior.add(list(known), log, mean, covariance * np.outer(units, units))
    shares = {name: _UNDESCRIBED for name in (*shared, *fit.held) if "[" not in name}
    for name, own in _per_run(fit).items():
        spread = np.std(own) / (abs(np.mean(own)) or 1.0)
        shares[name] = min(float(np.hypot(spread, _BETWEEN_BATCHES)), _WIDEST)
    for name, share in shares.items():
        if name not in (*prior.names, *left_out) and (name not in model.inputs or _is_constant(model, name)):
            prior.add_one(model, name, share)


def _is_constant(model: Model, name: str) -> bool:
    return isinstance(model.value_of(name), float)


def _likely_to_differ(model: Model, operation: Operation, disturbed: Collection[str]) -> list[str]:
    """The parameters that have bounds, or else all; but none that only states the problem, or that sets a time."""
    system = system_of(model)
    stated = [operation.final, *(constraint.quantity for constraint in operation.constraints)]
    left_out = {*operation.decisions.kinds, *disturbed, *time_setters(model)}.union(*map(names_in, stated))
    acting = [system.parameters[index] for index in system.acting_parameters]
    free = [name for name in acting if name not in left_out and np.ptp(model.bounds_of(name)) > 0]
    bounded = [name for name in free if np.isfinite(model.bounds_of(name)).any()]
    return bounded or [name for name in free if model.value_of(name)]
