"""The present state and the parameters of a running batch: the peak of their posterior, and its curvature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio.advice.evidence import Evidence, Readings
from pyomo_bio.advice.past import Past
from pyomo_bio.advice.prior import Prior, measured_states
from pyomo_bio.arrays import Array
from pyomo_bio.caveats import Caveat
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate, linearize
from pyomo_bio.engine.solve import solve
from pyomo_bio.estimation.observations import Observed
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.building import names_in
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import Model, warned
from pyomo_bio.model.profile import Profile, SymbolicProfile
from pyomo_bio.model.timeline import end_for_reading
from pyomo_bio.options import SolverOptions

_FIRST_NOISE = 0.02  # of the readings' size, where no noise is stated
_PASSES = 8
_FALSE_ALARMS = 0.01  # of each test for a misfit; the evidence then has the last word
_CONTRADICTED = 3.0  # prior standard deviations
_OUTLIER = 5.0  # standard deviations
_STRETCHES = 8  # of the past, each with a drift of its own


@dataclass(frozen=True, eq=False)
class Estimated:
    """model: the batch so far, with the estimates as its values.

    values: of the estimated parameters, the states now, and under "" the integral so far.
    root: (values, any); their covariance is root @ root.T.
    drifts: for each input that stands for a state's drift, its sd. `stretch` is the time for which each value holds.
    """

    model: Model
    values: dict[str, float]
    root: Array
    initial: dict[str, float]
    drifts: dict[str, float]
    stretch: float
    observed: list[Observed]
    notes: tuple[str, ...]


def free_name(model: Model, wanted: str) -> str:
    while wanted in model.names:
        wanted += "_"
    return wanted


@dataclass(frozen=True, eq=False)
class _Stated:
    program: Program
    readings: list[ca.SX]  # each quantity's residuals
    prior: ca.SX
    present: ca.SX  # the states now, and the integral so far


class RunningFit:
    """Fits the model as it is. Only where the readings reject that does it let states drift, or the noise grow."""

    def __init__(
        self, past: Past, prior: Prior, integrands: Sequence[Expression], seed: int, solver: SolverOptions
    ) -> None:
        self._past, self._prior, self._integrands = past, prior, integrands
        self._seed, self._solver = seed, solver
        self._model = past.model
        self._observed = list(map(_with_first_noise, past.observed))
        self._factors = np.ones(len(self._observed))  # on each quantity's noise
        self._guess: dict[str, Any] = dict(prior.centre)
        self._drifting: dict[str, str] = {}  # the state, by the input that stands for its drift
        self._drifts: dict[str, float] = {}  # the sd of a relative change within one stretch, by that input
        self._stretch = (past.now - past.model.begins) / _STRETCHES
        self._widened: set[str] = set()
        self._notes: list[str] = []

    def run(self) -> Estimated:
        self._solve(starts=1)
        if self._misfits() and self._solver.starts > 1:  # the search is blamed before the readings or the model
            self._solve(self._solver.starts)
        self._settle()
        if self._misfits() and self._stretch > 0:
            self._allow_drift()
            self._solve(starts=1)
            self._settle()
        return self._estimated()

    def _settle(self) -> None:
        for _ in range(_PASSES):
            if not (self._set_aside_outlier() or self._widen_prior() | self._weigh()):
                return
            self._solve(starts=1)

    def _state(self, drifts: Mapping[str, float]) -> _Stated:
        model, now, prior = self._model, self._past.now, self._prior
        program = Program("the fit to the batch so far")
        settings: dict[str, Any] = {}
        for name, log, sd in zip(prior.names, prior.log, prior.sd, strict=True):
            lower, upper = model.bounds_of(name)
            guess = self._guess[name]
            scale = None if log else max(abs(guess), sd)
            settings[name] = program.variables(name, guess, lower, upper, scale=scale, log=log, scatter_factor=2.0)
        of_prior = prior.residuals(settings)
        program.add_residuals(of_prior)
        for name, sd in drifts.items():
            changes = program.variables(name, self._guess.get(name, np.zeros(_STRETCHES)), scale=sd)
            program.groups[name].step = 1.0
            program.add_residuals(changes / sd)
            settings[name] = SymbolicProfile(self._edges(), ca.vertsplit(changes / self._stretch))
        batch = program.trajectory(model, end_for_reading(model, now), settings, integrands=self._integrands)
        readings, sizes = [], 0.0
        for item, factor in zip(self._observed, self._factors, strict=True):
            scaled = replace(item, deviations=item.deviations * factor)
            residuals, deviations = scaled.standardized(batch.at(item.expressions, item.times.tolist()))
            scaled.add_to(program, residuals, deviations)
            readings.append(residuals)
            sizes += float(np.nansum((item.noise.size(item.values) / scaled.deviations) ** 2))
        program.is_likelihood = any(item.formula is not None or item.noise.is_laplace for item in self._observed)
        program.precision = 1e-7
        # The integrator's own error must not fail the check of a fit to nearly exact readings.
        program.least_objective_size = max(program.residuals.numel(), 1e-5 * sizes)
        states = batch.at([model[name] for name in model.states], [now])
        earned = batch.integral(0) if self._integrands and now > model.begins else ca.SX(0)
        return _Stated(program, readings, of_prior, ca.vertcat(ca.vec(states), earned))

    def _edges(self) -> list[float]:
        return [0.0, *(self._model.begins + k * self._stretch for k in range(1, _STRETCHES))]

    def _solve(self, starts: int) -> None:
        self._stated = stated = self._state(self._drifts)
        solution = solve(stated.program, "shooting", self._seed, replace(self._solver, starts=starts, workers=None))
        self._z = solution.z
        self._guess = {
            name: value if name in self._drifts else float(value[0]) for name, value in solution.values.items()
        }
        residuals = evaluate(stated.program, ca.vertcat(*stated.readings), solution.z, tight=False)
        self._residuals = np.split(residuals, np.cumsum([len(item.times) for item in self._observed])[:-1])

    def _misfits(self) -> bool:
        """Whether some quantity's residuals are too large, or too much alike in time, to be noise."""
        for residuals in self._residuals:
            squares, count = float(residuals @ residuals), len(residuals)
            if special.chdtrc(count, squares) < _FALSE_ALARMS:
                return True
            if special.ndtr(-(residuals[1:] @ residuals[:-1]) / (squares or 1.0) * count**0.5) < _FALSE_ALARMS:
                return True
        return False

    def _set_aside_outlier(self) -> bool:
        """A reading far off, where its neighbours and the other quantities are not, is a slip and not news."""
        scores = [np.abs(row) / max(1.0, 1.5 * np.median(np.abs(row))) for row in self._residuals]
        index = int(np.argmax([row.max() for row in scores]))
        item, row = self._observed[index], scores[index]
        worst = int(np.argmax(row))
        around = [row[k] for k in (worst - 1, worst + 1) if 0 <= k < len(row)]
        if worst == len(row) - 1:  # no later reading can tell, but another quantity may
            pairs = zip(self._observed, scores, strict=True)
            around += [own[-1] for other, own in pairs if other is not item and other.times[-1] >= item.times[worst]]
        if len(row) < 5 or row[worst] < _OUTLIER or max(around) > row[worst] / 3:
            return False
        self._notes.append(
            f"The reading {item.name} = {item.values[worst]:g} at t = {item.times[worst]:g} is far from the course "
            "of the others, and was set aside; check it."
        )
        keys = [key for key in ("times", "values", "deviations", "censored", "floor") if getattr(item, key) is not None]
        kept: dict[str, Any] = {key: np.delete(getattr(item, key), worst) for key in keys}
        self._observed[index] = replace(item, **kept)
        return True

    def _widen_prior(self) -> bool:
        """The readings win over a prior that they contradict, as they would if it had heavy tails."""
        scores = np.abs(ca.evalf(self._prior.scores(self._guess)).full().ravel())
        far = scores > _CONTRADICTED
        self._prior.sd[far] *= scores[far]
        self._widened.update(name for name, flag in zip(self._prior.names, far, strict=True) if flag)
        return bool(far.any())

    def _allow_drift(self) -> None:
        """Give each measured state a specific rate that the model lacks. It is zero until the evidence asks for it."""
        model = self._model = self._model.with_definitions({})
        for state in measured_states(self._past):
            name = free_name(model, f"{state}_drift")
            model.rate(state, model.states[state].rate + model.input(name, 0.0) * model[state])
            self._drifting[name] = state
        self._weigh()

    def _weigh(self) -> bool:
        """Choose the noise and the drifts. Returns whether they have changed by much."""
        if not self._drifting and all(item.noise_is_stated for item in self._past.observed):
            return False
        stated = self._state(dict.fromkeys(self._drifting, 1.0))
        residuals, jacobian = linearize(stated.program, ca.vertcat(*stated.readings, stated.prior), tight=False)
        count = len(self._prior.names)
        residuals = residuals - jacobian[:, count:] @ stated.program.guess[count:]
        stops = np.cumsum([len(item.times) for item in self._observed])
        *parts, prior = zip(np.split(residuals, stops), np.split(jacobian, stops), strict=True)
        readings = []
        for item, factor, (own, slopes) in zip(self._past.observed, self._factors, parts, strict=True):
            of_noise = (
                [name in names_in(item.formula) for name in self._prior.names] if item.formula is not None else []
            )
            slopes[:, np.flatnonzero(of_noise)] = 0.0
            readings.append(Readings(own * factor, slopes * factor, item.noise_is_stated, item.formula is not None))
        factors, drifts = Evidence(readings, prior, len(self._drifting), _STRETCHES).best()
        before = np.append(self._factors, [self._drifts.get(name, 0.0) for name in self._drifting])
        after = np.append(factors, drifts)
        if (np.maximum(before, after) <= 1.5 * np.minimum(before, after)).all():
            return False
        self._factors = factors
        self._drifts = {name: sd for name, sd in zip(self._drifting, drifts.tolist(), strict=True) if sd}
        return True

    def _estimated(self) -> Estimated:
        stated, names, model = self._stated, self._prior.names, self._model
        values, slopes = linearize(stated.program, ca.vertcat(stated.present, stated.program.residuals), self._z)
        count = stated.present.numel()
        root = Covariance(slopes[count:]).root if slopes.size else np.zeros((0, 0))
        lasting = [index for index, name in enumerate(names) if name not in model.states]
        estimates = {names[index]: self._guess[names[index]] for index in lasting}
        estimates |= dict(zip([*model.states, ""], values[:count].tolist(), strict=True))
        drifted = {name: Profile(self._edges(), self._guess[name] / self._stretch) for name in self._drifts}
        return Estimated(
            model=warned(model.with_values(self._guess | drifted), self._caveats()),
            values=estimates,
            root=np.vstack([root[lasting], slopes[:count] @ root]),
            initial={name: self._guess[name] for name in names if name in model.states},
            drifts={name: sd / self._stretch for name, sd in self._drifts.items()},
            stretch=self._stretch,
            observed=self._observed,
            notes=(*self._notes, *self._findings()),
        )

    def _caveats(self) -> list[Caveat]:
        states = tuple(self._drifting[name] for name in self._drifts)
        message = (
            f"The model's structure is probably wrong for {', '.join(states)} in this batch: no values of its "
            "parameters follow the readings. The estimate lets that drift, and the intervals allow for more of it."
        )
        return [Caveat("structure", states, message)] if states else []

    def _findings(self) -> list[str]:
        notes = []
        for name in (name for name in self._prior.names if name in self._widened):
            what = f"the initial {name}" if name in self._model.states else name
            notes.append(
                f"The readings put {what} at {self._guess[name]:.4g}, "
                f"far from the {self._prior.centre[name]:.4g} expected."
            )
        for given, item, factor in zip(self._past.observed, self._observed, self._factors, strict=True):
            if not given.noise_is_stated:
                notes.append(
                    f"No noise is stated for {item.name}; an sd of {factor * item.deviations.max():.2g} was estimated."
                )
            elif factor > 1:
                notes.append(
                    f"The readings of {item.name} miss the model by {factor:.2g} times their stated noise, "
                    "and count for less."
                )
        return notes


def _with_first_noise(item: Observed) -> Observed:
    if item.noise_is_stated:
        return item
    size = float(np.sqrt(np.mean(item.noise.size(item.values) ** 2))) or 1.0
    return replace(item, deviations=item.deviations * _FIRST_NOISE * size, noise_is_stated=True)
