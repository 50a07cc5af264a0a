"""The result of an optimization."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain
from pyomo_bio.engine.simulation import Simulation, curves
from pyomo_bio.engine.solution import Verification
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.optimization.arcs import Structure, find_structure
from pyomo_bio.optimization.operation import LimitStatus, Operation, Outcome

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def recipe_frame(decisions: Mapping[str, float | Profile], model: Model) -> pd.DataFrame:
    """One row for each decided value, with the time from which it holds."""
    import pandas as pd

    rows = [
        (name, time, number, model.unit_of(name))
        for name, value in decisions.items()
        for time, number in (
            zip(value.times, value.values, strict=True) if isinstance(value, Profile) else [(0.0, value)]
        )
    ]
    return pd.DataFrame(rows, columns=["decision", "t", "value", "unit"])


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best verified operation. `model` has the decisions as its values, ready to simulate for `horizon`."""

    objective: float
    decisions: dict[str, float | Profile]
    horizon: float
    limits: tuple[LimitStatus, ...]
    model: Model = field(repr=False)
    verification: Verification = field(repr=False)
    _operation: Operation = field(repr=False)
    _vector: Array = field(repr=False)

    @cached_property
    def structure(self) -> Structure:
        """The arcs, the switching times and the price of each limit. They are worked out on first use."""
        try:
            return find_structure(self._operation, self._vector)
        except Exception as error:  # whatever goes wrong here, the verified optimum must not be lost
            return Structure((), (), f"the structure could not be worked out: {error}")

    def simulate(self) -> Simulation:
        """The batch's course, on a grid that shows both sides of every switch."""
        return curves(self.model, self.horizon)

    def run_on(self, plant: Model) -> Outcome:
        """What these decisions achieve on another model, and which limits they break there."""
        return self._operation.assess(self._vector, plant)

    def to_dict(self) -> dict[str, Any]:
        keys = ("objective", "decisions", "horizon", "limits", "structure", "verification")
        solved_by = {"method": self.verification.method, "solver": self.verification.solver}
        return {**plain({key: getattr(self, key) for key in keys}), **solved_by}

    def to_frame(self) -> pd.DataFrame:
        return recipe_frame(self.decisions, self.model)

    def plot(self) -> Figure:
        """The decided profiles and the states, with the limits on them."""
        course, operation = self.simulate(), self._operation
        operation = operation.with_constraints(Constraint.with_number)
        constraints = [constraint for constraint in operation.constraints if str(constraint.quantity) in course.values]
        profiles = [name for name, value in self.decisions.items() if isinstance(value, Profile)]
        names = list(
            dict.fromkeys([*profiles, *self.model.states, *(str(constraint.quantity) for constraint in constraints)])
        )
        figure, axes = plotting.panels([plotting.label(name, self.model.unit_of(name)) for name in names], "time")
        for name, panel in zip(names, axes, strict=True):
            panel.plot(course.times, course[name], color="C1" if name in profiles else "C0")
        for name, times in self.structure.switching_times.items():
            for time in times:
                axes[names.index(name)].axvline(time, color="0.5", linestyle=":")
        for constraint in constraints:
            start = 0.0 if constraint in operation.path else 0.9 * self.horizon
            axes[names.index(str(constraint.quantity))].hlines(
                constraint.bound, start, self.horizon, colors="C3", linestyles="--"
            )
        return figure
