import math

import numpy as np
import pytest
from support import ONE_START, build

import pyomo_bio as pb
from pyomo_bio.online.compare import compare_control
from pyomo_bio.online.loop import simulate_control
from pyomo_bio.online.plan import OpenLoop
from pyomo_bio.probability.distributions import Disturbance

TANK = {"horizon": 10, "maximize": "V", "vary": ["u"]}


def tank():
    return build({"V": (0, "gain*u")}, {"gain": 1}, {"u": (0.5, (0, 2))})


class Proportional:
    """Any object with `step` is a controller."""

    def step(self, time, measurements):
        return {"u": 0.3 * (5 - measurements["V"])}


def test_a_sampled_loop_follows_its_difference_equation():
    batch = simulate_control(tank(), Proportional(), samples=1, terminal=["V <= 4"], **TANK)
    assert batch.objective == pytest.approx(5 * (1 - 0.7**10), rel=1e-7)
    assert batch.violations == pytest.approx({"V <= 4": batch.objective - 4})


def test_disturbances_and_noise_have_their_stated_sizes_and_repeat_with_the_seed():
    controller = OpenLoop(tank(), solver=ONE_START, **TANK)
    options = {"samples": 0.02, "measurements": {"u": pb.Measurement(relative=0.1)}, **TANK}
    options["disturbances"] = {"gain": Disturbance(sd=0.2, every=0.02)}
    batch, again, other = (simulate_control(tank(), controller, seed=seed, **options) for seed in (1, 1, 2))
    assert batch.objective == again.objective != other.objective
    assert np.std(batch.values["gain"]) == pytest.approx(0.2, rel=0.1)
    assert np.std(batch.readings["u"]["values"][1:]) == pytest.approx(0.1 * 2, rel=0.1)
    assert batch.objective == pytest.approx(20 * batch.values["gain"].mean(), rel=1e-6)


def test_a_given_disturbance_acts_from_its_own_time():
    controller = OpenLoop(tank(), solver=ONE_START, **TANK)
    batch = simulate_control(
        tank(), controller, samples=2, disturbances={"gain": pb.Profile([0, 3.33], [1, 0])}, **TANK
    )
    assert batch.objective == pytest.approx(2 * 3.33, rel=1e-7)


@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_the_open_loop_on_the_model_earns_the_optimum_through_events_and_a_free_start(interpolation):
    model = build(
        {"x": (0.2, "u - k*x + 0.1*air")}, {"k": 0.5}, {"u": (0.5, (0, 2)), "air": pb.Profile([0, 1.1], [1, 3])}
    )
    model.event([0, 2, 2.7], {"x": "x/2"})
    vary = {"u": pb.Stages(3, interpolation), "x": pb.Constant((0, 1))}
    problem = {"horizon": 4, "maximize": "x", "integral": "0.3*x - u^2", "vary": vary}
    best = pb.optimize(model, method="shooting", solver=ONE_START, **problem)
    batch = simulate_control(model, OpenLoop(model, solver=ONE_START, **problem), samples=1, **problem)
    assert batch.objective == pytest.approx(best.objective, rel=1e-5)


def test_a_comparison_gives_all_the_same_draws_whatever_the_workers(tmp_path):
    plain, careful = (OpenLoop(tank(), solver=ONE_START, terminal=["V <= 8"], backoff=b, **TANK) for b in (0, 4))
    options = {"cases": {"V": [0, 3]}, "realizations": 2, "terminal": ["V <= 8"], **TANK}
    options["disturbances"] = {"gain": Disturbance(sd=0.05, every=10)}
    here = compare_control(tank(), {"plain": plain, "careful": careful}, **options)
    there = compare_control(tank(), {"plain": plain, "careful": careful}, workers=pb.Workers(2, tmp_path), **options)
    assert here.to_dict() == there.to_dict()
    means = [row["mean"] for row in here.summary]
    assert means == pytest.approx(means[0] * np.array([1, 0.5, 1, 0.5]) + [0, 0, 3, 3], rel=1e-6)
    assert [row["broken"] for row in here.summary][1:3] == [0, 2]
    assert here.plot().axes and here.plot_batches(1).axes


@pytest.mark.parametrize(
    ("inputs", "message"), [({"w": 1}, "unknown input 'w'"), ({"u": math.nan}, "finite number"), (3, "inputs by name")]
)
def test_a_controller_that_returns_nonsense_is_told_so(inputs, message):
    controller = type("Faulty", (), {"step": lambda *_: inputs})()
    with pytest.raises(pb.InputError, match=message):
        simulate_control(tank(), controller, **TANK)
