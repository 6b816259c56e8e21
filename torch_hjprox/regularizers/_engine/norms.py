"""The term that sums a function over the norms of disjoint groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._jit import launch
from ...sampling.scalar import Step
from .groupings import Grouping, Slices
from .terms import ScalarTerm

_NEWTON_STEPS = 5


@dataclass(kw_only=True, eq=False)
class NormTerm(ScalarTerm):
    """A function of the norm of each of some disjoint groups."""

    grouping: Grouping

    rank = 1

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self._total(self.grouping.norms(v))

    def prox_(self, v: Tensor, step: Step) -> None:
        """Gives each group the prox of its norm as its new norm."""
        if isinstance(step, Tensor):
            self._prox_in_metric_(v, step)
            return
        norms = self.grouping.norms(v)
        new = self._inwards(self._prox_of(norms, step), norms, v.dtype)
        scale = torch.empty_like(norms)
        launch(_ratio, [scale], new, norms)
        v.mul_(self.grouping.spread(scale))
        if not self.solver.convex:
            # A zero group may be pushed outwards, in any direction. Take the diagonal.
            fill = torch.where(norms == 0, new / self.grouping.sizes**0.5, 0)
            v.add_(self.grouping.spread(fill.to(v.dtype)))

    def is_local(self, cut_dims: set[int]) -> bool:
        """Whether its groups are all alike, and none is cut."""
        slices = self.grouping if isinstance(self.grouping, Slices) else None
        return self.scales is None and slices is not None and cut_dims.isdisjoint(slices.across)

    def _prox_in_metric_(self, v: Tensor, steps: Tensor) -> None:
        """The prox with a step ``t`` for each entry, which is ``v · r / (r + t·p)``.

        Here ``r`` is the new norm and ``p`` the slope there, and ``‖v / (r + t·p)‖ = 1``. Newton's
        method replaces that by a line, ``r + step·p = norm``, which is a scalar prox problem. It
        starts from ``r = 0``, where the line tells exactly whether the group vanishes.
        """
        sums, spread, squares = self.grouping.sums, self.grouping.spread, v.square()
        steps = steps.to(v.dtype)
        # Only the ratio of r to p counts, so both are kept in units of the norm.
        p = self.grouping.sizes / sums(steps).double()
        r = torch.zeros_like(p)
        for k in range(_NEWTON_STEPS + 1):
            line = torch.addcmul(spread(r.to(v.dtype)), steps, spread(p.to(v.dtype))).clamp_(
                min=1e-12
            )
            if k == _NEWTON_STEPS:
                break
            shares = squares / line.pow_(3)
            mass = sums(shares).double()
            step = torch.where(mass > 0, sums(shares.mul_(steps)) / mass, 1)
            norm = mass.sqrt() * (r + step * p).clamp(min=0) ** 1.5
            new = self._prox_of(norm, step)
            r = torch.where(norm > 0, new / norm, (new != 0).to(new.dtype))
            p = (1 - r) / step
        v.mul_(spread(r.to(v.dtype)) / line)
        if self.solver.constrained:
            self.prox_(v, 1e-30)

    def _reads_like(self, other: Any) -> bool:
        return self.grouping == other.grouping


def _ratio(new: Tensor, old: Tensor) -> Tensor:
    # A norm can underflow to 0 with entries that are not.
    return torch.where(old > 0, new / old, (new != 0).to(new.dtype))
