"""`pyomo-bio simulate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(simulate)


@command(*USUAL)
def simulate(context: Context) -> Report:
    """Simulate one batch with the model's own values."""
    from pyomo_bio.report.report import Report
    from pyomo_bio.report.simulation import simulation_part

    study = context.study
    result = study.run("simulate", seed=context.seed)
    return Report(result.to_dict(), [simulation_part(result, study.section("batch").horizon)])
