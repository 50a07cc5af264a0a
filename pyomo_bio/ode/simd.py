"""Arithmetic on rows of arrays with vector instructions, for compiled loops.

LLVM leaves a loop scalar where two rows may overlap, which makes the integrator four times as slow.
Every array is two-dimensional, in C order, of float64. No index is checked.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from pyomo_bio.arrays import Array
from pyomo_bio.native import records
from pyomo_bio.native.pointers import view
from pyomo_bio.native.values import REAL, ArrayValue, Intrinsic, constant, length_of

LANES = 4  # the three stages of a step, and its start
BLOCK = records.LANES  # rows for `add_multiple` are padded to a multiple of this
lanes_of = view(REAL, 1, LANES)


def padded(rows: int, columns: int) -> Array:
    """Zeros, in rows of whole blocks. Each block lies within one cache line, which halves the time to store it."""
    blocks = -(-columns // BLOCK)
    return records.lanes(rows, blocks).reshape(rows, blocks * BLOCK)


def _vector_at(builder: Any, array: ArrayValue, row: Any, column: Any, size: int) -> Any:
    place = builder.add(builder.mul(row, length_of(array, 1)), column)
    return builder.bitcast(builder.gep(array.data, [place]), ir.VectorType(REAL, size).as_pointer())


def _on_lanes(operation: str) -> Intrinsic:
    """A function (work, target, first, second) that applies an LLVM operation to rows of LANES numbers."""

    def emit(builder: Any, work: ArrayValue, *rows: Any) -> None:
        target, first, second = (_vector_at(builder, work, row, constant(0), LANES) for row in rows)
        result = getattr(builder, operation)(builder.load(first, align=8), builder.load(second, align=8))
        builder.store(result, target, align=8)

    return Intrinsic(emit)


multiply = _on_lanes("fmul")
add = _on_lanes("fadd")
subtract = _on_lanes("fsub")
divide = _on_lanes("fdiv")


@Intrinsic
def _add_block(builder: Any, target: Any, row: Any, factor: Any, source: Any, source_row: Any, column: Any) -> None:
    factors = ir.Constant(ir.VectorType(REAL, BLOCK), ir.Undefined)
    for lane in range(BLOCK):
        factors = builder.insert_element(factors, factor, constant(lane))
    place = _vector_at(builder, target, row, column, BLOCK)
    change = builder.fmul(factors, builder.load(_vector_at(builder, source, source_row, column, BLOCK), align=8))
    builder.store(builder.fadd(builder.load(place, align=8), change), place, align=8)


@Intrinsic
def _block_start(builder: Any, column: Any) -> Any:
    return builder.and_(column, constant(-BLOCK))


def add_multiple(target: Array, row: int, factor: float, source: Array, source_row: int, start: int, stop: int) -> None:
    """target[row, start:stop] += factor * source[source_row, start:stop], widened to whole blocks."""
    for column in range(_block_start(start), stop, BLOCK):
        _add_block(target, row, factor, source, source_row, column)
