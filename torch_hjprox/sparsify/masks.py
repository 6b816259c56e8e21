"""Keeps chosen entries of the weights at zero while training goes on."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._core import full_tensor
from ..optim import ProxOptimizer, editing, hookable_optimizers, unwrap
from . import layers, sharding
from .probe import check_model
from .selection import Exclusions
from .sharding import local


def hold_zeros(model: nn.Module, optimizer: Optimizer, *, exclude: Iterable[Any] = ()) -> HeldZeros:
    """Keeps the zeros that a model has now through all further steps of an optimizer.

    It holds every zero of every parameter that the optimizer has, except in a parameter that is
    all zeros, as a new bias or a new LoRA factor is. Each step sees zero gradients at those
    entries, and ends with them at zero. Nothing is added to the optimizer's state: to resume a
    run, load the model and then call this again.

    Args:
        model: A model that has its sparse weights loaded.
        optimizer: Any ``torch.optim.Optimizer``, or a trainer's wrapper around one.
        exclude: Modules, their classes, parameters or names, whose zeros may fill in.

    Returns:
        A handle. Its ``remove()`` lets the zeros fill in again.

    Example:
        >>> layer = torch.nn.Linear(4, 2)
        >>> layer.weight.data[:, :3] = 0
        >>> optimizer = torch.optim.AdamW(layer.parameters())
        >>> held = hj.sparsify.hold_zeros(layer, optimizer)
        >>> layer(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> hj.sparsify.report(layer).sparsity
        0.75
    """
    model, optimizers = check_model(model, sharded=True), check_any_optimizer(optimizer)
    optimized = {p for each in optimizers for group in each.param_groups for p in group["params"]}
    if optimized.isdisjoint(model.parameters()):
        raise ValueError(
            "The optimizer has none of the model's parameters. Make it from model.parameters(), "
            "after any copying or shrinking."
        )
    excluded = Exclusions(model, exclude).parameters(model)
    ours = unwrap(optimizer)
    with nullcontext() if ours is None else ours.proximal_weights(), torch.inference_mode(False):
        zeros = ((p, p == 0) for p in list[Tensor](model.parameters()) if p not in excluded)
        masks = {p: mask for p, mask in zeros if 0 < sharding.count({p: mask}) < p.numel()}
    if not masks:
        warnings.warn(
            "The model has no zeros to hold. Load its sparse weights before hold_zeros.",
            stacklevel=2,
        )
    return HeldZeros(masks, optimizers)


class HeldZeros:
    """The hooks that `hold_zeros` has put on an optimizer."""

    _holds_zeros = True  # the optimizer looks for this

    def __init__(self, masks: dict[Tensor, Tensor], optimizers: list[Optimizer]) -> None:
        self._masks, self._hooks = masks, list[RemovableHandle]()
        for optimizer in optimizers:
            before = optimizer.register_step_pre_hook(self._before_step)
            after = optimizer.register_step_post_hook(self._after_step)
            # Go first, so that a Sparsifier or a moving average finds the zeros in place.
            optimizer._optimizer_step_post_hooks.move_to_end(after.id, last=False)  # type: ignore[attr-defined]
            self._hooks += [before, after]

    def remove(self) -> None:
        """Lets go of the optimizer. If training goes on, the zeros fill in again."""
        for hook in self._hooks:
            hook.remove()

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        """Masks the gradients, or an optimizer such as L-BFGS would plan on moving the zeros."""
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if not callable(closure):
            return self._mask_gradients(optimizer)

        def masking_closure(*closure_args: Any, **closure_kwargs: Any) -> Any:
            loss = closure(*closure_args, **closure_kwargs)
            self._mask_gradients(optimizer)
            return loss

        if len(args) > 1:
            return (args[0], masking_closure, *args[2:]), kwargs
        return args, {**kwargs, "closure": masking_closure}

    @torch._disable_dynamo
    @torch.no_grad()
    def _mask_gradients(self, optimizer: Optimizer) -> None:
        for param, mask in self._masks_of(optimizer):
            if param.grad is not None and param.grad.layout == torch.strided:
                local(param.grad).masked_fill_(local(mask), 0)

    @torch._disable_dynamo
    @torch.no_grad()
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        for param, mask in self._masks_of(optimizer):
            if param.grad is not None:
                set_to_zero(param, mask, optimizer)

    def _masks_of(self, optimizer: Optimizer) -> Iterator[tuple[Tensor, Tensor]]:
        for param in (p for group in optimizer.param_groups for p in group["params"]):
            if param in self._masks:
                self._masks[param] = fitted(self._masks[param], param)
                yield param, self._masks[param]


def fitted(mask: Tensor, param: Tensor) -> Tensor:
    """Returns a mask for a parameter that may have been moved or resized. New entries are free."""
    if mask.shape == param.shape:
        return mask.to(param.device)
    resized = torch.zeros_like(param, dtype=torch.bool)
    shared = tuple(slice(min(sizes)) for sizes in zip(mask.shape, param.shape, strict=True))
    resized[shared] = mask[shared]
    return resized


def set_to_zero(param: Tensor, mask: Tensor, optimizer: Optimizer) -> None:
    """Zeroes some entries, in a parameter and in any second copy that our optimizers keep."""
    with _editing(param, optimizer) as weights:
        weights.masked_fill_(sharding.shard_of(mask, param), 0)


def refill_empty_slices(
    param: Tensor, gain: Tensor, dim: int, held: Tensor | None, optimizer: Optimizer
) -> None:
    """Keeps weight normalisation from dividing by zero, where pruning has emptied a slice.

    Such a slice gets one entry back, and a gain of zero, so the layer still sees only zeros.

    Args:
        param: The parameter whose slices are normalised.
        gain: The parameter that scales them.
        dim: The dimension along which they lie.
        held: Entries of ``param`` to avoid, since they are held at zero.
        optimizer: The optimizer of both parameters.
    """
    if not (empty := sharding.slice_sums(local(param) != 0, param, dim) == 0).any():
        return
    free = torch.ones_like(param, dtype=torch.bool) if held is None else ~fitted(held, param)
    free = layers.rows(full_tensor(free), dim)
    first_free = free & (free.cumsum(1) == 1)
    refilled = (first_free & empty[:, None]).reshape(param.movedim(dim, 0).shape).movedim(0, dim)
    with _editing(param, optimizer) as weights:
        # A small value, so as not to outrank real weights.
        weights.masked_fill_(sharding.shard_of(refilled, param), 0.01)
    set_to_zero(gain, empty.view(gain.shape), optimizer)


def _editing(param: Tensor, optimizer: Optimizer) -> AbstractContextManager[Tensor]:
    has_copies = isinstance(optimizer, ProxOptimizer) and optimizer.state.get(param)
    return editing(param, optimizer.state[param]) if has_copies else nullcontext(local(param))


def check_any_optimizer(optimizer: Any) -> list[Optimizer]:
    """Returns the optimizers to hook into, from the outermost in. Raises if there is none."""
    if not (optimizers := hookable_optimizers(optimizer)):
        raise TypeError(
            f"optimizer must be a torch.optim.Optimizer, but got {type(optimizer).__name__}."
        )
    return optimizers
