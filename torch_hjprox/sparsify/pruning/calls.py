"""Runs a model on a batch, and hands each of its calls of torch to a function of ours."""

from __future__ import annotations

import inspect
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from .batches import Batch
from .products import Product, as_product

_QUERIES = {"__get__", "size", "dim", "numel", "stride", "is_floating_point", "__len__"}
ROUTERS = {"topk", "argmax", "sort", "argsort"}

# This function hands itself to a mode whole, which would hide its products. The copy does not.
_attention = types.FunctionType(
    F.multi_head_attention_forward.__code__,
    {**vars(F), "has_torch_function": lambda _: False},
    argdefs=F.multi_head_attention_forward.__defaults__,
)


@dataclass(frozen=True, eq=False)
class Call:
    """A call of one of torch's functions, which has not been made yet.

    Attributes:
        function: The function.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
        product: The call as a product with a weight, if it can be one.
        real: The mask of the sequences that its first argument comes from, if they are padded.
        is_transposed: Whether it is inside an ``nn.MultiheadAttention`` that has swapped the
            sequences and the positions of the model's activations.
        after_routing: Whether the model has ranked activations, as to pick experts. Two models
            may then hold different samples in the same place.
    """

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    product: Product | None
    real: Tensor | None
    is_transposed: bool
    after_routing: bool

    def make(self) -> Any:
        """Makes the call."""
        return self.product.compute() if self.product else self.function(*self.args, **self.kwargs)

    def real_samples(self, shape: tuple[int, ...]) -> Tensor | None:
        """Returns the flat indices of the samples that are not padding, or None for all."""
        return real_samples(self.real, shape, is_transposed=self.is_transposed)


def real_samples(
    real: Tensor | None, shape: tuple[int, ...], *, is_transposed: bool = False
) -> Tensor | None:
    """Returns the flat indices that a mask marks among samples of some shape, if it fits them."""
    if real is None:
        return None
    for mask in (real.T,) if is_transposed else (real, real.T):
        if shape == (mask.numel(),):
            return mask.flatten().nonzero()[:, 0]
        if shape[:2] == mask.shape:
            return mask.flatten().repeat_interleave(torch.Size(shape[2:]).numel()).nonzero()[:, 0]
    return None


class Interceptor(TorchFunctionMode):
    """One forward pass in evaluation mode, in which ``handle(call)`` gives each call's result."""

    def __init__(self, model: nn.Module, batch: Batch, handle: Callable[[Call], Any]) -> None:
        super().__init__()
        self._model, self._batch, self._handle = _stand_in(model, {}), batch, handle
        self._in_attention = self._after_routing = False
        self._from_decoder = WeakTensorKeyDictionary()

    def run(self) -> Any:
        """Returns the model's output."""
        batch = self._batch
        # Copies, since a model may change its inputs in place.
        args, kwargs = tree_map_only(Tensor, torch.clone, (batch.args, batch.kwargs))
        if batch.real is not None or batch.real_in_decoder is not None:
            named = inspect.signature(self._model.forward).bind(*args, **kwargs).arguments | kwargs
            self._mark([named[name] for name in batch.decoder_inputs])
        with self:
            return self._model(*args, **kwargs)

    def mask_of(self, tensor: Any) -> Tensor | None:
        """Returns the mask of the sequences that a tensor comes from, in the model's layout."""
        in_decoder = isinstance(tensor, Tensor) and tensor in self._from_decoder
        real = self._batch.real_in_decoder if in_decoder else self._batch.real
        return real.T if real is not None and self._batch.positions_first else real

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in _QUERIES or torch._C._are_functorch_transforms_active():
            return func(*args, **kwargs)
        if func is F.multi_head_attention_forward:
            return self._attend(args, kwargs)
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if not tensors:
            return func(*args, **kwargs)
        self._after_routing |= name in ROUTERS and tensors[0].is_floating_point()
        product = as_product(func, args, kwargs)
        real = self.mask_of(product.input if product else tensors[0])
        is_transposed = self._in_attention and not self._batch.positions_first
        call = Call(func, args, kwargs, product, real, is_transposed, self._after_routing)
        result = self._handle(call)
        if self._from_decoder and any(x in self._from_decoder for x in tensors):
            self._mark(args[0] if name == "__setitem__" else result)
        return result

    def _attend(self, args: Any, kwargs: Any) -> Any:
        self._in_attention = True
        try:
            with self:
                return _attention(*args, **kwargs)
        finally:
            self._in_attention = False

    def _mark(self, values: Any) -> None:
        self._from_decoder.update({x: True for x in tree_leaves(values) if isinstance(x, Tensor)})


def _stand_in(module: Any, done: dict[nn.Module, nn.Module]) -> Any:
    """Returns a module in evaluation mode with the same tensors, but attributes of its own.

    Whatever a forward pass keeps on it is then apart from the user's model, and from other passes.
    """
    if module is None or isinstance(module, torch.jit.ScriptModule):
        return module
    if module not in done:
        done[module] = copy = object.__new__(type(module))
        vars(copy).update(
            vars(module),
            training=False,
            _compiled_call_impl=None,
            _parameters=dict(module._parameters),
            _buffers=dict(module._buffers),
            _modules={name: _stand_in(child, done) for name, child in module._modules.items()},
        )
    return done[module]
