"""Warnings travel from a fit to all that is built on it, and no table that changes the model is ignored in silence."""

import json

import numpy as np
import pytest
from support import ONE_START, build, run_of
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app

TIMES = np.linspace(0.1, 2, 30)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(TIMES))
MEASURED = {"measurements": {"P": pb.Measurement(sd=0.01)}}
QUICK = {"method": "shooting", "solver": ONE_START}
PROBLEM = pb.Problem(horizon=1, maximize="P", vary=["u"])


def line():
    return build({"P": (0, "a*b*u - u^2")}, {"a": (1.5, (0.1, 5)), "b": (1, (0.1, 5))}, {"u": (1, (0.1, 2))})


def kinds(result):
    assert [item["message"] for item in result.to_dict()["warnings"]] == list(map(str, result.warnings))
    return {item.kind: item.names for item in result.warnings}


def test_a_wrong_structure_reaches_every_result_until_a_fit_clears_it():
    bent = run_of(TIMES, P=TIMES + 0.2 * TIMES**2 + NOISE)
    fit = pb.fit(line(), bent, ["a"], **MEASURED, **QUICK)
    for result in (
        fit,
        fit.predict(),
        pb.simulate(fit.model.with_values(u=0.5), 1),
        pb.optimize(fit.model, problem=PROBLEM, **QUICK),
        pb.propagate(line(), fit, 1, method="covariance"),
        pb.robust_optimize(line(), fit, problem=PROBLEM, samples=100, **QUICK),
        pb.posterior(line(), bent, ["a"], **MEASURED),
    ):
        assert kinds(result) == {"structure": ("P",)}
        assert "Warning: The model" in result._repr_html_()
    assert kinds(pb.fit(fit.model, run_of(TIMES, P=TIMES + NOISE), ["a"], **MEASURED, **QUICK)) == {}


def test_undetermined_parameters_stay_flagged_through_a_fit_of_others():
    straight = run_of(TIMES, P=TIMES + NOISE)
    fit = pb.fit(line(), straight, ["a", "b"], **MEASURED, **QUICK)
    assert kinds(pb.simulate(fit.model, 1)) == {"undetermined": ("a", "b")}
    assert fit.warnings[0] in pb.fit(fit.model, straight, ["P"], **MEASURED, **QUICK).warnings


STUDY = """
[model]
parameters = { k = { value = 0.1, bounds = [0.01, 5] }, c = 1 }
inputs.u = { value = 0.5, bounds = [0.1, 3] }
definitions.r = "k*S"
states = { S = { initial = 0.1, rate = "c*u" }, P = { initial = 0, rate = "r" } }
[plant]
use = "model"
definitions.r = "S/(1 + S)"
[batch]
horizon = 2
samples = [2]
[measurements]
S = { sd = 0.002 }
P = { sd = 0.002 }
[[runs]]
data = "run.csv"
set = { u = 1 }
[fit]
estimate = ["k"]
method = "shooting"
[optimize]
maximize = "P - 0.2*S"
vary = { u = {} }
method = "shooting"
[solver]
starts = 1
"""
HYBRID = "[hybrid]\nmethod = 'integral'\nrates.r = { inputs = ['S'], bounds = [0, 1], units = 3 }\n"


def product(u, t):
    return t - np.log((1.1 + u * t) / 1.1) / u


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    rows = [f"{t},{0.1 + t},{product(1, t) + noise / 5}" for t, noise in zip(TIMES, NOISE, strict=True)]
    (folder / "run.csv").write_text("\n".join(["t,S,P", *rows]))
    (folder / "plain.toml").write_text(STUDY)
    (folder / "hybrid.toml").write_text(STUDY + HYBRID + "[uncertain]\nc = { normal = [1, 0.01] }\n")
    return folder


@pytest.fixture(scope="module")
def hybrid(folder):
    return pb.load_study(folder / "hybrid.toml")


def test_simulate_says_that_it_did_not_fit_and_does_so_on_request(folder):
    done = CliRunner().invoke(build_app(), ["simulate", str(folder / "plain.toml")])
    assert "Warnings" in done.stdout and "[fit] is not applied" in done.stdout
    fitted = pb.load_study(folder / "plain.toml", {"simulate.fitted": True}).run("simulate")
    assert fitted.model.value_of("k") > 0.3 and kinds(fitted) == {"structure": ("P",)}


def test_tasks_plan_with_the_learned_rate_or_say_that_they_do_not(hybrid):
    simulated = hybrid.run("simulate")
    assert simulated["P"][-1] == pytest.approx(product(0.5, 2), rel=0.02)
    assert kinds(simulated)["unused table"] == ("fit",)
    robust = hybrid.run("robust")
    assert robust.objective == pytest.approx(robust.run_on(hybrid.plant).objective, rel=0.02)
    assert kinds(hybrid.run("fit"))["unused table"] == ("hybrid",)


def test_a_batch_beyond_the_data_is_flagged(hybrid):
    model = hybrid.learned_model()
    assert "extrapolation" not in kinds(pb.simulate(model, 2))
    assert kinds(pb.simulate(model, 2, set={"u": 3}))["extrapolation"] == ("r",)


def test_saved_rates_keep_their_warnings(folder, tmp_path):
    learned = pb.load_study(folder / "hybrid.toml", {"hybrid.rates.r.bounds": [0, 0.4]}).run("hybrid")
    learned.save(path := tmp_path / "learned.json")
    study = pb.load_study(folder / "plain.toml", {"model.learned": str(path)})
    assert "structure" in kinds(learned) and json.loads(path.read_text())["format"] == 1
    assert study.model.warnings == pb.load_rates(pb.load_study(folder / "plain.toml").model, path).warnings
    assert study.model.warnings == learned.warnings
