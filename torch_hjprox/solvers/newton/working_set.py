"""The few unknowns that a Newton step may move, and the loss's Hessian among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .hessian import HessianBlock
from .penalty import Array

_FIRST_ROOM = 64
_LARGEST = 2048  # unknowns, whose Hessian takes 32 MiB


@dataclass
class Budget:
    """How much more work Newton steps may do before the method takes over.

    Attributes:
        iterations: That work, in iterations of the method.
        first_hessian: How many of them the first Hessian may cost, since more will follow.
        iteration_work: The multiply-adds that one of them is worth.
    """

    iterations: float
    first_hessian: float
    iteration_work: float = math.inf

    def spend(self, *, iterations: float = 0, work: float = 0) -> None:
        """Takes some iterations, and some multiply-adds, out of what is left."""
        self.iterations -= iterations + work / self.iteration_work


class WorkingSet:
    """The unknowns that are not zero, and some that most want to move, as in Blitz and skglm.

    Attributes:
        indices: Their places in the flattened tensor.
        hessian: The loss's, among them.
        room: How many may join at once, unless more than that are not zero.
    """

    def __init__(self, loss: Callable[[Tensor], Tensor], budget: Budget) -> None:
        self._loss, self._budget = loss, budget
        self.indices: Array = np.zeros(0, np.int64)
        self.hessian: Array = np.zeros((0, 0))
        self.room = _FIRST_ROOM

    def choose(self, x: Array, gradient: Array, descent: Array) -> Array:
        """Returns a mask of those that should be in the set, given `SparsePenalty.descent`."""
        chosen = x != 0
        room = max(self.room, int(np.count_nonzero(chosen)))
        movers = np.flatnonzero(descent)
        if len(movers) > room:
            # The share of its gradient that the penalty leaves is the same across a group.
            pull = abs(descent[movers])
            scores = pull / abs(gradient[movers]) + 1e-6 * pull / pull.max()
            movers = movers[np.argpartition(-scores, room)[:room]]
        chosen[movers] = True
        return chosen

    def move_to(self, chosen: Array, x: Tensor, *, reuse: bool) -> bool:
        """Makes the set those in a mask. Returns whether their Hessian at ``x`` could be had.

        With ``reuse``, the loss is as good as quadratic, and only the newcomers' rows are found.
        """
        kept = np.flatnonzero(chosen[self.indices] & reuse)
        chosen[old := self.indices[kept]] = False
        indices, count = np.append(old, np.flatnonzero(chosen)), len(old)
        if not 0 < len(indices) <= _LARGEST:
            return False
        hessian = np.empty((len(indices), len(indices)))
        hessian[:count, :count] = self.hessian.take(kept, 0).take(kept, 1)
        if count < len(indices):
            if (rows := self._rows(x, indices, count)) is None:
                return False
            hessian[count:], hessian[:count, count:] = rows, rows[:, :count].T
        self.indices, self.hessian = indices, hessian
        return True

    def _rows(self, x: Tensor, indices: Array, first: int) -> Array | None:
        budget = self._budget
        try:
            block = HessianBlock(self._loss, x, indices)
            budget.iteration_work = block.iteration_work
            cost = (len(indices) - first) * block.row_work / block.iteration_work
            if cost > (budget.iterations if len(self.indices) else budget.first_hessian):
                return None
            budget.spend(iterations=cost)
            rows = block.rows(first).numpy()
        except (RuntimeError, ValueError):  # the method needs less of the loss, and carries on
            return None
        return rows if math.isfinite(rows.sum()) else None
