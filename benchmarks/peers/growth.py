"""How time and memory grow with the stages, the runs and the states. Each size is measured in a fresh process."""

from __future__ import annotations

import math
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_bio as pb


def _stages(count: int) -> Callable[[], Any]:
    study = pb.load_study("park_ramirez", {"optimize.vary.q.stages": count})
    return lambda: study.run("optimize")


def _runs(count: int) -> Callable[[], Any]:
    """Simulated runs of the Monod model, with different feeds and 3% noise."""
    model, random, times, runs = pb.load_study("monod").model, np.random.default_rng(0), np.arange(2.0, 25, 2), []
    for index in range(count):
        settings = {"F": random.uniform(0.005, 0.03)}
        course = pb.simulate(model, times=times, set=settings)
        readings = {name: course[name] * random.normal(1, 0.03, len(times)) for name in ("X", "S")}
        runs.append(pb.read_run({"t": times, **readings}, name=f"simulated {index}", set=settings))
    return lambda: pb.fit(model.with_values(mu_max=0.3, Y=0.4), runs, ["mu_max", "Y"])


def _states(count: int) -> Callable[[], Any]:
    """Stirred tanks in a row with a saturating reaction, whose outlet should follow a set point."""
    model = pb.Model("tanks")
    upstream = model.input("feed", 1.0, bounds=(0, 4))
    for index in range(count):
        tank = model.state(f"c{index}", 0.2)
        model.rate(tank, count * (upstream - tank) - tank / (1 + tank))
        upstream = tank
    cost = (upstream - 1) ** 2 + 0.01 * model["feed"] ** 2
    return lambda: pb.optimize(model, horizon=4, vary={"feed": pb.Stages(10)}, minimize=0, integral=cost)


# A fit of more than 20 runs changes its method, so both sizes stay below that.
CASES = {"stages": (_stages, 15), "runs": (_runs, 2), "states": (_states, 4)}


def _held_megabytes(work: Callable[[], Any]) -> float:
    """The most that the work has allocated at one time, in Python and in the solvers' libraries alike.

    The resident size would not do: a small case lives in memory that was freed before, and seems to need none.
    """
    try:
        import memray
    except ImportError:  # it has no version for Windows
        return math.nan
    with tempfile.TemporaryDirectory() as folder:
        path, summed = Path(folder, "allocations"), memray.FileFormat.AGGREGATED_ALLOCATIONS
        with memray.Tracker(path, trace_python_allocators=True, file_format=summed):
            work()
        return memray.FileReader(path).metadata.peak_memory / 2**20


def _measure(kind: str, size: int) -> tuple[float, float]:
    prepare = CASES[kind][0]
    prepare(size)()  # pays for the imports, and compiles the model's kernels if the cache lacks them
    work, started = prepare(size), time.process_time()  # a new model, so that nothing derived from it is used twice
    work()
    return time.process_time() - started, _held_megabytes(prepare(size))


def measure(kind: str, size: int) -> tuple[float, float]:
    """CPU seconds and megabytes with default settings. Those are NaN where Memray is not installed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, kind, size).result()
