"""What a `Sparsifier` does to the weights after each step of the optimizer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._core import working_dtype
from .._kernels import LazyTensor, flush_denormals, for_each, launch, multiply_add
from .._prox import WarmState
from ..optim import SPARSIFIER_STATE, ProxOptimizer, editing
from . import sharding
from .masks import fitted, refill_empty_slices, set_to_zero
from .selection import Selection
from .sharding import local
from .shrinkage import Shrinkage, split
from .structures import SingleWeights, Structure

States = dict[Tensor, dict[str, Any]]

_RAMP = 0.6  # the share of the steps in which the threshold rises; then weights only trade places
_FORGETTING = 5.0  # over all the steps, what the prox took away fades by this power of e
_AVERAGING = 0.99  # the decay of the mean squared gradient
_MUST_STAY = 1e30  # a score that no threshold reaches


def memory_of(states: States, param: Tensor, *, writing: bool = False) -> WarmState:
    """Returns the `Sparsifier`'s part of a parameter's optimizer state.

    It can hold these, and for one parameter also the run's ``step``, ``settings`` and
    ``thresholds``:

    - ``taken``: what the prox has taken from a weight.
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
        self._fading = 1.0  # what this step leaves of ``taken``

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
        """Moves the weights to the sparsity that is due at a step.

        The scores only read a weight's buffers. One kernel then writes those, and the weight.
        """
        self._fading = math.exp(-_FORGETTING / steps)
        for weight in filter(self._selection.masked.__contains__, structure.weights):
            mask = local(self._selection.masked[weight]).to(weight.device)
            with self._operands(weight) as operands:
                operands.weights.masked_fill_(mask, 0)
                operands.taken.masked_fill_(mask, 0)
        self._shrinkage.refresh(self._buffer(structure.weights[0], "taken").new_ones(8))
        final_zeros = structure.final_zeros(self._scores) if step == steps else None
        progress = 1 - (1 - min(1.0, step / (_RAMP * steps))) ** 3
        schedule = progress, run, (step - 1) % min(10, 1 + steps // 100) == 0
        if isinstance(structure, SingleWeights) and not self._selection.spared_dims:
            thresholds = structure.thresholds(self._scores, self._sample, *schedule)
            self._shrink_by_thresholds(dict(zip(structure.weights, thresholds, strict=True)))
        else:
            all_sizes = structure.sizes(self._scores, *schedule)
            for weight, sizes in zip(structure.weights, all_sizes, strict=True):
                self._shrink_by_sizes(weight, sharding.shard_of(sizes, weight))
        if final_zeros is not None:
            self._finish(structure, final_zeros)
        elif progress == 1:  # from here on, the zeros that were found may trade places too
            self._release_zeros()

    @contextmanager
    def _operands(self, weight: Tensor) -> Iterator[_Operands]:
        taken, squares = self._buffer(weight, "taken"), self._buffer(weight, "squares")
        grad = None if weight.grad is None else sharding.gradient(weight).to(squares.dtype)
        with self._editing(weight) as weights:
            yield _Operands(weights, taken, squares, grad, self._fading)

    def _shrink_by_thresholds(self, thresholds: dict[Tensor, float]) -> None:
        def shrink(threshold: float, *tensors: Any) -> None:
            operands = _Operands._make([*tensors, self._fading])
            sizes = LazyTensor(_size, (operands, threshold))
            launch(_shrink, tensors[:3], operands, self._shrinkage.lazy_shares(sizes, tensors[1]))

        # Weights share a launch, unless that would keep a copy of each in memory at once.
        with ExitStack() as stack:
            rows = []
            for weight, threshold in thresholds.items():
                if _needs_no_copy(weight):
                    rows.append((threshold, *stack.enter_context(self._operands(weight))[:4]))
                    continue
                with self._operands(weight) as operands:
                    shrink(threshold, *operands[:4])
            if rows:
                for_each(shrink, *zip(*rows, strict=True))

    def _shrink_by_sizes(self, weight: Tensor, sizes: Tensor) -> None:
        with self._operands(weight) as operands:
            shares, taken = self._shrinkage.shares(sizes.contiguous()), operands.taken
            if (shares.shape, shares.stride()) != (taken.shape, taken.stride()):
                shares = torch.empty_like(taken).copy_(shares)
            launch(_shrink, operands[:3], operands, shares)

    def _sample(self, weight: Tensor, stride: int) -> Tensor:
        with self._operands(weight) as operands:
            some = (x if x is None else sharding.every_nth(x, weight, stride) for x in operands[:4])
            return _scores_of(_Operands._make([*some, self._fading]))

    def _scores(self, weight: Tensor) -> Tensor:
        with self._operands(weight) as operands:
            scores = _scores_of(operands)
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


class _Operands(NamedTuple):
    """What the kernels read of one weight, as the optimizer has left it. The first three change."""

    weights: Tensor
    taken: Tensor
    squares: Tensor
    grad: Tensor | None
    fading: float


def _needs_no_copy(weight: Tensor) -> bool:
    grad = weight.grad
    is_dense = grad is not None and grad.layout == torch.strided
    return is_dense and weight.dtype == working_dtype(weight) and not sharding.is_sharded([weight])


def _scores_of(operands: _Operands) -> Tensor:
    launch(_score, [scores := torch.empty_like(operands.taken)], operands)
    return scores


def _dense(operands: _Operands) -> Tensor:
    """The weights, with what is still remembered of what the prox took from them."""
    return flush_denormals(multiply_add(operands.fading, operands.taken, operands.weights))


def _mean_square(operands: _Operands) -> Tensor:
    if (grad := operands.grad) is None:
        return operands.squares
    mean = multiply_add((1 - _AVERAGING) * grad, grad, _AVERAGING * operands.squares)
    return torch.where(mean < 1e-30, 0.0, mean)  # denormals are slow


def _score(operands: _Operands) -> Tensor:
    """The distance to zero in Adam's metric. The floor ranks weights that have no gradient."""
    return _dense(operands).abs() * (_mean_square(operands) + 1e-30).sqrt().sqrt()


def _size(operands: _Operands, threshold: float) -> Tensor:
    return _score(operands) / threshold


def _shrink(operands: _Operands, shares: Tensor | LazyTensor) -> tuple[Tensor, ...]:
    dense, squares = _dense(operands), _mean_square(operands)
    return *split(dense, shares), squares
