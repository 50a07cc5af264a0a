"""A fit in which every measured quantity counts alike, and how much its error hangs on each parameter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bio import plotting, progress
from pyomo_bio.arrays import plain
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run
from pyomo_bio.engine.shooting import Shooting
from pyomo_bio.engine.solution import Verification
from pyomo_bio.errors import InputError
from pyomo_bio.estimation.fit import fit
from pyomo_bio.estimation.observations import checked_measurements
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names, name_of, names_of
from pyomo_bio.ode.sampler import CHECK_TOLERANCE
from pyomo_bio.options import SolverOptions, Transcription
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_CHANGE = 0.01


@dataclass(frozen=True)
class Sensitivity:
    """The relative change of the error over the relative change of a parameter (Webb's equation 7.18).

    slope: by the exact derivative, which a fit brings to zero for the parameters that it estimates.
    sensitivity: by a change of 1%, up or down, whichever moves the error more.
    """

    value: float
    estimated: bool
    slope: float
    sensitivity: float


@dataclass(frozen=True, eq=False)
class NormalizedFit(Result):
    """`error` sums, over the quantities, the mean square error divided by the square of the largest reading."""

    error: float
    parameters: dict[str, Sensitivity]
    model: Model
    verification: Verification | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({key: getattr(self, key) for key in ("error", "parameters", "verification")}))

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter, the most sensitive first."""
        import pandas as pd

        frame = pd.DataFrame({"parameter": name, **plain(item)} for name, item in self.parameters.items())
        return frame.sort_values("sensitivity", ascending=False, ignore_index=True)

    def plot(self) -> Figure:
        frame = self.to_frame()
        figure, (panel,) = plotting.panels([""], "change of the error (%) for a change of 1%")
        figure.set_figheight(1.2 + 0.2 * len(frame))
        for estimated, part in frame.groupby("estimated"):
            panel.barh(part.index, part["sensitivity"], label="estimated" if estimated else "fixed")
        panel.set_yticks(frame.index, frame["parameter"])
        panel.set_xscale("symlog", linthresh=0.01)
        panel.invert_yaxis()
        panel.legend(loc="lower right")
        return figure


@progress.task("the normalized fit")
def normalized_fit(
    model: Model,
    runs: Run | Iterable[Run],
    estimate: Names = (),
    *,
    measurements: Mapping[str, Measurement] | None = None,
    method: Transcription = "shooting",
    seed: int = 0,
    solver: SolverOptions | None = None,
) -> NormalizedFit:
    """Fit `estimate`, which may be empty, and give the error's sensitivity to every parameter.

    It suits data with no known noise and very unequal counts, such as off-gas logs beside a few assays.
    `measurements` names the quantities and their columns; a noise that it states is not used.
    """
    runs, estimated = [runs] if isinstance(runs, Run) else list(runs), names_of(estimate)
    set_by_runs = {name_of(name) for run in runs if isinstance(run, Run) for name in run.set}
    names = list(dict.fromkeys([*(name for name in model.parameters if name not in set_by_runs), *estimated]))
    if not names:
        raise InputError("the model has no parameter that all runs share; declare one", "estimate")
    checked_measurements(model, measurements)
    unbounded = dict.fromkeys(names)
    unweighted = {name: replace(item, sd=1.0, relative=None, error=None) for name, item in (measurements or {}).items()}
    measurements = _normalized(FitProblem(model, runs, names, unweighted, bounds=unbounded))
    verification = None
    if estimated:
        fitted = fit(model, runs, estimated, measurements=measurements, method=method, seed=seed, solver=solver)
        model, verification = fitted.model, fitted.verification

    program = FitProblem(model, runs, names, measurements, bounds=unbounded).program()
    shooting, z = Shooting(program, program.residuals), program.guess
    evaluation = shooting(z, True, CHECK_TOLERANCE)
    error = float(evaluation.values @ evaluation.values)
    if not error:
        raise InputError("the model meets every reading exactly, so its error has no relative change", "runs")
    slopes, parameters = 2 * evaluation.values @ evaluation.jacobian * z / error, {}
    for index, (name, value) in enumerate(program.values(z).items()):
        progress.report(f"sensitivity to {name}")
        step = _CHANGE * z * (np.arange(len(z)) == index)
        moved = np.array([np.sum(shooting(z + sign * step).values ** 2) for sign in (1, -1)])
        sensitivity = float(np.abs(moved / error - 1).max() / _CHANGE)
        parameters[name] = Sensitivity(float(value[0]), name in estimated, abs(float(slopes[index])), sensitivity)
    return NormalizedFit(error, parameters, model, verification)


def _normalized(problem: FitProblem) -> dict[str, Measurement]:
    problem.require_plain()
    normalized = {}
    for name, measurement in problem.measurements.items():
        parts = [item.values for observed in problem.observed for item in observed if item.name == name]
        if parts:
            values = np.abs(np.concatenate(parts))
            if not values.any():
                raise InputError("every reading is 0, which gives no scale; leave it out", f"measurements.{name}")
            normalized[name] = replace(measurement, sd=float(values.max() * np.sqrt(len(values))), error=None)
    return normalized
