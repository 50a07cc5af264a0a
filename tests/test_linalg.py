import numpy as np
import pytest
from scipy.optimize import minimize

from pyomo_bio.linalg import Covariance, least_distance

SEEDS = pytest.mark.parametrize("seed", range(5))


@SEEDS
def test_the_covariance_is_the_inverse_of_the_information_in_any_units(seed):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(3 + seed, 4))
    prior_root = random.normal(size=(2, 4))  # so the prior's precision is singular
    precision = prior_root.T @ prior_root
    expected = np.linalg.inv(jacobian.T @ jacobian + precision)
    units = 10.0 ** random.integers(-9, 9, 4)
    found = Covariance(jacobian * units, prior_precision=precision * np.outer(units, units))
    assert found.rank == 4
    assert found.matrix * np.outer(units, units) == pytest.approx(expected, rel=1e-9)
    assert found.determined_matrix() == pytest.approx(found.matrix, rel=1e-12, abs=0)


def test_a_stack_of_jacobians_gives_a_stack_of_covariances():
    jacobians = np.random.default_rng(0).normal(size=(6, 1, 2))
    jacobians[0] = 0
    expected = np.linalg.inv(jacobians.mT @ jacobians + 0.01 * np.eye(2))
    assert Covariance(jacobians, prior_precision=0.01).matrix == pytest.approx(expected)


def test_open_directions_are_named_and_never_look_precise():
    times = np.arange(1.0, 6)
    covariance = Covariance(np.column_stack([times, 2 * times, times**0, 0 * times]), magnitudes=np.ones(4))
    assert (covariance.rank, covariance.inseparable()) == (2, [[0, 1], [3]])
    intercept = 1 / 5 + 3**2 / 10  # of a straight line: 1/n + mean²/Sxx
    assert np.diag(covariance.determined_matrix()) == pytest.approx([np.nan, np.nan, intercept, np.nan], nan_ok=True)
    assert (np.diag(covariance.matrix)[[0, 1, 3]] > 1e10).all()
    slope, one_of_the_pair = covariance.variances_of(np.array([[1.0, 2, 0, 0], [1, 0, 0, 0]]))
    assert slope == pytest.approx(1 / 10)
    assert np.isnan(one_of_the_pair)


@SEEDS
def test_the_least_distance_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    normals = random.normal(size=(6, 4))
    gaps = -normals @ random.normal(size=4) - random.uniform(size=6)
    within = {"type": "ineq", "fun": lambda step: -(normals @ step + gaps)}
    expected = minimize(lambda step: step @ step, np.zeros(4), constraints=within, tol=1e-12).x
    step, multipliers = least_distance(np.vstack([normals, np.ones(4), np.zeros(4)]), np.append(gaps, [-np.inf, 0]))
    assert step == pytest.approx(expected, abs=1e-5)
    assert multipliers[:6] * (normals @ step + gaps) == pytest.approx(0, abs=1e-9)


def test_contradicting_rows_give_no_step():
    assert least_distance(np.array([[1.0], [-1.0]]), np.array([1.0, 1.0])) is None
