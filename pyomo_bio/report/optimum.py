"""The report of an optimization."""

from __future__ import annotations

from pyomo_bio.optimization.front_result import Front
from pyomo_bio.optimization.operation import Outcome, limits_frame
from pyomo_bio.optimization.result import Optimum
from pyomo_bio.report.report import Part, verification_facts


def structure_facts(result: Optimum) -> dict[str, str]:
    """The arcs as instructions, and what each active limit costs."""
    facts = {}
    for number, arc in enumerate(result.structure.arcs, 1):
        facts[f"Arc {number}"] = f"from {arc.start:.4g} to {arc.end:.4g}, {arc.advice(result.model.unit_of(arc.input))}"
    for item in result.structure.prices:
        can_be_loosened = item.kind != "bound" or item.bound != 0  # no pump runs backwards
        if item.active and item.price is not None and can_be_loosened:
            change = "raising the value" if "==" in item.limit else "loosening it"
            worth = f"{change} gains about {item.price:.3g} of the objective per unit"
            if item.level and result.objective:
                worth += f", or {item.price * abs(item.level / result.objective):.2g}% for 1%"
            facts[f"Price of {item.limit}" + " at the end" * (item.kind == "terminal")] = worth
    return facts


def optimum_part(result: Optimum) -> Part:
    return Part(
        f"Best operation of {result.model.name}",
        facts={
            "Objective": result.objective,
            "Batch length": result.horizon,
            **verification_facts(result.verification),
            **structure_facts(result),
        },
        tables={"decisions": result.to_frame(), "limits": limits_frame(result.limits)},
        notes=[result.structure.note] if result.structure.note else [],
        long_tables={"trajectory": lambda: result.simulate().to_frame(), "arcs": result.structure.to_frame},
        figures={"optimum": result.plot},
    )


def front_part(result: Front) -> Part:
    return Part(
        f"The trade-off between {' and '.join(result.names)}",
        facts={"Points": len(result.points)},
        tables={"front": result.to_frame(), "recipes": result.recipes()},
        notes=list(result.notes),
        figures={"front": result.plot},
    )


def plant_part(outcome: Outcome) -> Part:
    return Part(
        "The same decisions on the simulated plant",
        facts={"Objective": outcome.objective},
        tables={"plant_limits": limits_frame(outcome.limits)},
        notes=[f"The plant breaks {limit} by {amount:.4g}." for limit, amount in outcome.violations.items()],
    )
