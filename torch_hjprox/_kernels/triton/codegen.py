"""Writes single statements of Triton source."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..lanes import COMPARISONS, Lanes, Variable, Vector

_MANY_STATEMENTS = 1500


def _dtype(dtype: torch.dtype) -> str:
    return "tl.int1" if dtype == torch.bool else str(dtype).replace("torch", "tl")


class TritonEmitter:
    """Builds the text of the function. Methods without a docstring implement `FrameReader`.

    Args:
        header: The function's name and parameters.

    Attributes:
        shape: The shape of the lanes, at this point of the text.
        gathers: The number of reads so far at which each lane has its own index.
    """

    def __init__(self, header: str) -> None:
        self._lines, self._depth = [f"def {header}:"], 1
        self._counter, self._words = itertools.count(), itertools.count()
        self._integers: dict[str, int] = {}  # the constants, by name
        self._repetitions: int | None = 1
        self._loops_on_data = False
        self.shape: list[int] = []
        self.gathers = 0

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"

    def emit(self, statement: str) -> None:
        """Writes a statement."""
        self._lines.append("    " * self._depth + statement)

    def assign(self, expression: str) -> str:
        """Writes an assignment to a new name, and returns the name."""
        name = f"n{next(self._counter)}"
        self.emit(f"{name} = {expression}")
        return name

    @property
    def is_heavy(self) -> bool:
        """Whether the code's arithmetic is likely to take far longer than its loads."""
        return self._loops_on_data or len(self._lines) > _MANY_STATEMENTS

    def repetitions(self) -> int:
        """Returns how many times a statement at this point of the text runs, at most."""
        if self._repetitions is None:
            raise TypeError("A kernel must go over its groups' entries a constant number of times.")
        return self._repetitions

    def next_word(self) -> str:
        """Returns an expression that loads the next word of the frame."""
        return f"tl.load(frame + {next(self._words)})"

    @contextmanager
    def block(self, header: str, times: int | None = None) -> Iterator[None]:
        """Writes a branch or a loop, whose body runs at most ``times`` times, if that is known."""
        before = self._repetitions
        self.emit(header)
        self._depth += 1
        self._repetitions = None if before is None or times is None else before * times
        yield
        self._depth -= 1
        self._repetitions = before

    def loop(self, start: str, stop: str, body: Callable[[str], Any]) -> None:
        """Writes ``for i in range(start, stop): body(i)``, with an int64 ``i``."""
        i = self.assign(f"tl.full((), 0, tl.int64) + {start}")
        # Triton's interpreter cannot take a `range` over a bound that was loaded from memory.
        with self.block(f"while {i} < {stop}:", self._integers.get(stop)):
            body(i)
            self.emit(f"{i} = {i} + 1")

    def pointer(self, dtype: torch.dtype) -> str:
        # An expression is loaded where it is used, so a rare branch's tables take no registers.
        return f"{self.next_word()}.to(tl.pointer_type({_dtype(dtype)}))"

    def number(self) -> Lanes:
        name = self.assign(f"{self.next_word()}.to(tl.float64, bitcast=True)")
        return Lanes(self, name, torch.float64, weak=True)

    def constant(self, value: float) -> Lanes:
        if isinstance(value, int):
            name = self.assign(f"tl.full((), {int(value)}, tl.int64)")
            self._integers[name] = value
            return Lanes(self, name, torch.int64, weak=True, scalar=name)
        (bits,) = struct.unpack("q", struct.pack("d", value))  # since NaN has no literal
        name = self.assign(f"tl.full((), {bits}, tl.int64).to(tl.float64, bitcast=True)")
        return Lanes(self, name, torch.float64, weak=True)

    def binary(self, operator: str, a: Lanes, b: Lanes) -> str:
        if operator == "/" and a.dtype == torch.float32:
            # Triton's own `/` is approximate. In Triton 3.3, `div_rn` takes denormals for zero, and
            # would make NaN of 0 / 1e-40. Scaling by a power of two changes no other quotient.
            scale = self.assign(f"tl.where(tl.abs({b.name}) < {2.0**-64}, {2.0**64}, 1.0)")
            top, bottom = (f"{self._broadcast(lanes)} * {scale}" for lanes in (a, b))
            return self.assign(f"tl.div_rn({top}, {bottom})")
        if operator in COMPARISONS:  # Triton's interpreter cannot broadcast one truth value later
            return self.assign(f"{self._broadcast(a)} {operator} {b.name}")
        return self.assign(f"{a.name} {operator} {b.name}")

    def multiply_add(self, a: Lanes, b: Lanes, c: Lanes) -> str:
        return self.assign(f"{a.name} * {b.name} + {c.name}")

    def unary(self, function: str, a: Lanes) -> str:
        rounded = function == "sqrt" and a.dtype == torch.float32
        return self.assign(f"tl.{'sqrt_rn' if rounded else function}({a.name})")

    def cast(self, a: Lanes, dtype: torch.dtype, *, bits: bool) -> str:
        values = self._broadcast(a) if dtype == torch.bool else a.name  # that is a comparison too
        return self.assign(f"{values}.to({_dtype(dtype)}, bitcast={bits})")

    def select(self, condition: Lanes, a: Lanes, b: Lanes) -> str:
        return self.assign(f"tl.where({condition.name}, {a.name}, {b.name})")

    def read(self, memory: Vector, index: Lanes) -> Lanes:
        self.gathers += index.scalar is None
        name = self.assign(f"tl.load({memory.pointer} + {index.name})")
        return Lanes(self, name, memory.dtype, scalar=index.scalar and name)

    def read_four(self, memory: Vector, first: Lanes) -> list[Lanes]:
        return [self.read(memory, first + k) for k in range(4)]

    def end_stage(self) -> None:
        """A GPU hides a long chain behind its other threads."""

    def variable(self, start: Lanes) -> Variable:
        name, shape = self.assign(self._broadcast(start)), self.shape

        def store(lanes: Lanes) -> None:
            self.emit(f"{name} = tl.broadcast_to({lanes.to(start.dtype).name}, {shape})")

        return Variable(lambda: Lanes(self, self.assign(name), start.dtype), store)

    def repeat(self, count: Lanes, body: Callable[[Lanes], None]) -> None:
        def iteration(i: str) -> None:
            name = self.assign(i)
            body(Lanes(self, name, torch.int64, weak=True, scalar=name))

        self.loop("0", count.scalar or self.assign(f"tl.max({self._broadcast(count)})"), iteration)

    def if_any(self, condition: Lanes, body: Callable[[], None]) -> None:
        with self.block(f"if {self._any(condition)}:", 1):
            body()

    def while_any(self, condition: Callable[[], Lanes], body: Callable[[], None]) -> None:
        self._loops_on_data = True
        going = self.assign(self._any(condition()))
        with self.block(f"while {going}:"):
            body()
            self.emit(f"{going} = {self._any(condition())}")

    def _any(self, condition: Lanes) -> str:
        return f"tl.max({self._broadcast(condition)}.to(tl.int32)) > 0"

    def _broadcast(self, lanes: Lanes) -> str:
        return f"tl.broadcast_to({lanes.name}, {self.shape})"
