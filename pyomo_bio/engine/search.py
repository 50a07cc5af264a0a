"""The search phase: screen scattered points, descend from the most promising, and polish the best."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.explore import Ends
from pyomo_bio.engine.local import descend
from pyomo_bio.engine.program import Program, Variables
from pyomo_bio.engine.reweighted import descend_reweighted
from pyomo_bio.engine.shooting_nlp import FEASIBLE, LEAST_SIZE, Point, ShootingNlp
from pyomo_bio.errors import InfeasibleError, IntegrationError
from pyomo_bio.ode.sampler import SURVEY_TOLERANCE
from pyomo_bio.options import SolverOptions

_SCREENED_PER_START = 8
_SURVEY_STARTS = 20  # so many repay the loading of the quick integrator, and can spare the hardest
_SCREENING_SHARE = 0.25  # of the time limit: on a large model a survey must leave time for its descents
_DECADES = 3  # how far below its upper bound a positive variable is scattered
_HOPS = 6  # each moves the profiles by a stage; a longer way is the global search's to find
_PLATEAU = 1  # hops in a row that may gain nothing
_SAME_OPTIMUM = 1e-4  # of the objective's size: rough descents into one basin end about this far apart
_STEPPING_STONE = 1e-3  # of the same: an optimum so near to the best may have a better one beside it


class Guide(Protocol):
    """A global search that leads the descents, and goes on only if they find several optima."""

    starts: list[Array]  # as vectors `z`, the best first

    def go_on(self) -> list[Array]:
        """Further starts, from a longer search."""

    def neighbour(self, z: Array, direction: int) -> Array:
        """A start in the basin that is likely to lie next to an optimum, on the side 1 or -1."""

    def begun_earlier(self, z: Array) -> Array | None:
        """Another such start, in which the feeds that begin late begin earlier; None if none does."""


def search(
    nlp: ShootingNlp,
    options: SolverOptions,
    seed: int,
    hints: Sequence[Array] = (),
    guide: Guide | None = None,
    precision: float = 0.0,
) -> Point:
    """The best local optimum found, or else the point that comes nearest to the limits."""
    starts, hints = options.starts, [*(guide.starts if guide else ()), *hints]
    if nlp.program.learns_weights:  # sums of squares under different weights cannot be compared
        best = descend_reweighted(nlp, nlp.program.guess)
        if not nlp.program.constraints:
            return best
    elif starts == 1 and not hints:
        best = _choose(nlp, starts, seed, hints)[0]
    else:
        nlp.is_survey = starts >= _SURVEY_STARTS and _can_survey(nlp)
        with nlp.roughly(screening=True):
            chosen = _choose(nlp, starts, seed, hints)
        with nlp.roughly():
            nlp.measure_scales(chosen[0], chosen[1:])
        ends = Ends(nlp, options.workers)
        ends.descend_from([point.z for point in chosen])
        if guide and ends.spread > _SAME_OPTIMUM:
            ends.descend_from(guide.go_on())
            _try_neighbours(ends, guide)
        best = nlp.at(ends.best, True)
        if guide and precision and ends.spread <= _SAME_OPTIMUM:  # so tame a problem is Newton's method's to finish
            nlp.measure_scales(best)
            return best
    nlp.measure_scales(best)
    return descend(nlp, best.z, precision=precision)


def _try_neighbours(ends: Ends, guide: Guide) -> None:
    for direction in (1, -1):
        _hop(ends, guide, ends.best, direction)
    # The stage in which a feed begins makes optima of its own, and shifting whole profiles leads to none of them.
    start = guide.begun_earlier(ends.best)
    if start is not None and (reached := ends.descend_to_another(start, _STEPPING_STONE)) is not None:
        for direction in (1, -1):
            _hop(ends, guide, reached, direction)


def _hop(ends: Ends, guide: Guide, z: Array, direction: int) -> None:
    """Go from one optimum to the next for as long as that gains, and a little way across a plateau."""
    idle = 0
    for _ in range(_HOPS):
        before = ends.objective
        reached = ends.descend_to_another(guide.neighbour(z, direction), _SAME_OPTIMUM)
        idle = 0 if ends.objective < before else idle + 1
        if reached is None or idle > _PLATEAU:
            return
        z = reached


def _can_survey(nlp: ShootingNlp) -> bool:
    """Whether the quick integrator suits the model, as far as a few points tell."""
    for z in (nlp.program.guess, *scatter(nlp.program, _SCREENED_PER_START, 0)):
        with contextlib.suppress(IntegrationError):
            nlp.evaluate(z, tolerance=SURVEY_TOLERANCE)
            return True
    return False


def require_feasible(nlp: ShootingNlp, point: Point) -> None:
    violations = nlp.violations(point)
    if violations.max(initial=0) <= FEASIBLE:
        return
    misses = []
    for index, block in enumerate(nlp.program.constraints):
        rows = np.flatnonzero((nlp.owner == index) & (violations > FEASIBLE))
        if len(rows):
            excess = point.excess[rows[np.argmax(violations[rows])]]
            how = f"misses it by {abs(excess):.4g}"
            if block.constraint:
                how = f"reaches {block.constraint.shown_value(excess):.6g}"
            misses.append(f"{block.name!r} (the nearest point found {how})")
    raise InfeasibleError(
        f"{nlp.program.name} cannot meet the limit {' together with '.join(misses[:5])}; "
        "relax the limit, or widen the bounds of what may vary"
    )


def _choose(nlp: ShootingNlp, starts: int, seed: int, hints: Sequence[Array]) -> list[Point]:
    """The hints, the guess, and the best of the scattered points."""
    program = nlp.program
    failures: list[IntegrationError] = []

    def evaluated(points: Sequence[Array], derivatives: bool = False) -> list[Point]:
        results: list[Point] = []
        for z in points:
            if nlp.is_survey and results and nlp.budget.left < (1 - _SCREENING_SHARE) * nlp.budget.seconds:
                break
            try:
                results.append(nlp.at(z, derivatives))
            except IntegrationError as error:
                failures.append(error)
        return results

    chosen = evaluated([*hints, program.guess], starts == 1 and not hints)
    pool = evaluated(scatter(program, _SCREENED_PER_START * (starts - 1), seed) if len(nlp.free) else [])
    if not chosen and not pool:
        raise failures[len(hints)]
    nlp.least_objective_size = LEAST_SIZE * float(np.quantile([abs(p.objective) for p in chosen + pool], 0.25))
    # Points that break a limit may lie in the best basin, so the objective alone picks every third.
    by_merit = iter(sorted(pool, key=nlp.rank))  # a point that was passed over once stays too near
    by_objective = iter(sorted(pool, key=lambda point: point.objective))
    wanted = len(hints) + starts
    for turn in range(starts):
        for point in by_objective if turn % 3 == 2 else by_merit:
            if len(chosen) < wanted and not _is_near(point.z, [other.z for other in chosen]):
                chosen.append(point)
                break
    return chosen


def _is_near(z: Array, others: Sequence[Array]) -> bool:
    rows = np.reshape(others, (len(others), len(z)))
    return bool((np.abs(z - rows) <= 0.2 * np.maximum(np.abs(z), np.abs(rows))).all(axis=1).any())


def scatter(program: Program, count: int, seed: int) -> list[Array]:
    """A Latin hypercube of starts. A profile is a level or a ramp, as real feeds are, and never noise."""
    random = np.random.default_rng(seed)
    drawn = {}
    for name, group in program.groups.items():
        first, last = ((random.permutation(count) + random.random(count)) / max(count, 1) for _ in range(2))
        last = np.where(random.random(count) < 0.5, first, last)
        shares = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, len(group.guess))
        drawn[name] = [_spread(group, share, geometric=index % 2 == 1) for index, share in enumerate(shares)]
    return [program.point({name: values[index] for name, values in drawn.items()}) for index in range(count)]


def _spread(group: Variables, share: Array, geometric: bool) -> Array:
    """Values at shares of the group's range, on a linear or, where the signs allow, a geometric scale."""
    guess = group.guess
    if np.isfinite(group.scatter_factor) and (guess != 0).all():
        scatter_factor = group.scatter_factor ** (3 if geometric else 1)  # a guess may be off by orders of magnitude
        ends = np.clip([guess / scatter_factor, guess * scatter_factor], group.lower, group.upper)
        return np.asarray(ends[0] * (ends[1] / ends[0]) ** share)
    lower = np.where(np.isfinite(group.lower), group.lower, guess - 3 * group.scale)
    upper = np.where(np.isfinite(group.upper), group.upper, guess + 3 * group.scale)
    if (geometric or group.log) and (lower >= 0).all() and (upper > 0).all():
        lower = np.maximum(lower, upper / 10**_DECADES)
        return np.asarray(lower * (upper / lower) ** share)
    return np.asarray(lower + (upper - lower) * share)
