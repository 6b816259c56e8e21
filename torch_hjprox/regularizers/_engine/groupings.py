"""Ways to cut a tensor into disjoint groups."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor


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

    def norms(self, v: Tensor) -> Tensor:
        """Each group's Euclidean norm."""
        if not self.across:  # to torch, no dimensions at all would mean every dimension
            return v.abs()
        if v.stride(self.across[-1]) == 1:
            return torch.linalg.vector_norm(v, dim=self.across, keepdim=True)
        # On a CPU, vector_norm is up to a hundred times slower across memory than along it.
        return _root(v.square().sum(self.across, keepdim=True))

    def spread(self, per_group: Tensor) -> Tensor:
        """Gives each entry its group's number, by broadcasting."""
        return per_group


@dataclass(frozen=True, eq=False)
class Labelled:
    """Groups of any sizes: ``labels`` holds each entry's group."""

    labels: Tensor
    sizes: Tensor

    def norms(self, v: Tensor) -> Tensor:
        """Each group's Euclidean norm."""
        squares = v.flatten().square()
        return _root(
            squares.new_zeros(len(self.sizes)).index_add(0, self.labels.flatten(), squares)
        )

    def spread(self, per_group: Tensor) -> Tensor:
        """Gives each entry its group's number."""
        return per_group.index_select(0, self.labels.flatten()).view(self.labels.shape)


Grouping = Slices | Labelled


def _root(sums: Tensor) -> Tensor:
    if not sums.requires_grad:
        return sums.sqrt()
    # The root's slope at 0 would give a zero group a NaN gradient.
    return sums.where(sums != 0, 1).sqrt().where(sums != 0, 0)
