"""Copies a user's model, so that nothing in the copy leads back to the original."""

from __future__ import annotations

import copy
import functools
import types
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from . import sharding
from .stand_ins import copy_unsharded
from .watching import sparsifiers_of


def copy_model(model: nn.Module, replacements: dict[int, Any] | None = None) -> nn.Module:
    """Returns a deep copy, in which the objects with some ids are replaced.

    Unlike ``copy.deepcopy``, it accepts a model that holds the result of a computation, as one does
    under ``weight_norm``, or if it keeps its last activations. A hook or a lambda that closes over
    a part of the model gets that part of the copy. If the model holds its `Sparsifier`, and through
    that an optimizer, the copy holds None. If it is sharded, the copy is not, and every parameter
    must be replaced.
    """
    memo = dict.fromkeys(map(id, sparsifiers_of(model))) | (replacements or {})
    deepcopy: Any = copy_unsharded if sharding.is_sharded(model.parameters()) else copy.deepcopy
    with _DetachWhenCopying(), torch.no_grad():
        copied: nn.Module = deepcopy(model, memo)
    for module in copied.modules():
        held = (value for value in vars(module).values() if isinstance(value, dict | list))
        for store in list[Any]([vars(module), *held]):
            for key, value in list(store.items() if isinstance(store, dict) else enumerate(store)):
                if isinstance(value, types.FunctionType):
                    store[key] = _rebound(value, memo)
    return copied


def hollow_copy(model: nn.Module) -> nn.Module:
    """Returns a copy on the meta device, which takes no memory."""

    def hollow(tensor: Tensor) -> Tensor:
        empty = torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
        return nn.Parameter(empty, False) if isinstance(tensor, nn.Parameter) else empty

    return copy_model(model, {id(x): hollow(x) for x in (*model.parameters(), *model.buffers())})


def _rebound(value: Any, memo: dict[int, Any]) -> Any:
    """Returns a value's copy, or a function that closes over copies, or else the value itself."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, types.MethodType) and id(value.__self__) in memo:
        return types.MethodType(value.__func__, memo[id(value.__self__)])
    if not isinstance(value, types.FunctionType):
        return value
    memo[id(value)] = value  # in case it closes over itself
    cells = tuple(_rebound_cell(cell, memo) for cell in value.__closure__ or ())
    defaults = tuple(_rebound(default, memo) for default in value.__defaults__ or ())
    old = (*(value.__closure__ or ()), *(value.__defaults__ or ()))
    if any(a is not b for a, b in zip((*cells, *defaults), old, strict=True)):
        function = types.FunctionType(value.__code__, value.__globals__, None, defaults, cells)
        function.__kwdefaults__ = value.__kwdefaults__
        memo[id(value)] = functools.update_wrapper(function, value)
    return memo[id(value)]


def _rebound_cell(cell: types.CellType, memo: dict[int, Any]) -> types.CellType:
    try:
        contents = cell.cell_contents
    except ValueError:  # the variable has no value yet
        return cell
    return cell if (new := _rebound(contents, memo)) is contents else types.CellType(new)


class _DetachWhenCopying(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
