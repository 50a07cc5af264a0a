"""`pyomo-bio export`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyomo_bio.cli.common import Context, command
from pyomo_bio.errors import InputError, SolveError

if TYPE_CHECKING:
    from pyomo_bio.report.report import Report

_Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the files to this folder.")]
_Task = Annotated[
    str | None, typer.Option("--task", help="The study's table to run. By default optimize, or else fit.")
]
_Sbml = Annotated[bool, typer.Option("--sbml", help="Write the model as SBML instead; fitted, if the study has [fit].")]


def register(app: typer.Typer) -> None:
    app.command()(export)


@command("study", "set", "seed", "json")
def export(context: Context, out: _Folder, task: _Task = None, sbml: _Sbml = False) -> Report:
    """Run a task, and write each program that it solves as an AMPL NL file."""
    from pyomo_bio.engine.export import export_nl
    from pyomo_bio.report.report import Part, Report

    study = context.study
    if sbml:
        return _sbml_report(context, out, task)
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


def _sbml_report(context: Context, out: Path, task: str | None) -> Report:
    from pyomo_bio.report import files
    from pyomo_bio.report.report import Part, Report
    from pyomo_bio.sbml.writer import write_sbml

    if task is not None:
        raise InputError("--sbml writes the model, and no task's programs; leave one of them out", "--task")
    files.prepare(out)
    path = write_sbml(context.study.best_model(context.seed), out / "exported.xml")
    return Report({"files": [str(path)]}, [Part("SBML file", {"File": str(path)})])
