import numpy as np
import pytest
from support import ONE_START, build, cli_json

import pyomo_bio as pb
from pyomo_bio.online.loop import simulate_control
from pyomo_bio.online.policy import Arc
from pyomo_bio.online.tracking import InvariantTracking
from pyomo_bio.online.tuning import PI

HEAT = {"horizon": 10, "maximize": "0", "integral": "x", "path": ["x <= 1"], "vary": {"u": pb.Stages(10)}}


def heater(gain=1.0):
    return build({"x": (0, "gain*u - 0.5*x")}, {"gain": gain}, {"u": (0.1, (0, 1.5))})


def test_a_saturated_controller_does_not_wind_up():
    pi = PI((1.0, 1.0))
    assert [pi.update(5, 1, 0, 1) for _ in range(100)][-1] == 1
    assert pi.update(4.5, 0.01, 0, 1) < 0.6


@pytest.mark.parametrize("gain", [0.6, 1, 1.6])
def test_the_derived_policy_holds_the_limit_with_its_backoff_on_a_wrong_plant(gain):
    controller = InvariantTracking(
        heater(), backoff=0.1, samples=0.05, solver=ONE_START, **{**HEAT, "vary": {"u": pb.Stages(20)}}
    )
    batch = simulate_control(heater(gain), controller, samples=0.05, **HEAT)
    assert [arc.get("track") or arc["value"] for arc in controller.policy] == ["upper", "x <= 1"]
    assert batch.values["u"][-1] == pytest.approx(0.45 / gain, rel=1e-3)
    assert not batch.violations


def test_default_gains_place_the_poles_of_a_first_order_process():
    controller = InvariantTracking(heater(), [Arc(track="x == 1", response=1)], samples=0.1, solver=ONE_START, **HEAT)
    (proportional, integral), pole = controller.policy[0]["gains"], np.exp(-0.05)
    gain = 2 * (1 - pole)
    roots = np.roots([1, gain * (proportional + 0.1 * integral) - 1 - pole, pole - gain * proportional])
    assert roots == pytest.approx([np.exp(-0.1)] * 2, abs=1e-6)


def test_a_lagging_response_gets_a_cascade():
    model = build({"x": (0, "s - 0.1*x"), "s": (0, "u")}, inputs={"u": (0.0, (-2, 2))})
    controller = InvariantTracking(model, [Arc(track="x == 1")], samples=0.05, solver=ONE_START, **HEAT)
    batch = simulate_control(model, controller, samples=0.05, **HEAT)
    assert controller.policy[0]["through"] == "s"
    assert batch.values["x"][-1] == pytest.approx(1, abs=1e-3)


def test_an_arc_ends_between_samples_where_its_condition_is_met():
    arcs = [Arc(value="upper", until="x >= 1"), Arc(value="0.5*x", until="t >= stop"), Arc(value="lower")]
    controller = InvariantTracking(heater(), arcs, switching={"stop": 7.77}, samples=0.5, solver=ONE_START, **HEAT)
    simulate_control(heater(), controller, samples=0.5, **HEAT)
    assert controller.switching_times["u"] == pytest.approx([2 * np.log(1.5), 7.77], abs=1e-3)


def test_the_terminal_controller_shrinks_the_error_by_its_gain_in_each_run():
    def tank(gain):
        return build({"V": (0, "gain*u")}, {"gain": gain}, {"u": (0.1, (0, 1))})

    problem = {"horizon": 10, "maximize": "0", "integral": "V", "terminal": ["V <= 4"], "vary": {"u": pb.Stages(10)}}
    arcs = [Arc(value="upper", until="t >= stop"), Arc(value="lower")]
    options = {"switching": {"stop": 4}, "adapt": ["stop"], "terminal_gain": 0.5}
    controller = InvariantTracking(tank(1), arcs, solver=ONE_START, **options, **problem)
    errors = [simulate_control(tank(1.2), controller, **problem).values["V"][-1] - 4 for _ in range(3)]
    # The first move rests on the model's slope, and the second on the plant's own.
    assert errors == pytest.approx(0.8 * np.cumprod([1, 1 - 0.5 * 1.2, 1 - 0.5]), abs=1e-3)
    controller.reset()
    assert controller.switching == {"stop": 4}


def test_tracking_earns_at_least_1_65_at_either_end_of_the_yields_range():
    changes = {"control.compare": ["invariant"], "control.realizations": 1}
    rows = pb.load_study("biomass_control", changes).run("control").summary
    assert [row["mean"] >= 1.65 and not row["broken"] for row in rows] == [True, True]


def test_the_command_brings_a_wrong_terminal_limit_within_one_percent_in_five_runs(tmp_path):
    settings = ("--set", 'control.compare=["invariant"]', "--set", "control.realizations=1", "--set", "solver.starts=1")
    rows = cli_json("control", "yeast_control", *settings, "--out", tmp_path)["summary"]
    errors = [abs(row["limits"][1]["mean_value"] / 0.7 - 1) for row in rows]
    assert errors[0] > 0.05 and errors[4] < 0.01
    assert (tmp_path / "control.png").exists()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("compare", ["robost"], "did you mean 'robust'"),
        ("strategies.robust.schedule", 4, "strategies.robust.schedule: the method 'open_loop' has no use"),
        ("strategies.robust.backoff", {"S": 1}, "strategies.robust.backoff: unknown limit 'S'"),
        ("disturbances.S_inn", {"sd": 1, "every": 1}, "did you mean 'S_in'"),
        ("disturbances.S_in", {"sd": 1, "every": 1e-9}, "draw less often"),
        ("cases.Y_x", [], "control.cases.Y_x"),
        ("realizations", 90_000, "past the limit"),
    ],
)
def test_a_mistake_in_the_study_is_named(key, value, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load_study("biomass_control", {f"control.{key}": value}).run("control")


@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        ([{"value": 1}, {"value": 0}], r"arcs\[1\].until"),
        ([{"track": "y == 1"}], r"arcs\[1\]: unknown name 'y'"),
        ([{"track": "gain == 1"}], "give `gains`"),
        ([{"track": "x == 1", "through": "z"}], "unknown state 'z'"),
        ([{"value": 1, "until": "x == 1"}, {"value": 0}], "compare by"),
    ],
)
def test_a_mistake_in_a_policy_is_named(arcs, message):
    with pytest.raises(pb.InputError, match=message):
        InvariantTracking(heater(), [Arc(**arc) for arc in arcs], solver=ONE_START, **HEAT)


def test_readings_far_rarer_than_the_tuning_assumes_are_reported():
    controller = InvariantTracking(heater(), [Arc(track="x == 1")], samples=0.1, solver=ONE_START, **HEAT)
    assert "tuned for 0.1" in simulate_control(heater(), controller, samples=1, **HEAT).notes[0]


def test_the_derived_policy_recovers_most_of_what_a_wrong_yield_costs_park_ramirez():
    changes = {"control.compare": ["open_loop", "invariant"], "control.cases": {"Y": [8.5]}, "solver.starts": 1}
    plain, tracked = (row["mean"] for row in pb.load_study("park_ramirez", changes).run("control").summary)
    assert plain < 30 and tracked > 32


@pytest.mark.parametrize("gain", [1, 1.2])
def test_the_guard_stops_a_lagging_process_before_its_limit(gain):
    def lagging(gain):
        return build({"z": (0, "gain*u - z"), "x": (0, "z")}, {"gain": gain}, {"u": (0.1, (0, 1))})

    problem = {**HEAT, "path": ["x <= 3"]}
    arcs = [Arc(value="upper", until="x >= 3"), Arc(value="lower")]
    peaks = []
    for guard in (None, True):
        controller = InvariantTracking(lagging(1), arcs, guard=guard, samples=0.2, solver=ONE_START, **problem)
        peaks.append(simulate_control(lagging(gain), controller, samples=0.2, **problem).values["x"].max())
    assert peaks[0] > 3.9  # all of z still flows into x
    assert peaks[1] == pytest.approx(3, rel=5e-3)


def test_the_guard_learns_the_yield_and_takes_no_dilution_for_a_remedy():
    """Flooding lowers the uptake at first, and raises it far more later. The plant makes a fifth more of its feed."""

    def culture(biomass_yield):
        states = {"X": (2, "(0.5*S/(1 + S) - F/V)*X"), "S": (3, "F/V*(100 - S) - 0.5*S/(1 + S)*X/Y"), "V": (1, "F")}
        return build(states, {"Y": biomass_yield}, {"F": (0.02, (0, 0.4))}, nonnegative=["S"])

    problem = {"horizon": 8, "maximize": "X*V", "path": ["X*S/(1 + S) <= 5"], "vary": ["F"], "samples": 0.25}
    controller = InvariantTracking(culture(0.5), [Arc(value=0.1)], guard=True, solver=ONE_START, **problem)
    values = simulate_control(culture(0.6), controller, **problem).values
    uptake = values["X"] * values["S"] / (1 + values["S"])
    assert uptake.max() == pytest.approx(5, rel=5e-3)
    assert uptake[-1] > 4.9  # and the culture is not starved


def test_the_guard_feeds_less_ahead_while_noisy_readings_leave_the_yield_open():
    """The optimum feeds much at first, and the uptake peaks five hours later. By then nothing can lower it."""

    def culture(growth, biomass_yield):
        states = {"X": (0.8, "(mu - F/V)*X"), "S": (3, "F/V*(180 - S) - mu*X/Y"), "V": (1, "F")}
        model = build(states, {"mu_max": growth, "Y": biomass_yield}, {"F": (0.02, (0, 0.25))}, nonnegative=["S"])
        model.define("mu", "mu_max*S/(1.5 + S)")
        return model

    problem = {"horizon": 14, "maximize": "X*V", "path": ["mu*X <= 2.5"], "vary": {"F": pb.Stages(16)}}
    noise, samples = dict.fromkeys("XSV", pb.Measurement(relative=0.01)), 14 / 60
    estimator = pb.Estimator("direct", measurements=noise)
    controller = InvariantTracking(culture(0.4, 0.5), estimator=estimator, samples=samples, **problem)
    batch = simulate_control(culture(0.448, 0.591), controller, measurements=noise, samples=samples, **problem)
    assert 0.95 * 2.5 < batch.limits[0].value < 1.005 * 2.5
