"""What `tell` says of the file that a batch was read from."""

from __future__ import annotations

from dataclasses import replace

from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.readings import OBJECTIVE
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.data.binding import bind
from pyomo_bio.data.run import Run
from pyomo_bio.estimation.review import checked_against_horizon, reading_notes


def intake_notes(setup: Setup, run: Run, batch: Batch) -> tuple[str, ...]:
    """The notes on the run that `batch` was made of. Times that need a `time_unit` are refused."""
    if not run.time_source:  # it was not read from a table
        return ()
    model = setup.operation.model
    used = [OBJECTIVE, *(constraint.text for constraint in setup.constraints)]
    used += [name for log in run.logs.values() for name in run.matches(log.column)]
    bound = replace(bind([run], model, setup.measurements)[0], set=batch.settings)
    # A free horizon is taken from the readings, so it cannot judge them.
    horizon = setup.decisions.horizon if setup.decisions.free_horizon else batch.horizon
    bound = checked_against_horizon(bound, model, setup.measurements, horizon)
    return tuple(reading_notes(model, [bound], setup.measurements, used))
