"""[front]: a second objective, which is traded against that of [optimize]."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_bio.errors import InputError, located
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.parser import as_expression
from pyomo_bio.optimization.front import front
from pyomo_bio.optimization.front_result import Front
from pyomo_bio.optimization.optimize import Method
from pyomo_bio.study.schema import Table
from pyomo_bio.study.sections import idp

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class Spec(Table):
    maximize: str | None = None
    minimize: str | None = None
    points: int | None = None
    levels: list[float] | None = None


def keywords(study: Study) -> dict[str, Any]:
    """The keywords of `front` that state the problem, checked against the study's model."""
    spec = study.section("front", required=True)
    goals = spec.given("points", "levels")
    with study.locating("front"):
        if len(goals) != 1:
            raise InputError("give the second objective as exactly one of `maximize` and `minimize`")
        if spec.points is not None and spec.levels is not None:
            raise InputError("the levels say how many points there are; remove one of the two", "points")
        ((sense, objective),) = goals.items()
        with located(sense):
            system_of(study.model).output([as_expression(objective)])
    return {"problem": study.problem, f"also_{sense}": objective, **spec.given(sense)}


def run(study: Study, seed: int, method: Method | None = None, model: Model | None = None) -> Front:
    """The front of `model`; by default the study's, fitted first if the study has [fit]."""
    stated = keywords(study)
    method = method or study.section("optimize").method or "collocation"
    settings: dict[str, Any] = {"solver": study.solver, "idp": idp.options(study)}
    return front(model or study.best_model(seed), method=method, seed=seed, **stated, **settings)
