"""`pyomo-bio export`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.errors import InputError, SolveError

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report

_Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the NL files to this folder.")]
_Task = Annotated[
    str | None, typer.Option("--task", help="The study's table to run. By default optimize, or else fit.")
]


def register(app: typer.Typer) -> None:
    app.command()(export)


@command("study", "set", "seed", "json")
def export(context: Context, out: _Folder, task: _Task = None) -> Report:
    """Run a task, and write each program that it solves as an AMPL NL file."""
    from pyomo_bio.engine.export import export_nl
    from pyomo_bio.report.report import Part, Report

    study = context.study
    task = task or ("optimize" if study.has("optimize") else "fit")
    with export_nl(out) as files:
        try:
            study.run(task, seed=context.seed)
        except SolveError as error:
            written = f". Written all the same: {', '.join(map(str, files))}" if files else ""
            raise SolveError(f"{error}{written}") from None
    if not files:
        raise InputError(f"the task {task!r} solves no program, so there is nothing to write", "--task")
    notes = ["Beside each are the names of its rows (.row) and columns (.col), and a key to its variables (.json)."]
    part = Part("NL files", {str(number): str(path) for number, path in enumerate(files, 1)}, notes=notes)
    return Report({"files": [str(path) for path in files]}, [part])
