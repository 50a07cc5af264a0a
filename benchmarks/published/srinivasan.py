"""Table 2 and the backoff of Srinivasan, Bonvin, Visser and Palanki (2003), section 6."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pyomo_bio as pb
from published.rows import Results, Row, column, table

YIELDS = [0.3, 0.35, 0.4, 0.45, 0.5]
PROBLEM = {"horizon": 150, "maximize": "P", "path": ["X <= 3.7"], "vary": {"u": pb.Stages(40)}}
DISTURBANCES = {"S_in": pb.Disturbance(sd=25, every=1)}
BACKOFF = 0.19  # g/L. The paper gives only this one, of the open loop.
HOLDS = (1, 3.75, 10, 150)  # hours for which the feed's strength keeps a value
TABLE_2 = {
    "nominal": [1.67, 1.67, 1.68, 1.68, 1.68],
    "robust": [1.26, 1.36, 1.46, 1.55, 1.63],
    "repeated 2": [1.50, 1.55, 1.60, 1.62, 1.63],
    "repeated 4": [1.57, 1.60, 1.63, 1.64, 1.64],
    "repeated 16": [1.64, 1.65, 1.65, 1.65, 1.66],
    "repeated 150": [1.66, 1.67, 1.67, 1.68, 1.68],
    "invariant": [1.66, 1.67, 1.67, 1.68, 1.68],
}
SWITCHES = {  # the backoff, and the conditions that end the first two arcs
    "published": (0.0, "X >= 0.96*3.7", "X >= 3.7"),
    "early": (0.01, "X + 0.5*S >= 3.69", ["X >= 3.69", "S <= 0.01"]),
}


def nominal(seed: int, least_substrate: float | None = None) -> dict[str, Any]:
    model = pb.load_study("biomass_limited").model
    problem = PROBLEM | {"path": ["X <= 3.7", f"S >= {least_substrate}"]} if least_substrate else PROBLEM
    optima = [pb.optimize(model.with_values(Y_x=y), method="shooting", seed=seed, **problem) for y in YIELDS]
    return {"objective": [best.objective for best in optima], "excess": [0.0] * len(YIELDS)}


def _controller(model: pb.Model, strategy: str, backoff: float, solves: int) -> Any:
    if strategy == "open loop":
        return pb.OpenLoop(model, backoff=backoff, **PROBLEM)
    if strategy == "repeated":
        estimator = pb.Estimator(parameters=["Y_x"], disturbances=DISTURBANCES)
        return pb.RepeatedOptimization(model, schedule=solves, backoff=backoff, estimator=estimator, **PROBLEM)
    backoff, first, second = SWITCHES[strategy]
    arcs = [pb.Arc(track="S == 0.5", until=first), pb.Arc(value=0, until=second), pb.Arc(track="X <= 3.7", through="S")]
    return pb.InvariantTracking(model, arcs, backoff=backoff, samples=1, **PROBLEM)


def controlled(seeds: list[int], strategy: str, backoff: float = 0.0, solves: int = 0) -> list[dict[str, Any]]:
    """For each realization of the feed's strength, one batch at each yield."""
    model = pb.load_study("biomass_limited").model
    compared = pb.compare_control(
        model,
        {strategy: _controller(model, strategy, backoff, solves)},
        cases={"Y_x": YIELDS},
        realizations=len(seeds),
        seed=seeds[0],
        samples=1,
        disturbances=DISTURBANCES,
        **PROBLEM,
    )
    results = []
    for realization in range(1, len(seeds) + 1):
        batches = [batch for batch in compared.batches if batch["realization"] == realization]
        counts = {key: sum(batch["counts"].get(key, 0) for batch in batches) for key in ("solves", "relaxed", "failed")}
        excess = [max(batch["violations"].values(), default=0.0) for batch in batches]
        results.append({"objective": [batch["objective"] for batch in batches], "excess": excess, **counts})
    return results


def sized_backoff(seed: int) -> dict[str, Any]:
    best = pb.load_study("biomass_backoff").run("robust", seed=seed)
    margins = []
    for hours in HOLDS:
        uncertain = {"S_in": pb.Disturbance(25, hours)}
        spread = pb.propagate(best.model, uncertain, 150, outputs=["X"], method="covariance")
        margins.append(1.645 * spread.sd["X"].max())  # the normal quantile of 95%
    return {
        "backoff": best.history[-1].backoffs["X <= 3.7"],
        "objective": best.history[-1].objective,
        "held": best.check.limits[0].probability,
        "nominal held": best.nominal.check.limits[0].probability,
        "margins": margins,
    }


def _row(strategy: str, **settings: Any) -> Row:
    return Row(controlled, {"strategy": strategy, **settings}, block=10)


ROWS = {
    "nominal": Row(nominal, seeds=1),
    "nominal, S at least 0.0037": Row(nominal, {"least_substrate": 0.0037}, seeds=1),
    "robust": _row("open loop", backoff=BACKOFF),
    # Errors add up as the root of the time between two solves.
    **{f"repeated {n}": _row("repeated", solves=n, backoff=BACKOFF / n**0.5) for n in (2, 4, 16, 150)},
    **{f"repeated {n}, whole backoff": _row("repeated", solves=n, backoff=BACKOFF) for n in (2, 16)},
    "invariant": _row("published"),
    "invariant, early switch": _row("early"),
    "backoff": Row(sized_backoff, seeds=1),
}


def tables(results: Results) -> list[str]:
    lines = []
    for label, runs in results.items():
        if label == "backoff":
            continue
        objectives, excess = column(runs, "objective"), column(runs, "excess")
        if label in TABLE_2:
            lines.append([f"{label}, published", *(f"{value:.2f}" for value in TABLE_2[label]), "", ""])
        error = 1.96 * objectives.std(axis=0, ddof=len(runs) > 1).max() / len(runs) ** 0.5
        broken = f"{np.count_nonzero(excess)} of {excess.size}"
        if excess.any():
            broken += f", by up to {excess.max():.3f}"
        lines.append([label, *(f"{mean:.3f}" for mean in objectives.mean(axis=0)), f"{error:.3f}", broken])
    solves = [
        [label, *(f"{column(runs, key).sum():.0f}" for key in ("solves", "relaxed", "failed"))]
        for label, runs in results.items()
        if label.startswith("repeated")
    ]
    backoffs = [
        [f"{run['backoff']:.3f}", f"{run['objective']:.3f}", f"{run['held']:.1%}", f"{run['nominal held']:.1%}"]
        + [f"{margin:.3f}" for margin in run["margins"]]
        for run in results.get("backoff", [])
    ]
    margins = [f"1.645 sd of X, S_in held {hours} h" for hours in HOLDS]
    return [
        table(
            "Mean final P (g/L)", ["Y_x", *map(str, YIELDS), "Widest 95% interval, ±", "Batches past X = 3.7"], lines
        ),
        table("Re-optimizations", ["Strategy", "Solves", "Relaxed a limit", "Failed"], solves),
        table("The backoff for 95%", ["Backoff", "P", "Limit held", "Held without it", *margins], backoffs),
    ]


def figure(results: Results) -> Figure:
    drawn = Figure(figsize=(8, 4), layout="constrained")
    axes = drawn.subplots()
    for label, published in TABLE_2.items():
        (line,) = axes.plot(YIELDS, column(results[label], "objective").mean(axis=0), label=label)
        axes.plot(YIELDS, published, "o", color=line.get_color(), fillstyle="none")
    axes.set(xlabel="the plant's yield Y_x", ylabel="mean final P (g/L)", title="Lines: simulated here. Rings: Table 2")
    axes.legend()
    return drawn
