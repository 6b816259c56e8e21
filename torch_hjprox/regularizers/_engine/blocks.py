"""The term that sums an opaque function over small blocks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._errors import warn_inaccurate
from ...sampling import annealing
from ...sampling.draws import generator
from ...sampling.samplers import AdaptiveSampler
from ...sampling.scalar import Step
from .operators import to_device
from .request import Request
from .terms import Term

LARGEST_BLOCK = 256
"""The most entries that an opaque block may have."""

_NOISY_TOL = 0.3


@dataclass(kw_only=True, eq=False)
class BlockTerm(Term):
    """A function of each run of ``size`` entries, once the dimensions ``front`` are moved first."""

    function: Callable[[Tensor], Tensor]
    size: int
    front: tuple[int, ...] = ()
    _request: Request = field(init=False, repr=False)

    may_fail = True
    exact = False
    rank = 3

    def prepare(self, request: Request) -> None:
        """Notes the tolerance, the budget and the seed."""
        self._request, self.accuracy = request, 10 * annealing.usual_tol(self.size)

    def value(self, v: Tensor) -> Tensor:
        """The term's value."""
        return self.weight * self.function(self._blocks(v)).sum()

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces each block by an estimate of its prox."""
        request, x = self._request, to_device(self._blocks(v), v.device)
        sampler = request.sampler or AdaptiveSampler()
        steps = self._blocks(torch.as_tensor(step, dtype=x.dtype, device=x.device).expand(v.shape))
        casual = request.training and sampler.tol is None and sampler.budget is None
        slope = self.memory.recall("slope", x) if casual else None
        schedule = annealing.schedule(
            self.size, sampler.tol, sampler.budget, warm=slope is not None
        )
        y, error, noisy = annealing.anneal(
            lambda points: self.weight * self.function(points),
            x,
            steps,
            schedule,
            generator(sampler.seed, *request.site, device=v.device),
            start=x if slope is None else x - steps * slope,
        )
        tol = sampler.tol or (_NOISY_TOL if noisy else annealing.usual_tol(self.size))
        if error > tol and not casual and not request.nested:
            warn_inaccurate(
                f"The prox of opaque blocks has an error of about {error:.0e}, above its tolerance "
                f"of {tol:.0e}. Spend more values with AdaptiveSampler(budget=...), accept more "
                "error with its tol, or use smaller blocks."
            )
        if casual:
            self.memory.keep(slope=((x - y) / steps).to(v.dtype))
        moved = self._moved(v)
        moved.copy_(self._rounded(y, v.dtype).view(moved.shape))

    def _rounded(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Rounds towards zero the blocks that the nearest floats would put outside a constraint."""
        nearest = y.to(dtype)
        if dtype == y.dtype:
            return nearest
        outside = self.function(nearest.to(y.dtype)) == math.inf
        return torch.where(outside[:, None], nearest.nextafter(0 * nearest), nearest)

    def _moved(self, v: Tensor) -> Tensor:
        return v.movedim(self.front, tuple(range(len(self.front))))

    def _blocks(self, v: Tensor) -> Tensor:
        return self._moved(v).reshape(-1, self.size)
