"""Scripts that were written for Pyomo's own `ipopt`."""

import copy

import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from support import build

import pyomo_bio as pb


def nearest():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.line = pyo.Constraint(expr=m.x + m.y == 1)
    m.distance = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 1) ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_an_executable_and_an_absent_linear_solver_are_passed_over():
    m = nearest()
    with pb.as_ipopt():
        solver = pyo.SolverFactory("ipopt", executable="solvers/ipopt", validate=False)
        solver.set_executable("elsewhere/ipopt")
        solver.options.update({"linear_solver": "ma57", "ma57_automatic_scaling": "yes"})
        pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value == pytest.approx(1)
    with pytest.raises(pb.InputError, match="needs the HSL library"):  # asked for by its own name, it takes no liberty
        pyo.SolverFactory("pyomo_bio.ipopt").solve(m, options={"linear_solver": "ma57", "hsllib": "absent"})


def test_the_last_solution_can_be_stored_and_loaded_into_a_copy():
    m, solver = nearest(), pyo.SolverFactory("pyomo_bio.ipopt")
    solver.solve(m)
    m.y.fix(-1)
    results = solver.solve(m)
    m.solutions.store_to(results)
    (stored,) = results.solution
    assert (stored.variable["x"]["Value"], stored.objective["distance"]["Value"]) == pytest.approx((2, 4))
    assert stored.constraint["line"]["Dual"] == pytest.approx(0, abs=1e-6)
    other = copy.deepcopy(m)
    other.x.value = None
    other.solutions.load_from(results)
    assert other.x.value == pytest.approx(2)


def test_an_error_is_logged(caplog):
    m = nearest()
    m.x.value = -1
    m.root = pyo.Constraint(expr=pyo.sqrt(m.x) >= 0.1)
    with pb.as_ipopt():
        results = pyo.SolverFactory("ipopt").solve(m)
    assert results.solver.status == pyo.SolverStatus.error
    assert "variables hold no solution" in caplog.text
    assert (m.x.value, len(m.solutions)) == (-1, 0)


def test_cyipopt_gets_its_time_limit_as_an_option(monkeypatch):
    limits = []

    def solve(self, model, **keywords):
        """It checks the keywords as the real one does, and needs no cyipopt."""
        config = self.config(keywords, preserve_implicit=True)
        limits.append(config.options["max_cpu_time"])
        return pyo.SolverFactory("pyomo_bio.ipopt").solve(model, options=config.options.value(), load_solutions=False)

    monkeypatch.setattr(PyomoCyIpoptSolver, "solve", solve)
    monkeypatch.setattr(PyomoCyIpoptSolver, "available", lambda *_, **__: True)
    model = build({"x": (0, "u - u^2")}, inputs={"u": (0.1, (0, 1))})
    solver = pb.SolverOptions(name="cyipopt", time_limit=50, starts=1)
    best = pb.optimize(model, horizon=1, maximize="x", vary="u", solver=solver)
    assert (best.objective, best.verification.method) == (pytest.approx(0.25), "collocation")
    assert isinstance(limits[-1], float)
    assert limits[-1] < 50
