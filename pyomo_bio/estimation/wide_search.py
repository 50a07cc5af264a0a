"""A search over orders of magnitude, for a fit whose guesses may be far off.

Far from the truth most of a model's range is flat: nothing happens, or all is over at once. Those plateaus often have
a lower sum of squares than the slopes that lead to the optimum. So a start is ranked by what a step from it promises.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import IntegrationError
from pyomo_bio.estimation.problem import FitProblem, Unknown
from pyomo_bio.ode.sampler import SURVEY_TOLERANCE
from pyomo_bio.options import Budget, SolverOptions

DECADES = 10  # on each side of the guess; rates per cell or per person lie near 1e-9 of a guess of 1
_SMALLEST = 10.0 ** -(DECADES + 2)  # of the guess; below it the scale turns linear, so that zero can be crossed
_SCATTERED = 128  # starts that move all unknowns at once
_SCANNED = 160  # the most starts that move one unknown alone
_TOLERANCES = (SURVEY_TOLERANCE, 1e-5)  # the first drops runaways quickly; the second serves if it has dropped all
_SCREENING_SHARE = 0.5  # of the time that is left
_DAMPING = 0.01  # of the sum of squares: the price of a step by a factor of e, which keeps it within a decade or two


@dataclass(frozen=True)
class _ByMagnitude(Unknown):
    """An unknown that solvers see as asinh(value / floor): its logarithm, for either sign."""

    @property
    def size(self) -> float:
        return abs(self.start) or min(max(np.abs(self.bounds)), 1.0)

    def seen(self, value: Any) -> Array:
        return np.asarray(np.arcsinh(np.clip(value, *self.bounds) / (_SMALLEST * self.size)))

    def value(self, seen: Any) -> Any:
        return _SMALLEST * self.size * ca.sinh(seen)

    def declare(self, program: Program) -> Any:
        farthest = self.size / _SMALLEST
        lower, upper = self.seen([_SMALLEST * self.size if self.log else -farthest, farthest])
        seen = program.variables(self.label, self.seen(self.start), lower, upper, scale=1.0)
        program.groups[self.label].step = 1.0
        return self.value(seen)


def search_widely(
    problem: FitProblem, other_signs: bool, seed: int, solver: SolverOptions, budget: Budget
) -> dict[str, float]:
    """The best values found, by label. Each start has the guess's sign, unless `other_signs` are wanted."""
    unknowns = [_ByMagnitude(**vars(item)) for item in problem.unknowns]
    wide = problem.changed()
    wide.unknowns = list(unknowns)
    program = wide.program("the fit's wider search")
    starts = _starts(unknowns, other_signs, np.random.default_rng(seed))
    starts = np.unique(np.clip(starts, *program.bounds), axis=0)  # bounds make many of them equal
    for tolerance in _TOLERANCES:
        if hints := _by_promise(program, starts, tolerance, budget)[: solver.starts]:
            break
    budget.check()
    found = solve(program, "shooting", seed, replace(solver, starts=1), hints, budget=budget, may_be_late=True).values
    return {item.label: float(np.clip(item.value(found[item.label][0]), *item.bounds)) for item in unknowns}


def _starts(unknowns: list[_ByMagnitude], other_signs: bool, random: np.random.Generator) -> Array:
    """(starts, unknowns), as solvers see them: each unknown alone through its decades, and a Latin hypercube."""
    count = len(unknowns)
    scans = random.permutation([(k, decade) for k in range(count) for decade in range(-DECADES, DECADES + 1)])
    scans = scans[:_SCANNED]
    alone = np.zeros((len(scans), count))
    alone[np.arange(len(scans)), scans[:, 0]] = scans[:, 1]
    shares = np.column_stack([random.permutation(_SCATTERED) + random.random(_SCATTERED) for _ in unknowns])
    together = DECADES * (2 * shares / _SCATTERED - 1)
    together[::2] /= 2  # most guesses are off by far less than the whole range
    decades = np.vstack([alone, together[: _SCATTERED if count > 1 else _SCATTERED // 4]])
    columns = []
    for item, own in zip(unknowns, decades.T, strict=True):
        lower, upper = item.bounds
        signs = np.full(len(own), np.sign(item.start) or (1.0 if upper > 0 else -1.0))
        if other_signs and lower < 0 < upper and not item.log:
            signs *= random.choice([-1, 1], len(own)) if count > 1 else -1
        columns.append(item.seen(signs * item.size * 10.0**own))
    return np.column_stack(columns)


def _by_promise(program: Program, starts: Array, tolerance: float, budget: Budget) -> list[Array]:
    """The starts in the order of their objective after one damped Gauss-Newton step, were the model linear."""
    shooting = Shooting(program, ca.vertcat(program.cost, program.residuals))
    reserve = (1 - _SCREENING_SHARE) * budget.left
    promises = {}
    for number, z in enumerate(starts):
        if budget.left < reserve:
            break
        progress.report(f"wider search, start {number + 1} of {len(starts)}")
        with contextlib.suppress(IntegrationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            evaluation = shooting(z, True, tolerance)
            residuals, jacobian = evaluation.values[1:], evaluation.jacobian[1:]
            squares, gradient = residuals @ residuals, jacobian.T @ residuals
            curvature = jacobian.T @ jacobian + _DAMPING * squares * np.eye(len(z))
            promise = evaluation.values[0] + squares - gradient @ np.linalg.solve(curvature, gradient)
            if np.isfinite(promise):
                promises[number] = promise
    return [starts[number] for number in sorted(promises, key=promises.__getitem__)]
