import pytest
from support import shared

import pyomo_bio as pb
from pyomo_bio.library import shipped
from pyomo_bio.study.document import parse_setting


@pytest.mark.parametrize("name", shipped("models"))
def test_every_library_study_simulates(name):
    study = pb.load_study(name)
    assert study.run("simulate").times[-1] == study.section("batch").horizon


@pytest.mark.parametrize("name", ["penicillin", "penicillin_campaign", "park_ramirez", "biomass_limited"])
def test_the_library_agrees_with_independently_written_cases(name):
    ours, theirs = (pb.load_study(source) for source in (name, shared(f"cases/{name}.toml")))
    for state in theirs.model.states:
        assert ours.run("simulate")[state] == pytest.approx(theirs.run("simulate")[state], rel=1e-5, abs=1e-8)


def test_use_overrides_by_name_and_a_number_changes_only_the_value(tmp_path):
    text = '[model]\nuse = "monod"\nparameters = { Y = 0.3 }\nstates = { X = 2 }\ndefinitions = { K_S = "0.1*X" }\n'
    (tmp_path / "a.toml").write_text(text + '[plant]\nuse = "model"\nparameters.mu_max = 0.5')
    study = pb.load_study(tmp_path / "a.toml", {"model.inputs.F": {"times": [0, 1], "values": [0, 0.1]}})
    model = study.model
    assert (model.value_of("Y"), model.bounds_of("Y"), model.value_of("X")) == (0.3, (0.05, 1), 2)
    assert (model.value_of("F"), model.bounds_of("F")) == (pb.Profile([0, 1], [0, 0.1]), (0, 0.1))
    assert "K_S" not in model.parameters
    assert (study.plant.value_of("Y"), study.plant.value_of("mu_max")) == (0.3, 0.5)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("optimise.maximize=X", "optimise: unknown table 'optimise'; did you mean 'optimize'"),
        ("optimize.termnal=[]", "optimize.termnal: unknown key 'termnal'; did you mean 'terminal'"),
        ("optimize.vary.F.stage=2", "optimize.vary.F.stage: unknown key 'stage'; did you mean 'stages'"),
        ("optimize.vary.F.stages=0", "optimize.vary.F.stages: expected a whole number"),
        ("optimize.vary.F.stages=1000000000", "optimize.vary.F.stages: expected a whole number from 1 to"),
        ("optimize.vary.f={}", "optimize.vary.f: unknown decision 'f'; did you mean 'F'"),
        ("optimize.maximize=X*v", "optimize.maximize: unknown name 'v'; did you mean 'V'"),
        ("optimize.minimize=X", "optimize: give exactly one"),
        ('optimize.path=["S"]', "optimize.path: 'S' is no limit"),
        ("batch.horizon=long", "batch.horizon: expected a number, but found 'long'"),
        ("batch.horizon=-1", "batch.horizon: expected a number above zero"),
        ("batch.samples.evry=1", "batch.samples.evry: unknown key 'evry'; did you mean 'every'"),
        ("batch.samples.every=1e-12", "batch.samples.every: this makes more than"),
        ("model.parameters.mumax=1", "model.parameters.mumax: unknown parameter 'mumax'; did you mean 'mu_max'"),
        ("model.parameters.Y.bound=[0,1]", "model.parameters.Y.bound: unknown key 'bound'; did you mean 'bounds'"),
        ("model.parameters.Y=true", "model.parameters.Y.value: expected a number"),
        ("model.states.X.rate=mu*Z", "model.states.X.rate: unknown name 'Z'"),
        ("model.states.Z.initial=1", "model.states.Z.rate: the state 'Z' has no rate"),
        ("model.definitions.D=F/", "model.definitions.D: expected a number, a name"),
        ("model.events=[{at=[1],set={s=1}}]", r"model.events\[1\].set.s: unknown state 's'; did you mean 'S'"),
        ("model.use=monood", "model.use: unknown study file or library study 'monood'; did you mean 'monod'"),
        ("solver.preset=wram", "solver.preset: unknown choice 'wram'; did you mean 'warm'"),
        ("solver.ipopt.hsllib=x.so", "solver.ipopt.hsllib: options that load or write files"),
        ("format=2", "format: this release reads format 1"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_nearest_name(setting, message):
    with pytest.raises(pb.InputError, match=r"monod\.toml: " + message):
        pb.load_study("monod", dict([parse_setting(setting)])).run("optimize")


def test_a_mistake_in_a_used_file_names_that_file(tmp_path):
    (tmp_path / "a.toml").write_text('[model]\nuse = "b.toml"')
    (tmp_path / "b.toml").write_text('[model.states]\nX = { initial = 1, rate = "k" }')
    with pytest.raises(pb.InputError, match=r"b\.toml: model\.states\.X\.rate"):
        pb.load_study(tmp_path / "a.toml")
    (tmp_path / "b.toml").write_text('[model]\nuse = "a.toml"')
    with pytest.raises(pb.InputError, match="leads back to itself"):
        pb.load_study(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_by_a_windows_editor(tmp_path, encoding):
    text = '[model.states]\r\nX = { initial = 1, rate = "2", unit = "µg" }\r\n[batch]\r\nhorizon = 1'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert pb.load_study(tmp_path / "a.toml").model.unit_of("X") == "µg"
