"""What an ensemble at the current decisions says about a robust program: its nodes, and its safety factors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError, IntegrationError, positive, whole
from pyomo_bio.probability.designs import MAX_ORDER, NodeDesign, chosen_rule, design, node_count
from pyomo_bio.robust.ensemble import EnsembleEvaluation, Outcomes, RobustProblem
from pyomo_bio.robust.statement import moments
from pyomo_bio.uncertainty.chaos import Expansion

MAX_PROGRAM_NODES = 1000
_SOBOL_NODES = 1400
_NEAR_ENOUGH = 0.04  # in standard deviations
_LARGEST_CHANGE = 2.0  # of a factor, in one round
_PATIENCE = 8  # changes of a factor, after which any that is safe will do


class Ladder:
    """The designs that a program may use, from cheap to costly. It never steps down.

    Quadrature comes first. At a kink it converges slowly or not at all, so "auto" goes on to regression.
    """

    def __init__(
        self, robust_problem: RobustProblem, order: int | None, rule: str, tolerance: float, max_nodes: int
    ) -> None:
        self._robust_problem, size = robust_problem, len(robust_problem.joint.names)
        self.tolerance, self.error = positive(tolerance, "tolerance"), 0.0
        most = whole(max_nodes, "max_nodes", 2, MAX_PROGRAM_NODES) if order is None else MAX_PROGRAM_NODES
        orders = range(1, MAX_ORDER + 1) if order is None else [whole(order, "order", 1, MAX_ORDER)]
        rules = [chosen_rule(rule, size)] + ["regression"] * (rule == "auto" and order is None)
        self._rungs: list[tuple[str, int]] = []
        for each in rules:
            fitting = [(each, k) for k in orders if node_count(each, k, size) <= most]
            self._rungs += (fitting[1:] or fitting)[:15]  # order 1 sees no curvature, and stays within one sd
        if not self._rungs:
            raise InputError(
                f"order {orders[0]} takes {node_count(rules[0], orders[0], size)} nodes, past the limit of {most}; "
                "lower the order, raise max_nodes, or choose the rule 'sparse'",
                "order",
            )

    def climb(self, ensemble: EnsembleEvaluation, criterion: str) -> NodeDesign:
        """The first design that meets the tolerance at these decisions, or else the best."""
        robust_problem, sampled = self._robust_problem, ensemble.tuning[0]
        specified = [item for item in robust_problem.constraints if item.kind == "specification"]

        def needed(outcomes: Outcomes) -> list[Array]:
            return [outcomes.excess[item] for item in specified] if criterion == "probability" else [outcomes.objective]

        found: list[tuple[float, NodeDesign]] = []
        for rule, order in self._rungs:
            chosen = design(robust_problem.joint.families, order, rule, robust_problem.seed + 1)
            try:
                pairs = zip(needed(_at_nodes(ensemble, chosen)), needed(sampled), strict=True)
            except IntegrationError:  # the outer nodes of a high order lie where the model has no solution
                if not found:
                    raise
                continue
            found.append((max(_error(chosen, *pair, criterion != "mean") for pair in pairs), chosen))
            if found[-1][0] <= self.tolerance:
                break
        least = min(error for error, _ in found)
        # Where none is good enough, more nodes must gain much to be worth their time.
        enough = self.tolerance if least <= self.tolerance else 1.5 * least
        self.error, best = next(pair for pair in found if pair[0] <= enough)
        self._rungs = self._rungs[self._rungs.index((best.rule, best.order)) :]
        return best


def objective_expansion(ensemble: EnsembleEvaluation) -> Expansion | None:
    """The objective's most accurate expansion within some hundred runs, for its Sobol indices."""
    joint, sampled = ensemble.robust_problem.joint, ensemble.tuning[0].objective
    found = []
    for rule in (chosen_rule("auto", len(joint.names)), "regression"):
        orders = [k for k in range(1, 11) if node_count(rule, k, len(joint.names)) <= _SOBOL_NODES]
        for order in orders[::-2]:
            chosen = design(joint.families, order, rule)
            try:
                values = _at_nodes(ensemble, chosen).objective
            except IntegrationError:
                continue
            coefficients = chosen.projection @ values
            error = _distance(coefficients[0], float(np.linalg.norm(coefficients[1:])), sampled, True)
            found.append(Expansion(joint.names, coefficients, error, len(values), chosen))
            if error < 0.005:
                return found[-1]
    return min(found, key=lambda item: item.error, default=None)


def _at_nodes(ensemble: EnsembleEvaluation, chosen: NodeDesign) -> Outcomes:
    return ensemble.run(ensemble.robust_problem.joint.from_normal(chosen.normal_nodes))


def _error(chosen: NodeDesign, at_nodes: Array, sampled: Array, with_sd: bool) -> float:
    mean, variance = map(float, moments(chosen, ca.DM(at_nodes).T))
    return _distance(mean, math.sqrt(variance), sampled, with_sd)


def _distance(mean: float, sd: float, sampled: Array, with_sd: bool) -> float:
    """How far moments lie from a sample's, in its standard deviations."""
    scale = max(sampled.std(), 1e-3 * abs(sampled.mean()), 1e-100)
    return float(max(abs(mean - sampled.mean()), with_sd * abs(sd - sampled.std())) / scale)


@dataclass
class Factor:
    """The standard deviations that a limit's mean keeps from its bound, tuned until sampling gives `aim`."""

    value: float
    aim: float
    least: float  # the share that is just acceptable
    _too_small: float = -math.inf
    _too_large: float = math.inf
    _changes: int = 0

    def tune(self, share: float, active: bool) -> bool:
        """Take in the share of batches that met the limit, and say whether the factor has changed."""
        step = float(np.clip(special.ndtri(self.aim) - special.ndtri(share), -_LARGEST_CHANGE, _LARGEST_CHANGE))
        if share >= self.least:
            cornered = self.value - self._too_small <= 2 * _NEAR_ENOUGH or self._changes >= _PATIENCE
            if not active or step >= -_NEAR_ENOUGH or cornered:
                return False
            self._too_large = self.value
        else:
            step = max(step, _NEAR_ENOUGH / 2 if active else 0.5) * 2 ** max(self._changes - _PATIENCE, 0)
            self._too_small = self.value
            if self._too_large - self.value <= _NEAR_ENOUGH:  # the program has changed since then
                self._too_large = math.inf
        self.value, self._changes = self.value + step, self._changes + 1
        if not self._too_small < self.value < self._too_large:
            self.value = (self._too_small + self._too_large) / 2
        return True
