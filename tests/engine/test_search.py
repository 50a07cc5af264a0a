import numpy as np
import pytest
from support import build

import pyomo_bio as pb
from pyomo_bio.engine.solve import solve
from pyomo_bio.model.decisions import Constant, Stages
from pyomo_bio.optimization.operation import Operation


def test_limits_that_are_out_of_reach_of_the_first_linearization():
    # Accelerating at 1 for three quarters of the time and braking at 3 covers 3 T^2 / 8.
    model = build({"x": (0, "T*v"), "v": (0, "T*a")}, {"T": 1}, {"a": (0, (-3, 1))})
    limits = {"path": ["0 <= x <= 150", "v >= 0"], "terminal": ["x == 100", "v == 0"]}
    operation = Operation(model, pb.Problem(horizon=1, minimize="T", vary={"a": Stages(20), "T": Constant()}, **limits))
    assert solve(operation.program(), "shooting").objective == pytest.approx(np.sqrt(800 / 3), rel=1e-5)
