"""What goes to zero together: single weights, two of each four, or whole channels.

Each class ranks the *parts* of some weights, which are entries or channels, by their scores.

Weights may be sharded over processes. So a class reads their values only through `Scores` and
`IsZero`, which give this process's shard, and reduces those only through `sharding`. What it
returns for a parameter either has that shard's shape, or broadcasts over the whole parameter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from .._prox import WarmState
from . import layers, sharding
from .channels import Channels
from .weights import weight_of

Scores = Callable[[Tensor], Tensor]
"""Returns a new tensor that says how much each entry of a weight matters."""

IsZero = Callable[[Tensor], Tensor]
"""Marks the entries of a weight that count as zero."""

_SAMPLE_SIZE = 2**17  # scores that place a threshold, until the last step ranks them all
_TINY = 1e-30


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
        if refresh or len(memory.get("thresholds") or ()) != len(self.weights):
            samples, peaks, device = [], [], self.weights[0].device
            for weight in self.weights:
                score = scores(weight)
                samples.append(sharding.every_nth(score, weight, self._stride).to(device))
                peaks.append(sharding.largest(score, weight))
            level = float(_quantile(torch.cat(samples), progress * self._target))
            memory.keep(thresholds=tuple(max(min(level, peak / 2), _TINY) for peak in peaks))
        for weight, threshold in zip(self.weights, memory.get("thresholds"), strict=True):
            yield scores(weight).div_(threshold)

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
            threshold = (progress * larger_low.minimum(smaller_high)).clamp_(min=_TINY)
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


class WholeChannels:
    """One threshold for all channels, on what each is worth for the multiply-adds that it takes.

    Until the last step, only a channel's outgoing weights are shrunk. That silences it, and yet
    leaves those weights a gradient, by which it can return. Then all its tensors go to zero.

    Args:
        model: The model.
        sets: Its sets of channels that can go. Their channels are numbered in this order.
        multiply_adds: Those of each layer, by its name.
        target: The fraction of the channels to end at zero.
        trained: The parameters that may be changed.
    """

    _makers: Sequence[tuple[Tensor, int]] = ()  # version 0.1 did not pickle this

    def __init__(
        self,
        model: nn.Module,
        sets: list[Channels],
        multiply_adds: Mapping[str, int],
        target: float,
        trained: set[Tensor],
    ) -> None:
        self._total = sum(channels.size for channels in sets)
        self._device = next(model.get_submodule(sets[0].readers[0].name).parameters()).device
        # For each parameter and dimension, the channel at each index. `_total` stands for none.
        self._units: dict[tuple[Tensor, int], Tensor] = {}
        self._readers: dict[Tensor, int] = {}
        makers, channels_by_layer = [], set()
        costs, start = torch.zeros(self._total, device="cpu"), 0
        for channels in sets:
            for member in channels.members:
                layer, numbers = model.get_submodule(member.name), start + member.channels
                cost = multiply_adds.get(member.name, 0) / getattr(layer, member.side.counts[0])
                costs.index_add_(0, numbers, costs.new_full(numbers.shape, cost))
                for attribute, dim in member.side.dims.items():
                    if (param := parameter_along(layer, attribute, dim)) not in trained:
                        continue
                    self._place(param, dim, member.positions, numbers)
                    if attribute == "weight" and any(member is m for m in channels.readers):
                        self._readers[param] = dim
                    elif attribute == "weight" and any(member is m for m in channels.makers):
                        makers.append((param, dim))
            for maker in channels.makers:
                channels_by_layer.add(tuple(sorted((start + maker.channels).tolist())))
            start += channels.size
        self.weights, self._makers = list(self._readers), makers
        self._layers = [torch.tensor(c, device=self._device) for c in sorted(channels_by_layer)]
        self._costs = (costs / costs.mean()).to(self._device)
        self._count = min(round(target * self._total), self._total - len(self._layers))

    @property
    def goal(self) -> float:
        """See `Structure`."""
        return self._count / self._total

    def sparsity(self, is_zero: IsZero) -> float:
        """See `Structure`."""
        return int(self._dead(is_zero).sum()) / self._total

    def present_zeros(self, is_zero: IsZero) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        return self._entries_of(self._dead(is_zero))

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        """See `Structure`."""
        worth = self._worth(scores)
        threshold = _quantile(worth, progress * self._count / self._total).clamp(min=_TINY)
        sizes = nn.functional.pad(worth / threshold, (0, 1), value=math.inf)
        for weight, dim in self._readers.items():
            yield self._spread(sizes, weight, dim)

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        return self._entries_of(_lowest(self._worth(scores), self._count))

    def _place(self, param: Tensor, dim: int, positions: Tensor, numbers: Tensor) -> None:
        """Records which channels lie at some positions of a parameter."""
        none = torch.full((param.shape[dim],), self._total, device=self._device)
        self._units.setdefault((param, dim), none)[positions] = numbers.to(self._device)

    def _dead(self, is_zero: IsZero) -> Tensor:
        """Marks the channels that have no outgoing weight, or no incoming one."""
        outgoing = self._sum_by_channel(lambda w: ~is_zero(w), list(self._readers.items()))
        incoming = self._sum_by_channel(lambda w: ~is_zero(w), self._makers)
        # If a frozen layer makes a channel, its incoming weights are not among `_makers`.
        known = self._sum_by_channel(torch.ones_like, self._makers) > 0
        return (outgoing == 0) | (known & (incoming == 0))

    def _worth(self, scores: Scores) -> Tensor:
        """Returns each channel's score, which is infinite for the best one of each layer."""
        squares = self._sum_by_channel(lambda w: scores(w).square_(), list(self._readers.items()))
        worth = (squares / self._costs).sqrt()
        for numbers in self._layers:
            best = numbers.gather(0, worth[numbers].argmax(0, keepdim=True))
            worth.index_fill_(0, best, math.inf)
        return worth

    def _sum_by_channel(
        self, values: Callable[[Tensor], Tensor], places: Sequence[tuple[Tensor, int]]
    ) -> Tensor:
        totals = torch.zeros(self._total + 1, device=self._device)
        for weight, dim in places:
            sums = values(weight).sum([d for d in range(weight.ndim) if d != dim]).to(totals)
            totals.index_put_((self._units[weight, dim],), sums, accumulate=True)
        return totals[:-1]

    def _entries_of(self, marked: Tensor) -> dict[Tensor, Tensor]:
        """For each parameter, marks the entries that belong to the marked channels."""
        marked, entries = nn.functional.pad(marked, (0, 1)), dict[Tensor, Tensor]()
        for param, dim in self._units:
            mask = self._spread(marked, param, dim)
            entries[param] = mask | entries[param] if param in entries else mask
        return entries

    def _spread(self, per_channel: Tensor, param: Tensor, dim: int) -> Tensor:
        """Shapes a value for each channel so that it broadcasts over a parameter."""
        return layers.along(per_channel[self._units[param, dim]], dim, param.ndim).to(param.device)


def parameter_along(layer: nn.Module, attribute: str, dim: int) -> Tensor | None:
    """Returns the parameter whose zeros remove a layer's tensor's slices along a dimension."""
    is_absent = layer._parameters.get(attribute, True) is None or attribute in layer._buffers
    return None if is_absent else weight_of(layer, attribute).scale_along(dim)


def _quantile(scores: Tensor, share: float) -> Tensor:
    """Returns the highest of the lowest ``share`` of the scores, or zero if those are none."""
    count = round(share * len(scores))
    return scores.kthvalue(count).values if count else scores.new_zeros(())


def _lowest(scores: Tensor, count: int) -> Tensor:
    """Marks exactly the ``count`` lowest scores, breaking ties by position."""
    level = _quantile(scores, count / len(scores))
    marks = scores < level
    ties = (scores == level).nonzero()[: count - int(marks.sum()), 0]
    return marks.index_fill_(0, ties, True)
