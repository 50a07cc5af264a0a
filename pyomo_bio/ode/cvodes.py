"""One segment integrated by CVODES, together with its forward sensitivities."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.system import System
from pyomo_bio.numeric import NumericFunction, numeric

MAX_STEPS = 20_000  # between two outputs
# CVODES has one absolute tolerance. Shrinking the sensitivities holds them to a looser one than the states.
_SHRINK = 1e-5

Seeds = tuple[tuple[int, int], ...]  # (row of q, direction) for each entry of q that a direction moves


def integrate(
    system: System,
    grid: tuple[float, ...],
    tolerance: float,
    q: Array,
    scale: Array,
    x: Array,
    dx: Array,
    seeds: Seeds,
    dq: Array,
) -> tuple[Array, Array]:
    """States (grid, states) and sensitivities (grid, states, directions) at the fractions in `grid`.

    `dx` (states, directions) holds the sensitivities at the start, and `dq` one value for each of `seeds`.
    `scale` is the states' typical size. Raises IntegrationError where CVODES gives up.
    """
    size, directions = dx.shape

    def make() -> NumericFunction:
        options = {
            "reltol": tolerance,
            "abstol": tolerance / 100,
            "max_num_steps": MAX_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        return NumericFunction(
            ca.integrator("cvodes", "cvodes", _equations(system, directions, seeds), 0, grid, options)
        )

    integrator = system.kept("cvodes", (grid, tolerance, directions, seeds), make)
    start = np.concatenate([x / scale, (dx.T * (_SHRINK / scale)).ravel()]) if directions else x / scale
    try:
        result = integrator(start, 0, np.concatenate([q, scale, dq * _SHRINK]))[0]
    except RuntimeError:
        raise IntegrationError("CVODES gave up") from None
    if not np.isfinite(result).all():
        raise IntegrationError("the states are not finite")
    result = result.reshape(len(grid), directions + 1, size) * scale
    return result[:, 0], result[:, 1:].transpose(0, 2, 1) / _SHRINK


def _equations(system: System, directions: int, seeds: Seeds) -> dict[str, ca.SX]:
    key = ("sensitivity equations", directions, seeds)
    if key not in system.cache:
        fraction, x, q = system.segment_rate.sx_in()
        scale, dq = ca.SX.sym("scale", x.numel()), ca.SX.sym("dq", len(seeds))
        dx = ca.SX.sym("dx", x.numel(), directions)
        rate = system.segment_rate(fraction, x * scale, q) / scale
        moved = ca.SX(q.numel(), directions)
        for index, place in enumerate(seeds):
            moved[place] = dq[index]
        slopes = ca.jacobian(rate, x) @ dx + ca.jacobian(rate, q) @ moved if directions else dx
        system.cache[key] = {
            "t": fraction,
            "x": ca.vertcat(x, ca.vec(dx)),
            "p": ca.vertcat(q, scale, dq),
            "ode": ca.cse(ca.densify(ca.vertcat(rate, ca.vec(slopes)))),
        }
    return dict(system.cache[key])


def jump(system: System, event: int, q: Array, x: Array, dx: Array, dq: Array) -> tuple[Array, Array]:
    """States and sensitivities after an event at a segment's start. `dq` is (rows of q, directions)."""
    key = ("jump", event)
    if key not in system.cache:
        _, states, settings = system.segment_rate.sx_in()
        p, u, _ = system.split(settings)
        after = system.jumps[event](settings[0], states, p, u)
        slopes = ca.densify(ca.jacobian(after, ca.vertcat(states, settings)).T)
        system.cache[key] = numeric([states, settings], [ca.densify(after), slopes])
    after, slopes = system.cache[key](x, q)
    return after, slopes.reshape(len(x), -1) @ np.vstack([dx, dq])
