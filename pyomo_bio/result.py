"""The base of all results, which gives them their warnings and shows them as tables in a notebook."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar

from pyomo_bio.arrays import plain
from pyomo_bio.caveats import Caveat, merged

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 30  # about a screen; a longer table shows its first and last rows
_MAX_COLUMNS = 24
_MAX_NOTES = 10
_MAX_CHARACTERS = 400  # of one cell; the formula of a learned rate runs to thousands
_CUT = "…"


class Result:
    """Shows a few facts, the notes and `to_frame()`. Showing a result must start no solve."""

    _also_shown: ClassVar[tuple[str, ...]] = ()  # cheap properties that count among the facts

    def __init_subclass__(cls) -> None:
        """No result can forget its warnings in `to_dict`, for they are added here."""
        own = cls.__dict__.get("to_dict")
        if own is None:
            return

        @functools.wraps(own)
        def to_dict(self: Result) -> dict[str, Any]:
            data: dict[str, Any] = own(self)
            return data if self._built_on() is None else {**data, "warnings": plain(self.warnings)}

        cls.to_dict = to_dict  # type: ignore[attr-defined]

    @functools.cached_property
    def warnings(self) -> tuple[Caveat, ...]:
        """The reasons to doubt this result: those of the model that it is built on, and its own."""
        return merged(getattr(self._built_on(), "warnings", ()), self._own_warnings())

    def _built_on(self) -> Any:
        """The model, or None for a result that has none."""
        holder = getattr(self, "_operation", self)
        return getattr(holder, "model", getattr(self, "_model", None))

    def _own_warnings(self) -> tuple[Caveat, ...]:
        return ()

    def to_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _facts(self) -> dict[str, Any]:
        """The verification's verdict, and each public field that is one number or text."""
        facts: dict[str, Any] = {}
        verification = getattr(self, "verification", None)
        if verification is not None:
            facts["status"] = f"{verification.status}, by {verification.method}"
            facts["solver's note"] = verification.note
        for name in (*getattr(self, "__dataclass_fields__", ()), *self._also_shown):
            value = getattr(self, name)
            if not name.startswith("_") and isinstance(value, str | int | float):
                facts[name.replace("_", " ")] = value
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        """By caption, which may be empty."""
        return {"": self.to_frame()}

    def _repr_html_(self) -> str:
        notes = getattr(self, "notes", ())
        listed = notes if isinstance(notes, tuple | list) else ()  # notes by name are in the table already
        warned = [f"Warning: {caveat}" for caveat in self.warnings]
        return as_html(type(self).__name__, self._facts(), self._tables(), dict.fromkeys([*warned, *listed]))


def cell_text(value: Any) -> str:
    """A value as a table shows it, in the terminal, a report or a notebook."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "".join(character if character.isprintable() else " " for character in str(value))


def as_html(
    title: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    notes: Iterable[str] = (),
    max_rows: int = MAX_ROWS,
) -> str:
    """A fragment for a notebook's output cell, in which all text stays text."""
    # These classes keep a notebook from typesetting what stands between two dollar signs.
    lines = ['<div class="tex2jax_ignore mathjax_ignore">', f"<p><strong>{_text(title)}</strong></p>"]
    stated = [f"<tr>{_cell(label, 'th')}{_cell(value)}</tr>" for label, value in facts.items() if value != ""]
    if stated:
        lines += ["<table>", *stated, "</table>"]
    notes = list(notes)
    lines += [f"<p>{_text(note)}</p>" for note in notes[:_MAX_NOTES]]
    if len(notes) > _MAX_NOTES:
        lines.append(f"<p>{len(notes) - _MAX_NOTES:,} more are in <code>notes</code>.</p>")
    for caption, frame in tables.items():
        if not frame.empty:
            lines += _table(caption, frame, max_rows)
    return "\n".join([*lines, "</div>"])


def _table(caption: str, frame: pd.DataFrame, max_rows: int) -> list[str]:
    row_count, column_count = frame.shape
    frame = frame.iloc[:, :_MAX_COLUMNS]
    if row_count > max_rows:
        half = max_rows // 2
        rows = [*_rows(frame.head(half)), [_CUT] * frame.shape[1], *_rows(frame.tail(half))]
    else:
        rows = _rows(frame)
    lines = ["<table>"]
    if caption:
        lines.append(f'<caption style="caption-side: top; text-align: left">{_text(caption)}</caption>')
    lines.append("<thead><tr>" + "".join(_cell(label, "th") for label in frame.columns) + "</tr></thead><tbody>")
    lines += ["<tr>" + "".join(map(_cell, row)) + "</tr>" for row in rows]
    lines.append("</tbody></table>")
    if row_count > max_rows or column_count > _MAX_COLUMNS:
        lines.append(f"<p>Cut from {row_count:,} rows and {column_count:,} columns.</p>")
    return lines


def _rows(frame: pd.DataFrame) -> list[list[Any]]:
    return [list(row) for row in frame.itertuples(index=False, name=None)]


def _cell(value: Any, tag: str = "td") -> str:
    side = "left" if tag == "td" and isinstance(value, str) else "right"
    return f'<{tag} style="text-align: {side}">{_text(value)}</{tag}>'


def _text(value: Any) -> str:
    text = cell_text(value)
    return escape(text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + _CUT)
