"""The default campaign on simulated plants whose models are wrong, for docs/benchmarks_campaigns.md.

Usage: python benchmarks/plants.py single|parallel|right|ablations|bayesian|tested [STUDY ...] [--seeds N] [--workers N]

Without a STUDY it takes all of benchmarks/plants, and each ablation takes the two that should need its part.
A study's first line gives its plant's optimum.
"""

import argparse
import contextlib
import functools
import importlib
import io
import itertools
import math
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import pyomo_bio as pb
from pyomo_bio.engine.student_t import StudentT

TOLERATED = 0.02  # of a limit, which is about what the readings resolve
SPOILT = 0.8  # of the first batch
GOAL = 0.98
BATCHES = 15
BAYESIAN_BATCHES = 3 * BATCHES
WILD = 3.0  # the factor on one reading of each batch, in the ablation of the robust fit
# Each part of the method: the constants of pyomo_bio.campaign.pooled that take it out, a test that then fails, and
# the plants on which it should matter.
ABLATIONS = {
    "varying parameters": ({"discrepancy.MOST_VARYING": 0}, "names_the_dependency", "lipase solvent"),
    "exposures": ({"features.EXPOSURES": False}, "stands_in_for", "lipase lysine"),
    "shaped doses": ({"discrepancy.SHAPED_DOSES": False}, "sets_in_at", "plasmid mycelium"),
    "inputs as features": ({"features.INPUTS": False}, "names_the_dependency", "lipase pigment"),
    "definitions as features": ({"features.MOST_DEFINITIONS": 0}, "own_rates", "lactate methanol"),
    "sparse prior": ({"unknowns.SPARSE": StudentT(degrees=1e6)}, "smeared", "lipase pigment"),
    "robust readings": ({"posterior.DEGREES": 1e6, "posterior.KINSHIP": math.inf}, "wild_reading_d", "lipase solvent"),
    "fresh start of the fit": ({"method.RESTART": math.inf}, "afresh", "penicillin"),
    "trusting fit": ({"method.WRITTEN_OFF": math.inf}, "written_off", "lactate methanol"),
    "misfit": ({"misfit.SIZES": ()}, "misfit", "inclusion pigment"),
    "adverse scenarios": ({"planner.TURNS": 0}, "stops_short", "methanol solvent"),
    "refuted scenarios": ({"planner.REFUTED": math.inf}, "stops_short", "methanol solvent"),
    "early widening": ({"planner.EARLY_WIDENING": 0}, "wider_while", "inclusion solvent"),
    "distrust": ({"history.MOST_DISTRUST": 1}, "close_call", "lipid lysine"),
    "guard against spoiling": ({"planner.GUARD": 0}, "would_spoil", "lactate lipase"),
    "hopeful model": ({"exploration.SKEWED": math.inf}, "no_promise", "lactate hyaluronan"),
    "fading hope": ({"exploration.MOST_HOPE": math.inf}, "hope_fades", "penicillin"),
    "cost of repeating": ({"exploration.REPEAT_COST": 0}, "neighbour", "penicillin"),
    "novelty": ({"exploration.NOVEL_SLOPE": (0, 0, 0), "exploration.FAR_BONUS": 0}, "useless", "antibiotic pigment"),
    "optimum without discount": ({"method.HOLDS_BACK": math.inf}, "hold_the_optimum", "spirulina methanol"),
    "taking a gain": ({"exploration.WORTH_TAKING": math.inf}, "is_taken", "pigment starch"),
    "room before the limits": ({"exploration.STEEPEST": 0}, "uses_little", "lactate inclusion"),
    "sure recommendation": ({"exploration.SURE": 0, "exploration.BOLDEST": 1e9}, "does_not_follow", "lipase solvent"),
}
PLANTS = {path.stem: path for path in sorted(Path(__file__).with_suffix("").rglob("*.toml"))}
PENICILLIN = 592.46  # the optimum of the library's study, whose readings are far noisier than those of these plants
TESTS = Path(__file__).resolve().parents[1] / "tests/campaign/test_pooled.py"


def judge(study, optimum, decisions):
    """A batch's share of the optimum, its worst violation as a share of that limit, and its outcomes by name."""
    from pyomo_bio.optimization.operation import Operation

    operation = Operation(study.plant, study.problem)
    outcome = operation.assess(operation.decisions.vector(decisions))
    worst = max((limit.violation / limit.scale for limit in outcome.limits), default=0.0)
    values = {"objective": outcome.objective, **{limit.limit: limit.value for limit in outcome.limits}}
    return outcome.objective / optimum, worst, values


def figures(judged, recommended):
    """From the judged batches, and the judged recommendation after each round."""
    shares, advised = (np.array([share * (over <= TOLERATED) for share, over, _ in r]) for r in (judged, recommended))
    best_so_far = np.maximum.accumulate(shares.reshape(len(advised), -1).max(axis=1))
    return {
        "final": advised[-1],
        "back": max(np.max(best_so_far - advised), 0),
        "mean": shares[:BATCHES].mean(),
        "batches": len(judged),
        "over": sum(violation > TOLERATED for _, violation, _ in judged),
        "early over": sum(violation > TOLERATED for _, violation, _ in judged[:BATCHES]),
        "spoilt": sum(share < SPOILT * judged[0][0] for share, _, _ in judged),
        "to goal": 1 + np.argmax(shares >= GOAL) if (shares >= GOAL).any() else math.inf,
    }


def opened(path):
    if path == "penicillin":
        return pb.load_study("penicillin_campaign", {"campaign.method": "pooled"}), PENICILLIN
    return pb.load_study(path), float(path.read_text(encoding="utf-8").splitlines()[0].split("=")[1])


@contextlib.contextmanager
def changed(changes):
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            module, constant = name.split(".")
            module = importlib.import_module(f"pyomo_bio.campaign.pooled.{module}")
            stack.enter_context(mock.patch.object(module, constant, value))
        yield


def tested(parts):
    """Whether each part's test fails without that part."""
    import pytest

    for part in parts:
        changes, test, _ = ABLATIONS[part]
        with changed(changes), contextlib.redirect_stdout(io.StringIO()):
            status = pytest.main(["-x", str(TESTS), "-k", test])
        print(f"Without {part}, its test {'fails' if status == pytest.ExitCode.TESTS_FAILED else 'DOES NOT FAIL'}")


def with_a_wild_reading(seed):
    """Patches the simulated plant, so that one reading of each batch is far off."""
    from pyomo_bio.campaign.batch import Batch

    random, of_run = np.random.default_rng(seed), Batch.of_run

    def spoilt(*given, **named):
        batch = of_run(*given, **named)
        name = random.choice(sorted(batch.readings))
        series = batch.readings[name]
        is_wild = np.arange(len(series.values)) == random.integers(len(series.values))
        batch.readings[name] = replace(series, values=np.where(is_wild, WILD, 1) * series.values)
        return batch

    return mock.patch.object(Batch, "of_run", spoilt)


def campaign(path, seed, keywords, changes):
    study, optimum = opened(path)
    keywords = {"noise": True, "batches": BATCHES, **keywords}
    if keywords.pop("right", False):
        study = pb.load_study(path, {"plant": {"use": "model"}})
    started = time.process_time()
    with changed(changes), with_a_wild_reading(seed) if keywords.pop("wild", False) else contextlib.nullcontext():
        result = study.run("campaign", seed=seed, **keywords)
    seconds = time.process_time() - started
    judged = [judge(study, optimum, batch.decisions) for batch in result.batches]
    held = [
        (name == "objective", low <= values[name] <= high)
        for batch, (_, _, values) in zip(result.batches, judged, strict=True)
        for name, (low, high) in batch.intervals.items()
    ]
    found = figures(judged, [judge(study, optimum, item.decisions) for item in result.iterations])
    return found | {"held": held, "findings": result.findings, "seconds": seconds}


def bayesian(path, seed, *_):
    """Optuna's Gaussian processes with constrained expected improvement, told the outcomes that noisy readings give."""
    import optuna

    from pyomo_bio.campaign.batch import Batch
    from pyomo_bio.campaign.plant import SimulatedPlant
    from pyomo_bio.campaign.setup import Setup
    from pyomo_bio.study.sections.campaign import keywords

    (study, optimum), started = opened(path), time.process_time()
    given = {key: value for key, value in keywords(study).items() if key in ("measurements", "samples")}
    setup = Setup(study.model, seed, given, study.problem)
    plant, decisions, judged = SimulatedPlant(study.plant, setup, True, 0.0, {}), setup.decisions, []
    names = [f"x{index}" for index in range(len(decisions.start))]

    def batch(trial):
        shares = np.array([trial.suggest_float(name, 0, 1) for name in names])
        chosen = decisions.named(decisions.lower + decisions.scales * shares)
        judged.append(judge(study, optimum, chosen))
        run, _ = plant.run(SimpleNamespace(number=len(judged), decisions=chosen))
        objective, *limited = Batch.of_run(setup, run, chosen).measured
        for limit, value in zip(setup.constraints, limited, strict=True):
            trial.set_constraint(limit.text, limit.excess(value) / limit.scale - TOLERATED / 2)
        if len(judged) >= BATCHES and figures(judged, judged)["to goal"] < math.inf:
            trial.study.stop()
        return objective / optimum

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    # Its default of 10 random batches at the start would break the limits more often.
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=3)
    search = optuna.create_study(direction="maximize", sampler=sampler)
    search.enqueue_trial(dict(zip(names, (decisions.start - decisions.lower) / decisions.scales, strict=True)))
    search.optimize(batch, n_trials=BAYESIAN_BATCHES)
    best = max(judged, key=lambda item: item[0] * (item[1] <= TOLERATED))
    return figures(judged, [best]) | {"held": [], "findings": (), "seconds": time.process_time() - started}


def summary(label, results):
    def total(key):
        return sum(result[key] for result in results)

    finals = [100 * result["final"] for result in results]
    line = f"{label}: final {np.median(finals):.1f}% (least {min(finals):.1f}); "
    line += f"to {GOAL:.0%} in {np.median([result['to goal'] for result in results])}; "
    line += f"of {total('batches')} batches {total('over')} over ({total('early over')} in the first {BATCHES}), "
    line += f"{total('spoilt')} spoilt; the first {BATCHES} earn {total('mean') / len(results):.1%}; "
    line += f"back by {max(result['back'] for result in results):.1%} at most; "
    held = [pair for result in results for pair in result["held"]]
    for kind, is_objective in (("objectives", True), ("limits", False)):
        hits = [hit for which, hit in held if which == is_objective]
        line += f"{np.mean(hits):.0%} of {kind} held; " if hits else ""
    print(f"{line}{total('seconds') / len(results):.0f} CPU s each", flush=True)


def ablations(pool, parts, paths, seeds):
    """Each part's plants with it and without it."""

    @functools.cache
    def submitted(path, seed, is_wild, part):
        return pool.submit(campaign, path, seed, {"wild": is_wild}, ABLATIONS[part][0] if part else {})

    tasks = {}
    for part in parts:
        cases = list(itertools.product(paths or [PLANTS.get(name, name) for name in ABLATIONS[part][2].split()], seeds))
        for label, without in ((f"with {part}", None), ("    without", part)):
            tasks[label, part] = [submitted(path, seed, part == "robust readings", without) for path, seed in cases]
    for (label, _), futures in tasks.items():
        summary(label, [future.result() for future in futures])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["single", "parallel", "right", "ablations", "bayesian", "tested"])
    parser.add_argument("studies", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--parts", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    options = parser.parse_args()
    if options.what == "tested":
        return tested(options.parts)
    keywords = {"parallel": {"parallel": 6, "iterations": 4, "batches": 24}, "right": {"right": True}}
    run, seeds = bayesian if options.what == "bayesian" else campaign, range(1, options.seeds + 1)
    with ProcessPoolExecutor(options.workers) as pool:
        if options.what == "ablations":
            return ablations(pool, options.parts, options.studies, seeds)
        paths, given = options.studies or PLANTS.values(), keywords.get(options.what, {})
        tasks = {path: [pool.submit(run, path, seed, given, {}) for seed in seeds] for path in paths}
        for path, futures in tasks.items():
            results = [future.result() for future in futures]
            summary(path.stem, results)
            named = [sorted({item.source or item.target for item in result["findings"]}) for result in results]
            finals = [round(100 * float(result["final"]), 1) for result in results]
            print(f"    finals {finals}; to goal {[float(result['to goal']) for result in results]}; named {named}")
        summary("ALL", [future.result() for futures in tasks.values() for future in futures])
    return None


if __name__ == "__main__":
    main()
