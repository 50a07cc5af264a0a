"""All that the pooled method estimates, as one vector with its prior."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.pooled import structure
from pyomo_bio.campaign.pooled.discrepancy import Discrepancy, Term
from pyomo_bio.campaign.pooled.features import Range
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.student_t import StudentT

# The priors' scales. All have heavy tails, so the data can overrule any of them.
VALUE_SD = 0.4  # a parameter is seldom off by more than a factor of 2
TERM_SD = 0.15  # nor does it change by much across the range of most features
DECAY_SD = 1.5  # a constant specific rate is the commonest omission: death, hydrolysis, a side reaction
BALANCE_SD = 0.05  # a pump's calibration, or evaporation
FEED_SD = 0.075  # cells feel a feed through the concentrations, which have features of their own
CONDITION_SD = 0.6  # temperature, pH or light may well halve a rate within their bounds
DOSE_SD = 0.5  # at twice that, plausible cliffs lay so near that campaigns crawled
_HELD_SD = 1e-3  # one batch has one course of each dose, so it cannot tell a dose's shape from its effect
_VALUES = StudentT(degrees=3)
# Each target's scale is learnt, and may fall to a quarter where its equation is right.
SPARSE = StudentT(degrees=1.5, least=0.25, kinship=4)
_CONSTANTS = StudentT(degrees=1.5)


class Unknowns:
    """The free parameters, and then the weights of the discrepancy. Zero stands for the model as it was given.

    A positive parameter is the logarithm of its ratio to the given value. Any other is its difference from that.
    """

    def __init__(
        self, setup: Setup, free: Sequence[str], ranges: Mapping[str, Range], only: Collection[Term] | None = None
    ) -> None:
        self.free, self.ranges = list(free), dict(ranges)
        discrepancy = Discrepancy(setup, free, ranges, only)
        self.model, self.terms = discrepancy.model, discrepancy.terms
        given = setup.operation.model
        self.balances = structure.balances(given, free)
        self._feeds = structure.feeds(given, free)
        self._decided = setup.decisions.kinds.keys() - given.states.keys()
        self.names = [*free, *(term.name for term in self.terms)]
        bounds = np.array([self.model.bounds_of(name) for name in self.names]).reshape(-1, 2)
        lower, upper = bounds[:, 0], bounds[:, 1]
        self._given = np.clip([self.model.value_of(name) for name in self.names], lower, upper)
        self._is_log = (self._given > 0) & ((lower >= 0) | np.isinf(lower))
        quarter = np.where(np.isfinite(upper - lower), (upper - lower) / 4, 1.0)
        self._unit = np.where(self._given != 0, np.abs(self._given), quarter)
        self.lower, self.upper = self._scaled(lower), self._scaled(upper)

    def vector(self, values: Mapping[str, float]) -> Array:
        """From values by name. Those that are not named are as the model gives them."""
        physical = np.array([values.get(name, given) for name, given in zip(self.names, self._given, strict=True)])
        return np.clip(self._scaled(physical), self.lower, self.upper)

    def settings(self, vector: Any) -> dict[str, Any]:
        """Values by name, from a vector of numbers or of CasADi symbols."""
        entries, exp = (ca.vertsplit(vector), ca.exp) if isinstance(vector, ca.SX) else (vector.tolist(), np.exp)
        rows = zip(self.names, entries, self._is_log, self._given.tolist(), self._unit.tolist(), strict=True)
        return {name: unit * exp(entry) if log else given + unit * entry for name, entry, log, given, unit in rows}

    def values(self, vector: Array) -> dict[str, float]:
        return {name: float(value) for name, value in self.settings(vector).items()}

    def declare(self, program: Program, name: str = "unknowns") -> ca.SX:
        return program.variables(name, np.zeros(len(self.names)), self.lower, self.upper, scale=1.0)

    def add_prior(self, program: Program, symbols: ca.SX, batches: int) -> None:
        """The weights that act on one target form a block, since a rate that is wrong is seldom so in one way only."""
        if self.free:
            program.add_prior(symbols[: len(self.free)], 0.0, VALUE_SD, _VALUES)
        targets: dict[tuple[str, str], dict[int, float]] = {}
        for index, term in enumerate(self.terms, len(self.free)):
            if term.feature:
                targets.setdefault((term.kind, term.target), {})[index] = self._sd(term, batches)
            else:
                program.add_prior(symbols[index], 0.0, self._sd(term, batches), _CONSTANTS)
        for sds in targets.values():
            program.add_prior(symbols[list(sds)], 0.0, np.array(list(sds.values())), SPARSE)

    def _sd(self, term: Term, batches: int) -> float:
        if term.kind == "dose":
            return DOSE_SD if batches > 1 else _HELD_SD
        if term.feature and term.feature.source in self._decided:
            return FEED_SD if term.feature.source in self._feeds else CONDITION_SD
        if term.feature:
            return TERM_SD
        if term.target in self.balances:
            return BALANCE_SD
        return DECAY_SD if term.kind == "specific" else VALUE_SD

    def _scaled(self, physical: Array) -> Array:
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.maximum(physical, 0) / self._unit)
        return np.where(self._is_log, logarithms, (physical - self._given) / self._unit)
