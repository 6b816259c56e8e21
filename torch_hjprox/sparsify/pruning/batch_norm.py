"""Refreshes a BatchNorm's running statistics after the layers before it have changed."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import working_dtype
from .calls import Call


def refreshed(dense: list[Call], pruned: list[Call]) -> tuple[Tensor, Tensor]:
    """Returns the running mean and variance that give the output its old mean and variance.

    The statistics move as those of the batches did. Setting them to the batches' own would throw
    away what training saw, which was far more data.

    Args:
        dense: The calls of ``F.batch_norm`` in the dense model, one for each batch.
        pruned: Those in the pruned model.
    """
    (old_mean, old_variance), (new_mean, new_variance) = _statistics(dense), _statistics(pruned)
    mean, variance = (x.to(old_mean) for x in dense[0].args[1:3])
    # A channel that has lost nearly all its signal is not blown up again.
    floor = 0.01 * old_variance + dense[0].kwargs["eps"]
    ratio = (new_variance + floor) / (old_variance + floor)
    return new_mean + (mean - old_mean) * ratio.sqrt(), variance * ratio


def _statistics(calls: list[Call]) -> tuple[Tensor, Tensor]:
    parts = []
    for call in calls:
        x = call.args[0].movedim(1, -1)
        samples, rows = call.real_samples(tuple(x.shape[:-1])), x.flatten(0, -2)
        rows = (rows if samples is None else rows[samples]).to(working_dtype(x))
        if len(rows):
            mean = rows.mean(0)
            parts.append((torch.full_like(mean, len(rows)), mean, (rows - mean).square().mean(0)))
    counts, means, variances = map(torch.stack, zip(*parts, strict=True))
    shares = counts / counts.sum(0)
    mean = (shares * means).sum(0)
    return mean, (shares * (variances + (means - mean).square())).sum(0)
