"""What `Proximal` does to the parameters before its base's step, and after it.

Each stage is taken for all the parameters at once, so that they share its launches.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernels import LazyTensor, for_each, launch
from .._prox import Prox
from .pacing import Pace, root_mean_squares
from .penalties import Slot, State
from .views import View, remember_weights

_MOST_RETRIES = 3


class WrappedUpdate:
    """One parameter, on its way through a step.

    Attributes:
        grad: The gradient to show the base, once `prepare` has filled it in.
        grad_norm: Its norm, since the base may overwrite it.
        kept: The one other temporary. In turn it holds the weights before the base's step, the size
            of its move, where it led, and how far the prox moved back from there.
    """

    grad_norm: Tensor
    pace: Pace

    def __init__(self, slot: Slot, prox: Prox, state: State, *, penalised: bool) -> None:
        self.slot, self.prox, self.view = slot, prox, View(slot.param, state)
        weights, state = self.view.weights, self.view.state
        self.lr = 1.0 if (lr := slot.group.get("lr")) is None else float(lr)
        self.sign = -1.0 if slot.group.get("maximize") else 1.0
        if penalised and "u" not in state:
            state["u"] = torch.zeros_like(weights)
        if not prox.active and "u" in state:  # the penalty has gone, and its pull with it
            state["u"].zero_()
        self.view.commit()
        self.grad, self.kept = torch.empty_like(weights), torch.empty_like(weights)

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, `kept` and the subgradient."""
        return self.view.weights, self.kept, self.view.state["u"]

    def collect_move(self) -> None:
        """Follows the base's step. One with its own list of parameters has moved no stand-in."""
        self.view.follow_param(self.kept)
        if self.prox.active and not self.lr:
            self.view.weights.copy_(self.kept)


def prepare(updates: Sequence[WrappedUpdate]) -> None:
    """Adds each subgradient to a copy of the gradient, and keeps the weights."""
    rows = []
    for update in updates:
        if (grad := update.view.grad) is not update.slot.param.grad or not update.prox.active:
            grad = update.grad.copy_(grad)  # so that converted gradients do not all last at once
        if update.prox.active:
            rows.append((*update.tensors, update.grad, grad, update.sign))
        else:
            update.kept.copy_(update.view.weights)
    _for_rows(_launch_showing, rows)
    for update in updates:
        if update.prox.gradient is not None:
            update.grad.add_(update.prox.gradient.to(update.grad), alpha=update.sign)
    for update, norm in zip(updates, _norms([update.grad for update in updates]), strict=True):
        update.grad_norm = norm


def take_proxes(updates: Sequence[WrappedUpdate]) -> None:
    """Takes each prox from where the base has led, and updates the subgradient."""
    if not updates:
        return
    weights, kept, pulls = zip(*(update.tensors for update in updates), strict=True)
    for_each(lambda w, kept: launch(_signed_move, [kept], kept, w), weights, kept)
    norms = zip(_norms(kept), [update.grad_norm for update in updates], _norms(pulls), strict=True)
    sizes = root_mean_squares(list(norms), [update.slot.param for update in updates])
    for update, three in zip(updates, sizes, strict=True):
        update.pace = Pace(update.view.state, update.lr, update.prox, *three)

    due = updates
    for retry in range(_MOST_RETRIES + 1):
        _take_once(due, is_retry=retry > 0)
        if retry == _MOST_RETRIES or not (due := _to_take_again(due)):
            break
    rows = [
        (update.kept, update.view.state["u"], update.grad, update.pace.step, gradient or math.inf)
        for update, (_, gradient, _) in zip(updates, sizes, strict=True)
    ]
    _for_rows(lambda back, u, *rest: launch(_subgradient, [u], back, u, *rest), rows)
    for update in updates:
        if update.prox.needs_finishing:
            remember_weights(update.view.weights, update.view.state)


def _take_once(updates: Sequence[WrappedUpdate], *, is_retry: bool) -> None:
    """If a penalty couples parameters, its prox lands with the last of them."""
    take, alike = functools.partial(_launch_prox, is_retry), defaultdict(list)
    for update in updates:
        prox, pace = update.prox, update.pace
        row = (update, *update.tensors, float(pace.share_at_zero), float(pace.step))
        if prox.takes_own_step:
            alike[prox.likeness].append((*row, *prox.groupings))
        else:
            take(*row)
    for rows in alike.values():
        _for_rows(take, rows)
    rows = [(update.view.weights, update.kept) for update in updates]
    _for_rows(lambda w, kept: launch(_difference, [kept], kept, w), rows)


def _to_take_again(updates: Sequence[WrappedUpdate]) -> list[WrappedUpdate]:
    """Those whose prox moved too far and now has a shorter step, and any that may be coupled."""
    norms = [[norm] for norm in _norms([update.kept for update in updates])]
    jumps = root_mean_squares(norms, [update.slot.param for update in updates])
    shortened = {u for u, (jump,) in zip(updates, jumps, strict=True) if u.pace.shorten(jump)}
    return [u for u in updates if shortened and (u in shortened or u.prox.likeness is None)]


def _for_rows(function: Callable[..., Any], rows: Sequence[tuple[Any, ...]]) -> None:
    if rows:
        for_each(function, *zip(*rows, strict=True))


def _norms(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch._foreach_norm(tensors) if tensors else []  # type: ignore[arg-type]


def _launch_showing(w: Tensor, kept: Tensor, u: Tensor, shown: Tensor, *loss: Any) -> None:
    launch(_showing, [kept, shown], w, u, *loss)


def _showing(weights: Tensor, u: Tensor, grad: Tensor, sign: float) -> tuple[Tensor, Tensor]:
    return weights, grad + sign * u


def _signed_move(before: Tensor, after: Tensor) -> Tensor:
    """The size of each move. It is negative where the weight was zero, which its norm ignores."""
    move = (after - before).abs()
    return torch.where(before == 0, -move, move)


def _launch_prox(is_retry: bool, update: WrappedUpdate, *row: Any) -> None:
    weights, kept, u, share_at_zero, step = row[:5]
    ahead = LazyTensor(_ahead, (weights, kept, u, None if is_retry else share_at_zero, step))
    try:
        update.prox.update_([weights, kept], ahead, step, update.view.state)
    except Exception as error:
        update.slot.add_to_message(error)
        raise


def _ahead(
    weights: Tensor, kept: Tensor, u: Tensor, share_at_zero: float | None, step: float
) -> tuple[Tensor, Tensor]:
    """The prox's input, and where the base led. With no share, that is undone from the last try."""
    if share_at_zero is None:
        start = weights + kept
    else:
        start = torch.where(kept < 0, share_at_zero * weights, weights)
    return start + step * u, start


def _difference(start: Tensor, weights: Tensor) -> Tensor:
    return start - weights


def _subgradient(back: Tensor, u: Tensor, grad: Tensor, step: float, slack: float) -> Tensor:
    """The new subgradient, which differs from the old by about one gradient at most.

    A leap, such as the first projection onto a constraint, would otherwise pass for a huge
    gradient, and stay in the base's moments. The limit does not act at a fixed point.
    """
    limit = grad.abs() + slack
    return u + (back / step).clamp(-limit, limit)
