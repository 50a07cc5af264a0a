"""Expressions of a program at many values of its variables, by the compiled ensemble simulator."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.kernels.batches import Batches
from pyomo_bio.kernels.ensemble import Ensemble, in_chunks, thread_count
from pyomo_bio.model.delays import is_shifted
from pyomo_bio.model.expressions import Expression, symbol
from pyomo_bio.model.profile import Profile, SymbolicProfile
from pyomo_bio.model.system import column
from pyomo_bio.numeric import NumericFunction, numeric
from pyomo_bio.ode.trajectory import Trajectory

TOLERANCE = 1e-6


class _Rows:
    """A function of several vectors, applied to each row of as many arrays."""

    def __init__(self, arguments: list[ca.SX], result: ca.SX) -> None:
        self._function = ca.Function("row", arguments, [ca.densify(ca.vec(result))])
        self._mapped: dict[int, NumericFunction] = {}
        self.width = result.numel()

    def __call__(self, *arrays: Array) -> Array:
        count = len(arrays[0])
        if count not in self._mapped:
            self._mapped[count] = NumericFunction(self._function.map(count))
        return self._mapped[count](*(array.ravel() for array in arrays))[0].reshape(count, self.width)


class Sweep:
    """The program's trajectories must be read at fixed times, as samples are, and have fixed knots and lengths.

    `integrands` are those of its trajectories. The largest value of each of `watched` follows the outputs.
    """

    def __init__(
        self,
        program: Program,
        outputs: ca.SX,
        tolerance: float = TOLERANCE,
        threads: int | None = None,
        integrands: Sequence[Expression] = (),
        watched: Sequence[Expression] = (),
    ) -> None:
        self._program, self._threads = program, thread_count(threads)
        self._members = [_Member(program, each, tolerance, integrands, watched) for each in program.trajectories]
        self._outputs = _Rows([program.symbols, *(member.symbols for member in self._members)], outputs)
        self._width = self._outputs.width + len(watched) * len(self._members)

    def __call__(self, points: Array) -> Array:
        """The outputs (points, outputs) for physical values (points, variables). A failed batch gives NaN."""
        return in_chunks(self._chunk, points, self._width, self._threads)

    def _chunk(self, points: Array) -> Array:
        program = self._program
        z = np.hstack([program.groups[name].scaled(points[:, part]) for name, part in program.slices.items()])
        samples, peaks = zip(*(member(z) for member in self._members), strict=True)
        values = np.hstack([self._outputs(z, *samples), *peaks])
        # A condition or a minimum would turn NaN into a number.
        values[np.any([np.isnan(part[:, 0]) for part in samples], axis=0)] = np.nan
        return values


class _Member:
    """One trajectory as compiled batches."""

    def __init__(
        self,
        program: Program,
        trajectory: Trajectory,
        tolerance: float,
        integrands: Sequence[Expression],
        watched: Sequence[Expression],
    ) -> None:
        recipe, symbols = trajectory.recipe, program.symbols
        system, model = recipe.system, recipe.model
        settings = dict(zip(system.parameters, ca.vertsplit(recipe.parameters), strict=False))
        for index, name in enumerate(model.states):
            if isinstance(model.value_of(name), float):
                settings[name] = recipe.given[index]
        profiles = {}
        for name, item in zip(system.inputs, recipe.inputs, strict=True):
            if is_shifted(name):
                continue
            if isinstance(item, Profile | SymbolicProfile):
                profiles[name] = item
            settings[name] = column(item.values if name in profiles else [item])
        guesses = numeric([symbols], [ca.densify(value) for value in settings.values()])(program.guess)
        typical = {
            name: Profile(profiles[name].times, guess.tolist(), profiles[name].interpolation)
            if name in profiles
            else guess[0]
            for name, guess in zip(settings, guesses, strict=True)
        }
        batches = Batches(
            model.with_values(typical),
            float(recipe.end),
            outputs=[symbol(name) for name in (*model.states, *system.inputs)],
            times=[float(time) for time in trajectory.times],
            integrands=integrands,
            watched=watched,
            start=float(recipe.start),
        )
        vector = ca.SX(ca.DM(batches.values))
        for name, value in settings.items():
            vector[batches.rows[name]] = value
        self._vectors, self._ensemble = _Rows([symbols], vector), Ensemble(batches, tolerance)
        # The kernels put the integrals after the inputs, and a trajectory puts them before.
        own, states, total = len(model.states), len(system.states), len(system.states) + len(system.inputs)
        order = [*range(own), *range(states, total), *range(own, states)]
        self.symbols = ca.vec(trajectory.symbols.reshape((total, -1))[order, :])

    def __call__(self, z: Array) -> tuple[Array, Array]:
        vectors = self._vectors(z)
        sound = np.asarray(np.isfinite(vectors).all(axis=1))
        samples, peaks = self._ensemble(np.where(sound[:, None], vectors, self._ensemble.batches.values))
        samples[~sound] = np.nan
        return samples.reshape(len(z), -1), peaks
