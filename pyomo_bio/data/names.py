"""What a column's heading says: a name, a unit, and the part that the column plays."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence

from pyomo_bio.data.cells import Cell, is_value, tidy
from pyomo_bio.data.unit_grammar import among_words, bare, is_familiar, is_multiplier, joined, parse, time_unit
from pyomo_bio.errors import InputError

_LONGEST_HEADING = 200
_BRACKETS = re.compile(r"\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}|<[^<>]*>")
_TIME_WORD = "time|zeit|temps|tiempo|tempo|tijd"
_ELAPSED = re.compile(
    rf"t|age|eft|duration|dauer|elapsed|({_TIME_WORD})s?(point|elapsed)?"
    rf"|(elapsed|process|culture|cultivation|fermentation|batch|run|rel|relative|prozess|lauf|incubation|kultur)({_TIME_WORD}|age|hours|duration|dauer)"
    rf"|(sampl(e|ing)|clock|uhr|index|local)({_TIME_WORD})|time(ofday|since\w+|after\w+)|clock|hpi"
)
_DATE = re.compile(
    r"(sample|sampling)?(date|datum|fecha)(and|und)?(time|zeit|uhrzeit)?|p?dattime|time?stamp|ts|zeitstempel"
)
_DURATION = re.compile(r"age|eft|duration|dauer|elapsed|process|culture|run|rel|since|after")
_ERROR = (
    r"s\.?d\.?|std\.?|std?[._ ]{0,2}(?:dev|deviation|err|error)\.?|standard[ _](?:deviation|error)"
    r"|err(?:ors?)?|sem?|sigma|uncertainty|±|\+/-"
)
_RUN = r"run|batch|exp|experiment|(?:bio)?reactor|culture|cultivation|fermentation|fermenter|vessel|flask|versuch"
_VESSEL = rf"{_RUN}|fermentor|(?:bio)?reaktor|réacteur|station|tank|bottle|kessel|ansatz|charge|lot|trial"
RUN_COLUMN = re.compile(rf"({_RUN})(s|es)?(id|name|no|nr|number|label)?")
RUN_LABEL = re.compile(rf"({_RUN})\w{{1,12}}|({_VESSEL}|unit)(\d{{1,3}}|[a-h])")
_DETAIL = "phase|time|start|end|stop|vol|temp|date|dur|mode|sett|cond|param|info|note|data|summ|res|type|medi"
RUN_TITLE = re.compile(rf"(?i)({_VESSEL})(?![a-z])(?![ _-]*({_DETAIL}))\W*\w.*")
CONTINUING_TITLE = re.compile(r"(?i)page|seite|phase|day|week|part|cont|batch|feed|induc|\d{4}")
# These name runs only where their rows overlap in time, for a strain or a position may also change within a run.
MAYBE_RUN_COLUMN = re.compile(
    rf"(({_VESSEL}|unit|well|strain|clone|condition|treatment|group|system|line|position|pos|slot)s?)+"
    r"(id|name|no|nr|number|nummer|label|code|index)?"
)
VESSEL_CODE = re.compile(r"(r|br|stv|f|v|u)\d{1,3}")
# These describe a sample, and never name a run.
SAMPLE_COLUMN = re.compile(
    r"(operator|analyst|user|person|initials|technician|sampledby|shift|comment|remark|note|status|flag|bemerkung)s?"
    r"(id|name)?"
)
REPEAT_COLUMN = re.compile(
    r"(injection|inj|aliquot|dilution|dil|df|duplicate|cuvette|reading)(factor|id|no|nr|number)?"
)
REPLICATE_COLUMN = re.compile(r"(tech(nical)?|bio(logical)?)?rep(licate|lica|eat)?s?(id|no|nr|number)?")
REPLICATE_LABEL = re.compile(r"(rep(licate|lica)?)\w{1,2}|\d|[abc]")
QUANTITY_COLUMN = re.compile(
    r"(variable|quantity|analyte|measurement|species|parameter|observable|component|compound|signal|metabolite|"
    r"substance|state|tag|channel)(name|id|type)?|name|type|key|var"
)
VAGUE_COLUMN = re.compile(r"name|type|key|state|tag|species")
VALUE_COLUMN = re.compile(r"values?|readings?|results?|measurements?|measured|conc(entration)?|mean|average|avg|wert|y")
VALUE_ROLE = re.compile(r"values?|readings?|mean|average|avg|wert")
UNIT_COLUMN = re.compile(r"units?|einheit|uom")
SUMMARY = re.compile(
    r"(grand ?)?totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|range|count|n"
    r"|r?sd|sem?|std|std?dev(iation)?|standarddeviation|variance|%?cv|slope"
)


def key(text: Cell) -> str:
    """A name without what people vary freely: letter case, spaces and punctuation."""
    return re.sub(r"[\s_\-./:#&]+", "", tidy(text).casefold())


@functools.lru_cache(16384)
def split_unit(heading: Cell) -> tuple[str, str]:
    """ "Glucose [g/L]" as ("Glucose", "g/L"), and "VCD x10^6 (cells/mL)" as ("VCD", "x10^6 cells/mL")."""
    text = tidy(heading).lstrip("# ")
    if len(text) > _LONGEST_HEADING:
        return text, ""
    if mangled := re.fullmatch(r"(\w+)\.\.([\w.]+)\.", text):  # R writes "X (g/L)" as X..g.L.
        text = f"{mangled[1]} ({mangled[2].replace('.', '/')})"
    if re.search(r"[/^]\(", text) and (found := _unbracketed(text))[1]:
        return found
    groups = list(_BRACKETS.finditer(text))
    if not groups:
        return _unbracketed(text)
    name, unit, remark = text, "", ""
    for group in reversed(groups):
        inside = bare(group[0][1:-1])
        pieces = [piece for piece in (inside, *re.split("[,;] ?", inside)) if is_familiar(piece)]
        closes = group.end() == len(text)
        of_time = time_rank(text[: group.start()].strip()) == 3
        pieces = pieces or list(filter(None, among_words(inside, of_time)[:1]))
        if pieces and (closes or len(inside) > 1 or inside == "%" or of_time):
            unit = inside if is_familiar(inside) and not unit else functools.reduce(joined, pieces, unit)
        elif closes:
            remark = inside
        else:
            continue
        name = f"{name[: group.start()].rstrip(',/_ ')} {name[group.end() :].lstrip('_ ')}".strip()
    shorter, further = _unbracketed(name)
    multiplies = is_multiplier(further) or (is_multiplier(unit) and further.lower() != "cells")
    in_name = remark and further.isalpha()  # as in "Total cells (count)"
    if further and (multiplies if unit else not in_name):
        name, unit = shorter, joined(further, unit)
    if unit and remark:
        return f"{name} ({remark})", unit
    return name, unit or remark


def _unbracketed(text: str) -> tuple[str, str]:
    if (counted := re.fullmatch(r"(?i)(cells|cfu) ?(/|per ).+", text)) and is_familiar(text):
        return counted[1], text
    for found in re.finditer(r" in | - |[,:] ?| ?/ ?|[ _]|(?<=[a-z])(?=[A-Z])|(?=[x\xd7*]10\^)", text):
        name, rest = text[: found.start()], text[found.end() :]
        if _ELAPSED.fullmatch(key(name)) and time_unit(rest) and rest not in ("S", "D"):  # t_S is the time of S
            return name, bare(rest)
        if name and (found[0] or "10^" in rest) and _is_unit_after_name(rest, found[0]):
            return name, bare(rest) if "-" in rest else re.sub(r"_per_|(?<=[^\W\d])_(?=[^\W\d])", "/", bare(rest))
    unit, name = among_words(text)  # as in "mg/L glucose" and "Glucose mg/L offline"
    return name, unit


def _is_unit_after_name(text: str, separator: str) -> bool:
    if not is_familiar(text) or time_unit(text) or re.match(r"per[ _]|/|in ", text):
        return False
    if text[0].isdigit() and not re.match(r"10 ?[\^*eE]|1[eE/]|10[3-9] ?[cC]|1,?000", text):
        return False  # the number belongs to the name, as in "Feed 2 mL/h"
    if re.match(r"[eE]\d", text) and "cell" not in text.lower():
        return False  # a well of a plate
    unit = parse(text)
    if unit and not unit.powers:
        return not 1 <= unit.scale < 1000  # x10 is more often a name or a dilution
    return len(text) > 1 or separator != "_"  # one letter is more often an index, as in q_s


def is_unit(cell: Cell) -> bool:
    """Whether a cell in a row of units may be one."""
    text = tidy(cell)
    loose = re.fullmatch(r"[(\[].*[)\]]|(?i:[kmu]?[glmu])|\S{1,8} ?/\S{1,12}|\S+ ?\S*-1|OD ?\d*", text)
    return bool(loose or time_unit(text) or (isinstance(cell, str) and is_familiar(text)))


def time_rank(name: str, unit: str = "") -> int:
    """How surely a name means time: 3 "time", 2 "hours", 1 "date" and T, which may be a temperature, 0 not at all."""
    if name.lower().startswith(("in ", "(", "[")):
        return 0
    if name == "T":
        return 3 if time_unit(unit) else 0 if unit else 1
    if _ELAPSED.fullmatch(key(name)):
        return 0 if key(name) == "t" and unit and not time_unit(unit) and ":" not in unit else 3
    if name not in ("s", "S", "d", "D", "H") and time_unit(name) and key(name) not in ("std", "tag", "ms"):
        return 2
    return int(is_date_name(name))


def time_places(row: Sequence[Cell], anchor: str | None = None) -> list[int]:
    """Where a row names a time. `anchor` is a name that the user gave for it."""
    places = []
    for index, cell in enumerate(row):
        if isinstance(cell, str) and cell and not is_value(cell):
            name, unit = split_unit(cell)
            if time_rank(name, unit) or (anchor and key(name) == key(split_unit(anchor)[0])):
                places.append(index)
    return places


def as_time(cell: Cell) -> Cell:
    """A time such as "Day 3", "d3" or "t = 8" in the usual order, with its number first. Other cells stay."""
    if isinstance(cell, str) and re.fullmatch(r"[\d.,]+ ?[HD]", cell):
        return cell.lower()
    found = isinstance(cell, str) and re.fullmatch(r"([A-Za-z]+)[ _]?=? ?(\d+(?:[.,]\d+)?)( ?[a-z]+)?", cell.strip())
    if found and found[1].lower() in ("t", "time"):
        return found[2] + (found[3] or "")
    if found and time_unit(found[1]) in ("d", "h", "week") and found[1] not in ("H", "Std") and not found[3]:
        return f"{found[2]} {time_unit(found[1])}"
    return cell


def abridges(wanted: str, name: str, heading: str) -> bool:
    """Whether `wanted` is a column's heading without its last brackets, or without all of its unit and remarks."""
    shorter = (re.sub(r" ?[(\[].*", "", heading), re.sub(r" ?[(\[][^(\[]*$", "", heading), name.partition(" (")[0])
    counted = key(wanted) == f"{key(name)}cells" and key(heading).startswith(key(wanted))
    return counted or key(wanted) in map(key, shorter)


def is_date_name(name: str) -> bool:
    return bool(_DATE.fullmatch(key(name)))


def is_duration_name(name: str) -> bool:
    return bool(_DURATION.search(key(name)))


def error_of(name: str) -> str | None:
    """The name whose error a column holds: "X" for "X_sd" or "sd X", "" for a bare "sd", and None for any other."""
    found = re.fullmatch(rf"(?:{_ERROR})|(.+?)[ _.-]+(?:{_ERROR})|(?:{_ERROR})[ _.-]+(.+)", name, re.IGNORECASE)
    return (found[1] or found[2] or "") if found else None


def replicate_of(name: str, numbered: bool = False) -> str | None:
    """ "X" for "X rep2". With `numbered`, also for "X_2"."""
    word = "(?:rep(?:licate|lica)?|r)" + "?" * numbered
    found = re.fullmatch(rf"(.+?)[ _.#-]+{word}[ _.#-]*\d{{1,2}}", name, re.IGNORECASE)
    return found[1] if found else None


def matching(wanted: str, names: Iterable[str], taken: Iterable[str] = ()) -> str | None:
    """The name that is `wanted`, exactly or up to case and spaces. Names in `taken` match only exactly."""
    names = list(names)
    for spelling in (wanted, tidy(wanted)):
        if spelling in names:
            return spelling
    alike = [name for name in names if name not in taken and key(name) == key(wanted)]
    if len(alike) > 1:
        raise InputError(f"{wanted!r} may mean any of the columns {alike}; spell it exactly")
    return alike[0] if alike else None
