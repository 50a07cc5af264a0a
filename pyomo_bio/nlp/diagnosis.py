"""Why a Pyomo model does not solve: its degrees of freedom, structure, residuals and scaling."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.nlp.translate import Nlp
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd

IDAES_REMEDY = 'pip install "pyomo_bio[idaes]"'
_NAMED = 3
_RESIDUAL = 1e-5
_EXTREME = 1e8


@dataclass(frozen=True)
class Diagnosis(Result):
    """`findings` are sentences that name components. Those on structure need IDAES: see `with_idaes`."""

    degrees_of_freedom: int
    findings: tuple[str, ...]
    with_idaes: bool

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "findings": list(self.findings)}

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({"finding": self.findings})

    def __str__(self) -> str:
        return "\n".join(self.findings)


def has_idaes() -> bool:
    return importlib.util.find_spec("idaes") is not None


def diagnose(model: Any) -> Diagnosis:
    """Examine a discretized Pyomo model, or a block, at its present values."""
    nlp, with_idaes = Nlp(model), has_idaes()
    freedom = len(nlp.variables) - int(np.sum(nlp.row_lower == nlp.row_upper))
    findings = [f"the model has {freedom} degree{'s' * (abs(freedom) != 1)} of freedom"]
    if with_idaes:
        findings += _by_idaes(model, nlp)
    findings += _numerical(nlp)
    if not with_idaes:
        findings.append(f"IDAES can also check its structure ({IDAES_REMEDY})")
    return Diagnosis(freedom, tuple(findings), with_idaes)


def _finding(what: str, items: Iterable[Any]) -> list[str]:
    items = list(items)
    more = f" and {len(items) - _NAMED} more" if len(items) > _NAMED else ""
    return [f"{what}: {', '.join(item.name for item in items[:_NAMED])}{more}"] if items else []


def _by_idaes(model: Any, nlp: Nlp) -> list[str]:
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util.model_statistics import degrees_of_freedom, variables_near_bounds_set
    from idaes.core.util.scaling import badly_scaled_var_generator

    parts = DiagnosticsToolbox(model).get_dulmage_mendelsohn_partition()
    loose, _, pinned, surplus = ([item for block in part for item in block] for part in parts)
    findings = _finding(f"these equations are too many for the {len(pinned)} variable(s) in them", surplus)
    # Variables that no equation decides are the point of an optimization, unless equations are left over too.
    if degrees_of_freedom(model) <= 0 or nlp.objective is None:
        findings += _finding("the equations do not decide", loose)
    if all(variable.value is not None for variable in nlp.variables):
        free = {id(variable) for variable in nlp.variables}
        near = variables_near_bounds_set(model, abs_tol=0, rel_tol=1e-6)
        findings += _finding("at a bound", (variable for variable in near if id(variable) in free))
        extreme = badly_scaled_var_generator(model, large=1e6, small=0, zero=0)
        findings += _finding("above 1e6 after scaling, so in need of a scaling_factor", (item for item, _ in extreme))
    return findings


def _numerical(nlp: Nlp) -> list[str]:
    """IDAES needs its compiled extensions for a Jacobian, and we have one already."""
    values, jacobian = nlp.derivatives["jac_g"](nlp.start, [])
    values, jacobian = values.full().ravel(), abs(jacobian.sparse())
    cost, gradient = nlp.derivatives["grad_f"](nlp.start, [])
    sizes = np.asarray(jacobian.sum(axis=1)).ravel()
    void = ~np.isfinite(values + sizes)

    def rows(chosen: Array, badness: Array) -> list[Any]:
        return [nlp.constraints[row] for row in np.argsort(-badness, kind="stable") if chosen[row] and not void[row]]

    broken = [nlp.constraints[row] for row in np.flatnonzero(void)]
    broken += [nlp.objective] * (not np.isfinite([float(cost), *gradient.elements()]).all())
    with np.errstate(invalid="ignore"):
        misses = np.fmax(nlp.row_lower - values, values - nlp.row_upper)
    crossed = [nlp.variables[index] for index in np.flatnonzero(nlp.lower > nlp.upper)]
    return [
        *_finding("the lower bound lies above the upper", crossed),
        *_finding("not a number at these values (a root, a logarithm or a division)", broken),
        *_finding("not met, the worst first", rows(misses > _RESIDUAL, misses)),
        *_finding("derivatives above 1e8, so in need of a scaling_factor", rows(sizes > _EXTREME, sizes)),
        *_finding("derivatives below 1e-8, so no variable has a hold on", rows(sizes < 1 / _EXTREME, -sizes)),
    ]
