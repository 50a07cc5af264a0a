import dataclasses
import pickle

import pytest
from support import ONE_START, build

import pyomo_bio as pb

KEYWORDS = {"horizon": 2, "vary": ["u"], "maximize": "x", "terminal": ["x <= 3"]}
UNCERTAIN = {"k": pb.Normal(1, 0.05)}
CAMPAIGN = {"update": ["k"], "samples": [1, 2], "transcription": "shooting", "solver": ONE_START}


def tank(k=1.0):
    return build({"x": (0, "k*u")}, {"k": (k, (0.1, 5))}, {"u": (1, (0, 4))})


def follow():
    return pb.OpenLoop(tank(), **KEYWORDS)


ENTRY_POINTS = {
    "optimize": lambda **k: pb.optimize(tank(), method="shooting", **k).objective,
    "robust_optimize": lambda **k: pb.robust_optimize(tank(), UNCERTAIN, samples=100, solver=ONE_START, **k).objective,
    "backoff": lambda **k: pb.backoff(tank(), UNCERTAIN, samples=200, solver=ONE_START, **k).objective,
    "design_experiment": lambda **k: (
        pb.design_experiment(
            tank(), estimate=["k"], measurements={"x": pb.Measurement(sd=0.1)}, solver=ONE_START, **k
        ).decisions
    ),
    "Campaign": lambda **k: pb.Campaign(tank(), method="two-step", **CAMPAIGN, **k).ask()[0].predicted,
    "simulate_campaign": lambda **k: (
        pb.simulate_campaign(tank(), tank(1.2), method="two-step", iterations=1, **CAMPAIGN, **k).predicted_objective
    ),
    "compare_campaigns": lambda **k: (
        pb.compare_campaigns(tank(), tank(1.2), methods=["two-step"], seeds=1, iterations=1, **CAMPAIGN, **k).optimum
    ),
    "check_adequacy": lambda **k: pb.check_adequacy(tank(), tank(1.2), **CAMPAIGN, **k).decisions,
    "OpenLoop": lambda **k: pb.OpenLoop(tank(), **k).decisions,
    "RepeatedOptimization": lambda **k: pb.RepeatedOptimization(tank(), **k).decisions,
    "InvariantTracking": lambda **k: pb.InvariantTracking(tank(), **k).policy,
    "simulate_control": lambda **k: pb.simulate_control(tank(1.2), follow(), **k).objective,
    "compare_control": lambda **k: pb.compare_control(tank(1.2), {"open": follow()}, realizations=1, **k).batches[0][
        "objective"
    ],
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_takes_a_problem_or_its_keywords_but_not_both(name):
    call = ENTRY_POINTS[name]
    assert call(problem=pb.Problem(**KEYWORDS)) == call(**KEYWORDS)
    with pytest.raises(pb.InputError, match=r"horizon: give either `problem` or its keywords"):
        call(problem=pb.Problem(**KEYWORDS), horizon=3)


def test_a_problem_is_frozen_pickles_and_serves_any_model():
    model = tank()
    limits = [model["x"] <= 3]
    problem = pb.Problem(horizon=2, vary=(name for name in ["u"]), maximize=2 * model["x"], terminal=limits)
    limits.clear()
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 3
    problem = pickle.loads(pickle.dumps(problem))
    assert repr(problem) == "Problem(horizon=2.0, vary={'u': None}, maximize='2*x', terminal=['x  <=  3'])"
    for k in (1, 2):
        assert pb.optimize(tank(k), problem=problem).decisions["u"] == pytest.approx(1.5 / k, rel=1e-4)


def test_replace_changes_fields_and_may_turn_the_objective_round():
    problem = pb.Problem(**KEYWORDS)
    assert pb.optimize(tank(), problem=problem.replace(horizon=0.5)).objective == pytest.approx(2)
    assert pb.optimize(tank(), problem=problem.replace(minimize="(x - 1)^2")).decisions["u"] == pytest.approx(0.5, 1e-3)
    assert problem.horizon == 2


def test_a_compared_method_may_change_a_field_of_the_problem():
    methods = {"short": {"method": "two-step", "horizon": 1}}
    options = {"methods": methods, "seeds": 1, "iterations": 1, **CAMPAIGN}
    compared = pb.compare_campaigns(tank(), tank(), problem=pb.Problem(**KEYWORDS), **options)
    assert compared.methods["short"].objectives == [[pytest.approx(1)]]


def test_a_study_gives_its_problem():
    problem = pb.load_study("penicillin", {"batch.horizon": 100}).problem
    assert (problem.horizon, problem.minimize) == (100, None)
    assert set(problem.vary) == {"S0", "F"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"vary": ["u"], "maximize": "x"}, "horizon: this is needed"),
        (KEYWORDS | {"maximise": "x"}, "did you mean 'maximize'"),
        (KEYWORDS | {"minimize": "x"}, "exactly one of"),
        (KEYWORDS | {"maximize": None}, "exactly one of"),
        (KEYWORDS | {"vary": 3}, "vary: expected names"),
        (KEYWORDS | {"path": ["x"]}, "path: 'x' is no limit"),
        ({"problem": "penicillin"}, "problem: expected Problem"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(pb.InputError, match=message):
        pb.optimize(tank(), **keywords)
