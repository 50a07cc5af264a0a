"""A free final time, and the decided values that a batch then never uses."""

import numpy as np
import pytest
from support import ONE_START, build

import pyomo_bio as pb

QUICK = {"method": "shooting", "solver": ONE_START}


def idle(result):
    return [name for warning in result.warnings if warning.kind == "idle" for name in warning.names]


@pytest.mark.parametrize(
    ("stages", "bounds", "guess"),
    [
        (pb.Stages(2), (0, 100), 1),
        (pb.Stages(2), (None, 100), 500),
        (pb.Stages(times=[0, 5]), (6, 100), 1),
        (pb.Stages(times=[0, 5]), (0, 100), 1),
    ],
)
def test_the_guess_of_a_free_horizon_and_a_shortest_time_of_zero(stages, bounds, guess):
    # Full throttle and then full brakes, for 5 each, cover 25.
    car = build({"x": (0, "v"), "v": (0, "a")}, inputs={"a": (0.1, (-1, 1))})
    vary = {"a": stages, "horizon": pb.Constant(bounds)}
    best = pb.optimize(car, horizon=guess, minimize="t", vary=vary, terminal=["x == 25", "v == 0"], **QUICK)
    assert best.objective == pytest.approx(10, rel=1e-4)
    assert not best.warnings


def test_a_stage_that_no_batch_reaches_is_refused():
    vary = {"u": pb.Stages(times=[0, 12]), "horizon": pb.Constant((1, 10))}
    with pytest.raises(pb.InputError, match=r"vary.u.times: .* at 10 at the latest"):
        pb.optimize(build({"x": (0, "u")}, inputs={"u": 1}), horizon=5, maximize="x", vary=vary)


@pytest.mark.parametrize(("interpolation", "unused"), [("step", "u[3]"), ("linear", "u[4]")])
def test_stages_after_the_end_are_marked(interpolation, unused):
    model = build({"x": (0, "u*(3 - t)")}, inputs={"u": (0.5, (0.1, 1))})
    vary = {"u": pb.Stages(times=[0, 2, 6], interpolation=interpolation), "horizon": pb.Constant((1, 10))}
    best = pb.optimize(model, horizon=7, maximize="x", vary=vary, **QUICK)
    assert best.objective == pytest.approx(4.5, rel=1e-4)
    assert idle(best) == [unused]
    assert list(best.to_frame().query("decision == 'u'")["note"])[-2:] == ["", "never used"]


@pytest.fixture(scope="module")
def dosed():
    """Up to 12 h, only `early` is given: `late` comes after that, and S stays above the level of `shot` and `F`."""
    amounts = dict.fromkeys(("early", "late", "shot"), (4, (0, 10)))
    states = {"S": (10, "on*F - k*S"), "P": (0, "k*S"), "on": (0, 0)}
    model = build(states, {"k": (0.1, (0.01, 1)), "size": (50, (1, 90)), **amounts}, {"F": (0.5, (0, 1))})
    model.event(2, {"S": "S + early"})
    model.event(20, {"S": "S + late"})
    model.event(when="S <= 1", set={"S": "S + shot", "on": 1})
    vary = {"early": None, "late": None, "shot": None, "size": None, "F": pb.Stages(2)}
    return model, pb.Problem(horizon=12, maximize="P - 0.01*size", vary=vary, path="S <= size")


def test_doses_that_are_never_given_are_named(dosed):
    model, problem = dosed
    best = pb.optimize(model, problem=problem, **QUICK)
    peak = 10 * np.exp(-0.2) + 10
    assert best.objective == pytest.approx(20 - peak * np.exp(-1) - 0.01 * peak, rel=1e-5)
    assert idle(best) == ["late", "shot", "F[1]", "F[2]"]
    assert "late, shot" in best.to_dict()["warnings"][0]["message"]


def test_a_design_and_a_request_name_them_too(dosed):
    model, problem = dosed
    problem = problem.replace(vary=["early", "late"], path=())
    noise = {"P": pb.Measurement(sd=0.1)}
    design = pb.design_experiment(model, problem=problem, estimate=["k"], measurements=noise, solver=ONE_START)
    assert idle(design) == ["late"]
    (request,) = pb.Campaign(model, problem=problem).ask()
    assert "never uses late" in request.reason
