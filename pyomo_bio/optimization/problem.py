"""The problem of how to run a batch: what may vary, the objective and the constraints. It holds no model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

from pyomo_bio.errors import InputError, located, positive, unknown
from pyomo_bio.model.constraints import as_constraints
from pyomo_bio.model.decisions import Vary
from pyomo_bio.model.names import Comparisons, Formula, name_of, names_of


class ProblemKeywords(TypedDict, total=False):
    """The fields of a `Problem`, for the functions that take them in its place."""

    horizon: float
    vary: Vary
    maximize: Formula | None
    minimize: Formula | None
    integral: Formula | None
    path: Comparisons
    terminal: Comparisons


PROBLEM_KEYS = tuple(ProblemKeywords.__annotations__)
ONE_OBJECTIVE = 'give exactly one of `maximize` and `minimize`; with an integral alone, make it "0"'


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem:
    """How a batch is to be run. It names a model's quantities, and serves every model or plant that has them.

    Every function that takes `problem=` also takes these fields as keywords in its place.

    horizon: the length of the batch.
    vary: Constant() or Stages(n) by name, or only the names of constants. A state's name frees its initial value,
        and "horizon" the final time.
    maximize, minimize: an expression at the end of the batch. Only the design of an experiment needs neither.
    integral: an expression whose integral over time is added to that objective.
    path, terminal: limits such as `V <= 2` that hold throughout the batch, or at its end.
    """

    horizon: float
    vary: Vary
    maximize: Formula | None = None
    minimize: Formula | None = None
    integral: Formula | None = None
    path: Comparisons = ()
    terminal: Comparisons = ()

    def __post_init__(self) -> None:
        """Check all that needs no model, and copy the containers, which the caller may change or use up."""
        if self.maximize is not None and self.minimize is not None:
            raise InputError(ONE_OBJECTIVE)
        object.__setattr__(self, "horizon", positive(self.horizon, "horizon"))
        with located("vary"):
            object.__setattr__(self, "vary", _by_name(self.vary))
        for key in ("path", "terminal"):
            given = getattr(self, key)
            several = isinstance(given, Iterable) and not isinstance(given, str)
            object.__setattr__(self, key, tuple(given) if several else (given,))
            with located(key):
                as_constraints(getattr(self, key))

    def replace(self, **changes: Unpack[ProblemKeywords]) -> Problem:
        """A copy with other fields. Giving `maximize` drops `minimize`, and the other way round."""
        _refuse_unknown(changes)
        new_objective = changes.get("maximize") is not None or changes.get("minimize") is not None
        dropped: dict[str, Any] = {"maximize": None, "minimize": None} if new_objective else {}
        return dataclasses.replace(self, **{**dropped, **changes})

    def __repr__(self) -> str:
        shown = {key: _readable(value) for key, value in keywords_of(self).items()}
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in shown.items())})"


def as_problem(problem: Problem | Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> Problem:
    """The problem that a caller has stated: as `problem`, or by the `keywords` of its fields."""
    _refuse_unknown(keywords)
    if problem is not None and keywords:
        key = next(iter(keywords))
        raise InputError(f"give either `problem` or its keywords, not both; use problem.replace({key}=...)", key)
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, Mapping):  # such as `Model.problem`
        return as_problem(None, problem)
    if problem is not None:
        raise InputError(f"expected Problem(...), not {problem!r:.80}", "problem")
    for key in ("horizon", "vary"):
        if key not in keywords:
            raise InputError("this is needed; give it, or state the whole problem as problem=Problem(...)", key)
    return Problem(**keywords)


def keywords_of(problem: Problem) -> dict[str, Any]:
    """The fields that say something."""
    values = {key: getattr(problem, key) for key in PROBLEM_KEYS}
    return {key: value for key, value in values.items() if not _is_blank(value)}


def overridden(keywords: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A function's keywords with `changes` over them. Either may hold `problem`, or single fields of one."""
    kept = dict(keywords)
    problem = kept.pop("problem", None)
    if changes.get("problem") is not None:
        kept = {key: value for key, value in kept.items() if key not in PROBLEM_KEYS}
    elif problem is not None:
        stated = {key: kept.pop(key) for key in PROBLEM_KEYS if key in kept}
        kept |= keywords_of(as_problem(problem, stated))
    return {**kept, **changes}


def _refuse_unknown(keywords: Mapping[str, Any]) -> None:
    for key in keywords:
        if key not in PROBLEM_KEYS:
            raise unknown("keyword", key, PROBLEM_KEYS)


def _by_name(vary: Any) -> dict[str, Any]:
    if isinstance(vary, Mapping):
        kinds = {name_of(key): kind for key, kind in vary.items()}
    elif isinstance(vary, Iterable) or hasattr(vary, "is_variable_type"):
        kinds = dict.fromkeys(names_of(vary))
    else:
        raise InputError(f"expected names, or Constant() or Stages(n) by name, not {vary!r:.80}")
    if not kinds:
        raise InputError("name at least one input, parameter or initial value that may vary")
    return kinds


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


def _readable(value: Any) -> Any:
    """Pyomo's expressions show their formula only as text."""
    if isinstance(value, tuple):
        return [_readable(item) for item in value]
    return str(value) if hasattr(value, "is_expression_type") else value
