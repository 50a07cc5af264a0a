"""The multipliers of an optimal operation, as prices of its limits and bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting_nlp import ShootingNlp
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.model.system import column
from pyomo_bio.numeric import numeric
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget

NEAR = 1e-3  # a limit or a bound is active within this share of its scale
_FAR_FROM_STATIONARY = 0.05


@dataclass(frozen=True)
class Price:
    """`price` is the multiplier: how much the objective improves for each unit by which the limit is loosened.

    kind: "path", "terminal", "move" or "bound". An equality's price is the gain for each unit by which its value rises.
    The price is None where the decisions are not a stationary point, so that no multiplier exists.
    `level` is the bound as a number, also where it is written as a parameter and `bound` is therefore zero.
    """

    limit: str
    kind: str
    bound: float
    active: bool
    price: float | None
    level: float = 0.0


def at_bounds(decisions: Decisions, vector: Array) -> Array:
    """For each entry of the vector: -1 on its lower bound, 1 on its upper, else 0."""
    reach = np.zeros(len(vector))
    for part in decisions.slices.values():
        reach[part] = NEAR * min(np.abs(vector[part]).max(), decisions.scales[part][0])
    return np.where(vector - decisions.lower <= reach, -1, np.where(decisions.upper - vector <= reach, 1, 0))


def prices_of(
    operation: Operation, vector: Array, touched: Sequence[Constraint]
) -> tuple[tuple[Price, ...], dict[str, dict[str, float]], str]:
    """The prices, how strongly each decision moves each path limit, and a note if there are no prices.

    They are worked out from the decisions alone, so they serve whichever method found those.
    """
    decisions, program = operation.decisions, operation.program(start=vector)
    nlp = ShootingNlp(program, Budget(program.name, math.inf))
    nlp.use_cvodes_only()  # one evaluation is not worth loading the compiled integrator
    point = nlp.at(program.guess, True)
    nlp.measure_scales(point)
    gradient, _, jacobian = point.derivatives()

    shares, sides = point.excess / nlp.scales, at_bounds(decisions, vector)
    active = nlp.equality | (shares > -NEAR)
    moved = len(program.constraints) - len(operation.constraints)  # the move limits come first
    owner = nlp.owner - moved
    for index, constraint in enumerate(operation.path):
        rows = owner == index
        if constraint in touched:  # its peaks may fall between the program's checks, which then stand in for them
            active[rows] |= _peaks(program, index, shares[rows]) & (shares[rows] > -10 * NEAR)
    z = np.where(sides < 0, nlp.lower, np.where(sides > 0, nlp.upper, point.z))
    stationarity, multipliers = nlp.stationarity(replace(point, z=z, excess=np.where(active, 0.0, point.excess)))
    known = stationarity <= _FAR_FROM_STATIONARY

    def price(text: str, kind: str, bound: float, level: float, is_active: bool, value: float) -> Price:
        worth = float(value) if known or not is_active else None
        return Price(text, kind, bound=float(bound), active=bool(is_active), price=worth, level=float(level))

    prices = []
    for index, constraint in enumerate(operation.constraints):
        rows, kind = owner == index, "path" if index < len(operation.path) else "terminal"
        level = constraint.with_number().bound
        prices.append(
            price(constraint.text, kind, constraint.bound, level, active[rows].any(), multipliers[rows].sum())
        )
    for index, block in enumerate(program.constraints[:moved]):
        rows, limit = nlp.owner == index, block.scale or 0.0
        prices.append(price(block.name, "move", limit, limit, active[rows].any(), multipliers[rows].sum()))
    slopes, moves = np.zeros(len(vector)), np.zeros((len(shares), len(vector)))
    slopes[nlp.free] = (gradient + multipliers @ jacobian) / decisions.scales[nlp.free]
    moves[:, nlp.free] = np.abs(jacobian) * nlp.steps(point.z)
    free = decisions.lower < decisions.upper
    for name, part in decisions.slices.items():
        for side, mark, bounds in ((-1, ">=", decisions.lower), (1, "<=", decisions.upper)):
            if (on := (sides[part] == side) & free[part]).any():
                bound, gain = bounds[part][0], np.maximum(-side * slopes[part][on], 0).sum()
                prices.append(price(f"{name} {mark} {bound:g}", "bound", bound, bound, True, gain))
    effects = {
        constraint.text: {name: float(moves[owner == index, part].sum()) for name, part in decisions.slices.items()}
        for index, constraint in enumerate(operation.path)
    }
    note = "" if known else "the decisions are not a stationary point of the nominal problem, so limits have no price"
    return tuple(prices), effects, note


def _peaks(program: Program, index: int, excess: Array) -> Array:
    """Which of a path limit's checks are local maxima in time."""
    order = np.argsort(numeric([program.symbols], [column(program.paths[index].times)])(program.guess)[0])
    padded, peaks = np.pad(excess[order], 1, constant_values=-np.inf), np.zeros(len(excess), dtype=bool)
    peaks[order] = padded[1:-1] >= np.maximum(padded[:-2], padded[2:])
    return peaks
