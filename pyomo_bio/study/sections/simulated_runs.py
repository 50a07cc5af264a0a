"""[simulated_runs]: noisy runs of the [plant], which stand in for measured ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.data.run import Run, Series
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.errors import InputError, finite, located, positive, whole
from pyomo_bio.study.schema import Table

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study

MAX_SAMPLES = 10_000


class Spec(Table):
    set: list[dict[str, Any]]
    samples: dict[str, int]
    noise: float = 0.0


def runs_of(study: Study, seed: int) -> list[Run]:
    """The study's measured runs, or else those that it simulates."""
    if not study.has("simulated_runs"):
        return study.runs
    spec, plant = study.section("simulated_runs"), study.plant
    horizon = positive(study.section("batch").horizon, "batch.horizon")
    with study.locating("simulated_runs"):
        if study.has("runs"):
            raise InputError("the study has [[runs]] too; remove one of the two, so that no data are mixed")
        if not 0 <= finite(spec.noise, "noise") <= 1:
            raise InputError("give the noise as a share of each value, from 0 to 1", "noise")
        grids = {}
        for name, count in spec.samples.items():
            with located(f"samples.{name}"):
                plant[name]
                if whole(count, "", 0, MAX_SAMPLES):
                    grids[name] = np.round(np.arange(1, count + 1) / count, 12) * horizon
        if not grids or not spec.set:
            raise InputError("give at least one run in `set`, and one quantity in `samples`")
        times = np.unique(np.concatenate(list(grids.values())))
        measurements, runs = study.measurements or {}, []
        for number, settings in enumerate(spec.set, 1):
            with located(f"set[{number}]"):
                simulation = simulate(plant.with_values(settings), times=times)
            columns = {}
            for name, grid in grids.items():
                # A stream for each series, so that sampling one quantity less often leaves the others' noise alone.
                random = np.random.default_rng([seed, number, *name.encode()])
                values = simulation[name][np.searchsorted(times, grid)] * random.normal(1, spec.noise, len(grid))
                columns[getattr(measurements.get(name), "column", None) or name] = Series(grid, values)
            runs.append(Run(f"simulated {number}", columns, settings))
    return runs


def measurements_of(study: Study) -> dict[str, Any] | None:
    """[measurements], without the quantities that are simulated with no samples."""
    if not study.has("simulated_runs") or not study.measurements:
        return study.measurements
    samples = study.section("simulated_runs").samples
    return {name: item for name, item in study.measurements.items() if samples.get(name) != 0}
