import subprocess
import sys
from math import pi, sqrt

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import log, sin

import pyomo_bio as pb

N = None


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# From Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981), by their numbers:
# (optimum, start, bounds, a function that gives the objective, what is to be >= 0, and what is to be 0).
# fmt: off
PROBLEMS = {
    1: (0, [-2, 1], [(N, N), (-1.5, N)], lambda a, b: (rosenbrock(a, b), [], [])),
    4: (8 / 3, [1.125, 0.125], [(1, N), (0, N)], lambda a, b: ((a + 1) ** 3 / 3 + b, [], [])),
    5: (-sqrt(3) / 2 - pi / 3, [0, 0], [(-1.5, 4), (-3, 3)],
        lambda a, b: (sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], [])),
    6: (0, [-1.2, 1], [], lambda a, b: ((1 - a) ** 2, [], [10 * (b - a**2)])),
    7: (-sqrt(3), [2, 2], [], lambda a, b: (log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4])),
    10: (-1, [-10, 10], [], lambda a, b: (a - b, [-3 * a**2 + 2 * a * b - b**2 + 1], [])),
    11: (-8.498464223, [4.9, 0.1], [], lambda a, b: ((a - 5) ** 2 + b**2 - 25, [b - a**2], [])),
    12: (-30, [0, 0], [], lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [25 - 4 * a**2 - b**2], [])),
    14: (9 - 2.875 * sqrt(7), [2, 2], [],
         lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [1 - a**2 / 4 - b**2], [a - 2 * b + 1])),
    15: (306.5, [-2, 1], [(N, 0.5)], lambda a, b: (rosenbrock(a, b), [a * b - 1, a + b**2], [])),
    18: (5, [2, 2], [(2, 50), (0, 50)], lambda a, b: (a**2 / 100 + b**2, [a * b - 25, a**2 + b**2 - 25], [])),
    21: (-99.96, [-1, -1], [(2, 50), (-50, 50)], lambda a, b: (a**2 / 100 + b**2 - 100, [10 * a - b - 10], [])),
    22: (1, [2, 2], [], lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [2 - a - b, b - a**2], [])),
    29: (-16 * sqrt(2), [1, 1, 1], [], lambda a, b, c: (-a * b * c, [48 - a**2 - 2 * b**2 - 4 * c**2], [])),
    35: (1 / 9, [0.5] * 3, [(0, N)] * 3,
         lambda a, b, c: (9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c,
                          [3 - a - b - 2 * c], [])),
    36: (-3300, [10] * 3, [(0, 20), (0, 11), (0, 42)], lambda a, b, c: (-a * b * c, [72 - a - 2 * b - 2 * c], [])),
    39: (-1, [2] * 4, [], lambda a, b, c, d: (-a, [], [b - a**3 - c**2, a**2 - b - d**2])),
    40: (-0.25, [0.8] * 4, [], lambda a, b, c, d: (-a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b])),
    43: (-44, [0] * 4, [],
         lambda a, b, c, d: (a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                             [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                              10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                              5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d], [])),
    65: (0.9535288567, [-5, 5, 0], [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)],
         lambda a, b, c: ((a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [48 - a**2 - b**2 - c**2], [])),
    71: (17.0140173, [1, 5, 5, 1], [(1, 5)] * 4,
         lambda a, b, c, d: (a * d * (a + b + c) + c, [a * b * c * d - 25], [a**2 + b**2 + c**2 + d**2 - 40])),
    78: (-2.91970041, [-2, 1.5, 2, -1, -1], [],
         lambda a, b, c, d, e: (a * b * c * d * e, [],
                                [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1])),
}
# fmt: on


def problem(number, sign=1):
    """`level` holds the constraints' right-hand sides. With sign -1, the negative of the objective is maximized."""
    _, start, bounds, functions = PROBLEMS[number]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    for variable, pair in zip(model.x.values(), bounds, strict=False):
        variable.bounds = pair
    cost, positive, zero = functions(*model.x.values())
    model.level = pyo.Param(range(len(positive + zero)), initialize=0, mutable=True)
    model.cost, model.rows = pyo.Objective(expr=sign * cost, sense=sign), pyo.ConstraintList()
    for level, body in zip(model.level.values(), positive + zero, strict=True):
        model.rows.add(body >= level if level.index() < len(positive) else body == level)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return model


def optimum(model, **options):
    solver = pyo.SolverFactory("pyomo_bio.ipopt")
    pyo.assert_optimal_termination(solver.solve(model, options={"tol": 1e-11, "bound_relax_factor": 0, **options}))
    return pyo.value(model.cost)


def slope(model, move, step=1e-4):
    """The optimum's central difference, where `move(model, step)` shifts a bound."""
    above, below = model.clone(), model.clone()
    move(above, step)
    move(below, -step)
    return (optimum(above, mu_init=1e-6) - optimum(below, mu_init=1e-6)) / (2 * step)


def multipliers(model):
    """Each multiplier of a solved model, with the slope that it should equal."""
    for k, row in enumerate(model.rows.values()):
        yield model.dual[row], slope(model, lambda m, step, k=k: m.level[k].set_value(step))
    for k, x in model.x.items():
        if x.has_lb():
            yield model.ipopt_zL_out[x], slope(model, lambda m, step, k=k: m.x[k].setlb(m.x[k].lb + step))
        if x.has_ub():
            yield model.ipopt_zU_out[x], slope(model, lambda m, step, k=k: m.x[k].setub(m.x[k].ub + step))


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski_optima_and_multipliers(number):
    sign = -1 if number % 2 else 1
    model = problem(number, sign)
    if number in (14, 36, 71):
        model.scaling_factor = pyo.Suffix()
        model.scaling_factor.update([(model.cost, 0.1), (model.x[0], 4.0), (model.rows[1], 0.25)])
    assert sign * optimum(model) == pytest.approx(PROBLEMS[number][0], rel=1e-8, abs=1e-9)
    for found, expected in multipliers(model):
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("number", [36, 71])
def test_the_signs_are_those_of_an_nl_solver(number, sign):
    pytest.importorskip("pyomo_pounce", reason="needs pyomo-pounce")
    ours, theirs = problem(number, sign), problem(number, sign)
    optimum(ours)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(theirs))
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        found, expected = ({item.name: value for item, value in m.component(name).items()} for m in (ours, theirs))
        assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5, abs=1e-6)
        assert expected


@pytest.mark.parametrize("imports", ["pyomo_bio, pyomo.environ", "pyomo.environ, pyomo_bio"])
def test_it_is_registered_in_either_order(imports):
    script = f"import {imports}; assert pyomo.environ.SolverFactory('pyomo_bio.ipopt').version() >= (3, 14)"
    light = "import sys, pyomo_bio.cli; pyomo_bio.cli.build_app(); assert 'pyomo' not in sys.modules; "
    subprocess.run([sys.executable, "-c", light * imports.startswith("pyomo_bio") + script], check=True)


def test_options_tee_and_log_file(capfd, tmp_path):
    solver = pyo.SolverFactory("pyomo_bio.ipopt")
    solver.solve(problem(71))
    assert capfd.readouterr().out == ""
    solver.options["max_iter"], solver.options.halt_on_ampl_error = "2", "yes"
    results = solver.solve(problem(71), tee=True, logfile=tmp_path / "log")
    assert (results.solver.termination_condition, results.solver.iterations) == ("maxIterations", 2)
    assert "Maximum Number of Iterations Exceeded" in capfd.readouterr().out
    assert "Maximum Number of Iterations Exceeded" in (tmp_path / "log").read_text()
    assert pyo.check_optimal_termination(solver.solve(problem(71), options_string="max_iter=99 OF_mu_init=0.5"))
    for options, message in (({"tole": 1}, "tole"), ({"linear_solver": "ma97"}, "idaes-ext")):
        with pytest.raises(pb.InputError, match=message):
            solver.solve(problem(71), options=options)
    with pytest.raises(pb.InputError, match="did you mean 'tee'"):
        solver.solve(problem(71), te=True)


def test_solutions_can_be_loaded_later():
    model, loaded = problem(71), problem(71)
    results = pyo.SolverFactory("pyomo_bio.ipopt").solve(model, load_solutions=False)
    assert [x.value for x in model.x.values()] == [1, 5, 5, 1]
    model.solutions.load_from(results)
    assert pyo.value(model.cost) == pytest.approx(optimum(loaded), rel=1e-7)
    for name in ("dual", "ipopt_zL_out"):
        assert sorted(model.component(name).values()) == pytest.approx(
            sorted(loaded.component(name).values()), abs=1e-6
        )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warm_start_uses_the_multipliers(sign):
    model, solver = problem(71, sign), pyo.SolverFactory("pyomo_bio.ipopt")
    solver.solve(model)
    model.ipopt_zL_in, model.ipopt_zU_in = pyo.Suffix(), pyo.Suffix()
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    near = {f"warm_start_{name}_push": 1e-9 for name in ("bound", "mult_bound", "slack_bound")}
    results = solver.solve(model, options={"warm_start_init_point": "yes", "mu_init": 1e-9, **near})
    assert results.solver.iterations <= 1


def test_square_systems_blocks_and_constant_rows():
    model = pyo.ConcreteModel()
    model.b = pyo.Block()
    model.b.x, model.b.y = pyo.Var(initialize=1), pyo.Var(within=pyo.Binary)
    model.b.y.fix(1)
    model.b.root, model.b.idle = pyo.Constraint(expr=model.b.x**2 == 2 * model.b.y), pyo.Constraint(expr=model.b.y == 1)
    model.elsewhere = pyo.Constraint(expr=model.b.x == 7)
    solver = pyo.SolverFactory("pyomo_bio.ipopt")
    assert pyo.check_optimal_termination(solver.solve(model.b))
    assert model.b.x.value == pytest.approx(sqrt(2))
    model.b.x.fix()
    assert pyo.check_optimal_termination(solver.solve(model.b))
    results = solver.solve(model)
    assert results.solver.termination_condition == "infeasible"
    assert "not met, the worst first: elsewhere" in results.solver.termination_message


@pytest.mark.parametrize(
    ("spoil", "condition", "finding"),
    [
        (lambda m: m.rows.add(m.x[0] ** 2 + m.x[1] ** 2 <= 1), "infeasible", "not met"),
        (lambda m: m.rows.deactivate(), "unbounded", "2 degrees of freedom"),
        (lambda m: m.rows.add(log(m.x[0] - 9) <= 1), "internalSolverError", "a division): rows[3]"),
    ],
)
def test_failures_are_reported_and_explained(spoil, condition, finding):
    model = problem(22)
    model.cost.set_value(model.x[0] - model.x[1])
    model.rows[1].set_value(model.x[0] + model.x[1] >= 2)
    spoil(model)
    results = pyo.SolverFactory("pyomo_bio.ipopt").solve(model)
    assert results.solver.termination_condition == condition
    assert finding in results.solver.termination_message


def test_what_is_no_nlp_is_refused_by_name():
    def with_derivative(m):
        m.t = ContinuousSet(bounds=(0, 1))
        m.y = pyo.Var(m.t)
        m.dy = DerivativeVar(m.y)

    def with_external(m):
        m.f = pyo.ExternalFunction(lambda x: x)
        m.rows.add(m.f(m.x[0]) <= 1)

    cases = {
        r"x\[1\]: .*continuous": lambda m: setattr(m.x[1], "domain", pyo.Integers),
        "second: 'cost' is active too": lambda m: m.add_component("second", pyo.Objective(expr=m.x[0])),
        "dy: it is not discretized": with_derivative,
        r"rows\[3\]: 'f' is not supported": with_external,
        "pair: .*SOSConstraint": lambda m: m.add_component("pair", pyo.SOSConstraint(var=m.x, sos=1)),
    }
    for message, spoil in cases.items():
        model = problem(22)
        spoil(model)
        with pytest.raises(pb.InputError, match=message):
            pyo.SolverFactory("pyomo_bio.ipopt").solve(model)


def faulty():
    model = pyo.ConcreteModel()
    model.a, model.b, model.c = (pyo.Var(initialize=value) for value in (1, 1, 1e9))
    model.one, model.two = pyo.Constraint(expr=model.a == 1), pyo.Constraint(expr=model.a**2 == 4)
    model.steep = pyo.Constraint(expr=model.b * model.c == 1e9)
    return model


def test_idaes_names_structural_and_scaling_faults():
    pytest.importorskip("idaes", reason="needs idaes-pse")
    diagnosis = pb.diagnose(faulty())
    assert (diagnosis.degrees_of_freedom, diagnosis.with_idaes) == (0, True)
    assert {finding.split()[0]: sorted(finding.split(": ")[1].split(", ")) for finding in diagnosis.findings[1:]} == {
        "these": ["one", "two"],
        "the": ["b", "c"],
        "above": ["c"],
        "not": ["two"],
        "derivatives": ["steep"],
    }


def test_without_idaes_the_rest_is_still_found(monkeypatch):
    monkeypatch.setattr("pyomo_bio.nlp.diagnosis.has_idaes", lambda: False)
    text = str(pb.diagnose(faulty()))
    assert "first: two" in text
    assert "pyomo_bio[idaes]" in text
