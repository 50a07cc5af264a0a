"""Collocation's own point, on models with kinks, triggers and unstable courses."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar
from support import ONE_START, build, run_of

import pyomo_bio as pb
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.engine.first_mesh import first_meshes
from pyomo_bio.engine.program import GAP_TOLERANCE, Program
from pyomo_bio.engine.refinement import meshes_at
from pyomo_bio.engine.shooting_nlp import ShootingNlp
from pyomo_bio.nlp.translate import Nlp
from pyomo_bio.ode.mesh import find_mesh
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import Budget


def collocated(model, **problem):
    best = pb.optimize(model, **problem)
    assert (best.verification.method, best.verification.status) == ("collocation", "optimal"), best.verification
    return best


def eventful():
    """A kink, a timed dose, a trigger, an algebraic state, ramps and a free horizon in one small program."""
    model = build({"x": (1, "min(u*x, 1.5) - y"), "n": (0, 0)}, {"dose": (0.2, (0, 1))}, {"u": (1, (0.5, 2))})
    model.algebraic("y", 0.1)
    model.equation("y", "y + y^3 == x/10")
    model.event(0.3, {"x": "x + dose^2"})
    model.event(when="x >= 2", set={"x": "x/2", "n": "n + x*t"})
    vary = {"u": pb.Stages(2, "linear"), "dose": pb.Constant(), "horizon": pb.Constant((1, 3))}
    problem = pb.Problem(horizon=2, maximize="n + x*y", path="x*u <= 5", vary=vary)
    nlp = ShootingNlp(Operation(model, problem).program(), Budget("test", 600))
    point = nlp.at(nlp.program.guess, True)
    return Collocation(nlp, point.z, meshes_at(nlp, point, 1e-3, None), 1.0), point


def test_the_mapped_equations_hold_on_the_integrated_course_and_have_exact_derivatives():
    collocation, point = eventful()
    (batch,) = collocation.batches
    assert batch.mesh.switches and batch.mesh.firings
    assert collocation.objective() == pytest.approx(point.objective, rel=1e-4)
    collocation.add_pull()
    collocation.pull(0.3)
    collocation.equations.values[collocation.equations.smoothing] = 0.01
    nlp = collocation.equations.for_ipopt()
    x, f, g = (nlp.problem[key] for key in "xfg")
    random = np.random.default_rng(0)
    multipliers, direction = random.normal(size=g.numel()), random.normal(size=x.numel())
    gradient = ca.gradient(2 * f + ca.dot(g, multipliers), x)
    by_casadi = ca.Function(
        "whole", [x], [g, ca.jtimes(g, x, ca.MX(direction)), ca.jtimes(gradient, x, ca.MX(direction))]
    )
    values, slopes, curvature = (part.full().ravel() for part in by_casadi(nlp.start))
    assert np.abs(values[nlp.row_lower == nlp.row_upper]).max() < 5e-3
    assert nlp.derivatives["jac_g"](nlp.start, [])[1].full() @ direction == pytest.approx(slopes, abs=1e-9)
    upper = nlp.derivatives["hess_lag"](nlp.start, [], 2, multipliers).full()
    assert (upper + np.triu(upper, 1).T) @ direction == pytest.approx(curvature, abs=1e-7)

    # Other solvers get the same equations as a Pyomo model.
    written = Nlp(collocation.as_pyomo()[0])
    theirs = written.derivatives["jac_g"](written.start, [])[0].full().ravel() - written.row_upper
    assert np.sort(theirs) == pytest.approx(np.sort(values - nlp.row_upper), abs=1e-9)


def test_a_kink_that_the_batch_passes_gets_an_edge_that_moves():
    # X = exp(u t) until u X reaches 2, and then it rises by 2 an hour.
    def earned(u):
        return 2 / u + 2 * (4 - np.log(2 / u) / u) - 3 * u**2

    model = build({"X": (1, "min(u*X, 2)")}, inputs={"u": (1.5, (0.5, 1.9))})
    best = collocated(model, horizon=4, maximize="X - 3*u^2", vary=["u"])
    assert best.objective == pytest.approx(-minimize_scalar(lambda u: -earned(u), bounds=(0.5, 1.9)).fun, rel=1e-7)
    assert best.verification.gap < 1e-5


@pytest.mark.parametrize(
    "rate", ["min(0.02*T - 0.3, 2.15 - 0.05*T)", "0.4 - abs(T - 35)/20", "interp(T, [20, 35, 40], [0.1, 0.4, 0.15])"]
)
def test_an_optimum_on_a_kink_is_found_by_rounding_it_off(rate):
    model = build({"X": (1, f"({rate})*X")}, inputs={"T": (27, (20, 40))})
    best = collocated(model, horizon=3, maximize="X", vary={"T": pb.Stages(2)})
    assert best.decisions["T"].values == pytest.approx([35, 35], abs=1e-3)
    assert best.objective == pytest.approx(np.exp(1.2), rel=2e-5)


def test_the_best_yeast_feed_runs_along_a_kink():
    assert pb.load_study("yeast").run("optimize").verification.method == "collocation"


def test_each_firing_of_a_trigger_has_its_time_as_a_variable():
    # Half is harvested whenever X reaches the level: three times within the bounds, every ln(2) hours.
    model = build({"X": (1, "X"), "H": (0, 0)}, {"level": (2, (1.7, 2.6))})
    model.event(when="X >= level", set={"X": "X/2", "H": "H + X/2*exp(-t)"})
    best = collocated(model, horizon=2.5, maximize="H - (level - 2.2)^2 + X/10", vary=["level"], solver=ONE_START)
    assert best.decisions["level"] == pytest.approx(2.2, abs=1e-5)
    assert best.objective == pytest.approx(7 / 8 + np.exp(2.5) / 80, rel=1e-7)


def test_a_limit_that_the_search_cannot_reach_is_left_to_collocation():
    """Jennings's turn in the least time. By hand-written collocation on the same stages it takes 4.321177."""
    model = build({"a": (np.pi / 2, "u"), "x": (4, "cos(a)"), "y": (0, "sin(a)")}, inputs={"u": (0, (-2, 2))})
    vary = {"u": pb.Stages(40), "horizon": pb.Constant((0.1, 100))}
    best = collocated(model, horizon=1, minimize="t", terminal=["x == 0", "y == 0"], vary=vary, solver=ONE_START)
    assert best.objective == pytest.approx(4.321177, rel=1e-6)


def test_an_unstable_process_is_verified_piece_by_piece():
    # The Riccati recursion over stages of half an hour, with their costs by Van Loan's formula.
    dynamics = np.array([[3.0, 1.0], [0.0, 0.0]])
    block = expm(0.5 * np.block([[-dynamics.T, np.eye(2)], [np.zeros((2, 2)), dynamics]]))
    step, least = block[2:, 2:], 0.0
    for _ in range(24):
        form = step.T @ block[:2, 2:] + least * np.outer(step[0], step[0])
        least = form[0, 0] - form[0, 1] ** 2 / form[1, 1]

    model = build({"x": (1, "3*x + u")}, inputs={"u": (0, (-10, 10))})
    best = collocated(model, horizon=12, minimize=0, integral="x^2 + u^2", vary={"u": pb.Stages(24)}, solver=ONE_START)
    assert best.objective == pytest.approx(least, rel=GAP_TOLERANCE)  # to which the pieces join
    assert "piece by piece" in best.verification.note
    assert [warning.kind for warning in best.warnings] == ["unstable"]
    assert np.abs(best.simulate()["x"]).max() == pytest.approx(1)


def test_a_mildly_unstable_process_is_verified_in_one_piece():
    # From a start that runs away; x stays finite only if u is within a hair of the root.
    model = build({"x": (1, "x^2 - u")}, inputs={"u": (0, (0, 4))})
    best = collocated(model, horizon=3, minimize="(x - 1.2)^2", vary=["u"], solver=ONE_START)
    exact = brentq(lambda u: u**0.5 / np.tanh(np.arctanh(u**0.5) - 3 * u**0.5) - 1.2, 0.995, 0.99999)
    assert best.decisions["u"] == pytest.approx(exact, rel=1e-7)
    assert not best.warnings


def test_a_fit_through_kinks_is_collocations_own():
    times = np.linspace(0.5, 4, 8)
    passing = np.log(2 / 0.8) / 0.8
    readings = np.where(times < passing, np.exp(0.8 * times), 2 / 0.8 + 2 * (times - passing))
    model = build({"X": (1, "min(mu*X, most)")}, {"mu": (0.5, (0.1, 2)), "most": (1.5, (0.5, 5))})
    fit = pb.fit(model, run_of(times, X=readings), ["mu", "most"])
    assert fit.verification.method == "collocation"
    assert [item.value for item in fit.parameters.values()] == pytest.approx([0.8, 2], rel=1e-5)


@pytest.mark.parametrize(("times", "is_thinned"), [([4], True), (np.linspace(0.05, 4, 7).tolist(), False)])
def test_a_large_mesh_is_thinned_only_as_far_as_the_readings_allow(times, is_thinned):
    model = build({f"c{i}": (0, f"25*({f'c{i - 1}' if i else '2'} - c{i})") for i in range(25)})
    program = Program("test")
    batch = program.trajectory(model, 4)
    program.minimize(ca.sum2(batch.at([model["c24"]], times, exact=False)))
    nlp = ShootingNlp(program, Budget("test", 60))
    point = nlp.evaluate(program.guess)
    (mesh,) = first_meshes(nlp, point)
    assert (mesh.elements < 0.7 * find_mesh(batch, point.samples[0], 1e-3, None).elements) == is_thinned
    assert mesh.states[-1, -1] == pytest.approx(np.full(25, 2.0), abs=3e-5)


def test_a_close_fit_gets_a_fine_enough_mesh_at_once():
    """A small sum of squares magnifies the mesh's error, so the usual mesh would fail the check."""
    times = np.array([1.0, 2, 3, 4])
    run = run_of(times, X=np.exp(2 * times) * (1 + 1e-3 * np.array([1, -1, 1, -1])))
    noise = {"X": pb.Measurement(relative=1e-3)}
    model = build({"X": (1, "mu*X")}, {"mu": 1.8})
    fitted = pb.fit(model, [run], ["mu"], measurements=noise, solver=ONE_START)
    assert [phase.name for phase in fitted.verification.phases] == ["search", "collocation", "check"]
    assert fitted.verification.method == "collocation"
