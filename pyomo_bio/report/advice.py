"""The report of the advice for a running batch."""

from __future__ import annotations

from pyomo_bio.advice.result import Advice, tables_of
from pyomo_bio.report.report import Part, verification_facts


def advice_part(advice: Advice) -> Part:
    settings = {
        f"Set {name} now to": f"{value:.6g} {advice.model.unit_of(name)}".strip()
        for name, value in advice.inputs.items()
    }
    return Part(
        f"Advice for the running batch of {advice.model.name}",
        facts={
            "Time now": advice.time,
            **settings,
            "Batch length": advice.horizon,
            "Expected objective": "{:.6g} (95%: {:.6g} to {:.6g})".format(advice.objective, *advice.interval),
            **verification_facts(advice.verification),
        },
        tables=tables_of(advice),
        notes=list(advice.notes),
        long_tables={"forecast": lambda: advice.forecast().to_frame()},
        figures={"advice": advice.plot},
    )
