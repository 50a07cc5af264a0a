"""CasADi functions called on NumPy arrays, without CasADi's slow conversions."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array


class NumericFunction:
    """Takes flat arrays, and returns the nonzeros of each result as a flat array, column by column."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._thread = threading.local()  # functions are shared through caches, and buffers cannot be

    def __call__(self, *arguments: Any) -> list[Array]:
        if not hasattr(self._thread, "parts"):
            self._thread.parts = self._allocate()
        buffer, run, inputs, outputs = self._thread.parts
        for target, argument in zip(inputs, arguments, strict=False):
            target[:] = argument
        run()
        if buffer.ret():
            raise RuntimeError(f"{self.function.name()} failed")
        return [output.copy() for output in outputs]

    def _allocate(self) -> tuple[Any, Any, list[Array], list[Array]]:
        buffer, run = self.function.buffer()
        inputs = [np.zeros(self.function.nnz_in(index)) for index in range(self.function.n_in())]
        outputs = [np.zeros(self.function.nnz_out(index)) for index in range(self.function.n_out())]
        for index, array in enumerate(inputs):
            buffer.set_arg(index, array.data)
        for index, array in enumerate(outputs):
            buffer.set_res(index, array.data)
        return buffer, run, inputs, outputs


def numeric(arguments: list[ca.SX], results: list[ca.SX]) -> NumericFunction:
    return NumericFunction(ca.Function("numeric", arguments, results))


class Formulas:
    """Numbers and expressions of `symbols`, with their derivatives by those that are `free`.

    Only the expressions go through CasADi, so a list of mere numbers costs next to nothing.
    moving: the places of the expressions. rows, columns: the entry and the symbol of each derivative.
    """

    def __init__(self, entries: Sequence[Any], symbols: ca.SX, free: Array) -> None:
        is_moving = [isinstance(entry, ca.SX) and not entry.is_constant() for entry in entries]
        self._numbers = np.array(
            [0.0 if flag else float(entry) for entry, flag in zip(entries, is_moving, strict=True)]
        )
        self.moving = np.flatnonzero(is_moving)
        self.rows = self.columns = np.zeros(0, dtype=int)
        self._function: NumericFunction | None = None
        if len(self.moving):
            values = ca.vertcat(*compress(entries, is_moving))
            slopes = ca.SX(values.numel(), 0)
            if len(free):
                slopes = ca.jacobian(values, symbols if len(free) == symbols.numel() else symbols[free.tolist()])
                rows, columns = pattern(slopes)
                self.rows, self.columns = self.moving[rows], free[columns]
            self._function = numeric([symbols], [values, slopes])

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The entries' values, and the derivatives."""
        if self._function is None:
            return self._numbers, np.zeros(0)
        values = self._numbers.copy()
        values[self.moving], slopes = self._function(z)
        return values, slopes


def pattern(matrix: ca.SX) -> tuple[Array, Array]:
    """The rows and columns of a sparse matrix's nonzeros, in the order in which they are stored."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)
