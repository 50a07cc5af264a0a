import csv
import functools
import json
import math

import numpy as np
import pytest
from support import ONE_START, cli, cli_json

import pyomo_bio as pb
from pyomo_bio.bench.result import BenchmarkProblem, ranked
from pyomo_bio.bench.run import library_problems

# x' = u with the cost of u^2: the way to x = 1 is cheapest at u = 1, for a cost of 1.
STUDY = """
[model.inputs]
u = { value = 0.5, bounds = [-3, 3] }
[model.states]
x = { initial = 0, rate = "u" }
[batch]
horizon = 1
[optimize]
minimize = 0
integral = "u^2"
path = ["x <= 1.2"]
terminal = ["x >= 1"]
vary = { u = { stages = 2 } }
[solver]
starts = 1
"""


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "ramp.toml"
    path.write_text(STUDY + '[reference]\nsource = "=closed form"\nbest = 1\n')
    return path


def answering(answer, model, **keywords):
    return answer


def trial_of(study, answer, **options):
    (trial,) = pb.benchmark(
        study, methods=(), functions={"mine": functools.partial(answering, answer)}, **options
    ).trials
    return trial


@pytest.mark.parametrize(
    ("answer", "verdict", "objective", "violation", "note"),
    [
        ({"decisions": {"u": [1, 1]}, "objective": 1}, "best", 1, 0, ""),
        ({"decisions": {"u": pb.Profile([0], [1])}}, "best", 1, 0, ""),
        ({"decisions": {"u": [2, 0]}, "objective": 2}, "worse", 2, 0, ""),
        ({"decisions": {"u": [2, 0]}, "objective": 1}, "false success", 2, 0, "claims 1, but"),
        ({"decisions": {"u": [1, 1]}, "objective": math.nan}, "false success", 1, 0, "claims nan"),
        ({"decisions": {"u": [0.9, 0.9]}}, "false success", 0.81, 0.1, "x >= 1 is broken"),
        ({"decisions": {"u": [3, -1]}}, "false success", 5, 0.25, "x <= 1.2 is broken"),
        ({"decisions": {"u": [-1, 3.6]}}, "false success", 5, 0.1, "u[2] is outside"),
        ({"decisions": {"u": [math.nan, 1]}}, "false success", None, None, "not a finite"),
        ({"decisions": {"u": [1, 1]}, "success": False, "message": "gave up"}, "failed", 1, 0, "gave up"),
    ],
)
def test_an_answer_is_judged_by_its_decisions(study, answer, verdict, objective, violation, note):
    trial = trial_of(study, answer)
    assert trial.verdict == verdict
    assert (trial.objective, trial.violation) == pytest.approx((objective, violation), abs=1e-7)
    assert note in trial.note


def test_random_answers_get_the_figures_of_the_closed_form(study):
    feeds = np.random.default_rng(0).uniform(0.3, 1.8, (12, 2))
    functions = {str(k): functools.partial(answering, {"decisions": {"u": u}}) for k, u in enumerate(feeds)}
    for u, trial in zip(feeds, pb.benchmark(study, methods=(), functions=functions).trials, strict=True):
        assert trial.gap == pytest.approx(np.mean(u**2) - 1, abs=1e-7)
        assert (trial.verdict == "false success") == (not 1 <= u.mean() <= 1.2)


def test_decisions_that_cannot_be_integrated_are_a_false_success(study):
    trial = trial_of(study, {"decisions": {"u": [3, 3]}}, set={"model.states.x.rate": "u*(1 + x^2)"})
    assert (trial.verdict, trial.objective) == ("false success", None)


def test_an_optimum_of_zero_is_no_false_success(study):
    changes = {"optimize.terminal": [], "reference.best": 0}
    assert trial_of(study, {"decisions": {"u": [1e-7, 0]}, "objective": 0}, set=changes).verdict == "best"


def test_a_crash_is_one_solvers_failure_and_optimize_itself_is_a_solver(study):
    def crash(model, **keywords):
        raise ZeroDivisionError("oops")

    functions = {"crash": crash, "ours": functools.partial(pb.optimize, method="shooting", solver=ONE_START)}
    result = pb.benchmark(study, methods=(), functions=functions)
    assert [(trial.verdict, trial.note) for trial in result.trials] == [
        ("failed", "ZeroDivisionError: oops"),
        ("best", ""),
    ]
    assert result.summary()[["best", "failed"]].to_numpy().tolist() == [[0, 1], [1, 0]]


def test_without_a_reference_the_best_sound_answer_serves(tmp_path):
    (tmp_path / "own.toml").write_text(STUDY)
    feeds = {"cheat": [0, 0], "good": [1, 1], "poor": [2, 0]}
    functions = {name: functools.partial(answering, {"decisions": {"u": u}}) for name, u in feeds.items()}
    result = pb.benchmark(pb.load_study(tmp_path / "own.toml"), methods=(), functions=functions)
    assert [trial.verdict for trial in result.trials] == ["false success", "best", "worse"]
    assert result.problems[0].best == pytest.approx(1)


def test_the_profile_counts_only_solves_that_reach_the_best_known():
    table = {"a": [(10, 1), (10, 6), (9, 0.1)], "b": [(10, 2), (11, 2), (10, 5)]}
    records = [
        {
            "problem": str(k),
            "solver": solver,
            "seed": 0,
            "success": True,
            "sound": True,
            "objective": value,
            "cpu_seconds": seconds,
        }
        for solver, rows in table.items()
        for k, (value, seconds) in enumerate(rows)
    ]
    result = ranked([BenchmarkProblem(str(k), True, 10, 1e-4, "", "") for k in range(3)], records)
    assert result.profile().to_numpy().tolist() == [["a", 1, 1 / 3], ["a", 3, 2 / 3], ["b", 1, 2 / 3], ["b", 2, 1]]
    assert result.to_frame()["gap"].tolist() == pytest.approx([0, 0, 0.1, 0, -0.1, 0])


def test_saved_solves_serve_only_the_same_study(study, tmp_path):
    def times(**options):
        result = pb.benchmark(study, methods="shooting", workers=pb.Workers(1, tmp_path / "saved"), **options)
        return [trial.seconds for trial in result.trials]

    first = times()
    assert times(seeds=2)[0] == first[0]
    study.write_text(study.read_text().replace('rate = "u"', 'rate = "2*u"'))
    assert times() != first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["shoting"]}, "did you mean 'shooting'"),
        ({"methods": []}, "at least one method"),
        ({"presets": ["patent"]}, "did you mean 'patient'"),
        ({"methods": ["shooting"], "presets": ["patient"]}, "preset of collocation"),
        ({"methods": ["shooting"], "solvers": ["ipopt"]}, "only collocation"),
        ({"functions": {"shooting": print}}, "name of its own"),
        ({"functions": {"mine": lambda model: 0}, "workers": 2}, "top of a module"),
        ({"seeds": 0}, "seeds"),
        ({"set": {"reference.best": math.inf}}, "reference.best"),
        ({"set": {"reference.tolerance": 0}}, "reference.tolerance"),
    ],
)
def test_mistakes_are_refused(study, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.benchmark(study, **options)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "must return"),
        ({"decisions": {"u": [1, 1, 1]}}, "this many values"),
        ({"decisions": {}}, "this many values"),
        ({"decisions": {"u": 1}, "objectiv": 1}, "did you mean 'objective'"),
        ({"decisions": {"u": 1}, "objective": "1"}, "must be a number"),
    ],
)
def test_an_answer_in_the_wrong_form_is_explained(study, answer, message):
    with pytest.raises(pb.InputError, match=f"functions.mine: .*{message}"):
        trial_of(study, answer)


def test_the_command_writes_its_files_and_resumes_with_other_workers(study, tmp_path):
    out = tmp_path / "out"
    arguments = ("bench", study, "--method", "collocation,shooting", "--preset", "warm", "--preset", "patient")
    data = cli_json(*arguments, "--out", out)
    assert [(trial["solver"], trial["verdict"]) for trial in data["trials"]] == [
        ("collocation/warm", "best"),
        ("collocation/patient", "best"),
        ("shooting", "best"),
    ]
    with (out / "trials.csv").open() as file:
        assert [float(row["objective"]) for row in csv.DictReader(file)] == pytest.approx([1, 1, 1], rel=1e-5)
    assert "'=closed form" in (out / "problems.csv").read_text()
    assert (out / "profile.png").stat().st_size
    assert cli(*arguments, "--out", out, "--workers", 2).returncode == 0
    assert json.loads((out / "result.json").read_text()) == data


def test_the_library_has_twelve_problems_with_their_sources():
    references = [pb.load_study(name).section("reference") for name in library_problems()]
    assert len(references) >= 12
    assert all(reference.source and reference.basis and reference.best for reference in references)


def test_published_optima_are_reached():
    result = pb.benchmark(["consecutive_reactions", "bryson_denham"], methods="shooting", set={"solver.starts": 1})
    # Stages cannot beat the published continuous control, so a gap below zero would mean a wrong equation.
    assert [(trial.verdict, trial.gap > 0) for trial in result.trials] == [("best", True)] * 2
