"""The result of comparing controllers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import plain
from pyomo_bio.online.result import changing, time_series_panels
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def case_text(case: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in case.items())


@dataclass(frozen=True, eq=False)
class ControlComparison(Result):
    """`batches` has a record of every simulated batch, and `policies` the arcs and gains of tracking controllers."""

    batches: tuple[dict[str, Any], ...] = field(repr=False)
    policies: dict[str, list[dict[str, Any]]]
    seed: int
    _time_series: tuple[tuple[str, dict[str, float], dict[str, list[float]]], ...] = field(repr=False)
    _operation: Operation = field(repr=False)

    @property
    def summary(self) -> list[dict[str, Any]]:
        """For each case, strategy and run: the objective over the realizations, and how the limits fared."""
        groups: dict[tuple[str, str, int], list[dict[str, Any]]] = {}
        for batch in self.batches:
            groups.setdefault((str(batch["case"]), batch["strategy"], batch["run"]), []).append(batch)
        rows = []
        for group in groups.values():
            objectives = [batch["objective"] for batch in group]
            counts: Counter[str] = Counter()
            for batch in group:
                counts.update(batch["counts"])
            limits = [
                {
                    "limit": statuses[0]["limit"],
                    "kind": statuses[0]["kind"],
                    "mean_value": float(np.mean([status["value"] for status in statuses])),
                    "broken": sum(status["broken"] for status in statuses),
                    "worst_violation": max(status["violation"] for status in statuses),
                }
                for statuses in zip(*(batch["limits"] for batch in group), strict=True)
            ]
            rows.append(
                {key: group[0][key] for key in ("strategy", "case", "run")}
                | {"realizations": len(group), "mean": float(np.mean(objectives))}
                | {"sd": float(np.std(objectives, ddof=1)) if len(group) > 1 else None}
                | {
                    "broken": sum(bool(batch["violations"]) for batch in group),
                    "limits": limits,
                    "counts": dict(counts),
                }
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({key: getattr(self, key) for key in ("summary", "batches", "policies", "seed")}))

    def to_frame(self, batches: bool = False) -> pd.DataFrame:
        """The summary, or else one row for each batch."""
        import pandas as pd

        rows = []
        for item in self.batches if batches else self.summary:
            row = {"strategy": item["strategy"], **{f"plant {name}": value for name, value in item["case"].items()}}
            keys = ("realization", "run", "objective") if batches else ("run", "realizations", "mean", "sd", "broken")
            row |= {key: item[key] for key in keys}
            for limit in item["limits"]:
                text = limit["limit"] + " at the end" * (limit["kind"] == "terminal")
                row[f"{text}: {'value' if batches else 'mean'}"] = limit["value" if batches else "mean_value"]
                row[f"{text}: {'violation' if batches else 'worst violation'}"] = limit[
                    "violation" if batches else "worst_violation"
                ]
            rows.append(row | ({f"last {name}": v for name, v in item["estimates"].items()} if batches else {}))
        frame = pd.DataFrame(rows)
        return frame.drop(columns="run") if frame["run"].max() == 1 else frame

    def plot(self) -> Figure:
        """The objective and each limited quantity in every batch, by case or, with several runs, by run."""
        limits = self.batches[0]["limits"]
        labels = ["objective", *(f"{limit['limit']} ({limit['kind']})" for limit in limits)]
        by_run = self.batches[-1]["run"] > 1
        figure, axes = plotting.panels(labels, "run" if by_run else "plant", columns=2)
        strategies = list(dict.fromkeys(batch["strategy"] for batch in self.batches))
        places = [str(batch["run"]) if by_run else case_text(batch["case"]) for batch in self.batches]
        ticks = list(dict.fromkeys(places))
        for number, strategy in enumerate(strategies):
            own = [(p, batch) for p, batch in zip(places, self.batches, strict=True) if batch["strategy"] == strategy]
            x = np.array([ticks.index(place) for place, _ in own]) + 0.3 * ((number + 0.5) / len(strategies) - 0.5)
            table = np.array(
                [[b["objective"], *(limit["value"] for limit in b["limits"])] for _, b in own], dtype=float
            )
            for panel, y in zip(axes, table.T, strict=True):
                panel.plot(x, y, ".", color=f"C{number}", alpha=0.35)
                means = [y[x == place].mean() for place in np.unique(x)]
                panel.plot(np.unique(x), means, "o-", color=f"C{number}", label=plotting.literal(strategy), linewidth=1)
        for panel, limit in zip(axes[1:], limits, strict=True):
            panel.axhline(limit["bound"], color="0.2", linestyle="--", linewidth=1)
        for panel in axes:
            panel.set_xticks(range(len(ticks)), ticks, rotation=30 if len("".join(ticks)) > 40 else 0)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
        return figure

    def plot_batches(self, case: int = 0) -> Figure:
        """The course of each strategy's first realization, in its last run, for one case by its number."""
        chosen = list({str(values): values for _, values, _ in self._time_series}.values())[case]
        time_series = {strategy: series for strategy, values, series in self._time_series if values == chosen}
        names = list(dict.fromkeys(name for series in time_series.values() for name in changing(series) if name != "t"))
        figure, panels = time_series_panels(self._operation, names or list(self._operation.model.states))
        for number, (strategy, series) in enumerate(time_series.items()):
            for name, panel in panels.items():
                panel.plot(series["t"], series[name], color=f"C{number}", label=plotting.literal(strategy), linewidth=1)
        handles = next(iter(panels.values())).get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False, title=case_text(chosen) or None)
        return figure
