"""A batch's states and inputs at chosen times, with their derivatives by a program's variables."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.timeline import SAME_TIME, Moments, Timeline
from pyomo_bio.numeric import numeric, pattern
from pyomo_bio.ode import cvodes, radau
from pyomo_bio.ode.crossing import Crossing, Firing, ModelFailure
from pyomo_bio.ode.failure import SegmentFailure
from pyomo_bio.ode.layout import Layout, place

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

    def __init__(self, trajectory: Trajectory, times: ca.SX, sides: Array, symbols: ca.SX, free: Array) -> None:
        self.trajectory, self.system = trajectory, trajectory.recipe.system
        self._times, self._sides, self._symbols = times, sides, symbols
        moments = ca.vertcat(trajectory.recipe.knots, times)
        used = ca.jacobian(ca.vertcat(moments, trajectory.recipe.dependencies()), symbols)
        self.active = np.intersect1d(pattern(used)[1], free)
        # Any direction serves to tell times that move together from those that do not, if it is not special.
        direction = np.zeros(symbols.numel())
        direction[self.active] = 1.5 + np.sin(1.0 + self.active)
        self._moving = bool(ca.depends_on(moments, symbols))
        drift = ca.jtimes(moments, symbols, ca.SX(direction)) if self._moving else ca.SX(moments.numel(), 1)
        self._moments = numeric([symbols], [moments, ca.densify(drift)])
        self._layouts: dict[object, Layout] = {}
        self._scale: Array | None = None
        self.coarse = trajectory.coarse and not self.system.discontinuous  # whose differences need tight integrations
        self.quick = True  # whether the compiled integrator may serve, where the tolerance is not a check's

    def fresh(self) -> Sampler:
        """A copy that has learned nothing from earlier calls."""
        other = copy.copy(self)
        other._scale, other._layouts = None, {} if self._moving else self._layouts
        return other

    def layout(self, z: Array) -> Layout:
        if self._layouts and not self._moving:
            return next(iter(self._layouts.values()))
        recipe = self.trajectory.recipe
        (values, drift), count = self._moments(z), recipe.knots.numel()
        placement = place(Moments(values[:count], drift[:count]), Moments(values[count:], drift[count:]))
        if placement.key not in self._layouts:
            promoted = np.flatnonzero(placement.promoted).tolist()
            knots = ca.vertcat(recipe.knots, self._times[promoted]) if promoted else recipe.knots
            timeline = Timeline(recipe, knots, placement.ranks)
            self._layouts[placement.key] = Layout(timeline, placement, self._sides, self._symbols, z, self.active)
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
        layout = self.layout(z)
        numbers = layout.evaluate(z, derivatives)
        start = np.abs(np.nan_to_num(numbers[1]))
        plain = np.where(start > 0, start, 1.0)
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
        fitting = np.where(start > 0, np.clip(1e3 * start, 1e-4 * peaks, peaks), peaks)
        if (fitting * _SCALE_SLACK < scale).any():
            try:
                samples = self._integrate(layout, numbers, fitting, tolerance, quick)
            except SegmentFailure:
                return samples  # the small state is rounding noise, which no tolerance resolves
            self._scale = fitting
        elif self._scale is None or (fitting > _SCALE_SLACK * scale).any():
            self._scale = fitting
        return samples

    def _integrate(
        self, layout: Layout, numbers: tuple[Array, ...], scale: Array, tolerance: float, quick: bool
    ) -> Samples:
        marched = None
        if quick and radau.takes(self.system) and self.trajectory.restarts is None:
            marched = radau.march(layout, numbers, scale, _COARSE_RADAU if self.coarse else tolerance)
            if marched is None and (self.coarse or tolerance == SURVEY_TOLERANCE):
                raise IntegrationError(f"{self.trajectory.label} could not be integrated quickly")
        raw = None if marched is None else Samples(*marched[:2], layout, numbers[0], *marched[2:], numbers[1])
        if raw is None and self.coarse:
            with contextlib.suppress(SegmentFailure):  # where a state runs out, only a tight tolerance gets through
                raw = self._by_segments(layout, numbers, scale, _COARSE_CVODES, quick)
        raw = raw or self._by_segments(layout, numbers, scale, tolerance, quick)
        states, slopes = raw.values, raw.slopes
        settings, _, moves, _ = numbers
        states = np.where(self.system.nonnegative, np.maximum(states, 0), states)
        fraction = layout.input_fraction[:, None]
        _, u, change = self.system.split(settings.T)
        inputs = u.T[layout.input_segment] + fraction * change.T[layout.input_segment]
        count = len(u)
        moves = layout.dense(moves, slopes.shape[2], settings.shape[1] - 2 * count)[layout.input_segment]
        du, dchange = moves[:, :count], moves[:, count:]
        slopes = np.concatenate([slopes, du + fraction[..., None] * dchange], axis=1)
        return replace(raw, values=np.hstack([states, inputs]), slopes=slopes)

    def _by_segments(
        self, layout: Layout, numbers: tuple[Array, ...], scale: Array, tolerance: float, quick: bool
    ) -> Samples:
        """The states alone, by CVODES; or, between the firings of triggers, by the quick integrator."""
        settings, x, moves, dx = numbers
        size, directions = dx.shape
        states = np.empty((len(layout.state_segment), size))
        slopes = np.empty((*states.shape, directions))
        first = layout.state_segment < 0
        states[first], slopes[first] = x, dx
        starts, peaks = np.empty((len(settings), size)), np.abs(x)
        course = []
        crossing, jumps, restarts = None, np.zeros(size), list(self.trajectory.restarts or ())
        if self.system.triggers or self.system.algebraic:
            is_quick = quick and radau.takes_segments(self.system)
            integrate = partial(self._quick_segment if is_quick else self._segment, layout.seeds)
            crossing = Crossing(self.system, integrate, tolerance, scale)
            crossing.begin(settings[0], x, afresh=settings[0, 0] <= self.trajectory.recipe.model.begins)
        for k, q in enumerate(settings):
            dq = layout.dense(moves[k], directions)
            while restarts and restarts[0][0] <= q[0] + SAME_TIME * q[2]:
                own = len(self.trajectory.recipe.model.states)  # the integrals go on as they are
                restart = np.concatenate([restarts.pop(0)[1][:own], x[own:]])
                jumps, x = np.maximum(jumps, np.abs(restart - x)), restart
            for event in layout.timeline.events[k]:
                x, dx = cvodes.jump(self.system, event, q, x, dx, dq)
            try:
                if crossing:
                    x, dx = crossing.enter(q, x, dx, dq)
                    path, path_slopes = crossing(layout.grids[k], q, x, dx, dq)
                else:
                    path, path_slopes = self._segment(layout.seeds, layout.grids[k], tolerance, q, scale, x, dx, dq)
            except ModelFailure as error:
                raise IntegrationError(f"{self.trajectory.label} could not be integrated: {error}") from None
            except IntegrationError:
                q, x = crossing.attempt if crossing else (q, x)
                raise SegmentFailure(self.trajectory.label, self.system, q, x, scale) from None
            starts[k], path = x, np.concatenate([x[None], path])
            readers, outputs = layout.readers[k]
            if len(readers):
                states[readers] = path[outputs]
                slopes[readers] = np.concatenate([dx[None], path_slopes])[outputs]
            x, dx, peaks = path[-1], path_slopes[-1], np.maximum(peaks, np.abs(path).max(axis=0))
            course.append(dx)
        firings, mismatch = tuple(crossing.firings) if crossing else (), np.max(jumps / np.where(peaks > 0, peaks, 1))
        return Samples(
            states, slopes, layout, settings, starts, peaks, np.array(course), numbers[1], firings, float(mismatch)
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
