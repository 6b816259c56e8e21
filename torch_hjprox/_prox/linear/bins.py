"""Sums by label, and the copies that are their adjoint: what ragged groups are computed with."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._kernels import (
    LazyTensor,
    Lookup,
    compiles,
    fold,
    launch,
    memory_order,
    run_routine,
    value_of,
)

_FEW_ENTRIES = 2**14  # fewer than this do not repay a launch
_LANES = 16  # bins that a kernel sums side by side


def same(value: Any) -> Any:
    """The kernel that changes nothing."""
    return value


class Bins:
    """Assigns each entry of a tensor to one of ``count`` bins.

    Attributes:
        labels: Each entry's bin. Many labels are int32, and may be a view, since they can outweigh
            the weights.
        count: The number of bins.
    """

    def __init__(self, labels: Tensor, count: int) -> None:
        self._suits_kernels = _FEW_ENTRIES <= labels.numel() < 2**31 and count < 2**30
        self.labels = labels.int() if self._suits_kernels else labels.long().contiguous()
        self.count = count

    def sizes(self) -> Tensor:
        """Counts the entries in each bin."""
        return self._count_into(self.labels.new_zeros(self.count))

    def spread(self, per_bin: Tensor) -> Tensor:
        """Gives each entry its bin's number."""
        if not self.compiles(per_bin):
            return per_bin.index_select(0, self.labels.flatten()).view(self.labels.shape)
        out = per_bin.new_empty(self.labels.shape)
        launch(_read, [out], self._contiguous_labels, Lookup(per_bin))
        return out

    def sum(self, values: Tensor) -> Tensor:
        """The sum of the values in each bin."""
        return self.sums(values, same)[0]

    def sums(self, values: Tensor, *kernels: Callable[[Any], Any]) -> Sequence[Tensor]:
        """For each kernel, the sum of ``kernel(values)`` in each bin. The values are read once."""
        if not isinstance(lazy := self.lazy_sums(values, *kernels), LazyTensor):
            return lazy
        outputs = [values.new_empty(self.count) for _ in kernels]
        launch(value_of, outputs, lazy, work=values.numel())
        return outputs

    def lazy_sums(
        self, values: Tensor, *kernels: Callable[[Any], Any]
    ) -> tuple[Tensor, ...] | LazyTensor:
        """`sums`, left to the kernel that reads them if that is faster."""
        if not self.compiles(values) or not self._evenly_sized:
            labels, zeros = self.labels.flatten().long(), values.new_zeros(self.count)
            return tuple(
                zeros.scatter_add(0, labels, k(values).flatten().to(zeros)) for k in kernels
            )
        (start, stop, order), entries = self.runs, Lookup(values.flatten())
        return LazyTensor(_sum_runs, (start.values, stop.values, order, entries, *kernels))

    def sort(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """Sorts a value for each entry by its bin. Torch's sort takes ten times the memory."""
        labels, values = self._as_stored(self.labels), self._as_stored(values)
        out = torch.empty_like(values) if out is None else out
        outputs, is_large = [out, self._edges()], self._suits_kernels  # enough to repay compiling
        if not (is_large and run_routine(_counting_sort, 1, outputs, values, labels, len(out))):
            out.copy_(values[labels.argsort(stable=True)])
        return out

    def compiles(self, values: Tensor) -> bool:
        """Whether kernels are the faster way to work on some values."""
        return self._suits_kernels and compiles(values) and not values.requires_grad

    @functools.cached_property
    def _evenly_sized(self) -> bool:
        """Whether neighbouring bins are alike enough in size to be summed side by side."""
        padded = torch.nn.functional.pad(self.sizes(), (0, -self.count % _LANES))
        return bool(_LANES * padded.view(-1, _LANES).amax(1).sum() <= 6 * self.labels.numel())

    def _edges(self) -> Tensor:
        """Where each bin starts among the sorted entries, and where the last one stops."""
        self._count_into((edges := self.labels.new_zeros(self.count + 1))[1:])
        return edges.int().cumsum_(0)

    def _count_into(self, sizes: Tensor) -> Tensor:
        labels = self._as_stored(self.labels)
        return sizes.index_add_(0, labels, labels.new_ones(()).expand_as(labels))

    def _as_stored(self, values: Tensor) -> Tensor:
        """Flattens a value for each entry, in the order that the labels have in memory."""
        return values.permute(memory_order(self.labels)).contiguous().view(-1)

    @functools.cached_property
    def _contiguous_labels(self) -> Tensor:
        return self.labels.contiguous()

    @functools.cached_property
    def runs(self) -> tuple[Lookup, Lookup, Lookup | None]:
        """Where each bin starts and stops among the sorted entries, and their order."""
        labels, order = self.labels.flatten(), None
        if (labels[1:] < labels[:-1]).any():
            places = torch.arange(len(labels), dtype=torch.int32, device=labels.device)
            order = Lookup(self.sort(places.view(self.labels.shape)))
        edges = self._edges()
        return Lookup(edges[:-1]), Lookup(edges[1:].clone()), order  # a view would be misaligned


def _counting_sort(_: int, out: Any, next_places: Any, values: Any, labels: Any, n: int) -> None:
    for i in range(n):
        out[next_places[labels[i]]] = values[i]
        next_places[labels[i]] += 1


def _read(index: Tensor, values: Lookup) -> Tensor:
    return values[index]


def _sum_runs(
    start: Tensor,
    stop: Tensor,
    order: Lookup | None,
    values: Lookup,
    *kernels: Callable[[Any], Any],
) -> tuple[Tensor, ...]:
    def add(i: Any, totals: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        inside = start + i < stop
        at = torch.where(inside, start + i, 0)
        value = values[at if order is None else order[at]]
        terms = (torch.where(inside, kernel(value).to(torch.float64), 0.0) for kernel in kernels)
        return tuple(total + term for total, term in zip(totals, terms, strict=True))

    return fold(add, stop - start, ((start * 0).to(torch.float64),) * len(kernels))
