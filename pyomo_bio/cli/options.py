"""The arguments and options that several commands share, by the name that `command` knows each by."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

SHARED: dict[str, Any] = {
    "study": Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or the name of a library study.")],
    "solver": Annotated[
        str | None,
        typer.Option("--solver", metavar="NAME", help="The NLP solver for collocation; `pyomo-bio doctor` lists them."),
    ],
    "set": Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted study key to a TOML value. Repeatable."),
    ],
    "seed": Annotated[int, typer.Option("--seed", help="The seed of everything random.")],
    "out": Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write report.html, tables and plots here.")
    ],
    "json": Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")],
    "workers": Annotated[int, typer.Option("--workers", metavar="N", help="Run independent tasks in N processes.")],
    "scheduler": Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Run them on the Dask cluster at this address."),
    ],
}
DEFAULTS: dict[str, Any] = {
    "solver": None,
    "set": None,
    "seed": 0,
    "out": None,
    "json": False,
    "workers": 1,
    "scheduler": None,
}

USUAL = ("study", "set", "seed", "out", "json")
PARALLEL = ("workers", "scheduler")

ThreadsOption = Annotated[
    int | None, typer.Option("--threads", metavar="N", help="Simulate ensembles on N threads; by default on all.")
]
