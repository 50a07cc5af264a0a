"""Recipes and reports of robust optima, advice and campaigns. All readings are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ONE_START, build, run_of
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app

STUDY = """
[model]
name = "tank"
time_unit = "h"
parameters = { k = { value = 1, bounds = [0.1, 10] } }
inputs = { u = { value = 0.5, bounds = [0, 3], unit = "L/h" } }
states = { x = { initial = 0.1, rate = "k*u", unit = "g" }, v = { initial = 1, rate = "u", unit = "L" } }

[batch]
horizon = 2
samples = { every = 0.5 }

[measurements]
x = { sd = 0.02 }
v = { sd = 0.01 }

[optimize]
maximize = "x"
terminal = ["v <= 2.777"]
vary = { u = { stages = 2 } }

[solver]
starts = 1
"""


def tank():
    """x is k times all that was fed."""
    return build({"x": (0, "k*u")}, {"k": (1, (0, 10))}, {"u": (0.5, (0, 3))})


def fed(recipe):
    table = recipe.to_frame().to_numpy()
    return float((table[:, 1] - table[:, 0]) @ table[:, 2])


def test_a_robust_recipe_is_sampled_again_as_it_is_printed():
    gain = stats.norm(1, 0.1)
    problem = {"horizon": 2, "maximize": "x", "vary": ["u"], "terminal": ["x <= 3"], "solver": ONE_START}
    best = pb.backoff(tank(), {"k": pb.Normal(1, 0.1)}, probability=0.95, samples=4000, threads=1, **problem)
    for resolution in ({}, {"u": 0.25}):
        recipe = pb.make_recipe(best, resolution=resolution)
        (limit,) = recipe.to_frame("limits").to_dict("records")
        assert recipe.verified and limit["state"] == "binds" and gain.cdf(3 / fed(recipe)) >= 0.945
        assert limit["holds (%)"] == pytest.approx(100 * gain.cdf(3 / fed(recipe)), abs=1)
        assert recipe.interval == pytest.approx(fed(recipe) * np.array(gain.interval(0.95)), rel=0.015)
    assert recipe.decisions == {"u": 1.25}


def test_the_recipe_of_advice_is_on_the_batch_own_clock():
    times = np.linspace(0, 0.83, 5)
    run = run_of(times, x=1.3 * times, u=np.ones(5))
    problem = {"horizon": 2, "maximize": "x", "vary": {"u": pb.Stages(3, max_move=0.37)}, "terminal": ["x <= 3.3"]}
    advice = pb.advise(tank(), run, measurements={"x": pb.Measurement(sd=0.01)}, solver=ONE_START, threads=1, **problem)
    recipe = pb.make_recipe(advice, samples=[0.5, 1, 1.5])
    table = recipe.to_frame()
    assert (table["start"].iloc[0], table["end"].iloc[-1]) == (0.83, 2) and set(table["start"]) <= {0.83, 1.33}
    assert recipe.answer[0].startswith("Now, at t = 0.83, ") and abs(table["u"][0] - 1) <= 0.37 + 1e-12
    assert recipe.objective == pytest.approx(1.3 * (0.83 + fed(recipe)), rel=2e-3)
    assert recipe.decisions["u"]([0.4, 0.9]).tolist() == [1, table["u"][0]]
    assert recipe.to_frame("samples")["time"].tolist() == [1, 1.5, 2]


def test_advice_with_nothing_left_to_choose_says_so():
    model = build({"x": (1, "k*x")}, {"k": (1, (0, 10))})
    times = np.linspace(0, 0.8312, 5)
    problem = {"horizon": 2, "maximize": "x", "vary": {"x": pb.Constant((0.5, 1))}, "solver": ONE_START}
    recipe = pb.make_recipe(pb.advise(model, run_of(times, x=np.exp(times)), threads=1, **problem))
    assert recipe.answer[0] == "Now, at t = 0.8312, change nothing, and end the batch at t = 2."


def test_a_batch_that_the_model_cannot_run_gets_its_settings_and_no_forecast():
    model = build({"x": (1, "u*x^2")}, inputs={"u": (1.23456, (0, 3))})
    campaign = pb.Campaign(model, horizon=2, maximize="x", vary=["u"], method="evolutionary")
    request = campaign.ask()[0]
    recipe = pb.make_recipe(request, campaign=campaign)
    assert not recipe.verified and recipe.decisions["u"] == pytest.approx(1.23456, abs=5e-4)
    assert "no forecast" in recipe.answer[1] and "not verified" in recipe.answer[2]
    with pytest.raises(pb.InputError, match="needs the Campaign"):
        pb.make_recipe(request)


def test_probes_keep_their_small_steps_also_that_of_a_free_end():
    vary = {"u": None, "horizon": pb.Constant((10, 15))}
    model = tank().with_values(u=1.23456)
    campaign = pb.Campaign(model, horizon=12.3456, maximize="x", vary=vary, method="evolutionary")
    requests = campaign.ask()
    exact = np.array([list(request.decisions.values()) for request in requests])
    printed = np.array([list(pb.make_recipe(request, campaign=campaign).decisions.values()) for request in requests])
    assert len(requests) == 3 and not np.array_equal(printed, exact)
    assert np.diff(printed, axis=0) == pytest.approx(np.diff(exact, axis=0), rel=0.05)


@pytest.fixture
def command(tmp_path):
    def invoke(*words, extra="", status=0):
        (tmp_path / "study.toml").write_text(STUDY + extra, encoding="utf-8")
        cut = 2 if words[0] == "campaign" else 1
        done = CliRunner().invoke(build_app(), list(map(str, [*words[:cut], tmp_path / "study.toml", *words[cut:]])))
        assert done.exit_code == status, done.output
        return json.loads(done.stdout) if "--json" in words else done.output if status else done.stdout

    return invoke


def test_a_campaign_side_by_side_goes_by_its_printed_recipes(command, tmp_path):
    steps = "[recipe]\nresolution = { u = 0.05 }"
    printed = {}
    for request in command("campaign", "ask", "--count", 2, "--json", extra=steps)["requests"]:
        table = pd.read_csv(tmp_path / f"study.sheets/recipes/batch-00{request['number']}-setpoints.csv")
        feed = pb.Profile(table["start (h)"], table["u (L/h)"])
        sheet = pd.read_csv(request["sheet"])
        added = np.append(0, np.cumsum(feed(sheet["t"][:-1]) * 0.5))
        sheet.assign(x=0.1 + 1.3 * added, v=1 + added).to_csv(request["sheet"], index=False)
        printed[request["number"]] = feed([0, 1]).tolist()
    told = command("campaign", "tell", *sorted(tmp_path.glob("study.sheets/*.csv")), "--json", extra=steps)["batches"]
    assert {batch["number"]: batch["decisions"]["u"]["values"] for batch in told} == printed

    out = tmp_path / "out"
    said = command("campaign", "ask", "--count", 2, "--out", out, extra=steps)
    best = max(told, key=lambda batch: batch["objective"])
    page = (out / "report.html").read_text(encoding="utf-8")
    for text in (said, page.replace("&lt;", "<")):
        assert text.index("Run batches 3 and 4") < text.index("Best so far") < text.index("90% interval of")
        assert f"batch {best['number']}, with {best['objective']:.4g} g measured" in text
        assert "by 2 of 2 batches" in text
    assert page.count('class="recipe"') == 2 and (out / "forecasts.png").exists()
    assert (out / "batch-003-u.csv").exists() and (out / "recipes/batch-004.xlsx").exists()
    # A batch's recipe stays the same while another one finishes.
    before = (out / "recipes/batch-004.html").read_text(encoding="utf-8")
    pd.DataFrame({"t": [1, 2], "x": [1.0, 1.9], "v": [1.7, 2.4]}).to_csv(out / "batch-003.csv", index=False)
    assert command("campaign", "tell", out / "batch-003.csv", extra=steps).startswith("Recorded batch 3 (1.9 g)")
    command("campaign", "ask", "--count", 2, "--json", extra=steps)
    assert (tmp_path / "study.sheets/recipes/batch-004.html").read_text(encoding="utf-8") == before


def test_a_mistake_in_the_table_is_refused_before_the_solve(command):
    assert "recipe.resolution" in command("optimize", extra="[recipe]\nresolution = { w = 1 }", status=2)


def test_a_fault_in_the_recipe_does_not_lose_the_optimum(command, monkeypatch):
    monkeypatch.setattr("pyomo_bio.study.sections.recipe.make_recipe", lambda *_, **__: 1 / 0)
    said = command("optimize")
    assert said.startswith("There is no rounded recipe") and "decision" in said and "1.877 g" in said


def test_the_files_are_written_although_the_output_was_closed_early(command, monkeypatch, tmp_path):
    def closed(report):
        raise SystemExit(1)  # as Rich does on a broken pipe

    monkeypatch.setattr("pyomo_bio.report.console.show", closed)
    command("optimize", "--out", tmp_path / "out", status=1)
    assert (tmp_path / "out/recipe.html").is_file()
