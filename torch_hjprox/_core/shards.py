"""A parameter that is spread over processes, as FSDP2 and tensor parallelism leave it."""

from __future__ import annotations

import math
import sys
from typing import Any

import torch
from torch import Tensor


class Shards:
    """Converts between a DTensor, this process's part of it, and the whole tensor.

    Attributes:
        layout: Its mesh and its placements.
        cut_dims: The dimensions along which the parameter is split between processes.
    """

    def __init__(self, param: Any) -> None:
        self._api = sys.modules["torch.distributed.tensor"]
        self.layout = param.device_mesh, param.placements
        self._whole = {"shape": param.shape, "stride": param.stride()}
        self.cut_dims = {p.dim % param.ndim for p in param.placements if hasattr(p, "dim")}

    @classmethod
    def of(cls, param: Tensor) -> Shards | None:
        """The parameter's shards, or None for a plain tensor."""
        api = sys.modules.get("torch.distributed.tensor")  # importing it would take a second
        return cls(param) if api is not None and isinstance(param, api.DTensor) else None

    def slices(self) -> list[slice]:
        """Where this process's part lies in the whole tensor, along each dimension."""
        mesh, placements = self.layout
        slices = [slice(0, size) for size in self._whole["shape"]]
        for placement, place, parts in zip(
            placements, mesh.get_coordinate(), mesh.shape, strict=True
        ):
            if hasattr(placement, "dim"):
                slices[placement.dim] = _chunks(slices[placement.dim], parts)[place]
        return slices

    def cuts(self, dim: int) -> set[int]:
        """The indices along a dimension at which one process's part ends and another's starts."""
        mesh, placements = self.layout
        shape = self._whole["shape"]
        slices = [slice(0, shape[dim])]
        for placement, parts in zip(placements, mesh.shape, strict=True):
            if hasattr(placement, "dim") and (placement.dim - dim) % len(shape) == 0:
                slices = [chunk for each in slices for chunk in _chunks(each, parts)]
        return {each.start for each in slices} - {0, shape[dim]}

    def local(self, value: Any) -> Any:
        """This process's part of a DTensor. Anything else is returned as it is."""
        if not isinstance(value, self._api.DTensor):
            return value
        same = value.placements == self.layout[1]
        return (value if same else value.redistribute(*self.layout)).to_local()

    def wrap(self, part: Tensor) -> Any:
        """The DTensor that a part belongs to."""
        return self._api.DTensor.from_local(part, *self.layout, **self._whole)

    def gather(self, part: Tensor) -> Tensor:
        """The whole tensor. Every process must call this."""
        return self.wrap(part.contiguous()).full_tensor()

    def share(self, whole: Tensor) -> Tensor:
        """This process's part of a tensor that every process holds."""
        return self._api.distribute_tensor(whole, *self.layout, src_data_rank=None).to_local()

    def mean(self, part: Tensor) -> Tensor:
        """The mean of the whole tensor. Every process must call this."""
        return self.wrap(part).sum().full_tensor() / math.prod(self._whole["shape"])

    def add_up(self, values: Tensor) -> Tensor:
        """The sum of some values that each shard has. Every process must call this."""
        return self._reduce(values, torch.distributed.ReduceOp.SUM)

    def max(self, part: Tensor) -> Tensor:
        """The largest entry of a whole tensor with none below 0. Every process must call this."""
        largest = part.max() if part.numel() else part.new_zeros(())  # a shard may be empty
        return self._reduce(largest, torch.distributed.ReduceOp.MAX)

    def _reduce(self, values: Tensor, op: Any) -> Tensor:
        mesh, placements = self.layout
        reduced = values.detach().to(mesh.device_type, copy=True).contiguous()
        for axis, placement in enumerate(placements):
            if not placement.is_replicate():
                torch.distributed.all_reduce(reduced, op, mesh.get_group(axis))
        return reduced.to(values.device)  # shards may be offloaded to the CPU


def _chunks(whole: slice, parts: int) -> list[slice]:
    """Splits a range as ``torch.chunk`` does, so that the last parts may be short or empty."""
    size = -((whole.start - whole.stop) // parts)
    ends = [min(whole.start + size * i, whole.stop) for i in range(parts + 1)]
    return list(map(slice, ends, ends[1:]))


def is_flattened_by_fsdp1(param: Tensor) -> bool:
    """Whether it is a vector that FSDP1 has made of some parameters, or a piece of one."""
    return getattr(param, "_fsdp_flattened", False) or getattr(param, "_is_flat_param", False)


def full_tensor(tensor: Tensor) -> Tensor:
    """A tensor with all its entries in this process."""
    return tensor if (shards := Shards.of(tensor)) is None else shards.gather(shards.local(tensor))
