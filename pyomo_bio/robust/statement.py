"""Robust operation as one program, with a batch for each node of an expansion and for each extreme point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, get_args

import casadi as ca

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.errors import located
from pyomo_bio.ode.trajectory import Trajectory
from pyomo_bio.probability.designs import NodeDesign, even_normals
from pyomo_bio.robust.ensemble import ChanceConstraint, RobustProblem, check_times

Criterion = Literal["mean", "mean-variance", "mean-sd", "worst-case", "probability"]
CRITERIA = get_args(Criterion)
_SMOOTHED_POINTS = 512
_SOFTNESS = 0.1  # the width of the step from failing to meeting a specification, in standard deviations


def moments(design: NodeDesign, values: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The means and variances, as columns, of `values` (quantities, nodes)."""
    mean = values @ ca.DM(design.projection[0])
    if design.rule == "tensor":  # the same as the sum of squared coefficients, with far fewer operations
        return mean, (values - ca.repmat(mean, 1, values.shape[1])) ** 2 @ ca.DM(design.projection[0])
    if design.rule == "regression":  # the nodes are an even sample, so what the terms leave unexplained counts too
        return mean, ca.sum2((values - ca.repmat(mean, 1, values.shape[1])) ** 2) / values.shape[1]
    return mean, ca.sum2((values @ ca.sparsify(ca.DM(design.projection[1:].T), 1e-13)) ** 2)


@dataclass
class Statement:
    """All that the program depends on. The search changes it from round to round.

    extremes: points of an interval box at which the limits, and the worst case, are taken.
    factors: for each limit with a probability, the standard deviations that its mean keeps from the bound.
    varying: the limits whose quantity was seen to differ between batches. One batch stands for all in the others.
    scales: a typical magnitude for each limit, and under None for the objective.
    """

    robust_problem: RobustProblem
    criterion: str
    weight: float
    over_box: bool
    design: NodeDesign | None = None
    extremes: list[Array] = field(default_factory=list)
    factors: dict[ChanceConstraint, float] = field(default_factory=dict)
    varying: set[ChanceConstraint] = field(default_factory=set)
    scales: dict[ChanceConstraint | None, float] = field(default_factory=dict)
    worst: float = 0.0  # the worst case at the start, in the sense that is minimized

    def program(self, start: Array, exploring: bool = False) -> Program:
        operation, joint = self.robust_problem.operation, self.robust_problem.joint
        program = Program("the robust optimization")
        program.precision = 1e-7
        vector = operation.declare(program, start)

        def batch(point: Array) -> Trajectory:
            settings = dict(zip(joint.names, point.tolist(), strict=True))
            label = "the batch with " + ", ".join(f"{name} = {value:.4g}" for name, value in settings.items())
            return operation.batch(program, vector, settings=settings, label=label)

        nodes = list(map(batch, joint.from_normal(self.design.normal_nodes))) if self.design else []
        extremes = list(map(batch, self.extremes))
        if self.criterion == "worst-case":
            program.minimize(self._worst_case(program, extremes, exploring))
        elif self.criterion == "probability":
            program.minimize(self._odds_of_failing(nodes))
        else:
            mean, variance = self._moments([operation.objective(node) for node in nodes])
            spread = self._sd(variance, None) if self.criterion == "mean-sd" else variance
            program.minimize(operation.sign * mean + (0 if self.criterion == "mean" else self.weight * spread))
        for item in self.robust_problem.constraints:
            if item.kind != "specification":
                with located(item.kind):
                    self._impose(program, item, nodes, extremes)
        return program

    def _impose(
        self, program: Program, item: ChanceConstraint, nodes: list[Trajectory], extremes: list[Trajectory]
    ) -> None:
        constraint, batches = item.constraint, extremes if self.over_box and extremes else nodes
        if item not in self.varying:
            batches = batches[:1]
        elif item.kind == "terminal" and constraint.sense == "==":
            finals = [batch.final(constraint.quantity) for batch in nodes or extremes]
            program.impose(constraint, self._moments(finals)[0] if nodes else sum(finals) / len(finals))
            return
        elif item.probability:
            times = check_times(program, nodes[0])
            mean, variance = self._moments([item.read(node, times) for node in nodes])
            value = mean + constraint.sign * self.factors[item] * self._sd(variance, item)
            program.impose(constraint, value, item.label)
            return
        for batch in batches:
            if item.kind == "path":
                program.hold(batch, constraint)
            else:
                program.impose(constraint, batch.final(constraint.quantity))

    def _moments(self, values: list[ca.SX]) -> tuple[ca.SX, ca.SX]:
        assert self.design is not None
        return moments(self.design, ca.horzcat(*values))

    def _sd(self, variance: ca.SX, item: ChanceConstraint | None) -> ca.SX:
        """Rounded off at zero, where the root has no derivative."""
        return ca.sqrt(variance + (1e-6 * self.scales[item]) ** 2)

    def _worst_case(self, program: Program, batches: list[Trajectory], exploring: bool) -> ca.SX:
        operation = self.robust_problem.operation
        costs = operation.sign * ca.vertcat(*map(operation.objective, batches))
        if exploring:  # scattered values of a bounding variable would hide which starts are good
            return ca.mmax(costs)
        bound = program.variables("the worst case", self.worst, scale=self.scales[None])
        program.constrain("the worst case", costs - bound, scale=self.scales[None])
        return bound

    def _odds_of_failing(self, nodes: list[Trajectory]) -> ca.SX:
        """The log odds against the specification, from a smoothed count over samples of its expansion.

        Unlike the probability itself, they keep a slope where nearly all batches fail or nearly all pass.
        """
        assert self.design is not None
        normals = even_normals(_SMOOTHED_POINTS, len(self.design.families), self.robust_problem.seed)
        terms, projection = ca.DM(self.design.basis_at(normals)), ca.sparsify(ca.DM(self.design.projection), 1e-13)
        scores = []
        for item in self.robust_problem.constraints:
            if item.kind == "specification":
                excess = projection @ ca.vertcat(
                    *(item.constraint.excess(node.final(item.constraint.quantity)) for node in nodes)
                )
                scores.append(terms @ excess / (_SOFTNESS * self._sd(ca.sumsqr(excess[1:]), item)))
        worst = ca.vertcat(*(_log_sum_exp(row) for row in ca.vertsplit(ca.horzcat(*scores))))
        log_failing = ca.fmin(worst, 0) - ca.log1p(ca.exp(-ca.fabs(worst)))
        return ca.asinh(_log_sum_exp(log_failing) - _log_sum_exp(log_failing - worst))


def _log_sum_exp(values: ca.SX) -> ca.SX:
    if values.numel() == 1:
        return values
    top = ca.mmax(values)
    return top + ca.log(ca.sum1(ca.vec(ca.exp(values - top))))
