"""The default method on small simulated plants, most of which have closed forms."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, build, run_of
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.campaign.pooled import structure
from pyomo_bio.campaign.pooled.forecast import Forecaster
from pyomo_bio.campaign.pooled.misfit import Misfit
from pyomo_bio.campaign.pooled.posterior import PooledFit
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.caveats import Caveat
from pyomo_bio.cli import build_app

TIMES = np.linspace(0, 1, 13)
# The model lets the rate rise with the light L for ever. In the plant it peaks at L = 1, where P(1) = 1/2.
LIT = {"horizon": 1, "maximize": "P", "vary": ["L"], "samples": TIMES, "measurements": {"P": pb.Measurement(sd=0.003)}}


def lit_model():
    return build({"P": (0, "q*L/(0.5 + L)")}, {"q": (0.7, (0.05, 10))}, {"L": (0.4, (0.1, 2))})


def lit_plant():
    return build({"P": (0, "L/(1 + L^2)")}, inputs={"L": 0.4})


def lit_readings(request, spoil=lambda values: values, times=TIMES):
    light = request.decisions["L"]
    noise = np.random.default_rng(request.number).normal(0, 0.003, len(times))
    return run_of(times, name=f"batch {request.number}", P=spoil(times * light / (1 + light**2) + noise))


def after(rounds, campaign=None, spoil=None):
    campaign = campaign or pb.Campaign(lit_model(), **LIT)
    for number in range(1, rounds + 1):
        (request,) = campaign.ask()
        campaign.tell(lit_readings(request, **(spoil or {}).get(number, {})))
    campaign.ask()
    return campaign


@pytest.fixture(scope="module")
def finished():
    return after(9)


def test_it_finds_an_optimum_of_an_input_that_the_model_lacks(finished):
    status = finished.status()
    assert status.recommendation["L"] == pytest.approx(1, abs=0.1)  # within 0.5% of the best objective
    assert "unlikely to gain 1%" in status.notes[-1]
    assert status.possible_gain < 0.01 < after(1).status().possible_gain


def test_it_names_the_dependency_with_its_size(finished):
    finding = finished.status().findings[0]
    assert (finding.target, finding.source) == ("q", "L")
    assert finding.text.startswith("q falls by") and -0.6 < finding.size < -0.05


@pytest.mark.parametrize("seed", range(3))
def test_it_names_nothing_where_the_model_is_right(seed):
    plant = lit_model().with_values(q=0.9)
    assert pb.simulate_campaign(lit_model(), plant, batches=4, noise=True, seed=seed, **LIT).findings == ()


def test_the_corrected_model_is_an_ordinary_one(finished):
    model = finished.corrected_model()
    assert pb.simulate(model, 1, set={"L": 0.9})["P"][-1] == pytest.approx(0.9 / 1.81, rel=0.01)
    with pytest.raises(pb.InputError, match="use `ask` first"):
        pb.Campaign(lit_model(), **LIT).corrected_model()


def test_the_corrected_model_has_only_the_terms_that_the_batches_call_for():
    """The plant's product decays, and all else is right. So the model must also hold in a far longer batch."""
    model, random = build({"P": (0, "q*F")}, {"q": (0.8, (0.1, 10))}, {"F": (1, (0, 3))}), np.random.default_rng(0)
    runs = [
        run_of(TIMES, name=f"feed {F}", set={"F": F}, P=random.normal(F * -np.expm1(-2 * TIMES) / 2, 0.005))
        for F in (0.5, 1, 1.5)
    ]
    noise = {"P": pb.Measurement(sd=0.005)}
    campaign = pb.Campaign(model, horizon=1, maximize="P", vary=["F"], measurements=noise, runs=runs)
    campaign.ask()
    corrected = campaign.corrected_model()
    assert list(corrected.states) == ["P"] and len(corrected.parameters) == 2
    assert pb.simulate(corrected, 10, set={"F": 2.5})["P"][-1] == pytest.approx(2.5 / 2, rel=0.02)


def test_readings_at_an_assays_floor_do_not_make_its_others_seem_exact():
    model = build({"S": (1, "-k*S/(0.001 + S)"), "P": (0, "F")}, {"k": (3, (1, 9))}, {"F": (1, (0, 3))}, ["S"])
    random, true = np.random.default_rng(0), np.maximum(1 - 3 * TIMES, 0)
    batches = [({"F": F}, {"S": np.where(true > 0, random.normal(true, 0.05), 0), "P": F * TIMES}) for F in (1, 2, 3)]
    noise = {"S": pb.Measurement(sd=0.05), "P": pb.Measurement(sd=0.01)}
    learner, _ = planned(model, batches, vary=["F"], measurements=noise)
    assert learner._round[1]._reading_sds["S"] > 0.04


def test_forecasts_are_set_beside_what_came(finished):
    status = finished.status()
    assert [item.batch for item in status.forecasts] == list(range(2, 10))
    assert [item.measured for item in status.forecasts] == [told.objective for told in status.batches[1:]]
    assert sum(item.held for item in status.forecasts) >= 6
    (request,) = status.open
    low, high = request.intervals["objective"]
    assert low < request.predicted["objective"] < high < low + 0.02


@pytest.mark.parametrize(
    "trouble",
    [
        {"spoil": lambda values: np.where(TIMES == 1, 5.0, values)},
        {"times": TIMES[:5]},
        {"spoil": lambda values: 0.3 * values},
    ],
    ids=["a wild reading", "an early end", "a contamination"],
)
def test_one_bad_batch_does_not_derail_it(trouble):
    assert after(9, spoil={4: trouble}).status().recommendation["L"] == pytest.approx(1, abs=0.2)  # within 2%


def test_a_wild_reading_does_not_move_the_fit():
    model, random = build({"P": (0, "q*F")}, {"q": (1, (0.1, 10))}, {"F": (1, (0, 3))}), np.random.default_rng(0)
    batches = [({"F": F}, {"P": random.normal(F * TIMES, 0.003)}) for F in (0.5, 1, 1.5)]
    batches[-1][1]["P"][-1] *= 3
    learner, _ = planned(model, batches, vary=["F"], measurements={"P": pb.Measurement(sd=0.003)})
    assert readings(learner.model, "P", F=1.5)[1]["P"][-1] == pytest.approx(1.5, abs=0.01)


def test_a_batch_that_disappointed_is_not_asked_for_again():
    campaign = after(7, pb.Campaign(lit_model(), exploration=0, **LIT))
    (request,) = campaign.ask()
    campaign.tell(lit_readings(request, spoil=lambda values: 0.5 * values))
    assert abs(campaign.ask()[0].decisions["L"] - request.decisions["L"]) >= 0.01 * 1.9


def test_a_missing_column_is_borne():
    model = build({"X": (1, "mu*F*X"), "P": (0, "X")}, {"mu": (0.5, (0.1, 5))}, {"F": (0.5, (0, 1))})
    noise = {name: pb.Measurement(sd=0.005) for name in "XP"}
    campaign = pb.Campaign(model, horizon=1, maximize="P", vary=["F"], measurements=noise)
    campaign.ask()
    campaign.tell(run_of(TIMES, X=np.exp(0.4 * TIMES)))
    (request,) = campaign.ask()
    rate = 0.8 * request.decisions["F"]
    assert request.predicted["objective"] == pytest.approx(np.expm1(rate) / rate, rel=0.05)


def planned(model, batches, **problem):
    """The method's own state after it has learnt from these (settings, readings), and has chosen the next batch."""
    runs = [run_of(TIMES, name=f"run {k}", set=settings, **readings) for k, (settings, readings) in enumerate(batches)]
    campaign = pb.Campaign(model, horizon=1, maximize="P", samples=TIMES, runs=runs, **problem)
    (request,) = campaign.ask()
    return campaign._learner, request


def readings(plant, names, **settings):
    simulation = pb.simulate(plant, times=TIMES, set=settings)
    return settings, {name: simulation[name] for name in names}


def test_the_history_of_a_state_stands_in_for_damage_that_is_not_measured():
    def reactor(making, **hidden):
        states = {"X": ("dose", "-k*X"), **hidden, "P": (0, making)}
        return build(states, {"q": (1, (0.1, 10)), "k": (3, (1, 9))}, {"dose": (2, (0, 4))})

    batches = [readings(reactor("exp(-W)", W=(0, "X")), "XP", dose=dose) for dose in (2, 1, 3)]
    noise = {name: pb.Measurement(sd=0.002) for name in "XP"}
    (finding,) = planned(reactor("q"), batches, vary=["dose"], measurements=noise)[0].findings
    assert finding.text.startswith("q falls") and finding.text.endswith("exposure to X")


def test_the_history_of_a_condition_stands_in_for_damage_that_it_does():
    def reactor(making, **hidden):
        return build({**hidden, "P": (0, making)}, {"q": (1, (0.1, 10))}, {"T": (0.5, (0, 1))})

    plant = reactor("exp(-W)", W=(0, "2*T^2"))
    courses = [pb.Profile([0, 0.5], pair) for pair in ([0.5, 0.5], [0.9, 0.1], [0.1, 0.9], [0.3, 0.2])]
    batches, noise = [readings(plant, "P", T=T) for T in courses], {"P": pb.Measurement(sd=0.001)}
    learner, _ = planned(reactor("q"), batches, vary={"T": pb.Stages(2)}, measurements=noise)
    learnt, true = (readings(model, "P", T=1.0)[1]["P"] for model in (learner.model, plant))
    assert learnt == pytest.approx(true, abs=0.005)


def test_damage_that_sets_in_at_a_threshold_is_learnt():
    def reactor(making, **hidden):
        return build({**hidden, "P": (0, making)}, {"q": (1, (0.1, 10))}, {"T": (0.5, (0, 1))})

    plant = reactor("exp(-W)", W=(0, "4*T^6"))
    pairs = [0.5, 0.5], [1, 0.1], [0.1, 0.9], [0.8, 0.2], [0.6, 0.7], [0.3, 0.3], [0.9, 0.6]
    batches = [readings(plant, "P", T=pb.Profile([0, 0.5], pair)) for pair in pairs]
    noise = {"P": pb.Measurement(sd=0.001)}
    learner, _ = planned(reactor("q"), batches, vary={"T": pb.Stages(2)}, measurements=noise)
    learnt, true = (readings(model, "P", T=pb.Profile([0, 0.5], [0.7, 1]))[1]["P"] for model in (learner.model, plant))
    assert learnt == pytest.approx(true, abs=0.015)  # with the plain square of T it is off by 0.055


def test_a_dependency_on_one_of_the_models_own_rates_is_learnt():
    # The yield falls as the uptake q rises. The feed swings, so neither it nor the time can stand in for q.
    def reactor(making):
        parameters = {"Y": (1, (0.1, 5)), "K": (0.01, (0.001, 0.1))}
        model = build({"S": (0.001, "F*(1 + sin(12*t)/2) - q"), "P": (0, making)}, parameters, {"F": (0.5, (0, 2))})
        model.define("q", "2*S/(K + S)")
        return model

    def course(model, F):
        return pb.simulate(model, times=TIMES, set={"F": F})["P"]

    plant, noise = reactor("q - q^2/3"), {"P": pb.Measurement(sd=0.001)}
    batches = [({"F": F}, {"P": course(plant, F)}) for F in (0.7, 1.1)]
    learner, _ = planned(reactor("Y*q"), batches, vary=["F"], measurements=noise)
    assert course(learner.model, 0.9) == pytest.approx(course(plant, 0.9), abs=0.002)  # two sds of a reading


def test_one_strong_dependency_is_not_smeared_over_many_weights():
    # X swings, so nothing else can stand in for it. Its weight is 13 sds of the prior, which a normal one holds back.
    def reactor(making):
        parameters = {"q": (1, (0.1, 10)), "a": (9, (1, 20))}
        return build({"X": (0, "a*F*cos(9*t)"), "P": (0, making)}, parameters, {"F": (2, (0, 4))})

    plant, noise = reactor("exp(-X/2)"), {name: pb.Measurement(sd=0.03) for name in "XP"}
    learner, _ = planned(reactor("q"), [readings(plant, "XP", F=F) for F in (2, 1.8)], vary=["F"], measurements=noise)
    learnt, true = (readings(model, "P", F=2.5)[1]["P"] for model in (learner.model, plant))
    assert learnt == pytest.approx(true, abs=0.03)


def test_after_a_missed_forecast_the_fit_also_starts_afresh(monkeypatch):
    campaign, starts, fit = after(3), [], PooledFit.__call__
    monkeypatch.setattr(PooledFit, "__call__", lambda self, *a, **k: starts.append(a[1].any()) or fit(self, *a, **k))
    campaign.tell(lit_readings(campaign.ask()[0], spoil=lambda values: 1.5 * values))
    campaign.ask()
    assert starts[:2] == [True, False]


def test_margins_are_wider_while_the_batches_are_few():
    model = build({"P": (0, "q*F")}, {"q": (1, (0.1, 10))}, {"F": (0.9, (0, 3))})
    noise = {"P": pb.Measurement(sd=0.002)}
    _, request = planned(model, [({}, {"P": 0.9 * TIMES})], vary=["F"], terminal="P <= 1.2", measurements=noise)
    low, high = request.intervals["P <= 1.2"]
    assert request.decisions["F"] > 0.9
    assert (1.2 - (low + high) / 2) / ((high - low) / 3.29) > 4  # standard deviations; later it is 2


def test_a_close_call_widens_the_margin():
    model = build({"P": (0, "q*F")}, {"q": (1, (0.1, 10))}, {"F": (0.5, (0, 3))})
    noise = {"P": pb.Measurement(sd=0.002)}

    def margin(last_factor):
        """In standard deviations, after a last batch whose final reading was this much too high."""
        campaign = pb.Campaign(
            model, horizon=1, maximize="P", vary=["F"], terminal="P <= 1", samples=TIMES, measurements=noise
        )
        for number, factor in enumerate((1, 1, 1, 1, last_factor)):
            course = np.random.default_rng(number).normal(campaign.ask()[0].decisions["F"] * TIMES, 0.002)
            campaign.tell(run_of(TIMES, name=f"batch {number + 1}", P=np.where(TIMES == 1, factor, 1) * course))
        low, high = campaign.ask()[0].intervals["P <= 1"]
        return (1 - (low + high) / 2) / ((high - low) / 3.29)

    assert margin(1.02) > 2 * margin(1)


def steep():
    """The product's rate collapses where the feed passes a limit, which the batches so far do not place."""
    model = build({"P": (0, "F/(1 + (F/most)^30)")}, {"most": (1.6, (0.5, 5))}, {"F": (1, (0, 4))})
    told = [({"F": F}, {"P": F * TIMES}) for F in (0.9, 1.0)]
    return planned(model, told, vary=["F"], measurements={"P": pb.Measurement(sd=0.002)})


def test_a_batch_that_a_plausible_cliff_would_spoil_is_not_run():
    assert 1 < steep()[1].decisions["F"] < 1.3  # the model's own optimum is 1.43, just before the fall


def test_uncertainty_on_a_cliff_is_no_promise():
    _, explorer, _ = steep()[0]._round
    edge = np.array([1.45])
    gain, sd = explorer.gain(edge)
    assert explorer.promise(edge) < gain + sd / 4  # the feed can earn 0.45 more at most, and the sd is twice that


def test_hope_fades_with_the_batches():
    # Twelve equal batches tell nothing of L, so a move is as uncertain as after the first.
    model = build({"P": (0, "q*L/(1 + L^2)")}, {"q": (1, (0.1, 10))}, {"L": (1, (0.1, 4))})
    random = np.random.default_rng(0)
    batches = [({}, {"P": random.normal(TIMES / 2, 0.003)}) for _ in range(12)]
    explorer = planned(model, batches, vary=["L"], measurements={"P": pb.Measurement(sd=0.003)})[0]._round[1]
    gain, sd = explorer.gain(np.array([1.5]))
    assert explorer.promise(np.array([1.5])) - gain < 0.8 * 1.5 * sd


def test_the_recommendation_does_not_follow_the_model_over_a_cliff():
    # The plant's best feed is 1.09, and the model's own is twice that. One batch cannot show the cliff between them.
    def reactor(most):
        return build({"P": (0, f"q*F/(1 + (F/{most})^12)")}, {"q": (1, (0.1, 10))}, {"F": (1, (0, 8))})

    problem = {"horizon": 1, "maximize": "P", "vary": ["F"], "measurements": {"P": pb.Measurement(sd=0.003)}}
    result = pb.simulate_campaign(reactor(3), reactor(1.33), batches=5, noise=True, samples=TIMES, **problem)
    best = np.maximum.accumulate([batch.plant_objective for batch in result.batches])
    assert min(batch.plant_objective for batch in result.batches) < 0.1  # an exploring batch does fall off it
    assert np.all([item.plant_objective for item in result.iterations] >= 0.8 * best)


def test_a_batch_that_went_far_worse_is_followed_and_not_written_off_as_noise():
    model, random = build({"P": (0, "q")}, {"q": (1, (0.1, 10))}, {"F": (0.4, (0, 4))}), np.random.default_rng(0)
    batches = [({"F": F}, {"P": random.normal(rate * TIMES, 0.003)}) for F, rate in ((0.4, 1), (0.4, 1), (1.2, 0.1))]
    learner, _ = planned(model, batches, vary=["F"], measurements={"P": pb.Measurement(sd=0.003)})
    assert readings(learner.model, "P", F=1.2)[1]["P"][-1] == pytest.approx(0.1, abs=0.01)


def test_a_gain_that_lies_between_the_batches_is_taken_before_it_explores_further():
    # No batch has moved the dose, so exploring it promises more than the optimum of L does.
    states = {"P": (0, "q*L/(1 + L^2)"), "Z": ("dose", 0)}
    model = build(states, {"q": (1, (0.1, 10))}, {"L": (0.6, (0.1, 3)), "dose": (0.5, (0, 1))})
    random = np.random.default_rng(0)
    batches = [({"L": L}, {"P": random.normal(TIMES * L / (1 + L**2), 0.03)}) for L in (0.4, 0.6, 1.7, 2)]
    _, request = planned(model, batches, vary=["L", "dose"], measurements={"P": pb.Measurement(sd=0.03)})
    assert request.reason.startswith("the predicted optimum")
    light = request.decisions["L"]
    assert light / (1 + light**2) > 0.47  # the best batch has 0.44, and the optimum 0.5


def test_a_slope_that_is_uncertain_only_at_the_best_batch_does_not_hold_the_optimum_back(monkeypatch):
    # Beside a kink the slope's sd is many times what a longer move feels of it.
    spreads = Forecaster.gradient_spreads
    monkeypatch.setattr(Forecaster, "gradient_spreads", lambda *given: 1000 * spreads(*given))
    model = build({"P": (0, "q*F")}, {"q": (1, (0.1, 10))}, {"F": (1, (0, 3))})
    batches = [({"F": F}, {"P": F * TIMES}) for F in (0.5, 1)]
    learner, _ = planned(model, batches, vary=["F"], measurements={"P": pb.Measurement(sd=0.01)})
    assert learner._round[1].optimum[0] > 1.3


def test_at_a_noisy_optimum_it_runs_a_neighbour_rather_than_a_repeat():
    model = build({"P": (0, "q*L/(1 + L^2)")}, {"q": (1, (0.1, 10))}, {"L": (1, (0.1, 2))})
    lights, random = [0.4, 0.7, 1, 1.3, 1.6, 1.9] * 3, np.random.default_rng(0)
    batches = [({"L": L}, {"P": random.normal(TIMES * L / (1 + L**2), 0.03)}) for L in lights]
    learner, _ = planned(model, batches, vary=["L"], measurements={"P": pb.Measurement(sd=0.03)})
    explorer = learner._round[1]
    repeat, neighbour = (explorer.promise(np.array([light])) for light in (1.0, 1.1))
    assert neighbour - repeat > 0.04  # by most of a final reading's noise, which is 0.06 of the objective


def test_it_tries_a_decision_that_the_model_thinks_useless():
    # The dose only sets the start of a state that the model's product does not feel, so no feature stands for it.
    def reactor(rate):
        return build({"P": (0, rate), "Z": ("dose", 0)}, {"q": (1, (0.1, 10))}, {"dose": (0, (0, 1))})

    noise = {"P": pb.Measurement(sd=0.002)}
    problem = {"horizon": 1, "maximize": "P - dose/5", "vary": ["dose"], "samples": TIMES, "measurements": noise}
    result = pb.simulate_campaign(reactor("q"), reactor("q + Z"), batches=4, **problem)
    assert max(batch.plant_objective for batch in result.batches) > 1.3


def test_warnings_of_the_model_reach_the_status():
    model = lit_model()
    model.warnings = (Caveat("structure", ("P",), "The residuals of P show a trend."),)
    assert [item["kind"] for item in pb.Campaign(model, **LIT).status().to_dict()["warnings"]] == ["structure"]


def test_it_stops_short_of_a_cliff_that_a_linear_margin_would_not_see_and_yet_goes_on():
    # The cells take up at most q, of which the batches show nothing. Beyond it the substrate piles up.
    states = {"S": (0, "F - q*S/(K + S)"), "P": (0, "q*S/(K + S)")}
    model = build(states, {"q": (1.2, (0.1, 10)), "K": 1e-4}, {"F": (0.6, (0, 6))}, ["S"])
    noise = {name: pb.Measurement(sd=0.002) for name in "SP"}
    problem = {"horizon": 1, "maximize": "P", "vary": ["F"], "terminal": ["S <= 0.05"], "samples": TIMES}
    result = pb.simulate_campaign(model, model.with_values(q=0.8), batches=6, noise=True, measurements=noise, **problem)
    assert not any(batch.violations for batch in result.batches)
    assert result.batches[-1].plant_objective > 0.68  # from 0.6, of at most 0.8


def test_a_misfit_that_repeats_becomes_a_bias_and_one_that_scatters_a_margin():
    places, noises = np.linspace(0.4, 0.6, 12)[:, None], np.ones(12)
    bias, sd = Misfit(places, np.full(12, 4.0), noises)(np.array([0.5]))
    assert bias == pytest.approx(4, abs=0.3) and sd < 0.5
    bias, sd = Misfit(places, np.tile([4.0, -4.0], 6), noises)(np.array([0.5]))
    assert abs(bias) < 0.5 and sd > 3


def test_feeds_and_balances_are_told_from_the_equations():
    study = pb.load_study(ROOT / "benchmarks/plants/lipase.toml")
    free = structure.free_parameters(Setup(study.model, 0, {}, study.problem))
    assert structure.feeds(study.model, free) == {"F"}
    assert structure.balances(study.model, free) == {"V"}


@pytest.mark.parametrize("kind", ["triggered", "conditional", "algebraic", "free horizon", "bolus"])
def test_any_kind_of_model_serves(kind):
    def reactor(k):
        model = build({"X": (1, "F - k*X*g")}, {"k": (k, (0.1, 5))}, {"F": (0.5, (0, 2))})
        if kind == "algebraic":
            model.algebraic("g", 1.0, bounds=(0, 10))
            model.equation("g", "g^2 - X")
        else:
            model.define("g", pb.where(model["X"] >= 0.9, 1.0, model["X"] / 0.9) if kind == "conditional" else 1.0)
        if kind == "triggered":
            model.rate(model.state("W", 0), "X")
            model.event(when="W >= 0.5", set={"X": "X + 0.3"})
        if kind == "bolus":
            model.event(0.5, {"X": "X + 0.3"})
        return model

    vary = {"F": pb.Constant()} | ({"horizon": pb.Constant((0.5, 2))} if kind == "free horizon" else {})
    problem = {"horizon": 1, "maximize": "X", "vary": vary, "measurements": {"X": pb.Measurement(sd=0.01)}}
    result = pb.simulate_campaign(reactor(0.8), reactor(1.0), batches=2, **problem)
    assert result.iterations[-1].plant_objective > 1.02 * result.batches[0].plant_objective
    assert result.predicted_objective == pytest.approx(result.iterations[-1].plant_objective, rel=0.1)


def test_a_first_round_spreads_around_the_models_own_inputs_within_its_limits():
    model = build({"P": (0, "a*F + G"), "V": (1, "F + G")}, {"a": (1, (0.1, 5))}, dict.fromkeys("FG", (0.5, (0, 1))))
    requests = pb.Campaign(model, horizon=1, maximize="P", vary=["F", "G"], terminal=["V <= 2.1"]).ask(6)
    points = np.array([list(request.decisions.values()) for request in requests])
    assert points[0].tolist() == [0.5, 0.5] and points.sum(axis=1).max() <= 1.1
    assert min(np.linalg.norm(a - b) for k, a in enumerate(points) for b in points[:k]) > 0.05


def test_asking_while_some_run_fills_the_free_reactors_with_other_batches():
    campaign = pb.Campaign(lit_model(), parallel=4, **LIT)
    first = campaign.ask()
    assert campaign.ask() == first
    campaign.tell_all([lit_readings(first[2]), lit_readings(first[0])])
    second = campaign.ask()
    assert [request.number for request in second] == [2, 4, 5, 6] and second[:2] == (first[1], first[3])
    assert np.diff(sorted(request.decisions["L"] for request in second)).min() > 0.02
    assert campaign.ask(1) == second
    campaign.undo()
    assert [request.number for request in campaign.status().open] == [1, 2, 4]


def test_rounds_of_several_batches_reach_the_optimum():
    result = pb.simulate_campaign(lit_model(), lit_plant(), parallel=4, iterations=3, noise=True, **LIT)
    assert len(result.batches) == 12
    assert result.iterations[-1].plant_objective > 0.495


def test_several_batches_are_recorded_together_or_not_at_all():
    campaign = pb.Campaign(lit_model(), **LIT)
    first, second = campaign.ask(2)
    with pytest.raises(pb.InputError, match="no reading of P"):
        campaign.tell_all([lit_readings(first), run_of(TIMES, name="2", Q=TIMES)])
    with pytest.raises(pb.InputError, match=r"which batch each of the 2 runs is \(R1, R2\)"):
        campaign.tell_all([run_of(TIMES, name=name, P=TIMES) for name in ("R1", "R2")])
    assert campaign.status().open == (first, second)
    with pytest.raises(pb.InputError, match="size of its own rounds"):
        pb.Campaign(lit_model(), method="evolutionary", parallel=2, **LIT)


@pytest.fixture
def command(tmp_path):
    for name in ("campaign.toml", "pooled.json"):
        shutil.copy(ROOT / "tests/released/da9124c" / name, tmp_path)

    def invoke(name, *arguments):
        words = ["campaign", name, str(tmp_path / "campaign.toml"), *map(str, arguments)]
        done = CliRunner().invoke(build_app(), words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout) if "--json" in words else done.stdout

    return invoke


def filled(request, study):
    sheet = pd.read_csv(request["sheet"])
    simulation = pb.simulate(pb.load_study(study).model, times=sheet["t"], set={"k": 0.6, **request["decisions"]})
    return sheet.assign(X=simulation["X"], V=simulation["V"])


def test_the_command_takes_sheets_in_any_order_or_one_file_with_all(command, tmp_path):
    study = tmp_path / "campaign.toml"
    requests = command("ask", "--count", 3, "--json")["requests"]
    for request in requests:
        filled(request, study).to_csv(request["sheet"], index=False)
    told = command("tell", *(request["sheet"] for request in requests[::-1]), "--json")
    assert [batch["number"] for batch in told["batches"]] == [3, 2, 1] and told["open"] == []

    assert "90% interval" in command("ask", "--count", 2)
    requests = command("ask", "--json")["requests"][::-1]
    together = pd.concat([filled(request, study).assign(batch=request["number"]) for request in requests])
    together.to_csv(tmp_path / "all.csv", index=False)
    told = {batch["number"]: batch["objective"] for batch in command("tell", tmp_path / "all.csv", "--json")["batches"]}
    assert told == pytest.approx({request["number"]: filled(request, study)["X"].iloc[-1] for request in requests})
    assert "Forecasts that held" in command("status", "--out", tmp_path / "out")


def test_a_journal_of_format_1_keeps_its_open_request_and_goes_on(command, tmp_path):
    journal = ["--journal", tmp_path / "pooled.json", "--set", "campaign.transcription=shooting", "--json"]
    (running,) = command("status", *journal)["open"]
    kept, new = command("ask", "--count", 2, *journal)["requests"]
    assert (kept["number"], kept["decisions"]) == (running["number"], running["decisions"])
    assert new["decisions"] != kept["decisions"] and "objective" in new["intervals"]


def test_a_recommendation_uses_little_of_the_room_before_a_limit_whose_rise_is_uncertain():
    # In the plant the acid sets in just beyond the feeds so far, and passes its limit at F = 1.3.
    def reactor(acid):
        parameters = {"q": (1, (0.1, 10)), "k": (0.6, (0.1, 9))}
        return build({"P": (0, "5 + q*F"), "A": (0, acid)}, parameters, {"F": (1, (0, 3))})

    plant, noise = reactor("k*F + 2*max(F - 1.23, 0)"), {"P": pb.Measurement(sd=0.002), "A": pb.Measurement(sd=0.01)}
    batches = [readings(plant, "PA", F=F) for F in (0.8, 1)]
    learner, _ = planned(reactor("k*F"), batches, vary=["F"], terminal="A <= 0.92", measurements=noise)
    assert 1.05 < learner.recommendation[0] < 1.3 < learner._round[1].optimum[0]
