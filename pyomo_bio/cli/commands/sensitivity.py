"""`pyomo-bio sensitivity`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(sensitivity)


@command(*USUAL)
def sensitivity(context: Context) -> Report:
    """Fit with all quantities counting alike, and rank the parameters by their effect on the error."""
    from pyomo_bio.report.report import Part, Report, verification_facts

    study = context.study
    result = study.run("sensitivity", seed=context.seed)
    facts = {
        "Normalized error": result.error,
        "Runs": "simulated" if study.has("simulated_runs") else "measured",
        **(verification_facts(result.verification) if result.verification else {}),
    }
    tables, figures = {"sensitivities": result.to_frame()}, {"sensitivities": result.plot}
    return Report(result.to_dict(), [Part(f"Normalized fit of {result.model.name}", facts, tables, figures=figures)])
