"""Finds the cuts after which a Hugging Face config can still describe its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import nn

from ..configs import has_configs, why_no_config
from ..copying import hollow_copy
from ..reparametrizations import fold
from .cutting import cut
from .sets import UnitSet


class ConfigCheck:
    """Tries cuts on copies of a model that have no weights, and remembers the answers."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._answers: dict[frozenset[tuple[UnitSet, int]], str | None] = {}

    def why_not(self, counts: Mapping[UnitSet, int]) -> str | None:
        """Returns why no config has the shapes that are left once so many units go, if none has."""
        cuts = frozenset((units, count) for units, count in counts.items() if count)
        if not cuts or not has_configs(self._model):
            return None
        if cuts not in self._answers:
            model = hollow_copy(self._model)
            for place in (place for units, _ in cuts for place in units.places):
                fold(place.locate(model)[0])
            cut(model, [(s, torch.arange(s.size, device="cpu") < count) for s, count in cuts])
            self._answers[cuts] = why_no_config(model)
        return self._answers[cuts]

    def allowed(self, family: Sequence[UnitSet], counts: Sequence[int]) -> list[int]:
        """Returns those of some ascending numbers of units that each set of a family may lose."""

        def is_allowed(count: int) -> bool:
            return self.why_not(dict.fromkeys(family, count)) is None

        half = min(counts, key=lambda count: abs(2 * count - family[0].size))
        if not (is_allowed(half or counts[-1]) or is_allowed(counts[-1])):
            return [0]
        # A config takes any width, but often only a number of heads that divides its hidden size.
        return [count for count in counts if family[0].kind != "heads" or is_allowed(count)]
