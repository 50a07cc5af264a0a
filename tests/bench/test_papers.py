"""The machinery of benchmarks/papers.py. Its studies are too long for the suite."""

import importlib

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import pyomo_bio as pb

CALLS = []


def squares(seeds, offset):
    CALLS.append(seeds)
    return [seed**2 + offset for seed in seeds]


@pytest.fixture
def published(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return lambda name: importlib.import_module(f"published.{name}")


def test_a_checkpoint_serves_more_seeds_but_no_other_setting_or_format(published, tmp_path, monkeypatch):
    rows = published("rows")

    def run(seeds, offset):
        CALLS.clear()
        row = rows.Row(squares, {"offset": offset}, block=2)
        return rows.run("squares", row, seeds, pb.Workers(1, tmp_path))[0], list(CALLS)

    assert run(2, 1) == ([1, 2], [[0, 1]])
    assert run(5, 1) == ([1, 2, 5, 10, 17], [[2, 3], [4]])
    assert run(2, 3) == ([3, 4], [[0, 1]])
    monkeypatch.setattr(rows, "FORMAT", rows.FORMAT + 1)
    assert run(2, 1) == ([1, 2], [[0, 1]])


def test_the_interval_of_a_mean_is_students(published):
    sample = np.random.default_rng(0).normal(5, 2, 100)
    text = published("rows").interval(np.mean, sample, style=".3f")
    mean, low, high = map(float, text.replace(" (", " to ").strip(")").split(" to "))
    assert mean == pytest.approx(sample.mean(), abs=1e-3)
    assert (low, high) == pytest.approx(stats.t.interval(0.95, 99, sample.mean(), stats.sem(sample)), abs=0.04)
    text = published("rows").interval(np.mean, sample, style=".3f", runs=25)
    _, wide_low, wide_high = map(float, text.replace(" (", " to ").strip(")").split(" to "))
    assert wide_high - wide_low == pytest.approx(2 * (high - low), rel=0.1)  # a quarter of the runs


def test_the_plain_loop_finds_the_plants_optimum(published):
    (run,) = published("plain_loop").campaigns([0], fit="library", quadratic=True, noise=False)
    assert run["S0"][-1] == pytest.approx(55, abs=0.5)  # Mandur and Budman (2015), section 4.1


def test_each_part_has_rows_that_a_worker_can_find(published):
    for name in importlib.import_module("papers").PARTS:
        part = published(name)
        assert not any(part.tables({}))
        for row in part.ROWS.values():
            assert getattr(importlib.import_module(row.function.__module__), row.function.__name__) is row.function


def test_a_rough_feed_is_not_taken_for_its_own_optimum(published):
    webb, times = published("webb"), np.arange(25) * 0.6
    best = webb.nearest_optimum(pb.Profile(times, np.minimum(0.2 * np.exp(0.3 * times), 2) * (times < 9.5) + 0.01))
    feed = np.array(best.decisions["q"].values)
    zigzag = 0.01 * (-1.0) ** np.arange(25) * (times < 8)
    again = webb.nearest_optimum(pb.Profile(times, feed + zigzag))
    assert again.decisions["q"].values == pytest.approx(feed, abs=1e-3)


def test_the_first_robust_step_can_have_the_published_variances(published):
    plain = published("plain_loop")
    loop = plain._Loop([0], plain.Settings(weight=0.02, first_step="Table 3-3"))
    assert loop._nodes()[:, 0].var(axis=0) == pytest.approx([0.0122, 0.0003], rel=1e-6)  # Mandur (2014), Table 3-3
