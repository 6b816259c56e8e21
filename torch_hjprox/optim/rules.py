"""The update rules that optimizers and solvers share. They change their tensors in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._jit import launch
from ..regularizers._engine.duals import snap
from .momentum import flush

Descend = Callable[[Tensor, Tensor, float], Any]
"""``descend(out, start, step)`` writes a gradient step from ``start`` into ``out``."""

Prox = Callable[[Tensor, float], Any]
"""``prox(x, step)`` replaces ``x`` by its prox."""


def along(gradient: Tensor) -> Descend:
    """The plain step against one gradient."""
    return lambda out, start, step: torch.add(start, gradient, alpha=-step, out=out)


def nag_gs(
    x: Tensor, v: Tensor, gamma: float, lr: float, alpha: float, descend: Descend, prox: Prox
) -> float:
    """One step of Prox-NAG-GS, with the gradient at ``x``. Returns the next ``gamma``."""
    a, b = alpha / (1 + alpha), alpha / (alpha + gamma)
    step = lr * b / a
    descend(v, v.lerp(x, b), step)
    prox(v, step)
    launch(_approach, [x], x, v, a)
    return (1 - a) * gamma + a


def _approach(x: Tensor, v: Tensor, share: float) -> Tensor:
    return flush(x + share * (v - x))


def davis_yin_forward(
    y: Tensor, z: Tensor, u: Tensor, lr: float, descend: Descend, g: Prox
) -> None:
    """The half of a Davis-Yin step that writes ``z``, with the gradient at ``y``."""
    descend(z, y.add(u, alpha=-lr), lr)
    g(z, lr)
    launch(snap, [z], z, u, 1e-5 * lr)


def davis_yin_backward(y: Tensor, z: Tensor, u: Tensor, lr: float, f: Prox) -> None:
    """The half that writes ``y``, and makes ``u`` a subgradient of ``f`` there."""
    x = z.add(u, alpha=lr)
    f(y.copy_(x), lr)
    torch.sub(x, y, out=u).div_(lr)
