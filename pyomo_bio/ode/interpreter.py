"""A CasADi function as a list of instructions, and the compiled loop that runs them on several points at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.native.pointers import view
from pyomo_bio.native.values import INTEGER
from pyomo_bio.ode import simd
from pyomo_bio.ode.simd import LANES, lanes_of

# CasADi's names, in the order of our own numbers. Its numbers may change from one version to the next.
_NAMES = """MUL ADD SUB DIV IF_ELSE_ZERO NOT LT LE EQ NE FMIN FMAX SIGN FABS SQRT EXP LOG POW TANH
    SIN COS TAN SINH COSH ASIN ACOS ATAN ASINH ACOSH ATANH FLOOR CEIL LOG1P EXPM1 COPYSIGN"""
MUL, ADD, SUB, DIV, KEEP_IF, NOT, LT, LE, EQ, NE, MIN, MAX, SIGN, ABS, SQRT, EXP, LOG, POW, TANH = range(19)
SIN, COS, TAN, SINH, COSH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH, FLOOR, CEIL, LOG1P, EXPM1, COPYSIGN = range(19, 35)
_NUMBERS = {getattr(ca, f"OP_{name}"): number for number, name in enumerate(_NAMES.split())} | {
    ca.OP_CONSTPOW: POW,
    ca.OP_SQ: MUL,
    ca.OP_TWICE: ADD,
    ca.OP_AND: MUL,  # the operands are comparisons, so 0 or 1
    ca.OP_OR: MAX,
}
_instructions_of = view(INTEGER, 1, 4)


@dataclass(frozen=True, eq=False)
class Code:
    """Each value has a row of its own in `work`. The function's inputs come first, and then its leading results."""

    instructions: Array  # (count, 4): the operation, and the rows of its target and its two operands
    work: Array  # (rows, lanes), with the constants in their rows
    result_rows: list[int]


def code_of(function: ca.Function, leading: int) -> Code:
    """For a function of one vector, whose first `leading` results are wanted in consecutive rows."""
    first_result = function.nnz_in(0)
    depths = [0] * (first_result + leading)  # by row: the longest chain of instructions that leads to it
    constants: dict[float, int] = {}
    instructions = []

    def constant(value: float) -> int:
        if value not in constants:
            constants[value] = len(depths)
            depths.append(0)
        return constants[value]

    def computed(operation: int, first: int, second: int) -> int:
        instructions.append((operation, len(depths), first, second))
        depths.append(1 + max(depths[first], depths[second]))
        return len(depths) - 1

    held: dict[int, int] = {}  # the row that has the present value of each of CasADi's slots
    result_rows = []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_CONST:
            held[writes[0]] = constant(function.instruction_constant(index))
        elif operation == ca.OP_INPUT:
            held[writes[0]] = reads[1]
        elif operation == ca.OP_OUTPUT:
            result_rows.append(held[reads[0]])
        elif operation == ca.OP_INV:
            held[writes[0]] = computed(DIV, constant(1.0), held[reads[0]])
        elif operation == ca.OP_NEG:
            held[writes[0]] = computed(MUL, constant(-1.0), held[reads[0]])
        else:
            held[writes[0]] = computed(_NUMBERS[operation], held[reads[0]], held[reads[-1]])
    # In runs of one operation the processor foresees the interpreter's branches, which makes it three times as fast.
    instructions.sort(key=lambda instruction: (depths[instruction[1]], instruction[0]))
    instructions += [(MUL, first_result + i, result_rows[i], constant(1.0)) for i in range(leading)]
    work = np.zeros((len(depths), LANES))
    work[list(constants.values())] = np.array(list(constants))[:, None]
    return Code(np.array(instructions, dtype=np.int64), work, result_rows)


def interpret(instructions: Any, rows: Any) -> None:
    """Run the instructions on all lanes. Both are fields of a record."""
    code, work = _instructions_of(instructions), lanes_of(rows)
    for index in range(len(code)):
        operation, target, first, second = code[index, 0], code[index, 1], code[index, 2], code[index, 3]
        if operation == MUL:
            simd.multiply(work, target, first, second)
        elif operation == ADD:
            simd.add(work, target, first, second)
        elif operation == SUB:
            simd.subtract(work, target, first, second)
        elif operation == DIV:
            simd.divide(work, target, first, second)
        elif operation == KEEP_IF:
            for lane in range(LANES):
                work[target, lane] = work[second, lane] if work[first, lane] != 0 else 0.0
        else:
            for lane in range(LANES):
                work[target, lane] = _rarer(operation, work[first, lane], work[second, lane])


def _rarer(operation: int, a: float, b: float) -> float:
    if operation == NOT:
        return a == 0
    if operation == LT:
        return a < b
    if operation == LE:
        return a <= b
    if operation == EQ:
        return a == b
    if operation == NE:
        return a != b
    if operation == MIN:
        return min(a, b)
    if operation == MAX:
        return max(a, b)
    if operation == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if operation == ABS:
        return abs(a)
    if operation == POW:
        return math.pow(a, b)
    if operation == FLOOR:
        return np.floor(a)
    if operation == CEIL:
        return np.ceil(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ACOS:
        return math.acos(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ASINH:
        return math.asinh(a)
    if operation == ACOSH:
        return math.acosh(a)
    if operation == ATANH:
        return math.atanh(a)
    if operation == LOG1P:
        return math.log1p(a)
    if operation == EXPM1:
        return math.expm1(a)
    return math.copysign(a, b)
