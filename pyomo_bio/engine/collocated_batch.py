"""One batch on its mesh: the states at the collocation points, the elements' equations, and the events between."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.equations import Equations, Operands
from pyomo_bio.model.element import POINTS, element_equations, point_arguments
from pyomo_bio.numeric import NumericFunction
from pyomo_bio.ode.mesh import NODES, Mesh
from pyomo_bio.ode.switches import distances

_SMALLEST_SCALE = 1e-4  # of a state's peak

Formula = Callable[[ca.SX, ca.SX, ca.SX], ca.SX]  # of a segment's (fraction, x, q)


class CollocatedBatch:
    """Adds a batch to `equations`.

    given: the variables that the program's own must define, and `defined_as` their expressions.
    corners: (elements, 1 + POINTS, states), from each element's start, which is after the events there.
    is_cold: whether the mesh's states are a mere guess, so that they tell little of the scales.
    """

    def __init__(self, equations: Equations, mesh: Mesh, number: int, is_cold: bool = False) -> None:
        self._equations, self.mesh, self._number, self._is_cold = equations, mesh, number, is_cold
        self.system = system = mesh.layout.system
        size = len(system.states)
        self._differential = [index for index in range(size) if index not in system.algebraic]
        peaks = np.maximum(np.abs(mesh.states).max(axis=(0, 1)), np.abs(mesh.initial))
        self.peaks = np.where(peaks > 0, peaks, 1.0)
        self._floors = self.peaks * (1.0 if is_cold else _SMALLEST_SCALE)
        self._bounds = np.full((2, size), [[-np.inf], [np.inf]])
        if is_cold:  # from a guess, the solver would else find courses with negative concentrations
            self._bounds[0, system.nonnegative] = 0.0
        for index in system.algebraic:
            self._bounds[:, index] = system.bounds[index]

        self._add_given()
        fractions = mesh.left[:, None] + (mesh.right - mesh.left)[:, None] * NODES
        points = self._states("x", mesh.states.reshape(-1, size), fractions.ravel(), np.repeat(mesh.segment, POINTS))
        self._points, row_scales = points[0].reshape(-1, POINTS, size), points[1]
        starts = Operands.joined([self.initial[None], self._points[:-1, -1]], axis=0)
        moments = self._add_events(starts)
        self.corners = Operands.joined([starts[:, None], self._points], axis=1)
        operands = [self.corners.reshape(mesh.elements, -1), self.settings[mesh.segment], self._spans(moments)]
        function = element_equations(system)
        equations.constrain("balance", system.states, function, Operands.joined(operands), row_scales, batch=number)

    def _add_given(self) -> None:
        """The settings that move with the program's variables, one variable for each expression; and the start."""
        mesh, rows = self.mesh, self._differential
        settings_as, initial_as = mesh.expressions
        moving = sorted({row for row, _ in mesh.layout.segments.seeds})
        entries = ca.vertsplit(ca.cse(ca.densify(ca.vec(settings_as[moving, :])))) if moving else []
        hashes = np.array([entry.element_hash() for entry in entries], dtype=np.uint64)
        _, firsts, places = np.unique(hashes, return_index=True, return_inverse=True)
        values = mesh.settings[:, moving]
        sizes = np.broadcast_to(np.abs(values).max(axis=0), values.shape).ravel()[firsts]
        add, number = self._equations.variables, self._number
        settings = add("setting", [0], values.ravel()[firsts], np.where(sizes > 0, sizes, 1.0), batch=number)
        self.settings = Operands.constant(mesh.settings.copy())
        self.settings[:, moving] = settings[places.reshape(values.shape)]

        self.initial = Operands.constant(mesh.initial.copy())
        names, start = [self.system.states[row] for row in rows], mesh.initial[rows]
        self.initial[rows] = add("x", names, start, np.maximum(np.abs(start), self._floors[rows]), batch=number)
        self.given = Operands.joined([settings, self.initial[rows]])
        self.defined_as = ca.vertcat(*(entries[first] for first in firsts), initial_as[rows, 0])
        self.initial = self._settled(self.initial, Operands.constant([0.0]), 0)

    def _states(
        self, name: str, values: Array, fractions: Array, segments: Array, rows: list[int] | None = None
    ) -> tuple[Operands, Array]:
        """Variables for these rows of states (count, states), and the scales of their equations."""
        system, algebraic = self.system, self.system.algebraic
        scales = row_scales = np.maximum(np.abs(values), self._floors)
        if algebraic:
            arguments = np.column_stack([fractions, values, self.mesh.settings[segments]])
            settled = self._evaluated("settled", lambda *at: system.settled(*point_arguments(system, *at)), arguments)
            arguments[:, 1 : 1 + values.shape[1]] = values = np.where(np.isfinite(settled), settled, values)
            sizes = np.where(values[:, algebraic] != 0, np.abs(values[:, algebraic]), 1.0)
            # A state that keeps its sign may span many orders of magnitude; one that passes zero keeps its floor.
            keeps_sign = (self._bounds[0, algebraic] >= 0) & (sizes > 1e-20)
            scales[:, algebraic] = np.where(keeps_sign, sizes, scales[:, algebraic])
            slopes = self._evaluated("slopes", self._algebraic_slopes, arguments).reshape(
                len(values), len(algebraic), -1
            )
            slopes = (np.abs(slopes) * scales[:, None, algebraic]).max(axis=2)
            row_scales = scales.copy()
            row_scales[:, algebraic] = np.where((slopes > 0) & np.isfinite(slopes), slopes, 1.0)
        rows = list(range(values.shape[1])) if rows is None else rows
        labels, (lower, upper) = [system.states[row] for row in rows], self._bounds[:, rows]
        added = self._equations.variables(name, labels, values[:, rows], scales[:, rows], (lower, upper), self._number)
        return added, row_scales[:, rows]

    def _algebraic_slopes(self, fraction: ca.SX, x: ca.SX, q: ca.SX) -> ca.SX:
        residuals = self.system.residuals(*point_arguments(self.system, fraction, x, q))
        return ca.vec(ca.jacobian(residuals, x)[:, self.system.algebraic].T)

    def _function(self, key: object, formula: Formula, subtracted: int = 0) -> ca.Function:
        """A function of (fraction, x, q) in one vector. So many more entries are taken off its values."""
        cache, key = self.system.cache, ("collocation", key, subtracted)
        if key not in cache:
            arguments, taken = self.system.segment_rate.sx_in(), ca.SX.sym("taken", subtracted)
            values = ca.densify(formula(*arguments))
            cache[key] = ca.Function(
                "link", [ca.vertcat(*arguments, taken)], [values - taken if subtracted else values]
            )
        return cache[key]

    def _evaluated(self, key: object, formula: Formula, arguments: Array) -> Array:
        function = NumericFunction(self._function(key, formula).map(len(arguments)))
        return function(arguments.ravel())[0].reshape(len(arguments), -1)

    def _add_events(self, starts: Operands) -> dict[int, Operands]:
        """Put the states after the events into `starts`. Returns, by the next element, when each trigger fires or
        kink is passed.
        """
        mesh, system, moments = self.mesh, self.system, {}
        firsts = np.searchsorted(mesh.segment, np.arange(len(mesh.settings))).tolist()
        timed = {first: events for first, events in zip(firsts, mesh.layout.segments.events, strict=True) if events}
        for element in sorted({*timed, *mesh.firings, *mesh.switches}):
            x, segment, moment = starts[element], int(mesh.segment[element]), Operands.constant([mesh.left[element]])
            for event in timed.get(element, ()):
                if event == system.settling:
                    x = self._settled(x, moment, segment)
                else:
                    x = self._jumped(("timed", event), system.jumps[event], x, moment, segment)
            if element in mesh.switches:
                kink = mesh.switches[element]
                moments[element] = self._moment(f"kink {kink}", self._distance(kink), x, element)
            for firing in mesh.firings.get(element, ()):
                if firing.cause is not None and element not in moments:
                    margin = self._applied(system.margins, [firing.cause])
                    moment = moments[element] = self._moment(system.triggers[firing.cause], margin, x, element)
                for trigger in firing.triggers:
                    x = self._jumped(("trigger", trigger), system.trigger_jumps[trigger], x, moment, segment)
                    x = self._settled(x, moment, segment)
            starts[element] = x
        return moments

    def _at(self, x: Operands, moment: Operands, segment: int) -> Operands:
        return Operands.joined([moment, x, self.settings[segment]])[None]

    def _applied(self, function: ca.Function, rows: list[int]) -> Formula:
        """Rows of one of the system's functions of (t, x, p, u)."""

        def formula(*at: ca.SX) -> ca.SX:
            time, _, *others = point_arguments(self.system, *at)
            return function(time, *others)[rows]

        return formula

    def _jumped(self, key: object, jump: ca.Function, x: Operands, moment: Operands, segment: int) -> Operands:
        rows, before, after = self._differential, self._at(x, moment, segment), x.copy()
        formula, labels = self._applied(jump, rows), [self.system.states[row] for row in rows]
        values = self._evaluated(key, formula, before.values)
        scales = np.maximum(np.abs(values), self._floors[rows])
        added = self._equations.variables("x_after", labels, values, scales, batch=self._number)
        function = self._function(key, formula, len(rows))
        self._equations.constrain(
            "jump", labels, function, Operands.joined([before, added]), scales, batch=self._number
        )
        after[rows] = added[0]
        return after

    def _settled(self, x: Operands, moment: Operands, segment: int) -> Operands:
        """The states with the algebraic ones solved anew."""
        system, rows, after = self.system, self.system.algebraic, x.copy()
        if rows:
            added, scales = self._states("x_after", x.values[None], moment.values, np.array([segment]), rows)
            after[rows], labels = added[0], [system.states[row] for row in rows]
            function = self._function("residuals", lambda *at: system.residuals(*point_arguments(system, *at)))
            operands = self._at(after, moment, segment)
            self._equations.constrain("settling", labels, function, operands, scales, batch=self._number)
        return after

    def _distance(self, kink: int) -> Formula:
        return lambda *at: distances(self.system)(ca.vertcat(*at))[kink]

    def _moment(self, name: str, margin: Formula, x: Operands, element: int) -> Operands:
        """The fraction of its segment at which an element begins, as a variable that makes the margin zero."""
        segment, start = int(self.mesh.segment[element]), self.mesh.left[[element]]
        stops = self.mesh.stops[segment]
        later = int(np.clip(np.searchsorted(stops, start[0]), 1, len(stops) - 1))
        moment = self._equations.variables("moment", [name], start, 1.0, (stops[later - 1], stops[later]), self._number)
        operands = self._at(x, moment, segment)

        def size(fraction: ca.SX, states: ca.SX, q: ca.SX) -> ca.SX:
            everything = ca.vertcat(fraction, states, q)
            return ca.dot(ca.fabs(ca.gradient(margin(fraction, states, q), everything)), ca.fabs(everything))

        scale = self._evaluated(("size", name), size, operands.values)
        function = self._function(("margin", name), margin)
        self._equations.constrain(
            "margin", [name], function, operands, np.where(scale > 0, scale, 1), batch=self._number
        )
        return moment

    def _spans(self, moments: dict[int, Operands]) -> Operands:
        """(elements, 4): see `element_equations`. Between such a moment and the next stop, the elements stretch."""
        mesh = self.mesh
        ends = Operands.constant(np.tile([0.0, 1.0], (mesh.elements, 1)))
        for segment in {int(mesh.segment[element]) for element in moments}:
            own, stops = np.flatnonzero(mesh.segment == segment), mesh.stops[segment]
            anchors = {element: moments[element] for element in own.tolist() if element in moments}
            for stop in stops[:-1]:
                nearest = int(own[np.argmin(np.abs(mesh.left[own] - stop))])
                anchors.setdefault(nearest, Operands.constant([mesh.left[nearest]]))
            anchors[int(own[-1]) + 1] = Operands.constant([1.0])
            order = sorted(anchors)
            for first, last in pairwise(order):
                ends[first:last] = Operands.joined([anchors[first], anchors[last]])
        begin, end = ends.values.T[:, :, None]
        shares = (np.column_stack([mesh.left, mesh.right]) - begin) / (end - begin)
        return Operands.joined([ends, Operands.constant(shares)])

    def interpolation(self) -> tuple[Array, Array]:
        """For each time that is read: the columns (times, corners, states), and their weights (times, corners)."""
        element, weights = self.mesh.reads()
        columns = self.corners.columns[element]
        columns[self.mesh.layout.state_segment < 0] = self.initial.columns
        return columns, weights
