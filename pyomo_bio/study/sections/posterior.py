"""[posterior]: the priors and the method for the Bayesian posterior of what [fit] estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_bio.bayes.posterior import posterior
from pyomo_bio.bayes.result import Posterior
from pyomo_bio.errors import located
from pyomo_bio.probability.surrogate import Surrogate
from pyomo_bio.study.models import mechanistic_model
from pyomo_bio.study.schema import Table
from pyomo_bio.study.sections.fit import unknowns_of
from pyomo_bio.study.sections.uncertain import Entry, distributions

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study


class _Surrogate(Table):
    order: int | None = None
    tolerance: float | None = None
    runs: int | None = None


class Spec(Table):
    prior: dict[str, Entry] = {}
    previous: str | None = None
    method: str | None = None
    surrogate: bool | _Surrogate = False
    samples: int | None = None
    max_steps: int | None = None


def run(study: Study, seed: int, method: str | None = None, threads: int | None = None) -> Posterior:
    spec = study.section("posterior")
    with study.locating("fit"):
        unknowns = unknowns_of(study)
    keywords = spec.given("prior", "previous") | ({"method": method} if method else {})
    stated = unknowns.pop("prior") | distributions(spec.prior, "prior")
    keywords |= unknowns
    if isinstance(spec.surrogate, Table):
        with located("surrogate"):
            keywords["surrogate"] = Surrogate(**spec.surrogate.given())
    prior = [stated, *([study.path.parent / spec.previous] if spec.previous else [])]
    keywords |= {"measurements": study.measurements, "seed": seed, "threads": threads, "solver": study.solver}
    return posterior(mechanistic_model(study), study.runs, prior=prior, **keywords)
