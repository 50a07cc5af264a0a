"""Likelihoods beyond least squares, against closed forms and SciPy. All data are simulated."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import BOTH_METHODS, ONE_START, build, command_json, growth, run_of

import pyomo_bio as pb

TIMES = np.linspace(0.5, 10, 21)
NOISE = np.random.default_rng(3).standard_normal(len(TIMES))
QUICK = {"method": "shooting", "solver": ONE_START}


def line():
    return build({"x": (1.0, "k")}, {"k": 1.0})


def value(fit, name):
    return fit.parameters[name].value


def regression(y):
    """The line's coefficients, its residuals, and the inverse of XᵀX."""
    design = np.column_stack([np.ones(len(TIMES)), TIMES])
    coefficients = np.linalg.lstsq(design, y)[0]
    return coefficients, y - design @ coefficients, np.linalg.inv(design.T @ design)


@BOTH_METHODS
def test_an_estimated_sd_is_that_of_linear_regression(method):
    y = 2 + 0.7 * TIMES + 0.3 * NOISE
    coefficients, residuals, inverse = regression(y)
    sd = math.sqrt(np.mean(residuals**2))
    fit = pb.fit(
        line(), run_of(TIMES, x=y), ["x", "k"], measurements={"x": pb.Measurement(sd="estimate")}, method=method
    )
    assert [item.value for item in fit.parameters.values()] == pytest.approx([*coefficients, sd], rel=1e-4)
    errors = [*(sd * np.sqrt(np.diag(inverse))), sd / math.sqrt(2 * len(y))]
    assert [item.stderr for item in fit.parameters.values()] == pytest.approx(errors, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(stats.norm(0, sd).logpdf(residuals).sum())
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + 3 * math.log(len(y)))
    assert (fit.verification.status, fit.verification.method) == ("optimal", method)
    assert fit.residuals()["sd"].to_numpy() == pytest.approx(sd, rel=1e-4)
    unstated = pb.fit(line(), run_of(TIMES, x=y), ["x", "k"], **QUICK)
    assert (unstated.log_likelihood, unstated.aic) == pytest.approx((fit.log_likelihood, fit.aic))


def test_the_diagnostics_follow_an_estimated_sd():
    y = 2 + 0.7 * TIMES + 0.3 * NOISE
    coefficients, residuals, inverse = regression(y)
    measurements = {"x": pb.Measurement(sd="estimate")}
    fit = pb.fit(line(), run_of(TIMES, x=y), ["x", "k"], measurements=measurements, **QUICK)
    # With the sd profiled out, the likelihood ratio is n log(SS / least SS).
    reach = math.sqrt(inverse[1, 1] * (residuals @ residuals) * math.expm1(stats.chi2(1).ppf(0.95) / len(y)))
    profile = fit.profile(["k"]).parameters["k"]
    assert (profile.lower, profile.upper) == pytest.approx(coefficients[1] + np.array([-reach, reach]), rel=1e-3)
    assert fit.bootstrap(30).samples["k"].std() == pytest.approx(fit.parameters["k"].stderr, rel=0.4)
    band = fit.predict([0.0]).bands["x"]
    assert band.reading_upper - band.value == pytest.approx(
        1.96 * value(fit, "sd_x") * math.sqrt(1 + inverse[0, 0]), 1e-3
    )
    assert not fit.checks().structure_is_wrong
    design = pb.design_experiment(
        fit, horizon=10, vary={"horizon": pb.Constant((10, 11))}, samples=21, solver=ONE_START
    )
    assert design.parameters["k"].now == pytest.approx(fit.parameters["k"].stderr)
    assert design.parameters["k"].nominal == pytest.approx(fit.parameters["k"].stderr / math.sqrt(2), rel=0.01)
    again = pb.fit(fit.model, run_of(TIMES, x=y), ["x", "k"], measurements=measurements, **QUICK)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood)


def test_lognormal_noise_is_regression_on_the_logarithms():
    y = 0.5 * np.exp(0.3 * TIMES + 0.2 * NOISE)
    (start, slope), residuals, _ = regression(np.log(y))
    fit = pb.fit(
        growth(), run_of(TIMES, X=y), ["X", "mu"], measurements={"X": pb.Measurement(distribution="lognormal")}
    )
    assert (value(fit, "X"), value(fit, "mu")) == pytest.approx((math.exp(start), slope), rel=1e-5)
    medians = np.exp(start + slope * TIMES)
    assert fit.log_likelihood == pytest.approx(stats.lognorm(residuals.std(), scale=medians).logpdf(y).sum())
    assert fit.residuals()["predicted"].to_numpy() == pytest.approx(medians, rel=1e-4)


def test_laplace_noise_is_least_absolute_deviations():
    y = 2 + 0.7 * TIMES + 0.3 * NOISE
    y[4] += 20
    count = len(y)
    rows = np.hstack([np.column_stack([np.ones(count), TIMES]), np.eye(count), -np.eye(count)])
    exact = optimize.linprog([0, 0, *np.ones(2 * count)], A_eq=rows, b_eq=y, bounds=(0, None))
    fit = pb.fit(
        line(), run_of(TIMES, x=y), ["x", "k"], measurements={"x": pb.Measurement(distribution="laplace")}, **QUICK
    )
    assert (value(fit, "x"), value(fit, "k")) == pytest.approx(exact.x[:2], rel=2e-3)
    assert value(fit, "sd_x") == pytest.approx(math.sqrt(2) * exact.fun / count, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-count * (math.log(2 * exact.fun / count) + 1), abs=2e-3)
    assert fit.verification.status == "optimal"


@pytest.mark.parametrize("distribution", ["normal", "laplace", "lognormal", "loglaplace"])
def test_a_formula_for_the_noise_with_censored_readings(distribution):
    y = (2 + 0.7 * TIMES) * np.exp(0.1 * NOISE)
    model = line()
    model.parameter("a", 0.2, bounds=(1e-3, 5))
    noise = pb.Measurement(sd="a*x^0.5", distribution=distribution, detection_limit=3.5)
    fit = pb.fit(model, run_of(TIMES, x=y), ["x", "k", "a"], measurements={"x": noise}, **QUICK)

    def log_likelihood(point):
        mean = point[0] + point[1] * TIMES
        sd = abs(point[2]) * np.sqrt(mean)
        law = {
            "normal": stats.norm(mean, sd),
            "laplace": stats.laplace(mean, sd / math.sqrt(2)),
            "lognormal": stats.lognorm(sd, scale=mean),
            "loglaplace": stats.loglaplace(math.sqrt(2) / sd, scale=mean),
        }[distribution]
        return np.where(y < 3.5, law.logcdf(3.5), law.logpdf(y)).sum()

    found = np.array([item.value for item in fit.parameters.values()])
    assert (y < 3.5).sum() > 2 and fit.log_likelihood == pytest.approx(log_likelihood(found), abs=1e-5)
    nearby = found * (1 + 0.01 * np.random.default_rng(0).standard_normal((20, 3)))
    assert max(map(log_likelihood, nearby)) < fit.log_likelihood + 2e-3


def test_a_normal_prior_gives_the_conjugate_estimate():
    y = 1 + 0.7 * TIMES + NOISE
    arguments = (line(), run_of(TIMES, x=y), ["k"])
    keywords = {"measurements": {"x": pb.Measurement(sd=1)}, "prior": {"k": pb.Normal(0.5, 0.05)}}
    precision = TIMES @ TIMES + 0.05**-2
    mean = (TIMES @ (y - 1) + 0.5 / 0.05**2) / precision
    fit = pb.fit(*arguments, **keywords)
    assert (value(fit, "k"), fit.parameters["k"].stderr) == pytest.approx((mean, precision**-0.5), rel=1e-5)
    assert fit.log_prior == pytest.approx(stats.norm(0.5, 0.05).logpdf(mean), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.norm(1 + mean * TIMES).logpdf(y).sum(), rel=1e-5)
    assert fit.profile().parameters["k"].upper == pytest.approx(mean + 1.96 * precision**-0.5, rel=1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        pb.LogNormal(0.4, 0.1),
        pb.Gamma(20, 0.02),
        pb.Beta(8, 12),
        pb.Uniform(0.1, 0.6),
        stats.laplace(0.5, 0.03),
        stats.loglaplace(c=9, scale=0.4),
        stats.cauchy(0.65, 0.1),
        stats.t(4, 0.6, 0.1),
        stats.expon(scale=0.05),
        stats.chi2(3, scale=0.05),
        stats.rayleigh(scale=0.2),
        stats.loguniform(0.1, 2),
    ],
    ids=lambda prior: getattr(getattr(prior, "dist", None), "name", type(prior).__name__),
)
def test_the_estimate_is_the_peak_of_likelihood_times_prior(prior):
    y = 1 + 0.7 * TIMES + NOISE
    fit = pb.fit(
        line(), run_of(TIMES, x=y), ["k"], measurements={"x": pb.Measurement(sd=2)}, prior={"k": prior}, **QUICK
    )
    law, grid = prior.law()[0] if hasattr(prior, "law") else prior, np.linspace(0.2, 0.9, 7001)
    heights = law.logpdf(grid) + stats.norm(1 + np.outer(grid, TIMES), 2).logpdf(y).sum(axis=1)
    assert value(fit, "k") == pytest.approx(grid[heights.argmax()], abs=3e-4)


def test_each_run_has_its_own_scale_and_offset():
    course = np.exp(0.3 * TIMES)
    runs = [run_of(TIMES, name, OD=scale * course + offset) for name, scale, offset in (("a", 2, 1), ("b", 0.5, -0.2))]
    runs.append(run_of(TIMES, "c", X=course))
    observable = pb.Measurement(sd=0.1, formula="X", scale="per_run", offset="per_run")
    model = growth()
    fit = pb.fit(model, runs, ["mu"], measurements={"OD": observable, "X": pb.Measurement(sd=0.1)}, **QUICK)
    wanted = {"mu": 0.3, "scale_OD[a]": 2, "scale_OD[b]": 0.5, "offset_OD[a]": 1, "offset_OD[b]": -0.2}
    assert {name: item.value for name, item in fit.parameters.items()} == pytest.approx(wanted, rel=1e-5)
    assert "OD" not in model.names


def test_runs_that_share_nothing_keep_their_own_noise():
    runs = [run_of(TIMES, name, x=1 + 0.7 * TIMES + size * NOISE) for name, size in (("a", 0.1), ("b", 0.5))]
    fit = pb.fit(line(), runs, per_run=["k"], measurements={"x": pb.Measurement(sd="per_run")}, **QUICK)
    assert value(fit, "sd_x[b]") / value(fit, "sd_x[a]") == pytest.approx(5, rel=1e-3)
    assert fit.parameters["sd_x[a]"].stderr == pytest.approx(value(fit, "sd_x[a]") / math.sqrt(2 * len(TIMES)))
    with pytest.raises(pb.InputError, match="one by one"):
        fit.plot_starts()


def tank():
    """x comes to rest at u/k, and a + b is conserved."""
    return build({"x": (0, "u - k*x"), "a": (1, "b - k*a"), "b": (0, "k*a - b")}, {"k": (2.0, (0.01, 10))}, {"u": 1.0})


def test_a_run_starts_from_a_steady_state_that_moves_with_the_estimates():
    def course(k, times=TIMES):
        return 3 / k + (1 / k - 3 / k) * np.exp(-k * times)

    runs = [
        pb.read_run({"t": TIMES, "x": course(0.4), "a": 0 * TIMES + 1 / 1.4}, name="step", set={"u": 3}, steady=True),
        pb.read_run({"t": [0, 1], "x": [9, 2.5 + 6.5 * math.exp(-0.4)]}, name="pulse", set={"x": 9}, steady={"u": 7}),
    ]
    fit = pb.fit(tank(), runs, ["k"], measurements={name: pb.Measurement(sd=0.1) for name in "xa"})
    assert (value(fit, "k"), fit.verification.method) == (pytest.approx(0.4, rel=1e-6), "shooting")
    slopes = [*(course(0.40001) - course(0.39999)) / 2e-5, *np.full(len(TIMES), -(1.4**-2))]
    slopes.append(-6.25 + (6.25 - 6.5) * math.exp(-0.4))
    assert fit.parameters["k"].stderr == pytest.approx(0.1 / np.linalg.norm(slopes), rel=1e-4)
    assert pb.simulate(fit.run_models["step"], times=TIMES)["x"] == pytest.approx(course(0.4), rel=1e-5)
    band = fit.predict([0.0], run="step").bands["x"]
    assert band.upper - band.value == pytest.approx(1.96 * 6.25 * fit.parameters["k"].stderr, rel=1e-3)
    assert fit.predict([0.0], run="pulse", set={"x": 4}).bands["x"].value == pytest.approx(4)
    plt.close(fit.plot())


def test_workers_find_the_same_from_a_steady_state():
    run = pb.read_run({"t": [0, 1, 2], "x": [2.4, 4.2, 5.2]}, set={"u": 3}, steady=True)
    keywords = {"measurements": {"x": pb.Measurement(sd="estimate")}, "prior": {"k": pb.LogNormal(0.5, 1)}}
    alone = pb.fit(tank(), run, ["k"], solver=pb.SolverOptions(starts=2), **keywords)
    with Pickling() as executor:
        shared = pb.fit(tank(), run, ["k"], solver=pb.SolverOptions(starts=2, workers=executor), **keywords)
    assert shared.log_likelihood == pytest.approx(alone.log_likelihood, rel=1e-9)


class Pickling(ThreadPoolExecutor):
    """As a pool of processes, without the time that one takes to start."""

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        return super().submit(function, *arguments)


def test_the_clock_stands_still_before_a_run():
    model = build({"x": (0, "(2 if t < 3 else 5) - k*x")}, {"k": 1.0})
    model.event(4, {"x": 0})
    fit = pb.fit(model, pb.read_run({"t": [0, 2], "x": [4, 4]}, steady=True), ["k"], solver=ONE_START)
    assert value(fit, "k") == pytest.approx(0.5)


def test_a_model_that_never_comes_to_rest_is_named():
    with pytest.raises(pb.IntegrationError, match=r"steady state before run 'run' was not reached.*'x' still moves"):
        pb.fit(line(), pb.read_run({"t": [1], "x": [2]}, name="run", steady=True), ["k"], solver=ONE_START)


@BOTH_METHODS
def test_a_run_begins_at_a_time_of_its_own(method):
    model = build({"x": (1.0, "k*t")}, {"k": 1.0})
    run = pb.read_run({"t": [4, 5, 6], "x": [1, 1 + 0.3 * 4.5, 1 + 0.3 * 10]}, name="late", begins=4)
    fit = pb.fit(model, run, ["k"], method=method, solver=ONE_START)
    assert value(fit, "k") == pytest.approx(0.3)
    assert pb.simulate(fit.run_models["late"], 6)["x"][[0, -1]] == pytest.approx([1, 4])
    assert fit.predict(run="late").times[0] == 4


def test_the_posterior_has_the_same_likelihood():
    y = 1 + 0.7 * TIMES + 0.3 * NOISE
    found = pb.posterior(line(), run_of(TIMES, x=y), ["k"], measurements={"x": pb.Measurement(sd="estimate")})
    slope = TIMES @ (y - 1) / (TIMES @ TIMES)
    squares = np.sum((y - 1 - slope * TIMES) ** 2)  # with the prior 1/sd, k is a Student's t
    assert found.parameters["k"].mean == pytest.approx(slope, rel=1e-3)
    assert found.parameters["k"].sd == pytest.approx(math.sqrt(squares / (len(y) - 3) / (TIMES @ TIMES)), rel=0.02)


def test_the_posterior_of_a_run_from_a_steady_state():
    run, noise = pb.read_run({"t": [1.0], "x": [2.0]}, steady=True), pb.Measurement(sd=0.2, distribution="lognormal")
    found = pb.posterior(tank(), run, ["k"], measurements={"x": noise}, solver=ONE_START)
    moments = [
        integrate.quad(lambda k, n=n: k**n * stats.norm(0, 0.2).pdf(math.log(2 * k)), 0.01, 3)[0] for n in (0, 1)
    ]
    assert found.parameters["k"].mean == pytest.approx(moments[1] / moments[0], rel=3e-3)


def test_rivals_are_ranked_and_the_starts_are_shown():
    run = run_of(TIMES, X=np.exp(0.2 * TIMES) + 0.1 * NOISE)
    straight = build({"X": (1.0, "k")}, {"k": 1.0})
    fits = {
        "straight": pb.fit(straight, run, ["k"], **QUICK),
        "growth": pb.fit(growth(), run, ["mu"], method="shooting"),
    }
    comparison = pb.compare_fits(fits)
    gap = len(TIMES) * math.log(fits["straight"].objective / fits["growth"].objective)
    assert comparison.best == "growth" and comparison.rivals["straight"].aic_difference == pytest.approx(gap)
    assert comparison.to_frame()["weight"].tolist() == pytest.approx(
        [1 / (1 + math.exp(-gap / 2)), 1 / (1 + math.exp(gap / 2))]
    )
    starts = fits["growth"].starts
    assert len(starts) > 2 and starts[0] == 0 and starts[1] < 0.01
    for figure in (comparison.plot(), fits["growth"].plot_starts()):
        assert figure.axes[0].has_data()
        plt.close(figure)
    with pytest.raises(pb.InputError, match="different readings"):
        pb.compare_fits([fits["growth"], pb.fit(growth(), run_of(TIMES, X=1 + TIMES), ["mu"], **QUICK)])


def test_a_study_states_all_of_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = 3 * (2.5 + 5 * np.exp(-0.4 * (TIMES - 0.5))) * np.exp(0.01 * NOISE)
    (tmp_path / "run.csv").write_text("t,OD\n" + "".join(f"{t},{v}\n" for t, v in zip(TIMES, y, strict=True)))
    study = """
        [model]
        parameters = { k = { value = 1, bounds = [0.01, 10] } }
        inputs = { u = 1 }
        states = { x = { initial = 0, rate = "RATE" } }
        [[runs]]
        data = "run.csv"
        begins = 0.5
        steady = { u = 3 }
        [measurements]
        OD = { formula = "x", scale = "estimate", sd = "estimate", distribution = "lognormal" }
        [fit]
        estimate = ["k"]
        prior = { k = { lognormal = [0.5, 1] } }
        [solver]
        starts = 2
    """
    (tmp_path / "right.toml").write_text(study.replace("RATE", "u - k*x"))
    (tmp_path / "wrong.toml").write_text(study.replace("RATE", "u - k*x^2"))
    found = command_json("fit", "right.toml", "--against", "wrong.toml")
    values = {name: item["value"] for name, item in found["parameters"].items()}
    assert values == pytest.approx({"k": 0.4, "scale_OD": 3, "sd_OD": 0.01 * NOISE.std()}, rel=0.05)
    assert found["comparison"]["best"] == "right.toml" and found["log_likelihood"] > 0


@pytest.mark.parametrize(
    ("measurements", "keywords", "words"),
    [
        ({"x": {"sd": "2*kk"}}, {}, "measurements.x.sd: unknown name 'kk'"),
        ({"x": {"sd": "2*"}}, {}, "sd: expected a number"),
        ({"x": {"scale": 2}}, {}, "needs a `formula`"),
        ({"x": {"formula": "2*x"}}, {}, "a name of its own"),
        ({"x": {"distribution": "log-normal"}}, {}, "did you mean 'lognormal'"),
        ({"x": {"distribution": "lognormal"}}, {}, "not above zero at t = 2"),
        ({"x": {}}, {"prior": {"x": pb.Normal(0, 1)}}, "prior: unknown estimated name 'x'"),
        ({"x": {}}, {"prior": {"k": 3}}, "prior.k: expected a distribution"),
        ({"x": {}}, {"prior": {"k": pb.Uniform(5, 6)}, "bounds": {"k": (0, 2)}}, "outside the bounds"),
    ],
)
def test_mistakes_are_named(measurements, keywords, words):
    with pytest.raises(pb.InputError, match=words):
        given = {name: pb.Measurement(**fields) for name, fields in measurements.items()}
        pb.fit(line(), run_of([1, 2], x=[1, 0]), ["k"], measurements=given, **keywords)


def test_other_methods_refuse_what_they_would_ignore():
    run, laplace = run_of([1, 2], x=[1, 2]), {"x": pb.Measurement(sd=1, distribution="laplace")}
    with pytest.raises(pb.InputError, match="only fits and posteriors"):
        pb.normalized_fit(line(), run, measurements=laplace)
    with pytest.raises(pb.InputError, match="only fits and posteriors"):
        pb.Experiment(tank(), pb.read_run({"t": [1], "x": [1]}, steady=True), estimate=["k"])
