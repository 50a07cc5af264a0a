import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import BOTH_METHODS, ONE_START, build, run_of

import pyomo_bio as pb


def fed_when_empty():
    rates = {"X": (0.1, "r - on*F/V*X"), "S": (5, "on*F*(100 - S)/V - 2*r"), "V": (1, "on*F"), "on": (0, 0)}
    model = build(rates, {"mu": (0.4, (0.05, 1)), "level": 0.1}, {"F": (0.02, (0, 0.1))}, nonnegative=["S"])
    model.define("r", "mu*S/(0.1 + S)*X")
    model.event(when="S <= level", set={"on": 1})
    return model


def reference(times, mu=0.4, level=0.1):
    def rates(_, y, feed):
        growth = mu * y[1] / (0.1 + y[1]) * y[0]
        return [growth - feed / y[2] * y[0], feed * (100 - y[1]) / y[2] - 2 * growth, feed]

    def empty(_, y, feed):
        return y[1] - level

    empty.terminal = True
    settings = {"rtol": 1e-11, "atol": 1e-13, "dense_output": True, "method": "LSODA"}
    batch = solve_ivp(rates, (0, 99), [0.1, 5, 1], args=(0,), events=empty, **settings)
    fed = solve_ivp(rates, (batch.t[-1], 99), batch.y[:, -1], args=(0.02,), **settings)
    return np.array([(batch if time < batch.t[-1] else fed).sol(time) for time in times]).T


def test_the_feed_starts_when_glucose_runs_out():
    times = np.linspace(0, 20, 11)
    course = pb.simulate(fed_when_empty(), times=times, sensitivities=["mu", "level"])
    assert np.array([course[name] for name in "XSV"]) == pytest.approx(reference(times), rel=1e-6)
    for name, value in (("mu", 0.4), ("level", 0.1)):
        above, below = (reference(times, **{name: value + step}) for step in (1e-5, -1e-5))
        for state, slope in zip("XSV", (above - below) / 2e-5, strict=True):
            assert course.sensitivities[state][name] == pytest.approx(slope, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_repeated_shot_has_a_closed_form(seed):
    k, level = np.random.default_rng(seed).uniform([0.5, 0.2], [3, 0.8])
    model = build({"S": (1, "-k*S"), "shots": (0, 0)}, {"k": k}, {"unused": pb.Profile([0, 3.3], [0, 1])})
    model.event(when=model["S"] <= level, set={"S": 1, "shots": "shots + 1"})
    course = pb.simulate(model, 10, sensitivities=["k"])
    shots, since = np.divmod(course.times, -np.log(level) / k)
    assert course["shots"] == pytest.approx(shots)
    assert course["S"] == pytest.approx(np.exp(-k * since), rel=1e-6)
    assert course.sensitivities["S"]["k"] == pytest.approx(-course.times * course["S"], rel=1e-5, abs=1e-9)


def test_sensitivities_by_a_ramp_that_is_cut():
    model = build({"V": (0, "F"), "at": (0, 0)}, inputs={"F": pb.Profile([0, 4], [0, 4], "linear")})
    model.event(when="V >= 4.5", set={"V": 0, "at": "t"})
    course = pb.simulate(model, 4, sensitivities=["F"])
    assert [course["V"][-1], course["at"][-1]] == pytest.approx([3.5, 3])
    assert course.sensitivities["V"]["F"][-1] == pytest.approx([2, 2])
    assert course.sensitivities["at"]["F"][-1] == pytest.approx([-(3 - 9 / 8) / 3, -9 / 8 / 3])


@pytest.mark.parametrize(
    ("condition", "times"),
    [
        ("x >= 0", [0]),
        ("x > 1.5", [1.5]),
        ("x >= 5", [3]),  # made true by the timed event
        ("u > 0.5", [2]),
        ("x > 1 and t > 2.5", [2.5]),
        ("x > 10.5 or 1 < t < 2", [1, 3.5]),
        ("not x < 0.25", [0.25]),
        ("x > 1 and count < 0.5", [1]),
        ("x > 99", []),
    ],
)
def test_each_rise_of_a_condition_fires_once(condition, times):
    model = build({"x": (0, 1), "count": (0, 0), "total": (0, 0)}, inputs={"u": pb.Profile([0, 2], [0, 1])})
    model.event(3, {"x": 10})
    model.event(when=condition, set={"count": "count + 1", "total": "total + t"})
    course = pb.simulate(model, 4)
    assert [course["count"][-1], course["total"][-1]] == pytest.approx([len(times), sum(times)], abs=1e-7)


def test_events_fire_together_and_set_off_others():
    model = build({"x": (0, "0.7"), "a": (0, 0), "b": (0, 0)})
    model.event(when="x >= 1", set={"x": 0, "a": "a + 1"})
    model.event(when="3*x >= 3", set={"b": "b + 1"})
    model.event(when="a >= 2", set={"b": "b + 10"})
    course = pb.simulate(model, 5)
    assert [course[name][-1] for name in "xab"] == pytest.approx([0.5, 3, 13])


def test_an_event_may_prevent_a_runaway():
    model = build({"x": (1, "x^2")})
    model.event(when="x >= 5", set={"x": 1})
    assert pb.simulate(model, 10)["x"][-1] == pytest.approx(1 / (1 - 0.4), rel=1e-6)


@BOTH_METHODS
def test_a_fit_moves_the_event(method):
    times = np.linspace(2, 20, 10)
    x, _, v = reference(times, mu=0.3)
    fit = pb.fit(fed_when_empty(), run_of(times, X=x, V=v), ["mu"], method=method, solver=ONE_START)
    assert fit.parameters["mu"].value == pytest.approx(0.3, rel=1e-6)
    assert fit.verification.method == method


def test_the_level_of_a_switch_is_optimized():
    """Grow until X reaches the level, then produce: the best switch is 1/mu before the end."""
    model = build({"X": (1, "(1 - on)*0.5*X"), "P": (0, "on*X"), "on": (0, 0)}, {"level": (3, (1.5, 100))})
    model.event(when="X >= level", set={"on": 1})
    best = pb.optimize(model, horizon=10, maximize="P", vary=["level"], solver=ONE_START)
    assert best.objective == pytest.approx(2 * np.exp(4), rel=1e-6)
    assert (best.verification.status, best.verification.method) == ("optimal", "collocation")


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "S == 1"}, r"events\[2\].when: expected a condition"),
        ({"when": "S - 1"}, "expected a condition"),
        ({"when": "SS < 1"}, r"events\[2\].when: unknown name 'SS'"),
        ({"when": "S <= 0"}, "only approaches zero"),
        ({"when": "S < 1", "at": 2}, "either `at`"),
    ],
)
def test_mistakes_are_named(event, message):
    model = fed_when_empty()
    with pytest.raises(pb.InputError, match=message):
        model.event(set={"on": 0}, **event)
        pb.simulate(model, 1)


def test_a_block_refuses_a_trigger():
    with pytest.raises(pb.InputError, match=r"events\[1\].when: a fixed mesh"):
        fed_when_empty().block(10)


def test_chatter_is_named(monkeypatch):
    monkeypatch.setattr("pyomo_bio.ode.crossing.MAX_FIRINGS", 20)
    model = build({"x": (0, 1)})
    model.event(when="x >= 1", set={"x": 1 - 1e-5})
    with pytest.raises(pb.IntegrationError, match=r"t = 1.0.* events\[1\] has fired 20 times"):
        pb.simulate(model, 2)
