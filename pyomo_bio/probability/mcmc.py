"""Markov chains by emcee, run until their diagnostics pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import SolveError
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.grid import LogDensity, Unbounded
from pyomo_bio.probability.mixture import Mixture, candidates

MAX_R_HAT = 1.02
_LENGTH_IN_TIMES = 30  # autocorrelation times in a chain, below which their estimate is too low
_WARM_UP = (50, 100, 150)  # steps in each round
_BLOCK = 250
_COMPONENTS = 4
_WIDE_SHARE, _WIDE = 0.15, 2.0  # some proposals are wider than the fitted mixture, so that the tails are visited


@dataclass(frozen=True)
class Diagnostics:
    """By name: the rank-normalized split R-hat, the autocorrelation time in steps, and the effective sample size."""

    walkers: int
    steps: int
    acceptance: float
    r_hat: dict[str, float]
    autocorrelation: dict[str, float]
    effective_samples: dict[str, float]


def sample(
    names: list[str],
    coordinates: Coordinates,
    log_density: LogDensity,
    centre: Array,
    root: Array,
    seen: Array,
    effective: int,
    max_steps: int,
    seed: int,
) -> tuple[Array, Diagnostics]:
    """Draws (points, names) of the coordinates. The walkers start around `centre`, and at points of `seen`."""
    import emcee

    random = np.random.default_rng(seed)
    walkers = max(40, 6 * len(names))
    pool = centre + random.standard_normal((2 * walkers, len(names))) @ root.T
    pool = pool[np.argsort(-log_density(pool))]
    others = random.permutation(seen)[: walkers // 4]
    position = np.vstack([others, pool])[:walkers]

    def run(position: Array, mixtures: list[Mixture], steps: int) -> Any:
        moves = [(emcee.moves.DEMove(), 0.35), (emcee.moves.StretchMove(), 0.15)]
        moves += [(emcee.moves.MHMove(_Proposal(each, coordinates)), 1 / len(mixtures)) for each in mixtures]
        sampler = emcee.EnsembleSampler(walkers, len(names), log_density, moves=moves, vectorize=True)
        sampler.log_prob_fn = log_density  # emcee's wrapper would print a traceback, even for Ctrl-C
        sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
        with np.errstate(invalid="ignore"):
            for _ in sampler.sample(position, iterations=steps, skip_initial_state_check=True):
                progress.report(f"chains, step {done + sampler.iteration}")
        far = np.abs(sampler.get_chain()[-1] - centre).max(axis=0) > 1e6 * np.linalg.norm(root, axis=1) + 100
        if far.any():
            name = names[int(np.argmax(far))]
            raise Unbounded(f"the data do not confine {name!r}, so its posterior has no end; give it a prior or bounds")
        return sampler

    done = 0
    fitted: list[Mixture] = []
    for steps in _WARM_UP:
        sampler = run(position, fitted, steps)
        chain, heights = sampler.get_chain(discard=steps // 2), sampler.get_log_prob(discard=steps // 2).mean(axis=0)
        if not np.isfinite(np.median(heights)):
            raise SolveError("the chains found no point of any probability; check the prior, the bounds and the noise")
        # A walker caught where there is no probability would stay for very long.
        sound = heights > np.median(heights) - 10 - len(names)
        points = chain[:, sound].reshape(-1, len(names))
        position = np.where(sound[:, None], chain[-1], random.permutation(points)[:walkers])
        done, fitted = done + steps, candidates(names, coordinates, coordinates.values(points), _COMPONENTS)

    blocks: list[Array] = []
    accepted: list[float] = []
    while True:
        sampler = run(position, fitted, _BLOCK)
        blocks.append(sampler.get_chain())
        accepted.append(float(sampler.acceptance_fraction.mean()))
        done, position = done + _BLOCK, blocks[-1][-1]
        chain = np.concatenate(blocks[len(blocks) // 4 :])
        found = diagnose(names, chain, float(np.mean(accepted)))
        r_hat, time = max(found.r_hat.values()), max(found.autocorrelation.values())
        if r_hat <= MAX_R_HAT and len(chain) >= max(_LENGTH_IN_TIMES, effective / walkers) * time:
            return chain[:: max(int(time / 3), 1)].reshape(-1, len(names)), found
        if done >= max_steps:
            name = max(found.r_hat, key=lambda name: found.r_hat[name])
            raise SolveError(
                f"the chains have not converged after {done} steps: {name!r} has R-hat {r_hat:.3f} (at most "
                f"{MAX_R_HAT} passes) and {found.effective_samples[name]:.0f} effective samples of {effective}; "
                "raise max_steps, give narrower priors, or estimate fewer values"
            )
        if len(blocks).bit_count() == 1:  # ever more rarely, so that the chains keep their target
            fitted = candidates(names, coordinates, coordinates.values(chain.reshape(-1, len(names))), _COMPONENTS)


def diagnose(names: list[str], chain: Array, acceptance: float) -> Diagnostics:
    """The diagnostics of Vehtari et al. (2021) for a `chain` (steps, walkers, names)."""
    from emcee.autocorr import integrated_time
    from scipy.stats import rankdata

    steps, walkers, size = chain.shape

    def scores(values: Array) -> Array:
        ranks = rankdata(values.reshape(-1, size), axis=0).reshape(values.shape)
        return np.asarray(special.ndtri((ranks - 3 / 8) / (steps * walkers + 1 / 4)))

    def r_hat(values: Array) -> Array:
        half = steps // 2
        halves = np.concatenate([values[:half], values[-half:]], axis=1)
        within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
        return np.asarray(np.sqrt((half - 1) / half + between / within))

    bulk = scores(chain)
    with np.errstate(all="ignore"):  # a walker that never moved has no variance
        ratios = np.maximum(r_hat(bulk), r_hat(scores(np.abs(chain - np.median(chain, axis=(0, 1))))))
        times = np.maximum(np.nan_to_num(integrated_time(bulk, tol=0), nan=steps), 1.0)
        # Walkers that linger in one place show in the spread of their means long before they do in that estimate.
        times = np.maximum(times, steps * bulk.mean(axis=0).var(axis=0, ddof=1))
    by_name = (dict(zip(names, part.tolist(), strict=True)) for part in (ratios, times, steps * walkers / times))
    return Diagnostics(walkers, steps, acceptance, *by_name)


class _Proposal:
    """Points drawn from a mixture whatever the walker's place, which cross a curved posterior in one step."""

    def __init__(self, fitted: Mixture, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        centre = fitted.weights @ fitted.means
        offsets = fitted.means - centre
        spreads = fitted.roots @ fitted.roots.transpose(0, 2, 1) + offsets[:, :, None] * offsets[:, None]
        whole = np.linalg.cholesky(np.tensordot(fitted.weights, spreads, 1))
        weights = np.append(np.outer([1 - 2 * _WIDE_SHARE, _WIDE_SHARE / 2], fitted.weights), 1.5 * _WIDE_SHARE)
        means = np.vstack([fitted.means, fitted.means, centre])
        roots = np.vstack([fitted.roots, _WIDE * fitted.roots, _WIDE * whole[None]])
        self._mixture = Mixture(fitted.names, fitted.coordinates, weights, means, roots)

    def __call__(self, position: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        mixture = self._mixture
        chosen = random.choice(len(mixture.weights), len(position), p=mixture.weights)
        offsets = np.einsum("nij,nj->ni", mixture.roots[chosen], random.standard_normal(position.shape))
        coordinates, values = self._coordinates, mixture.coordinates.values(mixture.means[chosen] + offsets)
        inside = np.asarray(((coordinates.lower < values) & (values < coordinates.upper)).all(axis=1))
        proposed = np.where(inside[:, None], coordinates.of(values), position)
        here, there = (
            mixture.log_density(coordinates.values(y)) + coordinates.log_slopes(y).sum(axis=1)
            for y in (position, proposed)
        )
        return proposed, np.where(inside, here - there, -np.inf)
