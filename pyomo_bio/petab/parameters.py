"""PEtab's parameter table: values, bounds, scales and priors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_bio.errors import InputError, interval, one_of, positive, unknown
from pyomo_bio.estimation.priors import OfLogarithm, PriorTerm
from pyomo_bio.petab.files import Row, number

_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_WIDE = 100.0  # format 2 states no scale, so positive bounds this many times apart are searched on a log scale
_TRUTHS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}

# Each prior's SciPy name and arguments, from PEtab's parameters. Format 1 spells them without the hyphen.
_PRIORS: dict[str, Callable[..., tuple[str, tuple[float, ...]]]] = {
    "uniform": lambda lower, upper: ("uniform", (lower, positive(upper - lower))),
    "normal": lambda mean, sd: ("norm", (mean, positive(sd))),
    "laplace": lambda middle, scale: ("laplace", (middle, positive(scale))),
    "cauchy": lambda middle, scale: ("cauchy", (middle, positive(scale))),
    "loguniform": lambda lower, upper: ("loguniform", (positive(lower), lower + positive(upper - lower))),
    "lognormal": lambda mean, sd: ("lognorm", (positive(sd), 0, math.exp(mean))),
    "loglaplace": lambda middle, scale: ("loglaplace", (1 / positive(scale), 0, math.exp(middle))),
    "chisquare": lambda freedom: ("chi2", (positive(freedom),)),
    "exponential": lambda scale: ("expon", (0, positive(scale))),
    "gamma": lambda shape, scale: ("gamma", (positive(shape), 0, positive(scale))),
    "rayleigh": lambda scale: ("rayleigh", (0, positive(scale))),
}


@dataclass(frozen=True)
class TableParameter:
    """`value` is the nominal one if `is_nominal`, and otherwise the middle of the bounds."""

    row: Row
    value: float
    is_nominal: bool
    estimate: bool
    bounds: tuple[float, float] = (-math.inf, math.inf)
    log: bool = False
    prior: Any = None


def read_parameters(rows: list[Row], version: int) -> dict[str, TableParameter]:
    parameters: dict[str, TableParameter] = {}
    for row in rows:
        parameters[row.id("parameterId", parameters)] = _parameter(row, version)
    return parameters


def _parameter(row: Row, version: int) -> TableParameter:
    with row.at("estimate") as text:
        estimate = _TRUTHS[one_of(text.lower(), _TRUTHS, "")]
    if not estimate:
        return TableParameter(row, row.number("nominalValue"), is_nominal=True, estimate=False)
    ends = [row.number(column, infinite=(-math.inf, math.inf)) for column in ("lowerBound", "upperBound")]
    with row.at("lowerBound"):
        lower, upper = interval(ends, "")
    with row.at("parameterScale") as text:
        wide = 0 < _WIDE * lower <= upper < math.inf
        base = _BASES[one_of(text or ("log" if version == 2 and wide else "lin"), _BASES, "")]
        if base and (lower < 0 or upper <= 0):
            raise InputError(f"a log scale needs bounds above zero, not {lower:g} and {upper:g}")
    if row["nominalValue"]:
        value = row.number("nominalValue")
    elif math.isfinite(upper - lower):
        value = math.sqrt(lower * upper) if base and lower else (lower + upper) / 2
    else:
        value = min(max(1.0, lower), upper)
    prior = _prior(row, version, base, (lower, upper))
    return TableParameter(row, value, bool(row["nominalValue"]), lower < upper, (lower, upper), bool(base), prior)


def _prior(row: Row, version: int, base: float | None, bounds: tuple[float, float]) -> Any:
    from scipy import stats

    columns = ("objectivePriorType", "objectivePriorParameters")
    kind_column, numbers_column = columns if version == 1 else ("priorDistribution", "priorParameters")
    with row.at(kind_column) as text:
        kind = text.lower().replace("-", "")
        on_scale = version == 1 and (kind.startswith("parameterscale") or not kind)
        kind = kind.removeprefix("parameterscale") or "uniform"
        if kind not in (("uniform", "normal", "laplace") if on_scale else _PRIORS):
            raise unknown("prior", text, _PRIORS)
    with row.at(numbers_column) as text:
        if kind == "uniform" and not text:
            return None
        numbers = [number(part) for part in text.split(";")]
        if len(numbers) != (wanted := _PRIORS[kind].__code__.co_argcount):
            raise InputError(f"this prior takes {wanted} number(s), separated by ';', not {len(numbers)}")
        try:
            if on_scale and base:
                numbers = [base**end for end in numbers] if kind == "uniform" else [math.log(base) * n for n in numbers]
                kind = f"log{kind}"
            name, arguments = _PRIORS[kind](*numbers)
        except OverflowError:
            raise InputError("these numbers are too large for a logarithm") from None
        prior = getattr(stats, name)(*arguments)
        prior = OfLogarithm(prior, base) if on_scale and base else prior
        PriorTerm(prior, bounds)  # so that a mistake is reported in its own line
        return prior
