"""A fit, stated as a program."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import bind, model_of
from pyomo_bio.data.run import Run, distinctly_named
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, interval, located, unknown
from pyomo_bio.estimation.batches import Batches, settled, settling_model
from pyomo_bio.estimation.observables import with_observables
from pyomo_bio.estimation.observations import (
    Observed,
    add_curved,
    checked_measurements,
    last_time,
    observe,
    require_columns,
)
from pyomo_bio.estimation.priors import PriorTerm
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import Bounds, Names, name_of, names_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.system import column
from pyomo_bio.ode.trajectory import Shift
from pyomo_bio.options import SolverOptions

MAX_READINGS = 100_000
_SCATTER_FACTOR = 30.0  # half of the other starts lie within this factor of the given value


@dataclass(frozen=True)
class Unknown:
    """One estimated value. `run` is None where all runs share it."""

    label: str
    name: str
    run: int | None
    start: float
    bounds: tuple[float, float]
    log: bool

    def declare(self, program: Program) -> Any:
        factor, (lower, upper) = _SCATTER_FACTOR, self.bounds
        if self.log and lower > 0 and upper < np.inf:  # the other half reach its cube, which should span the bounds
            factor = max(factor, max(upper / self.start, self.start / lower) ** (1 / 3))
        return program.variables(self.label, self.start, lower, upper, log=self.log, scatter_factor=factor)


@dataclass(frozen=True, eq=False)
class FitProgram:
    """A program, with each reading's residual and deviation in it. In least squares those residuals are its own."""

    program: Program
    residuals: ca.SX
    deviations: ca.SX


@dataclass(frozen=True, eq=False)
class Refit:
    """`objective` is -2 log of likelihood and priors, but for a constant: in least squares, the sum of squares."""

    values: dict[str, float]
    residuals: Array
    objective: float


class FitProblem:
    """The checked arguments of `fit`. With `estimate` None, nothing is estimated."""

    def __init__(
        self,
        model: Model,
        runs: Run | Iterable[Run],
        estimate: Names | None = (),
        measurements: Mapping[str, Any] | None = None,
        per_run: Names = (),
        log: Names = (),
        bounds: Mapping[str, Bounds] | None = None,
        prior: Mapping[str, Any] | None = None,
    ) -> None:
        listed = [runs] if isinstance(runs, Run) else list(runs)
        if not listed or not all(isinstance(run, Run) for run in listed):
            raise InputError("a fit needs at least one measured run, as read_run returns it", "runs")
        if not isinstance(prior or {}, Mapping):
            raise InputError("expected distributions by name, as in {'mu_max': Normal(0.4, 0.1)}", "prior")
        checked = checked_measurements(model, measurements, likelihood=True)
        if measurements:
            require_columns(listed, checked)
        self.runs = bind(distinctly_named(listed), model, checked)
        added = with_observables(model, checked, self.runs, has_priors=bool(prior))
        self.model, self.measurements, self._quantity_of = added.model, added.measurements, added.per_run
        self.observed = [observe(run, self.measurements) for run in self.runs]
        self._settle_noise()
        self.models: list[Model] = []
        self.settling: list[Model | None] = []  # the models whose steady states the runs start from
        for number, run in enumerate(self.runs, 1):
            with located(f"runs[{number}].steady"):
                self.settling.append(settling_model(run, self.model))
            with located(f"runs[{number}].set"):
                self.models.append(model_of(run, self.model))
                system_of(self.models[-1])
        self.unknowns: list[Unknown] = []
        if estimate is not None:
            shared, own = names_of(estimate) + added.shared, names_of(per_run) + list(added.per_run)
            self.unknowns = self._unknowns(shared, own, names_of(log) + added.log, bounds or {})
        self.priors: dict[str, PriorTerm] = {}
        self._fixed: dict[str, float] = {}  # unknowns that are held, whose priors still count
        for name, given in (prior or {}).items():
            self._add_prior(name_of(name), given)

    def _add_prior(self, name: str, given: Any) -> None:
        """The name of a per-run value stands for its value in every run."""
        places = [k for k, item in enumerate(self.unknowns) if name in (item.label, item.name)]
        if not places:
            raise unknown("estimated name", name, [item.label for item in self.unknowns], "prior")
        for place in places:
            item = self.unknowns[place]
            with located(f"prior.{name}"):
                if item.label in self.priors:
                    raise InputError(f"{item.label!r} has two priors; keep one")
                term = self.priors[item.label] = PriorTerm(given, item.bounds)
                lower, upper = term.bounds
                if item.log and upper <= 0:
                    raise InputError(f"{name!r} is on a log scale, and this prior has no values above zero")
            start = item.start if lower <= item.start <= upper else min(max(term.median, lower), upper)
            self.unknowns[place] = replace(item, start=start, bounds=term.bounds)

    def require_plain(self) -> None:
        """For the methods that take only least squares, on runs that start from given values at time 0."""
        for run in self.runs:
            if run.begins or run.steady is not None:
                raise InputError(f"only fits and posteriors take `begins` or `steady`, as run {run.name!r} has", "runs")
        for name, measurement in self.measurements.items():
            with located(f"measurements.{name}"):
                measurement.require_plain()

    def _settle_noise(self) -> None:
        """Mark the quantities whose noise comes from error columns. All runs must agree on that."""
        items = [(run, item) for run, observed in zip(self.runs, self.observed, strict=True) for item in observed]
        if sum(len(item.times) for _, item in items) > MAX_READINGS:
            raise InputError(f"a fit may have {MAX_READINGS:,} readings; thin out the densest column", "runs")
        for name, measurement in self.measurements.items():
            stated = {item.noise_is_stated: run.name for run, item in items if item.name == name}
            if len(stated) > 1:
                raise InputError(
                    f"run {stated[True]!r} has an error column for it and run {stated[False]!r} has none; give an `sd`",
                    f"measurements.{name}",
                )
            if True in stated and not measurement.noise_is_stated:
                self.measurements[name] = replace(measurement, error="")

    def refit(self, solver: SolverOptions, seed: int = 0) -> Refit:
        """One verified descent from the starts, as resampling needs it."""
        stated = self.stated("a refit")
        program = stated.program
        if self.is_least_squares:
            sizes = np.concatenate([item.noise.size(item.values) / item.deviations for item in self.items])
            program.least_objective_size = 1e-5 * float(sizes @ sizes)  # a perfect fit is no reason to fail the check
        solution = solve(program, "shooting", seed, replace(solver, starts=1))
        values = {label: float(value[0]) for label, value in solution.values.items()}
        residuals = solution.residuals if self.is_least_squares else evaluate(program, stated.residuals, solution.z)
        return Refit(values, residuals, solution.objective)

    def changed(
        self,
        *,
        starts: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        runs: Sequence[int] | None = None,
        observed: Sequence[list[Observed]] | None = None,
    ) -> FitProblem:
        """A copy with other starts, with some unknowns `fixed` at values, with some of the runs, or other readings."""
        other, starts, fixed = copy.copy(self), starts or {}, fixed or {}
        other.observed = list(observed or self.observed)
        other.unknowns = [replace(item, start=starts.get(item.label, item.start)) for item in self.unknowns]
        if fixed:
            known = copy.copy(self)
            known.unknowns = [item for item in self.unknowns if item.label in fixed]
            other.model = self.model.with_values(known.settings(None, fixed))
            other.models = [model.with_values(known.settings(k, fixed)) for k, model in enumerate(self.models)]
            other.settling = [
                model and model.with_values(known.before(k, fixed)) for k, model in enumerate(self.settling)
            ]
            other.unknowns = [item for item in other.unknowns if item.label not in fixed]
            other._fixed = {**self._fixed, **fixed}
        if runs is not None:
            for group in ("runs", "models", "settling", "observed"):
                setattr(other, group, [getattr(other, group)[index] for index in runs])
            places = {None: None} | {index: place for place, index in enumerate(runs)}
            other.unknowns = [replace(item, run=places[item.run]) for item in other.unknowns if item.run in places]
        return other

    @property
    def independent(self) -> bool:
        """Whether there are several runs that share no unknown."""
        return len(self.runs) > 1 and all(item.run is not None for item in self.unknowns)

    def rows_of_runs(self) -> list[slice]:
        """Each run's place among the residuals."""
        stops = list(accumulate(sum(len(item.times) for item in observed) for observed in self.observed))
        return [slice(start, stop) for start, stop in pairwise([0, *stops])]

    def blocks(self) -> list[tuple[slice, Array]]:
        """The residuals and the unknowns of each part of the fit that has nothing in common with the rest."""
        rows = self.rows_of_runs()
        if not self.independent:
            return [(slice(0, rows[-1].stop), np.arange(len(self.unknowns)))]
        owners = np.array([item.run for item in self.unknowns])
        return [(part, np.flatnonzero(owners == index)) for index, part in enumerate(rows)]

    def magnitudes(self, values: Mapping[str, float]) -> Array:
        """A typical size of each unknown. Its start stands in for an estimate near zero."""
        return np.array([max(abs(values[item.label]), abs(item.start)) or 1.0 for item in self.unknowns])

    def counted(self, residuals: Array) -> int:
        """The readings that tell of the noise: a censored one does so only where the fit contradicts it."""
        return int(((self.by_reading("sides") == 0) | (np.abs(residuals) > self.noise_is_stated)).sum())

    def by_reading(self, field: str) -> Array:
        """A field of every Observed, in the order of the residuals."""
        return np.concatenate([getattr(item, field) for item in self.items])

    @property
    def items(self) -> list[Observed]:
        """Every run's quantities, in the order of the residuals."""
        return [item for observed in self.observed for item in observed]

    @property
    def is_least_squares(self) -> bool:
        return not self.priors and all(item.formula is None and not item.noise.is_laplace for item in self.items)

    @property
    def has_steady_states(self) -> bool:
        return any(self.settling) or bool(np.isinf(self.by_reading("times")).any())

    @property
    def noise_is_stated(self) -> bool:
        return all(self.measurements[item.name].noise_is_stated for run in self.observed for item in run)

    def program(self, name: str = "the fit", shift: Shift | None = None) -> Program:
        """One variable for each unknown, in their order here; in least squares, one residual for each reading too."""
        return self.stated(name, shift).program

    def stated(self, name: str = "the fit", shift: Shift | None = None) -> FitProgram:
        program = Program(name)
        variables = {item.label: item.declare(program) for item in self.unknowns}
        batches, residuals, deviations = Batches(program, shift), [], []
        for index, (run, observed) in enumerate(zip(self.runs, self.observed, strict=True)):
            models = self.models[index], self.settling[index]
            predictions = batches.predictions(run, *models, self.settings(index, variables), observed)
            for item, read in zip(observed, predictions, strict=True):
                own_residuals, own_deviations = item.standardized(read)
                item.add_to(program, own_residuals, own_deviations)
                residuals.append(own_residuals)
                deviations.append(ca.SX(own_deviations))
        for label, value in {**self._fixed, **variables}.items():
            if label in self.priors:
                add_curved(program, self.priors[label].cost(ca.SX(value)), self.priors[label].root(ca.SX(value)))
        stated = FitProgram(program, column(residuals), column(deviations))
        if not self.is_least_squares:
            program.is_likelihood = True
            program.least_objective_size = stated.residuals.numel()  # what the squares add up to, in a good fit
        return stated

    def run_model(self, run: int, values: Mapping[str, float]) -> Model:
        """A run's model at these values by label, with the steady state that it starts from worked out."""
        model, settling, settings = self.models[run], self.settling[run], self.settings(run, values)
        if settling is None:
            return model.with_values(settings)
        return settled(self.runs[run], model, settling, settings, last_time(self.observed[run], model.begins))

    def before(self, run: int, values: Mapping[str, Any]) -> dict[str, Any]:
        """As `settings`, for the time in which the run comes to its steady state."""
        stated = names_of(list(self.runs[run].steady or {}))
        return {name: value for name, value in self.settings(run, values).items() if name not in stated}

    def settings(self, run: int | None, values: Mapping[str, Any]) -> dict[str, Any]:
        """Of the values by label, those that apply to a run (or to all, for None), by the model's names."""
        return {item.name: values[item.label] for item in self.unknowns if item.run in (None, run)}

    def _unknowns(
        self, estimate: list[str], per_run: list[str], log: list[str], bounds: Mapping[str, Bounds]
    ) -> list[Unknown]:
        names = list(dict.fromkeys(estimate + per_run))
        if not names:
            raise InputError("name at least one parameter to estimate", "estimate")
        for name in names:
            with located("estimate" if name in estimate else "per_run"):
                if self.model.settable(name) in self.model.states and self.model.states[name].algebraic:
                    raise InputError(f"{name!r} follows from its equation; estimate a parameter in that instead")
        bounds = {name_of(name): pair for name, pair in bounds.items()}
        for key, listed in (("log", log), ("bounds", list(bounds))):
            for name in listed:
                if name not in names:
                    raise unknown("estimated name", name, names, key)
        unknowns = []
        for name in names:
            limits = interval(bounds[name], f"bounds.{name}") if name in bounds else self.model.bounds_of(name)
            if limits[0] == limits[1]:
                raise InputError(
                    f"the bounds of {name!r} leave it no room; widen them, or do not estimate it", "estimate"
                )
            if name in per_run:
                owners: Sequence[tuple[int | None, str, Model]] = [
                    (index, f"{name}[{run.name}]", self.models[index])
                    for index, run in enumerate(self.runs)
                    if name not in self._quantity_of
                    or any(item.name == self._quantity_of[name] for item in self.observed[index])
                ]
            else:
                self._refuse_if_set(name)
                owners = [(None, name, self.model)]
            for index, label, model in owners:
                start = min(max(_start(model, name), limits[0]), limits[1])
                if name in log and start <= 0:
                    raise InputError(f"{name!r} starts at {start:g}; on a log scale it must start above zero", "log")
                unknowns.append(Unknown(label, name, index, start, limits, name in log))
        return unknowns

    def _refuse_if_set(self, name: str) -> None:
        for run in self.runs:
            if name in map(name_of, run.set):
                raise InputError(
                    f"{name!r} is estimated for all runs, but run {run.name!r} sets it; "
                    "list it in `per_run`, where the run's value is the start, or remove it from the run",
                    "estimate",
                )


def _start(model: Model, name: str) -> float:
    value = model.value_of(name)
    if isinstance(value, float):
        return value
    if isinstance(value, Profile) or name in model.inputs:
        raise InputError(f"the input {name!r} changes in time; estimate a parameter in its formula instead", "estimate")
    return initial_values(model)[name]
