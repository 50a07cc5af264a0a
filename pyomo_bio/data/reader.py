"""Measured runs from text files, workbooks and frames, as people and instruments save them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bio import progress
from pyomo_bio.data import names
from pyomo_bio.data.clock import ORDERS
from pyomo_bio.data.layout import Hints, with_units
from pyomo_bio.data.logs import MAX_STEPS, MAX_WITHDRAWALS, Log, Withdrawals
from pyomo_bio.data.run import Run, Series
from pyomo_bio.data.sources import Source, file_of, merged_run, on_clock_of, runs_in, tables_in
from pyomo_bio.data.unit_grammar import time_unit
from pyomo_bio.data.units import HOURS
from pyomo_bio.errors import InputError, finite, located, one_of, positive, unknown, whole

_HINTS = [field.name for field in dataclasses.fields(Hints)]
_LOG_KINDS = ("total", "balance", "bolus")
_LOG_KEYS = (
    "column",
    "data",
    *_LOG_KINDS,
    "duration",
    "factor",
    "unit",
    "density",
    "interpolation",
    "tolerance",
    "steps",
)


def read_run(source: Source, *, name: str | None = None, **options: Any) -> Run:
    """Read one batch. It takes the arguments of `read_runs`, and refuses a file that holds several."""
    runs = read_runs(source, name=name, **options)
    if len(runs) > 1:
        listed = ", ".join(run.name for run in runs[:10]) + ", ..." * (len(runs) > 10)
        raise InputError(
            f"there are {len(runs)} runs ({listed}); choose one with `select`, or use read_runs", file=runs[0].source
        )
    return runs[0]


def read_runs(
    source: Source | Sequence[Source],
    *,
    name: str | None = None,
    set: Mapping[str, Any] | None = None,
    select: str | Sequence[str] | None = None,
    inputs: Mapping[str, str | Mapping[str, Any]] | None = None,
    withdrawn: str | Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | None = None,
    begins: float = 0.0,
    steady: Mapping[str, Any] | bool = False,
    **hints: Any,
) -> list[Run]:
    """Read every batch in a text file, an .xlsx workbook, a pandas frame or a dict of columns.

    A list of sources holds the columns of one batch.

    set: the inputs, parameters and initial values in which these batches differ from the model.
    select: the names of the runs to keep.
    inputs: for each of the model's inputs a column of rates, or a dict with `column` and any of these: `total` (it is
        a running total), `balance` (a weight), `bolus` (amounts, each added within `duration`), `factor`, `unit`,
        `density` (in g/mL), `interpolation`, `tolerance`, `steps`, and `data` (another file, with its hints).
    withdrawn: the column of sample volumes, or a dict with `column`, `volume` (the state, "V" by default) and
        `amounts` (states that are amounts and not concentrations).
    conditions: `data`, a table with one row for each run, and `set`, its column for each of the model's names.
    begins: the time at which the initial values hold, in the model's unit.
    steady: start from the model's steady state: True, or the values by name under which it is reached.

    The hints settle what a file leaves open; a message names the one that is needed.

    time, time_unit, start: the time column, its unit, and the time or date at which the batch began.
    dates: "day-first", "month-first" or "serial". decimal: "." or ",". encoding: a code page. sheet: one sheet.
    by: the column that names the runs, or False. quantity, value: the two columns of a long table, or False.
    replicates: for a quantity, its columns. units: for a column, its unit.
    headings: the columns' headings, for a file that has none.
    growing: an instrument is still writing the file, so what may be cut off of its last line is left out.
    """
    checked = _hints(hints)
    with progress.task("reading"):
        if isinstance(source, list | tuple):
            runs = [merged_run([_only(runs_in(part, checked)) for part in source])]
        else:
            runs = runs_in(source, checked)
        known = list(dict.fromkeys(column for run in runs for column in run.names))
        with located(file=runs[0].source):
            runs = [with_units(run, checked.units, known) for run in _selected(runs, select)]
        if name is not None:
            runs = [replace(run, name=name if len(runs) == 1 else f"{name}/{run.name}") for run in runs]
        if not isinstance(steady, Mapping | bool):
            raise InputError(f"expected true, false or values by name, not {steady!r}", "steady")
        before = dict(steady) if isinstance(steady, Mapping) else {} if steady else None
        runs = [replace(run, set=dict(set or {}), begins=finite(begins, "begins"), steady=before) for run in runs]
        if conditions is not None:
            with located("conditions"):
                runs = _with_conditions(runs, conditions)
        for target, entry in (inputs or {}).items():
            with located(f"inputs.{target}"):
                runs = _with_log(runs, target, _options(entry, (*_LOG_KEYS, *_HINTS)), checked)
        if withdrawn is not None:
            with located("withdrawn"):
                runs = [_with_withdrawals(run, _options(withdrawn, ("column", "volume", "amounts"))) for run in runs]
    return runs


def _hints(given: Mapping[str, Any]) -> Hints:
    for key in given.keys() - _HINTS:
        raise unknown("argument", key, [*_HINTS, "name", "set", "select", "inputs", "withdrawn", "conditions"])
    hints = Hints(**{key: value for key, value in given.items() if value is not None})
    for key, choices in (("dates", ORDERS), ("decimal", ".,")):
        if getattr(hints, key) is not None:
            one_of(getattr(hints, key), choices, key)
    if hints.time_unit is not None and not time_unit(hints.time_unit):
        raise unknown("unit of time", hints.time_unit, HOURS, "time_unit")
    listed = isinstance(hints.headings, list | tuple) and all(isinstance(text, str) for text in hints.headings)
    if hints.headings is not None and not listed:
        raise InputError('expected a list such as ["time (h)", "X", "S (g/L)"]', "headings")
    return hints


def _options(entry: Any, known: Sequence[str]) -> dict[str, Any]:
    options = dict(entry) if isinstance(entry, Mapping) else {"column": entry}
    for key in options.keys() - known:
        raise unknown("key", key, known)
    if not isinstance(options.get("column"), str):
        raise InputError("name the column that holds it", "column")
    return options


def _only(runs: list[Run]) -> Run:
    if len(runs) > 1:
        raise InputError(f"files that are joined must hold one run each, not {len(runs)}", file=runs[0].source)
    return runs[0]


def _selected(runs: list[Run], select: str | Sequence[str] | None) -> list[Run]:
    if select is None:
        return runs
    by_name, wanted = {run.name: run for run in runs}, [select] if isinstance(select, str) else list(select)
    for name in wanted or [""]:
        if name not in by_name:
            raise unknown("run", name, by_name, "select")
    return [by_name[name] for name in dict.fromkeys(wanted)]


def _column(run: Run, name: str) -> Series:
    series = run.series(name)
    if series is None:
        raise unknown("data column", name, run.names, "column")
    if series.sides.any() or (series.unquantified and not len(series.times)):
        raise InputError(f"the column {name!r} has limits such as <0.1, which cannot serve here; give numbers")
    return replace(series, unit="") if series.unit_source == "remark" else series


def _with_log(runs: list[Run], target: str, options: dict[str, Any], hints: Hints) -> list[Run]:
    own = {key: options[key] for key in _HINTS if key in options}
    if own and "data" not in options:
        raise InputError("this key describes another file; name that with `data`", next(iter(own)))
    for key in _LOG_KINDS:
        if not isinstance(options.get(key, False), bool):
            raise InputError("expected true or false", key)
    if options.get("bolus") and (options.get("total") or options.get("balance")):
        raise InputError("a column holds boluses or a running total, not both; remove one of the keys", "bolus")
    if "duration" in options and not options.get("bolus"):
        raise InputError("only a bolus has a duration; add `bolus = true`, or remove it", "duration")
    inherited = {"dates": hints.dates, "growing": hints.growing}
    others = runs_in(options["data"], _hints(inherited | own), True) if "data" in options else []
    others = [with_units(other, own.get("units", {}), other.names) for other in others]
    logged = []
    for run in runs:
        if target in run.set:
            raise InputError(f"{target!r} is in `set` as well; remove one of the two")
        holder = run if not others else others[0] if len(others) == 1 else _selected(others, run.name)[0]
        series = _column(holder, options["column"])
        if not len(series.times) and not options.get("bolus"):
            raise InputError(f"the column {options['column']!r} is empty in run {run.name!r}; fill it")
        notes = run.notes
        if holder is not run:
            if holder.origin is not None and run.origin is None and "start" not in own:
                raise InputError("the log has dates and the run has none; give the date of time 0", "start")
            # A run without a unit is in the model's, so the log keeps its own until both meet the model.
            series = on_clock_of(run, series, holder) if run.time_unit else series
            own_notes = [note for note in holder.notes if "Time 0" not in note]
            own_notes.append(f"The time is {holder.time_source}.")
            notes += tuple(f"{Path(holder.source).name}: {note}" for note in own_notes)
        factor = finite(options.get("factor", 1.0), "factor")
        # A factor is a calibration, so the column's own unit no longer holds.
        unit = options.get("unit", series.unit if abs(factor) == 1 else "")
        log = Log(
            column=options["column"],
            series=replace(series, values=series.values * factor, unit=unit),
            total=options.get("total", False) or options.get("balance", False),
            interpolation=one_of(options.get("interpolation", "step"), ("step", "linear"), "interpolation"),
            tolerance=positive(options.get("tolerance", Log.tolerance), "tolerance"),
            steps=whole(options.get("steps", Log.steps), "steps", 1, MAX_STEPS),
            time_unit=run.time_unit or holder.time_unit,
            balance=options.get("balance", False),
            bolus=options.get("bolus", False),
            duration=positive(options["duration"], "duration") if "duration" in options else None,
            density=positive(options["density"], "density") if "density" in options else None,
        )
        logged.append(replace(run, logs={**run.logs, target: log}, notes=notes))
    return logged


def _with_withdrawals(run: Run, options: dict[str, Any]) -> Run:
    series = _column(run, options["column"])
    series = series.take(series.values != 0)
    repeated = np.diff(series.times, prepend=-1) == 0
    faulty = (series.values < 0) | (repeated & (np.diff(series.values, prepend=0) != 0))
    for index in np.flatnonzero(faulty):
        raise InputError(
            f"column {options['column']!r} at t = {series.times[index]:g}: give one positive volume for each time",
            file=run.source,
        )
    if len(series.times) > MAX_WITHDRAWALS:
        raise InputError(f"a run may have {MAX_WITHDRAWALS} withdrawals; model a steady outflow as an input")
    amounts = options.get("amounts", ())
    taken = Withdrawals(
        series.take(~repeated), options.get("volume", "V"), (amounts,) if isinstance(amounts, str) else tuple(amounts)
    )
    notes = ("Rows at one time share one withdrawn sample, and all are compared with the batch before it.",)
    return replace(run, withdrawals=taken, notes=run.notes + notes * bool(repeated.any()))


def _with_conditions(runs: list[Run], conditions: Mapping[str, Any]) -> list[Run]:
    """Each run's values from a table with one row for each run, which is found by its name or its folder's."""
    keys = ("data", "set", "by", "sheet", "decimal", "encoding")
    for key in conditions.keys() - keys:
        raise unknown("key", key, keys)
    if "data" not in conditions or not isinstance(conditions.get("set"), Mapping):
        raise InputError('give `data` and `set`, as in { data = "runs.xlsx", set = { X0 = "inoculum" } }')
    hints = _hints({key: conditions[key] for key in keys[2:] if key in conditions})
    with located(file=file_of(conditions["data"])):
        table = next(tables[0] for _, tables in tables_in(conditions["data"], hints) if tables)
        named = [column for column in table.columns if names.RUN_COLUMN.fullmatch(names.key(column.name))]
        labels = (table.named(hints.by, "run column") if isinstance(hints.by, str) else named or table.columns)[
            0
        ].labels
        described = []
        for run in runs:
            label = next((text for text in (run.name, Path(run.source).parent.name) if text in labels), None)
            if label is None or labels.count(label) > 1:
                raise InputError(f"expected one row for the run {run.name!r}; its names are {labels[:20]}")
            row = np.array([labels.index(label)])
            own = {}
            for target, wanted in conditions["set"].items():
                column = table.named(wanted, "column")[0]
                numbers = table.numbers(column, row)
                if np.isnan(numbers.values[0]) or numbers.kinds[0]:
                    raise InputError(f"{table.place(column, int(row[0]))}: the run needs a number here; fill the cell")
                if target not in run.set:
                    own[target] = Log(wanted, Series(np.zeros(1), numbers.values, numbers.unit or column.unit))
            described.append(replace(run, logs=own))
        return described
