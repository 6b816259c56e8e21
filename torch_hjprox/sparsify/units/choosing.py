"""Chooses the sets of units that a user's options allow, and says why the other weights stay."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

from torch import Tensor, nn

from ..weights import Weight
from .finding import UnitGraph
from .flow import AT_THE_BOUNDARY, TIED
from .sets import UnitSet

KINDS = ("channels", "heads")
EXCLUDED = "it is excluded"


class Choice:
    """The sets of a model that are to lose units.

    Args:
        model: The model.
        graph: Its units.
        kinds: Those of `KINDS` that the user has named.
        excluded: The parameters whose outputs have to stay.
        objection: Gives any further reason to keep a set.

    Attributes:
        sets: The chosen sets, in the order of the model's parameters.
    """

    def __init__(
        self,
        model: nn.Module,
        graph: UnitGraph,
        kinds: Collection[str],
        excluded: set[Tensor],
        objection: Callable[[UnitSet], str | None] = lambda _: None,
    ) -> None:
        def reason(units: UnitSet) -> str | None:
            if units.kind not in kinds:
                return f"its outputs are {units.kind}, which structure does not name"
            if units.obstacle:
                return units.obstacle
            if any(maker.parameter(model) in excluded for maker in units.makers):
                return EXCLUDED
            if any(reader.parameter(model) is None for reader in units.readers):
                return "a layer that reads its channels has a parametrization that fills zeros in"
            return objection(units)

        self._graph, self._kinds = graph, kinds
        self._reasons = {units: reason(units) for units in graph.sets}
        self.sets = [units for units, why in self._reasons.items() if why is None]
        self._narrowed = {place.name for units in self.sets for place in units.places}

    def skipped(self, weights: Iterable[Weight]) -> dict[str, str]:
        """Returns, for the name of each weight that keeps all its outputs, the reason."""
        found = {}
        for weight in weights:
            reasons = [self._reasons[units] for units in self._graph.sets_made_by(weight)]
            if None not in reasons:  # one set that can go is enough
                found[weight.name] = next(filter(None, reasons), self._graph.why_not_found(weight))
        return found

    def is_surprising(self, weight: Weight) -> bool:
        """Whether a user could have expected a weight to lose outputs.

        Nobody does of the model's own outputs, or of a transformer's residual stream.
        """

        def is_a_stream(units: UnitSet) -> bool:
            why = self._reasons[units] or ""
            is_normalised = why == TIED or "Norm" in why
            return is_normalised and any(p.name in self._narrowed for p in units.makers)

        def is_unwanted(units: UnitSet) -> bool:
            reason = self._reasons[units]
            is_an_output = reason == AT_THE_BOUNDARY or not units.readers  # or a router's
            return units.kind not in self._kinds or reason == EXCLUDED or is_an_output

        if not (sets := self._graph.sets_made_by(weight)):
            return weight.name not in self._narrowed
        return not (any(map(is_a_stream, sets)) or all(map(is_unwanted, sets)))
