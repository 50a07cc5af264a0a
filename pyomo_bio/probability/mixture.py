"""A mixture of normals, whose conditional distributions are known in any number of dimensions."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from pyomo_bio.arrays import Array
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.joint import Joint

_MAX_COMPONENTS = 16
_FITTED_POINTS = 8192
_ROUNDS = 40
_BISECTIONS = 36


class Mixture(Joint):
    """Normals in `coordinates`, with `means` (components, names) and lower Cholesky factors `roots`.

    `bounds` may be narrower than the coordinates' own. Each conditional distribution is then cut off there.
    """

    def __init__(
        self,
        names: list[str],
        coordinates: Coordinates,
        weights: Array,
        means: Array,
        roots: Array,
        bounds: Coordinates | None = None,
    ) -> None:
        self.names, self.coordinates = names, coordinates
        self.lower, self.upper = (bounds or coordinates).lower, (bounds or coordinates).upper
        self.weights, self.means, self.roots = weights / weights.sum(), means, roots
        self._inverses = np.linalg.inv(roots)
        self._heights = np.log(self.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)

    def from_normal(self, normals: Array) -> Array:
        y, ends = np.empty(normals.shape), np.array([self.lower, self.upper])
        cut = ends != [self.coordinates.lower, self.coordinates.upper]
        ends = np.where(cut, self.coordinates.of(np.where(cut, ends, 0.0)), [[-np.inf], [np.inf]])
        log_weights = np.log(self.weights)[:, None] + np.zeros(len(y))
        whitened = np.zeros((len(self.weights), *y.shape))
        for axis, z in enumerate(normals.T):
            centres = self.means[:, axis, None] + np.einsum("knj,kj->kn", whitened, self.roots[:, axis])
            widths = self.roots[:, axis, axis, None]
            y[:, axis] = _quantile(special.softmax(log_weights, axis=0), centres, widths, z, ends[:, axis])
            whitened[:, :, axis] = (y[:, axis] - centres) / widths
            log_weights -= whitened[:, :, axis] ** 2 / 2 + np.log(widths)
        return np.clip(self.coordinates.values(y), self.lower, self.upper)

    def log_density(self, values: Array) -> Array:
        y, inside = self.coordinates.of(values), ((self.lower <= values) & (values <= self.upper)).all(axis=1)
        density = np.where(inside, np.logaddexp.reduce(self.log_parts(y), axis=0), -np.inf)
        return self.coordinates.density_of_values(values, y, density)

    def log_parts(self, y: Array) -> Array:
        """Each component's share of the density of the coordinates, as logarithms (components, points)."""
        whitened = (y - self.means[:, None]) @ self._inverses.transpose(0, 2, 1)
        return np.asarray(self._heights[:, None] - np.einsum("knj,knj->kn", whitened, whitened) / 2)


def _quantile(weights: Array, centres: Array, widths: Array, z: Array, ends: Array) -> Array:
    """Where mixtures in one dimension, cut off at `ends`, reach the probability that a standard normal has at `z`."""
    side = np.where(z > 0, -1.0, 1.0)  # the nearer tail keeps its digits

    def tail(place: Array) -> Array:
        return np.asarray(np.sum(weights * special.ndtr(side * (place - centres) / widths), axis=0))

    near, far = tail(np.where(z > 0, ends[1], ends[0])), tail(np.where(z > 0, ends[0], ends[1]))
    target = np.clip(near + special.ndtr(side * z) * (far - near), 1e-300, 1 - 1e-16)
    own = centres + widths * side * special.ndtri(target)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(_BISECTIONS if len(weights) > 1 else 0):
        middle = (low + high) / 2
        past = side * (tail(middle) - target) > 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return np.asarray(np.clip((low + high) / 2, *ends))


def describe(names: list[str], bounds: Coordinates, values: Array) -> Mixture:
    """The mixture that fits a sample of values best."""
    return max(candidates(names, bounds, values), key=lambda mixture: mixture.log_density(values).mean())


def candidates(names: list[str], bounds: Coordinates, values: Array, most: int = _MAX_COMPONENTS) -> list[Mixture]:
    """Mixtures for a sample of values: as they are, and in their unbounded coordinates.

    The coordinates suit a value that spans decades, but they bend a straight ridge that runs into a bound.
    """
    plain = Coordinates(np.full(len(names), -np.inf), np.full(len(names), np.inf))
    mixtures = [fit_mixture(names, plain, values, bounds, most)]
    if np.isfinite([bounds.lower, bounds.upper]).any():
        mixtures.append(fit_mixture(names, bounds, bounds.of(values), None, most))
    return mixtures


def fit_mixture(
    names: list[str], coordinates: Coordinates, y: Array, bounds: Coordinates | None = None, most: int = _MAX_COMPONENTS
) -> Mixture:
    """The mixture for a sample of coordinates, grown for as long as Akaike's criterion improves."""
    centre, root = y.mean(axis=0), covariance_root(y)
    y = y[np.random.default_rng(0).permutation(len(y))[:_FITTED_POINTS]]
    count, size = y.shape
    # The fitted points get the mean and the covariance of all, which the mixture then has too.
    white = linalg.solve_triangular(covariance_root(y), (y - y.mean(axis=0)).T, lower=True).T
    shares = np.ones((1, count))
    found: list[tuple[float, Mixture]] = []
    while len(shares) <= most and (len(found) < 2 or found[-1][0] < found[-2][0]):
        likelihood = -np.inf
        for _ in range(_ROUNDS):
            mixture = Mixture(names, coordinates, *_components(white, shares))
            parts = mixture.log_parts(white)
            total = np.logaddexp.reduce(parts, axis=0)
            shares, before, likelihood = np.exp(parts - total), likelihood, total.sum()
            if likelihood - before < 1e-4 * count:
                break
        found.append((len(shares) * (size + 1) * (size + 2) / 2 - likelihood, mixture))
        shares = _split(white, shares, mixture)
    best = min(found, key=lambda item: item[0])[1]
    return Mixture(names, coordinates, best.weights, centre + best.means @ root.T, root @ best.roots, bounds)


def _split(white: Array, shares: Array, mixture: Mixture) -> Array:
    """The shares of twice as many components. Each is cut across the direction in which it is least normal."""
    size, halves = white.shape[1], []
    for share, mean, root in zip(shares, mixture.means, mixture.roots, strict=True):
        local, weights = linalg.solve_triangular(root, (white - mean).T, lower=True).T, share / (share.sum() + 1e-9)
        third = np.einsum("n,ni,nj,nk->ijk", weights, local, local, local, optimize=True).reshape(size, -1)
        fourth = (local.T * (weights * np.sum(local**2, axis=1))) @ local - (size + 2) * np.eye(size)
        direction = np.linalg.eigh(third @ third.T + fourth @ fourth / 4)[1][:, -1]
        above = special.expit(4 * local @ direction)
        halves += [share * above, share * (1 - above)]
    return np.array(halves)


def _components(white: Array, shares: Array) -> tuple[Array, Array, Array]:
    counts = shares.sum(axis=1) + 1e-9
    means = shares @ white / counts[:, None]
    offsets = white - means[:, None]
    # One point's worth of spread keeps a component from collapsing onto a few repeated points.
    scatter = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets + np.eye(white.shape[1])
    return counts, means, np.linalg.cholesky(scatter / (counts + 1)[:, None, None])


def covariance_root(points: Array, weights: Array | None = None) -> Array:
    """The lower Cholesky factor of the points' covariance, which a nearly flat cloud has too."""
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    return np.linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-200))
