"""A posterior as JSON, so that it can be the prior of a later batch."""

from __future__ import annotations

import json
import operator
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bio.arrays import plain
from pyomo_bio.errors import InputError
from pyomo_bio.probability.coordinates import Coordinates
from pyomo_bio.probability.joint import Joint
from pyomo_bio.probability.mixture import Mixture, describe
from pyomo_bio.storage import check_format

FORMAT = 1
_MAX_BYTES = 20_000_000


def as_record(joint: Joint) -> dict[str, Any]:
    """The distribution as a mixture of normals, which is short whatever the method was."""
    bounds = Coordinates(joint.lower, joint.upper)
    mixture = joint if isinstance(joint, Mixture) else describe(joint.names, bounds, joint.typical)
    parts = {key: getattr(mixture, key) for key in ("names", "weights", "means", "roots", "coordinates")}
    return {"format": FORMAT, **plain({**parts, "bounds": bounds})}


def read_posterior(path: str | os.PathLike[str]) -> Mixture:
    """Read the JSON of a Posterior, or of a command that computed one."""
    file = os.fspath(path)
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it ({getattr(error, 'strerror', error)}); check the path", file=file) from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"a posterior's file has at most {_MAX_BYTES // 10**6} MB; check the path", file=file)
    try:
        document = json.loads(content)
        record = document.get("posterior", document)["distribution"]
        check_format(operator.index(record["format"]), FORMAT, file)
        return _mixture(record)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(
            "this is no posterior, or it is damaged; give the result.json that `posterior --out` writes", file=file
        ) from None


def _mixture(record: dict[str, Any]) -> Mixture:
    names = record["names"]
    weights, means, roots = (np.array(record[key], dtype=float) for key in ("weights", "means", "roots"))
    count, size = len(weights), len(names)
    coordinates, bounds = (_range(record[key], size) for key in ("coordinates", "bounds"))
    if not (
        isinstance(names, list)
        and all(isinstance(name, str) for name in names)
        and count * size > 0
        and (weights.shape, means.shape, roots.shape) == ((count,), (count, size), (count, size, size))
        and all(np.isfinite(part).all() for part in (weights, means, roots))
        and (weights > 0).all()
        and (np.diagonal(roots, axis1=1, axis2=2) > 0).all()
    ):
        raise ValueError
    return Mixture(names, coordinates, weights, means, np.tril(roots), bounds)


def _range(record: dict[str, Any], size: int) -> Coordinates:
    lower, upper = (
        np.array([sign * np.inf if end is None else end for end in record[key]], dtype=float)
        for key, sign in (("lower", -1), ("upper", 1))
    )
    if not (lower.shape == upper.shape == (size,) and (lower < upper).all()):
        raise ValueError
    return Coordinates(lower, upper)
