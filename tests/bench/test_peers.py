import importlib

import numpy as np
import pytest
from support import ROOT

import pyomo_bio as pb
from pyomo_bio.bench.run import library_problems
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.study.sections.optimize import keywords as problem_keywords


@pytest.fixture(autouse=True)
def peers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


@pytest.mark.parametrize("name", library_problems())
def test_the_library_agrees_with_the_equations_written_for_the_peers(name):
    study = pb.load_study(name)
    keywords = problem_keywords(study)
    task = importlib.import_module("peers.task").Task(study.model, **keywords)
    # Away from the starting values, at which some terms vanish.
    task.start = {key: value + 0.02 * np.ptp(task.bounds[key]) for key, value in task.start.items()}
    operation = Operation(study.model, pb.Problem(**keywords))
    outcome = operation.assess(operation.decisions.vector(task.start))
    assert task.equations.objective(*task.guess([1.0])[:, 0]) == pytest.approx(outcome.objective, rel=1e-4)
    ranges = [*task.equations.path.values(), *task.equations.terminal.values()]
    assert {status.bound for status in outcome.limits} <= {side for pair in ranges for side in pair}


@pytest.mark.parametrize("peer", ["casadi", "pyomo", "scipy"])
def test_a_peer_reaches_a_published_optimum(peer):
    solve = importlib.import_module(f"peers.with_{peer}").solve
    (trial,) = pb.benchmark("bryson_denham", methods=(), functions={peer: solve}).trials
    assert trial.verdict == "best"
