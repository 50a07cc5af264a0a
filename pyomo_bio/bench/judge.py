"""A solver's answer, and what an independent integration makes of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, IntegrationError, is_number, unknown
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.optimization.result import Optimum

CLAIM_TOLERANCE = 1e-3  # by how much of itself a claimed objective may differ from the verified one
_BOUND_TOLERANCE = 1e-6  # of the bounds' width; interior-point solvers relax them by 1e-8


@dataclass(frozen=True)
class Answer:
    """What a solver says of its own work."""

    decisions: Mapping[str, Any]
    objective: float | None = None
    success: bool = True
    iterations: int | None = None
    message: str = ""


@dataclass(frozen=True)
class Finding:
    """`fault` says why the answer is not what it claims to be, and is empty if it is."""

    objective: float | None
    violation: float | None
    fault: str


def as_answer(given: Any) -> Answer:
    if isinstance(given, Optimum):
        work = sum(phase.work for phase in given.verification.phases if phase.name != "check")
        return Answer(given.decisions, given.objective, True, work, given.verification.note)
    keys = [field.name for field in fields(Answer)]
    if not isinstance(given, Mapping) or not isinstance(given.get("decisions"), Mapping):
        raise InputError(f"a solver must return an Optimum, or a dict with `decisions` by name, not {given!r:.80}")
    for key in given.keys() - keys:
        raise unknown("key of a solver's answer", key, keys)
    for key in ("objective", "iterations"):
        if not (given.get(key) is None or is_number(given[key])):
            raise InputError(f"a solver's `{key}` must be a number, not {given[key]!r:.80}")
    return Answer(**given)


def judge(operation: Operation, answer: Answer) -> Finding:
    """Integrate the answer's decisions. The violation is a share of its constraint's scale."""
    decisions = operation.decisions
    vector = _vector(operation, answer)
    if not np.isfinite(vector).all():
        return Finding(None, None, "a decision is not a finite number")
    inside = np.clip(vector, decisions.lower, decisions.upper)
    beyond = np.abs(vector - inside) / decisions.scales
    try:
        outcome = operation.assess(inside)
    except IntegrationError as error:
        return Finding(None, None, f"the decisions cannot be integrated: {error}")
    shares = [status.violation / status.scale for status in outcome.limits]
    faults = [f"{limit} is broken by {amount:.3g}" for limit, amount in outcome.violations.items()]
    if beyond.max() > _BOUND_TOLERANCE:
        faults.append(f"{decisions.labels[beyond.argmax()]} is outside its bounds")
    if answer.objective is not None and not _agrees(operation, answer.objective, outcome.objective):
        faults.append(f"it claims {answer.objective:.6g}, but its decisions give {outcome.objective:.6g}")
    return Finding(outcome.objective, float(max([beyond.max(), *shares])), "; ".join(faults))


def _agrees(operation: Operation, claimed: float, verified: float) -> bool:
    if math.isclose(claimed, verified, rel_tol=CLAIM_TOLERANCE):
        return True
    try:  # an optimum of zero has no size of its own, so the starting point's objective lends it one
        return abs(claimed - verified) <= 1e-8 * abs(operation.assess(operation.decisions.start).objective)
    except IntegrationError:
        return False


def _vector(operation: Operation, answer: Answer) -> Array:
    try:
        return operation.decisions.vector(answer.decisions)
    except (KeyError, TypeError, ValueError) as error:
        sizes = {name: part.stop - part.start for name, part in operation.decisions.slices.items()}
        raise InputError(
            f"a solver's decisions cannot be read ({error!r:.80}); give this many values by name: {sizes}"
        ) from None
