"""An imported model's initial values, from whatever equations hold at its first time."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping

import casadi as ca

from pyomo_bio.errors import InputError
from pyomo_bio.importer.reader import PyomoReader
from pyomo_bio.importer.statements import Row
from pyomo_bio.importer.symbolic import Expanded, assign, solved_for
from pyomo_bio.model.algebra import Algebra
from pyomo_bio.model.expressions import TIME, Expression
from pyomo_bio.model.system import column

_LOGGER = logging.getLogger("pyomo_bio")


def initial_values(
    reader: PyomoReader,
    rows: list[Row],
    states: list[str],
    equations: Mapping[str, Row],
    values: Mapping[str, Expression],
    chosen: set[str],
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[dict[str, Expression], list[Row]]:
    """Formulas for the `states` that the rows decide, and the rows that are left over.

    `equations` are those of the algebraic states, `values` holds a first value for every name, and `chosen` are the
    names that an optimization may vary.
    """
    coupled = reader.leaves(*(row.residual for row in equations.values()))
    names = {id(row): reader.leaves(row.residual) for row in rows}
    implicit = {key for key, found in names.items() if found & equations.keys()}
    reach = [(names[id(row)] | (coupled if id(row) in implicit else set())) & set(states) for row in rows]
    blocks, rest = assign(rows, reach, lambda row, _: 1 - 1 / len(names[id(row)]))
    initial: dict[str, Expression] = {}
    for members, unknowns in blocks:
        through_algebra = any(id(row) in implicit for row in members)
        formulas = None if through_algebra else solved_for(reader, members, unknowns)
        if formulas is None:
            system = [*members, *(equations.values() if through_algebra else ())]
            sought = [*unknowns, *(equations if through_algebra else ())]
            free = chosen | (set(states) - {name for _, found in blocks for name in found})
            formulas = _numerically(reader, system, sought, {**values, **initial}, free, bounds)
        initial.update(zip(unknowns, formulas, strict=False))
    return initial, rest


def _numerically(
    reader: PyomoReader,
    rows: list[Row],
    unknowns: list[str],
    values: Mapping[str, Expression],
    chosen: set[str],
    bounds: Mapping[str, tuple[float, float]],
) -> list[Expression]:
    used = reader.leaves(*(row.residual for row in rows)) - set(unknowns)
    for _ in values:
        if (more := used | reader.leaves(*(values[name] for name in used if name in values))) == used:
            break
        used = more
    for name in sorted(used & chosen):
        raise InputError(
            f"this initial condition is not linear in {reader.labels[unknowns[0]]!r}, and depends on "
            f"{reader.labels[name]!r}, which is free; solve it for the state, or fix that variable",
            rows[0].label,
        )
    expand = Expanded(reader, {TIME: 0.0, **{name: value for name, value in values.items() if name not in unknowns}})
    residuals, symbols = column([expand(row.residual) for row in rows]), column([expand.lookup(n) for n in unknowns])
    root = Algebra(residuals, symbols, unknowns, [bounds[name] for name in unknowns]).solved()
    found = ca.Function("root", [symbols], [root])([values[name] for name in unknowns]).elements()
    if not all(map(math.isfinite, found)):
        raise InputError("no initial value was found that meets it; initialize the variables nearer", rows[0].label)
    if constants := sorted(reader.labels[name] for name in used & (reader.scalars.keys() | reader.given.keys())):
        _LOGGER.warning(
            "%s is not linear, so it was solved once; the initial value will not follow changes of %s",
            rows[0].label,
            ", ".join(constants),
        )
    return list(found)
