"""Arithmetic on rows of arrays with vector instructions, for Numba.

Numba's own loops stay scalar where two rows may overlap, which made the integrator four times as slow.
Every array is two-dimensional, in C order, of float64. No index is checked.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from pyomo_bio.arrays import Array

LANES = 4  # the three stages of a step, and its start
BLOCK = 8  # numbers in the widest register; rows for `add_multiple` are padded to a multiple of this

_WHOLE = ir.IntType(64)


@register_jitable
def padded(rows: int, columns: int) -> Array:
    """Zeros, in rows of whole blocks. Each block lies within one cache line, which halves the time to store it."""
    length = (columns + BLOCK - 1) // BLOCK * BLOCK
    room = np.zeros(rows * length + BLOCK)
    skipped = -(np.int64(room.ctypes.data) // room.itemsize) % BLOCK
    return room[skipped : skipped + rows * length].reshape((rows, length))


def _as_vectors(context: Any, builder: Any, kind: Any, array: Any, size: int) -> tuple[Any, Any]:
    """An array's data as a pointer to vectors of that size, and the length of its rows."""
    parts = context.make_array(kind)(context, builder, array)
    vectors = builder.bitcast(parts.data, ir.VectorType(ir.DoubleType(), size).as_pointer())
    return vectors, builder.extract_value(parts.shape, 1)


def _on_lanes(operation: str) -> Any:
    """A function (work, target, first, second) that applies an LLVM operation to rows of LANES numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows, _ = _as_vectors(context, builder, signature.args[0], arguments[0], LANES)
        target, first, second = (builder.gep(rows, [index]) for index in arguments[1:])
        result = getattr(builder, operation)(builder.load(first, align=8), builder.load(second, align=8))
        builder.store(result, target, align=8)

    def typed(typing: Any, work: Any, target: Any, first: Any, second: Any) -> Any:
        return types.void(work, types.int64, types.int64, types.int64), generate

    typed.__name__ = f"{operation}_lanes"
    return intrinsic(typed)


multiply = _on_lanes("fmul")
add = _on_lanes("fadd")
subtract = _on_lanes("fsub")
divide = _on_lanes("fdiv")


@intrinsic
def add_multiple(
    typing: Any, target: Any, row: Any, factor: Any, source: Any, source_row: Any, start: Any, stop: Any
) -> Any:
    """target[row, start:stop] += factor * source[source_row, start:stop], widened to whole blocks."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, row, factor, source, source_row, start, stop = arguments
        block = _WHOLE(BLOCK)

        def first_block(kind: Any, array: Any, index: Any) -> Any:
            blocks, length = _as_vectors(context, builder, kind, array, BLOCK)
            return builder.gep(blocks, [builder.mul(index, builder.udiv(length, block))])

        written = first_block(signature.args[0], target, row)
        read = first_block(signature.args[3], source, source_row)
        factors = ir.Constant(ir.VectorType(ir.DoubleType(), BLOCK), ir.Undefined)
        for lane in range(BLOCK):
            factors = builder.insert_element(factors, factor, _WHOLE(lane))
        first = builder.udiv(start, block)
        last = builder.udiv(builder.add(stop, _WHOLE(BLOCK - 1)), block)
        with cgutils.for_range(builder, last, first) as loop:
            place = builder.gep(written, [loop.index])
            change = builder.fmul(factors, builder.load(builder.gep(read, [loop.index]), align=8))
            builder.store(builder.fadd(builder.load(place, align=8), change), place, align=8)

    whole = types.int64
    return types.void(target, whole, types.float64, source, whole, whole, whole), generate
