import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import BOTH_METHODS, ONE_START, build, run_of

import pyomo_bio as pb
from pyomo_bio.nlp.ipopt import solve_with_ipopt


def ph_of(sodium, acid, ka=10**-4.76):
    return brentq(lambda ph: 10**-ph + sodium - 10 ** (ph - 14) - acid * ka / (ka + 10**-ph), 0, 14, xtol=1e-14)


def titration(form, ka=10**-4.76):
    """0.1 M of an acid, with the equivalence point at t = 5."""
    model = build({"Na": (0, "base"), "A": (0.1, 0)}, {"Ka": ka}, {"base": 0.02})
    if form in ("pH", "unbounded"):
        model.algebraic("pH", 7, bounds=(0, 14) if form == "pH" else None)
        model.equation("pH", "10^-pH + Na = 10^(pH - 14) + A*Ka/(Ka + 10^-pH)")
        return model
    model.algebraic("H", 1e-7, bounds=(0, None))
    model.define("pH", "-log10(H)")
    if form == "H":
        model.equation("H", "H + Na == 1e-14/H + A*Ka/(Ka + H)")
        return model
    oh, anion = model.algebraic("OH", 1e-7, bounds=(0, None)), model.algebraic("anion", 0.05, bounds=(0, None))
    model.equation("H", model["H"] + model["Na"] == oh + anion)
    model.equation(oh, "H*OH == 1e-14")
    model.equation(anion, "H*anion == Ka*(A - anion)")
    return model


def acidifying():
    """Growth makes an acid, which stops it; base is fed against that."""
    model = build(
        {"X": (0.1, "mu*exp(-((pH - 6)/1.5)^2)*X"), "A": (0.02, "0.02*X"), "Na": (0.019, "F")},
        {"mu": (0.4, (0.01, 2))},
        {"F": (0.002, (0, 0.02))},
    )
    model.algebraic("pH", 7, bounds=(0, 14))
    model.equation("pH", "10^-pH + Na == 10^(pH - 14) + A/(1 + 10^(4.76 - pH))")
    return model


def reference(times, mu=0.4, feed=0.002):
    def rates(_, y):
        return [mu * np.exp(-(((ph_of(y[2], y[1]) - 6) / 1.5) ** 2)) * y[0], 0.02 * y[0], feed]

    states = solve_ivp(rates, (0, times[-1]), [0.1, 0.02, 0.019], t_eval=times, rtol=1e-10, atol=1e-13).y
    return states[0], np.array([ph_of(sodium, acid) for _, acid, sodium in states.T])


@pytest.mark.parametrize("ka", [10**-4.76, 10.0])
@pytest.mark.parametrize("form", ["pH", "unbounded", "H", "species"])
def test_a_titration_passes_its_equivalence_point(form, ka):
    course = pb.simulate(titration(form, ka), 10)
    assert course["pH"] == pytest.approx([ph_of(sodium, 0.1, ka) for sodium in course["Na"]], abs=1e-7)


def test_it_follows_steps_ramps_events_and_conditions_on_time():
    ramp = pb.Profile([0, 2, 2, 4], [1, 3, 8, 2], "linear")
    model = build({"x": (1, 0), "area": (0, "z^3")}, inputs={"u": ramp})
    model.equation(model.algebraic("z", 1), "z^3 == u + x + (5 if t > 3 else 0)")
    model.event(1, {"x": "x + z^3"})
    times = [0, 0.5, 1, 1.5, 2.5, 3.5, 4]
    cubes, area = [2, 2.5, 3, 6.5, 10.5, 12.5, 11], 14 + 13 + 5
    course = pb.simulate(model, times=times)
    assert course["z"] ** 3 == pytest.approx(cubes, rel=1e-9)
    assert course["area"][-1] == pytest.approx(area, rel=1e-8)
    top = pyo.ConcreteModel()
    top.batch, top.nothing = model.block(4, elements=4, times=times), pyo.Objective(expr=0)
    assert solve_with_ipopt(top, {}, 60).converged
    assert [top.batch.z[t].value ** 3 for t in times] == pytest.approx(cubes, rel=1e-7)
    assert top.batch.area[4].value == pytest.approx(area, rel=1e-7)


def test_the_guess_chooses_the_root():
    model = build({"x": (4, 1)})
    model.equation(model.algebraic("z", -1), "z^2 == x")
    assert pb.simulate(model, 5)["z"][[0, -1]] == pytest.approx([-2, -3])
    assert pb.simulate(model, 5, set={"z": 30})["z"][[0, -1]] == pytest.approx([2, 3])


def test_values_and_sensitivities_agree_with_a_nested_root_finder():
    times = np.linspace(0, 8, 9)
    course = pb.simulate(acidifying(), times=times, sensitivities=["mu", "F"])
    for name, exact in zip(("X", "pH"), reference(times), strict=True):
        assert course[name] == pytest.approx(exact, rel=1e-7)
    slope = (reference(times, mu=0.4001)[1] - reference(times, mu=0.3999)[1]) / 2e-4
    assert course.sensitivities["pH"]["mu"] == pytest.approx(slope, rel=1e-4, abs=1e-6)


@BOTH_METHODS
def test_a_fit_to_the_ph_alone(method):
    times = np.linspace(0, 8, 9)
    fit = pb.fit(acidifying(), run_of(times, pH=reference(times, 0.25)[1]), ["mu"], method=method, solver=ONE_START)
    assert (fit.verification.method, fit.parameters["mu"].value) == (method, pytest.approx(0.25, rel=1e-5))


@pytest.mark.parametrize("form", ["pH", "species"])
def test_a_limit_on_the_ph_decides_the_optimum(form):
    best = pb.optimize(
        titration(form),
        horizon=4,
        maximize="Na",
        vary={"base": pb.Stages(2, bounds=(0, 0.05))},
        path=["pH <= 6"],
        solver=ONE_START,
    )
    assert best.verification.method == "collocation"
    assert best.objective == pytest.approx(0.1 / (1 + 10 ** (4.76 - 6)) - 1e-6 + 1e-8, rel=1e-5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: None, "'z' has no equation"),
        (lambda m: m.equation("z", "x == 1"), r"states.z.equation: .*'z'.*index is above 1"),
        (lambda m: m.equation("z", "z <= 1"), "expected one equation"),
        (lambda m: m.equation("x", "x == 1"), "differential state"),
        (lambda m: m.rate("z", 1), "is algebraic"),
        (lambda m: m.event(1, {"z": 1}), "follows its equation"),
        (lambda m: (m.equation("z", "z == x"), m.rate(m.state("y", "2*z"), 0)), "cannot use the algebraic state 'z'"),
    ],
)
def test_mistakes_are_named(spoil, message):
    model = build({"x": (1, "-z")})
    model.algebraic("z", 1)
    with pytest.raises(pb.InputError, match=message):
        spoil(model)
        pb.simulate(model, 1)


@pytest.mark.parametrize(("equation", "time"), [("z^2 == -x", "0 "), ("z == 3 - x", "2.0")])
def test_a_missing_root_is_named(equation, time):
    model = build({"x": (1, 1)})
    model.equation(model.algebraic("z", 1, bounds=(0, 5)), equation)
    with pytest.raises(pb.IntegrationError, match=f"t = {time}.*algebraic state 'z'"):
        pb.simulate(model, 4)


def test_a_study_states_equations_and_triggers(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[model.states]\nx = { initial = 1, rate = "1" }\nz = { initial = 1, equation = "z^2 = x", bounds = [0, 9] }\n'
        '[[model.events]]\nwhen = "z >= 2"\nset = { x = 1 }\n[batch]\nhorizon = 4\n'
    )
    assert pb.load_study(tmp_path / "s.toml").run("simulate")["z"][-1] == pytest.approx(2**0.5)
