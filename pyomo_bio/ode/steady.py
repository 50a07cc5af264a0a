"""Trajectories that start from a steady state, which moves with the program's variables.

The steady state is found as the process finds it: by integrating over ever longer stages until nothing changes. Unlike
a root search, that keeps conserved totals, lets events fire, and never ends on an unstable state.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.model import Model
from pyomo_bio.model.timeline import Recipe
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.sampler import SEARCH_TOLERANCE, Sampler, Samples
from pyomo_bio.ode.trajectory import Shift, Trajectory

_STAGES = 6
_GROWTH = 100.0  # from one stage's length to the next, so the last is 1e10 times the first
_AT_REST = 1e-7  # the relative change over the second half of a stage, just above the integrators' noise
_SMALL = 1e-3  # of a state's peak: below this its change is judged absolutely, since it may be dying away
_SLOPE_SLACK = 100.0  # the integrators hold sensitivities to a looser tolerance


class FromSteadyState(Trajectory):
    """A batch whose initial states are those of `origin`. Only shooting can solve a program that has one."""

    def __init__(
        self,
        origin: SteadyState,
        model: Model,
        horizon: float,
        settings: Mapping[str, Any],
        label: str,
        shift: Shift | None = None,
    ) -> None:
        self.origin = origin
        self._initial = ca.SX.sym("steady", len(model.states))
        given = dict(zip(model.states, ca.vertsplit(self._initial), strict=True))
        super().__init__(Recipe(model, horizon, {**settings, **given}), label, shift)

    def sampler(self, symbols: ca.SX, free: Array) -> Sampler:
        inner = super().sampler(*_extended(symbols, free, self._initial))
        return _ChainedSampler(inner, self.origin.solver(symbols, free))


class SteadyState:
    """Where a model comes to rest. The first stage lasts until `end`, and starts from `origin` if there is one."""

    def __init__(
        self, model: Model, settings: Mapping[str, Any], end: float, label: str, origin: SteadyState | None = None
    ) -> None:
        self.label, self.names = label, list(model.states)
        self.initial = ca.SX.sym("settling", len(model.states))
        if origin is None:
            self.stages = [Trajectory(Recipe(model, end, settings), label)]
        else:
            self.stages = [FromSteadyState(origin, model, end, settings, label)]
        carried = {**settings, **dict(zip(model.states, ca.vertsplit(self.initial), strict=True))}
        ends = model.begins + (end - model.begins) * _GROWTH ** np.arange(_STAGES)
        for k in range(1, _STAGES):
            self.stages.append(Trajectory(Recipe(model, ends[k], carried, start=ends[k - 1]), label))
        for stage in self.stages:
            start, stop = float(stage.recipe.start), float(stage.recipe.end)
            stage.at([model[self.names[0]]], [(start + stop) / 2, stop], Side.BEFORE)
        self._solvers: dict[bytes, _Settler] = {}

    def solver(self, symbols: ca.SX, free: Array) -> _Settler:
        """One for all the runs that start from this state, so that it is found once for each point."""
        key = np.append(free, symbols.numel()).tobytes()
        if key not in self._solvers:
            self._solvers[key] = _Settler(self, symbols, free)
        return self._solvers[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solvers": {}}


def _extended(symbols: ca.SX, free: Array, initial: ca.SX) -> tuple[ca.SX, Array]:
    """The variables, with initial states as more of them."""
    return ca.vertcat(symbols, initial), np.concatenate([free, symbols.numel() + np.arange(initial.numel())])


def _chained(slopes: Array, active: Array, initial_slopes: Array) -> Array:
    """Slopes (..., active) by variables and initial states, as slopes (..., variables) by the variables alone."""
    count = initial_slopes.shape[1]
    direct = active < count
    whole = slopes[..., ~direct] @ initial_slopes[active[~direct] - count]
    whole[..., active[direct]] += slopes[..., direct]
    return np.asarray(whole)


class _Settler:
    """Finds a steady state for values `z` of the variables. Its answer does not depend on earlier calls."""

    def __init__(self, steady: SteadyState, symbols: ca.SX, free: Array) -> None:
        self._steady, self._later = steady, _extended(symbols, free, steady.initial)
        self._samplers = {0: steady.stages[0].sampler(symbols, free)}
        self.active = np.union1d(self._samplers[0].active, self._sampler(1).active)
        self.active = self.active[self.active < symbols.numel()]
        self._last: tuple[object, tuple[Array, Array]] | None = None

    def __call__(self, z: Array, derivatives: bool, tolerance: float, quick: bool) -> tuple[Array, Array]:
        """The states, and their slopes (states, variables), which are zero unless they are asked for."""
        key, last = (z.tobytes(), derivatives, tolerance, quick), self._last
        if last is None or last[0] != key:
            last = self._last = key, self._settle(z, derivatives, tolerance, quick)
        return last[1]

    def _sampler(self, stage: int) -> Sampler:
        if stage not in self._samplers:
            self._samplers[stage] = self._steady.stages[stage].sampler(*self._later)
        return self._samplers[stage]

    def _settle(self, z: Array, derivatives: bool, tolerance: float, quick: bool) -> tuple[Array, Array]:
        size = len(self._steady.names)
        x, peaks, dx = np.zeros(0), np.zeros(size), np.zeros((size, len(z)))
        stages_at_rest = 0
        for stage in range(_STAGES):
            sampler = self._sampler(stage).fresh()
            sampler.quick = quick
            samples = sampler(np.concatenate([z, x]), derivatives, tolerance)
            halfway, x = samples.values[:, :size]
            peaks = np.maximum(peaks, samples.peaks)
            sizes = np.abs(x) + _SMALL * peaks + 1e-300
            changes = np.abs(x - halfway) / sizes
            # States that start at rest have yet to show how that rest moves with the variables.
            slopes_at_rest = True
            if derivatives:
                dx_halfway, dx = _chained(samples.slopes[:, :size], sampler.active, dx)
                allowed = _SLOPE_SLACK * max(_AT_REST, tolerance) * (np.abs(dx) + sizes[:, None])
                slopes_at_rest = bool((np.abs(dx - dx_halfway) <= allowed).all())
            # The first stage holds the run's own events, and may be calm between them.
            stages_at_rest = stages_at_rest + 1 if stage and changes.max() <= _AT_REST else 0
            if stages_at_rest and (slopes_at_rest or stages_at_rest > 1 or stage == _STAGES - 1):
                return x, dx
        index = int(np.argmax(changes))
        raise IntegrationError(
            f"{self._steady.label} was not reached: after {float(self._steady.stages[-1].recipe.end):.3g} units of "
            f"time {self._steady.names[index]!r} still moves, from {halfway[index]:.4g} to {x[index]:.4g}; "
            "check that everything that is fed or made also leaves"
        )


class _ChainedSampler(Sampler):
    """Samples a trajectory from the steady state, with slopes that take in how that state moves."""

    def __init__(self, inner: Sampler, settler: _Settler) -> None:
        self._inner, self._settler = inner, settler
        self.trajectory, self.system, self.quick = inner.trajectory, inner.system, inner.quick
        self.active = np.union1d(inner.active[: -len(inner.trajectory.recipe.model.states)], settler.active)

    def fresh(self) -> Sampler:
        other = copy.copy(self)
        other._inner = self._inner.fresh()
        return other

    def __call__(self, z: Array, derivatives: bool = False, tolerance: float = SEARCH_TOLERANCE) -> Samples:
        x, dx = self._settler(z, derivatives, tolerance, self.quick)
        self._inner.quick = self.quick
        samples = self._inner(np.concatenate([z, x]), derivatives, tolerance)
        if not derivatives:
            return samples
        return replace(samples, slopes=_chained(samples.slopes, self._inner.active, dx)[..., self.active], course=None)
