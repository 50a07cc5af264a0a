"""The trade-off between two objectives."""

import numpy as np
import pytest
from support import ONE_START, build, command_json

import pyomo_bio as pb

SERIES = """
[model.reactions]
first = { equation = "A -> B", rate = "A" }
second = { equation = "B -> C", rate = "0.5*B" }
[model.states]
A = 1
B = 0
C = 0
[batch]
horizon = 1
[optimize]
maximize = "B"
vary = { horizon = { bounds = [0, 10] } }
[front]
minimize = "C"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "series.toml").write_text(SERIES)
    return tmp_path / "series.toml"


def test_given_levels_from_the_command_line(path, tmp_path):
    levels = "front.levels=[-0.1, 0.01, 0.04, 0.09, 0.25, 0.6]"
    found = command_json("front", path, "--set", levels, "--set", "solver.starts=1", "--out", tmp_path)
    B, C = np.array([point["objectives"] for point in found["points"]]).T
    assert list(B) == pytest.approx([0.18, 0.32, 0.42, 0.5], rel=1e-5)
    assert (np.array([0.01, 0.04, 0.09, 0.25]) * (1 + 1e-5) >= C).all()
    times = [point["decisions"]["horizon"] for point in found["points"]]
    assert times == pytest.approx(-2 * np.log(1 - np.sqrt(C)), rel=1e-6)
    assert "no point at C = -0.1" in found["notes"][0]
    assert "1 of the levels gave no batch" in found["notes"][1]
    assert {"front.png", "front.csv", "recipes.csv"} <= {file.name for file in tmp_path.iterdir()}


def test_points_are_spread_from_end_to_end(path):
    found = pb.load_study(path, {"front.points": 6, "solver.starts": 1}).run("front", method="shooting")
    B, C = np.array(found.objectives).T
    assert pytest.approx(2 * (np.sqrt(C) - C), abs=1e-6) == B
    assert (len(C), C[0], C[-1]) == pytest.approx((6, 0, 0.25), abs=1e-3)
    gaps = np.hypot(np.diff(B) / 0.5, np.diff(C) / 0.25)
    assert gaps.max() < 2 * gaps.mean()  # the most that halving leaves


def test_staged_recipes_and_two_objectives_to_maximize():
    # For a given mean of u, its square is least where u is level.
    model = build({"x": (0, "u"), "y": (1, "-u^2")}, inputs={"u": (pb.Profile([0, 0.5], [0.2, 0.7]), (0, 1))})
    vary = {"u": pb.Stages(2)}
    found = pb.front(model, horizon=1, maximize="x", also_maximize="y", vary=vary, points=4, solver=ONE_START)
    x, y = np.array(found.objectives).T
    assert y == pytest.approx(1 - x**2, abs=1e-6)
    assert list(found.recipes()["value"]) == pytest.approx(np.repeat(x, 2), abs=1e-3)
    assert len(found.plot().axes) == 2


def test_a_front_with_a_gap_and_a_plateau():
    model = build({"x": (0, "interp(u, [0, 1, 2, 3, 4], [0, 1, 0, 1, 2])")}, inputs={"u": (5, (0, 8))})
    found = pb.front(model, horizon=1, maximize="x", also_minimize="u", vary="u", points=6, method="shooting")
    x, u = np.array(found.objectives).T
    assert x == pytest.approx(np.where(u < 2, u, u - 2), abs=1e-4)  # nothing between 1 and 3, and nothing past 4
    assert (len(u), u[0], u[-1]) == pytest.approx((6, 0, 4), abs=1e-3)


def test_objectives_that_agree_and_bad_input(path):
    model = build({"x": (0, "u")}, inputs={"u": (0.5, (0, 1))})
    problem = pb.Problem(horizon=1, maximize="x", vary="u")
    found = pb.front(model, problem=problem, also_maximize="x^2", method="shooting", solver=ONE_START)
    assert found.objectives == [pytest.approx((1, 1))]
    assert "do not conflict" in found.notes[0]
    with pytest.raises(pb.InputError, match="exactly one of `also_maximize`"):
        pb.front(model, problem=problem)
    with pytest.raises(pb.InputError, match=r"front.minimize: unknown name 'D'"):
        pb.load_study(path, {"front.minimize": "D"}).run("front")
