"""[design]: the next experiment, chosen for the parameters' precision. What it leaves out comes from [optimize]."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_bio.errors import InputError
from pyomo_bio.estimation.design import Design, design_experiment
from pyomo_bio.estimation.result import Fit
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import Problem
from pyomo_bio.study.models import mechanistic_model
from pyomo_bio.study.schema import Table
from pyomo_bio.study.sections.optimize import _Vary, decision_kinds

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class Spec(Table):
    vary: dict[str, _Vary] = {}
    path: list[str] | str = []
    terminal: list[str] | str = []
    estimate: list[str] = []
    samples: int | list[float] | None = None


def problem(study: Study) -> dict[str, Any]:
    """The checked keywords of `design_experiment` that state the batch."""
    inherited = study.section("optimize").given() if study.has("optimize") else {}
    given = inherited | study.section("design").given()
    with study.locating("design"):
        if "vary" not in given:
            raise InputError("say what may vary, as in vary = { F = { stages = 4 } }", "vary")
        stated = Problem(
            horizon=study.section("batch").horizon,
            vary=decision_kinds(given["vary"]),
            path=given.get("path", ()),
            terminal=given.get("terminal", ()),
        )
        Operation(study.model, stated.replace(minimize=0.0))
        samples = given.get("samples", study.section("batch").sample_times())
    return {"problem": stated} | ({} if samples is None else {"samples": samples})


def run(study: Study, seed: int, fitted: Fit | None = None) -> Design:
    """The design after the study's fit, or the first experiment if it has no runs."""
    keywords, estimate = problem(study), study.section("design").estimate
    if fitted is None and study.has("fit") and study.runs:
        fitted = study.run("fit", seed=seed)
    if fitted is None:
        keywords["measurements"], estimate = study.measurements, estimate or study.section("fit").estimate
    known = fitted or (mechanistic_model(study) if study.has("fit") else study.learned_model(seed))
    return design_experiment(known, estimate=estimate, seed=seed, solver=study.solver, **keywords)
