"""Stand-ins for tensors that write LLVM vector code as a kernel computes with them."""

from __future__ import annotations

import functools
import itertools
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

WIDTH = 16
"""Entries per loop iteration. LLVM splits them over whatever registers the CPU has."""

SMALL_TABLE = 8
"""A table this short stays in registers, where a shuffle is far cheaper than a gather."""

SCALARS = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}
MASK = f"<{WIDTH} x i1>"

Carry = TypeVar("Carry", bound=tuple[Any, ...])


def vector(dtype: torch.dtype) -> str:
    """LLVM's name for `WIDTH` values of a dtype."""
    return f"<{WIDTH} x {SCALARS[dtype]}>"


def suffix(dtype: torch.dtype) -> str:
    """The same type as intrinsics spell it."""
    return f"v{WIDTH}{'f' if dtype.is_floating_point else 'i'}{8 * dtype.itemsize}"


class Code:
    """The text of one LLVM function, as it is written."""

    def __init__(self) -> None:
        self.slots: list[str] = []
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._counter = itertools.count()

    def name(self) -> str:
        """A name for a register or a label that is not taken yet."""
        return f"%n{next(self._counter)}"

    def do(self, instruction: str) -> None:
        """Writes an instruction that has no result."""
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Writes an instruction, and returns the register that holds its result."""
        register = self.name()
        self.do(f"{register} = {instruction}")
        return register

    def call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        """Calls an intrinsic on ``(type, value)`` pairs."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {result} @llvm.{function}({types})")
        text = f"call {result} @llvm.{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

    def slot(self, kind: str) -> str:
        """A mutable variable. LLVM turns these into registers."""
        register = self.name()
        self.slots.append(f"{register} = alloca {kind}")
        return register

    def branch(self, condition: str, then: Callable[[], Any], otherwise: Callable[[], Any]) -> None:
        """Writes an if-else."""
        labels, end = (self.name(), self.name()), self.name()
        self.do(f"br i1 {condition}, label {labels[0]}, label {labels[1]}")
        for label, body in zip(labels, (then, otherwise), strict=True):
            self.do(f"{label[1:]}:")
            body()
            self.do(f"br label {end}")
        self.do(f"{end[1:]}:")

    def loop(self, start: str, stop: str, step: int, body: Callable[[str], Any]) -> None:
        """Writes ``for i in range(start, stop, step): body(i)``."""
        counter, head, inside, end = self.slot("i64"), self.name(), self.name(), self.name()
        self.do(f"store i64 {start}, ptr {counter}\nbr label {head}\n{head[1:]}:")
        i = self.let(f"load i64, ptr {counter}")
        more = self.let(f"icmp slt i64 {i}, {stop}")
        self.do(f"br i1 {more}, label {inside}, label {end}\n{inside[1:]}:")
        body(i)
        self.do(f"store i64 {self.let(f'add i64 {i}, {step}')}, ptr {counter}")
        self.do(f"br label {head}\n{end[1:]}:")

    def splat(self, scalar: str, dtype: torch.dtype, *, weak: bool = False) -> Lanes:
        """Copies one scalar to every lane."""
        kind = vector(dtype)
        first = self.let(f"insertelement {kind} poison, {SCALARS[dtype]} {scalar}, i32 0")
        zeros = f"{vector(torch.int32)} zeroinitializer"
        register = self.let(f"shufflevector {kind} {first}, {kind} poison, {zeros}")
        return Lanes(self, register, dtype, weak, scalar)

    def lanes(self, value: Lanes | float) -> Lanes:
        """Turns a Python number into lanes."""
        if isinstance(value, Lanes):
            return value
        if isinstance(value, int):
            return self.splat(str(int(value)), torch.int64, weak=True)
        return self.splat(f"0x{struct.pack('>d', value).hex()}", torch.float64, weak=True)


def _promote(*values: Any) -> list[Lanes]:
    """Brings operands to one dtype by torch's rule: a Python number does not widen a tensor."""
    code = next(value.code for value in values if isinstance(value, Lanes))
    operands = [code.lanes(value) for value in values]
    deciding = [lanes for lanes in operands if not lanes.weak] or operands
    dtype = functools.reduce(torch.promote_types, (lanes.dtype for lanes in deciding))
    return [lanes.to(dtype) for lanes in operands]


def _operator(real: str, integer: str, *, reflected: bool = False) -> Callable[..., Lanes]:
    def method(self: Lanes, other: Any) -> Lanes:
        a, b = _promote(other, self) if reflected else _promote(self, other)
        opcode = real if a.dtype.is_floating_point else integer
        register = a.code.let(f"{opcode} {a.typed}, {b.register}")
        return Lanes(a.code, register, torch.bool if "cmp" in opcode else a.dtype, a.weak & b.weak)

    return method


@dataclass(frozen=True, eq=False)
class Lanes:
    """`WIDTH` consecutive entries of a tensor, with the part of its interface that kernels use."""

    code: Code
    register: str
    dtype: torch.dtype
    weak: bool = False  # stands for a Python number
    scalar: str | None = None  # the one value that every lane holds, if there is one

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", reflected=True)
    __and__, __or__ = _operator("", "and"), _operator("", "or")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    __lt__, __le__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ole", "icmp sle")
    __gt__, __ge__ = _operator("fcmp ogt", "icmp sgt"), _operator("fcmp oge", "icmp sge")
    __eq__ = _operator("fcmp oeq", "icmp eq")  # type: ignore[assignment]
    __ne__ = _operator("fcmp une", "icmp ne")  # type: ignore[assignment]

    @property
    def typed(self) -> str:
        """The register with its type, as most instructions want their first operand."""
        return f"{vector(self.dtype)} {self.register}"

    def __bool__(self) -> bool:
        raise TypeError("A kernel cannot branch on its data. Use torch.where.")

    def __neg__(self) -> Lanes:
        return self * -1

    def _intrinsic(self, name: str) -> Lanes:
        kind = vector(self.dtype)
        register = self.code.call(kind, f"{name}.{suffix(self.dtype)}", (kind, self.register))
        return Lanes(self.code, register, self.dtype, self.weak)

    def abs(self) -> Lanes:
        """As `torch.Tensor.abs`."""
        return self._intrinsic("fabs")

    def sqrt(self) -> Lanes:
        """As `torch.Tensor.sqrt`."""
        return self._intrinsic("sqrt")

    def clamp(self, min: Any = None, max: Any = None) -> Lanes:
        """As `torch.Tensor.clamp`, for bounds that are not NaN."""
        raised = self if min is None else _where(self < min, min, self)
        return raised if max is None else _where(raised > max, max, raised)

    def view(self, dtype: torch.dtype) -> Lanes:
        """The same bits as another dtype."""
        return Lanes(self.code, self.code.let(f"bitcast {self.typed} to {vector(dtype)}"), dtype)

    def to(self, dtype: torch.dtype) -> Lanes:
        """As `torch.Tensor.to`, but never from floating point to integer."""
        if dtype == self.dtype:
            return self
        wider = dtype != torch.bool and dtype.itemsize > self.dtype.itemsize
        if self.dtype.is_floating_point:
            opcode = "fpext" if wider else "fptrunc"
        elif self.dtype == torch.bool:
            opcode = "uitofp" if dtype.is_floating_point else "zext"
        else:
            opcode = "sitofp" if dtype.is_floating_point else "sext" if wider else "trunc"
        register = self.code.let(f"{opcode} {self.typed} to {vector(dtype)}")
        return Lanes(self.code, register, dtype, self.weak)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        return _where(*args) if function is torch.where else NotImplemented


def _where(condition: Lanes, then: Any, otherwise: Any) -> Lanes:
    a, b = _promote(condition.code.lanes(then), otherwise)
    return Lanes(a.code, a.code.let(f"select {condition.typed}, {a.typed}, {b.typed}"), a.dtype)


@dataclass(frozen=True)
class Memory:
    """A vector that a kernel indexes. Nothing checks the indices."""

    code: Code
    pointer: str
    dtype: torch.dtype
    small_size: int | None  # the length, if it is at most SMALL_TABLE

    def __getitem__(self, index: Lanes | int) -> Lanes:
        code, scalar, kind = self.code, SCALARS[self.dtype], vector(self.dtype)
        index = code.lanes(index)
        if index.scalar is not None:
            offset = f"{SCALARS[index.dtype]} {index.scalar}"
            address = code.let(f"getelementptr {scalar}, ptr {self.pointer}, {offset}")
            value = code.let(f"load {scalar}, ptr {address}, !invariant.load !{{}}")
            return code.splat(value, self.dtype)
        if self.small_size is not None:
            return functools.reduce(
                lambda found, i: _where(index >= i, self[i], found),
                range(1, self.small_size),
                self[0],
            )
        addresses = code.let(f"getelementptr {scalar}, ptr {self.pointer}, {index.typed}")
        register = code.call(
            kind,
            f"masked.gather.{suffix(self.dtype)}.v{WIDTH}p0",
            (f"<{WIDTH} x ptr>", addresses),
            ("i32", str(self.dtype.itemsize)),
            (MASK, "splat (i1 true)"),
            (kind, "zeroinitializer"),
        )
        return Lanes(code, register, self.dtype)


def fold(body: Callable[[Any, Carry], Carry], count: Any, carry: Carry) -> Carry:
    """Runs ``for i in range(count): carry = body(i, carry)``.

    Given a count for each entry, it runs for the largest of some neighbouring entries, or of all.
    """
    if not isinstance(carry[0], Lanes):
        for i in range(int(count.max()) if isinstance(count, torch.Tensor) else count):
            carry = body(i, carry)
        return carry

    code = carry[0].code
    slots = [(code.slot(vector(lanes.dtype)), lanes.dtype) for lanes in carry]

    def store(values: Carry) -> None:
        for (slot, _), lanes in zip(slots, values, strict=True):
            code.do(f"store {lanes.typed}, ptr {slot}")

    def load() -> Any:
        return tuple(Lanes(code, code.let(f"load {vector(d)}, ptr {s}"), d) for s, d in slots)

    store(carry)
    counts = code.lanes(count)
    stop = counts.scalar
    if stop is None:
        argument = vector(torch.int64), counts.to(torch.int64).register
        stop = code.call("i64", f"vector.reduce.smax.{suffix(torch.int64)}", argument)
    code.loop("0", stop, 1, lambda i: store(body(code.splat(i, torch.int64, weak=True), load())))
    return load()


def patch(values: Any, wrong: Any, right: Callable[[], Any]) -> Any:
    """Returns ``torch.where(wrong, right(), values)``, skipping ``right`` where it can."""
    if not isinstance(values, Lanes):
        return torch.where(wrong, right(), values)
    code, slot = values.code, values.code.slot(vector(values.dtype))
    code.branch(
        code.call("i1", f"vector.reduce.or.v{WIDTH}i1", (MASK, wrong.register)),
        lambda: code.do(f"store {_where(wrong, right(), values).typed}, ptr {slot}"),
        lambda: code.do(f"store {values.typed}, ptr {slot}"),
    )
    return Lanes(code, code.let(f"load {vector(values.dtype)}, ptr {slot}"), values.dtype)
