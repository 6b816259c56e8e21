"""The plan for whole units: channels, neurons and attention heads."""

from __future__ import annotations

import collections
import contextlib
import math
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..._prox import WarmState
from .. import layers
from ..probe import Probe
from ..structures import TINY, Scores
from ..tape import Tape
from ..units import Aim, Budget, Choice, Place, UnitGraph, UnitSet, find_units
from .backup import Backup
from .batches import Batch
from .calls import ROUTERS
from .elimination import losses_in_order, refit
from .fitting import LeastSquares
from .penalties import Sparsifying
from .survey import Site
from .sweep import Sweep


def trace(model: nn.Module, batches: list[Batch]) -> UnitGraph:
    """Finds a model's units on the largest batch. Two samples of it will do, if none are routed."""
    batch = max(batches, key=lambda batch: sum(x.numel() for x in batch.tensors))
    if len({len(x) for x in batch.tensors if x.ndim}) == 1 and not batch.positions_first:
        with contextlib.suppress(ValueError):
            probe = Probe(
                model, tree_map_only(Tensor, lambda x: x[:2] if x.ndim else x, batch.given)
            )
            tape = Tape(probe)
            if not any(step.name in ROUTERS for step in tape.steps):
                return find_units(probe, tape)
    return find_units(Probe(model, batch.given))


def choose_sets(
    model: nn.Module,
    graph: UnitGraph,
    kinds: Collection[str],
    excluded: set[Tensor],
    fittable: Collection[Tensor],
) -> Choice:
    """Chooses among the sets whose readers can all be fitted."""

    def objection(units: UnitSet) -> str | None:
        if all(reader.parameter(model) in fittable for reader in units.readers):
            return None
        return (
            f"what reads its {units.kind} is not a plain linear layer or convolution with one use"
        )

    return Choice(model, graph, kinds, excluded, objection)


class Removal:
    """Shares a target out between sets of units, and refits the layers that read those.

    Args:
        model: The model.
        graph: Its units.
        sets: Those that may go.
        aim: The target.
        sites: Sites, among which are all that read the sets.
        sparsifying: If given, it chooses the units where one layer reads them, and fits the layers.

    Attributes:
        sites: The sites that read the sets.
    """

    ridge = 0.6  # see `LeastSquares`

    def __init__(
        self,
        model: nn.Module,
        graph: UnitGraph,
        sets: list[UnitSet],
        aim: Aim,
        sites: list[Site],
        sparsifying: Sparsifying | None,
    ) -> None:
        self._model, self._sets, self._sparsifying = model, sets, sparsifying
        self._budget = Budget.plan(graph, sets, aim)
        for notice in self._budget.notices:
            warnings.warn(notice, stacklevel=4)
        self._labels = collections.defaultdict[Site, dict[UnitSet, Tensor]](dict)
        self._readers = collections.Counter[UnitSet]()
        for units in sets:
            for place in units.readers:
                param = place.parameter(model)
                for site in (site for site in sites if site.param is param):
                    if ((labels := _labels(site, place)) >= 0).any():
                        self._labels[site][units] = labels
                        self._readers[units] += 1
        self.sites = list(self._labels)
        self._dead: dict[UnitSet, Tensor] = {}

    def share_out(self, sweep: Sweep) -> None:
        """Measures what the units are worth in the dense model, and decides which go."""
        worth = {units: torch.zeros(units.size, device="cpu").double() for units in self._sets}

        def visit(site: Site, problem: LeastSquares) -> None:
            for units, labels in self._labels[site].items():
                order, losses = losses_in_order(problem, labels, units.size, units.size)
                worth[units].index_add_(0, order.cpu(), losses.cpu().double())

        sweep.look(visit)
        ranked = [worth[units].sort(stable=True) for units in self._sets]
        counts = self._budget.counts([losses.numpy() for losses, _ in ranked])
        if not self._budget.shortfall() and (missed := self._budget.shortfall(counts)):
            warnings.warn(missed, stacklevel=4)
        for units, (_, order), count in zip(self._sets, ranked, counts, strict=True):
            self._dead[units] = order[:count]

    def fit(self, site: Site, problem: LeastSquares) -> Tensor:
        """Returns a site's new weight, as matrices."""
        labels = self._labels[site]
        # Units that no other layer reads are chosen again, now that the inputs have changed.
        free = [units for units in labels if self._readers[units] == 1]
        if self._sparsifying is not None:
            return self._sparsifying.fit(site, problem, _Columns(labels, free, self._dead))
        for units in free:
            count = len(self._dead[units])
            self._dead[units] = losses_in_order(problem, labels[units], units.size, count)[0].cpu()
        return refit(problem, _dead_inputs(labels, self._dead))

    def clear_makers(self, backup: Backup) -> None:
        """Zeroes the weights that make the dead units, which nothing reads any more."""
        for units, dead in self._dead.items():
            for place in units.makers:
                layer, attribute = place.locate(self._model)
                if (param := layer._parameters.get(attribute)) is not None:
                    positions = place.positions[torch.isin(place.units, dead)].to(param.device)
                    backup.write(param, param.index_fill(place.dim, positions, 0))


class _Columns:
    """A `Pattern` of whole units. It ranks the free sets' units, and records those that go."""

    def __init__(
        self, labels: dict[UnitSet, Tensor], free: list[UnitSet], dead: dict[UnitSet, Tensor]
    ) -> None:
        self._labels, self._free, self._dead = labels, free, dead

    def sizes(
        self, scores: Scores, progress: float, memory: WarmState, refresh: bool
    ) -> Iterator[Tensor]:
        squares = scores(torch.empty(0)).square().sum(1)
        sizes = torch.full_like(squares, math.inf)
        sizes.masked_fill_(_dead_inputs(self._labels, self._dead), 0)
        for units in self._free:
            norms, labels = self._norms(squares, units), self._labels[units]
            count = round(progress * len(self._dead[units]))
            threshold = max(float(norms.kthvalue(count).values) if count else 0, TINY)
            sizes = sizes.where(labels < 0, norms[labels] / threshold)
        yield sizes[:, None]

    def final_zeros(self, scores: Scores) -> dict[Any, Tensor]:
        squares = scores(torch.empty(0)).square().sum(1)
        for units in self._free:
            order = self._norms(squares, units).argsort(stable=True)
            self._dead[units] = order[: len(self._dead[units])].cpu()
        return {None: _dead_inputs(self._labels, self._dead)[:, None]}

    def _norms(self, squares: Tensor, units: UnitSet) -> Tensor:
        slots = self._labels[units].flatten() + 1
        return squares.new_zeros(units.size + 1).index_add_(0, slots, squares.flatten())[1:].sqrt()


def _dead_inputs(labels: dict[UnitSet, Tensor], dead: dict[UnitSet, Tensor]) -> Tensor:
    marks = [torch.isin(each, dead[units].to(each.device)) for units, each in labels.items()]
    return torch.stack(marks).any(0)


def _labels(site: Site, place: Place) -> Tensor:
    """Returns, for each group and input of a site, the unit of a place that it reads, or -1."""
    param, weight = site.param, site.weight
    units = torch.full((param.shape[place.dim],), -1.0, device="cpu")
    units[place.positions] = place.units.float()
    whole = torch.empty_strided(param.shape, param.stride(), device="cpu")
    whole.copy_(layers.along(units, place.dim, param.ndim))
    offset = weight.storage_offset() - param.storage_offset()
    matrices = site.layout.matrices(whole.as_strided(weight.shape, weight.stride(), offset))
    return matrices[:, 0].long().contiguous().to(param.device)
