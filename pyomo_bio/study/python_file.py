"""The model in a Python file. Loading it runs the file."""

from __future__ import annotations

import contextlib
import functools
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_bio.errors import InputError, located, unknown
from pyomo_bio.model.model import Model
from pyomo_bio.printing import redirected

_BUILDERS = ("create_model", "build_model", "make_model", "get_model")


def load(path: Path, name: str = "") -> Model:
    """`name` is a model in the file, or a function that returns one; it may be left out where there is one."""
    with located(file=str(path)):
        return _load(path.resolve(), name, path.read_bytes())


@functools.lru_cache(maxsize=8)
def _load(path: Path, name: str, _content: bytes) -> Model:
    with _running(path):
        names = runpy.run_path(str(path), run_name="pyomo_bio_model")
        found = names[name] if name in names else _only(names, name)
        found = found() if callable(found) and not isinstance(found, pyo.Block) else found
        return found if isinstance(found, Model) else Model.from_pyomo(found)


def _only(names: dict[str, Any], wanted: str) -> Any:
    if wanted:
        raise unknown("name", wanted, [key for key, item in names.items() if callable(item) or _is_model(item)])
    # A file that imports its own Pyomo model means the result.
    for kind in (Model, pyo.Model):
        models = {id(item): key for key, item in names.items() if isinstance(item, kind) and _is_model(item)}
        if len(models) > 1:
            first, *others = models.values()
            raise InputError(f"it has several models ({', '.join([first, *others])}); name one, as in FILE.py:{first}")
        if models:
            return names[next(iter(models.values()))]
    for key in _BUILDERS:
        if key in names:
            return names[key]
    raise InputError(f"it has no model and no function {_BUILDERS[0]}(); name what builds one, as in FILE.py:NAME")


def _is_model(item: Any) -> bool:
    return isinstance(item, Model) or (isinstance(item, pyo.Model) and item.is_constructed())


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """The file may import its neighbours. What it prints goes to standard error, and what it raises is bad input."""
    sys.path.insert(0, str(path.parent))
    try:
        with redirected(sys.stderr):
            yield
    except InputError:
        raise
    except SyntaxError as error:
        raise InputError(f"this is not valid Python (SyntaxError: {error}); correct it, and save it as UTF-8") from None
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        raise InputError(
            f"running it failed{f' at line {lines[-1]}' if lines else ''} ({type(error).__name__}: {error}); "
            'whatever solves or plots belongs under `if __name__ == "__main__":`'
        ) from None
    finally:
        sys.path.remove(str(path.parent))
