"""`pyomo-bio check`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import USUAL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report


def register(app: typer.Typer) -> None:
    app.command()(check)


@command(*USUAL)
def check(context: Context) -> Report:
    """Show what is read from the data files, before any fit. With --out, plot it too."""
    from pyomo_bio.estimation.problem import FitProblem
    from pyomo_bio.report.check import check_report
    from pyomo_bio.study.sections.fit import unknowns_of

    study = context.study
    with study.locating():
        report = check_report(study.model, study.runs, study.measurements)
    if study.has("fit") and study.runs:
        with study.locating("fit"):
            problem = FitProblem(study.model, study.runs, measurements=study.measurements, **unknowns_of(study))
        report.parts[0].facts["Unknowns of the fit"] = report.data["unknowns"] = len(problem.unknowns)
    return report
