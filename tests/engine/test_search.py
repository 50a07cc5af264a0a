import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from support import ONE_START, build, growth, run_of

import pyomo_bio as pb
from pyomo_bio import clock
from pyomo_bio.engine import solve as solving
from pyomo_bio.engine.quadratic import QuadraticProgram
from pyomo_bio.engine.solve import solve
from pyomo_bio.model.decisions import Constant, Stages
from pyomo_bio.native.library import CACHE_VARIABLE, Library
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget


def test_limits_that_are_out_of_reach_of_the_first_linearization():
    # Accelerating at 1 for three quarters of the time and braking at 3 covers 3 T^2 / 8.
    model = build({"x": (0, "T*v"), "v": (0, "T*a")}, {"T": 1}, {"a": (0, (-3, 1))})
    limits = {"path": ["0 <= x <= 150", "v >= 0"], "terminal": ["x == 100", "v == 0"]}
    operation = Operation(model, pb.Problem(horizon=1, minimize="T", vary={"a": Stages(20), "T": Constant()}, **limits))
    assert solve(operation.program(), "shooting").objective == pytest.approx(np.sqrt(800 / 3), rel=1e-5)


@given(seed=st.integers(0, 999))
def test_a_quadratic_program_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    root, gradient, jacobian = random.normal(size=(6, 4)), random.normal(size=4), random.normal(size=(9, 4))
    curvature, excess = root.T @ root, -jacobian @ random.uniform(-1, 1, 4) - random.uniform(0, 1, 9)
    x, multipliers, _ = QuadraticProgram(curvature, gradient, jacobian, -np.ones(4), np.ones(4)).solve(excess)

    def cost(x):
        return gradient @ x + x @ curvature @ x / 2

    limits = LinearConstraint(jacobian, ub=-excess)
    theirs = minimize(cost, np.zeros(4), method="SLSQP", bounds=[(-1, 1)] * 4, constraints=limits, tol=1e-12)
    assert cost(x) == pytest.approx(theirs.fun, abs=1e-6)
    assert (excess + jacobian @ x).max() < 1e-9
    assert multipliers @ (excess + jacobian @ x) == pytest.approx(0, abs=1e-6)
    inside = np.abs(x) < 1 - 1e-9
    assert (gradient + curvature @ x + multipliers @ jacobian)[inside] == pytest.approx(0, abs=1e-3)


def test_a_quadratic_program_with_contradicting_rows_has_no_answer_and_prints_nothing(capfd):
    program = QuadraticProgram(np.eye(2), np.ones(2), np.array([[1.0, 1], [-1, -1]]), -np.ones(2), np.ones(2))
    assert program.solve(np.array([0.1, 0.1])) is None
    assert program.solve(np.array([-0.5, 0.5]))[0] == pytest.approx([0.25, 0.25])  # the two rows of an equality
    assert capfd.readouterr() == ("", "")


def test_a_good_start_is_not_lost_on_a_curved_limit():
    """Growth with overflow, and an induction whose time may vary. Hand-written collocation gives 15.391."""
    states = {
        "X": (0.2, "(mu - F/V)*X"),
        "S": (10, "F/V*(400 - S) - (mu/0.48 + 0.03 + 2*qa)*X"),
        "A": (0, "qa*X - F/V*A"),
        "I": (0, "-F/V*I"),
        "R": (0, "1.2*(I/(0.03 + I) - R)"),
        "P": (0, "0.12*R*mu*X - (0.02 + F/V)*P"),
        "V": (1.5, "F"),
    }
    model = build(states, {"t_ind": (10, (1, 28))}, {"F": (0, (0, 0.3))})
    model.define("mu", "0.55*S/(0.05 + S + S^2/150)*(1 - 0.7*R)*6/(6 + A)")
    model.define("qa", "0.5*mu^5/(0.3^4 + mu^4)")
    model.event("t_ind", {"I": 0.5})
    vary = {"F": pb.Stages(10), "t_ind": pb.Constant()}
    feed = pb.Profile(range(0, 30, 3), [0, 0.0017, 0.02, 0.019, 0.016, 0.029, 0.041, 0.055, 0.072, 0.081])
    problem = pb.Problem(horizon=30, maximize="P*V", path="mu*X <= 6", terminal="V <= 2.5", vary=vary)
    best = pb.optimize(model.with_values(F=feed, t_ind=8), problem=problem, method="shooting", solver=ONE_START)
    assert best.objective == pytest.approx(15.391, abs=2e-3)


def tracking():
    """The least cost is tanh(1) = 0.7616 without stages, and the model's own input costs 1."""
    model = build({"x": (1, "u")}, inputs={"u": (0, (-5, 5))})
    return model, {"horizon": 1, "minimize": 0, "integral": "x^2 + u^2", "vary": {"u": pb.Stages(10)}}


def test_the_global_searchs_point_wins_if_the_descents_lose_it(monkeypatch):
    def astray(nlp, *_):
        return nlp.at(nlp.program.guess, True)

    monkeypatch.setattr(solving, "search", astray)
    monkeypatch.setattr(solving, "descend", astray)
    model, problem = tracking()
    best = pb.optimize(model, method="shooting", **problem)
    assert (best.verification.method, best.objective) == ("idp", pytest.approx(0.7621, abs=2e-3))


@pytest.mark.parametrize("looks", [1, 3, 5])
def test_a_time_limit_returns_the_best_verified_point_so_far(monkeypatch, looks):
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(ticks))  # a second passes at each look at the clock
    model, problem = tracking()
    best = pb.optimize(model, path="x >= 0.7", solver=pb.SolverOptions(starts=1, time_limit=looks), **problem)
    assert best.verification.status == "feasible"
    assert f"time limit of {looks} s" in best.verification.note
    assert not best.run_on(model).violations
    assert best.objective == pytest.approx(1) if looks == 1 else best.objective < 0.95


def test_a_guess_is_no_answer_to_a_fit_that_ran_out_of_time():
    with pytest.raises(pb.SolveError, match="time limit of 1e-09 s"):
        pb.fit(growth(), run_of([1, 2], X=[2, 4]), ["mu"], solver=pb.SolverOptions(time_limit=1e-9))


def test_compiling_does_not_count_against_a_time_limit(monkeypatch, tmp_path):
    seconds = [1.0]

    def slowly():
        seconds[0] += 100
        return "define void @nothing() { ret void }"

    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: seconds[0]))
    monkeypatch.setattr(clock, "_pauses", (0.0, None))
    budget = Budget("test", 4)
    Library("test", "nothing", slowly)
    seconds[0] += 1
    assert budget.left == 3
