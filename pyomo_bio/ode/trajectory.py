"""One batch within a program, and the values that the program reads from it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.system import column
from pyomo_bio.model.timeline import Moments, Recipe, Timeline, rank_knots
from pyomo_bio.numeric import NumericFunction, numeric
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.sampler import CHECK_TOLERANCE, Sampler, Samples

_KEPT_READS = 3
# Times at the edges of segments, in order, each with the states from which the integration goes on there. That keeps
# an unstable batch on its course.
Restarts = Sequence[tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Shift:
    """A correction that is subtracted from the states wherever they are read. The dynamics never see it.

    `values` is (times, states), joined by straight lines and held beyond the ends. It may be a CasADi matrix
    of expressions of the program's variables.
    """

    times: Array
    values: Any

    @cached_property
    def _columns(self) -> ca.SX:
        return ca.SX(self.values).T

    def at(self, times: ca.SX) -> ca.SX:
        """The correction as a matrix (states, times), for a row of times."""
        values = self._columns
        if times.is_constant():
            moments = ca.DM(times).full().ravel()
            weights = [np.interp(moments, self.times, unit) for unit in np.eye(len(self.times))]
            return values @ ca.sparsify(ca.DM(np.array(weights)))
        if len(self.times) == 1:
            return values
        shares = [(time - self.times[:-1]) / np.diff(self.times) for time in ca.horzsplit(times)]
        ramps = ca.fmin(ca.fmax(ca.horzcat(*shares), 0), 1)
        return ca.repmat(values[:, 0], 1, times.numel()) + (values[:, 1:] - values[:, :-1]) @ ramps


class Trajectory:
    """Each time that is read gets symbols for the states and inputs there; a solver gives them values."""

    def __init__(self, recipe: Recipe, label: str, shift: Shift | None = None, coarse: bool = False) -> None:
        self.recipe, self.label, self.shift = recipe, label, shift
        self.coarse = coarse
        self.restarts: Restarts | None = None
        self._reads: dict[object, tuple[Samples, Restarts | None]] = {}  # holding the restarts keeps their id unique
        self._sampler: tuple[object, Sampler] | None = None
        self.times: list[float | ca.SX] = []
        self.sides: list[Side] = []
        self.symbols: list[ca.SX] = []
        self.exact: list[bool] = []  # whether collocation should put an element's edge there
        self._known: dict[tuple[object, Side], int] = {}

    def at(
        self, expressions: Sequence[Expression], times: Sequence[Any], side: Side = Side.SAMPLE, exact: bool = True
    ) -> ca.SX:
        """The expressions' values as a matrix (expressions, times)."""
        points = [self._point(time, side, exact) for time in times]
        moments = column([self.times[point] for point in points]).T
        samples = ca.horzcat(*(self.symbols[point] for point in points))
        shifts = 0 if self.shift is None else self.shift.at(moments)
        return self._reader(expressions)(moments, samples, self.recipe.parameters, shifts)

    def final(self, expression: Expression) -> ca.SX:
        """The expression's value at the end of the batch."""
        return self.at([expression], [self.recipe.end])

    def integral(self, index: int) -> ca.SX:
        """The integral over the batch of one of the recipe's integrands."""
        return self.symbols[self._point(self.recipe.end, Side.SAMPLE, True)][len(self.recipe.model.states) + index]

    def edges(self, symbols: ca.SX, z: Array) -> tuple[list[Any], Array]:
        """The times between segments, as numbers or expressions, and as their values at `z`."""
        (values,) = numeric([symbols], [self.recipe.knots])(z)
        edges = Timeline.edges_of(rank_knots(Moments(values, 0 * values)))
        knots = self.recipe.knots[edges]
        return values[edges].tolist() if knots.is_constant() else ca.vertsplit(knots), values[edges]

    def cut(self, times: Sequence[Any]) -> None:
        """Make these times edges of segments."""
        self.recipe = copy.copy(self.recipe)
        self.recipe.knots = ca.vertcat(self.recipe.knots, column(times))

    def read(
        self, expressions: Sequence[Expression], symbols: ca.SX, z: Array, times: Array, sides: Any = Side.SAMPLE
    ) -> Array:
        """Numbers (expressions, times) from a tight integration at `z`. It adds nothing to the program."""
        sides = np.broadcast_to(sides, len(times))
        key = (z.tobytes(), times.tobytes(), sides.tobytes(), self.recipe, id(self.restarts))
        if key not in self._reads:  # each of several constraints asks for the same times
            sampler = Sampler(self, column(times.astype(float).tolist()), sides, symbols, np.zeros(0, dtype=int))
            kept = list(self._reads.items())[1 - _KEPT_READS :]
            self._reads = dict([*kept, (key, (sampler(z, tolerance=CHECK_TOLERANCE), self.restarts))])
        samples = self._reads[key][0]
        p = self.recipe.system.split(samples.settings.T)[0][:, 0]
        shifts = np.zeros((len(times), len(self.recipe.model.states)))
        if self.shift is not None:
            table = numeric([symbols], [ca.densify(ca.SX(self.shift.values))])(z)[0].reshape(shifts.shape[1], -1)
            shifts = np.column_stack([np.interp(times, self.shift.times, row) for row in table])
        reader = NumericFunction(self._reader(expressions).map(len(times)))
        return (
            reader(times, samples.values.ravel(), np.tile(p, len(times)), shifts.ravel())[0].reshape(len(times), -1).T
        )

    def sampler(self, symbols: ca.SX, free: Array) -> Sampler:
        """A sampler of all the times that were read. What it derives is kept for the next one of the same kind."""
        # Times, knots and variables are only ever added.
        key = (len(self.times), self.recipe.knots.numel(), symbols.numel(), free.tobytes())
        if self._sampler is None or self._sampler[0] != key:
            self._sampler = key, Sampler(self, column(self.times), np.array(self.sides, dtype=int), symbols, free)
        return self._sampler[1].fresh()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sampler": None, "_reads": {}}

    def _reader(self, expressions: Sequence[Expression]) -> ca.Function:
        """The function (time, states and inputs, parameters, shift) -> the expressions' values."""
        system = self.recipe.system
        key = ("reader", *map(str, expressions))
        if key in system.cache:
            return system.cache[key]
        output = system.output(expressions)
        t, x, p, u = output.sx_in()
        shift = ca.SX.sym("shift", len(self.recipe.model.states))
        seen = x - ca.vertcat(shift, ca.SX.zeros(x.numel() - shift.numel()))
        values = ca.densify(output(t, seen, p, u))
        return system.cache.setdefault(key, ca.Function("reader", [t, ca.vertcat(x, u), p, shift], [values]))

    def _point(self, time: Any, side: Side, exact: bool) -> int:
        key: tuple[object, Side]
        if isinstance(time, ca.SX) and not time.is_constant():
            key = (("symbolic", time.element_hash()), side)
        else:
            time = float(time)  # numbers are much cheaper to handle than CasADi's constants
            key = (time, side)
        if key not in self._known:
            self._known[key] = len(self.times)
            self.times.append(time)
            self.sides.append(side)
            self.exact.append(exact)
            self.symbols.append(ca.SX.sym("w", len(self.recipe.system.states) + len(self.recipe.system.inputs)))
        self.exact[self._known[key]] |= exact
        return self._known[key]
