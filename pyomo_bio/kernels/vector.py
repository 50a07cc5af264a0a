"""CasADi expressions as LLVM code in which every number is a vector of lanes.

The code is written from CasADi's list of instructions, so it holds operations and numbers only, and no user's text.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from pyomo_bio.errors import InputError
from pyomo_bio.native.records import LANES

MAX_INSTRUCTIONS = 60_000  # in one library
_REAL, _WHOLE, _TRUTH = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))
_LN2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)  # in two parts; the first has many trailing zeros
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits

Assignments = Sequence[tuple[ca.SX, Any]]  # pairs of rows and their new values, which all see the old values


class TooLarge(InputError):
    """The model has too many operations to be compiled."""


def rough_inverse_eighth_root(value: ca.SX) -> ca.SX:
    """Within 4%, in a twentieth of the time. CasADi has no such operation, so it borrows one that no model can use."""
    return ca.SX.unary(ca.OP_ERFINV, value)


class Workspace:
    """Rows of lanes in one array. Each row is known by a CasADi symbol."""

    def __init__(self) -> None:
        self.size = 0
        self.slices: dict[str, slice] = {}
        self._firsts: list[int] = []
        self._rows: dict[int, int] = {}
        self._symbols: list[ca.SX] = []  # held, so that their hashes stay their own

    def add(self, name: str, count: int = 1) -> ca.SX:
        symbols = ca.SX.sym(name, count)
        self._firsts.append(self.size)
        self._symbols.append(symbols)
        self.slices[name] = slice(self.size, self.size + count)
        self.size += count
        return symbols

    def rows_of(self, symbols: Sequence[ca.SX]) -> list[int]:
        if len(self._rows) < self.size:  # only now, since code that is in the cache never asks
            for first, group in zip(self._firsts, self._symbols, strict=True):
                self._rows |= {item.element_hash(): row for row, item in enumerate(ca.vertsplit(group), first)}
        return [self._rows[symbol.element_hash()] for symbol in symbols]


def _number(value: float) -> str:
    bits = struct.pack(">d", value).hex()
    return "<" + ", ".join([f"double 0x{bits}"] * LANES) + ">"


def _integer(value: int) -> str:
    return "<" + ", ".join([f"i64 {value}"] * LANES) + ">"


class _Body:
    """The instructions of one function. A value is its name in the code, or a Python float."""

    def __init__(self, declarations: set[str]) -> None:
        self.lines: list[str] = []
        self._declarations = declarations
        # CasADi writes conditions with numbers. Knowing their truths turns each back into one instruction.
        self._truths: dict[str, str] = {}  # of the values that are 1 or 0
        self._opposites: dict[str, str] = {}  # of truths
        self._kept: dict[str, tuple[str, Any]] = {}  # of the values that are zero unless a truth holds

    def emit(self, text: str, *operands: Any) -> str:
        name = f"%v{len(self.lines)}"
        names = [item if isinstance(item, str) else _number(item) for item in operands]
        self.lines.append(f"{name} = {text.format(*names, R=_REAL, W=_WHOLE, T=_TRUTH)}")
        return name

    def place(self, row: int) -> str:
        return self.emit(
            "bitcast double* {} to {R}*", self.emit(f"getelementptr double, double* %w, i64 {row * LANES}")
        )

    def load(self, row: int) -> str:
        return self.emit("load {R}, {R}* {}, align 8", self.place(row))

    def store(self, row: int, value: Any) -> None:
        place = self.place(row)
        self.lines.append(
            f"store {_REAL} {value if isinstance(value, str) else _number(value)}, {_REAL}* {place}, align 8"
        )

    def add(self, a: Any, b: Any) -> str:
        if a in self._kept and b in self._kept and self._opposites.get(self._kept[a][0]) == self._kept[b][0]:
            return self.choose(*self._kept[a], self._kept[b][1])
        return self.emit("fadd contract {R} {}, {}", a, b)

    def subtract(self, a: Any, b: Any) -> str:
        return self.emit("fsub contract {R} {}, {}", a, b)

    def multiply(self, a: Any, b: Any) -> str:
        return self.emit("fmul contract {R} {}, {}", a, b)

    def divide(self, a: Any, b: Any) -> str:
        if isinstance(b, float) and b:
            return self.multiply(a, 1 / b)
        return self.emit("fdiv {R} {}, {}", a, b)

    def test(self, a: Any, relation: str, b: Any) -> str:
        return self.emit(f"fcmp {relation} {{R}} {{}}, {{}}", a, b)

    def choose(self, truth: str, a: Any, b: Any) -> str:
        return self.emit("select {T} {}, {R} {}, {R} {}", truth, a, b)

    def flag(self, a: Any, relation: str, b: Any) -> str:
        return self._as_number(self.test(a, relation, b))

    def negation(self, a: Any) -> str:
        truth = self._truth_of(a)
        opposite = self.emit(f"xor {{T}} {{}}, <{', '.join(['i1 true'] * LANES)}>", truth)
        self._opposites |= {truth: opposite, opposite: truth}
        return self._as_number(opposite)

    def logic(self, name: str, a: Any, b: Any) -> str:
        return self._as_number(self.emit(f"{name} {{T}} {{}}, {{}}", self._truth_of(a), self._truth_of(b)))

    def keep_if(self, condition: Any, a: Any) -> str:
        truth = self._truth_of(condition)
        result = self.choose(truth, a, 0.0)
        self._kept[result] = truth, a
        return result

    def _as_number(self, truth: str) -> str:
        number = self.choose(truth, 1.0, 0.0)
        self._truths[number] = truth
        return number

    def _truth_of(self, a: Any) -> str:
        if a not in self._truths:
            self._truths[a] = self.test(a, "une", 0.0)
        return self._truths[a]

    def intrinsic(self, name: str, *operands: Any) -> str:
        function = f"@llvm.{name}.v{LANES}f64"
        self._declarations.add(f"declare {_REAL} {function}({', '.join([_REAL] * len(operands))})")
        return self.emit(f"call {{R}} {function}({', '.join(['{R} {}'] * len(operands))})", *operands)

    def lane_by_lane(self, name: str, a: Any) -> str:
        """A function of the C library, for those that process models seldom use."""
        self._declarations.add(f"declare double @{name}(double)")
        result = "undef"
        for lane in range(LANES):
            value = self.emit(
                f"call double @{name}(double {{}})", self.emit(f"extractelement {{R}} {{}}, i32 {lane}", a)
            )
            result = self.emit(f"insertelement {{R}} {{}}, double {{}}, i32 {lane}", result, value)
        return result

    def bits(self, a: Any, *operations: tuple[str, int]) -> str:
        """Integer operations on the bits of a number."""
        whole = self.emit("bitcast {R} {} to {W}", a)
        for name, operand in operations:
            whole = self.emit(f"{name} {{W}} {{}}, {{}}", whole, _integer(operand))
        return self.emit("bitcast {W} {} to {R}", whole)

    def polynomial(self, x: str, coefficients: Sequence[Any]) -> str:
        """By Estrin's scheme, whose chain of dependent operations is short."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = [self.add(low, self.multiply(high, x)) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, x = pairs + terms[2 * len(pairs) :], self.multiply(x, x)
        return str(terms[0])

    def exp(self, a: Any) -> str:
        """Results below 1e-307 become zero, and those above 1e308 infinite."""
        rounded = self.add(self.multiply(a, 1 / math.log(2)), _ROUNDER)
        twos, rest = self.subtract(rounded, _ROUNDER), a
        for part in _LN2:
            rest = self.subtract(rest, self.multiply(twos, part))
        series = self.polynomial(rest, [1 / math.factorial(k) for k in range(13)])
        value = self.multiply(series, self.bits(rounded, ("add", 1023), ("shl", 52)))
        return self.choose(self.test(a, "olt", -708.0), 0.0, self.choose(self.test(a, "ogt", 709.4), math.inf, value))

    def log(self, a: Any) -> str:
        tiny = self.test(a, "olt", 1e-300)
        normal = self.choose(tiny, self.multiply(a, 2.0**100), a)
        root = 0x3FE6A09E667F3BCD  # the bits of the root of 1/2; the mantissa is taken from there to its double
        shifted = self.bits(normal, ("add", 0x3FF0000000000000 - root))
        mantissa = self.bits(shifted, ("and", 2**52 - 1), ("add", root))
        twos = self.bits(shifted, ("lshr", 52), ("or", 0x4330000000000000))
        twos = self.subtract(twos, self.choose(tiny, 2.0**52 + 1123, 2.0**52 + 1023))
        s = self.divide(self.subtract(mantissa, 1.0), self.add(mantissa, 1.0))
        series = self.multiply(s, self.polynomial(self.multiply(s, s), [2 / (2 * k + 1) for k in range(10)]))
        value = self.add(self.multiply(twos, math.log(2)), series)
        value = self.choose(self.test(a, "olt", math.inf), value, a)
        return self.choose(self.test(a, "ogt", 0.0), value, self.choose(self.test(a, "oeq", 0.0), -math.inf, math.nan))

    def power(self, a: Any, b: Any) -> str:
        if b == 0.5:
            return self.intrinsic("sqrt", a)
        size = self.exp(self.multiply(b, self.log(self.intrinsic("fabs", a))))
        half = self.multiply(b, 0.5)
        sign = self.choose(self.test(self.intrinsic("floor", half), "oeq", half), 1.0, -1.0)
        sign = self.choose(self.test(self.intrinsic("floor", b), "oeq", b), sign, math.nan)
        value = self.choose(self.test(a, "olt", 0.0), self.multiply(sign, size), size)
        return self.choose(self.test(b, "oeq", 0.0), 1.0, value)

    def rough_inverse_eighth_root(self, a: Any) -> str:
        """The bits of a positive float, read as an integer, are nearly its logarithm. NaN gives a tiny number."""
        one = 0x3FF0000000000000 - round(0.045 * 2**52)  # the offset evens out the error of that logarithm
        return self.bits(a, ("lshr", 3), ("xor", -1), ("add", one + one // 8))

    def tanh(self, a: Any) -> str:
        size = self.intrinsic("fabs", a)
        decay = self.exp(self.multiply(size, -2.0))
        far = self.intrinsic("copysign", self.divide(self.subtract(1.0, decay), self.add(1.0, decay)), a)
        near = self.multiply(a, self.polynomial(self.multiply(a, a), [1.0, -1 / 3, 2 / 15, -17 / 315]))
        return self.choose(self.test(size, "olt", 0.01), near, far)


def _named(method: Callable[..., str], name: str) -> Callable[..., str]:
    return lambda body, *operands: method(body, name, *operands)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: lambda _, a: a,
    ca.OP_ADD: _Body.add,
    ca.OP_SUB: _Body.subtract,
    ca.OP_MUL: _Body.multiply,
    ca.OP_DIV: _Body.divide,
    ca.OP_EXP: _Body.exp,
    ca.OP_LOG: _Body.log,
    ca.OP_POW: _Body.power,
    ca.OP_CONSTPOW: _Body.power,
    ca.OP_TANH: _Body.tanh,
    ca.OP_ERFINV: _Body.rough_inverse_eighth_root,
    ca.OP_NEG: lambda body, a: body.emit("fneg {R} {}", a),
    ca.OP_SQ: lambda body, a: body.multiply(a, a),
    ca.OP_TWICE: lambda body, a: body.add(a, a),
    ca.OP_INV: lambda body, a: body.divide(1.0, a),
    ca.OP_LT: lambda body, a, b: body.flag(a, "olt", b),
    ca.OP_LE: lambda body, a, b: body.flag(a, "ole", b),
    ca.OP_EQ: lambda body, a, b: body.flag(a, "oeq", b),
    ca.OP_NE: lambda body, a, b: body.flag(a, "une", b),
    ca.OP_NOT: _Body.negation,
    ca.OP_AND: _named(_Body.logic, "and"),
    ca.OP_OR: _named(_Body.logic, "or"),
    ca.OP_IF_ELSE_ZERO: _Body.keep_if,
    ca.OP_SIGN: lambda body, a: body.subtract(body.flag(a, "ogt", 0.0), body.flag(a, "olt", 0.0)),
    ca.OP_FMIN: _named(_Body.intrinsic, "minnum"),
    ca.OP_FMAX: _named(_Body.intrinsic, "maxnum"),
    **{
        getattr(ca, f"OP_{name.upper()}"): _named(_Body.intrinsic, name)
        for name in ("sqrt", "fabs", "floor", "ceil", "copysign")
    },
    **{
        getattr(ca, f"OP_{name.upper()}"): _named(_Body.lane_by_lane, name)
        for name in "sin cos tan sinh cosh asin acos atan asinh acosh atanh log1p expm1".split()  # noqa: SIM905
    },
}


class Source:
    """A module of functions, each of which takes the address of the workspace.

    A division takes five times as long as a product. So one by any of the rows `divisors` becomes a product with its
    row of `inverses`, which the assignments of `inversions` must have filled.
    """

    def __init__(self, workspace: Workspace, divisors: Sequence[ca.SX] = (), inverses: Sequence[ca.SX] = ()) -> None:
        self._workspace = workspace
        self._inverses = dict(zip(workspace.rows_of(divisors), zip(divisors, inverses, strict=True), strict=True))
        self._inverted: set[int] = set()
        self._declarations: set[str] = set()
        self._functions: list[str] = []
        self._instructions = 0

    def define(self, name: str, *steps: Assignments | str) -> None:
        """A function that takes these steps in turn. A step that is a name calls that function."""
        body = _Body(self._declarations)
        for step in steps:
            if isinstance(step, str):
                body.lines.append(f"call void @{step}(double* %w)")
            else:
                self._assign(body, step)
        self._functions.append("\n".join([f"define void @{name}(double* %w) nounwind {{", *body.lines, "ret void\n}"]))

    def inversions(self) -> Assignments:
        """For the divisions in the functions so far."""
        pairs = [self._inverses[row] for row in sorted(self._inverted)]
        return [(inverse, ca.SX.unary(ca.OP_INV, divisor)) for divisor, inverse in pairs]

    def __str__(self) -> str:
        return "\n".join([*sorted(self._declarations), *self._functions])

    def _inverse(self, body: _Body, row: int) -> str:
        self._inverted.add(row)
        return body.load(*self._workspace.rows_of([self._inverses[row][1]]))

    def _assign(self, body: _Body, assignments: Assignments) -> None:
        pairs = [(rows, ca.densify(ca.SX(values))) for rows, values in assignments if rows.numel()]
        if not pairs:
            return
        targets = self._workspace.rows_of(ca.vertsplit(ca.vertcat(*(rows for rows, _ in pairs))))
        values = ca.cse(ca.vertcat(*(values for _, values in pairs)))
        symbols = ca.symvar(values)
        sources = self._workspace.rows_of(symbols)
        function = ca.Function("assign", [ca.vertcat(ca.SX(0, 1), *symbols)], [values])
        self._instructions += function.n_instructions()
        if self._instructions > MAX_INSTRUCTIONS:
            raise TooLarge(f"the model is too large to compile: it has more than {MAX_INSTRUCTIONS} operations")
        slots: dict[int, Any] = {}
        loaded: dict[str, int] = {}  # the row of each value that comes straight from one
        results = []
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if code == ca.OP_OUTPUT:
                results.append((targets[writes[1]], slots[reads[0]]))
            elif code == ca.OP_INPUT:
                slots[writes[0]] = body.load(sources[reads[1]])
                loaded[slots[writes[0]]] = sources[reads[1]]
            elif code == ca.OP_DIV and loaded.get(slots[reads[1]]) in self._inverses:
                slots[writes[0]] = body.multiply(slots[reads[0]], self._inverse(body, loaded[slots[reads[1]]]))
            elif code == ca.OP_CONST:
                slots[writes[0]] = function.instruction_constant(index)
            else:
                slots[writes[0]] = _OPERATIONS[code](body, *(slots[slot] for slot in reads))
        for row, value in results:
            body.store(row, value)
