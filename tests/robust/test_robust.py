import json

import numpy as np
import pytest
from scipy import stats
from support import BOTH_METHODS, ONE_START, build, cli, growth, run_of

import pyomo_bio as pb
from pyomo_bio import Disturbance, Interval, LogNormal, Normal, Uniform, backoff, robust_optimize
from pyomo_bio.campaign.robust_objective import robust_step
from pyomo_bio.engine.solve import solve
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.optimization.operation import Operation

GAIN = {"k": Normal(2, 0.2)}
COMMON = {"horizon": 1, "vary": ["u"], "solver": ONE_START}


def tank():
    """At the end, x = k*u + d."""
    return build({"x": (0, "k*u + d")}, {"k": 2.0, "d": 0.0}, {"u": (1.0, (0, 10))})


@pytest.mark.parametrize(
    ("options", "best", "value"),
    [
        ({}, 1, 1),
        ({"criterion": "mean-variance", "weight": 10}, 1 / 1.4, 1 / 1.4),
        ({"criterion": "mean-sd", "weight": 2}, 0.8, 0.64),
    ],
)
@pytest.mark.parametrize("sense", ["maximize", "minimize"])
def test_moment_criteria_have_their_closed_forms(options, best, value, sense):
    objective = {sense: "x - u^2" if sense == "maximize" else "u^2 - x"}
    found = robust_optimize(tank(), GAIN, **options, **objective, **COMMON)
    assert found.decisions["u"] == pytest.approx(best, rel=1e-3)
    assert found.objective == pytest.approx(value if sense == "maximize" else -value, rel=0.02)
    assert found.nominal.decisions["u"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("kind", ["path", "terminal"])
@pytest.mark.parametrize("law", [Normal(2, 0.2), LogNormal(2, 0.6), Uniform(1, 3)])
def test_a_limit_holds_with_the_stated_probability_whatever_the_distribution(kind, law):
    found = robust_optimize(tank(), {"k": law}, maximize="x", probability=0.9, **{kind: ["x <= 4"]}, **COMMON)
    true = law.law()[0].cdf(4 / found.decisions["u"])
    assert 0.895 <= true <= 0.92
    assert found.check.limits[0].probability == pytest.approx(true, abs=0.01)
    assert found.nominal.check.limits[0].probability == pytest.approx(0.5, abs=0.02)


@BOTH_METHODS
def test_a_limit_holds_at_every_node(method):
    found = robust_optimize(tank(), GAIN, maximize="x", path=["x <= 4"], order=2, method=method, **COMMON)
    assert found.decisions["u"] == pytest.approx(4 / (2 + 0.2 * 3**0.5), rel=1e-4)
    assert found.check.limits[0].probability == pytest.approx(stats.norm.cdf(3**0.5), abs=0.007)
    assert (found.nodes, found.verification.method) == (3, method)


def test_the_worst_case_balances_both_ends_of_an_interval():
    found = robust_optimize(tank(), {"k": Interval(1, 3)}, criterion="worst-case", minimize="(x - 4)^2", **COMMON)
    assert (found.decisions["u"], found.objective) == pytest.approx((2, 4), rel=1e-3)


def test_a_worst_point_inside_the_box_is_found():
    model = build({"x": (0, "u*(2 - (k - 0.3)^2) + d")}, {"k": 1.0, "d": 0.0}, {"u": (1.0, (0, 10))})
    box = {"k": Interval(-1, 1), "d": Interval(-1, 1)}
    for criterion in ("worst-case", "mean"):
        found = robust_optimize(model, box, criterion=criterion, maximize="x", terminal=["x <= 5"], **COMMON)
        assert found.decisions["u"] == pytest.approx(2, rel=1e-3)
        assert found.check.limits[0].probability == 1


def test_the_probability_of_a_specification_is_maximized():
    found = robust_optimize(
        tank(), {"k": LogNormal(2, 0.3)}, criterion="probability", specification="4 <= x <= 9", maximize="x", **COMMON
    )
    assert found.decisions["u"] == pytest.approx(3, rel=0.01)
    assert found.objective == pytest.approx(2 * stats.norm.cdf(np.log(1.5) / 0.3) - 1, abs=0.012)


def test_six_parameters_take_a_sparse_grid_and_give_their_shares():
    names = [f"k{i}" for i in range(1, 7)]
    model = build({"x": (0, f"u*({' + '.join(names)})")}, dict.fromkeys(names, 1.0), {"u": (1.0, (0, 10))})
    uncertain = {name: Normal(1, 0.1 * i) for i, name in enumerate(names, 1)}
    found = robust_optimize(model, uncertain, criterion="mean-variance", maximize="x", **COMMON)
    assert (found.decisions["u"], found.nodes) == (pytest.approx(3 / 0.91, rel=1e-3), 85)
    assert list(found.expansion.sobol().values()) == pytest.approx(np.arange(1, 7) ** 2 / 91, abs=1e-4)


def test_a_kink_that_defeats_the_sparse_grid_is_left_to_regression():
    names = ["a", "b", "c", "d"]
    model = build({"x": (0, "u*abs(a + b + c + d) - u^2")}, dict.fromkeys(names, 0.1), {"u": (1.0, (0, 10))})
    found = robust_optimize(model, dict.fromkeys(names, Normal(0, 1)), maximize="x", max_nodes=120, **COMMON)
    assert found.decisions["u"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.04)


def test_a_free_horizon_an_integral_and_an_equality():
    problem = {"horizon": 1, "vary": {"u": None, "horizon": pb.Constant((0.1, 9))}, "solver": ONE_START}
    found = robust_optimize(tank(), {"k": Uniform(1, 5)}, minimize="t", integral="u^2", terminal=["x == 6"], **problem)
    assert (found.horizon, found.decisions["u"], found.objective) == pytest.approx((2, 1, 4), rel=2e-3)


@pytest.mark.parametrize("propagation", ["covariance", "sampling"])
def test_the_backoff_has_its_closed_form(propagation):
    uncertain = {"k": Disturbance(0.4, 0.25), "d": Interval(-1, 0.5)}
    found = backoff(tank(), uncertain, propagation=propagation, maximize="x", path=["x <= 4"], **COMMON)
    true = stats.norm.cdf((3.5 / found.decisions["u"] - 2) / 0.2)
    assert 0.945 <= true <= 0.962
    assert found.backoffs["x <= 4"] == pytest.approx(4 - 2 * found.decisions["u"], rel=1e-3)
    assert found.history[1].propagation == propagation
    assert found.check.limits[0].probability == pytest.approx(true, abs=0.007)


def test_a_backoff_is_right_for_a_skewed_value():
    found = backoff(tank(), {"k": LogNormal(2, 0.5)}, probability=0.99, maximize="x", terminal=["x <= 4"], **COMMON)
    assert 0.988 <= stats.lognorm(0.5, scale=2).cdf(4 / found.decisions["u"]) <= 0.995


def test_a_backoff_grows_along_the_batch_and_sampling_makes_it_hold_at_all_moments_together():
    """Each of two stages meets the limit with an error of its own, so each must hold with the root of 95%."""
    parameters = {"a": 0.0, "b": 0.0}
    model = build({"x": (0, "u")}, parameters, {"u": (0.5, (0, 5))})
    model.input("late", pb.Profile([0, 0.5], [0, 1]))
    model.define("load", "u + a*(1 - late) + b*late")
    problem = {"horizon": 1, "maximize": "x", "path": ["load <= 1"], "vary": {"u": pb.Stages(2)}}
    found = backoff(model, {"a": Normal(0, 0.02), "b": Normal(0, 0.2)}, solver=ONE_START, **problem)
    room = 1 - np.array(found.decisions["u"].values)
    assert 0.95 <= stats.norm.cdf(room / [0.02, 0.2]).prod() <= 0.962
    assert found.backoff_profiles["load <= 1"]([0.2, 0.8]) == pytest.approx(room, rel=0.03)
    assert room == pytest.approx(2 * np.array([0.02, 0.2]), rel=0.05)
    assert "sampling" in {item.propagation for item in found.history}


def test_a_backoff_sees_an_overflow_that_the_models_own_batch_does_not_have():
    model = build({"x": (0, "u"), "e": (0, "max(u - c, 0)")}, {"c": 1.0}, {"u": (0.5, (0, 5))})
    found = backoff(model, {"c": Normal(1, 0.2)}, maximize="x", path=["e <= 0.1"], **COMMON)
    assert found.decisions["u"] < 1
    assert 0.95 <= stats.norm(1, 0.2).sf(found.decisions["u"] - 0.1) <= 0.962


def test_a_backoff_over_intervals_holds_at_their_worst_point():
    found = backoff(tank(), {"k": Interval(1, 2.5), "d": Interval(-1, 0.5)}, maximize="x", path=["x <= 4"], **COMMON)
    assert found.decisions["u"] == pytest.approx(3.5 / 2.5, rel=1e-3)


@pytest.mark.parametrize("description", ["normal", "bayesian"])
def test_the_run_to_run_objective_weighs_the_variance_of_the_last_fit(description):
    problem = FitProblem(tank(), run_of([1.0], x=[2.0]), ["k"], {"x": pb.Measurement(sd=0.2)})
    operation = Operation(tank(), pb.Problem(horizon=1, vary=["u"], maximize="x - u^2"))
    program = robust_step(operation, problem, tank(), None, np.ones(1), weight=10, description=description, seed=0)
    assert solve(program, "shooting", 0, ONE_START).values["u"][0] == pytest.approx(1 / 1.4, rel=2e-3)


@pytest.mark.parametrize(
    ("uncertain", "options", "message"),
    [
        ({"u": Normal(1, 1)}, {}, "'u' is a decision"),
        ({"k": Disturbance(1, 1)}, {}, "use the backoff"),
        (GAIN, {"criterion": "worst-case"}, "needs an interval"),
        (GAIN, {"criterion": "probability"}, "specification: say what"),
        (GAIN, {"weight": 2}, "belongs to the criterion"),
        (GAIN, {"probability": 95}, "such as 0.95"),
        (GAIN, {"probability": 0.9999}, "use 100000 or more"),
        (GAIN, {"probability": {"x <= 5": 0.9}}, "did you mean 'x <= 4'"),
        ({**GAIN, "d": Interval(0, 1)}, {}, "every limit needs one"),
    ],
)
def test_bad_questions_are_refused(uncertain, options, message):
    with pytest.raises(pb.InputError, match=message):
        robust_optimize(tank(), uncertain, maximize="x", terminal=["x <= 4"], **options, **COMMON)


def test_a_limit_that_the_uncertainty_makes_impossible_fails():
    problem = {"horizon": 1, "vary": {"X": pb.Constant((0.5, 2))}, "maximize": "X", "terminal": ["1.2 <= X <= 1.25"]}
    for method in (robust_optimize, backoff):
        with pytest.raises(pb.InfeasibleError):
            method(growth(), {"mu": Normal(0.2, 0.05)}, probability=0.95, solver=ONE_START, **problem)


def test_the_library_study_runs_from_its_stored_posterior(tmp_path):
    assert cli("posterior", "penicillin_uncertain", "--out", tmp_path / "first").returncode == 0
    stored = tmp_path / "first/result.json"
    lower, upper = json.loads(stored.read_text())["parameters"]["K_X"]["interval"]
    assert lower < 0.15 < upper
    done = cli("robust", "penicillin_uncertain", "--set", f"robust.previous='{stored}'", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["check"]["sd"] < result["nominal"]["check"]["sd"]
    assert result["plant"]["objective"] > 570
    assert all(
        path.read_bytes().startswith(b"\x89PNG")
        for path in (tmp_path / "robust.png", stored.with_name("posterior.png"))
    )
