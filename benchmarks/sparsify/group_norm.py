"""Torch-Pruning's group norm, as the peer for whole channels and heads."""

import copy
import math

import torch
import torch_pruning as tp
from networks import train, training

from torch_hjprox import sparsify

from .methods import torch_optimizer
from .models import attention_layers

# A trial is the regularizer's strength and how to rank: in each layer, or over all of them.
CNN_TRIALS = [(1e-4, "local"), (1e-4, "global"), (1e-3, "global")]
# "width" is local, and also narrows the residual stream, which the Sparsifier cannot do.
TRANSFORMER_TRIALS = [(1e-4, "local"), (1e-4, "global"), (1e-4, "width")]


def group_norm(model, data, epochs, target, recipe, strength, ranking):
    """A third of the steps under its regularizer, then its pruning, and then fine-tuning."""
    (x, y), example = data, data[0][:1]
    budget = (1 - target) * sparsify.report(model, example).multiply_adds
    if epochs >= 3:
        first, rest = (x, y, epochs // 3), (x, y, epochs - epochs // 3)
    else:
        parts = torch.randperm(len(x)).tensor_split([len(x) // 3])
        first, rest = ((x[rows], y[rows], epochs) for rows in parts)
    pruner = make_pruner(model, example, reg=strength)
    for _ in training(model, torch_optimizer(model.parameters(), recipe), *first):
        pruner.regularize(model)
    # A narrower stream makes each head cheaper, so fewer of them need to go.
    remove_heads(model, example, 1 - math.sqrt(1 - target) if ranking == "width" else target)
    model = remove_channels(model, example, budget, ranking)
    model.to(memory_format=torch.channels_last)
    train(model, torch_optimizer(model.parameters(), recipe), *rest)
    return model


def make_pruner(model, example, keep=(), **options):
    """``keep`` lists layers whose outputs stay, as the last layer's always do."""
    *_, last = (layer for layer in model.modules() if isinstance(layer, torch.nn.Linear))
    importance = tp.importance.GroupMagnitudeImportance(p=2)
    return tp.pruner.GroupNormPruner(
        model, example, importance, ignored_layers=[last, *keep], **options
    )


def remove_heads(model, example, share):
    """Takes that share of each layer's heads. The head ratio goes wrong over several steps."""
    for layer in attention_layers(model):
        heads = layer.out.in_features // layer.HEAD_SIZE
        ratio = (math.floor(share * heads + 0.5) - 0.5) / heads  # Torch-Pruning rounds up
        others = [
            m for m in model.modules() if isinstance(m, torch.nn.Linear) and m is not layer.qkv
        ]
        options = {"prune_num_heads": True, "prune_head_dims": False, "head_pruning_ratio": ratio}
        if ratio > 0:
            make_pruner(model, example, others, num_heads={layer.qkv: heads}, **options).step()


def remove_channels(model, example, budget, ranking):
    """Prunes in small steps, and returns the model whose multiply-adds are nearest the budget."""
    attention = attention_layers(model)
    keep = [layer.qkv for layer in attention]
    keep += [layer.out for layer in attention if ranking != "width"]
    pruner = make_pruner(
        model,
        example,
        keep,
        global_pruning=ranking == "global",
        pruning_ratio=1.0,
        max_pruning_ratio=0.95,
        iterative_steps=200,
    )

    def excess(candidate):
        return sparsify.report(candidate, example).multiply_adds - budget

    candidates = [model]
    while excess(model) > 0 and pruner.current_step < pruner.iterative_steps:
        candidates = [model]
        for _ in range(10):  # counting the multiply-adds takes longer than a step
            candidates.append(copy.deepcopy(model))
            pruner.step()
    return min(candidates, key=lambda candidate: abs(excess(candidate)))
