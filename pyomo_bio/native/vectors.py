"""Vectors of four or eight numbers in compiled loops, which compute with all their lanes in one instruction.

LLVM leaves a plain loop scalar where two rows may overlap, which makes the integrator several times as slow.
Arithmetic, `abs`, `min`, `max`, `math.sqrt` and `np.where` act on each lane, and `vector[lane]` reads one.
"""

from __future__ import annotations

from typing import Any

from pyomo_bio.native.pointers import view
from pyomo_bio.native.values import EIGHT, FOUR, REAL, Intrinsic, vector_of

Four = Any  # as an annotation, it tells the compiler what a function returns

four = Intrinsic(lambda builder, *numbers: vector_of(builder, FOUR, numbers))
eight_times = Intrinsic(lambda builder, number: vector_of(builder, EIGHT, [number] * EIGHT.count))

# A record's field whose last axis has the lanes, as an array of vectors with one axis less.
fours = view(FOUR, 1)
four_matrix = view(FOUR, 2)
eights = view(EIGHT, 1)
eight_matrix = view(EIGHT, 2)
# The same fields as numbers, where one lane is written, or is used for all lanes of another vector.
four_lanes = view(REAL, 1, FOUR.count)
four_matrix_lanes = view(REAL, 2, FOUR.count)
