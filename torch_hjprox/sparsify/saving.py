"""Keeps a `Sparsifier`'s progress in the optimizer's checkpoints.

The state of an optimizer that is not ours cannot hold the progress: Adam takes any entry as a sign
that its moments exist, and loading casts every tensor. So the progress is saved as bytes, in the
first parameter group. That is the only other place that ``torch.distributed.checkpoint`` keeps.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._core import working_dtype
from ..optim import SHARDED, SPARSIFIER_STATE, from_bytes, keyed_params, to_bytes
from . import sharding

if TYPE_CHECKING:
    from .sparsifier import Sparsifier

_BUFFERS = {name: f"{SPARSIFIER_STATE}.{name}" for name in ("taken", "squares", "zeros")}


class Sidecar:
    """Stands in for ``optimizer.state``, and follows the optimizer's saves and loads.

    Attributes:
        state: For each parameter, what one of our optimizers would hold for the `Sparsifier`.
    """

    def __init__(self, sparsifier: Sparsifier, model: nn.Module, optimizer: Optimizer) -> None:
        self.state: dict[Tensor, dict[str, Any]] = defaultdict(dict)
        self._sparsifier, own = sparsifier, set(model.parameters())
        # One optimizer may train several models, each with a Sparsifier of its own.
        params = (param for group in optimizer.param_groups for param in group["params"])
        first = next((i for i, param in enumerate(params) if param in own), 0)
        self._key = f"{SPARSIFIER_STATE}{first}"

    def attach(self, optimizer: Optimizer) -> list[RemovableHandle]:
        """Hooks into the optimizer's ``state_dict`` and ``load_state_dict``."""
        return [
            optimizer.register_state_dict_post_hook(self._save, prepend=True),
            optimizer.register_load_state_dict_pre_hook(self._check),
            optimizer.register_load_state_dict_post_hook(self.resume),
        ]

    def resume(self, optimizer: Optimizer) -> None:
        """Takes over the progress that a load has left in the groups, or else starts afresh."""
        group = optimizer.param_groups[0]
        if (saved := group.get(self._key)) is not None:
            self._sparsifier.load_state_dict(from_bytes(saved))
        else:
            self.state.clear()
        group[self._key] = None  # unflattening restores only the keys that a group has

    def leave(self, optimizer: Optimizer) -> None:
        """Takes its key out of the groups."""
        optimizer.param_groups[0].pop(self._key, None)

    def _save(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        state_dict["param_groups"][0][self._key] = to_bytes(self._sparsifier.state_dict())

    def _check(self, _: Optimizer, state_dict: dict[str, Any]) -> None:
        if (saved := state_dict["param_groups"][0].get(self._key)) is not None:
            self._sparsifier._check_saved(from_bytes(saved))


class ShardedBuffers:
    """Saves the sharded part of the progress beside the optimizer's moments, as tensors.

    A distributed checkpoint loads only the keys that a new optimizer saves. So each sharded
    parameter saves every buffer, with zeros for those that it lacks. The rest of the progress says
    which are real: it has `SHARDED` in their place.
    """

    def __init__(self, sparsifier: Sparsifier) -> None:
        self._sparsifier = sparsifier
        self._loaded: dict[Tensor, dict[str, Any]] = {}

    def attach(self, optimizer: Optimizer) -> list[RemovableHandle]:
        """Hooks into the optimizer's ``state_dict`` and ``load_state_dict``."""
        return [
            optimizer.register_state_dict_post_hook(self._save),
            optimizer.register_load_state_dict_pre_hook(self._set_aside),
            optimizer.register_load_state_dict_post_hook(self.restore),
        ]

    @torch.inference_mode(False)
    def restore(self, *_: Any) -> None:
        """Completes the progress that has been loaded, and shards any buffer that came whole."""
        loaded, self._loaded = self._loaded, {}
        for param in self._sparsifier._params:
            entries = self._sparsifier._memory(param).entries()
            for name, key in _BUFFERS.items():
                if isinstance(value := entries.get(name), str) and value == SHARDED:
                    value = loaded.get(param, {}).get(key)
                    value = value if isinstance(value, Tensor) else self._missing(param, name)
                elif value is None or not sharding.is_sharded([param]):
                    continue
                self._sparsifier._keep_copies(param, {name: value})

    def _missing(self, param: Tensor, name: str) -> Tensor:
        if not param.requires_grad:  # torch's loader drops a frozen parameter's state
            return param == 0 if name == "zeros" else _placeholder(param, name)
        raise ValueError(
            f"The checkpoint is of a sharded run, and the Sparsifier's buffers for "
            f"{self._sparsifier._names[param]} were not read from it. Shard the model and build "
            "the Sparsifier before get_state_dict, or load a full state dict after building it."
        )

    def _save(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        own = set(self._sparsifier._params)
        for index, param in keyed_params(optimizer, state_dict):
            if param in own and sharding.is_sharded([param]):
                memory = self._sparsifier._memory(param)
                saved = state_dict["state"][index] = dict(state_dict["state"].get(index, {}))
                for name, key in _BUFFERS.items():
                    saved[key] = memory.get(name) if memory.has(name) else _placeholder(param, name)
                    if optimizer.state.get(param):  # unflattening restores only the keys it has
                        optimizer.state[param][key] = 0

    def _set_aside(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        """Takes the buffers out of a state dict, before the optimizer casts them."""
        states, self._loaded = dict(state_dict["state"]), {}
        for index, param in keyed_params(optimizer, state_dict):
            if param in self._sparsifier._names and _BUFFERS["zeros"] in states.get(index, ()):
                state = states[index] = dict(states[index])
                self._loaded[param] = {key: state.pop(key) for key in _BUFFERS.values()}
        state_dict["state"] = states


def _placeholder(param: Tensor, name: str) -> Tensor:
    return torch.zeros_like(param, dtype=torch.bool if name == "zeros" else working_dtype(param))
