"""A density in few dimensions, tabulated on a grid that follows its place, its width and its correlation."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import interpolate, linalg, special

from pyomo_bio import progress
from pyomo_bio.arrays import Array
from pyomo_bio.errors import SolveError
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.joint import Joint

LogDensity = Callable[[Array], Array]

POINTS = {1: (401, 1601, 6401), 2: (81, 161, 321), 3: (41, 81)}  # along each axis, by the number of axes
_SCOUTING_POINTS = {1: 101, 2: 25, 3: 15}
_SCOUTING_ROUNDS = 25
_NEGLIGIBLE = 14.0  # a fall of the log density past which nothing counts
_REACH = 7.0  # the first grid's, in standard deviations
_EVEN = 2.0  # the spacing grows past this many standard deviations
_TOLERANCE = 0.02
_CHUNK = 4096


class DensityGrid(Joint):
    """A density of w at the nodes of `axes`, where the coordinates are `centre` + `root` @ w."""

    def __init__(
        self,
        names: list[str],
        coordinates: Coordinates,
        log_density: LogDensity,
        centre: Array,
        root: Array,
        ends: Array,
        points: int,
    ) -> None:
        self.names, self.coordinates, self.lower, self.upper = names, coordinates, coordinates.lower, coordinates.upper
        self.centre, self.root = centre, root
        self.axes = [_EVEN * np.sinh(np.linspace(low, high, points)) for low, high in np.arcsinh(ends.T / _EVEN)]
        self.nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        table = log_density(centre + self.nodes.reshape(-1, len(names)) @ root.T).reshape(self.nodes.shape[:-1])
        if not np.isfinite(table.max()):
            raise SolveError("the density is zero all over the grid; check the prior, the bounds and the noise")
        self.table = np.maximum(table - table.max(), -600.0)

    def moments(self, step: int = 1) -> tuple[Array, Array]:
        """The mean and the covariance of w, from every `step`th node."""
        some = (slice(None, None, step),) * len(self.axes)
        cells = np.prod(np.meshgrid(*(np.gradient(axis[::step]) for axis in self.axes), indexing="ij"), axis=0)
        weights, nodes = (np.exp(self.table[some]) * cells).ravel(), self.nodes[some].reshape(-1, len(self.axes))
        return np.average(nodes, 0, weights), np.atleast_2d(np.cov(nodes.T, aweights=weights, bias=True))

    @property
    def error(self) -> float:
        """How far the moments move on leaving out every other node, in standard deviations."""
        (mean, covariance), (other_mean, other_covariance) = self.moments(), self.moments(2)
        sd = np.sqrt(np.diag(covariance)) + 1e-100
        shifts = np.abs(mean - other_mean) / sd, np.abs(covariance - other_covariance) / np.outer(sd, sd) / 2
        return float(max(shift.max() for shift in shifts))

    @property
    def open_ends(self) -> Array:
        """Whether the density still counts at each (side, axis) of the grid."""
        peaks = [[self.table.take(side, axis).max() for axis in range(len(self.axes))] for side in (0, -1)]
        return np.array(peaks) > -_NEGLIGIBLE

    def whitened(self, y: Array) -> Array:
        return np.asarray(linalg.solve_triangular(self.root, (y - self.centre).T, lower=True).T)

    def from_normal(self, normals: Array) -> Array:
        edges = [np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]]) for axis in self.axes]
        tables, marginal = [], np.exp(self.table)
        for ends in reversed(edges):
            running = np.cumsum(marginal * np.diff(ends), axis=-1)
            tables.append(np.concatenate([0 * running[..., :1], running], axis=-1))
            marginal = running[..., -1]
        shares = np.clip(special.ndtr(normals), 1e-15, 1 - 1e-15)
        chunks = [self._invert(edges, tables[::-1], shares[k : k + _CHUNK]) for k in range(0, len(shares), _CHUNK)]
        return self.coordinates.values(self.centre + np.vstack(chunks) @ self.root.T)

    def _invert(self, edges: list[Array], tables: list[Array], shares: Array) -> Array:
        """Between nodes the conditional quantiles are blended. Blending the densities would widen a curved ridge."""
        w, rows = np.empty(shares.shape), np.arange(len(shares))
        cells: list[tuple[Array, Array]] = []
        for k, (axis, table) in enumerate(zip(self.axes, tables, strict=True)):
            quantiles, weights, masses = [], [], []
            for corner in itertools.product((0, 1), repeat=k):
                pairs = list(zip(cells, corner, strict=True))
                running = table[tuple(cell + side for (cell, _), side in pairs)] + np.zeros((len(rows), 1))
                target = shares[:, k] * running[:, -1]
                cell = np.clip((running < target[:, None]).sum(axis=1) - 1, 0, len(axis) - 1)
                start, stop = running[rows, cell], running[rows, cell + 1]
                quantiles.append(edges[k][cell] + (target - start) / (stop - start) * np.diff(edges[k])[cell])
                weights.append(np.prod([part if side else 1 - part for (_, part), side in pairs], axis=0) + 0 * target)
                masses.append(running[:, -1])
            # Beyond a cliff a node has no distribution worth following.
            trusted = (np.array(weights) + 1e-12) * np.minimum(1e3 * np.array(masses) / np.max(masses, axis=0), 1)
            w[:, k] = np.average(quantiles, axis=0, weights=trusted)
            cell = np.clip(np.searchsorted(axis, w[:, k]) - 1, 0, len(axis) - 2)
            cells.append((cell, np.clip((w[:, k] - axis[cell]) / np.diff(axis)[cell], 0, 1)))
        return w

    def log_density(self, values: Array) -> Array:
        y = self.coordinates.of(values)
        w = self.whitened(y)
        near = np.clip(w, [axis[0] for axis in self.axes], [axis[-1] for axis in self.axes])
        # Only the departure from a normal is interpolated. So tails go on past the grid, where new data may lead.
        departure = interpolate.interpn(self.axes, self.table + np.sum(self.nodes**2, axis=-1) / 2, near)
        return self.coordinates.density_of_values(values, y, departure - np.sum(w**2, axis=1) / 2)


def tabulate(
    names: list[str], coordinates: Coordinates, log_density: LogDensity, centre: Array, root: Array, seen: Array
) -> DensityGrid:
    """The grid of a log density of coordinates. `centre` and `root` are first guesses, and `seen` lies inside it."""
    size = len(names)
    ends = np.outer([-_REACH, _REACH], np.ones(size))
    for turn in range(_SCOUTING_ROUNDS):
        progress.report(f"placing the grid, round {turn + 1}")
        grid = DensityGrid(names, coordinates, log_density, centre, root, ends, _SCOUTING_POINTS[size])
        mean, covariance = grid.moments()
        # A peak between the nodes shows no width, so the grid shrinks by a limited factor at a time.
        change = np.linalg.cholesky(covariance + 0.02 * np.eye(size))
        live = grid.nodes[grid.table > -_NEGLIGIBLE]
        live = np.vstack([live, grid.whitened(seen)]) - mean
        live = linalg.solve_triangular(change, live.T, lower=True).T
        centre, root = centre + root @ mean, root @ change
        ends = np.array([np.minimum(live.min(axis=0), -3), np.maximum(live.max(axis=0), 3)])
        ends *= np.where(grid.open_ends, 2.0, 1.3)
        if np.abs(ends).max() * np.abs(root).max() > 1e100:
            break
        if not grid.open_ends.any() and np.abs(mean).max() < 0.5 and np.abs(change - np.eye(size)).max() < 0.35:
            break
    for points in POINTS[size]:
        for _ in range(3):
            if grid.open_ends.any() and grid.table.shape[0] > _SCOUTING_POINTS[size]:
                ends *= np.where(grid.open_ends, 2.0, 1.0)
            progress.report(f"a grid of {points**size} points")
            grid = DensityGrid(names, coordinates, log_density, centre, root, ends, points)
            if not grid.open_ends.any():
                break
        else:
            name = names[int(np.argmax(grid.open_ends.any(axis=0)))]
            raise Unbounded(f"the data do not confine {name!r}, so its posterior has no end; give it a prior or bounds")
        if grid.error <= _TOLERANCE:
            return grid
    raise SolveError(
        f"a grid of {points} points along each axis does not resolve the posterior (its moments are uncertain by "
        f"{grid.error:.2g} standard deviations); use the method 'mcmc'"
    )


class Unbounded(SolveError):
    """A density does not fall off in some direction."""
