"""What a release offered still works, and what it stored still opens. Additions pass.

Each folder here was written by the commit that it is named after, and never changes.
"""

import dataclasses
import importlib
import inspect
import json
import re
import shutil
import typing
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel
from support import run_of
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app
from pyomo_bio.probability.stored import read_posterior

RELEASE = Path(__file__).parent / "da9124c"
JOURNALS = sorted(path.name.removesuffix(".status.json") for path in RELEASE.glob("*.status.json"))


def recorded(name):
    return json.loads((RELEASE / name).read_text(encoding="utf-8"))


def printed(words):
    done = CliRunner().invoke(build_app(), words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def refusal(function, old):
    """Why a call that the old signature took would now fail or mean something else; None if none would."""
    signature = inspect.signature(function)
    by_position = [name for name, item in signature.parameters.items() if item.kind is not item.KEYWORD_ONLY]
    by_position = [name for name in by_position if not name.startswith("_")]
    if by_position[: len(old["positional"])] != old["positional"]:
        return f"takes {by_position} by position"
    takes_any = any(item.kind is item.VAR_KEYWORD for item in signature.parameters.values())
    if not takes_any and (lost := set(old["names"]) - set(signature.parameters)):
        return f"has lost {lost}"
    for name, item in signature.parameters.items():
        named = item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL) and not name.startswith("_")
        if named and item.default is item.empty and name not in old["required"]:
            return f"now needs {name}"
    return None


def test_public_names_and_signatures_stay():
    faults = {}
    for dotted, old in recorded("python.json").items():
        owner, _, member = dotted.partition(".")
        item = getattr(pb, owner)
        fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
        if member and not hasattr(item, member) and member not in fields:
            faults[dotted] = "is gone"
        elif old and (why := refusal(getattr(item, member) if member else item, old)):
            faults[dotted] = why
    assert faults == {}


def test_commands_and_flags_stay():
    for command, flags in recorded("flags.json").items():
        offered = re.findall(r"--[a-z-]+", printed([*command.split(), "--help"]))
        assert set(flags) <= set(offered), command


def study_keys(kind, prefix):
    """The dotted keys that a table's type accepts, leaving out the names that a user chooses."""
    if inspect.isclass(kind) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            key = f"{prefix}.{field.alias or name}"
            yield key
            yield from study_keys(field.annotation, key)
    for part in typing.get_args(kind):
        yield from study_keys(part, prefix)


def test_study_keys_stay():
    for table, keys in recorded("study_keys.json").items():
        spec = importlib.import_module(f"pyomo_bio.study.sections.{table}").Spec
        assert set(keys) - set(study_keys(spec, table)) == set()


def json_keys(value, prefix=""):
    """The dotted keys in a JSON value. The items of a list share their keys."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from json_keys(item, f"{prefix}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from json_keys(item, prefix)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("command", recorded("json_keys.json"))
def test_json_keys_stay(command, folder):
    output = json.loads(printed([*command.split(), "--json"]))
    assert set(recorded("json_keys.json")[command]) - set(json_keys(output)) == set()


@pytest.mark.parametrize("method", JOURNALS)
def test_a_journal_opens_whole_and_goes_on(method, folder):
    def opened():
        study = pb.load_study("campaign.toml", {"campaign.method": method})
        return study.run("campaign", action="open", journal=folder / f"{method}.json")

    old = recorded(f"{method}.status.json")
    new = opened().status().to_dict()
    for part in ("batches", "open"):
        assert [{key: b[key] for key in a} for a, b in zip(old[part], new[part], strict=True)] == old[part]
    assert (new["recommendation"], new["parameters"]) == (old["recommendation"], old["parameters"])

    for request in old["open"]:  # all of them, so that the method must plan from the state that it stored
        plant = pb.load_study("campaign.toml").model.with_values({"k": 0.55, **request["decisions"]})
        simulated = pb.simulate(plant, times=[0.5, 1, 1.5, 2])
        opened().tell(run_of(simulated.times, X=simulated["X"], V=simulated["V"]), batch=request["number"], again=True)
    assert opened().ask()[0].number > old["open"][-1]["number"]
    assert len(opened().status().batches) == len(old["batches"]) + len(old["open"])


def test_there_is_a_journal_of_each_released_method():
    assert len(JOURNALS) == 7


def test_learned_rates_give_the_same_batch():
    study = pb.load_study("park_ramirez_hybrid", {"model.learned": str(RELEASE / "learned.json")})
    simulated = study.run("simulate")
    for name, values in recorded("learned.simulation.json")["values"].items():
        assert simulated[name][-1] == pytest.approx(values[-1], rel=1e-5), name


def test_a_posterior_gives_the_same_distribution():
    stored = read_posterior(RELEASE / "posterior.json")
    for name, draws in zip(stored.names, stored.typical.T, strict=True):
        old = recorded("posterior.json")["parameters"][name]
        # The file holds a mixture of normals that was fitted to the grid which gave these figures.
        assert (np.mean(draws), np.median(draws)) == pytest.approx((old["mean"], old["median"]), rel=0.03)
