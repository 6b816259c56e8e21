"""Ways to train a sparse network. Each trains ``model`` in place, or returns a smaller one."""

import torch
from networks import count_steps, train, training
from torchao.prototype.pat.optim import PruneOptimizer

import torch_hjprox as hj
from torch_hjprox import sparsify

from .models import attention_layers

FINAL = 0.8  # the share of the steps after which the zeros are fixed
# For each recipe: torch's optimizer, ours that stands in for it, and their shared settings.
RECIPES = {
    "AdamW 3e-3": (torch.optim.AdamW, hj.HJProxAdam, {"lr": 3e-3, "weight_decay": 0.1}),
    "AdamW 1e-2": (torch.optim.AdamW, hj.HJProxAdam, {"lr": 1e-2, "weight_decay": 0.1}),
    "SGD 0.1": (torch.optim.SGD, hj.HJProxSGD, {"lr": 0.1, "momentum": 0.9, "weight_decay": 2e-4}),
}


def torch_optimizer(params, recipe):
    cls, _, options = RECIPES[recipe]
    return cls(params, fused=True, **options)


def matrices(model):
    return [p for p in model.parameters() if p.ndim > 1]


def dense(model, data, epochs, target, recipe):
    train(model, torch_optimizer(model.parameters(), recipe), *data, epochs)


def ours(model, data, epochs, target, recipe, **options):
    """The Sparsifier, with its default penalty."""
    _, cls, settings = RECIPES[recipe]
    optimizer = cls(model.parameters(), **settings)
    steps = round(FINAL * count_steps(data[0], epochs))
    sparsify.Sparsifier(model, optimizer, target=target, steps=steps, **options)
    train(model, optimizer, *data, epochs)


def our_units(model, data, epochs, target, recipe):
    """Removes a share of the multiply-adds, by channels and by heads if there are any."""
    example = data[0][:1]
    structure = ("channels", "heads") if attention_layers(model) else "channels"
    options = {"structure": structure, "measure": "multiply_adds", "example_inputs": example}
    ours(model, data, epochs, target, recipe, **options)
    return sparsify.shrink(model, example)


class Masks:
    """Holds the smallest weights of the whole model at zero."""

    def __init__(self, model, optimizer):
        self.weights, self.masks = matrices(model), []
        optimizer.register_step_post_hook(self.apply)

    def prune(self, share):
        sizes = torch.cat([w.detach().abs().flatten() for w in self.weights])
        threshold = sizes.kthvalue(max(1, round(share * len(sizes)))).values
        self.masks = [(w.abs() > threshold).to(w) for w in self.weights]

    def apply(self, *_):
        for weight, mask in zip(self.weights, self.masks, strict=False):
            weight.data.mul_(mask)


def magnitude(model, data, epochs, target, recipe):
    """Zhu and Gupta's cubic schedule, with one threshold for all layers."""
    masks = Masks(model, optimizer := torch_optimizer(model.parameters(), recipe))
    end = round(0.6 * count_steps(data[0], epochs))
    for step in training(model, optimizer, *data, epochs):
        if step == end or (step < end and step % 20 == 0):
            masks.prune(target * (1 - (1 - step / end) ** 3))


def l1(model, data, epochs, target, recipe, strength):
    """L1 in the loss, then a threshold, and then fine-tuning without the penalty."""
    masks = Masks(model, optimizer := torch_optimizer(model.parameters(), recipe))
    end = round(0.6 * count_steps(data[0], epochs))
    for step in training(model, optimizer, *data, epochs):
        for weight in masks.weights if step < end else ():
            weight.grad.add_(weight.detach().sign(), alpha=strength)
        if step == end:
            masks.prune(target)


def pat(model, data, epochs, target, recipe):
    """The PAT optimizer of torchao: one budget for all layers, on its cubic schedule."""
    pruned = {
        "params": matrices(model),
        "prox_type": "GlobalMinSparsityConstraint",
        "group_type": "KElementGrouper",
        "k": 1,
        "min_sparsity": target,
        "min_sparsity_schedule": True,
    }
    base = torch_optimizer(
        [pruned, {"params": [p for p in model.parameters() if p.ndim < 2]}], recipe
    )
    steps = count_steps(data[0], epochs)
    optimizer = PruneOptimizer(base, 1 + steps // 20, healing_start_step=round(FINAL * steps))
    train(model, optimizer, *data, epochs)
