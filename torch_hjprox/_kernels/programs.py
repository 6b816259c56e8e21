"""The loop bodies of the two kinds of kernel, over entries and over groups, for any back end.

A back end supplies the loops themselves, through the `Tile` and `GroupBatch` protocols.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch

from .arguments import LazyTensor, PerGroup, as_tuple
from .frame import Signature, TensorPointer, load
from .lanes import Lanes, Variable


class Program(NamedTuple):
    """Everything that a piece of compiled code depends on, and so the key that caches it.

    Its frame holds three sizes, and then the words of the arguments. Over entries, the first size
    is their number and the others are 1. Over groups, they are `Geometry.sizes`.

    Attributes:
        kernel: The function to trace.
        signature: That of ``(outputs, inputs)``, or over groups of ``(Geometry.runs, inputs)``.
        traversal: ``"entries"``, or a `Geometry.traversal`.
    """

    kernel: Callable[..., Any]
    signature: Signature
    traversal: str

    @property
    def title(self) -> str:
        """A name for people to read."""
        return f"{getattr(self.kernel, '__name__', self.kernel)}, {self.traversal}"


class Tile(Protocol):
    """The entries that the lanes hold in one iteration of a loop."""

    def masked(self, values: Lanes) -> Lanes:
        """Puts 0 in the lanes that hold no entry, since they are past the end."""

    def load(self, tensor: TensorPointer) -> Lanes:
        """Loads these entries of a tensor, with 0 in the masked-off lanes."""

    def store(self, tensor: TensorPointer, values: Lanes) -> None:
        """Stores these entries of a tensor."""


Terms = Callable[[Tile], Sequence[Lanes]]


class GroupBatch(Protocol):
    """The groups that the lanes hold in one iteration of a loop.

    Attributes:
        index: Each lane's group.
        sizes: The number of entries in it.
    """

    index: Lanes
    sizes: Lanes

    def each_tile(self, body: Callable[[Tile], Any]) -> None:
        """Writes a loop over the entries of these groups."""

    def update(self, body: Terms) -> None:
        """Writes such a loop with no use for `spread`, and keeps its results if there is room."""

    def recall(self, k: int, again: Callable[[], Lanes]) -> Lanes:
        """Inside a later loop, gives the ``k``-th of those results, or else ``again()``."""

    def sums(self, count: int, dtype: torch.dtype, terms: Terms, only: Lanes | None) -> list[Lanes]:
        """Writes such a loop, which sums each of ``count`` terms of one dtype by group, in float64.

        It may skip the groups that ``only`` leaves out.
        """

    def spread(self, per_group: Lanes) -> Lanes:
        """Inside such a loop, gives each lane of the tile its group's number."""


def add_up(totals: Sequence[Variable], terms: Terms, tile: Tile) -> None:
    """Adds a tile's terms to some variables, lane by lane."""
    for total, term in zip(totals, terms(tile), strict=True):
        total.set(total.get() + tile.masked(term))


def over_entries(program: Program, arguments: Any, tile: Tile) -> None:
    """Writes the work on one tile: load the inputs, trace the kernel, store the results."""
    outputs, inputs = arguments
    _run_on_tile(tile, outputs, program.kernel, inputs)


def _run_on_tile(tile: Tile, outputs: Any, kernel: Any, inputs: Any) -> Sequence[Lanes]:
    """Stores a kernel's first results in the outputs, and returns the rest."""
    results = as_tuple(kernel(*load(inputs, TensorPointer, tile.load)))
    for output, result in zip(outputs, results[: len(outputs)], strict=True):
        tile.store(output, result.to(output.dtype))
    return results[len(outputs) :]


def over_groups(program: Program, arguments: Any, batch: GroupBatch) -> None:
    """Writes the work on one batch of groups."""
    _runs, inputs = arguments
    inputs = load(inputs, PerGroup, lambda numbers: numbers.values[batch.index])
    program.kernel(_TracedGroups(batch, inputs[0].dtype), *inputs)


class _TracedGroups:
    """The symbolic counterpart of `EagerGroups`, which documents these methods."""

    def __init__(self, batch: GroupBatch, dtype: torch.dtype) -> None:
        self._batch, self._dtype, self.sizes = batch, dtype, batch.sizes.to(torch.float64)

    def update(self, outputs: Any, update: LazyTensor, *again: LazyTensor) -> list[LazyTensor]:
        def recall(k: int) -> Lanes:
            return self._batch.recall(k, lambda: _run_on_tile(self._tile, (), *again[k])[0])

        self._batch.update(lambda tile: _run_on_tile(tile, outputs, *update))
        return [LazyTensor(recall, (k,)) for k in range(len(again))]

    def sums(
        self, count: int, kernel: Callable[..., Any], *inputs: Any, only: Lanes | None = None
    ) -> list[Lanes]:
        def terms(tile: Tile) -> Sequence[Lanes]:
            return self._on_tile(tile, (), kernel, inputs)

        return self._batch.sums(count, self._dtype, terms, only)

    def norms(self, v: TensorPointer) -> Lanes:
        def square(tile: Tile) -> Sequence[Lanes]:  # in float64, where it cannot underflow
            return [(entries := tile.load(v).to(torch.float64)) * entries]

        return self._batch.sums(1, torch.float64, square, None)[0].sqrt().to(v.dtype)

    def spread(self, per_group: Lanes) -> Any:
        return PerGroup(per_group)  # type: ignore[arg-type]

    def write(self, v: TensorPointer, kernel: Callable[..., Any], *inputs: Any) -> None:
        self._batch.each_tile(lambda tile: self._on_tile(tile, (v,), kernel, (v, *inputs)))

    def scale(self, v: TensorPointer, factors: Lanes) -> None:
        self.write(v, operator.mul, self.spread(factors))

    def _on_tile(self, tile: Tile, outputs: Any, kernel: Any, inputs: Any) -> Sequence[Lanes]:
        self._tile = tile
        inputs = load(inputs, PerGroup, lambda numbers: self._batch.spread(numbers.values))
        return _run_on_tile(tile, outputs, kernel, inputs)
