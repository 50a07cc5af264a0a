"""Predictions with bands, from the fit's covariance and exact sensitivities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.data.run import draw_readings
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import located, unknown
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.observations import Observed, last_time
from pyomo_bio.estimation.plots import time_label
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names, names_of
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_POINTS = 121


@dataclass(frozen=True, eq=False)
class Band:
    """`lower` to `upper` holds the true course, and `reading_lower` to `reading_upper` a new reading of it.

    They are NaN where the data do not determine the prediction, and the latter also where it is not measured.
    """

    value: Array
    lower: Array
    upper: Array
    reading_lower: Array
    reading_upper: Array


@dataclass(frozen=True, eq=False)
class Prediction(Result):
    times: Array
    bands: dict[str, Band]
    level: float
    _model: Model = field(repr=False)
    _observed: list[Observed] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"times": self.times, "level": self.level, "bands": self.bands}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        frames = [pd.DataFrame({"quantity": name, "t": self.times, **vars(band)}) for name, band in self.bands.items()]
        return pd.concat(frames, ignore_index=True)

    def plot(self) -> Figure:
        labels = [plotting.label(name, self._model.unit_of(name)) for name in self.bands]
        figure, axes = plotting.panels(labels, time_label(self._model))
        order, share = np.argsort(self.times), f"{100 * self.level:g}%"
        for panel, (name, band) in zip(axes, self.bands.items(), strict=True):
            for lower, upper, alpha, what in (
                (band.reading_lower, band.reading_upper, 0.15, "a new reading"),
                (band.lower, band.upper, 0.4, "the course"),
            ):
                shade = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": f"{share} band of {what}"}
                panel.fill_between(self.times[order], lower[order], upper[order], **shade)  # type: ignore[arg-type]
            panel.plot(self.times[order], band.value[order], color="C0", linewidth=1.2)
            for item in self._observed:
                if item.name == name:
                    draw_readings(panel, item.times, item.values, item.sides, "C1")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        return figure


def predict(
    fit: LinearizedFit,
    times: Iterable[float] | None,
    run: str | None,
    changes: Mapping[str, Any],
    names: Names,
    level: float,
) -> Prediction:
    problem, quantile, runs = fit.problem, fit.quantile(level), list(fit.run_models)
    if run is not None and run not in runs:
        raise unknown("run", run, runs, "run")
    index = None if run is None else runs.index(run)
    with located("set"):
        model = (fit.model if run is None else fit.run_models[run]).with_values(changes)
    end = max(map(last_time, problem.observed if index is None else [problem.observed[index]]))
    times = np.linspace(0, end, _POINTS) if times is None else list(times)
    overridden = names_of(changes)
    free = {k: item.name for k, item in enumerate(problem.unknowns) if item.run in (None, index)}
    free = {k: name for k, name in free.items() if name not in overridden}
    simulation = simulate(model, None if any(times) else end, times=times, sensitivities=free.values())
    rows, columns = problem.blocks()[index if problem.independent and index is not None else 0]
    magnitudes = problem.magnitudes(fit.values)[columns]
    covariance = Covariance(fit.jacobian[rows, columns], magnitudes=magnitudes) if len(columns) else None
    measured = list(dict.fromkeys(item.name for observed in problem.observed for item in observed))
    bands = {}
    for name in names_of(names) or measured:
        value, gradients = simulation[name], np.zeros((len(simulation.times), len(problem.unknowns)))
        for k, by in free.items():
            gradients[:, k] = simulation.sensitivities[name][by]
        variance = covariance.variances_of(gradients[:, columns]) if covariance else np.zeros(len(value))
        noise = reading_noise(fit, name, value) if name in measured else np.nan
        near, wide = (quantile * np.sqrt(fit.variance * (variance + extra)) for extra in (0.0, noise**2))
        floor = 0.0 if name in model.states and model.states[name].nonnegative else -np.inf
        bands[name] = Band(value, np.maximum(value - near, floor), value + near, value - wide, value + wide)
    return Prediction(
        simulation.times, bands, level, model, [] if index is None or changes else problem.observed[index]
    )


def reading_noise(fit: LinearizedFit, name: str, values: Array) -> Array:
    """A new reading's deviation. For an error column, that is its typical entry."""
    measurement = fit.problem.measurements[name]
    if measurement.error is None:
        return measurement.deviations(values)
    past = [item.deviations for observed in fit.problem.observed for item in observed if item.name == name]
    return np.full(len(values), np.median(np.concatenate(past)))
