"""What a `Sparsifier` does to the weights after each step of the optimizer."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._core import working_dtype
from .._kernels import flush_denormals, launch
from .._prox import WarmState
from ..optim import SPARSIFIER_STATE, ProxOptimizer, editing
from . import sharding
from .masks import fitted, refill_empty_slices, set_to_zero
from .selection import Selection
from .sharding import local
from .shrinkage import Shrinkage
from .structures import Structure

States = dict[Tensor, dict[str, Any]]

_RAMP = 0.6  # the share of the steps in which the threshold rises; then weights only trade places
_FORGETTING = 5.0  # over all the steps, what the prox took away fades by this power of e
_AVERAGING = 0.99  # the decay of the mean squared gradient
_MUST_STAY = 1e30  # a score that no threshold reaches


def memory_of(states: States, param: Tensor, *, writing: bool = False) -> WarmState:
    """Returns the `Sparsifier`'s part of a parameter's optimizer state.

    It can hold these, and for one parameter also the run's ``step``, ``settings`` and
    ``thresholds``:

    - ``taken``: what the prox has taken from a weight; within a step, the dense weight.
    - ``squares``: the running mean of its squared gradient.
    - ``zeros``: the entries to hold. First those that were found, and in the end the final ones.

    Each tensor is sharded as the parameter is.
    """
    if writing:
        states[param].setdefault("step", 0)
    return WarmState(states.get(param, {})).within(SPARSIFIER_STATE)


class Steering:
    """Shrinks the chosen weights, and holds their zeros. All its state is in ``states``.

    Args:
        optimizer: The optimizer.
        states: Its state, or that of a `Sidecar` if it is not one of ours.
        params: All that it has trained, frozen since or not.
        selection: The chosen weights.
        shrinkage: The penalty's prox.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        states: States,
        params: list[Tensor],
        selection: Selection,
        shrinkage: Shrinkage,
    ) -> None:
        self._optimizer, self._states, self._params = optimizer, states, params
        self._selection, self._shrinkage = selection, shrinkage

    def take_step(self, step: int, steps: int, run: WarmState) -> None:
        """Follows the optimizer's step of that number, in a run that is on target at ``steps``."""
        self._hold_zeros()
        if step <= steps and self._selection.structure is not None:
            self._advance(self._selection.structure, step, steps, run)
        for param, (gain, dim) in self._selection.normalised.items():
            refill_empty_slices(param, gain, dim, self._memory(param).get("zeros"), self._optimizer)

    def _memory(self, param: Tensor, *, writing: bool = False) -> WarmState:
        return memory_of(self._states, param, writing=writing)

    def _buffer(self, weight: Tensor, name: str) -> Tensor:
        """Returns the shard of a buffer in a weight's memory, which starts at zero."""
        memory, dtype = self._memory(weight, writing=True), working_dtype(weight)
        if (kept := memory.get(name)) is None or kept.shape != weight.shape:
            kept = torch.zeros_like(weight, dtype=dtype)
        elif (kept.device, kept.dtype) != (weight.device, dtype):
            kept = kept.to(weight.device, dtype)
        memory.keep(**{name: kept})
        return local(kept)

    def _editing(self, weight: Tensor) -> AbstractContextManager[Tensor]:
        """Yields a weight's shard in at least float32. Only our optimizers keep that copy."""
        is_ours = isinstance(self._optimizer, ProxOptimizer)
        return editing(weight, self._states[weight] if is_ours else {})

    def _advance(self, structure: Structure, step: int, steps: int, run: WarmState) -> None:
        """Moves the weights to the sparsity that is due at a step."""
        for weight in structure.weights:
            self._restore_dense(weight, math.exp(-_FORGETTING / steps))
        final_zeros = structure.final_zeros(self._scores) if step == steps else None
        progress = 1 - (1 - min(1.0, step / (_RAMP * steps))) ** 3
        refresh = (step - 1) % min(10, 1 + steps // 100) == 0
        all_sizes = structure.sizes(self._scores, progress, run, refresh)
        for weight, sizes in zip(structure.weights, all_sizes, strict=True):
            with self._editing(weight) as weights:
                sizes = sharding.shard_of(sizes, weight)
                self._shrinkage.split_(weights, self._buffer(weight, "taken"), sizes)
        if final_zeros is not None:
            self._finish(structure, final_zeros)
        elif progress == 1:  # from here on, the zeros that were found may trade places too
            self._release_zeros()

    def _restore_dense(self, weight: Tensor, fading: float) -> None:
        """Adds a weight to what the prox took from it, and updates its mean squared gradient."""
        dense, squares = self._buffer(weight, "taken"), self._buffer(weight, "squares")
        with self._editing(weight) as weights:
            launch(_add_back, [dense], dense, fading, weights)
        if weight in self._selection.masked:
            dense.masked_fill_(local(self._selection.masked[weight]).to(dense.device), 0)
        if weight.grad is not None:
            launch(_average, [squares], squares, sharding.gradient(weight).to(squares.dtype))

    def _scores(self, weight: Tensor) -> Tensor:
        dense = self._buffer(weight, "taken")
        scores = torch.empty_like(dense)
        launch(_score, [scores], dense, self._buffer(weight, "squares"))
        if (dim := self._selection.spared_dims.get(weight)) is None:
            return scores
        # Weight normalisation would divide an empty slice by zero, so each keeps its best entry.
        scores = sharding.whole_along(scores, weight, set(range(weight.ndim)) - {dim})
        slices = scores.movedim(dim, 0).flatten(1)
        slices.scatter_(1, slices.argmax(1, keepdim=True), _MUST_STAY)
        scores = slices.view(scores.movedim(dim, 0).shape).movedim(0, dim)
        return sharding.shard_of(scores, weight).contiguous()

    def _finish(self, structure: Structure, final_zeros: dict[Tensor, Tensor]) -> None:
        for weight in structure.weights:
            with self._editing(weight) as weights:
                # A survivor that the last threshold had at zero would otherwise count as pruned.
                weights.copy_(weights.where(weights != 0, self._buffer(weight, "taken")))
        for param in self._params:
            self._memory(param).forget()
        self.keep_zeros(final_zeros)
        self._hold_zeros()

    def keep_zeros(self, masks: dict[Tensor, Tensor]) -> None:
        """Has some entries held at zero from now on."""
        for param, mask in masks.items():
            self._memory(param, writing=True).keep(zeros=sharding.as_buffer(mask, param))

    def _hold_zeros(self) -> None:
        for param in self._params:
            zeros = self._memory(param).get("zeros")
            if zeros is not None and (param.requires_grad or param.grad is not None):
                set_to_zero(param, fitted(zeros, param), self._optimizer)

    def _release_zeros(self) -> None:
        for memory in map(self._memory, self._params):
            if memory.has("zeros"):
                others = {
                    name: value for name, value in memory.entries().items() if name != "zeros"
                }
                memory.forget()
                memory.keep(**others)


def _add_back(taken: Tensor, fading: float, weights: Tensor) -> Tensor:
    return flush_denormals(weights + fading * taken)


def _average(squares: Tensor, grad: Tensor) -> Tensor:
    return flush_denormals(_AVERAGING * squares + (1 - _AVERAGING) * grad * grad)


def _score(dense: Tensor, squares: Tensor) -> Tensor:
    """The distance to zero in Adam's metric. The floor ranks weights that have no gradient."""
    return dense.abs() * (squares + 1e-30).sqrt().sqrt()
