import json

import numpy as np
import pytest
from scipy import stats
from support import ONE_START, build, run_of

import pyomo_bio as pb
from pyomo_bio import Normal, Surrogate, Uniform, polynomial_chaos, posterior
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.designs import even_normals
from pyomo_bio.probability.grid import tabulate
from pyomo_bio.probability.mcmc import diagnose
from pyomo_bio.probability.mixture import fit_mixture
from pyomo_bio.probability.stored import read_posterior
from pyomo_bio.uncertainty.linearized import from_fit

TIMES = np.linspace(1, 3, 9)
TERMS = np.column_stack([TIMES, TIMES**2 / 2, TIMES**3 / 3, np.ones(9)])
NOISY = {"x": pb.Measurement(sd=0.2)}


def cubic(bounds=None):
    """Linear in a, b, c and the initial x, so a normal prior gives a normal posterior."""
    return build({"x": (0, "a + b*t + c*t^2")}, {"a": (1.0, bounds), "b": (0.5, bounds), "c": (0.0, bounds)})


def readings(seed=0):
    return TERMS[:, :2] @ [1, 0.5] + 0.2 * np.random.default_rng(seed).standard_normal(9)


def infer(model, values, names, **options):
    return posterior(model, run_of(TIMES, x=values), names, **{"measurements": NOISY, "solver": ONE_START, **options})


def conjugate(values, count, prior_sd=np.inf):
    terms = np.vstack([TERMS[:, :count]] * (len(values) // 9))
    covariance = np.linalg.inv(terms.T @ terms / 0.04 + np.eye(count) / prior_sd**2)
    return covariance @ terms.T @ values / 0.04, covariance


def assert_normal(draws, mean, covariance, error):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert white.mean(axis=1) == pytest.approx(0, abs=error)
    assert np.atleast_2d(np.cov(white)) == pytest.approx(np.eye(len(mean)), abs=2 * error)


@pytest.mark.parametrize(
    ("count", "method", "error"), [(1, "grid", 0.002), (2, "grid", 0.01), (3, "grid", 0.03), (4, "mcmc", 0.06)]
)
def test_a_linear_model_has_the_conjugate_posterior(count, method, error):
    names = ["a", "b", "c", "x"][:count]
    found = infer(cubic().with_values(b=0), readings(), names, prior=dict.fromkeys(names, Normal(0, 2)), method=method)
    for draws in (found.draws, found.from_normal(even_normals(4096, count, 1))):
        assert_normal(draws, *conjugate(readings(), count, 2), error)
    assert found.method == method


def test_a_posterior_as_the_next_prior_equals_both_batches_at_once(tmp_path):
    first = infer(cubic(), readings(1), ["a", "b"])
    (tmp_path / "first.json").write_text(json.dumps(first.to_dict()))
    for prior in (first, tmp_path / "first.json"):
        second = infer(cubic(), readings(2), ["b", "a"], prior=prior)
        assert_normal(second.draws[:, ::-1], *conjugate(np.concatenate([readings(1), readings(2)]), 2), 0.02)
    assert len(second.plot().axes) == 3
    assert second.expansion().sd == pytest.approx(second.draws.std(axis=0), rel=0.01)


def test_a_reading_below_the_detection_limit_counts_by_its_probability():
    model = build({"x": (0, "a")}, {"a": 1.0})
    limited = {"x": pb.Measurement(sd=1, detection_limit=0.5)}
    found = posterior(model, run_of([1.0], x=[0.0]), ["a"], prior={"a": Normal(0.5, 1)}, measurements=limited)
    assert found.parameters["a"].mean == pytest.approx(0.5 - np.pi**-0.5, abs=2e-3)  # of a skew normal


def test_unstated_noise_gives_students_t():
    values, terms = readings() - TERMS[:, 1] / 2, TERMS[:, 0]
    found = infer(cubic().with_values(b=0), values, ["a"], measurements=None).parameters["a"]
    slope = terms @ values / (terms @ terms)
    scale = np.sqrt(np.sum((values - slope * terms) ** 2) / 8 / (terms @ terms))
    assert found.interval == pytest.approx(stats.t(8, slope, scale).interval(0.95), abs=0.01 * scale)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_normal_of_a_fit_and_the_posterior_are_both_cut_off_at_the_bounds(count):
    names, values = ["b", "a", "c"][:count], readings(3)
    model = cubic((-9, 9)).with_values(b=0.6)
    fitted = pb.fit(model, run_of(TIMES, x=values), names, measurements=NOISY, method="shooting", solver=ONE_START)
    centre, edge = [item.value for item in fitted.parameters.values()], fitted.parameters["b"]
    bounds = {"b": (edge.value - 0.3 * edge.stderr, 9)}
    bounded = pb.fit(model, run_of(TIMES, x=values), names, measurements=NOISY, bounds=bounds, method="shooting")
    kept = np.random.default_rng(0).multivariate_normal(centre, fitted.covariance, 200_000)
    kept = kept[kept[:, 0] > bounds["b"][0]]
    for draws in (from_fit(bounded).typical, infer(model, values, names, bounds=bounds).draws):
        assert draws[:, 0].min() >= bounds["b"][0]
        assert_normal(draws, kept.mean(axis=0), np.atleast_2d(np.cov(kept.T)), 0.06 if count == 3 else 0.015)


def test_a_fit_on_a_log_scale_gives_a_lognormal():
    fitted = pb.fit(cubic(), run_of(TIMES, x=readings()), ["a"], measurements=NOISY, log=["a"], method="shooting")
    found, estimate = polynomial_chaos(lambda v: np.log(v["a"]), fitted), fitted.parameters["a"]
    assert (found.mean, found.sd) == pytest.approx((np.log(estimate.value), estimate.stderr / estimate.value))


@pytest.mark.parametrize("method", ["grid", "mcmc"])
def test_both_of_two_peaks_are_found(method):
    model = build({"x": (0, "a^2")}, {"a": (1.0, (-3, 3))})
    found = infer(model, TIMES, ["a"], method=method, measurements={"x": pb.Measurement(sd=1)})
    assert np.mean(found.draws > 0) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("size", [2, 5])
def test_the_map_to_independent_variables_follows_a_banana(size):
    """The second value is normal around half the square of the first, so the exact map is known."""

    def bend(z):
        return z + np.outer(z[:, 0] ** 2 / 2, np.arange(size) == 1)

    names, free = list("abcde")[:size], Coordinates(np.full(size, -np.inf), np.full(size, np.inf))
    if size == 2:
        joint = tabulate(
            names, free, lambda y: -np.sum((2 * y - bend(y)) ** 2, axis=1) / 2, np.ones(2), np.eye(2), np.zeros((0, 2))
        )
    else:
        joint = fit_mixture(names, free, bend(even_normals(8192, size, 0)))
    normals = even_normals(512, size, 5)
    assert np.sqrt(np.mean((joint.from_normal(normals) - bend(normals)) ** 2, axis=0)).max() < (
        0.02 if size == 2 else 0.15
    )


def test_the_diagnostics_tell_mixed_chains_from_separate_ones():
    noise = np.random.default_rng(0).standard_normal((2000, 8, 1))
    chain = np.zeros_like(noise)
    for step in range(1, 2000):
        chain[step] = 0.8 * chain[step - 1] + noise[step]
    mixed = diagnose(["a"], chain, 1.0)
    assert mixed.r_hat["a"] < 1.01
    assert mixed.autocorrelation["a"] == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.15)
    assert diagnose(["a"], chain + np.arange(8)[:, None], 1.0).r_hat["a"] > 1.3


def test_the_adaptive_surrogate_beats_one_expansion_at_a_detection_threshold():
    model = build({"x": (0, "a + b*t")}, {"a": (1.0, (0, 2)), "b": (0.5, (0, 1))})
    model.define("seen", "x if x >= 2.5 else 0")
    run = run_of(TIMES, seen=np.where(readings() > 2.5, readings(), 0))
    options = {"measurements": {"seen": pb.Measurement(sd=0.4)}, "solver": ONE_START}
    exact, single, adaptive = (
        posterior(model, run, ["a", "b"], surrogate=surrogate, **options)
        for surrogate in (False, Surrogate(order=19, runs=400), Surrogate(runs=400))
    )
    assert adaptive.surrogate.runs <= single.surrogate.runs == 400
    assert adaptive.surrogate.checked_divergence < single.surrogate.checked_divergence
    assert adaptive.draws.mean(axis=0) == pytest.approx(exact.draws.mean(axis=0), abs=0.03)


def test_the_same_seed_gives_the_same_chains_and_short_ones_fail():
    first, again = (infer(cubic(), readings(), ["a"], method="mcmc", samples=200, threads=n) for n in (1, 2))
    assert np.array_equal(first.draws, again.draws)
    with pytest.raises(pb.SolveError, match="have not converged"):
        infer(cubic(), readings(), ["a"], method="mcmc", samples=100_000, max_steps=100)


@pytest.mark.parametrize("method", ["grid", "mcmc"])
def test_a_value_that_nothing_confines_is_named(method):
    with pytest.raises(pb.SolveError, match="do not confine 'idle'"):
        infer(build({"x": (0, "a")}, {"a": 1.0, "idle": 1.0}), TIMES, ["a", "idle"], method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"c": Normal(0, 1)}}, "prior: unknown estimated name 'c'"),
        ({"prior": {"a": Uniform(5, 6)}, "bounds": {"a": (0, 2)}}, "outside its bounds"),
        ({"prior": "nowhere.json"}, "cannot read"),
        ({"surrogate": True}, "'a' has no end"),
        ({"method": "chains"}, "unknown choice"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        infer(cubic(), readings(), ["a"], **options)


@pytest.mark.parametrize("text", ["", "[]", '{"distribution": {"format": 1}}', '{"distribution": {"format": 2}}'])
def test_a_damaged_or_newer_file_is_refused(tmp_path, text):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(pb.InputError, match="format 1, not 2" if "2" in text else "damaged"):
        read_posterior(tmp_path / "result.json")
