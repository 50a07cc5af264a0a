"""[simulate]: one batch with the model's own values, and its learned rates."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_bio.engine.simulation import Simulation, simulate
from pyomo_bio.study.models import without_table
from pyomo_bio.study.schema import Table

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class Spec(Table):
    sensitivities: list[str] = []
    fitted: bool | None = None


def run(study: Study, seed: int) -> Simulation:
    batch = study.section("batch")
    spec = study.section("simulate")
    times = batch.sample_times()
    if spec.fitted or (spec.fitted is None and study.has("hybrid")):
        model = study.best_model(seed)
    elif spec.fitted is None and study.has("fit"):
        model = without_table(study.model, "fit", "these are the starting values; `simulate.fitted = true` fits first")
    else:
        model = study.model
    return simulate(model, batch.horizon, times=times, **spec.given("fitted"))
