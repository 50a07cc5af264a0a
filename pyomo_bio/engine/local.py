"""Local searches on single shooting, from one start each."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
import scipy
from scipy.optimize import least_squares, minimize

from pyomo_bio.arrays import Array
from pyomo_bio.engine.scoring import descend_by_scoring
from pyomo_bio.engine.shooting_nlp import FEASIBLE, Point, ShootingNlp
from pyomo_bio.errors import IntegrationError, SolveError

_ROUGH_PRECISION = 1e-5
_MAX_RESTARTS = 6
_RUNAWAY = 1e12
_IDLE_EVALUATIONS = 6


class _Stalled(Exception):
    """The objective changes by no more than the integrator's noise."""


class _Path:
    """Evaluations for SciPy, whose variables are the free ones in units of `steps`."""

    def __init__(self, nlp: ShootingNlp, start: Point, steps: Array) -> None:
        self.nlp, self.start, self.steps = nlp, start, steps
        self.lower, self.upper = (bound[nlp.free] / steps for bound in (nlp.lower, nlp.upper))
        self.origin = start.z[nlp.free] / steps
        self.best = self.last = start
        self._failed: Array | None = None

    def __call__(self, y: Array, derivatives: bool = False) -> Point | None:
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
            self.last = nlp.at(np.clip(z, nlp.lower, nlp.upper), derivatives or nlp.smooth)
        except IntegrationError:
            self._failed = y.copy()
            return None
        self.best = min(self.best, self.last, key=nlp.rank)
        return self.last


def descend(nlp: ShootingNlp, z: Array, rough: bool = False) -> Point:
    """The local optimum near `z`, or the least infeasible point found."""
    point = nlp.at(z, True)
    precision = _ROUGH_PRECISION if rough else nlp.program.precision
    if not len(nlp.free):
        return point
    if nlp.program.is_likelihood and not nlp.program.constraints:
        return descend_by_scoring(nlp, point, rough)
    if nlp.is_least_squares and nlp.violation(point) <= FEASIBLE:
        # Gauss-Newton steps are far better than SLSQP's, for as long as no constraint is in their way.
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
        before, point = point, _slsqp(nlp, point, precision, rough)
        if nlp.violation(point) > FEASIBLE:
            point = _restore(nlp, point)
            if nlp.violation(point) > FEASIBLE:
                # Where the linearized limits cannot be met, SLSQP follows the objective into a dead end.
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


def _slsqp(nlp: ShootingNlp, start: Point, precision: float, rough: bool) -> Point:
    nlp.ran(f"SLSQP (SciPy {scipy.__version__})")
    steps = nlp.steps(start.z, 0.05 if rough else 1e-3)
    path = _Path(nlp, start, steps)
    size = max(nlp.objective_size(start), float(np.abs(start.derivatives()[0] * steps).max()))
    # The gradient by each of many stages is small, and SLSQP's first steps would be as small.
    size /= np.sqrt(len(steps))
    recent: list[float] = []

    def objective(y: Array) -> float:
        point = path(y)
        recent.append(point.objective / size if point else start.objective / size + 1e6 * (1 + len(recent)))
        if len(recent) >= _IDLE_EVALUATIONS and np.ptp(recent[-_IDLE_EVALUATIONS:]) < max(10 * precision, 1e-6):
            raise _Stalled
        return recent[-1]

    def rows(kind: str, chosen: Array) -> dict[str, object]:
        sizes = nlp.scales[chosen]
        return {
            "type": kind,
            "fun": lambda y: -(path(y) or start).excess[chosen] / sizes,
            "jac": lambda y: -(path(y, True) or start).derivatives()[2][chosen] * steps / sizes[:, None],
        }

    kinds = (("eq", nlp.equality), ("ineq", ~nlp.equality))
    with warnings.catch_warnings(), contextlib.suppress(_Stalled):
        warnings.simplefilter("ignore", RuntimeWarning)  # it warns of steps past a bound by a rounding error
        minimize(
            objective,
            path.origin,
            jac=lambda y: (path(y, True) or start).derivatives()[0] * steps / size,
            method="SLSQP",
            bounds=list(zip(path.lower, path.upper, strict=True)),
            constraints=[rows(kind, chosen) for kind, chosen in kinds if chosen.any()],
            options={"ftol": precision, "maxiter": 25 if rough else 60 + 3 * len(steps)},
        )

    def with_slopes(point: Point) -> Point:
        return point if point.gradient is not None else nlp.at(point.z, True)

    best, last = path.best, path.last
    behind = (last.objective - best.objective) / size
    if nlp.violation(last) <= FEASIBLE:
        # Within the noise the last point is the better: an earlier one may lean on the tolerance of a limit.
        return with_slopes(last if behind <= 1e-5 else best)
    if behind < -1e-5:  # cut off on its way: just outside the limits, and yet ahead of its last feasible point
        best = min(best, _restore(nlp, with_slopes(last)), key=nlp.rank)
    return with_slopes(best)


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
        return path(path.origin if (y == 1).all() else y + offset, True)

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
