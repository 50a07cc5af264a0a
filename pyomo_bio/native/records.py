"""The records through which Python hands arrays and numbers to compiled code."""

from __future__ import annotations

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
        words = np.zeros(kind.itemsize // 8, np.int64)  # NumPy's own records take ten times as long to set
        views = {np.dtype(np.float64): words.view(np.float64)}
        self._places = {
            name: (views.get(field[0], words), field[1] // 8) for name, field in (kind.fields or {}).items()
        }
        self._arrays: dict[str, Array] = {}
        self.address = words.ctypes.data
        for name, value in fields.items():
            self[name] = value

    def __getitem__(self, name: str) -> Any:
        words, index = self._places[name]
        return self._arrays[name] if name in self._arrays else words[index]

    def __setitem__(self, name: str, value: Any) -> None:
        words, index = self._places[name]
        if isinstance(value, np.ndarray):
            array = self._arrays[name] = np.ascontiguousarray(value, float if value.dtype.kind == "f" else np.int64)
            words[index + 1], words[index + 2] = (*array.shape, 1)[:2]
            value = array.ctypes.data
        words[index] = value


def lanes(*shape: int, dtype: type = float) -> Array:
    """Zeros with one more axis, for the lanes. Each row of lanes fills one line of the processor's cache."""
    size = math.prod(shape) * LANES
    memory: Array = np.zeros(size + LANES, np.float64 if dtype is float else np.int64)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(*shape, LANES)
