import math

import numpy as np
import pytest
from scipy.optimize import minimize
from support import ONE_START, build

import pyomo_bio as pb
from pyomo_bio.engine.repeated import _quadratic_program
from pyomo_bio.online.loop import Loop, simulate_control
from pyomo_bio.online.observer import Estimator
from pyomo_bio.online.repeated import RepeatedOptimization
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.probability.distributions import Disturbance

# The least effort that fills the tank is a constant feed: what is missing, over the time that is left.
FILL = {"horizon": 10, "minimize": "0", "integral": "u^2", "terminal": ["V >= 5"], "vary": {"u": pb.Stages(5)}}


def tank(gain=1.0):
    return build({"V": (0, "gain*u")}, {"gain": (gain, (0.1, 10))}, {"u": (0.1, (0, 2))})


def filler(**options):
    return RepeatedOptimization(tank(), solver=ONE_START, **{**FILL, **options})


@pytest.mark.parametrize(("probability", "margin"), [(0.5, 0), (0.95, 0.1645), (0.99, 0.2326)])
def test_the_margin_is_a_multiple_of_the_estimates_sd(probability, margin):
    controller = filler(
        estimator=Estimator("direct", measurements={"V": pb.Measurement(sd=0.1)}), probability=probability
    )
    controller.start()
    controller.step(0, {})
    assert controller.step(2, {"V": 1})["u"] == pytest.approx((4 + margin) / 8, rel=2e-3)


@pytest.mark.parametrize("method", ["kalman", "least_squares"])
def test_a_pump_that_gave_less_is_not_taken_for_a_wrong_parameter(method):
    controller = filler(estimator=Estimator(method, ["gain"]))
    controller.start()
    controller.step(0, {"V": 0})
    assert controller.step(2, {"V": 0.4}, applied={"u": 0.2})["u"] == pytest.approx(4.6 / 8, rel=2e-3)
    assert controller.estimates["gain"] == pytest.approx(1, rel=1e-3)


def test_noisy_readings_of_the_volume_do_not_overfill():
    sensors, problem = {"V": pb.Measurement(sd=0.1)}, {**FILL, "integral": "u^2 - 2*u", "terminal": ["V <= 5"]}
    controller = RepeatedOptimization(tank(), estimator=Estimator(measurements=sensors), solver=ONE_START, **problem)
    for seed in range(5):
        batch = simulate_control(tank(), controller, samples=1, measurements=sensors, seed=seed, **problem)
        assert 4.8 < batch.values["V"][-1] <= 5


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_step_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    root, gradient, jacobian = random.normal(size=(5, 5)), 3 * random.normal(size=5), random.normal(size=(7, 5))
    curvature, excess, box = root @ root.T + np.eye(5), -random.random(7), np.full(5, 0.4)
    step, _ = _quadratic_program(curvature, gradient, jacobian, excess, -box, box, 0.0)
    rows = {"type": "ineq", "fun": lambda d: -excess - jacobian @ d}
    reference = minimize(
        lambda d: d @ (gradient + curvature @ d / 2), 0 * box, bounds=[(-0.4, 0.4)] * 5, constraints=rows, tol=1e-13
    )
    assert step == pytest.approx(reference.x, abs=1e-5)


def test_each_step_is_the_optimum_of_the_remaining_batch():
    controller = filler()
    for time, volume in [(0, 0), (1, 0.2), (3.3, 2.5), (9, 3.5)]:
        assert controller.step(time, {"V": volume})["u"] == pytest.approx((5 - volume) / (10 - time), rel=0.01)
    assert not controller.notes


@pytest.mark.parametrize("method", ["kalman", "least_squares"])
def test_a_refined_model_finds_the_plants_optimum_where_a_fixed_one_does_not(method):
    fixed = simulate_control(tank(0.5), filler(schedule=[1]), samples=0.5, **FILL)
    controller = filler(schedule=[1], estimator=Estimator(method, ["gain"], wander={"V": 1e-3}))
    refined = simulate_control(tank(0.5), controller, samples=0.5, **FILL)
    assert fixed.values["V"][-1] == pytest.approx(0.25 + 4.75 / 2, rel=1e-3)
    assert controller.estimates["gain"] == pytest.approx(0.5, rel=0.01)
    assert refined.objective == pytest.approx(0.25 + 9 * (4.75 / 9 / 0.5) ** 2, rel=0.02)


@pytest.mark.parametrize("method", ["kalman", "least_squares"])
def test_an_unmeasured_state_is_estimated_from_a_noisy_definition(method):
    model = build({"X": (1, "0.3*X"), "P": (0, "X*u")}, inputs={"u": (0.5, (0, 1))})
    model.define("signal", "2*P")
    problem = {"horizon": 4, "minimize": "0", "integral": "u^2", "terminal": ["P >= 3"], "vary": {"u": pb.Stages(4)}}
    sensors = {"signal": pb.Measurement(sd=0.01)}
    estimator = Estimator(method, measurements=sensors, doubt={"X": 0.5})
    controller = RepeatedOptimization(model, schedule=[2], estimator=estimator, solver=ONE_START, **problem)
    batch = simulate_control(model.with_values(X=0.7), controller, samples=0.1, measurements=sensors, **problem)
    assert batch.values["P"][-1] == pytest.approx(3, rel=0.03)  # 2.1 with no estimate


def test_drift_brings_an_optimization_only_when_the_plant_strays():
    controller = filler(drift=0.05)
    assert simulate_control(tank(), controller, **FILL).counts["solves"] == 0
    strayed = simulate_control(tank(0.8), controller, **FILL)
    assert 3 <= strayed.counts["solves"] <= 5
    assert strayed.values["V"][-1] > 5 * 0.95


def test_a_late_or_failed_solve_keeps_the_last_plan_and_says_so():
    late = filler(time_limit=1e-9)
    assert late.step(4, {"V": 0})["u"] == pytest.approx(0.5, rel=1e-3)
    assert late.counts["late"] == 1 and "last good plan" in late.notes[0]

    model = build({"V": (1, "u*sqrt(V)")}, inputs={"u": (0.1, (0, 2))})
    failing = RepeatedOptimization(model, solver=ONE_START, **FILL)
    planned = failing.decisions["u"](4.5)
    assert failing.step(4.5, {"V": -1})["u"] == planned
    assert failing.counts["failed"] == 1 and "last good plan" in failing.notes[0]
    assert failing.step(5, {"V": 1})["u"] > planned


def test_a_limit_out_of_reach_is_approached_and_named():
    controller = filler()
    assert controller.step(9, {"V": 1})["u"] == pytest.approx(2)
    assert "V >= 5" in controller.notes[0]


def test_a_lost_reading_is_passed_over_and_a_wrong_one_refused():
    controller = filler()
    assert controller.step(2, {"V": math.nan})["u"] == pytest.approx(0.5, rel=1e-3)
    with pytest.raises(pb.InputError, match="did you mean 'V'"):
        controller.step(3, {"v": 1})
    with pytest.raises(pb.InputError, match="time went back"):
        controller.step(1, {"V": 1})


def test_a_free_final_time_is_decided_again():
    problem = {"horizon": 5, "minimize": "t", "integral": "u^2", "terminal": ["V == 5"]}
    problem["vary"] = {"u": pb.Stages(3), "horizon": pb.Constant((1, 20))}
    controller = RepeatedOptimization(
        tank(), schedule=[0.5, 3], estimator=Estimator(parameters=["gain"]), solver=ONE_START, **problem
    )
    batch = simulate_control(tank(0.5), controller, samples=0.25, **problem)
    assert batch.times[-1] == pytest.approx(10, rel=0.02)  # the best feed is 1 whatever the gain
    assert batch.values["V"][-1] == pytest.approx(5, rel=0.005)


def test_a_ramp_is_optimized_again_from_where_it_stands():
    controller = filler(vary={"u": pb.Stages(2, "linear")})
    assert controller.step(3, {"V": 0.1})["u"] == pytest.approx(0.7, rel=0.02)


def test_two_optimizations_earn_what_the_paper_reports_on_the_leanest_plant():
    study = pb.load_study("biomass_limited")
    problem = {"horizon": 150, "maximize": "P", "path": ["X <= 3.7"], "vary": {"u": pb.Stages(40)}}
    disturbances = {"S_in": Disturbance(sd=25, every=1)}
    estimator = Estimator(parameters=["Y_x"], disturbances=disturbances)
    controller = RepeatedOptimization(study.model, schedule=2, backoff=0.134, estimator=estimator, **problem)
    batch = simulate_control(
        study.model.with_values(Y_x=0.3), controller, samples=1, disturbances=disturbances, **problem
    )
    assert batch.objective == pytest.approx(1.50, abs=0.03)
    assert not batch.violations


def test_a_plan_that_is_still_optimal_is_kept_through_events_with_two_inputs_and_a_free_start():
    model = build({"x": (0.2, "a - 0.5*x"), "y": (0, "b*x")}, inputs={"a": (0.5, (0, 2)), "b": (0.5, (0, 2))})
    model.event([1, 2.7], {"x": "x/2"})
    problem = {"horizon": 4, "maximize": "y", "integral": "-a^2 - b^2", "path": ["x <= 0.9"], "terminal": ["x >= 0.4"]}
    problem["vary"] = {"a": pb.Stages(times=[0, 0.5, 2, 3]), "b": pb.Stages(3), "x": pb.Constant((0, 0.8))}
    best = pb.optimize(model, method="shooting", solver=ONE_START, **problem)
    batch = simulate_control(model, RepeatedOptimization(model, solver=ONE_START, **problem), samples=0.5, **problem)
    assert batch.counts["solves"] == 8
    assert not (batch.notes or batch.violations)
    assert best.objective - 1e-4 <= batch.objective <= best.objective + 0.05  # each new start is one more stage


def test_a_limit_out_of_reach_is_not_broken_further_than_it_must_be():
    """At 75 h too much substrate is left. With no more feed, it can raise X by its yield at most."""
    model = pb.load_study("biomass_limited").model
    problem = {"horizon": 150, "maximize": "P", "path": ["X <= 3.7"], "vary": {"u": pb.Stages(40)}}
    estimator = Estimator(parameters=["Y_x"], disturbances={"S_in": Disturbance(sd=25, every=1)})
    controller = RepeatedOptimization(model, schedule=4, backoff=0.095, estimator=estimator, **problem)
    loop = Loop(
        Operation(model.with_values(Y_x=0.4), pb.Problem(**problem)), 1, None, {"S_in": Disturbance(sd=25, every=1)}
    )
    batch = loop.run(controller, [0, 37, 1])
    X, S = (np.interp(75, batch.times, batch.values[name]) for name in "XS")
    assert batch.limits[0].value <= max(X + 0.4 * S, 3.7)


def test_a_plan_that_has_stopped_feeding_starts_again_when_the_plant_lags():
    # Feed below 0.2 only costs, so no feed is a local optimum. Early feed earns most, so the first plan stops at 5 h.
    model = build({"P": (0, "max(u - 0.2, 0)*(2 - t/10)")}, {}, {"u": (0.5, (0, 1))})
    problem = {"horizon": 10, "maximize": "P", "integral": "-0.1*u", "terminal": ["P <= 6.9"]}
    controller = RepeatedOptimization(model, schedule=2, vary={"u": pb.Stages(4)}, **problem)
    assert controller.decisions["u"].values[2:] == pytest.approx([0, 0], abs=1e-3)
    for _ in range(2):  # a second batch inherits nothing from the first
        controller.start()
        controller.step(0, {"P": 0})
        controller.step(5, {"P": 1})
        assert controller.decisions["u"].values[2:] == pytest.approx([1, 1], abs=1e-3)  # P ends at 6, within its limit
