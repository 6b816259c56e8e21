"""The structure in which whole channels and attention heads go to zero."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._prox import WarmState
from . import layers, sharding
from .structures import TINY, IsZero, Scores
from .units import Aim, Budget, Cost, UnitSet

# Units are ranked by what they save, so a count keeps taking from the costliest layers, which are
# often the narrowest. It needs a higher floor than a target that stops once enough is saved.
_COUNT_FLOOR = 0.6


class WholeUnits:
    """A threshold for each set of units, where the budget puts it. See `Structure`.

    Until the last step, only a unit's outgoing weights are shrunk. That silences it, and yet
    leaves those weights a gradient, by which it can return. Then all its tensors go to zero.

    Args:
        model: The model.
        sets: Its sets of units that can go. Their units are numbered in this order.
        budget: Shares the target out between those.
        trained: The parameters that may be changed.
    """

    def __init__(
        self, model: nn.Module, sets: list[UnitSet], budget: Budget, trained: set[Tensor]
    ) -> None:
        self._budget, self._total = budget, sum(budget.sizes)
        self._device = next(p for p in model.parameters() if p in trained).device
        # For each parameter and dimension, the unit at each index. `_total` stands for none.
        self._units: dict[tuple[Tensor, int], Tensor] = {}
        self._readers: dict[Tensor, int] = {}
        makers, start = [], 0
        for units in sets:
            for place in units.places:
                if (param := place.parameter(model)) is None or param not in trained:
                    continue
                none = torch.full((param.shape[place.dim],), self._total, device=self._device)
                numbers = self._units.setdefault((param, place.dim), none)
                numbers[place.positions] = (start + place.units).to(self._device)
                if any(place is reader for reader in units.readers):
                    self._readers[param] = place.dim
                elif any(place is maker for maker in units.makers):
                    makers.append((param, place.dim))
            start += units.size
        self.weights, self._makers = list(self._readers), list(dict.fromkeys(makers))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_makers": []} | state)
        if "_budget" not in state:  # as `WholeChannels` was pickled, with each layer's channels
            ends = sorted({int(numbers.max()) + 1 for numbers in vars(self).pop("_layers")})
            sizes, prices = np.diff([0, *ends]).tolist(), vars(self).pop("_costs").cpu().numpy()
            aim, families = Aim(state["_count"] / self._total), [([i], 1) for i in range(len(ends))]
            self._budget = Budget(
                aim, sizes, Cost.linear(sizes), prices[np.array(ends) - 1], families
            )

    @property
    def goal(self) -> float:
        """See `Structure`."""
        return self._budget.goal

    def sparsity(self, is_zero: IsZero) -> float:
        """See `Structure`."""
        dead = self._dead(is_zero).split(self._budget.sizes)
        return self._budget.share([int(marks.sum()) for marks in dead])

    def present_zeros(self, is_zero: IsZero) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        return self._entries_of(self._dead(is_zero))

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        """See `Structure`."""
        losses = self._losses(scores)
        if refresh or len(memory.get("counts") or ()) != len(losses):
            memory.keep(counts=tuple(self._counts(losses, progress)))
        sizes = []
        for loss, count in zip(losses, memory.get("counts"), strict=True):
            threshold = loss.kthvalue(min(count, len(loss))).values if count else loss.new_zeros(())
            size = (loss / threshold.clamp(min=TINY)).sqrt()
            sizes.append(size.index_fill_(0, loss.argmax(0, keepdim=True), math.inf))
        padded = nn.functional.pad(torch.cat(sizes), (0, 1), value=math.inf)
        for weight, dim in self._readers.items():
            yield self._spread(padded, weight, dim)

    def final_zeros(self, scores: Scores) -> dict[Tensor, Tensor]:
        """See `Structure`."""
        losses = self._losses(scores)
        counts = self._counts(losses, 1.0)
        if not self._budget.shortfall() and (missed := self._budget.shortfall(counts)):
            warnings.warn(missed, stacklevel=2)
        ranks = (loss.argsort(stable=True).argsort() for loss in losses)
        return self._entries_of(torch.cat([r < n for r, n in zip(ranks, counts, strict=True)]))

    def _losses(self, scores: Scores) -> Sequence[Tensor]:
        """Returns, for each set, what each unit would lose: its outgoing squared scores."""
        squares = self._sum_by_unit(lambda w: scores(w).square_(), self._readers.items())
        return squares.split(self._budget.sizes)

    def _counts(self, losses: Sequence[Tensor], progress: float) -> list[int]:
        relative = [_relative(loss.cpu().numpy()) for loss in losses]
        if self._budget.aim.measure == "count":
            return self._budget.counts(relative, progress, floor=_COUNT_FLOOR)
        return self._budget.counts(relative, progress)

    def _dead(self, is_zero: IsZero) -> Tensor:
        """Marks the units that have no outgoing weight, or no incoming one."""
        outgoing = self._sum_by_unit(lambda w: ~is_zero(w), self._readers.items())
        incoming = self._sum_by_unit(lambda w: ~is_zero(w), self._makers)
        # If a frozen layer makes a unit, its incoming weights are not among `_makers`.
        known = self._sum_by_unit(lambda w: torch.ones_like(is_zero(w)), self._makers) > 0
        return (outgoing == 0) | (known & (incoming == 0))

    def _sum_by_unit(
        self, values: Callable[[Tensor], Tensor], places: Iterable[tuple[Tensor, int]]
    ) -> Tensor:
        totals = torch.zeros(self._total + 1, device=self._device)
        for weight, dim in places:
            sums = sharding.slice_sums(values(weight), weight, dim).to(totals)
            totals.index_put_((self._units[weight, dim],), sums, accumulate=True)
        return totals[:-1]

    def _entries_of(self, marked: Tensor) -> dict[Tensor, Tensor]:
        """For each parameter, marks the entries that belong to the marked units."""
        marked, entries = nn.functional.pad(marked, (0, 1)), dict[Tensor, Tensor]()
        for param, dim in self._units:
            mask = self._spread(marked, param, dim)
            entries[param] = mask | entries[param] if param in entries else mask
        return entries

    def _spread(self, per_unit: Tensor, param: Tensor, dim: int) -> Tensor:
        """Shapes a value for each unit so that it broadcasts over a parameter."""
        return layers.along(per_unit[self._units[param, dim]], dim, param.ndim).to(param.device)


def _relative(losses: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
    """Sorts a set's losses, and gives each as a share of those that would still be there.

    This is the LAMP score (Lee et al., 2021). It makes layers of any scale comparable, and it rises
    to 1 as a layer narrows.
    """
    ascending = np.sort(np.nan_to_num(losses).astype(float))
    return ascending / np.maximum(ascending[::-1].cumsum()[::-1], TINY)
