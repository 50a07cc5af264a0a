"""Many batches on several threads, with the same result on any number of them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import whole
from pyomo_bio.kernels.batches import Batches, Integration
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.parallel import finished

CHUNK = 256
_EXPLICIT_PATIENCE = 10  # times the steps of the typical batch, after which one counts as stiff


def thread_count(threads: int | None) -> int:
    """By default, every processor that this process may use."""
    if threads is not None:
        return whole(threads, "threads", 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(work: Callable[[Array], Array], rows: Array, width: int, threads: int) -> Array:
    """`work` on each chunk of the rows, as one array (rows, width). The chunks do not depend on `threads`."""
    result, firsts = np.empty((len(rows), width)), range(0, len(rows), CHUNK)

    def fill(first: int) -> int:
        result[first : first + CHUNK] = work(rows[first : first + CHUNK])
        return first

    if len(firsts) == 1:
        fill(0)
        return result
    if threads == 1:
        for first in firsts:
            progress.report(f"batch {fill(first) + 1} of {len(rows)}")
        return result
    pool = ThreadPoolExecutor(threads)
    try:
        for done, future in enumerate(finished([pool.submit(fill, first) for first in firsts])):
            future.result()
            progress.report(f"batch {done * CHUNK + 1} of {len(rows)}")
    finally:
        pool.shutdown(cancel_futures=True)
    return result


class Ensemble:
    """Runs each batch with the integrator that suits the typical one, and with the other where that fails."""

    def __init__(self, batches: Batches, tolerance: float) -> None:
        self.batches = batches
        self._first = self._second = Integration(tolerance=tolerance)
        self.integrator, self._floors = batches.prepare(self._first)
        if self.integrator != "stiff":
            typical = batches.run(None, self._first, self.integrator, self._floors)
            if not typical.failed.any():
                self._first = replace(self._first, max_steps=_EXPLICIT_PATIENCE * int(typical.steps[0]) + 1000)

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        """The samples (batches, times, outputs) and the peaks (batches, watched). A failed batch has NaN."""
        runs = self.batches.run(vectors, self._first, self.integrator, self._floors)
        samples, peaks, failed = runs.samples, runs.peaks, np.flatnonzero(runs.failed)
        for integrator in ("runge-kutta",) if self.integrator == "stiff" else ("stiff", "runge-kutta"):
            if len(failed):
                with contextlib.suppress(TooLarge):
                    again = self.batches.run(vectors[failed], self._second, integrator, self._floors)
                    samples[failed], peaks[failed], failed = again.samples, again.peaks, failed[again.failed]
        return samples, peaks
