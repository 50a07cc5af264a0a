"""A timeline as a Pyomo.DAE block, discretized by Radau collocation, for users to build on."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Constraint, ConstraintList, TransformationFactory, Var, VarList, value
from pyomo.core.expr import replace_expressions
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins import colloc  # noqa: F401  (registers the transformation)

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.system import System
from pyomo_bio.model.tape import Tape, to_pyomo
from pyomo_bio.model.timeline import Timeline


def tape_of(system: System, function: ca.Function) -> Tape:
    """The tape of one of the system's own functions, recorded once."""
    key = ("tape", id(function))
    if key not in system.cache:
        system.cache[key] = Tape(function)
    return system.cache[key]


class DaeBlock:
    """Fills `block` with the states, balances and events of a timeline.

    `mesh[k]` holds the element edges of segment k, as fractions from 0 to 1. `axis` has the times of all the
    edges, for the block's ContinuousSet `t`.
    """

    def __init__(
        self,
        block: Any,
        timeline: Timeline,
        symbols: ca.SX,
        variables: Sequence[Expression],
        mesh: Sequence[Array],
        axis: Sequence[float],
        points: int,
        names: Sequence[str],
    ) -> None:
        self.block, self.system, self.mesh, self.points = block, timeline.system, mesh, points
        if self.system.triggers:
            raise InputError(
                "a fixed mesh cannot hold an event whose time depends on the states; give it a time with `at`",
                f"{self.system.triggers[0]}.when",
            )
        rows = [index for index in range(len(names)) if index not in self.system.algebraic]
        settings, initial = to_pyomo([timeline.settings, timeline.initial[rows, 0]], symbols, variables)
        size = len(settings) // timeline.count
        self.settings = [settings[k * size : (k + 1) * size] for k in range(timeline.count)]
        self.first_element = np.cumsum([0] + [len(edges) - 1 for edges in mesh]).tolist()

        block.t = ContinuousSet(initialize=list(axis))
        self.states = []
        self.derivatives: dict[int, Any] = {}  # by row; an algebraic state has none
        for index, name in enumerate(names):
            self.states.append(Var(block.t))
            block.add_component(name, self.states[-1])
            if index not in self.system.algebraic:
                self.derivatives[index] = DerivativeVar(self.states[-1], wrt=block.t)
                block.add_component(f"d{name}/dt", self.derivatives[index])
        TransformationFactory("dae.collocation").apply_to(block, wrt=block.t, nfe=len(axis) - 1, ncp=points)
        self.labels = list(block.t)
        self.nodes = np.array(block.t.get_discretization_info()["tau_points"])
        self.equations = {index: block.component(f"d{names[index]}/dt_disc_eq") for index in rows}

        block.initial_state = Constraint(range(len(names)))
        block.balance = Constraint(range(len(names)), block.t)
        for index, start in zip(rows, initial, strict=True):
            block.initial_state[index] = self.states[index][self.labels[0]] == start
            self.derivatives[index][self.labels[0]].fix(0)  # Radau has no equation at the first point
        self.algebraic_points: list[list[list[Expression]]] = []  # the arguments of their equations at each
        if self.system.algebraic:
            block.settled, block.settling = VarList(), ConstraintList()
            self._add_equations(0, 0.0, self._state(0), self.labels[0])
        for k, events in enumerate(timeline.events):
            self._apply_events(k, events)
            self._add_balances(k, tape_of(self.system, self.system.segment_rate))

    def fractions(self, segment: int) -> list[tuple[float, float]]:
        """The (label, fraction) of each collocation point of a segment."""
        edges = self.mesh[segment]
        fractions = (edges[:-1, None] + np.diff(edges)[:, None] * self.nodes[1:]).ravel().tolist()
        first = self.first_element[segment] * self.points + 1
        return list(zip(self.labels[first : first + len(fractions)], fractions, strict=True))

    def parameters(self) -> list[Expression]:
        return self.settings[0][3 : 3 + len(self.system.parameters)]

    def inputs_at(self, segment: int, fraction: float) -> list[Expression]:
        count = len(self.system.inputs)
        rows = self.settings[segment][3 + len(self.system.parameters) :]
        return [start + fraction * change for start, change in zip(rows[:count], rows[count:], strict=True)]

    def _state(self, position: int) -> list[Expression]:
        return [state[self.labels[position]] for state in self.states]

    def _apply_events(self, segment: int, events: list[int]) -> None:
        first = self.first_element[segment] * self.points
        before = after = self._state(first)
        for event in events:
            if event == self.system.settling:
                after = [self.block.settled.add() if i in self.system.algebraic else x for i, x in enumerate(after)]
                self._add_equations(segment, 0.0, after)
                continue
            jump = tape_of(self.system, self.system.jumps[event])
            (after,) = jump(self.settings[segment][:1], after, self.parameters(), self.inputs_at(segment, 0.0))
        if events:
            # The variable at the edge keeps the value before the event; the next element starts from the new one.
            for index, equations in self.equations.items():
                old, new = before[index], after[index]
                for label in self.labels[first + 1 : first + 1 + self.points]:
                    equations[label].set_value(replace_expressions(equations[label].expr, {id(old): new}))

    def _add_balances(self, segment: int, rate: Tape) -> None:
        first, last = (self.first_element[segment + end] * self.points for end in (0, 1))
        lengths = [b - a for a, b in pairwise(self.labels[first : last + 1 : self.points])]
        stretches = np.repeat(np.diff(self.mesh[segment]) / lengths, self.points).tolist()
        for (label, fraction), stretch in zip(self.fractions(segment), stretches, strict=True):
            (rates,) = rate([fraction], [state[label] for state in self.states], self.settings[segment])
            for index, derivative in self.derivatives.items():
                self.block.balance[index, label] = derivative[label] == stretch * rates[index]
            if self.system.algebraic:
                self._add_equations(segment, fraction, [state[label] for state in self.states], label)

    def _add_equations(self, segment: int, fraction: float, states: list[Expression], label: Any = None) -> None:
        """The algebraic equations at a point of the time set, or without a `label` just after a jump."""
        start, length = self.settings[segment][:2]
        arguments = [
            [start + fraction * length],
            [start + length / 2],
            states,
            self.parameters(),
            self.inputs_at(segment, fraction),
        ]
        (residuals,) = tape_of(self.system, self.system.residuals)(*arguments)
        for index, residual in zip(self.system.algebraic, residuals, strict=True):
            states[index].bounds = self.system.bounds[index]
            if label is None:
                self.block.settling.add(residual == 0)
            else:
                self.block.balance.add((index, label), residual == 0)
        self.algebraic_points.append(arguments)

    def settle(self) -> None:
        """Solve the algebraic states from the others' values."""
        system = self.system
        guess = None
        for arguments in self.algebraic_points:
            variables = [arguments[2][index] for index in system.algebraic]
            for row, variable in enumerate(variables):
                if variable.value is None and guess is not None:
                    variable.set_value(guess[row], skip_validation=True)
            numbers = [[value(item) for item in part] for part in arguments]
            states = system.settled(*numbers).full().ravel()
            if np.isfinite(states).all():
                numbers[2] = states.tolist()
            guess = [numbers[2][index] for index in system.algebraic]
            for variable, number in zip(variables, guess, strict=True):
                variable.set_value(number, skip_validation=True)
