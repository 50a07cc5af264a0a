import math

import casadi as ca
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_bio as pb
from pyomo_bio.model.constraints import as_constraints
from pyomo_bio.model.expressions import to_casadi
from pyomo_bio.model.parser import as_expression
from pyomo_bio.model.tape import to_pyomo

VALUES = {"S": 2.0, "E": 3.0, "I": -1.0, "gamma": 0.5, "lambda": 4.0, "µ": 7.0}
CASES = {
    "-S^2": -4,
    "S^E^2": 512,
    "S**-1": 0.5,
    "S - E - 1": -2,
    "lambda/S/S": 1,
    "gamma*µ + 1e-1 + .4": 4,
    "min(S, E, 1) + max(I, 0) + abs(I)": 2,
    "exp(log(S))*log10(100)*sqrt(lambda)": 8,
    "sin(S)^2 + cos(S)^2 + tanh(gamma)": 1 + math.tanh(0.5),
    "if(S > E, 1, 2) + where(S <= E, 10, 20)": 12,
    "1 if S > E else 2 if I < 0 else 3": 2,
    "S < E ? 5 : 6": 5,
    "(S > 1)*E + (S == 2) + (S != 2)": 4,
    "1 if 0 < S < E and not I > 0 else 0": 1,
    "1 if S > 9 or E > 9 else 0": 0,
    "(S - 2)^0.5": 0,
}


def value(text):
    return float(to_casadi(as_expression(text), lambda name: ca.SX(VALUES[name])))


@pytest.mark.parametrize(("text", "expected"), CASES.items())
def test_values_survive_the_way_to_casadi_and_back(text, expected):
    assert value(text) == pytest.approx(expected)
    symbols = ca.SX.sym("x", len(VALUES))
    translated = to_casadi(as_expression(text), lambda name: symbols[list(VALUES).index(name)])
    variables = pyo.Var(list(VALUES), initialize=VALUES)
    variables.construct()
    for arguments in (list(variables.values()), list(VALUES.values())):
        assert pyo.value(to_pyomo([translated], symbols, arguments)[0][0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("S.real", "character 2"),
        ("2 S", "expected an operator"),
        ("(S", r"expected '\)'"),
        ("", "the end"),
        ("epx(S)", "did you mean 'exp'"),
        ("min(S)", "at least 2"),
        ("9^9^9", "cannot be computed"),
        ("S/0", "cannot be computed"),
        ("(-1)^0.5", "cannot be computed"),
        ("1e999", "finite"),
        ("(" * 500 + "S" + ")" * 500, "levels of nesting"),
        ("S" + "*S" * 500, "factors"),
        ("S+" * 20_000 + "S", "characters"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(pb.InputError, match=message):
        as_expression(text)


@given(st.lists(st.sampled_from([*"S+-*/^()<>?:,02", " if ", " else ", "min", " not ", "=="]), max_size=9))
def test_any_text_gives_a_value_or_a_clear_error(parts):
    try:
        result = to_casadi(as_expression("".join(parts)), lambda name: ca.SX(2.0))
    except pb.InputError as error:
        assert str(error)
    else:
        assert result.is_scalar()


def test_limits_keep_their_sense():
    lower, upper, flipped = as_constraints(["1 <= S <= 3", "5 >= E"])
    assert [(item.sense, item.bound) for item in (lower, upper, flipped)] == [(">=", 1), ("<=", 3), ("<=", 5)]
    assert (lower.violation(0.5), upper.violation(0.5)) == (0.5, 0)
    with pytest.raises(pb.InputError, match="no limit"):
        as_constraints("S")
