"""The latent group norm: the least ``Σ w_g ‖u_g‖`` over pieces ``u_g`` that add up to the input.

By Moreau's identity its prox is what is left of ``x`` after a projection onto ``‖p_g‖ ≤ t·w_g`` for
all groups. That projection is a coupled prox like any other, and its dual variables are the pieces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._core import dot, to_precise, warn_inaccurate
from ...sampling import Step, smooths
from ..guards import Guard
from ..linear.groupings import Grouping
from ..linear.operators import Gather
from ..request import Request
from ..terms.base import Term
from ..terms.norms import NormTerm
from . import admm, effort

_VALUE_TOL, _VALUE_WARNING, _MOST_REWEIGHTINGS = 1e-6, 1e-3, 3000


@dataclass(kw_only=True, eq=False)
class LatentTerm(Term):
    """The latent norm of the groups that ``copies`` lifts and ``norms`` sums the norms of."""

    copies: Gather
    norms: NormTerm
    _request: Request = field(init=False, repr=False)

    exact = False
    order = 3

    @property
    def guards(self) -> list[Guard]:
        """Those of the norms."""
        return self.norms.guards

    def prepare(self, request: Request) -> None:
        """Prepares the norms' scalar prox."""
        self._request = request
        if smooths(request.sampler):
            raise ValueError(
                "LatentGroupLasso is not a sum of small terms, so BatchedSampler cannot smooth it. "
                "Leave out delta, or use MonteCarloSampler."
            )
        self.norms.warm = self.warm
        self.norms.prepare(request._replace(nested=True))

    def value(self, v: Tensor) -> Tensor:
        """The term's value, from ``min_η ½ Σ x_i² / Σ_{g∋i} η_g + ½ Σ w_g² η_g``."""
        x = to_precise(v, v.device) * self._penalised()
        grouping, weights = self.norms.grouping, self._weights()

        def totals(eta: Tensor) -> Tensor:
            total = self.copies.adjoint(grouping.spread(eta).expand(self.copies.indices.shape))
            return total.where(total > 0, 1)

        with torch.no_grad():
            eta = (grouping.norms(self.copies(x)) / weights).nan_to_num(0, 0)
            for k in range(_MOST_REWEIGHTINGS):
                dual = x / totals(eta)
                eta *= (grouping.norms(self.copies(dual)) / weights).nan_to_num(0, 0)
                eta = eta.clamp(min=1e-14 * eta.max())  # so that a group can return
                if k % 10 == 0:
                    upper = dot(eta, weights**2)
                    lower = dot(x, _into_balls(dual, self.copies, grouping, weights))
                    if not upper - lower > _VALUE_TOL * upper:
                        break
        if upper - lower > _VALUE_WARNING * upper:
            warn_inaccurate(f"LatentGroupLasso's value may be too high by {1 - lower / upper:.0e}.")
        return (self.weight * ((x * x / totals(eta)).sum() + dot(eta, weights**2)) / 2).to(v.dtype)

    def prox_(self, v: Tensor, step: Step) -> None:
        """Replaces ``v`` by its prox."""
        penalised = self._penalised()
        x = v * penalised
        balls = _Conjugate(weight=float(step) * self.weight, operator=self.copies, of=self.norms)
        balls.warm = self.warm.within("balls")
        if (
            balls.warm.recall("dual", pieces := self.copies(x / self.copies.counts.clamp(min=1)))
            is None
        ):
            balls.warm.forget()
            balls.warm.keep(dual=pieces, copy=torch.zeros_like(pieces))
        y = effort.run(_Projection(balls, x, self._weights()), self._request)
        v.copy_(y.where(penalised, v))

    def _weights(self) -> Tensor:
        if self.norms.scales is not None:
            return self.norms.scales
        ones = to_precise(torch.ones_like(self.copies.indices), self.copies.device)
        return torch.ones_like(self.norms.grouping.sums(ones))

    def _penalised(self) -> Tensor:
        """The entries that are in some group, and in none of weight 0."""
        free = self.norms.grouping.spread((self._weights() == 0).float())
        free = self.copies.adjoint(free.expand(self.copies.indices.shape))
        return (self.copies.counts > 0) & (free == 0)


def _into_balls(p: Tensor, copies: Gather, grouping: Grouping, radii: Tensor) -> Tensor:
    """Scales each entry by enough to bring all of its groups' norms within their radii."""
    fit = (radii / grouping.norms(copies(p))).nan_to_num(1).clamp(max=1)
    fit = grouping.spread(fit).expand(copies.indices.shape).flatten()
    scale = p.new_ones(p.numel()).scatter_reduce_(0, copies.indices.flatten().long(), fit, "amin")
    return p * scale.view(p.shape)


@dataclass(kw_only=True, eq=False)
class _Conjugate(Term):
    """The convex conjugate of ``weight`` times a term."""

    of: NormTerm

    def prox_(self, v: Tensor, step: Step) -> None:
        scaled = v / step
        self.of.prox_(scaled, self.weight / step)
        v.sub_(scaled.mul_(step))


class _Projection(admm.Solver):
    """Solves for the projection, but answers with the latent prox, and certifies that."""

    def __init__(self, balls: _Conjugate, x: Tensor, weights: Tensor) -> None:
        super().__init__([balls], x, 1.0)
        self._grouping, self._radii = balls.of.grouping, balls.weight * weights

    def advance(self, iterations: int) -> Tensor:
        return self.run(0.0, iterations)[0]  # here the answer is found along with its bound

    def _certify(self) -> tuple[Tensor, float]:
        x, pieces, copies = self._x, self.states[0].u, self.states[0].term.operator
        assert isinstance(copies, Gather)
        p = _into_balls(self._y, copies, self._grouping, self._radii)
        cost = dot(self._radii, self._grouping.norms(pieces))
        gap = cost * (1 - 8 * torch.finfo(x.dtype).eps) - dot(copies(p), pieces)
        bound = math.sqrt(max(2 * gap + float(torch.dist(x - p, copies.adjoint(pieces))) ** 2, 0))
        y = torch.where(copies.adjoint(pieces.abs()) == 0, 0, x - p)
        return y, self._relative(bound, y)
