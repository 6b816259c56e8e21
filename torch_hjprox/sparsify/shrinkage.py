"""A penalty's prox, at the strength that puts its threshold where the target needs it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import HOST
from .._kernels import LazyTensor, launch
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

    def split_(self, weights: Tensor, dense: Tensor, sizes: Tensor) -> None:
        """Moves what the prox leaves of ``dense`` into ``weights``. The rest stays behind."""
        if not weights.numel():
            return
        if self._prox is None or not self._prox.is_current(GuardCache()):
            self._prox = plan(self._penalty, sizes, None, training=True)
        left = torch.empty_like(sizes)
        self._prox.update_([left], LazyTensor(_capped, (sizes,)), self._step, {})
        launch(_split, [weights, dense], dense, sizes, left)


def _capped(size: Tensor) -> Tensor:
    return size.clamp(max=_LARGEST)


def _split(dense: Tensor, size: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    weights = dense * torch.where(size > 1, left / _capped(size), 0.0)
    return weights, dense - weights
