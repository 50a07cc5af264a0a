"""A batch's states and inputs at chosen times, with their derivatives by a program's variables."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.timeline import SAME_TIME, Moments
from pyomo_bio.numeric import Formulas
from pyomo_bio.ode import cvodes, radau
from pyomo_bio.ode.crossing import Crossing, Firing, ModelFailure
from pyomo_bio.ode.failure import SegmentFailure
from pyomo_bio.ode.layout import Layout, layout_of, place
from pyomo_bio.ode.segments import Dependence, Integrated, Numbers

if TYPE_CHECKING:
    from pyomo_bio.ode.trajectory import Trajectory

SEARCH_TOLERANCE = 1e-8
CHECK_TOLERANCE = 1e-10
# For a survey of many starts. There a point on which the quick integrator gives up is dropped: it is nearly always a
# runaway, which CVODES takes a thousand times as long to give up on.
SURVEY_TOLERANCE = 3e-6
# The tolerances at which the two leave errors near 1e-5 in fed-batch models.
_COARSE_RADAU = 5e-5
_COARSE_CVODES = 1e-7
_DIFFERENCE_STEP = 1e-5
_MOST_COARSE_DIFFERENCES = 30
_SCALE_SLACK = 100.0  # how far a state's assumed size may be off before it is changed


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` is (times, states + inputs), and `slopes` has one more axis, for the sampler's `active` variables."""

    values: Array
    slopes: Array
    layout: Layout
    settings: Array  # (segments, rows of q)
    starts: Array  # (segments, states): the states after the events at each segment's start
    peaks: Array  # each state's largest magnitude
    course: Array | None  # (places, states, variables): the slopes at some places all along the batch
    initial: Array  # (states), before any event
    firings: tuple[Firing, ...] = ()
    mismatch: float = 0.0  # the largest jump at one of the trajectory's restarts, as a share of that state's peak


class Sampler:
    """Integrates one trajectory for any value of the variables `symbols`, of which `free` get derivatives."""

    def __init__(self, trajectory: Trajectory, times: Sequence[Any], sides: Array, symbols: ca.SX, free: Array) -> None:
        self.trajectory, self._recipe, self._sides = trajectory, trajectory.recipe, sides
        self.system = self._recipe.system
        entries = self._recipe.entries
        self._formulas = formulas = Formulas([*entries, *times], symbols, free)
        self._knots, self._times = slice(len(self._recipe.knot_entries)), slice(len(entries), None)
        self._moving = bool(((formulas.moving < self._knots.stop) | (formulas.moving >= len(entries))).any())
        is_felt = np.ones(len(entries) + len(times), dtype=bool)
        is_felt[self._recipe.unfelt] = False
        self.active = np.unique(formulas.columns[is_felt[formulas.rows]])
        directions = np.full(symbols.numel(), -1)
        directions[self.active] = np.arange(len(self.active))
        self._dependence = Dependence(formulas.rows, directions[formulas.columns], len(self.active))
        self._floors = np.where(self.system.nonnegative, 0.0, -np.inf)
        self._layouts: dict[object, Layout] = {}
        self._scale: Array | None = None
        self.coarse = trajectory.coarse and not self.system.discontinuous  # whose differences need tight integrations
        self.quick = True  # whether the compiled integrator may serve, where the tolerance is not a check's

    def fresh(self) -> Sampler:
        """A copy that has learned nothing from earlier calls."""
        other = copy.copy(self)
        other._scale, other._layouts = None, {} if self._moving else self._layouts
        return other

    def numbers(self, z: Array, derivatives: bool = False) -> tuple[Layout, Numbers]:
        """The batch at `z`, ready to be integrated."""
        values, slopes = self._formulas(z)
        layout = self._layout(values, slopes)
        return layout, layout.numbers(values, slopes if derivatives else None)

    def _layout(self, values: Array, slopes: Array) -> Layout:
        if self._layouts and not self._moving:
            return next(iter(self._layouts.values()))
        # Any direction serves to tell times that move together from those that do not, if it is not special.
        direction = 1.5 + np.sin(1.0 + self._formulas.columns)
        drift = np.bincount(self._formulas.rows, slopes * direction, len(values))
        placement = place(*(Moments(values[part], drift[part]) for part in (self._knots, self._times)))
        if placement.key not in self._layouts:
            self._layouts[placement.key] = layout_of(self._recipe, placement, self._sides, self._dependence)
        return self._layouts[placement.key]

    def __call__(self, z: Array, derivatives: bool = False, tolerance: float = SEARCH_TOLERANCE) -> Samples:
        quick = self.quick and tolerance > CHECK_TOLERANCE
        # For hundreds of variables of a coarse program, differences would take minutes, and rough slopes will do.
        is_affordable = not self.trajectory.coarse or len(self.active) <= _MOST_COARSE_DIFFERENCES
        if not (derivatives and self.system.discontinuous and is_affordable):
            return self._rescaled(z, derivatives, tolerance, quick)
        # Sensitivity equations miss the effect of a jump in a rate coming earlier or later.
        centre = self._rescaled(z, False, CHECK_TOLERANCE, quick)
        slopes = np.zeros((*centre.values.shape, len(self.active)))
        for direction, index in enumerate(self.active):
            step = np.zeros(len(z))
            step[index] = _DIFFERENCE_STEP
            above, below = (self._rescaled(z + sign * step, False, CHECK_TOLERANCE, quick).values for sign in (1, -1))
            slopes[..., direction] = (above - below) / (2 * _DIFFERENCE_STEP)
        return replace(centre, slopes=slopes, course=None)

    def _rescaled(self, z: Array, derivatives: bool, tolerance: float, quick: bool) -> Samples:
        """Integrate with absolute tolerances that suit each state's size, whatever its unit."""
        layout, numbers = self.numbers(z, derivatives)
        start = np.fmax(np.abs(numbers.initial), 0.0)  # a start that is no number tells no size
        has_start = start > 0
        plain = np.where(has_start, start, 1.0)
        scale = plain if self._scale is None else self._scale
        try:
            samples = self._integrate(layout, numbers, scale, tolerance, quick)
        except SegmentFailure:
            if (scale * _SCALE_SLACK >= plain).all():
                raise
            scale = np.maximum(scale, plain)
            samples = self._integrate(layout, numbers, scale, tolerance, quick)
        peaks = np.where(samples.peaks > 1e-100, samples.peaks, scale)
        # A small inoculum must be resolved too, since its error grows with it.
        fitting = np.where(has_start, np.minimum(np.maximum(1e3 * start, 1e-4 * peaks), peaks), peaks)
        changes = (fitting / scale).tolist()
        if min(changes) * _SCALE_SLACK < 1:
            try:
                samples = self._integrate(layout, numbers, fitting, tolerance, quick)
            except SegmentFailure:
                return samples  # the small state is rounding noise, which no tolerance resolves
            self._scale = fitting
        elif self._scale is None or max(changes) > _SCALE_SLACK:
            self._scale = fitting
        return samples

    def _integrate(self, layout: Layout, numbers: Numbers, scale: Array, tolerance: float, quick: bool) -> Samples:
        course = None
        if quick and radau.takes(self.system) and self.trajectory.restarts is None:
            course = radau.march(layout, numbers, scale, _COARSE_RADAU if self.coarse else tolerance)
            if course is None and (self.coarse or tolerance == SURVEY_TOLERANCE):
                raise IntegrationError(f"{self.trajectory.label} could not be integrated quickly")
        if course is None and self.coarse:
            with contextlib.suppress(SegmentFailure):  # where a state runs out, only a tight tolerance gets through
                course = self._by_segments(layout, numbers, scale, _COARSE_CVODES, quick)
        course = course or self._by_segments(layout, numbers, scale, tolerance, quick)
        size, directions = numbers.initial_slopes.shape
        values = np.concatenate([np.maximum(course.states, self._floors), layout.inputs(numbers.settings)], axis=1)
        slopes = np.zeros((*values.shape, directions))
        if directions:
            slopes[:, :size] = course.slopes
            layout.add_input_slopes(slopes[:, size:], numbers.moves)
        return Samples(
            values=values,
            slopes=slopes,
            layout=layout,
            settings=numbers.settings,
            starts=course.starts,
            peaks=course.peaks,
            course=course.all_slopes,
            initial=numbers.initial,
            firings=course.firings,
            mismatch=course.mismatch,
        )

    def _by_segments(self, layout: Layout, numbers: Numbers, scale: Array, tolerance: float, quick: bool) -> Integrated:
        """By CVODES; or, between the firings of triggers, by the quick integrator."""
        settings, x, moves, dx = numbers
        segments, directions = layout.segments, dx.shape[1]
        crossing, jumps, restarts = None, np.zeros(len(x)), list(self.trajectory.restarts or ())
        if self.system.triggers or self.system.algebraic:
            is_quick = quick and radau.takes_segments(self.system)
            integrate = partial(self._quick_segment if is_quick else self._segment, segments.seeds)
            crossing = Crossing(self.system, integrate, tolerance, scale)
            crossing.begin(settings[0], x, afresh=settings[0, 0] <= self._recipe.model.begins)
        paths, all_slopes = [], []
        for k, q in enumerate(settings):
            dq = segments.dense(moves[k], directions)
            while restarts and restarts[0][0] <= q[0] + SAME_TIME * q[2]:
                own = len(self._recipe.model.states)  # the integrals go on as they are
                restart = np.concatenate([restarts.pop(0)[1][:own], x[own:]])
                jumps, x = np.maximum(jumps, np.abs(restart - x)), restart
            for event in segments.events[k]:
                x, dx = cvodes.jump(self.system, event, q, x, dx, dq)
            try:
                if crossing:
                    x, dx = crossing.enter(q, x, dx, dq)
                    path, path_slopes = crossing(layout.grids[k], q, x, dx, dq)
                else:
                    path, path_slopes = self._segment(segments.seeds, layout.grids[k], tolerance, q, scale, x, dx, dq)
            except ModelFailure as error:
                raise IntegrationError(f"{self.trajectory.label} could not be integrated: {error}") from None
            except IntegrationError:
                q, x = crossing.attempt if crossing else (q, x)
                raise SegmentFailure(self.trajectory.label, self.system, q, x, scale) from None
            paths += [x[None], path]
            all_slopes += [dx[None], path_slopes]
            x, dx = path[-1], path_slopes[-1]
        path = np.concatenate([*paths, numbers.initial[None]])
        slopes = np.concatenate([*all_slopes, numbers.initial_slopes[None]])
        peaks = np.abs(path).max(axis=0)
        return Integrated(
            states=path[layout.outputs],
            slopes=slopes[layout.outputs],
            starts=path[layout.firsts[:-1]],
            peaks=peaks,
            all_slopes=slopes[layout.firsts[1:] - 1],
            firings=tuple(crossing.firings) if crossing else (),
            mismatch=float(np.max(jumps / np.where(peaks > 0, peaks, 1))),
        )

    def _quick_segment(self, seeds: cvodes.Seeds, *arguments: Any) -> tuple[Array, Array]:
        return radau.integrate(self.system, seeds, *arguments) or self._segment(seeds, *arguments)

    def _segment(
        self,
        seeds: cvodes.Seeds,
        grid: tuple[float, ...],
        tolerance: float,
        q: Array,
        scale: Array,
        x: Array,
        dx: Array,
        dq: Array,
    ) -> tuple[Array, Array]:
        size, directions = dx.shape
        seeds = seeds if directions else ()
        rows = sorted({row for row, _ in seeds})
        arguments = (self.system, grid, tolerance, q, scale, x)
        if directions <= size + len(rows):
            return cvodes.integrate(*arguments, dx, seeds, np.array([dq[seed] for seed in seeds]))
        # With many variables, it is cheaper to differentiate by this segment's own start and settings.
        weights = np.abs(dq[rows]).max(axis=1)
        local = np.hstack([np.diag(scale), np.zeros((size, len(rows)))])
        path, slopes = cvodes.integrate(
            *arguments, local, tuple((row, size + j) for j, row in enumerate(rows)), weights
        )
        return path, slopes @ np.vstack([dx / scale[:, None], dq[rows] / np.where(weights > 0, weights, 1)[:, None]])
