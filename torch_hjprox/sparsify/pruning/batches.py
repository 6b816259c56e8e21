"""Reads and checks the user's batches, and finds their padding."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ..probe import as_arguments

_DECODER_PREFIXES = ("decoder_", "tgt", "labels")


@dataclass(frozen=True, eq=False)
class Batch:
    """The arguments of one forward pass.

    Attributes:
        number: Its place among the user's batches.
        given: The batch as the user gave it.
        args: The positional arguments.
        kwargs: The keyword arguments.
        real: Marks the positions that are not padding, as (sequences, positions), if any are.
        real_in_decoder: The same for a decoder's own sequences.
        decoder_inputs: The names of the arguments that hold those sequences.
        positions_first: Whether the model's attention has positions before sequences, as torch's
            does by default. A square mask does not show that.
    """

    number: int
    given: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    real: Tensor | None
    real_in_decoder: Tensor | None
    decoder_inputs: tuple[str, ...]
    positions_first: bool

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors among the arguments."""
        return [x for x in tree_leaves(self.given) if isinstance(x, Tensor)]


def read_batches(model: nn.Module, batches: Iterable[Any]) -> list[Batch]:
    """Returns the batches, on the device of the model's first parameter."""
    if isinstance(batches, Tensor | Mapping | str) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be a list or a loader of batches, but got a {type(batches).__name__}. "
            "Pass [batch] for one batch, or samples.split(8) for a tensor of samples."
        )
    found = [_read(model, number, batch) for number, batch in enumerate(batches)]
    if not found:
        raise ValueError("batches is empty. Pass a few batches of typical inputs.")
    if not any(x.any() for batch in found for x in batch.tensors):
        warnings.warn(
            "The batches are all zeros, and the layers are fitted to them. Pass real inputs.",
            stacklevel=3,
        )
    return found


def _read(model: nn.Module, number: int, batch: Any) -> Batch:
    device = next(model.parameters()).device
    batch = dict(batch) if isinstance(batch, Mapping) else batch
    # Copies, since a generator may fill one buffer again and again.
    batch = tree_map_only(Tensor, lambda x: x.detach().to(device, copy=True), batch)
    args, kwargs = as_arguments(batch)
    signature = inspect.signature(model.forward)
    try:
        named = signature.bind(*args, **kwargs).arguments | kwargs
    except TypeError as error:
        raise failure(number, error) from None
    for name, value in named.items():
        for x in (x for x in tree_leaves(value) if isinstance(x, Tensor)):
            # An additive attention mask holds infinities by design.
            if (x.isnan() if "mask" in name else ~x.isfinite()).any():
                raise ValueError(f"batches[{number}] has NaN or infinity in {name}. Leave it out.")
    if "use_cache" in signature.parameters and "use_cache" not in named:
        kwargs["use_cache"] = False  # or each batch would keep the keys and values of every layer
    masks = {
        name.startswith(_DECODER_PREFIXES): _real_positions(name, mask)
        for name, mask in named.items()
        if name.endswith(("attention_mask", "padding_mask")) and getattr(mask, "ndim", 0) == 2
    }
    decoder_inputs = tuple(name for name in named if name.startswith(_DECODER_PREFIXES))
    layouts = {m.batch_first for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
    real = masks.get(False), masks.get(True)
    return Batch(number, batch, args, kwargs, *real, decoder_inputs, layouts == {False})


def _real_positions(name: str, mask: Tensor) -> Tensor | None:
    """Hugging Face's masks are 0 at padding. Torch's own are 0 everywhere else."""
    is_additive = mask.is_floating_point() and bool((mask < 0).any())
    real = mask == 0 if name.endswith("padding_mask") or is_additive else mask != 0
    return None if torch.all(real) else real


def failure(number: int, error: Exception) -> ValueError:
    """Returns the error for a batch that the model does not take."""
    return ValueError(
        f"The model failed on batches[{number}]: {error}\nEach batch must be the model's inputs "
        "alone: a tensor, a tuple of arguments, or a dict of keyword arguments. If a loader also "
        "gives labels, pass (x for x, y in loader)."
    )
