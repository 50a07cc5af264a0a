"""One known run, written in random combinations of layout, units, times, numbers, separator and encoding."""

import csv
import datetime as dt
import io
import random

import pytest

from pyomo_bio.data.reader import read_runs
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError

TIMES = [0, 0.75, 6, 12, 25.5, 48]
RUN = {
    "Biomass": ("g/L", [0.25, 0.31, 0.92, 2.4, 11.5, 18.25]),
    "Glucose": ("g/L", [21.5, 21.25, None, 15.75, 3.5, 0.125]),
    "VCD": ("cells/mL", [4.2e5, 4.5e5, 9.5e5, 2.1e6, 8.4e6, 1.25e7]),
}
SPELLINGS = {
    "g/L": {1: ["g/L", "g L-1", "g·l⁻¹", "kg/m3", "mg/mL", "gL-1"], 1e-3: ["mg/L", "mg l^-1", "µg/mL", "mg per L"]},
    "cells/mL": {
        1: ["cells/mL", "cells mL-1"],
        1e5: ["10^5 cells/mL", "cells/mL x 1e5"],
        1e6: ["x10^6 cells/mL", "10E6 cells/mL", "10⁶/mL", "million cells/mL"],
    },
}
HEADINGS = ["{} ({})", "{} [{}]", "{} {}", "{}, {}", "{} in {}", "{}\n({})"]
DATES = ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%Y-%m-%dT%H:%M:%S"]
ABOVE = [[], [["Shake flask study"]], [["Operator", "KL"], ["Date", "2025-05-14"], ["Volume", "2", "L"], []]]
BELOW = [[], [["End of export"]], [[], ["Settings"], ["Stirrer", "900", "rpm"], ["Passage", "12"]]]


def time_columns(rng, number):
    """Each as a name, a unit and cells."""
    start = dt.datetime(2025, 5, rng.choice([3, 14, 31]), 9, 15)
    form = rng.choice(DATES)
    dates = (rng.choice(["Date", "Timestamp"]), "", [(start + dt.timedelta(hours=t)).strftime(form) for t in TIMES])
    name = rng.choice(["Time", "t", "Elapsed", "Process time", "Duration"])
    unit, size = rng.choice([("h", 1), ("hours", 1), ("min", 1 / 60), ("s", 1 / 3600), ("d", 24)])
    elapsed = [number(t / size) for t in TIMES]
    parts = [(int(t // 24), int(t % 24), round(t % 1 * 60)) for t in TIMES]
    return rng.choice(
        [
            [(name, unit, elapsed)],
            [(name, "", [f"{cell} {unit}" for cell in elapsed])],
            [dates],
            [dates, (name, "", elapsed)],
            [(name, "", [f"{24 * d + h}:{m:02}:00" for d, h, m in parts])],
            [(name, "", [f"{d}." * bool(d) + f"{h:02}:{m:02}:00" for d, h, m in parts])],
            [(name, "", [f"{24 * d + h}:{m:02}:00" if d + h else f"{m:02}:00" for d, h, m in parts])],
        ]
    )


def random_rows(rng, number):
    times = time_columns(rng, number)
    gap = rng.choice(["", "NA", "-", "****", "OVRFLW"])
    quantities = []
    for name, (unit, values) in RUN.items():
        size = rng.choice(list(SPELLINGS[unit]))
        cells = [gap if value is None else number(value / size) for value in values]
        quantities.append((name, rng.choice(SPELLINGS[unit][size]), cells))
    rng.shuffle(quantities)
    form = rng.choice(HEADINGS)

    def heading(name, unit, _=None):
        return form.format(name, unit) if unit else name

    layout = rng.choice(["wide", "unit row", "long", "across", "pages", "reversed"])
    columns = times + quantities if layout == "across" or rng.random() < 0.8 else quantities + times
    body = [list(row) for row in zip(*(cells for _, _, cells in columns), strict=True)]
    header = [heading(*column) for column in columns]
    if layout == "unit row":
        around = rng.choice(["{}", "[{}]", "in {}"])
        return [[name for name, _, _ in columns], [unit and around.format(unit) for _, unit, _ in columns], *body]
    if layout == "long":
        rows = [
            [*(own[k] for _, _, own in times), name, cell, unit]
            for name, unit, cells in quantities
            for k, cell in enumerate(cells)
        ]
        return [[*(heading(*column) for column in times), "Analyte", "Result", "Unit"], *rows]
    if layout == "across":
        return [list(row) for row in zip(header, *body, strict=True)]
    if layout == "pages":
        return [header, *body[:3], [], header, *body[3:]]
    return [header, *(body[::-1] if layout == "reversed" else body)]


def random_file(seed):
    rng = random.Random(seed)
    marks = str.maketrans(".,", rng.choice([".,", ",."]))
    form = rng.choice(["{:.10g}", "{:.10g}", "{:,.10g}", "{:.6E}"])
    rows = [
        *rng.choice(ABOVE),
        *random_rows(rng, lambda value: form.format(value).translate(marks)),
        *rng.choice(BELOW),
    ]
    if rng.random() < 0.5:  # as a spreadsheet saves it
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(
        text, delimiter=rng.choice(",;\t|"), quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"])
    ).writerows(rows)
    try:
        return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    except UnicodeEncodeError:
        return text.getvalue().encode()


def outcome(path):
    """The refusal's words, or nothing if the file was read rightly."""
    try:
        (run,) = read_runs(path)
        found = {name: run.series(name).in_unit(unit) for name, (unit, _) in RUN.items()}
    except InputError as error:
        return str(error)
    for name, (_, values) in RUN.items():
        times = [t for t, value in zip(TIMES, values, strict=True) if value is not None]
        assert found[name].times * HOURS[run.time_unit] == pytest.approx(times, abs=1e-4)
        assert found[name].values == pytest.approx([value for value in values if value is not None], rel=1e-6)
    return ""


def test_each_file_is_read_rightly_or_refused_with_its_cause(saved):
    refusals = {}
    for seed in range(250):
        content = random_file(seed)
        print(seed, content)
        if reason := outcome(saved(content)):
            refusals[seed] = reason
    # Only 1,234 and 03/05/2025 may leave a doubt.
    assert {
        seed: reason for seed, reason in refusals.items() if "`decimal" not in reason and "`dates" not in reason
    } == {}
    assert len(refusals) < 25
