"""What goes to zero together: single weights, two of each four, or whole units (`whole_units`).

Each class ranks the *parts* of some weights, which are entries or units, by their scores.

Weights may be sharded over processes. So a class reads their values only through `Scores` and
`IsZero`, which give this process's shard, and reduces those only through `sharding`. What it
returns for a parameter either has that shard's shape, or broadcasts over the whole parameter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._prox import WarmState
from . import sharding

Scores = Callable[[Tensor], Tensor]
"""Returns a new tensor that says how much each entry of a weight matters."""

Sample = Callable[[Tensor, int], Tensor]
"""Returns the scores of every so many entries of a whole weight."""

IsZero = Callable[[Tensor], Tensor]
"""Marks the entries of a weight that count as zero."""

_SAMPLE_SIZE = 2**17  # scores that place a threshold, until the last step ranks them all
TINY = 1e-30


class Structure(Protocol):
    """Ranks the parts of some weights.

    Attributes:
        weights: The parameters that are shrunk at each step.
    """

    weights: list[Tensor]

    @property
    def goal(self) -> float:
        """The fraction of the parts that end at zero: the target, as nearly as it can be met."""

    def sparsity(self, is_zero: IsZero) -> float:
        """Returns the fraction of the parts that are at zero."""

    def present_zeros(self, is_zero: IsZero) -> dict[Tensor, Tensor]:
        """For each parameter, marks the entries of the parts that are at zero."""

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        """For each weight, yields the scores of its parts, in units of the threshold.

        Args:
            scores: Scores a weight's entries.
            progress: The share of the goal that is to fall below the threshold.
            memory: Holds the threshold from one step to the next.
            refresh: If false, the last step's threshold will do.
        """

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """For each parameter, marks the entries that go to zero to meet the goal."""


class SingleWeights:
    """One threshold for all layers, lowered in a layer that it would empty.

    Args:
        weights: The parameters.
        target: The fraction of their entries to end at zero.
        spared: How many entries have to stay.
    """

    def __init__(self, weights: list[Tensor], target: float, spared: int) -> None:
        self.weights, self._target = weights, target
        self._count = min(round(target * self._total), self._total - spared)
        # A stride that shared a factor with a layer's width would see only some of its columns.
        strides = itertools.count(max(1, self._total // _SAMPLE_SIZE))
        self._stride = next(n for n in strides if all(math.gcd(n, w.numel()) == 1 for w in weights))

    @property
    def _total(self) -> int:
        return sum(weight.numel() for weight in self.weights)

    @property
    def goal(self) -> float:
        """See `Structure`."""
        return self._count / self._total

    def sparsity(self, is_zero: IsZero) -> float:
        """See `Structure`."""
        return sharding.count(self.present_zeros(is_zero)) / self._total

    def present_zeros(self, is_zero: IsZero) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        return {weight: is_zero(weight) for weight in self.weights}

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        """See `Structure`."""

        def sample(weight: Tensor, stride: int) -> Tensor:
            return sharding.every_nth(scores(weight), weight, stride)

        thresholds = self.thresholds(scores, sample, progress, memory, refresh)
        for weight, threshold in zip(self.weights, thresholds, strict=True):
            yield scores(weight).div_(threshold)

    def thresholds(
        self, scores: Scores, sample: Sample, progress: float, memory: WarmState, refresh: bool
    ) -> Sequence[float]:
        """Returns each weight's threshold. The other arguments are those of `sizes`."""
        if refresh or len(memory.get("thresholds") or ()) != len(self.weights):
            samples = [sample(w, self._stride).to(self.weights[0].device) for w in self.weights]
            level = float(_quantile(torch.cat(samples), progress * self._target))

            def threshold(weight: Tensor, some: Tensor) -> float:
                # A sample nearly always shows that the layer has a score well above the level.
                if len(some) and float(some.max()) >= 2 * level:
                    return max(level, TINY)
                return max(min(level, sharding.largest(scores(weight), weight) / 2), TINY)

            memory.keep(thresholds=tuple(map(threshold, self.weights, samples)))
        return memory.get("thresholds")

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        ranked = {weight: scores(weight) for weight in self.weights}
        for weight, score in ranked.items():  # each layer keeps its best entry
            best = sharding.first(score == sharding.largest(score, weight), weight, 1)
            score.masked_fill_(best, math.inf)
        return sharding.lowest(ranked, self._count)


class TwoOfFour:
    """A threshold for each four consecutive inputs of a unit, which rises to the second lowest.

    Args:
        dims: For each parameter, the dimension that runs over its inputs.
    """

    goal = 0.5

    def __init__(self, dims: dict[Tensor, int]) -> None:
        self.weights, self._dims = list(dims), dims

    def sparsity(self, is_zero: IsZero) -> float:
        """See `Structure`. A third zero among four does not count."""
        zeros = 0
        for weight, dim in self._dims.items():
            fours = self._in_fours(is_zero, weight)
            first_two = fours & (fours.cumsum(dim + 1, dtype=torch.uint8) <= 2)
            zeros += sharding.count({weight: first_two.flatten(dim, dim + 1)})
        return zeros / sum(weight.numel() for weight in self.weights)

    def present_zeros(self, is_zero: IsZero) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        return {weight: is_zero(weight) for weight in self.weights}

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        """See `Structure`."""
        for weight, dim in self._dims.items():
            fours = self._in_fours(scores, weight)
            # A sorting network: these two are the middle scores, in either order.
            a, b, c, d = fours.split(1, dim + 1)
            larger_low = torch.maximum(a.minimum(b), c.minimum(d))
            smaller_high = torch.minimum(a.maximum(b), c.maximum(d))
            threshold = (progress * larger_low.minimum(smaller_high)).clamp_(min=TINY)
            yield (fours / threshold).flatten(dim, dim + 1)

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        zeros = {}
        for weight, dim in self._dims.items():
            order = self._in_fours(scores, weight).argsort(dim=dim + 1, stable=True)
            ranks = order.argsort(dim + 1)
            zeros[weight] = (ranks < 2).flatten(dim, dim + 1)
        return zeros

    def _in_fours(self, values: Callable[[Tensor], Tensor], weight: Tensor) -> Tensor:
        dim = self._dims[weight]
        return sharding.whole_along(values(weight), weight, [dim], run=4).unflatten(dim, (-1, 4))


def _quantile(scores: Tensor, share: float) -> Tensor:
    """Returns the highest of the lowest ``share`` of the scores, or zero if those are none."""
    count = round(share * len(scores))
    return scores.kthvalue(count).values if count else scores.new_zeros(())
