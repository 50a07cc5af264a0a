"""The normal distribution of a linearized fit, cut off at the bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import InputError
from pyomo_bio.estimation.problem import Unknown
from pyomo_bio.estimation.result import Fit, linearization_of
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.grid import tabulate
from pyomo_bio.probability.joint import Joint
from pyomo_bio.probability.mcmc import sample
from pyomo_bio.probability.mixture import Mixture, covariance_root, describe

_NEARLY_ALL = 0.999
_ENOUGH_INSIDE = 4000


def from_fit(fit: Fit) -> Joint:
    for name, estimate in fit.parameters.items():
        if estimate.stderr is None:
            raise InputError(f"the fit gives {name!r} no standard error ({estimate.note}); use a posterior instead")
    values = np.array([estimate.value for estimate in fit.parameters.values()])
    return bounded_normal(linearization_of(fit).problem.unknowns, values, fit.covariance)


def bounded_normal(unknowns: Sequence[Unknown], values: Array, covariance: Array) -> Joint:
    """A normal around `values`, in the logarithm for those unknowns that were estimated on that scale."""
    names, log = [item.label for item in unknowns], np.array([item.log for item in unknowns])
    bounds: Array = np.array([item.bounds for item in unknowns])
    lower: Array = np.where(log, np.maximum(bounds[:, 0], 0), bounds[:, 0])
    upper: Array = bounds[:, 1]
    units = np.where(log, values, 1.0)
    scales = Coordinates(np.where(log, 0.0, -np.inf), np.full(len(names), np.inf))
    try:
        root = np.linalg.cholesky(covariance / np.outer(units, units))
    except np.linalg.LinAlgError:
        raise InputError("the fit's covariance is singular; state the noise, or estimate fewer values") from None
    coordinates, shape = Coordinates(lower, upper), (np.ones(1), scales.of(values)[None], root[None])
    normal = Mixture(names, scales, *shape)
    draws = normal.typical
    inside = draws[((lower < draws) & (draws < upper)).all(axis=1)]
    if len(inside) >= _NEARLY_ALL * len(draws):
        return Mixture(names, scales, *shape, coordinates)

    def log_density(y: Array) -> Array:
        return np.asarray(normal.log_density(coordinates.values(y)) + coordinates.log_slopes(y).sum(axis=1))

    y = coordinates.of(inside)
    if len(names) > 2 and len(y) >= _ENOUGH_INSIDE:
        return describe(names, coordinates, inside)
    centre, root = (
        (y.mean(axis=0), covariance_root(y)) if len(y) > 100 else near_bounds(coordinates, values, covariance)
    )
    if len(names) <= 2:
        return tabulate(names, coordinates, log_density, centre, root, y[:0])
    chain = sample(names, coordinates, log_density, centre, root, y[:0], _ENOUGH_INSIDE, 20_000, 0)[0]
    return describe(names, coordinates, coordinates.values(chain))


def near_bounds(coordinates: Coordinates, values: Array, covariance: Array) -> tuple[Array, Array]:
    """A rough centre and Cholesky factor in the coordinates, for a normal whose mean may lie on a bound."""
    precision = np.linalg.inv(covariance)
    room = np.minimum(0.3 / np.sqrt(np.diag(precision)), (coordinates.upper - coordinates.lower) / 4)
    centre = coordinates.of(np.clip(values, coordinates.lower + room, coordinates.upper - room))
    slopes = np.exp(coordinates.log_slopes(centre))
    bounded = np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper)
    return centre, np.linalg.cholesky(np.linalg.inv(precision * np.outer(slopes, slopes) + np.diag(0.5 * bounded)))
