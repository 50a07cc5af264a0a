"""Why an integration failed, from the steps that lead up to it."""

from __future__ import annotations

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.errors import IntegrationError
from pyomo_bio.model.system import System
from pyomo_bio.ode import radau

_TOLERANCE = 1e-4
_MOST_STEPS = 4000  # more than the integrator takes before it gives up
_AHEAD = 10.0 ** np.arange(-12, -3)  # fractions of the segment


def _cause(system: System, q: Array, x: Array, scale: Array) -> str:
    def rate_at(fraction: float, states: Array) -> Array:
        return np.asarray(system.segment_rate(fraction, states, q).full().ravel())

    steps = radau.steps(system, q[None], x[None], [np.array([0.0, 1.0])], scale, _TOLERANCE, _MOST_STEPS)
    fraction, x = (steps.fraction[-1], steps.states[-1, -1]) if len(steps.fraction) else (0.0, x)
    rate = rate_at(fraction, x)
    # No step is accepted that ends where a rate is not a number, so look a little further.
    for ahead in _AHEAD if np.isfinite(rate).all() and not steps.is_complete else ():
        beyond = rate_at(fraction + ahead, x + ahead * rate)
        if np.isnan(beyond).any():
            return _describe(system, q, fraction, x, beyond, scale)
    return _describe(system, q, fraction, x, rate, scale)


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
            with np.errstate(all="ignore"):
                self._message = f"{self._label} could not be integrated: {_cause(*self._segment)}"
        return self._message

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return IntegrationError, (str(self),)
