"""Wraps a traced kernel in loops over a CPU's memory."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import contextmanager

from .. import programs
from ..frame import unpack
from .codegen import WIDTH, LlvmEmitter
from .groups import GroupPerLane, GroupsInTurn, groups_in_turn
from .stages import BLOCK, tile_loop
from .tiles import ContiguousTile

CHUNK = 16384
"""About how many entries a thread claims at a time."""

_ADJACENT_BATCHES = 4  # of columns in one claim, so that threads do not write the same cache lines
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of x86's MXCSR register


def write(program: programs.Program) -> str:
    """Returns the IR of a function that any number of threads may call on one frame.

    The frame's first word is a counter, from which each thread claims work until none is left. The
    second says whether to treat denormals as zero. The program's own frame follows.
    """
    code = LlvmEmitter()
    with _denormals_flushed(code, code.next_word("i64")):
        count, outer, inner = sizes = [code.next_word("i64") for _ in range(3)]
        arguments = unpack(code, program.signature)

        group_size, traversal = code.scalar_op("mul", outer, inner), program.traversal
        stride = groups_in_turn(code, group_size) if traversal == "along" else str(WIDTH)

        def over_entries(i: str) -> None:
            programs.over_entries(program, arguments, tile := ContiguousTile(code, i, count))
            tile.prefetch(tile.loaded, BLOCK)  # or only a first stage would keep the memory busy

        def over_groups(i: str) -> None:
            batch: programs.GroupBatch = (
                GroupsInTurn(code, i, sizes, stride, arguments[0])
                if traversal == "along"
                else GroupPerLane(code, i, sizes, gaps=traversal == "across, with gaps")
            )
            programs.over_groups(program, arguments, batch)

        batches = code.scalar_op("sdiv", CHUNK, code.scalar_op("mul", stride, group_size))
        fewest = _ADJACENT_BATCHES if traversal == "across" else 1
        claim = code.scalar_op("mul", code.scalar_op("smax", batches, fewest), stride)
        with _claimed(code, count, claim) as (start, stop):
            if traversal == "entries":
                tile_loop(code, start, stop, over_entries)
            else:
                code.loop(start, stop, stride, over_groups)
    code.emit("ret void")
    return str(code)


@contextmanager
def _claimed(code: LlvmEmitter, stop: str, claim: str) -> Iterator[tuple[str, str]]:
    """Repeats the block for each part of ``range(stop)`` that this thread claims: its ends."""
    code.emit("br label %claim\nclaim:")
    start = code.assign(f"atomicrmw add ptr %frame, i64 {claim} monotonic")
    more = code.scalar_op("icmp slt", start, stop)
    code.emit(f"br i1 {more}, label %work, label %done\nwork:")
    yield start, code.scalar_op("smin", code.scalar_op("add", start, claim), stop)
    code.emit("br label %claim\ndone:")


@contextmanager
def _denormals_flushed(code: LlvmEmitter, wanted: str) -> Iterator[None]:
    """Makes the code in the block treat denormals as zero, if the word ``wanted`` is 1."""
    if platform.machine().lower() not in ("x86_64", "amd64"):  # other CPUs do not slow down
        yield
        return
    saved, changed = code.assign("alloca i32"), code.assign("alloca i32")
    code.call("void", "x86.sse.stmxcsr", ("ptr", saved))
    old_flags = code.assign(f"load i32, ptr {saved}")
    extra = code.assign(f"trunc i64 {code.scalar_op('mul', wanted, _FLUSH_TO_ZERO)} to i32")
    new_flags = code.assign(f"or i32 {old_flags}, {extra}")
    code.emit(f"store i32 {new_flags}, ptr {changed}")
    code.call("void", "x86.sse.ldmxcsr", ("ptr", changed))
    yield
    code.call("void", "x86.sse.ldmxcsr", ("ptr", saved))
