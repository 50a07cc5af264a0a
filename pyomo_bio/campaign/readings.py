"""A batch's objective and limited quantities, worked out from its readings alone."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.run import Series
from pyomo_bio.model.expressions import TIME, Expression, to_casadi
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile

if TYPE_CHECKING:
    from pyomo_bio.campaign.setup import Setup

OBJECTIVE = "objective"  # a column of this name, or one named as a limit is written, gives that value directly
_END = 0.02  # a reading within this share of the batch's length from its end counts as final
_INTEGRAL_POINTS = 2000


class OutcomeReader:
    """Evaluates expressions with readings in place of the measured quantities. An unread state gives NaN."""

    def __init__(
        self, setup: Setup, model: Model, horizon: float, readings: Mapping[str, Series], known: Collection[str] = ()
    ) -> None:
        """`known` names the quantities among the readings, if they are more than the measured ones."""
        self._known = known or setup.measurements
        self._setup, self._model, self._horizon, self._readings = setup, model, horizon, readings

    def outcome(self) -> Array:
        """The objective, each path limit's quantity at its worst, and each terminal limit's at the end."""
        operation = self._setup.operation
        values = [self._objective()]
        times = np.unique(np.concatenate([[self._horizon], *(series.times for series in self._readings.values())]))
        for constraint in operation.path:
            series = self._at(constraint.quantity, times[times <= self._horizon])
            values.append(np.nan if np.isnan(series).all() else series[np.nanargmax(constraint.excess(series))])
        values += [self._at(constraint.quantity, np.array([self._horizon]))[0] for constraint in operation.terminal]
        for index, name in enumerate([OBJECTIVE, *(constraint.text for constraint in self._setup.constraints)]):
            if name in self._readings and name not in self._known:
                values[index] = self._readings[name].values[-1]
        return np.array(values)

    @property
    def needs_objective(self) -> bool:
        """Whether the measured quantities leave the objective open."""
        return bool(np.isnan(self._objective()))

    def objective_noise(self) -> float:
        """The objective's standard deviation, from the scatter of the readings that it rests on."""
        centre, variance = self._objective(), 0.0
        for name, series in self._readings.items():
            if name in self._setup.measurements:
                stated = self._setup.measurements[name].deviations(series.values)
                usable = stated > 0
                ratio = scatter(np.diff(series.values, 2), np.sqrt(6) * stated[1:-1]) if usable.all() else 1.0
                moved = {**self._readings, name: Series(series.times, series.values + ratio * stated)}
                variance += (OutcomeReader(self._setup, self._model, self._horizon, moved)._objective() - centre) ** 2
        return float(np.nan_to_num(np.sqrt(variance)))

    def _objective(self) -> float:
        operation = self._setup.operation
        value = self._at(operation.final, np.array([self._horizon]))[0]
        for integrand in operation.integrands:
            middles = (np.arange(_INTEGRAL_POINTS) + 0.5) * (self._horizon / _INTEGRAL_POINTS)
            value += self._horizon * self._at(integrand, middles).mean()
        return float(value)

    def _at(self, expression: Expression, times: Array) -> Array:
        model, symbols, columns = self._model, {}, []

        def lookup(name: str) -> ca.SX:
            if name not in symbols:
                if name in self._readings and name in self._known:
                    value = self._interpolated(self._readings[name], times)
                elif name in model.definitions:
                    return to_casadi(model.definitions[name].expression, lookup)
                elif name == TIME or name in model.states:
                    value = times if name == TIME else np.full(len(times), np.nan)
                elif isinstance(given := model.value_of(name), Profile):
                    value = given(times)
                else:
                    return to_casadi(given, lookup)
                symbols[name] = ca.SX.sym(name)
                columns.append(value)
            return symbols[name]

        result = to_casadi(expression, lookup)
        if not columns:
            return np.full(len(times), float(ca.evalf(result)))
        table = np.array(columns)
        values = ca.Function("read", [ca.vertcat(*symbols.values())], [result])(table).full().ravel()
        return np.where(np.isnan(table).any(axis=0), np.nan, values)  # min and max would hide a NaN

    def _interpolated(self, series: Series, times: Array) -> Array:
        values = np.interp(times, series.times, series.values)
        return np.where(times <= series.times[-1] + _END * self._horizon, values, np.nan)


def scatter(differences: Array, expected: Array | float) -> float:
    """How large differences between neighbouring readings are against their expected standard deviation.

    The median ignores the few places where the course itself bends. Too few readings give 1.
    """
    return float(np.median(np.abs(differences / expected)) / 0.6745) if len(differences) >= 5 else 1.0
