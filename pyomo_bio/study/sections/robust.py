"""[robust]: the operation of [optimize], under the uncertainty of [uncertain] and of what [fit] estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.bayes.result import Posterior
from pyomo_bio.caveats import stored_warnings
from pyomo_bio.errors import InputError, one_of
from pyomo_bio.estimation.result import Fit
from pyomo_bio.model.model import warned
from pyomo_bio.probability.stored import read_posterior
from pyomo_bio.robust.backoff import backoff
from pyomo_bio.robust.optimize import robust_optimize
from pyomo_bio.robust.result import RobustOptimum
from pyomo_bio.robust.statement import CRITERIA
from pyomo_bio.study.models import awaits_learning, learned_for_planning
from pyomo_bio.study.schema import Table
from pyomo_bio.study.sections import optimize, uncertain
from pyomo_bio.uncertainty.descriptions import lasting

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study

_NOT_FOR_BACKOFF = ("weight", "specification", "order", "rule", "tolerance", "max_nodes")


class Spec(Table):
    criterion: str = "mean"
    description: str = "bayesian"
    previous: str | None = None
    weight: float | None = None
    specification: list[str] | str = []
    probability: float | dict[str, float] | None = None
    order: int | None = None
    rule: str | None = None
    tolerance: float | None = None
    max_nodes: int | None = None
    propagation: str | None = None
    samples: int | None = None
    method: str | None = None


def estimated(study: Study, seed: int, threads: int | None = None) -> Fit | Posterior | None:
    """What the runs say, if the study has [fit]. The other tables are checked first, for it may take long."""
    spec = study.section("robust")
    optimize.problem(study)
    uncertain.build(study)
    with study.locating("robust"):
        one_of(spec.criterion, (*CRITERIA, "backoff"), "criterion")
        one_of(spec.description, ("bayesian", "normal"), "description")
        for key in _NOT_FOR_BACKOFF if spec.criterion == "backoff" else ("propagation",):
            if key in spec.given():
                raise InputError(f"this has no meaning for the criterion {spec.criterion!r}; remove it", key)
        if not (study.has("fit") or study.has("uncertain") or spec.previous):
            raise InputError("nothing is uncertain; add an [uncertain] table, or [fit] with [[runs]]")
        if awaits_learning(study) and not (study.has("uncertain") or spec.previous):
            raise InputError(
                "[fit] describes the rates that [hybrid] replaces; add an [uncertain] table, or remove one"
            )
    if not study.has("fit") or spec.previous or awaits_learning(study):
        return None
    return (
        study.run("fit", seed=seed)
        if spec.description == "normal"
        else study.run("posterior", seed=seed, threads=threads)
    )


def run(study: Study, seed: int, threads: int | None = None, estimate: Fit | Posterior | None = None) -> RobustOptimum:
    spec, estimate = study.section("robust"), estimate or estimated(study, seed, threads)
    model, parts = estimate.model if estimate else learned_for_planning(study, seed), [estimate] if estimate else []
    described: list[Any] = [*parts, uncertain.build(study)]
    if spec.previous:
        stored = read_posterior(study.path.parent / spec.previous)
        medians = zip(stored.names, np.median(stored.typical, axis=0), strict=True)
        model, described = model.with_values({k: v for k, v in medians if k in lasting(stored)}), [stored, *described]
        model = warned(model, stored_warnings(study.path.parent / spec.previous))
    keywords = {"problem": study.problem, **spec.given("criterion", "description", "previous")}
    keywords |= {"seed": seed, "threads": threads, "solver": study.solver}
    if spec.criterion == "backoff":
        return backoff(model, described, **keywords)
    return robust_optimize(model, described, criterion=spec.criterion, **keywords)
