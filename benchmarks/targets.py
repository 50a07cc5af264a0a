"""The toolkit beside its peers, and each of its targets met or missed. Prints Markdown for docs/benchmarks.md.

python benchmarks/targets.py [PART ...] [--problems NAME ...] [--solvers NAME ...] [--out DIR] [--update]
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads would count as CPU time

import argparse
import importlib
import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import idp_speed
from peers import growth, plants, starting, with_casadi, yeast_fit

import pyomo_bio as pb
from pyomo_bio.bench.entrants import METHODS
from pyomo_bio.bench.judge import as_answer, judge
from pyomo_bio.bench.result import SolveRecord
from pyomo_bio.bench.run import library_problems
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.problem import keywords_of
from pyomo_bio.report import files
from pyomo_bio.report.bench import bench_part
from pyomo_bio.report.report import Report

PEERS = {"CasADi": "casadi", "Pyomo.DAE": "pyomo", "do-mpc": "do_mpc", "GEKKO": "gekko", "SciPy": "scipy"}
DEFAULT = "collocation"
YEAST = Path(__file__).resolve().parents[2] / "shared/cases/yeast.toml"
PAGE = Path(__file__).resolve().parents[1] / "docs/benchmarks.md"
_NEAR = 1e-3  # a violation up to which CasADi still counts as having found the optimum

_printed: list[list[str]] = []

Target = tuple[str, str, bool | None]  # what is asked, what was measured, and whether it is met (None: skipped)


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [heads, *rows]]
    _printed.append([lines[0], "|---" * len(heads) + "|", *lines[1:]])
    print(*_printed[-1], "", sep="\n", flush=True)


def update(page: Path, tables: Iterable[list[str]]) -> None:
    """Put each table in place of the page's table with the same heads. Targets that were not measured stay."""
    blocks = [block.splitlines() for block in page.read_text(encoding="utf-8").split("\n\n")]
    for lines in tables:
        for block in (block for block in blocks if block[:1] == lines[:1]):
            kept = block if lines[0].startswith("| Target |") else []
            block[:] = {line.split(" | ")[0]: line for line in [*kept, *lines]}.values()
    page.write_text("\n\n".join("\n".join(block) for block in blocks) + "\n", encoding="utf-8")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median CPU time of three calls, after one that pays for the imports; and the result."""
    result, times = work(), []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return statistics.median(times), result


def _peers(names: Sequence[str]) -> dict[str, Callable[..., Any]]:
    found = {}
    for name in filter(PEERS.__contains__, names):
        try:
            found[name] = importlib.import_module(f"peers.with_{PEERS[name]}").solve
        except ImportError as error:
            print(f'{name} is skipped ({error}); pip install ".[benchmarks]"\n')
    return found


def _cell(trial: SolveRecord) -> str:
    word = {
        "best": "",
        "worse": f"short by {trial.gap or 0:.2%}, ",
        "false success": "**false**, ",
        "failed": "failed, ",
    }
    return f"{word[trial.verdict]}{trial.cpu_seconds:.2f}"


def problems(options: argparse.Namespace) -> Iterator[Target]:
    functions, methods = _peers(options.solvers), [name for name in options.solvers if name in METHODS]
    pb.benchmark("parallel_reactions", methods=methods, functions=functions)  # pays for the imports
    if options.compile:
        pb.benchmark(options.problems, methods=methods[:1])
    result = pb.benchmark(options.problems, methods=methods, functions=functions)
    if options.out:
        files.prepare(options.out)
        files.write(Report(result.to_dict(), [bench_part(result)]), options.out)
    summary, by_case = result.summary(), {(trial.problem, trial.solver): trial for trial in result.trials}
    table(
        ["Solver", "Best known", "Worse", "False success", "Failed", "CPU s in all"],
        ([*row[:-1], f"{row[-1]:.1f}"] for row in summary.itertuples(index=False)),
    )
    table(
        ["Problem", *summary["solver"]],
        ([item.name, *(_cell(by_case[item.name, name]) for name in summary["solver"])] for item in result.problems),
    )
    false = [trial for trial in result.trials if trial.verdict == "false success"]
    table(
        ["False success", "What the integration found"],
        (
            [f"{trial.solver} on {trial.problem}", trial.note.split("; ", trial.solver != "GEKKO")[-1]]
            for trial in false
        ),
    )
    ours = [trial for trial in result.trials if trial.solver in methods]
    if ours:
        count = sum(trial in false for trial in ours)
        yield "No false success", f"{count} in {len(ours)} solves", not count


def one_start(options: argparse.Namespace) -> Iterator[Target]:
    """Each ratio is the median of three, since a single one varies by a quarter on a shared machine."""
    functions = {"CasADi": with_casadi.solve}
    pb.benchmark("parallel_reactions", methods=[DEFAULT], functions=functions)  # pays for the imports
    rounds = [_over_casadi(pb.benchmark(options.problems, methods=[DEFAULT], functions=functions))]
    solved = list(rounds[0])
    rounds += [_over_casadi(pb.benchmark(solved, methods=[DEFAULT], functions=functions)) for _ in range(2)]
    ratios = {name: statistics.median(found[name] for found in rounds if name in found) for name in solved}
    mean, worst = statistics.geometric_mean(ratios.values()), max(ratios.values())
    table(["Problem", "Default's time over CasADi's with its check"], ((k, f"{v:.2f}") for k, v in ratios.items()))
    target = "Over CasADi's one start, on the published problems that it solves: at most 1, and none above 2"
    yield target, f"{mean:.2f}, and up to {worst:.2f}", mean <= 1 and worst <= 2


def _over_casadi(result: pb.BenchmarkResult) -> dict[str, float]:
    """The toolkit verifies its own answer, so CasADi's time includes one verifying integration."""
    ratios, by_case = {}, {(trial.problem, trial.solver): trial for trial in result.trials}
    for problem in result.problems:
        theirs, ours = by_case[problem.name, "CasADi"], by_case[problem.name, DEFAULT]
        gap, violation = (math.inf if value is None else value for value in (theirs.gap, theirs.violation))
        if theirs.verdict != "failed" and gap <= problem.tolerance and violation <= _NEAR:
            seconds = ours.cpu_seconds if ours.verdict == "best" else math.inf
            ratios[problem.name] = seconds / (theirs.cpu_seconds + theirs.check_seconds)
    return ratios


def seeds(options: argparse.Namespace) -> Iterator[Target]:
    """Defaults on five seeds. An answer is collocation's own unless the search's point had to be returned."""
    methods = []

    def default(model: pb.Model, **problem: Any) -> pb.Optimum:
        best = pb.optimize(model, **problem)
        methods.append(best.verification.method)
        return best

    trials = pb.benchmark(options.problems, methods=[], functions={"default": default}, seeds=5).trials
    missed = [f"{trial.problem} on seed {trial.seed}: {trial.verdict}" for trial in trials if trial.verdict != "best"]
    measured = "; ".join([f"{len(trials) - len(missed)} of {len(trials)}", *missed])
    yield "The best known optimum on every problem with default settings, on seeds 0 to 4", measured, not missed
    pairs = zip(trials, methods, strict=False)
    others = [f"not {trial.problem} on seed {trial.seed}" for trial, method in pairs if method != DEFAULT]
    measured = "; ".join([f"{methods.count(DEFAULT)} of {len(trials)}", *others])
    yield "Each of those answers is collocation's own", measured, methods.count(DEFAULT) == len(trials)


def small(_: argparse.Namespace) -> Iterator[Target]:
    studies, functions = [plants.as_problem(path) for path in plants.paths()], {"CasADi": with_casadi.solve}
    pb.benchmark(studies, methods=[DEFAULT])  # compiles each model's kernels
    pb.benchmark("parallel_reactions", methods=[], functions=functions)
    result = pb.benchmark(studies, methods=[DEFAULT], functions=functions)
    ratios = _over_casadi(result)
    table(["Plant", "Default's time over CasADi's with its check"], ((k, f"{v:.2f}") for k, v in ratios.items()))
    reached = sum(trial.verdict == "best" for trial in result.trials if trial.solver == DEFAULT)
    mean = statistics.geometric_mean(ratios.values())
    measured = f"{mean:.2f} on the {len(ratios)} that it solves; the default solves {reached} of {len(studies)}"
    yield "The same on small bioprocess problems: at most 0.7", measured, mean <= 0.7 and reached == len(studies)


def restarts(options: argparse.Namespace) -> Iterator[Target]:
    """CasADi on equal terms: it starts again, and each answer is checked, until one has the best known value."""
    rows, ratios = [], []
    for name in options.problems or library_problems():
        study = pb.load_study(name)
        operation, reference = Operation(study.model, study.problem), study.section("reference")

        def is_best(answer: dict[str, Any], operation: Operation = operation, reference: Any = reference) -> bool:
            found = judge(operation, as_answer(answer))
            if found.objective is None or found.violation is None or found.violation > _NEAR:
                return False
            return operation.sign * (found.objective - reference.best) <= reference.tolerance * abs(reference.best)

        started = time.process_time()
        starts = with_casadi.with_restarts(is_best, study.model, 0, **keywords_of(study.problem))
        theirs = time.process_time() - started
        ours = pb.benchmark(name, methods=[DEFAULT]).trials[0].cpu_seconds
        ratios.append(ours / theirs)
        rows.append([name, starts or "gave up", f"{theirs:.2f}", f"{'' if starts else 'under '}{ratios[-1]:.2f}"])
    table(["Problem", "CasADi's starts", "Its CPU s", "Default's time over that"], rows)
    mean, missed = statistics.geometric_mean(ratios), sum(row[1] == "gave up" for row in rows)
    yield "Over CasADi with random restarts: at most 1", f"{mean:.2f}; it gave up on {missed}", mean <= 1


def fit(_: argparse.Namespace) -> Iterator[Target]:
    target = "`fit` at least 3 times as fast as SciPy on the yeast runs"
    if not YEAST.exists():
        yield target, "needs shared/cases/yeast.toml and its data beside the checkout", None
        return
    study = pb.load_study(YEAST)
    runs, names = study.runs, study.section("fit").estimate

    def ours(**options: Any) -> float:
        model = pb.load_study(YEAST).model  # a new one, so that nothing derived from it is used twice
        return pb.fit(model, runs, names, measurements=study.measurements, **options).objective

    rows = {
        "SciPy, one start": timed(lambda: yeast_fit.fit(study.model, runs)),
        "`fit`, default settings": timed(ours),
        "`fit`, shooting from one start": timed(lambda: ours(method="shooting", solver=pb.SolverOptions(starts=1))),
    }
    (theirs, their_sum), (default, our_sum), (quick, _quick_sum) = rows.values()
    table(["Yeast fit", "Sum of squares", "CPU s"], ((k, f"{value:.2f}", f"{s:.3f}") for k, (s, value) in rows.items()))
    measured = f"{theirs / default:.2f} times with default settings, {theirs / quick:.2f} by shooting from one start"
    yield target, measured, theirs >= 3 * default and our_sum <= their_sum * (1 + 1e-4)


def campaign(_: argparse.Namespace) -> Iterator[Target]:
    def seconds(transcription: str, rounds: int) -> float:
        study = pb.load_study("penicillin_campaign", {"campaign.transcription": transcription})
        started = time.process_time()
        result = study.run("campaign", iterations=rounds)
        assert result.solves == {transcription: 3 * rounds}, result.solves
        return time.process_time() - started

    def by_casadi() -> float:
        plant, started = pb.load_study("penicillin"), time.process_time()
        with_casadi.solve(plant.model, **keywords_of(plant.problem))
        return time.process_time() - started

    seconds("collocation", 1)  # pays for the imports
    # Each is the median of three ratios, whose two sides are timed in turn, and so under the same load.
    ratio = statistics.median(seconds("collocation", 10) / seconds("shooting", 10) for _ in range(3))
    yield "Ten rounds of gradient correction by collocation, over shooting: at most 2", f"{ratio:.2f}", ratio <= 2
    ratio = statistics.median(seconds("shooting", 30) / by_casadi() for _ in range(3))
    yield "30 rounds by shooting, over CasADi's one solve of `penicillin`: at most 1", f"{ratio:.2f}", ratio <= 1


def first(_: argparse.Namespace) -> Iterator[Target]:
    imports, new, again = starting.measure()
    target = "The README's first `optimize --out` on a new installation, over importing the libraries: at most 4"
    yield target, f"{new / imports:.2f} ({new:.1f} s)", new <= 4 * imports
    yield "The same command again: at most 1.5", f"{again / imports:.2f}", again <= 1.5 * imports


def idp(_: argparse.Namespace) -> Iterator[Target]:
    def ours() -> float:
        model = pb.load_study("park_ramirez").model
        return pb.optimize(model, method="idp", **idp_speed.problem(50)).objective

    (theirs, _), (seconds, objective) = timed(idp_speed.by_hand), timed(ours)
    target = "IDP on Park-Ramirez with its check, over CasADi on 300 elements: at most 0.1"
    yield target, f"{seconds / theirs:.2f}, reaching {objective:.3f}", seconds <= 0.1 * theirs and objective >= 32.69


def scaling(_: argparse.Namespace) -> Iterator[Target]:
    rows, targets = [], []
    for kind, (_prepare, size) in growth.CASES.items():
        (time_1, memory_1), (time_10, memory_10) = (growth.measure(kind, size * factor) for factor in (1, 10))
        rows.append(
            [f"{size} and {10 * size} {kind}", f"{time_1:.2f}, {time_10:.2f}", f"{memory_1:.1f}, {memory_10:.1f}"]
        )
        slower, larger = time_10 / time_1, memory_10 / memory_1
        target = f"Time and memory at most 12 times greater at ten times the {kind}"
        is_met = None if math.isnan(larger) else slower <= 12 and larger <= 12
        targets.append((target, f"time {slower:.1f} times, memory {larger:.1f} times", is_met))
    table(["Sizes", "CPU s", "Peak MB"], rows)
    yield from targets


PARTS = {
    part.__name__: part for part in (problems, one_start, seeds, small, restarts, fit, campaign, first, scaling, idp)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="by default all the published ones")
    parser.add_argument("--solvers", nargs="+", choices=[*METHODS, *PEERS], default=[*METHODS, *PEERS])
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the problems' CSV, JSON and profiles here")
    parser.add_argument("--compile", action="store_true", help="first fill an empty cache, by solving each problem")
    parser.add_argument("--update", action="store_true", help="also rewrite the tables of docs/benchmarks.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    targets = [target for name in options.parts or PARTS for target in PARTS[name](options)]
    words = {True: "met", False: "**missed**", None: "skipped"}
    table(["Target", "Measured", "Result"], ((target, measured, words[met]) for target, measured, met in targets))
    if options.update:
        update(PAGE, _printed)


if __name__ == "__main__":
    main()
