"""A run's readings, matched to the model's quantities and weighted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import columns_of, readings_of
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.estimation.censoring import censored_residual
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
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

    @property
    def sides(self) -> Array:
        return np.zeros(len(self.times), dtype=int) if self.censored is None else self.censored

    def residuals(self, trajectory: Trajectory) -> ca.SX:
        """(predicted - measured) / deviation, as a column. The squares add up to -2 log likelihood."""
        predicted = trajectory.at([trajectory.recipe.model[self.name]], self.times.tolist()).T
        residuals = (predicted - self.values) / self.deviations
        for index in np.flatnonzero(self.sides).tolist():
            sign = -float(self.sides[index])
            beyond = sign * residuals[index]
            # With no scale for the noise, only a prediction on the wrong side of the limit can count.
            residuals[index] = sign * (censored_residual(beyond) if self.noise_is_stated else ca.fmax(beyond, 0))
        return residuals


def checked_measurements(model: Model, measurements: Mapping[str, Any] | None) -> dict[str, Measurement]:
    """Measurements by quantity. With none given, every state is measured with weight 1."""
    checked = {}
    for key, measurement in (measurements or {name: Measurement() for name in model.states}).items():
        name = name_of(key)
        with located(f"measurements.{name}"):
            if name not in model.states and name not in model.definitions:
                raise unknown("state or definition", name, [*model.states, *model.definitions])
            if not isinstance(measurement, Measurement):
                raise InputError(f"expected a Measurement, such as Measurement(sd=0.1), not {measurement!r}")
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
        deviations = measurement.deviations(series.values, series.errors)
        from_file = measurement.sd is None and measurement.relative is None and series.errors is not None
        if from_file and not (deviations > 0).all():
            raise InputError(
                f"run {run.name!r}, column {column!r} has no error above zero at t = "
                f"{series.times[~(deviations > 0)][0]:g}; fill the error column, or give an `sd`",
                f"measurements.{name}",
            )
        if not deviations.all():
            raise InputError(
                f"run {run.name!r}, column {column!r} reads 0 at t = {series.times[deviations == 0][0]:g}, so relative "
                "noise would give it infinite weight; add an `sd` as the noise near zero",
                f"measurements.{name}",
            )
        stated = measurement.noise_is_stated or from_file
        observed.append(Observed(name, series.times, series.values, deviations, series.censored, stated))
    if not observed:
        raise InputError(
            f"run {run.name!r} has no reading of {', '.join(measurements)}; its columns are {run.names}. "
            "Name the columns as the model names its states, or give each one's `column`",
            "measurements",
        )
    return observed


def last_time(observed: Sequence[Observed]) -> float:
    """A run ends at its last reading; one that was read at time 0 alone still needs a length."""
    return max(float(item.times[-1]) for item in observed) or 1.0
