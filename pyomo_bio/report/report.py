"""What a command has to show, in a form that every kind of output can use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo_bio.engine.solution import Verification

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass
class Part:
    """One headed part of a report. Tables and figures are keyed by their file names, without the ending."""

    title: str
    facts: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    long_tables: dict[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)  # for files only
    figures: dict[str, Callable[[], Figure]] = field(default_factory=dict)


@dataclass
class Report:
    """`data` is the JSON object of `--json` and of result.json. `command` and `seed` say how to repeat the work."""

    data: dict[str, Any]
    parts: list[Part]
    command: str = ""
    seed: int | None = None


def warning_parts(data: dict[str, Any]) -> list[Part]:
    """The part that closes a report whose result has warnings."""
    messages = [item["message"] for item in data.get("warnings", ())]
    return [Part("Warnings", notes=messages)] if messages else []


def verification_facts(verification: Verification) -> dict[str, str]:
    return {
        "Status": verification.status
        + ("" if verification.status == "optimal" else " (the limits hold, but optimality is not confirmed)"),
        "Found by": verification.method + (f": {verification.note}" if verification.note else ""),
        "Solvers": verification.solver,
        "Checked": f"an independent integration agrees to {verification.gap:.1e}",
    }
