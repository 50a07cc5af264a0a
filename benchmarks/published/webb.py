"""IDP on the Park-Ramirez reactor: Tables 4.1, 4.2 and 5.5 of Webb (2007)."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pyomo_bio as pb
from published.rows import Results, Row, column, interval, table
from pyomo_bio.arrays import Array
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.idp.result import IdpResult
from pyomo_bio.optimization.by_idp import control_problem
from pyomo_bio.optimization.operation import Operation

BEST = {25: 32.549, 50: 32.701}
LARGEST_FEED = 4.0  # L/h
MIDPOINT = LARGEST_FEED / 2  # the start that section 3.4.1 suggests
HISTORIES = (9, 14, 20, 27, 35)
SHORT_HISTORIES = 2  # of these, the first two end before the search has settled in a basin
FACTORS = {
    "mekarapiruk-luus": (0.7, 1, 1.5, 2, 4),
    "average-delta": (1, 2, 4, 8, 16),
    "maximum-delta": (0.7, 1, 1.5, 2, 4),
    "span": (0.7, 1, 1.5, 2, 4),
}
# Over each rule's 25 settings: the iterations to 99% and to 99.9%, and the runs that never got there.
TABLES_4 = {
    "25 stages, mekarapiruk-luus": ("21 to 37", "57 to 100", 5),
    "25 stages, average-delta": ("22 to 29", "30 to 75", 1),
    "25 stages, maximum-delta": ("19 to 32", "28 to 108", 0),
    "25 stages, span": ("20 to 31", "32 to 110", 3),
    "50 stages, mekarapiruk-luus": ("25 to 83", "41 to 127", 4),
    "50 stages, average-delta": ("25 to 60", "33 to 51", 6),
    "50 stages, maximum-delta": ("23 to 99", "38 to 66", 9),
    "50 stages, span": ("26 to 75", "35 to 72", 8),
}
TABLE_5_5 = {10: (60, 60), 25: (1000, 70), 50: (4000, 100)}  # iterations of the basic and the two-step method
MOST_ITERATIONS = {10: 300, 25: 1000, 50: 4000}
SMOOTH = (0.02, 0.01, 0.005)  # distances from the optimal feed, as shares of LARGEST_FEED


def _problem(stages: int) -> dict[str, Any]:
    return {"horizon": 15, "maximize": "P_M*V", "vary": {"q": pb.Stages(stages)}}


def _search(stages: int, seed: int, start: float, **changes: Any) -> IdpResult:
    model = pb.load_study("park_ramirez").model.with_values(q=start)
    stated = control_problem(Operation(model, pb.Problem(**_problem(stages))))
    return solve_idp(stated, pb.IdpOptions.preset("thesis", **changes), seed)


def _first(reached: Array) -> float:
    return float(np.argmax(reached)) if reached.any() else np.inf


def nearest_optimum(feed: pb.Profile) -> Any:
    """The local optimum in whose basin a feed lies.

    It takes collocation: the objective is so flat along a zigzag that shooting would accept a rough feed as it is.
    """
    model = pb.load_study("park_ramirez").model.with_values(q=feed)
    return pb.optimize(model, method="collocation", solver=pb.SolverOptions(starts=1), **_problem(len(feed.values)))


def _settings(rule: str) -> list[dict[str, Any]]:
    """The thesis's 25 settings of a rule, with the shortest history first."""
    pairs = itertools.product(HISTORIES, FACTORS[rule])
    return [{"region_rule": rule, "history": history, "region_factor": factor} for history, factor in pairs]


def _basic_search(stages: int, seed: int, start: float, **changes: Any) -> IdpResult:
    return _search(stages, seed, start, first={"iterations": 200}, second={"iterations": 0}, **changes)


def basic(seed: int, stages: int = 50, start: float = MIDPOINT, rule: str = "", **changes: Any) -> dict[str, float]:
    """The iterations to 99% and 99.9%, and the basin's optimum. With a `rule`, each seed takes another setting."""
    run = _basic_search(stages, seed, start, **changes, **(_settings(rule)[seed] if rule else {}))
    counts = {share: _first(run.history["objective"] >= float(share) * BEST[stages]) for share in ("0.99", "0.999")}
    return counts | {"basin": nearest_optimum(run.decisions["q"]).objective if np.isinf(counts["0.999"]) else np.nan}


def one_seed(seed: int) -> dict[str, Any]:
    """Whether each setting of the maximum-delta rule stays below 99.9%, if all share their random numbers."""
    runs = [_basic_search(50, seed, MIDPOINT, **settings) for settings in _settings("maximum-delta")]
    return {"never": [run.history["objective"].max() < 0.999 * BEST[50] for run in runs]}


def smoothing(seed: int, stages: int) -> dict[str, Any]:
    """After each iteration, the root mean square distance from the optimum of the run's own basin."""
    methods = {
        "basic": {"first": {"iterations": MOST_ITERATIONS[stages]}, "second": {"iterations": 0}, "tolerance": 1e-6},
        "two-step": {"second": {"iterations": 260}},
    }
    result: dict[str, Any] = {}
    for name, changes in methods.items():
        run = _search(stages, seed, MIDPOINT, **changes)
        best = nearest_optimum(run.decisions["q"]).decisions["q"].values
        gaps = run.history["vector"] - best
        result[name] = (np.sqrt(np.mean(gaps**2, axis=1)) / LARGEST_FEED).round(6)
        result[f"{name} feed"] = run.history["vector"][TABLE_5_5[stages][1]]
        result[f"{name} optimum"] = best
    return result


ROWS = {
    **{
        f"{stages} stages, {rule}": Row(basic, {"stages": stages, "rule": rule}, seeds=25)
        for stages in BEST
        for rule in FACTORS
    },
    **{
        f"Table 4.3, from q = {start:g}, region {region}": Row(basic, {"start": start, "region": region})
        for start, region in ((MIDPOINT, 0.25), (0.5, 0.25), (MIDPOINT, 0.1), (0.5, 0.025))
    },
    "one seed for all settings": Row(one_seed),
    **{f"smoothing, {stages} stages": Row(smoothing, {"stages": stages}) for stages in TABLE_5_5},
}


def _saving(slow: Array, quick: Array) -> float:
    """The ratio of the median iterations. Equation 4.2 makes an iteration cost the same in both methods."""
    return float(np.median(slow) / np.median(quick)) if np.isfinite(np.median(quick)) else np.nan


def _convergence(label: str, runs: list[dict[str, Any]]) -> list[Any]:
    cells = [label]
    *ranges, never = TABLES_4.get(label, ("", "", ""))
    for share, published in zip(("0.99", "0.999"), ranges, strict=True):
        counts = column(runs, share)
        reached = counts[np.isfinite(counts)]
        cells += [published, interval(np.median, reached, style=".0f") if len(reached) else "never"]
    basins = Counter(f"{run['basin']:.2f}" for run in runs if np.isfinite(run["basin"]))
    ends = ", ".join(f"{count} at {basin}" for basin, count in sorted(basins.items()))
    return [*cells, never, f"{basins.total()} of {len(runs)}", ends]


def _by_seed(runs: list[dict[str, Any]]) -> list[list[Any]]:
    """The seeds are told apart by their run with the settings of Table 4.3, which in the thesis got there."""
    never = column(runs, "never").reshape(len(runs), len(HISTORIES), -1)  # (seeds, histories, factors)
    is_lucky = never[:, HISTORIES.index(27), FACTORS["maximum-delta"].index(1.5)] == 0
    lines: list[list[Any]] = [["published", 1, 9, 9, 0, ""]]
    for name, chosen in (("gets there", never[is_lucky]), ("does not", never[~is_lucky])):
        if len(chosen):
            parts = (chosen, chosen[:, :SHORT_HISTORIES], chosen[:, SHORT_HISTORIES:])
            counts = [part.sum(axis=(1, 2)) for part in parts]
            means = [interval(np.mean, count) for count in counts]
            lines.append([name, len(chosen), *means, f"{counts[0].min():.0f} to {counts[0].max():.0f}"])
    return lines


def _smoothness(stages: int, runs: list[dict[str, Any]]) -> list[list[Any]]:
    slow, quick = TABLE_5_5[stages]
    lines: list[list[Any]] = [[stages, "published, by eye", slow, quick, f"{slow / quick:.0f}"]]
    # What the thesis took for smooth is what its basic method reached in the published iterations.
    accepted = float(np.median(column(runs, "basic")[:, slow]))
    for distance in (*SMOOTH, accepted):
        counts = [[_first(row <= distance) for row in column(runs, name)] for name in ("basic", "two-step")]
        if distance == accepted:
            counts[0] = [slow] * len(runs)
        medians = [interval(np.median, count, style=".0f") for count in counts]
        lines.append([stages, f"{distance:.2%}", *medians, interval(_saving, *counts)])
    return lines


def tables(results: Results) -> list[str]:
    convergence, by_seed, smoothness = [], [], []
    for label, runs in results.items():
        row = ROWS[label]
        if row.function is basic:
            convergence.append(_convergence(label, runs))
        elif row.function is one_seed:
            by_seed = _by_seed(runs)
        else:
            smoothness += _smoothness(row.settings["stages"], runs)
    headings = ["Run", "To 99%, published", "Here", "To 99.9%, published", "Here", "Never, published", "Here"]
    shared = ["With Table 4.3 the seed", "Seeds", "Of 25", "Of 10 with a short history", "Of 15 others", "Range"]
    return [
        table("Median iterations of the runs that got there", [*headings, "Their basins' optima"], convergence),
        table("Mean number of settings that never reach 99.9%, with one seed for all", shared, by_seed),
        table("Median iterations to a smooth feed", ["Stages", "Smooth at", "Basic", "Two-step", "Saving"], smoothness),
    ]


def figure(results: Results) -> Figure:
    runs = results["smoothing, 50 stages"]
    drawn = Figure(figsize=(10, 3.8), layout="constrained")
    feeds, distances = drawn.subplots(1, 2)
    edges = np.linspace(0, 15, 51)
    for name in ("basic", "two-step"):
        feeds.stairs(runs[0][f"{name} feed"], edges, baseline=None, label=name)
        low, middle, high = 100 * np.quantile(column(runs, name)[:, 1:], [0.25, 0.5, 0.75], axis=0)
        iterations = np.arange(1, len(middle) + 1)
        distances.loglog(iterations, middle)
        distances.fill_between(iterations, low, high, alpha=0.2)
    feeds.stairs(runs[0]["two-step optimum"], edges, baseline=None, color="black", linestyle=":", label="optimum")
    feeds.set(xlabel="time (h)", ylabel="q (L/h)", title="After 100 iterations, seed 0")
    feeds.legend()
    distances.set(xlabel="iteration", ylabel="distance from the optimal feed (%)", title="Median and quartiles")
    return drawn
