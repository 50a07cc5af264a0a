"""Advice for a running batch: its forecasts on measured runs, its honesty on simulated ones, and its time.

python benchmarks/advice.py forecasts STUDY           each run's second half from its first and a fit to the others
python benchmarks/advice.py coverage [COUNT]          intervals and chances on simulated plants, judged by SciPy
python benchmarks/advice.py time STUDY LOG [TRIES]    against one `fit` and one `optimize`

For `forecasts`, STUDY holds the overflow model of the library's `yeast`, with [[runs]], [measurements] and [fit] for
Paul Senck's runs F4 to F8 (biomoni, 2022), which are not shipped.
"""

import functools
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import pyomo_bio as pb

FEED = 0.0069  # L/h, to the end of every yeast run


def forecast_errors(fitted, run, measurements, now, end):
    """For each later reading: its error in sd by the model alone and by the advice, and whether each interval held."""
    options = {"horizon": end, "maximize": "X*V", "vary": {"F": pb.Stages(1, bounds=(FEED, FEED))}}
    advice = pb.advise(fitted, run, time=now, plan={"F": FEED}, **options)
    random, rows = np.random.default_rng(0), []
    for name, measurement in measurements.items():
        series = run.columns[measurement.column]
        times, values = series.times[series.times > now], series.values[series.times > now]
        alone = fitted.predict(times, set=run.set, names=[name]).to_frame()
        spread = advice.forecast(times, outputs=[name])
        readings = spread.samples[name] + random.normal(0, measurement.sd, spread.samples[name].shape)
        lower, upper = np.quantile(readings, [0.025, 0.975], axis=0)
        errors = {"alone": alone["value"] - values, "advice": spread.mean[name] - values}
        held = {
            "alone held": (alone["reading_lower"] <= values) & (values <= alone["reading_upper"]),
            "advice held": (lower <= values) & (values <= upper),
        }
        rows.append(
            pd.DataFrame({key: error / measurement.sd for key, error in errors.items()} | held).assign(name=name)
        )
    return pd.concat(rows)


def forecasts(path):
    study, tables = pb.load_study(path), []
    for run in study.runs:
        others = [other for other in study.runs if other is not run]
        estimate = study.section("fit").estimate
        fitted = pb.fit(study.model, others, estimate, measurements=study.measurements, method="shooting")
        times = np.unique(np.concatenate([run.columns[item.column].times for item in study.measurements.values()]))
        for half, now in ("time", times[-1] / 2), ("samples", times[(len(times) - 1) // 2]):
            errors = forecast_errors(fitted, run, study.measurements, now, times[-1])
            tables.append(errors.assign(half=half, run=run.name, now=round(now, 1)))
    table = pd.concat(tables)
    rms = table.groupby(["half", "run", "now"])[["alone", "advice"]].agg(lambda errors: np.sqrt(np.mean(errors**2)))
    print(rms.round(2), (rms["advice"] < rms["alone"]).groupby("half").sum().rename("better in"), sep="\n")
    for keys in ["half"], ["half", "name"]:
        print(table.groupby(keys)[["alone held", "advice held"]].agg(["sum", "count"]))


def product_rates(t, y, feed, mu, growth_yield, q):
    """A made-up culture whose product inhibits its growth."""
    biomass, substrate, product, volume = y
    substrate = max(substrate, 0)
    growth = mu * substrate / (0.5 + substrate) / (1 + product / 20) * biomass
    making = q * substrate / (0.2 + substrate) * biomass
    changes = (
        np.array([growth, 120 * feed / volume - growth / growth_yield - 2 * making, making]) - feed / volume * y[:3]
    )
    return [*changes, feed]


def product_course(values, profile, times):
    """(4, times)."""
    edges, state, course = [*profile.times, times[-1]], [0.8, 3, 0, 1], np.empty((4, len(times)))
    for start, end, feed in zip(edges, edges[1:], profile.values, strict=False):
        part = solve_ivp(
            product_rates, (start, end), state, "LSODA", dense_output=True, args=(feed, *values), rtol=1e-8, atol=1e-9
        )
        inside = (times >= start) & (times <= end)
        course[:, inside], state = part.sol(times)[:, inside], part.y[:, -1]
    return course


def product_model():
    model = pb.Model("product")
    for name, value in {"mu": 0.3, "Y": 0.45, "q": 0.06}.items():
        model.parameter(name, value, bounds=(0, 2))
    model.input("F", 0.01, bounds=(0, 0.15))
    model.define("growth", "mu*S/(0.5 + S)/(1 + P/20)*X")
    model.define("making", "q*S/(0.2 + S)*X")
    model.rate(model.state("X", 0.8), "growth - F/V*X")
    model.rate(model.state("S", 3, nonnegative=True), "F/V*(120 - S) - growth/Y - 2*making")
    model.rate(model.state("P", 0), "making - F/V*P")
    model.rate(model.state("V", 1), "F")
    return model


def coverage(count=40):
    """Each plant's three parameters are 10% off at random. It follows the old plan for half of the batch."""
    model, random, rows = product_model(), np.random.default_rng(0), []
    problem = pb.Problem(horizon=14, maximize="P*V", path=["S <= 5"], terminal=["V <= 1.8"], vary={"F": pb.Stages(6)})
    noise = {"X": 0.05, "S": 0.1, "P": 0.03}
    measurements = {name: pb.Measurement(sd=sd) for name, sd in noise.items()}
    plan = pb.optimize(model, problem=problem.replace(path=["S <= 3"]), method="shooting")
    times, later = np.linspace(0, 14, 29), np.linspace(7, 14, 201)
    for _ in range(int(count)):
        values = np.array([0.3, 0.45, 0.06]) * np.exp(random.normal(0, 0.1, 3))
        course = product_course(values, plan.decisions["F"], times)
        read = {name: course[k, :15] + random.normal(0, sd, 15) for k, (name, sd) in enumerate(noise.items())}
        run = pb.read_run({"t": times[:15], **read})
        advice = pb.advise(model, run, problem=problem, measurements=measurements, plan=plan)
        _, substrate, product, volume = product_course(values, advice.decisions["F"], later)
        earned = product[-1] * volume[-1]
        rows.append(
            {
                "interval held": advice.interval[0] <= earned <= advice.interval[1],
                "stated chance of S <= 5": advice.limits[0].probability,
                "S <= 5 held": substrate.max() <= 5.001,
                "said to be lost": advice.limits[0].broken,
                "warned of the structure": any(item.kind == "structure" for item in advice.warnings),
                "error of the objective": abs(advice.objective / earned - 1),
            }
        )
    print(pd.DataFrame(rows).mean().round(3))


def command_seconds(*words):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-m", "pyomo_bio", *words], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def call_seconds(call):
    before = time.process_time()
    call()
    return time.process_time() - before


def timing(path, log, tries=3):
    """The least CPU time of a few tries, the first of which may compile. Each try loads the study anew."""
    fitted = pb.load_study(path).run("fit")
    plan = pb.load_study(path).run("optimize", model=fitted.model, method="shooting")
    options = {"problem": pb.load_study(path).problem, "plan": plan}

    def commands(*flags):
        arguments = {"fit": [path], "optimize": [path], "advise": [path, log]}
        return {name: functools.partial(command_seconds, name, *words, *flags) for name, words in arguments.items()}

    tasks = {
        "commands": commands(),
        "commands with --json": commands("--json"),
        "calls": {
            "fit": lambda: call_seconds(lambda: pb.load_study(path).run("fit")),
            "optimize": lambda: call_seconds(lambda: pb.load_study(path).run("optimize", model=fitted.model)),
            "advise": lambda: call_seconds(lambda: pb.advise(fitted, pb.read_run(log, time="t"), **options)),
            "advise, with its own fit and old plan": lambda: call_seconds(
                lambda: pb.load_study(path).run("advise", run=log)
            ),
        },
    }
    for kind, timers in tasks.items():
        # They take turns, since a shared machine's speed drifts.
        turns = [[timer() for timer in timers.values()] for _ in range(int(tries))]
        seconds = dict(zip(timers, np.min(turns, axis=0), strict=True))
        for name, own in seconds.items():
            print(
                f"{kind}, {name}: {own:.2f} s, {own / (seconds['fit'] + seconds['optimize']):.2f} of fit and optimize"
            )


if __name__ == "__main__":
    {"forecasts": forecasts, "coverage": coverage, "time": timing}[sys.argv[1]](*sys.argv[2:])
