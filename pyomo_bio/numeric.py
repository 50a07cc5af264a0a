"""CasADi functions called on NumPy arrays, without CasADi's slow conversions."""

from __future__ import annotations

import threading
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


def pattern(matrix: ca.SX) -> tuple[Array, Array]:
    """The rows and columns of a sparse matrix's nonzeros, in the order in which they are stored."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)
