import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.optimize import brentq
from support import ONE_START, build, command_json, run_of

import pyomo_bio as pb

NATIVE_PROBLEM = {
    "horizon": 16,
    "maximize": "X*V",
    "vary": {"F": pb.Stages(4)},
    "path": ["S <= 6"],
    "terminal": ["V <= 1.3"],
}


def native():
    rates = {"X": (0.1, "(mu - F/V)*X"), "S": (5, "F*(200 - S)/V - 2*mu*X"), "V": (1, "F")}
    model = build(rates, {"mu_max": 0.4}, {"F": (0.01, (0, 0.1))})
    model.define("mu", "mu_max*S/(0.1 + S + S^2/20)")
    return model


def base(end=1, **states):
    """A model with the given states, each fixed at its first value unless that is None."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    for name, start in states.items():
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(m.component(name), wrt=m.t))
        if start is not None:
            m.component(name)[0].fix(start)
    return m


def over_time(m, **rules):
    for name, rule in rules.items():
        m.add_component(name, pyo.Constraint(m.t, rule=rule))
    return m


def plain():
    m = base(16, X=0.1, S=5, V=1)
    m.mu_max = pyo.Param(initialize=0.4, mutable=True)
    m.F = pyo.Var(m.t, bounds=(0, 0.1), initialize=0.01)
    m.mu = pyo.Expression(m.t, rule=lambda m, t: m.mu_max * m.S[t] / (0.1 + m.S[t] + m.S[t] ** 2 / 20))
    m.profit = pyo.Objective(expr=m.X[16] * m.V[16], sense=pyo.maximize)
    m.full = pyo.Constraint(expr=m.V[16] <= 1.3)
    return over_time(
        m,
        x=lambda m, t: pyo.Constraint.Skip if t == 0 else m.dX[t] == (m.mu[t] - m.F[t] / m.V[t]) * m.X[t],
        s=lambda m, t: m.dS[t] == m.F[t] * (200 - m.S[t]) / m.V[t] - 2 * m.mu[t] * m.X[t],
        v=lambda m, t: m.dV[t] == m.F[t],
        sweet=lambda m, t: m.S[t] <= 6,
    )


def nested():
    """Indexed variables in a block, balances on the amounts, and initial conditions as constraints."""
    m = pyo.ConcreteModel()
    m.time, m.species = ContinuousSet(bounds=(0, 16)), pyo.Set(initialize=["X", "S"])
    m.feed = pyo.Param(m.species, initialize={"X": 0, "S": 200})
    m.stoichiometry = pyo.Param(m.species, initialize={"X": 1, "S": -2}, mutable=True)
    m.plant = pyo.Block()
    b = m.plant.tank = pyo.Block()
    b.c, b.V = pyo.Var(m.species, m.time, within=pyo.NonNegativeReals), pyo.Var(m.time, bounds=(0.5, None))
    b.dc, b.dV = DerivativeVar(b.c, wrt=m.time), DerivativeVar(b.V)
    b.mu, b.mu_max, m.F = pyo.Var(m.time), pyo.Var(), pyo.Var(m.time, bounds=(0, 0.1), initialize=0.01)
    b.mu_max.fix(0.4)
    for t in m.time:
        b.c["S", t].setub(6)
    b.V[16].setub(1.3)

    @b.Constraint(m.species, m.time)
    def balance(b, j, t):
        made = m.stoichiometry[j] * b.mu[t] * b.c["X", t] * b.V[t]
        return b.V[t] * b.dc[j, t] + b.c[j, t] * b.dV[t] == m.F[t] * m.feed[j] + made

    @b.Constraint(m.time)
    def kinetics(b, t):
        return b.mu[t] * (0.1 + b.c["S", t] + b.c["S", t] ** 2 / 20) == b.mu_max * b.c["S", t]

    b.volume = pyo.Constraint(m.time, rule=lambda b, t: b.V[t] == 1 if t == m.time.first() else (m.F[t] - b.dV[t], 0))
    m.start = pyo.ConstraintList()
    m.start.add(b.c["X", 0] * b.V[0] == 0.1)
    m.start.add(b.c["S", 0] == 50 * b.c["X", 0])
    m.profit = pyo.Objective(expr=b.c["X", 16] * b.V[16], sense=pyo.maximize)
    return m


def by_time():
    """A block for each time, as IDAES has, and the objective as an integral."""
    m = base(16, X=0.1, S=5, V=1)
    m.mu_max, m.F = pyo.Param(initialize=0.4, mutable=True), pyo.Var(m.t, bounds=(0, 0.1), initialize=0.01)

    @m.Block(m.t)
    def local(b, t):
        b.D, b.rate = pyo.Var(bounds=(0, 1)), pyo.Var(["growth"])
        b.mu = pyo.Expression(expr=m.mu_max * m.S[t] / (0.1 + m.S[t] + m.S[t] ** 2 / 20))
        b.dilution, b.growth = (
            pyo.Constraint(expr=m.F[t] / m.V[t] == b.D),
            pyo.Constraint(expr=b.rate["growth"] == b.mu * m.X[t]),
        )
        b.sweet = pyo.Constraint(expr=m.S[t] <= 6)

    m.growth = pyo.Reference(m.local[:].rate["growth"])
    m.made = Integral(m.t, wrt=m.t, rule=lambda m, t: m.growth[t] * m.V[t])
    m.profit = pyo.Objective(expr=m.made + m.X[0], sense=pyo.maximize)
    m.full = pyo.Constraint(expr=(None, m.V[16], 1.3))
    return over_time(
        m,
        x=lambda m, t: m.dX[t] == m.local[t].rate["growth"] - m.local[t].D * m.X[t],
        s=lambda m, t: m.dS[t] == m.local[t].D * (200 - m.S[t]) - 2 * m.growth[t],
        v=lambda m, t: m.dV[t] == m.F[t],
    )


@pytest.fixture(scope="module")
def native_optimum():
    return pb.optimize(native(), solver=ONE_START, method="shooting", **NATIVE_PROBLEM)


@pytest.mark.parametrize(("style", "biomass"), [(plain, "X"), (nested, "plant_tank_c_X"), (by_time, "X")])
def test_each_style_gives_the_native_result(style, biomass, native_optimum):
    source = style()
    size = len(list(source.component_data_objects()))
    model = pickle.loads(pickle.dumps(pb.Model.from_pyomo(source, stages=4)))
    assert len(list(source.component_data_objects())) == size
    assert list(model.problem["vary"]) == ["F"]
    assert pb.simulate(model, 16)[biomass] == pytest.approx(pb.simulate(native(), 16)["X"], rel=1e-7)
    best = pb.optimize(model, solver=ONE_START, **model.problem)
    assert best.objective == pytest.approx(native_optimum.objective, rel=1e-4)
    assert best.verification.status == "optimal"


def test_an_imported_model_fits_as_the_native_one():
    readings = {"times": [4, 8, 12], "X": [0.4, 1.5, 6.2]}
    fits = [
        pb.fit(model, run_of(**readings), ["mu_max"], solver=ONE_START).parameters["mu_max"]
        for model in (native(), pb.Model.from_pyomo(plain()))
    ]
    assert (fits[1].value, fits[1].stderr) == pytest.approx((fits[0].value, fits[0].stderr), rel=1e-6)


def final(m, name="x", **values):
    model = pb.Model.from_pyomo(m, tables="from")
    return pb.simulate(model, model.problem["horizon"], set=values)[name][-1]


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda m, t: t * pyo.exp(-t), 1 - 11 * math.exp(-10)),
        (lambda m, t: 0 if t < 2 else 1 if t <= 2.01 else 3 if t > 5 else 0, 15.01),
        (lambda m, t: 7 if t == 5 else min(t, 4), 32),
        (lambda m, t: pyo.Expr_if(t >= m.switch, 1, 0), 7),
        (lambda m, t: m.by_rule[t] + m.by_default[t], 1 - math.cos(10) + 20),
        (lambda m, t: m.table[t] + 10 * m.pump[t], 4 + 18 + 60),
        (lambda m, t: m.named[t] * m.x[0] + 1, 10),
    ],
)
def test_time_may_enter_a_rule_in_many_ways(rate, integral):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 4, 10])
    m.x, m.pump, m.switch = pyo.Var(m.t), pyo.Var(m.t), pyo.Param(initialize=3, mutable=True)
    m.dx, m.named = DerivativeVar(m.x), pyo.Expression(m.t, rule=lambda m, t: t**2)
    m.by_rule, m.by_default = pyo.Param(m.t, initialize=lambda m, t: pyo.sin(t)), pyo.Param(m.t, default=2)
    m.table = pyo.Param(m.t, initialize={0: 1, 4: 3, 10: 3}, mutable=True)
    for t in m.t:
        m.pump[t].fix((t >= 4 and 1.0) or 0.0)
    m.x[0].fix(0)
    assert final(over_time(m, balance=lambda m, t: m.dx[t] == rate(m, t))) == pytest.approx(integral, rel=1e-7)


def test_a_late_start_a_second_derivative_and_units():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(2, 5))
    m.x = pyo.Var(m.t, units=pyo.units.m)
    m.v, m.a = DerivativeVar(m.x), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.x[2].fix(8)
    m.v[2].fix(12)
    over_time(m, motion=lambda m, t: m.a[t] == 6 * t * pyo.units.m)
    assert final(m) == pytest.approx(125)
    assert pb.Model.from_pyomo(m).unit_of("x") == "m"


@pytest.mark.parametrize("size", [2, 5])
def test_a_full_mass_matrix(size):
    mass = np.random.default_rng(size).random((size, size)) + np.eye(size)
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, 1)), pyo.RangeSet(0, size - 1)
    m.x = pyo.Var(m.t, m.i)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.x[0, :].fix(0)
    m.rows = pyo.Constraint(m.i, m.t, rule=lambda m, i, t: sum(mass[i, j] * m.dx[t, j] for j in m.i) == i + t)
    assert final(m, "x_1") == pytest.approx(np.linalg.solve(mass, np.arange(size) + 0.5)[1], rel=1e-7)


def test_implicit_equations_become_algebraic_states():
    m = base(4, Na=0, y=0)
    m.H = pyo.Var(m.t, bounds=(0, 1), initialize=1e-7)
    m.pH = pyo.Expression(m.t, rule=lambda m, t: -pyo.log10(m.H[t]))
    over_time(
        m,
        base=lambda m, t: m.dNa[t] == 0.02,
        charge=lambda m, t: m.H[t] + m.Na[t] == 1e-14 / m.H[t] + 0.1 * 1e-5 / (1e-5 + m.H[t]),
        cubic=lambda m, t: m.dy[t] ** 3 + m.dy[t] == 10,
    )
    exact = brentq(lambda ph: 10**-ph + 0.08 - 10 ** (ph - 14) - 0.1 / (1 + 10 ** (5 - ph)), 0, 14)
    assert (final(m, "pH"), final(m, "y")) == pytest.approx((exact, 8))


def test_initial_conditions_follow_parameters_and_may_be_steady(caplog):
    m = base(1, x=None, y=None, z=None)
    m.k = pyo.Param(initialize=2, mutable=True)
    over_time(m, a=lambda m, t: m.dx[t] == 6 - m.k * m.x[t], b=lambda m, t: m.dy[t] == 0, c=lambda m, t: m.dz[t] == 0)
    m.dx[0].fix(0)
    m.start, m.root = pyo.Constraint(expr=m.y[0] == m.k**2), pyo.Constraint(expr=m.z[0] ** 3 == 4 * m.k)
    m.z[0].value = 1
    assert [final(m, name, k=3) for name in "xyz"] == pytest.approx([2, 9, 2])
    assert "root is not linear" in caplog.text


def test_free_constants_ends_and_values_at_sample_times():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2, 3])
    m.x, m.k, m.half, m.miss = pyo.Var(m.t, initialize=1), pyo.Var(bounds=(0, 2), initialize=1), pyo.Var(), pyo.Var()
    m.dx = DerivativeVar(m.x)
    m.tie = pyo.Constraint(expr=m.half == m.k / 2)
    over_time(m, decay=lambda m, t: m.dx[t] == -2 * m.half * m.x[t])
    m.sum = pyo.Constraint(expr=m.miss == sum((m.x[t] - 5 * math.exp(-0.3 * t)) ** 2 for t in m.t))
    m.cost = pyo.Objective(expr=m.miss)
    model = pb.Model.from_pyomo(m)
    best = pb.optimize(model, solver=ONE_START, **model.problem)
    assert best.decisions == pytest.approx({"k": 0.3, "x": 5}, rel=1e-4)


def test_a_bound_of_zero_is_a_limit_unless_it_cannot_be_passed():
    """Least effort from x = 0 at speed -1 back to x = 0 at speed 1, with x >= -0.1: Bryson and Denham's 4/(9*0.1)."""
    m = base(1, x=0.1, v=-1, decay=1)
    m.x.setlb(0)
    m.decay.setlb(0)
    m.x[1].fix(0.1)
    m.v[1].fix(1)
    m.u = pyo.Var(m.t, initialize=2)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.cost = pyo.Objective(expr=m.effort)
    over_time(m, a=lambda m, t: m.dx[t] == m.v[t], b=lambda m, t: m.dv[t] == m.u[t])
    over_time(m, c=lambda m, t: m.ddecay[t] == -m.decay[t] * m.v[t])
    model = pb.Model.from_pyomo(m, stages=40)
    assert (model.problem["path"], model.states["decay"].nonnegative) == (["x >= 0.0"], True)
    best = pb.optimize(model, solver=ONE_START, method="shooting", **model.problem)
    assert best.objective == pytest.approx(40 / 9, rel=3e-3)


def test_limits_that_change_in_time_and_a_choice_of_input():
    m = base(4, x=0)
    m.u, m.w = pyo.Var(m.t, bounds=lambda m, t: (0, 1 + t)), pyo.Var(m.t)
    m.gain = pyo.Objective(expr=m.x[4], sense=pyo.maximize)
    over_time(m, a=lambda m, t: m.dx[t] == m.u[t], b=lambda m, t: m.w[t] == 2 * m.u[t])
    over_time(m, early=lambda m, t: m.x[t] <= 0.5 if t <= 1 else pyo.Constraint.Skip)
    model = pb.Model.from_pyomo(m, stages=4)
    best = pb.optimize(model, solver=ONE_START, method="shooting", **model.problem)
    assert best.objective == pytest.approx(0.5 + 2 + 3 + 4, rel=1e-4)
    assert list(pb.Model.from_pyomo(m, inputs=[m.w]).inputs) == ["w"]


def test_values_alone_start_a_model_written_for_pyomos_simulator():
    m = base(1, x=None)
    m.x[0], m.x[1], m.u = 2, 99, pyo.Var(m.t)
    m.u.fix(3)
    m.u[0].fix(0)
    assert final(over_time(m, a=lambda m, t: m.dx[t] == m.u[t])) == pytest.approx(5)


def test_an_idaes_flowsheet():
    core = pytest.importorskip("idaes.core", reason="needs idaes-pse")
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    fs = m.fs = core.FlowsheetBlock(dynamic=True, time_set=[0, 100], time_units=pyo.units.s)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(property_package=fs.thermo)
    tank = fs.tank = CSTR(property_package=fs.thermo, reaction_package=fs.kinetics, has_holdup=True)
    inside = tank.control_volume.properties_out
    for variable, value in ((tank.inlet.flow_vol, 1e-3), (tank.inlet.temperature, 303), (tank.inlet.pressure, 1e5)):
        variable.fix(value)
    for name, value in {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}.items():
        tank.inlet.conc_mol_comp[:, name].fix(value)
        inside[0].conc_mol_comp[name].fix(value if name == "H2O" else value / 10)
    tank.volume.fix(0.05)
    inside[0].temperature.fix(300)
    with pytest.raises(pb.InputError, match=r"H2O.*index is above 1"):  # a fixed volume of a fixed density
        pb.Model.from_pyomo(fs)
    inside[:].conc_water_eqn.deactivate()
    tank.outlet.flow_vol.fix(1e-3)
    course = pb.simulate(pb.Model.from_pyomo(fs), 100)
    sodium = sum(course[f"tank_control_volume_properties_out_conc_mol_comp_{j}"] for j in ("NaOH", "SodiumAcetate"))
    assert sodium == pytest.approx(100 - 90 * np.exp(-course.times / 50), rel=1e-6)


def _pde(m):
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)


def _integer(m):
    m.on = pyo.Var(m.t, within=pyo.Binary)
    over_time(m, valve=lambda m, t: m.F[t] <= m.on[t])


def _looped(m):
    m.v.deactivate()
    m.rows = pyo.ConstraintList()
    for t in m.t:
        m.rows.add(m.dV[t] == m.F[t])


def _no_start(m):
    m.profit.deactivate()
    m.V[0].unfix()
    m.V[0].value = None


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_pde, "c: it is indexed by t and z, so this is a PDE"),
        (_integer, r"on\[0\]: integer variables"),
        (_looped, "dV: this derivative is used at single times only"),
        (_no_start, "V: it has no initial value"),
        (lambda m: over_time(m, level=lambda m, t: m.V[t] == 1 + t), "level: .*index is above 1"),
        (lambda m: over_time(m, wave=lambda m, t: m.F[t] <= math.exp(t)), "wave: its rule needs the time as a number"),
        (lambda m: over_time(m, lag=lambda m, t: m.F[t] <= m.F[t - 16] if t > 15 else (0, m.F[t], 1)), "lag: .*delays"),
        (lambda m: over_time(m, peak=lambda m, t: m.X[t] <= m.X[16]), "peak: .*'X at 16'.*only later"),
        (lambda m: m.add_component("again", pyo.Constraint(expr=m.V[0] == 2)), "initial values already"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.V[16])), "other: 'profit' is active too"),
        (lambda m: pyo.TransformationFactory("dae.collocation").apply_to(m), "t: it is discretized already"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(spoil, message):
    m = plain()
    spoil(m)
    with pytest.raises(pb.InputError, match=message):
        pb.Model.from_pyomo(m)


FILE = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
print("building")
m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 2))
m.x, m.u, m.k = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 3)), pyo.Param(initialize=1, mutable=True)
m.dx = DerivativeVar(m.x)
m.x[0].fix(0)
m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.u[t] ** 2)
m.gain = pyo.Objective(expr=3 * m.x[2], sense=pyo.maximize)
if __name__ == "__main__":
    raise SystemExit("not for import")
"""


def test_a_study_uses_a_python_file(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    quick = ["--set", "solver.starts=1", "--set", "optimize.vary.u.stages=2"]
    assert command_json("optimize", tmp_path / "mine.py", *quick)["objective"] == pytest.approx(1.5)
    (tmp_path / "study.toml").write_text(
        '[model]\nuse = "mine.py:m"\nparameters.k = 0.5\n[optimize]\nmaximize = "x"\nvary.u = {}\n'
    )
    assert pb.load_study(tmp_path / "study.toml").run("optimize", method="shooting").objective == pytest.approx(1)


def test_a_python_file_may_build_one_of_our_own_models(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pyomo_bio as pb\ndef create_model():\n    m = pb.Model()\n    x = m.state('x', 1)\n    m.rate(x, 1)\n"
        "    m.equation(m.algebraic('z', 1), 'z^2 == x')\n    m.event(when='z >= 2', set={'x': x - 3})\n"
        "    m.event(3.5, {'x': 2*x})\n    return m\n"
    )
    assert pb.simulate(pb.load_study(tmp_path / "own.py").model, 4)["z"][-1] == pytest.approx(3.5**0.5)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("x = 1\n1/0", "", "line 2 .ZeroDivisionError"),
        ("def (", "", "SyntaxError"),
        ("import sys; sys.exit(3)", "", "SystemExit"),
        ("", "", "no model"),
        (FILE + "n = m.clone()", "", r"several models \(m, n\)"),
        (FILE, ":mm", "did you mean 'm'"),
        ("def make(): return 3", ":make", "expected a Pyomo model"),
    ],
)
def test_a_python_file_that_fails_is_bad_input(tmp_path, text, name, message):
    (tmp_path / "bad.py").write_text(text)
    with pytest.raises(pb.InputError, match=f"bad.py: .*{message}"):
        pb.load_study(f"{tmp_path / 'bad.py'}{name}")
