"""The findings of Webb (2007) on Park-Ramirez, repeated with the `thesis` preset. Prints Markdown.

python benchmarks/idp_thesis.py [regions] [smoothness]
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

import pyomo_bio as pb
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.idp.result import IdpResult
from pyomo_bio.optimization.by_idp import control_problem
from pyomo_bio.optimization.operation import Operation

MODEL = pb.load_study("park_ramirez").model
BEST = {25: 32.549, 50: 32.701}
HISTORIES = (9, 14, 20, 27, 35)
FACTORS = {
    "mekarapiruk-luus": (0.7, 1, 1.5, 2, 4),
    "average-delta": (1, 2, 4, 8, 16),
    "maximum-delta": (0.7, 1, 1.5, 2, 4),
    "span": (0.7, 1, 1.5, 2, 4),
}
SMOOTH = 0.01  # the root mean square distance from the converged profile, as a share of the feed's upper bound


def problem(stages: int) -> dict[str, Any]:
    return {"horizon": 15, "maximize": "P_M*V", "vary": {"q": pb.Stages(stages)}}


def search(stages: int, seed: int, **changes: Any) -> IdpResult:
    stated = control_problem(Operation(MODEL, pb.Problem(**problem(stages))))
    return solve_idp(stated, pb.IdpOptions.preset("thesis", **changes), seed)


def first(reached: np.ndarray) -> float:
    return float(np.argmax(reached)) if reached.any() else np.inf


def regions() -> None:
    """Tables 4.1 and 4.2. Each of the thesis's 25 settings of a rule gets its own seed, and 200 iterations."""
    print("| Stages | Rule | To 99% | To 99.9% | Never at 99.9% | Of these, history 9 or 14 |\n" + "|---" * 6 + "|")
    basic = {"first": {"iterations": 200}, "second": {"iterations": 0}}
    for stages, best in BEST.items():
        for rule, factors in FACTORS.items():
            settings = [(history, factor) for history in HISTORIES for factor in factors]
            runs = [
                search(stages, seed, region_rule=rule, history=history, region_factor=factor, **basic)
                for seed, (history, factor) in enumerate(settings)
            ]
            counts = np.array([[first(run.history["objective"] >= s * best) for s in (0.99, 0.999)] for run in runs])
            medians = " | ".join(f"{np.median(column[np.isfinite(column)]):.0f}" for column in counts.T)
            never = np.isinf(counts[:, 1])
            print(f"| {stages} | {rule} | {medians} | {never.sum()} | {never[:10].sum()} |", flush=True)


def smoothness() -> None:
    """Table 5.5. Each run is compared with the optimum of its own basin, found from its end by the gradient search."""
    print("| Stages | Method | Iterations | Whole batches | Stage integrations (4.2) |\n" + "|---" * 5 + "|")
    for stages, most in ((10, 300), (25, 2000), (50, 2000)):
        basic = {"first": {"iterations": most}, "second": {"iterations": 0}, "tolerance": 1e-6}
        for label, changes in (("basic", basic), ("two-step", {"second": {"iterations": 260}})):
            rows = []
            for seed in range(3):
                run = search(stages, seed, **changes)
                start, near = MODEL.with_values(run.decisions), pb.SolverOptions(starts=1)
                optimum = pb.optimize(start, method="shooting", solver=near, **problem(stages)).decisions["q"].values
                distance = np.sqrt(np.mean((run.history["vector"] - optimum) ** 2, axis=1)) / 4
                count = first(distance <= SMOOTH)
                rows.append((count, run.history["integrations"][int(min(count, len(distance) - 1))]))
            count, batches = sorted(rows)[1]
            over, count = ("over ", len(distance) - 1) if np.isinf(count) else ("", count)
            formula = count * (1 + stages * (stages - 1) * 5 / 2)
            print(f"| {stages} | {label} | {over}{count:.0f} | {over}{batches:.1e} | {over}{formula:.1e} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (regions, smoothness)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
