"""Many batches of one model, which differ in their values, simulated by the compiled kernels."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, unknown
from pyomo_bio.kernels.equations import BUILDING, Equations
from pyomo_bio.kernels.march import run_many
from pyomo_bio.kernels.records import BLOCK, HORIZON, MANY
from pyomo_bio.kernels.settings import Integration, StateLimit
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.model.expressions import Expression
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.model.timeline import Recipe
from pyomo_bio.native.library import compiled
from pyomo_bio.native.records import LANES, Record, lanes

Trial = Callable[[str, Array], tuple[Array, Array]]
_FLOOR = 1e-3  # below this share of its size, a state's error is judged absolutely
_WATCHFUL_STEP = 1 / 48  # peaks and triggers are seen only at the ends of steps, which are then kept this short
_STIFF_COST = 1.3  # of a step, in steps of the explicit method


@dataclass(frozen=True, eq=False)
class Runs:
    """One row for each batch. A batch that failed has NaN in all but `reached` and `steps`."""

    samples: Array  # (batches, times, outputs)
    finals: Array  # (batches, outputs), at the end
    peaks: Array  # (batches, watched): the largest value after any step
    sizes: Array  # (batches, states): the largest magnitude after any step
    reached: Array  # the time at which the integration ended
    steps: Array

    @property
    def failed(self) -> Array:
        return np.asarray(np.isnan(self.sizes[:, 0]))


class Batches:
    """A model, ready to run with other values. All the numbers of one batch are one vector, like `values`.

    outputs: expressions that are read at `times` and at the end. The integral of each integrand follows them.
    watched: expressions whose largest values are wanted.
    stretched: for an input, whether each time of its profile moves in proportion to the horizon.

    `rows[name]` is the place in the vector of a parameter, an initial value, or the values of an input's profile.
    """

    def __init__(
        self,
        model: Model,
        horizon: float,
        *,
        outputs: Sequence[Expression] = (),
        times: Sequence[float] | Array = (),
        integrands: Sequence[Expression] = (),
        watched: Sequence[Expression] = (),
        state_limits: Mapping[str, StateLimit] | None = None,
        stretched: Mapping[str, Sequence[bool]] | None = None,
        start: float = 0.0,
    ) -> None:
        if model.begins and not start:
            raise InputError(f"this method starts at time 0, and the model at {model.begins:g}; use the shared model")
        self.model, self.times, self.span = model, np.array(times, dtype=float), horizon - start
        self.system = system = Recipe(model, horizon, None, integrands, start).system
        limited, self._limits = [], []
        for name, limit in (state_limits or {}).items():
            if name not in model.states:
                raise unknown("state", name, model.states, "state_limits")
            limited += [(system.states.index(name), sign) for _, sign, _ in limit.sides()]
            self._limits += [pair for _, _, pair in limit.sides()]
        key = ("kernels", tuple(map(str, outputs)), tuple(map(str, watched)), tuple(limited))
        with BUILDING:
            if key not in system.cache:
                system.cache[key] = Equations(system, len(integrands), outputs, watched, limited)
        self.equations: Equations = system.cache[key]

        self._longest = _WATCHFUL_STEP if watched or self.equations.margins.numel() else 1.0

        values = [start, horizon]
        self.rows: dict[str, slice] = {}
        for name in (*system.parameters, *system.states):
            value = model.value_of(name) if name in model.states or name in model.parameters else None
            if isinstance(value, float):
                self.rows[name] = slice(len(values), len(values) + 1)
            values.append(value if isinstance(value, float) else 0.0)
        self._knot_values = len(values)
        self._lay_out_inputs(values, horizon, stretched or {})
        self.values = np.array(values, dtype=float)

    def _lay_out_inputs(self, values: list[float], horizon: float, stretched: Mapping[str, Sequence[bool]]) -> None:
        shifted = {item.name: item for item in self.system.shifted}
        given = {name: self.model.value_of(name) for name in self.system.inputs if name not in shifted}
        profiles = {name: item if isinstance(item, Profile) else Profile([0], [item]) for name, item in given.items()}
        self.knots: dict[str, range] = {}  # the marks of each input's profile
        for name, profile in profiles.items():
            first = len(values) - self._knot_values
            self.knots[name] = range(first, first + len(profile.values))
            self.rows[name] = slice(len(values), len(values) + len(profile.values))
            values += profile.values
        knot_row: list[int] = []
        stretches: list[bool] = []
        for name, profile in profiles.items():
            stretches += stretched.get(name, [False] * len(profile.times))
            for k, time in enumerate(profile.times):
                if k == 0 or time != profile.times[k - 1]:  # both sides of a jump share their time
                    values.append(time / horizon if stretches[len(knot_row)] else time)
                knot_row.append(len(values) - 1)
        knot_value = list(range(self._knot_values, self._knot_values + len(knot_row)))
        knot_delay = [-1] * len(knot_row)  # the place of each knot's delay among the computed times
        events = sum(function.numel_out(0) for function in self.system.event_times)
        for name, item in shifted.items():  # it reads the rows of its source, and so follows any change of them
            source, profiles[name] = self.knots[item.source], profiles[item.source]
            self.knots[name] = range(len(knot_row), len(knot_row) + len(source))
            knot_row += knot_row[source.start : source.stop]
            knot_value += knot_value[source.start : source.stop]
            stretches += stretches[source.start : source.stop]
            knot_delay += [events + item.delay] * len(source)
        counts = [len(knots) for knots in self.knots.values()]
        self.knot_row = np.array(knot_row, dtype=int)
        self._inputs = {
            "knot_row": self.knot_row,
            "knot_value": np.array(knot_value, dtype=int),
            "knot_delay": np.array(knot_delay, dtype=int),
            "knot_stretches": np.array(stretches, dtype=int),
            "knot_input": np.repeat(np.arange(len(counts)), counts),
            "first_knot": np.cumsum([0, *counts]),
            "linear": np.array([profile.interpolation == "linear" for profile in profiles.values()], dtype=int),
        }

    def varied(self, changes: Mapping[str, Any], horizons: Any = None) -> Array:
        """Vectors (batches, values) with changes by name: one for each batch, or (batches, knots) for a profile."""
        arrays = {name: np.asarray(given, dtype=float) for name, given in changes.items()}
        count = max([np.size(horizons), *(len(np.atleast_1d(array)) for array in arrays.values())])
        vectors = np.tile(self.values, (count, 1))
        for name, array in arrays.items():
            if self.model.settable(name) not in self.rows:
                raise InputError(f"{name!r} is a formula; give it a number in the model before varying it")
            vectors[:, self.rows[name]] = array if array.ndim == 2 else array.reshape(-1, 1)
        if horizons is not None:
            vectors[:, HORIZON] = horizons
        return vectors

    def block(self) -> Record:
        """The memory for one block of lanes. Each thread needs its own."""
        e, system = self.equations, self.system
        inputs, knots, computed = len(system.inputs), len(self.knot_row), e.times.numel()
        marks = knots + computed + len(self.times)
        segments = marks + 2
        outputs, watched, states = e.outputs.numel(), e.peaks.numel(), len(system.states)
        places = e.workspace.slices
        # A first order near the true one, since the compiled code sorts by insertion.
        knot_times = self.values[self.knot_row] * np.where(self._inputs["knot_stretches"], self.values[HORIZON], 1)
        block = Record(
            BLOCK,
            work=lanes(e.workspace.size),
            values=lanes(len(self.values)),
            event_of=np.array([i for i, at in enumerate(system.event_times) for _ in range(at.numel_out(0))], int),
            sample_times=self.times,
            mark_times=np.zeros(marks + 1),
            order=np.argsort(np.concatenate([knot_times, np.zeros(computed), self.times]), kind="stable"),
            piece=np.zeros(inputs, dtype=int),
            marks=lanes(marks, dtype=int),
            first_mark=lanes(segments + 1, dtype=int),
            segment_of=lanes(knots, dtype=int),
            counts=np.zeros(LANES, dtype=int),
            busy=np.zeros(segments, dtype=int),
            edges=lanes(segments + 1),
            left=lanes(segments, inputs, dtype=int),
            share=lanes(segments, inputs),
            pace=lanes(segments, inputs),
            trail=lanes(segments, e.carried),
            samples=lanes(len(self.times), outputs),
            peaks=lanes(segments, watched),
            chords=lanes(segments, states),
            states=states,
            parameters=len(system.parameters),
            inputs=inputs,
            outputs=outputs,
            watched=watched,
            carried=e.carried,
            computed_times=computed,
            **self._inputs,
            **{name: e.batch.address(name) for name in e.kernels},
            **{name: places[name[4:]].start for name in BLOCK.names or () if name.startswith("row_")},
        )
        limits = np.reshape(self._limits, (-1, 2, 1))
        block["work"][places["soft"]], block["work"][places["hard"]] = limits[:, 0], limits[:, 1]
        return block

    def configure(self, block: Record, integration: Integration, integrator: str, floors: Array) -> None:
        """Set how a block integrates. Below its floor, a state's error is judged absolutely."""
        work, places = block["work"], self.equations.workspace.slices
        for kernel in ("prime", "step"):
            block[kernel] = self.equations.stepper(integrator).address(kernel)
        work[places["tolerance"]], work[places["budget"]] = integration.tolerance, integration.max_steps
        work[places["longest"]] = min(integration.longest, self._longest) * self.span
        work[places["floor"]] = _FLOOR * self.span  # the punishment's
        work[places["floor"]][: len(floors)] = floors[:, None]

    def floors(self, sizes: Array | None = None) -> Array:
        """For states that reach these sizes (batches, states). A small inoculum counts, since its error grows."""
        given = np.abs([self.values[self.rows[name]][0] if name in self.rows else 0.0 for name in self.system.states])
        largest = given if sizes is None else np.fmax(given, np.fmax.reduce(sizes, axis=0, initial=0.0))
        floors = _FLOOR * np.where(largest > 1e-100, largest, 1.0)
        return np.asarray(np.where(given > 0, np.clip(given, 1e-6 * floors, floors), floors))

    def prepare(self, integration: Integration, vectors: Array | None = None) -> tuple[str, Array]:
        """The integrator and the floors that suit these batches, from a trial of the first few."""

        def trial(integrator: str, floors: Array) -> tuple[Array, Array]:
            runs = self.run(None if vectors is None else vectors[:LANES], integration, integrator, floors)
            return runs.sizes, runs.steps

        return self.choose(integration, trial)

    def choose(self, integration: Integration, trial: Trial, floors: Array | None = None) -> tuple[str, Array]:
        """As `prepare`. A trial gives some batches' sizes and steps, as in Runs. `floors` are a first guess."""
        first = "runge-kutta" if integration.integrator == "auto" else integration.integrator
        floors = self.floors() if floors is None else floors
        for _ in range(3):
            sizes, steps = trial(first, floors)
            tried, floors = floors, self.floors(sizes)
            if (np.abs(np.log10(floors / tried)) < 2).all():
                break
        failures = np.isnan(sizes[:, 0]).sum()
        least = max(len(self.knot_row) + len(self.times), 1 / min(integration.longest, self._longest), 20)
        if integration.integrator == "auto" and (failures or steps.max() > 2 * _STIFF_COST * least):
            with contextlib.suppress(TooLarge):
                if failures == len(sizes):
                    floors = self.floors(trial("stiff", floors)[0])
                sizes, stiff_steps = trial("stiff", floors)
                if (np.isnan(sizes[:, 0]).sum(), _STIFF_COST * stiff_steps.max()) < (failures, steps.max()):
                    return "stiff", self.floors(sizes)
        return first, floors

    def run(
        self,
        vectors: Array | None = None,
        integration: Integration | None = None,
        integrator: str | None = None,
        floors: Array | None = None,
    ) -> Runs:
        """Simulate each row of `vectors`. Other threads run meanwhile, and may call this too.

        To split one study among calls, give each the same `integrator` and `floors`, from `prepare`.
        """
        vectors = self.values[None] if vectors is None else np.asarray(vectors, dtype=float)
        if vectors.ndim != 2 or vectors.shape[1] != len(self.values) or not np.isfinite(vectors).all():
            raise InputError(f"expected finite values of shape (batches, {len(self.values)})")
        integration = integration or Integration()
        if integrator is None:
            integrator, floors = self.prepare(integration, vectors)
        block, count = self.block(), len(vectors)
        self.configure(block, integration, integrator, self.floors() if floors is None else floors)
        outputs = int(block["outputs"])
        widths = {"samples": len(self.times) * outputs, "finals": outputs, "peaks": block["watched"]}
        tables = {name: np.full((count, width), np.nan) for name, width in {**widths, "sizes": block["states"]}.items()}
        job = Record(
            MANY, values=vectors, reached=np.zeros(count), steps=np.zeros(count), block=block.address, **tables
        )
        compiled(run_many)(job.address)
        samples = tables.pop("samples").reshape(count, len(self.times), outputs)
        return Runs(samples, reached=job["reached"], steps=job["steps"], **tables)
