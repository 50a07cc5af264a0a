"""What `ask`, `tell` and `status` return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import plain_fields
from pyomo_bio.model.profile import Profile
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PLOTTED_DECISIONS = 5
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


@dataclass(frozen=True)
class Request:
    """A batch to run. `predicted` holds the objective and each limited quantity, and `sd` the objective's doubt."""

    number: int
    kind: str  # "batch" or "probe"
    decisions: Decided
    reason: str
    predicted: dict[str, float | None]
    sd: float | None

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Request:
        decisions, predicted = decoded(entry["decisions"]), dict(entry.get("predicted", {}))
        return cls(entry["number"], entry["kind"], decisions, entry["reason"], predicted, entry.get("sd"))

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
    """`recommendation` is the best operation known at the last `ask`; a request may differ from it to explore."""

    method: str
    batches: tuple[Told, ...]
    open: tuple[Request, ...]
    recommendation: Decided | None
    parameters: dict[str, float]
    converged: bool
    changed: str  # the parts of the study that differ from those of the last plan
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return plain_fields(self)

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
