"""Cuts the body of a loop into stages, each of which runs over a short block before the next does.

A CPU overlaps only as many iterations as fit in its queue of waiting instructions. A long chain of
roots, divisions and look-ups fills that queue by itself, and leaves most of the core idle. Several
short chains do not. What one stage leaves for another goes through the stack, and stays in cache.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable

from .codegen import END_OF_STAGE, MASK, WIDTH, LlvmEmitter

_TILES = 16
BLOCK = _TILES * WIDTH
"""The entries that one stage gets through before the next starts."""

_REGISTER = re.compile(r"%n\d+\b")
_VECTOR_TYPE = re.compile(rf"<{WIDTH} x \w+>")
_WIDE_MASK = f"<{WIDTH} x i32>"  # truth values would be packed into bits, which is slow


def tile_loop(code: LlvmEmitter, start: str, stop: str, body: Callable[[str], None]) -> None:
    """Writes ``for i in range(start, stop, WIDTH): body(i)``, in the stages that the body marks."""
    with code.aside() as lines:
        body(index := code.assign("the index"))
    texts = "\n".join(lines[1:]).split(END_OF_STAGE)
    stages = _Stages(code, index, texts)

    def over_block(first: str, last: str) -> None:
        for k in range(len(texts)):
            code.loop(first, last, WIDTH, functools.partial(stages.write, k, first))

    def block(first: str) -> None:
        over_block(first, code.scalar_op("smin", code.scalar_op("add", first, BLOCK), stop))

    if len(texts) == 1:
        over_block(start, stop)
    else:
        code.loop(start, stop, BLOCK, block)


def _renamed(line: str, names: dict[str, str]) -> str:
    return _REGISTER.sub(lambda match: names.get(match[0], match[0]), line)


class _Stages:
    """The text of each stage, and what it needs from the earlier ones.

    A value that depends on no data, such as a constant or an address, is computed again. Any other
    is carried in an array with a place for each tile of the block.
    """

    def __init__(self, code: LlvmEmitter, index: str, texts: list[str]) -> None:
        self._code, self._index, self._texts = code, index, texts
        self._repeated: list[dict[str, str]] = []  # by stage, the line that defines each register
        self._taken: list[dict[str, str]] = []  # by stage, the type of each carried register
        self._made_in: dict[str, int] = {}  # the stage of each register that depends on data
        repeatable: dict[str, str] = {}
        for k, text in enumerate(texts):
            self._repeated.append(dict(repeatable))
            self._taken.append({})
            for line in text.splitlines():
                used = [m for m in _REGISTER.finditer(line) if m[0] in self._made_in]
                for match in used:
                    if self._made_in[match[0]] < k:
                        self._taken[k][match[0]] = _VECTOR_TYPE.findall(line[: match.start()])[-1]
                if result := _REGISTER.match(line):
                    if used or ("load" in line and "!invariant" not in line) or "gather" in line:
                        self._made_in[result[0]] = k
                    else:
                        repeatable[result[0]] = line
        self._types = {name: kind for taken in self._taken for name, kind in taken.items()}
        self._arrays = {
            name: code._slot(f"[{_TILES} x {_WIDE_MASK if kind == MASK else kind}]")
            for name, kind in self._types.items()
        }

    def write(self, k: int, first: str, i: str) -> None:
        """Writes a stage's work on the tile at ``i``, of the block that starts at ``first``."""
        code = self._code
        tile = code.scalar_op("udiv", code.scalar_op("sub", i, first), WIDTH)
        names = {self._index: i} | {name: f"{name}.{k}" for name in self._repeated[k]}
        for line in (*self._repeated[k].values(), *self._texts[k].splitlines()):
            # Load each where it is used, so that the usual path does not pay for a slow one's.
            taken = [name for name in _REGISTER.findall(line) if name in self._taken[k]]
            names |= {name: self._load(name, tile) for name in taken}
            code.emit(_renamed(line, names))
        for name in self._types:
            if self._made_in[name] == k:
                self._store(name, tile)

    def _load(self, name: str, tile: str) -> str:
        kind, address = self._place(name, tile)
        value = self._code.assign(f"load {kind}, ptr {address}")
        if kind == self._types[name]:
            return value
        return self._code.assign(f"icmp slt {kind} {value}, zeroinitializer")

    def _store(self, name: str, tile: str) -> None:
        kind, address = self._place(name, tile)
        if kind != self._types[name]:
            name = self._code.assign(f"sext {MASK} {name} to {kind}")
        self._code.emit(f"store {kind} {name}, ptr {address}")

    def _place(self, name: str, tile: str) -> tuple[str, str]:
        kind = _WIDE_MASK if self._types[name] == MASK else self._types[name]
        address = f"getelementptr {kind}, ptr {self._arrays[name]}, i64 {tile}"
        return kind, self._code.assign(address)
