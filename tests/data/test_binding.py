import numpy as np
import pytest
from support import ONE_START, build

import pyomo_bio as pb
from pyomo_bio.data.binding import bind, model_of
from pyomo_bio.data.units import converted


def tank(time_unit=""):
    model = pb.Model("tank", time_unit=time_unit)
    feed = model.input("F", 0, unit="L/h")
    model.rate(model.state("V", 1, unit="L"), feed)
    model.rate(model.state("X", 1, unit="g/L"), model.parameter("mu", 0.1, unit="1/h") * model["X"])
    return model


@pytest.mark.parametrize(
    ("unit", "target", "one"),
    [
        ("mg/L", "g/L", 1e-3),
        ("mg mL-1", "g/l", 1),
        ("gDW/L", "kg/m3", 1),
        ("g·L^-1", "mg/L", 1e3),
        ("MG/L", "g/L", 1e-3),
        ("μL", "mL", 1e-3),
        ("lpm", "L/h", 60),
        ("mM", "mol/L", 1e-3),
        ("10^6 cells/mL", "1e9 cells/L", 1),
        ("Vol.%", "-", 0.01),
        ("°C", "K", 274.15),
        ("g/L h", "g/L/d", 24),
    ],
)
def test_units_as_laboratories_write_them(unit, target, one):
    assert converted(np.ones(1), unit, target) == pytest.approx([one], rel=1e-12)


@pytest.mark.parametrize("unit", ["9**9**9**9", "L^9^9^9", "(9)^9 L", "__import__('os')", "HPLC"])
def test_other_text_is_no_unit(unit):
    with pytest.raises(pb.InputError, match="no known unit"):
        converted(np.ones(1), unit, "g/L")


def test_data_in_other_units_give_the_same_fit_and_a_clash_is_refused():
    hours, grams = np.array([1.0, 2, 4]), np.array([1.3, 1.9, 3.3])

    def growth_rate(columns, **measurement):
        measurements = {"X": pb.Measurement(sd=0.1, **measurement)}
        fit = pb.fit(
            tank(), pb.read_run(columns), ["mu"], measurements=measurements, method="shooting", solver=ONE_START
        )
        return fit.parameters["mu"].value

    clean = pytest.approx(growth_rate({"t": hours, "X": grams}), rel=1e-9)
    assert growth_rate({"Time [min]": 60 * hours, "x (mg/L)": 1000 * grams}) == clean
    assert growth_rate({"t": hours, "X (mM)": 40 * grams}, molar_mass=25) == clean
    with pytest.raises(pb.InputError, match=r"column 'X'.*mM.*g/L.*molar_mass"):
        growth_rate({"t": hours, "X (mM)": grams})


def test_a_model_without_units_takes_the_datas_unless_they_disagree():
    model = build({"X": (1, 0)})
    minutes, hours = (pb.read_run({f"t ({unit})": [30], "X": [1]}) for unit in ("min", "h"))
    (run,) = bind([minutes], model)
    assert run.series("X").times == [30] and "run in min" in run.notes[0]
    with pytest.raises(pb.InputError, match=r"model\.time_unit"):
        bind([minutes, hours], model)
    assert bind(bind([minutes], tank("d")), tank("d"))[0].series("X").times == pytest.approx([30 / 1440])


def fed(run, times):
    model = model_of(bind([run], tank())[0], tank())
    return pb.simulate(model, times=times)["V"] - 1, model.value_of("F")


@pytest.mark.parametrize("total", [False, True])
def test_a_long_noisy_log_becomes_few_steps_that_feed_the_same(total):
    times, random = np.linspace(0, 24, 100_000), np.random.default_rng(0)
    rate = 10 * np.exp(0.1 * times) * (times > 5) * (1 if total else random.normal(1, 0.1, len(times)))
    amount = np.concatenate([[0], np.cumsum(rate[:-1] * np.diff(times))])
    column = {"pump (mL)": amount + random.normal(0, 0.1, len(times))} if total else {"pump (mL/h)": rate}
    last = np.where(times == 24, 1.0, np.nan)
    run = pb.read_run({"t": times, "X": last, **column}, inputs={"F": {"column": "pump", "total": total}})
    volume, profile = fed(run, times[::-1000][::-1])
    assert len(profile.times) <= 100 and min(profile.values) >= 0
    assert volume[-1] == pytest.approx(amount[-1] / 1000, rel=1e-3 if total else 1e-9)
    assert volume == pytest.approx(amount[::-1000][::-1] / 1000, abs=1e-3 * amount[-1] / 1000)
    assert "100,000 rows of 'pump' were simplified" in bind([run], tank())[0].notes[-1]


def test_short_logs_are_exact():
    def log(values, **options):
        return pb.read_run({"t": [0, 2, 4], "X": [1, 1, 1], "c": values}, inputs={"F": {"column": "c", **options}})

    assert fed(log([1, 3, 0]), [1, 3, 4])[0] == pytest.approx([1, 5, 8])
    assert fed(log([1, 3, 3], interpolation="linear"), [1, 4])[0] == pytest.approx([1.5, 10])
    assert fed(log([9, 8, 4], total=True, factor=-1), [1, 4])[0] == pytest.approx([0.5, 5])
    with pytest.raises(pb.InputError, match="row 4, column 'c': the running total falls"):
        fed(log([0, 5, 1], total=True), [4])


def test_withdrawn_samples_take_their_share_of_amounts():
    columns = {"t": [1, 2, 2, 3], "X": [1] * 4, "sample (mL)": [100, 300, 300, None]}
    run = pb.read_run(columns, withdrawn={"column": "sample", "amounts": ["X"]}, set={"mu": 0})
    course = pb.simulate(model_of(bind([run], tank())[0], tank()), times=[1, 2, 3])
    assert course["V"] == pytest.approx([1, 0.9, 0.6]) and course["X"] == pytest.approx([1, 0.9, 0.6])


def diluted():
    model = tank("h")
    model.rate(model.state("S", 10, unit="g/L"), model["F"] / model["V"] * (500 - model["S"]))
    return model


def test_boluses_mix_as_a_mass_balance_says():
    columns = {"t": [0, 5, 9, 9, 20], "X": [1] * 5, "added (mL)": [50, None, 200, 200, 0]}
    run = pb.read_run(columns, inputs={"F": {"column": "added", "bolus": True}})
    course = pb.simulate(model_of(bind([run], diluted())[0], diluted()), times=[0, 5, 9, 20])
    assert course["V"] == pytest.approx([1, 1.05, 1.05, 1.25], rel=1e-7)
    assert course["S"] * course["V"] == pytest.approx([10, 35, 35, 135], rel=1e-6)


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_a_fit_finds_the_feeds_strength_from_boluses(method):
    model = build({"V": (1, "F"), "S": (10, "F/V*(Sf - S)")}, {"Sf": 300}, {"F": 0})
    columns = {"t": [2, 6, 12], "S": [10, 60 / 1.1, 160 / 1.3], "added": [0.1, 0.2, None]}
    run = pb.read_run(columns, inputs={"F": {"column": "added", "bolus": True}})
    fit = pb.fit(model, run, ["Sf"], method=method, solver=ONE_START)
    assert fit.parameters["Sf"].value == pytest.approx(500, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_balance_gives_the_feed_through_a_refill(sign):
    times = np.linspace(0, 20, 401)
    weight = 900 - 60 * times + 800 * (times > 10) + np.random.default_rng(0).normal(0, 0.2, len(times))
    weight[200] = 0  # the bottle is lifted off
    columns = {"t": times, "X": np.ones(len(times)), "scale (g)": sign * weight}
    run = pb.read_run(columns, inputs={"F": {"column": "scale", "balance": True, "density": 1.2}})
    assert fed(run, [5, 20])[0] == pytest.approx([0.25, 1], rel=5e-3)
    assert any("jumps at t = 10" in note for note in bind([run], tank())[0].notes)


@pytest.mark.parametrize(
    ("unit", "keys", "remedy"),
    [
        ("mL", {}, "`bolus = true`.*`total = true`.*`balance = true`"),
        ("kg", {"balance": True}, "`density`"),
        ("g/h", {}, "`density`"),
        ("mL/min", {"total": True}, "a rate already"),
        ("%", {}, "`factor`"),
    ],
)
def test_a_feed_in_the_wrong_unit_names_its_column_and_the_key(unit, keys, remedy):
    run = pb.read_run({"t": [0, 1], "X": [1, 1], f"pump ({unit})": [1, 2]}, inputs={"F": {"column": "pump", **keys}})
    with pytest.raises(pb.InputError, match=f"'pump' is in {unit}, and 'F' is in L/h.*{remedy}"):
        bind([run], tank())


def test_a_unit_from_a_remark_or_a_format_holds_only_where_it_can(saved):
    run = pb.read_run(saved("All values in mg/L\nt,X,V\n0,500,1.5\n1,600,1.6"))
    (bound,) = bind([run], tank())
    assert (bound.series("X").values[0], bound.series("V").values[0]) == (0.5, 1.5)
    run = pb.read_run(saved({"data": [["t", "X"], [0, (0.97, "0%")]]}))
    assert bind([run], build({"X": (1, 0)}))[0].series("X").values == pytest.approx([0.97])
