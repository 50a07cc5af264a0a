"""How callers point at a part of a model: by its name, by its symbol, or in a formula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from pyomo_bio.errors import InputError


class Symbolic(Protocol):
    """Any Pyomo symbol, expression or comparison. Pyomo's own classes have no annotations to go by."""

    def is_expression_type(self) -> bool: ...


# What the public functions take. Behind them, an expression is `Expression`.
Name = str | Symbolic
Names = Name | Iterable[Name]
Formula = str | float | Symbolic
Comparisons = str | Symbolic | Iterable[str | Symbolic]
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
