"""What `check` and `fit` say of a study's files."""

import re

import pytest

import pyomo_bio as pb
from pyomo_bio.report.check import check_report

STUDY = """
[model]
time_unit = "h"
parameters = { mu = 0.1 }
states.X = { initial = 0.5, rate = "mu*X", unit = "g/L" }
states.P = { initial = 0, rate = "0.01*X" }
[batch]
horizon = 30
[fit]
estimate = ["mu"]
method = "shooting"
[[runs]]
data = "run.csv"
"""


@pytest.fixture
def study(saved):
    def load(text, keys=""):
        saved(text)
        return pb.load_study(saved(STUDY + keys, "study.toml"))

    return load


def said(study):
    return " ".join(check_report(study.model, study.runs, study.measurements).data["notes"])


def test_check_and_fit_name_the_time_each_conversion_and_all_that_is_not_used(study):
    loaded = study("Lot 7\nDate,Age (min),X (mg/L),Titre\n2025-05-14 08:00,0,500,0\n2025-05-15 08:00,1440,5500,0.5")
    for notes in (said(loaded), " ".join(loaded.run("fit").notes)):
        assert "The time is the column 'Age (min)', in min; not 'Date'" in notes
        assert "from min to h" in notes and "from mg/L to g/L (times 0.001)" in notes
        assert "no column for 'P'" in notes and "not fitted: Titre" in notes and "'Lot 7'" in notes
        assert "times larger" not in notes and "horizon" not in notes


@pytest.mark.parametrize(("end", "unit"), [(1800, "min"), (90000, "s"), (1.25, "d")])
def test_times_without_a_unit_that_miss_the_horizon_are_refused(study, end, unit):
    text = f"t,X\n0,0.5\n{end},9"
    with pytest.raises(pb.InputError, match=f'`time_unit = "{unit}"`'):
        said(study(text))
    assert 25 <= study(text, f'time_unit = "{unit}"').runs[0].series("X").times[-1] <= 30
    assert "horizon is 30 h" in said(study(text, 'time_unit = "h"'))


def test_a_short_run_that_the_model_explains_is_read(study):
    assert "if they are in d" in said(study("t,X\n0,0.5\n1.25,0.57"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,X\n0,500\n30,9000", "1,000 times larger.*states no unit.*`units`"),
        ("t,X (mg/L)\n0,0.5\n30,9", "1,000 times smaller.*unit may be wrong.*`units`"),
        ("t,P\n0,0\n30,950", "1,000 times larger.*model states no `unit`"),
    ],
)
def test_readings_far_from_the_model_get_their_likely_cause(study, text, words):
    assert re.search(words, said(study(text)))


def test_a_poor_guess_of_a_rate_is_no_fault_of_the_file(study):
    assert "times larger" not in said(study("t,X\n0,0.5\n30,5000"))
