"""A CasADi function as a list of instructions, and the compiled loop that runs them on several points at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import casadi as ca
import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.native.pointers import view
from pyomo_bio.native.values import INTEGER
from pyomo_bio.native.vectors import Four, four_lanes, fours

LANES = 4  # the three stages of a step, and its start
# CasADi's names, in the order of our own numbers. Its numbers may change from one version to the next.
_NAMES = """DIV IF_ELSE_ZERO NOT LT LE EQ NE FMIN FMAX SIGN FABS SQRT EXP LOG POW TANH
    SIN COS TAN SINH COSH ASIN ACOS ATAN ASINH ACOSH ATANH FLOOR CEIL LOG1P EXPM1 COPYSIGN"""
DIV, KEEP_IF, NOT, LT, LE, EQ, NE, MIN, MAX, SIGN, ABS, SQRT, EXP, LOG, POW, TANH = range(16)
SIN, COS, TAN, SINH, COSH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH, FLOOR, CEIL, LOG1P, EXPM1, COPYSIGN = range(16, 32)
# first * second + third. It stands for sums, differences and products alike, so most instructions need no branch.
MULTIPLY_ADD = 32
_NUMBERS = {getattr(ca, f"OP_{name}"): number for number, name in enumerate(_NAMES.split())} | {
    ca.OP_CONSTPOW: POW,
    ca.OP_OR: MAX,
}
_PRODUCTS = {ca.OP_MUL, ca.OP_SQ, ca.OP_AND}  # the operands of AND are comparisons, so 0 or 1
_instructions_of = view(INTEGER, 1, 4)
_runs_of = view(INTEGER, 1, 3)


@dataclass(frozen=True, eq=False)
class Code:
    """Each value has a row of its own in `work`. The function's inputs come first, and then its leading results."""

    instructions: Array  # (count, 4): the rows of the target and of three operands
    runs: Array  # (count, 3): an operation, and the range of the instructions that have it
    work: Array  # (rows, lanes), with the constants in their rows
    result_rows: list[int]


def code_of(function: ca.Function, leading: int) -> Code:
    """For a function of one vector, whose first `leading` results are wanted in consecutive rows."""
    first_result = function.nnz_in(0)
    # By row, the longest chain of instructions that leads to it: without the multiply-adds, and with them.
    levels = [0] * (first_result + leading)
    depths = levels.copy()
    constants: dict[float, int] = {}
    instructions = []

    def new_row(level: int, depth: int) -> int:
        levels.append(level)
        depths.append(depth)
        return len(depths) - 1

    def constant(value: float) -> int:
        if value not in constants:
            constants[value] = new_row(0, 0)
        return constants[value]

    zero, one, minus_one = constant(0.0), constant(1.0), constant(-1.0)

    def computed(operation: int, first: int, second: int, third: int = zero) -> int:
        level = max(levels[first], levels[second], levels[third]) + (operation != MULTIPLY_ADD)
        depth = max(depths[first], depths[second], depths[third]) + 1
        instructions.append((level, operation, depth, new_row(level, depth), first, second, third))
        return len(depths) - 1

    def translated(operation: int, first: int, second: int) -> int:
        if operation in _PRODUCTS:
            return computed(MULTIPLY_ADD, first, second)
        if operation in (ca.OP_ADD, ca.OP_TWICE):
            return computed(MULTIPLY_ADD, first, one, second)
        if operation == ca.OP_SUB:
            return computed(MULTIPLY_ADD, second, minus_one, first)
        if operation == ca.OP_NEG:
            return computed(MULTIPLY_ADD, first, minus_one)
        if operation == ca.OP_INV:
            return computed(DIV, one, first)
        return computed(_NUMBERS[operation], first, second)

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
        else:
            held[writes[0]] = translated(operation, held[reads[0]], held[reads[-1]])
    instructions.sort()  # into a few long runs of one operation, within which the processor can overlap the work
    instructions += [(0, MULTIPLY_ADD, 0, first_result + i, result_rows[i], one, zero) for i in range(leading)]
    runs, start = [], 0
    for operation, run in groupby(instruction[1] for instruction in instructions):
        runs.append((operation, start, start := start + len(list(run))))
    work = np.zeros((len(depths), LANES))
    work[list(constants.values())] = np.array(list(constants))[:, None]
    return Code(np.array(instructions)[:, 3:].copy(), np.array(runs), work, result_rows)


def interpret(j: Any) -> None:
    """Run the instructions on all lanes. `j` is a record with the fields `runs`, `code` and `work`."""
    runs, code, work, numbers = _runs_of(j.runs), _instructions_of(j.code), fours(j.work), four_lanes(j.work)
    for run in range(len(runs)):
        operation, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        if operation == MULTIPLY_ADD:
            for k in range(start, stop):
                work[code[k, 0]] = work[code[k, 1]] * work[code[k, 2]] + work[code[k, 3]]
        elif operation == DIV:
            for k in range(start, stop):
                work[code[k, 0]] = work[code[k, 1]] / work[code[k, 2]]
        elif operation == KEEP_IF:
            for k in range(start, stop):
                work[code[k, 0]] = np.where(work[code[k, 1]] != 0, work[code[k, 2]], 0)
        elif operation <= SQRT:
            for k in range(start, stop):
                work[code[k, 0]] = _on_all_lanes(operation, work[code[k, 1]], work[code[k, 2]])
        else:
            for k in range(start, stop):
                for lane in range(LANES):
                    first, second = numbers[code[k, 1], lane], numbers[code[k, 2], lane]
                    numbers[code[k, 0], lane] = _on_one_lane(operation, first, second)


def _on_all_lanes(operation: int, a: Four, b: Four) -> Four:
    if operation == NOT:
        return np.where(a == 0, 1, 0)
    if operation == LT:
        return np.where(a < b, 1, 0)
    if operation == LE:
        return np.where(a <= b, 1, 0)
    if operation == EQ:
        return np.where(a == b, 1, 0)
    if operation == NE:
        return np.where(a != b, 1, 0)
    if operation == MIN:
        return min(a, b)
    if operation == MAX:
        return max(a, b)
    if operation == SIGN:
        return np.where(a > 0, 1, np.where(a < 0, -1, a))
    if operation == ABS:
        return abs(a)
    return math.sqrt(a)


def _on_one_lane(operation: int, a: float, b: float) -> float:
    if operation == POW:
        return math.pow(a, b)
    if operation == FLOOR:
        return np.floor(a)
    if operation == CEIL:
        return np.ceil(a)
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
