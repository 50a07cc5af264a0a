"""The check: a tighter, independent integration of a point, with path constraints examined on a dense grid."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import PathConstraint
from pyomo_bio.engine.shooting_nlp import Point, ShootingNlp
from pyomo_bio.model.constraints import FEASIBILITY_TOLERANCE, Constraint
from pyomo_bio.numeric import numeric
from pyomo_bio.ode.layout import Side
from pyomo_bio.ode.trajectory import Trajectory

# The violations that pass, as shares of a constraint's scale.
POINT_TOLERANCE = FEASIBILITY_TOLERANCE / 10
PATH_TOLERANCE = FEASIBILITY_TOLERANCE
_NEARLY_FAILING = PATH_TOLERANCE / 3  # a peak this high gets a row of its own, lest the next solve lift it over
_DENSE_PER_BATCH = 2048  # some twenty looks between two of a program's own check times
_DENSE_PER_SEGMENT = 16
_HALVINGS = 6  # of the first interval after an edge, where a bolus or a switch may start a short transient
_LOOKS_PER_PEAK = 64


@dataclass(frozen=True, eq=False)
class PointCheck:
    point: Point
    worst: dict[str, float]  # each constraint's largest excess, in physical units
    largest: list[float]  # the same in order, since some may share a name
    violation: float  # the largest, as a share of its constraint's scale
    broken: list[str]
    peaks: list[tuple[PathConstraint, list[ca.SX]]]  # times at which path constraints need to be checked too

    def add_peaks(self, nlp: ShootingNlp) -> None:
        for path, times in self.peaks:
            path.check_at(times, Side.BEFORE)
        nlp.rebuild()


@dataclass(frozen=True, eq=False)
class DenseSeries:
    """A constraint's quantity along a batch, in order of time."""

    places: Array  # (places, 2): a segment's number, and a fraction of that segment
    values: Array  # (places)
    constraint: Constraint  # with the scale that it has in this batch


def dense_series(trajectory: Trajectory, constraint: Constraint, symbols: ca.SX, z: Array) -> DenseSeries:
    """Look at a constraint closely. The places crowd after each edge, and around each sharp peak."""
    edges = trajectory.edges(symbols, z)[1]

    def read(expressions: list[object], places: Array) -> Array:
        segments = places[:, 0].astype(int)
        fractions = places[:, 1]
        times = edges[segments] + fractions * np.diff(edges)[segments]
        sides = np.where(fractions == 0, Side.AFTER, Side.BEFORE)
        return np.asarray(trajectory.read(expressions, symbols, z, times, sides))

    places = _dense_places(edges)
    if constraint.known_scale:
        values = read([constraint.quantity], places)[0]
    else:
        values, *side_values = read([constraint.quantity, *constraint.sides], places)
        constraint = constraint.scaled_to(*side_values)
    sharp = _sharp_peaks(places, constraint.excess(values) / constraint.scale)
    if not len(sharp):
        return DenseSeries(places, values, constraint)
    closer = np.vstack([np.linspace(places[i - 1], places[i + 1], _LOOKS_PER_PEAK + 2)[1:-1] for i in sharp])
    places = np.vstack([places, closer])
    values = np.concatenate([values, read([constraint.quantity], closer)[0]])
    order = np.lexsort(places.T[::-1])
    return DenseSeries(places[order], values[order], constraint)


def _dense_places(edges: Array) -> Array:
    shares = np.diff(edges) / (edges[-1] - edges[0])
    counts = np.maximum(2 ** np.round(np.log2(np.maximum(_DENSE_PER_BATCH * shares, 1))), _DENSE_PER_SEGMENT).tolist()
    early = 0.5 ** np.arange(_HALVINGS, 0, -1)
    by_count = {count: np.concatenate([[0], early, np.arange(1, count + 1)]) / count for count in set(counts)}
    fractions = [by_count[count] for count in counts]
    return np.column_stack([np.repeat(np.arange(len(counts)), list(map(len, fractions))), np.concatenate(fractions)])


def _sharp_peaks(places: Array, relative_excess: Array) -> Array:
    """The indices of the peaks whose true top, between two places, could be the worst or pass the bound."""
    inner = relative_excess[1:-1]
    drop = inner - np.minimum(relative_excess[:-2], relative_excess[2:])
    within_a_segment = places[:-2, 0] == places[2:, 0]
    could_matter = inner + drop >= min(relative_excess.max(), 0)
    sharp = _is_peak(relative_excess)[1:-1] & within_a_segment & (drop > PATH_TOLERANCE) & could_matter
    return np.flatnonzero(sharp) + 1


def _is_peak(values: Array) -> Array:
    padded = np.pad(values, 1, constant_values=-np.inf)
    return np.asarray((values > padded[:-2]) & (values >= padded[2:]))


def verify(nlp: ShootingNlp, z: Array) -> PointCheck:
    """Integrate the point `z` tightly, and judge every constraint there."""
    program = nlp.program
    point = nlp.checked(z)
    paths = {id(path.rows): path for path in program.paths}
    worst: dict[str, float] = {}
    in_order = []
    broken = []
    peaks = []
    violation = 0.0
    for index, block in enumerate(program.constraints):
        rows = nlp.owner == index
        scale = nlp.scales[rows][0]
        excess = point.excess[rows]
        largest = excess[np.argmax(np.abs(excess) if block.equality else excess)]
        path = paths.get(id(block))
        if path:
            between, times = _between(path, program.symbols, z, scale)
            largest = max(between, largest)
            if times:
                peaks.append((path, times))
        in_order.append(float(largest))
        worst[block.name] = float(max(largest, worst.get(block.name, -np.inf)))
        share = (abs(largest) if block.equality else largest) / scale
        violation = max(violation, float(share))
        if not share <= (PATH_TOLERANCE if path else POINT_TOLERANCE):
            broken.append(block.name)
    return PointCheck(point=point, worst=worst, largest=in_order, violation=violation, broken=broken, peaks=peaks)


def _between(path: PathConstraint, symbols: ca.SX, z: Array, scale: float) -> tuple[float, list[ca.SX]]:
    """The largest excess on the dense grid, and the times of the peaks that come near to failing."""
    edges = path.trajectory.edges(symbols, z)[0]
    series = dense_series(path.trajectory, path.constraint, symbols, z)
    margin = numeric([symbols], [ca.densify(path.margin)])(z)[0]
    excess = path.constraint.excess(series.values) + margin
    peaks = series.places[_is_peak(excess) & (excess > _NEARLY_FAILING * scale)].tolist()
    times = [edges[int(k)] + (edges[int(k) + 1] - edges[int(k)]) * fraction for k, fraction in peaks]
    return float(excess.max()), times
