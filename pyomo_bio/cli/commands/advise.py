"""`pyomo-bio advise`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL, ThreadsOption

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report

RunArgument = Annotated[
    list[Path], typer.Argument(metavar="RUN...", help="The log of the batch so far; or several files of its columns.")
]
PlanOption = Annotated[
    Path | None,
    typer.Option(
        "--plan", metavar="FILE", help="The result.json of the plan that was followed; by default the optimum."
    ),
]
TimeOption = Annotated[float | None, typer.Option("--time", help="The present; by default the time of the last row.")]


def register(app: typer.Typer) -> None:
    app.command()(advise)


@command(*USUAL)
def advise(
    context: Context, run: RunArgument, plan: PlanOption = None, time: TimeOption = None, threads: ThreadsOption = None
) -> Report:
    """Estimate the state of a running batch from its log, and plan the rest of it."""
    from pyomo_bio.report.advice import advice_part
    from pyomo_bio.report.recipes import data_with_recipe, recipe_of, report_with_recipe
    from pyomo_bio.report.report import Report
    from pyomo_bio.study.sections import recipe

    study = context.study
    recipe.check(study)
    advice = study.run("advise", seed=context.seed, run=run, plan=plan, time=time, threads=threads)
    rounded = recipe_of(study, advice)
    if context.shows_only_json:
        return Report(data_with_recipe(advice.to_dict(), rounded), [])
    return report_with_recipe(advice.to_dict(), advice_part(advice), rounded, "recipe")
