"""One finite element as a Pyomo.DAE block, and its equations as a function that serves every element of a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
from pyomo.core import ConcreteModel, Constraint, TransformationFactory, Var
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins import colloc  # noqa: F401  (registers the transformation)

from pyomo_bio.model.expressions import to_casadi
from pyomo_bio.model.system import System, column
from pyomo_bio.model.tape import WITH_MIN_AND_MAX, Tape

POINTS = 3  # of Radau IIA, as in the search's integrator


def element_block(system: System) -> Any:
    """The balances on the time set from 0 to 1, which stands for the fractions `begin` to `begin + width` of a segment.

    `x[i, t]` is state i, and `q` holds the segment's settings (see System). An algebraic state has its equation.
    """
    rate = system.smooth_segment_rate
    states, block = range(len(system.states)), ConcreteModel("element")
    block.t = ContinuousSet(bounds=(0, 1))
    block.x, block.q = Var(states, block.t), Var(range(rate.numel_in(2)))
    block.begin, block.width = Var(), Var()
    block.dxdt = DerivativeVar(block.x, wrt=block.t)
    TransformationFactory("dae.collocation").apply_to(block, wrt=block.t, nfe=1, ncp=POINTS)

    fraction, x, q = rate.sx_in()
    rates = ca.densify(rate(fraction, x, q))
    if system.algebraic:
        rates[system.algebraic] = system.residuals(*point_arguments(system, fraction, x, q))
    tape = Tape(ca.Function("point", [fraction, x, q], [rates]), WITH_MIN_AND_MAX)
    block.balance = Constraint(states, block.t)
    nodes = block.t.get_discretization_info()["tau_points"]  # the labels in the set are rounded
    for label, node in list(zip(block.t, nodes, strict=True))[1:]:
        here = [block.x[i, label] for i in states]
        (values,) = tape([block.begin + block.width * float(node)], here, list(block.q.values()))
        for i, value in enumerate(values):
            is_algebraic = i in system.algebraic
            block.balance[i, label] = block.dxdt[i, label] == (value if is_algebraic else block.width * value)
    return block


def element_equations(system: System) -> ca.Function:
    """The block's residuals, point by point, with the derivatives eliminated.

    The argument holds the states at the start and at each point, q, and then `begin`, `end`, `first` and `last`.
    The element covers the shares `first` to `last` of the fractions from `begin` to `end`.
    """
    if "element" not in system.cache:
        block = element_block(system)
        states = [block.x[i, label] for label in block.t for i in range(len(system.states))]
        named = [*states, *block.q.values()]
        argument = ca.SX.sym("element", len(named) + 4)
        *symbols, begin, end, first, last = ca.vertsplit(argument)
        values = {variable.name: symbol for variable, symbol in zip(named, symbols, strict=True)}
        values |= {"begin": begin + (end - begin) * first, "width": (end - begin) * (last - first)}
        values |= {derivative.name: ca.SX(0) for derivative in block.dxdt.values()}  # it cancels in the difference
        residuals = []
        for label in list(block.t)[1:]:
            for i in range(len(system.states)):
                slope = 0 if i in system.algebraic else block.dxdt_disc_eq[i, label].body
                residuals.append(block.balance[i, label].body - slope)
        system.cache["element"] = ca.Function("element", [argument], [_translated(residuals, values)])
    return system.cache["element"]


def point_arguments(system: System, fraction: Any, x: ca.SX, q: ca.SX) -> tuple[ca.SX, ...]:
    """The (t, mid, x, p, u) of the system's functions, at a fraction of a segment."""
    p, u, change = system.split(q)
    return q[0] + fraction * q[1], q[0] + q[1] / 2, x, p, u + fraction * change


def _translated(expressions: Sequence[Any], values: dict[str, ca.SX]) -> ca.SX:
    seen: dict[int, Any] = {}
    return ca.cse(column([to_casadi(item, values.__getitem__, seen=seen) for item in expressions]))
