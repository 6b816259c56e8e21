"""The two kinds of `GroupBatch` on a CPU. Memory is an array ``[outer, count, inner]``.

In both, the numbers of up to `WIDTH` neighbouring groups are held one to a lane, so that a short
group does not pay for a whole vector's arithmetic. They differ in how they go over the entries.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from ..frame import TensorPointer
from ..lanes import Lanes
from ..programs import Terms, Tile, add_up
from .codegen import SCALARS, WIDTH, LlvmEmitter, intrinsic_suffix, typed, vector_type
from .stages import tile_loop
from .tiles import ContiguousTile, GatheredTile, lane_numbers

_CACHED = 2048  # entries of a few tensors that stay in the nearest cache from pass to pass
_KEPT = 8192  # entries of each result of an update that the stack has room for
_PIECE = 1024  # entries that may be summed in their own precision, before that is added in float64
_ROWS_AHEAD = 16  # how far down a column to prefetch


def groups_in_turn(code: LlvmEmitter, group_size: str) -> str:
    """Returns how many groups of a size make one `GroupsInTurn`."""
    fitting = code.scalar_op("sdiv", _CACHED, group_size)
    return code.scalar_op("smin", code.scalar_op("smax", fitting, 1), WIDTH)


class _Groups:
    """What both kinds share."""

    def __init__(self, code: LlvmEmitter, first: str, sizes: list[str]) -> None:
        self._code, self._first = code, first
        self._count, self._outer, self._inner = sizes
        self.sizes = code.splat(self._outer) * code.splat(self._inner)
        # Lanes past the last group repeat its index, so that reading a `PerGroup` stays in bounds.
        last = code.splat(self._count) - 1
        self.index = (lane_numbers(code) + code.splat(first)).clamp(max=last)

    def _each_outer(self, group: str, body: Callable[[str], Any]) -> None:
        """Loops over the outer index ``i``, and gives ``body`` the offset of ``[i, group, 0]``."""
        code = self._code

        def iteration(i: str) -> None:
            row = code.scalar_op("add", code.scalar_op("mul", i, self._count), group)
            body(code.scalar_op("mul", row, self._inner))

        code.loop("0", self._outer, 1, iteration)


class GroupsInTurn(_Groups):
    """Takes ``most`` groups one after another, and fills the lanes with the entries of each."""

    def __init__(
        self, code: LlvmEmitter, first: str, sizes: list[str], most: str, runs: Any
    ) -> None:
        super().__init__(code, first, sizes)
        self._held = code.scalar_op("smin", most, code.scalar_op("sub", self._count, first))
        self._length = code.scalar_op("mul", most, self._inner)
        self._lane = ""  # of the group whose loop is being written
        self._loaded: list[TensorPointer] = []
        self._offset = ""  # of the tile whose work is being written
        self._kept: list[tuple[str, torch.dtype]] = []
        is_one_run = code.scalar_op("icmp eq", self._outer, 1)
        is_short = code.scalar_op("icmp sle", self._length, _KEPT)
        self._keeps = code.assign(f"and i1 {is_one_run}, {is_short}")
        self._runs, self._order = None, None
        if runs is not None:
            *ends, self._order = runs
            self._runs = [table[self.index].to(torch.int64) for table in ends]
            self.sizes = self._runs[1] - self._runs[0]

    def each_tile(self, body: Callable[[Tile], Any]) -> None:
        def write_and_prefetch(tile: Tile) -> None:
            body(tile)
            if isinstance(tile, ContiguousTile):  # or the memory would idle during this pass
                tile.prefetch(self._loaded, self._length)

        self._each_run(lambda start, stop: self._tiles(start, stop, write_and_prefetch))

    def update(self, body: Terms) -> None:
        code = self._code

        def run_and_keep(tile: Tile) -> None:
            for result in body(tile):
                array = code._slot(f"[{_KEPT + WIDTH} x {SCALARS[result.dtype]}]")
                self._kept.append((array, result.dtype))
                code.emit(f"store {' '.join(typed(result))}, {self._place(*self._kept[-1])}")

        def over_outer(start: str) -> None:
            stop = code.scalar_op("add", start, code.scalar_op("mul", self._held, self._inner))
            self._tiles(start, stop, run_and_keep)

        if self._runs is None:  # neighbouring groups lie end to end, and share their tiles
            self._each_outer(self._first, over_outer)
        else:
            self._each_run(lambda start, stop: self._tiles(start, stop, body))

    def recall(self, k: int, again: Callable[[], Lanes]) -> Lanes:
        if not self._kept:
            return again()
        code, (array, dtype) = self._code, self._kept[k]
        result = code.variable(Lanes(code, "poison", dtype))

        def load() -> None:
            name = code.assign(f"load {vector_type(dtype)}, {self._place(array, dtype)}")
            result.set(Lanes(code, name, dtype))

        code.branch(self._keeps, load, lambda: result.set(again()))
        return result.get()

    def _place(self, array: str, dtype: torch.dtype) -> str:
        """Returns where this tile is kept. If there is no room, all tiles share one place."""
        code = self._code
        index = code.scalar_op("sub", self._offset, code.scalar_op("mul", self._first, self._inner))
        index = code.assign(f"select i1 {self._keeps}, i64 {index}, i64 0")
        address = code.assign(f"getelementptr {SCALARS[dtype]}, ptr {array}, i64 {index}")
        return f"ptr {address}, align {dtype.itemsize}"

    def sums(self, count: int, dtype: torch.dtype, terms: Terms, only: Lanes | None) -> list[Lanes]:
        code = self._code
        totals = [self._array(code.constant(0.0)) for _ in range(count)]

        def add_piece(stop: str, start: str) -> None:
            parts = [code.variable(code.constant(0.0).to(dtype)) for _ in totals]
            stop = code.scalar_op("smin", code.scalar_op("add", start, _PIECE), stop)
            self._tiles(start, stop, functools.partial(add_up, parts, terms))
            for total, part in zip(totals, parts, strict=True):
                own = code.assign(f"getelementptr double, ptr {total}, i64 {self._lane}")
                old, new = code.assign(f"load double, ptr {own}"), self._reduce(part.get())
                code.emit(f"store double {code.assign(f'fadd double {old}, {new}')}, ptr {own}")

        def add_run(start: str, stop: str) -> None:
            if only is not None:
                stop = code.assign(f"select i1 {self._own(only)}, i64 {stop}, i64 {start}")
            code.loop(start, stop, _PIECE, functools.partial(add_piece, stop))

        self._each_run(add_run)
        loads = (f"load {vector_type(torch.float64)}, ptr {total}" for total in totals)
        return [Lanes(code, code.assign(load), torch.float64) for load in loads]

    def spread(self, per_group: Lanes) -> Lanes:
        return self._code.splat(self._own(per_group), per_group.dtype)

    def _own(self, per_group: Lanes) -> str:
        return self._code.assign(f"extractelement {' '.join(typed(per_group))}, i64 {self._lane}")

    def _array(self, lanes: Lanes) -> str:
        """Puts lanes on the stack, where one can be changed without touching the others."""
        array = self._code._slot(vector_type(lanes.dtype))
        self._code.emit(f"store {' '.join(typed(lanes))}, ptr {array}")
        return array

    def _reduce(self, lanes: Lanes) -> str:
        """Returns the sum of the lanes, as one float64."""
        scalar, name = SCALARS[lanes.dtype], f"vector.reduce.fadd.{intrinsic_suffix(lanes.dtype)}"
        total = self._code.call(scalar, name, (scalar, "-0.0"), typed(lanes), flags="reassoc")
        return total if scalar == "double" else self._code.assign(f"fpext float {total} to double")

    def _each_run(self, body: Callable[[str, str], None]) -> None:
        """Loops over the groups, and gives ``body`` the ends of each run of a group's entries."""
        code = self._code

        def one_group(lane: str) -> None:
            self._lane = lane
            if self._runs is not None:
                body(*map(self._own, self._runs))
                return
            group = code.scalar_op("add", self._first, lane)
            self._each_outer(group, lambda at: body(at, code.scalar_op("add", at, self._inner)))

        code.loop("0", self._held, 1, one_group)

    def _tiles(self, start: str, stop: str, body: Callable[[Tile], Any]) -> None:
        code, order = self._code, self._order

        def iteration(offset: str) -> None:
            tile, self._offset = ContiguousTile(code, offset, stop), offset
            if order is None:
                body(tile)
                self._loaded += tile.loaded
            else:
                index = tile.load(TensorPointer(order.pointer, order.dtype))
                body(GatheredTile(code, index, tile.mask))

        tile_loop(code, start, stop, iteration)


class GroupPerLane(_Groups):
    """Takes one entry of each of `WIDTH` groups at a time."""

    def __init__(self, code: LlvmEmitter, first: str, sizes: list[str], *, gaps: bool) -> None:
        super().__init__(code, first, sizes)
        self._gaps = gaps
        self._mask = ContiguousTile(code, first, self._count).mask

    def each_tile(self, body: Callable[[Tile], Any]) -> None:
        code = self._code
        remaining = code.scalar_op("sub", self._count, self._first)
        spacing = code.splat(self._inner)

        def adjacent(start: str) -> None:
            body(tile := ContiguousTile(code, start, code.scalar_op("add", start, remaining)))
            # A CPU does not foresee reads that are a page or more apart.
            tile.prefetch(tile.loaded, code.scalar_op("mul", self._count, _ROWS_AHEAD))

        def with_gaps(start: str) -> None:
            starts = code.splat(start) + lane_numbers(code) * spacing
            code.repeat(spacing, lambda i: body(GatheredTile(code, starts + i, self._mask)))

        self._each_outer(self._first, with_gaps if self._gaps else adjacent)

    def sums(self, count: int, dtype: torch.dtype, terms: Terms, only: Lanes | None) -> list[Lanes]:
        totals = [self._code.variable(self._code.constant(0.0)) for _ in range(count)]
        self.each_tile(functools.partial(add_up, totals, terms))
        return [total.get() for total in totals]

    def update(self, body: Terms) -> None:
        self.each_tile(body)

    def recall(self, k: int, again: Callable[[], Lanes]) -> Lanes:
        return again()

    def spread(self, per_group: Lanes) -> Lanes:
        return per_group
