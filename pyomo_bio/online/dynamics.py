"""A model taken one step at a time, and its quantities at one moment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.engine.simulation import Simulation
from pyomo_bio.engine.steady_sampler import SteadySampler
from pyomo_bio.model.delays import is_shifted
from pyomo_bio.model.expressions import TIME, Expression
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.timeline import shifted_profiles
from pyomo_bio.numeric import numeric
from pyomo_bio.ode.layout import Side

LOOKS = np.linspace(0, 1, 5)  # the fractions of a step at which watched quantities are read
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Advance:
    states: Array
    integral: float
    watched: Array  # (quantities, looks)
    slopes: Array  # (states, by)


def largest_values(simulation: Simulation) -> dict[str, float]:
    """Each quantity's largest magnitude, or 1 where it has none."""
    rows = {**simulation.values, TIME: simulation.times}
    return {name: float(np.abs(row[np.isfinite(row)]).max(initial=0)) or 1.0 for name, row in rows.items()}


class Stepper:
    """Integrates from any time and state, with new values each time for the parameters and inputs in `held`.

    `by` names what to give slopes by. `sizes` holds the typical size of those, of time and of each state.
    """

    def __init__(
        self,
        model: Model,
        held: Sequence[str],
        sizes: Mapping[str, float],
        by: Sequence[str] = (),
        watched: Sequence[Expression] = (),
        integrands: Sequence[Expression] = (),
    ) -> None:
        self._held, self._count = list(held), len(model.states)
        peaks = np.array([*(sizes[name] for name in model.states), *[1.0] * len(integrands)])
        length = sizes[TIME]
        sizes = {name: sizes[name] for name in by}
        program = Program("the step")
        start, end = ca.vertsplit(program.variables("the window", [0, 1], [0, 1], [0, 1], scale=1.0))
        names = [*model.states, *held]
        settings = {
            name: program.variables(name, 1.0, scale=sizes[name])
            if name in sizes
            else program.variables(name, 1.0, 1.0, 1.0, scale=1.0)
            for name in names
        }
        batch = program.trajectory(model, end, settings, integrands=integrands, start=start, label=model.name)
        outputs = [batch.at([model[name] for name in model.states], [end]), batch.integral(0) if integrands else 0]
        if watched:
            inner = [start + (end - start) * fraction for fraction in LOOKS[1:-1].tolist()]
            outputs += [batch.at(watched, [start], Side.AFTER), ca.vec(batch.at(watched, [*inner, end], Side.BEFORE))]
        self._shooting = Shooting(program, ca.vertcat(*outputs))
        # With no switch or event in the model, every step is one segment that is read at the same fractions.
        self._shooting.samplers = [SteadySampler(program, batch, peaks, length, batch.recipe.knots.numel() == 2)]
        self._scales = np.array([1.0, 1.0, *(sizes.get(name, 1.0) for name in names)])
        self._by = [2 + names.index(name) for name in sizes]

    def __call__(self, start: float, end: float, states: Array, values: Mapping[str, float]) -> Advance:
        z = np.concatenate([[start, end], states, [values[name] for name in self._held]]) / self._scales
        shot, count = self._shooting(z, bool(self._by), _TOLERANCE), self._count
        watched = shot.values[count + 1 :].reshape(len(LOOKS), -1).T
        slopes = shot.jacobian[:count, self._by] / self._scales[self._by]
        return Advance(shot.values[:count], float(shot.values[count]), watched, slopes)


class OutputReader:
    """Expressions at one moment. `values` must hold the names in `held`; the rest keep the model's values."""

    def __init__(self, model: Model, held: Sequence[str], expressions: Sequence[Expression]) -> None:
        model = model.with_values({name: 0.0 for name in held if not is_shifted(name)})
        system = system_of(model)
        self.columns = ["t", *system.states, *system.parameters, *system.inputs]
        shifted = shifted_profiles(model)
        names = (*system.parameters, *system.inputs)
        self._given = {name: shifted[name] if name in shifted else model.value_of(name) for name in names}
        self._count = len(expressions)
        output = system.output(expressions)
        t, x, p, u = output.sx_in()
        point, seen = ca.vertcat(t, x, p, u), system.clamp(x)
        results = ca.densify(ca.vertcat(output(t, seen, p, u), system.rate(t, t, seen, p, u)))
        self._values = numeric([point], [results])
        self._slopes = numeric([point], [results, ca.densify(ca.jacobian(results, point).T)])

    def __call__(self, time: float, states: Array, values: Mapping[str, float]) -> Array:
        return self._values(self._point(time, states, values))[0][: self._count]

    def linearize(self, time: float, states: Array, values: Mapping[str, float]) -> tuple[Array, Array, Array, Array]:
        """The expressions, the states' rates, and the slopes of each by `columns`."""
        results, slopes = self._slopes(self._point(time, states, values))
        slopes, count = slopes.reshape(len(results), -1), self._count
        return results[:count], results[count:], slopes[:count], slopes[count:]

    def _point(self, time: float, states: Array, values: Mapping[str, float]) -> Array:
        rest = [
            values[name] if name in values else float(given(time)) if isinstance(given, Profile) else given
            for name, given in self._given.items()
        ]
        return np.concatenate([[time], states, rest])
