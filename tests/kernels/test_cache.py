import os
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, build, growth

from pyomo_bio.kernels.batches import Batches
from pyomo_bio.native import library


def decay(rate="-k*x"):
    model = build({"x": (1, rate)}, {"k": 1})
    return Batches(model, 1, outputs=[model["x"]])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    decay().run()  # the driver is then in memory, and need not be compiled for each empty cache
    monkeypatch.setenv(library.CACHE_VARIABLE, str(tmp_path / "cache"))
    return library.cache_folder()


def test_a_model_is_compiled_once_whatever_its_values(cache):
    assert decay().equations.batch.compiled
    decay().run()
    files = set(cache.iterdir())
    other = build({"x": (3, "-k*x")}, {"k": 2})
    batches = Batches(other, 2, outputs=[other["x"]])
    assert batches.run().finals[0, 0] == pytest.approx(3 * np.exp(-4), rel=1e-5)
    assert not batches.equations.batch.compiled
    assert set(cache.iterdir()) == files
    assert decay("-k*x^2").run().finals[0, 0] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b[:-40], lambda b: b[:200] + b"\xff" * 64 + b[264:]])
def test_a_corrupt_cache_is_replaced(cache, spoil):
    decay().run()
    for file in cache.iterdir():
        file.write_bytes(spoil(file.read_bytes()))
    batches = decay()
    assert batches.equations.batch.compiled
    assert batches.run().finals[0, 0] == pytest.approx(np.exp(-1), rel=1e-5)
    assert not decay().equations.batch.compiled


def test_a_cache_that_cannot_be_written_does_no_harm(cache):
    cache.parent.write_text("a file stands where the folder should be")
    assert decay().run().finals[0, 0] == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_warm_cache_runs_without_the_compiler():
    Batches(growth(), 1).run()
    script = (
        "import sys; from support import growth; from pyomo_bio.kernels.batches import Batches\n"
        "print(Batches(growth(), 1).run().sizes[0, 0], 'pyomo_bio.native.compiler' in sys.modules)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, check=True)
    size, with_compiler = done.stdout.split()
    assert (float(size), with_compiler, done.stderr) == (pytest.approx(np.exp(0.2)), "False", "")


def test_models_that_differ_only_in_a_rule_do_not_share_code(cache):
    def final(**options):
        model = build({})
        model.rate(model.state("x", 1.0, **options), -2.0)
        return Batches(model, 1, outputs=[model["x"]]).run().finals[0, 0]

    assert (final(), final(nonnegative=True)) == pytest.approx((-1, 0), abs=1e-6)
