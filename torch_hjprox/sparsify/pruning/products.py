"""Describes a linear layer's or a convolution's call as one matrix product for each group."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ..._core import working_dtype

_MATMULS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_CONVOLUTIONS = (F.conv1d, F.conv2d, F.conv3d)
_TRANSPOSED = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
_OPERANDS = ("input", "weight", "bias")


@dataclass(frozen=True)
class Layout:
    """How a weight is read as a stack of matrices: (groups, outputs, inputs).

    A convolution's inputs are ordered by kernel position and then by channel.
    """

    groups: int = 1
    transposed: bool = False

    def matrices(self, weight: Tensor) -> Tensor:
        """Returns the weight as matrices, in at least float32."""
        return self._view(weight).flatten(2).to(working_dtype(weight))

    def weight(self, matrices: Tensor, like: Tensor) -> Tensor:
        """The inverse of `matrices`, but for the dtype."""
        weight = matrices.new_empty(like.shape)
        view = self._view(weight)
        view.copy_(matrices.reshape(view.shape))
        return weight

    def _view(self, weight: Tensor) -> Tensor:
        grouped = weight.unflatten(0, (self.groups, -1))
        return grouped.movedim(1 if self.transposed else 2, -1)


def key_of(tensor: Tensor) -> Hashable:
    """Identifies a view of a parameter, however often it is taken anew."""
    return tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride()


@dataclass(frozen=True, eq=False)
class Product:
    """One call. A *sample* is what gives one vector of outputs: a token, or a patch of an image.

    Attributes:
        function: ``F.linear``, or one of torch's convolutions.
        input: The activations.
        weight: The weight, as ``function`` takes it.
        bias: The bias, if there is one.
        options: A convolution's other arguments.
    """

    function: Callable[..., Tensor]
    input: Tensor
    weight: Tensor
    bias: Tensor | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def is_linear(self) -> bool:
        """Whether it is no convolution."""
        return self.function is F.linear

    @property
    def layout(self) -> Layout:
        """How its weight is read as matrices."""
        return Layout(self.options.get("groups", 1), self.function in _TRANSPOSED)

    def compute(self) -> Tensor:
        """Returns the output. Most CPUs multiply half precision very slowly, so they widen it."""
        x = self.input
        widen = x.is_cpu and x.dtype == self.weight.dtype
        operands = [x, self.weight, self.bias]
        operands = [t.to(working_dtype(t)) if widen and t is not None else t for t in operands]
        return self.function(*operands, **self.options).to(x.dtype)

    def compute_frozen(self) -> Tensor:
        """As `compute`, with no gradient for the weight, and no widened copy of it kept alive."""
        frozen = replace(self, weight=self.weight.detach())
        if self.weight.dtype == working_dtype(self.weight) or not self.weight.is_cpu:
            return frozen.compute()
        return checkpoint(frozen.compute, use_reentrant=False, preserve_rng_state=False)

    def channels_last(self, output: Tensor) -> Tensor:
        """Returns a view of an output with the samples first."""
        return output if self.is_linear else output.movedim(1 - self.weight.ndim, -1)

    def outputs(self, output: Tensor, samples: Tensor | None) -> Tensor:
        """Returns some samples of an output, or all, as (groups, samples, outputs)."""
        rows = self.channels_last(output)
        rows = rows.reshape(-1, rows.shape[-1])
        rows = (rows if samples is None else rows[samples]).to(working_dtype(rows))
        return rows.unflatten(1, (self.layout.groups, -1)).transpose(0, 1)

    def inputs(self, samples: Tensor | None) -> Tensor:
        """Returns what `Layout.matrices` multiplies, as (groups, samples, inputs)."""
        x = self.input.detach()
        if self.is_linear:
            return self.outputs(x, samples)
        patches, dims = self._patches(x), self.weight.ndim - 2
        positions = patches.shape[: 1 + dims]
        if samples is None:
            samples = torch.arange(math.prod(positions), device=x.device)
        chosen = patches[torch.unravel_index(samples, positions)]
        if self.layout.transposed:
            chosen = chosen.flip(list(range(1, 1 + dims)))
        grouped = chosen.unflatten(-1, (self.layout.groups, -1)).movedim(-2, 0)
        return grouped.flatten(2).to(working_dtype(x))

    def sample_shape(self) -> tuple[int, ...]:
        """Returns the shape of the output without its channels."""
        if self.is_linear:
            return tuple(self.input.shape[:-1])
        x, weight = self.input.to("meta"), self.weight.to("meta")
        return tuple(self.channels_last(self.function(x, weight, **self.options)).shape[:-1])

    def _patches(self, x: Tensor) -> Tensor:
        """Returns a view of shape (images, *positions, *kernel, channels)."""
        kernel = self.weight.shape[2:]

        def option(name: str, default: int) -> list[int]:
            value = self.options.get(name, default)
            values = [value] if isinstance(value, int) else list(value)
            return values * (len(kernel) // len(values))

        x = (x if x.ndim == self.weight.ndim else x[None]).movedim(1, -1)
        strides, dilations = option("stride", 1), option("dilation", 1)
        spans = [d * (k - 1) for d, k in zip(dilations, kernel, strict=True)]
        if isinstance(mode := self.options.get("padding"), str):
            pads = [(s // 2, s - s // 2) if mode == "same" else (0, 0) for s in spans]
        else:
            pads = [(p, p) for p in option("padding", 0)]
        if self.layout.transposed:  # it is a plain convolution of the input with zeros put between
            sizes = [(n - 1) * s + 1 for n, s in zip(x.shape[1:-1], strides, strict=True)]
            spread = x.new_zeros(len(x), *sizes, x.shape[-1])
            spread[(slice(None), *(slice(None, None, s) for s in strides))] = x
            sides = zip(spans, pads, option("output_padding", 0), strict=True)
            pads = [(span - p, span - p + extra) for span, (p, _), extra in sides]
            x, strides = spread, [1] * len(kernel)
        x = F.pad(x, [0, 0, *(side for pad in reversed(pads) for side in pad)]).contiguous()
        for dim, (span, stride, dilation) in enumerate(zip(spans, strides, dilations, strict=True)):
            x = x.unfold(1 + dim, span + 1, stride)[..., ::dilation]
        return x.movedim(1 + len(kernel), -1)


def as_product(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Product | None:
    """Returns a call of torch's as a product of activations and a weight, if it can be one."""
    if function in _MATMULS and len(args) == 2 and not kwargs and args[1].ndim == 2:
        return Product(F.linear, args[0], args[1].T)
    if function is torch.addmm and len(args) == 3 and not kwargs:
        bias, x, weight = args
        return Product(F.linear, x, weight.T, bias) if bias.shape == weight.shape[1:] else None
    if function in _TRANSPOSED:
        names = (*_OPERANDS, "stride", "padding", "output_padding", "groups", "dilation")
    elif function in _CONVOLUTIONS or function is F.linear:
        names = (*_OPERANDS, "stride", "padding", "dilation", "groups")  # type: ignore[assignment]
    else:
        return None
    named = dict(zip(names, args, strict=False)) | kwargs
    x, weight, bias = (named.pop(name, None) for name in _OPERANDS)
    return Product(function, x, weight, bias, named) if weight.ndim > 1 else None
