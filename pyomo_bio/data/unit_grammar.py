"""The one grammar of units, for headings, rows of units, cells, cell formats and models.

It reads `mg/L`, `mg L-1`, `mgL-1`, `milligrams per litre`, `mg_L`, `g/100 mL` and `cells/mL x 10^6` as a scale and
powers of named units. What the names mean is left to pint; see `units`.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

_TIME_WORDS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds sek sekunden secondes segundos",
    "min": "min mins minute minutes minuten minutos",
    "h": "h hr hrs hour hours std stunde stunden heures horas",
    "d": "d day days tag tage jour jours dias días",
    "week": "wk week weeks",
}
_TIME_UNITS = {word: unit for unit, words in _TIME_WORDS.items() for word in words.split()}
_LONGEST = 60  # characters; a longer text is a remark

# No laboratory means megagrams or megalitres, so the case of these does not count.
_PREFIXES = {"": "", "kilo": "k", "deci": "d", "milli": "m", "micro": "u", "mc": "u", "μ": "u", "nano": "n"}
_PREFIXES |= {"pico": "p"} | {letter: letter for letter in "kdmunp"}
_BASES = {"g": "g gram grams gramme grammes", "L": "l liter liters litre litres", "mol": "mol mole moles"}
_ANY_CASE = {
    spelling + word: prefix + base
    for spelling, prefix in _PREFIXES.items()
    for base, words in _BASES.items()
    for word in words.split()
    if spelling + word not in ("dg", "pl")  # more often parts of names
}
_ANY_CASE |= dict.fromkeys(("cell", "cells", "cfu", "vc", "zellen"), "cell")
_ANY_CASE |= {"percent": "percent", "pct": "percent", "degc": "degC", "millimolar": "mM", "micromolar": "uM"}
_ANY_CASE |= {word: word for word in ("rpm", "bar", "mbar", "ppm")} | _TIME_UNITS
_EXACT_CASE = {word: word for word in ("M", "mM", "uM", "nM", "U", "mU", "kU", "L", "g", "h", "s", "d")} | {"μM": "uM"}
_EXACT_CASE["l"] = "L"

_TIMES_SIGN = r"[xX\xd7*·] ?"
_POWER_OF_TEN = (
    r"10 ?(?:\^|\*\*|[eE]) ?(?:\((?P<a>[+-]?\d\d?)\)|(?P<b>[+-]?\d\d?))"  # laboratories write 10E6 for 10^6
    r"|(?:1(?:\.0+)?)?[eE](?P<c>[+-]?\d\d?)"
    r"|10(?P<d>[3-9]|-[1-9])"  # a superscript that was lost in the export
    r"|1(?P<zeros>(?:[,' ]?000)+)"
    r"|(?P<word>(?i:thousand|million|mio|mill|billion))s?(?![a-z])\.?"
)
_MULTIPLIER = re.compile(rf"(?:{_TIMES_SIGN}|(?<![A-Za-z\d.^-]))(?:{_POWER_OF_TEN})(?![\d^]|\.\d)")
_NUMBER_WORDS = {"thousand": 3, "million": 6, "mio": 6, "mill": 6, "billion": 9}
_SPELLINGS = [
    (re.compile(pattern), spelling)
    for pattern, spelling in (
        (r"(?<=g)[ _]?\(?(?:C?DW|DCW|CDM|DM)\)?(?![A-Za-z])", ""),
        (r"(?i)\b(?:viable|total) (?=cells)", ""),
        (r"(?i)% ?\(?w/v\)?", "g/dL"),
        (r"(?i)vol\.?[- ]?%|% ?\(?(?:v/v|(?:air )?sat\w*)\)?", "%"),
        (r"%", " percent "),
        (r"(?i)\blpm\b", "L/min"),
        (r"(?i)\bOD ?\d*\b|\bAU\b", "OD"),
        (r"(?i)[°º] ?C\b|\bdeg\.? C\b", "degC"),
        (r"\bM ?(?=(?i:cells?|vc)\b)", "1e6 "),
        (r"(?i)[ _]per[ _]|^per ", "/"),
        (r"\bcubic (\w+)", r"\1^3"),
        (r"\bsquare (\w+)", r"\1^2"),
        (r"(?<=[A-Za-z])\.(?=[A-Za-z])|(?<=-\d)\.|[·⋅∙]", "*"),
    )
]
_TOKEN = re.compile(
    r" *(?:(?P<sign>[/*(])|(?P<number>(?:[x\xd7] ?)?\d+(?:\.\d+)?(?:[eE][+-]?\d\d?)?)(?![\d.^]|\*\*)"
    r"|(?P<word>[^\W\d]+|\))(?: ?(?:\^|\*\*) ?(?:\((?P<a>[+-]?\d)\)|(?P<b>[+-]?\d))|(?P<c>-\d|[23]))?(?![\d^]|\.\d))"
)


@dataclass(frozen=True)
class Unit:
    """`scale` times the product of the named units, each to its power."""

    scale: float
    powers: tuple[tuple[str, int], ...]


def time_unit(text: str) -> str | None:
    """ "h" for "Hours", and so on; None if the text is no unit of time."""
    return _TIME_UNITS.get(bare(text).strip(" .()[]").lower())


def bare(text: str) -> str:
    """A unit without the brackets and words that announce it, as in "[mg/L]", "in mg/L" and "unit: mg/L"."""
    text = re.sub(r"(?i)^(?:units? ?[:=]|in(?= )|en(?= )) ?", "", text.strip())
    if enclosed := re.fullmatch(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}", text):
        return enclosed[enclosed.lastindex or 0].strip().removeprefix("in ")
    return text


@functools.lru_cache(4096)
def parse(text: str) -> Unit | None:
    """None if the text does not have the form of a unit. Its names may still be unknown."""
    text = bare(text).replace("µ", "μ")
    if len(text) > _LONGEST:
        return None
    if text in ("-", ""):
        return Unit(1.0, ())
    for pattern, spelling in _SPELLINGS:
        text = pattern.sub(spelling, text)
    text = _with_plain_multipliers(text)
    if all(_laboratory_name(word, True) for word in re.findall(r"[^\W\d_]{2,}", text)):
        text = _without_underscores(text)
    return _product(text.strip())


@functools.lru_cache(4096)
def is_familiar(text: str) -> bool:
    """Whether the text is surely a unit or a multiplier, even where no brackets mark it as one."""
    unit = parse(text)
    if unit is None:
        return False
    if not unit.powers:
        return bool(re.match(r"[xX\xd7*·] ?1|10 ?[\^*eE]|1[eE]|(?i:thousand|mill|mio|billion)", bare(text)))
    known = {*_ANY_CASE.values(), *_EXACT_CASE.values()}
    if not all(name in known or (name, abs(power)) in (("m", 3), ("dm", 3), ("cm", 3)) for name, power in unit.powers):
        return False
    above = [(name, power) for name, power in unit.powers if power > 0]
    if len(above) > 1 or any(power > 1 and name in known for name, power in above):
        return False  # as in "Protein G mg/L" and "Tank L2"
    return len(unit.powers) == 1 or not any(name in _TIME_WORDS for name, _ in above)


def among_words(text: str, of_time: bool = False) -> tuple[str, str]:
    """The unit in a text such as "mg/L dry weight" or "minutes since inoculation", and the other words.

    One word alone may mean anything, so the unit must be compound, unless it is known to be `of_time`.
    """
    words = text.split(" ") if len(text) <= _LONGEST else []
    for count in range(len(words) - 1, 0, -1):
        for start in range(len(words) - count + 1):
            unit = " ".join(words[start : start + count])
            others = [word for word in words[:start] + words[start + count :] if word != "in"]
            parsed = parse(unit) if is_familiar(unit) else None
            fits = time_unit(unit) if of_time else parsed and len(parsed.powers) > 1
            if fits and not any(word == "per" or re.search(r"[/^*]", word) or is_familiar(word) for word in others):
                return unit, " ".join(others)
    return "", text


def is_multiplier(text: str) -> bool:
    unit = parse(text)
    return unit is not None and not unit.powers and unit.scale != 1


def joined(first: str, second: str) -> str:
    """What two places say of one column's unit. A contradiction is kept as text that no conversion accepts."""
    if not first or not second or first == second:
        return first or second
    if is_multiplier(second):
        first, second = second, first
    one, other = parse(first), parse(second)
    if one and other and is_multiplier(first):
        if other.scale == one.scale:
            return second
        if other.scale == 1:
            return f"{first} {second}"
    if not (is_familiar(first) and is_familiar(second)):
        return second if is_familiar(second) else first
    if one and other and one.powers == other.powers and 1 in (one.scale, other.scale):
        return first if other.scale == 1 else second
    return f"{first} or {second}"


def _with_plain_multipliers(text: str) -> str:
    """Each power of ten as 1e6. One that closes the text multiplies all of it, and so moves to the front."""
    text = re.sub(r"[(\[]([^()\[\]]*)[)\]]", lambda m: f" {m[1]} " if _MULTIPLIER.fullmatch(m[1]) else m[0], text)
    text = text.strip()
    for found in reversed(list(_MULTIPLIER.finditer(text))):
        if found["word"]:
            exponent = _NUMBER_WORDS[found["word"].lower()]
        elif found["zeros"]:
            exponent = found["zeros"].count("0")
        else:
            exponent = int(found["a"] or found["b"] or found["c"] or found["d"])
        before, after = text[: found.start()].rstrip(" _,"), text[found.end() :].lstrip(" _")
        closes = not after and not before.endswith("/")
        text = f"1e{exponent} {before}" if closes else f"{before} 1e{exponent} {after}"
    return text


def _without_underscores(text: str) -> str:
    """In mg_L the underscore divides, and in mg_L-1 it multiplies."""
    return text.replace("_", " " if re.search(r"[A-Za-z]\^?-\d", text) else "/")


def _laboratory_name(word: str, any_case: bool) -> str | None:
    """A single capital, such as G or H, counts only within a longer unit."""
    return _EXACT_CASE.get(word) or (_ANY_CASE.get(word.lower()) if any_case or len(word) > 1 else None)


def _named(word: str, power: int | None, compound: bool) -> list[tuple[str, int]]:
    """The units in one word: two in mgL-1, and in mgL, which lost its slash."""
    if name := _laboratory_name(word, compound):
        return [(name, power or 1)]
    for cut in range(1, len(word)) if power in (None, -1) else ():
        first, second = _laboratory_name(word[:cut], True), _laboratory_name(word[cut:], True)
        if first and second and first not in _TIME_WORDS and (power or second in ("L", "mL")):
            return [(first, 1), (second, -1)]
    return [(word, 1 if power is None else power)]


def _product(text: str) -> Unit | None:
    """In "g/L h" both stand below the line, and in "g/L*h" only the litre does."""
    scale = 1.0
    powers: list[tuple[str, int]] = []
    side = 1  # -1 below the line
    opened: list[tuple[float, list[tuple[str, int]], int]] = []
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None:
            return None
        position = token.end()
        written = token["a"] or token["b"] or token["c"]
        power = int(written) if written else None
        if token["sign"] == "(":
            opened.append((scale, powers, side))
            scale, powers, side = 1.0, [], 1
        elif token["sign"]:
            side = -1 if token["sign"] == "/" else 1
        elif token["number"]:
            number = float(token["number"].lstrip("x\xd7 "))
            if not number:
                return None
            scale *= number**side
        elif token["word"] == ")":
            if not opened or (power and not powers):
                return None
            inner = Unit(scale, tuple(powers))
            scale, powers, side = opened.pop()
            scale *= inner.scale ** (side * (power or 1))
            powers += [(name, own * side * (power or 1)) for name, own in inner.powers]
        else:
            sign = 1 if power and power < 0 else side  # "g/L h-1" and "g/L-1" mean what they would without the slash
            powers += [(name, own * sign) for name, own in _named(token["word"], power, "/" in text or "-" in text)]
    return None if opened or text.endswith(("/", "*")) else Unit(scale, tuple(powers))
