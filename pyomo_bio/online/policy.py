"""A policy: for each input, a sequence of arcs with the conditions that end them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from pyomo_bio.errors import InputError, finite, located, positive
from pyomo_bio.model.constraints import Constraint, as_constraints
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.names import name_of
from pyomo_bio.model.timeline import delays_of
from pyomo_bio.online.dynamics import OutputReader
from pyomo_bio.online.plan import OperatingPlan
from pyomo_bio.optimization.arcs import FoundArc, Structure


@dataclass(frozen=True, eq=False)
class Arc:
    """One stretch of a policy: the input takes a `value`, or a PI controller makes it `track` a condition.

    value: a number, or an expression of the model's names, the switching parameters, `lower`, `upper` (the
        input's bounds) and `plan` (its optimal profile). With `track` it is the controller's feedforward,
        which otherwise comes from the model.
    track: what to keep just met, such as "S == 0.5" or a path limit, which then gets its backoff.
    until: the condition that ends the arc, or several of which any does. The last arc has none.
    input: whose arc it is, where several inputs vary.
    through: a state for the inner loop of a cascade. By default one is chosen if the response lags.
    gains, inner_gains: (proportional, integral per unit of time). By default they follow from the model.
    response: the closed loop's time constant for that tuning; two sample intervals by default.
    """

    value: Expression = None
    track: Expression = None
    until: Expression | Iterable[Expression] = ()
    input: Any = None
    through: Any = None
    gains: Sequence[float] | None = None
    inner_gains: Sequence[float] | None = None
    response: float | None = None

    def __post_init__(self) -> None:
        if self.value is None and self.track is None:
            raise InputError("an arc needs a `value` for its input, or a condition to `track`")
        for key in ("through", "gains", "inner_gains", "response"):
            if self.track is None and getattr(self, key) is not None:
                raise InputError("only an arc that tracks something has a controller; add `track`", key)
        if self.inner_gains is not None and self.through is None:
            raise InputError("only a cascade has an inner loop; add `through`", "inner_gains")
        for key in ("gains", "inner_gains"):
            if (gains := getattr(self, key)) is not None:
                if np.shape(gains) != (2,):
                    raise InputError(f"expected [proportional, integral], not {gains!r}", key)
                object.__setattr__(self, key, tuple(finite(gain, key) for gain in gains))
        if self.response is not None:
            positive(self.response, "response")
        for key in ("input", "through"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, name_of(getattr(self, key)))
        with located("until"):
            object.__setattr__(self, "until", as_constraints(self.until))
            if any(condition.sense == "==" for condition in self.until):
                raise InputError("a sample never meets a value exactly; compare by >= or <=")
        with located("track"):
            if self.track is not None:
                tracked = as_constraints(self.track)
                if len(tracked) != 1:
                    raise InputError("one input can track one condition, such as 'S == 0.5'")
                object.__setattr__(self, "track", tracked[0])


def derived_policy(
    plan: OperatingPlan, structure: Structure, measured: Iterable[str]
) -> tuple[list[Arc], dict[str, float]]:
    """The optimum's own arcs as a policy, and its switching parameters.

    A compromise arc tracks the state that it keeps steady, if the input feeds that state, and else follows the
    plan. An arc ends by the progress of the next path limit where that is monotonic, and else by the clock.
    """
    simulation, operation, measured = plan.simulation(), plan.operation, list(measured)
    constraints = {constraint.text: constraint for constraint in operation.path}
    delayed = {item.source for item in delays_of(operation.applied(plan.vector)[0])}
    arcs: list[Arc] = []
    switching: dict[str, float] = {}
    for name, group in groupby(structure.arcs, lambda arc: arc.input):
        found = list(group)
        for number, arc in enumerate(found, 1):
            setting: dict[str, Any] = {"value": arc.kind}
            # Loops are tuned for an input that acts at once, so a delayed one follows the plan.
            if arc.kind == "path" and name not in delayed:
                setting = {"track": constraints[arc.limit or ""]}
            elif arc.kind not in ("lower", "upper"):
                state = _fed_state(plan, arc, measured)
                key = f"{name}_level_{number}"
                switching[key] = (arc.steady or {})[state] if state else 1.0
                setting = {"track": f"{state} == {key}"} if state else {"value": f"{key}*plan"}
            until: list[Any] = []
            if number < len(found):
                key = f"{name}_switch_{number}"
                coming = next((constraints[later.limit] for later in found[number:] if later.limit), None)
                quantity = str(coming.quantity) if coming else ""
                on_arc = (simulation.times >= arc.start) & (simulation.times <= arc.end)
                switching[key], until = arc.end, [f"t >= {key}"]
                if coming and arc.kind != "path":
                    mark = ">=" if coming.sign > 0 else "<="
                    if found[number].limit:  # the clock stays, in case the plant stalls short of the limit
                        until.append(
                            Constraint(f"{quantity} {mark} {coming.bound:.12g}", coming.quantity, mark, coming.bound)
                        )
                    elif (
                        quantity in simulation.values
                        and (coming.sign * np.diff(simulation[quantity][on_arc]) >= 0).all()
                    ):
                        switching[key] = float(np.interp(arc.end, simulation.times, simulation[quantity]))
                        until = [f"{quantity} {mark} {key}"]
            arcs.append(Arc(input=name, until=until, **setting))
    for name in plan.inputs if operation.terminal else ():
        if name in plan.setup:  # a constant input has no arcs, but its level can still meet a terminal limit
            switching[f"{name}_level"] = 1.0
            arcs.append(Arc(input=name, value=f"{name}_level*plan"))
    return arcs, switching


def _fed_state(plan: OperatingPlan, arc: FoundArc, measured: list[str]) -> str | None:
    """Of the steady, measured states, the one that the input changes most in proportion to its level."""
    simulation, model = plan.simulation(), plan.operation.model.with_values(plan.setup)
    middle = int(np.searchsorted(simulation.times, (arc.start + arc.end) / 2))
    states = np.array([simulation[name][middle] for name in model.states])
    inputs = {name: float(simulation[name][middle]) for name in plan.inputs}
    reader = OutputReader(model, list(inputs), [])
    slopes = reader.linearize(simulation.times[middle], states, inputs)[3][:, reader.columns.index(arc.input)]
    moved = {
        name: abs(slope * inputs[arc.input] / arc.steady[name]) * (arc.end - arc.start)
        for name, slope in zip(model.states, slopes, strict=True)
        if arc.steady and name in arc.steady and name in measured
    }
    # Left alone the state must run well off its level on this arc, or holding it decides nothing.
    return max(moved, key=moved.__getitem__) if moved and max(moved.values()) > 2 else None
