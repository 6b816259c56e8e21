"""Finds the units that emit a constant, and hands that constant over to the layers that read it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import layers
from .probe import Probe
from .units import Place, UnitSet


def find_constants(probe: Probe) -> dict[str, Tensor]:
    """Returns, for each layer's weight, the constant at each of its inputs, or NaN if it has none.

    A unit that is silent on the examples may not be on other inputs, so examples prove nothing.
    This runs the model with NaN coming out of every unit that has a weight, and sees where that
    does not reach. A comparison can swallow a NaN, so the examples must agree as well. It can also
    turn the run away from a layer, as a router does, and then nothing is known of that layer.
    """
    found: dict[str, Tensor] = {}
    modules = dict(probe.model.named_modules())

    def hooks(name: str, with_nan: bool) -> tuple[Any, Any]:
        layer, key = modules[name], f"{name}.weight".lstrip(".")

        def record(_: nn.Module, args: tuple[Tensor, ...]) -> None:
            # A layer that is called with keywords is taken to read no constants.
            if args and args[0].numel() and (with_nan or key in found):
                x = layers.rows(args[0].detach(), layers.channel_dim(layer))
                first = found.get(key, x[:, 0])
                is_constant = torch.isclose(x, first[:, None], rtol=1e-6, atol=0).all(1)
                found[key] = first.where(is_constant, math.nan)

        is_reader = layers.mixes_all_inputs(layer)
        has_units = is_reader or isinstance(layer, layers.EMBEDDINGS) or _is_carrier(layer)
        emits_nan = with_nan and has_units and layer._parameters.get("weight") is not None
        return record if is_reader else None, _emit_nan if emits_nan else None

    try:
        with probe.hooked(lambda name: hooks(name, with_nan=True)):
            probe.run(lambda x: x * math.nan if x.is_floating_point() else x)
    except Exception:  # the model refuses NaN, so nothing can be shown to be constant
        return {}
    with probe.hooked(lambda name: hooks(name, with_nan=False)):
        probe.run()
    return found


def _is_carrier(layer: nn.Module) -> bool:
    """Whether a layer computes each channel from its own, or from those of its group."""
    is_grouped = isinstance(layer, layers.CONVOLUTIONS) and layer.groups > 1
    return is_grouped or isinstance(layer, (*layers.NORMS, nn.GroupNorm))


def _emit_nan(layer: Any, args: Any, y: Tensor) -> Tensor:
    """A forward hook: NaN for what depends on the input, and the bias for an empty unit."""
    dim, bias = layers.channel_dim(layer), getattr(layer, "bias", None)
    constant = 0.0 if bias is None else layers.along(bias, dim, y.ndim)
    dead = layers.along(layers.zero_slices(layer.weight, layers.unit_dim(layer)), dim, y.ndim)
    return torch.where(dead, constant, y if _is_carrier(layer) else y * math.nan)


class Removal(NamedTuple):
    """The channels of a set that can go, and what their readers have to take over."""

    units: UnitSet
    dead: Tensor
    constants: dict[str, Tensor]  # for each reader, at each of its positions
    keeper: int  # a constant channel that stays, if some reader has no other way to get a constant

    def hand_over(self, model: nn.Module) -> None:
        """Adds the dead channels' constants to each reader's bias, or to the keeper's weights."""
        for reader in self.units.readers:
            constants, dim = self.constants[reader.name], reader.dim
            if not (lost := constants.where(self.dead[reader.units], 0)).any():
                continue
            layer: Any = reader.locate(model)[0]
            inputs = lost.new_zeros(layer.weight.shape[dim]).index_copy_(0, reader.positions, lost)
            weight = layer.weight.detach().to(inputs.dtype, copy=True)
            effect = (weight * layers.along(inputs.to(weight.device), dim, weight.ndim)).sum(dim)
            if _takes_a_bias(layer):
                bias = layers.rows(effect, 0).sum(1) + (0 if layer.bias is None else layer.bias)
                layers.replace(layer, "bias", bias.detach().to(layer.weight.dtype))
            else:
                index = int(constants.abs().where(reader.units == self.keeper, -1).argmax())
                keeper_weights = weight.select(dim, int(reader.positions[index]))
                keeper_weights.add_(effect / float(constants[index]))
                layers.replace(layer, "weight", weight.to(layer.weight.dtype))


def plan_removal(model: nn.Module, units: UnitSet, found: dict[str, Tensor]) -> Removal:
    """Finds the dead channels: those that each reader either ignores or gets a constant from.

    Args:
        model: The model.
        units: One of its sets of units.
        found: What `find_constants` returned.
    """

    def channels_at(reader: Place, marked_positions: Tensor) -> Tensor:
        return torch.zeros_like(dead).index_fill_(0, reader.units[marked_positions], True)

    dead = torch.ones(units.size, dtype=torch.bool, device="cpu")
    constants, padded_readers, can_be_constant = {}, [], _with_an_empty_slice(model, units)
    for reader in units.readers:
        layer, attribute = reader.locate(model)
        ignored = layers.zero_slices(getattr(layer, attribute), reader.dim).cpu()
        is_called = reader.name in found and reader.dim == layers.input_dim(layer)
        values = (found[reader.name].cpu() if is_called else ignored * math.nan)[reader.positions]
        values = values.where(can_be_constant[reader.units], math.nan)
        constants[reader.name] = values.where(~ignored[reader.positions], 0)
        dead &= ~channels_at(reader, ~constants[reader.name].isfinite())
        if not _takes_a_bias(layer):
            padded_readers.append(reader)

    # Beside zero padding, a constant has another effect at the border than inside, which no bias
    # can give. But one constant channel can stand for all the others. The best keeper is the one
    # whose smallest constant, over those readers, is largest.
    needed, smallest = torch.zeros_like(dead), torch.where(dead, math.inf, 0.0)
    for reader in padded_readers:
        if (needed_here := dead & channels_at(reader, constants[reader.name] != 0)).any():
            each = constants[reader.name].abs().nan_to_num(0).to(smallest)
            sizes = torch.zeros_like(smallest).scatter_reduce_(0, reader.units, each, "amax")
            needed, smallest = needed | needed_here, smallest.minimum(sizes)
    keeper = int(smallest.argmax())
    if needed.any():
        dead[keeper if smallest[keeper] > 0 else needed] = False
    dead &= dead.flip(0).cumsum(0).flip(0) <= units.most_that_can_go(int(dead.sum()))
    return Removal(units, dead, constants, keeper)


def _with_an_empty_slice(model: nn.Module, units: UnitSet) -> Tensor:
    """Marks the units for which some weight is all zeros. No other can ignore the input."""
    marks = torch.zeros(units.size, dtype=torch.bool, device="cpu")
    for place in (*units.makers, *units.carriers):
        layer, attribute = place.locate(model)
        if attribute == "weight":
            is_empty = layers.zero_slices(getattr(layer, attribute), place.dim).cpu()
            marks[place.units[is_empty[place.positions]]] = True
    return marks


def _takes_a_bias(layer: Any) -> bool:
    """Whether a constant input channel adds the same to the layer's output everywhere."""
    if not isinstance(layer, layers.CONVOLUTIONS):
        return not isinstance(layer, layers.TRANSPOSED)
    return layer.padding_mode != "zeros" or not any(layer._reversed_padding_repeated_twice)
