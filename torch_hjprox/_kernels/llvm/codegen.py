"""Writes single instructions of LLVM IR, on vectors of `WIDTH` lanes."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..lanes import Lanes, Variable, Vector, where

WIDTH = 16
"""Entries per loop iteration. LLVM splits them over whatever registers the CPU has."""

SCALARS = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}
MASK, POINTERS = f"<{WIDTH} x i1>", f"<{WIDTH} x ptr>"
END_OF_STAGE = "; end of stage"
_OPCODES = {  # for floating point, and for integers
    **{"+": ("fadd", "add"), "-": ("fsub", "sub"), "*": ("fmul", "mul"), "/": ("fdiv", "")},
    **{"&": ("", "and"), "|": ("", "or"), "^": ("", "xor")},
    **{"<<": ("", "shl"), ">>": ("", "ashr")},
    **{"<": ("fcmp olt", "icmp slt"), "<=": ("fcmp ole", "icmp sle")},
    **{">": ("fcmp ogt", "icmp sgt"), ">=": ("fcmp oge", "icmp sge")},
    **{"==": ("fcmp oeq", "icmp eq"), "!=": ("fcmp une", "icmp ne")},
}


def vector_type(dtype: torch.dtype) -> str:
    """Returns LLVM's type for `WIDTH` values of a dtype, such as ``<16 x float>``."""
    return f"<{WIDTH} x {SCALARS[dtype]}>"


def intrinsic_suffix(dtype: torch.dtype) -> str:
    """Returns that type as it is spelled in the name of an intrinsic, such as ``v16f32``."""
    return f"v{WIDTH}{'f' if dtype.is_floating_point else 'i'}{8 * dtype.itemsize}"


def typed(lanes: Lanes) -> tuple[str, str]:
    """Returns the ``(type, value)`` pair that passes lanes to an intrinsic."""
    return vector_type(lanes.dtype), lanes.name


class LlvmEmitter:
    """Builds the text of one function, ``void loop(int64_t *frame)``.

    Reading starts at the frame's second word, since the first is the threads' work counter.
    Methods without a docstring implement `FrameReader`.
    """

    def __init__(self) -> None:
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._counter, self._words = itertools.count(), itertools.count(1)

    def __str__(self) -> str:
        start = f'define void @loop(ptr %frame) "min-legal-vector-width"="{32 * WIDTH}" {{'
        return "\n".join([*sorted(self._declarations), start, *self._slots, *self._lines, "}"])

    def emit(self, instruction: str) -> None:
        """Writes an instruction that has no result."""
        self._lines.append(instruction)

    def assign(self, instruction: str) -> str:
        """Writes an instruction, and returns the register that holds its result."""
        register = self._name()
        self.emit(f"{register} = {instruction}")
        return register

    @contextmanager
    def aside(self) -> Iterator[list[str]]:
        """Collects the instructions of a block in a list, and leaves them out of the function."""
        lines, self._lines = self._lines, []
        yield self._lines
        self._lines = lines

    def call(self, result: str, function: str, *arguments: tuple[str, str], flags: str = "") -> str:
        """Calls an intrinsic on ``(type, value)`` pairs."""
        types = ", ".join(kind for kind, _ in arguments)
        self._declarations.add(f"declare {result} @llvm.{function}({types})")
        text = f"call {flags} {result} @llvm.{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.assign(text)
        self.emit(text)
        return ""

    def scalar_op(self, operation: str, a: str | int, b: str | int) -> str:
        """Writes an operation on two scalar int64s, such as ``"add"`` or ``"smin"``."""
        if operation in ("smin", "smax"):
            return self.call("i64", f"{operation}.i64", ("i64", str(a)), ("i64", str(b)))
        return self.assign(f"{operation} i64 {a}, {b}")

    def next_word(self, kind: str) -> str:
        """Loads the next word of the frame, as the LLVM type ``kind``."""
        address = self.assign(f"getelementptr i64, ptr %frame, i64 {next(self._words)}")
        return self.assign(f"load {kind}, ptr {address}")

    def branch(self, condition: str, then: Callable[[], Any], otherwise: Callable[[], Any]) -> None:
        """Writes an if-else."""
        labels, end = (self._name(), self._name()), self._name()
        self.emit(f"br i1 {condition}, label {labels[0]}, label {labels[1]}")
        for label, body in zip(labels, (then, otherwise), strict=True):
            self.emit(f"{label[1:]}:")
            self._nested(body)
            self.emit(f"br label {end}")
        self.emit(f"{end[1:]}:")

    def loop(self, start: str, stop: str, step: int | str, body: Callable[[str], Any]) -> None:
        """Writes ``for i in range(start, stop, step): body(i)``."""
        counter = self._slot("i64")
        head, inside, end = self._name(), self._name(), self._name()
        self.emit(f"store i64 {start}, ptr {counter}\nbr label {head}\n{head[1:]}:")
        i = self.assign(f"load i64, ptr {counter}")
        more = self.assign(f"icmp slt i64 {i}, {stop}")
        self.emit(f"br i1 {more}, label {inside}, label {end}\n{inside[1:]}:")
        self._nested(lambda: body(i))
        self.emit(f"store i64 {self.assign(f'add i64 {i}, {step}')}, ptr {counter}")
        self.emit(f"br label {head}\n{end[1:]}:")

    def splat(self, scalar: str, dtype: torch.dtype = torch.int64, *, weak: bool = False) -> Lanes:
        """Copies one scalar to every lane."""
        kind = vector_type(dtype)
        first = self.assign(f"insertelement {kind} poison, {SCALARS[dtype]} {scalar}, i32 0")
        zeros = f"{vector_type(torch.int32)} zeroinitializer"
        register = self.assign(f"shufflevector {kind} {first}, {kind} poison, {zeros}")
        return Lanes(self, register, dtype, weak, scalar)

    def addresses(self, pointer: str, dtype: torch.dtype, index: Lanes) -> list[tuple[str, str]]:
        """Returns the addresses and the alignment of some entries, for a gather or a scatter."""
        offsets = " ".join(typed(index))
        pointers = self.assign(f"getelementptr {SCALARS[dtype]}, ptr {pointer}, {offsets}")
        return [(POINTERS, pointers), ("i32", str(dtype.itemsize))]

    def gather(self, pointer: str, dtype: torch.dtype, index: Lanes, mask: str) -> Lanes:
        """Loads the entries at some indices, with 0 in the lanes that are masked off."""
        kind = vector_type(dtype)
        name = f"masked.gather.{intrinsic_suffix(dtype)}.v{WIDTH}p0"
        addresses = self.addresses(pointer, dtype, index)
        result = self.call(kind, name, *addresses, (MASK, mask), (kind, "zeroinitializer"))
        return Lanes(self, result, dtype)

    def pointer(self, dtype: torch.dtype) -> str:
        return self.next_word("ptr")

    def number(self) -> Lanes:
        return self.splat(self.next_word("double"), torch.float64, weak=True)

    def constant(self, value: float) -> Lanes:
        if isinstance(value, int):
            return self.splat(str(int(value)), weak=True)
        return self.splat(f"0x{struct.pack('>d', value).hex()}", torch.float64, weak=True)

    def binary(self, operator: str, a: Lanes, b: Lanes) -> str:
        opcode = _OPCODES[operator][not a.dtype.is_floating_point]
        return self.assign(f"{opcode} {vector_type(a.dtype)} {a.name}, {b.name}")

    def multiply_add(self, a: Lanes, b: Lanes, c: Lanes) -> str:
        name = f"fmuladd.{intrinsic_suffix(a.dtype)}"
        return self.call(vector_type(a.dtype), name, typed(a), typed(b), typed(c))

    def unary(self, function: str, a: Lanes) -> str:
        name = "fabs" if function == "abs" else function
        return self.call(vector_type(a.dtype), f"{name}.{intrinsic_suffix(a.dtype)}", typed(a))

    def cast(self, a: Lanes, dtype: torch.dtype, *, bits: bool) -> str:
        wider = dtype != torch.bool and dtype.itemsize > a.dtype.itemsize
        if bits:
            opcode = "bitcast"
        elif a.dtype.is_floating_point:
            opcode = "fpext" if wider else "fptrunc"
        elif a.dtype == torch.bool:
            opcode = "uitofp" if dtype.is_floating_point else "zext"
        else:
            opcode = "sitofp" if dtype.is_floating_point else "sext" if wider else "trunc"
        if a.scalar is not None:  # or LLVM would move the conversion past a select, into the loop
            value = self.assign(f"{opcode} {SCALARS[a.dtype]} {a.scalar} to {SCALARS[dtype]}")
            return self.splat(value, dtype).name
        return self.assign(f"{opcode} {vector_type(a.dtype)} {a.name} to {vector_type(dtype)}")

    def select(self, condition: Lanes, a: Lanes, b: Lanes) -> str:
        return self.assign(f"select {', '.join(' '.join(typed(x)) for x in (condition, a, b))}")

    def read(self, memory: Vector, index: Lanes) -> Lanes:
        scalar = SCALARS[memory.dtype]
        if index.scalar is not None:
            offset = f"{SCALARS[index.dtype]} {index.scalar}"
            address = self.assign(f"getelementptr {scalar}, ptr {memory.pointer}, {offset}")
            value = self.assign(f"load {scalar}, ptr {address}, !invariant.load !{{}}")
            return self.splat(value, memory.dtype)
        if memory.small_size is None:
            return self.gather(memory.pointer, memory.dtype, index, "splat (i1 true)")
        found = memory[0]  # a few selects are quicker than a gather
        for i in range(1, memory.small_size):
            found = where(index >= i, memory[i], found)
        return found

    def read_four(self, memory: Vector, first: Lanes) -> list[Lanes]:
        # One load for each lane and a transposition cost about as much as a single gather.
        scalar, index_type = SCALARS[memory.dtype], SCALARS[first.dtype]

        def load(lane: int) -> str:
            index = self.assign(f"extractelement {' '.join(typed(first))}, i32 {lane}")
            address = self.assign(
                f"getelementptr {scalar}, ptr {memory.pointer}, {index_type} {index}"
            )
            align = memory.dtype.itemsize
            return self.assign(
                f"load <4 x {scalar}>, ptr {address}, align {align}, !invariant.load !{{}}"
            )

        def shuffle(size: int, a: str, b: str, order: Iterable[int]) -> str:
            kind, picks = f"<{size} x {scalar}>", [f"i32 {i}" for i in order]
            mask = f"<{len(picks)} x i32> <{', '.join(picks)}>"
            return self.assign(f"shufflevector {kind} {a}, {kind} {b}, {mask}")

        def join(rows: list[str]) -> str:
            if (half := len(rows) // 2) == 0:
                return rows[0]
            return shuffle(4 * half, join(rows[:half]), join(rows[half:]), range(8 * half))

        def mix(a: str, b: str, *pattern: int) -> str:
            """Picks from each four of ``a`` and of ``b`` alike, as one instruction can."""
            order = (at + i % 4 + i // 4 * WIDTH for at in range(0, WIDTH, 4) for i in pattern)
            return shuffle(WIDTH, a, b, order)

        a, b, c, d = (join([load(lane) for lane in range(k, WIDTH, 4)]) for k in range(4))
        pairs = [(mix(a, b, *half), mix(c, d, *half)) for half in ((0, 4, 1, 5), (2, 6, 3, 7))]
        columns = [mix(*pair, *half) for pair in pairs for half in ((0, 1, 4, 5), (2, 3, 6, 7))]
        return [Lanes(self, column, memory.dtype) for column in columns]

    def variable(self, start: Lanes) -> Variable:
        kind = vector_type(start.dtype)
        slot = self._slot(kind)

        def load() -> Lanes:
            return Lanes(self, self.assign(f"load {kind}, ptr {slot}"), start.dtype)

        def store(lanes: Lanes) -> None:
            self.emit(f"store {kind} {lanes.to(start.dtype).name}, ptr {slot}")

        store(start)
        return Variable(load, store)

    def repeat(self, count: Lanes, body: Callable[[Lanes], None]) -> None:
        if count.scalar is not None and count.dtype == torch.int64:
            stop = count.scalar
        else:
            largest = f"vector.reduce.smax.{intrinsic_suffix(torch.int64)}"
            stop = self.call("i64", largest, typed(count.to(torch.int64)))
        self.loop("0", stop, 1, lambda i: body(self.splat(i, weak=True)))

    def if_any(self, condition: Lanes, body: Callable[[], None]) -> None:
        # Such a branch is a slow path, and the usual one should not give up registers for it.
        is_taken = self.call("i1", "expect.i1", ("i1", self._any(condition)), ("i1", "false"))
        self.branch(is_taken, body, lambda: None)

    def while_any(self, condition: Callable[[], Lanes], body: Callable[[], None]) -> None:
        head, inside, end = self._name(), self._name(), self._name()
        self.emit(f"br label {head}\n{head[1:]}:")
        branch = "br i1 {}, label {}, label {}\n{}:".format
        self._nested(lambda: self.emit(branch(self._any(condition()), inside, end, inside[1:])))
        self._nested(body)
        self.emit(f"br label {head}\n{end[1:]}:")

    def end_stage(self) -> None:
        self.emit(END_OF_STAGE)

    def _nested(self, body: Callable[[], Any]) -> None:
        """Writes the inside of a branch or a loop, where no stage of an outer loop can end."""
        with self.aside() as lines:
            body()
        self._lines += [line for line in lines if line != END_OF_STAGE]

    def _any(self, condition: Lanes) -> str:
        return self.call("i1", f"vector.reduce.or.v{WIDTH}i1", typed(condition))

    def _name(self) -> str:
        return f"%n{next(self._counter)}"

    def _slot(self, kind: str) -> str:
        """Allocates a stack slot, which LLVM's optimizer turns into a register."""
        register = self._name()
        self._slots.append(f"{register} = alloca {kind}")
        return register
