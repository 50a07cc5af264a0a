"""Designs and selections against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import ONE_START, build, run_of

import pyomo_bio as pb

NOISE = {"y": pb.Measurement(sd=0.1)}


def test_given_a_count_the_samples_of_a_decay_go_to_the_start_and_to_its_time_constant():
    model = build({"y": (2, "-k*y")}, {"k": 4}, {"idle": (0.5, (0, 1))})
    design = pb.design_experiment(
        model, estimate=["y", "k"], measurements=NOISE, samples=6, horizon=20, vary=["idle"], solver=ONE_START
    )
    assert design.samples == pytest.approx([0] * 3 + [1 / 4] * 3, abs=2e-3)
    assert design.parameters["y"].designed == pytest.approx(0.1 / np.sqrt(3), rel=1e-3)


def test_the_search_finds_a_zigzag_that_no_level_or_ramp_leads_to():
    """Each stage tells most in a narrow range of its own, far from a broad and lesser peak."""
    model = build({"y": (0, "k*(0.3*exp(-(u - 5)^2/8) + exp(-(u - best)^2))")}, {"k": 1}, {"u": (5.0, (0, 10))})
    model.input("best", pb.Profile([0, 1, 2], [9.5, 0.5, 9.5]))
    options = {"horizon": 3, "vary": {"u": pb.Stages(3)}, "solver": pb.SolverOptions(starts=3)}
    design = pb.design_experiment(model, estimate=["k"], measurements=NOISE, samples=[3], **options)
    assert design.decisions["u"].values == pytest.approx([9.5, 0.5, 9.5], abs=0.03)


def test_nearly_parallel_sensitivities_do_not_pass_for_information():
    """The readings tell the product a*b very well, and only a small term tells a from b."""
    model = build({"y": (1, "((7 - 6*u)*a*b + 0.002*u*b*t)*y")}, {"a": 0.5, "b": 2}, {"u": (0.9, (0, 1))})
    noise = {"y": pb.Measurement(sd=1e-6, relative=1e-4)}
    options = {"samples": [1, 2], "horizon": 2, "vary": ["u"], "solver": ONE_START}
    design = pb.design_experiment(model, estimate=["a", "b"], measurements=noise, **options)
    # The determinant is proportional to u*(7 - 6*u).
    assert design.decisions["u"] == pytest.approx(7 / 12, abs=0.02)


def test_the_error_of_differences_where_the_substrate_runs_out_does_not_pass_for_information():
    """The feed is the best that SciPy's differential evolution finds. Its last sample just follows the depletion."""
    states = {"X": (2, "(mu - F/V)*X"), "S": (4, "F/V*(250 - S) - mu*X/Y"), "V": (2, "F")}
    feed = pb.Profile([0, 5, 10, 15], [0.013697, 0.048806, 0.120753, 0.112958])
    states["P"] = (0, "0.3*mu*X - (0.01 + F/V)*P")
    model = build(states, {"um": 0.3, "Ki": 25, "Y": 0.42}, {"F": (feed, (0, 0.2))})
    model.define("mu", "um*S/(0.6 + S)*exp(-S/Ki)")
    options = {"horizon": 20, "vary": {"F": pb.Stages(4)}, "terminal": ["V <= 3.5"], "samples": range(2, 21, 2)}
    noise = {"P": pb.Measurement(sd=0.1)}
    design = pb.design_experiment(model, estimate=["um", "Ki", "Y"], measurements=noise, solver=ONE_START, **options)
    assert 1 <= design.gain < 1.1


@pytest.mark.parametrize("sd", [None, 0.1])
@pytest.mark.parametrize("is_held", [True, False])
def test_selection_holds_a_weak_value_only_if_the_data_accept_it(sd, is_held):
    """y = a*t + b*t^2/2, where the data hardly tell b from zero. `idle` has no effect."""
    times = np.linspace(0.1, 1, 10)
    columns = np.column_stack([times, times**2 / 2])
    noise = np.random.default_rng(0).normal(size=10)
    noise -= columns @ np.linalg.lstsq(columns, noise)[0]
    noise *= 0.1 * np.sqrt(8) / np.linalg.norm(noise)
    stderr = 0.1 * np.sqrt(np.linalg.inv(columns.T @ columns)[1, 1])
    # Rejected at 2.6 standard errors, and yet too weak to rank as estimable, for its size is taken as 1.9 of them.
    truth, start = -0.7 * stderr, (0.5 if is_held else 1.9) * stderr
    model = build({"y": (0, "a + b*t")}, {"a": 2, "b": start, "idle": 1})
    run, measurements = run_of(times, y=columns @ [2, truth] + noise), {"y": pb.Measurement(sd=sd)}
    fit = pb.fit(
        model, run, ["a", "b", "idle"], measurements=measurements, select=True, method="shooting", solver=ONE_START
    )
    assert ((start - truth) / stderr < stats.norm.ppf(0.975)) == is_held
    assert fit.held == ({"idle": 1, "b": start} if is_held else {"idle": 1})
    assert is_held or fit.parameters["b"].value == pytest.approx(truth, rel=1e-3)
    assert {"b", "idle"} <= {name for item in fit.warnings if item.kind == "undetermined" for name in item.names}
