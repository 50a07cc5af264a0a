"""Polynomials that are orthonormal under a standard distribution, from their three-term recurrences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from pyomo_bio.arrays import Array


@dataclass(frozen=True)
class Family:
    """A basis and its variable.

    "hermite": standard normal. "laguerre": gamma of shape `a`. "jacobi": beta(`a`, `b`) stretched over [-1, 1].
    """

    kind: str
    a: float = 1.0
    b: float = 1.0

    def values(self, x: Array, order: int) -> Array:
        """The polynomials of degree 0 to `order` at `x`, as (points, degrees)."""
        centres, links = self._recurrence(order + 1)
        table = np.ones((order + 1, len(x)))
        for n in range(order):
            below = links[n - 1] * table[n - 1] if n else 0.0
            table[n + 1] = ((x - centres[n]) * table[n] - below) / links[n]
        return table.T

    def gauss(self, order: int) -> tuple[Array, Array]:
        """The `order` + 1 Gauss nodes, and their weights, which sum to 1."""
        nodes = linalg.eigvalsh_tridiagonal(*self._recurrence(order + 1))
        return nodes, 1 / np.sum(self.values(nodes, order) ** 2, axis=1)

    def to_normal(self, x: Array) -> Array:
        """The standard normal values of the same probability."""
        if self.kind == "hermite":
            return x
        if self.kind == "laguerre":
            below, above = special.gammainc(self.a, x), special.gammaincc(self.a, x)
        else:
            below, above = special.betainc(self.a, self.b, (1 + x) / 2), special.betainc(self.b, self.a, (1 - x) / 2)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def from_normal(self, z: Array) -> Array:
        if self.kind == "hermite":
            return z
        if self.kind == "laguerre":
            return np.asarray(special.gammainccinv(self.a, special.ndtr(-z)))
        return np.asarray(2 * special.betaincinv(self.a, self.b, special.ndtr(z)) - 1)

    def _recurrence(self, size: int) -> tuple[Array, Array]:
        """The diagonal and the off-diagonal of the Jacobi matrix."""
        n = np.arange(1.0, size)
        if self.kind == "hermite":
            return np.zeros(size), np.sqrt(n)
        if self.kind == "laguerre":
            return 2 * np.arange(size) + self.a, np.sqrt(n * (n + self.a - 1))
        a, b = self.a, self.b
        s = 2 * n + a + b - 2
        centres = np.concatenate([[(a - b) / (a + b)], (a - b) * (a + b - 2) / (s * (s + 2))])
        ratio = np.ones(size - 1)  # its first entry is 1 also where a + b = 1 makes it 0/0
        ratio[1:] = (n[1:] + a + b - 2) / (s[1:] - 1)
        return centres, np.sqrt(4 * n * (n + a - 1) * (n + b - 1) * ratio / (s**2 * (s + 1)))


HERMITE = Family("hermite")
LEGENDRE = Family("jacobi")


def basis(families: list[Family], degrees: Array, points: Array) -> Array:
    """Products of the families' polynomials as (points, terms). `degrees` is (terms, variables)."""
    table = np.ones((len(points), len(degrees)))
    for axis, family in enumerate(families):
        table *= family.values(points[:, axis], int(degrees[:, axis].max()))[:, degrees[:, axis]]
    return table
