"""Dates and clock times as hours."""

from __future__ import annotations

import datetime as dt
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data.cells import SPELLED_DURATION, Cell, is_missing, tidy
from pyomo_bio.data.notation import BadCell

ORDERS = ("day-first", "month-first", "serial")
_MONTHS = "jan ene|feb fev fév|mar mär mrz|apr avr abr|may mai|jun|jul|aug aoû ago|sep|oct okt|nov|dec dez déc dic"
_MONTH_OF = {name: number for number, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_CLOCK = re.compile(
    r"(?:^|(?<=[ T_]))(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]\.?m\.?)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_EPOCH = dt.date(1970, 1, 1).toordinal()
# Day 0 of a spreadsheet in hours since 1970, by the year in which it starts to count.
SERIAL_ZERO = {
    1900: 24.0 * (dt.date(1899, 12, 30).toordinal() - _EPOCH),
    1904: 24.0 * (dt.date(1904, 1, 1).toordinal() - _EPOCH),
}
_SPELLED = re.compile(SPELLED_DURATION)
_DAYS_FIRST = re.compile(r"(\d{1,4})(?:[.:-]|d(?=\d))(\d\d?:\d\d:\d\d(?:[.,]\d+)?)")  # as in 1.12:00:00
_MINUTES_FIRST = re.compile(r"\d+:\d\d[.,]\d+")  # only seconds have a fraction
_PART_HOURS = {"d": 24.0, "h": 1.0, "m": 1 / 60, "": 1 / 60, "s": 1 / 3600}


@dataclass(frozen=True, eq=False)
class Moments:
    """Hours since 1970 if `dated`, and else since midnight. `rival` has the month first, if that works too."""

    hours: Array
    dated: bool
    rival: Array | None = None


def read_moments(cells: Sequence[Cell], order: str | None) -> Moments:
    """A row with a clock time alone takes the date of the row above."""
    day_first, month_first, clock = (np.full(len(cells), np.nan) for _ in range(3))
    days: tuple[float, float] | None = None
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        try:
            date, clock[index] = _parts(tidy(cell))
            if date:
                if days is None and not np.isnan(clock[:index]).all():
                    raise BadCell(f"{tidy(cell)!r} has a date, but the rows above have none; add theirs", index)
                days = _days(date)
        except BadCell:
            raise
        except ValueError:
            raise BadCell(f"{tidy(cell)[:60]!r} is not a time; write it as 2024-01-31 14:30", index) from None
        day_first[index], month_first[index] = days or (0.0, 0.0)
    readings = {"day-first": 24 * day_first + clock, "month-first": 24 * month_first + clock}
    faults = {name: np.flatnonzero(np.isnan(hours) & ~np.isnan(clock)) for name, hours in readings.items()}
    tried = [order] if order in readings else list(readings)
    possible = [readings[name] for name in tried if not len(faults[name])]
    if not possible:
        index = max(int(faults[name][0]) for name in tried)
        how = f'with `dates = "{order}"`' if order in readings else "in the order of the other rows"
        raise BadCell(f"{tidy(cells[index])!r} is no date {how}; correct it", index)
    differ = not np.array_equal(possible[0], possible[-1], equal_nan=True)
    return Moments(possible[0], days is not None, possible[-1] if differ else None)


def _parts(text: str) -> tuple[str, float]:
    """The date's text, and the hours since midnight."""
    if _SPELLED.fullmatch(text):
        parts = re.findall(r"([\d.]+) ?([dhms]?)", text.lower())
        return "", sum(float(number) * _PART_HOURS[letter] for number, letter in parts)
    if prefixed := _DAYS_FIRST.fullmatch(text):
        return "", 24 * int(prefixed[1]) + _parts(prefixed[2])[1]
    if _MINUTES_FIRST.fullmatch(text):
        minutes, seconds = text.replace(",", ".").split(":")
        return "", int(minutes) / 60 + float(seconds) / 3600
    if single := re.fullmatch(r"(\d+(?:\.\d+)?) ?(d|days?|h|hrs?|hours?|m|mins?|s|secs?)|0", text):
        return "", float(single[1]) * _PART_HOURS[single[2][0]] if single[1] else 0.0
    clock = _CLOCK.search(text)
    if not clock:
        return text, 0.0
    hour, minute, second, half, zone = clock.groups()
    hours = (int(hour) % 12 + 12 * (half[0] in "pP") if half else int(hour)) + int(minute) / 60
    hours += float(second.replace(",", ".")) / 3600 if second else 0.0
    if zone and zone[0] in "+-":
        hours -= float(zone[0] + "1") * (int(zone[1:3]) + int(zone[3:].lstrip(":") or 0) / 60)
    date = text[: clock.start()].rstrip(" T_,")
    days = re.fullmatch(r"(\d+) ?d(ays?)?", date)
    return ("", hours + 24 * int(days[1])) if days else (date, hours)


@functools.lru_cache(4096)
def _days(date: str) -> tuple[float, float]:
    """Days since 1970 with the day first and with the month first, each NaN if there is no such date."""
    parts = re.split(r"[-./, ]+", date.strip(". "))
    if len(parts) != 3:
        raise ValueError
    words = [part for part in parts if not part.isdigit()]
    if words:
        day, year = sorted((part for part in parts if part.isdigit()), key=len)
        readings = [(year, _MONTH_OF.get(words[0][:3].lower(), 0), day)] * 2
    elif len(parts[0]) == 4:
        readings = [(parts[0], int(parts[1]), parts[2])] * 2
    elif "-" in date and max(map(len, parts)) < 4:  # in 24-03-01 even the year's place is open
        raise ValueError
    else:
        readings = [(parts[2], int(parts[1]), parts[0]), (parts[2], int(parts[0]), parts[1])]
    days = []
    for year, month, day in readings:
        try:
            days.append(float(dt.date(int(year) + 2000 * (len(year) <= 2), month, int(day)).toordinal() - _EPOCH))
        except (ValueError, OverflowError):
            days.append(np.nan)
    if np.isnan(days).all():
        raise ValueError
    return days[0], days[1]


def as_text(hours: float) -> str:
    return f"{dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round(hours * 3600)):%Y-%m-%d %H:%M:%S}"
