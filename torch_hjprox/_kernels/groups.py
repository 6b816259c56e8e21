"""How a kernel over groups sees its groups: where they lie, and the operations that it may use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._core import to_precise
from .arguments import LazyTensor, as_tuple, value_of


class Geometry(NamedTuple):
    """Where the entries of each group lie in memory.

    Attributes:
        sizes: ``(count, outer, inner)``, if memory is an array ``[outer, count, inner]`` whose
            middle index is the group. With ``runs``, they are the count, 1, and a typical size.
        runs: For groups of unequal sizes, three `Lookup` tables: where each group starts and stops
            among the entries sorted by group, and the order that sorts them, or None if they are
            sorted already.
    """

    sizes: tuple[int, int, int]
    runs: tuple[Any, Any, Any] | None = None

    @property
    def traversal(self) -> str:
        """How a loop lays its lanes over these groups.

        - ``"along"``: neighbouring entries of one group, as for the rows of a matrix.
        - ``"across"``: one entry of each of several groups, adjacent in memory, as for columns.
        - ``"across, with gaps"``: the same, gathered from apart, as for very short rows.
        """
        _, outer, inner = self.sizes
        if self.runs is not None or inner > 8:
            return "along"
        return "across" if inner == 1 and outer > 1 else "across, with gaps"


class Grouping(Protocol):
    """Disjoint groups of a tensor's entries, with their reductions in plain PyTorch."""

    @property
    def sizes(self) -> Any:
        """The number of entries in each group."""

    def geometry(self, v: Tensor) -> Geometry | None:
        """Returns where the groups lie in the memory of ``v``, or None if no `Geometry` fits."""

    def norms(self, v: Tensor) -> Tensor:
        """Returns each group's Euclidean norm."""

    def sums(self, v: Tensor) -> Tensor:
        """Returns each group's sum."""

    def spread(self, per_group: Tensor) -> Tensor:
        """Gives each entry its group's number."""


class EagerGroups:
    """The first argument of a kernel over groups, in the eager fallback.

    Compiled code gets a symbolic object with the same members. ``sizes``, ``norms`` and ``spread``
    are those of the `Grouping`.
    """

    def __init__(self, grouping: Grouping) -> None:
        self._sums, self.sizes = grouping.sums, grouping.sizes
        self.norms, self.spread = grouping.norms, grouping.spread

    def update(
        self, outputs: tuple[Tensor, ...], update: LazyTensor, *again: LazyTensor
    ) -> Sequence[Any]:
        """Writes the first results of an update to some tensors, and returns the rest for later.

        Args:
            outputs: The tensors.
            update: Elementwise, with no numbers for each group.
            *again: Computes each of the rest from the outputs, where there is no room to keep it.
        """
        results = value_of(update)
        for output, result in zip(outputs, results, strict=False):
            output.copy_(result)
        return results[len(outputs) :]

    def sums(
        self, count: int, kernel: Callable[..., Any], *inputs: Any, only: Tensor | None = None
    ) -> list[Tensor]:
        """Sums each of an elementwise kernel's results by group, in float64 if the device has it.

        Args:
            count: The number of results.
            kernel: The kernel. Numbers for each group must come to it through ``spread``.
            *inputs: Its arguments.
            only: Marks the groups whose sums are needed. The others' may be left at 0.
        """
        return [to_precise(self._sums(terms)) for terms in as_tuple(kernel(*inputs))]

    def write(self, v: Tensor, kernel: Callable[..., Any], *inputs: Any) -> None:
        """Replaces ``v`` by ``kernel(v, *inputs)``."""
        v.copy_(kernel(v, *inputs))

    def scale(self, v: Tensor, factors: Tensor) -> None:
        """Multiplies each group of ``v`` by its factor."""
        v.mul_(self.spread(factors))
