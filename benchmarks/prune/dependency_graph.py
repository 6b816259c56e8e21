"""Torch-Pruning, which removes the units that rank lowest and refits nothing."""

import functools

import torch

from .compressor import with_linear_layers
from .tasks import Language


def _run(importance_name, task, model, row):
    import torch_pruning as tp

    importance = getattr(tp.importance, importance_name)()
    if not isinstance(task, Language):
        return _cut_channels(tp, task, model, row, importance)
    with_linear_layers(model)
    if importance_name == "GroupTaylorImportance":
        for layer, gradient in zip(task.layers(model).values(), _gradients(task), strict=True):
            layer.weight.grad = gradient.clone()
    # Its graph of a whole language model can take hours to search, so give it a module at a time.
    hidden, share = torch.randn(1, 8, model.config.hidden_size), 0.5
    if row == "neurons+heads" and model.config.model_type != "gpt2":  # the neurons bear it all
        sizes = {name: layer.weight.numel() for name, layer in task.layers(model).items()}
        share *= sum(sizes.values()) / sum(n for name, n in sizes.items() if ".mlp." in name)
    for name, module in list(model.named_modules()):
        last = name.rpartition(".")[2]
        if last == "mlp":
            reader = getattr(module, "c_proj", None) or module.down_proj
            options = {"pruning_ratio": share, "ignored_layers": [reader]}
            tp.pruner.BasePruner(module, hidden, importance, **options).step()
        elif last == "attn" and row == "neurons+heads":
            _halve_heads(tp, module, hidden, importance)
    return model


def _cut_channels(tp, task, model, row, importance):
    """A convolution loses a share of both its inputs and its outputs."""
    share = 0.5 if row == "neurons" else 1 - 0.5**0.5
    options = {"pruning_ratio": share, "ignored_layers": [model.conv1, model.fc]}
    tp.pruner.BasePruner(model, task.batches[0][:1], importance, **options).step()
    return model


@functools.cache
def _gradients(task):
    """Those of the next-token loss on the batches. Only the first row of a run pays for them."""
    model = with_linear_layers(task.load()).requires_grad_(False)
    weights = [layer.weight.requires_grad_() for layer in task.layers(model).values()]
    for batch in task.batches:
        model(batch, labels=batch).loss.backward()
    return [weight.grad for weight in weights]


def _halve_heads(tp, attention, hidden, importance):
    """For GPT-2. The fused projection's three parts must lose the same heads."""
    graph = tp.DependencyGraph().build_dependency(
        attention, hidden, output_transform=lambda y: y[0]
    )
    width, heads = attention.split_size, attention.num_heads
    group = graph.get_pruning_group(attention.c_proj, tp.prune_linear_in_channels, range(width))
    lowest = importance(group).view(heads, -1).mean(1).argsort()[: heads // 2]
    gone = torch.arange(width).view(heads, -1)[lowest].flatten().tolist()
    tp.prune_linear_in_channels(attention.c_proj, gone)
    tp.prune_linear_out_channels(attention.c_attn, [k * width + i for k in range(3) for i in gone])
    attention.split_size, attention.num_heads = width - len(gone), heads - heads // 2


by_magnitude = functools.partial(_run, "GroupMagnitudeImportance")
by_taylor = functools.partial(_run, "GroupTaylorImportance")
