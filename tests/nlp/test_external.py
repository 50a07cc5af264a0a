import json
import os
import subprocess

import numpy as np
import pytest
from support import build, cli, cli_json, command_json, growth, run_of

import pyomo_bio as pb
from pyomo_bio.nlp.external import executable

POUNCE = executable("pounce")
needs_pounce = pytest.mark.skipif(not POUNCE, reason="needs the NL solver of pyomo-pounce")
needs_shell = pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
RUN = run_of([1, 2], X=np.exp([0.3, 0.6]))


def fit_with(name, **options):
    return pb.fit(growth(), RUN, ["mu"], solver=pb.SolverOptions(starts=1, name=name, **options))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Hide the real programs, and give a way to put a script in their place."""
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))
    for variable in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
        monkeypatch.setenv(variable, os.environ.get(variable, ""))
    monkeypatch.setattr("sysconfig.get_path", lambda *_, **__: str(tmp_path / "scripts"))

    def write(relative, script):
        (tmp_path / relative).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / relative).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / relative).chmod(0o755)

    return write


@needs_pounce
def test_an_nl_solver_reaches_a_known_optimum(tmp_path):
    """The best feed is 1/(2*mean t) in each stage, except that the first is held to its bound."""
    (tmp_path / "s.toml").write_text(
        '[model]\ninputs.F = { value = 0.1, bounds = [0, 0.8] }\nstates.P = { initial = 0, rate = "F - F^2*t" }\n'
        '[batch]\nhorizon = 2\n[optimize]\nmaximize = "P"\nvary.F.stages = 2\n[solver]\nstarts = 1\n'
    )
    theirs = command_json("optimize", tmp_path / "s.toml", "--solver", "pounce")
    assert (theirs["method"], theirs["objective"]) == ("collocation", pytest.approx(0.48 + 1 / 6, rel=1e-6))
    assert "pounce" in theirs["solver"]
    assert "IPOPT" not in theirs["solver"]


@needs_pounce
@needs_shell
@pytest.mark.parametrize(("name", "place"), [("ipopt", "path"), ("ipopt", "idaes/bin"), ("idaes", "idaes/bin")])
def test_an_ipopt_executable_is_found_and_gets_its_options(install, tmp_path, name, place):
    install(f"{place}/ipopt", f'echo "$@" >> {tmp_path}/calls; exec {POUNCE} "$@"')
    fit = fit_with(name, ipopt={"max_iter": 77, "bound_mult_init_method": "constant"})
    assert (fit.verification.method, fit.parameters["mu"].value) == ("collocation", pytest.approx(0.3, rel=1e-6))
    assert str(tmp_path / place / "ipopt") in fit.verification.solver
    assert "max_iter=77" in (tmp_path / "calls").read_text()


@needs_shell
def test_absent_and_broken_solvers_come_with_a_remedy(install, tmp_path):
    for name, remedy in (("ipopt", "on the path"), ("idaes", "idaes get-extensions"), ("conopt", "install it")):
        with pytest.raises(pb.InputError, match=f"solver.name: the solver '{name}' was not found.*{remedy}"):
            fit_with(name)
    install("path/ipopt", "echo 'libgfortran.so.5: cannot open shared object file' >&2; exit 127")
    with pytest.raises(pb.InputError, match=r"libgfortran.so.5.*lacks a shared library"):
        fit_with("ipopt")
    install("path/minos", "exit 0")
    with pytest.raises(pb.InputError, match=r"minos.*did not run"):
        fit_with("minos")


@needs_shell
def test_a_study_cannot_start_other_programs_or_write_files(install, tmp_path):
    install("path/tool", f"echo > {tmp_path}/ran")
    for name in ("tool", "asl:tool", str(tmp_path / "path/tool")):
        with pytest.raises(pb.InputError, match="name"):
            fit_with(name)
    assert not (tmp_path / "ran").exists()
    for options in ({"OF_output_file": "x"}, {"hsllib": "x"}, {"tol": '1" output_file="x'}, {"solver": "tool"}):
        with pytest.raises(pb.InputError, match=r"options\."):
            pb.SolverOptions(options=options)


def test_the_doctor_tries_each_solver():
    states = {item["name"]: item for item in cli_json("doctor", "--solver", "ipop")["solvers"]}
    assert states["pyomo_bio.ipopt"]["state"] == "works"
    assert "mumps" in states["pyomo_bio.ipopt"]["linear_solvers"]
    assert states["pounce"]["state"] == ("works" if POUNCE else "absent")
    assert "did you mean 'ipopt'" in states["ipop"]["advice"]
    assert all(item["advice"] for item in states.values() if item["state"] != "works")


def test_a_failed_forced_mesh_is_diagnosed():
    with pytest.raises(pb.SolveError, match=r"maximum iterations.*1 degree of freedom"):
        pb.fit(growth(), RUN, ["mu"], solver=pb.SolverOptions(starts=1, elements=1, ipopt={"max_iter": 0}))


@needs_pounce
def test_an_exported_program_solves_to_the_same_optimum(tmp_path):
    model = build({"P": (0, "F - F^2*t")}, inputs={"F": (0.1, (0, 3))})
    with pb.export_nl(tmp_path) as files:
        best = pb.optimize(model, horizon=2, maximize="P", vary={"F": pb.Stages(2)})
    assert [path.name for path in files] == ["1-optimization.nl"]
    subprocess.run([POUNCE, files[0].name, "-AMPL"], cwd=tmp_path, check=True, capture_output=True)
    columns = files[0].with_suffix(".col").read_text().splitlines()
    lines = files[0].with_suffix(".sol").read_text().splitlines()
    end = next(number for number, line in enumerate(lines) if line.startswith("objno"))
    solution = dict(zip(columns, map(float, lines[end - len(columns) : end]), strict=True))
    key = json.loads(files[0].with_suffix(".json").read_text())
    assert [solution[column] * item["scale"] for column, item in key["variables"].items()] == pytest.approx([1, 1 / 3])
    assert -key["objective"] == pytest.approx(best.objective) == 2 / 3


def test_a_program_that_fails_is_exported_too(tmp_path):
    done = cli("export", "monod", "--out", tmp_path, "--set", "solver.starts=1", "--set", "optimize.terminal=V >= 99")
    assert (done.returncode, "1-optimization.nl" in done.stderr) == (1, True)
    assert (tmp_path / "1-optimization.nl").read_text().startswith("g3")
