"""The README's first commands in new processes, beside the mere import of the libraries that a script would need."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time

from pyomo_bio.native.library import CACHE_VARIABLE

_IMPORTS = "import pyomo.environ, casadi, scipy.optimize, pandas, matplotlib.pyplot"


def measure() -> tuple[float, float, float]:
    """Elapsed seconds: of the imports, of the first `optimize --out`, and of a later one. Medians of three."""
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:

            def elapsed(*arguments: str, folder: str = folder) -> float:
                started, environment = time.perf_counter(), {**os.environ, CACHE_VARIABLE: folder}
                subprocess.run(
                    [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
                )
                return time.perf_counter() - started

            elapsed("-m", "pyomo_bio", "new", "study.toml")
            command = ("-m", "pyomo_bio", "optimize", "study.toml", "--out", "out")
            rounds.append((elapsed("-c", _IMPORTS), elapsed(*command), elapsed(*command)))
    imports, first, again = map(statistics.median, zip(*rounds, strict=True))
    return imports, first, again
