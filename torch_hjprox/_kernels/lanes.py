"""The symbolic values that a kernel is traced with, and the control flow that a kernel may use.

`Lanes` stands in for a tensor. Each operation on it writes one instruction through an `Emitter`,
and returns the `Lanes` of the result.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import torch

from .arguments import rebuild_tuple

Carry = TypeVar("Carry", bound=tuple[Any, ...])
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Variable(NamedTuple):
    """A mutable value in compiled code, which can be set in a loop or a branch and read after."""

    get: Callable[[], Lanes]
    set: Callable[[Lanes], None]


class Emitter(Protocol):
    """The instructions that a back end can write. A returned string is the name of the result."""

    def constant(self, value: float) -> Lanes:
        """Writes a Python number, as a weakly typed int64 or float64."""

    def binary(self, operator: str, a: Lanes, b: Lanes) -> str:
        """Writes one of Python's operators, such as ``"+"``, on operands of one dtype."""

    def multiply_add(self, a: Lanes, b: Lanes, c: Lanes) -> str:
        """Writes ``a * b + c``, with one rounding or two, whichever is quicker."""

    def unary(self, function: str, a: Lanes) -> str:
        """Writes ``"abs"`` or ``"sqrt"``."""

    def cast(self, a: Lanes, dtype: torch.dtype, *, bits: bool) -> str:
        """Converts values to another dtype or, with ``bits``, reinterprets their bits."""

    def select(self, condition: Lanes, a: Lanes, b: Lanes) -> str:
        """Writes `torch.where`."""

    def read(self, memory: Vector, index: Lanes) -> Lanes:
        """Writes ``memory[index]``."""

    def read_four(self, memory: Vector, first: Lanes) -> list[Lanes]:
        """Writes `read_four`."""

    def end_stage(self) -> None:
        """Writes `end_stage`."""

    def variable(self, start: Lanes) -> Variable:
        """Makes a variable with a first value."""

    def repeat(self, count: Lanes, body: Callable[[Lanes], None]) -> None:
        """Writes ``for i in range(count): body(i)``, for the largest count of any lane."""

    def if_any(self, condition: Lanes, body: Callable[[], None]) -> None:
        """Writes a branch that all lanes take if the condition holds in any."""

    def while_any(self, condition: Callable[[], Lanes], body: Callable[[], None]) -> None:
        """Writes a loop that all lanes stay in for as long as the condition holds in any."""


def _promote(code: Emitter, *values: Any) -> list[Lanes]:
    """Brings operands to one dtype by torch's rule: a Python number does not widen a tensor."""
    operands = [value if isinstance(value, Lanes) else code.constant(value) for value in values]
    deciding = [lanes for lanes in operands if not lanes.weak] or operands
    dtype = functools.reduce(torch.promote_types, (lanes.dtype for lanes in deciding))
    return [lanes.to(dtype) for lanes in operands]


def _operator(operator: str, *, reflected: bool = False) -> Callable[..., Lanes]:
    def method(self: Lanes, other: Any) -> Lanes:
        a, b = _promote(self.code, *((other, self) if reflected else (self, other)))
        dtype = torch.bool if operator in COMPARISONS else a.dtype
        return Lanes(self.code, self.code.binary(operator, a, b), dtype, a.weak & b.weak)

    return method


@dataclass(frozen=True, eq=False)
class Lanes:
    """A few entries of a tensor, one in each SIMD lane. Kernels use only these tensor methods.

    Attributes:
        code: The back end that its operations write to.
        name: Its name in the generated source.
        dtype: The dtype of its entries.
        weak: Whether it is weakly typed, as a Python number is: it takes the other operand's dtype.
        scalar: The name of the one value that all lanes hold, if they are known to.
    """

    code: Emitter
    name: str
    dtype: torch.dtype
    weak: bool = False
    scalar: str | None = None

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __and__, __or__, __lshift__, __rshift__ = map(_operator, ("&", "|", "<<", ">>"))
    __xor__ = _operator("^")
    __lt__, __le__, __gt__, __ge__ = map(_operator, COMPARISONS[:4])
    __eq__, __ne__ = map(_operator, COMPARISONS[4:])  # type: ignore[assignment]

    def __bool__(self) -> bool:
        raise TypeError("A kernel cannot branch on its data. Use torch.where.")

    def __neg__(self) -> Lanes:
        return self * -1

    def __invert__(self) -> Lanes:
        return self ^ self.code.constant(1 if self.dtype == torch.bool else -1).to(self.dtype)

    def abs(self) -> Lanes:
        """As `torch.Tensor.abs`."""
        return Lanes(self.code, self.code.unary("abs", self), self.dtype, self.weak)

    def sqrt(self) -> Lanes:
        """As `torch.Tensor.sqrt`."""
        return Lanes(self.code, self.code.unary("sqrt", self), self.dtype, self.weak)

    def clamp(self, min: Any = None, max: Any = None) -> Lanes:
        """As `torch.Tensor.clamp`, for bounds that are not NaN."""
        raised = self if min is None else where(self < min, min, self)
        return raised if max is None else where(raised > max, max, raised)

    def view(self, dtype: torch.dtype) -> Lanes:
        """As `torch.Tensor.view`: the same bits, as another dtype."""
        return Lanes(self.code, self.code.cast(self, dtype, bits=True), dtype)

    def to(self, dtype: torch.dtype) -> Lanes:
        """As `torch.Tensor.to`, but never from floating point to integer."""
        if dtype == self.dtype:
            return self
        return Lanes(self.code, self.code.cast(self, dtype, bits=False), dtype, self.weak)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        return where(*args) if function is torch.where else NotImplemented


def where(condition: Lanes, then: Any, otherwise: Any) -> Lanes:
    """As `torch.where`."""
    a, b = _promote(condition.code, then, otherwise)
    return Lanes(a.code, a.code.select(condition, a, b), a.dtype)


@dataclass(frozen=True)
class Vector:
    """A `Lookup` inside compiled code. Indices are not checked."""

    code: Emitter
    pointer: str
    dtype: torch.dtype
    small_size: int | None = None  # the length, if it is short enough for registers

    def __getitem__(self, index: Lanes | int) -> Lanes:
        return self.code.read(self, *_promote(self.code, index))


def read_four(table: Any, first: Any) -> list[Any]:
    """Returns four neighbouring numbers of a `Lookup`, in about the time that one would take."""
    if isinstance(first, Lanes):
        return first.code.read_four(table, first)
    return [table[first + k] for k in range(4)]


def end_stage(like: Any) -> None:
    """Marks a place to cut a long chain of operations, for a CPU's sake. It changes no result.

    It pays after a root, a division or a look-up that many more operations have to wait for.
    """
    if isinstance(like, Lanes):
        like.code.end_stage()


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    """Returns ``a * b + c``, which compiled code may compute in one instruction."""
    if (lanes := next((x for x in (a, b, c) if isinstance(x, Lanes)), None)) is None:
        return a * b + c
    a, b, c = _promote(lanes.code, a, b, c)
    return Lanes(a.code, a.code.multiply_add(a, b, c), a.dtype, a.weak & b.weak & c.weak)


def full(like: Any, value: Any) -> Any:
    """Returns a number, or a tensor, in the dtype of ``like`` and with an entry for each of its."""
    if isinstance(like, Lanes):
        lanes = _promote(like.code, value)[0].to(like.dtype)
        return Lanes(like.code, lanes.name, like.dtype)
    if isinstance(value, torch.Tensor):
        return value.to(like.dtype).expand_as(like)
    return like.new_full((), value).expand_as(like)


def fold(body: Callable[[Any, Carry], Carry], count: Any, carry: Carry) -> Carry:
    """Runs ``for i in range(count): carry = body(i, carry)`` in a kernel, and returns the carry.

    Args:
        body: One iteration.
        count: A number, or one for each entry. An entry may then get more iterations than its own
            count, since neighbours run together, and ``body`` must make the extra ones harmless.
        carry: A tuple of tensors.
    """
    if not isinstance(carry[0], Lanes):
        for i in range(int(count.max()) if isinstance(count, torch.Tensor) else count):
            carry = body(i, carry)
        return carry

    code = carry[0].code
    variables = [code.variable(lanes) for lanes in carry]

    def current() -> Any:
        return tuple(variable.get() for variable in variables)

    def iteration(i: Lanes) -> None:
        for variable, value in zip(variables, body(i, current()), strict=True):
            variable.set(value)

    code.repeat(_promote(code, count)[0], iteration)
    return current()


def loop_while(
    condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Runs ``while condition(carry): carry = body(carry)`` for each entry, and returns the carry.

    An entry's carry stops changing once its condition fails, so that its result does not depend on
    its neighbours. The eager fallback reads the conditions back from the device at each iteration.

    Args:
        condition: Gives a truth value for each entry.
        body: One iteration.
        carry: A tuple of tensors, which may be named or nested.
    """
    leaves = _leaves(carry)
    if not isinstance(leaves[0], Lanes):
        while (going := condition(carry)).any():
            new = body(carry)
            carry = new if going.all() else choose(going, new, carry)
        return carry

    code = leaves[0].code
    variables = [code.variable(lanes) for lanes in leaves]

    def current() -> Any:
        return _nest(carry, (variable.get() for variable in variables))

    def iteration() -> None:
        old = current()
        new = choose(condition(old), body(old), old)
        for variable, value in zip(variables, _leaves(new), strict=True):
            variable.set(value)

    code.while_any(lambda: condition(current()), iteration)
    return current()


def choose(condition: Any, then: Carry, otherwise: Carry) -> Carry:
    """As `torch.where`, for each tensor of two like tuples, which may be named or nested."""
    pairs = zip(_leaves(then), _leaves(otherwise), strict=True)
    return _nest(otherwise, (a if a is b else torch.where(condition, a, b) for a, b in pairs))


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in _leaves(part)]
    return [value]


def _nest(like: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(like, tuple):
        return rebuild_tuple(type(like), [_nest(part, leaves) for part in like])
    return next(leaves)


def patch(values: Any, wrong: Any, right: Callable[[], Any], *, is_costly: bool = False) -> Any:
    """Returns ``torch.where(wrong, right(), values)``, for a slow path that few entries need.

    Compiled code skips ``right`` wherever a whole tile has no wrong entry. The values may be
    tuples, as for `choose`. If ``right`` is costly, the eager fallback looks first too, which waits
    for the device.
    """
    if not isinstance(wrong, Lanes):
        is_skipped = is_costly and not wrong.any()
        return values if is_skipped else choose(wrong, right(), values)
    variables = [wrong.code.variable(lanes) for lanes in _leaves(values)]

    def mend() -> None:
        mended = _leaves(choose(wrong, right(), values))
        for variable, value in zip(variables, mended, strict=True):
            variable.set(value)

    wrong.code.if_any(wrong, mend)
    return _nest(values, (variable.get() for variable in variables))


def flush_denormals(x: torch.Tensor) -> torch.Tensor:
    """Zeroes entries below 1e-30, before they decay into denormals, which are slow on a CPU."""
    return torch.where(x.abs() < 1e-30, 0.0, x)
