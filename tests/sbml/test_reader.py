import math
import pickle
import sys

import numpy as np
import pytest
from sbml_files import by_roadrunner, libsbml, sbml
from support import BOTH_METHODS, ONE_START, command_json

import pyomo_bio as pb

TIMES = np.linspace(0, 4, 9)
DECAY = ({"A": 3.0, "B": 0.0}, {"k": 0.5}, {"r": ("A -> 2 B", "V*k*A")})


def course(path, times=TIMES, **keywords):
    return pb.simulate(pb.read_sbml(path, **keywords), times=times)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_a_reaction_follows_its_closed_form_at_every_level(tmp_path, level):
    model = pb.read_sbml(sbml(tmp_path, *DECAY, level=level))
    found = pb.simulate(pickle.loads(pickle.dumps(model)), times=TIMES)
    assert (list(model.states), list(model.definitions)) == (["A", "B"], ["r"])
    assert found["B"] == pytest.approx(6 * (1 - np.exp(-0.5 * TIMES)))
    assert found["r"] == pytest.approx(2 * 0.5 * found["A"])


def test_names_that_clash_are_kept_apart(tmp_path):
    reactions = {"r": ("t -> ", "V*k*t*r_k", {"k": 0.25})}
    model = pb.read_sbml(sbml(tmp_path, {"t": 1.0}, {"k": 9.0, "r_k": 2.0, "t_": 7.0}, reactions))
    assert {name: model.value_of(name) for name in model.parameters} == {
        "V": 2,
        "k": 9,
        "r_k": 2,
        "t_": 7,
        "r_k_": 0.25,
    }
    assert pb.simulate(model, times=TIMES)["t__"] == pytest.approx(np.exp(-0.5 * TIMES))


def test_initial_assignments_follow_the_parameters(tmp_path):
    parameters = {"k": 0.5, "twice": 0.0, "first_A": 0.0}
    initials = {"twice": "2*k", "A": "twice + 1", "first_A": "A"}
    model = pb.read_sbml(sbml(tmp_path, DECAY[0], parameters, DECAY[2], initials=initials))
    found = pb.simulate(model, 2, set={"k": 2})
    assert (found["twice"][-1], found["A"][0], found["first_A"][-1]) == pytest.approx((4, 5, 5))


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("root(3, -8*x/x)", -2),
        ("log(2, 16*x/x) + log10(100) + ln(exponentiale)", 7),
        ("factorial(ceil(x) + 3)", 120),
        ("rem(-7*x, 2*x) + quotient(-7*x, 2*x)", -4.5),
        ("xor(x > 1, x > 0, x < 9) + 2*implies(x > 2, false) + 4*(x != 1.5)", 3),
        ("piecewise(1/0, x < 0, 5, lt(1, x, 2), 6)", 5),
        ("arccoth(x) + sech(x) + arcsec(x)", math.atanh(1 / 1.5) + 1 / math.cosh(1.5) + math.acos(1 / 1.5)),
        ("max(x, 1, huge) > avogadro", 1),
        ("rateOf(A) + rateOf(x)", -1.5),
        ("piecewise(" + "".join(f"{k}, x < {k / 200}, " for k in range(400)) + "0)", 301),
        (" + ".join(["x"] * 900), 1350),
    ],
    ids=lambda value: str(value)[:12],
)
def test_rare_mathml(tmp_path, formula, wanted):
    parameters = {"k": 0.5, "x": 1.5, "y": None, "huge": math.inf}
    assert course(sbml(tmp_path, DECAY[0], parameters, DECAY[2], rules={"y": formula}))["y"][0] == pytest.approx(wanted)


def test_an_algebraic_rule_decides_what_nothing_else_does(tmp_path):
    path = sbml(tmp_path, DECAY[0], {"k": 0.5, "z": None}, DECAY[2], algebraic=["z^3 + z - A"])
    found = course(path)
    assert found["z"] ** 3 + found["z"] == pytest.approx(3 * np.exp(-0.5 * TIMES))


def test_a_stoichiometry_may_be_computed(tmp_path):
    def in_level_2(model):
        model.getReaction(0).getProduct(0).createStoichiometryMath().setMath(libsbml.parseL3Formula("6*k"))

    def in_level_3(model):
        model.getReaction(0).getProduct(0).setId("n")

    wanted = pytest.approx(9 * (1 - np.exp(-0.5 * TIMES)))
    assert course(sbml(tmp_path, *DECAY, level=(2, 4), edit=in_level_2))["B"] == wanted
    assert course(sbml(tmp_path, *DECAY, initials={"n": "6*k"}, edit=in_level_3))["B"] == wanted


@pytest.mark.parametrize(
    ("events", "wanted"),
    [
        ([("time >= 2", {"p": 5})], [1, 1, 5, 5, 5]),
        ([("time > 2", {"p": 5})], [1, 1, 1, 5, 5]),
        ([("time >= 4", {"p": 5})], [1, 1, 1, 1, 5]),
        ([("time >= 0", {"p": 5})], [1, 1, 1, 1, 1]),
        ([("time >= -1", {"p": 5}, {"initially": False})], [5, 5, 5, 5, 5]),
        ([("q < 3", {"p": 5})], [1, 1, 1, 1, 1]),
        ([("q < 3", {"p": 5}, {"initially": False})], [5, 5, 5, 5, 5]),
        ([("time >= p", {"p": "p + 1"})], [1, 2, 3, 4, 5]),
        ([("time >= 1.5", {"q": 3}), ("q > 2", {"p": 7})], [1, 1, 7, 7, 7]),
        ([("time >= 1.5", {"q": 3}), ("q == 3", {"p": 7})], [1, 1, 7, 7, 7]),
        ([("time >= 2", {"q": "p"}), ("time >= 2", {"p": "q"})], [1, 1, 2, 2, 2]),
        ([("time >= 2", {"q": 9}), ("time >= 2", {"p": "q"}, {"old_values": False})], [1, 1, 9, 9, 9]),
        ([("time^2 > 2", {"q": 9}), ("time^2 > q", {"p": 7}, {"persistent": False})], [1, 1, 1, 1, 7]),
        ([("time^2 > 2", {"q": 9}), ("time^2 > q", {"p": 7})], [1, 1, 7, 7, 7]),
    ],
)
def test_events_keep_the_rules_of_sbml(tmp_path, events, wanted):
    path = sbml(tmp_path, None, {"p": 1.0, "q": 2.0}, events=events)
    assert course(path, np.arange(5.0))["p"].tolist() == wanted


@pytest.mark.parametrize("seed", range(12))
def test_random_networks_agree_with_libroadrunner(tmp_path, seed):
    random = np.random.default_rng(seed)

    def chance():
        return bool(random.random() < 0.35)

    species = {
        name: {
            "Compartment": str(random.choice(["V", "W"])),
            str(random.choice(["InitialAmount", "InitialConcentration"])): random.uniform(0.5, 2),
            "HasOnlySubstanceUnits": chance(),
            "BoundaryCondition": name in "DE",
            **({"ConversionFactor": "k"} if chance() else {}),
        }
        for name in "ABCDE"
    }
    if seed % 3 == 2:  # libroadrunner dilutes a species with a rate rule where an assignment rule sets the volume
        species["E"]["Compartment"] = "V"
    reactions = {}
    for number in range(4):
        a, b, c = random.choice(list(species), 3, replace=False)
        reactions[f"r{number}"] = (f"{a} -> 1.5 {b}", f"V*saturated({a}, {c})*k", {"k": random.uniform(0.1, 0.6)})
    growth = [{}, {"rates": {"W": "0.1*W + 0.05"}}, {"rules": {"W": "1 + g + sin(time)/2"}}][seed % 3]
    events = [("time >= 1.23", {"V": "V*1.5", "A": "A + 1"}), ("B < 0.6 || time > 2.71", {"C": "2*C", "g": "g + 0.5"})]
    path = sbml(
        tmp_path,
        species,
        {"k": 0.7, "g": 0.2},
        reactions,
        compartments={"V": 2.0, "W": 0.5},
        functions={"saturated": "lambda(x, y, x/(1 + x + y))"},
        rules=growth.get("rules"),
        rates={"E": "-0.2*E", **growth.get("rates", {})},
        events=events[: seed // 3] if seed < 9 else events[1:],
    )
    found = course(path)
    selections = [name if item["HasOnlySubstanceUnits"] else f"[{name}]" for name, item in species.items()]
    for name, wanted in zip(species, by_roadrunner(path, TIMES, selections), strict=True):
        value = found[name] if name in found.values else found.model.value_of(name)
        assert value == pytest.approx(wanted, rel=1e-6), name


@BOTH_METHODS
def test_the_time_of_an_event_can_be_optimized(tmp_path, method):
    """x grows by 1 until T and then decays at the rate 1/2, so its end is T exp((T - 4)/2), and 2 is asked for."""
    path = sbml(tmp_path, None, {"x": 0.0, "on": 0.0, "T": 1.0}, rates={"x": "1 - on - on*x/2"},
                events=[("time >= T", {"on": 1})])  # fmt: skip
    vary = {"T": pb.Constant((0.5, 3.9))}
    best = pb.optimize(
        pb.read_sbml(path), horizon=4, minimize="1 + (x - 2)^2", vary=vary, method=method, solver=ONE_START
    )
    time = best.decisions["T"]
    assert time * math.exp((time - 4) / 2) == pytest.approx(2, rel=1e-3)
    assert best.verification.method == method


def test_the_compiled_kernels_keep_the_rules_of_events(tmp_path):
    events = [("time >= 2", {"p": "p + k"}), ("time >= 0", {"p": 50}), ("k > 0", {"p": 70})]
    model = pb.read_sbml(sbml(tmp_path, None, {"p": 1.0, "k": 2.0}, events=events))
    spread = pb.propagate(model, {"k": pb.Uniform(1.999, 2.001)}, horizon=2.5, times=[1, 2], outputs=["p"], samples=16)
    assert spread.mean["p"] == pytest.approx([1, 3], abs=1e-3)


@pytest.mark.parametrize("law", ["V*k*A", "2*k*A"])
def test_a_feed_keeps_the_mass_balance(tmp_path, law):
    species = {"A": 3.0, "B": 0.0, "O": {"InitialConcentration": 8.0, "BoundaryCondition": True}}
    model = pb.read_sbml(sbml(tmp_path, species, {"k": 0.5}, {"r": ("A + O -> 2 B", law)}), feeds={"F": {"A": 10}})
    found = pb.simulate(model, times=TIMES, set={"F": 0.3})
    assert found["V"] == pytest.approx(2 + 0.3 * TIMES)
    assert found["A"] * found["V"] == pytest.approx(6)  # 3 come in each hour, and half of 6 reacts
    assert found["B"] * found["V"] == pytest.approx(6 * TIMES)
    assert model.value_of("O") == 8


def test_a_study_uses_a_file_with_overrides_and_a_feed(tmp_path):
    sbml(tmp_path, *DECAY, events=[("time >= 4", {"B": 0})])
    (tmp_path / "study.toml").write_text(
        '[model]\nuse = "model.xml"\nfeeds = { F = { A = 10 } }\n[model.inputs]\nF = 0.3\n'
        "[model.parameters]\nk = 0.25\n[model.states]\nA = 6\n[batch]\nhorizon = 4\n"
    )
    (exported,) = command_json("export", tmp_path / "study.toml", "--sbml", "--out", tmp_path / "out")["files"]
    found = pb.simulate(pb.load_study(exported).model, 4)
    assert found["A"][-1] * found["V"][-1] == pytest.approx(12)
    assert found["B"][-2] > 0 and found["B"][-1] == 0


def test_a_constraint_limits_an_optimization(tmp_path):
    def limit(model):
        model.createConstraint().setMath(libsbml.parseL3Formula("B <= 4"))

    model = pb.read_sbml(sbml(tmp_path, *DECAY, edit=limit))
    best = pb.optimize(model, horizon=4, maximize="B", vary={"k": pb.Constant((0, 5))}, solver=ONE_START)
    assert best.decisions["k"] == pytest.approx(math.log(3) / 4, rel=1e-4)


def _formula(text):
    return libsbml.parseL3Formula(text)


_DOUBLING = {"f0": "lambda(x, x + x)", **{f"f{n}": f"lambda(x, f{n - 1}(x) + f{n - 1}(x))" for n in range(1, 40)}}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"rates": {"k": "delay(A, 1)"}}, "a delay in a formula"),
        ({"events": [("A < 1", {})], "edit": lambda m: m.getEvent(0).createDelay().setMath(_formula("1"))}, "a delay"),
        ({"events": [("A < 1", {})], "edit": lambda m: m.getEvent(0).createPriority().setMath(_formula("1"))}, "prior"),
        ({"level": (3, 1), "edit": lambda m: m.getReaction(0).setFast(True)}, "reaction 'r': a fast reaction"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "no kinetic law"),
        ({"edit": lambda m: m.getParameter(0).unsetValue()}, "parameter 'k' has no value"),
        ({"rates": {"k": "kk"}}, "the rule for 'k': unknown id 'kk'"),
        ({"rates": {"A": "1"}}, "reactions change this species too"),
        ({"rules": {"k": "r"}}, "depends on itself"),
        ({"algebraic": ["A - B"]}, "overdetermined"),
        ({"functions": {"f": "lambda(x, f(x))"}, "rates": {"k": "f(1)"}}, "calls itself"),
        ({"functions": _DOUBLING, "rates": {"k": "f39(A)"}}, "written out"),
        ({"functions": _DOUBLING, "rates": {"k": "f0(" * 40 + "A" + ")" * 40}}, "written out"),
        ({"rates": {"k": "exp(" * 130 + "A" + ")" * 130}}, "nested 120 deep"),
        ({"rates": {"k": "plus(" + ", ".join(["A"] * 1001) + ")"}}, "1000 operands"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(tmp_path, keywords, words):
    with pytest.raises(pb.InputError, match=words) as caught:
        pb.read_sbml(sbml(tmp_path, *DECAY, **keywords))
    assert caught.value.file.endswith("model.xml")


def _with_package(text, name, element=""):
    space = f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1" {name}:required="true"'
    return text.replace("<sbml ", f"<sbml {space} ").replace("</model>", f"{element}</model>")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml '), "DOCTYPE"),
        (lambda text: _with_package(text, "comp", "<comp:listOfPorts><comp:port/></comp:listOfPorts>"), "package comp"),
        (lambda text: _with_package(text, "qual", "<qual:transition/>"), "package qual"),
        (lambda text: text.replace("listOfReactions", "listOfReaction"), r"line \d+: this is not valid SBML"),
        (lambda text: text[:400], "not valid XML"),
        (lambda text: "<html/>", "expected an SBML file"),
        (lambda text: text + " " * 20_000_000, "may have 20 MB"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, change, words):
    path = sbml(tmp_path, *DECAY)
    path.write_text(change(path.read_text()))
    with pytest.raises(pb.InputError, match=words):
        pb.read_sbml(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "ISO-8859-1"])
def test_encodings_and_unused_packages_make_no_difference(tmp_path, encoding):
    path = sbml(tmp_path, *DECAY, edit=lambda model: model.setName("Hefe bei 30 °C"))
    text = _with_package(_with_package(path.read_text(encoding="utf-8"), "comp"), "novel")
    path.write_text(text.replace("UTF-8", encoding.removesuffix("-sig")), encoding=encoding, newline="\r\n")
    assert course(path)["A"] == pytest.approx(3 * np.exp(-0.5 * TIMES))


def test_without_libsbml_the_message_names_the_extra(tmp_path, monkeypatch):
    path = sbml(tmp_path, *DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(pb.InputError, match=r"pip install 'pyomo_bio\[sbml\]'"):
        pb.read_sbml(path)
