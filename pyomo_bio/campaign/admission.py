"""Which request a told batch answers, and the reasons for refusing it."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.journal import Record
from pyomo_bio.campaign.learner import Learner
from pyomo_bio.campaign.readings import OBJECTIVE
from pyomo_bio.campaign.record import ever_asked, next_number, open_requests
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.errors import InputError
from pyomo_bio.model.decisions import HORIZON

_OVERRUN = 1.5  # readings later than this multiple of the batch's length point to a wrong unit of time
_EARLIER_OVERRUN = 10.0  # a run from before the campaign had a length of its own, but hours for days would give 24


def answered(setup: Setup, record: Record, number: int | None, changes: Collection[str]) -> Record:
    """The request that a told batch answers. One that nobody asked for must state all its decisions."""
    waiting = open_requests(record)
    told = {entry["number"] for entry in record["batches"]}
    if number in told:
        raise InputError(f"batch {number} has been told already; to replace it, use `undo` first")
    if number is not None:
        asked = ever_asked(record)
        if number not in asked:
            still = ", ".join(str(request["number"]) for request in waiting) or "none; use `ask`"
            raise InputError(f"batch {number} was never asked for (open: {still})", "batch")
        return dict(asked[number])
    if waiting:
        return waiting[0]
    if missing := [name for name in setup.decisions.kinds if name not in changes and name != HORIZON]:
        raise InputError(f"no batch is open; use `ask` first, or say what was applied for {', '.join(missing)}")
    return {"number": next_number(record), "kind": "extra", "decisions": {}}


def check_told(learner: Learner, told: Batch, request: Record) -> None:
    fitted = not learner.needs_objective or (learner.estimates and request["kind"] != "probe")
    if fitted or OBJECTIVE not in told.readings:
        with_readings(learner.setup, told)
    if learner.needs_objective and np.isnan(told.measured[0]):
        raise InputError(
            f"{learner.options.method} needs each batch's objective, which these readings do not give; add the final "
            f"readings that it rests on, or give it as `{OBJECTIVE}`"
        )


def refuse_twin(record: Record, earlier: Sequence[Batch], told: Batch) -> None:
    twins = [f"batch {e['number']}" for e in record["batches"] if e["digest"] == told.digest and not e["failed"]]
    twins += [f"the run {batch.name!r}" for batch in earlier if batch.digest == told.digest]
    if twins and told.run.columns:
        raise InputError(
            f"these readings were told already, as {twins[0]}; if a new batch really gave the same, "
            "tell it with `again`"
        )


def with_readings(setup: Setup, batch: Batch, is_earlier: bool = False) -> Batch:
    measured = [batch.readings[name] for name in setup.measurements if name in batch.readings]
    if not measured:
        wanted = ", ".join(item.column or name for name, item in setup.measurements.items())
        raise InputError(f"there is no reading of {wanted}; fill in the sheet, and keep its column names")
    last = max(series.times[-1] for series in measured)
    if last > (_EARLIER_OVERRUN if is_earlier else _OVERRUN) * batch.horizon:
        raise InputError(
            f"the readings go on to t = {last:g}, but the batch ends at {batch.horizon:g}; check the unit of "
            f"time, or say that `{HORIZON}` was applied differently"
        )
    return batch
