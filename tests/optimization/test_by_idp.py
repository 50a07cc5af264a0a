from dataclasses import replace

import numpy as np
import pytest
from support import build, cli, cli_json, shared

import pyomo_bio as pb
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.kernels import vector
from pyomo_bio.native.library import CACHE_VARIABLE
from pyomo_bio.optimization import idp_lead
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget

ONE = IdpOptions(restarts=1, hops=0)


def cart():
    return build({"x": (0, "v"), "v": (0, "u")}, inputs={"u": (0, (-1, 1))})


@pytest.mark.parametrize(
    ("stages", "q", "known"), [(10, 2, 32.182), (15, 0.5, 32.290), (25, 2, 32.549), (50, 2, 32.701)]
)
def test_the_search_reaches_the_best_known_optimum(stages, q, known):
    study = pb.load_study("park_ramirez", {"optimize.vary.q.stages": stages, "model.inputs.q": q})
    best = study.run("optimize", method="shooting")
    assert best.objective == pytest.approx(known, abs=1e-3)
    assert best.verification.phases[0].name == "idp"
    assert best.verification.solver.startswith("IDP, then ")


def test_the_default_passes_the_optimum_at_which_gradients_stop():
    path = shared("cases/two_optima.toml")
    local = pb.load_study(path, {"solver.starts": 1}).run("optimize", method="shooting")
    best = pb.load_study(path).run("optimize")
    assert (local.objective, best.objective) == pytest.approx((0.2444, 0.1332), abs=1e-4)
    assert best.verification.method == "collocation"


def test_equalities_a_path_limit_and_a_free_horizon():
    vary = {"u": pb.Stages(5), "horizon": pb.Constant((0.5, 10))}
    limits = {"path": ["v <= 0.5"], "terminal": ["x == 1", "v == 0"]}
    best = pb.optimize(cart(), horizon=5, minimize="t", vary=vary, method="idp", idp=ONE, **limits)
    assert best.horizon == pytest.approx(2.5, rel=1e-3)
    assert not any(status.broken for status in best.limits)


def test_a_limit_holds_between_the_integrators_steps():
    best = pb.load_study("yeast", {"idp.restarts": 1, "idp.hops": 0}).run("optimize", method="idp")
    assert (best.verification.method, best.verification.solver) == ("idp", "IDP")
    assert best.objective >= 17.1
    assert pb.simulate(best.model, times=np.linspace(0, 12, 5001))["E"].max() <= 1.0001


def test_a_stiff_model():
    changes = {"optimize.vary": {"F": {"stages": 6}}, "model.inputs.S0": 54.725}
    best = pb.load_study("penicillin", changes).run("optimize", method="idp")
    assert best.idp.integrator == "stiff"
    assert best.objective > 592.46  # the best constant feed
    assert not best.limits[0].broken


def test_two_inputs():
    # The least effort u^2 + 4 w^2 that moves x by 1 shares the work 4 to 1.
    model = build({"x": (0, "u + w")}, inputs={"u": (0, (-2, 2)), "w": (0, (-2, 2))})
    problem = {"minimize": 0, "integral": "u^2 + 4*w^2", "terminal": "x == 1"}
    best = pb.optimize(model, horizon=1, vary={"u": pb.Stages(4), "w": pb.Stages(3)}, method="idp", idp=ONE, **problem)
    assert best.objective == pytest.approx(0.8, rel=1e-4)
    assert best.decisions["w"].values == pytest.approx([0.2] * 3, abs=0.01)


@pytest.mark.parametrize("trigger", [False, True])
def test_a_rate_that_jumps_or_an_event_on_a_state(trigger):
    # Production starts once x is 1. Reaching it at time T costs 1/T and earns 4 (2 - T): best at T = 0.5.
    model = build(
        {"x": (0, "u"), "I": (0, 0), "P": (0, "4*I" if trigger else "4 if x > 1 else 0")}, inputs={"u": (1, (0, 4))}
    )
    if trigger:
        model.event(when="x >= 1", set={"I": 1})
    best = pb.optimize(model, horizon=2, maximize="P", integral="-u^2", vary={"u": pb.Stages(4)}, method="idp")
    assert best.objective == pytest.approx(4, abs=0.01)


def test_the_time_of_an_event_as_a_decision():
    model = build({"X": (1, "(1 - I)*X"), "P": (0, "I*X"), "I": (0, 0)}, inputs={"induce": (1, (0, 5))})
    model.event("induce", {"I": 1})
    best = pb.optimize(model, horizon=5, maximize="P", vary=["induce"], method="idp", idp=ONE)
    assert (best.decisions["induce"], best.objective) == pytest.approx((4, np.exp(4)), rel=2e-3)


@pytest.mark.parametrize("method", ["idp", "collocation"])
def test_moved_edges_and_jumps_reach_the_result(method):
    model = build({"x": (0, "u")}, inputs={"u": (0, (-2, 2))})
    options = IdpOptions(restarts=1, discontinuous=True, second={"lengths": 0.5})
    problem = {"minimize": 1, "integral": "(u - (t if t < 0.4 else t - 1))^2", "vary": {"u": pb.Stages(2, "linear")}}
    best = pb.optimize(model, horizon=1, method=method, idp=options, **problem)
    assert best.decisions["u"].times == pytest.approx([0, 0.4, 0.4, 1], abs=2e-3)
    assert best.run_on(model).objective == pytest.approx(1, abs=1e-3)


def test_idp_alone_raises_what_it_cannot_verify():
    problem = {"horizon": 1, "maximize": "x", "vary": {"u": pb.Stages(2)}, "method": "idp"}
    with pytest.raises(pb.InfeasibleError, match="x >= 3"):
        pb.optimize(cart(), terminal="x >= 3", idp=ONE, **problem)
    with pytest.raises(pb.SolveError, match=r"independent integration gives 0\.5"):
        pb.optimize(cart(), idp=replace(ONE, integrator="euler", longest=0.1), **problem)
    with pytest.raises(pb.SolveError, match="time limit"):
        pb.optimize(cart(), terminal="x >= 3", solver=pb.SolverOptions(time_limit=1e-9), **problem)
    with pytest.raises(pb.SolveError, match="'u' grows"):
        pb.optimize(build({"x": (0, "u")}, inputs={"u": 1}), **problem)


def test_what_idp_cannot_take_is_left_to_the_gradient_search(monkeypatch, tmp_path):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr(vector, "MAX_INSTRUCTIONS", 10)
    problem = {"horizon": 1, "maximize": "x", "vary": {"u": pb.Stages(2)}}
    best = pb.optimize(cart(), method="shooting", **problem)
    assert best.objective == pytest.approx(0.5)
    assert best.verification.phases[0].outcome.startswith("left out: the model is too large")
    with pytest.raises(pb.InputError, match=r"too large.*use the default method"):
        pb.optimize(cart(), method="idp", **problem)


def test_a_model_that_is_slow_to_compile_gets_no_lead():
    model = build({"x": (0, "a + b + c")}, inputs={"u": (0, (0, 1))})
    for name, equation in zip("abc", ("a^3 + a == u + b", "b^3 + b == x + c/2", "exp(c) == 2 - a/4"), strict=True):
        model.algebraic(name, 0.5)
        model.equation(name, equation)
    best = pb.optimize(model, method="shooting", horizon=1, maximize="x", vary={"u": pb.Stages(2)})
    assert best.verification.phases[0].outcome == "left out: the model would take too long to compile"


def test_hints_for_many_stages_come_from_fewer():
    operation = Operation(cart(), pb.Problem(horizon=2, maximize="x - v", vary={"u": pb.Stages(2000)}))
    lead = idp_lead._Lead(operation, 0, Budget("the lead", 600), None)
    hint = lead.program.values(lead.go_on()[0])["u"]
    assert (hint[:950].mean(), hint[1050:].mean()) == pytest.approx((1, -1), abs=0.02)


def test_the_command():
    settings = ["--set", "optimize.vary.q.stages=10", "--set", "idp.preset=thesis", "--set", "idp.second.iterations=30"]
    report = cli_json("optimize", "park_ramirez", "--method", "idp", *settings)
    assert (report["method"], report["solver"], report["idp"]["work"]["iterations"]) == ("idp", "IDP", 70)
    assert report["objective"] == pytest.approx(32.182, rel=1e-3)
    refused = cli("optimize", "park_ramirez", "--set", "idp.second.pivot=-1")
    assert refused.returncode == 2
    assert "idp.second.pivot" in refused.stderr


def test_the_search_can_be_plotted_and_tabled():
    best = pb.optimize(
        cart(), horizon=1, maximize="x", path="v <= 0.5", vary={"u": pb.Stages(2)}, method="idp", idp=ONE
    )
    assert best.idp.to_frame()["objective"].iloc[-1] == pytest.approx(0.375, rel=1e-3)
    assert len(best.idp.plot().axes) == 2
