"""One batch as a program whose variables are its uncertain values and each piece of its disturbances."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.engine.program import Program
from pyomo_bio.engine.shooting import linearize
from pyomo_bio.errors import InputError
from pyomo_bio.model.expressions import Expression, maximum, minimum
from pyomo_bio.model.model import Model
from pyomo_bio.model.profile import SymbolicProfile
from pyomo_bio.probability.distributions import Disturbance
from pyomo_bio.probability.joint import Product

MAX_PIECES = 2000
MAX_SAMPLES = 200_000


class Variations:
    """A point gives the variables physical values: the joint distribution's first, then the disturbances' pieces."""

    def __init__(
        self,
        model: Model,
        horizon: float,
        joint: Product,
        disturbances: Mapping[str, Disturbance],
        integrands: Sequence[Expression] = (),
    ) -> None:
        self.joint, self.program = joint, Program("the uncertain batch")
        self.centre = joint.typical.mean(axis=0) if joint.names else np.zeros(0)
        settings: dict[str, Any] = {
            name: self.program.variables(name, self.centre[k], scale=abs(self.centre[k]) + joint.typical[:, k].std())
            for k, name in enumerate(joint.names)
        }
        deviations: list[float] = []
        for name, disturbance in disturbances.items():
            if horizon / disturbance.every > MAX_PIECES:
                raise InputError(
                    f"it would change more than {MAX_PIECES} times in a batch; hold it n times as long, with its sd "
                    "divided by the root of n",
                    f"uncertain.{name}.every",
                )
            count = max(math.ceil(horizon / disturbance.every - 1e-9), 1)
            model, noise = _with_noise(model, name)
            pieces = self.program.variables(noise, np.zeros(count), scale=disturbance.sd)
            settings[noise] = SymbolicProfile([k * disturbance.every for k in range(count)], ca.vertsplit(pieces))
            deviations += [disturbance.sd] * count
        self._deviations = np.array(deviations)
        self.size = len(joint.names) + len(deviations)
        self.trajectory = self.program.trajectory(model, horizon, settings, integrands=integrands)

    def from_normal(self, normals: Array) -> Array:
        split = len(self.joint.names)
        return np.hstack([self.joint.from_normal(normals[:, :split]), normals[:, split:] * self._deviations])

    def linearized(self, outputs: ca.SX) -> tuple[Array, Array]:
        """The outputs at the mean, and a matrix R such that their covariance is R Rᵀ to first order.

        R holds the sensitivities to each source of variance, so R Rᵀ solves the Lyapunov equation of the linearized
        model exactly.
        """
        joint, centre = self.joint, self.centre
        split = len(centre)
        root = np.zeros((split, split))
        if split:
            spread = joint.typical.std(axis=0)
            sizes, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(joint.typical.T)))
            root = spread[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        values, slopes = linearize(
            self.program, outputs, self.program.point(dict(zip(joint.names, centre, strict=True)))
        )
        return values, np.hstack([slopes[:, :split] @ root, slopes[:, split:] * self._deviations])


def _with_noise(model: Model, name: str) -> tuple[Model, str]:
    """A copy in which `name` is its old value plus a new input, within its bounds; and that input's name."""
    (lower, upper), value, unit = model.bounds_of(name), model.value_of(name), model.unit_of(name)
    stem = name + "_"
    while any(other.startswith(stem) for other in model.names):
        stem += "_"
    other = model.with_values()
    (other.parameters if name in other.parameters else other.inputs).pop(name)
    total = other.input(stem + "set", value) + other.input(stem + "noise", 0.0)
    total = maximum(total, lower) if math.isfinite(lower) else total
    other.input(name, minimum(total, upper) if math.isfinite(upper) else total, unit=unit)
    return other, stem + "noise"
