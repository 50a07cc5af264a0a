import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.parmest import Estimator
from support import ONE_START, build, growth, run_of, shared

import pyomo_bio as pb


def test_parmest_agrees_with_fit_on_pinene():
    study = pb.load_study(shared("cases/pinene.toml"))
    fit = study.run("fit")
    experiment = pb.Experiment(study.model, study.runs[0], estimate=fit.parameters)
    estimator = Estimator([experiment], obj_function="SSE")
    with pb.as_ipopt():
        half, theta = estimator.theta_est()
    covariance = estimator.cov_est(solver="pyomo_bio.ipopt")
    assert 2 * half == pytest.approx(fit.objective, rel=1e-6)
    assert dict(theta) == pytest.approx({name: item.value for name, item in fit.parameters.items()}, rel=1e-5)
    assert np.sqrt(np.diag(covariance)) == pytest.approx([item.stderr for item in fit.parameters.values()], rel=1e-4)
    assert type(pyo.SolverFactory("ipopt")).__module__.startswith("pyomo.")


def test_several_ragged_runs_with_stated_noise():
    model = build({"X": (1e9, "mu*X"), "P": (0, "y*X/1e9")}, {"mu": (0.2, (0, 1)), "y": 1})
    model.define("total", "P + X/1e9")
    runs = [
        run_of([1, 2, 2, 5], X=[1.4e9, 1.8e9, 1.9e9, 4.4e9], total=[np.nan, 7, np.nan, 28]),
        run_of([1 / 3, 4], set={"X": 2e9}, X=[2.2e9, 6.7e9], total=[3.7, 37]),
    ]
    noise = {"X": pb.Measurement(relative=0.05), "total": pb.Measurement(sd=0.5)}
    fit = pb.fit(model, runs, ["mu", "y"], measurements=noise, solver=ONE_START)
    experiments = [pb.Experiment(model, run, estimate=["mu", "y"], measurements=noise) for run in runs]
    with pb.as_ipopt():
        _, theta = Estimator(experiments, obj_function="SSE_weighted").theta_est()
    assert dict(theta) == pytest.approx({name: item.value for name, item in fit.parameters.items()}, rel=1e-5)


def test_pyomo_doe_finds_the_information_and_the_best_design():
    """With dS/dt = -k*u*S, a sample at t = 2 tells most about k where k*u*t = 1."""
    model = build({"S": (1, "-k*u*S")}, {"k": 0.5}, {"u": (0.6, (0.1, 3))})
    plan = pb.Experiment(model, times=[2], estimate=["k"], measurements={"S": pb.Measurement(sd=0.1)}, vary=["u"])
    design = DesignOfExperiments(plan, objective_option="determinant", solver=pyo.SolverFactory("pyomo_bio.ipopt"))
    assert design.compute_FIM()[0, 0] == pytest.approx((1.2 * np.exp(-0.6) / 0.1) ** 2, rel=1e-4)
    design.run_doe()
    assert design.results["Experiment Design"] == pytest.approx([1], rel=1e-3)


def test_a_reading_below_the_detection_limit_is_refused():
    below = {"X": pb.Measurement(sd=0.1, detection_limit=1.5)}
    with pytest.raises(pb.InputError, match="t = 1 lies beyond a detection limit"):
        pb.Experiment(growth(), run_of([1, 2], X=[1.2, 2]), estimate=["mu"], measurements=below)


def test_an_initial_value_can_be_unknown():
    experiment = pb.Experiment(growth(), run_of([1, 2], X=3 * np.exp([0.3, 0.6])), estimate=["mu", "X"])
    with pb.as_ipopt():
        _, theta = Estimator([experiment], obj_function="SSE").theta_est()
    assert list(dict(theta).values()) == pytest.approx([0.3, 3], rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({}, "either a measured"), ({"times": [1], "vary": ["mu"]}, "both unknown and chosen"), ({"times": [-1]}, "")],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(pb.InputError, match=message or "above zero"):
        pb.Experiment(growth(), estimate=["mu"], **keywords)
