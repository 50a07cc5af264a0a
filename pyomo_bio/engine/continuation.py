"""A collocation handed to its solver: as it stands, and where that fails, through easier problems."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.collocation import Collocation
from pyomo_bio.nlp import external, ipopt
from pyomo_bio.nlp.ipopt import NlpResult
from pyomo_bio.options import BUILT_IN, SolverOptions

_SMOOTHINGS = (1e-2, 7e-3, 1e-3, 1e-4, 1e-5, 1e-6)  # the first step is short, since there is no trend to follow yet
# From the search's optimum IPOPT needs a few iterations. If it takes more, it is adrift, and a pull does better.
_FROM_NEARBY = {"max_iter": 15}
_BUILT_IN_SETTINGS = {"min_refinement_steps": 0}  # a linear solve is refined only where its residual asks for that
_PULL = 0.2  # shared among the variables: the curvature, in natural steps, that is added around the start
_SHORT_MOVE = 0.01  # in natural steps. The pull then hides a gradient far below that which the search calls zero.
_PULLS = 3
# IPOPT's own settings for a start that is far from the answer, in place of the preset's for a near one.
_FROM_AFAR = {
    "mu_init": 0.1,
    "mu_strategy": "adaptive",
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "slack_bound_push": 1e-2,
    "slack_bound_frac": 1e-2,
    "nlp_scaling_method": "gradient-based",
    "tol": 1e-6,
    "max_iter": 150,
}


def solve_from_nearby(collocation: Collocation, options: SolverOptions) -> NlpResult:
    """Leaves the solver's last point in the equations' values, as does `solve_from_afar`."""
    equations, solver = collocation.equations, _Solver(collocation, options)
    start = equations.values.copy()
    if solver.run(_FROM_NEARBY if options.preset == SolverOptions.preset else {}).converged:
        return solver.outcome
    # Where the objective is flat, Newton's steps have no end. A pull towards the start gives them one.
    equations.values = start
    collocation.add_pull()
    solver.restate()
    start = equations.values.copy()
    if _pulled(collocation, solver) or equations.smoothing is None:
        return solver.outcome
    # An optimum may lie on a kink. It is found by rounding the kinks off, less and less.
    equations.values = start
    collocation.pull(0.0)
    path: list[tuple[float, Array]] = []
    for share in _SMOOTHINGS:
        if len(path) > 1:  # Newton's method converges only within the new width, so follow the answers' trend
            (wider, before), (wide, last) = path[-2:]
            equations.values = last + (last - before) * (share - wide) / (wide - wider)
        equations.values[equations.smoothing] = share
        if not solver.run().converged:
            break
        path.append((share, equations.values.copy()))
    return solver.outcome


def solve_from_afar(collocation: Collocation, options: SolverOptions) -> NlpResult:
    if collocation.equations.smoothing is not None:
        collocation.equations.values[collocation.equations.smoothing] = _SMOOTHINGS[0]
    return _Solver(collocation, options).run(_FROM_AFAR)


def _pulled(collocation: Collocation, solver: _Solver) -> bool:
    """Proximal steps (Rockafellar 1976), until one is short."""
    nlp = collocation.nlp
    for _ in range(_PULLS):
        before = collocation.solution()
        collocation.pull(_PULL / len(nlp.free))
        if not solver.run({"max_iter": 2 * _FROM_NEARBY["max_iter"]}).converged:
            return False
        if np.abs((collocation.solution() - before)[nlp.free] / nlp.steps(before)).max(initial=0) <= _SHORT_MOVE:
            return True
    solver.outcome = replace(solver.outcome, converged=False, status="still moving")
    return False


class _Solver:
    """The built-in IPOPT works on the mapped equations. Any other solver gets the whole Pyomo model."""

    def __init__(self, collocation: Collocation, options: SolverOptions) -> None:
        self._collocation, self._options = collocation, options
        self._equations, self._budget = collocation.equations, collocation.nlp.budget
        self.outcome = NlpResult(False, "", 0, "")  # of the last run, with the iterations of all
        self.restate()

    def restate(self) -> None:
        """Take the equations as they are now."""
        self._nlp = self._equations.for_ipopt() if self._options.name == BUILT_IN else None
        self._pyomo = None if self._nlp else self._collocation.as_pyomo()

    def run(self, settings: Mapping[str, Any] | None = None) -> NlpResult:
        """`settings` of IPOPT replace the preset's, but not the user's own."""
        equations, options, nlp = self._equations, self._options, self._nlp
        if external.reads_ipopt_options(options.name):
            options = replace(options, ipopt={**(settings or {}), **options.ipopt})
        if nlp:
            nlp.start, fixed = equations.values / nlp.scale, nlp.lower == nlp.upper
            nlp.lower[fixed] = nlp.upper[fixed] = nlp.start[fixed]
            limit = {"max_wall_time": max(self._budget.left, 1e-3)}
            last = ipopt.run(nlp, {**_BUILT_IN_SETTINGS, **external.settings_of(options), **limit})
            equations.values, outcome = last.x * nlp.scale, last.result
        else:
            assert self._pyomo
            model, variables = self._pyomo
            for variable, value in zip(variables, equations.values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            outcome = external.solve_nlp(model, options, self._budget.left)
            equations.values = np.array([variable.value for variable in variables], dtype=float)
        self.outcome = replace(outcome, iterations=self.outcome.iterations + outcome.iterations)
        return self.outcome
