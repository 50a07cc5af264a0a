"""Each method on plants with closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import ONE_START, build, run_of

import pyomo_bio as pb
from pyomo_bio.campaign.adequacy import check_adequacy
from pyomo_bio.campaign.campaign import METHODS, Campaign
from pyomo_bio.campaign.compare import compare_campaigns
from pyomo_bio.campaign.learner import divergence
from pyomo_bio.campaign.plant import SimulatedPlant
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.campaign.status import Request
from pyomo_bio.ode.trajectory import Shift

# The plant earns u - u^3/3, best at 1. The model a u - u^2 is best at a/2, and fits at a = 1 + u - u^2/3.
PLANT = build({"P": (0, "u - u^3/3")}, inputs={"u": 0.5})
MODEL = build({"P": (0, "a*u - u^2")}, {"a": 1.5}, {"u": (0.5, (0.1, 2))})
STALL = max(np.roots([1 / 3, 1, -1]))
PROBLEM = {"horizon": 1, "maximize": "P", "vary": ["u"], "update": ["a"], "probe": {"u": 1e-3}, "solver": ONE_START}
PROBLEM |= {"transcription": "shooting", "samples": np.linspace(0, 1, 9)}
NOISY = {"measurements": {"P": pb.Measurement(sd=0.01)}, "noise": True}


def run(model=MODEL, plant=PLANT, **keywords):
    return pb.simulate_campaign(model, plant, **PROBLEM | keywords)


def course(result):
    return [trial.decisions["u"] for trial in result.iterations]


@pytest.mark.parametrize(
    ("method", "settles_at", "within"),
    [
        ("two-step", STALL, 0.005),
        ("gradient-correction", 1, 0.005),
        ("extended-correction", 1, 0.005),
        ("modifier-adaptation", 1, 0.005),
        ("evolutionary", 1, 0.05),
    ],
)
def test_fixed_points_in_closed_form(method, settles_at, within):
    assert course(run(method=method, iterations=12))[-1] == pytest.approx(settles_at, abs=within)


def test_the_weight_trades_the_fit_against_the_gradient():
    ends = [course(run(method="weighted-gradient", gradient_weight=w, iterations=8))[-1] for w in (1e-6, 1e3)]
    assert ends == pytest.approx([STALL, 1], abs=0.01)


def test_modifiers_are_filtered_by_the_gain():
    # At u = 0.5 the plant's slope is 0.75 and the model's 0.5, so the modified optimum is 0.75 + gain*0.25/2.
    assert course(run(method="modifier-adaptation", gain=0.4, iterations=1)) == pytest.approx([0.8], abs=1e-3)


def test_the_quadratic_correction_is_exact_for_a_quadratic_model():
    model = build({"P": (0, "a^2*u - u^2")}, {"a": 1.2}, {"u": (0.5, (0.1, 2))})
    options = {"method": "gradient-correction", "truncation": 1e-3, "iterations": 1}
    linear, quadratic = (course(run(model, correction=kind, **options))[0] for kind in ("linear", "quadratic"))
    fitted = np.sqrt(1.5 - 0.25 / 3)  # the linear correction leaves u (change of a)^2 of the output u - u^3/3
    assert linear == pytest.approx((fitted + np.sqrt(1e-3 * (1 - 0.25 / 3))) ** 2 / 2, abs=0.003)
    assert quadratic == pytest.approx(1.75 / 2, abs=0.003)


@pytest.mark.parametrize("description", ["normal", "bayesian"])
def test_a_positive_parameter_is_not_made_log_normal_by_the_robust_objective(description):
    # One reading at u = 1 gives a = 2 +- 0.5, and a u - u^2 - 4 var(a) u^2 is best at 0.5. A log-normal gives 0.48.
    model = build({"P": (0, "a*u - u^2")}, {"a": (1.5, (1e-6, 100))}, {"u": (1.0, (0.1, 2))})
    keywords = {"method": "two-step", "measurements": {"P": pb.Measurement(sd=0.5)}}
    campaign = Campaign(model, robust={"weight": 4, "description": description}, **PROBLEM | keywords)
    campaign.ask()
    campaign.tell(run_of([1.0], P=[1.0]))
    assert campaign.ask()[0].decisions["u"] == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_steps_past_the_step_limit(method):
    step = 0.05 * 1.9 * (0.5 if method == "pooled" else 1)  # whose trust region starts at half the limit
    if method == "pooled":  # its recommendation goes only a part of the way that its next batch does
        moved = [run(method=method, step_limit=0.05, batches=2).batches[1].decisions["u"]]
    else:
        moved = course(run(method=method, step_limit=0.05, iterations=1))
    assert moved == pytest.approx([0.5 + step], abs=1e-4)


@pytest.mark.parametrize(("safe", "step"), [(True, -0.05), (False, 0.05)])
def test_a_probe_turns_back_from_a_predicted_limit(safe, step):
    keywords = PROBLEM | {"method": "gradient-correction", "terminal": ["P <= 0.5"], "probe": {"u": 0.05}}
    base, probe = Campaign(MODEL, safe_probes=safe, **keywords).ask()
    assert probe.decisions["u"] - base.decisions["u"] == pytest.approx(step)


@pytest.mark.parametrize("kind", ["path", "terminal"])
@pytest.mark.parametrize("method", ["pooled", "modifier-adaptation", "evolutionary"])
def test_a_limit_that_the_model_has_wrong_is_learnt(method, kind):
    model = build({"P": (0, "u"), "W": (0, "u")}, {"a": 1}, {"u": (0.3, (0, 2))})
    plant = build({"P": (0, "u"), "W": (0, "1.25*u")}, inputs={"u": 0.3})
    result = run(model, plant, method=method, iterations=8, gain=0.8, **{kind: ["W <= 1"]})
    assert course(result)[-1] == pytest.approx(0.8, abs=0.005)
    assert method != "pooled" or not any(trial.violations for trial in result.batches)


def test_pooled_finds_a_decay_that_the_model_lacks():
    # P' = u - k P at a price of u^2/2 is best at u = (1 - exp(-k))/k.
    model = build({"P": (0, "a*u")}, {"a": 1}, {"u": (0.2, (0, 2))})
    plant = build({"P": (0, "u - 2*P")}, inputs={"u": 0.2})
    noisy = {"measurements": {"P": pb.Measurement(sd=0.01)}, "noise": True}
    result = run(model, plant, batches=5, integral="-u^2/2", samples=np.linspace(0, 1, 25), **noisy)
    assert (result.method, len(result.batches)) == ("pooled", 5)
    assert course(result)[-1] == pytest.approx((1 - np.exp(-2)) / 2, abs=0.03)


def test_an_objective_that_is_not_measured_gets_a_column_of_its_own():
    model = build({"P": (0, "a*u - u^2"), "Q": (0, "a*u")}, {"a": 1.5}, {"u": (0.5, (0.1, 2))})
    plant = build({"P": (0, "u - u^3/3"), "Q": (0, "u")}, inputs={"u": 0.5})
    keywords = {"method": "modifier-adaptation", "measurements": {"Q": pb.Measurement()}}
    campaign = Campaign(model, **PROBLEM | keywords)
    assert list(campaign.sheet(campaign.ask()[0])) == ["t", "Q", "objective"]
    assert campaign.tell(run_of([0, 1], Q=[0, 0.5]), objective=0.4).objective == 0.4
    assert course(run(model, plant, iterations=8, **keywords))[-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("stop", "tolerance"), [("parameters", 1e-3), ("divergence", 1e-2)])
def test_a_campaign_stops_once_its_parameters_rest(stop, tolerance):
    options = {"method": "gradient-correction", "measurements": NOISY["measurements"]}
    result = run(iterations=40, stop=stop, tolerance=tolerance, **options)
    assert result.converged and len(result.iterations) < 20
    assert course(result)[-1] == pytest.approx(1, abs=0.005)


def test_the_divergence_matches_its_integral():
    p, q = stats.norm(0.3, 0.5), stats.norm(-0.2, 0.8)
    expected = integrate.quad(lambda x: p.pdf(x) * (p.logpdf(x) - q.logpdf(x)), -8, 8)[0]
    densities = [(np.array([d.mean()]), np.array([[1 / d.var()]])) for d in (p, q)]
    assert divergence(*densities) == pytest.approx(expected)


def test_adequacy():
    wrong = check_adequacy(MODEL, PLANT, **PROBLEM)
    assert [condition.met for condition in wrong.conditions] == [False, True, True, True]
    assert wrong.model_optimum["u"] == pytest.approx(5 / 6, abs=1e-3)
    assert wrong.conditions[1].value == pytest.approx(2 * 1.9**2 / (2 / 3), rel=1e-3)
    assert check_adequacy(MODEL, MODEL.with_values(a=2), **PROBLEM).adequate


def test_simulated_noise_has_the_stated_size():
    setup = Setup(MODEL, 0, PROBLEM | {"measurements": {"P": pb.Measurement(relative=0.1)}})

    def finals(plant, column, kind, u):
        requests = (Request(number, kind, {"u": u}, "", {}, None) for number in range(300))
        return np.array([plant.run(request)[0].columns[column].values[-1] for request in requests])

    noisy = finals(SimulatedPlant(PLANT, setup, True, 0, {}), "P", "batch", 1.0)
    assert (noisy.mean(), noisy.std()) == pytest.approx((2 / 3, 0.2 / 3), abs=0.01)
    probed = finals(SimulatedPlant(PLANT, setup, False, 5, {}), "objective", "probe", 0.6)
    assert probed.std() / 0.1 == pytest.approx(5, rel=0.15)


def test_a_disturbed_start_changes_each_batch_and_a_seed_repeats():
    options = {"method": "two-step", "iterations": 3, "disturbance": {"P": 0.1}, **NOISY}
    first, same, other = (run(plant=PLANT.with_values(P=1), seed=seed, **options) for seed in (1, 1, 2))
    assert first.to_dict() == same.to_dict()
    assert first.batches[0].plant_objective != other.batches[0].plant_objective


def test_the_cap_counts_probes():
    result = run(method="gradient-correction", batches=5)
    assert ([trial.kind for trial in result.batches], len(result.iterations)) == (["batch", "probe"] * 2 + ["batch"], 2)


def test_a_comparison_scores_what_the_campaigns_did():
    methods = ["two-step", "gradient-correction"]
    comparison = compare_campaigns(MODEL, PLANT, methods=methods, seeds=2, iterations=5, **PROBLEM)
    stalled, corrected = comparison.methods.values()
    alone = run(method="two-step", iterations=5)
    assert comparison.optimum == pytest.approx(2 / 3)
    assert stalled.iae["u"] == pytest.approx(np.mean(1 - np.array(course(alone))), abs=1e-3)
    assert stalled.total_yield == pytest.approx(sum(trial.plant_objective for trial in alone.batches))
    # The corrected recommendations are 0.875 and then 0.992, which is the fifth batch.
    assert (stalled.batches_to_99, corrected.batches_to_99) == ([None, None], [5, 5])
    assert len(comparison.to_frame()) == len(comparison.plot().axes) == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "poled"}, "'pooled'"),
        ({"gian": 1}, "'gain'"),
        ({"gain": 2}, "gain"),
        ({"step_limit": 0}, "step_limit"),
        ({"method": "evolutionary", "stop": "parameters"}, "estimates no parameter"),
        ({"robust": {}}, "no robust objective"),
        ({"noise": True}, "states its noise"),
        ({"disturbance": {"Q": 0.1}}, "'P'"),
        ({"batches": 0}, "batches"),
    ],
)
def test_bad_options_are_named(keywords, message):
    with pytest.raises(pb.InputError, match=message):
        run(**keywords)


def test_a_kept_program_predicts_with_the_present_parameters_and_shift():
    keywords = PROBLEM | {"method": "gradient-correction", "terminal": ["P + u <= 5"]}
    learner = METHODS["gradient-correction"](Setup(MODEL, 0, keywords))
    for a, times, shifts in [(1.5, None, 0), (2, [0, 1], [0, 0.25]), (3, [0, 1], [1, 0.5]), (1, [0, 2], [0, 0.5])]:
        learner.model = MODEL.with_values(a=a)
        learner.shift = times and Shift(np.array(times, dtype=float), np.array(shifts, dtype=float)[:, None])
        earned = 0.8 * a - 0.64 - (np.interp(1, times, shifts) if times else 0)
        assert learner.predict(np.array([0.8])) == pytest.approx([earned, earned + 0.8])
