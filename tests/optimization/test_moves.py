"""A limit on an input's move between stages, in every method."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from support import ONE_START, build, run_of

import pyomo_bio as pb

STUDY = """
[model.inputs]
u = { value = 0, bounds = [0, 1] }
[model.states]
x = { initial = 0, rate = "(t - 2.5)*u" }
[batch]
horizon = 6
[optimize]
maximize = "x"
vary = { u = { stages = 6, max_move = 0.25 } }
"""
WEIGHTS = [1.0, -3.0, 0.5, 2.0, -1.0, -1.5, 4.0, -0.2]


def largest_move(profile):
    return np.abs(np.diff(profile.values)).max()


def best_by_linear_program(limit):
    rises = np.diff(np.eye(len(WEIGHTS)), axis=0)
    return -linprog(-np.array(WEIGHTS), np.vstack([rises, -rises]), np.full(2 * len(rises), limit), bounds=(0, 1)).fun


@pytest.fixture
def study(tmp_path):
    (tmp_path / "ramp.toml").write_text(STUDY)
    return pb.load_study(tmp_path / "ramp.toml")


@pytest.mark.parametrize("method", ["collocation", "shooting", "idp"])
def test_a_study_states_the_limit(study, method):
    best = study.run("optimize", method=method)
    assert best.objective == pytest.approx(5.5, rel=1e-5)
    assert best.decisions["u"].values == pytest.approx([0, 0.25, 0.5, 0.75, 1, 1], abs=1e-4)
    assert largest_move(best.decisions["u"]) <= 0.25 + 1e-15
    assert "move" in [arc.kind for arc in best.structure.arcs]
    assert [price.active for price in best.structure.prices if price.kind == "move"] == [True]


@pytest.mark.parametrize("method", ["shooting", "idp"])
def test_moves_in_both_directions_against_a_linear_program(method):
    model = build({"x": (0, "w*u")}, inputs={"u": (0.5, (0, 1)), "w": pb.Profile(range(8), WEIGHTS)})
    best = pb.optimize(model, horizon=8, maximize="x", vary={"u": pb.Stages(8, max_move=0.3)}, method=method)
    assert best.objective == pytest.approx(best_by_linear_program(0.3), rel=1e-4)


def test_the_price_of_the_limit_and_a_block(study):
    problem = study.problem.replace(vary={"u": pb.Stages(6, max_move=0.22)}, terminal="x <= 100")
    best = pb.optimize(study.model, problem=problem, method="shooting", solver=ONE_START)
    prices = {price.kind: price.price for price in best.structure.prices}
    wider = problem.replace(vary={"u": pb.Stages(6, max_move=0.221)})
    gain = pb.optimize(study.model, problem=wider, method="shooting", solver=ONE_START).objective - best.objective
    assert (prices["move"], prices["terminal"]) == pytest.approx((gain / 0.001, 0), rel=1e-3)
    top = pyo.ConcreteModel()
    top.batch = study.model.block(6, elements=6, vary=study.problem.vary)
    top.gain = pyo.Objective(expr=top.batch.x[6], sense=pyo.maximize)
    pyo.SolverFactory("pyomo_bio.ipopt").solve(top)
    assert pyo.value(top.gain) == pytest.approx(5.5, rel=1e-6)


def test_bad_limits_are_refused(study):
    with pytest.raises(pb.InputError, match="max_move: expected a number above zero"):
        pb.Stages(3, max_move=0)
    with pytest.raises(pb.InputError, match=r"vary.u.max_move: a constant has no max_move"):
        pb.load_study(study.path, {"optimize.vary.u": {"max_move": 1}}).problem  # noqa: B018


def tank(slope):
    """The best input climbs from 0 to 1 within the batch, and the model's own profile leaps."""
    leap = pb.Profile([0, 1], [0.1, 0.9])
    return build({"x": (1, "(k*t - 1)*u - 0.1*u^2")}, {"k": (slope, (0.1, 2))}, {"u": (leap, (0, 1))})


LIMITED = pb.Problem(horizon=4, maximize="x", vary={"u": pb.Stages(4, max_move=0.2)})


def test_robust_optima_and_designs_keep_it():
    safe = pb.robust_optimize(tank(0.6), {"k": pb.Normal(0.6, 0.05)}, problem=LIMITED, solver=ONE_START)
    nominal = pb.optimize(tank(0.6), problem=LIMITED, method="shooting", solver=ONE_START)
    assert safe.decisions["u"].values == pytest.approx(nominal.decisions["u"].values, abs=1e-3)  # x is linear in k
    assert largest_move(safe.decisions["u"]) == pytest.approx(0.2)
    noise = {"x": pb.Measurement(sd=0.1)}
    budget = LIMITED.replace(path="x >= 0.8")
    design = pb.design_experiment(tank(0.6), problem=budget, estimate=["k"], measurements=noise, solver=ONE_START)
    assert largest_move(design.decisions["u"]) == pytest.approx(0.2)


def test_backoffs_and_advice_keep_it():
    model = build({"x": (0, "k*(t - 2.5)*u")}, {"k": (1, (0.5, 2)), "dose": (1, (0, 2))}, {"u": (0, (0, 1))})
    model.event(9, {"x": "x + dose"})
    vary = {"u": pb.Stages(6, max_move=0.25), "dose": None}
    stated = {"horizon": 6, "maximize": "x", "vary": vary, "terminal": "x <= 50", "solver": ONE_START}
    uncertain = {"k": pb.Normal(1, 0.01)}
    assert pb.backoff(model, uncertain, **stated).objective == pytest.approx(5.5, rel=1e-5)
    log, noise = run_of([0, 1, 2, 3], x=np.zeros(4), u=np.zeros(4)), {"x": pb.Measurement(sd=0.1)}
    advice = pb.advise(model, log, uncertain=uncertain, measurements=noise, **stated)
    assert advice.decisions["u"].values == pytest.approx([0, 0.25, 0.5, 0.75], abs=1e-5)
    assert [warning.names for warning in advice.warnings] == [("dose",)]


@pytest.mark.parametrize("method", ["pooled", "gradient-correction", "modifier-adaptation", "evolutionary"])
def test_every_request_of_a_campaign_keeps_it(method):
    options = {"update": ["k"], "transcription": "shooting", "solver": ONE_START, "samples": [1, 2, 3, 4]}
    more = {"parallel": 3} if method == "pooled" else {}
    result = pb.simulate_campaign(tank(0.4), tank(0.6), problem=LIMITED, method=method, iterations=4, **options, **more)
    assert max(largest_move(record.decisions["u"]) for record in result.batches) <= 0.2 + 1e-15
    best = pb.optimize(tank(0.6), problem=LIMITED, method="shooting", solver=ONE_START).objective
    assert result.iterations[-1].plant_objective == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "interpolation", "options"),
    [
        (pb.RepeatedOptimization, "step", {}),
        (pb.RepeatedOptimization, "linear", {}),
        (pb.InvariantTracking, "step", {"guard": False, "arcs": [pb.Arc(value=1, until="x >= 1"), pb.Arc(value=0)]}),
    ],
)
def test_a_surprised_controller_keeps_it(kind, interpolation, options):
    def plant(gain):
        return build({"x": (0, "g*u")}, {"g": gain}, {"u": (0.5, (0, 1))})

    vary = {"u": pb.Stages(4, interpolation, max_move=0.1)}
    problem = pb.Problem(horizon=4, maximize="x", integral="-0.1*u^2", vary=vary, path="x <= 2")
    controller = kind(plant(1), problem=problem, solver=ONE_START, **options)
    batch = pb.simulate_control(plant(3), controller, problem=problem, samples=0.25)
    ends = [batch.values["u"][0], *np.interp(np.arange(1, 5) - 1e-3, batch.times, batch.values["u"])]
    assert np.abs(np.diff(batch.values["u"])).max() <= 0.1 + 1e-12
    assert np.abs(np.diff(ends)).max() == pytest.approx(0.1, abs=2e-3)
