"""What is known of each kind of layer: which weights it has, and where its channels lie in them.

A *unit* is one output: a neuron or a filter.
"""

from __future__ import annotations

import functools
import re
from typing import Any

import torch
from torch import Tensor, nn

HEAD_SIZE = re.compile(r"(?<!all_)head_?(dim|size|width)|(dim|size|^d|per)_?head|^d_?[kv]+$")
"""Matches the names under which people store the size of an attention head."""

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
NORMS = (nn.modules.batchnorm._BatchNorm, nn.modules.instancenorm._InstanceNorm)


def is_hf_conv1d(layer: nn.Module) -> bool:
    """Whether it is Hugging Face's ``Conv1D``, a linear layer that stores its weight transposed."""
    return any(cls.__name__ == "Conv1D" for cls in type(layer).__mro__) and hasattr(layer, "nf")


def has_known_weight(layer: nn.Module, attribute: str) -> bool:
    """Whether an attribute is a weight of a standard layer, so that its layout is known."""
    if isinstance(layer, nn.RNNBase | nn.RNNCellBase):
        return attribute.startswith("weight_")
    if isinstance(layer, nn.MultiheadAttention):
        return attribute.endswith("_proj_weight")
    kinds = (nn.Linear, nn.Bilinear, *CONVOLUTIONS, *TRANSPOSED, *EMBEDDINGS)
    return attribute == "weight" and (isinstance(layer, kinds) or is_hf_conv1d(layer))


def mixes_all_inputs(layer: nn.Module) -> bool:
    """Whether it is a linear layer, or a convolution without groups."""
    is_convolution = isinstance(layer, CONVOLUTIONS + TRANSPOSED) and layer.groups == 1
    return is_convolution or isinstance(layer, nn.Linear) or is_hf_conv1d(layer)


def input_dim(layer: nn.Module) -> int:
    """Returns the dimension of a layer's weight that its dot products run over."""
    if isinstance(layer, nn.Bilinear):
        return 2
    return 0 if isinstance(layer, TRANSPOSED) or is_hf_conv1d(layer) else 1


def unit_dim(layer: nn.Module) -> int:
    """Returns the dimension of a layer's weight that runs over its units."""
    return 1 if isinstance(layer, EMBEDDINGS) or input_dim(layer) == 0 else 0


def channel_dim(layer: nn.Module) -> int:
    """Returns the dimension of a layer's input and output that runs over channels."""
    if isinstance(layer, CONVOLUTIONS + TRANSPOSED):
        return -1 - len(layer.kernel_size)
    return 1 if isinstance(layer, (*NORMS, nn.GroupNorm)) else -1


def rows(tensor: Tensor, dim: int) -> Tensor:
    """Returns the tensor as a matrix, with a row for each index of ``dim``."""
    return tensor.movedim(dim, 0).reshape(tensor.shape[dim], -1)


def along(vector: Tensor, dim: int, ndim: int) -> Tensor:
    """Shapes a vector to broadcast along dimension ``dim`` of a tensor with ``ndim`` of them."""
    return vector.view([-1 if d == dim % ndim else 1 for d in range(ndim)])


def zero_slices(weight: Tensor, dim: int) -> Tensor:
    """Marks the slices along a dimension that are all zeros."""
    return ~rows(weight.detach(), dim).ne(0).any(1)


def shapes_of(model: nn.Module) -> dict[str, torch.Size]:
    """Returns the shape of each parameter and buffer."""
    return {name: each.shape for name, each in (*model.named_parameters(), *model.named_buffers())}


def locate(model: nn.Module, name: str) -> tuple[nn.Module, str]:
    """Returns the layer that has a tensor of a model, and the tensor's name in that layer."""
    *path, attribute = name.split(".")
    return functools.reduce(getattr, path, model), attribute


def replace(layer: Any, name: str, values: Tensor) -> None:
    """Gives a layer a new tensor in place of an old one, which is left as it was."""
    if name in layer._buffers:
        layer._buffers[name] = values
    else:
        old = layer._parameters[name]
        like = layer.weight if old is None else old  # a new bias trains if the weight does
        layer._parameters[name] = nn.Parameter(values, like.requires_grad)
