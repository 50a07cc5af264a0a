import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyomo_bio as pb
from pyomo_bio import Beta, Gamma, LogNormal, Normal, Uniform, polynomial_chaos
from pyomo_bio.probability.designs import design, node_count
from pyomo_bio.probability.polynomials import HERMITE, LEGENDRE, Family

CUBE = dict.fromkeys("xyz", Uniform(-np.pi, np.pi))
ALONE_X, ALONE_Y, X_WITH_Z = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
VARIANCE = ALONE_X + ALONE_Y + X_WITH_Z
MIXED = {"a": Normal(1, 0.3), "b": Uniform(0, 2), "c": Gamma(3, 0.2), "d": Beta(2, 5, 1, 3)}


def ishigami(v):
    return np.sin(v["x"]) * (1 + 0.1 * v["z"] ** 4) + 7 * np.sin(v["y"]) ** 2


def smooth(v):
    return np.exp(0.3 * v["a"]) * v["b"] + v["c"] ** 2 * v["d"]


@pytest.mark.parametrize(
    ("rule", "order", "error"), [("tensor", 12, 1e-6), ("sparse", 9, 1e-3), ("regression", 12, 1e-4)]
)
def test_ishigami_has_its_closed_form(rule, order, error):
    found = polynomial_chaos(ishigami, CUBE, order=order, rule=rule)
    assert (found.mean, found.variance) == pytest.approx((3.5, VARIANCE), rel=error)
    assert list(found.sobol().values()) == pytest.approx(np.array([ALONE_X, ALONE_Y, 0]) / VARIANCE, abs=error)
    totals = np.array([ALONE_X + X_WITH_Z, ALONE_Y, X_WITH_Z]) / VARIANCE
    assert list(found.sobol(total=True).values()) == pytest.approx(totals, abs=error)


@pytest.mark.filterwarnings("ignore")
def test_all_four_bases_agree_with_chaospy():
    cp = pytest.importorskip("chaospy")
    joint = cp.J(cp.Normal(1, 0.3), cp.Uniform(0, 2), cp.Gamma(3, 0.2), cp.Beta(2, 5, 1, 3))
    nodes, weights = cp.generate_quadrature(3, joint, rule="gaussian")
    terms = cp.generate_expansion(3, joint, normed=True)
    values = terms(*nodes)
    coefficients = values @ (weights * smooth(dict(zip("abcd", nodes, strict=True))))
    involved = (
        np.array([np.ptp(values.reshape(-1, 4, 4, 4, 4), axis=k + 1).reshape(len(values), -1).max(1) for k in range(4)])
        > 1e-9
    )
    variance = np.sum(coefficients[1:] ** 2)
    found = polynomial_chaos(smooth, MIXED, order=3, rule="tensor")
    assert (found.mean, found.variance) == pytest.approx((coefficients[0], variance), rel=1e-7)
    assert list(found.sobol(total=True).values()) == pytest.approx(involved @ coefficients**2 / variance, abs=1e-7)


@given(st.floats(0.3, 20), st.floats(0.3, 20))
def test_gauss_rules_give_the_moments_of_their_distributions(a, b):
    pairs = [(HERMITE, stats.norm()), (Family("laguerre", a), stats.gamma(a))]
    pairs += [(Family("jacobi", *shape), stats.beta(*shape, -1, 2)) for shape in ((a, b), (0.5, 0.5), (1, 1))]
    for family, law in pairs:
        nodes, weights = family.gauss(4)
        assert [weights @ nodes**k for k in range(1, 5)] == pytest.approx(
            [law.moment(k) for k in range(1, 5)], abs=1e-9
        )
        values = family.values(nodes, 4)
        assert values.T * weights @ values == pytest.approx(np.eye(5), abs=1e-9)
        assert family.from_normal(family.to_normal(nodes)) == pytest.approx(nodes, abs=1e-7)


@pytest.mark.parametrize("rule", ["tensor", "sparse", "regression"])
def test_every_rule_recovers_its_own_terms(rule):
    chosen = design([HERMITE, LEGENDRE, Family("laguerre", 2.0), Family("jacobi", 2, 3)], 3, rule)
    assert chosen.projection @ chosen.basis_at(chosen.normal_nodes) == pytest.approx(
        np.eye(len(chosen.degrees)), abs=1e-9
    )
    assert len(chosen.nodes) <= node_count(rule, 3, 4)


@pytest.mark.parametrize("tolerance", [0.03, 1e-3])
def test_the_order_rises_until_the_tolerance_is_met(tolerance):
    found = polynomial_chaos(ishigami, CUBE, tolerance=tolerance)
    assert max(abs(found.mean - 3.5), abs(found.sd - VARIANCE**0.5), found.error * found.sd) <= tolerance * found.sd


def test_a_term_that_two_orders_both_miss_is_noticed():
    found = polynomial_chaos(lambda v: 5 + v["x"] * v["y"] * v["z"], dict.fromkeys("xyz", Normal(0, 1)), rule="sparse")
    assert found.sd == pytest.approx(1)


def test_several_results_other_distributions_and_constants():
    uncertain = {"k": LogNormal(2, 0.5), "w": stats.weibull_min(2)}
    found = polynomial_chaos(lambda v: np.column_stack([v["k"], v["w"], 0 * v["k"] + 3]), uncertain, tolerance=1e-4)
    assert found.mean == pytest.approx([2 * np.exp(0.125), np.pi**0.5 / 2, 3], rel=1e-4)
    assert found.sobol()["k"] == pytest.approx([1, 0, 0])
    assert found.sample(20_000).std(axis=0) == pytest.approx(found.sd, rel=0.04, abs=1e-9)
    assert len(found.to_frame()) == 6
    assert len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda v: np.sign(v["x"] - 1), {"tolerance": 1e-4, "max_nodes": 300}, pb.SolveError, "kink or a jump"),
        (lambda v: np.where(v["x"] > 0, 1, np.nan), {}, pb.SolveError, "not finite at x = -"),
        (lambda v: 1.0, {}, pb.InputError, "must return 32 rows"),
        (ishigami, {"order": 30}, pb.InputError, "past the limit"),
        (ishigami, {"rule": "tenser"}, pb.InputError, "did you mean 'tensor'"),
    ],
)
def test_failures_say_why(function, options, error, message):
    with pytest.raises(error, match=message):
        polynomial_chaos(function, CUBE, **options)
