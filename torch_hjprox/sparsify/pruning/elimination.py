"""Takes whole units out of a layer's inputs, by what each adds to its least-squares error.

This is Optimal Brain Surgeon for groups of columns. With ``C`` the inverse of the inputs' Gram
matrix, dropping columns ``S`` and refitting the others costs ``tr(W_S C_SS⁻¹ W_Sᵀ)``.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .fitting import LeastSquares

_ROUNDS = 24  # to take all the units out; the costs are brought up to date after each


def losses_in_order(
    problem: LeastSquares, labels: Tensor, size: int, count: int
) -> tuple[Tensor, Tensor]:
    """Removes the cheapest units, a few at a time.

    Args:
        problem: The layer that reads them.
        labels: For each group and input, the number of its unit, or -1.
        size: The number of units.
        count: How many to remove.

    Returns:
        Their numbers, in the order in which they went, and what each added to the loss.
    """
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(problem.gram))
    weights = problem.root_of_outputs()(problem.best).mT.clone()  # a row for each input
    columns, exists = _columns_by_unit(labels, size)
    group = torch.arange(len(labels), device=labels.device)[:, None, None]
    left, order, losses = torch.arange(size, device=labels.device), [], []
    while (due := count - size + len(left)) > 0:
        ours, real = columns[:, left], exists[:, left]
        blocks = inverse[group[..., None], ours[..., None], ours[..., None, :]]
        alone = _whitened(blocks, weights[group, ours], real).square().sum((0, 2, 3))
        ranks, step = alone.argsort(stable=True), min(due, math.ceil(size / _ROUNDS))
        going, staying = ranks[:step], ranks[step:]
        ours, real = ours[:, going].flatten(1), real[:, going].flatten(1)
        rows = inverse[group[:, 0], ours]
        block = rows.gather(2, ours[:, None].expand(-1, ours.shape[1], -1))
        both = _whitened(block, torch.cat([rows, weights[group[:, 0], ours]], 2), real)
        rows, lost = both.split([inverse.shape[2], weights.shape[2]], 2)
        inverse.baddbmm_(rows.mT, rows, alpha=-1)
        weights.baddbmm_(rows.mT, lost, alpha=-1)
        order.append(left[going])
        losses.append(lost.square().sum((0, 2)).view(step, -1).sum(1))
        left = left[staying]
    return torch.cat([left[:0], *order]), torch.cat([weights.new_zeros(0), *losses])


def refit(problem: LeastSquares, dead: Tensor) -> Tensor:
    """Returns the best weight, as matrices, that is zero at some (groups, inputs)."""
    factor = _factor(problem.gram, ~dead)
    right = (problem.gram @ problem.best.mT).masked_fill_(dead[..., None], 0)
    return torch.cholesky_solve(right, factor).mT / problem.scales


def _columns_by_unit(labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Returns each unit's inputs as (groups, units, most), and marks those that are no filler."""
    ordered, columns = labels.sort(dim=1, stable=True)
    units = torch.arange(size + 1, device=labels.device).expand(len(labels), -1).contiguous()
    starts = torch.searchsorted(ordered, units)
    places = starts[:, :-1, None] + torch.arange(int(starts.diff().max()), device=labels.device)
    found = columns.gather(1, places.flatten(1).clamp(max=labels.shape[1] - 1))
    return found.view_as(places), places < starts[:, 1:, None]


def _factor(matrices: Tensor, real: Tensor) -> Tensor:
    """Returns Cholesky factors, with the identity's rows and columns in place of unmarked ones."""
    kept = matrices * (real[..., None] & real[..., None, :])
    kept.diagonal(dim1=-2, dim2=-1).add_(~real)
    return torch.linalg.cholesky(kept)


def _whitened(blocks: Tensor, rows: Tensor, real: Tensor) -> Tensor:
    rows = rows * real[..., None]
    if blocks.shape[-1] == 1:  # thousands of solves of size 1 would be slow
        return rows * blocks.where(real[..., None], 1).rsqrt()
    return torch.linalg.solve_triangular(_factor(blocks, real), rows, upper=False)
