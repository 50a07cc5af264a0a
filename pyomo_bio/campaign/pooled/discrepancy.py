"""A model whose own parameters may vary within a batch, for what its equations leave out."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pyomo.core as pyo

from pyomo_bio.campaign.pooled import structure
from pyomo_bio.campaign.pooled.features import Feature, Range, duration_of, features_of
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.model.expressions import Expression, substitute
from pyomo_bio.model.model import Model

MOST_VARYING = 12  # parameters; with the next, it keeps the weights of a large model below about 450
MOST_CORRECTED = 8  # states whose specific rate has features; the others get a constant one
SHAPED_DOSES = True  # the benchmark's ablation switches it off
_STOPPING_TIME = 1e-4  # of the batch. A coarse integration cannot resolve a state that runs out more abruptly.
_LARGEST_EXPONENT = 4.0  # no factor passes e^4 = 55 or its inverse, so that no trial of a fit runs away


@dataclass(frozen=True)
class Term:
    """One weight of the corrected model, which is a parameter called `name`.

    kind: what it acts on. "parameter": a factor on the parameter `target`. "specific": a specific rate that is added
        to the state `target`. "gain": a factor on the whole rate of that state. "dose": the same for an exposure.
    feature: what it depends on; None for a constant.
    """

    name: str
    kind: str
    target: str
    feature: Feature | None


class Discrepancy:
    """`model` is the corrected model. With all the weights in `terms` at zero, it is the model as it was given.

    With weights w, features φ and a batch of length T:

    - each free parameter θ becomes θ exp(w·φ) in the rates;
    - each state x gains the rate x (w·φ) / T;
    - a rate f without a free parameter becomes f exp(w·φ);
    - the exposure to a rate or a condition builds up faster by exp(w·φ), so that it can learn a threshold.

    only: the terms to build; by default all.
    """

    def __init__(
        self, setup: Setup, free: Sequence[str], ranges: Mapping[str, Range], only: Collection[Term] | None = None
    ) -> None:
        given, duration = setup.operation.model, duration_of(setup, ranges)
        self.model = model = given.with_values()
        model.stopping_time = _STOPPING_TIME
        self.terms: list[Term] = []
        self._prefix, self._only = _unused_prefix(given), only
        features = features_of(setup, free, ranges, self._prefix)
        if only is not None:
            features = [feature for feature in features if any(term.feature == feature for term in only)]
        for feature in features:
            feature.declare(model, duration)
        varied = self._vary_parameters(setup, free, features)
        trusted = structure.limited_but_unmeasured(setup)
        kinetic = structure.kinetic_states(setup, free)
        for name in structure.changing_states(given):
            rate = substitute(given.states[name].rate, varied)
            if name not in trusted and (name in kinetic or name in setup.measurements):
                # In a balance, at most a pump or the evaporation is off.
                own = [None, *features] if name in kinetic[:MOST_CORRECTED] else [None]
                if structure.names_in_rates(given, [name]).isdisjoint(free):
                    rate = rate * self._factor("gain", name, own)
                rate = rate + model[name] * self._sum("specific", name, own) / duration
            model.rate(name, rate)
        if SHAPED_DOSES:
            self._shape_doses(given, features)

    def _shape_doses(self, given: Model, features: Sequence[Feature]) -> None:
        """A toxin's formation may set in sharply, and grows with the cells that form it."""
        levels = [feature for feature in features if feature.kind == "level"]
        for exposure in features:
            if exposure.kind == "exposure" and exposure.source not in given.states:
                causes = [level for level in levels if level.source in (exposure.source, *given.states)]
                factor = self._factor("dose", exposure.name, causes)
                self.model.rate(exposure.name, self.model.states[exposure.name].rate * factor)

    def _vary_parameters(self, setup: Setup, free: Sequence[str], features: list[Feature]) -> dict[str, Expression]:
        """Put the varying parameters into the definitions. Returns what stands for each of them."""
        given, model = setup.operation.model, self.model
        in_rates = structure.names_in_rates(given, given.states)
        names = [name for name in free if name in in_rates and given.value_of(name)]
        varied = {}
        for name in sorted(names, key=lambda name: name not in setup.update)[:MOST_VARYING]:
            factor = self._factor("parameter", name, features)
            if not isinstance(factor, float):
                varied[name] = model.define(f"{self._prefix}varying_{name}", model[name] * factor)
        fixed = structure.names_fixed_at_start(given)
        for name, definition in given.definitions.items():
            if name not in fixed:
                model.definitions[name] = replace(definition, expression=substitute(definition.expression, varied))
        return varied

    def _sum(self, kind: str, target: str, features: Collection[Feature | None]) -> Expression:
        total = 0.0
        for feature in features:
            name = f"{self._prefix}{kind}_{target}" + (f"_by_{feature.kind}_{feature.source}" if feature else "")
            term = Term(name, kind, target, feature)
            if self._only is not None and term not in self._only:
                continue
            self.terms.append(term)
            total = total + self.model.parameter(name, 0.0) * (self.model[feature.name] if feature else 1.0)
        return total

    def _factor(self, kind: str, target: str, features: Collection[Feature | None]) -> Expression:
        return pyo.exp(_LARGEST_EXPONENT * pyo.tanh(self._sum(kind, target, features) / _LARGEST_EXPONENT))


def _unused_prefix(model: Model) -> str:
    prefix = "_"
    while any(name.startswith(prefix) for name in model.names):
        prefix += "_"
    return prefix
