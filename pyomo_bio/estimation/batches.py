"""The trajectories of a fit's runs, with the steady states that they start from or end in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.data.binding import begun
from pyomo_bio.data.run import Run
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.estimation.observations import Observed, last_time
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import names_of
from pyomo_bio.model.phases import held, in_the_end
from pyomo_bio.model.timeline import end_for_reading
from pyomo_bio.numeric import numeric
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.steady import FromSteadyState, SteadyState
from pyomo_bio.ode.trajectory import Shift, Trajectory


def settling_model(run: Run, model: Model) -> Model | None:
    """The model whose steady state a run starts from, if it does."""
    if run.steady is None:
        return None
    settling = held(begun(run, model).with_values(run.steady))
    system_of(settling)
    return settling


class Batches:
    """Adds runs to one program. Those that settle under the same conditions share their steady state."""

    def __init__(self, program: Program, shift: Shift | None = None) -> None:
        self.program, self._shift = program, shift
        self._steady: dict[object, SteadyState] = {}

    def add(
        self, run: Run, model: Model, settling: Model | None, settings: Mapping[str, Any], last: float
    ) -> Trajectory:
        """A trajectory that can be read until `last`. `settings` are the unknowns that apply to the run."""
        label, end = f"run {run.name!r}", end_for_reading(model, last)
        if settling is None:
            return self.program.trajectory(model, end, settings, shift=self._shift, label=label)
        origin = self._origin(run, settling, settings, end)
        self.program.trajectories.append(FromSteadyState(origin, model, end, settings, label, self._shift))
        return self.program.trajectories[-1]

    def predictions(
        self, run: Run, model: Model, settling: Model | None, settings: Mapping[str, Any], observed: list[Observed]
    ) -> list[ca.SX]:
        """For each quantity, the matrix (expressions, readings) of its `expressions`."""
        last = last_time(observed, model.begins)
        batch = self.add(run, model, settling, settings, last)
        final = None
        if any(np.isinf(item.times[-1]) for item in observed):
            knots = numeric([self.program.symbols], [batch.recipe.knots])(self.program.guess)[0]
            end = float(knots[np.isfinite(knots)].max())  # the first stage holds every event
            origin = batch.origin if isinstance(batch, FromSteadyState) else None
            rest = SteadyState(model, settings, end, f"the final steady state of run {run.name!r}", origin)
            ended = in_the_end(model)
            ended.begins = float(rest.stages[-1].recipe.end)
            final = FromSteadyState(rest, ended, ended.begins * (1 + 1e-9), settings, batch.label, self._shift)
            self.program.trajectories.append(final)
        matrices = []
        for item in observed:
            finite = item.times[np.isfinite(item.times)].tolist()
            parts = [batch.at(item.expressions, finite)] if finite else []
            if final is not None and len(finite) < len(item.times):
                parts.append(final.at(item.expressions, [final.recipe.model.begins] * (len(item.times) - len(finite))))
            matrices.append(ca.horzcat(*parts))
        return matrices

    def _origin(self, run: Run, settling: Model, settings: Mapping[str, Any], end: float) -> SteadyState:
        stated = names_of(list(run.steady or {}))
        settings = {name: value for name, value in settings.items() if name not in stated}
        values = [str(settling.value_of(name)) for name in (*settling.parameters, *settling.inputs, *settling.states)]
        key = (settling.begins, *values, *(f"{name}={value}" for name, value in settings.items()))
        if key not in self._steady:
            self._steady[key] = SteadyState(settling, settings, end, f"the steady state before run {run.name!r}")
        return self._steady[key]


def settled(run: Run, model: Model, settling: Model, settings: Mapping[str, float], last: float) -> Model:
    """The run's model with those settings, and with its steady state as its initial values."""
    batches = Batches(Program("the steady state"))
    batch = batches.add(run, model, settling, settings, last)
    states = evaluate(batches.program, batch.at([model[name] for name in model.states], [model.begins], Side.BEFORE))
    return model.with_values({**settings, **dict(zip(model.states, states.tolist(), strict=True))})
