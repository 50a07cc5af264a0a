"""`pyomo-bio hybrid`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import PARALLEL, USUAL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report

MethodOption = Annotated[
    str | None,
    typer.Option("--method", help="auto, derivative, webb-ramirez, integral, or a chain: derivative+integral."),
]
ValidateOption = Annotated[bool, typer.Option("--validate", help="Also predict each run from the others.")]


def register(app: typer.Typer) -> None:
    app.command()(hybrid)


@command(*USUAL, *PARALLEL)
def hybrid(context: Context, method: MethodOption = None, validate: ValidateOption = False) -> Report:
    """Learn unknown rates from the runs. --out saves them as learned.json."""
    from pyomo_bio.report.hybrid import hybrid_parts
    from pyomo_bio.report.report import Report

    study = context.study
    pool = context.workers
    result = study.run("hybrid", seed=context.seed, method=method, validate=validate or None, workers=pool)
    if context.out is not None:
        result.save(context.out / "learned.json")
    return Report(result.to_dict(), hybrid_parts(result, study.plant if study.has("simulated_runs") else None))
