"""Values over time, read as Pyomo's own tools read them."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_bio as pb

TABLE = {1: 7, 2: 2, 4: 5, 5: 1}


def tank(feed):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=list(TABLE))
    m.F = feed(m.t)
    m.V = pyo.Var(m.t)
    m.dV = DerivativeVar(m.V)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.F[t])
    m.start = pyo.Constraint(expr=m.V[1] == m.F[1])
    m.score = pyo.Objective(expr=m.V[5] + 100 * m.F[2])
    return m


def fixed(time):
    return pyo.Var(time, initialize=TABLE)


def table(kind):
    m = tank(fixed if kind == "variable" else lambda time: pyo.Param(time, initialize=TABLE, mutable=True))
    if kind == "variable":
        m.F.fix()
    return m


def score(model):
    return pb.simulate(model, 4)[model.problem["minimize"]][-1]


@pytest.mark.parametrize("kind", ["parameter", "variable"])
def test_a_table_is_read_either_way(kind):
    with pytest.warns(UserWarning, match="'F'.*tables=\"until\""):
        assert score(pb.Model.from_pyomo(table(kind))) == pytest.approx(7 + 7 + 4 + 5 + 200)
    theirs = table(kind)
    pyo.TransformationFactory("dae.finite_difference").apply_to(theirs, nfe=3)
    pyo.SolverFactory("pyomo_bio.ipopt").solve(theirs)
    with warnings.catch_warnings(action="error"):
        pb.Model.from_pyomo(table(kind), tables="from")
        assert score(pb.Model.from_pyomo(table(kind), tables="until")) == pytest.approx(pyo.value(theirs.score))
    with pytest.raises(pb.InputError, match="tables: unknown choice"):
        pb.Model.from_pyomo(table(kind), tables="linear")


@pytest.mark.parametrize("is_fixed", [False, True])
def test_the_simulators_profile_is_the_inputs_course(is_fixed):
    m = tank(lambda time: pyo.Var(time, initialize=0.5, bounds=(0, 9)))
    if is_fixed:
        m.F.fix()
    m.other, m.var_input = pyo.Suffix(), pyo.Suffix()
    m.other[m.F], m.var_input[m.F] = {1: 9}, {3.5: 1.0, 1.5: 3.0}
    with pytest.warns(UserWarning, match="that of 'other' is not used"):
        model = pb.Model.from_pyomo(m)
    course = pb.simulate(model, times=[0.5, 2.5, 4])
    assert course["V"] == pytest.approx(0.5 + np.cumsum([0.25, 6, 1.5]))
    assert ("F" in model.problem["vary"]) != is_fixed
