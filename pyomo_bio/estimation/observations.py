"""A run's readings, matched to the model's quantities and weighted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import columns_of, readings_of
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, Series
from pyomo_bio.engine.program import Program
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.estimation.noise import Noise
from pyomo_bio.model.expressions import Expression, symbol
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.ode.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Observed:
    """The readings of one quantity in one run."""

    name: str
    times: Array
    values: Array
    deviations: Array
    censored: Array | None = None  # -1 where the truth is below the value, and 1 where it is above
    noise_is_stated: bool = True
    noise: Noise = field(default_factory=Noise)
    # A formula for the noise, whose variance adds to that of `floor`. Until it is fitted, `deviations` are NaN.
    formula: Expression | None = None
    floor: Array | None = None
    weight: float = 1.0  # how often the readings count

    @property
    def sides(self) -> Array:
        return np.zeros(len(self.times), dtype=int) if self.censored is None else self.censored

    @property
    def expressions(self) -> list[Expression]:
        """What must be read from a trajectory: the quantity, and the formula of its noise if it has one."""
        return [symbol(self.name)] + ([] if self.formula is None else [self.formula])

    def residuals(self, trajectory: Trajectory) -> ca.SX:
        """(predicted - measured) / deviation, as a column. For normal noise the squares are -2 log likelihood."""
        return self.standardized(trajectory.at(self.expressions, self.times.tolist()))[0]

    def standardized(self, read: ca.SX) -> tuple[ca.SX, Any]:
        """The residuals and the deviations, from the values (expressions, readings) of `expressions`."""
        deviations: Any = self.deviations
        if self.formula is not None:
            deviations = read[1, :].T if self.floor is None else ca.sqrt(read[1, :].T ** 2 + self.floor**2)
        residuals = self.noise.difference(read[0, :].T, self.values) / deviations
        for index in np.flatnonzero(self.sides).tolist():
            sign = -float(self.sides[index])
            beyond = sign * residuals[index]
            # With no scale for the noise, only a prediction on the wrong side of the limit can count.
            residuals[index] = sign * (self.noise.censored(beyond) if self.noise_is_stated else ca.fmax(beyond, 0))
        return residuals, deviations

    def add_to(self, program: Program, residuals: ca.SX, deviations: Any) -> None:
        """Add -2 log likelihood to the objective, but for a constant."""
        exact = np.flatnonzero(self.sides == 0).tolist()
        roots = ca.SX(residuals)
        if self.noise.is_laplace and exact:
            roots[exact] = self.noise.root(residuals[exact])
        program.add_residuals(roots if self.weight == 1 else self.weight**0.5 * roots)
        if self.formula is not None and exact:
            logs = ca.log(deviations[exact])
            add_curved(program, 2 * self.weight * ca.sum1(logs), self.weight**0.5 * logs)


def add_curved(program: Program, cost: ca.SX, roots: ca.SX) -> None:
    """Add a cost, and tell the search that it curves as the squares of `roots` do. Those cancel in the objective."""
    program.add_residuals(roots)
    program.minimize(cost - ca.sumsqr(roots))


def checked_measurements(
    model: Model, measurements: Mapping[str, Any] | None, likelihood: bool = False
) -> dict[str, Measurement]:
    """Measurements by quantity. With none given, every state is measured with weight 1.

    likelihood: whether the method takes more than named quantities with normal noise of a given size.
    """
    checked = {}
    for key, measurement in (measurements or {name: Measurement() for name in model.states}).items():
        name = name_of(key)
        with located(f"measurements.{name}"):
            is_named = name in model.states or name in model.definitions
            if not is_named and getattr(measurement, "formula", None) is None:
                raise unknown("state or definition", name, [*model.states, *model.definitions])
            if not isinstance(measurement, Measurement):
                raise InputError(f"expected a Measurement, such as Measurement(sd=0.1), not {measurement!r}")
            if not likelihood:
                measurement.require_plain()
        checked[name] = measurement
    return checked


def require_columns(runs: Sequence[Run], measurements: Mapping[str, Measurement]) -> None:
    """Refuse a measurement whose column is in no run."""
    known = dict.fromkeys(column for run in runs for column in run.names)
    for name, measurement in measurements.items():
        if not any(run.matches(measurement.column or name, columns_of(measurements)) for run in runs):
            raise unknown("data column", measurement.column or name, known, f"measurements.{name}.column")


def observe(run: Run, measurements: Mapping[str, Measurement]) -> list[Observed]:
    """The run must be in the model's units already; see `data.binding.bind`."""
    observed = []
    for name, measurement in measurements.items():
        column = measurement.column or name
        series = readings_of(run, name, measurements)
        if series is None or not len(series.times):
            continue
        with located(f"measurements.{name}"):
            observed.append(_observed(name, measurement, series, f"run {run.name!r}, column {column!r}"))
        if series.times[0] < run.begins:
            raise InputError(
                f"run {run.name!r} begins at {run.begins:g}, but {column!r} is read at {series.times[0]:g}; "
                "remove that reading, or let the run begin earlier",
                "runs",
            )
    if not observed:
        raise InputError(
            f"run {run.name!r} has no reading of {', '.join(measurements)}; its columns are {run.names}. "
            "Name the columns as the model names its states, or give each one's `column`",
            "measurements",
        )
    return observed


def _observed(name: str, measurement: Measurement, series: Series, place: str) -> Observed:
    noise, errors = Noise.named(measurement.distribution), series.errors
    if noise.is_log:
        if (series.values <= 0).any():
            raise InputError(
                f"{place} is not above zero at t = {series.times[series.values <= 0][0]:g}, so it has no logarithm; "
                "give a `detection_limit`, or use normal noise"
            )
        errors = None if errors is None else errors / series.values
    # What is left of the noise without a formula and a distribution.
    numbers = Measurement(
        sd=None if measurement.sd_is_formula else measurement.sd, relative=measurement.relative, error=measurement.error
    )
    deviations = numbers.deviations(series.values, errors)
    if measurement.sd_is_formula:
        return Observed(
            name,
            series.times,
            series.values,
            np.full(len(deviations), np.nan),
            series.censored,
            noise=noise,
            formula=as_expression(measurement.sd),
            floor=np.nan_to_num(deviations) if numbers.relative or (numbers.error and errors is not None) else None,
        )
    from_file = measurement.sd is None and measurement.relative is None and errors is not None
    if from_file and not (deviations > 0).all():
        raise InputError(
            f"{place} has no error above zero at t = {series.times[~(deviations > 0)][0]:g}; "
            "fill the error column, or give an `sd`"
        )
    if not deviations.all():
        raise InputError(
            f"{place} reads 0 at t = {series.times[deviations == 0][0]:g}, so relative "
            "noise would give it infinite weight; add an `sd` as the noise near zero"
        )
    stated = measurement.noise_is_stated or from_file
    return Observed(name, series.times, series.values, deviations, series.censored, stated, noise)


def last_time(observed: Sequence[Observed], begins: float = 0.0) -> float:
    """A run ends at its last reading; one that was read only as it began, or at rest, still needs a length."""
    last = max(float(item.times[np.isfinite(item.times)].max(initial=begins)) for item in observed)
    return last if last > begins else begins + 1.0
