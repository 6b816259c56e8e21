"""Chooses the step of the prox that follows another optimizer's update.

`Proximal` has the same fixed points for any step ``t``, but not the same behaviour. Call the ratio
of the base's move to its gradient its *own step*. At a zero, the subgradient is then an average of
the gradients over ``t / own step`` steps: the *window*.

- A long window keeps the zeros under minibatch noise. As in `momentum`, it starts at 1, and grows
  with the steps taken and as the rate falls from its peak.
- A nonconvex prox with a long step would cut off large weights, and revive zeros with a leap. So
  its ``t`` stays where the prox is convex, or else at the base's own step. Zeros then get their
  window by taking only a share of the base's move.
- A prox of differences is spread over many steps. Its solver falls behind if ``t`` is long, and
  oscillates with the base's momentum if it is short. So ``t`` is a few own steps.
- While the subgradient is out of date, as after a new strength, the prox would make a whole
  window's move at once. Such a prox is taken again with a shorter step.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Shards
from .._prox import Prox, WarmState

_WINDOW = 100  # at the peak rate
_TRACKED_WINDOW = 6
_GROWTH, _LONGEST_SHARE = 0.05, 0.5  # of the steps so far: for that window, and for any
_DECAY = 0.9  # of the averages of the move and the gradient
_LONGEST_JUMP = 3  # ordinary moves
_SHORTEST = 1e-30  # a step that float32 can divide by


class Pace:
    """The prox's step for one parameter, at one step. Making it advances ``state``.

    Sizes are root mean squares over the parameter's entries.

    Args:
        state: The parameter's state.
        lr: The learning rate, above 0.
        prox: Its prox.
        move: The size of the base's move.
        gradient: The size of the gradient that it saw.
        subgradient: The size of the penalty's part of that.

    Attributes:
        step: The prox's step.
        share_at_zero: The share of the base's move that a weight at zero takes.
    """

    def __init__(
        self,
        state: dict[str, Any],
        lr: float,
        prox: Prox,
        move: float,
        gradient: float,
        subgradient: float,
    ) -> None:
        kept = WarmState(state).within("pace")
        count, peak = (kept.get("count") or 0) + 1, max(kept.get("peak_lr") or 0.0, lr)
        moves, gradients = kept.get("moves") or 0.0, kept.get("gradients") or 0.0
        if gradient > 0 and math.isfinite(move + gradient):
            moves = _DECAY * moves + (1 - _DECAY) * move / lr
            gradients = _DECAY * gradients + (1 - _DECAY) * gradient
        kept.keep(count=count, peak_lr=peak, moves=moves, gradients=gradients)

        own = max(lr * moves / gradients if moves and gradients else lr, _SHORTEST)
        window = min(_WINDOW, 1 + _GROWTH * (count - 1)) * peak / lr
        window = min(window, 1 + _LONGEST_SHARE * (count - 1))
        if prox.needs_finishing:
            self.step = min(window, _TRACKED_WINDOW) * own
        else:
            self.step = max(own, min(window * own, prox.convex_step / 2))
        self.share_at_zero = self.step / (window * own)
        self._shortest = max(min(lr, own), _SHORTEST)
        self._longest_jump = _LONGEST_JUMP * (max(move, lr * moves) + own * subgradient)

    def shorten(self, jump: float) -> bool:
        """Shortens the step if the prox moved the weights too far. Returns whether it did."""
        if not jump > self._longest_jump or self.step <= self._shortest:
            return False
        self.step = max(self.step * self._longest_jump / (2 * jump), self._shortest)
        return True


def root_mean_squares(
    norms: Sequence[Sequence[Tensor]], params: Sequence[Tensor]
) -> list[list[float]]:
    """Turns norms of this process's part of each parameter into sizes over the whole of it.

    Parameters that are laid out alike share one reduction, and one wait for their device.
    """
    alike, sizes = defaultdict(list), [list[float]() for _ in params]
    for i, param in enumerate(params):
        layout = getattr(param, "device_mesh", None), getattr(param, "placements", None)
        alike[param.device, norms[i][0].dtype, layout].append(i)
    for members in alike.values():
        squares = torch.stack([norm for i in members for norm in norms[i]]).square()
        if (shards := Shards.of(params[members[0]])) is not None:
            squares = shards.add_up(squares)
        for i, row in zip(members, squares.view(len(members), -1).tolist(), strict=True):
            count = max(params[i].numel(), 1)
            sizes[i] = [math.sqrt(square / count) for square in row]
    return sizes
