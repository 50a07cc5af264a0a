"""The extended against the local gradient correction: section 5 of Hille and Budman (2018)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pyomo_bio as pb
from published.penicillin import BEST_S0, FULL_FEED, PROBLEM, STUDY, TIMES, draw_paths, iae, spread
from published.rows import Results, Row, column, interval, table
from pyomo_bio.arrays import Array

TABLE_2 = {
    "mu_X": 0.092,
    "K_X": 0.37,
    "mu_P": 0.008,
    "K_P": 0.0002,
    "K_I": 0.1,
    "Y_XS": 0.45,
    "Y_PS": 0.9,
    "m_X": 0.014,
}
PROTOCOL = {
    **PROBLEM,
    "update": ["mu_X", "mu_P", "m_X"],
    "samples": TIMES,
    "noise": True,
    "probe": {"S0": 2, "F": 0.002},
    "truncation": 0.03,
    "transcription": "shooting",
    # The paper gives none of these: a floor under the 10% of noise, the volume's noise, the disturbances, the length.
    "measurements": {name: pb.Measurement(relative=0.1, sd=0.01) for name in "XPS"} | {"V": pb.Measurement(sd=0.1)},
    "disturbance": {"X": 0.05, "S": 0.02},
    "iterations": 10,
}
PUBLISHED_RUNS = 10
NEAR_OPTIMUM = np.linspace(45, 65, 9)  # S0


def _plant_curve() -> Array:
    courses = [pb.simulate(STUDY.plant, TIMES[-1], set={"S0": s0, "F": FULL_FEED}) for s0 in NEAR_OPTIMUM]
    return np.array([course["P"][-1] * course["V"][-1] for course in courses])


def campaign(seed: int, **changes: Any) -> dict[str, Any]:
    result = pb.simulate_campaign(STUDY.model.with_values(TABLE_2), STUDY.plant, seed=seed, **PROTOCOL | changes)
    return {
        "S0": [record.decisions["S0"] for record in result.iterations],
        "product": [record.plant_objective for record in result.iterations],
        "curve": [result._learner.predict(np.array([s0, FULL_FEED]))[0] for s0 in NEAR_OPTIMUM],
    }


ROWS = {
    "local": Row(campaign, {"method": "gradient-correction"}),
    "extended": Row(campaign, {"method": "extended-correction", "history": 20}),
}


def _change(statistic: Callable[[Array], float]) -> Callable[[Array, Array], float]:
    return lambda local, extended: statistic(extended) / statistic(local) - 1


def tables(results: Results) -> list[str]:
    paths = [column(runs, "S0") for runs in results.values()]
    gaps = [column(runs, "curve") - _plant_curve() for runs in results.values()] if results else []
    measures = [
        ("IAE of S0 (g/L)", "-28%", iae, paths),
        ("The same, of the first five iterations", "", iae, [path[:, :5] for path in paths]),
        ("Spread of S0 (g/L)", "-61%", spread, paths),
        ("The same, of the last five iterations", "", spread, [path[:, -5:] for path in paths]),
        ("Mean product (g)", "higher", np.mean, [column(runs, "product") for runs in results.values()]),
        ("Mean squared error of the last cost curve (1000 g²)", "-90%", np.mean, [gap**2 / 1000 for gap in gaps]),
        ("The same, of its shape alone", "", np.mean, [gap.var(axis=1) / 1000 for gap in gaps]),
    ]
    lines = []
    for name, published, statistic, samples in measures if results else []:
        changes = [
            interval(_change(statistic), *samples, style="+.0%", runs=runs) if len(samples) == 2 else ""
            for runs in (None, PUBLISHED_RUNS)
        ]
        lines.append([name, *(interval(statistic, sample) for sample in samples), *changes, published])
    headings = ["Measure", *results, "Change", f"Its range for {PUBLISHED_RUNS} runs", "Published"]
    return [table("The extended against the local correction", headings, lines)]


def figure(results: Results) -> Figure:
    drawn = Figure(figsize=(10, 3.8), layout="constrained")
    paths, curves = drawn.subplots(1, 2)
    draw_paths(paths, {label: column(runs, "S0") for label, runs in results.items()})
    for label, runs in results.items():
        low, middle, high = np.quantile(column(runs, "curve"), [0.25, 0.5, 0.75], axis=0)
        curves.plot(NEAR_OPTIMUM, middle, label=label)
        curves.fill_between(NEAR_OPTIMUM, low, high, alpha=0.2)
    curves.plot(NEAR_OPTIMUM, _plant_curve(), "k:", label="simulated plant")
    curves.axvline(BEST_S0, color="grey", linewidth=0.5)
    curves.set(xlabel="S0 (g/L)", ylabel="predicted product (g)", title="The last model: median and quartiles")
    curves.legend()
    return drawn
