"""`sparsify.prune`, with its defaults."""

from torch_hjprox import sparsify

from .tasks import Language

ROWS = {
    "50%": {"target": 0.5},
    "70%": {"target": 0.7},
    "80%": {"target": 0.8},
    "2:4": {"target": 0.5, "structure": "2:4"},
    "neurons": {"target": 0.5, "structure": "channels"},
    "neurons+heads": {"target": 0.5, "structure": ("channels", "heads"), "measure": "parameters"},
}


def prune(task, model, row):
    options, layers = dict(ROWS[row]), task.layers(model)
    if options.get("measure") == "parameters":  # half of the blocks, as a share of the whole model
        in_blocks = sum(layer.weight.numel() for layer in layers.values())
        options["target"] *= in_blocks / sum(p.numel() for p in model.parameters())
    chosen = {layer.weight for layer in layers.values()}
    exclude = [p for p in model.parameters() if p.ndim > 1 and p not in chosen]
    sparsify.prune(model, task.batches, exclude=exclude, progress=False, **options)
    if row.startswith("neurons"):
        example = task.batches[0][:1, :8] if isinstance(task, Language) else task.batches[0][:1]
        return sparsify.shrink(model, example)
    return model
