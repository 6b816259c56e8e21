"""Gives a model smaller tensors, and brings the sizes that its layers store into line."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .. import layers
from .attention import narrow_attention
from .attributes import Shapes, update_attributes
from .sets import UnitSet


def cut(model: nn.Module, choices: Iterable[tuple[UnitSet, Tensor]]) -> None:
    """Takes out the units that a mask marks in each set.

    They go in one call because a cut shifts the positions of the other parts of a concatenation.
    """
    dropped: dict[str, dict[int, list[Tensor]]] = {}
    for units, going in choices:
        for place in units.places:
            dims = dropped.setdefault(place.name, collections.defaultdict(list))
            dims[place.dim].append(place.positions[going[place.units]])
    tensors = {}
    for name in list(dropped):  # a layer may have gained a bias since it was traced
        layer, attribute = layers.locate(model, name)
        if layers.mixes_all_inputs(layer) and attribute == "weight" and layer.bias is not None:
            outputs = dropped[name].get(layers.unit_dim(layer))
            dropped |= {name.removesuffix("weight") + "bias": {0: outputs}} if outputs else {}
    for name, dims in dropped.items():
        values = getattr(*layers.locate(model, name)).detach()
        for dim, positions in dims.items():
            keep = torch.ones(values.shape[dim], dtype=torch.bool, device="cpu")
            kept = keep.index_fill_(0, torch.cat(positions), False).nonzero()[:, 0]
            values = values.index_select(dim, kept.to(values.device))
        tensors[name] = values
    resize(model, tensors)


def resize(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Replaces some parameters and buffers by others, of any shape.

    All else follows from the old and the new shapes alone. So a model that is resized to fit a
    checkpoint ends up just as the one that was cut.
    """
    old = layers.shapes_of(model)
    for name, values in tensors.items():
        layer, attribute = layers.locate(model, name)
        layers.replace(layer, attribute, _laid_out_like(values, getattr(layer, attribute)))
    new = layers.shapes_of(model)
    changed = [name.split(".") for name in new if new[name] != old[name]]
    prefixes = {".".join(parts[:end]) for parts in changed for end in range(len(parts))}
    for prefix in sorted(prefixes, key=len, reverse=True):  # children first
        start = f"{prefix}." if prefix else ""
        names = (name for name in new if name.startswith(start))
        shapes = {name.removeprefix(start): (old[name], new[name]) for name in names}
        module = model.get_submodule(prefix)
        _update_standard_layer(module, shapes)
        _update_weightless_children(module, shapes)
        update_attributes(module, shapes)


def _laid_out_like(values: Tensor, old: Tensor) -> Tensor:
    """Keeps a memory format such as channels-last, or each forward pass would convert it."""
    options: dict[str, Any] = {"dtype": old.dtype, "device": old.device}
    return torch.empty_permuted(values.shape, old.dim_order(), **options).copy_(values)


def _update_standard_layer(layer: Any, shapes: Shapes) -> None:
    before, after = shapes.get("weight") or shapes.get("running_mean") or (None, None)
    if isinstance(layer, nn.RNNBase | nn.RNNCellBase):
        _update_recurrent_layer(layer, shapes)
    elif isinstance(layer, nn.MultiheadAttention):
        narrow_attention(layer)
    elif before is None or after is None:
        return
    elif isinstance(layer, nn.Linear):
        layer.out_features, layer.in_features = after
    elif layers.is_hf_conv1d(layer):
        layer.nx, layer.nf = after
    elif isinstance(layer, layers.CONVOLUTIONS + layers.TRANSPOSED):
        layer.groups = math.ceil(layer.groups * after[0] / before[0])
        widths = after[0], after[1] * layer.groups
        layer.out_channels, layer.in_channels = widths[::-1] if layer.transposed else widths
    elif isinstance(layer, layers.EMBEDDINGS):
        layer.embedding_dim = after[1]
    elif isinstance(layer, layers.NORMS):
        layer.num_features = after[0]
    elif isinstance(layer, nn.GroupNorm):
        layer.num_groups, layer.num_channels = layer.num_groups * after[0] // before[0], after[0]
    elif isinstance(layer, nn.PReLU):
        layer.num_parameters = after[0]


def _update_weightless_children(module: nn.Module, shapes: Shapes) -> None:
    """A layer that stores a width and no tensor follows the nearest layer before it."""
    old = new = 0
    children: Iterable[tuple[str, Any]] = module.named_children()
    for name, child in children:
        if (key := f"{name}.weight") in shapes:
            dim = layers.unit_dim(child) if len(shapes[key][0]) > 1 else 0
            old, new = (shape[dim] if shape else 0 for shape in shapes[key])
        elif f"{name}.running_mean" in shapes or old == new:
            continue
        elif isinstance(child, layers.NORMS) and child.num_features == old:
            child.num_features = new
        elif isinstance(child, nn.GroupNorm) and child.num_channels == old:
            child.num_groups, child.num_channels = child.num_groups * new // old, new
        elif isinstance(child, nn.Unflatten) and isinstance(child.dim, int):
            first, *rest = sizes = list[Any](child.unflattened_size)
            if math.prod(sizes) == old:
                child.unflattened_size = (first * new // old, *rest)


def _update_recurrent_layer(layer: Any, shapes: Shapes) -> None:
    suffix = "_l0" if isinstance(layer, nn.RNNBase) else ""
    if (inputs := shapes.get(f"weight_ih{suffix}")) is None:  # reparametrized, and so not cut
        return
    (old_rows, _), (rows, layer.input_size) = inputs
    layer.hidden_size = layer.hidden_size * rows // old_rows
    if isinstance(layer, nn.RNNBase):
        layer.proj_size = layer.proj_size and shapes["weight_hr_l0"][1][0]
        layer._init_flat_weights()
