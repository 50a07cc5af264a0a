"""`pyomo-bio front`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import typer

from pyomo_bio.cli.commands.optimize import MethodOption
from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(front)


@command("solver", *USUAL)
def front(context: Context, method: MethodOption = None) -> Report:
    """Find the batches that trade one objective against another."""
    from pyomo_bio.report.optimum import front_part
    from pyomo_bio.report.report import Report

    result = context.study.run("front", seed=context.seed, method=method)
    return Report(result.to_dict(), [front_part(result)])
