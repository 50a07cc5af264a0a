"""The trade-off between two objectives, by the epsilon-constraint method: the second becomes a limit on the first.

Unlike a weighted sum, this also finds the parts of a front that are not convex.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Unpack

from pyomo_bio import progress
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import evaluate
from pyomo_bio.errors import InputError, SolveError, finite, located, whole
from pyomo_bio.idp.options import IdpOptions
from pyomo_bio.model.constraints import Constraint
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.model.names import Formula
from pyomo_bio.model.parser import as_expression
from pyomo_bio.optimization.front_result import Front
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.optimize import Method, optimize
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.optimization.result import Optimum
from pyomo_bio.options import SolverOptions

MAX_POINTS = 200
_ROOM = 1e-4  # of an objective's range. A limit at its very best value would leave a solver no room.
_SAME = 1e-5  # of an objective's size: the solvers' own error
_WORTH_A_SOLVE = 0.02  # of the second objective's range; `_ROOM` alone gains its root, 0.01, at a smooth optimum
_SOLVES_PER_POINT = 2  # a solve within a gap of the front finds no new point


@progress.task("")
def front(
    model: Model,
    *,
    problem: Problem | None = None,
    also_maximize: Formula | None = None,
    also_minimize: Formula | None = None,
    points: int = 9,
    levels: Iterable[float] | None = None,
    method: Method = "collocation",
    seed: int = 0,
    solver: SolverOptions | None = None,
    idp: IdpOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Front:
    """The batches in which neither of two objectives can improve unless the other worsens.

    problem: as for `optimize`, with the first objective.
    also_maximize, also_minimize: the second objective, an expression at the end of the batch.
    points: how many to spread along the front, its ends among them.
    levels: in place of that, the values that the second objective must reach, one for each point.
    method, seed, solver, idp: as for `optimize`, which finds each point.
    """
    if (also_maximize is None) == (also_minimize is None):
        raise InputError("give the second objective as exactly one of `also_maximize` and `also_minimize`")
    whole(points, "points", 2, MAX_POINTS)
    solve = partial(optimize, method=method, seed=seed, solver=solver, idp=idp)
    maximizes = also_maximize is not None
    tracer = _Tracer(
        model, as_problem(problem, keywords), also_maximize if maximizes else also_minimize, maximizes, solve
    )
    if levels is None:
        tracer.spread(points)
    else:
        tracer.at_levels(_checked_levels(levels))
    return tracer.result()


def _checked_levels(levels: Iterable[float]) -> list[float]:
    listed = [finite(level, "levels") for level in levels] if isinstance(levels, Iterable) else []
    if not 1 <= len(listed) <= MAX_POINTS:
        raise InputError(f"list 1 to {MAX_POINTS} values of the second objective", "levels")
    return listed


@dataclass(eq=False)
class _Point:
    """`first` and `second` are the objectives with the signs that make them costs.

    tried: the loosest limit on the second cost that is known to give nothing better than this point.
    """

    optimum: Optimum
    first: float
    second: float
    tried: float


class _Tracer:
    def __init__(
        self, model: Model, problem: Problem, second: Any, maximizes: bool, solve: Callable[..., Optimum]
    ) -> None:
        self._operation, self._problem, self._solve = Operation(model, problem), problem, solve
        with located("also_maximize" if maximizes else "also_minimize"):
            self._second = as_expression(second)
            system_of(model).output([self._second])
        self._sign = -1.0 if maximizes else 1.0
        first = str(problem.minimize if problem.maximize is None else problem.maximize)
        self._names = (first if problem.integral is None else f"{first} + integral of {problem.integral}", str(second))
        goal: Any = {"maximize" if maximizes else "minimize": self._second}
        self._second_alone = problem.replace(integral=None, **goal)
        self._span = 0.0  # of the second objective along the front, once that is known
        self._points: list[_Point] = []  # from the best second objective to the best first
        self._notes: list[str] = []

    def at_levels(self, levels: list[float]) -> None:
        costs = sorted(self._sign * level for level in levels)
        for number, cost in enumerate(costs, 1):
            try:
                with progress.task(f"point {number} of {len(costs)}"):
                    self._add(self._within(cost, self._points[-1].optimum if self._points else None))
            except SolveError as error:
                if number == len(costs) and not self._points:
                    raise
                self._note_failure(cost, error)
        if repeated := len(costs) - len(self._notes) - len(self._points):
            self._notes.append(f"{repeated} of the levels gave no batch that is better than a listed one.")

    def spread(self, count: int) -> None:
        """Find both ends, and then keep halving the longest gap."""
        with progress.task("the ends of the front"):
            self._add_ends()
        if self._span == 0:
            self._notes.append("The objectives do not conflict: one batch is the best for both.")
            return
        for _ in range(_SOLVES_PER_POINT * count):
            if not 2 <= len(self._points) < count:
                break
            left, right = max(pairwise(self._points), key=self._open_length)
            cost = left.tried = (left.tried + right.second) / 2
            with progress.task(f"point {len(self._points) + 1} of {count}"):
                if point := self._attempt(cost, left.optimum):
                    left.tried = left.second if self._add(point) else cost
        if len(self._points) < count:
            self._notes.append(f"Only {len(self._points)} distinct points were found; the front may have gaps.")

    def result(self) -> Front:
        return Front(
            names=self._names,
            objectives=[(point.optimum.objective, self._sign * point.second) for point in self._points],
            points=tuple(point.optimum for point in self._points),
            notes=tuple(self._notes),
            _maximized=(self._operation.sign < 0, self._sign < 0),
            _model=self._operation.model,
        )

    def _add_ends(self) -> None:
        """Each objective's best. Where many batches share that, the one is taken that suits the other objective."""
        best_first = self._point(self._run(self._problem, None))
        best_second = self._run(self._second_alone, None)
        least = self._sign * best_second.objective
        span = best_first.second - least
        self._add(best_first)
        if span <= _SAME * max(abs(least), abs(best_first.second)):
            return
        self._span = span
        with contextlib.suppress(SolveError):  # the end in hand is then the best that is known
            if (cost := self._least_second_beside(best_first)) < best_first.second - _WORTH_A_SOLVE * span:
                self._points = [self._within(cost, best_first.optimum)]
                self._span = cost - least if cost - least > _ROOM * span else 0.0
        for room in (_ROOM, _ROOM**0.5) if self._span else ():
            if point := self._attempt(least + room * self._span, best_second):
                self._add(point)
                return
        if self._span:
            raise SolveError(f"the front has no verified end at the best {self._names[1]}; give `levels` instead")

    def _least_second_beside(self, point: _Point) -> float:
        """The least second cost at which the first objective is as good as at this point."""
        operation, first = self._operation, point.optimum.objective
        if operation.integrands or not first:  # a terminal limit cannot hold an integral, and zero has no scale
            return point.second
        sense = "<=" if operation.sign > 0 else ">="
        bound = first + operation.sign * _SAME * abs(first)
        limit = Constraint(f"{self._names[0]} {sense} {bound:.6g}", operation.final, sense, bound)
        return self._sign * self._run(self._second_alone, point.optimum, limit).objective

    def _attempt(self, cost: float, start: Optimum) -> _Point | None:
        try:
            return self._within(cost, start)
        except SolveError as error:
            self._note_failure(cost, error)
            return None

    def _note_failure(self, cost: float, error: SolveError) -> None:
        self._notes.append(f"There is no point at {self._names[1]} = {self._sign * cost:.6g}: {error}.")

    def _within(self, cost: float, start: Optimum | None) -> _Point:
        """The best first objective at which the second costs no more than this."""
        level, sense = self._sign * cost, "<=" if self._sign > 0 else ">="
        text = f"{self._names[1]} {sense} {level:.6g}"
        limit = Constraint(text, self._second, sense, level, (self._second,), self._span or abs(level))
        return self._point(self._run(self._problem, start, limit))

    def _run(self, problem: Problem, start: Optimum | None, *limits: Constraint) -> Optimum:
        """One optimization, whose search includes the batch `start`."""
        terminal: Any = (*self._operation.terminal, *limits)
        problem = problem.replace(terminal=terminal)
        if start is None:
            return self._solve(self._operation.model, problem=problem)
        return self._solve(start.model, problem=problem.replace(horizon=start.horizon))

    def _point(self, optimum: Optimum) -> _Point:
        program = Program("the simulation")
        final = program.trajectory(optimum.model, optimum.horizon).final(self._second)
        second = self._sign * float(evaluate(program, final)[0])
        if not math.isfinite(second):
            raise SolveError(f"{self._names[1]} is not a finite number; look for a division by zero in it")
        return _Point(optimum, self._operation.sign * optimum.objective, second, tried=second)

    def _add(self, new: _Point) -> bool:
        """Keep the point unless another is as good in both objectives, and drop those that it beats."""
        points = [*self._points, new]
        first_tie = _SAME * max(abs(point.first) for point in points)
        second_tie = _SAME * (self._span or max(abs(point.second) for point in points))

        def covers(one: _Point, other: _Point) -> bool:
            return one.first <= other.first + first_tie and one.second <= other.second + second_tie

        if any(covers(point, new) for point in self._points):
            return False
        kept = [point for point in self._points if not covers(new, point)]
        self._points = sorted([*kept, new], key=lambda point: point.second)
        return True

    def _open_length(self, pair: tuple[_Point, _Point]) -> float:
        """The distance between neighbours in shares of the ranges, less the part that is known to hold no point."""
        left, right = pair
        across = (right.second - left.second) / self._span
        down = (left.first - right.first) / (self._points[0].first - self._points[-1].first)
        return math.hypot(across, down) * (right.second - left.tried) / (right.second - left.second)
