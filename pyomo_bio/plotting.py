"""What all figures share. Matplotlib is imported only when a figure is made."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# In inches, for Matplotlib's default font of 10 points.
_DEFAULT_POINTS = 10
_DIGIT = 0.09
_LINE = 0.17
_TICK = 0.1  # a tick with the gap to its number
_GAP = 0.06


def literal(text: str) -> str:
    """Users' text, kept from being read as Matplotlib's mathematics."""
    return text.replace("$", r"\$")


def label(name: str, unit: str = "") -> str:
    return f"{name} ({unit})" if unit else name


def panels(labels: Sequence[str], x_label: str, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A grid with one panel for each label. Where pyplot is in use it knows the figure, so `plt.show()` works."""
    from matplotlib.figure import Figure

    columns = 2 if len(labels) == 4 else min(columns, len(labels))
    rows = math.ceil(len(labels) / columns)
    pyplot = sys.modules.get("matplotlib.pyplot")
    make = pyplot.figure if pyplot else Figure
    figure = make(figsize=(max(4.0 * columns, 6.0), 2.8 * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(labels))]
    for panel, text in zip(axes, labels, strict=True):
        panel.set(xlabel=literal(x_label), ylabel=literal(text))
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def lay_out_plain(figure: Figure) -> None:
    """Place the panels of a figure that has only numbered and labelled axes, for good. Leave any other as it is.

    Matplotlib's constrained layout measures every text twice over, which takes longer than the drawing.
    """
    from matplotlib import rcParams

    grids = {panel.get_gridspec() for panel in figure.axes}
    has_extras = figure.legends or figure.texts or not all(map(_is_plain, figure.axes))
    if has_extras or len(grids) != 1 or (grid := grids.pop()) is None or rcParams["font.size"] != _DEFAULT_POINTS:
        return
    figure.set_layout_engine("none")
    width, height = figure.get_size_inches()
    cell_width, cell_height = width / grid.ncols, height / grid.nrows
    below, above = _TICK + 2 * (_LINE + _GAP), _LINE + _GAP  # a common factor of the numbers stands above
    for column in range(grid.ncols):
        specs = [(panel, spec) for panel in figure.axes if (spec := panel.get_subplotspec())]
        rows = {panel: spec.rowspan.start for panel, spec in specs if spec.colspan.start == column}
        for panel, row in rows.items():  # the heights come first, since they decide the numbers
            bottom = height - (row + 1) * cell_height + below
            panel.set_position((0, bottom / height, (cell_width - 1) / width, (cell_height - below - above) / height))
        numbers = _TICK + max((_widest_number(panel.yaxis) for panel in rows), default=0) + _GAP
        left = numbers + _LINE + _GAP
        for panel in rows:
            inner = cell_width - left - _widest_number(panel.xaxis) / 2 - _GAP
            _, bottom, _, share = panel.get_position().bounds
            panel.set_position(((column * cell_width + left) / width, bottom, inner / width, share))
            # Labels that are placed spare the drawing more measuring.
            panel.yaxis.set_label_coords(-numbers / inner, 0.5)
            panel.xaxis.set_label_coords(0.5, -(_TICK + _LINE + _GAP / 2) / (share * height))
            panel.set_title("", y=1)


def _is_plain(panel: Axes) -> bool:
    from matplotlib.ticker import ScalarFormatter

    spec = panel.get_subplotspec()
    is_one_cell = spec is not None and len(spec.rowspan) == len(spec.colspan) == 1
    is_numbered = all(type(axis.get_major_formatter()) is ScalarFormatter for axis in (panel.xaxis, panel.yaxis))
    has_texts = (
        panel.get_title() or panel.texts or panel.get_legend() or "\n" in panel.get_xlabel() + panel.get_ylabel()
    )
    return is_one_cell and is_numbered and not has_texts and panel.yaxis.get_label_position() == "left"


def _widest_number(axis: Axis) -> float:
    """In inches. A point is half as wide as a digit, and a minus sign a third wider."""
    texts = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    return _DIGIT * max(
        (len(text) - text.count(".") / 2 + text.count("\N{MINUS SIGN}") / 3 for text in texts), default=0
    )
