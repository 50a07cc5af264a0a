"""Twenty kinds of fault that users of similar tools have reported. The numbers are the tests' own order."""

import os
import re
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from support import BOTH_METHODS, ONE_START, ROOT, bolus, build, growth, run_of

import pyomo_bio as pb
from pyomo_bio.nlp.ipopt import solve_with_ipopt


def solved(block):
    top = pyo.ConcreteModel()
    top.batch, top.nothing = block, pyo.Objective(expr=0)
    assert solve_with_ipopt(top, {}, 60).converged
    return block


def degrees_of_freedom(block):
    free = [v for v in block.component_data_objects(pyo.Var) if not v.fixed]
    return len(free) - len(list(block.component_data_objects(pyo.Constraint, active=True)))


def test_01_staged_feeds_have_one_free_value_a_stage():
    model = build({"V": (1, "F + G")}, inputs={"F": (0.1, (0, 1)), "G": (0.2, (0, 1))})
    block = model.block(12, elements=12, vary={"F": pb.Stages(4), "G": pb.Stages(4)})
    assert degrees_of_freedom(block) == 8
    for k in range(4):
        block.decisions["F", k].value = k / 10
    assert [pyo.value(block.F[t]) for t in block.t] == [min(t // 3, 3) / 10 for t in block.t]
    assert pyo.value(block.G[0]) == 0.2


@pytest.mark.parametrize("elements", [4, 40])
def test_02_a_given_feed_leaves_nothing_free(elements):
    block = build({"V": (1, "F")}, inputs={"F": 0.1}).block(10, elements=elements)
    assert degrees_of_freedom(block) == 0
    assert solved(block).V[10].value == pytest.approx(2, rel=1e-9)


def test_03_a_named_rate_equals_the_inline_one():
    inline = build({"X": (1, "0.3*S/(1 + S)*X"), "S": (9, "-2*0.3*S/(1 + S)*X")})
    named = build({"X": (1, "r"), "S": (9, "-2*r")})
    named.define("r", "0.3*S/(1 + S)*X")
    assert pb.simulate(named, 8)["X"] == pytest.approx(pb.simulate(inline, 8)["X"], rel=1e-8)
    assert solved(named.block(8)).X[8].value == pytest.approx(solved(inline.block(8)).X[8].value, rel=1e-8)


def test_04_a_step_and_explicit_time_together():
    model = build({"V": (1, "(F + 0.01) + 0.02*exp(0.1*t)")}, inputs={"F": pb.Profile([0, 3], [0.1, 0.3])})
    exact = 1 + 0.3 + 0.3 * 7 + 0.1 + 0.2 * (np.e - 1)
    assert pb.simulate(model, 10)["V"][-1] == pytest.approx(exact, rel=1e-8)
    assert solved(model.block(10, elements=7)).V[10].value == pytest.approx(exact, rel=1e-8)


def test_05_a_state_that_no_rate_mentions():
    model = build({"X": (1, "-X"), "P": (0, 2)})
    assert pb.simulate(model, 5)["P"][-1] == pytest.approx(10)
    assert solved(model.block(5)).P[5].value == pytest.approx(10)


def test_06_awkward_unsorted_sample_times():
    times = np.array([0.37, 1 / 3, 0.3, 0.1 + 0.2, 7.77])
    readings = np.exp(0.3 * times) * [1.01, 0.99, 1.02, 0.98, 1.0]
    order = np.argsort(times)
    fits = [pb.fit(growth(), run_of(times[i], X=readings[i]), ["mu"]) for i in (slice(None), order)]
    assert [fit.verification.method for fit in fits] == ["collocation"] * 2
    assert fits[0].parameters["mu"].value == pytest.approx(fits[1].parameters["mu"].value, rel=1e-9)
    assert fits[0].parameters["mu"].value == pytest.approx(0.3, rel=1e-4)
    assert np.diff(growth().block(8, times=times).t.get_finite_elements()).min() > 0.03


def test_07_ragged_samples_count_real_values_only(tmp_path):
    rows = ["t,X,S,P"]
    for t in range(13):
        x = np.exp(0.2 * t)
        rows.append(f"{t},{x},{30 - 2 * (x - 1) if t in (0, 4, 12) else ''},{0.5 * (x - 1) if t == 12 else ''}")
    (tmp_path / "run.csv").write_text("\n".join(rows))
    model = build({"X": (1, "mu*X"), "S": (30, "-2*mu*X"), "P": (0, "y*mu*X")}, {"mu": 0.1, "y": 1})
    fit = pb.fit(model, pb.read_run(tmp_path / "run.csv"), ["mu", "y"])
    assert fit.observations == 13 + 3 + 1
    assert [item.value for item in fit.parameters.values()] == pytest.approx([0.2, 0.5], rel=1e-5)


def test_08_a_straight_line_has_the_ordinary_covariance():
    times = np.linspace(0, 10, 20)
    readings = 1 + 2 * times + np.random.default_rng(0).normal(0, 0.3, 20)
    model = build({"y": (0.5, "b")}, {"b": 1})
    fit = pb.fit(model, run_of(times, y=readings), ["b", "y"])
    line, covariance = np.polyfit(times, readings, 1, cov=True)
    assert [item.value for item in fit.parameters.values()] == pytest.approx(line, rel=1e-6)
    assert fit.covariance == pytest.approx(covariance, rel=1e-5)
    two = pb.fit(model, run_of([1, 2], y=[3, 5]), ["b", "y"]).parameters["b"]
    assert (two.value, two.stderr, two.interval) == (pytest.approx(2), None, None)
    assert "degrees of freedom" in two.note


def test_09_shared_and_per_run_covariance():
    times, random = np.arange(1.0, 7), np.random.default_rng(1)
    runs = [run_of(times, f"r{x}", X=x * np.exp(0.3 * times) + random.normal(0, 0.05, 6)) for x in (1, 2, 3)]
    fit = pb.fit(growth(), runs, ["mu"], per_run=["X"], measurements={"X": pb.Measurement(sd=0.05)})
    assert list(fit.parameters) == ["mu", "X[r1]", "X[r2]", "X[r3]"]
    mu, *inocula = (item.value for item in fit.parameters.values())
    curve = np.exp(mu * times)
    jacobian = np.column_stack([np.kron(inocula, times * curve), np.kron(np.eye(3), curve[:, None])]) / 0.05
    assert fit.covariance == pytest.approx(np.linalg.inv(jacobian.T @ jacobian), rel=1e-5)


def test_10_a_zero_reading_and_a_broken_start_are_named():
    with pytest.raises(pb.InputError, match=r"run 'b7', column 'X' reads 0 at t = 2"):
        pb.fit(growth(), run_of([1, 2], "b7", X=[1, 0]), ["mu"], measurements={"X": pb.Measurement(relative=0.1)})
    runaway = build({"V": (1, 0.1), "X": (1, "k*X^2")}, {"k": 0.5})
    with pytest.raises(pb.IntegrationError, match=r"run 'b7'.*t = (2|1\.99|2\.00)\d* the state 'X'"):
        pb.fit(runaway, run_of([1, 5], "b7", X=[1, 2]), ["k"], method="shooting", solver=ONE_START)
    collocated = pb.fit(runaway, run_of([1, 5], "b7", X=[1 / 0.9, 2]), ["k"], solver=ONE_START)
    assert collocated.parameters["k"].value == pytest.approx(0.1)  # X = 1/(1 - k t)
    with pytest.raises(pb.IntegrationError, match=r"t = 0 the state 'X'"):
        pb.simulate(build({"V": (0, 1), "X": (1, "1/V")}), 1)


@pytest.mark.parametrize("elements", [1, 5, 48])
def test_11_events_agree_on_any_mesh_and_back_end(elements):
    times, substrate, volume = [24, 30, 48], [2, 12 / 1.1, 12 / 1.1], [1, 1.1, 0.9]
    course, block = (pb.simulate(bolus(), times=times), solved(bolus().block(48, elements=elements, times=times)))
    for name, exact in (("S", substrate), ("V", volume)):
        assert course[name] == pytest.approx(exact, rel=1e-12)
        assert [block.component(name)[t].value for t in times] == pytest.approx(exact, rel=1e-8)
    run, mesh = run_of(times, S=substrate), pb.SolverOptions(elements=elements)
    fit = pb.fit(bolus().with_values(shot=30), run, ["shot"], solver=mesh)
    assert (fit.verification.method, fit.parameters["shot"].value) == ("collocation", pytest.approx(100, rel=1e-6))


def test_12_the_unit_of_a_state_changes_nothing():
    def answers(cells):
        rates = {"X": (0.2 * cells, "(mu*S/(0.5 + S) - F/V)*X"), "V": (1, "F")}
        rates["S"] = (5, f"F*(50 - S)/V - mu*S/(0.5 + S)*X/{cells}")
        model = build(rates, {"mu": (0.3, (0.01, 2))}, {"F": (0.02, (0, 0.2))}, nonnegative=["S"])
        run = run_of([2, 5, 9], X=np.array([0.36, 0.85, 2.6]) * cells)
        fit = pb.fit(model, run, ["mu"])
        best = pb.optimize(fit.model, horizon=16, maximize="X", vary={"F": pb.Stages(2)}, solver=ONE_START)
        assert fit.verification.method == best.verification.method == "collocation"
        estimate = fit.parameters["mu"]
        return [*pb.simulate(model, 16)["X"] / cells, estimate.value, estimate.stderr, best.objective / cells]

    assert answers(1e9) == pytest.approx(answers(1.0), rel=1e-5)
    assert answers(1e-9) == pytest.approx(answers(1.0), rel=1e-5)


def test_13_parameters_that_only_act_together_are_named():
    model = build({"X": (1, "(mu - kd)*X"), "P": (0, "a")}, {"mu": 0.3, "kd": 0.05, "a": 1})
    times = np.arange(1.0, 6)
    fit = pb.fit(model, run_of(times, X=np.exp(0.2 * times), P=[2.1, 3.9, 6, 8.1, 9.9]), ["mu", "kd", "a"])
    for name in ("mu", "kd"):
        assert (fit.parameters[name].stderr, fit.parameters[name].interval) == (None, None)
        assert "mu and kd" in fit.parameters[name].note
    assert fit.parameters["mu"].value - fit.parameters["kd"].value == pytest.approx(0.2, rel=1e-5)
    assert fit.parameters["a"].stderr > 0


@BOTH_METHODS
def test_14_run_out_and_roots_of_zero_stay_clean(method):
    rates = {"X": (0.1, "r"), "S": (10, "-2*r - 0.05*X"), "P": (0, "0.1*r - 0.01*P^0.5")}
    model = build(rates, {"mu": (0.5, (0.01, 2))}, nonnegative=["S", "P"])
    model.define("r", "mu*S/(1e-4 + S)*X")
    course = pb.simulate(model, 60, sensitivities=["mu"])
    for name in rates:
        assert (course[name] >= 0).all()
        assert np.isfinite(course.sensitivities[name]["mu"]).all()
    assert course["X"][-1] == pytest.approx(0.1 + 10 / 2.1, rel=1e-4)
    run = run_of(course.times[::10], X=course["X"][::10], S=course["S"][::10], P=course["P"][::10])
    fit = pb.fit(model.with_values(mu=0.4), run, ["mu"], method=method, solver=ONE_START)
    assert fit.parameters["mu"].value == pytest.approx(0.5, rel=1e-4)


def test_15_a_faster_plant_and_an_impossible_titre():
    model = build({"P": (0, "k*F")}, {"k": 1}, {"F": (0.1, (0, 1))})
    best = pb.optimize(model, horizon=10, maximize="P", vary=["F"], path=["P <= 5"])
    assert best.run_on(model.with_values(k=1.2)).violations == {"P <= 5": pytest.approx(1, rel=1e-5)}
    with pytest.raises(pb.InfeasibleError, match=r"'P >= 50' \(the nearest point found reaches 10\)"):
        pb.optimize(model, horizon=10, minimize="F", vary=["F"], terminal=["P >= 50", "F <= 3"])


def test_16_a_forced_coarse_mesh_is_never_called_optimal():
    with pytest.raises(pb.SolveError, match=r"on 3 elements.*gap to the integrator is \d"):
        pb.load_study("penicillin", {"solver.elements": 3}).run("optimize")


@pytest.mark.parametrize("script", [None, "#!/bin/sh\nexit 127\n"])
def test_17_no_ipopt_on_the_path_is_needed(tmp_path, monkeypatch, script):
    if script:
        (tmp_path / "ipopt").write_text(script)
        (tmp_path / "ipopt").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    monkeypatch.setattr("sysconfig.get_path", lambda *_, **__: str(tmp_path))
    fit = pb.fit(growth(), run_of([1, 2], X=np.exp([0.3, 0.6])), ["mu"])
    assert fit.verification.method == "collocation"
    assert fit.parameters["mu"].value == pytest.approx(0.3, rel=1e-6)
    remedy = "lacks a shared library" if script else "was not found; put an `ipopt` executable on the path"
    with pytest.raises(pb.InputError, match=remedy):
        pb.fit(growth(), run_of([1, 2], X=[1, 2]), ["mu"], solver=pb.SolverOptions(name="ipopt"))


def test_18_the_readme_example_runs_with_no_compiler_and_no_network(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    offline = "import sys\nsys.addaudithook(lambda event, _: event != 'socket.connect' or sys.exit('network'))\n"
    script = offline + example + "\nassert best.verification.status == 'optimal'"
    environment = {**os.environ, "PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_19_nothing_is_substituted_and_the_solver_is_named():
    run = run_of([1, 2], X=[1.3, 1.8])
    with pytest.raises(pb.InputError, match="did you mean 'collocation'"):
        pb.fit(growth(), run, ["mu"], method="colocation")
    with pytest.raises(pb.InputError, match="ma_57"):
        pb.fit(growth(), run, ["mu"], solver=pb.SolverOptions(ipopt={"linear_solver": "ma_57"}))
    for method in ("collocation", "shooting"):
        with pytest.raises(pb.InputError, match="unknown solver 'ipotp'; did you mean 'ipopt'"):
            pb.fit(growth(), run, ["mu"], method=method, solver=pb.SolverOptions(name="ipotp"))
    assert "IPOPT" in pb.fit(growth(), run, ["mu"]).verification.solver
    assert "IPOPT" not in pb.fit(growth(), run, ["mu"], method="shooting").verification.solver


def test_20_states_are_dosed_by_name():
    rates = {"glucose": (1, "-0.1*glucose"), "biomass": (2, "0.1*glucose")}
    finals = []
    for order in (rates, dict(reversed(rates.items()))):
        model = build(order)
        model.event(5, {"glucose": "glucose + 3"})
        finals.append(pb.simulate(model, 10)["glucose"][-1])
    assert finals == pytest.approx([np.exp(-1) + 3 * np.exp(-0.5)] * 2, rel=1e-8)
    with pytest.raises(pb.InputError, match="did you mean 'glucose'"):
        model.event(5, {"glukose": 1})
