"""Collocation by a solver from outside: an `ipopt` executable, or another NLP solver that Pyomo knows."""

from __future__ import annotations

import contextlib
import importlib.metadata
import io
import logging
import os
import re
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept

from pyomo_bio.errors import InputError, SolveError, unknown
from pyomo_bio.nlp.ipopt import NlpResult, solve_with_ipopt
from pyomo_bio.options import BUILT_IN, SolverOptions

_IDAES_REMEDY = 'pip install "pyomo_bio[idaes]", then run `idaes get-extensions`; it brings the HSL linear solvers'
REMEDIES = {
    "ipopt": "put an `ipopt` executable on the path (conda install -c conda-forge ipopt), or get that of idaes-ext",
    "idaes": _IDAES_REMEDY,
    "pounce": "pip install pyomo-pounce",
}
# Pyomo would run any program on the path as a solver. A study may name only these, and the registered ones.
NL_SOLVERS = ("pounce", "bonmin", "couenne", "conopt", "knitro", "knitroampl", "loqo", "minos", "snopt", "uno_ampl")
_READING_IPOPT_OPTIONS = (BUILT_IN, "ipopt", "idaes", "pounce")
_checked: set[tuple[object, ...]] = set()


class Absent(InputError):
    """The solver that was asked for is not installed."""


def idaes_folder() -> Path:
    """Where `idaes get-extensions` puts its programs. Importing IDAES to ask would take seconds."""
    home = Path(os.environ.get("LOCALAPPDATA", ""), "idaes") if os.name == "nt" else Path.home() / ".idaes"
    return Path(os.environ.get("IDAES_DATA") or home, "bin")


def executable(name: str) -> str | None:
    """The program behind a name, if it is one of those that we look for ourselves."""
    if name not in ("ipopt", "idaes", *NL_SOLVERS):
        return None
    folders = [os.environ.get("PATH", ""), sysconfig.get_path("scripts")] * (name != "idaes") + [str(idaes_folder())]
    return shutil.which("ipopt" if name == "idaes" else name, path=os.pathsep.join(filter(None, folders)))


def remedy(name: str) -> str:
    return REMEDIES.get(name, "install it so that Pyomo finds it")


def solve_nlp(model: Any, options: SolverOptions, seconds: float) -> NlpResult:
    """Solve with the chosen solver, and leave the last point in the model's variables."""
    if options.name == BUILT_IN:
        return solve_with_ipopt(model, settings_of(options), seconds)
    import pyomo.environ as pyo  # late in all of this module, since it is slow and the built-in IPOPT needs none of it

    # Few solvers read scaling factors, so each gets a scaled copy.
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(model, rename=False)
    for suffix in list(scaled.component_objects(pyo.Suffix)):
        suffix.direction = pyo.Suffix.LOCAL
    outcome = _run(scaled, options, seconds)
    scaling.propagate_solution(scaled, model)
    return outcome


def require(options: SolverOptions) -> None:
    """Refuse a solver that is absent or broken, or that does not take its options, before any long work."""
    key = (options.name, executable(options.name), str(settings_of(options)) if options.name != BUILT_IN else "")
    if options.name != BUILT_IN and key not in _checked:
        probe(options)
        _checked.add(key)


def probe(options: SolverOptions) -> NlpResult:
    """Solve a small problem whose answer is known: the point of the unit circle that is nearest to (3, 4)."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel("probe")
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.x = pyo.Var([0, 1], bounds=(0, 2), initialize=0.7)
    model.circle = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == 1)
    model.distance = pyo.Objective(expr=(model.x[0] - 3) ** 2 + (model.x[1] - 4) ** 2)
    try:
        outcome = solve_nlp(model, options, 60)
    except SolveError as error:
        raise InputError(str(error), "solver.name") from None
    if outcome.converged and abs(model.x[0].value - 0.6) > 0.01:
        raise InputError(f"{outcome.solver} gives a wrong answer to a small problem; choose another", "solver.name")
    return outcome


def reads_ipopt_options(name: str) -> bool:
    return name in _READING_IPOPT_OPTIONS or name.removeprefix("appsi_").startswith(("ipopt", "cyipopt"))


def settings_of(options: SolverOptions) -> dict[str, Any]:
    if reads_ipopt_options(options.name):
        settings = {**options.ipopt_options(), **options.options}
        if options.name == "pounce" and "bound_mult_init_method" not in options.ipopt:
            settings.pop("bound_mult_init_method", None)  # it refuses the one that the presets choose
        return settings
    if options.ipopt:
        raise InputError(f"{options.name!r} is no IPOPT; give its own options in solver.options", "solver.ipopt")
    return dict(options.options)


def _create(name: str) -> Any:
    import pyomo.environ as pyo

    path = executable(name)
    if path and Path(path).parent == idaes_folder():
        _find_libraries_in(Path(path).parent)
    if name in ("ipopt", "idaes"):
        solver = path and pyo.SolverFactory("ipopt", executable=path)
    elif path:
        solver = pyo.SolverFactory("asl", executable=path, options={"solver": name})
    else:
        for plugin in importlib.metadata.entry_points(group="pyomo.solvers", name=name):
            plugin.load()
        if name not in (*pyo.SolverFactory, *NL_SOLVERS):
            raise unknown("solver", name, [BUILT_IN, *REMEDIES, *NL_SOLVERS[1:], *pyo.SolverFactory], "solver.name")
        solver = pyo.SolverFactory(name) if name in pyo.SolverFactory else None
        solver = solver if solver is not None and solver.available(exception_flag=False) else None
    if solver is None:
        raise Absent(
            f"the solver {name!r} was not found; {remedy(name)}. Without a name, the built-in IPOPT is used",
            "solver.name",
        )
    return solver


def _find_libraries_in(folder: Path) -> None:
    """As importing IDAES does: its programs load libraries that lie beside them."""
    for variable in ["PATH"] if os.name == "nt" else ["LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"]:
        folders = list(filter(None, os.environ.get(variable, "").split(os.pathsep)))
        os.environ[variable] = os.pathsep.join(dict.fromkeys([*folders, str(folder)]))


@contextlib.contextmanager
def _pyomo_log() -> Iterator[io.StringIO]:
    log = io.StringIO()
    with LoggingIntercept(log, "pyomo", logging.WARNING):
        yield log


def _run(model: Any, options: SolverOptions, seconds: float) -> NlpResult:
    import pyomo.environ as pyo

    name, settings = options.name, settings_of(options)
    with _pyomo_log() as log:
        solver = _create(name)
        label = " ".join(filter(None, [name, _version(solver), f"({path})" if (path := executable(name)) else ""]))
        limit: dict[str, Any] = {"options": settings, "timelimit": max(int(seconds), 1)}
        if name == "cyipopt":  # its interface has no `timelimit`, and only IPOPT 3.14 has `max_wall_time`
            limit = {
                "options": {
                    **settings,
                    "max_cpu_time": float(min(max(seconds, 1e-3), settings.get("max_cpu_time", seconds))),
                }
            }
        try:
            results = solver.solve(model, **limit, load_solutions=False)
        except subprocess.TimeoutExpired:
            return NlpResult(False, "time limit reached", 0, label)
        except Exception as error:  # each of Pyomo's interfaces fails in a way of its own
            raise SolveError(_failure(name, label, settings, f"{error}\n{log.getvalue()}")) from None
        output = str(getattr(solver, "_log", None) or "")
        if len(results.solution) and results.solver.status != pyo.SolverStatus.error:
            model.solutions.load_from(results)
        elif re.search(r"(?i)invalid.option|unknown (keyword|option)|not available|library loading", output):
            raise SolveError(_failure(name, label, settings, output))
    count = re.search(r"Number of Iterations\.*: *(\d+)", output)
    status = str(results.solver.termination_condition)
    return NlpResult(pyo.check_optimal_termination(results), status, int(count[1]) if count else 0, label)


def _version(solver: Any) -> str:
    try:
        return ".".join(map(str, (solver.version() or ())[:3]))
    except Exception:  # a broken solver is reported when it is run
        return ""


def _failure(name: str, label: str, settings: Mapping[str, Any], output: str) -> str:
    said = " ".join(output.split())
    if "return code (127)" in said:
        advice = "it lacks a shared library (often libgfortran, liblapack or libgomp), so install that or reinstall it"
    else:
        advice = f"check that it is an NLP solver and takes the options {dict(settings)}, or reinstall it"
    return f"{label} did not run ({said[:400]}); {advice}: {remedy(name)}. Without a name, the built-in IPOPT is used"
