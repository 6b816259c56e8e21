"""Davis-Yin three-operator splitting, with the loss as the smooth term."""

from __future__ import annotations

import functools

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import as_real
from .._kernels import launch, stop_deferring
from .._prox import Prox
from ..regularizers import Penalty
from ..sampling import Sampler
from .base import Group, ProxOptimizer, State
from .descent import Descent
from .rules import davis_yin_backward, davis_yin_forward
from .views import remember_weights


class HJDYS(ProxOptimizer):
    """Davis-Yin splitting, which takes the prox of a sum ``f + g`` one term at a time.

    A step is::

        z ← prox_g(y − lr·(u + gradient), lr)
        y ← prox_f(z + lr·u, lr)
        u ← u + (z − y) / lr

    That is the usual recursion in ``x = y + lr·u``. Keeping ``u`` in its place lets the rate change
    without the weights jumping. ``f`` is the elementwise part of the penalty, or else its first
    term, and ``g`` is all the others. A penalty of one term gets plain proximal gradient steps.

    The model holds ``y``, which has the zeros of ``f``. `proximal_weights` and `finalize` add those
    of ``g``.

    Args:
        params: The parameters, or groups of them.
        lr: The step size, the paper's ``t``. It must be below ``2 / L``, for an L-smooth loss.
        momentum: Uses an average of recent gradients, which keeps the zeros on minibatches. It does
            not lengthen the steps. With 0, this is the method as published.
        weight_decay: Adds ``weight_decay·y`` to the gradient.
        maximize: Maximises the loss minus the penalties.
        regularizer: A penalty on each parameter, biases too. Use `register` to choose some.
        sampler: How to find each prox. By default, closed forms where built-ins have them.

    Example:
        >>> w = torch.zeros(2, 2, requires_grad=True)
        >>> optimizer = hj.HJDYS([w], lr=1.0, regularizer=R.GroupLasso(1.0, dim=0) + R.L1(1.0))
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (w - torch.tensor([[5.0, 0.5], [1.5, 1.5]])).square().sum().div(2).backward()
        ...     optimizer.step()
        >>> optimizer.finalize()
        >>> w.detach()
        tensor([[3.0000, 0.0000],
                [0.0000, 0.0000]])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        momentum: float = 0.9,
        *,
        weight_decay: float = 0.0,
        maximize: bool = False,
        regularizer: Penalty | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__(
            params,
            regularizer,
            sampler,
            lr=lr,
            momentum=momentum,
            weight_decay=weight_decay,
            maximize=maximize,
        )

    def _start(self, weights: Tensor, state: State, group: Group, prox: Prox) -> None:
        Descent.start(weights, state, group)
        if prox.parts[1].active:
            _start_splitting(weights, state)

    def _update(
        self, weights: Tensor, grad: Tensor, state: State, group: Group, prox: Prox
    ) -> None:
        if (lr := float(group["lr"])) == 0:
            return
        descent = functools.partial(Descent, weights, grad, state, group, penalised=prox.active)
        f, g = prox.parts
        if not g.active and "z" not in state:
            descent(f)(weights, weights, lr)
            return
        if "z" not in state:
            _start_splitting(weights, state)
        if not g.active:  # the second term has gone, and its pull with it
            f, g = g, f
            stop_deferring()
            state["u"].zero_()
        z, u = state["z"], state["u"]
        launch(_zero_with, [z], z, weights)  # so that the descent sees the zeros of both terms
        davis_yin_forward(weights, z, u, lr, descent(g), prox.then)
        davis_yin_backward(weights, z, u, lr, functools.partial(f.apply_, state=state), prox.then)
        prox.then(remember_weights, weights, state)

    def _sparse_weights(self, weights: Tensor, state: State) -> Tensor | None:
        if "z" not in state:
            return None
        sparse = as_real(weights).masked_fill(as_real(state["z"]) == 0, 0)
        return torch.view_as_complex(sparse) if weights.is_complex() else sparse

    def _restart_from(self, weights: Tensor, state: State) -> None:
        if "z" in state:
            state["z"].copy_(weights)


def _start_splitting(weights: Tensor, state: State) -> None:
    state.update(z=weights.detach().clone(), u=torch.zeros_like(weights))
    remember_weights(weights, state)


def _zero_with(z: Tensor, weights: Tensor) -> Tensor:
    return torch.where(weights == 0, 0.0, z)
