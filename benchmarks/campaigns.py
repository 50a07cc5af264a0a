"""The figures in docs/benchmarks_campaigns.md. Every plant is simulated.

Usage: python benchmarks/campaigns.py exact|noisy|mismatches|kinked|ask|many [SEEDS] [WORKERS]
       python benchmarks/campaigns.py held_out STUDY
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from peers import plants, with_casadi

import pyomo_bio as pb
from pyomo_bio.campaign.campaign import Campaign
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import keywords_of
from pyomo_bio.study.sections.campaign import keywords

LINEAR_AND_QUADRATIC = {
    "linear 5%": {},
    "quadratic 5%": {"correction": "quadratic"},
    "modifier-adaptation": {"method": "modifier-adaptation"},
    "linear 1%": {"truncation": 0.01},
    "quadratic 1%": {"correction": "quadratic", "truncation": 0.01},
}


def study(name="penicillin_campaign"):
    return pb.load_study(name, {"campaign.transcription": "shooting"})


def compare(loaded, methods, seeds, workers, **options):
    for label, changes in methods.items():
        started = time.process_time()
        result = loaded.run(
            "campaign", action="compare", methods={label: changes}, seeds=seeds, workers=workers, **options
        )
        score = result.methods[label]
        print(
            f"{label}: batches to 99% {score.batches_to_99}, median {score.median_batches_to_99}; final "
            f"{score.final_objective:.5g} of {result.optimum:.5g}; IAE {next(iter(score.iae.values())):.3g}, spread "
            f"{next(iter(score.spread.values())):.3g}; {score.violations} violations in {score.batches * seeds:.0f} "
            f"batches, worst {score.worst_violation:.2%}; failures {score.failures}; "
            f"{time.process_time() - started:.0f} CPU s here",
            flush=True,
        )


def exact(seeds, workers):
    others = ("pooled", "extended-correction", "weighted-gradient", "evolutionary", "two-step")
    for label, changes in {**{name: {"method": name} for name in others}, **LINEAR_AND_QUADRATIC}.items():
        started, result = time.process_time(), study().run("campaign", **changes)
        first = next((k for k, trial in enumerate(result.batches, 1) if trial.plant_objective >= 586.5), None)
        print(
            f"{label}: ends at {result.iterations[-1].plant_objective:.1f} g, "
            f"predicts {result.predicted_objective:.1f}; {first} batches to 99%; "
            f"{sum(bool(trial.violations) for trial in result.batches)} past the limit; "
            f"{time.process_time() - started:.1f} CPU s",
            flush=True,
        )


def noisy(seeds, workers):
    compare(study(), {"pooled": {"method": "pooled"}}, seeds or 20, workers, noise=True, batches=15, target=586.5)


def mismatches(seeds, workers, names=("protein_campaign", "density_campaign")):
    for name in names:
        loaded = study(name)
        best = loaded.run("optimize", method="shooting", model=loaded.plant).objective
        print(name)
        methods = {method: {"method": method} for method in ("pooled", "two-step", "modifier-adaptation")}
        compare(loaded, methods, seeds or 5, workers, target=0.99 * best)


def kinked(seeds, workers):
    mismatches(seeds, workers, ["yeast_campaign"])


def ask(seeds, workers):
    """One `ask` by a new program that goes on from the journal, beside CasADi's one solve of the same plant."""
    with_casadi.solve(pb.load_study("van_der_pol").model, **keywords_of(pb.load_study("van_der_pol").problem))
    for path in plants.paths()[: seeds or 5]:
        plant = plants.as_problem(path)
        peer = min(_cpu_seconds(with_casadi.solve, plant.model, **keywords_of(plant.problem)) for _ in range(3))
        ratios = np.array(_asks_of_a_campaign(pb.load_study(path), 15)) / peer
        print(
            f"{path.stem}: {ratios[-1]:.1f} times CasADi's {peer:.2f} CPU s after 15 batches; "
            f"{ratios.mean():.1f} on average before, and {ratios.max():.1f} at most",
            flush=True,
        )


def many(seeds, workers):
    """How an `ask` grows from 15 batches to 150."""
    for path in plants.paths()[: seeds or 2]:
        (seconds, peak), (later, later_peak) = (_one_ask(pb.load_study(path), count) for count in (15, 150))
        print(f"{path.stem}: {later / seconds:.1f} times the time, {later_peak / peak:.1f} times the memory")


def _noisy_batch(loaded, settings, random):
    times = np.linspace(0, loaded.problem.horizon, 13)
    simulation = pb.simulate(loaded.plant, times=times, set=settings)
    noises = {name: item.deviations(simulation[name], None) for name, item in loaded.measurements.items()}
    readings = {name: random.normal(simulation[name], sds) for name, sds in noises.items()}
    return pb.read_run({"t": times, **readings}, set=settings)


def _asks_of_a_campaign(loaded, count):
    """The CPU seconds of the `ask` after each batch."""
    random, given, seconds = np.random.default_rng(0), keywords(loaded, simulated=False) | {"method": "pooled"}, []
    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(loaded.model, Path(folder, "journal.json"), **given)
        for _ in range(count):
            campaign.tell(_noisy_batch(loaded, campaign.ask()[0].decisions, random))
            campaign = Campaign(loaded.model, Path(folder, "journal.json"), **given)
            seconds.append(_cpu_seconds(campaign.ask))
    return seconds


def _cpu_seconds(work, *arguments, **keywords):
    started = time.process_time()
    work(*arguments, **keywords)
    return time.process_time() - started


def _one_ask(loaded, count):
    """Its CPU seconds, and the peak of the memory that Python traces. The batches lie around the way to the optimum."""
    random, decisions = np.random.default_rng(0), Operation(loaded.plant, loaded.problem).decisions
    best = decisions.vector(pb.optimize(loaded.plant, problem=loaded.problem).decisions)
    given = keywords(loaded, simulated=False) | {"method": "pooled"}

    shares = np.minimum(np.arange(count - 1) / 8, 1)[:, None] * random.uniform(0.8, 1, (count - 1, len(best)))
    vectors = decisions.start + shares * (best - decisions.start)
    given["runs"] = [_noisy_batch(loaded, decisions.named(vector), random) for vector in vectors]
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder, "journal.json")
        campaign = Campaign(loaded.model, journal, **given)
        campaign.tell(_noisy_batch(loaded, campaign.ask()[0].decisions, random))
        stored = journal.read_bytes()
        seconds = _cpu_seconds(Campaign(loaded.model, journal, **given).ask)
        journal.write_bytes(stored)
        tracemalloc.start()
        Campaign(loaded.model, journal, **given).ask()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak


def held_out(path):
    """Each of a study's runs, predicted by the model that the others correct. The errors are in standard deviations."""
    loaded, everything = pb.load_study(path), []
    for run in loaded.runs:
        others = [other for other in loaded.runs if other is not run]
        campaign = loaded.run("campaign", action="open", journal=Path(tempfile.mkdtemp(), "j.json"), runs=others)
        campaign.ask()
        model, errors = campaign.corrected_model().with_values(run.set), []
        for name, measurement in loaded.measurements.items():
            series = run.series(measurement.column or name)
            times, places = np.unique(series.times, return_inverse=True)
            errors += list((pb.simulate(model, times=times)[name][places] - series.values) / measurement.sd)
        everything += errors
        print(f"{run.name}: {np.sqrt(np.mean(np.square(errors))):.2f}", flush=True)
    print(f"all {len(everything)} readings: {np.sqrt(np.mean(np.square(everything))):.3f}")


if __name__ == "__main__":
    studies = {function.__name__: function for function in (exact, noisy, mismatches, kinked, ask, many)}
    if sys.argv[1:2] == ["held_out"] and sys.argv[2:]:
        sys.exit(held_out(sys.argv[2]))
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else None, int(sys.argv[3]) if sys.argv[3:] else 1)
