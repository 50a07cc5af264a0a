"""A batch's objective and limited quantities, worked out from its readings alone."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.run import Series
from pyomo_bio.engine.simulation import simulate
from pyomo_bio.model.delays import delayed_inputs
from pyomo_bio.model.expressions import CONSTANTS, TIME, Expression, to_casadi
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.numeric import NumericFunction

if TYPE_CHECKING:
    from pyomo_bio.campaign.setup import Setup

OBJECTIVE = "objective"  # a column of this name, or one named as a limit is written, gives that value directly
_END = 0.02  # a reading within this share of the batch's length from its end counts as final
_INTEGRAL_POINTS = 2000
_NUDGE = 1e-3  # of a move: too little to shift the time of a peak

# The names behind an expression; and for a count of times, its function of the time and of those names at each.
_Translated = tuple[list[str], Callable[[int], NumericFunction]]


class OutcomeReader:
    """Evaluates expressions with readings in place of the measured quantities. An unread state gives NaN."""

    def __init__(
        self, setup: Setup, model: Model, horizon: float, readings: Mapping[str, Series], known: Collection[str] = ()
    ) -> None:
        """`known` names the quantities among the readings, if they are more than the measured ones."""
        self._known = known or setup.measurements
        self._setup, self._model, self._horizon, self._readings = setup, model, horizon, readings
        self._functions: dict[int, _Translated] = {}  # by the expression's id
        self._outcome: Array | None = None

    def with_readings(self, readings: Mapping[str, Series]) -> OutcomeReader:
        """A reader of other readings from the same batch."""
        other = copy.copy(self)
        other._readings, other._outcome = readings, None
        return other

    def outcome(self) -> Array:
        """The objective, each path limit's quantity at its worst, and each terminal limit's at the end."""
        if self._outcome is None:
            self._outcome = self._read_outcome()
        return self._outcome

    def _read_outcome(self) -> Array:
        operation = self._setup.operation
        values = [self._objective()]
        times = np.unique(np.concatenate([[self._horizon], *(series.times for series in self._readings.values())]))
        for constraint in operation.path:
            series = self._at(constraint.quantity, times[times <= self._horizon])
            values.append(np.nan if np.isnan(series).all() else series[np.nanargmax(constraint.excess(series))])
        values += [self._at(constraint.quantity, np.array([self._horizon]))[0] for constraint in operation.terminal]
        for index, name in enumerate(self._setup.outcome_names):
            if name in self._readings and name not in self._known:
                values[index] = self._readings[name].values[-1]
        return np.array(values)

    @property
    def needs_objective(self) -> bool:
        """Whether the measured quantities leave the objective open."""
        return bool(np.isnan(self._objective()))

    def noises(self, sds: Mapping[str, Array]) -> Array:
        """The standard deviations of the `outcome`, if the readings of each quantity have these and move together."""
        return np.sqrt(sum(self.change({name: sd}) ** 2 for name, sd in sds.items()) + 0 * self.outcome())

    def change(self, moves: Mapping[str, Array]) -> Array:
        """By how much the `outcome` changes, to first order, if the named readings move by these amounts."""
        moved = dict(self._readings)
        for name, move in moves.items():
            moved[name] = Series(moved[name].times, moved[name].values + _NUDGE * move)
        return np.asarray((self.with_readings(moved).outcome() - self.outcome()) / _NUDGE)

    def objective_noise(self) -> float:
        """The objective's standard deviation, from the scatter of the readings that it rests on."""
        centre, variance = self._objective(), 0.0
        for name, series in self._readings.items():
            if name in self._setup.measurements:
                stated = self._setup.measurements[name].deviations(series.values)
                usable = stated > 0
                ratio = scatter(np.diff(series.values, 2), np.sqrt(6) * stated[1:-1]) if usable.all() else 1.0
                moved = {**self._readings, name: Series(series.times, series.values + ratio * stated)}
                variance += (self.with_readings(moved)._objective() - centre) ** 2
        return float(np.nan_to_num(np.sqrt(variance)))

    def _objective(self) -> float:
        operation = self._setup.operation
        value = self._at(operation.final, np.array([self._horizon]))[0]
        for integrand in operation.integrands:
            middles = (np.arange(_INTEGRAL_POINTS) + 0.5) * (self._horizon / _INTEGRAL_POINTS)
            value += self._horizon * self._at(integrand, middles).mean()
        return float(value)

    def _at(self, expression: Expression, times: Array) -> Array:
        if id(expression) not in self._functions:
            key = str(expression), frozenset(self._readings).intersection(self._known)
            translated = system_of(self._model).kept("outcomes", key, lambda: self._translate(expression))
            self._functions[id(expression)] = translated
        names, function = self._functions[id(expression)]
        table = np.array([times, *(self._column(name, times) for name in names)])
        (values,) = function(len(times))(table.T.ravel())
        return np.where(np.isnan(table).any(axis=0), np.nan, values)  # min and max would hide a NaN

    def _translate(self, expression: Expression) -> _Translated:
        """It holds no value of the model, so it serves every batch that has readings of the same quantities."""
        model, symbols = self._model, {TIME: ca.SX.sym(TIME)}

        def lookup(name: str) -> ca.SX:
            if name not in symbols and not (name in self._readings and name in self._known):
                if name in CONSTANTS and name not in model.names:
                    return ca.SX(CONSTANTS[name])
                if name in delayed_inputs(model):
                    return symbols.setdefault(name, ca.SX.sym(name))
                if name in model.definitions:
                    return to_casadi(model.definitions[name].expression, lookup)
                if name not in model.states and not isinstance(model.value_of(name), float | Profile):
                    return to_casadi(model.value_of(name), lookup)
            return symbols.setdefault(name, ca.SX.sym(name))

        result = to_casadi(expression, lookup)
        function = ca.Function("read", [ca.vertcat(*symbols.values())], [ca.densify(result)])
        return list(symbols)[1:], functools.lru_cache(lambda count: NumericFunction(function.map(count)))

    def _column(self, name: str, times: Array) -> Array:
        if name in self._readings and name in self._known:
            return self._interpolated(self._readings[name], times)
        if name in delayed_inputs(self._model):
            return simulate(self._model, max(self._horizon, times.max()), times=times)[name]
        value = np.nan if name in self._model.states else self._model.value_of(name)
        return value(times) if isinstance(value, Profile) else np.full(len(times), value)

    def _interpolated(self, series: Series, times: Array) -> Array:
        values = np.interp(times, series.times, series.values)
        return np.where(times <= series.times[-1] + _END * self._horizon, values, np.nan)


def scatter(differences: Array, expected: Array | float) -> float:
    """How large differences between neighbouring readings are against their expected standard deviation.

    The median ignores the few places where the course itself bends. Too few readings give 1.
    """
    return float(np.median(np.abs(differences / expected)) / 0.6745) if len(differences) >= 5 else 1.0
