"""The CPU time to the best known likelihood of three published PEtab problems, beside pyPESTO with libroadrunner.

Each tool runs many scattered starts in one process. Its time is all that it spent, reading included, over the number
of starts that ended within 0.1 of the best known value. With no such start, all that it spent is a lower bound.

Usage: petab_fits.py [--peer-python PATH] [--peer-seconds 100] [--seed 1] [PROBLEM ...]
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import pyomo_bio as pb
from pyomo_bio.native.library import compiled
from pyomo_bio.ode import radau_kernel

DATA = Path(__file__).parents[2] / "shared/data/petab_benchmarks"
PEER = Path(__file__).parent / "peers/with_pypesto.py"
# Boehm and Bruno: the best of 2000 searches by Fröhlich and Sorger (2022). Fiedler: at its published parameters.
BEST_KNOWN = {"Boehm": -138.222, "Bruno": 46.688, "Fiedler": 58.584}
NEAR = 0.1


def own(path, seed):
    """The published values are replaced by the middle of the bounds, so that no start knows the answer."""
    began = time.process_time()
    problem = pb.read_petab(path)
    middles = {name: np.sqrt(np.prod(problem.bounds[name])) for name in problem.estimate}
    fit = problem.fit(model=problem.model.with_values(middles), seed=seed, solver=pb.SolverOptions(starts=200))
    return {"ends": (fit.log_likelihood - fit.starts / 2).tolist(), "seconds": time.process_time() - began}


def peer(path, python, seconds, seed):
    command = [python, PEER, path, str(seconds), str(seed)]
    found = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    wanted = pb.read_petab(path).log_likelihood()
    if abs(found["nominal"] - wanted) > 1e-3 * abs(wanted):
        raise SystemExit(f"the peer's likelihood is {found['nominal']}, not {wanted}; it solves another problem")
    return found


def summary(found, best):
    """The seconds for each success, whether there was one, and both in words."""
    ends = [end for end in found["ends"] if end is not None]
    hits = sum(end > best - NEAR for end in ends)
    seconds = found["seconds"] / max(hits, 1)
    words = f"{'' if hits else 'over '}{seconds:.2f} s ({hits} of {len(found['ends'])} starts; best {max(ends):.3f})"
    return seconds, bool(hits), words


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(BEST_KNOWN))
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has the `benchmarks` extra")
    parser.add_argument("--peer-seconds", type=float, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    compiled(radau_kernel.march)  # once for an installation, so that is not counted; nor are either tool's imports
    print("| Problem | pyomo_bio | pyPESTO | Ratio |\n|---|---|---|---|")
    for name in options.problems:
        (path,) = DATA.glob(f"{name}*/{name}*.yaml")
        ours, we_hit, our_words = summary(own(path, options.seed), BEST_KNOWN[name])
        found = peer(path, options.peer_python, options.peer_seconds, options.seed)
        theirs, they_hit, their_words = summary(found, BEST_KNOWN[name])
        bound = "" if we_hit and they_hit else "under " if we_hit else "over "
        ratio = f"{bound}{ours / theirs:.2g}" if we_hit or they_hit else "none"
        print(f"| {name} | {our_words} | {their_words} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
