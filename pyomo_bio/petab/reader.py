"""`read_petab`: the tables and the SBML model, joined into one Model with its runs and measurements."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, Series
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.model.building import product, storable, substitute
from pyomo_bio.model.components import Event, Input
from pyomo_bio.model.expressions import TIME, Expression, symbol
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.petab.experiments import Change, Changes, Experiment, read_experiments
from pyomo_bio.petab.files import read_files
from pyomo_bio.petab.formulas import parse
from pyomo_bio.petab.observables import Reading, read_readings
from pyomo_bio.petab.parameters import read_parameters
from pyomo_bio.petab.problem import PetabProblem
from pyomo_bio.sbml.equations import Equations
from pyomo_bio.sbml.events import add_events
from pyomo_bio.sbml.network import Quantity, read_network


def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """The estimation problem of a PEtab YAML file, of format 1 or 2, with an SBML model."""
    with located(file=str(path)):
        return _Reader(Path(path)).problem()


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.files = path, read_files(path)
        self.network = read_network(self.files.model)
        self.names = dict(self.network.names)  # the model's name for each id of the problem
        self._add_aliases()
        self.parameters = read_parameters(self.files.tables["parameter"], self.files.version)
        self._add_parameters()
        self.experiments, self.owners = read_experiments(self.files)
        if not self.owners:
            raise InputError("the problem has no measurement; add some", "measurement_files")
        self.first_targets, later_targets = self._add_targets()
        self.readings = read_readings(self.files, self._lookup)
        with located(file=str(self.files.model)):
            self.equations = Equations(self.network, changed=later_targets)
            self.model = self._model()

    def problem(self) -> PetabProblem:
        names = self._add_observables()
        system_of(self.model)
        readings: dict[str, list[Reading]] = {name: [] for name in self.experiments}
        for owner, reading in zip(self.owners, self.readings, strict=True):
            readings[owner].append(reading)
        variants = {id(reading.variant): reading.variant for reading in self.readings}
        estimated = {self.names[key]: item for key, item in self.parameters.items() if item.estimate}
        return PetabProblem(
            model=self.model,
            runs=[self._run(name, experiment, readings[name], names) for name, experiment in self.experiments.items()],
            measurements={
                names[key]: Measurement(sd=variant.sd, distribution=variant.distribution)
                for key, variant in variants.items()
            },
            estimate=list(estimated),
            log=[name for name, item in estimated.items() if item.log],
            bounds={name: item.bounds for name, item in estimated.items()},
            prior={name: item.prior for name, item in estimated.items() if item.prior is not None},
            _without_nominal=[name for name, item in estimated.items() if not item.is_nominal],
        )

    def _lookup(self, key: str) -> Expression:
        if key == "time" and key not in self.names:
            return symbol(TIME)
        if key not in self.names:
            raise unknown("id", key, self.names)
        return symbol(self.names[key])

    def _add_aliases(self) -> None:
        for row in self.files.tables["mapping"]:
            if row["modelEntityId"] and row["modelEntityId"] != row["petabEntityId"]:
                target = row.reference("modelEntityId", "id of the model", self.network.names)
                self.names[row.id("petabEntityId", self.names)] = self.network.names[target]

    def _quantity(self, key: str) -> Quantity:
        """What the problem gives a value. One that the model lacks is added to it."""
        if key not in self.names:
            self.names[key] = self.network.new_name(key)
            self.network.quantities[self.names[key]] = Quantity("parameter", None, constant=True)
        quantity = self.network.quantities.get(self.names[key])
        if quantity is None or quantity.rule is not None:
            raise InputError(f"the model computes {key!r} itself, so it cannot be given a value; remove it here")
        return quantity

    def _add_parameters(self) -> None:
        for key, item in self.parameters.items():
            with item.row.at("parameterId"):
                self._quantity(key).initial = item.value

    def _add_targets(self) -> tuple[set[str], set[str]]:
        """The names that are set as a run begins, and those that must be states because they change later."""
        formulas = [
            row[column] for row in self.files.tables["observable"] for column in row.cells if "Formula" in column
        ]
        words = set(re.findall(r"\w+", " ".join(formulas)))
        first, later = set[str](), set[str]()
        for experiment in self.experiments.values():
            for period, changes in enumerate(experiment.values()):
                for key, change in changes.items():
                    with change.row.at(change.column):
                        if key not in self.names and key not in words:
                            raise unknown("target", key, self.names)
                        if key in self.parameters:
                            raise InputError(f"{key!r} is in the parameter table too; remove it from one of them")
                        self._quantity(key)
                    # In format 1 a condition states all its constants afresh, so none is carried over.
                    (later if period and self.files.version == 2 else first).add(self.names[key])
        targets = first | later
        for key, name in self.names.items():
            if name in targets and self.network.quantities[name].initial is None:
                is_carried = self.files.version == 2 or self.network.quantities[name].kind == "species"
                for run, experiment in self.experiments.items():
                    periods = list(experiment.values())
                    if any(key not in changes for changes in (periods[:1] if is_carried else periods)):
                        raise InputError(f"{key!r} has no value as {run!r} begins; give it one in the model")
                self.network.quantities[name].initial = 0.0  # every run replaces it
        return first, later

    def _model(self) -> Model:
        """A constant that conditions set becomes an input, since a run can give an input a formula."""
        model = self.equations.model()
        add_events(model, self.equations)
        for name in sorted(self.first_targets - model.states.keys() - self.equations.amounts.keys()):
            if name in model.parameters:
                model.inputs[name] = Input(model.parameters.pop(name).value)
            else:
                model.inputs[name] = Input(model.definitions.pop(name).expression)
        for key, item in self.parameters.items():
            if (name := self.names[key]) in model.parameters:
                model.parameters[name] = replace(model.parameters[name], bounds=item.bounds)
        return model

    def _add_observables(self) -> dict[int, str]:
        """A definition for each variant, numbered where an observable has several. Returns their names."""
        variants = {id(reading.variant): reading.variant for reading in self.readings}
        totals, seen = Counter(variant.observable for variant in variants.values()), Counter[str]()
        names = {}
        for key, variant in variants.items():
            wanted = variant.observable
            seen[wanted] += 1
            names[key] = self.network.new_name(f"{wanted}_{seen[wanted]}" if totals[wanted] > 1 else wanted)
            self.model.define(names[key], storable(variant.formula))
        return names

    def _settings(self, changes: Changes, time: float) -> dict[str, Expression]:
        """The changes by the model's names. Unlike an SBML event, a new volume leaves concentrations as they are."""
        settings = {self.names[key]: self._value(change, time) for key, change in changes.items()}
        for name in settings.keys() & self.equations.amounts.keys():
            size = self.equations.after(self.network.quantities[name].compartment, settings)
            settings[self.equations.amounts[name]] = product([settings.pop(name), size])
        return settings

    def _value(self, change: Change, time: float) -> Expression:
        with change.row.at(change.column) as text:
            return storable(substitute(parse(text, self._lookup), {TIME: time}))

    def _run(self, name: str, experiment: Experiment, readings: list[Reading], names: dict[int, str]) -> Run:
        periods = {time: changes for time, changes in experiment.items() if math.isfinite(time)} or {0.0: {}}
        begins, *later = periods
        for reading in readings:
            with reading.row.at("time"):
                if reading.time < begins:
                    raise InputError(f"{name!r} begins at {begins:g}, after this measurement; correct one of them")
        settings, steady = self._settings(periods[begins], begins), None
        if -math.inf in experiment:
            steady = self._settings(experiment[-math.inf], begins)
            if self.files.version == 2:  # what is not set again stays as it was
                settings = {key: value for key, value in steady.items() if key in self.model.inputs} | settings
        columns: dict[str, list[Reading]] = {column: [] for column in names.values()}
        for reading in sorted(readings, key=lambda reading: reading.time):
            columns[names[id(reading.variant)]].append(reading)
        return Run(
            name,
            {column: _series(items) for column, items in columns.items()},
            set=settings,
            source=readings[0].row.file,
            notes=self._notes(),
            begins=begins,
            steady=steady,
            events=tuple(Event((time,), self._settings(periods[time], time), read_after=True) for time in later),
        )

    def _notes(self) -> tuple[str, ...]:
        kinds = {item.row["initializationPriorType"] for item in self.parameters.values() if item.estimate}
        if kinds <= {"", "parameterScaleUniform"}:
            return ()
        return ("The initialization priors are not used: the starts are scattered within the bounds.",)


def _series(readings: list[Reading]) -> Series:
    times, values, errors = np.array([(item.time, item.value, item.sd) for item in readings]).reshape(-1, 3).T
    if readings and readings[0].variant.distribution.startswith("log"):
        errors = errors * values  # a run's errors are in the readings' own unit
    rows = np.array([item.row.line for item in readings]) if readings else None
    return Series(times, values, errors=None if np.isnan(errors).all() else errors, rows=rows)
