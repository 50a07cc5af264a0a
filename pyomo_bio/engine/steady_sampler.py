"""A Sampler for a part of a batch that is integrated again and again."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.ode.layout import Layout
from pyomo_bio.ode.sampler import Sampler, Samples
from pyomo_bio.ode.trajectory import Trajectory

# A state's absolute tolerance follows its size. One that starts far below its peak, as an inoculum does, is sized
# at this multiple of its start, so that its early growth is resolved; but never below the peak by more than this.
_SIZE_RANGE = 1e3


class SteadySampler(Sampler):
    """Takes its tolerances from the whole batch: the states' `peaks`, and its `length`.

    A part of the batch would mislead, since a starved substrate shows no size of its own there. And as nothing is
    learnt from earlier calls, no answer depends on them. `rigid` says that the order of the times never changes.
    """

    def __init__(self, program: Program, trajectory: Trajectory, peaks: Array, length: float, rigid: bool = False):
        sides = np.array(trajectory.sides, dtype=int)
        super().__init__(trajectory, trajectory.times, sides, program.symbols, program.free)
        self._peaks = np.where(peaks > 0, peaks, 1.0)  # (states)
        self._length = length
        self._rigid = rigid
        self._last: tuple[bytes, Layout] | None = None

    def _layout(self, values: Array, slopes: Array) -> Layout:
        key = b"" if self._rigid else values[self._knots].tobytes() + values[self._times].tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, super()._layout(values, slopes)
        return self._last[1]

    def _rescaled(self, z: Array, derivatives: bool, *how: Any) -> Samples:
        layout, numbers = self.numbers(z, derivatives)
        settings, initial = numbers[:2]
        settings[:, 2] = self._length  # (segments, q): the batch's length, as `System.segment_rate` takes it
        start = np.abs(initial)
        sizes = np.clip(_SIZE_RANGE * start, self._peaks / _SIZE_RANGE, np.maximum(self._peaks, start))
        return self._integrate(layout, numbers, sizes, *how)
