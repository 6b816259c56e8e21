"""Ways to cut a tensor into disjoint groups."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import Geometry
from .bins import Bins
from .operators import Gather, Operator

_SHORT = 16


@dataclass(frozen=True)
class Slices:
    """Groups that each run along the dimensions ``across``, at one index of all the others."""

    shape: tuple[int, ...]
    across: tuple[int, ...]

    @property
    def sizes(self) -> int:
        """The number of entries in a group."""
        return math.prod(self.shape[d] for d in self.across)

    @property
    def norms_shape(self) -> tuple[int, ...]:
        """The shape of `norms`, which broadcasts against the tensor."""
        return tuple(1 if d in self.across else size for d, size in enumerate(self.shape))

    def geometry(self, v: Tensor) -> Geometry | None:
        """Where the groups lie in memory, if the dimensions that number them lie together."""
        return _geometry_of_slices(v.shape, v.stride(), self.across)

    def norms(self, v: Tensor) -> Tensor:
        """Each group's Euclidean norm."""
        if not self.across:  # to torch, no dimensions at all would mean every dimension
            return v.abs()
        if v.stride(self.across[-1]) == 1:
            return torch.linalg.vector_norm(v, dim=self.across, keepdim=True)
        if self.across == (0,) and 1 < self.sizes <= _SHORT:  # this way makes no copy of the whole
            first, *rest = v.split(1)
            return _root(functools.reduce(lambda sums, r: sums.addcmul(r, r), rest, first * first))
        # On a CPU, vector_norm is up to a hundred times slower across memory than along it.
        return _root(self.sums(v.square()))

    def sums(self, v: Tensor) -> Tensor:
        """Each group's sum."""
        return v.sum(self.across, keepdim=True) if self.across else v

    def spread(self, per_group: Tensor) -> Tensor:
        """Gives each entry its group's number, by broadcasting."""
        return per_group


@functools.lru_cache(maxsize=4096)
def _geometry_of_slices(
    shape: tuple[int, ...], strides: tuple[int, ...], across: tuple[int, ...]
) -> Geometry | None:
    long = [d for d, size in enumerate(shape) if size > 1]
    dims, kept = sorted(long, key=lambda d: -strides[d]), [d for d in long if d not in across]
    first = dims.index(kept[0]) if kept else 0
    if dims[first : first + len(kept)] != kept:
        return None
    parts = kept, dims[:first], dims[first + len(kept) :]
    count, outer, inner = (math.prod(shape[d] for d in part) for part in parts)
    return Geometry((count, outer, inner))


class Labelled:
    """Groups of any sizes, given by each entry's label."""

    def __init__(self, labels: Tensor, count: int) -> None:
        self._bins = Bins(labels, count)
        self.sizes, self.spread, self.sums = self._bins.sizes(), self._bins.spread, self._bins.sum
        self.norms_shape = (count,)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Labelled) and self.norms_shape == other.norms_shape
        return self is other or (is_alike and torch.equal(self._bins.labels, other._bins.labels))  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.norms_shape)

    def geometry(self, v: Tensor) -> Geometry | None:
        """Where the groups lie in memory, if that is in the order of the labels."""
        if not v.is_contiguous() or v.numel() >= 2**31:
            return None
        count = self._bins.count
        return Geometry((count, 1, max(1, v.numel() // count)), self._bins.runs)

    def norms(self, v: Tensor) -> Tensor:
        """Each group's Euclidean norm."""
        return _root(self._bins.sums(v, _square)[0])

    def to(self, device: torch.device) -> Labelled:
        """The same groups on another device."""
        return Labelled(self._bins.labels.to(device), self._bins.count)


Grouping = Slices | Labelled


class Layout(NamedTuple):
    """Groups as a map that makes them disjoint, if they need one, and a grouping of its image."""

    operator: Operator | None
    grouping: Grouping
    order: Tensor  # the group that each norm belongs to; one past the last for entries in none

    def arrange(self, per_group: Tensor) -> Tensor:
        """Shapes one number per group like the norms. Entries in no group get 0."""
        return torch.nn.functional.pad(per_group, (0, 1))[self.order]


def lay_out_labels(labels: Tensor, count: int, operator: Operator | None = None) -> Layout:
    """The layout of disjoint groups, as slices if that is what they are."""
    across = tuple(d for d in range(labels.ndim) if (labels == labels.narrow(d, 0, 1)).all())
    order = labels[tuple(slice(1 if d in across else None) for d in range(labels.ndim))]
    if order.numel() <= count + 1 and len(order.unique()) == order.numel():
        return Layout(operator, Slices(labels.shape, across), order.clone())
    count += bool((labels == count).any())
    return Layout(operator, Labelled(labels, count), torch.arange(count, device=labels.device))


def lay_out_indices(indices: Tensor, labels: Tensor, count: int, shape: tuple[int, ...]) -> Layout:
    """The layout in which the flattened tensor's entry ``indices[k]`` is in group ``labels[k]``."""
    labels, order = labels.sort(stable=True)
    return lay_out_runs(indices[order], labels.bincount(minlength=count), shape)


def lay_out_runs(indices: Tensor, sizes: Tensor, shape: tuple[int, ...]) -> Layout:
    """The layout in which the first ``sizes[0]`` of some flat indices are a group, and so on."""
    count = len(sizes)
    if indices.bincount().max() == 1:
        spread = sizes.new_full((math.prod(shape),), count)
        spread.index_put_((indices,), torch.repeat_interleave(sizes))
        return lay_out_labels(spread.view(shape), count)
    if not (sizes == sizes[0]).all():
        return lay_out_labels(torch.repeat_interleave(sizes), count, Gather(indices, shape))
    indices = indices.view(count, -1)
    labels = torch.arange(count, device=sizes.device)[:, None].expand_as(indices)
    if sizes[0] <= _SHORT:  # short rows do not fill a CPU's vector registers, so use columns
        indices, labels = indices.T, labels.T
    return lay_out_labels(labels, count, Gather(indices, shape))


def _square(value: Tensor) -> Tensor:
    return value * value


def _root(sums: Tensor) -> Tensor:
    if not sums.requires_grad:
        return sums.sqrt()
    # The root's slope at 0 would give a zero group a NaN gradient.
    return sums.where(sums != 0, 1).sqrt().where(sums != 0, 0)
