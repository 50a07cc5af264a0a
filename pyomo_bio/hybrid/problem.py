"""A model with unknown rates, and the runs to learn them from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.binding import model_of
from pyomo_bio.data.run import Run
from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.estimation.observations import Observed, checked_measurements, last_time
from pyomo_bio.estimation.problem import FitProblem, Unknown
from pyomo_bio.hybrid.network import Network
from pyomo_bio.model.expressions import TIME
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import Names, name_of, names_of
from pyomo_bio.model.timeline import Recipe

MAX_WEIGHTS = 400
_ASSUMED_NOISE = 0.02  # of a quantity's size, until there are residuals to tell


class HybridProblem(FitProblem):
    """The checked arguments of `learn_rates`.

    `open` is the model with each unknown rate read from an input of its own, named in `controls`.
    """

    def __init__(
        self,
        model: Model,
        runs: Run | Iterable[Run],
        rates: Mapping[Any, Network],
        measurements: Mapping[str, Any] | None = None,
        estimate: Names = (),
        per_run: Names = (),
    ) -> None:
        self.networks = _checked_networks(model, rates)
        self.estimate, self.per_run = names_of(estimate), names_of(per_run)
        checked_measurements(model, measurements)
        super().__init__(model, runs, self.estimate, measurements, self.per_run)
        self.require_plain()
        self.horizons = [last_time(observed) for observed in self.observed]
        self.open, self.controls = self._opened()
        self._refuse_circles()

    def only(self, indices: Sequence[int]) -> HybridProblem:
        """The same problem on some of the runs."""
        runs = [self.runs[index] for index in indices]
        measured = {item.name for index in indices for item in self.observed[index]}
        measurements = {name: item for name, item in self.measurements.items() if name in measured}
        return HybridProblem(self.model, runs, self.networks, measurements, self.estimate, self.per_run)

    def operated(self, run: int, model: Model, values: Mapping[str, float] | None = None) -> Model:
        """A form of the model as one run was operated, with the estimates, if any, given by label."""
        return model_of(self.runs[run], model).with_values(self.settings(run, values) if values else {})

    def first_readings(self, run: int) -> list[Observed]:
        """For methods that need a value: a reading below a limit counts as half of it, and one above is left out."""
        readings = []
        for item in self.observed[run]:
            below, kept = item.sides < 0, item.sides <= 0
            noise = item.deviations if item.noise_is_stated else _ASSUMED_NOISE * self.peak(item.name)
            values, noise = np.where(below, item.values / 2, item.values), np.hypot(noise, below * item.values / 2)
            readings += [Observed(item.name, item.times[kept], values[kept], noise[kept])] * bool(kept.any())
        return readings

    def pooled(self, name: str) -> Array:
        """All readings of one quantity."""
        return np.concatenate([np.zeros(0), *(i.values for run in self.observed for i in run if i.name == name)])

    def peak(self, name: str) -> float:
        """A measured quantity's typical size, which a stray reading does not set."""
        sizes = np.abs(self.pooled(name))
        return float(np.quantile(sizes, 0.98) or sizes.max() or 1.0)

    def _unknowns(self, estimate: list[str], per_run: list[str], *rest: Any, **keywords: Any) -> list[Unknown]:
        return super()._unknowns(estimate, per_run, *rest, **keywords) if estimate or per_run else []

    def _opened(self) -> tuple[Model, dict[str, str]]:
        model, controls = self.model.with_values(), {}
        for name, network in self.networks.items():
            controls[name] = unused_name(model, f"{name}_profile")
            model.input(controls[name], network.bounds[0] + network.span / 4, bounds=network.bounds)
        return model.with_definitions({name: model[control] for name, control in controls.items()}), controls

    def _refuse_circles(self) -> None:
        system = system_of(self.open)
        columns = [system.inputs.index(control) for control in self.controls.values()]
        for name, network in self.networks.items():
            for quantity in network.inputs:
                output = system.output([self.open[quantity]])
                arguments = output.sx_in()
                if ca.depends_on(output(*arguments), arguments[3][columns]):
                    raise InputError(
                        f"{quantity!r} is itself unknown, or is computed from an unknown rate; "
                        "name the states that it depends on instead",
                        f"rates.{name}.inputs",
                    )


def event_times(model: Model, horizon: float, state: str | None = None) -> list[float]:
    """The times at which a timed event changes that state, or any."""
    recipe = Recipe(model, horizon)
    knots = ca.evalf(recipe.knots).elements()
    timed = [event for event in model.events if event.margin is None]
    pairs = zip(timed, recipe.event_knots, strict=False)  # an algebraic state adds an entry with no knots
    times = {knots[k] for event, indices in pairs if state is None or state in event.changes for k in indices}
    return sorted(time for time in times if 0 <= time < horizon)


def unused_name(model: Model, wanted: str) -> str:
    while wanted in model.names:
        wanted += "_"
    return wanted


def _checked_networks(model: Model, rates: Mapping[Any, Network]) -> dict[str, Network]:
    if not isinstance(rates, Mapping) or not rates:
        raise InputError("name at least one definition to learn, with the form of its network", "rates")
    networks = {}
    for key, network in rates.items():
        name = name_of(key)
        with located(f"rates.{name}"):
            if name in model.parameters or name in model.inputs:
                raise InputError(f"only a definition can be learned; declare {name!r} as one, with a rough value")
            if name not in model.definitions:
                raise unknown("definition", name, model.definitions)
            if not isinstance(network, Network):
                raise InputError(f"expected a Network, such as Network(['S'], (0, 1)), not {network!r}")
            known = [*model.states, *model.inputs, *model.definitions, TIME]
            for quantity in network.inputs:
                if quantity not in known:
                    raise unknown("state, input or definition", quantity, known, "inputs")
        networks[name] = network
    if (size := sum(network.size for network in networks.values())) > MAX_WEIGHTS:
        raise InputError(f"the networks have {size} weights, past the limit of {MAX_WEIGHTS}; use fewer units", "rates")
    return networks
