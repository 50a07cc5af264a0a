"""The result of a benchmark: a verdict on each solve, a summary by solver, and performance profiles."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import plain, plain_fields
from pyomo_bio.errors import one_of
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
VERDICTS = ("best", "worse", "false success", "failed")
_COSTS = ("cpu_seconds", "seconds", "iterations")
_SMALLEST_GAP = 1e-6  # where the plot's logarithmic axis starts


@dataclass(frozen=True)
class BenchmarkProblem:
    """`best` is the best known objective, and `basis` says where it comes from."""

    name: str
    maximizes: bool
    best: float | None
    tolerance: float
    source: str
    basis: str

    def gap(self, objective: float | None) -> float | None:
        """The shortfall as a share of the best known, or absolute where that is zero. Below zero is better."""
        if objective is None or self.best is None:
            return None
        return (self.best - objective if self.maximizes else objective - self.best) / (abs(self.best) or 1.0)


@dataclass(frozen=True)
class SolveRecord:
    """One solve. `objective`, `gap` and `violation` come from the independent integration, `claimed` from the solver.

    verdict: "best" within the problem's tolerance of the best known; "worse" for a sound answer short of that;
        "false success" where the solver reported success, but a limit is broken or the objective is not as claimed;
        "failed" where it raised an error or reported failure.
    check_seconds: the CPU time of the independent integration, which the other two times leave out.
    """

    problem: str
    solver: str
    seed: int
    verdict: str
    objective: float | None = None
    gap: float | None = None
    violation: float | None = None
    claimed: float | None = None
    cpu_seconds: float = 0.0
    seconds: float = 0.0
    check_seconds: float = 0.0
    iterations: int | None = None
    note: str = ""
    decisions: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class BenchmarkResult(Result):
    problems: tuple[BenchmarkProblem, ...]
    trials: tuple[SolveRecord, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each solve."""
        import pandas as pd

        frame = pd.DataFrame(map(plain_fields, self.trials)).drop(columns="decisions")
        return frame.astype(dict.fromkeys(["objective", "gap", "violation", "claimed", "iterations"], float))

    def summary(self) -> pd.DataFrame:
        """For each solver, how often it earned each verdict, and its CPU time in all."""
        import pandas as pd

        rows = [
            {"solver": solver}
            | {verdict: int((trials["verdict"] == verdict).sum()) for verdict in VERDICTS}
            | {"cpu_seconds": trials["cpu_seconds"].sum()}
            for solver, trials in self.to_frame().groupby("solver", sort=False)
        ]
        return pd.DataFrame(rows)

    def profile(self, cost: str = "cpu_seconds") -> pd.DataFrame:
        """Dolan and Moré's performance profile, by "cpu_seconds", "seconds" or "iterations".

        For each solver, the `share` of all cases in which it reached the best known within `ratio` times the cost of
        the cheapest solver that did. A case is a problem with a seed.
        """
        frame = self.to_frame()
        costs = frame[one_of(cost, _COSTS, "cost")].clip(lower=1e-9).where(frame["verdict"] == "best")
        ratios = costs / costs.groupby([frame["problem"], frame["seed"]]).transform("min")
        return _shares(frame.assign(ratio=ratios), "ratio", 1.0)

    def to_dict(self) -> dict[str, Any]:
        tables = {"summary": self.summary().to_dict("records"), "profile": self.profile().to_dict("records")}
        return dict(plain({"format": FORMAT, "problems": self.problems, "trials": self.trials, **tables}))

    def plot(self) -> Figure:
        """The performance profile by CPU time, and beside it the share of cases solved to within each gap."""
        frame = self.to_frame()
        gaps = frame["gap"].clip(lower=_SMALLEST_GAP).where(frame["verdict"].isin(VERDICTS[:2]))
        curves = {"ratio": self.profile(), "gap": _shares(frame.assign(gap=gaps), "gap", _SMALLEST_GAP)}
        figure, axes = plotting.panels(["share at the best known", "share with a sound answer"], "")
        figure.set_size_inches(10, 3.6)
        labels = ("CPU time, as a multiple of the fastest", "gap to the best known")
        for (column, curve), panel, label in zip(curves.items(), axes, labels, strict=True):
            end = 2 * curve[column].max()
            for index, (solver, steps) in enumerate(curve.groupby("solver", sort=False)):
                x, y = [*steps[column], end], [*steps["share"], steps["share"].iloc[-1]]
                style = ("-", "--", "-.", ":")[index % 4]
                panel.step(x, y, where="post", linestyle=style, label=plotting.literal(solver))
            panel.set(xscale="log", xlabel=label, ylim=(-0.02, 1.02))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        return figure


def _shares(frame: pd.DataFrame, column: str, least: float) -> pd.DataFrame:
    """The share of each solver's rows whose `column` is at most each value. A missing value never counts."""
    import pandas as pd

    rows = [
        (solver, float(edge), float((values <= edge).mean()))
        for solver, values in frame.groupby("solver", sort=False)[column]
        for edge in np.unique([least, *values.dropna()])
    ]
    return pd.DataFrame(rows, columns=["solver", column, "share"])


def ranked(problems: Sequence[BenchmarkProblem], records: Sequence[dict[str, Any]]) -> BenchmarkResult:
    """Give each judged solve its gap and its verdict."""
    by_name = {problem.name: _with_best(problem, records) for problem in problems}
    return BenchmarkResult(
        tuple(by_name.values()), tuple(_trial(by_name[record["problem"]], **record) for record in records)
    )


def _with_best(problem: BenchmarkProblem, records: Sequence[dict[str, Any]]) -> BenchmarkProblem:
    found = [record["objective"] for record in records if record["problem"] == problem.name and record.get("sound")]
    if problem.best is not None or not found:
        return problem
    best = max(found) if problem.maximizes else min(found)
    if math.isclose(best, 0, abs_tol=1e-12):  # shares of a rounding error would mean nothing
        best = 0.0
    return replace(problem, best=best, basis="The best sound answer of this run, since the study gives none.")


def _trial(described: BenchmarkProblem, success: bool, sound: bool = False, **record: Any) -> SolveRecord:
    gap = described.gap(record.get("objective"))
    if not success:
        verdict = "failed"
    elif not sound:
        verdict = "false success"
    else:
        verdict = "best" if gap is not None and gap <= described.tolerance else "worse"
    return SolveRecord(verdict=verdict, gap=gap, **record)
