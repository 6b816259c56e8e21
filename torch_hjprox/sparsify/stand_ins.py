"""Lets a sharded model be copied and run by each process alone, without gathering its weights.

Which units a model has does not depend on the values of its weights. So the copy gets random ones,
and all weights of one shape share their memory. A stack of like blocks takes that of one.
"""

from __future__ import annotations

import collections
import copy
import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core import Shards, full_tensor, working_dtype
from . import sharding

_SHIFT = 64  # entries between the starts of two weights, so that they differ and stay aligned
_SCALE_OF_ZEROS = 0.02  # for weights that start at zero, behind which any cut would pass


def stand_ins(model: nn.Module) -> dict[Tensor, Tensor]:
    """Returns a whole tensor for each sharded parameter. All processes get the same ones.

    Biases and scales are small, and keep their values. Every process must call this.
    """
    found, alike = {}, collections.defaultdict(list)
    for param in (p for p in list[Tensor](model.parameters()) if sharding.is_sharded([p])):
        if param.ndim < 2 or not param.is_floating_point():
            found[param] = full_tensor(param.detach())
        else:
            alike[param.shape].append(param)
    generator = torch.Generator().manual_seed(0)
    for shape, params in alike.items():
        first, size = params[0], shape.numel()
        squares = sharding.local(first).to(working_dtype(first)).square()
        scale = math.sqrt(sharding.slice_sums(squares, first, 0).sum() / max(size, 1))
        draws = torch.randn(size + _SHIFT * len(params), generator=generator, device="cpu")
        device = Shards(first).layout[0].device_type  # the shards may be offloaded
        pool = draws.mul_(scale or _SCALE_OF_ZEROS).to(device, squares.dtype)
        for i, param in enumerate(params):
            # A storage object of its own, which tells its views from those of the others.
            start = i * _SHIFT * pool.element_size()
            storage = pool.untyped_storage()[start : start + size * pool.element_size()]
            found[param] = pool.new_empty(0).set_(storage).view(shape)
    return found


def copy_unsharded(model: nn.Module, memo: dict[int, Any]) -> nn.Module:
    """Returns ``copy.deepcopy(model, memo)``, without FSDP2's classes, hooks and state."""
    wrapped = [module for module in model.modules() if sharding.is_fsdp(module)]
    for module in wrapped:
        own_class = next(cls for cls in type(module).__mro__[1:] if issubclass(cls, nn.Module))
        memo[id(module)] = object.__new__(own_class)
    stores = [
        store
        for module in model.modules()
        for name, store in vars(module).items()
        if name.endswith("_hooks") and isinstance(store, dict)
    ]
    for store in stores:
        memo[id(store)] = type(store)()
    copied = copy.deepcopy(model, memo)
    for module in wrapped:
        own = {k: v for k, v in vars(module).items() if not k.startswith("__composable_api")}
        vars(memo[id(module)]).update(copy.deepcopy(own, memo))
    for store in stores:
        own = {key: hook for key, hook in store.items() if not _is_distributed(hook)}
        memo[id(store)].update(copy.deepcopy(own, memo))
    return copied


def _is_distributed(hook: Any) -> bool:
    hook = getattr(hook, "hook", hook)  # torch wraps the hooks of load_state_dict
    hook = hook.func if isinstance(hook, functools.partial) else hook
    return str(getattr(hook, "__module__", "")).startswith("torch.distributed.")
