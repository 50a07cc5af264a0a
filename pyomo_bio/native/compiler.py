"""Loops over arrays, written in plain Python, as LLVM code.

Numba does this for far more of Python, but took twenty times as long for these loops, on every new installation.
What may be written: numbers, the vectors of `vectors.py`, `if`, `while`, `for ... in range`, entries of arrays, fields
of records, and calls of other such functions, of `BUILT_IN` ones and of intrinsics. A name keeps the type of its first
value. Indices are neither checked nor counted from the end. Nothing is allocated and nothing raises, so no Python lock
is needed.
"""

from __future__ import annotations

import ast
import builtins
import functools
import inspect
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir

from pyomo_bio.native.values import (
    BUILT_IN,
    EIGHT,
    FOUR,
    INTEGER,
    REAL,
    TRUTH,
    ArrayValue,
    Intrinsic,
    RecordValue,
    calculated,
    common_type,
    compared,
    constant,
    converted,
    length_of,
)

_RETURNED = {"None": ir.VoidType(), "int": INTEGER, "float": REAL, "bool": TRUTH, "Four": FOUR}
_ALIGNMENT = 8  # bytes: an array of vectors may begin wherever one of numbers may


def translated(function: Callable[[int], None]) -> str:
    """A module in which the function, which takes the address of a record, has its own name."""
    module = _Module()
    entry = module.function(function, [constant(0)], function.__name__)
    entry.linkage = "external"
    return str(module.code)


@functools.cache
def _definitions(path: str) -> dict[str, ast.FunctionDef]:
    tree = ast.parse(Path(path).read_text(encoding="utf-8"))
    return {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}


def _words(arguments: Sequence[Any]) -> list[Any]:
    """The LLVM values in which arguments are passed."""
    words = []
    for argument in arguments:
        if isinstance(argument, ArrayValue):
            words += [argument.data, *(length_of(argument, axis) for axis in range(len(argument.shape)))]
        else:
            words.append(argument.words if isinstance(argument, RecordValue) else argument)
    return words


class _Module:
    def __init__(self) -> None:
        self.code = ir.Module()
        self._functions: dict[object, Any] = {}
        self._tables: dict[int, ArrayValue] = {}
        # Told that a float never overwrites an integer, LLVM keeps the arrays' addresses in registers.
        root = self.code.add_metadata(["numbers"])
        kinds = {kind: self.code.add_metadata([str(kind), root, constant(0)]) for kind in (INTEGER, REAL)}
        self.aliasing = {kind: self.code.add_metadata([node, node, constant(0)]) for kind, node in kinds.items()}
        self.aliasing |= dict.fromkeys((FOUR, EIGHT), self.aliasing[REAL])

    def function(self, function: Callable[..., Any], arguments: Sequence[Any], name: str = "") -> Any:
        """Its code for arguments of these types."""
        types = tuple(word.type for word in _words(arguments))
        if (function, types) not in self._functions:
            definition = _definitions(function.__code__.co_filename)[function.__name__]
            returned = _RETURNED[ast.unparse(definition.returns or ast.Constant(None))]
            name = name or f"{function.__name__}.{len(self._functions)}"
            code = self._functions[function, types] = ir.Function(self.code, ir.FunctionType(returned, types), name)
            code.linkage = "internal"
            code.attributes.add("nounwind")
            _Body(self, code, function.__globals__).define(definition, arguments)
        return self._functions[function, types]

    def value(self, item: Any) -> Any:
        """What a Python object outside the function is within it."""
        if isinstance(item, bool | int | float):
            return constant(item)
        if not isinstance(item, np.ndarray):
            return item
        if id(item) not in self._tables:
            kind = ir.ArrayType(REAL, item.size)
            table = ir.GlobalVariable(self.code, kind, f"table.{len(self._tables)}")
            table.initializer = ir.Constant(kind, item.ravel().tolist())
            table.global_constant, table.linkage = True, "internal"
            self._tables[id(item)] = ArrayValue(table.gep([constant(0), constant(0)]), item.shape)
        return self._tables[id(item)]


class _Body(ast.NodeVisitor):
    """Visiting a statement emits its code. Visiting an expression also returns its value."""

    def __init__(self, module: _Module, code: Any, outside: dict[str, Any]) -> None:
        self._module, self._code, self._outside = module, code, outside
        self._prologue = ir.IRBuilder(code.append_basic_block())  # holds the variables
        self._builder = ir.IRBuilder(code.append_basic_block())
        self._variables: dict[str, Any] = {}  # the address of each number
        self._views: dict[str, ArrayValue | RecordValue] = {}
        self._loops: list[tuple[Any, Any]] = []  # where `continue` and `break` lead

    def define(self, definition: ast.FunctionDef, arguments: Sequence[Any]) -> None:
        first, words = self._builder.block, iter(self._code.args)
        for parameter, argument in zip(definition.args.args, arguments, strict=True):
            value = next(words)
            if isinstance(argument, ArrayValue):
                value = ArrayValue(value, tuple(next(words) for _ in argument.shape))
            elif isinstance(argument, RecordValue):
                value = RecordValue(value, argument.kind)
            self._assign(ast.Name(parameter.arg), value)
        self._run(definition.body[bool(ast.get_docstring(definition)) :])
        if self._code.return_value.type == ir.VoidType():
            self._builder.ret_void()
        else:
            self._builder.unreachable()
        self._prologue.branch(first)

    def generic_visit(self, node: ast.AST) -> None:
        raise SyntaxError(f"{self._code.name}: compiled loops cannot hold `{ast.unparse(node)}`")

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def _as(self, kind: Any, node: ast.expr) -> Any:
        return converted(self._builder, self.visit(node), kind)

    def _blocks(self, count: int) -> list[Any]:
        return [self._code.append_basic_block() for _ in range(count)]

    def _go(self, target: Any, then: Any = None) -> None:
        """Jump to `target`, and go on writing in `then`, or else in a block that nothing reaches."""
        self._builder.branch(target)
        self._builder.position_at_end(then or self._blocks(1)[0])

    def _fork(self, condition: Any, yes: Any, no: Any) -> None:
        self._builder.cbranch(condition, yes, no)
        self._builder.position_at_end(yes)

    def _address(self, node: ast.Subscript | ast.Attribute, owner: Any) -> Any:
        builder = self._builder
        if isinstance(node, ast.Attribute):
            kind, offset = owner.kind.fields[node.attr]
            address = builder.gep(owner.words, [constant(offset // 8)], inbounds=True)
            if kind.names:
                return RecordValue(address, kind)
            return builder.bitcast(address, REAL.as_pointer()) if kind == np.float64 else address
        indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if len(indices) != len(owner.shape):
            self.generic_visit(node)
        place = constant(0)
        for axis, index in enumerate(indices):
            place = builder.add(builder.mul(place, length_of(owner, axis)), self._as(INTEGER, index))
        return builder.gep(owner.data, [place], inbounds=True)

    def _load(self, address: Any) -> Any:
        value = self._builder.load(address, align=_ALIGNMENT)
        value.set_metadata("tbaa", self._module.aliasing[value.type])
        return value

    def _assign(self, target: ast.expr, value: Any) -> None:
        builder = self._builder
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item)
        elif isinstance(target, ast.Subscript | ast.Attribute):
            address = self._address(target, self.visit(target.value))
            stored = builder.store(converted(builder, value, address.type.pointee), address, _ALIGNMENT)
            stored.set_metadata("tbaa", self._module.aliasing[address.type.pointee])
        elif not isinstance(target, ast.Name) or target.id in self._views:
            self.generic_visit(target)
        elif isinstance(value, ArrayValue | RecordValue):
            self._views[target.id] = value
        else:
            if target.id not in self._variables:
                self._variables[target.id] = self._prologue.alloca(value.type)
            address = self._variables[target.id]
            builder.store(converted(builder, value, address.type.pointee), address)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Return(self, node: ast.Return) -> None:
        if node.value:
            self._builder.ret(self._as(self._code.return_value.type, node.value))
        else:
            self._builder.ret_void()
        self._builder.position_at_end(self._blocks(1)[0])

    def visit_If(self, node: ast.If) -> None:
        yes, no, after = self._blocks(3)
        self._fork(self._as(TRUTH, node.test), yes, no)
        self._run(node.body)
        self._go(after, no)
        self._run(node.orelse)
        self._go(after, after)

    def visit_While(self, node: ast.While) -> None:
        test, body, after = self._blocks(3)
        self._go(test, test)
        self._fork(self._as(TRUTH, node.test), body, after)
        self._repeat(node, test, after)

    def visit_For(self, node: ast.For) -> None:
        """The step of the range must be a number as it is written, since its sign decides the test."""
        if not isinstance(node.iter, ast.Call) or self.visit(node.iter.func) is not range:
            return self.generic_visit(node.iter)
        builder, given = self._builder, [self._as(INTEGER, part) for part in node.iter.args]
        start, stop = given[:2] if len(given) > 1 else (constant(0), given[0])
        step = given[2] if len(given) > 2 else constant(1)
        counter = self._prologue.alloca(INTEGER)
        builder.store(start, counter)
        test, body, after = self._blocks(3)
        self._go(test, test)
        count = builder.load(counter)
        self._fork(builder.icmp_signed("<" if step.constant > 0 else ">", count, stop), body, after)
        builder.store(builder.add(count, step, flags=["nsw"]), counter)
        self._assign(node.target, count)
        return self._repeat(node, test, after)

    def _repeat(self, node: ast.For | ast.While, test: Any, after: Any) -> None:
        if node.orelse:
            self.generic_visit(node)
        self._loops.append((test, after))
        self._run(node.body)
        self._loops.pop()
        self._go(test, after)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._go(self._loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._go(self._loops[-1][1])

    def visit_Constant(self, node: ast.Constant) -> Any:
        return self._module.value(node.value)

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self.visit, node.elts))

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self._variables:
            return self._builder.load(self._variables[node.id])
        if node.id in self._views:
            return self._views[node.id]
        return self._module.value(self._outside[node.id] if node.id in self._outside else getattr(builtins, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        if inspect.ismodule(owner):
            return self._module.value(getattr(owner, node.attr))
        address = self._address(node, owner)
        return address if isinstance(address, RecordValue) else self._load(address)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        owner = self.visit(node.value)
        if isinstance(owner, ArrayValue):
            return self._load(self._address(node, owner))
        return self._builder.extract_element(owner, self._as(INTEGER, node.slice))  # a vector's lane

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return calculated(self._builder, node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return self._builder.not_(self._as(TRUTH, node.operand))
        if not isinstance(node.op, ast.USub):
            return self.generic_visit(node)
        value = self.visit(node.operand)
        if isinstance(value, ir.Constant):
            return constant(-value.constant)
        return calculated(self._builder, ast.Mult(), constant(-1), value)

    def visit_Compare(self, node: ast.Compare) -> Any:
        """In a chain such as `a <= b <= c`, all sides are computed."""
        sides = pairwise(map(self.visit, [node.left, *node.comparators]))
        truths = [compared(self._builder, relation, *pair) for relation, pair in zip(node.ops, sides, strict=True)]
        return functools.reduce(self._builder.and_, truths)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        """Unlike Python's, the result is a truth and not one of the operands."""
        first, *others = node.values
        rest = ast.BoolOp(node.op, others) if others else ast.Constant(isinstance(node.op, ast.And))
        branches = (rest, ast.Constant(False)) if isinstance(node.op, ast.And) else (ast.Constant(True), rest)
        return self.visit(ast.IfExp(first, *branches))

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        builder, (yes, no, after) = self._builder, self._blocks(3)
        self._fork(self._as(TRUTH, node.test), yes, no)
        ends = [(self.visit(node.body), builder.block)]
        builder.position_at_end(no)
        ends.append((self.visit(node.orelse), builder.block))
        builder.position_at_end(after)
        result = builder.phi(common_type(ends[0][0], ends[1][0]))
        for value, block in ends:
            builder.position_at_end(block)
            result.add_incoming(converted(builder, value, result.type), block)
            self._go(after, after)
        return result

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), list(map(self.visit, node.args))
        if isinstance(function, Intrinsic):
            return function.emit(self._builder, *arguments)
        if function in BUILT_IN:
            return BUILT_IN[function](self._builder, *arguments)
        if node.keywords or not inspect.isfunction(function):
            return self.generic_visit(node)
        return self._builder.call(self._module.function(function, arguments), _words(arguments))
