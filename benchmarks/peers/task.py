"""What every peer is given: the equations, and the study's own stages, bounds and starting values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import pyomo_bio as pb
from peers.equations import EQUATIONS

CPU_SECONDS = 6.0  # a peer's solver is stopped after this
_LEAST_ELEMENTS = 60


class Task:
    """Time runs from 0 to 1, so that a free horizon is one more of the `constants`."""

    def __init__(self, model: pb.Model, horizon: float, vary: Mapping[str, Any], **problem: Any) -> None:
        self.equations = equations = EQUATIONS[model.name]
        self.horizon = horizon
        self.sign = 1.0 if problem.get("maximize") is None else -1.0
        self.controls = [name for name, kind in vary.items() if isinstance(kind, pb.Stages)]
        self.constants = [name for name in vary if name not in self.controls]
        self.bounds = {name: tuple(kind.bounds or model.bounds_of(name)) for name, kind in vary.items()}
        self.start = {name: horizon if name == "horizon" else model.value_of(name) for name in vary}
        self.counts = {name: vary[name].count if name in self.controls else 1 for name in vary}
        self.stages = math.lcm(*self.counts.values())
        self.per_stage = math.ceil(_LEAST_ELEMENTS / self.stages)
        self.elements = self.stages * self.per_stage
        self.size = len(equations.initial)
        self.floor = np.array([0.0 if i in equations.positive else -np.inf for i in range(self.size)])
        self.lower, self.upper = self._ranges(equations.path, self.floor, np.full(self.size, np.inf))
        self.final_lower, self.final_upper = self._ranges(equations.terminal, self.lower, self.upper)

    def _ranges(self, ranges: Mapping[int, tuple[float, float]], lower: Any, upper: Any) -> tuple[Any, Any]:
        given = np.array([ranges.get(i, (-np.inf, np.inf)) for i in range(self.size)])
        return np.maximum(lower, given[:, 0]), np.minimum(upper, given[:, 1])

    def initial(self, decisions: Mapping[str, Any]) -> list[Any]:
        return [decisions[value] if isinstance(value, str) else value for value in self.equations.initial]

    def rates(self, exp: Any, states: Any, decisions: Mapping[str, Any]) -> list[Any]:
        inputs = dict(decisions)
        length = inputs.pop("horizon", self.horizon)
        return [length * rate for rate in self.equations.rates(exp, *states, **inputs)]

    def guess(self, times: Any) -> Any:
        """The states of the starting decisions, as an array (states, times)."""

        def rates(_: float, states: Any) -> list[Any]:
            return self.rates(np.exp, np.maximum(states, self.floor), self.start)

        course = solve_ivp(rates, (0, 1), self.initial(self.start), "LSODA", dense_output=True, rtol=1e-6, atol=1e-9)
        return np.maximum(course.sol(times), self.floor[:, None])


def typical(guess: Any) -> Any:
    """A scale for each state."""
    largest = np.abs(guess).max(axis=1)
    return np.where(largest > 1e-6, largest, 1.0)
