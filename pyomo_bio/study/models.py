"""Which of a study's tables a task's model reflects. One that it does not reflect becomes a warning."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_bio.caveats import Caveat
from pyomo_bio.model.model import Model, warned

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


def awaits_learning(study: Study) -> bool:
    """Whether [hybrid] names a rate that [model] does not load."""
    return study.has("hybrid") and not study.section("hybrid").rates.keys() <= study.model.regions.keys()


def without_table(model: Model, table: str, reason: str) -> Model:
    return warned(model, [Caveat("unused table", (table,), f"[{table}] is not applied: {reason}.")])


def mechanistic_model(study: Study) -> Model:
    """For tasks that estimate the parameters of the model as it is written, which is the learned rates' rival."""
    if not awaits_learning(study):
        return study.model
    rates = ", ".join(study.section("hybrid").rates)
    reason = f"this takes {rates} from [model]; save the rates with `hybrid --out` and name them in `model.learned`"
    return without_table(study.model, "hybrid", reason)


def learned_for_planning(study: Study, seed: int) -> Model:
    """For tasks in which the learned rates take the place of what [fit] would estimate."""
    model = study.learned_model(seed)
    if not (study.has("fit") and study.has("hybrid")):
        return model
    return without_table(model, "fit", "the learned rates take its place; `hybrid.estimate` fits values beside them")
