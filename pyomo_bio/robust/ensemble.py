"""Given decisions tried on many batches: to tune a robust program, and to check its answer."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio.arrays import Array, plain
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.sweep import TOLERANCE, Sweep
from pyomo_bio.engine.verification import PATH_TOLERANCE
from pyomo_bio.errors import InputError, SolveError, finite, located, unknown, whole
from pyomo_bio.model.constraints import Constraint, as_constraints
from pyomo_bio.model.decisions import initial_values
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.trajectory import Trajectory
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import checked_seed
from pyomo_bio.probability.designs import even_normals
from pyomo_bio.uncertainty.descriptions import for_model
from pyomo_bio.uncertainty.propagation import require_finite
from pyomo_bio.uncertainty.variations import MAX_SAMPLES, Variations

SLACK = 2 * PATH_TOLERANCE  # the solver's own tolerance, and as much again for the sampled integration
_TIMES = 97
_TUNING_POINTS = 4096
_FAILURES_SEEN = 40  # the tuning sample grows until it expects this many
_MAX_PINNED = 4
_SIGNIFICANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """A limit of some `kind`: "path", "terminal" or "specification". It is to hold with `probability`, if any."""

    constraint: Constraint
    kind: str
    probability: float | None = None

    @property
    def label(self) -> str:
        where = "" if self.kind == "path" else " at the end"
        return self.constraint.text + where + (f", with probability {self.probability:g}" if self.probability else "")

    def read(self, trajectory: Trajectory, times: tuple[list[ca.SX], list[ca.SX]]) -> ca.SX:
        """The limited quantity as a column: at the end of the batch, or for a path limit at the `check_times`."""
        if self.kind != "path":
            return trajectory.final(self.constraint.quantity)
        (starts, later), quantity, system = times, [self.constraint.quantity], trajectory.recipe.system
        can_jump = system.jumps or system.output(quantity).sparsity_jac(3, 0).nnz()
        after = trajectory.at(quantity, starts if can_jump else starts[:1], Side.AFTER, exact=False)
        return ca.horzcat(after, trajectory.at(quantity, later, Side.BEFORE, exact=False)).T


def check_times(program: Program, trajectory: Trajectory) -> tuple[list[ca.SX], list[ca.SX]]:
    """The start of each segment; and times across the batch, among them the end of each segment."""
    edges, values = trajectory.edges(program.symbols, program.guess)
    later = []
    for k, share in enumerate(np.diff(values) / (values[-1] - values[0])):
        parts = max(round((_TIMES - 1) * share), 1)
        later += [edges[k] + (edges[k + 1] - edges[k]) * (j / parts) for j in range(1, parts)] + [edges[k + 1]]
    return edges[:-1], later


@dataclass(frozen=True)
class Chance:
    """How often a limit held in fresh samples, with a 95% confidence `interval`.

    For a path limit, `probability` is for the whole batch, and `pointwise` for its worst moment. Beside
    distributions, Intervals are taken at their worst corner. `excess` is the largest found; negative is inside.
    """

    limit: str
    kind: str
    asked: float | None
    probability: float
    interval: tuple[float, float]
    pointwise: float
    excess: float


@dataclass(frozen=True, eq=False)
class EnsembleCheck:
    """The objective and the limits over fresh random batches. `interval` holds the central 95% of the objective."""

    samples: int
    mean: float
    sd: float
    interval: tuple[float, float]
    limits: tuple[Chance, ...]
    specification: float | None  # the share of batches that meet all of it
    objectives: Array = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        keys = ("samples", "mean", "sd", "interval", "limits", "specification")
        return dict(plain({key: getattr(self, key) for key in keys}))

    def require_confirmed(self) -> None:
        for item in self.limits:
            held = round(item.probability * self.samples)
            if item.asked is not None and special.bdtr(held, self.samples, item.asked) < _SIGNIFICANCE:
                raise SolveError(
                    f"no verified robust solution: {item.limit!r} held in {item.probability:.2%} of {self.samples} "
                    f"fresh batches, not in {item.asked:.2%}; use more samples, or another seed"
                )


class RobustProblem:
    """An operation under uncertainty, checked."""

    def __init__(
        self,
        operation: Operation,
        uncertain: Any,
        probability: float | Mapping[Any, float] | None,
        specification: Any,
        samples: int,
        seed: int,
        threads: int | None,
    ) -> None:
        self.operation, self.threads = operation, threads
        self.tuning_points = _TUNING_POINTS
        self.samples, self.seed = whole(samples, "samples", 100, MAX_SAMPLES), checked_seed(seed)
        self.joint, self.disturbances = for_model(uncertain, operation.model, list(operation.decisions.kinds))
        with located("specification"):
            specified = operation.checked(specification)
            if any(constraint.sense == "==" for constraint in specified):
                raise InputError("an exact value has no probability; give a range with <= instead")
        with located("probability"):
            chances = _chances(probability, operation.constraints, self.samples)
        self.constraints = [
            ChanceConstraint(constraint, kind, None if constraint.sense == "==" else chances.get(constraint.text))
            for kind, constraints in (("path", operation.path), ("terminal", operation.terminal))
            for constraint in constraints
        ] + [ChanceConstraint(constraint, "specification") for constraint in specified]
        intervals = self.joint.intervals
        self.only_intervals = bool(intervals.all() and not self.disturbances)
        self.corners: list[Array] = []  # at which the intervals are pinned while the rest is sampled
        if intervals.any() and not self.only_intervals:
            if intervals.sum() > _MAX_PINNED:
                raise InputError(
                    f"beside distributions, give at most {_MAX_PINNED} intervals; use Uniform", "uncertain"
                )
            ends = zip(self.joint.lower[intervals], self.joint.upper[intervals], strict=True)
            self.corners = list(map(np.array, itertools.product(*ends)))

    def aim(self, probability: float) -> float:
        """A little more than was asked for, so that the noise of the check seldom takes it below."""
        return probability + 2 * (probability * (1 - probability) / self.samples) ** 0.5


def _chances(
    given: float | Mapping[Any, float] | None, constraints: Sequence[Constraint], samples: int
) -> dict[str, float]:
    texts = [constraint.text for constraint in constraints]
    chances = {} if given is None or isinstance(given, Mapping) else dict.fromkeys(texts, given)
    for key, value in given.items() if isinstance(given, Mapping) else ():
        for constraint in as_constraints(key):
            named = [other.text for other in constraints if other.same_as(constraint)]
            if not named:
                raise unknown("limit", constraint.text, dict.fromkeys(texts))
            chances.update(dict.fromkeys(named, value))
    for value in chances.values():
        if not 0.5 <= finite(value) < 1:
            raise InputError(f"expected a share from 0.5 to below 1, such as 0.95, not {value!r}")
        if (1 - value) * samples < 10 - 1e-6:
            raise InputError(f"{samples} samples cannot confirm {value:g}; use {10 / (1 - value):.0f} or more")
    return chances


@dataclass(frozen=True, eq=False)
class Outcomes:
    objective: Array  # (points)
    excess: dict[ChanceConstraint, Array]  # (points), at each batch's worst moment
    time_series: dict[ChanceConstraint, Array]  # the excess as (points, times)
    scales: dict[ChanceConstraint, float]

    def is_certain(self, item: ChanceConstraint) -> bool:
        """Whether the limited quantity is the same in all batches."""
        spread = max(np.ptp(self.time_series[item], axis=0).max(), np.ptp(self.excess[item]))
        return bool(spread <= PATH_TOLERANCE * self.scales[item])


class EnsembleEvaluation:
    def __init__(self, robust_problem: RobustProblem, vector: Array) -> None:
        self.robust_problem, self.vector, operation = robust_problem, vector, robust_problem.operation
        model, horizon = operation.applied(vector)
        self.batch = Variations(model, horizon, robust_problem.joint, robust_problem.disturbances, operation.integrands)
        trajectory, times = self.batch.trajectory, np.linspace(0, horizon, _TIMES).tolist()
        columns = [operation.objective(trajectory)]
        for item in robust_problem.constraints:
            values = trajectory.at([item.constraint.quantity], times if item.kind == "path" else [horizon])
            columns.append(item.constraint.excess(values.T))
        self.nominal_scales = {
            item: operation.scaled(item.constraint, vector).known_scale for item in robust_problem.constraints
        }
        self._stops = np.cumsum([column.numel() for column in columns])
        watched = [constraint.excess(constraint.quantity) for constraint in operation.path]
        self._sweep = Sweep(
            self.batch.program, ca.vertcat(*columns), TOLERANCE, robust_problem.threads, operation.integrands, watched
        )

    def run(self, points: Array) -> Outcomes:
        values, constraints = self._sweep(points), self.robust_problem.constraints
        require_finite(values, points, self.robust_problem.joint.names)
        objective, *time_series, peaks = np.split(values, self._stops, axis=1)
        worst = [part.max(axis=1) for part in time_series]
        for index, peak in enumerate(peaks.T):  # the path limits come first
            worst[index] = np.maximum(worst[index], peak)
        excesses = dict(zip(constraints, time_series, strict=True))
        return Outcomes(
            objective=objective[:, 0],
            excess=dict(zip(constraints, worst, strict=True)),
            time_series=excesses,
            scales={item: self._scale(item, excess) for item, excess in excesses.items()},
        )

    def _scale(self, item: ChanceConstraint, excess: Array) -> float:
        """The sides' peak is taken in the nominal batch. They may be zero there, so the sampled batches count too."""
        return item.constraint.scaled_to(self.nominal_scales[item], excess).scale

    @cached_property
    def nominal(self) -> Outcomes:
        """Of the one batch that has the model's own values."""
        model, horizon = self.robust_problem.operation.applied(self.vector)
        point = np.zeros((1, self.batch.size))
        for index, name in enumerate(self.robust_problem.joint.names):
            value = model.value_of(name)
            point[0, index] = value if isinstance(value, float) else initial_values(model, horizon)[name]
        return self.run(point)

    @cached_property
    def tuning_normals(self) -> Array:
        """(points, variables): an even sample that is the same for all decisions."""
        robust_problem = self.robust_problem
        rarest = min([1 - item.probability for item in robust_problem.constraints if item.probability], default=1)
        count = 2 ** int(np.ceil(np.log2(max(robust_problem.tuning_points, _FAILURES_SEEN / rarest))))
        return even_normals(count, self.batch.size, robust_problem.seed)

    @cached_property
    def tuning(self) -> list[Outcomes]:
        """Outcomes on that sample; then again at each corner."""
        return self._with_corners(self.tuning_normals)

    def quantile(self, item: ChanceConstraint, share: float) -> float:
        """The excess that this share of the batches stays below."""
        return max(float(np.quantile(outcomes.excess[item], share)) for outcomes in self.tuning)

    def share(self, item: ChanceConstraint, excess: float = 0.0) -> float:
        """The share of the batches in which a limit holds, or is passed by at most `excess`; kept off 0 and 1."""
        slack = excess + SLACK / 2 * self.tuning[0].scales[item]
        held = min(int(np.sum(outcomes.excess[item] <= slack)) for outcomes in self.tuning)
        return (held + 0.5) / (len(self.tuning[0].objective) + 1)

    def check(self) -> EnsembleCheck:
        robust_problem = self.robust_problem
        random = np.random.default_rng([robust_problem.seed, 1])  # a stream that no tuning has seen
        sampled = self._with_corners(random.standard_normal((robust_problem.samples, self.batch.size)))
        chances, specified = [], []
        for item in robust_problem.constraints:
            slack = SLACK * sampled[0].scales[item]
            distance = np.abs if item.constraint.sense == "==" else np.asarray
            cases = sampled[:1] if item.kind == "specification" else sampled
            count = min(int(np.sum(distance(case.excess[item]) <= slack)) for case in cases)
            pointwise = min(float(np.mean(distance(case.time_series[item]) <= slack, axis=0).min()) for case in cases)
            excess = max(float(distance(case.excess[item]).max()) for case in cases)
            share, interval = count / robust_problem.samples, _confidence(count, robust_problem.samples)
            chances.append(
                Chance(item.constraint.text, item.kind, item.probability, share, interval, pointwise, excess)
            )
            if item.kind == "specification":
                specified.append(sampled[0].excess[item] <= slack)
        objectives = sampled[0].objective
        lower, upper = np.quantile(objectives, [0.025, 0.975]).tolist()
        met = float(np.all(specified, axis=0).mean()) if specified else None
        mean, sd = float(objectives.mean()), float(objectives.std(ddof=1))
        return EnsembleCheck(robust_problem.samples, mean, sd, (lower, upper), tuple(chances), met, objectives.copy())

    def _with_corners(self, normals: Array) -> list[Outcomes]:
        points = self.batch.from_normal(normals)
        results = [self.run(points)]
        for corner in self.robust_problem.corners if self.robust_problem.constraints else ():
            points[:, np.flatnonzero(self.robust_problem.joint.intervals)] = corner
            results.append(self.run(points))
        return results


def _confidence(held: int, count: int) -> tuple[float, float]:
    """The Clopper-Pearson interval."""
    lower = special.betaincinv(held, count - held + 1, 0.025) if held else 0.0
    upper = special.betaincinv(held + 1, count - held, 0.975) if held < count else 1.0
    return float(lower), float(upper)
