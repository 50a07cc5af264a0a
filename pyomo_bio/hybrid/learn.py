"""Learn a model's unknown rates from measured runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bio import progress
from pyomo_bio.caveats import merged, outliving
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.engine.simulation import curves
from pyomo_bio.errors import InputError
from pyomo_bio.hybrid.identify import TrainingPlan, identify
from pyomo_bio.hybrid.network import Network
from pyomo_bio.hybrid.problem import HybridProblem
from pyomo_bio.hybrid.profiles import RateProfiles
from pyomo_bio.hybrid.result import Evidence, Hybrid, doubts_of
from pyomo_bio.hybrid.storage import with_rates
from pyomo_bio.hybrid.support import region_of, support_of, visited
from pyomo_bio.hybrid.training import OUTLIER
from pyomo_bio.hybrid.validation import cross_validate, held_out
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names
from pyomo_bio.options import SolverOptions, checked_seed
from pyomo_bio.parallel import WorkersLike


@progress.task("learning the rates")
def learn_rates(
    model: Model,
    runs: Run | Iterable[Run],
    rates: Mapping[Any, Network],
    *,
    measurements: Mapping[str, Measurement] | None = None,
    method: str = "auto",
    estimate: Names = (),
    per_run: Names = (),
    robust: bool = True,
    validate: bool | Iterable[str] = False,
    rival: Mapping[str, Any] | None = None,
    profiles: RateProfiles | None = None,
    seed: int = 0,
    solver: SolverOptions | None = None,
    workers: WorkersLike = None,
) -> Hybrid:
    """Replace the definitions named in `rates` by networks that explain the runs.

    method: "derivative", "webb-ramirez" or "integral", or one of the first two with "+integral". "auto" is
        "derivative+integral" where the states are densely measured, and "webb-ramirez+integral" elsewhere.
    estimate, per_run: parameters or initial values to estimate along with the weights, as in `fit`.
    robust: give little weight to readings, and to estimates of the rates, that lie far from the rest.
    validate: True predicts each run from the others. Names of runs predict only these. The rates that are
        returned are learned from all runs.
    rival: keywords of `fit`, such as {"estimate": ["mu_max"]}. Validation then also fits the model as it is written.
    profiles: the settings of the Webb-Ramirez method.
    """
    problem = HybridProblem(model, runs, rates, measurements, estimate, per_run)
    plan = TrainingPlan(method, bool(robust), profiles or RateProfiles(), checked_seed(seed), solver or SolverOptions())
    folds = held_out(problem, validate)
    if rival is not None and not folds:
        raise InputError("a rival is compared on held-out runs; set `validate` too", "rival")
    identified = identify(problem, plan, workers)
    solved = identified.solved

    unbounded = with_rates(model, solved.rates)
    simulations = [
        curves(problem.operated(run, unbounded, solved.values), horizon) for run, horizon in enumerate(problem.horizons)
    ]
    covariances, stderrs = identified.fit.covariance(solved)
    learned, supports, evidence = {}, {}, {}
    for name, rate in solved.rates.items():
        points = visited(problem, rate.network.inputs, simulations)
        learned[name] = replace(rate, region=region_of(rate, points, model))
        supports[name] = support_of(name, rate, covariances[name], points)
        evidence[name] = Evidence(identified.points.get(name), points, covariances[name])
    result = Hybrid(
        with_rates(model, learned).with_values(problem.settings(None, solved.values)),
        learned,
        supports,
        identified.method,
        float(solved.residuals @ solved.residuals),
        len(solved.residuals),
        int(np.sum(np.abs(solved.residuals / identified.fit.spreads(solved.residuals)) > OUTLIER)),
        {label: {"value": value, "stderr": stderrs[label]} for label, value in solved.values.items()},
        cross_validate(problem, plan, folds, rival, workers) if folds else None,
        solved.verification,
        problem,
        evidence,
        simulations,
    )
    # The warnings on the rates that were replaced, and on the values that were estimated again, no longer hold.
    judged = {"structure": problem.measurements, "undetermined": [*learned, *solved.values], "unused table": ["hybrid"]}
    result.model.warnings = merged(outliving(model.warnings, judged), doubts_of(result))
    return result
