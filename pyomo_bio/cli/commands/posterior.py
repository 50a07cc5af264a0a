"""`pyomo-bio posterior`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL, ThreadsOption

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(posterior)


@command(*USUAL)
def posterior(
    context: Context,
    method: Annotated[str | None, typer.Option("--method", help="auto (the default), grid or mcmc.")] = None,
    threads: ThreadsOption = None,
) -> Report:
    """Find the Bayesian posterior of the estimated parameters."""
    from pyomo_bio.report.report import Report
    from pyomo_bio.report.uncertainty import posterior_part

    result = context.study.run("posterior", seed=context.seed, method=method, threads=threads)
    return Report(result.to_dict(), [posterior_part(result)])
