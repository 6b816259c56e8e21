"""Loads and stores the entries that a CPU's lanes hold: adjacent ones, or any."""

from __future__ import annotations

from collections.abc import Iterable

import torch

from ..frame import TensorPointer
from ..lanes import Lanes, where
from .codegen import MASK, SCALARS, WIDTH, LlvmEmitter, intrinsic_suffix, typed, vector_type

_CACHE_LINE = 64  # bytes
_READ_SOON = ("i32", "0"), ("i32", "3"), ("i32", "1")  # a read of data, for the nearest cache


def lane_numbers(code: LlvmEmitter) -> Lanes:
    """Returns 0, 1, 2 and so on."""
    return Lanes(code, f"<{', '.join(f'i64 {i}' for i in range(WIDTH))}>", torch.int64)


class ContiguousTile:
    """A `Tile` of the `WIDTH` entries from ``offset`` on, or fewer if ``end`` comes first.

    Only that last, partial tile pays for masked loads and stores.

    Attributes:
        loaded: The tensors that it has been asked for.
    """

    def __init__(self, code: LlvmEmitter, offset: str, end: str) -> None:
        self._code, self._offset = code, offset
        self._remaining = code.scalar_op("sub", end, offset)
        self._is_full = code.scalar_op("icmp sge", self._remaining, WIDTH)
        self.loaded: list[TensorPointer] = []

    @property
    def mask(self) -> Lanes:
        """Which lanes hold an entry."""
        code = self._code
        used = code.assign(f"trunc i64 {code.scalar_op('smin', self._remaining, WIDTH)} to i32")
        return lane_numbers(code).to(torch.int32) < code.splat(used, torch.int32)

    def masked(self, values: Lanes) -> Lanes:
        code, result = self._code, self._code.variable(values)
        code.branch(self._is_full, lambda: None, lambda: result.set(where(self.mask, values, 0.0)))
        return result.get()

    def prefetch(self, tensors: Iterable[TensorPointer], distance: str | int) -> None:
        """Asks for the entries that lie some way ahead. It does no harm if there are none."""
        code = self._code
        for tensor in dict.fromkeys(tensors):
            scalar = SCALARS[tensor.dtype]
            ahead = code.assign(
                f"getelementptr {scalar}, ptr {self._address(tensor)}, i64 {distance}"
            )
            for offset in range(0, WIDTH * tensor.dtype.itemsize, _CACHE_LINE):
                line = code.assign(f"getelementptr i8, ptr {ahead}, i64 {offset}")
                code.call("void", "prefetch.p0", ("ptr", line), *_READ_SOON)

    def load(self, tensor: TensorPointer) -> Lanes:
        self.loaded.append(tensor)
        code, dtype, kind = self._code, tensor.dtype, vector_type(tensor.dtype)
        address, align = self._address(tensor), str(dtype.itemsize)
        result = code.variable(Lanes(code, "poison", dtype))

        def full() -> None:
            values = code.assign(f"load {kind}, ptr {address}, align {align}")
            result.set(Lanes(code, values, dtype))

        def partial() -> None:
            name = f"masked.load.{intrinsic_suffix(dtype)}.p0"
            arguments = ("ptr", address), ("i32", align), typed(self.mask)
            values = code.call(kind, name, *arguments, (kind, "zeroinitializer"))
            result.set(Lanes(code, values, dtype))

        code.branch(self._is_full, full, partial)
        return result.get()

    def store(self, tensor: TensorPointer, values: Lanes) -> None:
        code, address, align = self._code, self._address(tensor), str(tensor.dtype.itemsize)

        def full() -> None:
            code.emit(f"store {' '.join(typed(values))}, ptr {address}, align {align}")

        def partial() -> None:
            name = f"masked.store.{intrinsic_suffix(tensor.dtype)}.p0"
            arguments = ("ptr", address), ("i32", align), typed(self.mask)
            code.call("void", name, typed(values), *arguments)

        code.branch(self._is_full, full, partial)

    def _address(self, tensor: TensorPointer) -> str:
        scalar = SCALARS[tensor.dtype]
        return self._code.assign(
            f"getelementptr {scalar}, ptr {tensor.pointer}, i64 {self._offset}"
        )


class GatheredTile:
    """A `Tile` of entries at any indices."""

    def __init__(self, code: LlvmEmitter, index: Lanes, mask: Lanes) -> None:
        self._code, self._index, self.mask = code, index, mask

    def masked(self, values: Lanes) -> Lanes:
        return where(self.mask, values, 0.0)

    def load(self, tensor: TensorPointer) -> Lanes:
        return self._code.gather(tensor.pointer, tensor.dtype, self._index, self.mask.name)

    def store(self, tensor: TensorPointer, values: Lanes) -> None:
        name = f"masked.scatter.{intrinsic_suffix(tensor.dtype)}.v{WIDTH}p0"
        addresses = self._code.addresses(tensor.pointer, tensor.dtype, self._index)
        self._code.call("void", name, typed(values), *addresses, (MASK, self.mask.name))
