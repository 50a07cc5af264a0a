"""What compiled loops compute with, as LLVM values: numbers, short vectors, arrays and records."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

INTEGER = ir.IntType(64)
REAL = ir.DoubleType()
TRUTH = ir.IntType(1)
# Vectors that fill a register. Arithmetic acts on each of their lanes, and a number counts as the same in all.
FOUR = ir.VectorType(REAL, 4)
EIGHT = ir.VectorType(REAL, 8)

_ARITHMETIC = {ast.Add: ("add", "fadd"), ast.Sub: ("sub", "fsub"), ast.Mult: ("mul", "fmul")}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_BY_LLVM = (
    "sqrt",
    "exp",
    "log",
    "pow",
    "sin",
    "cos",
    "floor",
    "ceil",
    "fabs",
    "copysign",
)  # the C library has the rest


@dataclass(frozen=True)
class ArrayValue:
    """Numbers in C order. An entry of `shape` is an LLVM value, or an int where it is known beforehand."""

    data: Any
    shape: tuple[Any, ...]


@dataclass(frozen=True)
class RecordValue:
    words: Any  # a pointer to its first field; each number takes one word of 64 bits
    kind: np.dtype[Any]


class Intrinsic:
    """A function that exists in compiled loops only. `emit` takes the IR builder and the arguments' values."""

    def __init__(self, emit: Callable[..., Any]) -> None:
        self.emit = emit

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError("this runs in compiled code only")


def constant(number: bool | int | float) -> Any:
    return ir.Constant(TRUTH if isinstance(number, bool) else INTEGER if isinstance(number, int) else REAL, number)


def converted(builder: Any, value: Any, kind: Any) -> Any:
    """As Python converts: any number has a truth, and a truth counts as 0 or 1. No fraction is ever cut off."""
    if value.type == kind:
        return value
    if is_vector(value.type):
        raise TypeError("a vector stands where a number or another kind of vector is needed")
    if is_vector(kind):
        return vector_of(builder, kind, [value] * kind.count)
    if kind == TRUTH:
        return compared(builder, ast.NotEq(), value, constant(0))
    if value.type == REAL:
        raise TypeError("a float stands where an integer is needed")
    whole = builder.zext(value, INTEGER) if value.type == TRUTH else value
    return whole if kind == INTEGER else builder.sitofp(whole, REAL)


def is_vector(kind: Any) -> bool:
    return isinstance(kind, ir.VectorType)


def vector_of(builder: Any, kind: Any, numbers: Sequence[Any]) -> Any:
    vector = ir.Constant(kind, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, converted(builder, number, REAL), constant(lane))
    return vector


def common_type(*values: Any) -> Any:
    return next(kind for kind in (EIGHT, FOUR, REAL, INTEGER, TRUTH) if any(value.type == kind for value in values))


def _alike(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    kind = common_type(a, b, constant(0))
    return converted(builder, a, kind), converted(builder, b, kind)


def compared(builder: Any, relation: ast.cmpop, a: Any, b: Any) -> Any:
    a, b = _alike(builder, a, b)
    mark = _RELATIONS[type(relation)]
    if a.type == INTEGER:
        return builder.icmp_signed(mark, a, b)
    return (builder.fcmp_unordered if mark == "!=" else builder.fcmp_ordered)(mark, a, b)


def calculated(builder: Any, operator: ast.operator, a: Any, b: Any) -> Any:
    """A division by zero gives infinity or NaN, as in NumPy."""
    if isinstance(operator, ast.Pow) and isinstance(b, ir.Constant) and b.constant == 2:
        return calculated(builder, ast.Mult(), a, a)
    if isinstance(operator, ast.Div):
        kind = common_type(a, b, constant(0.0))
        return builder.fdiv(converted(builder, a, kind), converted(builder, b, kind))
    if isinstance(operator, ast.FloorDiv):
        quotient = calculated(builder, ast.Div(), a, b)
        return builder.fptosi(_mathematical("floor")(builder, quotient), INTEGER)
    if isinstance(operator, ast.Mod):
        whole_times = calculated(builder, ast.Mult(), calculated(builder, ast.FloorDiv(), a, b), b)
        return calculated(builder, ast.Sub(), a, whole_times)
    a, b = _alike(builder, a, b)
    on_integers, on_reals = _ARITHMETIC[type(operator)]
    if is_vector(a.type):  # a product and a sum may become one instruction
        return getattr(builder, on_reals)(a, b, flags=["contract"])
    return getattr(builder, on_reals if a.type == REAL else on_integers)(a, b)


def _mathematical(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *arguments: Any) -> Any:
        kind, symbol = REAL, name
        if name in _BY_LLVM:
            kind = common_type(*arguments, constant(0.0))
            symbol = f"llvm.{name}.v{kind.count}f64" if is_vector(kind) else f"llvm.{name}.f64"
        signature = ir.FunctionType(kind, [kind] * len(arguments))
        function = builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol)
        return builder.call(function, [converted(builder, argument, kind) for argument in arguments])

    return emit


def _extreme(relation: ast.cmpop) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        a, b = _alike(builder, a, b)
        return builder.select(compared(builder, relation, b, a), b, a)

    return emit


def _where(builder: Any, truths: Any, a: Any, b: Any) -> Any:
    kind = ir.VectorType(REAL, truths.type.count)
    return builder.select(truths, converted(builder, a, kind), converted(builder, b, kind))


def length_of(array: ArrayValue, axis: int = 0) -> Any:
    length = array.shape[axis]
    return constant(length) if isinstance(length, int) else length


_OF_MATH = "sqrt exp log pow sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh log1p expm1 copysign"
# Python's own functions that compiled loops may call. NumPy's floor and ceiling give floats, which never overflow.
BUILT_IN: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _mathematical(name) for name in _OF_MATH.split()},
    np.floor: _mathematical("floor"),
    np.ceil: _mathematical("ceil"),
    np.where: _where,  # for a comparison of vectors
    abs: _mathematical("fabs"),
    min: _extreme(ast.Lt()),
    max: _extreme(ast.Gt()),
    len: lambda builder, array: length_of(array),
    math.isnan: lambda builder, a: builder.fcmp_unordered("uno", a, a),
}
