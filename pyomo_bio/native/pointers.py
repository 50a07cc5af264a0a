"""How compiled loops read records, and call other machine code."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir

from pyomo_bio.native.records import LANES
from pyomo_bio.native.values import INTEGER, REAL, ArrayValue, Intrinsic, RecordValue, constant


def record_at(kind: np.dtype[Any]) -> Intrinsic:
    """A function that gives the record of this type at an address."""
    return Intrinsic(lambda builder, address: RecordValue(builder.inttoptr(address, INTEGER.as_pointer()), kind))


@Intrinsic
def call(builder: Any, kernel: Any, work: Any) -> None:
    """Run the kernel at one address on the rows of lanes at another."""
    signature = ir.FunctionType(ir.VoidType(), [REAL.as_pointer()])
    builder.call(builder.inttoptr(kernel, signature.as_pointer()), [builder.inttoptr(work, REAL.as_pointer())])


def view(element: Any, stored: int, *more_axes: int) -> Intrinsic:
    """A function that gives a record's field as an array, whose first `stored` axes have the field's sizes."""

    def emit(builder: Any, field: RecordValue) -> ArrayValue:
        words = [builder.load(builder.gep(field.words, [constant(index)])) for index in range(1 + stored)]
        for word in words:  # only Python changes where an array lies
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return ArrayValue(builder.inttoptr(words[0], element.as_pointer()), (*words[1:], *more_axes))

    return Intrinsic(emit)


floats, integers = view(REAL, 1), view(INTEGER, 1)
matrix, integer_matrix = view(REAL, 2), view(INTEGER, 2)
rows, integer_rows = view(REAL, 1, LANES), view(INTEGER, 1, LANES)
pages, integer_pages = view(REAL, 2, LANES), view(INTEGER, 2, LANES)
