"""The `command` decorator: the way from shared options to a study, and from a report to the output."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import json
import shlex
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from pyomo_bio import progress
from pyomo_bio.cli.options import DEFAULTS, SHARED
from pyomo_bio.errors import InputError, PyomoBioError

if TYPE_CHECKING:
    from pyomo_bio.parallel import Workers
    from pyomo_bio.report.report import Report
    from pyomo_bio.study.study import Study

_INTERRUPTED = 130  # the shells' status for Ctrl-C


class Context:
    """The shared options of the running command. Those that it does not offer have their defaults."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.offered = set(given)
        self._values = {**DEFAULTS, **given}
        self.seed: int = self._values["seed"]
        self.out: Path | None = self._values["out"]
        self.as_json: bool = self._values["json"]
        self.shows_only_json = self.as_json and self.out is None  # then a report's parts need not be worked out

    @property
    def settings(self) -> dict[str, Any]:
        """The study's keys that --set and --solver change."""
        from pyomo_bio.study.document import parse_setting

        settings = dict(map(parse_setting, self._values["set"] or []))
        if self._values["solver"] is not None:
            settings["solver.name"] = self._values["solver"]
        return settings

    @property
    def workers(self) -> Workers:
        """With --out, finished tasks are saved there, and the same command resumes from them."""
        return self._workers(self.out and self.out / "checkpoint")

    @functools.cached_property
    def study(self) -> Study:
        from pyomo_bio.study.study import load_study

        study = load_study(self._values["study"], self.settings)
        if "workers" in self.offered:
            study.solver = dataclasses.replace(study.solver, workers=self._workers(None))
        return study

    def _workers(self, checkpoint: Path | None) -> Workers:
        from pyomo_bio.parallel import Workers

        count = self._values["workers"]
        scheduler = self._values["scheduler"]
        if scheduler and count != 1:
            raise InputError("give either --workers or --scheduler, not both")
        return Workers(scheduler or count, checkpoint)


def command(*shared: str) -> Callable[[Callable[..., Report]], Callable[..., None]]:
    """Turn `make(context, <its own options>) -> Report` into a command that also has these shared options.

    The help lists STUDY first, then the command's own options, then the shared ones in the order given.
    """

    def decorate(make: Callable[..., Report]) -> Callable[..., None]:
        @functools.wraps(make)
        def run(**arguments: Any) -> None:
            context = Context({name: arguments.pop(name) for name in shared})
            _deliver(lambda: make(context, **arguments), context)

        first = [_shared_parameter(name) for name in shared if name == "study"]
        last = [_shared_parameter(name) for name in shared if name != "study"]
        parameters = [*first, *_own_parameters(make), *last]
        # Typer reads a command's options from these two.
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _shared_parameter(name: str) -> inspect.Parameter:
    default = DEFAULTS.get(name, inspect.Parameter.empty)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=SHARED[name])


def _own_parameters(make: Callable[..., Report]) -> list[inspect.Parameter]:
    """Those after the context. The other annotations stay unresolved, since they name what is slow to import."""
    parameters = list(inspect.signature(make).parameters.values())[1:]
    written = types.SimpleNamespace(__annotations__={item.name: item.annotation for item in parameters})
    resolved = typing.get_type_hints(written, make.__globals__, include_extras=True)
    return [item.replace(kind=item.KEYWORD_ONLY, annotation=resolved[item.name]) for item in parameters]


@contextlib.contextmanager
def exit_status(as_json: bool = False) -> Iterator[None]:
    """Turn the package's errors and Ctrl-C into a message and an exit status."""
    try:
        yield
    except (PyomoBioError, KeyboardInterrupt) as error:
        stopped = isinstance(error, KeyboardInterrupt)
        message = "interrupted" if stopped else str(error)
        print(f"error: {message}", file=sys.stderr)
        if as_json:
            print(json.dumps({"error": message}))
        raise typer.Exit(_INTERRUPTED if stopped else 2 if isinstance(error, InputError) else 1) from None


def _spare_unused_imports() -> None:
    """Once SciPy or Matplotlib is imported, Pyomo imports `scipy.stats` or pyplot too, which few commands use.

    That takes a third of a command's start. Without the hook for these two, Pyomo imports them when it needs them.
    """
    from pyomo.common import dependencies

    hooks = getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {})
    for name in ("scipy", "matplotlib"):
        hooks.pop(name, None)


def _deliver(make: Callable[[], Report], context: Context) -> None:
    """Do the work, then print its report and write its files."""
    out = context.out
    with exit_status(context.as_json):
        _spare_unused_imports()
        from pyomo_bio.report import console, files

        progress.show_without_terminal()
        if out is not None:
            files.prepare(out)
        # Whatever a library prints must not spoil the JSON.
        with contextlib.redirect_stdout(sys.stderr), progress.task(""):
            report = make()
    try:
        with exit_status(context.as_json):
            if context.as_json:
                print(files.as_json(report.data))
            else:
                console.show(report)
    finally:  # a reader such as `head` may close the output early, and the files must not be lost for that
        if out is not None:
            _write_files(report, out, context)


def _write_files(report: Report, out: Path, context: Context) -> None:
    from pyomo_bio.report import files

    report.command = shlex.join(["pyomo-bio", *sys.argv[1:]])
    report.seed = context.seed if "seed" in context.offered else None
    with exit_status():
        files.write(report, out)
    has_recipe = any("recipe" in part.recipes for part in report.parts)
    print(f"Files are in {out}; open report.html{', and print recipe.html' if has_recipe else ''}", file=sys.stderr)
