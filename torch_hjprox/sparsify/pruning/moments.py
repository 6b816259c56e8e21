"""The sums over a layer's samples that its least-squares fit needs."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .calls import Call

_PANEL = 384  # columns of the Gram matrix at a time, so that little of its lower half is computed
_PATCHES = 2**15  # a convolution's patches overlap, so it is fitted to about this many in all


def choose_samples(call: Call, num_batches: int) -> Tensor | None:
    """Returns the flat indices of the samples of a product to fit to, or None for all."""
    assert call.product is not None
    shape = call.product.sample_shape()
    samples, total = call.real_samples(shape), torch.Size(shape).numel()
    count = total if samples is None else len(samples)
    most = max(_PATCHES, 8 * call.product.weight[0].numel()) // num_batches + 1
    if call.product.is_linear or count <= most:
        return samples
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")
    chosen = order[:most].sort().values.to(call.product.input.device)
    return chosen if samples is None else samples[chosen]


class Moments:
    """Weighted means of a layer's inputs ``x``, the outputs ``y`` wanted of it, and their products.

    Args:
        centred: Whether products are taken about the means, as for a layer that can add a constant.

    Attributes:
        count: The number of samples.
    """

    def __init__(self, *, centred: bool) -> None:
        self.count, self._centred = 0, centred
        self._mass: Any = 0
        self._x: Any = 0
        self._y: Any = 0
        self._xx: Any = None
        self._yx: Any = None
        self._origins: Any = None  # near the means, so that no large sums cancel

    def add(self, x: Tensor, y: Tensor | None = None, extra: Tensor | None = None) -> None:
        """Takes in samples, as (groups, samples, features). Give ``y`` every time, or never.

        Each counts as one sample, plus its entry of ``extra``.
        """
        groups, count, size = x.shape
        if not count:
            return
        if self._xx is None:
            self._xx = x.new_zeros(groups, size, size)
            self._yx = None if y is None else x.new_zeros(groups, y.shape[2], size)
            means = (x.mean(1, keepdim=True), 0 if y is None else y.mean(1, keepdim=True))
            self._origins = means if self._centred else (0, 0)
        weights = x.new_ones(count) if extra is None else 1 + extra
        roots = weights.sqrt()[:, None]
        self.count, self._mass = self.count + count, self._mass + weights.sum()
        x = (x - self._origins[0]).mul_(roots)
        self._x = self._x + roots.T @ x
        for start in range(0, size, _PANEL):
            panel = slice(start, start + _PANEL)
            self._xx[:, panel, start:] += x[..., panel].mT @ x[..., start:]
        if y is not None:
            y = (y - self._origins[1]).mul_(roots)
            self._y = self._y + roots.T @ y
            self._yx += y.mT @ x

    def means(self) -> tuple[Tensor, Tensor | None]:
        """Returns the means of ``x`` and of ``y``, each as (groups, 1, features)."""
        mean_y = None if self._yx is None else self._origins[1] + self._y / self._mass
        return self._origins[0] + self._x / self._mass, mean_y

    def products(self) -> tuple[Tensor, Tensor | None]:
        """Returns the means of ``x xᵀ`` and of ``y xᵀ``."""
        xx = self._xx.triu().add_(self._xx.triu(1).mT).div_(self._mass)
        yx = None if self._yx is None else self._yx / self._mass
        if self._centred:
            mean = self._x / self._mass
            xx -= mean.mT * mean
            yx = None if yx is None else yx - (self._y / self._mass).mT * mean
        return xx, yx
