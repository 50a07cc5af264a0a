import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bio.nlp.ipopt import solve_with_ipopt
from pyomo_bio.nlp.translate import Nlp


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    return model


def test_reaches_a_published_optimum():
    model = hock_schittkowski_71()
    assert solve_with_ipopt(model, {}, 60).converged
    assert pyo.value(model.cost) == pytest.approx(17.0140173, rel=1e-7)


def test_assembled_derivatives_equal_those_of_the_whole_model():
    model = hock_schittkowski_71()
    model.weight = pyo.Param(initialize=2.0, mutable=True)
    model.named = pyo.Expression(expr=pyo.exp(model.x[1] / model.x[0]))
    model.more = pyo.Constraint(expr=model.named * model.named / model.weight - model.x[2] / 3 <= model.named)
    model.scaling_factor = pyo.Suffix()
    model.scaling_factor[model.x[1]], model.scaling_factor[model.more] = 0.5, 1e-3
    nlp = Nlp(model)
    x, f, g = nlp.problem.values()
    multipliers, at = np.array([0.3, -0.7, 1.1]), 1 + np.random.default_rng(0).random(4)
    hessian = ca.triu(ca.hessian(2 * f + ca.dot(multipliers, g), x)[0])
    expected = ca.Function("whole", [x], [ca.gradient(f, x), ca.jacobian(g, x), hessian])(at)
    functions = nlp.derivatives
    found = (
        functions["grad_f"](at, [])[1],
        functions["jac_g"](at, [])[1],
        functions["hess_lag"](at, [], 2, multipliers),
    )
    for mine, whole in zip(found, expected, strict=True):
        assert mine.full() == pytest.approx(whole.full(), rel=1e-12)
    nlp.load(at)
    rows = [pyo.value(item.body) for item in nlp.constraints] * nlp.row_factors
    assert functions["jac_g"](at, [])[0].elements() == pytest.approx(rows)
