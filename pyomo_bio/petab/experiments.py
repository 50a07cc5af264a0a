"""PEtab's conditions and experiments, in one form for both formats."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_bio.errors import InputError
from pyomo_bio.petab.files import Files, Row

_NOT_TARGETS = ("conditionId", "conditionName")


@dataclass(frozen=True)
class Change:
    """The cell that holds a target's new value."""

    row: Row
    column: str


Changes = dict[str, Change]  # by the target's id
# The changes at each time, in order. Those at -inf hold while the model comes to a steady state.
Experiment = dict[float, Changes]


def read_experiments(files: Files) -> tuple[dict[str, Experiment], list[str]]:
    """The experiments that were measured, and the name of each measurement's."""
    return _of_format_1(files) if files.version == 1 else _of_format_2(files)


def _of_format_1(files: Files) -> tuple[dict[str, Experiment], list[str]]:
    conditions: dict[str, Changes] = {}
    for row in files.tables["condition"]:
        targets = [column for column in row.cells if column not in _NOT_TARGETS and row[column]]
        conditions[row.id("conditionId", conditions)] = {target: Change(row, target) for target in targets}
    experiments: dict[str, Experiment] = {}
    owners = []
    for row in files.tables["measurement"]:
        name = row.reference("simulationConditionId", "condition", conditions)
        experiment = {0.0: conditions[name]}
        if row["preequilibrationConditionId"]:
            before = row.reference("preequilibrationConditionId", "condition", conditions)
            name, experiment = f"{name} after {before}", {-math.inf: conditions[before], **experiment}
        experiments[name] = experiment
        owners.append(name)
    return experiments, owners


def _of_format_2(files: Files) -> tuple[dict[str, Experiment], list[str]]:
    conditions: dict[str, Changes] = {}
    for row in files.tables["condition"]:
        changes = conditions.setdefault(row.id("conditionId"), {})
        if row["targetId"] or row["targetValue"]:
            changes[row.id("targetId", changes)] = Change(row, "targetValue")
    listed: dict[str, Experiment] = {}
    for row in files.tables["experiment"]:
        periods = listed.setdefault(row.id("experimentId"), {})
        changes = periods.setdefault(row.number("time", infinite=[-math.inf]), {})
        if row["conditionId"]:
            added = conditions[row.reference("conditionId", "condition", conditions)]
            with row.at("conditionId"):
                for target in added.keys() & changes.keys():
                    raise InputError(f"another condition sets {target!r} at the same time; remove one")
            changes |= added
    experiments: dict[str, Experiment] = {}
    owners = []
    for row in files.tables["measurement"]:
        if row["experimentId"]:
            name = row.reference("experimentId", "experiment", listed)
            experiments[name] = dict(sorted(listed[name].items()))
        else:
            name = "the model as it is"
            experiments[name] = {0.0: {}}
        owners.append(name)
    return experiments, owners
