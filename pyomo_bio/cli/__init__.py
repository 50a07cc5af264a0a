"""The command line. Nothing heavy is imported until a command runs, so that `--help` answers at once."""

from __future__ import annotations

import atexit
import gc
import importlib
import io
import os
import pkgutil
import sys
from typing import Annotated

import typer

import pyomo_bio
from pyomo_bio.cli import commands

_FIRST = ("new", "library", "check", "simulate", "fit", "optimize", "campaign")  # the order of a user's work


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pyomo-bio {pyomo_bio.__version__}")
        raise typer.Exit


def build_app(wanted: str = "") -> typer.Typer:
    """With all commands; or, if that is the name of one, with the `wanted` one alone, which starts sooner."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

    @app.callback()
    def root(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        """Fit a fed-batch model, find the best next batch, and correct the model from run to run.

        Exit status: 0 done, 1 no verified solution, 2 bad input.
        """

    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [wanted] if wanted in names else sorted(names, key=lambda name: (*_FIRST, name).index(name)):
        importlib.import_module(f"{commands.__name__}.{name}").register(app)
    return app


def main() -> None:
    # This spares starting the threads that `blas.one_thread` would leave idle.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and Pyomo models make millions of long-lived objects, which frequent collections only scan.
    gc.set_threshold(700_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # on Windows, redirected output is in a code page that lacks Greek
            stream.reconfigure(errors="backslashreplace")
    build_app("".join(sys.argv[1:2]))(prog_name="pyomo-bio")
