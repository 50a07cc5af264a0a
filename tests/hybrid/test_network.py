import json

import numpy as np
import pytest
from support import build

import pyomo_bio as pb
from pyomo_bio.hybrid.network import Evaluator, LearnedRate, Network, Region, Scale
from pyomo_bio.hybrid.storage import load_rates, read_learned, with_rates, write_learned
from pyomo_bio.hybrid.support import region_of
from pyomo_bio.hybrid.training import Points, train
from pyomo_bio.model.model import system_of

KINDS = pytest.mark.parametrize("kind", ["neural", "radial"])


def random_rate(kind, seed):
    random = np.random.default_rng(seed)
    network = Network(["S", "X"], (-0.5, 2), log=["S"], kind=kind, units=2)
    centres = random.uniform(-1, 1, (2 * (kind == "radial"), 2))
    scales = (Scale(0.01, 10, True), Scale(0, 4, False))
    region = Region(((0.01, 10), (0, 4)), ((0, 1, 1.0, 1.0, 0.5),))
    return LearnedRate(network, scales, random.normal(size=network.size), centres, 0.7, region)


def chemostat():
    model = build({"X": (1, "(mu - 0.2)*X"), "S": (2, "0.2*(5 - S) - Y*mu*X*S/(S + 1)")}, {"Y": 1})
    model.define("mu", 0.1)
    return model


@KINDS
def test_the_rate_follows_its_documented_formula(kind):
    rate = random_rate(kind, 0)
    S, X, w = np.array([0.0, 0.03, 2.0]), np.array([1.0, 0.0, 5.0]), rate.weights
    z = np.array([2 * np.log((S + 0.001) / 0.011) / np.log(10.001 / 0.011) - 1, X / 2 - 1])
    if kind == "neural":
        units = sum(a * np.tanh(b + c * z[0] + d * z[1]) for a, b, c, d in w[3:].reshape(2, 4))
    else:
        units = sum(a * np.exp(-((z.T - c) ** 2).sum(axis=1) / 0.98) for a, c in zip(w[3:], rate.centres, strict=True))
    assert rate(S=S, X=X) == pytest.approx(-0.5 + 1.25 * (1 + np.tanh(w[0] + w[1:3] @ z + units)))


@KINDS
@pytest.mark.parametrize("seed", range(3))
def test_the_rate_is_bounded_everywhere_and_its_slopes_are_exact(kind, seed):
    rate = random_rate(kind, seed)
    values = rate(S=[[-1e9], [0], [1e-300], [1e12]], X=[-1e9, 0, 1e9])
    assert ((values >= -0.5) & (values <= 2)).all()
    evaluate = Evaluator(rate, np.array([[0.3, 1.0], [4.0, 3.0]]))
    steps = 1e-6 * np.eye(rate.network.size)
    differences = [(evaluate(rate.weights + h)[0] - evaluate(rate.weights - h)[0]) / 2e-6 for h in steps]
    assert evaluate(rate.weights)[1] == pytest.approx(np.transpose(differences), abs=1e-7)


@KINDS
def test_a_saved_rate_simulates_exactly_as_before(kind, tmp_path):
    rate = random_rate(kind, 1)
    write_learned(tmp_path / "rates.json", {"mu": rate}, {"Y": 3.0})
    loaded = load_rates(chemostat(), tmp_path / "rates.json")
    course = pb.simulate(loaded, 2)
    assert course["X"].tolist() == pb.simulate(with_rates(chemostat(), {"mu": rate}), 2, set={"Y": 3})["X"].tolist()
    assert course["mu"] == pytest.approx(rate(S=course["S"], X=course["X"]))
    assert [limit.text for limit in loaded.regions["mu"]] == [limit.text for limit in rate.limits("mu")]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.update(format=2), "reads format 1"),
        (lambda d: d.pop("kind"), "holds no learned rates"),
        (lambda d: d.update(rates={}), "holds no rate"),
        (lambda d: d["rates"]["mu"]["weights"].pop(), "rates.mu.weights: expected a list of 11"),
        (lambda d: d["rates"]["mu"]["weights"].__setitem__(0, float("nan")), "finite number"),
        (lambda d: d["rates"]["mu"].pop("scales"), "lacks 'scales'"),
        (lambda d: d["rates"]["mu"]["scales"][0].update(low=0), "must rise"),
        (lambda d: d["rates"]["mu"]["network"].update(units=10**9), "from 0 to 40"),
        (lambda d: d["rates"]["mu"]["network"].update(inputs=["S", "Z"]), "unknown name 'Z'"),
        (lambda d: d["rates"]["mu"]["region"].update(cuts=[[0, 7, 1, 1, 1]]), "from 0 to 1"),
        (lambda d: d["rates"].update(nu=d["rates"]["mu"]), "unknown definition 'nu'"),
        (lambda d: d["rates"].update(mu=[1]), "malformed"),
    ],
)
def test_a_spoilt_file_is_refused_by_name(spoil, message, tmp_path):
    path = tmp_path / "rates.json"
    write_learned(path, {"mu": random_rate("neural", 0)}, {})
    document = json.loads(path.read_text())
    spoil(document)
    path.write_text(json.dumps(document))
    with pytest.raises(pb.InputError, match=f"rates.json.*{message}"):
        load_rates(chemostat(), path)


def test_a_pickle_is_not_read(tmp_path):
    (tmp_path / "rates.json").write_bytes(b"\x80\x04K\x01.")
    with pytest.raises(pb.InputError, match="not valid JSON"):
        read_learned(tmp_path / "rates.json")


@KINDS
def test_training_resists_outliers(kind):
    random = np.random.default_rng(0)
    S = np.geomspace(0.01, 20, 120)
    true = 0.5 * S / (0.3 + S + S**2 / 8)
    values = true + random.normal(0, 0.005, len(S))
    values[random.choice(len(S), 15, replace=False)] += 0.5
    points, network = Points(S[:, None], values, np.full(len(S), 0.005)), Network("S", (0, 1), log="S", kind=kind)
    robust, plain = (np.abs(train(network, points, random, flag)[0](S=S) - true).max() for flag in (True, False))
    assert robust < 0.008
    assert plain > 0.04


def test_the_region_holds_the_data_and_cuts_the_corners_that_they_miss():
    rate = random_rate("neural", 0)
    share = np.linspace(0, 1, 30)
    points = np.column_stack([10 * 1e-3**share, 4 * share])  # X rises as S falls
    rate = LearnedRate(rate.network, rate.scales, rate.weights, rate.centres, 1, region_of(rate, points, chemostat()))
    limits = rate.limits("mu")
    excess = system_of(chemostat()).output([limit.excess(limit.quantity) for limit in limits])

    def broken(S, X):
        return [limit.text for limit, e in zip(limits, excess(0, [X, S], 1, []).elements(), strict=True) if e > 0]

    assert not any(broken(*point) for point in points)
    assert broken(9, 3.9) == ["no high S with high X (the data of mu)"]
    assert broken(12, 0)[0].startswith("S <= 10.")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"inputs": []}, "inputs: name 1 to 6"),
        ({"bounds": (0, None)}, "bounds: give the least"),
        ({"log": ["X"]}, "log: unknown input 'X'"),
        ({"kind": "rbf"}, "kind: unknown choice"),
        ({"smoothing": 0}, "smoothing: expected a number above zero"),
    ],
)
def test_a_wrong_network_is_refused(keywords, message):
    with pytest.raises(pb.InputError, match=message):
        Network(**{"inputs": ["S"], "bounds": (0, 1), **keywords})
