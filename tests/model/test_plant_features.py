"""Lookup tables, delayed inputs, `pi` and reactions, from studies and in each method."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ONE_START, build, run_of

import pyomo_bio as pb

QUICK = {"method": "shooting", "solver": ONE_START}
TABLE = """
[model.definitions]
T = "20 + 2*t"
mu = "interp(T, [20, 25, 30, 35, 40], [0.1, 0.2, 0.35, 0.4, 0.15])"
[model.states]
X = { initial = 1, rate = "mu*X" }
[batch]
horizon = 10
"""
DELAY = """
[model.inputs]
F = { times = [0, 1, 3], values = [0, 2, 0] }
F_in = { value = "F", delay = 1.5 }
[model.states]
S = { initial = 0, rate = "F_in - 0.5*S" }
[batch]
horizon = 6
"""
PI = """
[model.states]
x = { initial = 0, rate = "sin(pi*t/12)" }
[batch]
horizon = 12
"""
REACTIONS = """
[model]
volume = "V"
feeds = { F = { S = 100 } }
[model.inputs]
F = 0.05
[model.reactions]
growth = { equation = "2 S -> X", rate = "0.3*X*S/(0.5 + S)" }
production = { equation = "1.5 S -> P", rate = "0.1*X*S/(0.5 + S)" }
[model.states]
X = 1
S = 5
P = 0
V = 1
[batch]
horizon = 10
"""
KNOWN = pytest.mark.parametrize(
    ("text", "finals"),
    [
        (TABLE, {"X": math.exp(2.6875)}),
        (DELAY, {"S": 4 * (1 - math.exp(-1)) * math.exp(-0.75)}),
        (PI, {"x": 24 / math.pi}),
        (REACTIONS, {"X": 11.9731, "S": 8.40068, "P": 3.76880, "V": 1.5}),
    ],
    ids=["table", "delay", "pi", "reactions"],
)


@pytest.fixture
def study(tmp_path):
    def load(text, name="study", **changes):
        (tmp_path / f"{name}.toml").write_text(text)
        return pb.load_study(tmp_path / f"{name}.toml", changes)

    return load


@KNOWN
def test_a_study_gives_the_known_value(study, text, finals):
    course = study(text).run("simulate")
    assert {name: course[name][-1] for name in finals} == pytest.approx(finals, rel=5e-6)


@KNOWN
def test_so_does_its_sbml_file(study, tmp_path, text, finals):
    pytest.importorskip("libsbml")
    loaded = study(text)
    again = pb.read_sbml(pb.write_sbml(loaded.model, tmp_path / "model.xml"))
    course = pb.simulate(again, loaded.section("batch").horizon)
    assert {name: course[name][-1] for name in finals} == pytest.approx(finals, rel=5e-6)


def test_a_model_keeps_its_own_pi():
    assert pb.simulate(build({"x": (0, "pi")}, {"pi": 2}), 1)["x"][-1] == pytest.approx(2)
    assert pb.simulate(build({"x": (0, "pi"), "pi": (5, 0)}), 1)["x"][-1] == pytest.approx(5)
    model = build({"x": ("pi", "u")}, inputs={"u": (0, (0, 9))})
    best = pb.optimize(model, horizon=1, maximize="x/pi", vary="u", terminal="x <= 2*pi", **QUICK)
    assert (best.objective, best.limits[0].scale) == pytest.approx((2, 2 * math.pi))


def test_random_tables_agree_with_numpy_and_hold_their_ends():
    random = np.random.default_rng(0)
    model, tables = build({"x": (-1, 1)}), {}
    for number in range(5):
        tables[f"y{number}"] = np.sort(random.random(2 + 3 * number)), random.normal(size=2 + 3 * number)
        model.define(f"y{number}", pb.interp("x", *tables[f"y{number}"]))
    course = pb.simulate(model, 3)
    for name, table in tables.items():
        assert course[name] == pytest.approx(np.interp(course["x"], *table), abs=1e-9)


def test_a_short_pulse_in_a_table_of_time_is_not_stepped_over():
    model = build({"x": (0, "interp(2*t, [120, 120.2, 120.4], [0, 50, 0])")})
    assert pb.simulate(model, times=[100])["x"][-1] == pytest.approx(5)


def test_a_tables_values_can_be_fitted_and_its_peak_found():
    def model(a, b):
        rate = "interp(T, [20, 30, 40], [0.1, a, b])*X"
        return build({"X": (1, rate)}, {"a": (a, (0, 1)), "b": (b, (0, 1))}, {"T": (22, (15, 45))})

    times = np.arange(1.0, 5)
    runs = [run_of(times, f"at {T}", {"T": T}, X=np.exp(mu * times)) for T, mu in ((25, 0.25), (35, 0.3))]
    fitted = pb.fit(model(0.2, 0.5), runs, ["a", "b"], **QUICK)
    assert [item.value for item in fitted.parameters.values()] == pytest.approx([0.4, 0.2], rel=1e-5)
    best = pb.optimize(fitted.model, horizon=4, maximize="X", vary="T")
    assert best.objective == pytest.approx(math.exp(1.6), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("interp(t, [1, 1], [0, 1])", "must rise"),
        ("interp(t, [1, 2, 3], [0, 1])", "not 2 for 3"),
        ("interp(t, [1, t], [0, 1])", "points must be numbers"),
        ("interp(t, 1, 2)", "expected a list"),
        ("interp(" * 40 + "t" + ", [0, 1, 2], [0, 1, 0])" * 40, "too large"),
    ],
)
def test_bad_tables_are_refused(text, message):
    with pytest.raises(pb.InputError, match=f"states.x.rate: .*{message}"):
        build({"x": (0, text)})


def piped(feed=0.5, lag=1.5, k=0.5, **delayed):
    model = build({"S": (0, "F_in - k*S")}, {"lag": (lag, (0, 4)), "k": (k, (0.1, 2))}, {"F": (feed, (0, 1))})
    model.input("F_in", "F", delay="lag", **delayed)
    return model


@pytest.mark.parametrize(
    "feed", [pb.Profile([0, 2, 3], [0.2, 1, 0.4], "linear"), "where(t < 2, 0.2 + 0.4*t, max(2.2 - 0.6*t, 0.4))"]
)
def test_a_delayed_ramp_or_formula_against_scipy(feed, tmp_path):
    def rate(t, y):
        return (0.7 if t < 1.5 else np.interp(t - 1.5, [0, 2, 3], [0.2, 1, 0.4])) - 0.5 * y

    exact = solve_ivp(rate, (0, 6), [0.0], rtol=1e-11, atol=1e-12).y[0, -1]
    model = piped(feed, before=0.7)
    assert pb.simulate(model, 6)["S"][-1] == pytest.approx(exact, rel=1e-7)
    pytest.importorskip("libsbml")
    again = pb.read_sbml(pb.write_sbml(model, tmp_path / "model.xml"))
    assert pb.simulate(again, 6)["S"][-1] == pytest.approx(exact, rel=1e-7)


def test_a_delay_can_be_fitted():
    times = np.linspace(0.3, 8, 12)
    response = 2 * (np.exp(-0.5 * np.maximum(times - 4.2, 0)) - np.exp(-0.5 * np.maximum(times - 2.2, 0)))
    fitted = pb.fit(piped(pb.Profile([0, 1, 3], [0, 1, 0]), 0.5, 1), run_of(times, S=response), ["lag", "k"])
    assert [item.value for item in fitted.parameters.values()] == pytest.approx([1.2, 0.5], rel=1e-4)


# With a price on F^2, each stage's best value is half of what one unit of it adds to the final S.
PRICED = pb.Problem(horizon=6, maximize="S", integral="-F^2", vary={"F": pb.Stages(6)})


def best_priced(k=0.5):
    edges = np.minimum(np.arange(7) + 1.5, 6)
    worth = np.diff(np.exp(-k * (6 - edges))) / k
    return worth @ worth / 4


@pytest.mark.parametrize("method", ["collocation", "idp"])
def test_the_best_delayed_feed(method):
    best = pb.optimize(piped(), problem=PRICED, method=method)
    assert best.objective == pytest.approx(best_priced(), rel=1e-5)
    assert best.verification.method == method


def test_uncertainty_passes_through_a_delay():
    model = piped(pb.Profile([0, 1], [1, 0]))
    uncertain = {"lag": pb.Uniform(1, 2)}
    safe = pb.robust_optimize(model, uncertain, problem=PRICED.replace(horizon=3, vary="F"), solver=ONE_START)
    worth = 2 * (1 - 2 * (math.exp(-0.5) - math.exp(-1)))  # the mean of 2 (1 - exp(-(3 - lag)/2))
    assert safe.decisions["F"] == pytest.approx(worth / 6, rel=1e-3)
    assert safe.objective == pytest.approx(worth**2 / 12, rel=1e-2)


@pytest.mark.parametrize(
    ("kind", "interpolation", "options"),
    [
        (pb.InvariantTracking, "step", {}),
        (pb.RepeatedOptimization, "step", {"schedule": [2, 3], "estimator": pb.Estimator("kalman")}),
        (pb.RepeatedOptimization, "linear", {"schedule": [2]}),
    ],
)
def test_controllers_know_what_is_under_way(kind, interpolation, options):
    # The target makes a new plan depend on the feed that has not arrived yet. On the model it stays the first plan.
    problem = PRICED.replace(maximize="0", terminal="S >= 0.8", vary={"F": pb.Stages(6, interpolation)})
    best = pb.optimize(piped(), problem=problem, **QUICK)
    controller = kind(piped(), problem=problem, solver=ONE_START, **options)
    batch = pb.simulate_control(piped(), controller, problem=problem, samples=1)
    assert (batch.objective, batch.limits[0].value) == pytest.approx((best.objective, 0.8), rel=2e-3)


def test_a_campaign_and_a_design_with_a_delay():
    problem = PRICED.replace(integral="-F^2 + 0*pi*F_in")
    result = pb.simulate_campaign(piped(k=0.8), piped(), problem=problem, iterations=4, free=["k"])
    assert result.iterations[-1].plant_objective == pytest.approx(best_priced(), rel=0.02)
    noise = {"S": pb.Measurement(sd=0.1)}
    design = pb.design_experiment(piped(), problem=PRICED, estimate=["k"], measurements=noise, solver=ONE_START)
    assert design.decisions["F"].values[:4] == pytest.approx([1] * 4)
    assert design.warnings[0].names == ("F[6]",)  # it would arrive after the end


@pytest.mark.parametrize(
    ("value", "keywords", "message"),
    [
        ("S", {"delay": 1}, "reads the state 'S'"),
        ("F_in", {"delay": 1}, "delayed itself"),
        ("F", {"delay": "S"}, "parameters and constant inputs only"),
        ("F", {"delay": -1}, "cannot be -1"),
        ("F", {"before": 1}, "add `delay`"),
        (2.0, {"delay": 1}, "undelayed input by itself"),
    ],
)
def test_bad_delays_are_refused(value, keywords, message):
    model = piped()
    with pytest.raises(pb.InputError, match=f"inputs.late.*{message}"):
        model.input("late", value, **keywords)
        pb.simulate(model, 1)


def test_generated_balances_close(study):
    course = study(REACTIONS).run("simulate")
    held = course["V"] * (course["S"] + 2 * course["X"] + 1.5 * course["P"])
    assert held == pytest.approx(7 + 5 * course.times, rel=1e-8)


def test_a_plant_overrides_one_reaction_and_one_feed(study):
    plant = '[plant]\nuse = "model"\nreactions.growth.equation = "4 S -> X"\nfeeds.F.P = 10\n'
    course = pb.simulate(study(REACTIONS + plant).plant, 10)
    held = course["V"] * (course["S"] + 4 * course["X"] + 1.5 * course["P"])
    assert held == pytest.approx(9 + 0.05 * 115 * course.times, rel=1e-8)


@pytest.mark.parametrize("feeds_first", [True, False])
def test_two_feeds_a_harvest_and_a_gas_against_scipy(feeds_first):
    model = build({"O": (1, "5*(1 - O)"), "V": (2, -0.03)}, {"Y": 0.4, "c": 50}, {"F": "0.01*t", "W": 0.02})
    X, S = model.state("X", 0.5), model.state("S", 3)

    def feeds():
        model.feed("F", {"S": "c"}, volume="V")
        model.feed(model["W"], {}, volume=model["V"])

    def reactions():
        model.reaction("growth", "X + (1 + 1/Y)*S + 1e-1 O -> 2X", 0.3 * X * S / (1 + S))
        model.reaction("death", "X ->", "0.02*X")

    for step in (feeds, reactions) if feeds_first else (reactions, feeds):
        step()

    def amounts(t, y):
        x, s, o = y[:3] / y[3]
        growth = 0.3 * x * s / (1 + s)
        rates = np.array([growth - 0.02 * x, -3.5 * growth, 5 * (1 - o) - 0.1 * growth])
        return [*(rates * y[3] - 0.03 * y[:3] / y[3] + [0, 0.5 * t, 0]), 0.01 * t + 0.02 - 0.03]

    exact = solve_ivp(amounts, (0, 9), [1, 6, 2, 2], rtol=1e-10, atol=1e-12).y[:, -1]
    course = pb.simulate(model, 9)
    assert [course[name][-1] for name in "XSOV"] == pytest.approx([*exact[:3] / exact[3], exact[3]], rel=1e-7)
    with pytest.raises(pb.InputError, match="would drop the terms"):
        model.rate("S", 0)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("reactions.growth.equation", "2 S = X", "growth.equation: expected an equation with one '->'"),
        ("reactions.growth.equation", "2 Z -> X", "growth.equation: unknown state 'Z'"),
        ("reactions.growth.equation", "S + 2 -> X", "must end with a species"),
        ("reactions.growth.rate", "mu*X", "growth: unknown name 'mu'"),
        ("feeds.G", {"S": 1}, "feeds.G: unknown name 'G'"),
        ("feeds.F.Z", 1, "feeds.F.Z: unknown state 'Z'"),
        ("volume", "S", "'S' is a species"),
        ("states.E", 1, "'E' has no rate, reaction or feed"),
    ],
)
def test_bad_reactions_are_refused(study, key, value, message):
    with pytest.raises(pb.InputError, match=message):
        study(REACTIONS, **{f"model.{key}": value})
