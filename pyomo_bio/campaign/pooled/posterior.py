"""The corrected model fitted to all batches at once, with a normal approximation of its posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import solve_triangular

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.readings import OBJECTIVE, scatter
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.data.run import Series
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.solution import Solution
from pyomo_bio.engine.student_t import StudentT

_MOST_READINGS = 100  # of one quantity in one batch. A denser log adds time, but its misfit is not independent.
_LEAST_NOISE = 3e-4  # of a quantity's peak: 30 times the integrator's error
_ASSUMED_NOISE = 0.02  # of a quantity's peak, where no noise is stated: that of a good offline assay
_LEAST_ASSUMED = 0.1  # of that, which is about what a balance or an online probe attains
# Of the stated noise. That also covers what differs between batches, so a real assay's neighbouring readings may
# well scatter by only a quarter of it.
_PLAINLY_LESS = 0.1
DEGREES = 4.0  # of the readings' Student-t distribution, as Lange, Little and Taylor (1989) advise
_NORMAL = 1e9  # degrees of freedom
KINSHIP = 10.0  # readings; about one batch's, so a batch that went astray is discounted without the others
# A sparse fit is sure of each weight that it has set to zero. Forecasts must not be, so in them each prior keeps at
# least this share of its first scale.
LEAST_PRIOR_WIDTH = 0.5


@dataclass(frozen=True, eq=False)
class Posterior:
    """The unknowns are about normal: `mean + root @ (standard normal numbers)`.

    misses, noises: (batches, outcomes). By how much each batch's measured objective and limited quantities exceed
        the fitted ones, and the standard deviation that their readings give them. NaN where they were not read.
    plain_noises: as `noises`, but without what the fit has added for its own failure to follow a batch.
    cost: less the log-density of the readings and the unknowns, under the learnt weights; it ranks rival fits.
    reading_sds: for each measured quantity, the standard deviation that a typical reading was given.
    is_exact: whether some quantity's readings scatter far less than is stated, as those of a simulation may.
    """

    mean: Array
    root: Array
    misses: Array
    noises: Array
    plain_noises: Array
    cost: float
    reading_sds: dict[str, float]
    is_exact: bool


class PooledFit:
    """States the fit as a program. It keeps each batch's trajectory, so that a later fit prepares only the new."""

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        self._setup, self._unknowns = setup, unknowns
        self._program = Program("the pooled fit", coarse=True)
        self._symbols = unknowns.declare(self._program)
        self._settings = unknowns.settings(self._symbols)
        self._replays: dict[Batch, _Replay] = {}

    def __call__(
        self, batches: Sequence[Batch], start: Array, solve: Callable[[Program], Solution], trusting: bool = False
    ) -> Posterior:
        """trusting: whether every reading counts in full, however far it lies from the model."""
        self._replays = {
            batch: self._replays.get(batch)
            or _Replay(self._setup, self._unknowns, self._program, self._settings, batch)
            for batch in batches
        }
        replays = list(self._replays.values())
        self._program.trajectories = [replay.trajectory for replay in replays]
        program = self._program.restated(self._program.trajectories)
        program.groups["unknowns"].guess = start
        noises = self._noises(replays)
        scatters = {name: _scatter(name, replays, noises) for name in (*self._setup.measurements, OBJECTIVE)}
        losses = {name: self._loss(name, replays, scatters[name], trusting) for name in scatters}
        for replay, noise in zip(replays, noises, strict=True):
            for name, errors in replay.errors.items():
                program.add_residuals(errors / noise[name], losses[name])
        count = program.residuals.numel()
        program.least_objective_size = float(count)  # chi-squared of a right model
        self._unknowns.add_prior(program, self._symbols, len(batches))
        solution = solve(program)

        blocks, outcomes = iter(program.blocks), []
        all_sds: dict[str, list[float]] = {}
        for replay, noise in zip(replays, noises, strict=True):
            rows = {name: next(blocks).rows for name in replay.errors}
            sds = {name: noise[name] / solution.weights[rows[name]] for name in rows}
            errors = {name: solution.residuals[rows[name]] * sds[name] for name in rows}
            plain = {name: np.minimum(sds[name], noise[name] * max(scatters[name], 1)) for name in rows}
            outcomes.append(replay.outcome_misses(errors, sds, plain))
            for name in sds:
                all_sds.setdefault(name, []).extend(sds[name])
        by_data = solution.jacobian[:count]
        by_prior = solution.jacobian[count:] / np.maximum(LEAST_PRIOR_WIDTH * solution.weights[count:, None], 1)
        factor = np.linalg.qr(np.vstack([by_data, by_prior]), mode="r")
        misses, outcome_noises, plain_noises = np.swapaxes(outcomes, 0, 1)
        return Posterior(
            mean=solution.z,
            root=solve_triangular(factor, np.eye(len(factor))),
            misses=misses,
            noises=outcome_noises,
            plain_noises=plain_noises,
            cost=float(solution.objective / 2 - np.log(solution.weights).sum()),
            reading_sds={name: float(np.median(sds)) for name, sds in all_sds.items()},
            is_exact=any(map(_is_overstated, scatters.values())),
        )

    def _is_stated(self, name: str, replays: Sequence[_Replay]) -> bool:
        measurement = self._setup.measurements.get(name)
        own = [replay.series[name].errors for replay in replays if name in replay.series]
        return bool(measurement and (measurement.sd or measurement.relative or all(e is not None for e in own)))

    def _loss(self, name: str, replays: Sequence[_Replay], scattering: float, trusting: bool) -> StudentT:
        """Readings are trusted no more than is stated, unless they plainly scatter less."""
        if trusting:
            return StudentT(degrees=_NORMAL, least=max(scattering, 1), most=max(scattering, 1))
        least = 1.0 if self._is_stated(name, replays) and not _is_overstated(scattering) else _LEAST_ASSUMED
        return StudentT(degrees=DEGREES, least=least, most=np.inf, kinship=KINSHIP)

    def _noises(self, replays: Sequence[_Replay]) -> list[dict[str, Array]]:
        """For each batch, the standard deviation of each reading before the residuals are seen."""
        noises: list[dict[str, Array]] = [{} for _ in replays]
        for name in (*self._setup.measurements, OBJECTIVE):
            members = [(r.series[name], noise) for r, noise in zip(replays, noises, strict=True) if name in r.series]
            if not members:
                continue
            peak = float(np.median([np.abs(series.values).max() for series, _ in members])) or 1.0
            is_stated = self._is_stated(name, replays)
            for series, noise in members:
                noise[name] = np.full(len(series.values), _ASSUMED_NOISE * peak)
                if is_stated:
                    measurement = self._setup.measurements[name]
                    floor = _LEAST_NOISE if measurement.sd else _ASSUMED_NOISE * _LEAST_ASSUMED
                    noise[name] = np.fmax(measurement.deviations(series.values, series.errors), floor * peak)
        return noises


class _Replay:
    """One batch as the corrected model runs it. `errors` has the predicted less the measured readings."""

    def __init__(
        self, setup: Setup, unknowns: Unknowns, program: Program, settings: Mapping[str, ca.SX], batch: Batch
    ) -> None:
        self._batch = batch
        self.series = {name: _thinned(item) for name, item in batch.readings.items() if name in setup.measurements}
        is_told = OBJECTIVE in batch.readings and OBJECTIVE not in self.series and batch.reader.needs_objective
        end = max(batch.horizon, *(series.times[-1] for series in self.series.values()), 0.0)
        self.trajectory = program.trajectory(
            batch.operated(unknowns.model),
            end,
            {**settings, **batch.settings},
            integrands=setup.operation.integrands,
            label=batch.name,
        )
        self.errors: dict[str, ca.SX] = {}
        for name, series in self.series.items():
            errors = self.trajectory.at([unknowns.model[name]], series.times.tolist()).T - series.values
            # A reading such as "<0.1" is met by every value below it.
            self.errors[name] = errors * (errors * series.sides <= 0) if series.sides.any() else errors
        if is_told:
            told = batch.readings[OBJECTIVE]
            self.series[OBJECTIVE] = Series(told.times[-1:], told.values[-1:])
            self.errors[OBJECTIVE] = setup.operation.objective(self.trajectory) - told.values[-1]

    def outcome_misses(self, errors: Mapping[str, Array], *noises: Mapping[str, Array]) -> list[Array]:
        """Measured less fitted outcomes, and their standard deviations under each of these noises of the readings.

        All are linearized at the fitted readings, since the peak of noisy readings would lie too high.
        """
        fitted = {name: Series(item.times, item.values + errors[name]) for name, item in self.series.items()}
        reader = self._batch.reader.with_readings(fitted)
        return [-reader.change(errors), *map(reader.noises, noises)]


def _scatter(name: str, replays: Sequence[_Replay], noises: Sequence[Mapping[str, Array]]) -> float:
    """How much a quantity's neighbouring readings scatter, as a multiple of their given noise."""
    bends = [np.zeros(0)]
    for replay, noise in zip(replays, noises, strict=True):
        if name in noise:
            values = replay.series[name].values
            # Equal neighbours are an assay's floor or its last digit, and say nothing of its noise elsewhere.
            moves = np.diff(values) != 0
            bends.append((np.diff(values, 2) / noise[name][1:-1])[moves[1:] & moves[:-1]])
    return scatter(np.concatenate(bends), np.sqrt(6))


def _is_overstated(scattering: float) -> bool:
    return scattering < _PLAINLY_LESS


def _thinned(series: Series) -> Series:
    count = len(series.times)
    return series.take(np.linspace(count - 1, 0, min(count, _MOST_READINGS)).round().astype(int)[::-1])
