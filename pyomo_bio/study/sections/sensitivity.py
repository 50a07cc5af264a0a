"""[sensitivity]: a normalized fit, and its error's sensitivity to each parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_bio.study.models import mechanistic_model
from pyomo_bio.study.schema import Table
from pyomo_bio.study.sections.simulated_runs import measurements_of, runs_of

if TYPE_CHECKING:
    from pyomo_bio.estimation.normalized import NormalizedFit
    from pyomo_bio.study.study import Study


class Spec(Table):
    estimate: list[str] = []
    method: str | None = None


def run(study: Study, seed: int) -> NormalizedFit:
    """Without the table, what [fit] names is estimated."""
    from pyomo_bio.estimation.normalized import normalized_fit

    keywords = study.section("sensitivity").given()
    if not study.has("sensitivity") and study.has("fit"):
        keywords["estimate"] = study.section("fit").estimate
    runs = runs_of(study, seed)
    return normalized_fit(
        mechanistic_model(study), runs, measurements=measurements_of(study), seed=seed, solver=study.solver, **keywords
    )
