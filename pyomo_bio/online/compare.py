"""Controllers compared on the same plants, disturbances and noise."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import plain
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.errors import InputError, SolveError, finite, located, whole
from pyomo_bio.model.model import Model
from pyomo_bio.online.comparison import ControlComparison
from pyomo_bio.online.disturbance import Disturbances
from pyomo_bio.online.loop import Loop, Samples, sample_times
from pyomo_bio.online.result import ControlledBatch
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import checked_seed
from pyomo_bio.parallel import WorkersLike, run_all

MAX_BATCHES = 100_000
_REALIZATIONS_PER_TASK = 10  # a task builds its controller's program once
_DRAWN_POINTS = 600


@dataclass(frozen=True, eq=False)
class _Task:
    strategy: str
    controller: Any
    case: dict[str, float]
    realizations: range
    runs: int
    seed: int
    loop: tuple[Any, ...]


def _run(task: _Task) -> list[dict[str, Any]]:
    loop, controller, records = Loop(*task.loop), copy.deepcopy(task.controller), []
    for realization in task.realizations:
        if hasattr(controller, "reset"):
            controller.reset()
        else:
            controller = copy.deepcopy(task.controller)
        for run in range(1, task.runs + 1):
            record = {"strategy": task.strategy, "case": task.case, "realization": realization + 1, "run": run}
            with progress.task(f"{task.strategy}, realization {realization + 1}"):
                try:
                    batch = loop.run(controller, [task.seed, realization, run])
                except SolveError as error:
                    where = "".join(f", {name} = {value:g}" for name, value in task.case.items())
                    raise SolveError(f"{task.strategy!r}{where}, realization {realization + 1}: {error}") from None
            records.append(record | _summary(batch, drawn=realization == 0 and run == task.runs))
    return records


def _summary(batch: ControlledBatch, drawn: bool) -> dict[str, Any]:
    keys = ("objective", "limits", "violations", "notes", "counts")
    summary = {key: plain(getattr(batch, key)) for key in keys}
    summary["estimates"] = {name: series["values"][-1] for name, series in batch.estimates.items()}
    if drawn:
        kept = np.unique(np.linspace(0, len(batch.times) - 1, _DRAWN_POINTS).astype(int))
        summary["course"] = {name: row[kept] for name, row in {"t": batch.times, **batch.values}.items()}
    return summary


def case_values(plant: Model, cases: Mapping[str, Iterable[float]] | None) -> list[dict[str, float]]:
    """Every combination of the values in `cases`."""
    columns = {}
    for name, values in (cases or {}).items():
        with located(f"cases.{name}"):
            listed = list(values) if isinstance(values, Iterable) else []
            columns[plant.settable(name)] = list(dict.fromkeys(map(finite, listed)))
            if not listed:
                raise InputError("list at least one value that the plant may have")
    if np.prod([len(values) for values in columns.values()], dtype=float) > MAX_BATCHES:
        raise InputError(f"this makes more than {MAX_BATCHES} plants; list fewer values", "cases")
    return [dict(zip(columns, values, strict=True)) for values in itertools.product(*columns.values())]


def check_size(strategies: int, cases: int, realizations: int, runs: int) -> None:
    count = strategies * cases * whole(realizations, "realizations", 1, MAX_BATCHES) * whole(runs, "runs", 1, 1000)
    if count > MAX_BATCHES:
        raise InputError(f"this makes {count} batches, past the limit of {MAX_BATCHES}; use fewer", "realizations")


def compare_control(
    plant: Model,
    controllers: Mapping[str, Any],
    *,
    problem: Problem | None = None,
    cases: Mapping[str, Iterable[float]] | None = None,
    realizations: int = 10,
    runs: int = 1,
    samples: Samples = None,
    measurements: Mapping[str, Measurement] | None = None,
    disturbances: Disturbances | None = None,
    seed: int = 0,
    workers: WorkersLike = None,
    **keywords: Unpack[ProblemKeywords],
) -> ControlComparison:
    """Run copies of each controller, by name, on the same draws of the disturbances and the noise.

    cases: true values of the plant to try, by name; every combination is one case.
    realizations: draws for each controller and case.
    runs: batches in a row within a realization, over which a controller may learn.
    The other arguments are those of `simulate_control`.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise InputError("give at least one controller, as {name: controller}", "controllers")
    operation, plants = Operation(plant, as_problem(problem, keywords)), case_values(plant, cases)
    check_size(len(controllers), len(plants), realizations, runs)
    sensing = (sample_times(samples, operation).tolist(), measurements, disturbances)
    Loop(operation, *sensing)  # refuses bad input before any worker starts
    tasks = []
    for case in plants:
        changed = operation.with_model(plant.with_values(case))
        for (name, controller), first in itertools.product(
            controllers.items(), range(0, realizations, _REALIZATIONS_PER_TASK)
        ):
            block = range(first, min(first + _REALIZATIONS_PER_TASK, realizations))
            tasks.append(_Task(str(name), controller, case, block, runs, checked_seed(seed), (changed, *sensing)))
    batches = [record for records in run_all(_run, tasks, workers, "the controlled batches") for record in records]
    time_series = [(batch["strategy"], batch["case"], batch.pop("course")) for batch in batches if "course" in batch]
    policies = {str(name): item.policy for name, item in controllers.items() if hasattr(item, "policy")}
    return ControlComparison(tuple(batches), policies, seed, tuple(time_series), operation)
