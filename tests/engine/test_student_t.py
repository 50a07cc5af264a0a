"""Priors and heavy-tailed residuals in a program, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats
from support import BOTH_METHODS, ONE_START, build, growth

from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import linearize
from pyomo_bio.engine.solve import solve
from pyomo_bio.engine.student_t import StudentT

TIMES = np.linspace(0.1, 3, 30)


def test_a_normal_prior_gives_the_precision_weighted_mean():
    program = Program("test")
    x = program.variables("x", 0.0)
    program.add_residuals((x - 3) / 0.5)
    program.add_prior(x, 1.0, 1.0)
    assert solve(program, "shooting").values["x"] == pytest.approx((3 * 4 + 1) / 5)


@BOTH_METHODS
def test_wild_readings_move_a_fit_as_little_as_student_t_says(method):
    readings = np.exp(0.4 * TIMES) + np.random.default_rng(0).normal(0, 0.02, 30)
    readings[[20, 28]] += 3
    program, model = Program("test"), growth()
    batch = program.trajectory(model, 3, {"mu": program.variables("mu", 0.35, 0, 5)})
    program.add_residuals((batch.at([model["X"]], TIMES.tolist()).T - readings) / 0.02, StudentT(degrees=4))
    solution = solve(program, method, options=ONE_START)
    best = optimize.minimize_scalar(
        lambda mu: -stats.t.logpdf((np.exp(mu * TIMES) - readings) / 0.02, 4).sum(), bounds=(0.39, 0.41)
    )
    assert solution.values["mu"] == pytest.approx(best.x, abs=1e-3)  # its standard error is 8e-4
    assert solution.weights[[20, 28]].max() < 0.05 < solution.weights[:20].min()


def test_a_scale_is_learnt_for_each_block():
    random, program, loss = np.random.default_rng(1), Program("test"), StudentT(1e6, most=np.inf, kinship=1)
    x = program.variables("x", 0.5)
    for sd in (2, 10):
        program.add_residuals(x - random.normal(0, sd, 2000), loss)
    assert 1 / solve(program, "shooting").weights[[0, -1]] == pytest.approx([2, 10], rel=0.05)


def test_the_scale_of_a_fit_that_is_exact_at_its_start_falls_to_its_least():
    program, loss = Program("test", coarse=True), StudentT(4, least=0.1, most=np.inf, kinship=10)
    x = program.variables("x", 0.5)
    for _ in range(3):
        program.add_residuals(x - np.full(9, 0.5), loss)
    assert 1 / solve(program, "shooting").weights == pytest.approx(0.1 * np.sqrt(4 / 5))  # t's weight at zero is 5/4


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_prior_finds_few_large_weights_from_fewer_readings_than_weights(seed):
    random, truth = np.random.default_rng(seed), np.zeros(60)
    truth[[3, 40]] = 3, -2
    matrix, program = random.normal(size=(25, 60)), Program("test")
    weights = program.variables("weights", np.zeros(60), scale=1.0)
    program.add_residuals((ca.DM(matrix) @ weights - matrix @ truth) / 0.01)
    program.add_prior(weights, 0.0, 0.1, StudentT(degrees=1, least=0.1))
    found = solve(program, "shooting").values["weights"]
    assert np.abs(found - truth).max() < 0.3 < 1 < np.abs(np.linalg.pinv(matrix) @ matrix @ truth - truth).max()


def test_a_coarse_program_with_many_variables_has_the_derivatives_of_the_closed_form():
    powers = np.arange(20)
    model = build({"X": (1, "X*(" + " + ".join(f"w{k}*t^{k}" for k in powers) + ")")}, {f"w{k}": 0 for k in powers})
    program = Program("test", coarse=True)
    weights = ca.vertsplit(program.variables("weights", np.full(20, 0.1)))
    batch = program.trajectory(model, 1, {f"w{k}": weights[k] for k in powers})
    (value,), (gradient,) = linearize(program, batch.final(model["X"]), tight=False)
    assert value == pytest.approx(np.exp(np.sum(0.1 / (powers + 1))), rel=1e-4)
    assert gradient == pytest.approx(value / (powers + 1), rel=1e-2)
