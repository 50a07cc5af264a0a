import runpy

import pyomo.environ as pyo
import pytest
from support import ROOT


def test_blocks_share_a_tank_inside_a_larger_model():
    names = runpy.run_path(str(ROOT / "examples/block_in_a_plant.py"))
    plant = names["plant"]
    assert pyo.value(plant.biomass) == pytest.approx(names["simulated"], rel=1e-5)
    # Two grams of substrate make one of biomass, and the whole tank is fed.
    left = sum(pyo.value(block.S[24] * block.V[24]) for block in names["blocks"])
    assert pyo.value(plant.biomass) == pytest.approx(2 * 0.5 + (2 * 5 + 200 * names["TANK"] - left) / 2, rel=1e-5)
