import datetime as dt
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from pyomo_bio.data import grid, workbook
from pyomo_bio.data.reader import read_run, read_runs
from pyomo_bio.errors import InputError

CLEAN = "t,X,S\n0,0.25,20\n1.5,0.5,\n26,1250.5,3.75\n"
EXPECTED = {"X": ([0, 1.5, 26], [0.25, 0.5, 1250.5]), "S": ([0, 26], [20, 3.75])}
STAMPS = "when,X,S\n{},0.25,20\n{},0.5,\n{},1250.5,3.75\n"


def readings(run, names=("X", "S")):
    return {name: (run.series(name).times.tolist(), run.series(name).values.tolist()) for name in names}


FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "mark and old line ends": CLEAN.replace("\n", "\r").encode("utf-8-sig"),
    "code page": "t;X (µg/L);S (°C)\n0;0,25;20\n1,5;0,5;\n26;1.250,5;3,75".encode("cp1252"),
    "spaces": "# t X S\n0 0.25 20\n1.5   0.5 NA\n 26 1250.5 3.75",
    "aligned": "time (h)  X (g/L)  S (g/L)\n0         0.25     20\n1.5       0.5      -\n26        1250.5   3.75",
    "markdown": "```\n| t | X | S |\n|---|---|--:|\n| 0 | 0.25 | 20 |\n| 1.5 | 0.5 | |\n| 26 | 1250.5 | 3.75 |\n```",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted commas": 't,X,S\n0,"0,25",20\n"1,5","0,5",\n26,"1 250,5","3,75"',
    "thousands": 't,X,S\n0,0.25,20\n1.5,0.5,\n26,"1,250.5",3.75',
    "title and details": "Run 7\nDate,2024-03-01\nVolume,1.5\nTime,08:00\nAir,2\n\n" + CLEAN,
    "a small table above": "Date,Operator\n2024-03-01,AB\n\n" + CLEAN,
    "unit rows": "Zeit,X,S\n,Value,Value\nh,g/L,g/L\n" + CLEAN[6:],
    "group row": ",Concentrations,\n" + CLEAN,
    "names below a group": "time,Offline,\n,X,S\n" + CLEAN[6:],
    "case and spaces": " TIME , x ,s \n" + CLEAN[6:],
    "units in names": "time_h,X_g_L,S / g/L\n" + CLEAN[6:],
    "gaps and closing rows": ",,\nt,X,S,\n\n0,0.25,20,\n# lunch\n1.5,0.5,#N/A,\n,,\n26,1250.5,3.75,\nMean,417,12,\nEnd",
    "unsorted with remarks": 'note,S,X,t\n"a\nb",3.75,1250.5,26\nx;y,20,0.25,0\n,n/a,5e-1,1.5',
    "tabs with spaces in cells": "date\tX\tS\tnote\n2024-03-01 08:00\t0.25\t20\tvial 1, 2\n"
    "2024-03-01 09:30\t0.5\t\tvial 3\n2024-03-02 10:00\t1250.5\t3.75\tvial 4",
    "a remark that looks like a summary": "t,X,S,note\n0,0.25,20,\n1.5,0.5,,\n26,1250.5,3.75,max",
    "a wide table with long names": "name,t,X,S,y\na,0,0.25,20,1\nb,1.5,0.5,,2\nc,26,1250.5,3.75,3",
    "index column": ",t,X,S\n0,0,0.25,20\n1,1.5,0.5,\n2,26,1250.5,3.75",
    "units in cells": "t,X,S\n0 h,0.25 g/L,20\n1.5 h,0.5 g/L,\u2014\n26 h,1250.5 g/L,\uff13.75",
    "long": "time,analyte,value\n0,X,0.25\n0,S,20\n1.5,X,0.5\n26,S,3.75\n26,X,1250.5",
    "turned": "time,0,1.5,26\nX,0.25,0.5,1250.5\nS,20,,3.75",
    "a time for each": "t,X,t,S\n0,0.25,0,20\n1.5,0.5,26,3.75\n26,1250.5,,",
    "a named time for each": "t_X,X,t_S,S\n0,0.25,0,20\n1.5,0.5,26,3.75\n26,1250.5,,",
    "two units of time": "time (min),time (h),X,S\n0,0,0.25,20\n90,1.5,0.5,\n1560,26,1250.5,3.75",
    "a temperature": "T,time,X,S\n30,0,0.25,20\n30,1.5,0.5,\n31,26,1250.5,3.75",
    "ISO dates": STAMPS.format("2024-02-28T23:00", "2024-02-29 00:30:00", "2024-03-01T01:00"),
    "day first": STAMPS.format("30.11.2020 08:00", "30.11.2020 09:30", "01.12.2020 10:00"),
    "month first": STAMPS.format("1/31/24 11:00 AM", "1/31/24 12:30 PM", "2/1/24 1:00 PM"),
    "month names": STAMPS.format("31 Jan 2024 08:00", "31-Jan-2024 09:30", '"Feb 1, 2024 10:00"'),
    "summer time": STAMPS.format("2024-03-30T08:00+01:00", "2024-03-30T09:30+01:00", "2024-03-31T11:00+02:00"),
    "date in some rows": STAMPS.format("2024-03-01 08:00", "09:30", "2024-03-02 10:00"),
    "durations": STAMPS.format("0:00", "1:30", "26:00:00"),
    "durations with days": STAMPS.format("0 days 00:00:00", "0d 01:30", '"1 day, 2:00:00"'),
    "a logger's gap": CLEAN.replace("0.5,", "0.5,-999", 1),
    "serial dates": STAMPS.format(45000.25, 45000.3125, 45001 + 1 / 3).replace("when", "date"),
    "Unix time": STAMPS.format(1700000000, 1700005400, 1700093600).replace("when", "timestamp"),
    "date and clock": "Date,Time,X,S\n2024-03-01,08:00,0.25,20\n,09:30,0.5,\n2024-03-02,10:00,1250.5,3.75",
    "day and clock": "Day,Time,X,S\n1,08:00,0.25,20\n1,09:30,0.5,\n2,10:00,1250.5,3.75",
    "workbook": {
        "notes": [["Made up"], ["Date", dt.date(2024, 3, 1)]],
        "data": [
            [],
            [None, "Time", "X", "S"],
            [None, dt.datetime(2024, 3, 1, 8), 0.25, "20"],
            [None, dt.datetime(2024, 3, 1, 9, 30), "0,5"],
            [None, dt.datetime(2024, 3, 2, 10), 1250.5, 3.75],
        ],
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(saved, form):
    assert readings(read_run(saved(FORMS[form]))) == EXPECTED


def test_frames_read_as_the_clean_file():
    frame = pd.read_csv(io.StringIO(CLEAN))
    spans = pd.to_timedelta(frame["t"], unit="h")
    bare = frame[["X", "S"]]
    levels = frame.set_index("t").set_axis(pd.MultiIndex.from_product([["X", "S"], ["values"]]), axis=1)
    for source in (
        frame,
        frame.convert_dtypes(),
        frame.set_index("t"),
        frame.assign(t=spans),
        bare.set_axis((pd.Timestamp("2024-03-01") + spans).to_numpy()),
        frame.melt("t"),
        levels,
        {"t": spans.to_numpy(), "X": frame["X"].to_numpy(), "S": [20, None, 3.75]},
    ):
        assert readings(read_run(source)) == EXPECTED


def test_random_numbers_survive_every_notation(saved):
    random = np.random.default_rng(0)
    for _ in range(60):
        values = random.normal(size=6) * 10.0 ** random.integers(-3, 7, 6)
        style, decimal = random.choice(["{:.3f}", "{:,.3f}", "{:.3e}", "{:,.0f}", "{:.4g}"]), random.choice([".", ","])
        cells = [style.format(value) for value in values]
        marks = str.maketrans(".,", ",.") if decimal == "," else {}
        separator = random.choice([";", "\t", "|"])
        path = saved(
            "\n".join([f"t{separator}X", *(f"{k}.5{separator}{c}".translate(marks) for k, c in enumerate(cells))])
        )
        try:
            series = read_run(path).series("X")
        except InputError as error:
            assert "`decimal" in str(error)
            series = read_run(path, decimal=str(decimal)).series("X")
        assert series.values.tolist() == [float(cell.replace(",", "")) for cell in cells]


@pytest.mark.parametrize(
    ("text", "message", "keys", "expected"),
    [
        ("t;X\n0;1,234\n1;2", r"row 2, column 'X'.*1\.234 or 1234.*`decimal", {"decimal": ","}, ([0, 1], [1.234, 2])),
        ('t,X\n0,2.5\n1,"1,234"', r"row 3, column 'X'.*`decimal", {"decimal": "."}, ([0, 1], [2.5, 1234])),
        ("t;X\n5;1.234", r"row 2, column 'X'.*`decimal", {"decimal": ","}, ([5], [1234])),
        ("d;X\n03.12.2020;1\n04.12.2020;2", r"row 3, column 'd'.*`dates", {"dates": "day-first"}, ([0, 24], [1, 2])),
        ("time,X\n45000.5,1\n45001,2", r"row 2.*`dates", {"dates": "serial"}, ([0, 12], [1, 2])),
        ("a,X\n1,2", "name it with `time`", {"time": "a"}, ([1], [2])),
        ("t,age,X\n1,5,2", "name it with `time`", {"time": "age"}, ([5], [2])),
        ("t,X\n-1,1\n2,3", r"row 2, column 't'.*`start", {"start": 0}, ([2], [3])),
        ("t,X,X\n1,2,3", "`replicates", {"replicates": {"X": ["X"]}}, ([1, 1], [2, 3])),
        ("t,s,X\n0,a,1\n1,a,2\n0,b,3\n1,b,4", "row 4, column 's'.*`by", {"by": "s", "select": "b"}, ([0, 1], [3, 4])),
        ("t,w,c\n0,X,1\n1,X,2\n0,S,3\n1,S,4", "`quantity", {"quantity": "w"}, ([0, 1], [1, 2])),
        ("Время,X\n1,2".encode("cp1251"), "`time`", {"encoding": "cp1251", "time": "Время"}, ([1], [2])),
    ],
)
def test_an_ambiguity_names_its_place_and_the_key_that_settles_it(saved, text, message, keys, expected):
    path = saved(text)
    with pytest.raises(InputError, match=rf"run\.csv: .*{message}"):
        read_run(path).series("X")
    assert readings(read_run(path, **keys), "X") == {"X": expected}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,X\n", "no table"),
        ("0,1\n1,2\n", "no table"),
        ("t,X\n0,1\n1,5,2,5\n", "row 3 has more cells"),
        ("t X S\n0 1 2\n1 3\n", "row 3 has fewer cells"),
        ("t,X\n0,1\n,2\n3,4", "row 3, column 't'.*no time"),
        ("t,X\nca. 0,1\n1,2\n3,4", "row 2, column 't'"),
        ("t,X\n0,1\n1,2\nlate,4", "row 4, column 't'"),
        ("t,X\n0,1\n1,inf", "row 3, column 'X'"),
        ("t,X\n0,1\n1,1e999", "row 3, column 'X'"),
        ("t,X\n0,1\n1,1_0", "row 3, column 'X'"),
        ("t,X\n0,1\n1,2 3", "row 3, column 'X'"),
        ("t,X\n0,1\n1,#DIV/0!", "row 3, column 'X'"),
        ('t,X,note\n0,1,"thin\n1,2,\n2,3,', "row 2 opens a quotation mark"),
        ("t,X\n13/01/2024,1\n01/14/2024,2", "row 3, column 't'.*no date"),
        ("t,X\n24/03/01,1\n24/03/02,2", "row 3, column 't'.*a year after"),
        ("date,X\n01.03,1\n02.03,2", "row 2, column 'date'.*not a clear date"),
        ("t,X\n20240301,1", "row 2, column 't'.*not a clear date"),
        ("t,X\n12:00,1\n11:00,2\n10:00,3\n09:00,4", "keeps going back"),
        ("run,t,X\nA1,0,1\na1,1,2", "row 3, column 'run'.*nearly"),
        (b"\xd0\xcf\x11\xe0junk", "old .xls"),
        (b"PK\x03\x04junk", "no readable .xlsx"),
        (bytes(range(256)) * 9, "neither text"),
        ({"s": [["t", "X"], [0, "=1+1"]]}, "cell B2 was never computed"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_faults_are_refused_with_their_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_run(saved(content)).series("X")


@pytest.mark.parametrize(
    "content",
    [
        "batch,t,X\nrun1,0,1\nrun2,0,3\nrun1,2,2\nrun2,4,4",
        "Run ID,t,X\nrun1,0,1\n,2,2\nrun2,0,3\n,4,4",
        "run,t,variable,value\nrun1,0,X,1\nrun1,2,X,2\nrun2,0,X,3\nrun2,4,X,4",
        "run,date,X\nrun1,2024-01-01 08:00,1\nrun1,2024-01-01 10:00,2\n"
        "run2,2024-02-01 09:00,3\nrun2,2024-02-01 13:00,4",
        "run1,,run2,\nt,X,t,X\n0,1,0,3\n2,2,4,4",
        ",run1,run2\nt,X,X\n0,1,3\n2,2,\n4,,4",
        {"run1": [["t", "X"], [0, 1], [2, 2]], "run2": [["t", "X"], [0, 3], [4, 4]]},
    ],
    ids=range(7),
)
def test_many_runs_in_one_file(saved, content):
    path = saved(content)
    found = {run.name: readings(run, "X")["X"] for run in read_runs(path)}
    assert found == {"run1": ([0, 2], [1, 2]), "run2": ([0, 4], [3, 4])}
    with pytest.raises(InputError, match=r"2 runs.*`select`"):
        read_run(path)


@pytest.mark.parametrize(
    "text",
    [
        "t,X\n0,1\n0,2\n3,4\n3,5",
        "t,replicate,X\n0,a,1\n3,a,4\n0,b,2\n3,b,5",
        "t,X rep1,X rep2\n0,1,2\n3,4,5",
        "t,X_1,X_2\n0,1,2\n3,4,5",
        ",X,\nt,rep 1,rep 2\n0,1,2\n3,4,5",
    ],
)
def test_replicates_are_all_kept(saved, text):
    assert readings(read_run(saved(text)), "X") == {"X": ([0, 0, 3, 3], [1, 2, 4, 5])}


@pytest.mark.parametrize(
    "text",
    [
        "t,X,X_sd\n0,2,0.1\n3,4,0.4",
        "t,sd X,X\n0,0.1,2\n3,0.4,4",
        "t,X (g/L),SD (mg/L)\n0,2,100\n3,4,400",
        "t,X,X error (%)\n0,2,5\n3,4,10",
        "t,X\n0,2 ± 0.1\n3,4+/-0.4",
        "t,X,,S,\n,mean,sd,mean,sd\n0,2,0.1,7,1\n3,4,0.4,8,1",
        "t,name,value,error\n0,X,2,0.1\n3,X,4,0.4",
    ],
)
def test_errors_stay_with_their_readings(saved, text):
    series = read_run(saved(text)).series("X")
    assert (series.values.tolist(), series.errors) == ([2, 4], pytest.approx([0.1, 0.4]))


def test_clock_times_pass_midnight_and_say_so(saved):
    path = saved("time,X\n22:00,1\n23:30,2\n01:00,3")
    run = read_run(path)
    assert run.series("X").times.tolist() == [0, 1.5, 3]
    assert "row 4" in run.notes[0]
    assert read_run(path, start="21:00").series("X").times.tolist() == [1, 2.5, 4]


def test_joined_files_share_a_clock(saved):
    offline = saved("date,X\n2024-03-01 09:00,1", "offline.csv")
    online = saved("date,S\n2024-03-01 08:00,5\n2024-03-01 10:00,4", "online.csv")
    assert readings(read_run([offline, online])) == {"X": ([1], [1]), "S": ([0, 2], [5, 4])}


def test_names_that_differ_in_case_or_by_a_unit_stay_apart(saved):
    run = read_run(saved("t,X,x,X_cells\n0,1,2,3"))
    assert [run.series(name).values[0] for name in ("X", "x", "X_cells")] == [1, 2, 3]
    assert read_run(saved("t,X\n0,1")).series("x", taken={"X", "x"}) is None
    assert read_run(saved("t,X\n0,1")).series("X_cells") is None


def test_size_limits(saved, monkeypatch):
    with pytest.raises(InputError, match="2,000,000 rows"):
        read_run(saved("t,X\n" + "1,2\n" * 2_000_001))
    with pytest.raises(InputError, match="5,000 columns"):
        read_run(saved("t" + ",X" * 5001 + "\n1" + ",2" * 5001))
    monkeypatch.setattr(workbook, "_MAX_UNPACKED", 10**6)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (10**6 + 1))
    with pytest.raises(InputError, match="may unpack to 1 MB"):
        read_run(saved(packed.getvalue()))
    with (path := saved("")).open("wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(InputError, match="200 MB"):
        read_run(path)
