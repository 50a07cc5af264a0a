import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from support import build, growth

import pyomo_bio as pb
from pyomo_bio.nlp.ipopt import solve_with_ipopt


def test_pyomo_expressions_equal_text():
    model = pb.Model()
    k, x = model.parameter("k", 0.3), model.state("X", 2)
    cap = model.define("cap", pb.minimum(x, 1.5) + pb.where(model.t >= 1, pyo.exp(-x), pb.maximum(k, 0)))
    model.rate(x, -k * cap)
    text = build({"X": (2, "-k*(min(X, 1.5) + (exp(-X) if t >= 1 else max(k, 0)))")}, {"k": 0.3})
    assert pb.simulate(model, 4)[x] == pytest.approx(pb.simulate(text, 4)["X"], rel=1e-8)


def test_copies_are_independent_and_can_be_pickled():
    model = growth()
    pb.simulate(model, 1)
    faster = pickle.loads(pickle.dumps(model.with_values(mu=0.5, X="2*mu")))
    other = model.with_values(X=3)
    other.rate("X", "-mu*X")
    finals = [pb.simulate(item, 2)["X"][-1] for item in (faster, other, model)]
    assert finals == pytest.approx([np.e, 3 * np.exp(-0.4), np.exp(0.4)], rel=1e-7)


def test_initial_values_may_use_definitions_and_other_states():
    model = build({"mass": ("c*V", 0), "V": ("V0", 0)}, inputs={"V0": 2})
    model.define("c", "3*V0")
    assert pb.simulate(model, 1)["mass"][0] == 12
    assert pb.simulate(model, 1, set={"V": 5})["mass"][0] == 30


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.rate("X", "muu*X"), r"states.X.rate: unknown name 'muu'; did you mean 'mu'"),
        (lambda m: m.state("Y", 1), "has no rate"),
        (lambda m: (m.define("a", "b"), m.define("b", "a")), "a -> b -> a"),
        (lambda m: m.parameter("X", 1), "taken"),
        (lambda m: m.parameter("t", 1), "kept for time"),
        (lambda m: m.parameter("k", float("nan")), "finite"),
        (lambda m: m.parameter("k", 1, bounds=(2, 1)), "lower <= upper"),
        (lambda m: m.input("F", {"times": [1], "values": [1]}), "add a value at time 0"),
        (lambda m: m.input("F", {"times": [0, 2, 1], "values": [1, 2, 3]}), "must rise"),
        (lambda m: m.event("X", {"X": 0}), "parameters and constant inputs"),
        (lambda m: m.event(1, {"mu": 0}), "declare it a state"),
    ],
)
def test_mistakes_are_named(spoil, message):
    model = growth()
    with pytest.raises(pb.InputError, match=message):
        spoil(model)
        pb.simulate(model, 1)


@pytest.mark.parametrize("points", [1, 2, 3])
def test_the_block_converges_at_radau_order(points):
    def error(elements):
        top = pyo.ConcreteModel()
        top.batch, top.nothing = growth(1.0).block(1, elements=elements, points=points), pyo.Objective(expr=0)
        solve_with_ipopt(top, {"tol": 1e-13}, 60)
        return abs(top.batch.X[1].value - np.e)

    assert np.log2(error(8) / error(16)) == pytest.approx(2 * points - 1, abs=0.15)


def test_a_block_works_inside_a_users_model(tmp_path):
    top = pyo.ConcreteModel()
    model = build({"S": (1, "-k*S")}, {"k": (0.1, (0, 5))}, nonnegative=["S"])
    model.define("rate", "k*min(S, 2)")
    top.reactor = model.block(2, times=[1])
    top.reactor.k.unfix()
    top.miss = pyo.Objective(expr=(top.reactor.S[1] - 0.5) ** 2)
    assert solve_with_ipopt(top, {}, 60).converged
    assert top.reactor.k.value == pytest.approx(np.log(2), rel=1e-5)
    assert pyo.value(top.reactor.rate[2]) == pytest.approx(np.log(2) / 4, rel=1e-5)
    top.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().startswith("g3")
