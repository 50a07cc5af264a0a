"""Made-up files in the layouts and spellings of instruments and spreadsheets."""

import datetime as dt
import io
import re
import zipfile

import numpy as np
import pytest

from pyomo_bio.data.reader import read_run, read_runs
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError

TIMES = [0, 6, 12, 30]
FIRST = {"t": TIMES, "X": [0.3, 0.7, 1.6, 5.2], "S": [18, 16.5, 13, 2.5]}
SECOND = {"t": TIMES, "X": [0.2, 0.4, 0.8, 2.9], "S": [9, 8.5, 7, 1.5]}
HEAD = "Time (h),X,S\n"


def rows(run, form="{t},{X},{S}", shift=0.0):
    return [form.format(t=t + shift, X=x, S=s) + "\n" for t, x, s in zip(*run.values(), strict=True)]


def body(run, form="{t},{X},{S}", shift=0.0):
    return "".join(rows(run, form, shift))


def in_turn(first, second):
    return "".join(one + other for one, other in zip(first, second, strict=True))


def stamps(form="%Y-%m-%d %H:%M", day=14):
    return [(dt.datetime(2025, 5, day, 7, 30) + dt.timedelta(hours=t)).strftime(form) for t in TIMES]


def table(heading, *columns, separator=","):
    return "\n".join([heading, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def hours(run, name="X"):
    return run.series(name).times * HOURS[run.time_unit or "h"]


def assert_reads(run, expected, shift=0.0):
    for name in "XS":
        assert hours(run, name) == pytest.approx(np.add(expected["t"], shift), abs=1e-3)
        assert run.series(name).in_unit("g/L").values == pytest.approx(expected[name])


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        (heading, factor)
        for factor, headings in {
            1e6: "N x10^6 (cells/mL)|N (\xd710⁶ cells/mL)|N [10E6 cells/ml]|N (1E+06 cells/mL)|N (cells/mL x 10^6)"
            "|N (cells/mL) x 10^6|N (cells x10^6/mL)|N (x10^6) (cells/mL)|N 10^6 cells/mL|N (million cells/mL)"
            "|N (Mcells/mL)|N (10^6/mL)|N [E6 cells/mL]|N (x106 cells/mL)|N_1e6_cells_per_mL|N (x 10^6)|N x1e6"
            "|N / 10^6 cells mL-1|N (10**6 vc/mL)|N (10^9 cells/L)|N (cells/mL, x10^6)|N*10^6 [cells/mL]"
            "|N (x1,000,000 cells/mL)|N (Mio. cells/mL)|N (viable cells/mL *1e6)|N (10^6 mL-1)|N (cells/nL)",
            1e5: "N (10e5 cells/mL)|N x 10^5 cells/mL",
            1e3: "N (x1000 cells/mL)|N (cells/µL)|N (thousand cells per mL)",
        }.items()
        for heading in headings.split("|")
    ],
)
def test_multipliers_count_wherever_they_stand(heading, factor):
    series = read_run({"t": [0, 1], heading: [1.5, 2]}).series("N")
    assert series.in_unit("cells/mL").values == pytest.approx([1.5 * factor, 2 * factor])


@pytest.mark.parametrize(
    "heading",
    [
        "S mg L-1",
        "S mg L⁻¹",
        "S (mgL-1)",
        "S mg·l^-1",
        "S [mg.L-1]",
        "S, mg/l",
        "S in mg/L",
        "S: mg/L",
        "S - mg/L",
        "S_mg_L",
        "S_mg_per_L",
        "S_mgL",
        "S (MG/L)",
        "S (milligrams per litre)",
        "S {mg/L}",
        "S <mg/L>",
        "S (mg/L) (HPLC)",
        "S (HPLC) mg/L",
        "S mg/L (HPLC)",
        "S (HPLC, mg/L)",
        "mg/L S",
        "S (µg/mL)",
        "S mcg/mL",
        "S (g/m3)",
        "S (mg dm-3)",
        "S (10^-3 g/L)",
        "S (0.1 mg/100 mL)",
        "S..mg.L.",
        "S\n[mg/L]",
        "S/(mg/L)",
        "S (in mg/L)",
        "S_mg_L-1",
        "S (mg L\u22121)",
    ],
)
def test_units_in_headings(heading):
    run = read_run({"t": [0, 1], heading: [1500, 2000]})
    assert run.series("S").in_unit("g/L").values == pytest.approx([1.5, 2])
    assert run.series(heading) is run.series("S")


def test_a_unit_within_a_heading_counts_under_the_whole_heading():
    assert read_run({"t": [0], "S mg/L offline": [1500]}).series("S mg/L offline").in_unit("g/L").values == [1.5]


@pytest.mark.parametrize(
    "heading", ["Tank L2", "Well E6", "q_s", "c_x10", "Pump M1", "k_d_h", "Feed per day", "c(s) 2"]
)
def test_names_that_only_look_like_units_stay_whole(heading):
    assert read_run({"t": [0, 1], heading: [1, 2]}).names == [heading]


MILLI = body({"t": [60 * t for t in TIMES], "X": [1000 * x for x in FIRST["X"]], "S": FIRST["S"]})
ONE_RUN = {
    "worded units": "Time,X,S\nin minutes,in mg/L,in g per L\n" + MILLI,
    "units above the names": "min,mg/L,g/L\nTime,X,S\n" + MILLI,
    "a labelled row of units": "Time [min],X,S\nUnit,mg L-1,\n" + MILLI,
    "units among words": "Time [min],X,S,pH,OD\nsince start,mg/L,enzymatic,probe,optical\n" + MILLI,
    "units within words": "Time [min],X,S\nfrom start,dry weight (mg/L),HPLC g/L\n" + MILLI,
    "units beside a word for time": "Time (min),X,S,pH,OD\nelapsed,mg/L,g/L,probe,optical\n" + MILLI,
    "units before words": "Time,X,S\nminutes since inoculation,mg per litre broth,g/L\n" + MILLI,
    "words behind units": "Time (min after induction),X (mg/L dry weight),S\n" + MILLI,
    "dates in a closing remark": HEAD + body(FIRST) + "\nExported 17.05.2025 by KL on 18.05.2025\n2025-05-17 10:00",
    "a row of multipliers": "Time,X,S\n,x10^-3,\nmin,g/L,g/L\n" + MILLI,
    "units in remarks": "Time unit:,min\n# X in mg/L\n\nTime,X,S\n" + MILLI,
    "a unit for all, below": "t (min),X,S (g/L)\n" + MILLI + "\nAll concentrations are given in mg/L.",
    "a unit for a group": ",Biomass (mg/L),Sugar (g/L)\nt (min),X,S\n" + MILLI,
    "units in some cells": "t (h),X (g/L),S\n0,300 mg/L,18\n360 min,0.7,16.5\n12,1.6,13\n30,5.2,2.5",
    "days beside timestamps": table("Stamp,Duration,X,S", stamps(), [0, 0.25, 0.5, 1.25], FIRST["X"], FIRST["S"]),
    "minutes beside open dates": table(
        "Date,Time,Runtime,X,S", stamps("%d/%m/%Y", 3), stamps("%H:%M"), [0, 360, 720, 1800], FIRST["X"], FIRST["S"]
    ),
    "seconds beside a clock": table("Clock,t,X,S", stamps("%H:%M"), [3600 * t for t in TIMES], FIRST["X"], FIRST["S"]),
    "days beside Unix time": table(
        "timestamp,age,X,S", [1.7e9 + 3600 * t for t in TIMES], [0, 0.25, 0.5, 1.25], FIRST["X"], FIRST["S"]
    ),
    **{
        f"times as {times[-1]}": table("Time;X;S", times, FIRST["X"], FIRST["S"], separator=";")
        for times in (
            ["00:00:00", "06:00:00", "12:00:00", "1.06:00:00"],
            ["0:00:00:00", "0:06:00:00", "0:12:00:00", "1:06:00:00"],
            ["0-00:00:00", "0-06:00:00", "0-12:00:00", "1-06:00:00"],
            ["0d 0h", "6h", "12h 0m", "1d 6h"],
            ["0 h", "6 h", "11 h 60 min", "30 h"],
            ["0h00", "6h00", "12h00", "30h00"],
            ["PT0S", "PT6H", "PT720M", "P1DT6H"],
            ["Day 0", "Day 0.25", "Day 0.5", "Day 1.25"],
            ["t0", "t6", "t12", "t30"],
            [1.7e12 + 3.6e6 * t for t in TIMES],
        )
    },
    "a time by its unit alone": "Incubation (h),X,S\n" + body(FIRST),
    "a date above another name": "Date,2025-05-14\n" + table("Drawn,X,S", stamps(), FIRST["X"], FIRST["S"]),
    "settings below": HEAD + body(FIRST) + "\nProcess parameters\nAir,1.5,vvm\nStart time,08:00\nImpellers,2,3",
    "settings right below": HEAD + body(FIRST) + "Stirrer:,900\nAir,1.5,vvm\nEnd time,2025-05-16 10:00",
    "settings under the time": "Vial,Time,X,S\n" + body(FIRST, "v{t},{t},{X},{S}") + "\nStirrer,900,rpm\nAir,2",
    "settings beside": "t,X,S,,Batch,B7\n0,0.3,18,,Air,2\n6,0.7,16.5,,Medium,M9\n12,1.6,13\n30,5.2,2.5\n,,,,pH,7",
    "remarks beside": "t,X,S\n0,0.3,18\n6,0.7,16.5,,foam\n12,1.6,13\n30,5.2,2.5",
    "a calibration below": HEAD + body(FIRST) + "\nStandard,Area,Height\n1,200,20\n50,9000,950",
    "events below": HEAD + body(FIRST) + "\nTime,Event\n5,foam\n9,induced",
    "statistics below": HEAD + body(FIRST) + "\nMedian,1.1,14\nCV,80,50\nn,4,4",
    "a remark within": HEAD + "".join(rows(FIRST)[:2]) + "Feed started\n" + "".join(rows(FIRST)[2:]),
    "pages": "Page 1\n" + HEAD + "".join(rows(FIRST)[:2]) + "\nPage 2\n" + HEAD + "".join(rows(FIRST)[2:]),
    "phases": "Batch phase\n" + HEAD + "".join(rows(FIRST)[:2]) + "\nFed-batch\n" + "".join(rows(FIRST)[2:]),
    "double spacing": (HEAD + body(FIRST)).replace("\n", "\r\r\n"),
    "newest first": HEAD + "".join(rows(FIRST)[::-1]),
    "a table for each quantity": "Cells\nt,X\n" + body(FIRST, "{t},{X}") + "\nHPLC\nt,S\n" + body(FIRST, "{t},{S}"),
    "rows for each quantity": HEAD + body(FIRST, "{t},{X},") + body(FIRST, "{t},,{S}"),
    "operators in turn": "t,Who,X,S\n0,AB,0.3,18\n6,CD,0.7,16.5\n12,AB,1.6,13\n30,CD,5.2,2.5",
    "a switch": "t,Pump,Flow,X,S\n0,0,0,0.3,18\n6,1,5,0.7,16.5\n12,0,0,1.6,13\n30,1,5,5.2,2.5",
    "a condition that changes": "t,Condition,X,S\n0,batch,0.3,18\n6,batch,0.7,16.5\n12,fed,1.6,13\n30,fed,5.2,2.5",
    **{
        f"across, as {times}": f"{times}\nX,0.3,0.7,1.6,5.2\nS,18,16.5,13,2.5"
        for times in (
            "Analyte,0 min,360 min,12 h,30 h",
            ",0h,6h,12h,30h",
            "WELL,0 H,6 H,12 H,30 H",
            "Sample,t=0,t=6,t=12,t=30",
            "Well,0:00:00,6:00:00,12:00:00,30:00:00",
            "Name,Day 0,Day 0.25,Day 0.5,Day 1.25",
            "Well / Time (min),0,360,720,1800",
            "Well,0,6,12,30",
            "Sampled," + ",".join(stamps()),
        )
    },
    "across, with units": "Analyte,Unit,0 h,6 h,12 h,30 h\nX,mg/L,300,700,1600,5200\nS,g/L,18,16.5,13,2.5",
    "across, with details": "Reader 200\nDate:,2025-05-14\nTime:,08:00\n\nCycle Nr.,1,2,3,4\n"
    "Time [s],0,21600,43200,108000\nX,0.3,0.7,1.6,5.2\nS,18,16.5,13,2.5\n\nEnd Time:,2025-05-15 14:00",
}


@pytest.mark.parametrize("form", ONE_RUN)
def test_one_run(saved, form):
    assert_reads(read_run(saved(ONE_RUN[form])), FIRST)


def labelled(heading, one, other, shift=0.0):
    first, second = rows(FIRST, f"{{t}},{one},{{X}},{{S}}"), rows(SECOND, f"{{t}},{other},{{X}},{{S}}", shift)
    return f"t,{heading},X,S\n" + in_turn(first, second)


def long(run):
    return body(run, "{t},X,{X}\n{t},S,{S}")


def dated(run, day, form="{}"):
    return "".join(
        f"{form.format(when)},{x},{s}\n" for when, x, s in zip(stamps(day=day), run["X"], run["S"], strict=True)
    )


TWO_RUNS = {
    "titles": ("Ferm 12\n" + HEAD + body(FIRST) + "\nFerm 13\n" + HEAD + body(SECOND), ["Ferm 12", "Ferm 13"]),
    "titles among details": (
        "Reactor:,R1\nAir,2\n" + HEAD + body(FIRST) + "Mean,2,12\nReactor:,R2\nAir,3\n" + HEAD + body(SECOND),
        ["Reactor: R1", "Reactor: R2"],
    ),
    "titles below one header": (HEAD + "Control\n" + body(FIRST) + "Mutant\n" + body(SECOND), ["Control", "Mutant"]),
    "comments as titles": ("# run A\n" + HEAD + body(FIRST) + "# run B\n" + body(SECOND), ["run A", "run B"]),
    "joined files": (HEAD + body(FIRST) + HEAD + body(SECOND), ["run 1", "run 2"]),
    "other headers": (
        "wt\n" + HEAD + body(FIRST) + "\nko\nS,X,Time\n,,h\n" + body(SECOND, "{S},{X},{t}"),
        ["wt", "ko"],
    ),
    "a date as a title": (
        "14.05.2025\n" + HEAD + body(FIRST) + "\n21.05.2025\n" + HEAD + body(SECOND),
        ["14.05.2025", "21.05.2025"],
    ),
    "no gap": (HEAD + body(FIRST) + body(SECOND), ["run 1", "run 2"]),
    "no gap, newest first": (HEAD + "".join(rows(FIRST)[::-1] + rows(SECOND)[::-1]), ["run 1", "run 2"]),
    "a long table": ("t,variable,value\n" + long(FIRST) + long(SECOND), ["run 1", "run 2"]),
    "dates that go back": ("Date,X,S\n" + dated(FIRST, 14) + dated(SECOND, 14), ["run 1", "run 2"]),
    "dates under titles": ("wt\nDate,X,S\n" + dated(FIRST, 14) + "ko\nDate,X,S\n" + dated(SECOND, 21), ["wt", "ko"]),
    "dates that go on": ("Date,X,S\n" + dated(FIRST, 14) + "\n" + dated(SECOND, 21), ["run 1", "run 2"]),
    "dates and a station": ("Station,Date,X,S\n" + dated(FIRST, 14, "N,{}") + dated(SECOND, 21, "W,{}"), ["N", "W"]),
    "dates and a code": ("Ref,Date,X,S\n" + dated(FIRST, 14, "K7,{}") + dated(SECOND, 21, "K8,{}"), ["K7", "K8"]),
    "durations": (
        HEAD + body(FIRST, "{t:.0f}:00,{X},{S}") + "\n" + body(SECOND, "{t:.0f}:00,{X},{S}"),
        ["run 1", "run 2"],
    ),
    "vessel slot": (labelled("Vessel slot", 3, 4), ["3", "4"]),
    "any name, numbers": (labelled("Platz", 1, 2), ["1", "2"]),
    "any name, words": (labelled("Where", "left", "right"), ["left", "right"]),
    "a temperature": (labelled("Setpoint (°C)", 30, 37), ["30", "37"]),
    "staggered numbers": (labelled("MUX", 1, 2, 0.2), ["1", "2"]),
    "staggered codes": (labelled("Device", "DG-1", "DG-2", 3), ["DG-1", "DG-2"]),
    "staggered words": (labelled("Where", "left", "right", 0.2), ["left", "right"]),
    "samples named by their vessel": (
        "t,Sample ID,X,S\n" + in_turn(rows(FIRST, "{t},R1-{t:.0f},{X},{S}"), rows(SECOND, "{t},R2-{t:.0f},{X},{S}")),
        ["R1", "R2"],
    ),
    "side by side": (
        "wt,,,,ko,,\nt,X,S,,t,X,S\n" + in_turn([row[:-1] + ",," for row in rows(FIRST)], rows(SECOND)),
        ["wt", "ko"],
    ),
    "under codes": (
        ",R1,,R2,\nt,X,S,X,S\n" + in_turn([row[:-1] for row in rows(FIRST)], rows(SECOND, ",{X},{S}")),
        ["R1", "R2"],
    ),
    "across": (
        "Flask,Analyte,0 h,6 h,12 h,30 h\nA,X,0.3,0.7,1.6,5.2\n,S,18,16.5,13,2.5\nB,X,0.2,0.4,0.8,2.9\n,S,9,8.5,7,1.5",
        ["A", "B"],
    ),
    "across, stacked": (
        "Plate 1\nWell,0 h,6 h,12 h,30 h\nX,0.3,0.7,1.6,5.2\nS,18,16.5,13,2.5\n\n"
        "Plate 2\nWell,0 h,6 h,12 h,30 h\nX,0.2,0.4,0.8,2.9\nS,9,8.5,7,1.5",
        ["Plate 1", "Plate 2"],
    ),
    "across, in the names": (
        "Flask,X_0h,X_6h,X_12h,X_30h,S (0 h),S (6 h),S (12 h),S (30 h)\n"
        "A,0.3,0.7,1.6,5.2,18,16.5,13,2.5\nB,0.2,0.4,0.8,2.9,9,8.5,7,1.5",
        ["A", "B"],
    ),
}


@pytest.mark.parametrize("form", TWO_RUNS)
def test_two_runs_never_become_one(saved, form):
    text, names = TWO_RUNS[form]
    first, second = read_runs(saved(text))
    assert [first.name, second.name] == names
    assert_reads(first, FIRST)
    assert_reads(second, SECOND, shift=hours(second)[0] if "staggered" in form else 0)


@pytest.mark.parametrize("form", ["no gap", "vessel slot", "joined files"])
def test_by_false_makes_them_replicates(saved, form):
    assert read_run(saved(TWO_RUNS[form][0]), by=False).series("X").times.tolist() == sorted(2 * TIMES)


@pytest.mark.parametrize("heading", ["Injection", "Rep", "Reading"])
def test_numbered_readings_that_agree_are_replicates(saved, heading):
    again = {**FIRST, "X": [1.03 * x for x in FIRST["X"]]}
    text = f"t,{heading},X,S\n" + body(FIRST, "{t},1,{X},{S}") + body(again, "{t},2,{X},{S}")
    assert read_run(saved(text)).series("X").times.tolist() == sorted(2 * TIMES)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("settings below", ["rows 7 to 10", "Air 1.5 vvm", "Impellers"]),
        ("settings beside", ["beside", "B7", "Medium M9", "pH 7"]),
        ("remarks beside", ["foam"]),
        ("a calibration below", ["Standard Area", "9000"]),
        ("events below", ["Event", "row 8"]),
        ("a remark within", ["row 4", "Feed started"]),
        ("units among words", ["enzymatic", "optical"]),
        ("units in remarks", ["Time unit: min", "X in mg/L"]),
        ("across, with details", ["Reader 200", "Cycle Nr.", "End Time"]),
        ("units in some cells", ["mg/L were converted to g/L", "min were converted to h"]),
    ],
)
def test_what_is_no_reading_is_named(saved, form, words):
    notes = " ".join(read_run(saved(ONE_RUN[form])).notes)
    assert [word for word in words if word not in notes] == []


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Time,X\n00:00,1\n45:00,2\n1:30:00,3", {}),
        ("Time,X\n0:00.0,1\n45:00.0,2\n90:00.0,3", {}),
        ("Time (mm:ss),X\n0:00,1\n45:00,2\n90:00,3", {}),
        ("Time (min),X\n0:00,1\n45:00,2\n90:00,3", {}),
        ("Time,X\n0:00,1\n45:00,2\n90:00,3", {"time_unit": "min"}),
        ("Time,X\n0:00,1\n0:45,2\n1:30:00,3", {}),
    ],
)
def test_minutes_and_seconds(saved, text, keys):
    assert hours(read_run(saved(text), **keys)) == pytest.approx([0, 0.75, 1.5])


@pytest.mark.parametrize(
    "word", ["****", "#####", "OVER", "Overflow", "Sat.", "Err 3", "No signal", "TNTC", "-9.9e37", "3.4028E+38", "9999"]
)
def test_what_an_instrument_writes_for_no_reading_is_a_gap_with_a_note(saved, word):
    run = read_run(saved(f"t,X\n0,0.1\n1,{word}\n2,0.4\n3,{word}\n4,{word}"))
    assert run.series("X").times.tolist() == [0, 2]
    assert word in run.notes[0] and "3 cells, from row 3" in run.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        't,X\n0.5,"1,200"\n1,950',
        "t\tX\n0,5\t1.200\n1\t950",
        "t;X;pH\n0;1,200;6.9\n1;950;7",
        "t,X\n0,1.2x10^3\n1,9.5 \xd7 10²",
    ],
)
def test_large_numbers(saved, text):
    assert read_run(saved(text)).series("X").values == pytest.approx([1200, 950])


def test_a_file_without_headings(saved):
    path = saved("logger 7\n" + MILLI)
    with pytest.raises(InputError, match="`headings"):
        read_run(path)
    assert_reads(read_run(path, headings=["t (min)", "X (mg/L)", "S"]), FIRST)
    with pytest.raises(InputError, match="2 names, and the table 3 columns"):
        read_run(path, headings=["t", "X"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            table("Date,t (min),X", stamps(), TIMES, FIRST["X"]),
            "says min, but the timestamps in 'Date' show h.*`time_u",
        ),
        ("t,X (g/L)\nh,mg/L\n0,1\n1,2", "two units, mg/L or g/L.*`units`"),
        ("t,X\nh,g/L\n0,1\nh,mg/L\n1,2\n2,3", "row 4"),
        ("t,X (cells/mL x 10^-6)\n0,1\n1,2", "may multiply the unit or the count"),
        ("t,X\n0,1 g/L\n1,2 mM", "row 3, column 'X'.*one unit"),
        ("t,variable,value\n0,X,1\n5,X,2\n0,S,3\n5,S,4\n0,X,5\n5,X,6", "row 6.*start again, but not for all"),
        ("Well,1,2,3\nA,0.1,0.2,0.3\nB,0.2,0.3,0.4", "no table"),
        (HEAD + body(FIRST) + "harvest,6,0", "row 6.*'harvest'"),
        (HEAD + body(FIRST) + "harvest,,0", "row 6.*'harvest'"),
    ],
)
def test_contradictions_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_run(saved(text)).series("X").in_unit("g/L")


@pytest.mark.parametrize("first_year", [1900, 1904])
def test_a_workbooks_times(saved, first_year):
    def sheet(heading, times):
        content = [[heading, "X", "S"], *zip(times, FIRST["X"], FIRST["S"], strict=True)]
        return saved({"data": content}, first_year=first_year)

    for form in ("h:mm", "[h]:mm:ss", "d hh:mm"):
        assert_reads(read_run(sheet("Time", [(t / 24, form) for t in TIMES])), FIRST)
    assert_reads(read_run(sheet("Time", [(60 * t, '0 "min"') for t in TIMES])), FIRST)
    day = (dt.date(2025, 5, 14) - (dt.date(1904, 1, 1) if first_year == 1904 else dt.date(1899, 12, 30))).days
    assert_reads(read_run(sheet("Time", [day + t / 24 for t in TIMES]), start="2025-05-13 22:00"), FIRST, shift=2)


def test_a_cells_format_gives_its_unit(saved):
    content = [
        ["t", "V", "W (%)", "S", "N", "M"],
        [0, (0.97, "0%"), (0.97, "0.0%"), (1500, '0.0 "mg/L"'), (2e6, '0.0,, "M"'), (0.97, "0%")],
        [1, (0.5, "0%"), 50, (2, r"0\ \g\/\L"), (3e6, '0.0,, "M"'), 0.5],
    ]
    run = read_run(saved({"data": content}))
    found = {name: (series.values.tolist(), series.unit) for name, series in run.columns.items()}
    assert found == {"V": ([97, 50], "%"), "W": ([97, 50], "%"), "S": ([1500, 2000], "mg/L"), "N": ([2e6, 3e6], "")}
    assert "row 3" in run.unreadable["M"]


def with_results(path, results, asks_to_compute):
    """The workbook as a program saves it that stores these results of its formulas."""
    results, packed = iter(results), io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(packed, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            text = re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(results)}</v>", text)
            target.writestr(name, text if asks_to_compute else text.replace('fullCalcOnLoad="1"', ""))
    path.write_bytes(packed.getvalue())
    return path


@pytest.mark.parametrize(
    ("formula", "results", "asks_to_compute", "computed"),
    [
        ("=B{0}*0.4", [0, 0], True, False),
        ("=$B{0}*0.4", [0, 0], False, False),
        ("=LN(B{0})", [0, 0], True, False),
        ("=B{0}-B{0}", [0, 0], True, True),
        ("=MAX(B{0}-5,0)", [0, 0], False, True),
        ("=MAX(B{0}-2,0)", [0, 1], True, True),
    ],
)
def test_a_stored_zero_counts_only_if_it_was_computed(saved, formula, results, asks_to_compute, computed):
    content = [["t", "OD", "X"], [0, 2, formula.format(2)], [1, 3, formula.format(3)]]
    run = read_run(with_results(saved({"data": content}), results, asks_to_compute))
    assert run.series("OD").values.tolist() == [2, 3]
    if computed:
        assert run.series("X").values.tolist() == results
    else:
        with pytest.raises(InputError, match="formula in cell C2 was never computed"):
            run.series("X")
