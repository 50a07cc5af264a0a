"""What is installed, and whether it works."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_bio import __version__, progress
from pyomo_bio.errors import InputError
from pyomo_bio.nlp import external
from pyomo_bio.nlp.diagnosis import IDAES_REMEDY
from pyomo_bio.options import BUILT_IN, SolverOptions

_LINEAR_SOLVERS = ("mumps", "ma27", "ma57", "ma86", "ma97")
_IPOPTS = (BUILT_IN, "ipopt", "idaes")
_OPTIONAL = {"idaes-pse": IDAES_REMEDY, "distributed": 'pip install "pyomo_bio[dask]"'}


@dataclass(frozen=True)
class SolverState:
    """`state` is "works", "broken" or "absent"."""

    name: str
    state: str
    found: str = ""
    linear_solvers: tuple[str, ...] = ()
    advice: str = ""


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "pyomo_bio": __version__}
    for name in ("pyomo", "casadi", "llvmlite", "numpy", "scipy", *_OPTIONAL):
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = f"absent; {_OPTIONAL.get(name, f'pip install {name}')}"
    return versions


def examine_solvers(also: Sequence[str] = ()) -> list[SolverState]:
    """The solvers that we can say how to get, every other NL solver that is found, and those in `also`."""
    found = [name for name in external.NL_SOLVERS if external.executable(name)]
    found += ["cyipopt"] * (importlib.util.find_spec("cyipopt") is not None)
    return [_examine(name) for name in dict.fromkeys([BUILT_IN, *external.REMEDIES, *found, *also])]


def _examine(name: str) -> SolverState:
    progress.report(f"trying {name}")
    path = external.executable(name)
    try:
        outcome = external.probe(SolverOptions(name=name))
    except external.Absent:
        return SolverState(name, "absent", advice=external.remedy(name))
    except InputError as error:
        return SolverState(name, "broken" if path else "absent", path or "", advice=error.reason)
    if not outcome.converged:
        return SolverState(name, "broken", outcome.solver, advice=f"it stopped with '{outcome.status}'; reinstall it")
    linear = tuple(linear for linear in _LINEAR_SOLVERS if name in _IPOPTS and _takes(name, linear))
    return SolverState(name, "works", outcome.solver, linear)


def _takes(name: str, linear_solver: str) -> bool:
    try:
        return external.probe(SolverOptions(name=name, ipopt={"linear_solver": linear_solver})).converged
    except InputError:
        return False
