"""What a correction may depend on: the states and their history, the model's own rates, the inputs and the time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from scipy.ndimage import median_filter

from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.pooled.structure import feeds, kinetic_states, names_fixed_at_start, names_in_rates
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.simulation import Simulation, simulate
from pyomo_bio.model.expressions import TIME, Expression, substitute, symbols_in
from pyomo_bio.model.model import Model
from pyomo_bio.model.scope import names_behind

# Each source adds a weight to every rate, so these bound the fit's size.
MOST_STATES = 6
MOST_DEFINITIONS = 2
EXPOSURES = True  # the benchmark's ablations switch these two off
INPUTS = True
_ALIKE = 0.9  # two definitions whose courses correlate this well are one source, as growth and uptake often are
_LEAST_SPAN = 0.2  # of a state's peak: one that has hardly moved yet must not seem to leap when it does
_NOISE_SPAN = 5.0  # standard deviations, which is the range of some tens of readings of pure noise
_MIDDLE_LEVEL = 0.44  # half of asinh(1), so that a level is centred on the range that was seen
_INPUT_LEVEL = 1.4  # over an input's whole range; a first step of 0.2 then moves it as a third of a state's range does


@dataclass(frozen=True)
class Range:
    """The values that a quantity has taken: from `low` to `low + span`."""

    low: float
    span: float


@dataclass(frozen=True)
class Feature:
    """A number of about size 1 without a unit, which the corrected model has under `name`.

    kind: the "level" of the quantity `source`, its "square", or the "exposure", which is its integral over time.
    levels_off: whether the level grows only with the logarithm beyond `seen`, since a state has no bounds.
    """

    name: str
    kind: str
    source: str
    seen: Range
    levels_off: bool

    def of(self, value: Expression) -> Expression:
        """The level or its square, for a number or an expression."""
        share = (value - self.seen.low) / self.seen.span
        # The logarithm spells asinh, for which the compiled integrator has no instruction.
        level = pyo.log(share + pyo.sqrt(share**2 + 1)) - _MIDDLE_LEVEL if self.levels_off else share - 0.5
        if not self.levels_off and self.source != TIME:
            level = _INPUT_LEVEL * level
        return level**2 if self.kind == "square" else level

    def declare(self, model: Model, duration: float) -> None:
        source = _spelt_out(model, model[self.source])
        if self.kind != "exposure":
            model.define(self.name, self.of(source))
            return
        # An exposure reaches about 1 in a batch that is spent in the middle of the range.
        dose = self.of(source) + _MIDDLE_LEVEL if self.levels_off else (source - self.seen.low) / self.seen.span
        # Damage grows faster than its cause. The plain integral of a rate would also be much like a state.
        power = 1 if self.source in model.states else 2
        model.rate(model.state(self.name, 0.0), (2 * dose) ** power / duration)


def features_of(setup: Setup, free: Collection[str], ranges: Mapping[str, Range], prefix: str) -> list[Feature]:
    """`ranges` has the states and the definitions that serve as sources. Each feature's name starts with `prefix`."""
    features: list[Feature] = []

    def add(kind: str, source: str, seen: Range, levels_off: bool = False) -> None:
        features.append(Feature(f"{prefix}{kind}_{source}", kind, source, seen, levels_off))

    for name, seen in ranges.items():
        if name == TIME:
            continue
        add("level", name, seen, levels_off=True)
        if name in setup.operation.model.definitions:  # a threshold, such as that of overflow, needs the curvature
            add("square", name, seen, levels_off=True)
        if EXPOSURES:  # they stand in for what is not measured: damage, a toxin, a protease
            add("exposure", name, seen, levels_off=True)
    fed = feeds(setup.operation.model, free)
    for name, seen in _decided_ranges(setup).items() if INPUTS else ():
        add("level", name, seen)
        add("square", name, seen)  # for an optimum of temperature, pH or light
        if EXPOSURES and name not in fed:
            add("exposure", name, seen)
    add("level", TIME, Range(0.0, duration_of(setup, ranges)))
    return features


def duration_of(setup: Setup, ranges: Mapping[str, Range]) -> float:
    """The time over which a weight of 1 has its effect: the planned length, or that of longer runs from before."""
    return ranges[TIME].span if TIME in ranges else setup.decisions.horizon


def ranges_of(setup: Setup, free: Collection[str], batches: Sequence[Batch]) -> dict[str, Range]:
    """Choose the sources among the states and the definitions, and give the range of each in these batches."""
    first = batches[0]
    simulation = simulate(setup.operation.model, first.horizon, set=first.settings)
    states = kinetic_states(setup, free)[:MOST_STATES]
    ranges = {name: _state_range(setup, name, batches, simulation) for name in states}
    for name in _distinct_definitions(setup.operation.model, states, simulation):
        low = min(float(simulation[name].min()), 0.0)
        ranges[name] = Range(low, float(np.abs(simulation[name]).max()))
    longest = max((float(series.times[-1]) for batch in batches for series in batch.readings.values()), default=0.0)
    if longest > setup.decisions.horizon:
        ranges[TIME] = Range(0.0, longest)
    return ranges


def _state_range(setup: Setup, name: str, batches: Sequence[Batch], simulation: Simulation) -> Range:
    modelled = simulation[name]
    # The median of three neighbours takes out a single wild reading.
    read = [median_filter(b.readings[name].values, 3, mode="mirror") for b in batches if name in b.readings]
    values = np.concatenate([modelled[:1], *read]) if read else modelled
    low = max(values.min(), 0.0) if modelled.min() >= 0 else values.min()
    noise = float(setup.measurements[name].sd or 0.0) if read else 0.0
    peak = max(np.abs(values).max(), np.abs(modelled).max())
    return Range(float(low), float(max(values.max() - low, _LEAST_SPAN * peak, _NOISE_SPAN * noise) or 1.0))


def _distinct_definitions(model: Model, states: Collection[str], simulation: Simulation) -> list[str]:
    """Definitions in the rates that follow the states, such as a specific uptake: they resolve a scarce substrate."""
    used = names_in_rates(model, model.states)
    chosen: list[str] = []
    for name in model.definitions:
        course = simulation[name]
        follows_states = not names_behind(model, [model[name]]).isdisjoint(states)
        if name in used and follows_states and 0 < np.ptp(course) < np.inf:
            likeness = [abs(np.corrcoef(course, simulation[other])[0, 1]) for other in chosen]
            if max(likeness, default=0.0) < _ALIKE:
                chosen.append(name)
    return chosen[:MOST_DEFINITIONS]


def _decided_ranges(setup: Setup) -> dict[str, Range]:
    """The decided inputs and parameters, other than those that only set how the batch starts."""
    model, decisions = setup.operation.model, setup.decisions
    only_at_start = names_fixed_at_start(model) - names_in_rates(model, model.states)
    ranges = {}
    for name, part in decisions.slices.items():
        if (name in model.inputs or name in model.parameters) and name not in only_at_start:
            lower, span = decisions.lower[part][0], decisions.scales[part][0]
            ranges[name] = Range(
                float(lower if np.isfinite(lower) else decisions.start[part].mean() - span), float(span)
            )
    return ranges


def _spelt_out(model: Model, expression: Expression) -> Expression:
    """Without definitions, since those will themselves depend on the features."""
    names = symbols_in(expression) & model.definitions.keys()
    return substitute(expression, {name: _spelt_out(model, model.definitions[name].expression) for name in names})
