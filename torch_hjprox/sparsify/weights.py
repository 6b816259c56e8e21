"""Finds a model's weights as its layers use them, and the parameters that store them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from . import layers, sharding
from .reparametrizations import compute, computed_names, sources_of


@dataclass(frozen=True, eq=False)
class Weight:
    """A tensor of two or more dimensions that a layer uses, whether stored or computed.

    Attributes:
        layer: The module that has it.
        attribute: Its name in that module, such as ``"weight"``.
        name: Its name in the model, such as ``"encoder.0.weight"``.
        shape: Its shape.
        sources: The parameters that it is computed from. A plain weight is its own source.
        param: The source whose zeros are the weight's zeros. An orthogonal weight, say, has none.
        gain: Under weight normalisation, the source that gives each slice its norm. A slice of
            ``param`` is divided by its own norm, so it must never be all zeros.
    """

    layer: nn.Module
    attribute: str
    name: str
    shape: torch.Size
    sources: tuple[Tensor, ...]
    param: Tensor | None
    gain: Tensor | None

    @property
    def is_computed(self) -> bool:
        """Whether the layer computes it from other parameters."""
        return self.attribute not in self.layer._parameters

    @property
    def is_bare(self) -> bool:
        """Whether it is a custom module's own tensor, so that only the module knows its layout."""
        return not layers.has_known_weight(self.layer, self.attribute)

    @property
    def is_matrix(self) -> bool:
        """Whether it is a weight in the usual sense, and not a bias, a scale or a token."""
        if not self.is_bare:
            return True
        in_a_container = isinstance(self.layer, nn.ParameterList | nn.ParameterDict)
        own_name = self.name.split(".")[-2:] if in_a_container else [self.attribute]
        is_bias = any("bias" in part.lower() for part in own_name)
        is_vector = sum(size > 1 for size in self.shape) < 2
        return not (is_bias or is_vector or isinstance(self.layer, nn.LayerNorm | nn.RMSNorm))

    @property
    def input_dim(self) -> int:
        """The dimension that its dot products run over. For a bare weight this is a guess."""
        if not self.is_bare:
            return layers.input_dim(self.layer)
        # Hugging Face's stacked experts say whether they are laid out as nn.Linear is.
        return 2 if self._is_stack and not getattr(self.layer, "is_transposed", False) else 1

    @property
    def norm_dim(self) -> int | None:
        """The dimension along which each slice is normalised by itself, if there is one."""
        sizes = () if self.gain is None else self.gain.shape
        return next((dim for dim, size in enumerate(sizes) if size > 1), None)

    @property
    def _is_stack(self) -> bool:
        return self.is_bare and len(self.shape) == 3

    def values(self) -> Tensor:
        """Returns the weight as the layer's next forward pass would use it."""
        values = compute(self.layer, self.attribute)
        # torchao's quantized tensors cannot be compared with zero as they are.
        return values.dequantize() if "dequantize" in vars(type(values)) else values

    def nonzeros_by_unit(self) -> Tensor:
        """Returns a boolean matrix, with a row for each unit, that marks the nonzero entries."""
        nonzero = self.values() != 0
        if self._is_stack:
            return nonzero.movedim(self.input_dim, -1).flatten(0, 1)
        return layers.rows(nonzero, 0 if self.is_bare else layers.unit_dim(self.layer))

    def masked(self) -> Tensor | None:
        """Marks the entries that a pruning mask keeps at zero. Returns None if there are none."""
        if not self.is_computed or self.param is None:
            return None
        masked = compute(self.layer, self.attribute, torch.ones_like) == 0
        return sharding.as_buffer(masked, self.param) if masked.any() else None

    def scale_along(self, dim: int) -> Tensor | None:
        """Returns the parameter to shrink in order to shrink whole slices along a dimension."""
        return self.gain if dim == self.norm_dim else self.param


def find_weights(model: nn.Module) -> Iterator[Weight]:
    """Yields every weight, in the order of the layers. A tied one comes once for each layer."""
    # What is inside a parametrization is a source of a weight, and not a weight itself.
    chains = (module for module in model.modules() if isinstance(module, ParametrizationList))
    internal = {module for chain in chains for module in chain.modules()}
    for prefix, layer in model.named_modules():
        if layer in internal:
            continue
        computed = computed_names(layer)
        hidden = {source for name in computed for source in sources_of(layer, name)}
        plain = [name for name, p in layer.named_parameters(recurse=False) if p not in hidden]
        for attribute in (*computed, *plain):
            weight = weight_of(layer, attribute, prefix)
            if len(weight.shape) > 1 and weight.shape.numel():
                yield weight


def weight_of(layer: nn.Module, attribute: str, prefix: str = "") -> Weight:
    """Describes one tensor of a layer, whose own name in the model is ``prefix``."""
    name = f"{prefix}.{attribute}" if prefix else attribute
    sources = tuple(sources_of(layer, attribute))
    if attribute in layer._parameters:
        (param,) = sources
        # Weight normalisation that a module does by hand, under the names that torch would use.
        sibling = getattr(layer, attribute[:-1] + "g", None) if attribute.endswith("_v") else None
        gain = sibling if _is_gain(sibling, param.shape) else None
        return Weight(layer, attribute, name, param.shape, sources, param, gain)
    shape = compute(layer, attribute).shape
    full_size = (p for p in reversed(sources) if p.shape == shape)
    stored = next((p for p in full_size if _passes_zeros_on(layer, attribute, p)), None)
    gain = next((p for p in sources if p is not stored and _is_gain(p, shape)), None)
    return Weight(layer, attribute, name, shape, sources, stored, gain)


def _is_gain(tensor: object, shape: torch.Size) -> bool:
    """Whether a tensor has one entry for each slice of a weight, along one dimension."""
    if not isinstance(tensor, Tensor) or tensor.ndim != len(shape):
        return False
    dims = [dim for dim, size in enumerate(tensor.shape) if size > 1]
    return len(dims) == 1 and tensor.shape[dims[0]] == shape[dims[0]]


def _passes_zeros_on(layer: nn.Module, attribute: str, source: Tensor) -> bool:
    """Whether zeros scattered over a source come out as zeros at the same places."""
    draws = torch.rand(source.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    trial = draws.masked_fill(draws < 0.3, 0).to(source.device, source.dtype)
    values = compute(layer, attribute, lambda p: trial if p is source else p.detach())
    return not (values.abs() > 0).logical_and(trial == 0).any()
