"""The average of recent gradients that every update rule moves along.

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

from .._kernels import flush_denormals, full, multiply_add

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


class Mixes(NamedTuple):
    """The coefficients for weights that are not zero, and for those that are."""

    usual: _Mix
    at_zero: _Mix
    nesterov: bool


class Average:
    """The coefficients of a parameter's momentum at one step. Making it advances ``state``.

    With no penalty, the buffer follows ``buffer ← momentum · buffer + gain · g``, as in torch.

    Attributes:
        mass: How many gradients' worth the sum holds, or with ``nesterov`` a move along it.
    """

    def __init__(
        self,
        state: dict[str, Any],
        momentum: float,
        gain: float,
        lr: float,
        *,
        penalised: bool,
        nesterov: bool = False,
    ) -> None:
        self._momentum, self._gain, self._nesterov = momentum, gain, nesterov
        self._before = state["mass"]  # the total weight of the gradients in the buffer
        self._held = state["mass"] = momentum * self._before + gain
        self.mass = 1 + momentum * self._held if nesterov else self._held
        peak = state["peak_lr"] = max(state["peak_lr"], lr)
        # The share of its usual weight that the new gradient gets: elsewhere, and at a zero.
        self._shares = 1.0, 1.0
        if penalised and self._before and momentum and peak:
            window, longest = self._held / gain, _LONGEST_SHARE * state["step"]
            share = min(1.0, max(lr / peak, window / longest))
            self._shares = share, share / _STRETCH_AT_ZERO

    @staticmethod
    def start(state: dict[str, Any]) -> None:
        """Puts the counters into a new state."""
        state.update(mass=0.0, peak_lr=0.0)

    def mixes(self, step: float) -> Mixes:
        """The mixes that move by ``step`` times the mean gradient."""
        usual, at_zero = self._shares
        return Mixes(self._mix(usual, step), self._mix(at_zero, step), self._nesterov)

    def _mix(self, share: float, step: float) -> _Mix:
        """Gives the new gradient ``share`` of its usual weight, and the old ones the rest."""
        gain, fresh, rate = share * self._gain, share * self._nesterov, step / self.mass
        keep = self._momentum + (self._gain - gain) / (self._before or 1)
        return _Mix(keep, gain, rate * (self.mass - fresh) / self._held, rate * fresh)


def averaged(buffer: Tensor, g: Tensor, sparse: Tensor, mixes: Mixes) -> tuple[Tensor, Tensor]:
    """The kernel that adds a gradient to the buffer. It returns the move, and the new buffer."""
    is_zero = sparse == 0
    keep, gain, along, fresh = (
        torch.where(is_zero, full(buffer, a), full(buffer, b))
        for a, b in zip(mixes.at_zero, mixes.usual, strict=True)
    )
    new = multiply_add(keep, buffer, gain * g)
    # Without Nesterov's term, both mixes move along the buffer alike.
    move = multiply_add(along, new, fresh * g) if mixes.nesterov else mixes.usual.along * new
    return move, flush_denormals(new)
