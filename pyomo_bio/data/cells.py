"""What one cell holds: a number, a limit of detection, a gap, a time or other text."""

from __future__ import annotations

import re
import unicodedata

from pyomo_bio.data.unit_grammar import is_familiar

Cell = str | float

# How a reading relates to the truth. The last three have no number in the file.
EXACT, BELOW, ABOVE, UNDER_LIMIT, NOT_DETECTED, FAILED = 0, -1, 1, 2, 3, 4


class Formatted(float):
    """A number whose unit stands in its cell's format, such as 98.5 for a cell that shows 98.5%."""

    __slots__ = ("unit",)
    unit: str

    @classmethod
    def of(cls, value: float, unit: str) -> Formatted:
        number = cls(value)
        number.unit = unit
        return number


class Uncomputed(float):
    """A formula whose result is not in the workbook."""

    __slots__ = ("place",)
    place: str


_MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "nat",
        "none",
        "null",
        "nil",
        "<na>",
        "#n/a",
        "#na",
        "#nv",
        "?",
        ".",
    }
    | {"missing", "n.m.", "nm", "n/m", "not measured", "not available", "not determined", "no data", "k.a.", "/"}
)
_NOT_DETECTED = frozenset({"nd", "n.d.", "n.d", "n/d", "n. d.", "n.n."})
_UNDER_LIMIT = re.compile(r"(<=?|≤|below) ?(l?lo[dq]|m?dl|ql|detection( limit)?)|b\.?[dq]\.?l\.?|blo?[dq]|not detected")
# What instruments write in place of a reading.
_FAILED = re.compile(
    r"-?1[.,]#(inf|ind|qnan)0*|[*#?]{2,}|\*|x{3,}|\+{3,}|<{2,}|>{2,}|> ?(ul?oq|max|range)|[#*<>+-]? ?("
    r"ovr?flw?|ovf|ovld|ovr|o\.?l\.?|(over|under)[ _-]?(flow|load|range)?|sat(\.|urated|uration)?|high|low|hi|lo"
    r"|range\??|out of range|oor|tntc|err(or)?\.?( ?\d+)?|fail(ed|ure)?|fault|invalid|bad( input)?"
    r"|no (reading|signal|result|value|sample|peak)|(i/o )?time ?out|masked"
    r")[*!]?"
)
_DIGITS = r"[+-]?(?:\d[\d.,']*(?: \d{3}[\d.,]*)*|[.,]\d+)(?:[eE][+-]?\d+)?"
_READING = re.compile(
    rf"(<=?|>=?|≤|≥)? ?({_DIGITS})(?: ?(?:±|\+/?-) ?({_DIGITS}))?(?: ?((?:[^\W\d]|[%°\xd7*·]|(?<= )1/).*))?"
)
_BARE_NUMBER = re.compile(r"-?\d{1,20}(\.\d{1,30})?", re.ASCII)
# Such as "1d 12h", "1 h 30 min", "1h30" and ISO 8601's "P1DT12H". One part alone is a number with a unit.
SPELLED_DURATION = (
    r"(?i:(?:\d+(?:\.\d+)? ?(?:d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?),? ?){2,4}|\d+h\d\d)"
    r"|P(?:\d+D)?T(?:\d+(?:\.\d+)?[HMS]){1,3}"
)
_MOMENT = re.compile(
    r"\d{1,4}[-./ ]+(\d{1,2}|[^\W\d]{3,9})[-./ ]+\d{2,4}(\D.*)?|[^\W\d]{3,9}\.? \d{1,2},? \d{4}.*"
    r"|(\d+ ?d(ays?)?,? ?|\d+[.:-])?\d+:\d\d.*"
    rf"|{SPELLED_DURATION}"
)
_SUPERSCRIPTS = re.compile("[⁻⁺]?[⁰¹²³⁴-⁹]+")
_NOISE = re.compile(r"\x1b\[[\d;]*m|[\u200b-\u200f\ufeff\xad]")
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'"})
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
OTHER_MARK = {".": ",", ",": "."}


def tidy(cell: Cell) -> str:
    """A cell as text, with one spelling for characters that look alike and with single spaces."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    if not (cell.isascii() and cell.isprintable()):
        cell = _SUPERSCRIPTS.sub(r"^\g<0>", _NOISE.sub("", cell))
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return " ".join(cell.split())


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and ((text := tidy(cell)).lower() in _MISSING or not text.strip("-:"))


def is_moment(cell: Cell) -> bool:
    """Whether the cell looks like a date or a clock time."""
    return isinstance(cell, str) and len(cell) < 60 and bool(_MOMENT.fullmatch(tidy(cell))) and not _is_compound(cell)


def _is_compound(cell: str) -> bool:
    """A date with further cells behind it, as a wrong separator leaves it."""
    return bool(re.search(r"[;|\t]|,.*,|\d,\S|:\d\d(\.\d+)? +[\d.]+( |$)|\d{4} +[\d.]+( |$)", cell.strip()))


def is_value(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return True
    if _BARE_NUMBER.fullmatch(cell):
        return True
    if len(cell) > 60:
        return False
    reading = as_reading(tidy(cell))
    return bool(reading and marks_of(reading[2]) is not None) or is_moment(cell)


def kind_of_word(cell: Cell) -> int | None:
    """What a word in place of a reading says, such as <LOD or OVRFLW; None for any other cell."""
    text = tidy(cell).lower()
    if text in _NOT_DETECTED:
        return NOT_DETECTED
    if _UNDER_LIMIT.fullmatch(text):
        return UNDER_LIMIT
    return FAILED if _FAILED.fullmatch(text) else None


def is_word(cell: Cell) -> bool:
    return not (is_value(cell) or is_missing(cell) or kind_of_word(cell))


def as_reading(text: str) -> re.Match[str] | None:
    """The groups are a sign such as <, the digits, those of an error, and a unit."""
    reading = _READING.fullmatch(text)
    return reading if reading and (not reading[4] or is_familiar(reading[4])) else None


def marks_of(digits: str) -> tuple[str, bool] | None:
    """The decimal mark that a number proves ("" if none, "?" if 1,234 or 1.234), and whether it groups thousands."""
    digits = re.split("[eE]", digits)[0] + ("e" if "e" in digits.lower() else "")
    present = sorted((mark for mark in ".," if mark in digits), key=digits.rfind)
    if not present:
        return "", False
    last = present[-1]
    if len(present) == 2:
        return (last, True) if GROUPED[present[0]].fullmatch(digits.rpartition(last)[0]) else None
    if GROUPED[last].fullmatch(digits):
        return (OTHER_MARK[last], True) if digits.count(last) > 1 else ("?", False)
    return (last, False) if digits.count(last) == 1 else None
