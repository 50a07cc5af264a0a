"""[optimize]: the objective, the limits and what may vary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pyomo_bio.errors import InputError, located
from pyomo_bio.model.decisions import Constant, Stages
from pyomo_bio.model.model import Model
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import Method, optimize
from pyomo_bio.optimization.problem import Problem
from pyomo_bio.optimization.result import Optimum
from pyomo_bio.study.schema import Pair, Table
from pyomo_bio.study.sections import idp

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class _Vary(Table):
    stages: int | None = None
    times: list[float] | None = None
    interpolation: str | None = None
    bounds: Pair | None = None
    max_move: float | None = None

    def kind(self) -> Constant | Stages:
        if self.stages is not None or self.times is not None:
            return Stages(self.stages, **self.given("stages"))
        for key in self.given("bounds"):
            raise InputError(f"a constant has no {key}; add `stages`", key)
        return Constant(self.bounds)


class Spec(Table):
    vary: dict[str, _Vary]
    maximize: float | str | None = None
    minimize: float | str | None = None
    integral: float | str | None = None
    path: list[str] | str = []
    terminal: list[str] | str = []
    method: str | None = None


def keywords(study: Study) -> dict[str, Any]:
    """The fields of the problem, as the study gives them."""
    spec = study.section("optimize", required=True)
    batch = study.section("batch")
    batch.sample_times()
    with study.locating("optimize"):
        return {**spec.given("method"), "horizon": batch.horizon, "vary": decision_kinds(spec.vary)}


def decision_kinds(vary: Mapping[str, _Vary]) -> dict[str, Constant | Stages]:
    kinds = {}
    for name, entry in vary.items():
        with located(f"vary.{name}"):
            kinds[name] = entry.kind()
    return kinds


def problem(study: Study) -> Problem:
    """The study's problem, checked against its model, for `optimize` and all that build on it."""
    with study.locating("optimize"):
        stated = Problem(**keywords(study))
        Operation(study.model, stated)
    idp.options(study)
    return stated


def run(study: Study, seed: int, method: Method | None = None, model: Model | None = None) -> Optimum:
    """Optimize `model`; by default the study's, fitted first if the study has [fit]."""
    stated = problem(study)
    method = method or study.section("optimize").method or "collocation"
    settings: dict[str, Any] = {"solver": study.solver, "idp": idp.options(study)}
    return optimize(model or study.best_model(seed), problem=stated, method=method, seed=seed, **settings)
