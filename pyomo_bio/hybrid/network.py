"""A small network of a few quantities, as a Pyomo expression."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import expr as pyomo_expr

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, interval, one_of, positive, unknown, whole
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.expressions import Expression, maximum, symbol, to_casadi
from pyomo_bio.model.names import names_of
from pyomo_bio.numeric import NumericFunction

KINDS = ("neural", "radial")
MAX_INPUTS = 6
MAX_UNITS = 40
_DECADES = 5  # the most that a logarithmic input spans


@dataclass(frozen=True)
class Network:
    """The form of an unknown rate.

    inputs: the states, inputs or definitions that the rate depends on.
    bounds: the rate always stays between these two numbers.
    log: the inputs that are seen on a logarithmic scale, as suits a substrate.
    needs: the inputs without which the rate is zero, so that growth stops when its substrate is gone.
    kind: "neural" for one layer of tanh units, or "radial" for Gaussian basis functions.
    units: how many of them; by default 3, or 7 basis functions.
    smoothing: the pull of the weights towards those of a flat rate. Raise it for few or noisy readings.
    """

    inputs: Sequence[Any]
    bounds: Sequence[float]
    log: Sequence[Any] = ()
    needs: Sequence[Any] = ()
    kind: str = "neural"
    units: int | None = None
    smoothing: float = 0.3

    def __post_init__(self) -> None:
        inputs, log, needs = names_of(self.inputs), names_of(self.log), names_of(self.needs)
        bounds = interval(self.bounds)
        if not 1 <= len(inputs) <= MAX_INPUTS:
            raise InputError(f"name 1 to {MAX_INPUTS} quantities that the rate depends on", "inputs")
        for key, name in [("log", name) for name in log] + [("needs", name) for name in needs]:
            if name not in inputs:
                raise unknown("input", name, inputs, key)
        if not 0 < bounds[1] - bounds[0] < math.inf:
            raise InputError("give the least and the greatest plausible rate, such as [0, 1]", "bounds")
        if needs and not bounds[0] <= 0 <= bounds[1]:
            raise InputError(f"the rate is zero without {needs[0]}, so its bounds must include zero", "bounds")
        one_of(self.kind, KINDS, "kind")
        units = {"neural": 3, "radial": 7}[self.kind] if self.units is None else self.units
        checked = {
            "inputs": tuple(inputs),
            "log": tuple(log),
            "needs": tuple(needs),
            "bounds": bounds,
            "units": whole(units, "units", 0, MAX_UNITS),
            "smoothing": positive(self.smoothing, "smoothing"),
        }
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    @property
    def size(self) -> int:
        """The number of weights: a bias, a slope for each input, and those of the units."""
        count = len(self.inputs)
        return 1 + count + (self.units or 0) * (count + 2 if self.kind == "neural" else 1)

    @property
    def span(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def rest(self) -> Array:
        """The weights that smoothing pulls towards: a flat rate, with the units' steps spread over the inputs.

        Were all of a unit's weights pulled to zero, it would have no slope by any of them, and could never return.
        """
        count, weights = len(self.inputs), np.zeros(self.size)
        if self.kind == "neural":
            units = weights[1 + count :].reshape(-1, count + 2)
            for k, unit in enumerate(units):
                unit[1], unit[2 + k % count] = 2 - 4 * (k + 0.5) / len(units), 2.0
        return weights


@dataclass(frozen=True)
class Scale:
    """Maps an input from `low`..`high` to -1..1."""

    low: float
    high: float
    log: bool

    @classmethod
    def covering(cls, values: Array, log: bool) -> Scale:
        low, high = float(values.min()), float(values.max())
        if log:
            if high <= 0:
                raise InputError("it is never above zero in these runs, so it has no logarithm; remove it", "log")
            low = max(float(values[values > 0].min()), high / 10**_DECADES)
        if high - low <= 1e-9 * abs(high):
            half = abs(high) / 2 or 1.0
            low, high = low - half, high + half
        return cls(low, high, log)

    @property
    def offset(self) -> float:
        """A level that is as good as zero. It keeps a logarithm, and its slope, finite when a substrate runs out."""
        return self.low / 10 if self.log else max(abs(self.low), abs(self.high)) / 1000

    def __call__(self, value: Any) -> Any:
        """For an array or a Pyomo expression."""
        if not self.log:
            return (value - self.low) * (2 / (self.high - self.low)) - 1
        offset = self.offset
        low, high = math.log(self.low + offset), math.log(self.high + offset)
        if isinstance(value, np.ndarray):
            seen = np.log(np.maximum(value, 0) + offset)
        else:
            seen = pyomo_expr.log(maximum(value, 0.0) + offset)
        return (seen - low) * (2 / (high - low)) - 1

    def inverse(self, scaled: Any) -> Any:
        share = (np.asarray(scaled) + 1) / 2
        if not self.log:
            return self.low + share * (self.high - self.low)
        offset = self.offset
        return (self.low + offset) * ((self.high + offset) / (self.low + offset)) ** share - offset


@dataclass(frozen=True)
class Region:
    """Where the data lie: each input's range, and cuts across the corners that no run reached.

    A cut (i, j, a, b, most) keeps a*z[i] + b*z[j] at or below `most`, where z holds the scaled inputs.
    """

    ranges: tuple[tuple[float, float], ...]
    cuts: tuple[tuple[int, int, float, float, float], ...] = ()


@dataclass(frozen=True, eq=False)
class LearnedRate:
    """A network with its weights. `centres` (units, inputs) and `width` place a radial network's functions."""

    network: Network
    scales: tuple[Scale, ...]
    weights: Array
    centres: Array
    width: float = 1.0
    region: Region | None = None

    @property
    def expression(self) -> Expression:
        """The rate as an ordinary Pyomo expression of its inputs."""
        return self.formula(self.weights.tolist())

    def formula(self, weights: Sequence[Any]) -> Expression:
        """The expression for other weights, which may be symbols."""
        network, remaining = self.network, iter(weights)
        scaled = self._scaled_symbols()

        def plane() -> Expression:
            return next(remaining) + sum(next(remaining) * z for z in scaled)

        # The plane alone already makes a Monod curve of a logarithmic input, and it carries on past the data.
        total = plane()
        for unit in range(network.units or 0):
            if network.kind == "neural":
                total = total + next(remaining) * pyomo_expr.tanh(plane())
            else:
                distance = sum((z - c) ** 2 for z, c in zip(scaled, self.centres[unit].tolist(), strict=True))
                total = total + next(remaining) * pyomo_expr.exp(distance * (-0.5 / self.width**2))
        rate = network.bounds[0] + network.span / 2 * (1 + pyomo_expr.tanh(total))
        for name in network.needs:
            present = maximum(symbol(name), 0.0)
            rate = rate * present / (present + self.scales[network.inputs.index(name)].offset)
        return rate

    def __call__(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Array:
        """The rate at numbers or arrays, given by name: `rate(S=[0.1, 1])`."""
        given = {**(values or {}), **named}
        for name in self.network.inputs:
            if name not in given:
                raise InputError(f"the rate depends on {name!r}; give its value too")
        columns = np.broadcast_arrays(*(np.asarray(given[name], dtype=float) for name in self.network.inputs))
        points = np.column_stack([column.ravel() for column in columns])
        return Evaluator(self, points)(self.weights)[0].reshape(columns[0].shape)

    def scaled(self, points: Array) -> Array:
        """Points (points, inputs) as the network sees them."""
        return np.column_stack([scale(column) for scale, column in zip(self.scales, points.T, strict=True)])

    def limits(self, name: str) -> list[Constraint]:
        """The region as limits on a batch, for the rate of that name."""
        if self.region is None:
            return []
        inputs, scaled = self.network.inputs, self._scaled_symbols()
        limits = []
        for quantity, (low, high) in zip(inputs, self.region.ranges, strict=True):
            for sense, bound in ((">=", low), ("<=", high)):
                # Data that reach zero leave nothing below them, and a limit there would only trip on rounding.
                if sense == "<=" or bound != 0:
                    text = f"{quantity} {sense} {bound:.6g} (the range of the data)"
                    limits.append(Constraint(text, symbol(quantity), sense, bound))
        for i, j, a, b, most in self.region.cuts:
            corner = " with ".join(f"{'high' if sign > 0 else 'low'} {inputs[k]}" for k, sign in ((i, a), (j, b)))
            excess = a * scaled[i] + b * scaled[j] - most
            limits.append(Constraint(f"no {corner} (the data of {name})", 1 + excess, "<=", 1.0))
        return limits

    def _scaled_symbols(self) -> list[Expression]:
        return [scale(symbol(name)) for scale, name in zip(self.scales, self.network.inputs, strict=True)]


class Evaluator:
    """A rate's values at fixed points (points, inputs), and their derivatives (points, weights), for any weights."""

    def __init__(self, rate: LearnedRate, points: Array) -> None:
        x, w = ca.SX.sym("x", points.shape[1]), ca.SX.sym("w", rate.network.size)
        weights = [f"weight {index}" for index in range(w.numel())]
        known = dict(zip([*rate.network.inputs, *weights], ca.vertsplit(ca.vertcat(x, w)), strict=True))
        value = to_casadi(rate.formula([symbol(name) for name in weights]), known.__getitem__)
        single = ca.Function("rate", [x, w], [value, ca.densify(ca.gradient(value, w))])
        self._function = NumericFunction(single.map("rates", "serial", len(points), [1], []))
        self._points = points.ravel()

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        values, slopes = self._function(self._points, weights)
        return values, slopes.reshape(len(values), -1)
