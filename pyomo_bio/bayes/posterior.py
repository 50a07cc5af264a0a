"""The Bayesian posterior of the values that a fit would estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import casadi as ca
import numpy as np
from scipy import special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.bayes.likelihood import Likelihood
from pyomo_bio.bayes.prior import Prior
from pyomo_bio.bayes.result import Posterior, SurrogateReport
from pyomo_bio.caveats import merged, outliving, undetermined
from pyomo_bio.data.measurement import Measurement
from pyomo_bio.data.run import Run, notes_of
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import linearize
from pyomo_bio.engine.solve import solve
from pyomo_bio.errors import InputError, SolveError, located, one_of, whole
from pyomo_bio.estimation.fit import fit
from pyomo_bio.estimation.problem import FitProblem
from pyomo_bio.linalg import Covariance
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import Bounds, Names, names_of
from pyomo_bio.model.system import column
from pyomo_bio.options import SolverOptions, checked_seed
from pyomo_bio.probability import mcmc
from pyomo_bio.probability.designs import even_normals
from pyomo_bio.probability.grid import POINTS, Unbounded, tabulate
from pyomo_bio.probability.joint import Joint
from pyomo_bio.probability.mixture import covariance_root, describe
from pyomo_bio.probability.surrogate import MultiResolution, Surrogate
from pyomo_bio.uncertainty.linearized import near_bounds

PosteriorMethod = Literal["auto", "grid", "mcmc"]
METHODS = get_args(PosteriorMethod)
_SCANNED = 512
_RIVAL = 8.0  # a scanned point within this of the best log density must not be left out
_CHECKED_POINTS = 64
_TRUSTED_DIVERGENCE = 0.1
_TRUSTED_SHAPE = 0.2


@progress.task("the posterior")
def posterior(
    model: Model,
    runs: Run | Iterable[Run],
    estimate: Names = (),
    *,
    prior: Any = None,
    measurements: Mapping[str, Measurement] | None = None,
    per_run: Names = (),
    log: Names = (),
    bounds: Mapping[str, Bounds] | None = None,
    method: PosteriorMethod = "auto",
    surrogate: Surrogate | bool = False,
    samples: int = 2000,
    max_steps: int = 20_000,
    seed: int = 0,
    threads: int | None = None,
    solver: SolverOptions | None = None,
) -> Posterior:
    """The distribution of the estimated values given the runs. Most arguments are those of `fit`.

    prior: distributions by name, an earlier Posterior or its file, or a list of these. A value without a prior
        is uniform within its bounds, on a log scale if it is in `log`.
    method: "grid" for up to three values, or "mcmc". "auto" takes a grid for one or two, and chains
        where that fails.
    surrogate: replace the model in the likelihood by piecewise polynomials, to save model runs.
    samples, max_steps: the effective sample size that the chains must reach, and the steps that they may take.
    """
    estimate, per_run, log = names_of(estimate), names_of(per_run), names_of(log)
    problem = FitProblem(model, runs, estimate, measurements, per_run, log, bounds)
    plan = SamplingPlan(method, samples, max_steps, seed)
    belief = Prior(prior, problem.unknowns)
    if method == "grid" and len(belief.names) not in POINTS:
        raise InputError(f"a grid takes at most {max(POINTS)} values, not {len(belief.names)}; use 'mcmc'", "method")
    if not isinstance(surrogate, Surrogate | bool):
        raise InputError(f"expected True, False or a Surrogate, not {surrogate!r}", "surrogate")
    likelihood = Likelihood(problem, threads=threads)
    if surrogate:
        with located("surrogate"):
            found, report = _by_surrogate(likelihood, belief, plan, Surrogate() if surrogate is True else surrogate)
    else:
        found, report = explore(likelihood.at, belief, _peak(problem, belief, plan.seed, solver), plan), None
    notes = notes_of(problem.runs)
    if likelihood.failures:
        notes.append(f"The model could not be integrated at {likelihood.failures} points, which count as impossible.")
    if found.chains and (gap := _covariance_gap(found.draws, found.joint.typical)) > _TRUSTED_SHAPE:
        notes.append(
            f"The mixture that stands for the draws in later steps is off by {gap:.0%} in its width along one "
            "direction. The figures here come from the draws themselves; narrower priors would simplify the shape."
        )
    if report and not report.checked_divergence <= _TRUSTED_DIVERGENCE:
        notes.append(
            f"The surrogate's posterior is about {report.checked_divergence:.2g} from the model's by K-L divergence; "
            "allow it more runs, narrow the prior, or do without it."
        )
    result = Posterior.of(problem, found.joint, found.draws, likelihood.runs, found.chains, report, notes)
    # A posterior trusts the model's structure. Whether it may shows in the residuals of the best fit nearby.
    keywords: dict[str, Any] = {"measurements": measurements, "per_run": per_run, "log": log, "bounds": bounds}
    keywords |= {"method": "shooting", "solver": replace(solver or SolverOptions(), starts=1)}
    try:
        caveats = fit(result.model, problem.runs, estimate, **keywords).warnings
    except SolveError as error:
        return replace(result, notes=(*result.notes, f"The model's structure could not be tested, as {error}."))
    stated = belief.stated.names if belief.columns else ()
    open_names = [
        name for item in caveats if item.kind == "undetermined" for name in item.names if name in belief.names
    ]
    kept = outliving(caveats, {"undetermined": belief.names})
    result.model.warnings = merged(kept, undetermined(name for name in open_names if name not in stated))
    return result


@dataclass(frozen=True)
class SamplingPlan:
    method: str = "auto"
    samples: int = 2000
    max_steps: int = 20_000
    seed: int = 0

    def __post_init__(self) -> None:
        one_of(self.method, METHODS, "method")
        whole(self.samples, "samples", 100, 1_000_000)
        whole(self.max_steps, "max_steps", 1, 1_000_000)
        checked_seed(self.seed)


@dataclass(frozen=True, eq=False)
class Found:
    joint: Joint
    draws: Array
    chains: mcmc.Diagnostics | None = None


def explore(
    log_likelihood: Callable[[Array], Array], prior: Prior, peak: tuple[Array, Array] | None, plan: SamplingPlan
) -> Found:
    """Tabulate or sample a posterior. `peak` is a point of high probability, with a covariance around it."""
    names, coordinates = prior.names, prior.coordinates

    def log_density(y: Array) -> Array:
        values = coordinates.values(y)
        total = prior.log_density(values) + coordinates.log_slopes(y).sum(axis=1) + log_likelihood(values)
        return np.where(np.isfinite(total), total, -np.inf)

    centre, root = near_bounds(coordinates, *peak) if peak else (np.zeros(len(names)), np.eye(len(names)))
    scanned = np.vstack([centre, _scan(prior, centre, plan.seed)])
    heights = log_density(scanned)
    if not peak or heights.max() > heights[0] + _RIVAL:
        centre = scanned[np.argmax(heights)]
    start = names, coordinates, log_density, centre, root, scanned[heights > heights.max() - _RIVAL]
    if plan.method == "grid" or (plan.method == "auto" and len(names) <= 2):
        try:
            grid = tabulate(*start)
            return Found(grid, grid.typical)
        except SolveError as error:
            # Within a box the posterior has an end, and the grid has only lost a ridge that bends.
            if isinstance(error, Unbounded) and not np.isfinite(prior.box()).all():
                raise
            if plan.method == "grid" and isinstance(error, Unbounded):
                raise SolveError("a grid cannot follow this posterior to its ends; use the method 'mcmc'") from None
            if plan.method == "grid":
                raise
    chain, diagnostics = mcmc.sample(*start, plan.samples, plan.max_steps, plan.seed)
    draws = coordinates.values(chain)
    return Found(describe(names, coordinates, draws), draws, diagnostics)


def _covariance_gap(draws: Array, others: Array) -> float:
    """The largest relative difference of two samples' standard deviations, over all directions."""
    ratios = np.linalg.svd(np.linalg.solve(covariance_root(draws), covariance_root(others)), compute_uv=False)
    return float(np.abs(ratios - 1).max())


def _scan(prior: Prior, centre: Array, seed: int) -> Array:
    """Coordinates all over the prior, where a second peak may show. An unbounded value stays at the centre."""
    lower, upper = prior.box()
    normals = even_normals(_SCANNED, len(centre), seed)
    with np.errstate(invalid="ignore"):
        shares = special.ndtr(normals)
        shares[1::2] = special.expit(3 * normals[1::2])  # these crowd towards the ends, over several decades
        return np.where(np.isfinite(upper - lower), prior.coordinates.of(lower + (upper - lower) * shares), centre)


def _peak(problem: FitProblem, prior: Prior, seed: int, solver: SolverOptions | None) -> tuple[Array, Array]:
    """The least-squares optimum, with each stated prior as a normal, and the covariance there."""
    program = problem.program("the search for the peak")
    program.precision = 1e-6
    ranges = zip(program.groups.values(), prior.coordinates.lower, prior.coordinates.upper, strict=True)
    for group, lower, upper in ranges:
        group.lower[:], group.upper[:] = lower, upper
    precision = np.zeros((len(prior.names),) * 2)
    if prior.columns:
        mean, covariance = prior.stated.typical.mean(axis=0), np.atleast_2d(np.cov(prior.stated.typical.T))
        precision[np.ix_(prior.columns, prior.columns)] = np.linalg.inv(covariance)
        for name, value in zip(prior.stated.names, np.median(prior.stated.typical, axis=0), strict=True):
            program.groups[name].guess[:] = value
    readings = program.residuals
    if prior.columns and problem.noise_is_stated:
        groups = [program.groups[name] for name in prior.stated.names]
        offsets = (
            column([ca.exp(group.symbols) if group.log else group.symbols * group.scale for group in groups]) - mean
        )
        program.add_residuals(ca.DM(np.linalg.inv(np.linalg.cholesky(covariance))) @ offsets)
    z = solve(program, "shooting", seed, solver).z
    return linearized(problem, program, readings, z, prior, precision)


def linearized(
    problem: FitProblem, program: Program, readings: ca.SX, z: Array, prior: Prior, precision: Array | float = 0.0
) -> tuple[Array, Array]:
    """The values at `z`, and their covariance. Where the data say nothing, it is as wide as the bounds."""
    values = np.concatenate(list(program.values(z).values()))
    residuals, jacobian = linearize(program, readings, z)
    noise = 1.0 if problem.noise_is_stated else max(float(np.mean(residuals**2)), 1e-100)
    width = prior.coordinates.upper - prior.coordinates.lower
    sizes = np.maximum(np.abs(values), [abs(item.start) or 1.0 for item in problem.unknowns])
    vague = np.where(np.isfinite(width), width, 10 * sizes)
    weighted = jacobian / np.sqrt(noise)
    # The ridge keeps the covariance fit for a Cholesky factor, where exact readings determine only a combination.
    ridge = 1e-10 * np.sum(weighted**2, axis=0)
    return values, Covariance(weighted, prior_precision=precision + np.diag(vague**-2.0 + ridge)).matrix


def _by_surrogate(
    likelihood: Likelihood, prior: Prior, plan: SamplingPlan, options: Surrogate
) -> tuple[Found, SurrogateReport]:
    lower, upper = prior.box()
    for name, low, high, log in zip(prior.names, lower, upper, prior.log, strict=True):
        if not np.isfinite(high - low) or (log and low <= 0):
            raise InputError(f"it covers the prior's whole range, and that of {name!r} has no end; give it bounds")

    def scaled(values: Array) -> Array:
        return np.where(prior.log, np.log(np.where(prior.log, values, 1.0)), values)

    def values_at(shares: Array) -> Array:
        points = scaled(lower) + (scaled(upper) - scaled(lower)) * shares
        return np.where(prior.log, np.exp(np.where(prior.log, points, 0.0)), points)

    def log_posterior(shares: Array, residuals: Array) -> Array:
        values = values_at(shares)
        return np.asarray(
            likelihood.of(residuals) + prior.log_density(values) + np.log(values[:, prior.log]).sum(axis=1)
        )

    model = MultiResolution(lambda shares: likelihood.residuals(values_at(shares)), log_posterior, len(lower), options)

    def log_likelihood(values: Array) -> Array:
        shares = (scaled(values) - scaled(lower)) / (scaled(upper) - scaled(lower))
        return likelihood.of(model(np.clip(shares, 0, 1)))

    prior.coordinates = replace(prior.coordinates, lower=lower, upper=upper)
    found = explore(log_likelihood, prior, None, plan)
    points = found.joint.from_normal(even_normals(_CHECKED_POINTS, len(lower), plan.seed))
    ratios = likelihood.at(points) - log_likelihood(points)
    with np.errstate(invalid="ignore"):
        checked = float(special.logsumexp(ratios) - np.log(len(ratios)) - ratios.mean())
    return found, SurrogateReport(len(model.boxes), model.runs, model.divergence, checked)
