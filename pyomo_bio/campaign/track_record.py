"""How past forecasts compared with what came, and whether to go on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import bdtr

from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.campaign.status import PastForecast, interval

_WORTHWHILE = 0.01  # of the objective
_UNLUCKY = 0.01  # the chance, if the intervals are honest, of so few hits as raise a warning


def past_forecasts(setup: Setup, batches: Mapping[int, Batch]) -> tuple[PastForecast, ...]:
    """For the batches, by number, that were run as they were asked for."""
    found = []
    for number, batch in batches.items():
        if batch.forecast is None:
            continue
        stated = {
            name: item.deviations(batch.readings[name].values, batch.readings[name].errors)
            for name, item in setup.measurements.items()
            if name in batch.readings and item.noise_is_stated
        }
        sds = np.hypot(batch.forecast[1], np.nan_to_num(batch.reader.noises(stated)))
        figures = np.column_stack([batch.forecast[0], sds, batch.measured])
        for name, (mean, sd, measured) in zip(setup.outcome_names, figures.tolist(), strict=True):
            if np.isfinite(mean + sd + measured):
                low, high = interval(mean, sd)
                found.append(PastForecast(number, name, mean, low, high, measured, held=low <= measured <= high))
    return tuple(found)


def outlook_notes(forecasts: Sequence[PastForecast], possible_gain: float | None) -> list[str]:
    """A campaign whose forecasts fail cannot say that it has finished."""
    held = sum(item.held for item in forecasts)
    if forecasts and bdtr(held, len(forecasts), 0.9) < _UNLUCKY:
        return [f"Only {held} of {len(forecasts)} forecasts held, so take the intervals and the margins as too narrow."]
    if possible_gain is not None and possible_gain < _WORTHWHILE:
        return ["Further batches are unlikely to gain 1% over the best so far."]
    return []
