"""The proxes that make a layer's zeros, for any penalty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._prox import WarmState, plan
from ...regularizers import L0, Penalty, as_regularizer
from ..shrinkage import Shrinkage
from ..structures import Scores
from .fitting import LeastSquares
from .splitting import Sparsify, split
from .survey import Site

# The iterations, and how many at the end keep the zeros where they are and shrink nothing.
_FOR_HARD_THRESHOLDS, _FOR_PENALTIES = (12, 2), (30, 12)
_LONGEST_SEARCH = 40  # proxes, to find a strength
_NEAR = 0.05  # a share of the weights: a strength is right if its zeros are short by less


class Pattern(Protocol):
    """The part of a `Structure` that ranks the entries of one tensor."""

    def sizes(self, scores: Scores, progress: float, memory: WarmState, refresh: bool) -> Any:
        """See `Structure`."""

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """See `Structure`."""


class Sparsifying:
    """Fits layers under a user's penalty.

    A penalty on each entry is steered as in the `Sparsifier`: its threshold is put where the zeros
    that are due need it. Any other sees the weight in its own shape and units. Its strength is
    searched for if that gives the zeros, as with a penalty on groups. If not, it acts at its own
    strength, and the smallest weights go.

    Args:
        penalty: The penalty, or None for hard thresholds.
        like: A weight, to trace it on.
        grouped: As in `Shrinkage`.
    """

    def __init__(self, penalty: Penalty | None, like: Tensor, *, grouped: bool = False) -> None:
        self._penalty = L0(1.0) if penalty is None else as_regularizer(penalty)
        self._iterations, self._refits = _FOR_HARD_THRESHOLDS if penalty is None else _FOR_PENALTIES
        self._hard = Shrinkage(L0(1.0), like, grouped=False)
        try:
            self._shrinkage: Shrinkage | None = Shrinkage(self._penalty, like, grouped=grouped)
        except ValueError:
            self._shrinkage = None

    def fit(self, site: Site, problem: LeastSquares, pattern: Pattern) -> Tensor:
        """Returns a site's new weight, as matrices, with the zeros that a pattern asks for."""
        if self._shrinkage is not None:
            return split(
                problem, _thresholding(self._shrinkage, pattern, self._refits), self._iterations
            )
        problem = problem.unscaled()
        prox = _prox_of(self._penalty, site, float(problem.scales.flatten()[0]))
        threshold = _thresholding(self._hard, pattern, self._refits)
        count = int(_final_zeros(pattern, problem.best).sum())
        search = _Search(prox, count)
        is_steered = int((search(problem.best, 1.0) == 0).sum()) >= max(
            count - _NEAR * problem.best.numel(), count / 2
        )

        def sparsify(x: Tensor, step: float, progress: float, left: int) -> None:
            if is_steered:
                if left >= self._refits:
                    x.copy_(search(x, progress))
                threshold(x, step, progress, left)
            else:
                threshold(x, step, progress, left)
                x.copy_(prox(x, step).where(x != 0, 0))

        return split(problem, sparsify, self._iterations)


def _thresholding(shrinkage: Shrinkage, pattern: Pattern, refits: int) -> Sparsify:
    zeros = torch.tensor(False)

    def sparsify(x: Tensor, step: float, progress: float, left: int) -> None:
        nonlocal zeros
        if left > refits:
            (sizes,) = pattern.sizes(lambda _: x.abs(), progress, WarmState({}), True)
            shrinkage.split_(x, x.clone(), sizes.expand_as(x).contiguous())
            return
        if left == refits:
            zeros = _final_zeros(pattern, x)
        x.masked_fill_(zeros, 0)

    return sparsify


def _final_zeros(pattern: Pattern, x: Tensor) -> Tensor:
    (zeros,) = pattern.final_zeros(lambda _: x.abs()).values()
    return zeros.expand_as(x)


def _prox_of(penalty: Any, site: Site, scale: float) -> Callable[[Tensor, float], Tensor]:
    """Returns a penalty's prox for scaled matrices. It gets them as the model stores them."""
    is_flipped = site.weight.ndim == 2 and site.weight.stride() == site.param.stride()[-2:][::-1]

    def as_stored(matrices: Tensor) -> Tensor:
        weight = site.layout.weight(matrices, site.weight)
        return weight.T.contiguous() if is_flipped else weight

    planned, state = (
        plan(penalty, as_stored(site.layout.matrices(site.weight)), None),
        dict[str, Any](),
    )

    def prox(x: Tensor, step: float) -> Tensor:
        weight = as_stored(x / scale)
        planned.apply_(weight, step / scale**2, state)
        return site.layout.matrices(weight.T if is_flipped else weight) * scale

    return prox


class _Search:
    """Takes a prox at nearly the longest step that gives no more zeros than are due."""

    def __init__(self, prox: Callable[[Tensor, float], Tensor], count: int) -> None:
        self._prox, self._count, self._step = prox, count, 1.0

    def __call__(self, x: Tensor, progress: float) -> Tensor:
        due, best = round(progress * self._count), x
        low, high, step, factor = 0.0, torch.inf, self._step, 1.2
        for _ in range(_LONGEST_SEARCH):
            result = self._prox(x, step)
            if (zeros := int((result == 0).sum())) > due:
                high = step
            else:
                low, best, self._step = step, result, step
            if due - 0.001 * x.numel() <= zeros <= due or high < 1.001 * low or factor > 1e6:
                break
            if low and high < torch.inf:
                step = (low * high) ** 0.5
            else:
                step, factor = step * factor if low else step / factor, factor**2
        return best
