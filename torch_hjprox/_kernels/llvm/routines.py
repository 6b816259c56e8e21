"""Translates a routine, which is a function in a small part of Python, to LLVM IR.

A routine may use:

- integers and floats, which are 64 bits wide whatever the tensors hold. A variable keeps the type
  of its first value;
- ``+ - * / & |``, single comparisons, ``and``, ``or``, ``a if c else b``, `abs`, `min`, `max`
  and ``sqrt``;
- ``if``, ``while``, and ``for`` over ``range(stop)`` or ``range(start, stop)``;
- ``array[i]`` and ``array[i:]``, which are not checked, and do not count from the end;
- ``prefetch(array[i:])``;
- ``is None`` and ``is not None``, which are decided while compiling;
- its module's numbers and functions. A function is inlined, and may return only at its end.
"""

from __future__ import annotations

import ast
import functools
import inspect
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .codegen import SCALARS, LlvmEmitter

_INTEGER, _FLOAT, _TRUTH = "i64", "double", "i1"
_OPCODES = {  # for floats, and for integers
    ast.Add: ("fadd", "add"),
    ast.Sub: ("fsub", "sub"),
    ast.Mult: ("fmul", "mul"),
    ast.Div: ("fdiv", None),
    ast.BitAnd: (None, "and"),
    ast.BitOr: (None, "or"),
    ast.Lt: ("fcmp olt", "icmp slt"),
    ast.LtE: ("fcmp ole", "icmp sle"),
    ast.Gt: ("fcmp ogt", "icmp sgt"),
    ast.GtE: ("fcmp oge", "icmp sge"),
    ast.Eq: ("fcmp oeq", "icmp eq"),
}


class _Number(NamedTuple):
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class _Array(NamedTuple):
    dtype: torch.dtype
    pointer: str


class _Variable(NamedTuple):
    kind: str
    slot: str


def write(routine: Callable[..., None], signature: Sequence[Any]) -> str:
    """Returns the IR of a function that any number of threads may call on one frame.

    The frame holds a counter, from which each thread claims parts, and the number of parts. The
    arguments follow. ``signature`` has a dtype for each array, and the type of anything else.
    """
    code = LlvmEmitter()

    def argument(kind: Any) -> Any:
        if isinstance(kind, torch.dtype):
            return _Array(kind, code.next_word("ptr"))
        name = {int: _INTEGER, float: _FLOAT}.get(kind)
        return name and _Number(name, code.next_word(name))

    parts, arguments = code.next_word(_INTEGER), [argument(kind) for kind in signature]
    code.emit("br label %claim\nclaim:")
    part = code.assign("atomicrmw add ptr %frame, i64 1 monotonic")
    code.emit(f"br i1 {code.scalar_op('icmp slt', part, parts)}, label %work, label %done\nwork:")
    _Inliner(code, routine).call([_Number(_INTEGER, part), *arguments])
    code.emit("br label %claim\ndone:\nret void")
    return str(code)


class _Inliner:
    """Writes one call of a function."""

    def __init__(self, code: LlvmEmitter, function: Callable[..., Any]) -> None:
        self._code, self._function = code, function
        self._names: dict[str, Any] = {}

    def call(self, arguments: Sequence[Any]) -> Any:
        definition: Any = ast.parse(inspect.getsource(self._function)).body[0]
        for parameter, value in zip(definition.args.args, arguments, strict=True):
            self._bind(parameter.arg, value)
        *body, last = definition.body
        if isinstance(last, ast.Return):
            self._run(body)
            return self._value(last.value)
        return self._run(definition.body)

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.Expr(ast.Constant()):  # a docstring
                    pass
                case ast.Expr(call):
                    self._value(call)
                case ast.Assign([target], value):
                    self._assign(target, self._value(value))
                case ast.AugAssign(target, operator, value):
                    self._assign(target, self._value(ast.BinOp(target, operator, value)))
                case ast.If(test, then, otherwise):
                    sides = (functools.partial(self._run, side) for side in (then, otherwise))
                    self._branch(self._value(test), *sides)
                case ast.While(test, body, []):
                    self._while(test, body)
                case ast.For(ast.Name(name), ast.Call(ast.Name("range"), ends), body, []):
                    self._for(name, ends, body)
                case _:
                    raise self._unsupported(statement)

    def _value(self, node: Any) -> Any:
        match node:
            case ast.Constant(number):
                return _constant(number)
            case ast.Name(name) if name in self._names:
                return self._read(self._names[name])
            case ast.Name(name):
                return _constant(self._function.__globals__[name])
            case ast.Tuple(parts):
                return [self._value(part) for part in parts]
            case ast.Subscript(array, ast.Slice(start, None, None)):
                return self._offset(array, start)
            case ast.Subscript(array, index):
                dtype, pointer = self._offset(array, index)
                entry = self._read(_Variable(SCALARS[dtype], pointer))
                return self._cast(entry, _FLOAT if dtype.is_floating_point else _INTEGER)
            case ast.UnaryOp(ast.USub(), operand):
                return self._binary(ast.Mult, self._value(operand), _Number(_INTEGER, "-1"))
            case ast.Compare(left, [ast.Is() | ast.IsNot() as test], [ast.Constant(None)]):
                return (self._value(left) is None) == isinstance(test, ast.Is)
            case ast.BinOp(a, operator, b) | ast.Compare(a, [operator], [b]):
                return self._binary(type(operator), self._value(a), self._value(b))
            case ast.BoolOp(ast.And(), [a, b]):
                return self._choose(a, b, ast.Constant(False))
            case ast.BoolOp(ast.Or(), [a, b]):
                return self._choose(a, ast.Constant(True), b)
            case ast.IfExp(test, then, otherwise):
                return self._choose(test, then, otherwise)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, [self._value(argument) for argument in arguments])
        raise self._unsupported(node)

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name == "abs":
            return _Number(_FLOAT, self._code.call(_FLOAT, "fabs.f64", *arguments))
        if name == "sqrt":
            return _Number(_FLOAT, self._code.call(_FLOAT, "sqrt.f64", *arguments))
        if name == "prefetch":
            hints = ("i32", "0"), ("i32", "3"), ("i32", "1")  # data to read, into every cache
            return self._code.call("void", "prefetch.p0", ("ptr", arguments[0].pointer), *hints)
        if name in ("min", "max"):
            a, b = self._alike(*arguments)
            takes_b = self._binary(ast.Lt if name == "min" else ast.Gt, b, a)
            return _Number(a.kind, self._code.assign(f"select {takes_b}, {b}, {a}"))
        return _Inliner(self._code, self._function.__globals__[name]).call(arguments)

    def _binary(self, operator: Any, a: _Number, b: _Number) -> _Number:
        a, b = self._alike(self._cast(a, _FLOAT) if operator is ast.Div else a, b)
        result = self._code.assign(f"{_OPCODES[operator][a.kind != _FLOAT]} {a}, {b.name}")
        return _Number(_TRUTH if issubclass(operator, ast.cmpop) else a.kind, result)

    def _alike(self, a: _Number, b: _Number) -> tuple[_Number, _Number]:
        return (a, b) if a.kind == b.kind else (self._cast(a, _FLOAT), self._cast(b, _FLOAT))

    def _cast(self, number: _Number, kind: str) -> _Number:
        if number.kind == kind:
            return number
        opcode = {
            ("float", _FLOAT): "fpext",
            (_FLOAT, "float"): "fptrunc",
            ("i32", _INTEGER): "sext",
            (_INTEGER, "i32"): "trunc",
            (_INTEGER, _FLOAT): "sitofp",
        }[number.kind, kind]
        return _Number(kind, self._code.assign(f"{opcode} {number} to {kind}"))

    def _offset(self, array: ast.expr, index: Any) -> _Array:
        (dtype, pointer), by = self._value(array), self._value(index)
        address = self._code.assign(f"getelementptr {SCALARS[dtype]}, ptr {pointer}, {by}")
        return _Array(dtype, address)

    def _read(self, value: Any) -> Any:
        if isinstance(value, _Variable):
            return _Number(value.kind, self._code.assign(f"load {value.kind}, ptr {value.slot}"))
        return value

    def _store(self, variable: _Variable, number: _Number) -> None:
        self._code.emit(f"store {self._cast(number, variable.kind)}, ptr {variable.slot}")

    def _bind(self, name: str, value: Any) -> None:
        if not isinstance(value, _Number):
            if self._names.setdefault(name, value) is not value:
                raise TypeError(f"A routine can assign the array {name} only once.")
            return
        if name not in self._names:
            self._names[name] = _Variable(value.kind, self._code._slot(value.kind))
        self._store(self._names[name], value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self._bind(name, value)
            case ast.Tuple(parts):
                for part, each in zip(parts, value, strict=True):
                    self._assign(part, each)
            case ast.Subscript(array, index):
                dtype, pointer = self._offset(array, index)
                self._store(_Variable(SCALARS[dtype], pointer), value)
            case _:
                raise self._unsupported(target)

    def _branch(self, test: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> None:
        if isinstance(test, bool):
            (then if test else otherwise)()
        else:
            self._code.branch(test.name, then, otherwise)

    def _choose(self, test: ast.expr, then: ast.expr, otherwise: ast.expr) -> Any:
        """Evaluates only one side, as Python does, since the other may read past an array's end."""
        if isinstance(condition := self._value(test), bool):
            return self._value(then if condition else otherwise)
        result = self._code._name()
        self._branch(
            condition,
            lambda: self._bind(result, self._value(then)),
            lambda: self._bind(result, self._value(otherwise)),
        )
        return self._read(self._names[result])

    def _while(self, test: ast.expr, body: list[ast.stmt]) -> None:
        code = self._code
        head, inside, end = code._name(), code._name(), code._name()
        code.emit(f"br label {head}\n{head[1:]}:")
        code.emit(f"br {self._value(test)}, label {inside}, label {end}\n{inside[1:]}:")
        self._run(body)
        code.emit(f"br label {head}\n{end[1:]}:")

    def _for(self, name: str, ends: list[ast.expr], body: list[ast.stmt]) -> None:
        def iteration(i: str) -> None:
            self._bind(name, _Number(_INTEGER, i))
            self._run(body)

        start, stop = [ast.Constant(0), *ends] if len(ends) == 1 else ends
        self._code.loop(self._value(start).name, self._value(stop).name, 1, iteration)

    def _unsupported(self, node: ast.AST) -> TypeError:
        return TypeError(f"The routine {self._function.__name__} cannot use {ast.unparse(node)}.")


def _constant(value: Any) -> _Number | None:
    if isinstance(value, float):
        return _Number(_FLOAT, f"0x{struct.pack('>d', value).hex()}")
    if value is None:
        return None
    return _Number(_TRUTH if isinstance(value, bool) else _INTEGER, str(int(value)))
