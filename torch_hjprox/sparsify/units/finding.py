"""Finds the units that a model can lose, and tries each kind of cut on the examples."""

from __future__ import annotations

import collections
import contextlib
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import layers
from ..probe import Probe
from ..tape import Tape
from ..weights import Weight
from .cutting import cut
from .describable import ConfigCheck
from .flow import Flow
from .labels import Label
from .sets import Cost, Partition, UnitSet
from .tracing import follow

_FAILED_TRIAL = "the model mixes its {kind}, or has their number built in"


class UnitGraph(NamedTuple):
    """A model's sets of units, and what cutting them would save."""

    sets: list[UnitSet]
    multiply_adds: Cost
    parameters: Cost
    first_names: dict[str, str]  # for each name of a parameter, the one that the sets know it by
    configs: ConfigCheck

    def sets_made_by(self, weight: Weight) -> list[UnitSet]:
        """Returns the sets that are a weight's outputs, or that it passes on."""
        name = self.first_names.get(weight.name, weight.name)
        made = [s for s in self.sets if any(place.name == name for place in s.makers)]
        return made or [s for s in self.sets if any(place.name == name for place in s.carriers)]

    def why_not_found(self, weight: Weight) -> str:
        """Returns why `sets_made_by` has nothing for a weight."""
        if not weight.is_bare and weight.shape[layers.unit_dim(weight.layer)] == 1:
            return "its one unit is all that the layer has"
        return (
            "the examples do not use it as a layer, so it will not be cut to fit its inputs either"
        )


def find_units(probe: Probe, tape: Tape | None = None) -> UnitGraph:
    """Traces a model, unless its tape is given. Each set that has no obstacle has been tried."""
    flow, tape = Flow(probe.model), tape or Tape(probe)
    work = follow(flow, tape)
    if any(p.ndim > 1 and not tape.uses(p) for p in probe.model.parameters()):
        _follow_training(flow, probe)
    flow.finish()

    partition, axes = Partition(flow), collections.defaultdict[str, list[Label]](list)
    for axis in flow.axes:
        axes[axis.name].append(axis.numbers)
    sizes = [(param.numel(), axes[name]) for name, param in probe.model.named_parameters()]
    for units in partition.sets:
        if units.obstacle is None and not units.readers:
            units.obstacle = f"no weight reads its {units.kind}"
        elif units.obstacle is None and units.size == 1:
            units.obstacle = "its channels can only go together, and are all that the layer has"
    with probe.undone():
        _fill_empty_parameters(probe)
        _try(probe, [units for units in partition.sets if units.obstacle is None])
    names = {param: name for name, param in probe.model.named_parameters()}
    first_names = {n: names[p] for n, p in probe.model.named_parameters(remove_duplicate=False)}
    costs = partition.cost(work), partition.cost(sizes)
    return UnitGraph(partition.sets, *costs, first_names, ConfigCheck(probe.original))


def _follow_training(flow: Flow, probe: Probe) -> None:
    """Follows the layers that run only in training, as Inception's auxiliary heads do."""
    # Norms and dropout stay in evaluation mode. A model may still ask for targets, and raise.
    with probe.undone(), contextlib.suppress(Exception):
        for module in probe.model.modules():
            module.training = any(module.children())
            for name, buffer in list(module.named_buffers(recurse=False)):
                layers.replace(module, name, buffer.clone())
        follow(flow, Tape(probe))


def _fill_empty_parameters(probe: Probe) -> None:
    """Fills the weights that start at zero, behind which any cut would pass."""
    generator = torch.Generator().manual_seed(0)
    for layer in probe.model.modules():
        for name, param in list(layer.named_parameters(recurse=False)):
            is_plain = type(param.data) is Tensor and not isinstance(layer, torch.jit.ScriptModule)
            if is_plain and param.is_floating_point() and "bias" not in name and not param.any():
                draws = torch.randn(param.shape, generator=generator, device="cpu")
                layers.replace(layer, name, 0.1 * draws.to(param))


def _try(probe: Probe, sets: list[UnitSet]) -> None:
    """Gives an obstacle to each set that fails. Most pass, so they are tried together first."""
    names = {place.name for units in sets for place in units.places}
    size = sum(getattr(*layers.locate(probe.model, name)).numel() for name in names)
    if not sets or ((len(sets) == 1 or size <= probe.room) and _passes(probe, sets)):
        return
    if len(sets) == 1:
        sets[0].obstacle = _FAILED_TRIAL.format(kind=sets[0].kind)
        return
    alike = collections.defaultdict(list)
    for units in sets:
        alike[re.sub(r"\.\d+\.", ".", units.makers[0].name)].append(units)
    for part in alike.values() if len(alike) > 1 else ([units] for units in sets):
        _try(probe, part)


def _passes(probe: Probe, sets: list[UnitSet]) -> bool:
    """Whether cutting out about a third of the units does what silencing them does."""
    # An irregular choice, so that a wrong order or a reshape cannot pass. Sets of one size lose
    # different numbers, or a stored width that stands for only one of them would fit them all.
    generator, choices, seen = np.random.default_rng(0), [], collections.Counter[int]()
    for units in sets:
        count = (units.size // 3 | 1) + seen[units.size] % 3 * units.multiple
        seen[units.size] += 1
        going = generator.permutation(units.size) < units.most_that_can_go(count)
        choices.append((units, torch.from_numpy(going)))
    with probe.undone():
        try:
            cut(probe.model, choices)
            outputs = probe.run()
        except Exception:  # a model that was cut in the wrong place can fail in any way
            return False
    with probe.undone():
        for units, marked in choices:
            for reader in units.readers:
                layer, name = reader.locate(probe.model)
                weight = getattr(layer, name).detach()
                silenced = reader.positions[marked[reader.units]].to(weight.device)
                layers.replace(layer, name, weight.index_fill(reader.dim, silenced, 0))
        return probe.gives(outputs)
