"""What measurements add to a model: observables, and the unknown scales, offsets and noise of their readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_bio.data.binding import readings_of
from pyomo_bio.data.measurement import ESTIMATED, Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.errors import InputError, located
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.parser import as_expression

_FIRST_NOISE = 0.1  # an unknown sd starts at this share of the readings
_NOISE_RANGE = (1e-7, 1e3)  # times that start: an exact fit would otherwise send it to zero


@dataclass
class Observables:
    """The model with those additions, and measurements that refer to nothing else.

    The additions to be estimated are `shared` or `per_run`, and some of them are on a `log` scale.
    """

    model: Model
    measurements: dict[str, Measurement]
    shared: list[str] = field(default_factory=list)
    per_run: dict[str, str] = field(default_factory=dict)  # each with the quantity that it belongs to
    log: list[str] = field(default_factory=list)


def with_observables(
    model: Model, measurements: Mapping[str, Measurement], runs: Sequence[Run], has_priors: bool = False
) -> Observables:
    """`runs` are bound to the model. Weights of 1 mean nothing beside a prior or a noise that is estimated, so
    there any noise that is not stated is estimated too."""
    added = Observables(model.with_values(), dict(measurements))
    needs_noise = has_priors or not all(item.is_least_squares for item in measurements.values())
    for name, item in measurements.items():
        with located(f"measurements.{name}"):
            readings = [series for run in runs if (series := readings_of(run, name, measurements)) is not None]
            values = np.concatenate([[], *(series.values for series in readings)])
            size = float(np.sqrt(np.mean(values**2))) if values.any() else 1.0
            if item.formula is not None:
                _add_observable(added, name, item, size)
            has_errors = any(series.errors is not None for series in readings)
            sd = item.sd
            if needs_noise and len(values) and not (item.noise_is_stated or has_errors):
                sd = "estimate"
            if isinstance(sd, str) and sd in ESTIMATED:
                start = _FIRST_NOISE * (1.0 if item.distribution.startswith("log") else size)
                bounds = (start * _NOISE_RANGE[0], start * _NOISE_RANGE[1])
                sd = _add_unknown(added, "sd", name, sd, start, bounds)
                added.log.append(sd)
            added.measurements[name] = replace(item, sd=sd, formula=None, scale=None, offset=None)
    for name, item in added.measurements.items():
        if item.sd_is_formula:
            system = system_of(added.model)
            with located(f"measurements.{name}.sd"):
                system.output([as_expression(item.sd)])
    return added


def _add_observable(added: Observables, name: str, item: Measurement, size: float) -> None:
    is_refit = name in added.model.definitions and name in added.model.observables
    if name in added.model.names and not is_refit:
        raise InputError(f"the model has a {name!r} already; give the observable a name of its own")
    with located("formula"):
        formula = as_expression(item.formula)
        system_of(added.model).output([formula])
    if isinstance(item.scale, str):
        added.log.append(_add_unknown(added, "scale", name, item.scale, 1.0, (0.0, np.inf)))
        formula = added.model[added.log[-1]] * formula
    elif item.scale is not None:
        formula = item.scale * formula
    if isinstance(item.offset, str):
        # It starts at zero, so its bounds are what tells the search its size.
        formula = formula + added.model[_add_unknown(added, "offset", name, item.offset, 0.0, (-10 * size, 10 * size))]
    elif item.offset is not None:
        formula = formula + item.offset
    if is_refit:  # a fitted model has it from its last fit
        added.model = added.model.with_definitions({name: formula})
    else:
        added.model.define(name, formula)
        added.model.observables |= {name}


def _add_unknown(
    added: Observables, kind: str, quantity: str, how: str, start: float, bounds: tuple[float, float]
) -> str:
    name = f"{kind}_{quantity}"
    if name not in added.model.parameters:  # a fitted model has it from its last fit
        added.model.parameter(name, start, bounds=bounds)
    if how == "per_run":
        added.per_run[name] = quantity
    else:
        added.shared.append(name)
    return name
