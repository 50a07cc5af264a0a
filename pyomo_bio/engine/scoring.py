"""The local search of a likelihood: Fisher scoring within a trust region and the bounds.

The objective is -2 log likelihood, so its changes have an absolute meaning. Its gradient is exact. Its curvature is
taken from the program's residuals as in Gauss-Newton, and what that misses is learnt from the steps, as in NL2SOL
(Dennis, Gay and Welsch 1981).
"""

from __future__ import annotations

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.errors import IntegrationError

_FIRST_RADIUS = 1.0  # in natural steps: a factor of e on a log scale
_LARGEST_RADIUS = 5.0
_SMALLEST_RADIUS = 1e-9
_ROUGH_GAIN = 1e-3  # far below the 1 that a standard error is worth
_FINAL_GAIN = 1e-7
_ROUGH_STEPS = 200
_FINAL_STEPS = 1000
_PATIENCE = 3  # steps in a row that must gain next to nothing


def descend_by_scoring(nlp: ShootingNlp, start: Point, rough: bool) -> Point:
    """The local optimum near `start`, which has derivatives. The program has no constraints but its bounds."""
    nlp.ran("trust-region Fisher scoring")
    free, point, radius = nlp.free, start, _FIRST_RADIUS
    enough = _ROUGH_GAIN if rough else _FINAL_GAIN
    missing = np.zeros((len(free), len(free)))  # the curvature that Gauss-Newton leaves out
    use_missing, idle = False, 0
    for _ in range(_ROUGH_STEPS if rough else _FINAL_STEPS):
        gradient, jacobian, _ = point.derivatives()
        steps = nlp.steps(point.z)
        curvature = 2 * jacobian.T @ jacobian
        model = curvature + missing if use_missing else curvature
        room = ((bound[free] - point.z[free]) / steps for bound in (nlp.lower, nlp.upper))
        scaled = _bounded_step(gradient * steps, model * np.outer(steps, steps), radius, *room)
        step, length = scaled * steps, float(np.linalg.norm(scaled))
        promised = -(gradient @ step + step @ model @ step / 2)
        if not promised > enough / 10 and length < 0.9 * radius and not use_missing:
            break
        trial = _tried(nlp, point, step) if promised > 0 else None
        gain = point.objective - trial.objective if trial else -np.inf
        if trial:
            plain = -(gradient @ step + step @ curvature @ step / 2)
            use_missing = abs(plain - step @ missing @ step / 2 - gain) < abs(plain - gain)
        else:
            use_missing = False
        if trial and gain > 0:
            missing = _learnt(missing, step, point, trial)
            point, idle = trial, idle + 1 if gain < enough else 0
        if gain < 0.25 * promised or not trial:
            radius = min(radius, length or radius) * (0.5 if gain > 0 else 0.25)
        elif gain > 0.75 * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if idle >= _PATIENCE or radius < _SMALLEST_RADIUS or (gain <= 0 < promised < enough / 10):
            break
    return point


def _tried(nlp: ShootingNlp, point: Point, step: Array) -> Point | None:
    z = point.z.copy()
    z[nlp.free] += step
    try:
        return nlp.at(np.clip(z, nlp.lower, nlp.upper), True)
    except IntegrationError:
        return None


def _learnt(missing: Array, step: Array, before: Point, after: Point) -> Array:
    """The secant update that makes the whole curvature explain the gradient's change."""
    jacobian = after.derivatives()[1]
    change = after.derivatives()[0] - before.derivatives()[0]
    wanted = change - 2 * jacobian.T @ (jacobian @ step)
    along, known = change @ step, step @ missing @ step
    if not along > 0:
        return missing
    if known:  # what was learnt far away must fade
        missing = missing * min(1.0, abs(step @ wanted / known))
    error = wanted - missing @ step
    update = np.outer(error, change) / along
    return np.asarray(missing + update + update.T - np.outer(change, change) * (error @ step) / along**2)


def _bounded_step(gradient: Array, curvature: Array, radius: float, lower: Array, upper: Array) -> Array:
    """A step within the radius and the bounds. Each variable that runs into its bound is held there."""
    step = np.zeros(len(gradient))
    moving = ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
    while moving.any():
        slope = (gradient + curvature[:, ~moving] @ step[~moving])[moving]
        left = max(radius**2 - float(step[~moving] @ step[~moving]), 0.0) ** 0.5
        target = step.copy()
        target[moving] = _ball_step(slope, curvature[np.ix_(moving, moving)], left)
        outside = (target < lower) | (target > upper)
        if not outside.any():
            return target
        ends = np.clip(target, lower, upper)
        shares = np.where(outside, (ends - step) / np.where(outside, target - step, 1), np.inf)
        first = int(np.argmin(shares))
        step = np.clip(step + shares[first] * (target - step), lower, upper)
        step[first], moving[first] = ends[first], False
    return step


def _ball_step(gradient: Array, curvature: Array, radius: float) -> Array:
    """The minimum of a quadratic within a ball, by Newton's method on the damping (Moré and Sorensen 1983)."""
    if not radius or not gradient.any():
        return np.zeros(len(gradient))
    values, vectors = np.linalg.eigh(curvature)
    parts = vectors.T @ gradient
    values = values - min(values[0], 0.0)
    damping = max(1e-14 * values[-1], 1e-8 * np.abs(parts).max() / radius * (values[-1] == 0), 1e-100)
    for _ in range(50):
        step = parts / (values + damping)
        length = np.linalg.norm(step)
        if length <= 1.02 * radius:
            break
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (values + damping))
    return np.asarray(-vectors @ step)
