"""[fit]: what to estimate from the [[runs]], and which of the longer studies of its trust `pyomo-bio fit` adds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_bio.estimation.fit import fit
from pyomo_bio.estimation.result import Fit
from pyomo_bio.parallel import WorkersLike
from pyomo_bio.study.models import mechanistic_model
from pyomo_bio.study.schema import Pair, Table
from pyomo_bio.study.sections.uncertain import Entry, distributions

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class Spec(Table):
    estimate: list[str] = []
    per_run: list[str] = []
    log: list[str] = []
    bounds: dict[str, Pair] = {}
    prior: dict[str, Entry] = {}
    select: bool = False
    method: str | None = None
    profile: bool | list[str] = False
    bootstrap: int = 0
    resample: str = "residuals"
    cross_validate: bool = False


def unknowns_of(study: Study) -> dict[str, Any]:
    """The keywords that `fit` and `posterior` share. Those of a PEtab problem fill what [fit] leaves unsaid."""
    spec, inherited = study.section("fit", required=True), study.inherited
    given = spec.given()
    estimate = given.get("estimate", inherited.get("estimate", []))
    kept = {*estimate, *spec.per_run}

    def with_inherited(key: str, own: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in inherited.get(key, {}).items() if name in kept} | own

    return {
        "estimate": estimate,
        "per_run": spec.per_run,
        "log": given.get("log", [name for name in inherited.get("log", []) if name in kept]),
        "bounds": with_inherited("bounds", spec.bounds),
        "prior": with_inherited("prior", distributions(spec.prior, "prior")),
    }


def run(study: Study, seed: int, method: str | None = None, workers: WorkersLike = None, select: bool = False) -> Fit:
    spec = study.section("fit", required=True)
    chosen: Any = method or spec.method  # `fit` checks it
    return fit(
        mechanistic_model(study),
        study.runs,
        measurements=study.measurements,
        select=select or spec.select,
        method=chosen,
        seed=seed,
        solver=study.solver,
        workers=workers,
        **unknowns_of(study),
    )
