"""The run-to-run loop of Mandur and Budman (2015) as it is printed, for penicillin alone.

It shares no line with `pyomo_bio.campaign` and has none of its safeguards, so it tells a property of the method from
a fault of ours. All seeds advance side by side, which makes it quick enough to change one setting at a time.

Shapes: decisions u are (..., seeds, 2) for S0 and F; parameters are (..., seeds, 2) for K_X and K_I; and a batch's
outputs are (..., seeds, times, 4) for X, P, S and V.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import pyomo_bio as pb
from published.penicillin import FULL_FEED, NOISE, STUDY, TIMES, VARIANCES_3_3, model_of
from pyomo_bio.arrays import Array
from pyomo_bio.kernels.batches import Batches
from pyomo_bio.kernels.settings import Integration

_SDS = np.array([item.sd for item in NOISE.values()])
_PROBE = 0.5  # in S0 and in F
_WEIGHTS = np.array([1, 0.01])  # of the secants by S0 and by F
_GRADIENT_SD = 5.0
_BOUNDS = (1e-6, 5.0)  # of K_X and K_I
_LEAST = np.array([0.001, 0.001])  # of S0 and F
_MOST = np.array([100, FULL_FEED])  # the volume's equation is exact, so its limit is a bound on F
_PENALTY = 100.0  # on passing the truncation bound; far above any error of a secant, so that the bound holds
_DIFFERENCE = 1e-3  # the relative step of a difference quotient
_ITERATIONS = 30
# A square of trial steps with the shortest first, so that a tie moves least.
_TRIALS = np.array(sorted(itertools.product(np.linspace(-1, 1, 15), repeat=2), key=np.linalg.norm))


@dataclass(frozen=True)
class Settings:
    fit: str = "thesis"
    truncation: float = 0.05
    quadratic: bool = False
    gain: float | None = None  # of modifier adaptation, which then takes the place of the fit and the correction
    first_fit: bool = False  # modifier adaptation fits K_X and K_I once, to the noisy first batch
    weight: float = 0.0  # of the variance in the robust objective
    first_step: str = "robust"  # or "nominal"; or "Table 3-3", which is robust with that table's variances
    hold_feed: bool = True  # on the volume limit, where the thesis reports it in every iteration
    step_limit: float = np.inf  # in S0; it halves when S0 turns back, as ours does
    noise: bool = True


class _Simulator:
    def __init__(self, model: pb.Model) -> None:
        self._batches = Batches(model, TIMES[-1], outputs=[model[name] for name in "XPSV"], times=TIMES[1:])
        self._integration = Integration("stiff", 1e-6)
        self._prepared = self._batches.prepare(self._integration, self._batches.varied({"S0": [0.1, 55]}))

    def __call__(self, u: Array, parameters: Array | None = None) -> Array:
        changes = {"S0": u[..., 0], "F": u[..., 1]}
        if parameters is not None:
            changes |= {"K_X": parameters[..., 0], "K_I": parameters[..., 1]}
        columns = np.broadcast_arrays(*changes.values())
        vectors = self._batches.varied({name: values.ravel() for name, values in zip(changes, columns, strict=True)})
        samples = self._batches.run(vectors, self._integration, *self._prepared).samples
        return samples.reshape(*columns[0].shape, *samples.shape[1:])


def _product(outputs: Array) -> Array:
    return outputs[..., -1, 1] * outputs[..., -1, 3]


def _descend(terms: Callable[[Array], Array], cost: Callable[[Array], Array], start: Array, radius: float) -> Array:
    """The parameters near `start` with the least `cost(terms(parameters))`, by a trust region on their logarithms."""
    nudges = _DIFFERENCE * np.array([[0, 0], [1, 0], [0, 1]])[:, None]
    seeds = np.arange(len(start))
    here, radii = np.log(start), np.full(len(start), radius)
    values = terms(np.exp(here + nudges))
    for _ in range(14):
        slopes = (values[1:] - values[0]) / _DIFFERENCE
        moves = np.clip(here + _TRIALS[:, None] * radii[:, None], *np.log(_BOUNDS)) - here
        promised = np.nan_to_num(cost(values[0] + moves[..., :1] * slopes[0] + moves[..., 1:] * slopes[1]), nan=np.inf)
        move = moves[promised.argmin(axis=0), seeds]
        tried = terms(np.exp(here + move + nudges))
        gain = cost(values[0]) - cost(tried[0])
        is_better = (gain > 0) & np.isfinite(tried).all(axis=(0, 2))
        is_as_promised = is_better & (gain > (cost(values[0]) - promised.min(axis=0)) / 2)
        length = np.abs(move).max(axis=1)
        radii = np.where(is_as_promised, np.clip(2 * length, radii / 4, 4 * radius), np.maximum(length / 2, radii / 8))
        here = np.where(is_better[:, None], here + move, here)
        values = np.where(is_better[:, None], tried, values)
    return np.exp(here)


class _Loop:
    def __init__(self, seeds: list[int], settings: Settings) -> None:
        model, count = model_of(settings.fit), len(seeds)
        self.settings, self.randoms = settings, [np.random.default_rng(seed) for seed in seeds]
        self.model, self.plant = _Simulator(model), _Simulator(STUDY.plant)
        self.u = np.tile([0.1, 0.04], (count, 1))
        self.parameters = np.tile([model.value_of("K_X"), model.value_of("K_I")], (count, 1))
        self.correction = np.zeros((count, len(TIMES) - 1, 4))
        self.modifier = np.zeros(count)
        self.is_first = True
        self.reach, self.last_move = np.ones(count), np.zeros(count)

    def iterate(self) -> None:
        probed = self.u + _PROBE * np.array([[0, 0], [1, 0], [0, 1]])[:, None]
        true = self.plant(probed)
        secants = (_product(true[1:]) - _product(true[0])) / _PROBE + _GRADIENT_SD * self._noise(2).T
        gain = self.settings.gain
        if gain is None or (self.is_first and self.settings.first_fit):
            self._identify(true[0, ..., :3] + _SDS * self._noise(len(TIMES) - 1, 3))
        if gain is None:
            self._correct(probed, secants)
        else:  # equations 5a and 6
            modelled = _product(self.model(probed[:2], self.parameters))
            self.modifier += gain * (secants[0] - (modelled[1] - modelled[0]) / _PROBE - self.modifier)
        self._optimize()
        self.is_first = False

    def _noise(self, *shape: int) -> Array:
        return self.settings.noise * np.array([random.standard_normal(shape) for random in self.randoms])

    def _identify(self, readings: Array) -> None:
        """Problem P.2, with each reading in its standard deviations."""

        def residuals(parameters: Array) -> Array:
            outputs = self.model(self.u, parameters) - self.correction
            return ((outputs[..., :3] - readings) / _SDS).reshape(*parameters.shape[:-1], -1)

        self.parameters = _descend(residuals, lambda terms: np.sum(terms**2, axis=-1), self.parameters, 0.5)

    def _expansion(self) -> tuple[Array, Array]:
        """The outputs, and the coefficients of a, b, a^2, b^2 and ab for relative changes a and b of the parameters."""
        step = 10 * _DIFFERENCE
        stencil = step * np.array([[0, 0], [1, 0], [0, 1], [1, 1], [-1, 0], [0, -1], [-1, -1]])[:, None]
        outputs = self.model(self.u, self.parameters * (1 + stencil))
        slopes = (outputs[1:3] - outputs[4:6]) / (2 * step)
        aa, bb, both = (outputs[1:4] + outputs[4:] - 2 * outputs[0]) / (2 * step**2)
        return outputs[0], np.concatenate([slopes, self.settings.quadratic * np.array([aa, bb, both - aa - bb])])

    def _correct(self, probed: Array, secants: Array) -> None:
        """Problem P.5, with the truncation error at the final time."""
        fitted, (outputs, coefficients) = self.parameters, self._expansion()
        sizes = np.maximum(outputs[:, -1], 1e-3 * outputs.max(axis=1))  # an output may end at zero

        def taylor(parameters: Array, times: slice) -> Array:
            a, b = np.moveaxis(parameters / fitted - 1, -1, 0)
            return np.einsum("k...s,ksto->...sto", [a, b, a * a, b * b, a * b], coefficients[:, :, times])

        def terms(parameters: Array) -> Array:
            finals = self.model(probed[:, None], parameters)[..., -1:, :] - taylor(parameters, slice(-1, None))
            products = _product(finals - self.correction[:, -1:])
            errors = np.moveaxis((products[1:] - products[0]) / _PROBE - secants[:, None], 0, -1)
            truncation = (finals[0, ..., 0, :] - outputs[:, -1]) / sizes / self.settings.truncation
            return np.concatenate([_WEIGHTS * errors, truncation], axis=-1)

        def cost(terms: Array) -> Array:
            excess = np.abs(terms[..., 2:]).max(axis=-1) - 1
            return np.abs(terms[..., :2]).sum(axis=-1) + _PENALTY * np.maximum(excess, 0)

        self.parameters = _descend(terms, cost, fitted, 0.15)
        self.correction = self.correction + taylor(self.parameters, slice(None))

    def _nodes(self) -> Array:
        """Four points (4, seeds, 2) with the mean and the covariance of the linearized fit."""
        outputs = self.model(self.u, self.parameters * (1 + _DIFFERENCE * np.eye(3, 2, -1)[:, None]))[..., :3] / _SDS
        jacobian = (outputs[1:] - outputs[0]).reshape(2, len(self.u), -1) / _DIFFERENCE
        precision = np.einsum("isk,jsk->sij", jacobian, jacobian) + 1e-2 * np.eye(2)  # finite for an idle parameter
        root = np.linalg.cholesky(np.linalg.inv(precision))
        if self.is_first and self.settings.first_step == "Table 3-3":  # it gives no correlation, so the fit's stays
            relative_sds = np.sqrt(VARIANCES_3_3["K_X, K_I"]) / self.parameters
            root *= (relative_sds / np.linalg.norm(root, axis=2))[:, :, None]
        shares = np.einsum("sij,kj->ksi", root, np.sqrt(2) * np.vstack([np.eye(2), -np.eye(2)]))
        return np.clip(self.parameters * (1 + shares), *_BOUNDS)

    def _optimize(self) -> None:
        """Problem P.6, or P.5.5 of the thesis, by a compass search."""
        settings, seeds = self.settings, np.arange(len(self.u))
        weight = 0.0 if self.is_first and settings.first_step == "nominal" else settings.weight
        nodes = np.concatenate([self.parameters[None], *([self._nodes()] if weight else [])])

        def best_of(trials: Array) -> tuple[Array, Array]:
            products = _product(self.model(trials[:, None], nodes) - self.correction)
            risk = weight * products[:, 1:].var(axis=1) if weight else 0.0
            merits = np.nan_to_num(products[:, 0] + self.modifier * trials[..., 0] - risk, nan=-np.inf)
            return trials[merits.argmax(axis=0), seeds], merits.max(axis=0)

        room = np.column_stack([settings.step_limit * self.reach, np.ones(len(seeds))])
        lower, upper = np.maximum(self.u - room, _LEAST), np.minimum(self.u + room, _MOST)
        start = self.u.copy()
        if settings.hold_feed:
            lower[:, 1] = start[:, 1] = FULL_FEED
        here, merit = best_of(start[None])
        compass = np.array([[1, 0], [-1, 0], [0, 0.004], [0, -0.004]])[: 2 if settings.hold_feed else 4, None]
        lengths = np.full(len(seeds), 4.0)
        for _ in range(18 if settings.hold_feed else 30):
            tried, reached = best_of(np.clip(here + compass * lengths[:, None], lower, upper))
            is_better = reached > merit
            here, merit = np.where(is_better[:, None], tried, here), np.maximum(reached, merit)
            lengths = np.where(is_better, np.minimum(1.3 * lengths, 8), lengths / 2.5)

        move = here[:, 0] - self.u[:, 0]
        turn, is_held_back = move * self.last_move, np.abs(move) >= 0.99 * room[:, 0]
        self.reach = np.clip(self.reach * np.select([turn < 0, (turn > 0) & is_held_back], [0.5, 1.5], 1), 0.02, 1)
        self.u, self.last_move = here, move


def campaigns(seeds: list[int], **settings: Any) -> list[dict[str, Any]]:
    """For each seed, S0 and F after each iteration, and the product that the last model predicts."""
    loop, path = _Loop(seeds, Settings(**settings)), []
    for _ in range(_ITERATIONS):
        loop.iterate()
        path.append(loop.u)
    predicted = _product(loop.model(loop.u, loop.parameters) - loop.correction)
    return [
        {"S0": s0, "F": feed, "predicted": predicted[k]} for k, (s0, feed) in enumerate(np.transpose(path, (1, 2, 0)))
    ]
