"""What `ask`, `tell` and `status` return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import plain, plain_fields
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PLOTTED_DECISIONS = 5
SDS_FOR_90 = 1.645  # on either side of the mean
Decided = dict[str, float | Profile]


def decoded(decisions: Mapping[str, Any]) -> Decided:
    return {name: Profile(**value) if isinstance(value, Mapping) else value for name, value in decisions.items()}


def flat(decisions: Mapping[str, float | Profile]) -> dict[str, float]:
    """One entry for each stage of a profile."""
    entries = {}
    for name, value in decisions.items():
        entries.update(
            {f"{name}[{k}]": v for k, v in enumerate(value.values, 1)} if isinstance(value, Profile) else {name: value}
        )
    return entries


def broken(violations: Mapping[str, float]) -> str:
    return "; ".join(f"{limit} by {amount:.3g}" for limit, amount in violations.items())


def interval(mean: float, sd: float) -> tuple[float, float]:
    """The central 90% of a normal distribution."""
    return mean - SDS_FOR_90 * sd, mean + SDS_FOR_90 * sd


@dataclass(frozen=True)
class Finding:
    """Something that the model lacks: the parameter or state `target` depends on `source`, as `text` says.

    size: the relative change of a parameter or a rate, or the change of a specific rate, across the source's range.
        Without a source it is a constant specific rate.
    """

    target: str
    source: str | None
    size: float
    text: str


@dataclass(frozen=True)
class PastForecast:
    """What was forecast for a batch's objective or a limited quantity, beside what its readings showed.

    low, high: the 90% interval, widened by the noise of those readings.
    """

    batch: int
    quantity: str
    predicted: float
    low: float
    high: float
    measured: float
    held: bool


@dataclass(frozen=True)
class Request:
    """A batch to run. `predicted` holds the objective and each limited quantity, and `sd` the objective's doubt.

    intervals: for each of `predicted`, the range that holds the true outcome nine times in ten, if the method knows it.
    """

    number: int
    kind: str  # "batch" or "probe"
    decisions: Decided
    reason: str
    predicted: dict[str, float | None]
    sd: float | None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Request:
        decisions, predicted = decoded(entry["decisions"]), dict(entry.get("predicted", {}))
        intervals = {name: interval(mean, sd) for name, (mean, sd) in entry.get("forecast", {}).items()}
        return cls(entry["number"], entry["kind"], decisions, entry["reason"], predicted, entry.get("sd"), intervals)

    def to_dict(self) -> dict[str, Any]:
        return plain_fields(self)


@dataclass(frozen=True)
class Told:
    """A finished batch, with the objective and the violations that its readings show."""

    number: int | None  # None for a run from before the campaign
    name: str
    kind: str
    decisions: Decided
    objective: float | None
    violations: dict[str, float]
    failed: bool
    notes: tuple[str, ...] = field(default=(), compare=False)  # on how its file was read; only `tell` gives them

    def to_dict(self) -> dict[str, Any]:
        return plain_fields(self)


@dataclass(frozen=True, eq=False)
class CampaignStatus(Result):
    """`recommendation` is the best operation known at the last `ask`; a request may differ from it to explore.

    findings: what the model lacks, by the batches up to that `ask`.
    possible_gain: the share of the objective that further batches may gain over the best so far, at 95% confidence
        and near the recommendation; None if the method cannot tell.
    """

    method: str
    batches: tuple[Told, ...]
    open: tuple[Request, ...]
    recommendation: Decided | None
    parameters: dict[str, float]
    converged: bool
    changed: str  # the parts of the study that differ from those of the last plan
    notes: tuple[str, ...]
    forecasts: tuple[PastForecast, ...] = ()
    findings: tuple[Finding, ...] = ()
    possible_gain: float | None = None
    _model: Model | None = field(default=None, repr=False)  # as the study gives it, with its warnings

    def to_dict(self) -> dict[str, Any]:
        return {item.name: plain(getattr(self, item.name)) for item in fields(self) if item.name != "_model"}

    def to_frame(self) -> pd.DataFrame:
        """One row for each finished batch."""
        import pandas as pd

        return pd.DataFrame(
            {
                "batch": told.name,
                "kind": "failed" if told.failed else told.kind,
                **flat(told.decisions),
                "measured objective": float("nan") if told.objective is None else told.objective,
                "readings past a limit": broken(told.violations),
            }
            for told in self.batches
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        waiting = [{"batch": item.number, "kind": item.kind, **flat(item.decisions)} for item in self.open]
        return {"Told": self.to_frame(), "Open": pd.DataFrame(waiting)}

    def plot(self) -> Figure:
        """The measured objective and the decisions, batch by batch."""
        good = [(place, told) for place, told in enumerate(self.batches, 1) if not told.failed]
        names = list(flat(good[0][1].decisions))[:PLOTTED_DECISIONS] if good else []
        figure, axes = plotting.panels(["measured objective", *names], "batches made")
        places = [place for place, _ in good]
        axes[0].plot(places, np.array([told.objective for _, told in good], dtype=float), marker="o")
        for name, panel in zip(names, axes[1:], strict=True):
            panel.plot(places, [flat(told.decisions)[name] for _, told in good], marker="o")
        return figure
