import warnings

import jupytext
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from support import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("[0-9]*.py")), ids=lambda path: path.stem)
def test_a_lesson_runs_as_a_notebook_with_a_plot_and_a_question(path, monkeypatch):
    monkeypatch.chdir(ROOT)
    mpl.use("agg")
    cells, names = jupytext.read(path).cells, {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        for cell in cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
    try:
        assert any(panel.has_data() for panel in plt.gcf().axes)
    finally:
        plt.close("all")
    assert "**Question.**" in cells[-1].source
