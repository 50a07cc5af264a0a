"""What an IDP search found, and the work that it took."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.idp.search import Search
from pyomo_bio.idp.stages import Staging
from pyomo_bio.model.decisions import Constant, Decisions, Stages
from pyomo_bio.model.profile import Profile
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FINE_TOLERANCE = 1e-8
_SENSITIVITY_STEP = 1e-3


@dataclass(frozen=True)
class Work:
    """Summed over the restarts and the hops.

    integrations: in whole batches; a test control that is run over half the batch counts a half (equation 4.1).
    steps: of the integrator. Each serves a block of eight batches.
    """

    restarts: int
    iterations: int
    integrations: float
    steps: int


@dataclass(frozen=True, eq=False)
class IdpResult(Result):
    """The best restart. Its figures come from the kernels at a fine tolerance, and from no independent check.

    vary: what varies, with the stages that were found; `vector` holds its values.
    violation: the largest of any limit, as a share of the limit.
    history: by iteration, from the start on: "objective", "violation", "integrations" so far, and "vector".
    others: the decisions of every restart, from the best down.
    """

    objective: float
    violation: float
    decisions: dict[str, float | Profile]
    integrals: tuple[float, ...]
    work: Work
    integrator: str
    vary: dict[str, Constant | Stages] = field(repr=False)
    vector: Array = field(repr=False)
    history: dict[str, Array] = field(repr=False)
    others: list[dict[str, float | Profile]] = field(repr=False)
    _staging: Staging = field(repr=False)
    _options: IdpOptions = field(repr=False)
    _column: Array = field(repr=False)

    def sensitivities(self) -> dict[str, Array]:
        """For each decision, (2, values): how much the objective changes with a step down and a step up in each value.

        These are equations 4.10 and 4.11 of Webb (2007): magnitudes, relative to the objective and to the width of
        the bounds, times the number of values. They are NaN where a bound forbids the step.
        """
        staging, column = self._staging, self._column
        search = Search(staging, self._options)
        search.adapt(column[None], replace(self._options.integration, tolerance=FINE_TOLERANCE, max_steps=10**6))
        decisions: Decisions = staging.decisions
        centre, found = search.survey(column[None])[0], {}
        for name, part in decisions.slices.items():
            rows = np.arange(len(column))[staging.rows_of(name)]
            sides = []
            for sign in (-1, 1):
                moved = column[rows] + sign * _SENSITIVITY_STEP * decisions.scales[part.start]
                allowed = np.clip(moved, decisions.lower[part.start], decisions.upper[part.start])
                columns = np.tile(column, (len(rows), 1))
                columns[np.arange(len(rows)), rows] = allowed
                sides.append(np.where(allowed == moved, np.abs(search.survey(columns) - centre), np.nan))
            found[name] = np.array(sides) * len(rows) / (_SENSITIVITY_STEP * (abs(centre) or 1.0))
        return found

    def to_dict(self) -> dict[str, Any]:
        keys = ("objective", "violation", "decisions", "work", "integrator")
        history = {key: values for key, values in self.history.items() if key != "vector"}
        more = {"history": history, "sensitivities": self.sensitivities()}
        return dict(plain({**{key: getattr(self, key) for key in keys}, **more}))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = {key: values for key, values in self.history.items() if key != "vector"}
        return pd.DataFrame(columns).rename_axis("iteration").reset_index()

    def plot(self) -> Figure:
        """The objective by iteration, and the violation where there are limits."""
        keys = ["objective", "violation"][: 1 + bool(self.history["violation"].any())]
        figure, axes = plotting.panels(keys, "iteration")
        for key, panel in zip(keys, axes, strict=True):
            panel.plot(self.history[key])
        if len(axes) > 1:
            axes[1].set_yscale("log", nonpositive="mask")
        return figure
