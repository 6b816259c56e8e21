"""Shares a target out between sets of units."""

from __future__ import annotations

import bisect
import collections
import copy
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import integer
from .describable import ConfigCheck
from .finding import UnitGraph
from .sets import Cost, UnitSet

MEASURES = ("count", "parameters", "multiply_adds")
TOLERANCE = 0.02
"""How far a share of the parameters or multiply-adds may be from its target, without a warning."""

_NEAR_ENOUGH = 0.001  # the search ends here
_MOST_TRADES = 40  # steps that are tried in pairs
_FLOOR = 0.25  # see `Budget.counts`

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Aim:
    """A user's target for units, and the options that go with it. See `Sparsifier`."""

    target: float
    measure: str = "count"
    round_to: int = 1
    uniform: bool = False

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise ValueError(f"measure must be one of {MEASURES}, but got {self.measure!r}.")
        integer("round_to", self.round_to, at_least=1)
        if not isinstance(self.uniform, bool):
            raise TypeError(f"uniform must be True or False, but got {self.uniform!r}.")

    @property
    def options(self) -> list[str]:
        """Those that are not at their defaults, as a user would write them."""
        default = vars(Aim(self.target))
        return [f"{name}={value!r}" for name, value in vars(self).items() if value != default[name]]


class Budget:
    """Decides how many units go from each set: those that lose the least for what they save.

    Args:
        aim: The target.
        sizes: The number of units in each set.
        cost: What the target is a share of.
        prices: For each set, what a unit saves.
        families: The sets that have to lose equally many, with the multiple that they keep.
    """

    config_notice: str | None = None
    """Under ``uniform``, a warning if a Hugging Face config gets in the way."""

    def __init__(
        self,
        aim: Aim,
        sizes: Sequence[int],
        cost: Cost,
        prices: ArrayLike,
        families: Sequence[tuple[list[int], int]],
    ) -> None:
        self.aim, self.sizes, self._cost = aim, list(sizes), cost
        self._prices = np.maximum(prices, 1e-30)
        self._members = [members for members, _ in families]
        self._family_of = np.zeros(len(sizes), dtype=np.int64)
        self._stops = []  # for each family, the numbers of units that it may lose, from 0 up
        for family, (members, multiple) in enumerate(families):
            self._family_of[members], size = family, sizes[members[0]]
            self._stops.append(np.array([0, *(size - np.arange(multiple, size, multiple))[::-1]]))
        self.goal = self.share(self._typical_counts())
        """The share that goes: the target, as nearly as it can be met."""

    @classmethod
    def plan(cls, graph: UnitGraph, sets: Sequence[UnitSet], aim: Aim) -> Budget:
        """Returns the budget for some of a model's sets."""
        whole = graph.parameters if aim.measure == "parameters" else graph.multiply_adds
        whole = whole._replace(slopes=whole.slopes[..., [graph.sets.index(s) for s in sets]])
        sizes, alike = [units.size for units in sets], collections.defaultdict(list)
        for index, units in enumerate(sets):
            multiple = math.lcm(
                aim.round_to // math.gcd(aim.round_to, units.unit_width), units.multiple
            )
            alike[_role(units) if aim.uniform else index, multiple].append(index)
        families = [(members, multiple) for (_, multiple), members in alike.items()]
        cost = Cost.linear(sizes) if aim.measure == "count" else whole
        budget = cls(aim, sizes, cost, whole.prices, families)
        return budget._kept_to_a_config(graph.configs, sets) if aim.uniform else budget

    @property
    def notices(self) -> list[str]:
        """What to warn of at the start: a target out of reach, or a config that gets in the way."""
        return [notice for notice in (self.shortfall(), self.config_notice) if notice]

    def _typical_counts(self) -> list[int]:
        return self.counts([np.arange(1, n + 1) / n**2 for n in self.sizes])

    def _kept_to_a_config(self, configs: ConfigCheck, sets: Sequence[UnitSet]) -> Budget:
        """Allows only shapes that a Hugging Face config can describe, if the target then holds."""
        families = [[sets[index] for index in members] for members in self._members]
        kept = copy.copy(self)
        kept._stops = [
            np.array(configs.allowed(family, stops.tolist()))
            for family, stops in zip(families, self._stops, strict=True)
        ]
        kept.goal = kept.share(counts := kept._typical_counts())
        changes = zip(families, self._stops, kept._stops, strict=True)
        narrowed = [(family, old, new) for family, old, new in changes if len(new) < len(old)]
        refused = (dict.fromkeys(f, int(np.setdiff1d(old, new)[-1])) for f, old, new in narrowed)
        together = configs.why_not(dict(zip(sets, counts, strict=True)))
        if (why := next(filter(None, map(configs.why_not, refused)), together)) is None:
            return self
        if together or (kept.shortfall() and abs(kept.goal - self.goal) > TOLERANCE / 2):
            self.config_notice = (
                f"At target={self.aim.target:g}, from_pretrained may not load the shrunk model, "
                f"since no config describes some cuts: {why}. sparsify.load will."
            )
            return self
        if whole := [family[0] for family, _, new in narrowed if len(new) == 1]:
            kept.config_notice = (
                f"With uniform=True, the {whole[0].kind} of {whole[0].makers[0].name} and its like "
                "stay, since no config describes the model without them. To cut them, leave "
                "uniform out, and load the shrunk model with sparsify.load."
            )
        return kept

    def share(self, counts: ArrayLike) -> float:
        """Returns the share of the measure that goes with some number of units from each set."""
        return self._saved(counts) / round(self._cost.total) if self._cost.total else 0.0

    def shortfall(self, counts: ArrayLike | None = None) -> str | None:
        """Returns a warning if some counts, or else the goal, are too far from the target."""
        share, aim = self.goal if counts is None else self.share(counts), self.aim
        total = round(self._cost.total)
        allowed = max(TOLERANCE * total, 1) if aim.options else 0  # a plain count is exact
        if abs(round(share * total) - round(aim.target * total)) <= allowed:
            return None
        if aim.target < self.share(np.array([stops[-1] for stops in self._stops])[self._family_of]):
            cause = "falls between the widths that the layers can have"
        elif aim.options:
            rounding = f" with round_to={aim.round_to}" if aim.round_to > 1 else ""
            cause = f"is more than can be cut{rounding} (sparsify.report says what stays)"
        else:
            cause = "would empty a layer"
        what = "units" if aim.measure == "count" else aim.measure.replace("_", "-")
        gone = f"{round(share * total):,} of the {total:,} {what}"
        return f"target={aim.target:g} {cause}, so {gone} will go, which is {share:.1%}."

    def counts(
        self, losses: Sequence[ArrayLike], progress: float = 1.0, floor: float = _FLOOR
    ) -> list[int]:
        """Returns how many units go from each set.

        Args:
            losses: For each set, what each of its units loses by going, in the order in which they
                would go. They must be comparable between sets.
            progress: The share of the target to meet.
            floor: Each set keeps this share of what an even cut would leave, if the target allows.
        """
        total = self._cost.total
        wanted = round(progress * round(self.aim.target * total))
        families, is_deep = self._steps_in_order(losses, floor)
        counts = self._search(families[~is_deep], wanted)
        slack = 0 if self.aim.measure == "count" else TOLERANCE / 2 * total
        if wanted - self._saved(counts) > slack:
            counts = self._search(families, wanted)
        if abs(wanted - self._saved(counts)) > TOLERANCE * total and progress == 1:
            counts = self._traded(counts, wanted)
        return [int(count) for count in counts]

    def _saved(self, counts: ArrayLike) -> int:
        return round(self._cost.total - self._cost.left(counts).sum())

    def _steps_in_order(
        self, losses: Sequence[ArrayLike], floor: float
    ) -> tuple[Counts, NDArray[np.bool_]]:
        """Returns the family of each step to a next stop, and whether it goes below the floor."""
        families, rates, is_deep = [], [], []
        for family, (members, stops) in enumerate(zip(self._members, self._stops, strict=True)):
            each = np.nan_to_num(np.sum([np.asarray(losses[i], float) for i in members], 0))
            lost = np.add.reduceat(each, stops)[:-1]
            rates.append(np.maximum.accumulate(lost / np.diff(stops) / self._prices[members].sum()))
            is_deep.append(len(each) - stops[1:] < floor * (1 - self.aim.target) * len(each))
            families.append(np.full(len(lost), family))
        order = np.lexsort((np.concatenate(rates), np.concatenate(is_deep)))
        return np.concatenate(families)[order], np.concatenate(is_deep)[order]

    def _search(self, steps: Counts, wanted: int) -> Counts:
        """Takes steps in order. Where one would overshoot, the other families go on without it."""

        def after(count: int) -> Counts:
            taken = np.bincount(steps[:count], minlength=len(self._stops))
            stops = [each[n] for each, n in zip(self._stops, taken, strict=True)]
            return np.array(stops)[self._family_of]

        def error(counts: Counts) -> int:
            return abs(self._saved(counts) - wanted)

        best = after(0)
        near = 0 if self.aim.measure == "count" else _NEAR_ENOUGH * self._cost.total
        while True:
            ends = range(len(steps) + 1)
            fits = bisect.bisect_right(ends, wanted, key=lambda n: self._saved(after(n))) - 1
            best = min(best, after(fits), after(fits + 1), key=error)
            if fits == len(steps) or error(best) <= near:
                return best
            steps = np.concatenate([steps[:fits], steps[fits:][steps[fits:] != steps[fits]]])

    def _traded(self, counts: Counts, wanted: int) -> Counts:
        """Where steps are coarse, a trade between two families may come nearer the target."""
        steps = [np.zeros_like(counts)]
        for family, (members, stops) in enumerate(zip(self._members, self._stops, strict=True)):
            here = int(np.searchsorted(stops, counts[members[0]]))
            nearby = stops[max(here - 2, 0) : here + 3] - stops[here]
            steps += [step * (self._family_of == family) for step in nearby if step]
        pairs = itertools.combinations(steps[:_MOST_TRADES], 2)
        trades = (counts + a + b for a, b in pairs if not (a * b).any())
        return min([counts, *trades], key=lambda each: abs(self._saved(each) - wanted))


def _role(units: UnitSet) -> tuple[object, ...]:
    """Returns what the sets have in common that play one part in a model's repeated blocks."""
    readers = {tuple(re.sub(r"\b\d+\b", "", p.name).split(".")[-2:]) for p in units.readers}
    return units.kind, units.size, frozenset(readers)
