"""A penalty's prox, at the strength that puts its threshold where the target needs it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import HOST
from .._kernels import LazyTensor, end_stage, launch, stop_deferring, value_of
from .._prox import GuardCache, Prox, plan, scalar_function_of
from ..regularizers import Elementwise, Penalty, as_regularizer
from . import sharding

_LARGEST = 1e6  # sizes are capped here, since those of parts that must stay are infinite


class Shrinkage:
    """Turns sizes, in units of the threshold, into the share of each that the prox leaves.

    Args:
        penalty: The user's penalty.
        like: A weight, to trace it on.
        grouped: Whether the sizes are of groups, so that a penalty on norms is accepted too.
    """

    _prox: Prox | None = None  # planned at the first use; an elementwise one suits any shape

    def __init__(self, penalty: Penalty, like: Tensor, *, grouped: bool) -> None:
        if sharding.is_sharded([like]):  # its shard may be empty
            like = sharding.local(like).new_ones([min(size, 8) for size in like.shape])
        function = scalar_function_of(as_regularizer(penalty), like.detach(), allow_norms=grouped)
        if function is None:
            what = "each channel's norm" if grouped else "each weight"
            raise ValueError(
                f"regularizer must be one function of {what}, with a weight above 0, such as "
                f"R.LogSum(1.0, eps=0.1), but got {penalty!r}. Give any other penalty to "
                "optimizer.register: it then acts beside the Sparsifier, at a strength of its own."
            )
        # Find the least step t at which the prox of 1 is zero: t·(f(y) − f(0)) ≥ y − y²/2 at all y.
        # This needs float64, which the host has and the weights' device may not.
        near, far = (
            torch.logspace(-7, -3, 81, device=HOST),
            torch.linspace(1e-3, 1, 2000, device=HOST),
        )
        y = torch.cat([near, far]).double()
        values = function(torch.cat([y.new_zeros(1), y])).to(HOST)
        steps = (y - y * y / 2) / (values[1:] - values[0])
        is_smooth_at_zero = steps[0] > 1.1 * steps[1:].max()  # the step grows without bound
        if not (steps > 0).all() or not steps.isfinite().all() or is_smooth_at_zero:
            raise ValueError(
                f"{penalty!r} gives no zeros at any strength. The regularizer must be finite, and "
                "rise from a kink or a jump at 0, as R.L1, R.MCP and R.L0 do."
            )
        self._penalty, self._step = Elementwise(function), float(steps.max())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_prox"}

    def refresh(self, like: Tensor) -> None:
        """Plans the prox, unless the last plan still holds. The other methods rely on that plan."""
        if self._prox is None or not self._prox.is_current(GuardCache()):
            self._prox = plan(self._penalty, like, None, training=True)

    def shares(self, sizes: Tensor) -> Tensor:
        """Returns the share of each part that the prox leaves."""
        assert self._prox is not None
        left = torch.empty_like(sizes)
        self._prox.update_([left], LazyTensor(_capped, (sizes,)), self._step, {})
        launch(_share, [left], sizes, left)
        return left

    def lazy_shares(self, sizes: LazyTensor, like: Tensor) -> LazyTensor | Tensor:
        """As `shares`, but left to the kernel that needs them, if the prox can be fused."""
        assert self._prox is not None
        if (prox := self._prox.as_kernel(like, self._step, {})) is not None:
            return LazyTensor(_share_by_prox, (sizes, prox, self._step))
        stop_deferring()
        launch(value_of, [stored := torch.empty_like(like)], sizes)
        return self.shares(stored)

    def split_(self, weights: Tensor, dense: Tensor, sizes: Tensor) -> None:
        """Moves what the prox leaves of ``dense`` into ``weights``. The rest stays behind."""
        if weights.numel():
            self.refresh(sizes)
            launch(split, [weights, dense], dense, self.shares(sizes))


def split(dense: Tensor, shares: Tensor | LazyTensor) -> tuple[Tensor, Tensor]:
    """The kernel that returns what the prox leaves of some weights, and what it takes."""
    weights = dense * value_of(shares)
    return weights, dense - weights


def _capped(size: Tensor) -> Tensor:
    return size.clamp(max=_LARGEST)


def _share(size: Tensor, left: Tensor) -> Tensor:
    return torch.where(size > 1, left / _capped(size), 0.0)


def _share_by_prox(sizes: LazyTensor, prox: Any, step: float) -> Tensor:
    end_stage(size := value_of(sizes))
    return _share(size, prox(_capped(size), step).to(size.dtype))
