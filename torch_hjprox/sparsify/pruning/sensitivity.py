"""How much the model's output suffers from an error in a layer's output.

To second order that is ``eᵀ G e`` for an error ``e``, where ``G`` sums the outer products of the
gradients that `output_noise` gives the layer. It is the output factor of K-FAC.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._core import working_dtype
from ..probe import float_tensors
from .calls import real_samples

_RANK = 256  # of the part of G that is kept beside its diagonal
_TRUST = 0.7  # the rest of the correlations is put down to chance
_OUTLIER = 4  # times the median sample's squared gradient
_CHUNK = 2**22  # entries, so that the logits of a language model are not copied whole


class Sensitivity:
    """A running estimate of ``G``: its diagonal, and its leading directions."""

    def __init__(self) -> None:
        self._count = self._total = 0
        self._squares: Any = 0
        self._sketch: Tensor | None = None

    @property
    def is_known(self) -> bool:
        """Whether any gradient has reached the layer."""
        return self._count > 0

    def add(self, gradients: Tensor, total: int) -> Tensor | None:
        """Takes in gradients, as (groups, samples, outputs), which stand for ``total`` samples.

        A few samples can matter a hundred times more than the others, as the first token does to
        attention. They count here as ordinary ones, and so must count for more in the fit.

        Returns:
            For each sample, how many more samples it is worth.
        """
        sizes = gradients.square().sum((0, 2))
        if not (sizes.isfinite().all() and sizes.any()):
            return None
        excess = (sizes / (_OUTLIER * sizes[sizes > 0].median())).clamp_(min=1).sqrt_()
        gradients = gradients / excess[:, None]
        self._count, self._total = self._count + len(sizes), self._total + total
        self._squares = self._squares + gradients.square().sum(1)
        if len(gradients) == 1:
            rows = gradients[0] if self._sketch is None else torch.cat([self._sketch, gradients[0]])
            scales = self.scales()[0]
            self._sketch = _leading_rows(rows / scales) * scales
        return excess - 1

    def scales(self) -> Tensor:
        """Returns the root of the diagonal, as (groups, outputs), with no entry near zero."""
        diagonal = self._squares * (self._total / self._count)
        return (diagonal + 0.01 * diagonal.mean()).sqrt()

    def correlations(self) -> tuple[Tensor, Tensor, float] | None:
        """Describes ``G`` scaled to a unit diagonal.

        Returns:
            Its leading eigenvectors as columns, their eigenvalues, and the mean of the others.
        """
        if self._sketch is None:
            return None
        rows = self._sketch / (self.scales()[0] * (self._count / self._total) ** 0.5)
        vectors, roots, _ = torch.linalg.svd(rows.T, full_matrices=False)
        outputs, rank = vectors.shape
        rest = max(0.0, outputs - float(roots.square().sum())) / max(1, outputs - rank)
        trust = _TRUST * min(1, self._count / outputs)
        return vectors, trust * roots.square() + 1 - trust, trust * rest + 1 - trust


def _leading_rows(rows: Tensor) -> Tensor:
    """Returns at most `_RANK` rows with nearly the same Gram matrix, by subspace iteration."""
    if len(rows) <= _RANK:
        return rows
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(len(rows), min(_RANK, rows.shape[1]), generator=generator, device="cpu")
    basis = basis.to(rows)
    for _ in range(3):
        basis = torch.linalg.qr(rows @ (rows.T @ basis)).Q
    return basis.T @ rows


def output_noise(
    output: Any, mask_of: Callable[[Tensor], Tensor | None], generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each output with a random gradient, whose covariance is the curvature of its loss.

    The loss is the KL divergence for an output that is named ``logits``, and else the squared error
    relative to the output's size.
    """
    logits = output.get("logits") if isinstance(output, Mapping) else None
    are_classes = isinstance(logits, Tensor) and 1 < logits.ndim < 4 and logits.shape[-1] > 1
    tensors = [y for y in float_tensors(logits if are_classes else output) if y.requires_grad]
    for y in [y for y in tensors if y.ndim] or tensors:  # a scalar beside others is a loss
        rows = y.detach().reshape(-1, y.shape[-1] if y.ndim else 1)
        samples = real_samples(mask_of(y), tuple(y.shape[:-1]))
        samples = torch.arange(len(rows), device=y.device) if samples is None else samples
        noise = torch.zeros_like(rows)
        for chunk in samples.split(max(1, _CHUNK // rows.shape[1])):
            values = rows[chunk].to(working_dtype(y))
            signs = torch.randint(2, values.shape, generator=generator, device="cpu")
            signs = signs.to(values).mul_(2).sub_(1)
            if are_classes:
                chances = values.softmax(1)
                signs *= chances.sqrt()
                signs -= chances * signs.sum(1, keepdim=True)
            noise[chunk] = signs.to(noise)
        if not are_classes and len(tensors) > 1:
            noise /= rows[samples].nan_to_num(0, 0, 0).norm(dim=1).mean().clamp(min=1e-4)
        yield y, noise.view(y.shape)
