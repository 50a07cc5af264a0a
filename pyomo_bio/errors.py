"""Every error that the package raises on purpose, and the checks that many modules share."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class PyomoBioError(Exception):
    """The base of all errors raised by pyomo_bio."""


class InputError(PyomoBioError, ValueError):
    """A model, an argument, a data file or a study is wrong. The command line exits with 2.

    `key` is the dotted place of the mistake, as a study file would spell it, and `file` its file.
    """

    def __init__(self, reason: str, key: str = "", file: str = "") -> None:
        super().__init__(reason)
        self.reason, self.key, self.file = reason, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.reason) if part)


class SolveError(PyomoBioError, RuntimeError):
    """No verified solution was found. The command line exits with 1."""


class IntegrationError(SolveError):
    """The model could not be integrated to the end of the batch."""


class InfeasibleError(SolveError):
    """No point that meets every limit was found."""


@contextmanager
def located(key: str = "", file: str = "") -> Iterator[None]:
    """Put `key` before the key of any InputError raised inside, unless it already names its file."""
    try:
        yield
    except InputError as error:
        if not error.file:
            error.key = ".".join(part for part in (key, error.key) if part)
            error.file = file
        raise


def unknown(kind: str, name: object, known: Iterable[str], key: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    if not names:
        return InputError(f"unknown {kind} {name!r}; there is none to choose from", key)

    def likeness(candidate: str) -> tuple[float, float]:
        given = str(name)[:100]
        return (
            difflib.SequenceMatcher(None, given.lower(), candidate.lower()).ratio(),
            difflib.SequenceMatcher(None, given, candidate).ratio(),
        )

    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"unknown {kind} {name!r}; did you mean {max(names, key=likeness)!r}? (known: {listed})", key)


def one_of(value: str, choices: Iterable[str], key: str) -> str:
    choices = list(choices)
    if value not in choices:
        raise unknown("choice", value, choices, key)
    return value


def is_number(value: object) -> bool:
    return type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def finite(value: Any, key: str = "") -> float:
    if not is_number(value) or not -1e308 < value < 1e308:
        raise InputError(f"expected a finite number, not {value!r}", key)
    return float(value)


def positive(value: Any, key: str = "") -> float:
    if finite(value, key) <= 0:
        raise InputError(f"expected a number above zero, not {value!r}", key)
    return float(value)


def whole(value: Any, key: str, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(f"expected a whole number from {least} to {most}, not {value!r}", key)
    return int(value)


def interval(bounds: Any, key: str = "bounds") -> tuple[float, float]:
    """Bounds as two floats; None, as a whole or on one side, means no bound."""
    if bounds is None:
        return -math.inf, math.inf
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(f"expected [lower, upper], not {bounds!r}", key) from None
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not (is_number(lower) and is_number(upper) and lower <= upper and lower < math.inf and upper > -math.inf):
        raise InputError(f"expected [lower, upper] with lower <= upper, not {bounds!r}", key)
    return float(lower), float(upper)
