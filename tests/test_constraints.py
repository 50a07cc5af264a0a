"""A constraint behaves alike whether its bound is a number or a parameter, on either side, in every method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ONE_START, build

import pyomo_bio as pb
from pyomo_bio.campaign.campaign import METHODS
from pyomo_bio.model.constraints import as_constraints

NUMBER = "V <= 120"
OTHER_FORMS = ["120 >= V", "V <= V_max", "V_max >= V", "V <= brim"]
KINDS = pytest.mark.parametrize("kind", ["path", "terminal"])


def tank(k=1.0):
    """V = 100 + k F t. P grows with the feed, at a falling yield."""
    model = build(
        {"V": (100, "k*F"), "P": (0, "c*F/(1 + F)"), "wall": (120, 0)},
        {"k": (k, (0.5, 2)), "c": (1, (0.2, 5)), "V_max": 120, "zero": 0},
        {"F": (0.1, (0, 1))},
    )
    model.define("brim", "2*V_max/2")
    return model


def filling(kind, form, vary=("F",)):
    return {"horizon": 100, "maximize": "P", "vary": vary, kind: [form]}


@KINDS
@pytest.mark.parametrize("form", [NUMBER, *OTHER_FORMS, "V <= wall"])
def test_a_violation_is_judged_as_a_share_of_the_bound(kind, form):
    best = pb.optimize(tank(), method="shooting", **filling(kind, form))
    assert best.decisions["F"] == pytest.approx(0.2, rel=1e-4)
    assert best.limits[0].active
    assert best.limits[0].scale == pytest.approx(120, rel=1e-4)
    assert best.run_on(tank(1.0003)).violations == {}  # 0.006 L is 0.005% of 120 L
    assert list(best.run_on(tank(1.003)).violations.values()) == pytest.approx([0.06], rel=0.02)


def test_a_parameter_bound_is_still_shown_as_a_difference():
    status = pb.optimize(tank(), method="shooting", **filling("terminal", "V <= V_max")).limits[0]
    assert (status.value, status.bound) == (pytest.approx(0, abs=1e-3), 0)


def test_prices_plots_and_messages_use_the_parameters_value():
    for form in ("V <= V_max", "V_max >= V"):
        best = pb.optimize(tank(), method="shooting", **filling("terminal", form))
        price = best.structure.prices[0]
        assert (price.level, price.price) == (120, pytest.approx(1 / 1.2**2, rel=1e-3))
        lines = [line for axes in best.plot().axes for line in axes.collections]
        assert [line.get_segments()[0][0, 1] for line in lines] == [120]
        with pytest.raises(pb.InfeasibleError, match="reaches 100"):
            pb.optimize(tank().with_values(V_max=90), method="shooting", **filling("terminal", form))


def test_the_scale_falls_back_on_the_sides_and_then_on_one():
    def scale(form, vary=("F",)):
        return pb.optimize(tank(), method="shooting", solver=ONE_START, **filling("path", form, vary)).limits[0].scale

    assert scale("V >= zero") == scale("V >= 0") == pytest.approx(200)
    assert scale("0*V <= 0") == 1
    assert scale("V <= V_max", {"F": None, "V_max": pb.Constant((0, 150))}) == pytest.approx(150, rel=1e-4)


@given(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3), st.sampled_from(["<=", ">=", "=="]), st.floats(0, 10))
def test_each_form_gives_the_same_violation(level, value, sense, margin):
    model = build({"x": (0, 0)}, {"p": level})
    flipped = {"<=": ">=", ">=": "<=", "==": "=="}[sense]
    margin *= sense != "=="
    number, right, left = (
        constraint.for_model(model).tightened(margin)
        for constraint in as_constraints([f"x {sense} ({level!r})", f"x {sense} p", f"p {flipped} x"])
    )
    expected = pytest.approx(number.violation(value), abs=1e-9)
    assert (right.violation(value - level), left.violation(level - value)) == (expected, expected)
    assert (right.with_number().violation(value), left.with_number().violation(value)) == (expected, expected)
    assert number.scale == right.scale == left.scale
    assert right.same_as(left)


def assert_alike(measure, forms=("V_max >= V",), rel=1e-5):
    expected = measure(NUMBER)
    for form in forms:
        assert measure(form) == pytest.approx(expected, rel=rel, abs=1e-7), form


@KINDS
@pytest.mark.parametrize("method", ["collocation", "idp"])
def test_staged_optima_are_alike(kind, method):
    def measure(form):
        best = pb.optimize(tank(), method=method, **filling(kind, form, {"F": pb.Stages(3)}))
        return [best.objective, *best.decisions["F"].values, *(arc.end for arc in best.structure.arcs)]

    assert_alike(measure, rel=1e-4)


@KINDS
@pytest.mark.parametrize("method", [pb.robust_optimize, pb.backoff])
def test_robust_optima_are_alike(kind, method):
    def measure(form):
        key = "V <= V_max" if "V_max" in form else "120 >= V"
        uncertain = {"k": pb.Normal(1, 0.02)}
        safe = method(tank(), uncertain, probability={key: 0.9}, samples=500, solver=ONE_START, **filling(kind, form))
        return [safe.decisions["F"], safe.check.limits[0].probability, safe.nominal.check.limits[0].probability]

    assert_alike(measure)


@KINDS
@pytest.mark.parametrize("method", METHODS)
def test_campaigns_are_alike(kind, method):
    def measure(form):
        options = {"method": method, "update": ["c"], "iterations": 2, "samples": [50, 100], "solver": ONE_START}
        made = pb.simulate_campaign(tank(), tank(1.0003), transcription="shooting", **options, **filling(kind, form))
        batches = (*made.batches, *made.iterations)
        return [*(batch.decisions["F"] for batch in batches), *(len(batch.violations) for batch in batches)]

    assert_alike(measure, rel=1e-4)


@pytest.mark.parametrize("form", [NUMBER, *OTHER_FORMS])
def test_a_told_batch_is_judged_alike(form):
    campaign = pb.Campaign(tank(), method="two-step", update=["k"], **filling("terminal", form))
    for volume, broken in ((120.006, 0), (120.06, 1)):
        run = pb.read_run({"t": np.array([50.0, 100.0]), "V": [110, volume], "P": [8, 16]})
        assert len(campaign.tell(run, applied={"F": 0.2}).violations) == broken


@KINDS
@pytest.mark.parametrize("controller", [pb.OpenLoop, pb.RepeatedOptimization, pb.InvariantTracking])
def test_controllers_are_alike(kind, controller):
    def measure(form):
        problem = filling(kind, form, {"F": pb.Stages(4)}) | {"maximize": 0, "integral": "F*(100 - t)"}
        made = controller(tank(), backoff={"V": 1.0}, solver=ONE_START, **problem)
        batches = [pb.simulate_control(tank(1.1), made, samples=10, **problem) for _ in range(2)]
        return [part for batch in batches for part in (batch.objective, batch.limits[0].violation)]

    assert_alike(measure, rel=1e-4)
