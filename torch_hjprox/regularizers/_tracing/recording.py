"""Runs a function once, and writes down the operations that depend on its input."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from . import kinds
from .graph import Constant, Node, cast, deep_map, leaves, source
from .spellings import express, write_view


def record(fn: Callable[[Tensor], Any], x: Tensor) -> tuple[Node | None, Any]:
    """Returns the graph of ``fn``, or None if it has no fixed one, and its result at ``x``.

    Whatever meets ``x`` is brought to its precision, so a function of float32 weights can be run in
    float64.
    """
    # In inference mode, composite operations would not be broken into the ones that we know.
    with torch.inference_mode(False), torch.no_grad():
        x = x.clone()
        with _Recorder(x) as recorder:
            result = fn(x)
    return None if recorder.lost else recorder.node_of(result), result


class _Recorder(TorchDispatchMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.lost, self._dtype = False, x.dtype
        self._nodes = {id(x): (x, source(x.shape))}  # holding a tensor keeps its id taken

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes seconds

    def node_of(self, value: Any) -> Node | None:
        return self._nodes.get(id(value), (None, None))[1]

    def _symbol(self, value: Any) -> Any:
        return (self.node_of(value) or Constant(value)) if isinstance(value, Tensor) else value

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, kinds.name(op)
        in_place = name.endswith("_") and not name.endswith("__")
        base = args[0]._base if in_place else None
        if name in kinds.CREATING or not any(map(self.node_of, leaves([args, kwargs, base]))):
            return op(*args, **kwargs)

        symbols, keywords = deep_map(self._symbol, [args, kwargs])
        whole = self._symbol(base)
        precise, kwargs = deep_map(lambda part: cast(part, self._dtype), [args, kwargs])
        result = op(*([args[0], *precise[1:]] if in_place else precise), **kwargs)

        if in_place:
            op = getattr(getattr(torch.ops.aten, name[:-1], None), op._overloadname, None)
        self.lost |= op is None or name in kinds.STEERING or "out" in kwargs
        self.lost |= base is not None and not base.is_contiguous()
        several = isinstance(result, list | tuple)
        for i, tensor in enumerate(result if several else [result]):
            if isinstance(tensor, Tensor):
                output = i if several else None
                node = source(()) if self.lost else express(op, symbols, keywords, tensor, output)
                self._nodes[id(tensor)] = tensor, node
        if base is not None:
            where = list(result.shape), list(result.stride()), result.storage_offset()
            node = Node(write_view, [whole, self.node_of(result), *where], {}, base.shape)
            self._nodes[id(base)] = base, node
        return result
