import numpy as np
import pytest
from support import BOTH_METHODS, build, growth

import pyomo_bio as pb


def cart():
    return build({"x": (0, "v"), "v": (0, "u")}, inputs={"u": (0, (-1, 1))})


@BOTH_METHODS
def test_linear_feed_with_an_integral_and_equalities(method):
    # The least effort that moves a mass by 1 in time 3 is u = 2/3 - 4 t/9, at a cost of 4/9.
    problem = {
        "minimize": 0,
        "integral": "u^2",
        "terminal": ["x == 1", "v == 0"],
        "vary": {"u": pb.Stages(3, "linear")},
    }
    best = pb.optimize(cart(), horizon=3, method=method, **problem)
    assert (best.verification.method, best.verification.status) == (method, "optimal")
    assert best.objective == pytest.approx(4 / 9, rel=1e-5)
    assert best.decisions["u"].values == pytest.approx(2 / 3 - 4 * np.arange(4) / 9, abs=1e-3)


@BOTH_METHODS
def test_free_final_time_with_a_path_limit(method):
    # Full thrust to the speed limit in 0.5, cruise for 1.5, and brake in 0.5.
    vary = {"u": pb.Stages(5), "horizon": pb.Constant((0.5, 10))}
    best = pb.optimize(
        cart(), horizon=5, minimize="t", vary=vary, path=["v <= 0.5"], terminal=["x == 1", "v == 0"], method=method
    )
    assert best.verification.method == method
    assert best.horizon == best.decisions["horizon"] == pytest.approx(2.5, rel=1e-5)
    assert best.decisions["u"].times == pytest.approx([0, 0.5, 1, 1.5, 2], rel=1e-5)


@BOTH_METHODS
def test_a_free_final_time_leaves_events_and_profiles_in_place(method):
    model = build({"P": (0, "F - 0.1*t")}, inputs={"F": pb.Profile([0, 4], [1, 0.7])})
    model.event([2, 9], {"P": "P - 0.1"})
    best = pb.optimize(model, horizon=1, maximize="P", vary={"horizon": pb.Constant((1, 12))}, method=method)
    assert (best.horizon, best.objective) == pytest.approx((7, 4 + 2.1 - 2.45 - 0.1), rel=1e-4)


@BOTH_METHODS
def test_the_time_of_induction_as_a_decision(method):
    model = build({"X": (1, "(1 - I)*X"), "P": (0, "I*X"), "I": (0, 0)}, inputs={"induce": (1, (0, 5))})
    model.event("induce", {"I": 1})
    best = pb.optimize(model, horizon=5, maximize="P", vary=["induce"], method=method)
    assert best.verification.method == method
    assert (best.decisions["induce"], best.objective) == pytest.approx((4, np.exp(4)), rel=1e-4)


@BOTH_METHODS
def test_a_sharp_peak_between_the_checks_is_held(method):
    model = build({"A": (1, "-90*A"), "B": (0, "90*A - 30*B"), "C": (0, "30*B")})
    best = pb.optimize(
        model, horizon=10, maximize="C", vary={"A": pb.Constant((0, 10))}, path=["B <= 1"], method=method
    )
    assert best.decisions["A"] == pytest.approx(np.sqrt(3), rel=2e-4)  # B peaks at A/sqrt(3)
    assert best.limits[0].active


def test_a_limit_on_an_input_holds_on_both_sides_of_a_switch():
    model = build({"V": (1, "F")}, inputs={"F": (0, (0, 5))})
    best = pb.optimize(
        model, horizon=2, maximize="V", vary={"F": pb.Stages(times=[0, 0.5])}, path=[model["F"] <= model["V"]]
    )
    assert best.decisions["F"].values == pytest.approx([1, 1.5], rel=1e-5)


def test_an_optimum_of_zero_is_confirmed():
    best = pb.optimize(growth(), horizon=2, minimize="(X - 3)^2", vary=["mu"])
    assert best.decisions["mu"] == pytest.approx(np.log(3) / 2, rel=1e-5)
    assert best.verification.status == "optimal"


def test_starts_that_cannot_be_integrated_are_passed_over():
    model = build({"X": (1, "u*X^2")}, inputs={"u": (1.9, (0, 2))})
    best = pb.optimize(model, horizon=1, maximize="X", vary=["u"], terminal=["X <= 4"])
    assert best.decisions["u"] == pytest.approx(0.75, rel=1e-5)


def test_failures_raise():
    with pytest.raises(pb.SolveError, match="'F' grows"):
        pb.optimize(build({"V": (1, "F")}, inputs={"F": 1}), horizon=1, maximize="V", vary=["F"])
    with pytest.raises(pb.SolveError, match="time limit"):
        late = pb.SolverOptions(time_limit=1e-9)
        pb.optimize(growth(), horizon=1, maximize="X", vary=["mu"], terminal="X >= 2", solver=late)


def test_the_result_says_when_the_search_gave_the_answer():
    verification = pb.load_study("penicillin", {"solver.ipopt.max_iter": 0}).run("optimize").verification
    assert (verification.method, verification.status) == ("shooting", "feasible")
    assert "maximum iterations" in verification.note


@pytest.mark.parametrize(("S0", "F"), [(0.1, 0.04), (20, 0.1), (45, 0.17), (80, 0.3), (95, 0.02)])
def test_penicillin_from_any_start(S0, F):
    best = pb.load_study("penicillin", {"model.inputs.S0": S0, "model.inputs.F": F}).run("optimize")
    assert best.verification.method == "collocation"
    assert (best.objective, *best.decisions.values()) == pytest.approx((592.46, 54.725, 0.172777), rel=1e-4)


@pytest.mark.parametrize(("name", "least"), [("park_ramirez", 32.6), ("biomass_limited", 1.675), ("yeast", 17.1)])
def test_library_problems_reach_their_known_values(name, least):
    best = pb.load_study(name).run("optimize")
    assert best.objective >= least
    course = pb.simulate(best.model, times=np.linspace(0, best.horizon, 5001))
    for status in best.limits:
        assert course[status.limit.split()[0]].max() <= status.bound * 1.0002


def test_monod_turns_all_its_sugar_into_biomass():
    study = pb.load_study("monod", {"solver.starts": 1})
    assert study.run("optimize").objective == pytest.approx(0.1 + 0.5 * (5 + 200), rel=1e-6)
