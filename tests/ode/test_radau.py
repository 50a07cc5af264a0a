import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import bolus, build

import pyomo_bio as pb
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate, linearize
from pyomo_bio.model.profile import SymbolicProfile
from pyomo_bio.ode import cvodes
from pyomo_bio.ode.elimination import elimination_of
from pyomo_bio.ode.mesh import find_mesh
from pyomo_bio.ode.sampler import CHECK_TOLERANCE
from pyomo_bio.optimization.operation import Operation


def both_integrators(program, outputs, z=None):
    """The kernel's values and Jacobian, with CVODES kept from standing in; then those of CVODES."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(cvodes, "integrate")
        quick = linearize(program, outputs, z, tight=False)
    return quick, linearize(program, outputs, z)


@pytest.mark.parametrize("name", ["penicillin", "park_ramirez", "yeast", "biomass_limited"])
@given(seed=st.integers(0, 3))
def test_the_kernel_agrees_with_cvodes_on_random_feeds(name, seed):
    study = pb.load_study(name)
    model, horizon = study.model, study.section("batch").horizon
    feed = next(name for name in model.inputs if name in "Fqu")
    operation = Operation(
        model, pb.Problem(horizon=horizon, maximize=0, vary={feed: pb.Stages(5, ["step", "linear"][seed % 2])})
    )
    program = Program("test")
    batch = operation.batch(program, operation.declare(program))
    z = program.guess * np.random.default_rng(seed).uniform(0.5, 3, len(program.guess))
    quick, tight = both_integrators(
        program, batch.at(list(map(model.__getitem__, model.states)), [horizon / 3, horizon]), z
    )
    assert quick[0] == pytest.approx(tight[0], rel=1e-5, abs=1e-7)
    assert quick[1] == pytest.approx(tight[1], abs=1e-3 * np.abs(tight[1]).max())


def test_every_operation_and_events():
    model = bolus()
    model.rate("S", "-k*(sqrt(S) + S^1.3 + tanh(S) + abs(sin(t) - 2)*cos(V) + log(1 + S)*exp(-1/V) + max(S, 1))/100")
    program = Program("test")
    settings = {"k": program.variables("k", 0.2), "shot": program.variables("shot", 100)}
    model.parameter("k", 1)
    batch = program.trajectory(model, 48, settings)
    quick, tight = both_integrators(program, batch.at([model["S"]], [0, 24, 30, 48]))
    assert quick[0] == pytest.approx(tight[0], rel=1e-6)
    assert quick[1] == pytest.approx(tight[1], rel=1e-4)


def test_sensitivities_are_resolved_while_the_states_rest():
    program = Program("test")
    model = build({"X": (0, "F*cos(20*t) + X")}, inputs={"F": 0})
    batch = program.trajectory(model, 3, {"F": program.variables("F", 0.0)})
    exact = (20 * np.sin(60) - np.cos(60) + np.exp(3)) / 401
    assert both_integrators(program, ca.vec(batch.final(model["X"])))[0][1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("name", "tan sinh cosh asin acos atan asinh atanh floor ceil".split())  # noqa: SIM905
def test_rare_functions(name):
    model = build({"x": (0.1, "0")})
    model.rate("x", getattr(pyo, name)(0.4 + model["x"] / 10))
    program = Program("test")
    batch = program.trajectory(model, 1, {"x": program.variables("x", 0.1)})
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(cvodes, "integrate")
        (quick,) = evaluate(program, ca.vec(batch.final(model["x"])), tight=False)
    function = getattr(math, name)
    assert quick == pytest.approx(
        solve_ivp(lambda _, x: [function(0.4 + x[0] / 10)], (0, 1), [0.1], rtol=1e-10, atol=1e-12).y[0, -1]
    )


def test_a_starved_substrate_costs_no_steps_at_a_loose_tolerance():
    model = pb.load_study("penicillin").model.with_values(S0=54.73, F=0.17278)
    program = Program("test")
    batch = program.trajectory(model, 192)
    batch.final(model["P"])
    tight = batch.sampler(program.symbols, program.free)(program.guess, False, CHECK_TOLERANCE)
    loose, fine = (find_mesh(batch, tight, tolerance, None) for tolerance in (1e-3, 1e-5))
    assert loose.elements < fine.elements
    assert loose.states[-1, -1] == pytest.approx(tight.values[0, :4], rel=1e-4)


def test_an_integration_leaves_nothing_behind_for_the_next():
    model = build({"x": (1, "u - x^2")}, inputs={"u": 1})

    def slopes(horizon):
        program = Program("test")
        feed = SymbolicProfile([0, 1, 2], ca.vertsplit(program.variables("u", [1, 2, 3])))
        return linearize(program, program.trajectory(model, horizon, {"u": feed}).final(model["x"]), tight=False)[1]

    first, _, again = slopes(3), slopes(30), slopes(3)
    assert again.tolist() == first.tolist()


@given(seed=st.integers(0, 3))
def test_a_large_sparse_stiff_network_agrees_with_its_matrix_exponential(seed):
    """Its factors fill in, its pivots come out of order, and it has more directions than one vector holds."""
    random, size = np.random.default_rng(seed), 30
    flows = np.zeros((size, size))  # from the column's state to the row's, through a ring with short cuts
    for source in range(size):
        flows[[(source + 1) % size, random.integers(size)], source] = 10 ** random.uniform(-1, 4, 2)
    matrix = flows - np.diag(flows.sum(axis=0))
    rates = ["+".join(f"({float(row[k])!r})*x{k}" for k in np.flatnonzero(row)) for row in matrix]
    model = build({f"x{i}": (1, rate) for i, rate in enumerate(rates)})
    program = Program("test")
    batch = program.trajectory(model, 2, {f"x{i}": program.variables(f"x{i}", 1.0) for i in range(11)})
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(cvodes, "integrate")
        values, slopes = linearize(program, batch.at([model[name] for name in model.states], [2]), tight=False)
    exact = expm(2 * matrix)
    assert values == pytest.approx(exact.sum(axis=1), rel=1e-6, abs=1e-8)
    assert slopes == pytest.approx(exact[:, :11], abs=1e-6)


def test_a_state_that_acts_on_all_others_is_eliminated_last():
    pattern = np.zeros((20, 20), dtype=bool)
    pattern[0] = pattern[:, 0] = True
    assert elimination_of(pattern).count == 20 + 2 * 19  # taken first, it would fill all 400 entries


def test_batches_of_one_form_share_a_layout_but_no_values():
    model = build({"x": (0, "k*u")}, {"k": 1}, {"u": 0})

    def final(switch, k, interpolation):
        program = Program("test")
        feed = SymbolicProfile([0, switch], ca.vertsplit(program.variables("u", [1, 3])), interpolation)
        batch = program.trajectory(model, 4, {"u": feed, "k": k})
        values, slopes = linearize(program, batch.at([model["x"], model["u"]], [switch / 2, 4]), tight=False)
        return values, slopes, batch.sampler(program.symbols, program.free).numbers(program.guess)[0]

    first, second, ramp = final(2, 1, "step"), final(2.1, 5, "step"), final(2, 1, "linear")
    assert first[2] is second[2] is not ramp[2]
    assert first[1] == pytest.approx(np.array([[1, 0], [1, 0], [2, 2], [0, 1]]))
    assert second[1] == pytest.approx(np.array([[5 * 1.05, 0], [1, 0], [5 * 2.1, 5 * 1.9], [0, 1]]))
    assert ramp[1] == pytest.approx(np.array([[0.75, 0.25], [0.5, 0.5], [1, 3], [0, 1]]))
    for values, slopes, _ in (first, second, ramp):
        assert values == pytest.approx(slopes @ [1, 3])
