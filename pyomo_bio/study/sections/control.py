"""[control]: strategies that act within the batch, compared on a simulated plant."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_bio import progress
from pyomo_bio.errors import InputError, located, one_of, unknown
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import Profile
from pyomo_bio.online.compare import case_values, check_size, compare_control
from pyomo_bio.online.comparison import ControlComparison
from pyomo_bio.online.controller import Controller
from pyomo_bio.online.disturbance import Disturbances, check_disturbances
from pyomo_bio.online.observer import Estimator
from pyomo_bio.online.plan import OpenLoop
from pyomo_bio.online.policy import Arc
from pyomo_bio.online.repeated import RepeatedOptimization
from pyomo_bio.online.tracking import InvariantTracking
from pyomo_bio.parallel import WorkersLike
from pyomo_bio.probability.distributions import Disturbance, Interval
from pyomo_bio.study.schema import Pair, Table

if TYPE_CHECKING:
    from pyomo_bio.study.study import Study

_METHODS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "open_loop": (OpenLoop, ("probability",)),
    "repeated": (RepeatedOptimization, ("estimator", "schedule", "drift", "time_limit", "probability")),
    "invariant": (
        InvariantTracking,
        ("estimator", "arcs", "switching", "adapt", "terminal_gain", "guard", "probability"),
    ),
}


class _Disturbance(Table):
    sd: float | None = None
    every: float | None = None
    times: list[float] | None = None
    values: list[float] | None = None
    interpolation: str | None = None

    def build(self) -> Disturbance | Profile:
        given = self.given()
        if given.keys() == {"sd", "every"}:
            return Disturbance(**given)
        if given.keys() - {"interpolation"} == {"times", "values"}:
            return Profile(**given)
        raise InputError("give `sd` and `every` for a random disturbance, or `times` and `values` for a known course")


class _Estimator(Table):
    method: str | None = None
    parameters: list[str] = []
    doubt: dict[str, float] = {}
    wander: dict[str, float] = {}


class _Arc(Table):
    input: str | None = None
    value: float | str | None = None
    track: str | None = None
    until: list[str] | str = []
    through: str | None = None
    gains: Pair | None = None
    inner_gains: Pair | None = None
    response: float | None = None


class _Strategy(Table):
    method: str
    backoff: float | dict[str, float] | None = None
    probability: float | None = None
    estimator: _Estimator | None = None
    schedule: int | list[float] | None = None
    drift: float | None = None
    time_limit: float | None = None
    arcs: list[_Arc] | None = None
    switching: dict[str, float] = {}
    adapt: list[str] | dict[str, Pair] | None = None
    terminal_gain: float | None = None
    guard: bool | None = None


class Spec(Table):
    strategies: dict[str, _Strategy] = {}
    compare: list[str] | None = None
    cases: dict[str, list[float]] = {}
    disturbances: dict[str, _Disturbance] = {}
    realizations: int = 10
    runs: int = 1


def _disturbances(study: Study) -> Disturbances:
    built = {}
    for name, entry in study.section("control").disturbances.items():
        with located(f"disturbances.{name}"):
            built[name] = entry.build()
    return built


def _strategies(spec: Spec) -> dict[str, _Strategy]:
    strategies = spec.strategies or {method: _Strategy(method=method) for method in _METHODS}
    for name in spec.compare or ():
        if name not in strategies:
            raise unknown("strategy", name, strategies, "compare")
    for name, entry in strategies.items():
        with located(f"strategies.{name}"):
            keys = _METHODS[one_of(entry.method, _METHODS, "method")][1]
            for key in entry.given("method", "backoff", *keys):
                raise InputError(f"the method {entry.method!r} has no use for this key; remove it", key)
    return {name: strategies[name] for name in spec.compare or strategies}


def _backoffs(study: Study, entry: _Strategy, model: Model, known: Disturbances, seed: int) -> dict[str, float]:
    """Those that keep each limit with the strategy's probability, in the worst of the cases."""
    from pyomo_bio.robust.backoff import backoff

    if entry.backoff is not None:
        raise InputError("give either `backoff` or the `probability` from which it follows", "probability")
    uncertain: dict[str, Any] = {name: item for name, item in known.items() if isinstance(item, Disturbance)}
    for name, values in study.section("control").cases.items():
        if name in model.names and len(set(values)) > 1:
            uncertain.setdefault(name, Interval(min(values), max(values)))
    if not uncertain:
        raise InputError("nothing is uncertain; add random disturbances or cases to [control]", "probability")
    options: dict[str, Any] = {"probability": entry.probability, "samples": 1000, "seed": seed, "solver": study.solver}
    return dict(backoff(model, uncertain, problem=study.problem, **options).backoffs)


def controller(study: Study, name: str, model: Model, seed: int) -> Controller:
    """One of the study's strategies as a controller that plans with `model`."""
    entry = _strategies(study.section("control"))[name]
    keywords, stated = entry.given("method"), study.problem
    measurements, samples = study.measurements, study.section("batch").sample_times()
    known = {key: item for key, item in _disturbances(study).items() if key in model.names}
    with located(f"strategies.{name}"):
        if entry.method == "open_loop" and keywords.pop("probability", None) is not None:
            keywords["backoff"] = _backoffs(study, entry, model, known, seed)
        if entry.method != "open_loop":
            with located("estimator"):
                # Noisy readings as they are read would make the plan forget what it has fed.
                noisy = any(item.noise_is_stated for item in (measurements or {}).values())
                default = "kalman" if noisy and entry.method == "repeated" else "direct"
                given = entry.estimator.given() if entry.estimator else {"method": default}
                keywords["estimator"] = Estimator(measurements=measurements, disturbances=known, **given)
        if entry.method == "invariant":
            keywords["samples"] = samples
        if entry.arcs is not None:
            keywords["arcs"] = []
            for number, arc in enumerate(entry.arcs, 1):
                with located(f"arcs[{number}]"):
                    keywords["arcs"].append(Arc(**arc.given()))
        with progress.task(f"planning {name}"):
            built: Controller = _METHODS[entry.method][0](
                model, problem=stated, seed=seed, solver=study.solver, **keywords
            )
    return built


def run(study: Study, seed: int, workers: WorkersLike = None) -> ControlComparison:
    """The plant is the study's [plant], or else the model that the controllers plan with."""
    spec, stated = study.section("control"), study.problem
    names, disturbances = _strategies(spec), _disturbances(study)
    plant = study.plant if study.has("plant") else study.model
    check_disturbances(plant, disturbances, stated.horizon)
    check_size(len(names), len(case_values(plant, spec.cases)), spec.realizations, spec.runs)
    model = study.best_model(seed)
    random = any(isinstance(item, Disturbance) for item in disturbances.values())
    noisy = any(item.noise_is_stated for item in (study.measurements or {}).values())
    return compare_control(
        plant if study.has("plant") else model,
        {name: controller(study, name, model, seed) for name in names},
        cases=spec.cases,
        realizations=spec.realizations if random or noisy or "realizations" in spec.given() else 1,
        runs=spec.runs,
        samples=study.section("batch").sample_times(),
        measurements=study.measurements,
        disturbances=disturbances,
        seed=seed,
        workers=workers,
        problem=stated,
    )
