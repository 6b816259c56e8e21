"""The gradient step that every update rule takes, along an average of recent gradients.

Minibatch noise, not the prox, is what costs a sparse model its zeros: a weight stays at zero only
while the gradient that it is given is smaller than the penalty's pull. So a penalised parameter
averages over more steps than plain momentum would, in two ways. Neither moves a fixed point.

- As the learning rate falls from its peak, the window grows in proportion. It then spans a constant
  distance, so the lag is no more harmful than it was at the peak.
- A weight that is at zero is not moving, so lag cannot make it oscillate. It gets a longer window.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._jit import launch

_STRETCH_AT_ZERO = 8
# The first rule never stretches the window beyond this share of the steps taken so far. Otherwise a
# sharp drop of the rate would leave a stale gradient in charge for the rest of the run.
_LONGEST_SHARE = 0.05


class _Mix(NamedTuple):
    """``buffer ← keep·buffer + gain·g``, and then a move of ``along·buffer + fresh·g``."""

    keep: Any
    gain: Any
    along: Any
    fresh: Any


class Descent:
    """One gradient step of one parameter. Making it advances the counters in ``state``.

    Attributes:
        mass: How many gradients' worth `torch.optim.SGD` would move by: ``1 / (1 − momentum)`` in
            the long run.
    """

    def __init__(
        self,
        weights: Tensor,
        grad: Tensor,
        state: dict[str, Any],
        group: dict[str, Any],
        *,
        penalised: bool,
    ) -> None:
        self._weights, self._grad = weights, grad
        self._state, self._penalised = state, penalised
        self._lr, self._momentum = float(group["lr"]), float(group["momentum"])
        self._sign = -1.0 if group["maximize"] else 1.0
        self._decay = float(group["weight_decay"])
        self._nesterov = group.get("nesterov", False)
        self.mass = 1.0
        if self._momentum > 0:
            self._before = state.get("mass", 0.0)
            self._gain = 1.0 - float(group.get("dampening", 0)) if self._before else 1.0
            state["mass"] = self._momentum * self._before + self._gain
            state["peak_lr"] = max(state.get("peak_lr", 0.0), self._lr)
            self.mass = 1 + self._momentum * state["mass"] if self._nesterov else state["mass"]

    def __call__(self, out: Tensor, start: Tensor, step: float) -> None:
        """Writes ``start − step · gradient`` into ``out``, which holds the sparse weights."""
        weights, grad = self._weights, self._grad
        loss = weights, grad, self._sign, self._decay or None
        if self._momentum == 0:
            launch(_plain, [out], start, step, *loss)
            return
        if "momentum_buffer" not in self._state:
            self._state["momentum_buffer"] = torch.zeros_like(weights)
        buffer = self._state["momentum_buffer"]
        slowdown, slowdown_at_zero = self._slowdowns()
        mixes = self._mix(slowdown, step), self._mix(slowdown_at_zero, step)
        launch(_averaged, [out, buffer], start, out, buffer, *mixes, self._nesterov, *loss)

    def _slowdowns(self) -> tuple[float, float]:
        """The share of its usual weight that the new gradient gets: elsewhere, and at a zero."""
        if not (self._penalised and self._before and self._gain):
            return 1.0, 1.0
        window = self._state["mass"] / self._gain
        longest = _LONGEST_SHARE * self._state["step"]
        slowdown = min(1.0, max(self._lr / self._state["peak_lr"], window / longest))
        return slowdown, slowdown / _STRETCH_AT_ZERO

    def _mix(self, slowdown: float, step: float) -> _Mix:
        mass, gain = self._state["mass"], slowdown * self._gain
        keep = self._momentum + (self._gain - gain) / (self._before or 1)
        fresh = slowdown if self._nesterov else 0.0
        rate = step / self.mass
        return _Mix(keep, gain, rate * (self.mass - fresh) / mass, rate * fresh)


def _gradient(weights: Tensor, grad: Tensor, sign: float, decay: float | None) -> Tensor:
    return sign * grad if decay is None else sign * grad + decay * weights


def _plain(start: Tensor, step: float, *loss: Any) -> Tensor:
    return start - step * _gradient(*loss)


def _averaged(
    start: Tensor,
    sparse: Tensor,
    buffer: Tensor,
    usual: _Mix,
    slow: _Mix,
    nesterov: bool,
    *loss: Any,
) -> tuple[Tensor, Tensor]:
    g, at_zero = _gradient(*loss), sparse == 0

    def blend(mix: _Mix) -> tuple[Tensor, Tensor]:
        new = mix.keep * buffer + mix.gain * g
        return mix.along * new + mix.fresh * g if nesterov else mix.along * new, new

    move, new = (torch.where(at_zero, a, b) for a, b in zip(blend(slow), blend(usual), strict=True))
    return start - move, flush(new)


def flush(x: Tensor) -> Tensor:
    """Rounds to zero what would otherwise decay into denormals, on which a CPU crawls."""
    return torch.where(x.abs() < 1e-30, 0.0, x)
