"""What the pooled method reads off a model's equations. It knows no state by its name."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import casadi as ca
import numpy as np

from pyomo_bio.campaign.setup import Setup
from pyomo_bio.model.delays import delayed_inputs
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.scope import names_behind


def free_parameters(setup: Setup) -> list[str]:
    """Bounds mark a parameter as uncertain. In a model without any, all that are not zero count as such."""
    if setup.free is not None:
        return setup.free
    model = setup.operation.model
    names = [name for name in model.parameters if name not in setup.decisions.kinds]
    room = {name: np.array(model.bounds_of(name)) for name in names if np.ptp(model.bounds_of(name)) > 0}
    marked = [name for name, bounds in room.items() if name in setup.update or np.isfinite(bounds).any()]
    return marked or [name for name in room if model.value_of(name)]


def names_in_rates(model: Model, states: Iterable[str]) -> set[str]:
    return names_behind(model, [model.states[name].rate for name in states])


def names_fixed_at_start(model: Model) -> set[str]:
    """The names behind initial values, events' times and delays, which cannot depend on the course of the batch."""
    times = [time for event in model.events for time in event.times]
    times += [part for item in delayed_inputs(model).values() for part in (item.delay, item.value)]
    return names_behind(model, [*(state.initial for state in model.states.values()), *times])


def changing_states(model: Model) -> list[str]:
    """An algebraic state has no rate, and one with the rate 0 is a setting that events change."""
    rates = {name: state.rate for name, state in model.states.items() if state.rate is not None}
    return [name for name, rate in rates.items() if not isinstance(rate, float) or rate]


def balances(model: Model, free: Collection[str]) -> set[str]:
    """The states whose rates have no free parameter and no other state, such as a volume; unless all are such."""
    states = changing_states(model)
    found = {name for name in states if names_in_rates(model, [name]).isdisjoint({*model.states, *free} - {name})}
    return found if len(found) < len(states) else set()


def kinetic_states(setup: Setup, free: Collection[str]) -> list[str]:
    """The states that change and are no balance, the measured ones first."""
    model = setup.operation.model
    excluded = balances(model, free)
    states = [name for name in changing_states(model) if name not in excluded]
    return sorted(states, key=lambda name: name not in setup.measurements)


def feeds(model: Model, free: Collection[str]) -> set[str]:
    """The inputs that add to some rate in proportion, and with no free parameter. The others are conditions."""
    system = system_of(model)
    time, middle, states, parameters, inputs = system.rate.sx_in()
    slopes = ca.jacobian(system.rate(time, middle, states, parameters, inputs), inputs)  # (states, inputs)
    uncertain = [parameters[system.parameters.index(name)] for name in free]
    return {
        name
        for column, name in enumerate(system.inputs)
        for slope in slopes[:, column].nonzeros()
        if not ca.depends_on(slope, ca.vertcat(inputs[column], *uncertain))
    }


def limited_but_unmeasured(setup: Setup) -> set[str]:
    """No reading would ever narrow a correction of such a state, nor the backoff from its limit."""
    model = setup.operation.model
    measured = names_behind(model, [model[name] for name in setup.measurements])
    return names_behind(model, [constraint.quantity for constraint in setup.constraints]) - measured
