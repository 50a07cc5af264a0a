"""IDP on Park-Ramirez: its speed beside CasADi and IPOPT, the default's optima, and the cost of compiling.

python benchmarks/idp_speed.py [speed] [optima] [compiling]

Times are CPU seconds, summed over threads.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads would count as CPU time

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import pyomo_bio as pb
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.native.library import CACHE_VARIABLE
from pyomo_bio.optimization.by_idp import control_problem
from pyomo_bio.optimization.operation import Operation

BEST_KNOWN = {10: 32.182, 15: 32.290, 25: 32.549, 50: 32.701, 150: 32.757}
QUICK = pb.IdpOptions.preset("quick")
MODEL = pb.load_study("park_ramirez").model


def problem(stages: int) -> dict[str, Any]:
    return {"horizon": 15, "maximize": "P_M*V", "vary": {"q": pb.Stages(stages)}}


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def by_hand(stages: int = 50, per_stage: int = 6) -> tuple[float, float]:
    """Radau collocation in SX with exact Hessians, from a simulation at q = 0.5. The objective and IPOPT's time."""
    x, q = ca.SX.sym("x", 5), ca.SX.sym("q")
    X, S, total, secreted, V = ca.vertsplit(x)
    mu, D = 21.87 * S / ((S + 0.4) * (S + 62.5)), q / V
    rates = [
        (mu - D) * X,
        D * (20 - S) - 7.3 * mu * X,
        S * ca.exp(-5 * S) / (S + 0.1) * X - D * total,
        4.75 * mu / (mu + 0.12) * (total - secreted) - D * secreted,
        q,
    ]
    rate, start = ca.Function("rate", [x, q], [ca.vertcat(*rates)]), ca.DM([1, 5, 0, 0, 1])
    points, elements = ca.collocation_points(3, "radau"), stages * per_stage
    slopes, times = ca.collocation_coeff(points)[0], (np.arange(elements)[:, None] + points).ravel() * 15 / elements
    guess = ca.integrator("guess", "cvodes", {"x": x, "p": q, "ode": rate(x, q)}, 0, times)(x0=start, p=0.5)["xf"]
    feeds, states = ca.SX.sym("feeds", stages), ca.SX.sym("states", 5, 3 * elements)
    before, defects = start, []
    for element in range(elements):
        inside = states[:, 3 * element : 3 * element + 3]
        change = rate(inside, feeds[element // per_stage]) * 15 / elements
        defects.append(ca.vec(ca.horzcat(before, inside) @ slopes - change))
        before = inside[:, -1]
    nlp = {"x": ca.vertcat(feeds, ca.vec(states)), "f": -before[3] * before[4], "g": ca.vertcat(*defects)}
    solver = ca.nlpsol(
        "solver",
        "ipopt",
        nlp,
        {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.max_cpu_time": 8, "print_time": False},
    )
    first, free = ca.vertcat([0.5] * stages, ca.vec(guess)), [np.inf] * states.numel()
    found, seconds = timed(
        solver, x0=first, lbx=[0] * stages + [-bound for bound in free], ubx=[4] * stages + free, lbg=0, ubg=0
    )
    return -float(found["f"]), seconds


def speed() -> None:
    stated = control_problem(Operation(MODEL, pb.Problem(**problem(50))))
    pb.optimize(MODEL, method="idp", idp=QUICK, **problem(50))  # fills the caches
    by_hand(5, 2)  # loads IPOPT
    peers, ours = [], []
    for seed in range(20):  # in turns, so that both meet the same load on the machine
        peers += [timed(by_hand)] if seed % 7 == 0 else []
        ours.append(timed(solve_idp, stated, QUICK, seed))
    peer = statistics.median(seconds for _, seconds in peers)
    inner = statistics.median(seconds for (_, seconds), _ in peers)
    print(f"CasADi and IPOPT by hand: {peers[0][0][0]:.3f} in {peer:.2f} s, of which {inner:.2f} s in IPOPT")

    def show(label: str, runs: list[tuple[Any, float]]) -> None:
        objectives, seconds = [found.objective for found, _ in runs], statistics.median(time for _, time in runs)
        reached = f"{sum(value >= 32.69 for value in objectives)} of {len(runs)} seeds reach 32.69"
        print(
            f"{label}: {reached} (least {min(objectives):.3f}) in {seconds:.3f} s, {seconds / peer:.3f} of the peer's"
        )

    show("The quick preset, 100 iterations", ours)
    show(
        "100 iterations without a hop",
        [timed(solve_idp, stated, pb.IdpOptions(restarts=1, hops=0), s) for s in range(20)],
    )
    show(
        "method='idp', with its check",
        [timed(pb.optimize, MODEL, method="idp", seed=s, **problem(50)) for s in range(20)],
    )


def optima() -> None:
    print(
        "| Stages | Best known | From q = 0.5 | From q = 2 | Without IDP, from q = 0.5 | Seconds |\n" + "|---" * 6 + "|"
    )
    for stages, known in BEST_KNOWN.items():
        runs = [timed(pb.optimize, MODEL.with_values(q=q), **problem(stages)) for q in (0.5, 2)]
        local = pb.optimize(MODEL, method="shooting", solver=pb.SolverOptions(starts=1), **problem(stages))
        found = " | ".join(f"{best.objective:.3f}" for best in (runs[0][0], runs[1][0], local))
        print(f"| {stages} | {known:.3f} | {found} | {runs[1][1]:.1f} |", flush=True)


_FIRST_ITERATION = """
import sys, time
import pyomo_bio as pb
from pyomo_bio.optimization.operation import Operation
study = pb.load_study(sys.argv[1])
operation = Operation(study.model, study.problem)
began = time.process_time()
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.idp.problem import ControlProblem
parts = operation.final, operation.sign, operation.integrands, operation.path, operation.terminal
options = pb.IdpOptions(restarts=1, hops=0, first={"iterations": 1}, second={"iterations": 0})
solve_idp(ControlProblem(study.model, operation.decisions, *parts), options)
print(time.process_time() - began)
"""


def compiling() -> None:
    """The time to the end of a first iteration, each in a new process."""
    cases = (("An empty cache", "park_ramirez"), ("A new, stiff model", "yeast"), ("The same again", "yeast"))
    with tempfile.TemporaryDirectory() as folder:
        for label, study in cases:
            command, environment = (
                [sys.executable, "-c", _FIRST_ITERATION, study],
                {**os.environ, CACHE_VARIABLE: folder},
            )
            done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
            print(f"{label}: {float(done.stdout):.2f} s", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, optima, compiling)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
