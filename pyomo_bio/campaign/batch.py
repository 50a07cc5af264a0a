"""A batch that a method wants, and one that was run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array, plain
from pyomo_bio.campaign.readings import OutcomeReader
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.data.binding import bind, model_of, readings_of
from pyomo_bio.data.logs import Withdrawals
from pyomo_bio.data.run import Run, Series
from pyomo_bio.errors import positive
from pyomo_bio.model.decisions import HORIZON, Constant, Stages, initial_values
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.model.profile import Profile


@dataclass(frozen=True, eq=False)
class Proposal:
    """A batch that a method wants: `kind` is "batch" or "probe".

    forecast: the mean and the sd of the objective and of each limited quantity, if the method knows them.
    """

    vector: Array
    reason: str
    kind: str = "batch"
    forecast: tuple[Array, Array] | None = None


class Batch:
    """A finished batch. `applied` holds all in which it differed from the model, a free horizon included."""

    def __init__(
        self,
        setup: Setup,
        name: str,
        applied: Mapping[str, Any],
        readings: Mapping[str, Series],
        withdrawals: Withdrawals | None = None,
    ) -> None:
        self._setup, self.name, self.readings, self.withdrawals = setup, name, readings, withdrawals
        self.forecast: tuple[Array, Array] | None = None  # that of its proposal, if it was run as asked
        self.settings = {name_of(key): value for key, value in applied.items()}
        self.horizon = setup.decisions.horizon
        if HORIZON not in setup.operation.model.names:
            self.horizon = positive(self.settings.pop(HORIZON, self.horizon), HORIZON)
        self.model: Model = setup.operation.model.with_values(self.settings)
        self.settings = {name: self.model.value_of(name) for name in self.settings}

    @classmethod
    def of_run(cls, setup: Setup, run: Run, asked: Mapping[str, Any] | None = None) -> Batch:
        """Keeps the columns that the campaign reads, in the model's units and under the names of their quantities."""
        run = bind([run], setup.operation.model, setup.measurements)[0]
        found = {name: readings_of(run, name, setup.measurements) for name in setup.measurements}
        for name in setup.outcome_names:
            if name in run.names and name not in found:
                found[name] = run.series(name)
        readings = {name: series for name, series in found.items() if series is not None and len(series.times)}
        ended = {}
        if setup.decisions.free_horizon and readings:
            ended[HORIZON] = max(float(series.times[-1]) for series in readings.values()) or setup.decisions.horizon
        return cls(setup, run.name, {**ended, **(asked or {}), **run.set}, readings, run.withdrawals)

    @classmethod
    def of_record(cls, setup: Setup, record: Mapping[str, Any]) -> Batch:
        readings = {name: _series(item) for name, item in record["readings"].items()}
        taken = record.get("withdrawn")
        withdrawals = taken and Withdrawals(_series(taken["series"]), taken["volume"], tuple(taken["amounts"]))
        batch = cls(setup, f"batch {record['number']}", record["applied"], readings, withdrawals)
        if forecast := record.get("forecast"):
            figures = np.array([forecast.get(name, [None, None]) for name in setup.outcome_names], dtype=float)
            batch.forecast = figures[:, 0], figures[:, 1]
        return batch

    def record(self) -> dict[str, Any]:
        """What was applied and read, for the journal."""
        applied = {
            name: plain(value) if isinstance(value, float | Profile) else str(value)
            for name, value in self.settings.items()
        }
        if self._setup.decisions.free_horizon or self.horizon != self._setup.decisions.horizon:
            applied[HORIZON] = self.horizon
        record = {"applied": applied, "readings": {name: _stored(series) for name, series in self.readings.items()}}
        if taken := self.withdrawals:
            record["withdrawn"] = {"series": _stored(taken.series), "volume": taken.volume, "amounts": [*taken.amounts]}
        return record

    def operated(self, model: Model) -> Model:
        """A model with this batch's settings, and with the samples that were withdrawn from it."""
        return model_of(self.run, model)

    @cached_property
    def digest(self) -> str:
        """Equal for equal readings, whatever file they came from."""
        measured = {name: series for name, series in self.readings.items() if name in self._setup.measurements}
        return digest_of({name: [series.times.tolist(), series.values.tolist()] for name, series in measured.items()})

    @cached_property
    def run(self) -> Run:
        """The readings as a fit takes them."""
        measurements = self._setup.measurements
        columns = {
            item.column or name: replace(self.readings[name], error_column=item.error or "")
            for name, item in measurements.items()
            if name in self.readings
        }
        return Run(self.name, columns, self.settings, withdrawals=self.withdrawals)

    @cached_property
    def vector(self) -> Array:
        """The decisions that come nearest to what was applied: a feed of another shape gives its stages' means."""
        decisions, values = self._setup.decisions, {}
        for name, kind in decisions.kinds.items():
            value = self.horizon if decisions.free_horizon and name == HORIZON else self.model.value_of(name)
            if not isinstance(value, float | Profile):
                value = initial_values(self.model, self.horizon)[name]
            values[name] = _stage_means(value, kind, self.horizon) if isinstance(value, Profile) else value
        return decisions.vector(values)

    @cached_property
    def reader(self) -> OutcomeReader:
        return OutcomeReader(self._setup, self.model, self.horizon, self.readings)

    @cached_property
    def measured(self) -> Array:
        """The objective, then each limited quantity; NaN where the readings do not give it."""
        return self.reader.outcome()


def _stored(series: Series) -> dict[str, Any]:
    arrays = {key: getattr(series, key) for key in ("times", "values", "errors", "censored")}
    return {
        key: array.tolist() if key != "errors" else plain(array) for key, array in arrays.items() if array is not None
    }


def _series(stored: Mapping[str, Any]) -> Series:
    arrays: dict[str, Any] = {
        key: np.array(row, dtype=int if key == "censored" else float) for key, row in stored.items()
    }
    return Series(**arrays)


def _stage_means(profile: Profile, kind: Constant | Stages, horizon: float) -> Any:
    knots = kind.knots(horizon) if isinstance(kind, Stages) else [0.0]
    if (isinstance(kind, Stages) and kind.interpolation == "linear") or tuple(knots) == profile.times:
        return profile
    edges = np.array([*knots, horizon])
    # Between these points the profile is a straight line, so the means are exact even for the pulse of a bolus.
    points = np.union1d(edges, np.clip(profile.times, 0, horizon))
    amounts = np.append(0.0, np.cumsum(profile((points[:-1] + points[1:]) / 2) * np.diff(points)))
    return np.diff(np.interp(edges, points, amounts)) / np.diff(edges)


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]
