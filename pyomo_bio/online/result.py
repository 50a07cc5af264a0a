"""The record of one controlled batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.optimization.operation import LimitStatus, Operation, Outcome, limits_frame
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def time_series_panels(operation: Operation, names: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each name, with the limits on it drawn in."""
    figure, axes = plotting.panels([plotting.label(name, operation.model.unit_of(name)) for name in names], "time")
    panels = dict(zip(names, axes, strict=True))
    operation = operation.with_constraints(Constraint.with_number)
    for constraint in operation.constraints:
        if str(constraint.quantity) in panels:
            start = 0.0 if constraint in operation.path else 0.9
            panels[str(constraint.quantity)].axhline(
                constraint.bound, start, 1, color="0.2", linestyle="--", linewidth=1
            )
    return figure, panels


def changing(values: Mapping[str, Any]) -> list[str]:
    return [name for name, row in values.items() if np.ptp(row) > 0]


@dataclass(frozen=True, eq=False)
class ControlledBatch(Result):
    """A simulated batch. The objective, the limits and `values` are the plant's true ones, free of noise.

    notes, counts: what the controller had to say, and its tally of solves.
    readings, estimates: what it was given and what it made of that, each as times and values by name.
    """

    objective: float
    limits: tuple[LimitStatus, ...]
    notes: tuple[str, ...]
    counts: dict[str, int]
    times: Array = field(repr=False)
    values: dict[str, Array] = field(repr=False)
    readings: dict[str, dict[str, list[float]]] = field(repr=False)
    estimates: dict[str, dict[str, list[float]]] = field(repr=False)
    _operation: Operation = field(repr=False)

    @property
    def violations(self) -> dict[str, float]:
        """By how much each broken limit is passed."""
        return Outcome(self.objective, self.limits).violations

    def to_dict(self) -> dict[str, Any]:
        keys = ("objective", "limits", "violations", "notes", "counts", "times", "values", "readings", "estimates")
        return dict(plain({key: getattr(self, key) for key in keys}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({"t": self.times, **self.values})

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Limits": limits_frame(self.limits), "Time series": self.to_frame()}

    def plot(self) -> Figure:
        """All that changes, with the readings as dots and the controller's estimates dashed."""
        estimated = changing({name: series["values"] for name, series in self.estimates.items()})
        names = list(dict.fromkeys([*changing(self.values), *estimated])) or list(self.values)
        figure, panels = time_series_panels(self._operation, names)
        for name, panel in panels.items():
            if name in self.readings:
                panel.plot(*self.readings[name].values(), ".", color="C1", markersize=3)
            if name in self.values:
                panel.plot(self.times, self.values[name], color="C0")
            if name in estimated:
                panel.plot(*self.estimates[name].values(), "--", color="C2")
        return figure
