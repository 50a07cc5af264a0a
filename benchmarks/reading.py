"""How the time and memory of reading a log grow with its length, beside pandas.

Usage: python benchmarks/reading.py [ROWS]. The logs are simulated.
"""

from __future__ import annotations

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_bio import read_runs

USUAL_ROWS = 10_000  # a week, with a row each minute


def log(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    hours = np.arange(rows) / 60
    frame = pd.DataFrame({"Timestamp": pd.Timestamp("2025-01-13") + pd.to_timedelta(np.arange(rows), "min")})
    frame["Duration"] = hours / 24
    frame["Phase"] = np.where(hours < hours[-1] / 3, "batch", "feed")
    frame["Pump"] = random.integers(0, 2, rows)
    frame["pH"] = random.normal(7, 0.02, rows).round(2)
    for number in range(5):
        frame[f"Signal {number} (mg L-1)"] = (hours + random.normal(size=rows)).round(3)
    return frame


def layouts(rows: int) -> dict[str, str]:
    frame = log(rows)
    day = 1440
    return {
        "one table": frame.to_csv(index=False),
        "four reactors in turn": frame.assign(Pos=np.arange(rows) % 4 + 1).to_csv(index=False),
        "a block for each day": "\n".join(
            f"Run {start}\n{frame[start : start + day].to_csv(index=False)}" for start in range(0, rows, day)
        ),
    }


def cost(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Seconds of CPU time (the least of three), and MB at the peak."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for (name, usual), long in zip(layouts(rows).items(), layouts(10 * rows).values(), strict=True):
            path.write_text(usual)
            seconds, megabytes = cost(read_runs, path)
            peer = cost(lambda file: pd.read_csv(file, names=range(12), dtype=str), path)[0]
            path.write_text(long)
            long_seconds, long_megabytes = cost(read_runs, path)
            print(
                f"{name}: {seconds:.2f} s ({seconds / peer:.0f} times pandas) and {megabytes:.0f} MB; ten times the "
                f"rows take {long_seconds / seconds:.1f} times the time and {long_megabytes / megabytes:.1f} the memory"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else USUAL_ROWS)
