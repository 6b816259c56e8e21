"""Fits a layer with zeros, by Douglas-Rachford splitting, which is ADMM."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels import value_of
from ...optim import davis_yin_backward, davis_yin_forward
from .fitting import LeastSquares

_RAMP = 0.3  # the share of the iterations over which the zeros rise, on a cubic
_FIRST_STEP, _LAST_STEP = 10.0, 1.0  # long steps let weights trade places, and short ones settle
_RELAXATION = 1.6

Sparsify = Callable[..., None]
"""``sparsify(weights, step, progress, left)`` takes a prox in place. ``progress`` is the
share of the zeros that are due, and ``left`` the number of iterations after this one."""


def split(problem: LeastSquares, sparsify: Sparsify, iterations: int) -> Tensor:
    """Alternates the prox of the loss with a sparsifying one. Returns the last output of that."""
    solve = problem.prox()
    sparse, fitted, subgradient = (torch.zeros_like(problem.best) for _ in range(3))
    fitted.copy_(problem.best)

    def descend(out: Tensor, start: Any, step: float) -> None:
        torch.lerp(sparse, solve(value_of(start), step), _RELAXATION, out=out)

    for iteration in range(iterations):
        step = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (iteration / (iterations - 1))
        progress = 1 - (1 - min(1, (iteration + 1) / (_RAMP * iterations))) ** 3
        if iteration:
            davis_yin_forward(sparse, fitted, subgradient, step, descend)
        prox = functools.partial(sparsify, progress=progress, left=iterations - 1 - iteration)
        davis_yin_backward(sparse, fitted, subgradient, step, prox)
    return sparse / problem.scales
