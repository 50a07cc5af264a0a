"""A second integrator, SciPy's Radau, whose steps can be seen: it gives the mesh and explains failures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.integrate import Radau

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.system import System
from pyomo_bio.numeric import numeric

MAX_STEPS = 3000


def steps(
    system: System, q: Array, x: Array, scale: Array, stops: Sequence[float], tolerance: float
) -> Iterator[Radau]:
    """Step across a segment from fraction `stops[0]`, landing on each later one. Yields after every step."""
    if "stepper" not in system.cache:
        arguments = system.segment_rate.sx_in()
        rates = system.segment_rate(*arguments)
        slopes = ca.densify(ca.jacobian(rates, arguments[1]).T)
        system.cache["stepper"] = numeric(arguments, [rates]), numeric(arguments, [slopes])
    rate, jacobian = system.cache["stepper"]

    def failure(fraction: float, x: Array) -> IntegrationError:
        return IntegrationError(_describe(system, q, fraction, x, rate(fraction, x, q)[0], scale))

    taken, step = 0, 1.0
    for start, stop in pairwise(stops):
        if not np.isfinite([x, rate(start, x, q)[0]]).all():
            raise failure(start, x)
        solver = Radau(
            lambda fraction, y: rate(fraction, y, q)[0],
            start,
            x,
            stop,
            jac=lambda fraction, y: np.nan_to_num(jacobian(fraction, y, q)[0]).reshape(len(y), -1),
            rtol=tolerance,
            atol=tolerance * 1e-3 * scale,
            first_step=min(step, stop - start),
        )
        while solver.status == "running":
            taken += 1
            try:
                with np.errstate(all="ignore"):
                    solver.step()
            except ValueError:  # SciPy refuses to factor a matrix that has overflowed
                raise failure(solver.t, solver.y) from None
            if solver.status == "failed" or taken > MAX_STEPS or not np.isfinite(solver.f).all():
                raise failure(solver.t, solver.y)
            yield solver
        x, step = solver.y, 2 * solver.h_abs


def _describe(system: System, q: Array, fraction: float, x: Array, rate: Array, scale: Array) -> str:
    time = q[0] + fraction * q[1]
    broken = ~np.isfinite(x) if not np.isfinite(x).all() else ~np.isfinite(rate)
    if broken.any():
        index = int(np.argmax(broken))
        return (
            f"at t = {time:.6g} the state {system.states[index]!r} or its rate is not a number; look for a "
            "division by zero, or a root or logarithm of a negative value"
        )
    index = int(np.argmax(np.abs(rate) / np.maximum(np.abs(x), 1e-6 * scale)))
    return (
        f"at t = {time:.6g} the state {system.states[index]!r} is {x[index]:.4g} and changes at "
        f"{rate[index] / q[1]:.4g} per unit of time, and the integrator cannot go on; check its rate for a runaway, "
        "a division by zero or a condition that switches back and forth, and try other starting values"
    )


class SegmentFailure(IntegrationError):
    """CVODES gave up on a segment. Finding out why takes long, so it waits until the message is read."""

    def __init__(self, label: str, system: System, q: Array, x: Array, scale: Array) -> None:
        super().__init__()
        self._label, self._segment = label, (system, q, x, scale)
        self._message = ""

    def __str__(self) -> str:
        if not self._message:
            system, q, x, scale = self._segment
            try:
                *_, last = steps(system, q, x, scale, (0.0, 1.0), 1e-4)
                cause = _describe(system, q, 1.0, last.y, last.f, scale)
            except IntegrationError as error:
                cause = str(error)
            self._message = f"{self._label} could not be integrated: {cause}"
        return self._message

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return IntegrationError, (str(self),)
