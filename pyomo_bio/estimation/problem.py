"""A weighted least-squares fit, stated as a program."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import bind, model_of
from pyomo_bio.data.run import Run, distinctly_named
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, interval, located, unknown
from pyomo_bio.estimation.observations import Observed, checked_measurements, last_time, observe, require_columns
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import Bounds, Names, name_of, names_of
from pyomo_bio.model.profile import Profile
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
        return program.variables(self.label, self.start, *self.bounds, log=self.log, scatter_factor=_SCATTER_FACTOR)


class FitProblem:
    """The checked arguments of `fit`."""

    def __init__(
        self,
        model: Model,
        runs: Run | Iterable[Run],
        estimate: Names = (),
        measurements: Mapping[str, Any] | None = None,
        per_run: Names = (),
        log: Names = (),
        bounds: Mapping[str, Bounds] | None = None,
    ) -> None:
        listed = [runs] if isinstance(runs, Run) else list(runs)
        if not listed or not all(isinstance(run, Run) for run in listed):
            raise InputError("a fit needs at least one measured run, as read_run returns it", "runs")
        self.measurements = checked_measurements(model, measurements)
        if measurements:
            require_columns(listed, self.measurements)
        self.model, self.runs = model, bind(distinctly_named(listed), model, self.measurements)
        self.observed = [observe(run, self.measurements) for run in self.runs]
        self._settle_noise()
        self.models = []
        for number, run in enumerate(self.runs, 1):
            with located(f"runs[{number}].set"):
                self.models.append(model_of(run, model))
                system_of(self.models[-1])
        self.unknowns = self._unknowns(names_of(estimate), names_of(per_run), names_of(log), bounds or {})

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

    def refit(self, solver: SolverOptions, seed: int = 0) -> tuple[dict[str, float], Array]:
        """The estimates and the residuals of one verified descent from the starts, as resampling needs them."""
        program = self.program("a refit")
        readings = self.by_reading("values") / self.by_reading("deviations")
        program.least_objective_size = 1e-5 * float(readings @ readings)  # a perfect fit is no reason to fail the check
        solution = solve(program, "shooting", seed, replace(solver, starts=1))
        return {label: float(value[0]) for label, value in solution.values.items()}, solution.residuals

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
            other.unknowns = [item for item in other.unknowns if item.label not in fixed]
        if runs is not None:
            for group in ("runs", "models", "observed"):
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
        return np.concatenate([getattr(item, field) for observed in self.observed for item in observed])

    @property
    def noise_is_stated(self) -> bool:
        return all(self.measurements[item.name].noise_is_stated for run in self.observed for item in run)

    def program(self, name: str = "the fit", shift: Shift | None = None) -> Program:
        """One variable for each unknown, and one residual for each reading, both in their order here."""
        program = Program(name)
        variables = {item.label: item.declare(program) for item in self.unknowns}
        for index, (run, model, observed) in enumerate(zip(self.runs, self.models, self.observed, strict=True)):
            settings = self.settings(index, variables)
            trajectory = program.trajectory(
                model, last_time(observed), settings, shift=shift, label=f"run {run.name!r}"
            )
            for item in observed:
                program.add_residuals(item.residuals(trajectory))
        return program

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
                    (index, f"{name}[{run.name}]", self.models[index]) for index, run in enumerate(self.runs)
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
