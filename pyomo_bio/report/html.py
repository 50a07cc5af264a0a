"""A report as one page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib import metadata
from typing import TYPE_CHECKING, Any

import pyomo_bio
from pyomo_bio.report.report import Part, Report
from pyomo_bio.result import cell_text

if TYPE_CHECKING:
    import pandas as pd

_OPEN_ROWS = 30
_MAX_ROWS = 2000
_LIBRARIES = ("pyomo", "casadi", "numpy", "scipy", "llvmlite", "pandas")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2329; background: #fff; max-width: 68rem; margin: 0 auto;
  padding: 1rem 1.2rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin-top: 2.2rem; padding-bottom: .2rem; border-bottom: 1px solid #ccd3da }
nav a { color: #185c9b; margin-right: 1.2rem; display: inline-block }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: .15rem 1.2rem }
dt { color: #56616c } dd { margin: 0 }
.note { background: #fff6dd; border-left: 4px solid #d9a400; padding: .4rem .8rem; margin: .5rem 0 }
details { margin: .8rem 0 } summary { cursor: pointer; font-weight: 600 }
summary span { font-weight: 400; color: #56616c }
.scroll { overflow: auto; max-height: 56rem }
table { border-collapse: collapse; margin-top: .3rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; text-align: left; vertical-align: top }
th { position: sticky; top: 0; background: #e9eef3 } tr:nth-child(even) td { background: #f6f8fa }
.number { text-align: right; white-space: nowrap }
img { display: block; max-width: 100%; margin: 1rem 0 }
@media print { nav { display: none } .scroll { max-height: none } img, tr { break-inside: avoid } }
"""


@dataclass(frozen=True, eq=False)
class Section:
    """A part, with its long tables made and its figures drawn as PNG."""

    part: Part
    long_tables: Mapping[str, pd.DataFrame]
    pictures: Mapping[str, bytes]


def page(report: Report, sections: Sequence[Section]) -> str:
    sections = [*sections, Section(Part("How to repeat this", _provenance(report)), {}, {})]
    links = (f'<a href="#part{k}">{_text(section.part.title)}</a>' for k, section in enumerate(sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(sections[0].part.title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>pyomo-bio report</h1><nav>{' '.join(links)}</nav>",
        *(line for k, section in enumerate(sections) for line in _section(section, k)),
        "</body></html>\n",
    ]
    return "\n".join(lines)


def _text(value: Any) -> str:
    return escape(cell_text(value))


def _provenance(report: Report) -> dict[str, Any]:
    versions = [f"pyomo_bio {pyomo_bio.__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    facts = {"Command": report.command or None, "Seed": report.seed, "Versions": ", ".join(versions)}
    return {label: value for label, value in facts.items() if value is not None} | {"System": platform.platform()}


def _section(section: Section, number: int) -> Iterator[str]:
    part = section.part
    yield f'<section id="part{number}"><h2>{_text(part.title)}</h2><dl>'
    yield from (f"<dt>{_text(label)}</dt><dd>{_text(value)}</dd>" for label, value in part.facts.items())
    yield "</dl>"
    yield from (f'<p class="note">{_text(note)}</p>' for note in part.notes)
    for name, frame in part.tables.items():
        yield from _table(name, frame, len(frame) <= _OPEN_ROWS)
    for name, picture in section.pictures.items():
        width = int.from_bytes(picture[16:20]) * 3 // 4  # from the PNG's header; it is drawn finer than it is shown
        source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
        yield f'<img alt="Plot: {_text(name.replace("_", " "))}" width="{width}" src="{source}">'
    for name, frame in section.long_tables.items():
        yield from _table(name, frame, False)
    yield "</section>"


def _table(name: str, frame: pd.DataFrame, opened: bool) -> Iterator[str]:
    if frame.empty:
        return
    size = f"{len(frame):,} row{'s' * (len(frame) > 1)}"
    if len(frame) > _MAX_ROWS:
        size, frame = f"the first {_MAX_ROWS:,} of {size}; the CSV file has all", frame.iloc[:_MAX_ROWS]
    columns = [
        (_text(label), ' class="number"' * (values.dtype.kind in "fiu"), [_text(value) for value in values.tolist()])
        for label, values in frame.items()
    ]
    columns = [column for column in columns if any(column[2])]
    title = _text(name.replace("_", " ").capitalize())
    yield f'<details{" open" * opened}><summary>{title} <span>({size})</span></summary><div class="scroll"><table>'
    yield "<tr>" + "".join(f"<th{style}>{label}</th>" for label, style, _ in columns) + "</tr>"
    for row in range(len(frame)):
        yield "<tr>" + "".join(f"<td{style}>{cells[row]}</td>" for _, style, cells in columns) + "</tr>"
    yield "</table></div></details>"
