"""A collocation mesh from the integrator's own steps, with the trajectory to start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.element import POINTS
from pyomo_bio.model.timeline import spread
from pyomo_bio.ode import radau
from pyomo_bio.ode.crossing import Firing, part_of
from pyomo_bio.ode.layout import Layout
from pyomo_bio.ode.sampler import Sampler, Samples
from pyomo_bio.ode.switches import switches
from pyomo_bio.ode.trajectory import Trajectory
from pyomo_bio.options import MAX_ELEMENTS

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])  # of Radau IIA
_CORNERS = np.append(0.0, NODES)
_LAGRANGE = np.linalg.inv(np.vander(_CORNERS))  # from the powers of a position in an element to its corners' weights
_ON_CORNER = 1e-9
_SLIVER = 1e-7  # samples closer than this share of a segment share one edge


@dataclass(frozen=True, eq=False)
class Mesh:
    """The elements of one batch in order. Each lies in a `segment`, between the fractions `left` and `right`."""

    trajectory: Trajectory
    layout: Layout
    settings: Array  # (segments, rows of q)
    initial: Array  # (states)
    segment: Array
    left: Array
    right: Array
    states: Array  # (elements, POINTS, states)
    stops: list[Array]  # for each segment, the fractions at which an edge must stay
    firings: dict[int, list[Firing]]  # by the element that follows them
    switches: dict[int, int]  # likewise, the kinks that are passed

    @property
    def elements(self) -> int:
        return len(self.segment)

    @cached_property
    def expressions(self) -> tuple[ca.SX, ca.SX]:
        """The settings (rows of q, segments) and the initial states, in the program's variables."""
        entries = [*self.trajectory.recipe.entries, *self.trajectory.times]
        return self.layout.segments.expressions([entries[index] for index in self.layout.entries])

    @property
    def edges(self) -> list[Array]:
        """For each segment, fractions from 0 to 1."""
        return [np.append(0.0, self.right[self.segment == k]) for k in range(len(self.settings))]

    def reads(self) -> tuple[Array, Array]:
        """For each time that is read: its element, and the weights (times, corners) of that one's start and points."""
        segment, fraction = self.layout.state_segment, self.layout.state_fraction
        firsts = np.searchsorted(self.segment, np.arange(len(self.settings) + 1))
        element = np.searchsorted(self.segment + self.right, segment + fraction - 1e-12)
        element = np.clip(element, firsts[np.maximum(segment, 0)], firsts[np.maximum(segment, 0) + 1] - 1)
        position = np.where(segment < 0, 0.0, (fraction - self.left[element]) / (self.right - self.left)[element])
        weights = np.vander(position, len(_CORNERS)) @ _LAGRANGE
        weights[np.abs(weights) < _ON_CORNER] = 0.0
        return element, weights

    def read_states(self) -> Array:
        """(times, states): what the program would read from this mesh. It must have been found in one piece."""
        corners = np.concatenate([np.vstack([self.initial, self.states[:-1, -1]])[:, None], self.states], axis=1)
        element, weights = self.reads()
        return np.asarray(np.einsum("tc,tcs->ts", weights, corners[element]))


def has_jumps(trajectory: Trajectory, samples: Samples) -> bool:
    return bool(any(samples.layout.segments.events) or samples.firings or trajectory.restarts)


def find_mesh(
    trajectory: Trajectory, samples: Samples, tolerance: float, elements: int | None, in_one_piece: bool = False
) -> Mesh:
    """Every step becomes an element, and sample times are edges. `elements` asks for an even mesh instead.

    in_one_piece: each segment goes on from the last one's steps, and not from the samples. Not if it `has_jumps`.
    """
    system, stops = trajectory.recipe.system, _stops(trajectory, samples.layout)
    edges = _even(stops, samples.settings, elements) if elements else stops
    parts, wanted = _parts(samples), []
    settings = samples.settings[[part.segment for part in parts]]
    for index, part in enumerate(parts):
        shares = edges[part.segment]
        if part.end - part.begin < 1:
            settings[index] = part_of(system, settings[index], part.begin, part.end)
            shares = (shares - part.begin) / (part.end - part.begin)
        wanted.append(np.array([0.0, *(share for share in shares.tolist() if _SLIVER < share < 1 - _SLIVER), 1.0]))
    starts, scale = np.array([part.start for part in parts]), np.where(samples.peaks > 0, samples.peaks, 1.0)

    def stepped(grids: list[Array]) -> radau.Steps:
        most = MAX_ELEMENTS * (1 + POINTS * bool(elements))
        restarts = starts[:1] if in_one_piece else starts
        steps = radau.steps(system, settings, restarts, grids, scale, tolerance, most, first_step=1.0)
        if not steps.is_complete:
            raise IntegrationError(f"{trajectory.label} needs too many steps for a mesh")
        return steps

    kinks: list[dict[float, int]] = [{} for _ in parts]
    if system.kinked:  # an element with a kink inside is far less accurate, so each gets an edge
        kinks = switches(system, *_points(stepped(wanted), starts, settings), wanted)
        wanted = [np.union1d(shares, list(own)) for shares, own in zip(wanted, kinks, strict=True)]
    grids = [np.append(0.0, _nodes(shares[:-1], shares[1:])) for shares in wanted] if elements else wanted
    steps = stepped(grids)
    owner, ends, states = steps.segment, steps.fraction, steps.states
    if elements:  # each of the mesh's nodes is the end of a step
        at_nodes = np.concatenate([np.isin(ends[owner == k], grid) for k, grid in enumerate(grids)])
        states = states[at_nodes, -1].reshape(-1, POINTS, len(scale))
        owner, ends = owner[at_nodes][POINTS - 1 :: POINTS], ends[at_nodes][POINTS - 1 :: POINTS]
    first = np.searchsorted(owner, np.arange(len(parts)))
    begins = np.append(0.0, ends[:-1])
    begins[first] = 0.0
    segment, begin, end = np.array([(part.segment, part.begin, part.end) for part in parts])[owner].T
    return Mesh(
        trajectory=trajectory,
        layout=samples.layout,
        settings=samples.settings,
        initial=samples.initial,
        segment=segment.astype(int),
        left=begin + (end - begin) * begins,
        right=begin + (end - begin) * ends,
        states=states,
        stops=stops,
        firings={int(element): part.firings for element, part in zip(first, parts, strict=True) if part.firings},
        switches={e: kinks[k][at] for e, (k, at) in enumerate(zip(owner, begins, strict=True)) if at in kinks[k]},
    )


def resting_mesh(sampler: Sampler, z: Array, elements: int) -> Mesh:
    """An even mesh on which the states keep their initial values: a start that needs no integration."""
    layout, (settings, initial, _, _) = sampler.numbers(z)
    stops = _stops(sampler.trajectory, layout)
    edges = _even(stops, settings, elements)
    segment = np.repeat(np.arange(len(edges)), [len(fractions) - 1 for fractions in edges])
    left, right = (np.concatenate([fractions[part] for fractions in edges]) for part in (np.s_[:-1], np.s_[1:]))
    states = np.tile(initial, (len(left), POINTS, 1))
    return Mesh(sampler.trajectory, layout, settings, initial, segment, left, right, states, stops, {}, {})


@dataclass(frozen=True, eq=False)
class _Part:
    """A segment, or a part of it between triggered events. It starts from `start`, just after `firings`."""

    segment: int
    begin: float
    end: float
    start: Array
    firings: list[Firing]


def _parts(samples: Samples) -> list[_Part]:
    parts = []
    for k, start in enumerate(samples.starts):
        own = [firing for firing in samples.firings if firing.segment == k]
        for begin, end in pairwise(sorted({0.0, 1.0, *(firing.fraction for firing in own)})):
            firings = [firing for firing in own if firing.fraction == begin]
            parts.append(_Part(k, begin, end, firings[-1].after if firings else start, firings))
    return parts


def _points(steps: radau.Steps, starts: Array, settings: Array) -> tuple[Array, Array]:
    """Each part's start and its steps' nodes in order: their part, and their (fraction, x, q)."""
    firsts = np.searchsorted(steps.segment, np.arange(len(starts)))
    begins = np.append(0.0, steps.fraction[:-1])
    begins[firsts] = 0.0
    nodes = np.column_stack([_nodes(begins, steps.fraction).ravel(), steps.states.reshape(-1, starts.shape[1])])
    nodes = np.insert(nodes, POINTS * firsts, np.column_stack([np.zeros(len(starts)), starts]), axis=0)
    owner = np.insert(np.repeat(steps.segment, POINTS), POINTS * firsts, np.arange(len(starts)))
    return owner, np.hstack([nodes, settings[owner]])


def _stops(trajectory: Trajectory, layout: Layout) -> list[Array]:
    exact = np.array(trajectory.exact, dtype=bool)
    stops = [np.array([0.0, 1.0])] * layout.segments.count
    for k in np.unique(layout.state_segment[exact & (layout.state_segment >= 0)]):
        wanted = np.unique(layout.state_fraction[exact & (layout.state_segment == k)])
        wanted = wanted[(np.diff(wanted, prepend=0) > _SLIVER) & (wanted < 1 - _SLIVER)]
        stops[k] = np.concatenate([[0.0], wanted, [1.0]])
    return stops


def _even(stops: Sequence[Array], settings: Array, elements: int) -> list[Array]:
    return [spread(own, max(round(elements * q[1] / q[2]), 1)) for own, q in zip(stops, settings, strict=True)]


def _nodes(left: Array, right: Array) -> Array:
    return np.asarray(right[:, None] - (right - left)[:, None] * (1 - NODES))
