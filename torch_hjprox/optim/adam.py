"""Proximal Adam."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import real
from .._kernels import LazyTensor, multiply_add
from .._prox import Prox
from ..regularizers import Penalty
from ..sampling import Sampler
from .base import Group, ProxOptimizer, State, refuse_options
from .momentum import Average, Mixes, averaged

_LONGEST_MOVE = 10  # learning rates


class HJProxAdam(ProxOptimizer):
    """`torch.optim.AdamW`, followed by the prox of each parameter's penalty in Adam's metric.

    Adam moves each weight by a step of its own, ``t = lr / (sqrt(v) + eps)``, times the averaged
    gradient. The prox takes the same ``t``, so the minimiser stays that of ``loss + penalty``.
    Without a penalty it matches AdamW step for step. The model always holds the sparse weights.

    The penalty moves a weight by at most ``lr`` more than its gradient does, as it would from
    inside the loss. Under coupled terms, no weight's ``t`` is more than twice that of a typical
    one. Under `Spectral` or `LatentGroupLasso`, a whole tensor shares one. None of these rules
    moves the minimiser.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: As in AdamW. A penalised parameter averages its gradients over more steps as the rate
            falls, and where a weight is zero.
        eps: As in AdamW.
        weight_decay: As in AdamW, but 0 by default.
        amsgrad: As in AdamW.
        maximize: Maximises the loss minus the penalties.
        foreach: Accepted and ignored, like ``fused``: the step is always a fused kernel.
        capturable: Must be False.
        differentiable: Must be False.
        fused: See ``foreach``.
        regularizer: A penalty on each parameter, biases too. Use `register` to choose some.
        sampler: How to find the prox. By default, closed forms where built-ins have them.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = hj.HJProxAdam([w], lr=0.1, regularizer=R.L1(2.0))
        >>> for _ in range(1000):
        ...     optimizer.zero_grad()
        ...     (5 * (w - torch.tensor([3.0, 0.1])).square().sum()).backward()
        ...     optimizer.step()
        >>> w.detach()
        tensor([2.8000, 0.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        regularizer: Penalty | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        refuse_options({"capturable": capturable, "differentiable": differentiable})
        super().__init__(
            params,
            regularizer,
            sampler,
            lr=lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            amsgrad=amsgrad,
            maximize=maximize,
        )

    def _check_settings(self, group: Group) -> None:
        if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
            raise ValueError(f"betas must be a pair of numbers, but got {group['betas']!r}.")
        for i, beta in enumerate(group["betas"]):
            real(f"betas[{i}]", beta, at_least=0, below=1)
        real("eps", group["eps"], at_least=0)

    def _start(self, weights: Tensor, state: State, group: Group, prox: Prox) -> None:
        Average.start(state)
        for name in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]:
            state[name] = torch.zeros_like(weights)

    def _update(
        self, weights: Tensor, grad: Tensor, state: State, group: Group, prox: Prox
    ) -> None:
        lr, (beta1, beta2), count = float(group["lr"]), map(float, group["betas"]), state["step"]
        average = Average(state, beta1, 1 - beta1, lr, penalised=prox.active)
        # AdamW's correction is off once beta1 has changed, which would misweigh a penalty.
        mixes = average.mixes(1.0 if prox.active else average.mass / (1 - beta1**count))
        eps, correction = float(group["eps"]), 1 / math.sqrt(1 - beta2**count)
        if prox.active:  # a prox cannot take an endless step
            eps = max(eps, 1e-20)
        scaling = _Scaling(beta2, 1 - beta2, correction, eps, prox.active)
        sign, keep = -1.0 if group["maximize"] else 1.0, 1 - lr * float(group["weight_decay"])
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = torch.zeros_like(weights)
        squares = [state["exp_avg_sq"], *([state["max_exp_avg_sq"]] if group["amsgrad"] else [])]
        moments = [state["exp_avg"], *squares]

        update = LazyTensor(_moments, (weights, keep, grad, sign, mixes, scaling, *moments))
        again = LazyTensor(_from_moments, (mixes.usual.along, scaling, moments[0], squares[-1]))
        prox.update_in_metric_([weights, *moments], update, again, lr, state)


class _Scaling(NamedTuple):
    """The settings of the second moment."""

    beta2: Any
    gain: Any  # 1 − beta2, subtracted in float64
    correction: Any
    eps: Any
    penalised: bool


def _moments(
    weights: Tensor,
    keep: float,
    grad: Tensor,
    sign: float,
    mixes: Mixes,
    scaling: _Scaling,
    mean: Tensor,
    square: Tensor,
    *max_square: Tensor,
) -> tuple[Tensor, ...]:
    """The decayed weights, the averaged gradient, what Adam divides it by, and the new moments."""
    direction, mean = averaged(mean, sign * grad, weights, mixes)
    square = multiply_add(scaling.gain * grad, grad, scaling.beta2 * square)
    square = torch.where(square < torch.finfo(square.dtype).tiny, 0.0, square)  # denormals are slow
    squares = square, *(torch.where(old > square, old, square) for old in max_square)
    return keep * weights, direction, _metric(scaling, direction, squares[-1]), mean, *squares


def _from_moments(
    along: float, scaling: _Scaling, mean: Tensor, square: Tensor
) -> tuple[Tensor, Tensor]:
    return (direction := along * mean), _metric(scaling, direction, square)


def _metric(scaling: _Scaling, direction: Tensor, square: Tensor) -> Tensor:
    # A square that underflowed must not pass for zero, or with a tiny eps the move would be huge.
    root = square.clamp(min=torch.finfo(square.dtype).tiny).sqrt()
    metric = multiply_add(root, scaling.correction, scaling.eps)
    # A penalised parameter's longer average of the gradient can outlast that of its square.
    return metric.clamp(min=direction.abs() * (1 / _LONGEST_MOVE)) if scaling.penalised else metric
