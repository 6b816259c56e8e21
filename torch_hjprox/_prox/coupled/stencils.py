"""Iterations of ADMM in two launches and a linear solve, however many terms there are.

It serves sums over entries and over their differences of any order. Each term's variables are
padded to the shape of the tensor, so that a neighbour is a shifted view, as in `Grid`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import bind, compiles
from ..linear.operators import Difference
from ..terms.base import ProxKernel, Term
from ..terms.entries import EntryTerm

_FEWEST_ENTRIES = 2**11  # fewer do not repay compiling the kernels
_MOST_TERMS = 31  # which each take a bit of an int32


def are_stencils(terms: Sequence[Term], x: Tensor) -> bool:
    """Whether each term sums a convex function over the entries, or over differences of them."""

    def fits(term: Term) -> bool:
        operator = term.operator
        is_stencil = operator is None or (
            isinstance(operator, Difference) and not operator.dims[1:]
        )
        is_sum = isinstance(term, EntryTerm) and term.scales is None
        return is_stencil and is_sum and term.convex and term.exact and not term.may_fail

    is_worth_it = x.numel() >= _FEWEST_ENTRIES and len(terms) <= _MOST_TERMS
    return is_worth_it and all(map(fits, terms)) and compiles(x)


class _Stencil(NamedTuple):
    """One term. Its operator is ``Σ taps[k] · y[i + k]``, along some dimension.

    Attributes:
        taps: The operator's coefficients.
        ahead: ``y``, shifted by each ``k``.
        point: The input ``z`` of the term's prox.
        behind: The reflection ``2 prox(z) − z``, shifted by each ``−k``. It is 0 in the padding.
    """

    taps: tuple[float, ...]
    ahead: tuple[Tensor, ...]
    point: Tensor
    behind: tuple[Tensor, ...]


class Stencils:
    """The variables of terms that pass `are_stencils`.

    Attributes:
        points: A view of the input of each term's prox, in the shape of its image.
    """

    def __init__(self, terms: Sequence[Any], x: Tensor) -> None:
        self._terms, size = terms, x.numel()
        maps = [term.operator or Difference(x.shape, x.device, (0,), 0) for term in terms]
        strides = [math.prod(x.shape[k.dims[0] + 1 :]) for k in maps]
        y = x.new_zeros(size + max(k.order * s for k, s in zip(maps, strides, strict=True)))
        self._y, self._b = y[:size].view(x.shape), torch.empty_like(x)
        self._padding = torch.zeros_like(x, dtype=torch.int32)  # a bit for each term
        self._stencils, self.points, self._reflections = [], [], []
        for bit, (k, stride) in enumerate(zip(maps, strides, strict=True)):
            dim, shifts = k.dims[0], [stride * i for i in range(k.order + 1)]
            point, padded = torch.zeros_like(x), x.new_zeros(shifts[-1] + size)
            ahead = tuple(y[s:][:size].view(x.shape) for s in shifts)
            behind = tuple(padded[shifts[-1] - s :][:size].view(x.shape) for s in shifts)
            self._stencils.append(_Stencil(k.taps, ahead, point, behind))
            length = x.shape[dim] - k.order
            self._padding.narrow(dim, length, k.order).add_(1 << bit)
            self.points.append(point.narrow(dim, 0, length))
            self._reflections.append(behind[0].narrow(dim, 0, length))

    def start(self, index: int, v: Tensor, scaled_dual: Tensor) -> None:
        """Sets one term's variables, from its copy and from its dual times its prox's step."""
        torch.add(v, scaled_dual, out=self.points[index])
        torch.sub(v, scaled_dual, out=self._reflections[index])

    def iterate(
        self,
        count: int,
        target: Tensor,
        solve: Callable[[Tensor, Tensor], Tensor],
        y: Tensor,
        rhos: Sequence[float],
        step: float,
        relaxation: float,
    ) -> Tensor:
        """Takes some iterations from ``y``, and returns the last ``y``.

        Each calls ``solve(target + Σ ρ Kᵀ reflection, y)``, and then takes the terms' proxes.
        """
        stencils, pulls, moves = self._stencils, [], []
        for term, (taps, ahead, point, behind), rho in zip(
            self._terms, stencils, rhos, strict=True
        ):
            pulls.append((tuple(rho * tap for tap in taps), behind))
            prox = term.as_kernel(y, step / rho)
            moves.append((taps, ahead, point, behind[0], prox, step / rho))
        outputs = [tensor for stencil in stencils for tensor in (stencil.point, stencil.behind[0])]
        work = len(stencils) * y.numel()
        gather = bind(_right_hand_side, [self._b], target, *pulls, work=work)
        reflect = bind(_reflect, outputs, self._padding, relaxation, *moves, work=work)
        for _ in range(count):
            gather()
            self._y.copy_(y := solve(self._b, y))
            reflect()
        return y


def _apply(taps: Sequence[float], views: Sequence[Tensor]) -> Any:
    return sum(tap * view for tap, view in zip(taps, views, strict=True))


def _right_hand_side(target: Tensor, *pulls: tuple[Any, Any]) -> Tensor:
    return target + sum(_apply(*pull) for pull in pulls)


def _reflect(
    padding: Tensor, relaxation: float, *moves: tuple[Any, Any, Tensor, Tensor, ProxKernel, float]
) -> tuple[Tensor, ...]:
    """Returns each term's next point and its reflection."""
    results: list[Tensor] = []
    for bit, (taps, ahead, point, reflection, prox, step) in enumerate(moves):
        inside = padding & (1 << bit) == 0
        z = point + relaxation * (_apply(taps, ahead) - 0.5 * (point + reflection))
        z = torch.where(inside, z, 0.0)
        results += z, torch.where(inside, 2 * prox(z, step) - z, 0.0)
    return tuple(results)
