"""Warnings that travel: a fit puts them on its model, and every result that is built on that model shows them."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_LISTED = 8


@dataclass(frozen=True)
class Caveat:
    """A reason to doubt a result.

    kind: "unsound", "structure", "undetermined", "extrapolation", "unstable", "idle", "limit" or "unused table".
    names: the quantities, parameters, rates, decisions, limits or tables that it concerns.
    """

    kind: str
    names: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        return self.message


def merged(*groups: Iterable[Caveat]) -> tuple[Caveat, ...]:
    """Each once, in order."""
    return tuple(dict.fromkeys(caveat for group in groups for caveat in group))


def outliving(earlier: Iterable[Caveat], judged: Mapping[str, Iterable[str]]) -> tuple[Caveat, ...]:
    """Those that a new estimate does not settle. `judged` has, by kind, the names that it has examined anew."""
    names = {kind: set(group) for kind, group in judged.items()}
    return tuple(caveat for caveat in earlier if not set(caveat.names) <= names.get(caveat.kind, set()))


def undetermined(names: Iterable[str]) -> tuple[Caveat, ...]:
    listed = tuple(names)
    shown = ", ".join(listed[:_LISTED]) + (f" and {len(listed) - _LISTED} more" if listed[_LISTED:] else "")
    message = f"The data do not determine {shown}, so a batch that differs from the measured ones may be mispredicted."
    return (Caveat("undetermined", listed, message),) if listed else ()


def warnings_in(given: Any) -> tuple[Caveat, ...]:
    """Those of a result, or of all results in a list such as `uncertain` takes."""
    if isinstance(given, list | tuple):
        return merged(*map(warnings_in, given))
    return tuple(getattr(given, "warnings", ()))


def stored_warnings(path: Path) -> tuple[Caveat, ...]:
    """Those in a JSON file that has been read and checked already. A file of an earlier release has none."""
    try:
        entries = json.loads(path.read_bytes()).get("warnings", [])
        return tuple(
            Caveat(str(item["kind"]), tuple(map(str, item["names"])), str(item["message"])) for item in entries
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return ()
