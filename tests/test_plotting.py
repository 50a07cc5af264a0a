from itertools import combinations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from pyomo_bio import plotting


def test_plain_panels_are_placed_without_overlap_whatever_their_numbers():
    ranges = [(0, 1), (-150_000, 250_000), (1e-9, 3e-9), (1000.001, 1000.004), (-0.00025, 0.00175)]
    figure, axes = plotting.panels([f"quantity {k} (g/L)" for k in range(len(ranges))], "time (h)")
    for panel, ends in zip(axes, ranges, strict=True):
        panel.plot(ends, ends)
        panel.set_xlim(ends)
    plotting.lay_out_plain(figure)
    assert "Constrained" not in type(figure.get_layout_engine()).__name__
    FigureCanvasAgg(figure).draw()
    boxes = [panel.get_tightbbox() for panel in axes]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    for panel in axes:
        numbers = [text.get_window_extent().x0 for text in panel.get_yticklabels()]
        assert panel.yaxis.label.get_window_extent().x1 < np.min(numbers)


def test_a_figure_with_a_legend_keeps_the_general_layout():
    figure, (panel,) = plotting.panels(["X"], "time")
    figure.legend(panel.plot([0, 1]), ["run 1"], loc="outside upper center")
    plotting.lay_out_plain(figure)
    assert "Constrained" in type(figure.get_layout_engine()).__name__
