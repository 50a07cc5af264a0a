"""CasADi by hand: direct collocation as in its own example, with SX, exact Hessians, scaled states and IPOPT."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from peers.task import CPU_SECONDS, Task, typical

IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.max_cpu_time": CPU_SECONDS}
_RESTARTS_SECONDS = 12.0


def solve(model: Any, **problem: Any) -> dict[str, Any]:
    task = Task(model, **problem)
    return _solver(task)()


def with_restarts(is_best: Callable[[dict[str, Any]], bool], model: Any, seed: int, **problem: Any) -> int | None:
    """Solve from the study's values, and then from random constant decisions, until an answer `is_best`.

    The solver is built once. Returns the number of starts, or None if the time runs out first.
    """
    task, random, end = Task(model, **problem), np.random.default_rng(seed), time.process_time() + _RESTARTS_SECONDS
    solver, starts = _solver(task), 1
    while not is_best(solver()):
        if time.process_time() > end:
            return None
        starts += 1
        task.start = {name: _drawn(*task.bounds[name], value, random) for name, value in task.start.items()}
    return starts


def _drawn(lower: float, upper: float, last: float, random: np.random.Generator) -> float:
    return random.uniform(lower, upper) if np.isfinite(upper - lower) else np.clip(random.normal(last), lower, upper)


def _solver(task: Task) -> Callable[[], dict[str, Any]]:
    """A function that solves from a simulation of `task.start`."""
    points = ca.collocation_points(3, "radau")
    slopes = ca.collocation_coeff(points)[0]
    times = (np.arange(task.elements)[:, None] + points).ravel() / task.elements
    guess, first = task.guess(times), task.start
    scale, names = typical(guess), [*task.controls, *task.constants]

    x, d = ca.SX.sym("x", task.size), ca.SX.sym("d", len(names))
    rates = task.rates(ca.exp, ca.vertsplit(x * scale), dict(zip(names, ca.vertsplit(d), strict=True)))
    rate = ca.Function("rate", [x, d], [ca.vertcat(*rates) / scale])

    free = {name: ca.SX.sym(name, task.counts[name]) for name in names}
    states = ca.SX.sym("states", *guess.shape)
    before, defects = ca.vertcat(*task.initial(free)) / scale, []
    for element in range(task.elements):
        now = ca.vertcat(*(free[name][element * task.counts[name] // task.elements] for name in names))
        inside = states[:, 3 * element : 3 * element + 3]
        defects.append(ca.vec(ca.horzcat(before, inside) @ slopes - rate(inside, now) / task.elements))
        before = inside[:, -1]

    def stacked(decisions: dict[str, float], course: Any) -> Any:
        values = [np.full(free[name].numel(), decisions[name]) for name in names]
        return np.concatenate([*values, (course.T / scale).ravel()])

    def bound(side: int, path: Any, final: Any) -> Any:
        course = np.column_stack([*[path] * (guess.shape[1] - 1), final])
        return stacked({name: task.bounds[name][side] for name in names}, course)

    objective = task.sign * task.equations.objective(*ca.vertsplit(before * scale))
    nlp = {"x": ca.vertcat(*free.values(), ca.vec(states)), "f": objective, "g": ca.vertcat(*defects)}
    solver = ca.nlpsol("solver", "ipopt", nlp, {**IPOPT, "show_eval_warnings": False})
    lower, upper = bound(0, task.lower, task.final_lower), bound(1, task.upper, task.final_upper)

    def from_start() -> dict[str, Any]:
        course = guess if task.start is first else np.nan_to_num(task.guess(times))
        found = solver(x0=stacked(task.start, course), lbx=lower, ubx=upper, lbg=0, ubg=0)
        parts = np.split(found["x"].full().ravel(), np.cumsum([symbols.numel() for symbols in free.values()]))
        stats = solver.stats()
        return {
            "decisions": {name: part.squeeze().tolist() for name, part in zip(names, parts, strict=False)},
            "objective": task.sign * float(found["f"]),
            "success": stats["success"],
            "iterations": stats["iter_count"],
            "message": stats["return_status"],
        }

    return from_start
