"""How arguments reach compiled code: as a frame of 64-bit words, each an address or a number.

`Frame` packs them at each launch. `unpack` writes the code that reads them back, once for each
signature. Every raw pointer that compiled code gets is checked here.
"""

from __future__ import annotations

import functools
import struct
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core import address_of
from .arguments import Lookup, OwnNumber, PerGroup, rebuild_tuple
from .lanes import Emitter, Lanes, Vector

SMALL_TABLE = 8
"""A table this short stays in a CPU's registers, where a shuffle is far cheaper than a gather."""

ALIGNMENT = 16
"""A GPU loads this many bytes in one instruction, from an address that is a multiple of it."""

DTYPES = frozenset({torch.float32, torch.float64, torch.int32, torch.int64})
"""The dtypes that compiled code can read and write."""

Signature = tuple[Any, ...]
"""What compiled code assumes of one argument: its kind, then that kind's details."""

_NUMBER, _FLOAT = ("number",), frozenset({float})
_CONSTANTS = frozenset({bool, int, types.NoneType, types.FunctionType})

_Span = tuple[int, int]  # the address of a tensor's first byte, and of the byte after its last


class Frame:
    """The words of one launch.

    Args:
        outputs: The tensors that the launch writes. The first sets the device and the shape.

    Attributes:
        words: The addresses and numbers so far.
        own_words: The place of each word that would differ for another tensor, and its argument.
        plain: Whether every tensor so far is plain, on that device, and of a supported dtype.
    """

    def __init__(self, outputs: Sequence[Tensor]) -> None:
        self._outputs, self._first, self._device = outputs, outputs[0], outputs[0].device
        self.words: list[float] = []
        self.own_words: list[tuple[int, Any]] = []
        self.plain = True
        self._elementwise: list[Tensor] = []
        self._spans: dict[int, _Span] = {}  # of those, by id: most are passed several times
        self._indexed_spans: list[_Span] = []
        self._add_elementwise(self._first)

    def add(self, value: Any) -> Signature:
        """Appends the words of an argument, and returns its signature."""
        return self._add_each((value,))[0]

    def _add_each(self, values: tuple[Any, ...]) -> tuple[Signature, ...]:
        """This runs at each launch, so the commonest kinds come first and cost no call."""
        words, parts = self.words, []
        for value in values:
            if (kind := type(value)) is float:
                words.append(value)
                part: Signature = _NUMBER
            elif kind in _CONSTANTS:
                part = "constant", value
            elif isinstance(value, tuple):
                if kind is PerGroup or (value and isinstance(value[0], Lookup)):
                    part = self._add_tables(value)
                elif _FLOAT.issuperset(map(type, value)):
                    words += value
                    part = "tuple", kind, (_NUMBER,) * len(value)
                else:
                    part = "tuple", kind, self._add_each(value)
            elif id(value) in self._spans:
                self.own_words.append((len(words), value))
                words.append(self._spans[id(value)][0])
                part = "elementwise", value.dtype
            else:
                part = self._add_other(value)
            parts.append(part)
        return tuple(parts)

    def _add_tables(self, values: tuple[Any, ...]) -> Signature:
        if type(values) is PerGroup:
            self.plain = self.plain and values[0].is_contiguous()
            self.own_words.append((len(self.words), values))
            return ("per group", self._add_indexed(values[0]))
        if type(values[0].values) is not np.ndarray:
            return ("tuple", type(values), self._add_each(values))
        signature, constants = _frame_of_constants(values, self._device)
        self.words += constants.words
        self.plain = self.plain and constants.plain
        return signature

    def _add_other(self, value: Any) -> Signature:
        if isinstance(value, Tensor):
            self.own_words.append((len(self.words), value))
            if not value.ndim and self._first.ndim:
                return ("scalar", self._add_indexed(value))
            self.words.append(self._add_elementwise(value)[0])
            return ("elementwise", value.dtype)
        if isinstance(value, Lookup):
            dtype = self._add_indexed(value.on_device_of(self._first))
            size = len(value.values)
            return ("lookup", dtype, size if size <= SMALL_TABLE else None)
        if isinstance(value, OwnNumber):
            self.own_words.append((len(self.words), value))
            return self.add(value.value)
        return self.add(float(value)) if isinstance(value, float) else ("constant", value)

    def is_safe(self) -> bool:
        """Whether compiled code may run on this frame, in any order and on any threads."""
        return self.plain and same_dense_layout(self._elementwise) and not self._has_overlap()

    def is_aligned(self) -> bool:
        """Whether every elementwise tensor starts at a multiple of `ALIGNMENT` bytes."""
        return not any(start % ALIGNMENT for start, _ in self._spans.values())

    def _add_elementwise(self, tensor: Tensor) -> _Span:
        self._elementwise.append(tensor)
        span = self._spans[id(tensor)] = self._span(tensor)
        return span

    def _add_indexed(self, tensor: Tensor) -> torch.dtype:
        start, _ = span = self._span(tensor)
        self._indexed_spans.append(span)
        self.words.append(start)
        return tensor.dtype

    def _span(self, tensor: Tensor) -> _Span:
        supported = tensor.dtype in DTYPES and tensor.device == self._device
        if supported and (address := address_of(tensor)):
            return address, address + tensor.nbytes
        self.plain = False
        return 0, 0

    def _has_overlap(self) -> bool:
        """Whether writing one entry of an output could change what is read for another entry."""
        for output in self._outputs:
            start, stop = written = self._spans[id(output)]
            for span in self._spans.values():
                if span[0] < stop and start < span[1] and span != written:
                    return True
            for span in self._indexed_spans:
                if span[0] < stop and start < span[1]:
                    return True
        return False


@functools.lru_cache(maxsize=32)
def _frame_of_constants(tables: tuple[Any, ...], device: torch.device) -> tuple[Signature, Frame]:
    """Packs a tuple that starts with a constant `Lookup`. By convention all of it is constant."""
    frame = Frame([torch.empty(1, device=device)])
    return ("tuple", type(tables), tuple(map(frame.add, tables))), frame


def memory_order(tensor: Tensor) -> list[int]:
    """Returns the tensor's dimensions, from the longest stride to the shortest."""
    return sorted(range(tensor.ndim), key=tensor.stride, reverse=True)


def same_dense_layout(tensors: Sequence[Tensor]) -> bool:
    """Whether the tensors have one shape, and their entries in one order, with no gaps."""
    shape, contiguous = tensors[0].shape, True
    for tensor in tensors:
        if tensor.shape != shape:
            return False
        contiguous = contiguous and tensor.is_contiguous()
    if contiguous:
        return True
    if len(shape) == 4 and all(t.is_contiguous(memory_format=torch.channels_last) for t in tensors):
        return True
    order = memory_order(tensors[0])
    return all(tensor.permute(order).is_contiguous() for tensor in tensors)


def struct_format(words: list[float]) -> str:
    """Returns the format with which `struct` packs some words."""
    return "".join(["d" if type(word) is float else "q" for word in words])


def as_row(words: list[float]) -> np.ndarray:
    """Returns some words as an array of their bits."""
    return np.frombuffer(struct.pack(struct_format(words), *words), np.int64)


class TensorPointer(NamedTuple):
    """An elementwise tensor inside compiled code, before any of its entries are loaded."""

    pointer: str
    dtype: torch.dtype


class FrameReader(Emitter, Protocol):
    """A back end that can also write code to read its frame, word by word."""

    def pointer(self, dtype: torch.dtype) -> str:
        """Reads the next word as the address of values of a dtype."""

    def number(self) -> Lanes:
        """Reads the next word as a weakly typed float64."""


def unpack(code: FrameReader, signature: Any) -> Any:
    """Writes the code that reads one argument from the frame, and returns its symbolic form.

    `TensorPointer` and `PerGroup` values depend on the loop's position, and are left to `load`.
    """
    kind, *details = signature
    if kind == "tuple":
        tuple_type, parts = details
        return rebuild_tuple(tuple_type, [unpack(code, part) for part in parts])
    if kind == "constant":
        return details[0]
    if kind == "number":
        return code.number()
    pointer = code.pointer(details[0])
    if kind == "elementwise":
        return TensorPointer(pointer, details[0])
    vector = Vector(code, pointer, *details)
    if kind == "scalar":
        value = vector[0]
        return Lanes(code, value.name, value.dtype, weak=True)
    return PerGroup(vector) if kind == "per group" else vector  # type: ignore[arg-type]


def load(value: Any, kind: type, read: Callable[[Any], Any]) -> Any:
    """Replaces each ``kind``, `TensorPointer` or `PerGroup`, in an argument by ``read`` of it."""
    if isinstance(value, TensorPointer | PerGroup):
        return read(value) if isinstance(value, kind) else value
    if isinstance(value, tuple):
        return rebuild_tuple(type(value), [load(part, kind, read) for part in value])
    return value
