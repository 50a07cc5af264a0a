"""Run-to-run optimization under noise: Tables 4-3, 5-2 and 5-3 of Mandur's thesis (2014)."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pyomo_bio as pb
from published import plain_loop
from published.penicillin import BEST_S0, FULL_FEED, PROBLEM, STUDY, TIMES, draw_paths, lost, model_of, spread
from published.rows import Results, Row, column, interval, table
from pyomo_bio.arrays import Array

FIRST_S0 = 0.1
PROTOCOL = {
    **PROBLEM,
    "method": "gradient-correction",
    "update": ["K_X", "K_I"],
    "samples": TIMES,
    "measurements": STUDY.measurements,
    "noise": True,
    "gradient_sd": 5,
    "iterations": 30,
    "transcription": "shooting",
}
FORMS = {
    "default": {"probe": {"S0": 0.5, "F": 0.002}},
    "no step limit": {"probe": {"S0": 0.5, "F": 0.002}, "step_limit": math.inf},
    "published": {
        "probe": {"S0": 0.5, "F": 0.5},
        "weights": {"S0": 1, "F": 0.01},
        "safe_probes": False,
        "step_limit": math.inf,
        "solver": pb.SolverOptions(starts=1),
    },
}
PUBLISHED = {  # IAE and spread
    "linear 5%": (6.37, 2.89),
    "quadratic 5%": (4.81, 2.33),
    "linear 1%": (8.73, 4.01),
    "quadratic 1%": (5.74, 2.73),
    "robust 5%": (5.62, 2.57),
    "robust 1%": (8.18, 2.97),
    "modifiers": (9.55, 5.58),
}


def campaign(seed: int, fit: str, form: str, **changes: Any) -> dict[str, Any]:
    result = pb.simulate_campaign(model_of(fit), STUDY.plant, seed=seed, **PROTOCOL | FORMS[form] | changes)
    return {name: [record.decisions[name] for record in result.iterations] for name in ("S0", "F")}


def _plain(**settings: Any) -> Row:
    return Row(plain_loop.campaigns, settings, block=20)


def _ours(fit: str, form: str = "default", **changes: Any) -> Row:
    return Row(campaign, {"fit": fit, "form": form, **changes})


_FITS = ("thesis", "library")
_GAINS = (0.35, 0.5, 0.65)
_CORRECTIONS = {
    "linear 5%": {},
    "quadratic 5%": {"quadratic": True},
    "linear 1%": {"truncation": 0.01},
    "quadratic 1%": {"quadratic": True, "truncation": 0.01},
}
_ROBUST = {"weight": 0.02, "hold_feed": False}
# A label is "method: loop, fit", and then what is changed, if anything.
ROWS = {
    **{
        f"{name}: plain loop, {fit} fit": _plain(fit=fit, **settings)
        for fit in _FITS
        for name, settings in _CORRECTIONS.items()
    },
    **{
        f"quadratic 5%: plain loop, {fit} fit, step limit": _plain(fit=fit, quadratic=True, step_limit=30)
        for fit in _FITS
    },
    **{
        f"modifiers: plain loop, {fit} fit, gain {gain}": _plain(fit=fit, gain=gain) for fit in _FITS for gain in _GAINS
    },
    **{
        f"modifiers: plain loop, thesis fit, gain {gain}, noisy first fit": _plain(gain=gain, first_fit=True)
        for gain in _GAINS
    },
    **{f"robust 5%: plain loop, {fit} fit": _plain(fit=fit, **_ROBUST) for fit in _FITS},
    "robust 5%: plain loop, thesis fit, weight 0": _plain(hold_feed=False),
    "robust 5%: plain loop, thesis fit, weight 0.005": _plain(weight=0.005, hold_feed=False),
    "robust 5%: plain loop, thesis fit, first step by Table 3-3": _plain(first_step="Table 3-3", **_ROBUST),
    "robust 5%: plain loop, thesis fit, first step nominal": _plain(first_step="nominal", **_ROBUST),
    "robust 1%: plain loop, thesis fit": _plain(truncation=0.01, **_ROBUST),
    "robust 1%: plain loop, thesis fit, first step nominal": _plain(truncation=0.01, first_step="nominal", **_ROBUST),
    **{f"linear 5%: pyomo_bio, {fit} fit": _ours(fit) for fit in _FITS},
    **{f"quadratic 5%: pyomo_bio, {fit} fit": _ours(fit, correction="quadratic") for fit in _FITS},
    "linear 5%: pyomo_bio, library fit, published form": _ours("library", "published"),
    "quadratic 5%: pyomo_bio, library fit, no step limit": _ours("library", "no step limit", correction="quadratic"),
    "quadratic 5%: pyomo_bio, library fit, published form": _ours("library", "published", correction="quadratic"),
    **{f"modifiers: pyomo_bio, {fit} fit, gain 0.5": _ours(fit, method="modifier-adaptation") for fit in _FITS},
    "robust 5%: pyomo_bio, thesis fit": _ours("thesis", robust={"weight": 0.02}),
}


def _as_run(paths: Array) -> Array:
    """S0 of the batches that were run: the first batch, and all recommendations but the last."""
    return np.column_stack([np.full(len(paths), FIRST_S0), paths[:, :-1]])


def _errors(runs: list[dict[str, Any]]) -> Array:
    """Each seed's IAE."""
    return np.abs(_as_run(column(runs, "S0")) - BEST_S0).mean(axis=1)


def _baselines(label: str) -> list[str]:
    """The rows to compare with: the linear correction's, and for a changed quadratic one also the unchanged."""
    method, setting = label.split(": ")
    linear = "linear 1%" if method.endswith("1%") else "linear 5%"
    unchanged = ", ".join(setting.split(", ")[:2])
    others = {f"{linear}: {unchanged}"}
    if method.startswith("quadratic"):
        others = {f"{linear}: {setting}", f"{method}: {unchanged}"}
    return sorted(others - {label})


def _offsets(paths: Array) -> Array:
    """How far above the optimum each seed's last five batches lie."""
    return paths[:, -5:].mean(axis=1) - BEST_S0


def tables(results: Results) -> list[str]:
    lines, differences = [], []
    for label, runs in results.items():
        paths, errors = _as_run(column(runs, "S0")), _errors(runs)
        published_iae, published_spread = PUBLISHED[label.partition(":")[0]]
        scores = [published_iae, interval(np.mean, errors), interval(np.median, errors)]
        scores += [published_spread, interval(spread, paths), lost(paths)]
        is_off_limit = column(runs, "F") < 0.95 * FULL_FEED
        feed_left = f"{is_off_limit.any(axis=1).sum()}, {is_off_limit[:, 0].sum()}"
        lines.append([label, *scores, interval(np.median, _offsets(paths), style="+.1f"), feed_left])
        for baseline in filter(results.__contains__, _baselines(label)):
            changes = errors - _errors(results[baseline])
            scores = [interval(statistic, changes, style="+.1f") for statistic in (np.mean, np.median)]
            differences.append([label, baseline, *scores, f"{np.sum(changes < 0)} of {len(runs)}"])
    headings = ["Run", "IAE, published", "Mean", "Median", "Spread, published", "Here", "Lost", "Median last offset"]
    paired = ["Run", "Against", "Mean", "Median", "Seeds that gain"]
    return [
        table("S0 over 30 batches (g/L)", [*headings, "F left its limit: ever, in the first step"], lines),
        table("The change of the IAE, with the same loop, fit and seed", paired, differences),
    ]


def figure(results: Results) -> Figure:
    panels = {
        "pyomo_bio, library fit, published form": ("linear 5%", "quadratic 5%"),
        "plain loop, thesis fit": ("linear 5%", "linear 1%", "modifiers"),
    }
    drawn = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (setting, methods) in zip(drawn.subplots(1, 2, sharey=True), panels.items(), strict=True):
        labels = {name: f"{name}: {setting}" + (", gain 0.5" if name == "modifiers" else "") for name in methods}
        draw_paths(axes, {name: _as_run(column(results[label], "S0")) for name, label in labels.items()})
        axes.set_title(setting)
    return drawn
