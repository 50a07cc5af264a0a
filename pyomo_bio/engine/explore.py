"""Rough descents from several starts. Each is independent of the others, so workers can share them."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.local import descend
from pyomo_bio.engine.shooting_nlp import FEASIBLE, ShootingNlp
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.system import System
from pyomo_bio.options import Budget, OutOfTime
from pyomo_bio.parallel import Workers, WorkersLike, as_workers, run_all

_TIE = 1e-5  # of the objective; rough descents that end closer than this have found the same optimum


def explore(nlp: ShootingNlp, starts: Sequence[Array], workers: WorkersLike) -> tuple[Array, str]:
    """The best point reached, and a note if the time limit cut the search short."""
    # A start takes seconds at most, so none is saved to a checkpoint.
    outcomes = run_all(_Descent(nlp), starts, Workers(as_workers(workers).on), "starts")
    found = [outcome for outcome in outcomes if "z" in outcome]
    for outcome in found:
        nlp.evaluations += outcome["evaluations"]
        for solver in outcome["solvers"]:
            nlp.ran(solver)
    nlp.start_objectives = [outcome["objective"] for outcome in found]

    note = ""
    if any(outcome.get("late") for outcome in outcomes):
        if not any(outcome["violation"] <= FEASIBLE for outcome in found):
            raise nlp.budget.spent()
        note = f"the time limit ended the search after {len(found)} of {len(starts)} starts"
    if not found:  # the states were computed at the starts, but their sensitivities fail
        return descend(nlp, starts[0], rough=True).z, ""

    best = min(found, key=lambda outcome: (outcome["violation"], outcome["objective"]))
    # Where the optimum is flat, the answer nearest to the user's own recipe is the more useful.
    for start, outcome in zip(starts, outcomes, strict=True):
        if np.array_equal(start, nlp.program.guess) and _is_as_good(outcome, best):
            best = outcome
    return np.array(best["z"]), note


def _is_as_good(outcome: dict[str, Any], best: dict[str, Any]) -> bool:
    if "z" not in outcome or outcome["violation"] > 0:
        return False
    return bool(outcome["objective"] - best["objective"] <= _TIE * abs(best["objective"]))


class _Descent:
    """Descends on a ShootingNlp of its own, made from the same program, in whichever process it finds itself."""

    def __init__(self, nlp: ShootingNlp) -> None:
        self._nlp = nlp

    def __call__(self, start: Array) -> dict[str, Any]:
        """A plain dict, since workers send JSON. It has a point `z` only if the descent has ended well."""
        nlp = self._nlp.fresh()
        try:
            with nlp.roughly():
                point = descend(nlp, start, rough=True)
        except OutOfTime:
            return {"late": True}
        except IntegrationError:
            return {}
        violation, objective = nlp.rank(point)
        return {
            "z": point.z,
            "violation": violation,
            "objective": objective,
            "solvers": nlp.solvers,
            "evaluations": nlp.evaluations,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """CasADi's compiled parts do not pickle, so the program travels, and `_arrive` builds them again."""
        nlp = self._nlp
        stream = io.BytesIO()
        with ca.global_pickle_context():  # keeps the symbols that expressions share the same symbols
            _WithoutCaches(stream).dump(nlp.program)
        budget = (nlp.budget.name, nlp.budget.left)
        settings = {name: getattr(nlp, name) for name in ("scales", "least_objective_size", "cvodes_only", "is_survey")}
        return _arrive, (stream.getvalue(), budget, settings)


class _WithoutCaches(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, System):
            return NotImplemented
        # Reading a trajectory is over by now, so only the finished functions need to travel.
        kept = {name: value for name, value in vars(item).items() if not name.startswith("_")}
        return object.__new__, (System,), {**kept, "cache": {}}


def _arrive(program: bytes, budget: tuple[str, float], settings: dict[str, Any]) -> _Descent:
    with ca.global_unpickle_context():
        nlp = ShootingNlp(pickle.loads(program), Budget(*budget))
    vars(nlp).update(settings)
    return _Descent(nlp)
