"""A row is one experiment, repeated over seeds. This runs rows, and states their results with intervals."""

import importlib
import json
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.parallel import Workers, run_all

FORMAT = 1  # of a task and its result. It is part of each task's name in the checkpoint, so a new one starts afresh.
_RESAMPLES = 2000

Results = dict[str, list[Any]]  # by a row's label, one result for each seed


@dataclass(frozen=True)
class Row:
    """`function(seed, **settings)` gives a result that suits JSON.

    block: if given, the function takes a list of up to this many seeds instead, and gives a list.
    seeds: their number, where it is not the command's.
    """

    function: Callable[..., Any]
    settings: dict[str, Any] = field(default_factory=dict)
    block: int | None = None
    seeds: int | None = None


def run(label: str, row: Row, seeds: int, workers: Workers) -> tuple[list[Any], float]:
    """The result of each seed, and the CPU seconds that they took when they were computed."""
    numbers = list(range(row.seeds or seeds))
    parts = [numbers[first : first + row.block] for first in numbers[:: row.block]] if row.block else numbers
    name = [row.function.__module__, row.function.__name__]
    # As text, a task has the same digest in every process.
    tasks = [json.dumps([FORMAT, *name, part, row.settings], sort_keys=True) for part in parts]
    done = run_all(_perform, tasks, workers, label)
    results = [result for task in done for result in (task["result"] if row.block else [task["result"]])]
    return results, sum(task["seconds"] for task in done)


def _perform(task: str) -> dict[str, Any]:
    _, module, name, seeds, settings = json.loads(task)
    function = getattr(importlib.import_module(module), name)
    started = time.process_time()
    result = function(seeds, **settings)
    return {"result": result, "seconds": time.process_time() - started}


def interval(statistic: Callable[..., Any], *samples: Any, style: str = ".1f", runs: int | None = None) -> str:
    """A statistic with its 95% bootstrap interval. The samples have a row for each seed, and are drawn in pairs.

    runs: give instead the range in which a study of this many seeds would fall.
    """
    arrays = [np.asarray(sample, dtype=float) for sample in samples]
    count = len(arrays[0])
    draws = np.random.default_rng(0).integers(count, size=(_RESAMPLES, runs or count))
    values = [statistic(*(array[draw] for array in arrays)) for draw in draws]
    low, high = np.quantile(values, [0.025, 0.975], method="nearest")
    return f"{statistic(*arrays):{style}} ({low:{style}} to {high:{style}})"


def column(results: Sequence[dict[str, Any]], key: str) -> Array:
    return np.array([result[key] for result in results], dtype=float)


def table(title: str, headings: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    """Markdown; nothing if there are no lines."""
    body = [f"| {' | '.join(map(str, line))} |" for line in lines]
    head = [title, "", f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
    return "\n".join([*head, *body, ""]) if body else ""
