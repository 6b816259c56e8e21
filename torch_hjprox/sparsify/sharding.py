"""Counts and ranks the entries of parameters that may be sharded over processes, as by FSDP2.

For a plain parameter, each function is the plain operation. For a sharded one, ``values`` and
``marks`` are plain tensors with this process's shard, which may be empty. A function that reduces
them gives every process the same answer, and every process must call it, in the same order.
"""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._core import Shards, is_flattened_by_fsdp1


def is_sharded(params: Iterable[Tensor]) -> bool:
    """Whether any of the parameters is spread over processes."""
    return any(Shards.of(param) is not None for param in params)


def check(name: str, param: Any, *, allowed: bool) -> None:
    """Refuses a parameter that is sharded in a way that this file, or the caller, cannot follow."""
    if is_flattened_by_fsdp1(param) or hasattr(param, "ds_id"):
        raise ValueError(
            f"{name} has been flattened by FSDP1 or by DeepSpeed's ZeRO-3, which hides its shape. "
            "Shard the model with FSDP2, torch.distributed.fsdp.fully_shard."
        )
    if Shards.of(param) is None:
        return
    if not allowed:
        raise ValueError(
            f"{name} is sharded, and this needs the whole model. Build the model in one process, "
            "and load into it get_model_state_dict(model, options=StateDictOptions("
            "full_state_dict=True, cpu_offload=True)), or a distributed checkpoint."
        )
    if any(type(each).__name__ not in ("Shard", "Replicate") for each in param.placements):
        raise ValueError(
            f"{name} has the placements {param.placements}, as under FSDP2 and tensor parallelism "
            "together. Shard it with only one of the two."
        )


def is_fsdp(module: nn.Module) -> bool:
    """Whether ``fully_shard`` was called on this very module."""
    fsdp = sys.modules.get("torch.distributed.fsdp")  # importing it would take a second
    return fsdp is not None and isinstance(module, fsdp.FSDPModule)


def reshard(model: nn.Module) -> None:
    """Has FSDP2 put its shards back, where a forward pass has left the gathered weights."""
    for module in filter(is_fsdp, model.modules()):
        module.reshard()  # type: ignore[operator]


def local(tensor: Any) -> Tensor:
    """Returns this process's shard of a parameter or a buffer, to read or to change in place."""
    if Shards.of(tensor) is None:
        return tensor
    with torch.no_grad():
        return tensor.to_local().detach()


def gradient(param: Any) -> Tensor:
    """Returns this process's shard of a parameter's gradient, dense and summed."""
    shards = Shards.of(param)
    return param.grad.to_dense() if shards is None else shards.local(param.grad)


def shard_of(values: Tensor, param: Tensor) -> Tensor:
    """Cuts values that broadcast over a whole parameter down to its shard. A shard stays as is."""
    if (shards := Shards.of(param)) is None:
        return values
    values = local(values)
    sizes = zip(shards.slices(), values.shape, param.shape, strict=True)
    return values[tuple(part if size == whole else slice(None) for part, size, whole in sizes)]


def as_buffer(values: Tensor, param: Tensor) -> Tensor:
    """Returns a copy of some values that has a parameter's shape, device and sharding."""
    buffer = torch.empty_like(param, dtype=values.dtype)
    local(buffer).copy_(shard_of(values, param))
    return buffer


def whole_along(values: Tensor, param: Tensor, dims: Iterable[int], run: int = 0) -> Tensor:
    """Returns the shard if that keeps some dimensions whole, and else gathers this one tensor.

    Args:
        values: The shard.
        param: The parameter.
        dims: The dimensions.
        run: If given, only each run of so many entries along them has to be whole.
    """
    if (shards := Shards.of(param)) is None:
        return values
    cuts = (cut for dim in dims for cut in shards.cuts(dim))
    is_cut = any(not run or cut % run for cut in cuts)
    return shards.gather(values).to(values.device) if is_cut else values


def slice_sums(values: Tensor, param: Tensor, dim: int) -> Tensor:
    """Returns a sum for each index of the whole parameter's ``dim``."""
    sums = values.unsqueeze(-1).sum([d for d in range(param.ndim + 1) if d != dim % param.ndim])
    if (shards := Shards.of(param)) is None:
        return sums
    padded = sums.new_zeros(param.shape[dim])
    padded[shards.slices()[dim]] = sums
    return shards.add_up(padded)


def count(marks: Mapping[Tensor, Tensor]) -> int:
    """Counts the marked entries of some parameters. Marks may broadcast over the whole of one."""
    totals: dict[Any, tuple[Shards | None, int]] = {}  # one sum over processes for each layout
    for param, marked in marks.items():
        key = None if (shards := Shards.of(param)) is None else shards.layout
        own = int(shard_of(marked, param).expand_as(local(param)).count_nonzero())
        totals[key] = shards, own + totals.get(key, (None, 0))[1]
    return sum(
        own if shards is None else int(shards.add_up(torch.tensor(own)))
        for shards, own in totals.values()
    )


def largest(values: Tensor, param: Tensor) -> float:
    """Returns the largest of a parameter's values, of which none is negative."""
    return float(values.max() if (shards := Shards.of(param)) is None else shards.max(values))


def every_nth(values: Tensor, param: Tensor, n: int) -> Tensor:
    """Returns a copy of ``whole.flatten()[::n]``."""
    if (shards := Shards.of(param)) is None:
        return values.flatten()[::n].clone()
    positions = torch.arange(0, param.numel(), n, device=values.device)
    indices = torch.stack(torch.unravel_index(positions, param.shape), 1)
    indices -= indices.new_tensor([part.start for part in shards.slices()])
    is_here = ((indices >= 0) & (indices < indices.new_tensor(values.shape))).all(1)
    sample = values.new_zeros(len(positions))
    sample[is_here] = values[indices[is_here].unbind(1)]
    return shards.add_up(sample)


def first(marks: Tensor, param: Tensor, most: int) -> Tensor:
    """Keeps only the first so many marks, in the order of the whole parameter's entries."""
    if most <= 0 or count({param: marks}) <= most:
        return marks & (most > 0)
    whole = whole_along(marks, param, range(param.ndim))
    return shard_of(whole & (whole.flatten().cumsum(0) <= most).view(whole.shape), param)


def lowest(scores: Mapping[Tensor, Tensor], number: int) -> dict[Tensor, Tensor]:
    """Marks exactly so many of the lowest scores of some parameters, breaking ties by position.

    Floats that are not negative have the order of their bits. So this bisects on the bits, for
    which the processes exchange only counts. A NaN is never marked.
    """
    is_double = any(each.dtype == torch.float64 for each in scores.values())
    floats, ints = (torch.float64, torch.int64) if is_double else (torch.float32, torch.int32)
    bits = {p: s.to(floats).abs().view(ints) for p, s in scores.items()}

    def count_up_to(level: int) -> int:
        return count({param: each <= level for param, each in bits.items()})

    infinity = int(torch.tensor(math.inf, dtype=floats, device="cpu").view(ints))
    level = bisect.bisect_left(range(infinity), number, key=count_up_to)
    marks, left = {}, number - count_up_to(level - 1)
    for param, each in bits.items():
        ties = first(each == level, param, left)
        marks[param], left = (each < level) | ties, left - count({param: ties})
    return marks
