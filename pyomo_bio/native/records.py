"""The records through which Python hands arrays and numbers to compiled code."""

from __future__ import annotations

import ctypes
import functools
import math
from typing import Any

import numpy as np

from pyomo_bio.arrays import Array

LANES = 8  # numbers in the widest register, and so the batches that are integrated side by side
_ARRAY = np.dtype([("address", np.int64), ("length", np.int64), ("width", np.int64)])


def layout(arrays: str, integers: str, numbers: str = "") -> np.dtype[Any]:
    """The type of a record, from the names of its fields."""
    groups = ((arrays, _ARRAY), (integers, np.int64), (numbers, np.float64))
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


class Record:
    """One record. It keeps the arrays that it points to alive; they hold 64-bit floats or integers."""

    def __init__(self, kind: np.dtype[Any], **fields: Any) -> None:
        # NumPy's own records take twenty times as long to set as these views of plain memory.
        memory = bytearray(kind.itemsize)
        self._integers = memoryview(memory).cast("q")
        self._reals = memoryview(memory).cast("d")
        self._places = _places(kind)
        self._arrays: dict[str, Array] = {}
        self.address = _address(memory)
        for name, value in fields.items():
            self[name] = value

    def __getitem__(self, name: str) -> Any:
        if name in self._arrays:
            return self._arrays[name]
        index, is_real = self._places[name]
        return self._reals[index] if is_real else self._integers[index]

    def __setitem__(self, name: str, value: Any) -> None:
        index, is_real = self._places[name]
        words = self._integers
        if is_real:
            self._reals[index] = value
        elif not isinstance(value, np.ndarray):
            words[index] = int(value)
        elif value is not self._arrays.get(name):
            array = self._arrays[name] = np.ascontiguousarray(value, float if value.dtype.kind == "f" else np.int64)
            words[index] = _address(array) if array.size and array.flags.writeable else array.ctypes.data
            words[index + 1], words[index + 2] = (*array.shape, 1)[:2]


@functools.cache
def _places(kind: np.dtype[Any]) -> dict[str, tuple[int, bool]]:
    """Each field's first word, and whether it holds a float."""
    return {name: (field[1] // 8, field[0] == np.float64) for name, field in (kind.fields or {}).items()}


def _address(memory: Any) -> int:
    """Of writable memory. It takes a fifth of the time of NumPy's `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def lanes(*shape: int, dtype: type = float) -> Array:
    """Zeros with one more axis, for the lanes. Each row of lanes fills one line of the processor's cache."""
    size = math.prod(shape) * LANES
    memory: Array = np.zeros(size + LANES, np.float64 if dtype is float else np.int64)
    first = -_address(memory) % 64 // 8
    return memory[first : first + size].reshape(*shape, LANES)
