"""Wraps a traced kernel in a GPU's blocks and loops, for many tensors at once.

The function takes a table of int64s, a number of jobs and a stage. The table holds the index of
each job's first block, and then each job's frame. A block looks up its job there, so that one
launch can serve tensors of any sizes. If groups are split, each frame starts with two more words:
the number of slices, and the address of some scratch memory.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from .. import programs
from ..frame import ALIGNMENT, TensorPointer, unpack
from ..lanes import Lanes, Variable, where
from .codegen import TritonEmitter
from .tiling import VECTOR, Tiling, for_heavy_arithmetic, for_many_gathers

_MANY_GATHERS = 10


class Source(NamedTuple):
    """A Triton function, and how to launch it.

    Attributes:
        name: The function's name, which profilers show.
        text: Its source.
        tiling: The tiling that it has, which may not be the one asked for.
        stages: How many times to launch it, with the stages 0, 1 and so on.
        sums: The float64s of scratch memory that it needs for each slice of each group.
    """

    name: str
    text: str
    tiling: Tiling
    stages: int = 1
    sums: int = 0


def write(program: programs.Program, frame_size: int, tiling: Tiling) -> Source:
    """Returns the source of a program, for frames of ``frame_size`` words."""
    name = "hjprox_" + re.sub(r"[^a-zA-Z0-9]+", "_", program.title).strip("_")
    code = TritonEmitter(f"{name}(table, count, stage)")
    block = _find_job(code, frame_size + 2 * tiling.split)
    split = (code.next_word(), code.pointer(torch.float64)) if tiling.split else None
    sizes = [code.assign(code.next_word()) for _ in range(3)]
    arguments = unpack(code, program.signature)

    stages, sums = 1, 0
    if program.traversal == "entries":
        code.shape = [tiling.width]
        programs.over_entries(program, arguments, _EntryTile(code, tiling, block, sizes[0]))
    else:
        groups = code, tiling, program.traversal == "across", sizes, arguments[0], block
        batch = _WholeGroups(*groups) if split is None else _SplitGroups(*groups, *split)
        programs.over_groups(program, arguments, batch)
        if split is not None:
            stages, sums = batch.passes, batch.sum_count

    # What the kernel asks of a thread's registers is known only now that it has been traced.
    suited = tiling
    if code.is_heavy:
        suited = for_heavy_arithmetic(tiling, program.traversal)
    elif code.gathers > _MANY_GATHERS:
        suited = for_many_gathers(tiling)
    if suited != tiling:
        return write(program, frame_size, suited)
    return Source(name, str(code), tiling, stages, sums)


def _find_job(code: TritonEmitter, frame_size: int) -> str:
    """Points ``frame`` at this block's job, and returns the block's index within that job."""
    # Bisect for the last job that starts at or before this block.
    job, stop = code.assign("tl.full((), 0, tl.int32)"), code.assign("count")
    with code.block(f"while {stop} - {job} > 1:"):
        middle = code.assign(f"({job} + {stop}) >> 1")
        started = code.assign(f"tl.load(table + {middle}) <= tl.program_id(0)")
        code.emit(f"{job} = tl.where({started}, {middle}, {job})")
        code.emit(f"{stop} = tl.where({started}, {stop}, {middle})")
    code.emit(f"frame = table + count + {job} * {frame_size}")
    return code.assign(f"tl.program_id(0) - tl.load(table + {job})")


class _Tile:
    """A `Tile` of entries at any indices."""

    def __init__(self, code: TritonEmitter, index: str, mask: str, aligned: bool) -> None:
        self._code, self._index, self._aligned = code, code.assign(index), aligned
        self.mask = Lanes(code, code.assign(mask), torch.bool)

    def masked(self, values: Lanes) -> Lanes:
        return where(self.mask, values, 0.0)

    def load(self, tensor: TensorPointer) -> Lanes:
        name = self._code.assign(f"tl.load({self._addresses(tensor)}, {self.mask.name}, 0)")
        return Lanes(self._code, name, tensor.dtype)

    def store(self, tensor: TensorPointer, values: Lanes) -> None:
        self._code.emit(f"tl.store({self._addresses(tensor)}, {values.name}, {self.mask.name})")

    def _addresses(self, tensor: TensorPointer) -> str:
        # Triton knows nothing about an address that was loaded from memory, unless it is told.
        promised = f"tl.multiple_of({tensor.pointer}, {ALIGNMENT})"
        return f"{promised if self._aligned else tensor.pointer} + {self._index}"


class _EntryTile(_Tile):
    """A `Tile` of one block's adjacent entries, in a tensor of any size.

    A mask that could cut a vector rules out vector loads. So only the last, partial tile has one.
    """

    def __init__(self, code: TritonEmitter, tiling: Tiling, block: str, size: str) -> None:
        first, lane = code.assign(f"{block} * {tiling.width}"), f"tl.arange(0, {tiling.width})"
        used = code.assign(f"tl.minimum({size} - {first}, {tiling.width}).to(tl.int32)")
        self._is_full = code.assign(f"{used} == {tiling.width}")
        super().__init__(code, f"{first} + {lane}", f"{lane} < {used}", tiling.aligned)

    def load(self, tensor: TensorPointer) -> Lanes:
        if not self._aligned:
            return super().load(tensor)
        code = self._code
        with code.block(f"if {self._is_full}:"):
            name = code.assign(f"tl.load({self._addresses(tensor)})")
        with code.block("else:"):
            code.emit(f"{name} = {super().load(tensor).name}")
        return Lanes(code, name, tensor.dtype)

    def store(self, tensor: TensorPointer, values: Lanes) -> None:
        if not self._aligned:
            super().store(tensor, values)
            return
        with self._code.block(f"if {self._is_full}:"):
            self._code.emit(f"tl.store({self._addresses(tensor)}, {values.name})")
        with self._code.block("else:"):
            super().store(tensor, values)


class _WholeGroups:
    """A `GroupBatch` with one group in each row of a two-dimensional tile.

    Memory is an array ``[outer, count, inner]``. A tile's columns step through ``outer`` if the
    traversal is ``across``, and else through ``inner``.

    Attributes:
        passes: How many times the code so far goes over the entries, at most.
        sum_count: How many sums it takes for each group.
    """

    def __init__(
        self,
        code: TritonEmitter,
        tiling: Tiling,
        across: bool,
        sizes: list[str],
        runs: Any,
        block: str,
    ) -> None:
        self._code, self._tiling, self._across, self._runs = code, tiling, across, runs
        self._aligned = tiling.aligned and runs is None
        self.passes = self.sum_count = 0
        code.shape = [tiling.width, 1]  # outside `each_tile`, there is one lane for each group

        count, outer, inner = sizes
        if self._aligned:
            code.emit(f"tl.multiple_of({count if across else inner}, {VECTOR})")
        self._count, self._outer, self._inner = sizes
        self._group = code.assign(
            f"({block} * {tiling.width} + tl.arange(0, {tiling.width}))[:, None]"
        )
        self._exists = code.assign(f"{self._group} < {count}")
        # Lanes past the last group repeat its index, so that reading a `PerGroup` stays in bounds.
        # Addresses of entries do without that, since it would hide that they are adjacent.
        last = code.assign(f"tl.minimum({self._group}, {count} - 1)")
        self.index = Lanes(code, last, torch.int64)

        if runs is None:
            self.sizes = Lanes(code, code.assign(f"{outer} * {inner}"), torch.int64)
            longest = outer if across else inner
        else:
            starts, stops, self._order = runs
            self._start = starts[self.index]
            self.sizes = stops[self.index] - self._start
            longest = f"tl.max({self.sizes.name}).to(tl.int64)"
        self._tiles_per_run = code.assign(f"tl.cdiv({longest}, {tiling.depth})")
        self._tiles = code.assign(self._tiles_per_run + ("" if across else f" * {outer}"))

    def each_tile(self, body: Callable[[programs.Tile], Any]) -> None:
        self._over_tiles("0", self._tiles, body)

    def sums(
        self, count: int, dtype: torch.dtype, terms: programs.Terms, only: Lanes | None
    ) -> list[Lanes]:
        totals = [self._accumulator() for _ in range(count)]
        self.each_tile(functools.partial(programs.add_up, totals, terms))
        return [self._total(total.get()) for total in totals]

    def update(self, body: programs.Terms) -> None:
        self.each_tile(body)

    def recall(self, k: int, again: Callable[[], Lanes]) -> Lanes:
        return again()

    def spread(self, per_group: Lanes) -> Lanes:
        return per_group

    def _accumulator(self) -> Variable:
        with self._as_tile():
            return self._code.variable(self._code.constant(0.0))

    def _total(self, accumulated: Lanes) -> Lanes:
        self.sum_count += self._code.repetitions()
        return Lanes(self._code, self._sum_rows(accumulated.name), torch.float64)

    def _over_tiles(self, start: str, stop: str, body: Callable[[programs.Tile], Any]) -> None:
        self.passes += self._code.repetitions()
        with self._as_tile():
            self._code.loop(start, stop, lambda i: body(self._tile(i)))
        # Triton may give an entry to another thread in the next loop.
        self._code.emit("tl.debug_barrier()")

    def _tile(self, i: str) -> _Tile:
        code, count, inner = self._code, self._count, self._inner
        if self._across:
            member = self._columns(i)
            index, size = f"{member} * {count} + {self._group}", self._outer
        elif self._runs is None:
            outer = code.assign(f"{i} // {self._tiles_per_run}")
            member = self._columns(f"({i} - {outer} * {self._tiles_per_run})")
            index, size = f"({outer} * {count} + {self._group}) * {inner} + {member}", inner
        else:
            member = self._columns(i)
            index, size = f"{self._start.name} + {member}", self.sizes.name
        mask = code.assign(f"{self._exists} & ({member} < {size})")
        if self._runs is not None and self._order is not None:
            index = f"tl.load({self._order.pointer} + ({index}), {mask}, 0)"
        return _Tile(code, index, mask, self._aligned)

    def _columns(self, i: str) -> str:
        """Numbers the columns of the ``i``-th tile."""
        depth = self._tiling.depth
        return self._code.assign(f"({i} * {depth} + tl.arange(0, {depth}))[None, :]")

    def _sum_rows(self, tile: str) -> str:
        return self._code.assign(f"tl.sum({tile}, 1, keep_dims=True)")

    @contextmanager
    def _as_tile(self) -> Iterator[None]:
        before, self._code.shape = self._code.shape, [self._tiling.width, self._tiling.depth]
        yield
        self._code.shape = before


class _SplitGroups(_WholeGroups):
    """The same, where a block has one slice of each group, so that long groups fill a GPU.

    Blocks cannot wait for each other, so the function is launched once for each of its passes over
    the entries. At stage ``k`` it makes only pass ``k``, and leaves its slices' sums in scratch
    memory. For each earlier pass, it adds up the sums that all slices left there. It adds them in a
    fixed order, whereas atomic additions would round differently on each run. So all of a group's
    blocks take the same branches, and where they skip a pass, the last launches find nothing to do.
    """

    def __init__(
        self,
        code: TritonEmitter,
        tiling: Tiling,
        across: bool,
        sizes: list[str],
        runs: Any,
        block: str,
        slices: str,
        scratch: str,
    ) -> None:
        strips = code.assign(f"tl.cdiv({sizes[0]}, {tiling.width})")
        super().__init__(code, tiling, across, sizes, runs, f"{block} % {strips}")
        self._slices, self._scratch = code.assign(slices), scratch
        self._slice = code.assign(f"{block} // {strips}")
        self._passes_done, self._sums_done = (
            code.assign("tl.full((), 0, tl.int32)") for _ in range(2)
        )

    def each_tile(self, body: Callable[[programs.Tile], Any]) -> None:
        code, done = self._code, self._passes_done
        start, stop = (
            code.assign(f"({self._slice} + {k}) * {self._tiles} // {self._slices}") for k in (0, 1)
        )
        self._over_tiles(start, code.assign(f"tl.where({done} == stage, {stop}, {start})"), body)
        code.emit(f"{done} = {done} + 1")

    def _total(self, accumulated: Lanes) -> Lanes:
        code, done, slices = self._code, self._passes_done, self._slices
        first = code.assign(f"{self._scratch} + {self._sums_done} * {slices} * {self._count}")
        code.emit(f"{self._sums_done} = {self._sums_done} + 1")

        def address(slice_index: str) -> str:
            if self._across:  # as for the entries, neighbouring threads get neighbouring addresses
                return f"{first} + ({slice_index} * {self._count} + {self._group})"
            return f"{first} + ({self._group} * {slices} + {slice_index})"

        own = super()._total(accumulated).name
        code.emit(
            f"tl.store({address(self._slice)}, {own}, {self._exists} & ({done} == stage + 1))"
        )

        # Passes that have not been made sum to 0. Nothing that is computed from them is stored.
        total = self._accumulator()

        def add_slices(i: str) -> None:
            some = self._columns(i)
            sums = code.assign(f"tl.load({address(some)}, {self._exists} & ({some} < {slices}), 0)")
            total.set(total.get() + Lanes(code, sums, torch.float64))

        tiles = f"tl.where({done} <= stage, tl.cdiv({slices}, {self._tiling.depth}), 0)"
        code.loop("0", code.assign(tiles), add_slices)
        return Lanes(code, self._sum_rows(total.get().name), torch.float64)
