"""The reports of a fit, of how far to trust it, and of a designed experiment."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_bio.estimation.bootstrap import Bootstrap
from pyomo_bio.estimation.comparison import FitComparison
from pyomo_bio.estimation.profile import Profiles
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.estimation.validation import CrossValidation
from pyomo_bio.optimization.operation import limits_frame
from pyomo_bio.report.report import Part, verification_facts

if TYPE_CHECKING:
    from pyomo_bio.estimation.design import Design

_STRONG = 0.98
_LISTED = 8
_MATRIX = 30  # unknowns past which the correlations are listed as pairs


def fit_part(result: Fit) -> Part:
    censored = int(np.count_nonzero(linearization_of(result).problem.by_reading("sides")))
    held = ", ".join(f"{label} = {value:.6g}" for label, value in result.held.items())
    return Part(
        f"Fit of {result.model.name}",
        facts={
            "Weighted sum of squares": result.objective,
            "Readings": f"{result.observations} in {len(result.run_models)} run(s)"
            + f", {censored} of them censored" * bool(censored),
            "Log likelihood": result.log_likelihood,
            "AIC": result.aic,
            "BIC": result.bic,
            **verification_facts(result.verification),
        },
        tables={"parameters": result.to_frame()},
        notes=[
            *result.notes,
            *[f"Held at their given values, because the data do not determine them: {held}."] * bool(held),
        ],
        long_tables={"residuals": result.residuals},
        figures={"fit": result.plot, "residuals": result.plot_residuals}
        | ({"starts": result.plot_starts} if len(result.starts) > 1 else {}),
    )


def comparison_part(result: FitComparison) -> Part:
    return Part(
        "Rival models",
        facts={"Lowest AIC": result.best},
        tables={"comparison": result.to_frame()},
        figures={"comparison": result.plot},
    )


def trust_part(result: Fit) -> Part:
    checks, ranking, labels = result.checks(), result.estimability(), list(result.parameters)
    correlation = result.correlation
    pairs = [
        (labels[i], labels[j], correlation[i, j]) for i, j in np.argwhere(np.triu(np.abs(correlation) > _STRONG, 1))
    ]
    weak = [row.parameter for row in ranking.rows if not row.estimable and row.parameter not in result.held]
    notes = [f"{row.quantity}: {row.finding} (p = {row.p_value:.1g})." for row in checks.rows if not row.passed]
    if pairs:
        listed = _some([f"{a} and {b} ({value:.3f})" for a, b, value in pairs])
        notes.append(f"Strongly correlated, so that each can stand in for the other: {listed}.")
    if weak:
        notes.append(
            f"The data barely determine {_some(weak)}; `select = true` in [fit] holds such values, "
            "unless the data reject the given ones."
        )
    if len(labels) <= _MATRIX:
        matrix = pd.DataFrame(correlation.round(3), columns=labels)
        matrix.insert(0, "correlation of", labels)
    else:
        matrix = pd.DataFrame(pairs, columns=["parameter", "with", "correlation"])
    part = Part(
        "How far to trust it",
        facts={"Residuals": checks.verdict, "Degrees of freedom": result.degrees_of_freedom},
        notes=notes,
        long_tables={"checks": checks.to_frame},
        figures={"estimability": ranking.plot},
    )
    if 1 < len(ranking.rows) <= _MATRIX:
        part.tables = {"estimability": ranking.to_frame(), "correlations": matrix}
    else:
        part.long_tables |= {"estimability": ranking.to_frame, "correlations": lambda: matrix}
    return part


def _some(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def bands_part(result: Fit) -> Part:
    """It is worked out only if files are written."""
    run = list(result.run_models)[-1]
    bands = functools.cache(lambda: result.predict(run=run))
    return Part(
        f"Prediction bands for the run {run}",
        long_tables={"bands": lambda: bands().to_frame()},
        figures={"bands": lambda: bands().plot()},
    )


def profiles_part(result: Profiles) -> Part:
    return Part(
        "Profile-likelihood intervals", tables={"profiles": result.to_frame()}, figures={"profiles": result.plot}
    )


def bootstrap_part(result: Bootstrap) -> Part:
    return Part(
        f"Bootstrap of the {result.resample}",
        facts={"Fits": result.to_dict()["samples"]},
        tables={"bootstrap": result.to_frame()},
        notes=[f"{result.failed} more fits failed, and are left out."] * bool(result.failed),
        long_tables={"bootstrap_samples": lambda: pd.DataFrame(result.samples)},
        figures={"bootstrap": result.plot},
    )


def validation_part(result: CrossValidation) -> Part:
    return Part(
        "Each run predicted from the others",
        facts={
            "Weighted residual (rms), fitted": result.fitted,
            "Weighted residual (rms), predicted": result.predicted,
        },
        tables={"cross_validation": result.to_frame()},
        figures={"cross_validation": result.plot},
    )


def design_part(result: Design) -> Part:

    rows = [(name, item.value, item.now, item.nominal, item.designed) for name, item in result.parameters.items()]
    errors = ["stderr now", "after the model's own settings", "after the design"]
    return Part(
        f"The most informative next batch of {result.model.name}",
        facts={
            "D-efficiency": f"{result.gain:.3g} times that of a batch with the model's own settings",
            "Batch length": result.horizon,
            "Samples at": ", ".join(f"{time:.4g}" for time in result.samples),
            **verification_facts(result.verification),
        },
        tables={
            "decisions": result.to_frame(),
            "precision": pd.DataFrame(rows, columns=["parameter", "value", *errors]).astype(
                dict.fromkeys(errors, float)
            ),
            "limits": limits_frame(result.limits),
        },
        figures={"design": result.plot},
    )
