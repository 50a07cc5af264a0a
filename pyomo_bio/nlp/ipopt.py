"""A Pyomo model solved in this process by the IPOPT inside the CasADi wheel."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import io
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.nlp.assembly import SparseNlp
from pyomo_bio.nlp.translate import Nlp
from pyomo_bio.printing import redirected

SOLVER = f"IPOPT (CasADi {ca.__version__})"
_QUIET = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    # MUMPS's matching can delay so many pivots of a collocation model that one factorization takes minutes.
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 2,  # minimum fill; its own choice took half as long again on a model of 40 states
    # Its workspace, over what it expects to need. IPOPT would reserve eleven times that, and takes more when it must.
    "mumps_mem_percent": 100,
}
_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")
_HSL_LIBRARY = {"win32": "libhsl.dll", "darwin": "libhsl.dylib"}.get(sys.platform, "libhsl.so")


@dataclass(frozen=True)
class NlpResult:
    converged: bool
    status: str
    iterations: int
    solver: str


@dataclass(frozen=True, eq=False)
class IpoptIterate:
    """IPOPT's last point, in the scaled terms of the Nlp and with CasADi's signs."""

    status: str
    converged: bool
    iterations: int
    x: Array
    objective: float
    row_multipliers: Array
    bound_multipliers: Array

    @property
    def words(self) -> str:
        return self.status.replace("_", " ").lower()

    @property
    def result(self) -> NlpResult:
        return NlpResult(self.converged, self.words, self.iterations, SOLVER)


class _Copies(io.TextIOBase):
    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)


def run(
    nlp: SparseNlp,
    options: Mapping[str, Any],
    streams: Sequence[TextIO] = (),
    multipliers: tuple[Array, Array] | None = None,
    key: str = "solver.ipopt",
) -> IpoptIterate:
    """IPOPT's log goes to `streams`. `multipliers` are those of the bounds and the rows, for a warm start."""
    if not len(nlp.start) or not nlp.consistent:
        status = "Solve_Succeeded" if nlp.consistent else "Infeasible_Problem_Detected"
        objective = float(nlp.derivatives["grad_f"](nlp.start, [])[0])
        return IpoptIterate(
            status, nlp.consistent, 0, nlp.start, objective, np.zeros(len(nlp.row_lower)), 0 * nlp.start
        )
    ipopt = {**_DEFAULTS, **options}
    shown = {name: value for name, value in options.items() if name not in ("print_level", "max_wall_time")}
    _require_linear_solver(options, key)
    try:
        with redirected(io.StringIO()):  # IPOPT prints an option's whole manual entry
            solver = ca.nlpsol("ipopt", "ipopt", nlp.problem, {"ipopt": ipopt, **_QUIET, **nlp.derivatives})
    except RuntimeError as error:
        reason = re.sub(r"^.*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
        raise InputError(f"IPOPT refused its options ({reason}); check {shown}", key) from None
    warm = {"lam_x0": multipliers[0], "lam_g0": multipliers[1]} if multipliers else {}
    with redirected(_Copies(streams)) if streams else contextlib.nullcontext():
        result = solver(x0=nlp.start, lbx=nlp.lower, ubx=nlp.upper, lbg=nlp.row_lower, ubg=nlp.row_upper, **warm)
    stats = solver.stats()
    status = stats["return_status"]
    if status == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
        raise KeyboardInterrupt
    if status == "Invalid_Option":
        raise InputError(f"IPOPT cannot run with these options: {shown}", key)
    x, rows, bounds = (np.asarray(result[name].full()).ravel() for name in ("x", "lam_g", "lam_x"))
    iterations = stats.get("iter_count", 0) if "iterations" in stats else 0
    return IpoptIterate(status, bool(stats["success"]), iterations, x, float(result["f"]), rows, bounds)


def lacks_linear_solver(options: Mapping[str, Any]) -> bool:
    """IPOPT would look for the library itself, but it crashes after failing to find MA97."""
    if str(options.get("linear_solver", "")).lower() in _HSL_SOLVERS:
        try:
            ctypes.CDLL(str(options.get("hsllib", _HSL_LIBRARY)))
        except OSError:
            return True
    return False


def _require_linear_solver(options: Mapping[str, Any], key: str) -> None:
    if lacks_linear_solver(options):
        raise InputError(
            f"the linear solver {options['linear_solver']!r} needs the HSL library, which was not found; leave it "
            "unset for MUMPS, or use the `ipopt` of idaes-ext (see `pyomo-bio doctor`)",
            key,
        )


def solve_with_ipopt(model: Any, options: Mapping[str, Any], seconds: float) -> NlpResult:
    """Solve, and leave the last point in the model's variables. The caller judges the outcome."""
    nlp = Nlp(model)
    last = run(nlp, {**options, "max_wall_time": max(seconds, 1e-3)})
    nlp.load(last.x)
    return last.result


@functools.cache
def version() -> tuple[int, ...]:
    """IPOPT tells it only in its log."""
    x, log = ca.SX.sym("x"), io.StringIO()
    with redirected(log):
        ca.nlpsol("ipopt", "ipopt", {"x": x, "f": x**2}, {"ipopt": {"sb": "yes", "option_file_name": ""}})(x0=0)
    found = re.search(r"Ipopt version ([\d.]*\d)", log.getvalue())
    return tuple(map(int, found[1].split("."))) if found else ()
