"""The residual of a reading that is known only to lie beyond a limit."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy import special

_SAFELY_INSIDE = -6.0  # deviations; further inside, the residual's square is below 2e-9


def censored_residual(beyond: ca.SX) -> ca.SX:
    """The root of -2 log Phi(-beyond), for a prediction `beyond` the limit by so many deviations.

    Its square is the reading's term in the likelihood of Tobin's censored regression. Pyomo has no error
    function, so the normal tail is written with a polynomial, which also keeps it finite far out.
    """
    beyond = ca.fmax(beyond, _SAFELY_INSIDE)
    distance = ca.if_else(beyond >= 0, beyond, -beyond)
    share = 1 / (1 + distance / 3)
    correction = ca.SX(0)
    for coefficient in reversed(_tail_polynomial()):
        correction = correction * share + coefficient
    log_tail = ca.log(share) + correction - distance**2 / 2
    return ca.sqrt(-2 * ca.if_else(beyond >= 0, log_tail, ca.log1p(-ca.exp(log_tail))))


@functools.cache
def _tail_polynomial() -> list[float]:
    """log(Phi(-x) exp(x²/2) / s) as a polynomial in s = 1/(1 + x/3), good to 1e-8 for every x >= 0."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda share: np.log(special.erfcx(3 * (1 / share - 1) / np.sqrt(2)) / 2 / share), 13, domain=[0, 1]
    )
    return np.real(series.convert(kind=np.polynomial.Polynomial).coef).tolist()
