"""The D-optimal design of the next experiment: the batch that pins the parameters down best."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pyomo_bio import plotting, progress
from pyomo_bio.arrays import Array, plain
from pyomo_bio.caveats import Caveat
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.model_units import time_label
from pyomo_bio.data.run import draw_readings
from pyomo_bio.engine.regions import extrapolations
from pyomo_bio.engine.simulation import curves, simulate
from pyomo_bio.engine.solution import Verification
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import IntegrationError, SolveError
from pyomo_bio.estimation.design_information import Information
from pyomo_bio.estimation.design_search import best_times, survey, time_grid
from pyomo_bio.estimation.result import Fit
from pyomo_bio.kernels.vector import TooLarge
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Names, names_of
from pyomo_bio.model.profile import Profile
from pyomo_bio.optimization.decided import recipe_frame
from pyomo_bio.optimization.idle import idle_labels, idle_warnings
from pyomo_bio.optimization.operation import LimitStatus, Operation, limits_frame
from pyomo_bio.optimization.problem import Problem, ProblemKeywords, as_problem
from pyomo_bio.options import Budget, SolverOptions, checked_seed
from pyomo_bio.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FINE_TIMES = 200
_ROUNDS = 3  # of choosing the sample times anew, and moving them together with the decisions
_WORTH_A_ROUND = 3e-3  # of the D-efficiency
_TIE = 1e-4
# Of the differences that stand for sensitivities, as shares of each value. The search finds wherever they err: the
# longer step does so where a substrate runs out, and the shorter where the readings hardly feel a parameter.
_STEPS = (1e-5, 1e-3)
_TRUE_TO = 0.01  # of the D-efficiency, between that from the differences and the exact one


@dataclass(frozen=True)
class Precision:
    """A parameter's standard error: now, after a batch with the model's own settings, and after the designed one."""

    value: float
    now: float | None
    nominal: float | None
    designed: float | None


@dataclass(frozen=True, eq=False)
class Design(Result):
    """The most informative batch. `model` has the decisions as its values.

    gain: the D-efficiency against a batch with the model's own settings, (det designed / det nominal)^(1/p).
        Where the sample times were chosen, that batch has evenly spaced ones.
    """

    decisions: dict[str, float | Profile]
    horizon: float
    samples: Array
    parameters: dict[str, Precision]
    gain: float
    limits: tuple[LimitStatus, ...]
    model: Model = field(repr=False)
    verification: Verification = field(repr=False)
    _measured: tuple[str, ...] = field(repr=False)
    _idle: list[str] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        keys = ("decisions", "horizon", "samples", "parameters", "gain", "limits", "verification")
        return dict(plain({key: getattr(self, key) for key in keys}))

    def _own_warnings(self) -> tuple[Caveat, ...]:
        return (*extrapolations(self.model, self.horizon), *idle_warnings(self._idle))

    def to_frame(self) -> pd.DataFrame:
        return recipe_frame(self.decisions, self.model, self._idle)

    def _tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        errors = pd.DataFrame({"parameter": name, **plain(item)} for name, item in self.parameters.items())
        return {"Decisions": self.to_frame(), "Standard errors": errors, "Limits": limits_frame(self.limits)}

    def plot(self) -> Figure:
        """The decided profiles, and the measured quantities with their samples."""
        simulation = curves(self.model, self.horizon)
        sampled = simulate(self.model, self.horizon, times=self.samples)
        names = [*(name for name, value in self.decisions.items() if isinstance(value, Profile)), *self._measured]
        labels = [plotting.label(name, self.model.unit_of(name)) for name in names]
        figure, axes = plotting.panels(labels, time_label(self.model))
        for name, panel in zip(names, axes, strict=True):
            panel.plot(simulation.times, simulation[name], color="C0" if name in self._measured else "C1")
            if name in self._measured:
                draw_readings(panel, self.samples, sampled[name], np.zeros(len(self.samples)), "C0")
        return figure


def design_experiment(
    known: Fit | Model,
    *,
    problem: Problem | None = None,
    samples: int | Iterable[float] = 12,
    estimate: Names = (),
    measurements: Mapping[str, Measurement] | None = None,
    seed: int = 0,
    solver: SolverOptions | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Design:
    """Choose the next batch so that, with the runs so far, it makes the parameters' confidence region smallest.

    known: a fit, or before the first experiment a model.
    samples: the sample times, or a number of samples whose times are chosen too. Replicates share a time.
    estimate, measurements: by default the fit's shared unknowns and its measurements.
    problem: as for `optimize`. It needs no objective, and one that it has is not used.
    """
    model = known.model if isinstance(known, Fit) else known
    operation = Operation(model, as_problem(problem, keywords).replace(minimize=0.0, integral=None))
    information = Information(known, operation, names_of(estimate), measurements, samples)
    best = _best(information, checked_seed(seed), solver or SolverOptions())
    vector, given = best.vector, information.samples
    decided, horizon = operation.applied(vector)
    usual = np.arange(1, given + 1) / given if isinstance(given, int) else best.shares
    nominal, designed = information.rows(operation.decisions.start, usual), information.rows(vector, best.shares)
    errors = [information.standard_errors(rows) for rows in (information.past, nominal, designed)]
    if all(error is None for error in errors[-1]):
        raise SolveError(
            f"no batch within the limits determines {', '.join(information.values)}; measure more, or fix some"
        )
    parameters = {
        name: Precision(value, *(column[k] for column in errors))
        for k, (name, value) in enumerate(information.values.items())
    }
    gain = float(np.exp(information.log_efficiency(designed) - information.log_efficiency(nominal)))
    return Design(
        operation.decisions.named(vector),
        horizon,
        best.shares * horizon if isinstance(given, int) else np.array(given),
        parameters,
        gain,
        operation.assess(vector).limits,
        decided,
        best.verification,
        tuple(information.measurements),
        idle_labels(operation, vector),
    )


@dataclass(frozen=True, eq=False)
class _Found:
    vector: Array
    shares: Array  # (samples): their times as shares of the batch
    log_efficiency: float
    verification: Verification


def _best(information: Information, seed: int, solver: SolverOptions) -> _Found:
    """The best of the local optima from the model's own settings, and from each survey's result."""
    starts = [information.operation.decisions.start]
    found: list[_Found] = []
    errors: list[SolveError] = []
    local, budget = replace(solver, starts=1), Budget("the design", solver.time_limit)
    try:
        starts += survey(information, solver.starts - 1, seed, Budget("the survey", solver.time_limit / 2))
    except (TooLarge, IntegrationError):  # the model cannot be compiled, so the solver's own starts must do
        local = solver
    for number, start in enumerate(starts):
        if found and budget.left <= 0:
            break
        try:
            with progress.task(f"start {number + 1} of {len(starts)}"):
                found.append(_polished(information, start, seed, local))
        except SolveError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    # Among equals the first is taken, which is nearest to the user's own recipe.
    highest = max(item.log_efficiency for item in found)
    return next(item for item in found if item.log_efficiency >= highest - _TIE)


def _polished(information: Information, vector: Array, seed: int, solver: SolverOptions) -> _Found:
    """A sample cannot slide from one peak of information to another, so exchanges alternate with descents."""
    operation, given = information.operation, information.samples
    shares = np.zeros(0) if isinstance(given, int) else np.array(given) / operation.decisions.horizon
    best = None
    for _ in range(_ROUNDS if isinstance(given, int) else 1):
        if isinstance(given, int):
            grid = np.union1d(time_grid(_FINE_TIMES), shares)
            rows = information.sensitivities(vector, grid)
            first = np.bincount(np.searchsorted(grid, shares), minlength=len(grid))
            counts = best_times(rows, information.known, given, first)
            shares = np.repeat(grid, counts)
            exchanged = information.log_efficiency(np.vstack([information.past, *np.repeat(rows, counts, axis=0)]))
            if best and exchanged < best.log_efficiency + _WORTH_A_ROUND:
                break
        found = _descended(information, vector, shares, seed, solver)
        vector, shares = found.vector, found.shares
        if best is None or found.log_efficiency > best.log_efficiency:
            best = found
    assert best is not None
    return best


def _descended(information: Information, start: Array, shares: Array, seed: int, solver: SolverOptions) -> _Found:
    """The local optimum, by the first step whose differences prove true there. It is scored by exact sensitivities."""
    found: list[_Found] = []
    for step in _STEPS:
        try:
            solution = solve(information.program(start, shares, step), "shooting", seed, solver)
        except SolveError:
            if step == _STEPS[-1] and not found:
                raise
            continue
        vector, moved = information.operation.chosen(solution.values), information.shares_in(solution.values, shares)
        score = information.log_efficiency(information.rows(vector, moved))
        found.append(_Found(vector, moved, score, solution.verification))
        if abs(score + solution.objective) <= _TRUE_TO:
            break
    return max(found, key=lambda item: item.log_efficiency)
