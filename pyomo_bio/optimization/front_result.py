"""The result of `front`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo_bio import plotting
from pyomo_bio.arrays import plain
from pyomo_bio.caveats import Caveat
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.optimization.result import Optimum
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Front(Result):
    """Verified batches, from the best second objective to the best first. None beats another in both.

    names, objectives: the two objectives, and their values at each point.
    points: each point's optimum, with its recipe. Its last limit is the second objective's level, if it needed one.
    notes: levels that gave no point, and why.
    """

    names: tuple[str, str]
    objectives: list[tuple[float, float]]
    points: tuple[Optimum, ...] = field(repr=False)
    notes: tuple[str, ...]
    _maximized: tuple[bool, bool] = field(repr=False)
    _model: Model = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        keys = ("decisions", "horizon", "limits", "verification")
        points = [
            {"objectives": pair, **{key: getattr(point, key) for key in keys}}
            for pair, point in zip(self.objectives, self.points, strict=True)
        ]
        return dict(plain({"names": self.names, "points": points, "notes": self.notes}))

    def _own_warnings(self) -> tuple[Caveat, ...]:
        return tuple(
            Caveat(caveat.kind, caveat.names, f"Point {number}: {caveat.message}")
            for number, point in enumerate(self.points, 1)
            for caveat in point.warnings
            if caveat not in self._model.warnings
        )

    def _labels(self) -> list[str]:
        return [f"{'most' if up else 'least'} {name}" for name, up in zip(self.names, self._maximized, strict=True)]

    def to_frame(self) -> pd.DataFrame:
        """One row for each point, with the decisions that are one number."""
        import pandas as pd

        rows = []
        for number, (pair, point) in enumerate(zip(self.objectives, self.points, strict=True), 1):
            constants = {name: value for name, value in point.decisions.items() if not isinstance(value, Profile)}
            objectives = dict(zip(self._labels(), pair, strict=True))
            rows.append({"point": number, **objectives, **constants, "status": point.verification.status})
        return pd.DataFrame(rows)

    def recipes(self) -> pd.DataFrame:
        """One row for each decided value of each point."""
        import pandas as pd

        frames = {number: point.to_frame() for number, point in enumerate(self.points, 1)}
        return pd.concat(frames, names=["point", "row"]).reset_index("point").reset_index(drop=True)

    def plot(self) -> Figure:
        """The first objective against the second, and beside it each point's profiles in the same colours."""
        from matplotlib import colormaps

        staged = [name for name, value in self.points[0].decisions.items() if isinstance(value, Profile)]
        labels = [plotting.label(name, self._model.unit_of(name)) for name in (*self.names, *staged)]
        figure, axes = plotting.panels([labels[0], *labels[2:]], "time")
        axes[0].set_xlabel(plotting.literal(labels[1]))
        for number, ((first, second), point) in enumerate(zip(self.objectives, self.points, strict=True), 1):
            colour = colormaps["viridis"](0.9 * number / len(self.points))
            axes[0].plot(second, first, "o", color=colour)
            axes[0].annotate(str(number), (second, first), xytext=(4, 4), textcoords="offset points", fontsize="small")
            if staged:
                course = point.simulate()
                for name, panel in zip(staged, axes[1:], strict=True):
                    panel.plot(course.times, course[name], color=colour)
        return figure
