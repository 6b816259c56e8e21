"""Tensors that a layer computes from other parameters, as under ``weight_norm`` or a prune mask.

Torch has two ways to do this. ``torch.nn.utils.parametrize`` makes the tensor a property. The older
``weight_norm``, ``spectral_norm`` and ``prune`` store it from a forward pre-hook, so it is out of
date after each optimizer step. The functions here treat both alike, and never change a layer unless
they say so.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .._core import full_tensor

# For each kind of hook, the suffixes of its parameters and those of its buffers.
_SUFFIXES = {
    WeightNorm: (("_g", "_v"), ()),
    SpectralNorm: (("_orig",), ("_u", "_v")),
    BasePruningMethod: (("_orig",), ("_mask",)),
}


def computed_names(layer: nn.Module) -> list[str]:
    """Returns the names of the tensors that a layer computes, without intermediate ones."""
    hooks = _hooks(layer)
    intermediate = {name + end for name, hook in hooks.items() for end in _suffixes(hook)[0]}
    return [*_parametrizations(layer), *(name for name in hooks if name not in intermediate)]


def sources_of(layer: nn.Module, name: str) -> list[Tensor]:
    """Returns the parameters behind a tensor of a layer. A plain parameter is its own source."""
    if (chain := _parametrizations(layer).get(name)) is not None:
        return list(chain.parameters())
    if (hook := _hooks(layer).get(name)) is not None:
        return [p for end in _suffixes(hook)[0] for p in sources_of(layer, name + end)]
    return [getattr(layer, name)]


@torch.no_grad()
def compute(
    layer: nn.Module, name: str, read: Callable[[Tensor], Tensor] = Tensor.detach
) -> Tensor:
    """Returns the tensor that the layer's next forward pass would use in evaluation mode.

    If it is sharded, this gathers it, so every process must make the call.

    Args:
        layer: The layer.
        name: The tensor's name, such as ``"weight"``.
        read: Gives the values to use for a source parameter.
    """
    if (chain := _parametrizations(layer).get(name)) is not None:
        originals = (
            ["original"] if chain.is_tensor else map("original{}".format, range(chain.ntensors))
        )
        values = [compute(chain, original, read) for original in originals]
        for step in chain:
            # A copy, because some parametrizations update their buffers whenever they run.
            values = [copy.deepcopy(step).eval()(*values)]
        return values[0]
    if (hook := _hooks(layer).get(name)) is None:
        return full_tensor(read(getattr(layer, name)))
    values = [compute(layer, name + end, read) for end in _suffixes(hook)[0]]
    buffers = [getattr(layer, name + end) for end in _suffixes(hook)[1]]
    if isinstance(hook, WeightNorm):
        gain, direction = values
        return torch._weight_norm(direction, gain, hook.dim)
    if isinstance(hook, SpectralNorm):
        u, v = buffers
        return values[0] / torch.dot(u, hook.reshape_weight_to_matrix(values[0]) @ v)
    return values[0] * buffers[0].to(values[0].dtype)


def fold(layer: Any) -> None:
    """Changes a layer so that each tensor that it computed is a plain parameter of that value.

    Torch's own ``remove_parametrizations`` cannot be used on a copy of a model. It edits a class
    that the copy shares with the original, which breaks the original.
    """
    folded = {
        name: nn.Parameter(
            compute(layer, name).clone(), any(p.requires_grad for p in sources_of(layer, name))
        )
        for name in computed_names(layer)
    }
    if not folded:
        return
    for name, hook in _hooks(layer).items():
        params, buffers = _suffixes(hook)
        for attribute in (name, *(name + end for end in params + buffers)):
            if hasattr(layer, attribute):
                delattr(layer, attribute)
    if parametrize.is_parametrized(layer):
        layer.__class__ = parametrize.type_before_parametrizations(layer)
        del layer.parametrizations
    for hooks in (
        layer._forward_pre_hooks,
        layer._state_dict_hooks,
        layer._load_state_dict_pre_hooks,
    ):
        for key, hook in list(hooks.items()):
            if _belongs_to_a_reparametrization(hook):
                del hooks[key]
    for name, param in folded.items():
        setattr(layer, name, param)


def _belongs_to_a_reparametrization(hook: Any) -> bool:
    hook = getattr(hook, "hook", hook)  # torch wraps the hooks of load_state_dict
    modules = ("torch.nn.utils.spectral_norm", "torch.nn.utils.parametrizations")
    return isinstance(hook, tuple(_SUFFIXES)) or getattr(hook, "__module__", None) in modules


def _parametrizations(layer: Any) -> dict[str, Any]:
    return dict(layer.parametrizations) if parametrize.is_parametrized(layer) else {}


def _hooks(layer: nn.Module) -> dict[str, Any]:
    """Returns the forward pre-hooks that compute a tensor, by the name of that tensor."""
    hooks: list[Any] = [
        h for h in layer._forward_pre_hooks.values() if isinstance(h, tuple(_SUFFIXES))
    ]
    return {h._tensor_name if isinstance(h, BasePruningMethod) else h.name: h for h in hooks}


def _suffixes(hook: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return next(suffixes for kind, suffixes in _SUFFIXES.items() if isinstance(hook, kind))
