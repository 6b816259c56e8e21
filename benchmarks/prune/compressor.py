"""SparseGPT and Wanda, from llmcompressor 0.14, which is the last release to have them."""

import functools
import math

import torch
from torch import nn

from .tasks import Language

ROWS = {"50%": (0.5, "0:0"), "70%": (0.7, "0:0"), "80%": (0.8, "0:0"), "2:4": (0.5, "2:4")}


def with_linear_layers(model):
    """Replaces GPT-2's transposed layers by ``nn.Linear``, which is what the peers are made for."""
    for name, layer in list(model.named_modules()):
        if type(layer).__name__ == "Conv1D":
            linear = nn.Linear(*layer.weight.shape)
            linear.weight.data, linear.bias = layer.weight.data.T.contiguous(), layer.bias
            model.set_submodule(name, linear)
    return model


class _Unfolded(nn.Module):
    """A convolution of square images, as a linear layer. llmcompressor fails on ``nn.Conv2d``."""

    def __init__(self, conv):
        super().__init__()
        self.unfold = nn.Unfold(conv.kernel_size, conv.dilation, conv.padding, conv.stride)
        self.linear = nn.Linear(conv.weight[0].numel(), conv.out_channels)
        self.linear.weight.data, self.linear.bias = conv.weight.data.flatten(1), conv.bias

    def forward(self, x):
        y = self.linear(self.unfold(x).mT).mT
        return y.unflatten(2, (math.isqrt(y.shape[2]), -1))


def _run(modifier_name, task, model, row):
    from llmcompressor.modifiers import pruning

    sparsity, pattern = ROWS[row]
    kind = getattr(pruning, modifier_name)
    if not isinstance(task, Language):
        return _layer_by_layer(kind(sparsity=sparsity, mask_structure=pattern), task, model)

    from llmcompressor import oneshot

    rows = [{"input_ids": b, "attention_mask": torch.ones_like(b)} for b in task.batches]
    recipe = kind(
        sparsity=sparsity,
        mask_structure=pattern,
        targets=model._no_split_modules,
        ignore=["re:.*lm_head"],
    )
    oneshot(
        model=with_linear_layers(model),
        processor=task.tokenizer,
        dataset=torch.utils.data.DataLoader(rows, batch_size=None),
        recipe=recipe,
    )
    return model


@torch.no_grad()
def _layer_by_layer(modifier, task, model):
    """``oneshot`` takes only Hugging Face models, so drive the modifier, a stage at a time."""
    for name, conv in task.layers(model).items():
        model.set_submodule(name, _Unfolded(conv))
    stages = {}
    for name, layer in task.layers(model).items():
        stages.setdefault(name.split(".")[0], {})[name] = layer
    activations = task.batches
    for stage_name, stage in model.named_children():
        hooks = []
        for name, layer in stages.get(stage_name, {}).items():
            modifier._module_names[layer] = name
            modifier._module_sparsities[layer] = modifier.sparsity
            hooks.append(layer.register_forward_hook(modifier.calibrate_module))
        for x in activations if hooks else ():
            stage(x)
        for hook in hooks:
            hook.remove()
        modifier.compress_modules()
        activations = [stage(x) for x in activations]
    return model


sparsegpt = functools.partial(_run, "SparseGPTModifier")
wanda = functools.partial(_run, "WandaPruningModifier")
