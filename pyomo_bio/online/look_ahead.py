"""The path limits to the end of a batch, if some inputs are held until the next call and others from then on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.engine.steady_sampler import SteadySampler
from pyomo_bio.model.profile import SymbolicProfile
from pyomo_bio.ode.layout import Side
from pyomo_bio.online.observer import Observer

# Shares of the time that is left. Each is a quarter more than the last, which finds a peak to a hundredth of its rise.
LOOKS = np.geomspace(2e-3, 1, 28)
HELD_LOOKS = 2  # before those, while the first inputs are held
_LEAST_LEFT = 1e-4  # of the batch, so that the second part always exists
_TOLERANCE = 1e-6


class LookAhead:
    """It starts from the observer's states and parameters. Only the `steered` inputs can differ between the parts."""

    def __init__(self, observer: Observer, steered: Sequence[str]) -> None:
        model, plan = observer.model, observer.plan
        self._steered = list(steered)
        self._constant = [*observer.parameters, *(name for name in plan.inputs if name not in steered)]
        program = Program("the look ahead")
        inputs = {name: observer.values[name] for name in steered}
        data = self._data(observer, inputs, plan.horizon / 2, inputs)
        symbols = iter(ca.vertsplit(program.variables("the data", data, data, data, scale=1.0)))
        now, until, end = next(symbols), next(symbols), next(symbols)
        settings: dict[str, Any] = {name: next(symbols) for name in (*model.states, *self._constant)}
        for name in steered:
            settings[name] = SymbolicProfile([now, until], [next(symbols), next(symbols)])
        settings |= observer.lines.continued(list(symbols), now, settings)
        batch = program.trajectory(model, end, settings, start=now, label=model.name)
        times = [now + (until - now) * (k / HELD_LOOKS) for k in range(1, HELD_LOOKS)] + [until]
        times += [until + (end - until) * share for share in LOOKS[:-1].tolist()] + [end]
        limits = plan.operation.path
        values = batch.at([limit.quantity for limit in limits], times, Side.BEFORE)
        excesses = ca.horzcat(*(limit.excess(values[k, :]).T for k, limit in enumerate(limits)))
        cost = plan.operation.sign * batch.final(plan.operation.final)
        self._shooting = Shooting(program, ca.vertcat(ca.vec(excesses), cost))
        peaks = np.array([observer.sizes[name] for name in model.states])
        is_rigid = batch.recipe.knots.numel() == 2 + 2 * len(steered)  # the model has no times of its own
        self._shooting.samplers = [SteadySampler(program, batch, peaks, plan.horizon, is_rigid)]

    def __call__(
        self, observer: Observer, held: Mapping[str, float], until: float, then: Mapping[str, float]
    ) -> tuple[Array, float]:
        """The excess (limits, looks) in each limit's own unit, and the objective's final term as a cost."""
        values = self._shooting(self._data(observer, held, until, then), False, _TOLERANCE).values
        return values[:-1].reshape(-1, HELD_LOOKS + len(LOOKS)), float(values[-1])

    def _data(self, observer: Observer, held: Mapping[str, float], until: float, then: Mapping[str, float]) -> Array:
        horizon = observer.plan.horizon
        times = [observer.time, until, max(horizon, until + _LEAST_LEFT * horizon)]
        constants = [observer.values[name] for name in self._constant]
        inputs = [value for name in self._steered for value in (held[name], then[name])]
        under_way = observer.lines.under_way(observer.time).ravel()
        return np.concatenate([times, observer.states, constants, inputs, under_way])
