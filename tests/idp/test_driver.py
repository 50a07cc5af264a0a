import os
import signal
import threading
import time
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import median_filter
from support import build

import pyomo_bio as pb
from pyomo_bio.idp.driver import solve_idp
from pyomo_bio.idp.options import IdpOptions, Step
from pyomo_bio.idp.problem import ControlProblem, Readings
from pyomo_bio.idp.regions import Regions
from pyomo_bio.library import shipped
from pyomo_bio.model.decisions import Decisions
from pyomo_bio.optimization.by_idp import control_problem
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.study.sections import idp as section

PLAIN = {"restarts": 1, "hops": 0}
NO_SECOND = {"iterations": 0}
PARK_RAMIREZ = pb.load_study("park_ramirez").model
FREE = build({"x": (0, "u")}, inputs={"u": (0, (-2, 2))})


def stated(model, **problem):
    return control_problem(Operation(model, pb.Problem(**problem)))


def solved(problem, seed=0, **options):
    return solve_idp(problem, IdpOptions(**{**PLAIN, **options}), seed)


def park_ramirez(stages, model=PARK_RAMIREZ):
    return stated(model, horizon=15, maximize="P_M*V", vary={"q": pb.Stages(stages)})


def tracking(target, kind):
    return stated(FREE, horizon=1, minimize=0, integral=f"(u - ({target}))^2", vary={"u": kind})


def fitted(values, stages, times=None):
    times = np.linspace(0, 1, len(values) + 1)[1:] if times is None else times
    decisions = Decisions(FREE, 1, {"u": pb.Stages(stages)})
    return ControlProblem(FREE, decisions, readings=[Readings(FREE["x"], times, values, 0.1)])


def roughness(values):
    return np.abs(np.diff(values, 2)).sum()


def test_100_iterations_find_the_best_basin():
    results = [solve_idp(park_ramirez(50), IdpOptions.preset("quick"), seed) for seed in range(3)]
    assert [result.work.iterations for result in results] == [100] * 3
    assert min(result.objective for result in results) >= 32.69  # the next basin has 32.672


def test_a_seed_repeats_on_any_number_of_threads():
    one, three = (solve_idp(park_ramirez(8), IdpOptions(restarts=3, threads=count), 5) for count in (1, 3))
    assert (one.vector.tolist(), one.work) == (three.vector.tolist(), three.work)
    assert one.vector.tolist() != solve_idp(park_ramirez(8), IdpOptions(restarts=3), 6).vector.tolist()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from(["step", "linear"]), st.booleans(), st.integers(1, 20))
def test_the_objective_never_worsens_and_the_bounds_hold(seed, stages, interpolation, discontinuous, tests):
    step = {"iterations": 4, "random": tests, "loosening": 1}
    problem = tracking("3*sin(9*t)", pb.Stages(stages, interpolation))
    found = solved(problem, seed, first=step, second=step, discontinuous=discontinuous, tolerance=1e-9)
    assert np.diff(found.history["objective"]).max() < 1e-7
    assert np.abs(found.history["vector"]).max() <= 2


def test_each_shape_of_stage_reaches_its_best_approximation():
    saw = "t if t < 0.5 else t - 1"
    assert solved(tracking(saw, pb.Stages(2))).vector == pytest.approx([0.25, -0.25], abs=1e-3)
    assert solved(tracking(saw, pb.Stages(2, "linear"))).vector == pytest.approx([0.25, 0, -0.25], abs=2e-3)
    jumping = solved(tracking(saw, pb.Stages(2, "linear")), discontinuous=True).decisions["u"]
    assert jumping.times == (0, 0.5, 0.5, 1)
    assert jumping.values == pytest.approx([0, 0.5, -0.5, 0], abs=2e-3)


def test_variable_lengths_find_a_switch():
    problem = tracking("1 if t < 0.37 else -1", pb.Stages(2))
    assert solved(problem).objective == pytest.approx(4 * 0.37 * 0.13 / 0.5, rel=1e-3)
    found = solved(problem, second={"lengths": 0.5}).decisions["u"]
    assert [*found.times, *found.values] == pytest.approx([0, 0.37, 1, -1], abs=2e-3)


def test_inputs_with_different_stages_and_a_constant():
    model = build({"x": (0, 0)}, {"c": (0, (-1, 1))}, {"u": (0, (-2, 2)), "w": (0, (-2, 2))})
    vary = {"u": pb.Stages(times=[0, 0.2]), "w": pb.Stages(3, "linear"), "c": pb.Constant()}
    found = solved(stated(model, horizon=1, minimize="(c - 0.3)^2", integral="(u - t)^2 + (w + t)^2", vary=vary))
    assert found.vector == pytest.approx([0.1, 0.6, 0, -1 / 3, -2 / 3, -1, 0.3], abs=5e-3)
    assert found.integrals == pytest.approx([(0.2**3 + 0.8**3) / 12], rel=1e-3)


def test_readings_recover_a_rate_and_sums_count_each_time():
    rates = [1, -0.5, 0.25, 1.5]
    times = np.array([0.1, 0.25, 0.4, 0.4, 0.6, 0.9, 1])
    values = np.interp(times, np.linspace(0, 1, 5), np.cumsum([0, *rates]) / 4)
    assert solved(fitted(values, 4, times)).vector == pytest.approx(rates, abs=5e-3)
    # x(0.5) + x(1) - the integral of u^2 is largest at u = 1, then 0.5.
    decisions = Decisions(FREE, 1, {"u": pb.Stages(2)})
    summed = solved(
        ControlProblem(FREE, decisions, sign=-1, integrands=[-(FREE["u"] ** 2)], sampled=[(FREE["x"], [0.5, 1])])
    )
    assert [*summed.vector, summed.objective] == pytest.approx([1, 0.5, 0.625], abs=1e-3)
    with pytest.raises(pb.InputError, match="between 0 and the end"):
        fitted([1], 2, [1.5])


def two_wells():
    """The second stage must match the first, and only both together reach the deeper well at 1."""
    model = build({"x": (0, "u if t < 1 else 0"), "y": (0, "0 if t < 1 else u")}, inputs={"u": (-1, (-1.5, 1.5))})
    return stated(model, horizon=2, minimize="(x^2 - 1)^2 - 0.5*x + 3*(x - y)^2", vary={"u": pb.Stages(2)})


def test_state_grids_and_restarts_each_leave_a_local_optimum():
    assert solved(two_wells()).objective > 0
    assert solved(two_wells(), grids=12, region=1, draws="uniform").objective < -0.5
    assert solved(two_wells(), restarts=2).objective < -0.5


def test_hops_move_a_switch_to_the_next_stage():
    trapped = pb.optimize(
        PARK_RAMIREZ, horizon=15, maximize="P_M*V", vary={"q": pb.Stages(50)}, method="idp", idp=IdpOptions(**PLAIN)
    )
    values = trapped.decisions["q"].values
    early = pb.Profile(trapped.decisions["q"].times, [*values[1:], values[-1]])
    problem, near = park_ramirez(50, PARK_RAMIREZ.with_values(q=early)), {"first": NO_SECOND, "region": 0.05}
    assert solved(problem, **near).objective == pytest.approx(32.672, abs=1e-3)
    assert solved(problem, **{**near, "region": 0.5, "second": {"region": 0.1}, "hops": 2}).objective > 32.69


@pytest.mark.parametrize(
    ("rule", "size"), [("maximum-delta", 0.8), ("average-delta", 0.6), ("span", 1.2), ("mekarapiruk-luus", 1.0)]
)
def test_adaptive_region_rules(rule, size):
    regions = Regions(IdpOptions(region_rule=rule, history=3, region_factor=2), np.ones(2), np.zeros(2))
    for value in (-0.1, 0.3, 0.5):
        assert regions.sizes.tolist() == [1, 1]
        regions.update(np.array([value, 0]))
    assert regions.sizes == pytest.approx([size, 1e-3 if rule == "mekarapiruk-luus" else 0.01 ** (1 / 3)])


def test_passes_contract_and_restore():
    options = IdpOptions(region_rule="passes", history=2, contraction=0.5, restoration=0.8)
    regions, sizes = Regions(options, np.ones(1), np.zeros(1)), []
    for _ in range(4):
        regions.update(np.zeros(1))
        sizes.append(regions.sizes[0])
    assert sizes == pytest.approx([0.5, 0.8, 0.4, 0.64])


def test_the_region_bounds_a_move_and_graded_draws_come_closer():
    problem, once = tracking("0.02", pb.Stages(30)), {"first": {"iterations": 1}, "second": NO_SECOND}
    assert 0 < solved(problem, region=0.001, **once).vector.max() <= 0.004
    assert solved(problem, **once).objective < 0.7 * solved(problem, draws="uniform", **once).objective


def test_the_work_is_counted_as_in_equation_4_1():
    def work(iterations):
        return solved(
            tracking("t", pb.Stages(10)), first={"iterations": iterations, "random": 4}, second=NO_SECOND
        ).work

    assert work(5).integrations - work(2).integrations == pytest.approx(3 * (5 * 5.5 + 1))  # and one for the grid


def test_the_stopping_rule_ends_early_at_the_optimum():
    found = solved(park_ramirez(10), second={"iterations": 5000, "stop": 1e-7})
    assert found.work.iterations < 100
    assert found.objective == pytest.approx(32.182, abs=1e-3)


def test_pivots_smooth_what_random_tests_cannot():
    def arc(**second):
        return roughness(solved(park_ramirez(25), second={"extrapolate": False, **second}).vector[:12])

    assert arc() < 0.3 * arc(random=7, pivot=0)


@pytest.mark.parametrize(
    "smoothing",
    [
        {"filter": "first-order", "filter_factor": 0.8},
        {"temperature": 0.05},
        {"damping": 1},
        {"relative_damping": 0.1},
        {"state_damping": 0.1},
        {"relative_state_damping": 0.1},
    ],
    ids=str,
)
def test_smoothing_calms_a_ragged_profile(smoothing):
    ragged = FREE.with_values(u=pb.Profile(np.arange(12) / 12, np.random.default_rng(0).uniform(-1, 1, 12)))
    problem = stated(ragged, horizon=1, minimize="1 + max(x - 3, 0)", vary={"u": pb.Stages(12)})
    plain, smooth = (solved(problem, first=NO_SECOND, second=second).vector for second in ({}, smoothing))
    assert roughness(smooth) < 0.4 * roughness(plain)


@pytest.mark.parametrize("window", [3, 5])
def test_the_median_filter_is_scipys(window):
    values = np.random.default_rng(0).uniform(-1, 1, 12)
    ragged = FREE.with_values(u=pb.Profile(np.arange(12) / 12, values))
    flat = stated(ragged, horizon=1, minimize=1, vary={"u": pb.Stages(12)})
    found = solved(flat, first={"iterations": 1, "filter": "median", "filter_window": window}, second=NO_SECOND)
    assert found.vector == pytest.approx(median_filter(values, window, mode="nearest"))


def test_cooling_ends_the_annealing():
    def late_loss(cooling):
        second = {"iterations": 100, "temperature": 0.3, "cooling": cooling}
        found = solved(tracking("sin(20*t)", pb.Stages(12)), second=second, history=1000)
        return found.history["objective"][-3:].mean() - found.history["objective"].min()

    assert late_loss(0) < 0.5 * late_loss(1)


def test_solo_tests_help_with_many_controls():
    names = "abcdefgh"
    model = build({"x": (0, 0)}, inputs=dict.fromkeys(names, (0, (-2, 2))))
    integral = " + ".join(f"{10.0**-k}*({name} - 1)^2" for k, name in enumerate(names))
    problem = stated(model, horizon=1, minimize=0, integral=integral, vary={name: pb.Stages(2) for name in names})
    together, solo = (
        solved(problem, first={"iterations": 60, **tests}, second=NO_SECOND, history=30).objective
        for tests in ({}, {"random": 0, "solo": 7})
    )
    assert solo < 0.25 * together


def test_extrapolation_follows_a_ridge():
    model = build({"x": (0, "u if t < 1 else 0"), "y": (0, "0 if t < 1 else u")}, inputs={"u": (-1, (-2, 2))})
    problem = stated(model, horizon=2, minimize="(x - 1)^2 + 300*(x - y)^2", vary={"u": pb.Stages(2)})
    assert solved(problem).objective < 0.01 * solved(problem, second={"extrapolate": False}).objective


def test_integration_settings():
    problem = park_ramirez(10)
    plain, fine, tight = solved(problem), solved(problem, tolerance=1e-7), solved(problem, first={"loosening": 1})
    assert plain.work.steps < tight.work.steps < fine.work.steps
    stiff, euler = solved(problem, integrator="stiff"), solved(problem, integrator="euler", longest=1e-3)
    assert [found.integrator for found in (plain, stiff, euler)] == ["runge-kutta", "stiff", "euler"]
    assert stiff.objective == pytest.approx(32.182, abs=1e-3)
    assert 1e-3 < abs(euler.objective - 32.182) < 0.5
    with pytest.raises(pb.IntegrationError, match="max_steps"):
        solved(problem, max_steps=3)


def test_a_runaway_loses_even_at_the_start():
    model = build({"X": (1, "u*X^2")}, inputs={"u": (1.9, (0, 2))})
    found = solved(stated(model, horizon=1, minimize="(X - 4)^2", vary={"u": pb.Stages(3)}))
    assert np.isnan(found.history["objective"][0])
    assert found.vector.mean() == pytest.approx(0.75, rel=1e-3)


def test_state_limits_hold_a_state_and_the_punishment_keeps_it_away():
    problem = stated(FREE, horizon=1, maximize="x", vary={"u": pb.Stages(4)})
    limits = {"x": {"high": (0.5, 0.6)}}
    assert solved(problem).objective == pytest.approx(2)
    assert solved(problem, state_limits=limits).objective == pytest.approx(0.6, abs=1e-3)
    assert solved(problem, state_limits=limits, punishment=1e3).objective == pytest.approx(0.5, abs=0.01)


def test_sensitivities_match_the_closed_form():
    found = solved(stated(FREE, horizon=1, maximize="10", integral="(t - 0.5)*u", vary={"u": pb.Stages(4)}))
    assert found.objective == pytest.approx(10.5)
    slopes = np.array([3, 1, 1, 3]) / 32 * 4 * 4 / 10.5  # times the bounds' width and the stages
    down, up = found.sensitivities()["u"]
    np.testing.assert_allclose([down, up], [[np.nan, np.nan, *slopes[2:]], [*slopes[:2], np.nan, np.nan]], rtol=1e-6)


@pytest.mark.parametrize("name", shipped("solvers/idp"))
def test_presets_solve_the_ten_stage_problem(name):
    options = IdpOptions.preset(name, restarts=1, second={"stop": 1e-7})
    assert solve_idp(park_ramirez(10), options).objective == pytest.approx(32.182, rel=1e-3)


def test_a_study_has_a_key_for_every_option():
    assert set(section.Spec.model_fields) == {"preset", *(item.name for item in fields(IdpOptions))}
    assert set(section._Step.model_fields) == {item.name for item in fields(Step)}


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_the_threads():
    before, began = threading.active_count(), time.monotonic()

    def interrupt():
        if time.monotonic() > began + 0.3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve_idp(park_ramirez(500), IdpOptions(restarts=3, first={"iterations": 100_000}), is_late=interrupt)
    assert threading.active_count() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": {"iteration": 3}}, "first: unknown setting 'iteration'; did you mean 'iterations'"),
        ({"second": {"random": 0, "pivot": 0}}, "second.random: give at least one"),
        ({"first": NO_SECOND, "second": NO_SECOND}, "at least one iteration"),
        ({"second": {"filter_window": 4}}, "odd"),
        ({"region_rule": "spam"}, "did you mean 'span'"),
        ({"region": float("nan")}, "region: expected a finite"),
        ({"grids": 0}, "grids: expected a whole number"),
        ({"integrator": "euler"}, "longest: Euler"),
        ({"state_limits": {"S": {"low": (0, 1)}}}, "state_limits.S.low"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        IdpOptions(**options)
