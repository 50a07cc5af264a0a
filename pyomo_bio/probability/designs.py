"""Where to run a model for an expansion, and how its values there become coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, one_of, whole
from pyomo_bio.probability.polynomials import Family, basis

Rule = Literal["auto", "tensor", "sparse", "regression"]
RULES = get_args(Rule)
MAX_NODES = 5000
MAX_ORDER = 40
_TENSOR_VARIABLES = 3  # "auto" takes a sparse grid for more
_RUNS_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """The coefficients are `projection` @ values at `nodes`. The first row of `degrees` is the constant term."""

    rule: str
    order: int
    families: list[Family]
    nodes: Array  # (nodes, variables), in the families' own variables
    degrees: Array  # (terms, variables)
    projection: Array  # (terms, nodes)

    @property
    def normal_nodes(self) -> Array:
        return np.column_stack([family.to_normal(x) for family, x in zip(self.families, self.nodes.T, strict=True)])

    def basis_at(self, normals: Array) -> Array:
        """The terms' values (points, terms) at standard normal points."""
        return basis(self.families, self.degrees, _own_variables(self.families, normals))


def even_normals(count: int, variables: int, seed: int) -> Array:
    """Standard normal points from a scrambled Sobol sequence, which covers the space more evenly than chance."""
    from scipy.stats import qmc

    shares = qmc.Sobol(variables, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return np.asarray(special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12)))


def chosen_rule(rule: str, variables: int) -> str:
    if one_of(rule, RULES, "rule") == "auto":
        return "tensor" if variables <= _TENSOR_VARIABLES else "sparse"
    return rule


def node_count(rule: str, order: int, variables: int) -> int:
    """The number of nodes; a sparse grid may have fewer, where its parts share some."""
    if rule == "tensor":
        return int((order + 1) ** variables)
    if rule == "regression":
        return _RUNS_PER_TERM * math.comb(order + variables, order)
    totals = range(max(order - variables + 1, 0), order + 1)
    return sum(math.comb(total + 2 * variables - 1, total) for total in totals)


def design(families: list[Family], order: int, rule: str = "auto", seed: int = 0) -> NodeDesign:
    rule = chosen_rule(rule, len(families))
    count = node_count(rule, whole(order, "order", 1, MAX_ORDER), len(families))
    if count > MAX_NODES:
        raise InputError(
            f"a {rule} design of order {order} in {len(families)} variables has {count} nodes, past the limit of "
            f"{MAX_NODES}; lower the order, or choose another rule",
            "order",
        )
    if rule == "tensor":
        parts = _tensor(families, (order,) * len(families))
    elif rule == "sparse":
        parts = _sparse(families, order)
    else:
        degrees = np.array(list(_total_degrees(len(families), order)))
        nodes = _own_variables(families, even_normals(count, len(families), seed))
        parts = nodes, degrees, np.linalg.pinv(basis(families, degrees, nodes))
    return NodeDesign(rule, order, families, *parts)


def _own_variables(families: list[Family], normals: Array) -> Array:
    return np.column_stack([family.from_normal(z) for family, z in zip(families, normals.T, strict=True)])


def _total_degrees(variables: int, order: int) -> Iterator[tuple[int, ...]]:
    for total in range(order + 1):
        for axes in itertools.combinations_with_replacement(range(variables), total):
            yield tuple(axes.count(axis) for axis in range(variables))


def _tensor(families: list[Family], orders: tuple[int, ...]) -> tuple[Array, Array, Array]:
    rules = [family.gauss(order) for family, order in zip(families, orders, strict=True)]
    degrees = np.array(list(itertools.product(*(range(order + 1) for order in orders))))
    nodes = np.column_stack([rule[0][index] for rule, index in zip(rules, degrees.T, strict=True)])
    weights = np.prod([rule[1][index] for rule, index in zip(rules, degrees.T, strict=True)], axis=0)
    return nodes, degrees, basis(families, degrees, nodes).T * weights


def _sparse(families: list[Family], order: int) -> tuple[Array, Array, Array]:
    """Smolyak's sum of small tensor projections.

    One projection with the sparse weights would be simpler, but its terms are not orthogonal on these nodes.
    """
    size = len(families)
    terms = {degrees: row for row, degrees in enumerate(_total_degrees(size, order))}
    places: dict[tuple[float, ...], int] = {}
    projection = np.zeros((len(terms), node_count("sparse", order, size)))
    for orders in terms:
        below = order - sum(orders)
        if below < size:
            nodes, degrees, part = _tensor(families, orders)
            rows = [terms[tuple(term)] for term in degrees.tolist()]
            columns = [places.setdefault(tuple(node), len(places)) for node in nodes.round(13).tolist()]
            projection[np.ix_(rows, columns)] += (-1) ** below * math.comb(size - 1, below) * part
    return np.array(list(places)), np.array(list(terms)), projection[:, : len(places)]
