"""A batch whose decisions are made and verified: what the nominal and the robust optimum have in common."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypedDict

from pyomo_bio.arrays import Array
from pyomo_bio.caveats import Caveat
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.regions import extrapolations
from pyomo_bio.engine.solution import Solution, Verification
from pyomo_bio.engine.solve import UNSTABLE
from pyomo_bio.model.components import Event
from pyomo_bio.model.model import Model
from pyomo_bio.model.phases import with_events
from pyomo_bio.model.profile import Profile
from pyomo_bio.ode.trajectory import Restarts
from pyomo_bio.optimization.idle import idle_labels, idle_warnings
from pyomo_bio.optimization.operation import Operation, Outcome
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_bio.idp.result import IdpResult


class _SharedFields(TypedDict):
    decisions: dict[str, float | Profile]
    horizon: float
    model: Model
    verification: Verification
    _batch: DecidedBatch


@dataclass(frozen=True, eq=False)
class DecidedBatch:
    """`operation` has other stages than were asked for, if IDP was free to move them."""

    operation: Operation
    vector: Array
    verification: Verification
    idp: IdpResult | None = None  # the search's own record, where IDP alone found the decisions
    restarts: Restarts | None = None  # where the batch is unstable, and was verified piece by piece
    known_outcome: Outcome | None = None  # from the solve's own check

    def __post_init__(self) -> None:
        if self.operation.watched:
            self.outcome  # noqa: B018  (it warns if the batch leaves the region of a learned rate)

    @classmethod
    def solved(cls, operation: Operation, program: Program, solution: Solution) -> DecidedBatch:
        """From the solution of the operation's own program."""
        vector = operation.chosen(solution.values)
        outcome = operation.outcome_of(program, solution.z, solution.objective, solution.largest)
        return cls(operation, vector, solution.verification, restarts=solution.restarts[0], known_outcome=outcome)

    @cached_property
    def outcome(self) -> Outcome:
        """What the decisions achieve on the model."""
        return self.known_outcome or self.operation.assess(self.vector)

    def on_course(self, model: Model) -> Model:
        """The model with its states put back on the verified course at each restart, as feedback would keep them."""
        names = {name: row for row, (name, state) in enumerate(model.states.items()) if not state.algebraic}
        resets = [
            Event((time,), {name: float(x[row]) for name, row in names.items()}) for time, x in self.restarts or ()
        ]
        return with_events(model, [*resets, *model.events])

    @cached_property
    def idle(self) -> list[str]:
        """The labels of the decided values that the batch never uses."""
        return idle_labels(self.operation, self.vector)

    def shared_fields(self) -> _SharedFields:
        """The keywords that every DecidedResult takes."""
        model, horizon = self.operation.applied(self.vector)
        return _SharedFields(
            decisions=self.operation.decisions.named(self.vector),
            horizon=horizon,
            model=model,
            verification=self.verification,
            _batch=self,
        )


class DecidedResult(Result):
    """The base of results that are a batch to run. Each lists these fields itself, since their order is public."""

    decisions: dict[str, float | Profile]
    horizon: float
    model: Model
    verification: Verification
    _batch: DecidedBatch

    def run_on(self, plant: Model) -> Outcome:
        """What these decisions achieve on another model, and which limits they break there."""
        return self._batch.operation.assess(self._batch.vector, plant)

    def _own_warnings(self) -> tuple[Caveat, ...]:
        unstable = (Caveat("unstable", (), f"{UNSTABLE.capitalize()}."),) if self._batch.restarts else ()
        return (
            *unstable,
            *extrapolations(self._batch.on_course(self.model), self.horizon),
            *idle_warnings(self._batch.idle),
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each decided value, with the time from which it holds."""
        return recipe_frame(self.decisions, self.model, self._batch.idle)


def recipe_frame(decisions: Mapping[str, float | Profile], model: Model, idle: Collection[str] = ()) -> pd.DataFrame:
    """One row for each decided value, with the time from which it holds. A `note` marks those that are `idle`."""
    import pandas as pd

    rows, notes = [], []
    for name, value in decisions.items():
        profile = value if isinstance(value, Profile) else Profile([0.0], [value])
        for stage, (time, number) in enumerate(zip(profile.times, profile.values, strict=True), 1):
            rows.append((name, time, number, model.unit_of(name)))
            notes.append("never used" if name in idle or f"{name}[{stage}]" in idle else "")
    frame = pd.DataFrame(rows, columns=["decision", "t", "value", "unit"])
    return frame.assign(note=notes) if idle else frame
