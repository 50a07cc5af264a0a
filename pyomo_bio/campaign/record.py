"""Readings of a journal's record: which requests are open, and which study they were planned for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict

from pyomo_bio.arrays import plain
from pyomo_bio.campaign.batch import Batch, digest_of
from pyomo_bio.campaign.journal import Record
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.model.decisions import Constant, Stages
from pyomo_bio.model.delays import delayed_inputs


def last_requests(record: Record) -> list[Record]:
    return list(record["rounds"][-1]["requests"]) if record["rounds"] else []


def open_requests(record: Record) -> list[Record]:
    told = {entry["number"] for entry in record["batches"]}
    return [request for request in last_requests(record) if request["number"] not in told]


def ever_asked(record: Record) -> dict[int, Record]:
    """A new plan or an `undo` drops requests, but such a batch may be running by then; so its number stays its own."""
    asked = [*record["dropped"], *(request for plan in record["rounds"] for request in plan["requests"])]
    return {request["number"]: request for request in asked}


def stand_in(record: Record, request: Record) -> None:
    """A batch of a dropped plan answers the open request that took its place."""
    heirs = [r for r in open_requests(record) if (r["place"], r["kind"]) == (request.get("place"), request["kind"])]
    if heirs and request not in last_requests(record):
        record["dropped"].append(heirs[0])
        record["rounds"][-1]["requests"] = [request if r is heirs[0] else r for r in last_requests(record)]


def next_number(record: Record) -> int:
    return 1 + max([0, *ever_asked(record), *(entry["number"] for entry in record["batches"])])


def number_in(name: str) -> int | None:
    """The batch that a run's name stands for. A name such as "R3" may be a reactor's, so it stands for none."""
    found = re.fullmatch(r"(?:batch[ _-]?)?(\d{1,6})", name.strip(), re.IGNORECASE)
    return int(found[1]) if found else None


def fingerprint(setup: Setup, earlier: Sequence[Batch]) -> dict[str, str]:
    """A digest of each part of the study that a plan depends on."""
    operation, model = setup.operation, setup.operation.model
    method = asdict(setup.options)
    del method["parallel"]  # more or fewer reactors are no reason to drop the batches that are running
    parts = {
        "the model's equations": [
            [[name, str(state.rate), state.nonnegative] for name, state in model.states.items()],
            {name: str(item.expression) for name, item in model.definitions.items()},
            [[list(map(str, e.times)), {name: str(value) for name, value in e.changes.items()}] for e in model.events],
            *([name, str(item.delay), str(item.before)] for name, item in delayed_inputs(model).items()),
        ],
        "the model's values": [
            [name, str(model.value_of(name)), model.bounds_of(name)]
            for name in (*model.parameters, *model.inputs, *model.states)
        ],
        "the problem": [
            [operation.sign, str(operation.final), *map(str, operation.integrands), setup.decisions.horizon],
            [
                [constraint.text for constraint in operation.path],
                [constraint.text for constraint in operation.terminal],
            ],
            {name: _as_stated(kind) for name, kind in setup.decisions.kinds.items()},
        ],
        "the measurements": {name: plain(_as_in_format_1(item)) for name, item in setup.measurements.items()},
        "the method": plain(method),
        "the earlier runs": [[batch.digest, batch.record()["applied"]] for batch in earlier],
    }
    return {part: digest_of(content) for part, content in parts.items()}


def _as_stated(kind: Constant | Stages) -> dict[str, object]:
    """Without a move limit that is not set, which journals of format 1 lack."""
    return {key: value for key, value in plain(kind).items() if key != "max_move" or value is not None}


def _as_in_format_1(measurement: Measurement) -> dict[str, object]:
    """The fields that a campaign reads. A field that is added later must not make stored plans look outdated."""
    keys = ("column", "sd", "relative", "error", "detection_limit", "molar_mass")
    return {key: getattr(measurement, key) for key in keys}
