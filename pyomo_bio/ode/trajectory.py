"""One batch within a program, and the values that the program reads from it."""

from __future__ import annotations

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
from pyomo_bio.numeric import Formulas, NumericFunction, numeric
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.sampler import CHECK_TOLERANCE, Sampler, Samples

_KEPT_READS = 3
_NONE_FREE = np.zeros(0, dtype=int)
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

    def at(self, times: Sequence[float | ca.SX]) -> ca.SX:
        """The correction as a matrix (states, times)."""
        if len(self.times) == 1:
            return self._columns
        if any(isinstance(time, ca.SX) for time in times):
            values = self._columns
            shares = [(ca.SX(time) - self.times[:-1]) / np.diff(self.times) for time in times]
            ramps = ca.fmin(ca.fmax(ca.horzcat(*shares), 0), 1)
            return ca.repmat(values[:, 0], 1, len(times)) + (values[:, 1:] - values[:, :-1]) @ ramps
        if isinstance(self.values, np.ndarray):
            return ca.SX(interpolated(self.times, self.values, times).T)
        places = np.interp(np.array(times), self.times, np.arange(len(self.times)))
        before, shares = places.astype(int), places % 1
        values = self._columns[:, before.tolist()]
        if not shares.any():
            return values
        after = self._columns[:, np.minimum(before + 1, len(self.times) - 1).tolist()]
        return values + (after - values) @ ca.diag(shares)


def interpolated(times: Array, values: Array, wanted: Any) -> Array:
    """From `values` (times, columns), the rows at the wanted times."""
    return np.array([np.interp(wanted, times, series) for series in values.T]).T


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
        self.symbols = ca.SX(0, 1)  # time by time, the states and the inputs
        self._width = len(recipe.system.states) + len(recipe.system.inputs)
        self.exact: list[bool] = []  # whether collocation should put an element's edge there
        self._known: dict[tuple[object, Side], int] = {}

    def at(
        self, expressions: Sequence[Expression], times: Sequence[Any], side: Side = Side.SAMPLE, exact: bool = True
    ) -> ca.SX:
        """The expressions' values as a matrix (expressions, times)."""
        points = [self._point(time, side, exact) for time in times]
        moments = [self.times[point] for point in points]
        reader = self._reader(expressions)
        # Building an argument takes as long as the call, so those that no expression reads are left as zeros.
        arguments = [
            column(moments).T if reader.nnz_in(0) else ca.SX(1, 1),
            self._symbols_of(points),
            self.recipe.parameters if reader.nnz_in(2) else ca.SX(*reader.size_in(2)),
            ca.SX(*reader.size_in(3)) if self.shift is None else self.shift.at(moments),
        ]
        return reader.call(arguments)[0]

    def final(self, expression: Expression) -> ca.SX:
        """The expression's value at the end of the batch."""
        return self.at([expression], [self.recipe.end])

    def integral(self, index: int) -> ca.SX:
        """The integral over the batch of one of the recipe's integrands."""
        at_the_end = self._symbols_of([self._point(self.recipe.end, Side.SAMPLE, True)])
        return at_the_end[len(self.recipe.model.states) + index]

    def edges(self, symbols: ca.SX, z: Array) -> tuple[list[Any], Array]:
        """The times between segments, as numbers or expressions, and as their values at `z`."""
        knots = Formulas(self.recipe.knot_entries, symbols, _NONE_FREE)
        values = knots(z)[0]
        edges = Timeline.edges_of(rank_knots(Moments(values, 0 * values)))
        is_fixed = set(edges).isdisjoint(knots.moving.tolist())
        return values[edges].tolist() if is_fixed else ca.vertsplit(self.recipe.knots[edges]), values[edges]

    def cut(self, times: Sequence[Any]) -> None:
        """Make these times edges of segments."""
        self.recipe = self.recipe.with_more_knots(times)

    def read(
        self, expressions: Sequence[Expression], symbols: ca.SX, z: Array, times: Array, sides: Any = Side.SAMPLE
    ) -> Array:
        """Numbers (expressions, times) from a tight integration at `z`. It adds nothing to the program."""
        sides = np.broadcast_to(sides, len(times))
        key = (z.tobytes(), times.tobytes(), sides.tobytes(), self.recipe, id(self.restarts))
        if key not in self._reads:  # each of several constraints asks for the same times
            sampler = Sampler(self, times.tolist(), sides, symbols, _NONE_FREE)
            kept = list(self._reads.items())[1 - _KEPT_READS :]
            self._reads = dict([*kept, (key, (sampler(z, tolerance=CHECK_TOLERANCE), self.restarts))])
        samples = self._reads[key][0]
        shifts = np.zeros((len(times), len(self.recipe.model.states)))
        if self.shift is not None:
            table = numeric([symbols], [ca.densify(ca.SX(self.shift.values))])(z)[0].reshape(shifts.shape[1], -1)
            shifts = interpolated(self.shift.times, table.T, times)
        reader = self._reader(expressions)
        p = self.recipe.system.split(samples.settings.T)[0][: reader.nnz_in(2), 0]
        arguments = times if reader.nnz_in(0) else (), samples.values.ravel(), np.tile(p, len(times)), shifts.ravel()
        return NumericFunction(reader.map(len(times)))(*arguments)[0].reshape(len(times), -1).T

    def sampler(self, symbols: ca.SX, free: Array) -> Sampler:
        """A sampler of all the times that were read. What it derives is kept for the next one of the same kind."""
        # Times, knots and variables are only ever added.
        key = (len(self.times), len(self.recipe.knot_entries), symbols.numel(), free.tobytes())
        if self._sampler is None or self._sampler[0] != key:
            self._sampler = key, Sampler(self, self.times, np.array(self.sides, dtype=int), symbols, free)
        return self._sampler[1].fresh()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sampler": None, "_reads": {}}

    def _reader(self, expressions: Sequence[Expression]) -> ca.Function:
        """The function (time, states and inputs, parameters, shift) -> the expressions' values.

        The time and the parameters have no nonzeros if no expression reads them.
        """
        system = self.recipe.system
        key = ("reader", *map(str, expressions))
        if key in system.cache:
            return system.cache[key]
        output = system.output(expressions)
        t, x, p, u = output.sx_in()
        shift = ca.SX.sym("shift", len(self.recipe.model.states))
        seen = x - ca.vertcat(shift, ca.SX.zeros(x.numel() - shift.numel()))
        values = ca.densify(output(t, seen, p, u))
        t, p = (item if ca.depends_on(values, item) else ca.SX(*item.shape) for item in (t, p))
        return system.cache.setdefault(key, ca.Function("reader", [t, ca.vertcat(x, u), p, shift], [values]))

    def _symbols_of(self, points: list[int]) -> ca.SX:
        """A matrix (states and inputs, points). Points that are new get their symbols here, all at once."""
        known = self.symbols.numel()
        if new := self._width * len(self.times) - known:
            added = ca.SX.sym("w", new)
            self.symbols = ca.vertcat(self.symbols, added) if known else added
        if len(points) == 1:
            return self.symbols[self._width * points[0] : self._width * (points[0] + 1)]
        matrix = self.symbols.reshape((self._width, len(self.times)))
        return matrix if points == list(range(len(self.times))) else matrix[:, points]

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
        self.exact[self._known[key]] |= exact
        return self._known[key]
