"""What a solve returns: the point, and the record of how it was found and checked."""

from __future__ import annotations

import time
from dataclasses import dataclass

from pyomo_bio.arrays import Array
from pyomo_bio.ode.trajectory import Restarts


@dataclass(frozen=True)
class Phase:
    """One step of a solve. `work` counts integrations in a search, and IPOPT's iterations in collocation."""

    name: str
    outcome: str
    work: int
    seconds: float


class PhaseLog:
    """Each phase lasts from the end of the one before."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self._clock = time.perf_counter()

    def record(self, name: str, outcome: str, work: int) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self.phases.append(Phase(name, outcome, work, self._clock - before))


@dataclass(frozen=True)
class Verification:
    """How an answer was found and checked. Every reported figure comes from the checking integration.

    status: "optimal" where the first-order conditions were confirmed; "feasible" where the limits hold but the
        solvers stopped without that confirmation, as they may at a kink.
    method: the method whose point is returned; `note` says why, if it is not the one asked for.
    solver: every solver that ran, in order.
    gap: the largest relative difference between that method's own figures and the checking integration.
    violation: the largest violation of a limit, as a share of the limit's scale.
    stationarity: the relative gain that the gradient still promises; zero at a smooth optimum. It need not be small
        at a kink, nor on an unstable course, where collocation's own conditions confirm the optimum.
    """

    status: str
    method: str
    solver: str
    gap: float
    violation: float
    stationarity: float
    note: str
    seed: int
    phases: tuple[Phase, ...]


@dataclass(frozen=True, eq=False)
class Solution:
    z: Array  # as solvers see it; Program.point and Program.values convert
    values: dict[str, Array]  # physical values by group
    objective: float
    residuals: Array  # with their weights
    weights: Array  # that were learnt for the residuals; ones where the program has no loss
    jacobian: Array  # (residuals, free variables), as solvers see them
    worst: dict[str, float]  # each constraint's largest excess
    largest: list[float]  # the same in the order of the program's constraints, some of which may share a name
    multipliers: list[Array]  # for each of the program's constraints, by row: the objective's gain per unit of room
    verification: Verification
    start_objectives: tuple[float, ...] = ()  # where the search's rough descents ended, if there were several
    restarts: tuple[Restarts | None, ...] = ()  # by trajectory, if the point was verified piece by piece
