"""Advice for a running batch, against closed forms and SciPy. All runs are simulated."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from support import ONE_START, build, run_of
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app

TIMES = np.linspace(0, 1, 6)
EXACT_START = {"solver": ONE_START, "threads": 1}


def tank(gain=1.0):
    """x is the gain times all that was fed, which is v."""
    return build({"x": (0, "k*u"), "v": (0, "u")}, {"k": (gain, (0, 10))}, {"u": (0.5, (0, 3))})


def advise_tank(run, model=None, sd=0.05, **options):
    problem = {"horizon": 2, "maximize": "x", "vary": {"u": pb.Stages(4)}, "measurements": {"x": pb.Measurement(sd=sd)}}
    return pb.advise(model or tank(), run, **{**problem, **EXACT_START, **options})


def test_the_estimate_the_plan_and_the_interval_are_those_of_bayes_rule():
    readings = 1.3 * TIMES + np.random.default_rng(0).normal(0, 0.05, 6)
    run = run_of(TIMES, x=readings, u=np.ones(6))
    advice = advise_tank(run, uncertain={"k": pb.Normal(1, 0.2)}, terminal=["x <= 3"])
    precision = 1 / 0.2**2 + TIMES @ TIMES / 0.05**2
    gain = stats.norm((1 / 0.2**2 + TIMES @ readings / 0.05**2) / precision, precision**-0.5)
    assert (advice.parameters["k"].value, advice.parameters["k"].sd) == pytest.approx(
        (gain.mean(), gain.std()), rel=1e-3
    )
    assert advice.states["x"].sd == pytest.approx(gain.std(), rel=1e-3)
    profile = advice.decisions["u"]
    assert profile.times == pytest.approx([0, 1, 1.5])
    fed = np.diff([*profile.times, 2]) @ profile.values
    assert 0.95 <= gain.cdf(3 / fed) <= 0.97
    assert advice.limits[0].probability == pytest.approx(gain.cdf(3 / fed), abs=0.015)
    assert advice.interval == pytest.approx(fed * np.array(gain.interval(0.95)), abs=0.2 * fed * gain.std())
    forecast = advice.forecast([1, 2], outputs=["x"])
    assert forecast.mean["x"] == pytest.approx([gain.mean(), fed * gain.mean()], rel=3e-3)
    assert not advice.warnings


def test_a_lost_limit_gets_the_least_bad_plan_and_the_others_are_kept():
    run = run_of(TIMES, x=2 * TIMES, u=np.full(6, 2.0))
    overfilled = advise_tank(run, terminal=["v <= 1.5"])
    assert overfilled.limits[0].broken
    assert overfilled.limits[0].probability == 0
    assert overfilled.limits[0].value == pytest.approx(2, abs=1e-3)
    assert "can no longer be kept" in overfilled.to_dict()["warnings"][0]["message"]
    # The target is out of reach within the vessel, and the vessel comes first.
    short = advise_tank(run_of(TIMES, x=0.5 * TIMES, u=np.ones(6)), sd=0.005, terminal=["x >= 1.8", "v <= 2"])
    assert [item.broken for item in short.limits] == [True, False]
    assert short.objective == pytest.approx(1, rel=0.01)


def test_a_batch_beyond_a_path_limit_is_brought_back_at_once():
    model = build({"x": (0, "k*u - x")}, {"k": (1, (0, 10))}, {"u": (0.5, (0, 3))})
    run = run_of(TIMES, x=2 * (1 - np.exp(-TIMES)), u=np.full(6, 2.0))
    advice = advise_tank(run, model, sd=0.005, path=["x <= 1"], vary={"u": pb.Stages(8)})
    assert advice.limits[0].broken and advice.limits[0].passed_already
    assert advice.inputs["u"] < 0.1  # without feed, x needs the whole first stage to fall from 1.26 to 1
    assert advice.objective == pytest.approx(1, abs=0.03)


def test_a_lost_path_limit_does_not_stretch_a_batch_whose_end_is_free():
    model = build({"x": (0, "k*u - x"), "v": (0, "u")}, {"k": (1, (0, 10))}, {"u": (0.5, (0, 3))})
    run = run_of(TIMES, x=2 * (1 - np.exp(-TIMES)), u=np.full(6, 2.0))
    vary = {"u": pb.Stages(8), "horizon": pb.Constant((1, 10))}
    problem = {"maximize": None, "minimize": "t", "path": ["x <= 1"], "terminal": ["v >= 3"], "vary": vary}
    advice = advise_tank(run, model, sd=0.002, plan={"u": 1, "horizon": 3}, **problem)
    # At best: no feed for ln 1.26 = 0.23, and then u = 1 for one unit of time. The stages cost a little.
    assert 2.15 < advice.horizon < 2.35
    assert [item.broken for item in advice.limits] == [True, False]


def test_what_is_past_stays_and_doses_times_and_the_end_are_still_decided():
    """The yield is x - t^2/2 - dose^2/2, less the start's cost; and x grows at the rate k once it is switched on."""
    parameters = {"k": (1, (0, 10)), "dose": (0.5, (0, 5)), "on": (0.7, (0, 3)), "early": (0.1, (0, 2))}
    model = build({"x": (1, "k if t >= on else 0"), "y": (0, "k")}, parameters)
    model.event(0.5, {"x": "x + early"})
    model.event(1.2, {"x": "x + k*dose"})
    vary = {"dose": None, "on": None, "early": None, "x": pb.Constant((0, 2)), "horizon": pb.Constant((1.3, 5))}
    plan = {"dose": 1, "on": 1.1, "early": 0.3, "x": 2, "horizon": 1.5}
    advice = pb.advise(
        model,
        run_of(TIMES, y=2 * TIMES),
        measurements={"y": pb.Measurement(sd=1e-3)},
        horizon=2,
        maximize="x - dose^2/2 - early^2",
        integral="-t",
        vary=vary,
        plan=plan,
        estimate=["k"],
        **EXACT_START,
    )
    assert advice.decisions == pytest.approx({"dose": 2, "on": 1, "early": 0.3, "x": 2, "horizon": 2}, rel=2e-3)
    assert advice.objective == pytest.approx(2 + 0.3 + 2 * 1 + 4 - 2 - 0.09 - 2, rel=2e-3)
    assert advice.old_plan.objective == pytest.approx(2 + 0.3 + 2 * 0.4 + 2 - 0.5 - 0.09 - 1.125, rel=2e-3)
    assert "too late to change early, x" in advice.notes[-1]


def test_feed_that_is_still_in_the_line_counts():
    model = build({"x": (0, "k*arriving")}, {"k": (1, (0, 10))}, {"u": (0.5, (0, 3))})
    model.input("arriving", "u*(1 + t)", delay=0.4)
    run = run_of(TIMES, x=[0, 0, 0, 0.22, 0.48, 0.78], u=[1, 1, 1, 1, 3, 3])
    advice = advise_tank(run, model, sd=1e-4, vary={"u": pb.Stages(1, bounds=(2, 2))}, plan={"u": 2})
    sent = np.diff(np.array([0, 0.8, 1, 1.6]) + np.array([0, 0.8, 1, 1.6]) ** 2 / 2) @ [1, 3, 2]
    assert advice.objective == pytest.approx(sent, rel=1e-3)


def test_a_slip_in_one_reading_is_set_aside_and_an_unstated_noise_is_estimated():
    times = np.linspace(0, 1, 41)
    readings = 1.3 * times + np.random.default_rng(1).normal(0, 0.004, 41)
    readings[20] *= 10
    advice = advise_tank(run_of(times, x=readings, u=np.ones(41)), measurements={"x": pb.Measurement()})
    assert advice.parameters["k"].value == pytest.approx(1.3, abs=0.004)
    assert advice.parameters["k"].sd == pytest.approx(0.004 / np.linalg.norm(times), rel=0.4)
    assert any("t = 0.5" in note and "set aside" in note for note in advice.notes)
    assert not advice.warnings


def test_the_state_follows_readings_that_the_model_cannot_and_the_result_warns():
    times = np.linspace(0, 1, 21)
    model = build({"x": (1, "k*u")}, {"k": (1, (0, 10))}, {"u": (0.5, (0, 3))})
    course = 1 + np.minimum(times, 0.5)  # it stalls halfway
    advice = advise_tank(run_of(times, x=course, u=np.ones(21)), model, sd=0.005)
    assert advice.states["x"].value == pytest.approx(1.5, abs=0.01)
    assert [item.kind for item in advice.warnings] == ["structure"]


STUDY = """
[model.parameters]
mu = { value = 0.4, bounds = [0.05, 2] }
Y = { value = 0.5, bounds = [0.1, 1] }
[model.inputs]
F = { value = 0.02, bounds = [0, 0.3] }
[model.states]
X = { initial = 1, rate = "(mu*S/(1 + S) - F/V)*X" }
S = { initial = 2, rate = "F/V*(100 - S) - mu*S/(1 + S)*X/Y", nonnegative = true }
V = { initial = 1, rate = "F" }
[batch]
horizon = 8
[measurements]
X = { sd = 0.01 }
S = { sd = 0.02 }
[optimize]
maximize = "X*V"
path = ["S <= 5"]
vary = { F = { stages = 4 } }
[solver]
starts = 1
"""


def plant(edges, feeds, times):
    """(3, times), by SciPy, with mu = 0.46 and Y = 0.44."""

    def rates(t, y, feed):
        growth = 0.46 * y[1] / (1 + y[1]) * y[0]
        return [growth - feed / y[2] * y[0], feed / y[2] * (100 - y[1]) - growth / 0.44, feed]

    state, course = [1, 2, 1], np.empty((3, len(times)))
    for start, end, feed in zip(edges, edges[1:], feeds, strict=False):
        part = solve_ivp(rates, (start, end), state, args=(feed,), rtol=1e-7, dense_output=True)
        inside = (times >= start) & (times <= end)
        course[:, inside], state = part.sol(times)[:, inside], part.y[:, -1]
    return course


def test_the_command_reads_a_growing_log_and_comes_near_the_plants_own_best(tmp_path):
    times, noise = np.arange(17) / 4, np.random.default_rng(2).normal(size=(2, 17))
    feeds = np.where(times < 1, 0.02, np.where(times < 2, 0, 0.03))
    biomass, substrate = plant([0, 1, 2, 4], [0.02, 0, 0.03], times)[:2] + noise * [[0.01], [0.02]]
    rows = [f"{t},{x:.3f},,{feed}" for t, x, feed in zip(times, biomass, feeds, strict=True) if not 2 < t < 3]
    rows += [f"{t},,{s:.3f}," for t, s in zip(times[:-2:2], substrate[:-2:2], strict=True)]  # back from the lab
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "log.csv").write_text("\n".join(["t,X,S,F", *rows, "4.25,3"]))
    words = ["advise", tmp_path / "study.toml", tmp_path / "log.csv", "--json", "--out", tmp_path / "out"]
    done = CliRunner().invoke(build_app(), list(map(str, words)))
    assert done.exit_code == 0, done.output
    advice = json.loads(done.stdout)
    assert advice["time"] == 4
    assert advice["decisions"]["F"]["times"] == [0, 1, 2, 4, 6]
    assert advice["decisions"]["F"]["values"][:3] == pytest.approx([0.02, 0, 0.03])

    def outcome(rest):
        biomass, substrate, volume = plant([0, 1, 2, 4, 6, 8], [0.02, 0, 0.03, *rest], np.linspace(4, 8, 41))
        return biomass[-1] * volume[-1], 5 - substrate

    limit = {"type": "ineq", "fun": lambda rest: outcome(rest / 20)[1]}
    options = {"bounds": [(0, 6)] * 2, "constraints": limit, "options": {"eps": 1e-4, "ftol": 1e-4}}
    best = -optimize.minimize(lambda rest: -outcome(rest / 20)[0], [1, 2], method="SLSQP", **options).fun
    earned, room = outcome(advice["decisions"]["F"]["values"][3:])
    assert earned >= 0.99 * best
    assert room.min() >= 0
    assert advice["interval"][0] <= earned <= advice["interval"][1]
    assert any("still being written" in note for note in advice["notes"])
    assert any(path.stem == "advice" for path in (tmp_path / "out").iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_log_that_is_cut_anywhere_gives_no_wrong_number(tmp_path, encoding):
    whole = "t;X;F\r\n0,0;9,125;0,01\r\n0,5;9,750;0,02\r\n1,0;10,375;0,03\r\n".encode(encoding)
    last_row = len("1,0;10,375;0,03\r\n") * (2 if encoding == "utf-16" else 1)
    for length in range(len(whole) - last_row, len(whole) + 1):
        (tmp_path / "log.csv").write_bytes(whole[:length])
        columns = pb.read_run(tmp_path / "log.csv", growing=True).columns
        for name, values in {"X": [9.125, 9.75, 10.375], "F": [0.01, 0.02, 0.03]}.items():
            assert columns[name].values.tolist() in (values, values[:2])
    assert len(columns["F"].values) == 3


def test_the_feed_counts_beyond_the_last_reading_and_a_fits_warnings_travel():
    twins = build({"x": (0, "k*c*u"), "v": (0, "u")}, {"k": (1, (0, 10)), "c": (1, (0, 10))}, {"u": (0.5, (0, 3))})
    noise = {"x": pb.Measurement(sd=0.01)}
    fitted = pb.fit(
        twins, run_of(TIMES, x=0.6 * TIMES), ["k", "c"], measurements=noise, method="shooting", solver=ONE_START
    )
    run = run_of([0, 0.25, 0.5, 1], x=[0, 0.3, None, None], u=[1, None, 3, 3])
    advice = advise_tank(run, fitted, measurements=None, terminal=["v <= 2.5"])
    assert advice.states["v"].value == pytest.approx(2)
    assert advice.objective == pytest.approx(1.2 * 2.5, rel=0.02)
    assert [item.kind for item in advice.warnings] == ["undetermined"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 1}, "the batch is over"),
        ({"probability": 95}, "such as 0.95"),
        ({"estimate": ["u"]}, "decided"),
        ({"estimate": ["kk"]}, "did you mean 'k'"),
        ({"doubt": {"u": 1}}, "doubt: unknown"),
        ({"plan": {}}, "lacks the decision 'u'"),
        ({"time": -1}, "no time -1"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        advise_tank(run_of(TIMES, x=TIMES, u=np.ones(6)), **{"plan": {"u": 1}, **options})
