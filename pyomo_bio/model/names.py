"""How callers point at a part of a model: by its name or by its symbol."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_bio.errors import InputError

Bounds = tuple[float | None, float | None] | Sequence[float] | None


def name_of(given: Any) -> str:
    """The name of a symbol, or the name itself."""
    if isinstance(given, str):
        return given
    if hasattr(given, "is_variable_type") and given.is_variable_type():
        return str(given.name)
    raise InputError(f"expected a name or one of the model's symbols, not {str(given)!r}")


def names_of(given: Any) -> list[str]:
    """One name or symbol, or several, as a list of names without repeats."""
    single = isinstance(given, str) or hasattr(given, "is_variable_type")
    return list(dict.fromkeys(map(name_of, [given] if single else given)))
