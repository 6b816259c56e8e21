"""A penalty's prox, at the strength that puts its threshold where the target needs it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._jit import launch
from ..regularizers._engine.norms import NormTerm
from ..regularizers._engine.plan import plan
from ..regularizers._engine.request import Site
from ..regularizers._engine.terms import EntryTerm, Fused
from ..regularizers.base import Penalty, as_regularizer
from ..regularizers.elementwise import Elementwise

_LARGEST = 1e6


class Shrinkage:
    """Turns sizes, in units of the threshold, into the share of each that the prox leaves."""

    def __init__(self, penalty: Penalty, like: Tensor, *, grouped: bool) -> None:
        terms = plan(as_regularizer(penalty), like.detach(), None).terms
        term = terms[0] if len(terms) == 1 and terms[0].operator is None else None
        kinds = (EntryTerm, NormTerm) if grouped else (EntryTerm,)
        if not isinstance(term, kinds) or term.scales is not None:
            what = "each channel's norm" if grouped else "each weight"
            raise ValueError(
                f"regularizer must be one function of {what}, with a weight above 0, such as "
                f"R.LogSum(1.0, eps=0.1), but got {penalty!r}. Give any other penalty to "
                "optimizer.register: it then acts beside the Sparsifier, at a strength of its own."
            )
        # Zero is the prox of 1 for as long as t·(f(y) − f(0)) ≥ y − y²/2 at every y.
        y = torch.cat([torch.logspace(-7, -3, 81), torch.linspace(1e-3, 1, 2000)]).double()
        values = term.function(torch.cat([y[:1] * 0, y]).to(like.device)).cpu()
        steps = (y - y * y / 2) / (values[1:] - values[0])
        if not (steps > 0).all() or not steps.isfinite().all() or steps[0] > 1.1 * steps[1:].max():
            raise ValueError(
                f"{penalty!r} gives no zeros at any strength. The regularizer must be finite, and "
                "rise from a kink or a jump at 0, as R.L1, R.MCP and R.L0 do."
            )
        self._penalty, self._step = Elementwise(term.function), float(steps.max())

    def __call__(self, sizes: Tensor) -> Tensor:
        """The shares. It overwrites ``sizes``."""
        prox = plan(self._penalty, sizes, None, Site())
        if (fused := prox.fused(sizes, self._step)) is not None:
            launch(_fused_share, [sizes], sizes, self._step, fused)
            return sizes
        left = sizes.clamp_(max=_LARGEST).clone()
        prox.apply_(left, self._step, {})
        return _share(sizes, left)


def _share(size: Tensor, left: Tensor) -> Tensor:
    return torch.where(size > 1, left / size, 0.0)


def _fused_share(size: Tensor, step: float, prox: Fused) -> Tensor:
    size = size.clamp(max=_LARGEST)
    return _share(size, prox(size, step))
