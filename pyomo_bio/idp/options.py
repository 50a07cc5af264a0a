"""The settings of IDP. Equation numbers are those of Webb (2007)."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_bio.errors import InputError, finite, located, one_of, unknown, whole
from pyomo_bio.kernels.settings import Integration, StateLimit
from pyomo_bio.library import shipped

REGION_RULES = ("maximum-delta", "average-delta", "span", "mekarapiruk-luus", "passes")
FILTERS = ("none", "first-order", "median")


def _within(record: Any, names: str, least: float, most: float) -> None:
    for name in names.split():
        if not least <= finite(getattr(record, name), name) <= most:
            raise InputError(f"expected a number from {least:g} to {most:g}, not {getattr(record, name)!r}", name)


def _changed(record: Any, changes: Any) -> Any:
    """A record with the changes of a mapping; a record of the same kind stands as it is."""
    if isinstance(changes, type(record)):
        return changes
    if not isinstance(changes, Mapping):
        raise InputError(f"expected a table of settings, not {changes!r}")
    names = [item.name for item in fields(record)]
    for name in changes.keys() - names:
        raise unknown("setting", name, names)
    return replace(record, **changes)


@dataclass(frozen=True)
class Step:
    """One of the two steps of the method.

    random, pivot, solo: test controls of each kind at a stage, beside the present control.
    region: the first size of the regions, where it is not the options' own.
    extrapolate: after each iteration, also try going further the way that the last ones went.
    loosening: a factor on the options' tolerance.
    stop: end when the objective gains less than this share an iteration, over `stop_history` iterations (4.9).
    filter, filter_factor, filter_window: a filter after each iteration (5.2).
    temperature, cooling: the annealing filter (5.4).
    damping, relative_damping: a price on the controls' bends (5.5), or the share of the objective that it takes (5.6).
    state_damping, relative_state_damping: the same for the states' bends (9.1, 9.2).
    lengths: above zero, the stages' edges move too, at first by this share of a stage (5.7).
    """

    iterations: int = 40
    random: int = 7
    pivot: int = 0
    solo: int = 0
    region: float | None = None
    extrapolate: bool = False
    loosening: float = 1.0
    stop: float = 0.0
    stop_history: int = 10
    filter: str = "none"
    filter_factor: float = 0.99
    filter_window: int = 3
    temperature: float = 0.0
    cooling: float = 0.5
    damping: float = 0.0
    relative_damping: float = 0.0
    state_damping: float = 0.0
    relative_state_damping: float = 0.0
    lengths: float = 0.0

    def __post_init__(self) -> None:
        whole(self.iterations, "iterations", 0, 100_000)
        whole(self.stop_history, "stop_history", 1, 100_000)
        if not sum(whole(getattr(self, name), name, 0, 1000) for name in ("random", "pivot", "solo")):
            raise InputError("give at least one test control: random, pivot or solo", "random")
        one_of(self.filter, FILTERS, "filter")
        if whole(self.filter_window, "filter_window", 3, 101) % 2 == 0:
            raise InputError(f"expected an odd number, not {self.filter_window}", "filter_window")
        _within(self, "stop filter_factor cooling relative_damping relative_state_damping lengths", 0, 1)
        _within(self, "loosening", 1, 1e6)
        _within(self, "temperature damping state_damping", 0, 1e6)
        if self.region is not None:
            _within(self, "region", 1e-9, 10)

    @property
    def smooths(self) -> bool:
        """Whether it may give up some of the objective for a smoother profile."""
        prices = (self.damping, self.relative_damping, self.state_damping, self.relative_state_damping)
        return self.filter != "none" or bool(self.temperature) or any(prices)


_FIRST = Step(loosening=10.0)
_SECOND = Step(iterations=60, random=3, pivot=4, extrapolate=True, loosening=3.0)


@dataclass(frozen=True)
class IdpOptions:
    """How IDP searches. `first` and `second` may be mappings of changes to the default steps.

    draws: test controls are "uniform" in their region, as in the thesis, or "graded" from near to far.
    region: how far test controls first reach to each side, as a share of the bounds' width.
    region_rule, history, region_factor: how the regions adapt (4.3 to 4.8). With "passes", a pass is `history`
        iterations, and the regions shrink by `contraction` an iteration and by `restoration` a pass.
    grids: state grids.
    restarts: independent searches, of which the best is kept. By default, more for problems that cost less.
    hops: at most this many times, the best profiles are shifted by a stage and improved again.
    threads: at most this many run at once; by default one for each core. The result does not depend on it.
    discontinuous: let linear stages jump at their edges.
    integrator, tolerance, longest, max_steps: as in `Integration`.
    state_limits: by state, (soft, hard) limits "low" and "high". `punishment` is the price of leaning on them.
    """

    first: Step = _FIRST
    second: Step = _SECOND
    draws: str = "graded"
    region: float = 0.5
    region_rule: str = "maximum-delta"
    history: int = 15
    region_factor: float = 3.0
    contraction: float = 0.95
    restoration: float = 0.8
    grids: int = 1
    restarts: int | None = None
    hops: int = 4
    threads: int | None = None
    discontinuous: bool = False
    integrator: str = "auto"
    tolerance: float = 1e-4
    longest: float = 1.0
    max_steps: int = 20_000
    state_limits: Mapping[str, StateLimit] = field(default_factory=dict)
    punishment: float = 0.0

    def __post_init__(self) -> None:
        for name, default in (("first", _FIRST), ("second", _SECOND)):
            with located(name):
                object.__setattr__(self, name, _changed(default, getattr(self, name)))
        if not self.steps:
            raise InputError("give at least one iteration, in the first step or the second", "first.iterations")
        if not isinstance(self.state_limits, Mapping):
            raise InputError(f"expected limits by state, not {self.state_limits!r}", "state_limits")
        limits = {}
        for name, limit in self.state_limits.items():
            with located(f"state_limits.{name}"):
                limits[name] = _changed(StateLimit(), limit)
        object.__setattr__(self, "state_limits", limits)
        one_of(self.draws, ("graded", "uniform"), "draws")
        one_of(self.region_rule, REGION_RULES, "region_rule")
        whole(self.hops, "hops", 0, 1000)
        whole(self.history, "history", 2, 10_000)
        _within(self, "region", 1e-9, 10)
        _within(self, "region_factor", 0.01, 100)
        _within(self, "contraction restoration", 0.01, 1)
        _within(self, "punishment", 0, 1e100)
        for name, most in (("grids", 100), ("restarts", 1000), ("threads", 1024)):
            if name == "grids" or getattr(self, name) is not None:
                whole(getattr(self, name), name, 1, most)
        if self.integration.integrator == "euler" and self.longest == 1:
            raise InputError("Euler's method needs a step; give it as a share of the batch, such as 0.001", "longest")

    @classmethod
    def preset(cls, name: str, **changes: Any) -> IdpOptions:
        """The options of a file in solvers/idp, with changes."""
        presets = shipped("solvers/idp")
        options = cls(**tomllib.loads(presets[one_of(name, presets, "preset")].read_text(encoding="utf-8")))
        for step in changes.keys() & {"first", "second"}:
            with located(step):
                changes[step] = _changed(getattr(options, step), changes[step])
        return _changed(options, changes)

    @property
    def steps(self) -> list[Step]:
        return [step for step in (self.first, self.second) if step.iterations]

    @property
    def integration(self) -> Integration:
        return Integration(self.integrator, self.tolerance, self.longest, self.max_steps)
