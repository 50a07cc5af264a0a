"""The robust objective of a run-to-run loop: Mandur (2014), section 5.3."""

from __future__ import annotations

import casadi as ca

from pyomo_bio.arrays import Array
from pyomo_bio.bayes.likelihood import Likelihood
from pyomo_bio.bayes.posterior import SamplingPlan, explore, linearized
from pyomo_bio.bayes.prior import Prior
from pyomo_bio.engine.program import Program
from pyomo_bio.errors import one_of
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.model.model import Model
from pyomo_bio.ode.trajectory import Shift
from pyomo_bio.optimization.operation import Operation
from pyomo_bio.probability.designs import design
from pyomo_bio.robust.statement import moments
from pyomo_bio.uncertainty.linearized import bounded_normal

DESCRIPTIONS = ("normal", "bayesian")
_ORDERS = {1: 4, 2: 2, 3: 2}  # by the number of parameters; 1 for more, since the program is solved after every batch


def robust_step(
    operation: Operation,
    problem: FitProblem,
    model: Model,
    shift: Shift | None,
    start: Array,
    *,
    weight: float,
    description: str,
    seed: int,
) -> Program:
    """The nominal objective, worsened by `weight` times its variance, with the limits held at every node.

    The uncertainty is that of `problem`'s unknowns, for the model as corrected by `shift`.
    """
    one_of(description, DESCRIPTIONS, "description")
    fitting, prior = problem.program("the uncertainty", shift), Prior(None, problem.unknowns)
    peak = linearized(problem, fitting, fitting.residuals, fitting.guess, prior)
    if description == "normal":
        joint = bounded_normal(problem.unknowns, *peak)
    else:
        joint = explore(Likelihood(problem, shift).at, prior, peak, SamplingPlan(seed=seed)).joint
    size = len(joint.names)
    chosen = design(joint.families, _ORDERS.get(size, 1), "tensor" if size <= 2 else "sparse")

    program = Program("the robust optimization")
    program.precision = 1e-7
    vector = operation.declare(program, start)
    batches = [operation.batch(program, vector, model, shift=shift)]
    for point in joint.from_normal(chosen.normal_nodes).tolist():
        settings = problem.settings(None, dict(zip(joint.names, point, strict=True)))
        batches.append(operation.batch(program, vector, model, settings, shift))
    nominal, *others = map(operation.objective, batches)
    program.minimize(operation.sign * nominal + weight * moments(chosen, ca.horzcat(*others))[1])
    for batch in batches:
        operation.impose_constraints(program, batch)
    return program
