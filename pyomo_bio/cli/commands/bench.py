"""`pyomo-bio bench`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.cli.options import PARALLEL

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report

StudiesArgument = Annotated[
    list[str] | None,
    typer.Argument(metavar="[STUDY]...", help="Study files or library names; by default the published problems."),
]
MethodsOption = Annotated[
    list[str] | None, typer.Option("--method", help="collocation, shooting or idp; by default the first two.")
]
SolversOption = Annotated[list[str] | None, typer.Option("--solver", help="A Pyomo solver for collocation.")]
PresetsOption = Annotated[list[str] | None, typer.Option("--preset", help="A preset of IPOPT or of IDP.")]
SeedsOption = Annotated[int, typer.Option("--seeds", metavar="N", help="Solve each case with N seeds.")]


def register(app: typer.Typer) -> None:
    app.command()(bench)


@command("set", "seed", *PARALLEL, "out", "json")
def bench(
    context: Context,
    studies: StudiesArgument = None,
    method: MethodsOption = None,
    solver: SolversOption = None,
    preset: PresetsOption = None,
    seeds: SeedsOption = 1,
) -> Report:
    """Compare methods, solvers and presets on published problems or your own.

    Repeat --method, --solver and --preset, or list their values with commas.
    """
    from pyomo_bio.bench.run import benchmark
    from pyomo_bio.report.bench import bench_part
    from pyomo_bio.report.report import Report

    result = benchmark(
        studies or None,
        methods=_split(method) or None,
        solvers=_split(solver),
        presets=_split(preset),
        set=context.settings,
        seed=context.seed,
        seeds=seeds,
        workers=context.workers,
    )
    return Report(result.to_dict(), [bench_part(result)])


def _split(values: list[str] | None) -> list[str]:
    return [name.strip() for value in values or [] for name in value.split(",")]
