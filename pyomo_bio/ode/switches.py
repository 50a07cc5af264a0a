"""Where a batch passes a kink of `min`, `max` or `abs` in its rates."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.model import smoothing
from pyomo_bio.model.system import System
from pyomo_bio.numeric import NumericFunction

_NOISE = 1e-6  # of a distance's largest magnitude: nearer to the kink than this, its sign is the integrator's error
_TOGETHER = 1e-5  # of a segment: switches that are closer to each other, or to a stop, share its edge


def distances(system: System) -> ca.Function:
    """For (fraction, x, q) in one vector, the differences whose signs decide the kinks."""
    if "distances" not in system.cache:
        arguments = system.smooth_segment_rate.sx_in()
        vector = ca.vertcat(*arguments)
        rate = ca.Function("rate", [vector], [system.smooth_segment_rate(*arguments)])
        system.cache["distances"] = ca.Function("distances", [vector], [smoothing.distances(rate, vector)])
    return system.cache["distances"]


def switches(system: System, segment: Array, points: Array, stops: list[Array]) -> list[dict[float, int]]:
    """For each segment, the fractions at which a distance changes its sign, and which one.

    points: (points, fraction + x + q) in order of time, each in its `segment`. stops: the edges that each has already.
    """
    values = NumericFunction(distances(system).map(len(points)))(points.ravel())[0].reshape(len(points), -1)
    found: list[dict[float, int]] = [{} for _ in stops]
    for kink, course in enumerate(values.T):
        clear = np.flatnonzero(np.abs(course) > _NOISE * np.fmax.reduce(np.abs(course)))
        before, after = clear[:-1], clear[1:]
        # A course that lingers on the kink has no definite moment at which it passes.
        passes = (course[before] * course[after] < 0) & (segment[before] == segment[after]) & (after - before <= 4)
        for first, last in zip(before[passes], after[passes], strict=True):
            share = course[first] / (course[first] - course[last])
            fraction, own = float(points[first, 0] + share * (points[last, 0] - points[first, 0])), segment[first]
            if np.abs(np.append(stops[own], list(found[own])) - fraction).min() > _TOGETHER:
                found[own][fraction] = kink
    return found
