"""Defaults that finish, and chains that stop quietly."""

from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_bio.bayes import posterior as module
from pyomo_bio.bayes.prior import Prior
from pyomo_bio.errors import SolveError
from pyomo_bio.probability.grid import Unbounded


def explored(log_likelihood, upper=10.0, method="auto"):
    unknowns = [SimpleNamespace(label=name, name=name, bounds=(0.1, upper), log=False, start=1.0) for name in "ab"]
    peak = np.array([1.0, 1.0]), 0.01 * np.eye(2)
    return module.explore(log_likelihood, Prior(None, unknowns), peak, module.SamplingPlan(method, samples=500))


def round_peak(values):
    return -np.sum((values - 1) ** 2, axis=1) / 0.02


def test_chains_take_over_where_the_grid_loses_a_bounded_posterior(monkeypatch):
    def lost(*_):
        raise Unbounded("no end")

    monkeypatch.setattr(module, "tabulate", lost)
    found = explored(round_peak)
    assert found.chains and found.draws.std(axis=0) == pytest.approx([0.1, 0.1], rel=0.1)
    with pytest.raises(SolveError, match="use the method 'mcmc'"):
        explored(round_peak, method="grid")
    with pytest.raises(Unbounded):
        explored(round_peak, upper=np.inf)


def test_ctrl_c_in_the_chains_prints_nothing(capsys):
    calls = iter(range(10))

    def interrupted(values):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return round_peak(values)

    with pytest.raises(KeyboardInterrupt):
        explored(interrupted, method="mcmc")
    assert capsys.readouterr() == ("", "")
