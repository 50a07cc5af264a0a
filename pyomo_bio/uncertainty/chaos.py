"""Polynomial chaos expansions of any function of uncertain values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting, progress
from pyomo_bio.arrays import Array, plain
from pyomo_bio.errors import InputError, SolveError, positive, whole
from pyomo_bio.options import checked_seed
from pyomo_bio.probability.designs import (
    MAX_NODES,
    MAX_ORDER,
    NodeDesign,
    chosen_rule,
    design,
    even_normals,
    node_count,
)
from pyomo_bio.result import Result
from pyomo_bio.uncertainty.descriptions import as_joint

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TEST_POINTS = 32
_ROUNDING = 1e-9  # a spread below this share of the mean counts as none


@dataclass(frozen=True, eq=False)
class Expansion(Result):
    """A function as a sum of orthonormal polynomials in independent variables, one for each of `names`.

    For correlated values, variable k stands for what is left of value k once those before it are known.
    `error` is the estimated error of the mean and of `sd`, as a share of `sd`. `runs` counts evaluations.
    For a function with several results, each statistic is an array.
    """

    names: list[str]
    coefficients: Array  # (terms, ...)
    error: float
    runs: int
    _design: NodeDesign = field(repr=False)

    _also_shown = ("order", "mean", "sd")

    @property
    def order(self) -> int:
        return self._design.order

    @property
    def rule(self) -> str:
        return self._design.rule

    @property
    def degrees(self) -> Array:
        """The degree of each term in each variable, as (terms, names)."""
        return self._design.degrees

    @property
    def mean(self) -> Any:
        return self.coefficients[0]

    @property
    def variance(self) -> Any:
        return np.sum(self.coefficients[1:] ** 2, axis=0)

    @property
    def sd(self) -> Any:
        return np.sqrt(self.variance)

    def sobol(self, total: bool = False) -> dict[str, Any]:
        """Each name's share of the variance: alone, or in `total` with all its interactions."""
        involved = self.degrees > 0
        counted = involved if total else involved & (involved.sum(axis=1, keepdims=True) == 1)
        variance = np.where(self.sd > _ROUNDING * np.abs(self.mean), self.variance, np.inf)
        return dict(zip(self.names, np.tensordot(counted.T, self.coefficients**2, 1) / variance, strict=True))

    def __call__(self, normals: Any) -> Array:
        """The expansion's values at standard normal points (points, names)."""
        points = np.atleast_2d(np.asarray(normals, dtype=float))
        if points.shape[1] != len(self.names):
            raise InputError(f"expected one column for each of {self.names}, not {points.shape[1]}")
        return np.asarray(np.tensordot(self._design.basis_at(points), self.coefficients, 1))

    def sample(self, count: int = 10_000, seed: int = 0) -> Array:
        """Random values of the function, at no further run of it."""
        shape = whole(count, "count", 1, 10_000_000), len(self.names)
        normals = np.random.default_rng(checked_seed(seed)).standard_normal(shape)
        return np.concatenate([self(normals[first : first + 2048]) for first in range(0, count, 2048)])

    def to_dict(self) -> dict[str, Any]:
        figures = {key: getattr(self, key) for key in ("mean", "sd", "rule", "order", "runs", "error")}
        return dict(plain({**figures, "sobol": self.sobol(), "sobol_total": self.sobol(total=True)}))

    def to_frame(self) -> pd.DataFrame:
        """The Sobol indices: one row for each name, and each result if there are several."""
        import pandas as pd

        alone, total = self.sobol(), self.sobol(total=True)
        rows = [
            (result, name, *pair)
            for name in self.names
            for result, pair in enumerate(zip(np.ravel(alone[name]), np.ravel(total[name]), strict=True))
        ]
        frame = pd.DataFrame(rows, columns=["result", "name", "first order", "total"])
        return frame if self.coefficients.ndim > 1 else frame.drop(columns="result")

    def plot(self) -> Figure:
        """The distribution and the Sobol indices, of the last result if there are several."""
        figure, (spread, shares) = plotting.panels(["density", "share of the variance"], "")
        spread.hist(self.sample().reshape(10_000, -1)[:, -1], bins=60, density=True)
        spread.set_xlabel("value")
        places = np.arange(len(self.names))
        for offset, label in ((-0.2, "first order"), (0.2, "total")):
            heights = [np.ravel(share)[-1] for share in self.sobol(label == "total").values()]
            shares.bar(places + offset, heights, 0.4, label=label)
        shares.set_xticks(places, list(map(plotting.literal, self.names)))
        shares.legend()
        return figure


@progress.task("the expansion")
def polynomial_chaos(
    function: Callable[[dict[str, Array]], Any],
    uncertain: Any,
    *,
    order: int | None = None,
    rule: str = "auto",
    tolerance: float = 0.01,
    max_nodes: int = 2000,
    seed: int = 0,
) -> Expansion:
    """Expand `function`, which gets an array of values for each name and returns an array (points, ...).

    uncertain: distributions by name, a Fit, a Posterior, or a list of such independent parts.
    order: by default it is raised until the estimated error meets `tolerance`; past `max_nodes` that fails.
    rule: "tensor" or "sparse" Gauss quadrature, or "regression". "auto" is tensor for up to three names.
    """
    joint = as_joint(uncertain, key="uncertain")
    size, seed = len(joint.names), checked_seed(seed)
    rule, tolerance = chosen_rule(rule, size), positive(tolerance, "tolerance")
    whole(max_nodes, "max_nodes", 2, MAX_NODES)
    if order is None:
        orders = [k for k in range(1, MAX_ORDER + 1) if node_count(rule, k, size) <= max_nodes]
        if len(orders) < 2:
            raise InputError(f"an error estimate needs {node_count(rule, 2, size)} nodes or more", "max_nodes")
    else:
        design(joint.families, order, rule, seed)  # refuses a large one before anything is run
        orders = [order]
    known: dict[bytes, Array] = {}  # successive designs share some of their nodes

    def evaluate(normals: Array) -> Array:
        keys = [(row.round(11) + 0.0).tobytes() for row in normals]
        new = [index for index, key in enumerate(keys) if key not in known]
        if new:
            values = _checked_values(function, dict(zip(joint.names, joint.from_normal(normals[new]).T, strict=True)))
            known.update(zip((keys[index] for index in new), values, strict=True))
        return np.array([known[key] for key in keys])

    tests = even_normals(_TEST_POINTS, size, seed + 1)
    expected, before = evaluate(tests), None
    for k in orders:
        progress.report(f"order {k}")
        chosen = design(joint.families, k, rule, seed)
        coefficients = np.tensordot(chosen.projection, evaluate(chosen.normal_nodes), 1)
        now = Expansion(joint.names, coefficients, np.nan, len(known), chosen)
        scale = np.maximum(now.sd, _ROUNDING * np.abs(now.mean) + 1e-100)
        # Two orders can agree in missing a term. The variance that is unexplained at other points shows it.
        misfit = np.mean((now(tests) - expected) ** 2, axis=0) / scale**2
        if before is None:
            error = float(np.sqrt(np.max(misfit)))
        else:
            error = float(np.max([misfit / 2, abs(now.mean - before.mean) / scale, abs(now.sd - before.sd) / scale]))
        if order is not None or error <= tolerance:
            return Expansion(joint.names, coefficients, error, len(known), chosen)
        before = now
    raise SolveError(
        f"the expansion's error is still {error:.2g} at order {orders[-1]}, above the tolerance of {tolerance:g}; "
        "the function may have a kink or a jump: raise max_nodes or the tolerance, or state an order"
    )


def _checked_values(function: Callable[[dict[str, Array]], Any], arguments: dict[str, Array]) -> Array:
    values, count = np.asarray(function(arguments), dtype=float), len(next(iter(arguments.values())))
    if values.shape[:1] != (count,):
        raise InputError(f"it was given {count} points, so it must return {count} rows, not {values.shape}", "function")
    broken = np.flatnonzero(~np.isfinite(values).reshape(count, -1).all(axis=1))
    if len(broken):
        where = ", ".join(f"{name} = {column[broken[0]]:.6g}" for name, column in arguments.items())
        raise SolveError(f"the function is not finite at {where}; narrow the distributions")
    return values
