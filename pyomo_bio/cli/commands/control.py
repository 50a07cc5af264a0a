"""`pyomo-bio control`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import PARALLEL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(control)


@command("study", "set", "seed", *PARALLEL, "out", "json")
def control(context: Context) -> Report:
    """Compare strategies that act within the batch, on a simulated plant."""
    from pyomo_bio.report.control import control_parts
    from pyomo_bio.report.report import Report

    result = context.study.run("control", seed=context.seed, workers=context.workers)
    return Report(result.to_dict(), control_parts(result))
