"""The model adequacy check of Forbes, Marlin and MacGregor (1994), as in Mandur 2014, equation 2.34."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pyomo_bio import progress
from pyomo_bio.arrays import Array, plain_fields
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.outcome import outcome_rows, split_rows
from pyomo_bio.campaign.plant import SimulatedPlant
from pyomo_bio.campaign.setup import CampaignKeywords, Setup
from pyomo_bio.campaign.status import Decided, Request
from pyomo_bio.campaign.two_step import TwoStep
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import Shooting, linearize
from pyomo_bio.model.model import Model
from pyomo_bio.ode.sampler import CHECK_TOLERANCE
from pyomo_bio.optimization.problem import Problem
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd

_GAIN = 1e-3  # the share of the objective that the model may still promise at the optimum
_CONDITION = 1e-6
_ACTIVE = 5e-3
_STEP = 1e-3


@dataclass(frozen=True)
class Condition:
    name: str
    value: float | None  # None where limits and bounds leave no direction free
    needs: str
    met: bool


@dataclass(frozen=True, eq=False)
class Adequacy(Result):
    """Whether the parameters that fit the batch at `decisions` also make those decisions the model's optimum.

    If not, the two-step method cannot settle there; `model_optimum` is where it would go next.
    """

    adequate: bool
    conditions: tuple[Condition, ...]
    decisions: Decided
    parameters: dict[str, float]
    model_optimum: Decided

    def to_dict(self) -> dict[str, Any]:
        return plain_fields(self)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(map(plain_fields, self.conditions)).rename(columns={"name": "condition"})


def check_adequacy(
    model: Model, plant: Model, *, problem: Problem | None = None, seed: int = 0, **keywords: Unpack[CampaignKeywords]
) -> Adequacy:
    """Check the model, with the parameters in `update`, at the simulated plant's optimum and free of noise."""
    setup = Setup(model, seed, keywords, problem)
    with progress.task("the adequacy check"):
        simulated = SimulatedPlant(plant, setup, False, 0.0, {})
        decisions = setup.decisions.named(simulated.optimum())
        run = simulated.run(Request(1, "batch", decisions, "", {}, None))[0]
        return adequacy_at(setup, Batch.of_run(setup, run, decisions))


def adequacy_at(setup: Setup, batch: Batch) -> Adequacy:
    learner, operation = TwoStep(setup), setup.operation
    fit = learner.fit_problem([batch]).program("the identification")
    fitted = learner.adopt(fit, scatter=True)
    values = np.array(list(learner.parameters().values()))
    singular = np.linalg.svd(linearize(fit, fit.residuals, fitted.z)[1] * np.where(values, values, 1), compute_uv=False)
    determined = float(singular[-1] / singular[0]) if singular[0] and len(singular) == len(values) else 0.0

    solution = learner.solve(operation.program(learner.model, batch.vector))
    here = operation.assess(batch.vector, learner.model).objective
    gain = abs(operation.sign * solution.objective - here) / (abs(here) or 1.0)
    curvature = _least_curvature(setup, learner.model, batch.vector)
    stationary = fitted.verification.status == "optimal"
    conditions = (
        Condition("gain that the fitted model still promises", gain, f"at most {_GAIN:g}", gain <= _GAIN),
        Condition(
            "least curvature along the free directions", curvature, "above 0", curvature is None or curvature > 0
        ),
        Condition("slope of the fit's sum of squares", fitted.verification.stationarity, "about 0", stationary),
        Condition(
            "weakest to strongest direction of the fit", determined, f"above {_CONDITION:g}", determined > _CONDITION
        ),
    )
    named, best = setup.decisions.named, operation.chosen(solution.values)
    return Adequacy(all(c.met for c in conditions), conditions, named(batch.vector), learner.parameters(), named(best))


def _least_curvature(setup: Setup, model: Model, vector: Array) -> float | None:
    """The smallest eigenvalue of the reduced Hessian of the Lagrangian, relative to the objective."""
    program, decisions = Program("the curvature"), setup.decisions
    trajectory = setup.operation.batch(program, setup.operation.declare(program, vector), model)
    shooting = Shooting(program, ca.vertcat(*outcome_rows(setup, trajectory)))
    evaluation = shooting(program.guess, True, CHECK_TOLERANCE)
    pairs = zip(setup.constraints, split_rows(setup, evaluation.values)[1:], strict=True)
    near = [np.abs(constraint.excess(v)) <= _ACTIVE * constraint.scale for constraint, v in pairs]
    active = np.flatnonzero(np.concatenate([[False], *near]))
    room = np.minimum(vector - decisions.lower, decisions.upper - vector) / decisions.scales
    normals = np.vstack([evaluation.jacobian[active], np.eye(len(vector))[room < 1e-6], np.zeros(len(vector))])
    free = null_space(normals, rcond=1e-6)
    if not free.size:
        return None
    weights = np.zeros(len(evaluation.values))
    weights[0] = setup.operation.sign
    weights[active] = np.linalg.lstsq(normals.T, -weights[0] * evaluation.jacobian[0])[0][: len(active)]

    def slope(move: Array) -> Array:
        return np.asarray(weights @ shooting(program.guess + move, True, CHECK_TOLERANCE).jacobian @ free)

    hessian = np.array([(slope(_STEP * d) - slope(-_STEP * d)) / (2 * _STEP) for d in free.T])
    return float(np.linalg.eigvalsh((hessian + hessian.T) / 2)[0] / (abs(evaluation.values[0]) or 1.0))
