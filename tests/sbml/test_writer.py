import numpy as np
import pytest
from sbml_files import by_roadrunner, libsbml
from support import ROOT, bolus, build

import pyomo_bio as pb


def assert_alike(model, path, times, read_back=True):
    """Each state, input and definition to 1e-6 of its largest value, in libroadrunner and when read again."""
    document = libsbml.readSBML(str(pb.write_sbml(model, path)))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    own = pb.simulate(model, times=times).values
    judges = [dict(zip(own, by_roadrunner(path, times, own), strict=True))]
    judges += [pb.simulate(pb.read_sbml(path), times=times).values] if read_back else []
    for judge in judges:
        for name in own.keys() & judge.keys():
            assert judge[name] == pytest.approx(own[name], rel=0, abs=1e-6 * np.abs(own[name]).max() + 1e-14), name


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "models").glob("*.toml")))
def test_every_library_model_simulates_alike_in_libroadrunner(tmp_path, name):
    study = pb.load_study(name)
    assert_alike(study.model, tmp_path / "model.xml", np.linspace(0, study.section("batch").horizon, 38))


def test_profiles_and_events_are_kept(tmp_path):
    model = bolus()
    model.input("steps", pb.Profile([0, 10, 10.01, 30], [0, 50, 0, 1]))
    model.input("ramps", pb.Profile([0, 5, 5, 20, 31], [0, 1, 3, 2, 4], "linear"))
    model.rate(model.state("x", "shot/50"), "steps + sqrt(ramps + 1) - log10(10 + x)")
    model.rate(model.state("count", 0), 0)
    assert_alike(model, tmp_path / "timed.xml", np.linspace(0, 48, 38))
    model.event(when="x > 5 and count < 0.5", set={"count": "count + 1"})
    assert_alike(model, tmp_path / "triggered.xml", np.linspace(0, 48, 38))


def test_simultaneous_events_keep_their_order(tmp_path):
    model = build({"x": (1, 0)})
    model.event(1, {"x": "x + 1"})
    model.event(1, {"x": "x*10"})
    assert_alike(model, tmp_path / "model.xml", [0, 2], read_back=False)


def test_a_nonnegative_state_stops_at_zero(tmp_path):
    model = build({"S": (1, "t - 2"), "used": (0, "S")}, nonnegative=["S"])
    assert_alike(model, tmp_path / "model.xml", np.linspace(0, 4, 12))


def test_algebraic_states_and_the_time_unit_come_back(tmp_path):
    model = build({"x": (2, "-z")})
    model.time_unit = "h"
    model.equation(model.algebraic("z", 1), "z^3 + z == x")
    again = pb.read_sbml(pb.write_sbml(model, tmp_path / "model.xml"))
    assert again.time_unit == "h"
    assert pb.simulate(again, 3)["z"] == pytest.approx(pb.simulate(model, 3)["z"])


def test_what_cannot_be_written_is_named(tmp_path):
    with pytest.raises(pb.InputError, match="rename 'µ'"):
        pb.write_sbml(build({"X": (1, "µ*X")}, {"µ": 0.1}), tmp_path / "model.xml")
    with pytest.raises(pb.InputError, match="cannot be written"):
        pb.write_sbml(bolus(), tmp_path / "absent" / "model.xml")
