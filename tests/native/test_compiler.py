"""Each function here runs both as Python and as machine code, and the two must agree."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_bio.native.compiler import translated
from pyomo_bio.native.library import compiled
from pyomo_bio.native.pointers import floats, integers, matrix, record_at
from pyomo_bio.native.records import Record, layout
from pyomo_bio.native.vectors import Four, four, fours

JOB = layout(arrays="table counts results", integers="k", numbers="a")
job_at = record_at(JOB)
WEIGHTS = np.array([[0.5, -1.0], [2.0, 0.25]])


def is_between(a: float, low: float, high: float) -> bool:
    return low <= a < high


def arithmetic(a: float, k: int) -> float:
    total = k // 3 + k % 3 - k / 2 + a**2 * (k > 0)
    total -= -a if k and not a > 1 else max(a, k) + min(abs(a), 2)
    if is_between(a, -1.0, 1.0) or math.isnan(a):
        return total + math.asin(a)
    return total + math.exp(-abs(a)) + np.floor(a)


def loops(table, counts, results, a: float, k: int) -> None:
    for row in range(len(table) - 1, -1, -1):
        if row == k:
            continue
        for column in range(2):
            table[row, column], a = a, table[row, column] * WEIGHTS[row % 2, column]
        while counts[row] < k:
            counts[row] += 2
            if counts[row] > 5:
                break
    results[0] = results[1] = a
    results[1] += arithmetic(a, k)


def run(address: int) -> None:
    job = job_at(address)
    loops(matrix(job.table), integers(job.counts), floats(job.results), job.a, job.k)


@given(a=st.floats(-3, 3), k=st.integers(-9, 9), seed=st.integers(0, 99))
def test_machine_code_computes_as_python_does(a, k, seed):
    random = np.random.default_rng(seed)
    arrays = {"table": random.normal(size=(5, 2)), "counts": random.integers(-3, 4, 5), "results": np.zeros(2)}
    job = Record(JOB, a=a, k=k, **{name: array.copy() for name, array in arrays.items()})
    compiled(run)(job.address)
    loops(*arrays.values(), a, k)
    for name, expected in arrays.items():
        assert job[name] == pytest.approx(expected, rel=1e-14, abs=1e-14)


def cuts_a_fraction_off(address: int) -> None:
    count = 1
    count += 0.5


def allocates(address: int) -> None:
    job_at(address).a = [1.0][0]


@pytest.mark.parametrize(("function", "error"), [(cuts_a_fraction_off, TypeError), (allocates, SyntaxError)])
def test_what_would_differ_from_python_is_refused(function, error):
    with pytest.raises(error):
        translated(function)


def bent(a: Four, b: float) -> Four:
    return np.where(a < b, abs(a) * 2 - b, a / 4 + a[1] ** 2)


def run_on_vectors(address: int) -> None:
    job = job_at(address)
    table = fours(job.table)
    for row in range(len(table)):
        table[row] += max(bent(table[row], job.a), four(0, 1, row, job.a))


@given(a=st.floats(-3, 3), seed=st.integers(0, 99))
def test_vectors_compute_as_numpy_does(a, seed):
    table = np.random.default_rng(seed).normal(size=(3, 4))
    job = Record(JOB, a=a, table=table.copy())
    compiled(run_on_vectors)(job.address)
    expected = [row + np.maximum(bent(row, a), [0, 1, index, a]) for index, row in enumerate(table)]
    assert job["table"] == pytest.approx(np.array(expected), rel=1e-14, abs=1e-14)
