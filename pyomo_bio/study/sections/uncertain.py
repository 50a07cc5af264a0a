"""[uncertain]: by name, the distribution, interval or disturbance of a parameter, an input or an initial value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from pyomo_bio.errors import InputError, located
from pyomo_bio.probability.distributions import Beta, Disturbance, Gamma, Interval, LogNormal, Normal, Uniform
from pyomo_bio.study.schema import Pair, Table

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study

_KINDS: dict[str, Any] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "uniform": Uniform,
    "interval": Interval,
    "gamma": Gamma,
    "beta": Beta,
    "disturbance": Disturbance,
}


class _Disturbance(Table):
    sd: float
    every: float


class Entry(Table):
    """One key names the kind, and lists the arguments of its class."""

    normal: Pair | None = None
    lognormal: Pair | None = None
    uniform: Pair | None = None
    interval: Pair | None = None
    gamma: Pair | None = None
    beta: Annotated[list[float], Field(min_length=4, max_length=4)] | None = None
    disturbance: _Disturbance | None = None


Spec = dict[str, Entry]


def distributions(entries: dict[str, Entry], key: str) -> dict[str, Any]:
    built = {}
    for name, entry in entries.items():
        with located(f"{key}.{name}"):
            if len(entry.given()) != 1:
                raise InputError(f"give exactly one of {', '.join(_KINDS)}, as in {{ normal = [0.5, 0.1] }}")
            ((kind, given),) = entry.given().items()
            with located(kind):
                built[name] = _KINDS[kind](**given.given()) if isinstance(given, Table) else _KINDS[kind](*given)
    return built


def build(study: Study) -> dict[str, Any]:
    with study.locating():
        return distributions(study.section("uncertain"), "uncertain")
