"""Parameters and discrepancy fitted to all batches at once, with a normal approximation of their posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.fft import dct
from scipy.optimize import least_squares

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.discrepancy import Discrepancy
from pyomo_bio.campaign.outcome import outcome_rows, worst
from pyomo_bio.campaign.readings import OBJECTIVE, scatter
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Evaluation, Shooting
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.model import Model, system_of

TOLERANCE = 1e-6  # of the integrator, and far below any reading's noise
_PASSES = 3
_EVALUATIONS = 12  # in each pass
_SETTLED = 0.5  # a fall of chi-squared that no longer matters
_TAILS = 2.0  # the priors' degrees of freedom: most unknowns are near their prior mean, and a few far from it
_LEAST_NOISE = 0.1  # of the stated noise
_LEAST_SHARE = 2e-3  # of a quantity's peak: the least noise where none is stated in its unit
_TOLD_SHARE = 0.02  # the noise of an objective that is told directly
_SMOOTH = 4  # the slowest cosines of a batch's residuals, which show a misfit
_NEAR = 0.1  # the share of the misfit that is still expected at the best batch


class Unknowns:
    """The free parameters, then the discrepancy's coefficients, as one vector whose prior is about N(0, 1)."""

    def __init__(self, setup: Setup, names: Sequence[str]) -> None:
        model = setup.operation.model
        # No reading would ever narrow the doubt about a limited state that is not measured, nor the backoff from it.
        read = _states_in(model, [model[name] for name in setup.measurements])
        trusted = _states_in(model, [limit.quantity for limit in setup.constraints]) - read
        self.discrepancy = Discrepancy(model, setup.decisions.horizon, setup.measurements, trusted)
        terms = self.discrepancy.terms
        self.names, self.count = [*names, *(term.name for term in terms)], len(names)
        self.owners = np.array([-1] * len(names) + [term.target for term in terms])
        lower, upper = np.array([self.discrepancy.model.bounds_of(name) for name in self.names]).reshape(-1, 2).T
        self.origin = np.clip([self.discrepancy.model.value_of(name) for name in self.names], lower, upper)
        self.log = (self.origin > 0) & ((lower >= 0) | np.isinf(lower))
        self.unit = np.where(
            self.origin != 0, np.abs(self.origin), np.where(upper - lower < np.inf, (upper - lower) / 4, 1)
        )
        with np.errstate(divide="ignore"):
            self.lower, self.upper = (
                np.where(self.log, np.log(np.maximum(bound, 0) / self.unit), (bound - self.origin) / self.unit)
                for bound in (lower, upper)
            )

    def settings(self, z: Any) -> dict[str, Any]:
        """The model's values for a vector of numbers or of CasADi symbols."""
        entries, exp = (ca.vertsplit(z), ca.exp) if isinstance(z, ca.SX) else (z.tolist(), np.exp)
        rows = zip(self.names, entries, self.log, self.origin.tolist(), self.unit.tolist(), strict=True)
        return {name: unit * exp(entry) if log else origin + unit * entry for name, entry, log, origin, unit in rows}

    def declare(self, program: Program, z: Array) -> dict[str, Any]:
        return self.settings(program.variables("unknowns", z, scale=1.0))


def _states_in(model: Model, expressions: Sequence[Any]) -> set[str]:
    output = system_of(model).output(expressions)
    arguments = output.sx_in()
    values = output(*arguments)
    return {name for index, name in enumerate(model.states) if ca.depends_on(values, arguments[1][index])}


class _Replay:
    """One batch as the model runs it: its readings, then its outcome."""

    def __init__(self, setup: Setup, unknowns: Unknowns, model: Model, batch: Batch) -> None:
        program = Program("the pooled fit")
        settings = {**unknowns.declare(program, np.zeros(len(unknowns.names))), **batch.settings}
        series = {name: item for name, item in batch.readings.items() if name in setup.measurements}
        end = max(batch.horizon, *(item.times[-1] for item in series.values()), 0.0)
        integrands = setup.operation.integrands
        trajectory = program.trajectory(batch.operated(model), end, settings, integrands=integrands, label=batch.name)
        rows = [trajectory.at([model[name]], item.times.tolist()).T for name, item in series.items()]
        self.series, self.readings = series, {name: item.values for name, item in series.items()}
        if OBJECTIVE in batch.readings and OBJECTIVE not in series and batch.reader.needs_objective:
            rows.append(setup.operation.objective(trajectory))
            self.readings[OBJECTIVE] = batch.readings[OBJECTIVE].values[-1:]
        stops = np.cumsum([0, *map(len, self.readings.values())])
        self.parts = {name: slice(stops[k], stops[k + 1]) for k, name in enumerate(self.readings)}
        self.measured = np.concatenate([np.zeros(0), *self.readings.values()])
        self._sides = np.zeros(len(self.measured))
        for name, item in series.items():
            self._sides[self.parts[name]] = item.sides
        self.shooting = Shooting(program, ca.vertcat(*rows, *outcome_rows(setup, trajectory)))

    def errors(self, shot: Evaluation) -> tuple[Array, Array]:
        """Predicted less measured, and where that counts: a reading such as "<0.1" is met by all below it."""
        errors = shot.values[: len(self.measured)] - self.measured
        counts = self._sides * errors <= 0
        return errors * counts, counts


class Posterior:
    """`mean` and `root` describe the unknowns: they are mean + root @ (standard normal numbers).

    Each pass fits, and then revises the priors' widths, the noise, and the weight of batches far from the best.
    """

    def __init__(self, setup: Setup, unknowns: Unknowns, model: Model, batches: Sequence[Batch]) -> None:
        self._setup, self._unknowns, self._batches = setup, unknowns, batches
        self._replays = [_Replay(setup, unknowns, model, batch) for batch in batches]
        self._peaks = {
            name: max(np.abs(replay.readings.get(name, 0.0)).max() for replay in self._replays) or 1.0
            for name in (*setup.measurements, OBJECTIVE)
        }
        self._last: tuple[Array, list[Evaluation]] | None = None
        self.widths = np.ones(len(unknowns.names))
        self.misfit: dict[str, float] = {}

    def fit(self, starts: Sequence[Array], widths: Array, best: Any) -> None:
        """From the start that fits best. `best` picks a batch's index, given their outcomes."""
        self.widths = widths
        self._weigh(None)
        costs = {}
        for index, start in enumerate(np.clip(starts, self._unknowns.lower, self._unknowns.upper)):
            try:
                costs[float(np.sum(self._terms(start)[0] ** 2))] = start
            except IntegrationError:
                if index == len(starts) - 1 and not costs:
                    raise
        self.mean = costs[min(costs)]
        for _ in range(_PASSES):
            self._descend()
            self._weigh(best(self.outcomes))
            if self._revise_widths() < 4 * _SETTLED:
                break
        self.best = best(self.outcomes)
        jacobian = self._terms(self.mean)[1]
        self.precision = jacobian.T @ jacobian
        values, vectors = np.linalg.eigh(self.precision * np.outer(self.widths, self.widths))
        self.root = self.widths[:, None] * vectors / np.sqrt(np.maximum(values, 1.0))

    @property
    def outcomes(self) -> list[Array]:
        """Each batch's objective and limited quantities, as the fitted model has them."""
        pairs = zip(self._replays, self._shots(self.mean), strict=True)
        return [worst(self._setup, shot.values[len(replay.measured) :]) for replay, shot in pairs]

    def _shots(self, z: Array) -> list[Evaluation]:
        if self._last is None or not np.array_equal(self._last[0], z):
            progress.report("the pooled fit")
            shots = [replay.shooting(z, True, TOLERANCE) for replay in self._replays]
            for replay, shot in zip(self._replays, shots, strict=True):
                if not np.isfinite(shot.jacobian[: len(replay.measured)].sum() + shot.values.sum()):
                    raise IntegrationError("a measured quantity or the objective is not a finite number")
            self._last = z.copy(), shots
        return self._last[1]

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """The weighted residuals of all readings and then of the prior, and their Jacobian."""
        residuals, slopes = [], []
        for replay, shot, weights in zip(self._replays, self._shots(z), self._weights, strict=True):
            errors, counts = replay.errors(shot)
            residuals.append(errors * weights)
            slopes.append(shot.jacobian[: len(weights)] * (weights * counts)[:, None])
        return np.concatenate([*residuals, z / self.widths]), np.vstack([*slopes, np.diag(1 / self.widths)])

    def _descend(self) -> None:
        origin, widths = self.mean, self.widths
        count, accepted = len(self._terms(origin)[0]), self._last

        def point(y: Array) -> Array:  # SciPy takes its first radius from the size of the start
            return origin if (y == 0.5).all() else np.asarray(origin + (y - 0.5) * widths)

        def residuals(y: Array) -> Array:
            try:
                return self._terms(point(y))[0]
            except IntegrationError:
                return np.full(count, 1e10)

        def jacobian(y: Array) -> Array:  # asked for at accepted points only
            nonlocal accepted
            values, slopes = self._terms(point(y))
            accepted = self._last
            if np.sum((slopes @ np.linalg.lstsq(slopes, values)[0]) ** 2) < _SETTLED:
                raise StopIteration
            return np.asarray(slopes * widths)

        lower, upper = ((bound - origin) / widths + 0.5 for bound in (self._unknowns.lower, self._unknowns.upper))
        try:
            bounds = np.minimum(lower, 0.5), np.maximum(upper, 0.5)
            least_squares(residuals, np.full(len(origin), 0.5), jacobian, bounds, ftol=2e-4, max_nfev=_EVALUATIONS)
        except StopIteration:
            pass
        assert accepted is not None
        self._last, self.mean = accepted, accepted[0]

    def _weigh(self, best: int | None) -> None:
        """A misfit beyond the noise shows that no values suit all batches; then those near the best count most."""
        self._weights = [np.ones(len(replay.measured)) for replay in self._replays]
        distances = np.ones(len(self._replays))
        if best is not None:
            moves = [
                (batch.vector - self._batches[best].vector) / self._setup.decisions.scales for batch in self._batches
            ]
            distances = np.sum(np.square(moves), axis=1)
            distances = _NEAR + distances / (np.median(distances[distances > 0]) if distances.any() else 1.0)
        misfit = 0.0
        for name in self._peaks:
            members = [(k, r.parts[name]) for k, r in enumerate(self._replays) if name in r.parts]
            if not members:
                continue
            readings = [self._replays[k].measured[part] for k, part in members]
            fitted = readings if best is None else [self._fitted(k)[part] for k, part in members]
            deviations = self._noise(name, readings, fitted, best is not None)
            errors = [(a - b) / sd for a, b, sd in zip(fitted, readings, deviations, strict=True)]
            slow = np.concatenate([dct(error, norm="ortho")[:_SMOOTH] for error in errors])
            misfit = max(float(np.mean(slow**2) - 1 - 2 * np.sqrt(2 / len(slow))), misfit)
            for (k, part), sd in zip(members, deviations, strict=True):
                self._weights[k][part] = 1 / sd
        # The quantities are coupled, so a misfit in one casts doubt on all.
        self._weights = [w / np.sqrt(1 + misfit * d) for w, d in zip(self._weights, distances, strict=True)]
        self.misfit = {"all": misfit}

    def _fitted(self, index: int) -> Array:
        replay = self._replays[index]
        return np.asarray(replay.measured + replay.errors(self._shots(self.mean)[index])[0])

    def _noise(self, name: str, readings: list[Array], fitted: list[Array], is_fitted: bool) -> list[Array]:
        """The stated noise, unless the scatter of the readings clearly says otherwise."""
        measurement, peak = self._setup.measurements.get(name), self._peaks[name]
        if measurement is None:
            return [np.full(len(values), _TOLD_SHARE * peak) for values in readings]
        own = [replay.series[name].errors for replay in self._replays if name in replay.series]
        is_stated = measurement.sd or measurement.relative or all(errors is not None for errors in own)
        if is_stated:
            floor, rows = _LEAST_SHARE * peak * (measurement.sd is None), zip(readings, fitted, own, strict=True)
            stated = [np.fmax(measurement.deviations((a + b) / 2, errors), floor) for a, b, errors in rows]
        else:
            stated = [np.full(len(values), peak * _LEAST_SHARE / _LEAST_NOISE) for values in readings]
        bends = [np.diff((a - b * is_fitted) / sd, 2) for a, b, sd in zip(readings, fitted, stated, strict=True)]
        ratio = scatter(np.concatenate(bends), np.sqrt(6))
        if is_stated and (0.5 < ratio < 2 or not is_fitted):
            ratio = 1.0
        return [sd * max(ratio, _LEAST_NOISE) for sd in stated]

    def _revise_widths(self) -> float:
        """Expectation-maximization on the linearized fit. Returns the fall of chi-squared that is then on offer.

        The terms of one state share a width, which shrinks where that state's equation is right.
        """
        residuals, jacobian = (part[: -len(self.mean)] for part in self._terms(self.mean))
        information, owners = jacobian.T @ jacobian, self._unknowns.owners
        target = information @ self.mean - jacobian.T @ residuals
        variances = self.widths**2
        for _ in range(20):
            scaling = np.sqrt(np.outer(variances, variances))
            covariance = scaling * np.linalg.inv(information * scaling + np.eye(len(variances)))
            moments = (covariance @ target) ** 2 + np.maximum(np.diag(covariance), 0)
            shared = np.ones(len(moments))
            for owner in np.unique(owners[owners >= 0]):
                shared[owners == owner] = (0.25 + np.minimum(moments[owners == owner], 4).sum()) / (
                    1 + np.sum(owners == owner)
                )
            variances = np.minimum((_TAILS * shared + moments) / (_TAILS + 1), 100.0)
        self.widths = np.sqrt(variances)
        values, slopes = self._terms(self.mean)
        return float(np.sum((slopes @ np.linalg.lstsq(slopes, values)[0]) ** 2))
