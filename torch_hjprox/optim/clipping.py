"""Notices gradients that are clipped at every step, which makes each penalty stronger."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

_FIRST_LOOK, _STEPS_IN_A_ROW = 100, 3


class ClippingCheck:
    """Looks at a few steps, from the 100th and then ever more rarely. It warns at most once.

    Clipping overwrites the gradients, and leaves their norm at a round number.
    """

    def __init__(self) -> None:
        self._steps, self._next_look, self._norms = 0, _FIRST_LOOK, list[float]()

    def observe(self, gradients: Iterable[Tensor]) -> None:
        """Takes all the gradients of a step that has a penalty."""
        self._steps += 1
        if self._steps != self._next_look - _STEPS_IN_A_ROW + 1 + len(self._norms):
            return
        grads = list(gradients)
        are_plain = all(type(g) is Tensor and g.layout == torch.strided for g in grads)
        if are_plain and all(not g.is_inference() and g._version for g in grads):
            norm = float(torch.nn.utils.get_total_norm(grads))
            bound = float(f"{norm:.2g}")
            if norm > 0 and abs(norm - bound) <= 1e-5 * bound and self._norms[-1:] in ([], [bound]):
                self._norms.append(bound)
                if len(self._norms) < _STEPS_IN_A_ROW:
                    return
                self._next_look = 0
                warnings.warn(
                    f"The gradients seem to be clipped to a norm of {bound:g} at every step. That "
                    "scales the loss down, but not the penalties, which so act more strongly than "
                    "they would in the loss. Raise the bound, or lower their strengths.",
                    stacklevel=2,
                )
        self._next_look, self._norms = 2 * self._next_look, []
