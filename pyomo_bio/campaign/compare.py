"""Methods by seeds on a simulated plant."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting
from pyomo_bio.arrays import Array, plain_fields
from pyomo_bio.campaign.campaign import Campaign
from pyomo_bio.campaign.plant import SimulatedPlant
from pyomo_bio.campaign.result import ALLOWED, overshoot, reaches
from pyomo_bio.campaign.setup import CampaignKeywords, Setup
from pyomo_bio.campaign.simulate import simulate_campaign
from pyomo_bio.campaign.status import Decided
from pyomo_bio.errors import InputError, SolveError, whole
from pyomo_bio.model.model import Model
from pyomo_bio.optimization.problem import Problem, overridden
from pyomo_bio.parallel import WorkersLike, run_all
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_NEAR = 0.01


@dataclass(frozen=True)
class Score:
    """One method over all seeds.

    iae: by decision, the mean distance of the recommendations from the plant's optimum.
    spread: by decision, their standard deviation across the seeds, as a mean over the iterations.
    batches_to_99: for each seed, the count of plant batches until one was within 1% of the optimum; None if none was.
    total_yield: the sum of the objective over all plant batches, as a mean over the seeds; `batches` is their count.
    violations: the batches of all seeds that passed a limit by more than 0.5%, and `worst_violation` the largest share.
    failures: why campaigns ended in an error, by seed. They count as never within 1%, and in no other figure.
    """

    iae: dict[str, float]
    spread: dict[str, float]
    batches_to_99: list[int | None]
    median_batches_to_99: float | None
    final_objective: float
    total_yield: float
    batches: float
    violations: int
    worst_violation: float
    failures: dict[int, str]
    objectives: list[list[float]]  # of each plant batch, by seed


@dataclass(frozen=True, eq=False)
class CampaignComparison(Result):
    optimum: float
    decisions: Decided
    seeds: list[int]
    methods: dict[str, Score]

    def to_dict(self) -> dict[str, Any]:
        return plain_fields(self)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(
            {
                "method": label,
                "median batches to 99%": score.median_batches_to_99 or math.nan,
                "seeds that got there": sum(count is not None for count in score.batches_to_99),
                "final objective": score.final_objective,
                **{f"IAE {name}": value for name, value in score.iae.items()},
                **{f"spread {name}": value for name, value in score.spread.items()},
                "batches": score.batches,
                "total yield": score.total_yield,
                "violations": score.violations,
                "failures": len(score.failures),
            }
            for label, score in self.methods.items()
        )

    def plot(self) -> Figure:
        """Each batch's objective, as the median and the quartiles over the seeds; and how soon the seeds got there."""
        figure, (objectives, share) = plotting.panels(["plant objective", "share of seeds within 1%"], "plant batches")
        most = max((len(row) for score in self.methods.values() for row in score.objectives), default=1)
        for index, (label, score) in enumerate(self.methods.items()):
            if score.objectives:
                count = max(map(len, score.objectives))
                table = [row + [math.nan] * (count - len(row)) for row in score.objectives]
                low, middle, high = np.nanquantile(table, [0.25, 0.5, 0.75], axis=0)
                objectives.plot(np.arange(1, count + 1), middle, color=f"C{index}")
                objectives.fill_between(np.arange(1, count + 1), low, high, color=f"C{index}", alpha=0.2, linewidth=0)
            counts = np.array([count or math.inf for count in score.batches_to_99])
            reached = [np.mean(counts <= made) for made in range(most + 1)]
            share.step(range(most + 1), reached, where="post", color=f"C{index}", label=plotting.literal(label))
        objectives.axhline(self.optimum, color="black", linestyle=":", linewidth=1)
        share.set_ylim(-0.03, 1.03)
        share.legend()
        return figure


def compare_campaigns(
    model: Model,
    plant: Model,
    *,
    problem: Problem | None = None,
    methods: Iterable[str] | Mapping[str, Mapping[str, Any]] = ("pooled", "two-step", "gradient-correction"),
    seeds: int = 10,
    seed: int = 0,
    workers: WorkersLike = None,
    **keywords: Any,
) -> CampaignComparison:
    """Simulate each method with `seeds` seeds from `seed` on. The other keywords are those of `simulate_campaign`.

    methods: their names; or, by a label of your own, the keywords in which each differs.
    """
    methods = [methods] if isinstance(methods, str) else methods
    variants = dict(methods) if isinstance(methods, Mapping) else {name: {"method": name} for name in methods}
    if not variants:
        raise InputError("name at least one method", "methods")
    numbers = list(range(seed, seed + whole(seeds, "seeds", 1, 10_000)))

    def shared(given: Mapping[str, Any]) -> Any:
        return {key: value for key, value in given.items() if key in CampaignKeywords.__annotations__}

    keywords = overridden({**keywords, "problem": problem}, {})
    by_method = [overridden(keywords, changes) for changes in variants.values()]
    for given in by_method:  # a mistake in the last method must not wait for the first one's campaigns
        Campaign(model, problem=given.get("problem"), seed=seed, **shared(given))
    setup = Setup(model, seed, shared(keywords))
    simulated = SimulatedPlant(plant, setup, False, 0.0, {})
    best = simulated.optimum()
    optimum = float(simulated.truth(best).outcome[0])
    target = optimum + setup.operation.sign * _NEAR * abs(optimum)
    tasks = [(given, number) for given in by_method for number in numbers]
    results = iter(run_all(partial(_campaign, model, plant, target), tasks, workers, "campaigns"))
    scores = {label: _score(setup, best, {number: next(results) for number in numbers}) for label in variants}
    if all(len(score.failures) == seeds for score in scores.values()):
        raise SolveError(f"every campaign failed; the first: {next(iter(scores.values())).failures[seed]}")
    return CampaignComparison(optimum, setup.decisions.named(best), numbers, scores)


def _campaign(model: Model, plant: Model, target: float, task: tuple[dict[str, Any], int]) -> dict[str, Any]:
    try:
        result = simulate_campaign(model, plant, seed=task[1], **task[0])
    except SolveError as error:
        return {"failure": str(error)}
    setup = result._learner.setup
    recommended = result.iterations or result.batches[:1]
    return {
        "vectors": [setup.decisions.vector(record.decisions) for record in recommended],
        "final": recommended[-1].plant_objective,
        "objectives": [record.plant_objective for record in result.batches],
        "overshoots": [overshoot(record, setup) for record in result.batches],
        "count": next((k for k, record in enumerate(result.batches, 1) if reaches(record, target, setup)), None),
    }


def _score(setup: Setup, best: Array, results: Mapping[int, Mapping[str, Any]]) -> Score:
    failures = {seed: result["failure"] for seed, result in results.items() if "failure" in result}
    done = [result for result in results.values() if "failure" not in result]
    counts = [result.get("count") for result in results.values()]
    if not done:
        return Score({}, {}, counts, None, math.nan, math.nan, 0, 0, 0.0, failures, [])
    # A campaign that ended early stays at its last recommendation.
    longest = max(len(result["vectors"]) for result in done)
    paths = np.array([r["vectors"] + r["vectors"][-1:] * (longest - len(r["vectors"])) for r in done])
    errors, spreads = np.abs(paths - best).mean(axis=(0, 1)), paths.std(axis=0, ddof=len(done) > 1).mean(axis=0)
    overshoots = np.concatenate([result["overshoots"] for result in done])
    median = float(np.median([count or math.inf for count in counts]))
    return Score(
        {name: float(errors[part].mean()) for name, part in setup.decisions.slices.items()},
        {name: float(spreads[part].mean()) for name, part in setup.decisions.slices.items()},
        counts,
        median if math.isfinite(median) else None,
        float(np.mean([result["final"] for result in done])),
        float(np.mean([sum(result["objectives"]) for result in done])),
        len(overshoots) / len(done),
        int(np.sum(overshoots > ALLOWED)),
        float(overshoots.max()),
        failures,
        [result["objectives"] for result in done],
    )
