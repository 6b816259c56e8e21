"""Turns dead units into a smaller model."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

import torch
from torch import nn

from .configs import update_configs
from .constants import Removal, find_constants, plan_removal
from .copying import copy_model
from .layers import EMBEDDINGS, shapes_of
from .leftovers import doubts, unused_tensors
from .probe import Probe, check_model
from .reparametrizations import fold
from .units import UnitGraph, cut, find_units
from .watching import sparsifiers_of
from .weights import find_weights

Model = TypeVar("Model", bound=nn.Module)

_SHARED = (
    "they share channels with live units, feed a padded convolution, or are all that the layer has"
)


def shrink(model: Model, example_inputs: Any) -> Model:
    """Returns a smaller dense copy, without the dead units, that computes the same function.

    A unit is dead if no layer reads it, or if it emits a constant, which its readers then take
    over. Each cut is checked on the examples, in evaluation mode. A warning lists the dead units
    that have to stay, and why. `load` restores the result from its state dict.

    In a layer that is cut, ``weight_norm``, ``spectral_norm``, a pruning mask or any other
    reparametrization is folded into a plain weight.

    Args:
        model: A model that holds its sparse weights. It is left as it is.
        example_inputs: One batch: a tensor, a tuple of arguments, or a dict of keyword arguments.

    Example:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> model[0].weight.data[:3] = 0
        >>> hj.sparsify.shrink(model, torch.randn(1, 4))[0]
        Linear(in_features=4, out_features=5, bias=True)
    """
    inner = check_model(model)
    for sparsifier in sparsifiers_of(inner):
        sparsifier._warn_if_off_target()
    with torch.inference_mode(False):  # tracing needs autograd
        small, probe = copy_model(inner), Probe(inner, example_inputs)
        unused = unused_tensors(probe)
        left = _cut_dead_units(small, probe)
        for doubt in doubts(inner, small, unused):
            warnings.warn(doubt, stacklevel=2)
        update_configs(small, shapes_of(inner))
    if left:
        warnings.warn("\n  ".join(["Some dead units had to stay.", *left]), stacklevel=2)
    return small  # type: ignore[return-value]


def _cut_dead_units(model: nn.Module, probe: Probe) -> list[str]:
    """Makes in a model each cut that its probe survives, and describes the dead units that stay."""
    while True:  # a cut can leave other units with no weights, or with no readers
        graph, constants = find_units(probe), find_constants(probe)
        plans = (plan_removal(probe.model, s, constants) for s in graph.sets if s.obstacle is None)
        removals = _that_keep_the_function(probe, [plan for plan in plans if plan.dead.any()])
        if not removals:
            return _describe_dead_units(probe.model, graph)
        _remove(probe.model, removals)
        _remove(model, removals)


def _remove(model: nn.Module, removals: list[Removal]) -> None:
    for removal in removals:
        for place in removal.units.places:
            fold(place.locate(model)[0])
        removal.hand_over(model)
    cut(model, [(removal.units, removal.dead) for removal in removals])


def _that_keep_the_function(probe: Probe, removals: list[Removal]) -> list[Removal]:
    """Returns the removals after which the probe gives the same outputs. It blocks the others."""

    def are_safe(chosen: list[Removal]) -> bool:
        with probe.undone():
            _remove(probe.model, chosen)
            return probe.gives(probe.expected)

    if not removals or are_safe(removals):
        return removals
    safe: list[Removal] = []
    for removal in removals:
        if are_safe([*safe, removal]):
            safe.append(removal)
        else:
            removal.units.obstacle = "cutting them out changed the model's outputs"
    return safe


def _describe_dead_units(model: nn.Module, graph: UnitGraph) -> list[str]:
    """Returns a line for each weight that still has units with no nonzero entry."""
    lines, weights = [], list(find_weights(model))
    tables = {weight.param for weight in weights if isinstance(weight.layer, EMBEDDINGS)}
    for weight in weights:
        if weight.param in tables and not isinstance(weight.layer, EMBEDDINGS):
            continue  # in a head that is tied to an embedding, a row of zeros is the padding
        if weight.is_matrix and (count := int((~weight.nonzeros_by_unit().any(1)).sum())):
            layer = weight.name.rpartition(".")[0]
            obstacles = [units.obstacle for units in graph.sets_made_by(weight)]
            why = next(filter(None, obstacles or [graph.why_not_found(weight)]), _SHARED)
            name = layer if layer and weight.attribute == "weight" else weight.name
            lines.append(f"{count} in {name}: {why}.")
    return lines
