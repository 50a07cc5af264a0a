"""Every way in which uncertainty may be described, turned into one joint distribution."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_bio.errors import InputError, located
from pyomo_bio.estimation.result import Fit
from pyomo_bio.model.components import UNBOUNDED
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.distributions import Disturbance
from pyomo_bio.probability.joint import Joint, Marginal, Product
from pyomo_bio.probability.mixture import describe
from pyomo_bio.probability.stored import read_posterior
from pyomo_bio.uncertainty.linearized import from_fit

MAX_UNCERTAIN = 100


def parts_of(given: Any) -> list[Any]:
    """The independent parts of a description: (name, distribution) pairs and joint distributions."""
    if isinstance(given, Mapping):
        return [(name_of(name), item) for name, item in given.items()]
    if isinstance(given, Fit):
        return [from_fit(given)]
    if isinstance(given, str | os.PathLike):
        return [read_posterior(given)]
    if isinstance(getattr(given, "_joint", given), Joint):
        return [getattr(given, "_joint", given)]
    if isinstance(given, Sequence):
        return [part for item in given for part in parts_of(item)]
    raise InputError(f"expected distributions by name, a Fit, a Posterior or a list of these, not {given!r}")


def as_joint(given: Any, key: str) -> Product:
    """A description on its own, with no model to bound it."""
    with located(key):
        parts = [
            _marginal(part[0], part[1], UNBOUNDED) if isinstance(part, tuple) else part for part in parts_of(given)
        ]
        _require_distinct([name for part in parts for name in part.names])
    return Product(parts)


def for_model(given: Any, model: Model, decided: Sequence[str] = ()) -> tuple[Product, dict[str, Disturbance]]:
    """The values that are uncertain but constant within a batch, and the disturbances."""
    parts: list[Joint] = []
    disturbances: list[tuple[str, Disturbance]] = []
    with located("uncertain"):
        for part in parts_of(given):
            if isinstance(part, Joint):
                shared = [name for name in lasting(part) if name not in decided]
                parts += [restricted(part, list(map(model.settable, shared)))] if shared else []
                continue
            name = model.settable(part[0])
            if not isinstance(part[1], Disturbance):
                parts.append(_marginal(name, part[1], model.bounds_of(name)))
            elif name in model.states:
                raise InputError("only a parameter or an input can be disturbed; add one to this state's rate", name)
            else:
                disturbances.append(part)
        joint = Product(parts)
        _require_distinct(joint.names + [name for name, _ in disturbances])
        for name in joint.names:
            if name in decided:
                raise InputError(f"{name!r} is a decision; to make it uncertain, multiply it by an uncertain parameter")
            if name in model.inputs and not isinstance(model.value_of(name), float):
                raise InputError(f"{name!r} changes in time; give it a Disturbance, or an uncertain factor")
    return joint, dict(disturbances)


def lasting(joint: Joint) -> list[str]:
    """The names that apply to a later batch. An estimate for one past run, such as "X0[batch1]", does not."""
    return [name for name in joint.names if "[" not in name]


def restricted(joint: Joint, names: list[str]) -> Joint:
    """The marginal distribution of some of the names."""
    if names == joint.names:
        return joint
    columns = [joint.names.index(name) for name in names]
    return describe(names, Coordinates(joint.lower[columns], joint.upper[columns]), joint.typical[:, columns])


def _marginal(name: str, given: Any, bounds: tuple[float, float]) -> Marginal:
    with located(name):
        return Marginal(name, given, bounds)


def _require_distinct(names: list[str]) -> None:
    if not 0 < len(names) <= MAX_UNCERTAIN:
        raise InputError(f"describe from 1 to {MAX_UNCERTAIN} uncertain values, not {len(names)}")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} is described twice; keep one description")
