"""Every solver on every problem."""

from __future__ import annotations

import os
import pickle
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_bio import progress
from pyomo_bio.arrays import plain
from pyomo_bio.bench.entrants import Entrant, entrants, warm_up
from pyomo_bio.bench.judge import Answer, as_answer, judge
from pyomo_bio.bench.result import BenchmarkProblem, BenchmarkResult, ranked
from pyomo_bio.errors import InputError, PyomoBioError, located, whole
from pyomo_bio.library import shipped
from pyomo_bio.model.model import Model
from pyomo_bio.nlp.external import require
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.options import checked_seed
from pyomo_bio.parallel import Workers, WorkersLike, as_workers, run_all
from pyomo_bio.study.sections.optimize import keywords as problem_keywords
from pyomo_bio.study.study import Study, load_study, tables_of

Source = str | os.PathLike[str] | Study
MAX_SEEDS = 1000
_USUAL_METHODS = ("collocation", "shooting")


@dataclass(frozen=True)
class _Case:
    """All that decides one solve, so that a saved result is used again only for the very same case."""

    problem: str
    path: Path
    tables: dict[str, Any]
    model: Model
    entrant: Entrant
    seed: int


def library_problems() -> list[str]:
    """The library's studies that have a [reference]."""
    return [name for name, path in shipped("models").items() if "reference" in tomllib.loads(path.read_text("utf-8"))]


def benchmark(
    problems: Source | Iterable[Source] | None = None,
    *,
    methods: Iterable[str] | None = None,
    solvers: Iterable[str] = (),
    presets: Iterable[str] = (),
    functions: Mapping[str, Callable[..., Any]] | None = None,
    set: Mapping[str, Any] | None = None,
    seed: int = 0,
    seeds: int = 1,
    workers: WorkersLike = None,
) -> BenchmarkResult:
    """Solve each problem in each way, and judge every answer by the same independent integration.

    problems: study files, library names or loaded studies; by default the library's published problems.
    methods: of "collocation", "shooting" and "idp"; by default the first two.
    solvers, presets: Pyomo solvers for collocation, and presets for the methods that they belong to.
    functions: your own solvers by name. Each is called as `function(model, seed=..., **problem)` with the keywords
        of `optimize`. It returns an Optimum, or a dict with `decisions` and, if it knows them, `objective`,
        `success`, `iterations` and `message`.
    set: changes to every study, as for `load_study`.
    seeds: the number of solves of each case, with seeds that count up from `seed`.
    """
    field = entrants(_listed(methods, _USUAL_METHODS), _listed(solvers), _listed(presets), functions or {})
    chosen_seeds = [checked_seed(checked_seed(seed) + k) for k in range(whole(seeds, "seeds", 1, MAX_SEEDS))]
    _require_pickling(field, as_workers(workers))
    studies = _named([_loaded(source, set or {}) for source in _listed(problems, library_problems())])
    described = [_described(name, study, field) for name, study in studies.items()]
    models = {name: study.best_model(seed) for name, study in studies.items()}
    cases = [
        _Case(name, study.path, tables_of(study), models[name], entrant, case_seed)
        for name, study in studies.items()
        for entrant in field
        for case_seed in chosen_seeds
    ]
    return ranked(described, run_all(_solve, cases, workers, "the benchmark"))


def _listed(given: Any, default: Iterable[str] = ()) -> list[Any]:
    if given is None:
        return list(default)
    return [given] if isinstance(given, str | os.PathLike | Study) else list(dict.fromkeys(given))


def _loaded(source: Source, changes: Mapping[str, Any]) -> Study:
    return Study(source.path, tables_of(source), changes) if isinstance(source, Study) else load_study(source, changes)


def _named(studies: list[Study]) -> dict[str, Study]:
    """By their files' names, numbered where those repeat."""
    if not studies:
        raise InputError("name at least one study, or leave this out for the library's problems", "problems")
    stems = [study.path.stem for study in studies]
    return {
        stem if stems.count(stem) == 1 else f"{stem} ({stems[: index + 1].count(stem)})": study
        for index, (stem, study) in enumerate(zip(stems, studies, strict=True))
    }


def _described(name: str, study: Study, field: list[Entrant]) -> BenchmarkProblem:
    """Also finds every mistake in the study, before any long work."""
    maximizes = study.problem.maximize is not None
    for entrant in field:
        require(_loaded(study, entrant.changes).solver)
    reference = study.section("reference")
    return BenchmarkProblem(name, maximizes, reference.best, reference.tolerance, reference.source, reference.basis)


def _require_pickling(field: list[Entrant], workers: Workers) -> None:
    for entrant in field if workers != Workers() else ():
        try:
            pickle.dumps(entrant)
        except (pickle.PicklingError, AttributeError, TypeError):
            raise InputError(
                f"{entrant.name!r} cannot be sent to workers or saved; define it with `def` at the top of a module",
                "functions",
            ) from None


def _cpu_seconds() -> float:
    """Of this process and of the solvers' executables that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _solve(case: _Case) -> dict[str, Any]:
    entrant = case.entrant
    study = Study(case.path, case.tables, entrant.changes)
    keywords = problem_keywords(study)
    # Copies leave behind what an earlier solve has derived from the model, and what a function does to it.
    model, judged = (pickle.loads(pickle.dumps(case.model)) for _ in range(2))
    operation = Operation(judged, study.problem)
    record: dict[str, Any] = {"problem": case.problem, "solver": entrant.name, "seed": case.seed}
    with progress.task(f"{case.problem} by {entrant.name}"):
        if entrant.method:
            warm_up(entrant.method)
        wall, cpu = time.perf_counter(), _cpu_seconds()
        try:
            if entrant.function:
                given = entrant.function(model, seed=case.seed, **keywords)
            else:
                given = study.run("optimize", seed=case.seed, method=entrant.method, model=model)
        except Exception as error:  # one solver's crash is its result, and must not lose the others'
            given = error
        record |= {"seconds": time.perf_counter() - wall, "cpu_seconds": _cpu_seconds() - cpu}
        if isinstance(given, Exception):
            kind = "" if isinstance(given, PyomoBioError) else f"{type(given).__name__}: "
            return record | {"success": False, "note": f"{kind}{given}".strip()}
        with located(f"functions.{entrant.name}"):
            return record | _judged(operation, as_answer(given))


def _judged(operation: Operation, answer: Answer) -> dict[str, Any]:
    cpu = _cpu_seconds()
    finding = judge(operation, answer)
    record = {
        "check_seconds": _cpu_seconds() - cpu,
        "success": bool(answer.success),
        "sound": not finding.fault,
        "objective": finding.objective,
        "claimed": answer.objective,
        "violation": finding.violation,
        "iterations": answer.iterations,
        "note": "; ".join(filter(None, [str(answer.message), finding.fault])),
        "decisions": answer.decisions,
    }
    return dict(plain(record))
