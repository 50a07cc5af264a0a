"""Local searches on single shooting, from one start each."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy
from scipy.optimize import least_squares

from pyomo_bio.arrays import Array
from pyomo_bio.engine.scoring import descend_by_scoring
from pyomo_bio.engine.shooting_nlp import FEASIBLE, Point, ShootingNlp
from pyomo_bio.engine.sqp import descend_by_sqp
from pyomo_bio.errors import IntegrationError, SolveError

_ROUGH_PRECISION = 1e-5
_MAX_RESTARTS = 6
_RUNAWAY = 1e12
_ROUGH_ITERATIONS = 30
# A variable's natural step where its whole group is near zero, as a share of its scale.
_LEAST_STEP = 1e-3
_LEAST_ROUGH_STEP = 0.05


class _Stalled(Exception):
    """The objective changes by no more than the integrator's noise."""


class _Path:
    """Evaluations for SciPy, whose variables are the free ones in units of `steps`."""

    def __init__(self, nlp: ShootingNlp, start: Point, steps: Array) -> None:
        self.nlp, self.start, self.steps = nlp, start, steps
        self.lower, self.upper = (bound[nlp.free] / steps for bound in (nlp.lower, nlp.upper))
        self.origin = start.z[nlp.free] / steps
        self._failed: Array | None = None

    def __call__(self, y: Array) -> Point | None:
        """The point, or None where the model cannot be integrated; the solver then takes a shorter step."""
        nlp = self.nlp
        if np.array_equal(y, self.origin):
            return self.start
        if not np.isfinite(y).all() or (self._failed is not None and np.array_equal(y, self._failed)):
            return None
        z = self.start.z.copy()
        z[nlp.free] = y * self.steps
        try:
            # Most trial points are accepted, and exact sensitivities cost less than a second integration.
            return nlp.at(np.clip(z, nlp.lower, nlp.upper), True)
        except IntegrationError:
            self._failed = y.copy()
            return None


def descend(nlp: ShootingNlp, z: Array, rough: bool = False, precision: float = 0.0) -> Point:
    """The local optimum near `z`, or the least infeasible point found.

    precision: a coarser one than the program's, where another solver will finish the work.
    """
    point = nlp.at(z, True)
    precision = _ROUGH_PRECISION if rough else max(precision, nlp.program.precision)
    if not len(nlp.free):
        return point
    if nlp.program.is_likelihood and not nlp.program.constraints:
        return descend_by_scoring(nlp, point, rough)
    if nlp.is_least_squares and nlp.violation(point) <= FEASIBLE:
        # Gauss-Newton steps are far better than quasi-Newton ones, for as long as no constraint is in their way.
        free = _trust_region(
            nlp,
            point,
            lambda p: (p.residuals, p.derivatives()[1]),
            precision,
            stop=lambda p: nlp.violation(p) > FEASIBLE,
            floor=nlp.program.least_objective_size,
        )
        if nlp.violation(free) <= FEASIBLE:
            return free
    for _ in range(2 if rough else _MAX_RESTARTS):
        steps = nlp.steps(point.z, _LEAST_ROUGH_STEP if rough else _LEAST_STEP)
        iterations = _ROUGH_ITERATIONS if rough else 60 + 3 * len(steps)
        before, point = point, descend_by_sqp(nlp, point, steps, precision, iterations)
        if nlp.violation(point) > FEASIBLE:
            point = _restore(nlp, point)
            if nlp.violation(point) > FEASIBLE:
                # Where the linearized limits cannot be met, the search may follow the objective into a dead end.
                point = min(point, _restore(nlp, before), key=nlp.rank)
            if nlp.violation(point) > FEASIBLE:
                break
            continue
        if np.abs(point.z).max() > _RUNAWAY:
            name = max(nlp.program.slices.items(), key=lambda item: np.abs(point.z[item[1]]).max())[0]
            raise SolveError(f"the objective improves without end as {name!r} grows; give it bounds")
        gain = abs(before.objective - point.objective) / nlp.objective_size(point)
        if gain <= 1e3 * precision or nlp.stationarity(point)[0] <= 3 * precision**0.5:
            break
    return point


def _restore(nlp: ShootingNlp, start: Point) -> Point:
    """Reduce the violations alone."""

    def violations(point: Point) -> tuple[Array, Array]:
        weights = (nlp.equality | (point.excess > 0)) / nlp.scales
        excess = point.excess + FEASIBLE * nlp.scales * ~nlp.equality  # aim inside, past the noise
        return weights * excess, weights[:, None] * point.derivatives()[2]

    return _trust_region(nlp, start, violations, 1e-6, stop=lambda p: nlp.violation(p) <= FEASIBLE / 10)


def _trust_region(
    nlp: ShootingNlp,
    start: Point,
    terms: Callable[[Point], tuple[Array, Array]],
    precision: float,
    stop: Callable[[Point], bool],
    floor: float = 0.0,
) -> Point:
    """Minimize a sum of squares within the bounds. `terms` gives its residuals and their Jacobian."""
    nlp.ran(f"trust-region least squares (SciPy {scipy.__version__})")
    steps = nlp.steps(start.z)
    path = _Path(nlp, start, steps)
    first, slopes = terms(start)
    size = float(np.linalg.norm(first))
    if not size or not slopes.any():
        return start
    # SciPy takes its first radius from the size of the start, so the start is moved to ones.
    offset = path.origin - 1
    accepted = start

    def point_at(y: Array) -> Point | None:
        return path(path.origin if (y == 1).all() else y + offset)

    def residuals(y: Array) -> Array:
        point = point_at(y)
        return terms(point)[0] / size if point else np.full(len(first), 1e6)

    def jacobian(y: Array) -> Array:  # asked for at accepted points only
        nonlocal accepted
        accepted = point_at(y) or accepted
        values, slopes = terms(accepted)
        slopes = slopes * steps
        # A Gauss-Newton step that promises nothing is not worth an integration.
        step = np.linalg.lstsq(slopes, values, rcond=1e-10)[0]
        if (
            stop(accepted)
            or np.sum((slopes @ step) ** 2) <= precision * max(float(values @ values), floor)
            or np.abs(step).max() < 1e-7
        ):
            raise _Stalled
        return np.asarray(slopes / size)

    with np.errstate(all="ignore"), contextlib.suppress(_Stalled):
        least_squares(
            residuals,
            np.ones(len(steps)),
            jac=jacobian,
            bounds=(np.minimum(path.lower - offset, 1), np.maximum(path.upper - offset, 1)),
            ftol=precision,
            xtol=max(precision, 1e-7),
            gtol=1e-15,
            max_nfev=100 + 10 * len(steps),
        )
    return accepted
