import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from support import cli, cli_json, shared

import pyomo_bio as pb


def test_help_imports_nothing_heavy():
    script = "import sys, pyomo_bio.cli as c; c.build_app(); print({'numpy', 'pyomo', 'casadi'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_simulate_gives_the_bolus_in_closed_form():
    result = cli_json("simulate", shared("cases/bolus.toml"))
    assert result["times"] == [0, 24, 30, 48]
    assert result["values"] == {"S": pytest.approx([2, 2, 12 / 1.1, 12 / 1.1]), "V": pytest.approx([1, 1, 1.1, 0.9])}


def test_a_new_study_fits_optimizes_and_writes_its_files(tmp_path):
    assert cli("new", "mine.toml", cwd=tmp_path).returncode == 0
    assert cli("new", "mine.toml", cwd=tmp_path).returncode == 2
    name, listing_imports = "runs[1].name==HYPERLINK([red]$x^$)", {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    done = cli("optimize", "mine.toml", "--out", "out", "--set", name, cwd=tmp_path, env=listing_imports)
    assert done.returncode == 0, done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "matplotlib.figure" in imported
    assert not imported & {"scipy.stats", "matplotlib.pyplot", "pyomo.environ"}  # slow, and of no use here
    assert "Best operation of mine" in done.stdout
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert result["fit"]["parameters"]["mu_max"]["value"] == pytest.approx(0.32, rel=0.03)
    assert len(result["decisions"]["F"]["times"]) == len(result["decisions"]["F"]["values"]) == 8
    assert pd.read_csv(tmp_path / "out/residuals.csv")["run"][0] == "'=HYPERLINK([red]$x^$)"
    for picture in ("fit", "optimum"):
        assert (tmp_path / f"out/{picture}.png").read_bytes().startswith(b"\x89PNG")


def test_campaign_keys(tmp_path):
    settings = ["--set", "campaign.method=two-step", "--set", "campaign.iterations=2"]
    result = cli_json("campaign", "simulate", "penicillin_campaign", *settings, "--out", tmp_path)
    assert result["batches"][0]["decisions"] == {"S0": 0.1, "F": 0.04}
    assert result["batches"][1]["plant_objective"] == result["iterations"][0]["plant_objective"]
    assert (tmp_path / "campaign.png").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "monod"], 2, "needs a [fit] table"),
        (["simulate", "missing.toml"], 2, "no file 'missing.toml'"),
        (["simulate", "monod", "--set", "oops"], 2, "KEY=VALUE"),
        (["optimize", "penicillin", "--set", 'optimize.terminal=["P >= 99"]'], 1, "'P >= 99'"),
    ],
)
def test_failures_have_a_status_and_no_traceback(arguments, status, message):
    done = cli(*arguments, "--json")
    assert done.returncode == status
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert message in json.loads(done.stdout)["error"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("transcription", ["shooting", "collocation"])
def test_ctrl_c_stops_cleanly_after_progress_was_shown(transcription):
    settings = ["--set", "campaign.iterations=5000", "--set", f"campaign.transcription={transcription}"]
    command = [sys.executable, "-m", "pyomo_bio", "campaign", "simulate", "penicillin_campaign", *settings]

    def allow_ctrl_c():  # a background job inherits "ignore"
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=allow_ctrl_c) as process:
        try:
            assert "of 5000" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, rest.splitlines()[-1]) == (130, "error: interrupted")
    assert "Traceback" not in rest


def test_a_second_run_compiles_nothing():
    script = "import sys, pyomo_bio as pb; pb.load_study('penicillin').run('optimize').to_dict(); print(*sys.modules)"
    pb.load_study("penicillin").run("optimize")
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "pyomo_bio.native.library" in loaded
    assert "pyomo_bio.native.compiler" not in loaded
