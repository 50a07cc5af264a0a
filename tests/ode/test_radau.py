import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import bolus, build

import pyomo_bio as pb
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import linearize
from pyomo_bio.ode import cvodes
from pyomo_bio.optimization.operation import Operation


def both_integrators(program, outputs, z=None):
    """The kernel's values and Jacobian, with CVODES kept from standing in; then those of CVODES."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(cvodes, "integrate")
        quick = linearize(program, outputs, z, tight=False)
    return quick, linearize(program, outputs, z)


@pytest.mark.parametrize("name", ["penicillin", "park_ramirez", "yeast", "biomass_limited"])
@given(seed=st.integers(0, 3))
def test_the_kernel_agrees_with_cvodes_on_random_feeds(name, seed):
    study = pb.load_study(name)
    model, horizon = study.model, study.section("batch").horizon
    feed = next(name for name in model.inputs if name in "Fqu")
    operation = Operation(
        model, pb.Problem(horizon=horizon, maximize=0, vary={feed: pb.Stages(5, ["step", "linear"][seed % 2])})
    )
    program = Program("test")
    batch = operation.batch(program, operation.declare(program))
    z = program.guess * np.random.default_rng(seed).uniform(0.5, 3, len(program.guess))
    quick, tight = both_integrators(
        program, batch.at(list(map(model.__getitem__, model.states)), [horizon / 3, horizon]), z
    )
    assert quick[0] == pytest.approx(tight[0], rel=1e-5, abs=1e-7)
    assert quick[1] == pytest.approx(tight[1], abs=1e-3 * np.abs(tight[1]).max())


def test_every_operation_and_events():
    model = bolus()
    model.rate("S", "-k*(sqrt(S) + S^1.3 + tanh(S) + abs(sin(t) - 2)*cos(V) + log(1 + S)*exp(-1/V) + max(S, 1))/100")
    program = Program("test")
    settings = {"k": program.variables("k", 0.2), "shot": program.variables("shot", 100)}
    model.parameter("k", 1)
    batch = program.trajectory(model, 48, settings)
    quick, tight = both_integrators(program, batch.at([model["S"]], [0, 24, 30, 48]))
    assert quick[0] == pytest.approx(tight[0], rel=1e-6)
    assert quick[1] == pytest.approx(tight[1], rel=1e-4)


def test_sensitivities_are_resolved_while_the_states_rest():
    program = Program("test")
    model = build({"X": (0, "F*cos(20*t) + X")}, inputs={"F": 0})
    batch = program.trajectory(model, 3, {"F": program.variables("F", 0.0)})
    exact = (20 * np.sin(60) - np.cos(60) + np.exp(3)) / 401
    assert both_integrators(program, ca.vec(batch.final(model["X"])))[0][1] == pytest.approx(exact, rel=1e-4)


def test_a_corrupt_cache_is_replaced(tmp_path):
    script = """
import numba.core.caching as caching
from pyomo_bio.ode import radau
from pyomo_bio.ode import radau_kernel
cache = caching.FunctionCache(radau_kernel.march)
cache._impl.locator.ensure_cache_path()
open(cache._cache_file._index_path, "wb").write(b"rubbish")
first = radau.kernel()
radau.kernel.cache_clear()
print(len(first.stats.cache_misses), len(radau.kernel().stats.cache_hits))
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout == "1 1\n", done.stderr
