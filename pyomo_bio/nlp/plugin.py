"""`SolverFactory("pyomo_bio.ipopt")`: the in-process IPOPT behind Pyomo's usual solver interface."""

from __future__ import annotations

import contextlib
import logging
import re
import shlex
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results import Solution

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, unknown
from pyomo_bio.nlp import ipopt
from pyomo_bio.nlp.diagnosis import diagnose
from pyomo_bio.nlp.registration import NAME
from pyomo_bio.nlp.translate import Nlp, suffix_values

_LOGGER = logging.getLogger("pyomo_bio")
_OK, _WARNING = SolverStatus.ok, SolverStatus.warning
# As Pyomo reads the codes of the `ipopt` executable. Any other ending is an error.
_ENDINGS = {
    "Solve_Succeeded": (_OK, TerminationCondition.optimal, SolutionStatus.optimal),
    "Solved_To_Acceptable_Level": (_OK, TerminationCondition.optimal, SolutionStatus.optimal),
    "Feasible_Point_Found": (_OK, TerminationCondition.optimal, SolutionStatus.optimal),
    "Infeasible_Problem_Detected": (_WARNING, TerminationCondition.infeasible, SolutionStatus.infeasible),
    "Diverging_Iterates": (_WARNING, TerminationCondition.unbounded, SolutionStatus.unbounded),
    "Maximum_Iterations_Exceeded": (_WARNING, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    "Maximum_CpuTime_Exceeded": (_WARNING, TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    "Maximum_WallTime_Exceeded": (_WARNING, TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
}
_ERROR = (SolverStatus.error, TerminationCondition.internalSolverError, SolutionStatus.error)
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "solver_io", "file_determinism", "export_defined_variables")
_OF_THE_EXECUTABLE = ("halt_on_ampl_error", "wantsol", "solver")


class Ipopt:
    """Solves any continuous model or block. It fills the suffixes `dual`, `rc`, `ipopt_zL_out` and `ipopt_zU_out`."""

    name = type = NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        _refuse_others(keywords, ["options"])
        self.options = Bunch()
        self.options.update(options or {})

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False  # Pyomo means a starting point for integers by this

    def version(self) -> tuple[int, ...]:
        return ipopt.version()

    def set_options(self, text: str) -> None:
        self.options.update(_parsed(text))

    def __enter__(self) -> Ipopt:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: str | Path | None = None,
        suffixes: Any = (),
        report_timing: bool = False,
        **keywords: Any,
    ) -> Any:
        """As with Pyomo's other solvers, a failure is reported in the results and not raised."""
        _refuse_others(keywords, ["tee", "options", "options_string", "timelimit", "load_solutions", "logfile"])
        began = time.perf_counter()
        chosen = self._usable(_translated({**self.options, **_parsed(options_string), **(options or {})}))
        if timelimit is not None:
            chosen["max_wall_time"] = max(float(timelimit), 1e-3)
        with progress.task(""), contextlib.ExitStack() as stack:
            nlp = Nlp(model)
            streams = [sys.stdout] * bool(tee)
            if logfile is not None:
                streams.append(stack.enter_context(Path(logfile).open("w", encoding="utf-8")))
            warm = _given_multipliers(model, nlp) if chosen.get("warm_start_init_point") == "yes" else None
            defaults = {"print_level": 5 if streams else 0, "honor_original_bounds": "yes"}
            run = ipopt.run(nlp, {**defaults, **chosen}, streams, warm, key="options")
        results = _results(nlp, run, time.perf_counter() - began)
        if report_timing:
            print(f"{results.solver.time:6.2f} seconds required for the solve")
        failed = results.solver.status == SolverStatus.error
        values = _by_suffix(nlp, run)
        if load_solutions and not failed:
            _load(model, nlp, run, values)
            _remember(model, nlp, run, values)
        elif not failed:
            _attach(results, nlp, run, values, {*suffixes, *(suffix.local_name for suffix in _importing(model))})
        if results.solver.status != _OK:
            _explain(model, nlp, run, results)
        return results

    def _usable(self, options: dict[str, Any]) -> dict[str, Any]:
        return options


class StandIn(Ipopt):
    """What `as_ipopt` gives. It passes over what a script says of the executable that this replaces."""

    def __init__(self, executable: Any = None, validate: bool = True, **keywords: Any) -> None:
        super().__init__(**keywords)

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """No executable is run."""

    def _usable(self, options: dict[str, Any]) -> dict[str, Any]:
        if ipopt.lacks_linear_solver(options):
            # It changes the speed and not the problem. Pyomo.DoE asks for MA57 unbidden.
            _LOGGER.info("MUMPS stands in for %s, as the HSL library was not found", options.pop("linear_solver"))
        return options


def _refuse_others(keywords: Mapping[str, Any], known: list[str]) -> None:
    for key in keywords:
        if key not in _ABOUT_FILES:  # no file is written, so these change nothing
            raise unknown("keyword", key, known, NAME)


def _parsed(text: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in shlex.split(text)]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"expected words such as 'tol=1e-8', not {text!r}", "options")
    return {key: value for key, _, value in pairs}


def _translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options as they are written for the executable, where every value is text."""
    chosen = {}
    for key, value in options.items():
        if isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            value = int(value) if value.lstrip("+-").isdigit() else float(value)
        if key not in _OF_THE_EXECUTABLE:
            chosen[key.removeprefix("OF_")] = value.item() if isinstance(value, np.generic) else value
    if chosen.get("nlp_scaling_method") == "user-scaling":
        chosen["nlp_scaling_method"] = "none"  # Nlp has applied the model's factors
    return chosen


def _given_multipliers(model: Any, nlp: Nlp) -> tuple[Array, Array]:
    def given(name: str, items: list[Any]) -> Array:
        values = suffix_values(model, name)
        return np.array([values.get(id(item)) or 0.0 for item in items])

    bounds = given("ipopt_zL_in", nlp.variables) + given("ipopt_zU_in", nlp.variables)
    rows = given("dual", nlp.constraints)
    return -bounds * nlp.objective_factor * nlp.scale, -rows * nlp.objective_factor / nlp.row_factors


def _by_suffix(nlp: Nlp, run: ipopt.IpoptIterate) -> dict[str, list[tuple[Any, float]]]:
    """Pyomo's multipliers are the objective's change for a unit rise of a bound, whatever its sense."""
    rows = -run.row_multipliers * nlp.row_factors / nlp.objective_factor
    bounds = list(zip(nlp.variables, (-run.bound_multipliers / nlp.scale / nlp.objective_factor).tolist(), strict=True))
    sense = np.sign(nlp.objective_factor)
    return {
        "dual": [*zip(nlp.constraints, rows.tolist(), strict=True), *((item, 0.0) for item in nlp.idle)],
        "rc": bounds,
        "ipopt_zL_out": [(item, price if sense * price > 0 else 0.0) for item, price in bounds if item.has_lb()],
        "ipopt_zU_out": [(item, price if sense * price < 0 else 0.0) for item, price in bounds if item.has_ub()],
    }


def _importing(model: Any) -> list[Any]:
    return [
        suffix for suffix in model.component_objects(pyo.Suffix, True, descend_into=False) if suffix.import_enabled()
    ]


def _results(nlp: Nlp, run: ipopt.IpoptIterate, seconds: float) -> Any:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.status, solver.termination_condition, _ = _ENDINGS.get(run.status, _ERROR)
    solver.name, solver.message = NAME, f"{ipopt.SOLVER}: {run.words}"
    solver.time, solver.iterations = seconds, run.iterations
    problem.number_of_variables, problem.number_of_constraints = len(nlp.variables), len(nlp.constraints)
    problem.number_of_objectives = int(nlp.objective is not None)
    problem.sense = pyo.minimize if nlp.objective_factor > 0 else pyo.maximize
    return results


def _load(model: Any, nlp: Nlp, run: ipopt.IpoptIterate, values: dict[str, list[tuple[Any, float]]]) -> None:
    nlp.load(run.x)
    for suffix in _importing(model):
        if suffix.local_name in values:
            suffix.clear_all_values()
            suffix.update(values[suffix.local_name])


def _remember(model: Any, nlp: Nlp, run: ipopt.IpoptIterate, values: dict[str, Any]) -> None:
    """Leave the solution in `model.solutions`, as Pyomo's solvers do. A block has no such place."""
    if isinstance(getattr(model, "solutions", None), ModelSolutions):
        results = SolverResults()
        _attach(results, nlp, run, values, {suffix.local_name for suffix in _importing(model)})
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(results._smap)
        model.solutions.add_solution(results.solution(0), id(results._smap))


def _attach(results: Any, nlp: Nlp, run: ipopt.IpoptIterate, values: dict[str, Any], wanted: set[str]) -> None:
    """Put the solution into the results, for `model.solutions.load_from`."""
    symbols, solution = SymbolMap(), Solution()
    solution.status = _ENDINGS[run.status][2]
    solution._cuid = False
    entries: dict[int, dict[str, float]] = {}
    for index, (variable, number) in enumerate(zip(nlp.variables, (run.x * nlp.scale).tolist(), strict=True)):
        symbols.addSymbol(variable, f"v{index}")
        solution.variable[f"v{index}"] = entries[id(variable)] = {"Value": number}
    for index, constraint in enumerate([*nlp.constraints, *nlp.idle]):
        symbols.addSymbol(constraint, f"c{index}")
        solution.constraint[f"c{index}"] = entries[id(constraint)] = {}
    if nlp.objective is not None:
        symbols.addSymbol(nlp.objective, "o0")
        solution.objective["o0"] = {"Value": run.objective / nlp.objective_factor}
    for name in wanted & values.keys():
        for item, number in values[name]:
            entries[id(item)]["Dual" if name == "dual" else name] = number
    results.solution.insert(solution)
    results._smap = symbols


def _explain(model: Any, nlp: Nlp, run: ipopt.IpoptIterate, results: Any) -> None:
    """A limit on time or iterations is the user's own, and needs no diagnosis."""
    findings: tuple[str, ...] = ()
    if not run.status.startswith("Maximum"):
        with nlp.holding(run.x):
            findings = diagnose(model).findings
    results.solver.termination_message = "; ".join([run.words, *findings])
    # Pyomo's own solvers raise after an error, so a script written for them may read on without a check.
    message = results.solver.termination_message
    _LOGGER.warning("%s did not solve %r, so its variables hold no solution: %s", NAME, model.name, message)
