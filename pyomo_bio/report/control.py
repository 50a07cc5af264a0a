"""The report of a comparison of controllers."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyomo_bio.online.comparison import ControlComparison
from pyomo_bio.report.report import Part

_MOST_PLOTTED_CASES = 12


def control_parts(result: ControlComparison) -> list[Part]:
    cases = min(len({str(batch["case"]) for batch in result.batches}), _MOST_PLOTTED_CASES)
    time_series = {f"batches_{case + 1}": partial(result.plot_batches, case) for case in range(cases)}
    main = Part(
        "Control within the batch, on a simulated plant",
        facts={"Simulated batches": len(result.batches)},
        tables={"strategies": result.to_frame()},
        notes=[note for name in dict.fromkeys(b["strategy"] for b in result.batches) for note in _notes(result, name)],
        long_tables={"batches": lambda: result.to_frame(batches=True)},
        figures={"control": result.plot, **time_series},
    )
    policies = [
        Part(f"The policy of {name}", facts={f"Arc {number}": _arc(arc) for number, arc in enumerate(arcs, 1)})
        for name, arcs in result.policies.items()
        if arcs
    ]
    return [main, *policies]


def _notes(result: ControlComparison, strategy: str) -> list[str]:
    batches = [batch for batch in result.batches if batch["strategy"] == strategy]
    notes = []
    if broken := sum(bool(batch["violations"]) for batch in batches):
        notes.append(f"{strategy}: {broken} of {len(batches)} batches broke a limit.")
    for kind, words in (("failed", "failed"), ("late", "came too late")):
        if count := sum(batch["counts"].get(kind, 0) for batch in batches):
            notes.append(f"{strategy}: {count} re-optimizations {words}, and the last good plan stayed in force.")
    if said := [batch["notes"][0] for batch in batches if batch["notes"]]:
        notes.append(f"{strategy}: the controller left notes in {len(said)} batches, the first being: {said[0]}.")
    return notes


def _arc(arc: dict[str, Any]) -> str:
    def gains(key: str) -> str:
        return "(P {:.3g}, I {:.3g})".format(*arc[key])

    text = f"set {arc['input']} to {arc.get('value')}"
    if "track" in arc:
        text = f"adjust {arc['input']} to hold {arc['track']} {gains('gains')}"
        text += f" through {arc['through']} {gains('inner_gains')}" if "through" in arc else ""
    return text + (f", until {' or '.join(arc['until'])}" if "until" in arc else "")
