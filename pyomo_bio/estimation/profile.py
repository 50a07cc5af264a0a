"""Profile-likelihood intervals."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.errors import InputError, SolveError, unknown
from pyomo_bio.estimation.linearized_fit import LinearizedFit
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.names import Names, names_of
from pyomo_bio.options import SolverOptions
from pyomo_bio.parallel import WorkersLike, run_all
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PRECISION = 1e-3  # of the quantile; the last step is interpolated, so the end is far more precise
_REACH = 1000.0  # an end is called open at this many times the value's size
_MAX_STEPS = 40
_SHOWN = 12


@dataclass(frozen=True, eq=False)
class ProfileInterval:
    """An end is None where the data set none, and `note` says why. `rise` is that of -2 log likelihood at `values`."""

    value: float
    lower: float | None
    upper: float | None
    note: str
    values: Array
    rise: Array


@dataclass(frozen=True, eq=False)
class Profiles(Result):
    """An interval holds the values whose `rise` is below `threshold`."""

    parameters: dict[str, ProfileInterval]
    level: float
    threshold: float

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"level": self.level, "threshold": self.threshold, "parameters": self.parameters}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        rows = [(name, item.value, item.lower, item.upper, item.note) for name, item in self.parameters.items()]
        ends = [f"{side} {100 * self.level:g}%" for side in ("lower", "upper")]
        return pd.DataFrame(rows, columns=["parameter", "value", *ends, "note"]).astype(dict.fromkeys(ends, float))

    def plot(self) -> Figure:
        """The first 12 profiles."""
        shown = list(self.parameters.items())[:_SHOWN]
        figure, axes = plotting.panels(["rise of -2 log likelihood"] * len(shown), "")
        for panel, (name, item) in zip(axes, shown, strict=True):
            grid = np.union1d(np.linspace(item.values[0], item.values[-1], 200), item.values)
            # The signed root is nearly straight, so that is what is interpolated.
            roots = np.sign(item.values - item.value) * np.sqrt(np.maximum(item.rise, 0))
            panel.plot(grid, np.interp(grid, item.values, roots) ** 2, color="C0")
            panel.plot(item.values, item.rise, "o", color="C0", markersize=3.5)
            panel.axhline(self.threshold, color="C3", linestyle="--")
            panel.set(xlabel=plotting.literal(name), ylim=(-0.1 * self.threshold, 1.6 * self.threshold))
            panel.locator_params(axis="x", nbins=5)
        return figure


@dataclass(frozen=True, eq=False)
class _Side:
    """The search for one end. `problem` starts at the estimates, whose objective is `least`."""

    problem: FitProblem
    label: str
    sign: int
    step: float
    size: float
    least: float


def profile(fit: LinearizedFit, names: Names, level: float, workers: WorkersLike) -> Profiles:
    problem, quantile = fit.problem.changed(starts=fit.values), fit.quantile(level)
    if not fit.variance > 0:
        raise InputError("the residuals say nothing of the noise, so there is no likelihood; state each `sd`")
    wanted = names_of(names)
    for name in wanted:
        if not any(name in (item.label, item.name) for item in problem.unknowns):
            raise unknown("estimated name", name, fit.parameters, "profile")
    sides = []
    parts: dict[int | None, tuple[FitProblem, float]] = {}  # each independent part of the fit, with its objective
    for item, size in zip(problem.unknowns, fit.problem.magnitudes(fit.values).tolist(), strict=True):
        if wanted and item.label not in wanted and item.name not in wanted:
            continue
        run = item.run if problem.independent else None
        if run not in parts:
            own = problem if run is None else problem.changed(runs=[run])
            program = own.program()
            parts[run] = own, float(evaluate(program, program.cost + ca.sumsqr(program.residuals))[0])
        own, least = parts[run]
        step = quantile * (fit.parameters[item.label].stderr or math.inf)
        step = step if step < 100 * size else size / 2
        sides += [_Side(own, item.label, sign, step, size, least) for sign in (-1, 1)]
    ends = run_all(functools.partial(_walk, quantile, fit.variance, fit.solver), sides, workers, "the profiles")
    parameters = {}
    for side, below, above in zip(sides[::2], ends[::2], ends[1::2], strict=True):
        value = fit.parameters[side.label].value
        values, rise = np.array(sorted([*below["points"], [value, 0.0], *above["points"]])).T
        notes = [below["note"], above["note"]]
        if rise.min() < -0.05:
            notes.append(f"a better fit lies near {values[rise.argmin()]:.6g}; fit again from there")
        note = "; ".join(filter(None, notes))
        parameters[side.label] = ProfileInterval(value, below["end"], above["end"], note, values, rise)
    return Profiles(parameters, level, quantile**2)


def _walk(quantile: float, variance: float, solver: SolverOptions, side: _Side) -> dict[str, Any]:
    """Step out until the signed root of the rise passes the quantile, then close in by the secant."""
    item = next(item for item in side.problem.unknowns if item.label == side.label)
    bound, which = (item.bounds[0], "lower") if side.sign < 0 else (item.bounds[1], "upper")
    forward, back = (math.log, math.exp) if item.log else (float, float)
    centre = forward(item.start)
    room = math.inf if item.log and bound <= 0 else abs(forward(bound) - centre)
    far = min(room, 2 * math.log(_REACH) if item.log else _REACH * side.size)
    points: list[list[float]] = []

    def ended(end: float | None, note: str = "") -> dict[str, Any]:
        return {"end": end, "note": note, "points": points}

    def value_at(distance: float) -> float:
        return bound if distance == room else back(centre + side.sign * distance)

    inner, outer, starts = (0.0, 0.0), None, dict[str, float]()
    distance = min(min(side.step / item.start, 2.0) if item.log else side.step, far) / 2
    for _ in range(_MAX_STEPS):
        value = value_at(distance)
        try:
            found = side.problem.changed(starts=starts, fixed={side.label: value}).refit(solver)
        except SolveError:
            if distance - inner[0] < 1e-3 * distance:
                return ended(None, f"no {which} end: the model cannot be solved past {value_at(inner[0]):.6g}")
            far = distance = (inner[0] + distance) / 2 if outer else inner[0] + 0.7 * (distance - inner[0])
            continue
        rise = (found.objective - side.least) / variance
        points.append([value, rise])
        root = math.sqrt(max(rise, 0))
        if abs(root / quantile - 1) < _PRECISION:
            return ended(value_at(min(distance * quantile / root, room)))
        if root > quantile:
            outer = (distance, root)
        elif distance == room:
            return ended(bound, f"the {which} end is the bound, not the data's")
        elif distance >= far and outer is None:
            return ended(None, f"the data set no {which} end, as far as {value:.3g}")
        else:
            before, inner, starts = inner, (distance, root), found.values
        if outer is None:
            slope = (inner[1] - before[1]) / (inner[0] - before[0])
            distance = min(distance + ((quantile - root) / slope if slope > 0 else math.inf), 4 * distance, far)
        elif outer[0] - inner[0] < 1e-5 * outer[0]:  # the profile jumps here
            return ended(value_at(outer[0]))
        else:
            share = (quantile - inner[1]) / (outer[1] - inner[1])
            share = 0.5 if len(points) > 5 and len(points) % 2 else share  # the secant alone may creep
            distance = inner[0] + share * (outer[0] - inner[0])
    return ended(None, f"the search for the {which} end did not settle")
