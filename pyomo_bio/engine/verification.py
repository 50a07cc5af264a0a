"""The check: a tighter, independent integration of a point, with path limits examined on a dense grid."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.landscape import Landscape, Point
from pyomo_bio.engine.program import PathLimit
from pyomo_bio.model.limits import Limit
from pyomo_bio.numeric import numeric
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.trajectory import Trajectory

POINT_TOLERANCE = 1e-5  # violations that pass, as shares of a limit's size
PATH_TOLERANCE = 1e-4
_DENSE_PER_BATCH = 2048
_DENSE_PER_SEGMENT = 16


@dataclass(frozen=True, eq=False)
class Check:
    point: Point
    worst: dict[str, float]  # each constraint's largest excess, in physical units
    violation: float  # the largest, as a share of its limit's size
    broken: list[str]
    peaks: list[tuple[PathLimit, list[ca.SX]]]  # times at which path limits need to be checked too

    def add_peaks(self, landscape: Landscape) -> None:
        for path, times in self.peaks:
            path.check_at(times, Side.BEFORE)
        landscape.rebuild()


def dense_course(trajectory: Trajectory, limit: Limit, symbols: ca.SX, z: Array) -> tuple[Array, Array]:
    """A limited quantity's values, at places that are a segment's number plus a fraction of it.

    The places crowd after each edge, where a bolus or a switch may start a short transient, and around each
    sharp peak. They come as an array (places, 2), in order.
    """
    edges = trajectory.edges(symbols, z)[1]

    def read(places: Array) -> Array:
        segments, fractions = places[:, 0].astype(int), places[:, 1]
        times = edges[segments] + fractions * np.diff(edges)[segments]
        sides = np.where(fractions == 0, Side.AFTER, Side.BEFORE)
        return np.asarray(trajectory.read([limit.quantity], symbols, z, times, sides)[0])

    parts = []
    for segment, share in enumerate(np.diff(edges) / (edges[-1] - edges[0])):
        count = max(_DENSE_PER_SEGMENT, 2 ** round(np.log2(max(_DENSE_PER_BATCH * share, 1))))
        fractions = np.concatenate([[0], 0.5 ** np.arange(6, 0, -1), np.arange(1, count + 1)]) / count
        parts.append(np.column_stack([np.full(len(fractions), segment), fractions]))
    places = np.vstack(parts)
    values = read(places)
    excess, size = limit.excess(values), abs(limit.bound) or np.abs(values).max()
    drop = excess[1:-1] - np.minimum(excess[:-2], excess[2:])
    sharp = _is_peak(excess)[1:-1] & (places[:-2, 0] == places[2:, 0]) & (drop > PATH_TOLERANCE * size)
    sharp &= excess[1:-1] + drop >= min(excess.max(), 0)
    if not sharp.any():
        return places, values
    closer = np.vstack([np.linspace(places[i], places[i + 2], 66)[1:-1] for i in np.flatnonzero(sharp)])
    places, values = np.vstack([places, closer]), np.concatenate([values, read(closer)])
    order = np.lexsort(places.T[::-1])
    return places[order], values[order]


def _is_peak(values: Array) -> Array:
    padded = np.pad(values, 1, constant_values=-np.inf)
    return np.asarray((values > padded[:-2]) & (values >= padded[2:]))


def verify(landscape: Landscape, z: Array) -> Check:
    program = landscape.program
    point = landscape.checked(z)
    paths = {id(path.constraint): path for path in program.paths}
    worst: dict[str, float] = {}
    broken, peaks, violation = [], [], 0.0
    for index, constraint in enumerate(program.constraints):
        rows = landscape.owner == index
        size, excess = landscape.sizes[rows][0], point.excess[rows]
        largest = excess[np.argmax(np.abs(excess) if constraint.equality else excess)]
        path = paths.get(id(constraint))
        if path:
            between, times = _between(path, program.symbols, z, size)
            largest = max(between, largest)
            peaks += [(path, times)] * bool(times)
        worst[constraint.name] = float(max(largest, worst.get(constraint.name, -np.inf)))
        share = (abs(largest) if constraint.equality else largest) / size
        violation = max(violation, float(share))
        if not share <= (PATH_TOLERANCE if path else POINT_TOLERANCE):
            broken.append(constraint.name)
    return Check(point, worst, violation, broken, peaks)


def _between(path: PathLimit, symbols: ca.SX, z: Array, size: float) -> tuple[float, list[ca.SX]]:
    """The largest excess on the dense grid, and the times of the peaks that come near to failing."""
    edges = path.trajectory.edges(symbols, z)[0]
    places, values = dense_course(path.trajectory, path.limit, symbols, z)
    excess = path.limit.excess(values) + numeric([symbols], [ca.densify(path.margin)])(z)[0]
    peaks = places[_is_peak(excess) & (excess > PATH_TOLERANCE * size / 3)].tolist()
    times = [edges[int(k)] + (edges[int(k) + 1] - edges[int(k)]) * fraction for k, fraction in peaks]
    return float(excess.max()), times
