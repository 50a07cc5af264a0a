"""Small models with closed forms, and the way to the optional shared data."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
BOTH_METHODS = pytest.mark.parametrize("method", ["collocation", "shooting"])
ONE_START = pb.SolverOptions(starts=1)


def shared(relative):
    """A file of the shared folder beside the checkout; the test is skipped where there is none."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs shared/{relative} beside the checkout")
    return path


def cli(*arguments, **options):
    command = [sys.executable, "-m", "pyomo_bio", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def cli_json(*arguments, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def command_json(*arguments):
    """As `cli_json`, in this process, which spares the seconds that a new one needs for its imports."""
    done = CliRunner().invoke(build_app(), [*map(str, arguments), "--json"])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def build(states, parameters=None, inputs=None, nonnegative=()):
    """A model from {state: (initial, rate)}. A value given as (value, bounds) gets those bounds."""
    model = pb.Model("test")
    for declare, entries in ((model.parameter, parameters), (model.input, inputs)):
        for name, entry in (entries or {}).items():
            value, bounds = entry if isinstance(entry, tuple) else (entry, None)
            declare(name, value, bounds=bounds)
    for name, (initial, rate) in states.items():
        model.rate(model.state(name, initial, nonnegative=name in nonnegative), rate)
    return model


def growth(mu=0.2, start=1.0):
    return build({"X": (start, "mu*X")}, {"mu": (mu, (0, 5))})


def bolus():
    """A shot of 0.1 L at 100 g/L at 24 h, and two samples of 0.1 L."""
    model = build({"S": (2, 0), "V": (1, 0)}, {"shot": (100, (0, 200))})
    model.event(24, {"S": "(S*V + 0.1*shot)/(V + 0.1)", "V": "V + 0.1"})
    model.event([36, 42], {"V": "V - 0.1"})
    return model


def run_of(times, name="run", set=None, **columns):
    return pb.read_run({"t": np.asarray(times, dtype=float), **columns}, name=name, set=set)
