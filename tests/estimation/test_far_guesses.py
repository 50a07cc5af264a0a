"""Fits that start where the model is flat."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ONE_START, build, run_of

import pyomo_bio as pb

TIMES = np.linspace(2, 40, 20)


@pytest.fixture(scope="module")
def outbreak():
    def rates(_, y):
        return [-1.1e-5 * y[0] * y[1], 1.1e-5 * y[0] * y[1] - 0.17 * y[1]]

    infected = solve_ivp(rates, (0, 40), [6e4, 12], t_eval=TIMES, rtol=1e-10, atol=1e-8).y[1]
    model = build({"S": (6e4, "-beta*S*I"), "I": (12, "beta*S*I - gamma*I")}, {"beta": 1, "gamma": 1})
    return model, run_of(TIMES, I=infected)


def test_a_guess_that_is_five_orders_of_magnitude_off(outbreak):
    fitted = pb.fit(*outbreak, ["beta", "gamma"], method="shooting")
    assert [item.value for item in fitted.parameters.values()] == pytest.approx([1.1e-5, 0.17], rel=1e-5)
    assert fitted.verification.status == "optimal"
    assert not fitted.warnings


def test_a_guess_of_the_wrong_sign_and_size():
    model = build({"x": (0, "1e6*k^3/(1 + 1e6*k^2)^2")}, {"k": 1})
    fitted = pb.fit(model, run_of(TIMES, x=-2.5e-4 * TIMES), ["k"], method="shooting")
    assert fitted.objective < 1e-12


def test_outputs_that_do_not_depend_on_the_unknowns_are_not_sound():
    model = build({"A": (1, "-k*A"), "B": (1, "-0.1*B")}, {"k": 1})
    fitted = pb.fit(model, run_of(TIMES, B=np.exp(-0.11 * TIMES)), ["k"], solver=ONE_START)
    assert fitted.verification.status == "feasible"
    assert "do not depend on the estimated values" in fitted.verification.note
    assert fitted.warnings[0].kind == "unsound"


def test_a_fit_that_is_no_better_than_the_mean_is_not_sound():
    model = build({"A": (1, "-k*A")}, {"k": (0.1, (0.01, 1))})
    runs = [run_of(TIMES, "rising", A=1 + TIMES), run_of(TIMES, "falling", A=np.exp(-0.2 * TIMES))]
    fitted = pb.fit(model, runs, per_run=["k"], method="shooting", solver=ONE_START)
    assert fitted.verification.status == "feasible"
    assert "in run rising, the model explains no more than the readings' mean" in fitted.checks().verdict
    assert "falling" not in fitted.checks().verdict
    assert pb.simulate(fitted.model, 1).warnings[0].kind == "unsound"
    again = pb.fit(fitted.model, runs[1], ["k"], method="shooting", solver=ONE_START)
    assert "unsound" not in [warning.kind for warning in again.warnings]
