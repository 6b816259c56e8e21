"""Finds what a cut may have left behind, where the check on the examples cannot see it."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn

from . import layers
from .copying import hollow_copy
from .loading import fit_to
from .messages import listed
from .probe import Probe
from .tape import Tape


def unused_tensors(probe: Probe) -> dict[str, set[int]]:
    """Returns the tensors that the examples do not reach, with the sizes that must fit a cut.

    Of a layer, that is its input width, unless an unused layer beside it could be what feeds it.
    """
    tape, found = Tape(probe), {}
    fed: set[tuple[str, int]] = set()
    for prefix, module in probe.model.named_modules():
        own = vars(module) | dict(module.named_buffers(recurse=False))
        own |= dict(module.named_parameters(recurse=False))
        for name, x in own.items():
            if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim > 1) or tape.uses(x):
                continue
            if x.squeeze().ndim < 2 and not layers.has_known_weight(module, name):
                continue  # a token, such as a ViT's mask token
            sizes, parent = set(x.shape), prefix.rpartition(".")[0]
            if layers.has_known_weight(module, name):
                width = x.shape[layers.input_dim(module)]
                is_table = isinstance(module, layers.EMBEDDINGS)
                sizes = set() if is_table or (parent, width) in fed else {width}
                fed.add((parent, x.shape[layers.unit_dim(module)]))
            found[f"{prefix}.{name}".lstrip(".")] = sizes
    return found


def doubts(model: nn.Module, small: nn.Module, unused: dict[str, set[int]]) -> Iterator[str]:
    """Yields warnings about a shrunk model.

    Args:
        model: The model before the cut.
        small: The model after it.
        unused: What `unused_tensors` returned before it.
    """
    old, new = _sizes_of(model), _sizes_of(small)
    if not (gone := {size for key, size in old.items() if new.get(key, size) != size}):
        return
    untouched = (name for name in unused if all(old[k] == new.get(k) for k in old if k[0] == name))
    if stale := [name for name in untouched if unused[name] & gone]:
        yield (
            f"The examples do not reach {listed(stale)}, which kept a size that was cut elsewhere. "
            "Code that uses them, as another head or a cache would, may now fail. To have them "
            "cut to fit, pass a module whose forward takes every path."
        )
    try:
        fit_to(loaded := hollow_copy(model), small.state_dict())
    except Exception as error:  # a model's own hooks on its state dict can fail in any way
        yield f"sparsify.load may not restore this model, since a rehearsal failed: {error}"
        return
    restored = _sizes_of(loaded)
    if lost := [f"{k[0]} = {size}" for k, size in new.items() if restored.get(k, size) != size]:
        yield f"sparsify.load cannot tell some sizes from the shapes. After it, set {listed(lost)}."


def _sizes_of(model: nn.Module) -> dict[tuple[str, int | None], int]:
    """Returns the length of each tensor's axes, and each integer that a module stores."""
    shapes = layers.shapes_of(model).items()
    sizes: dict[tuple[str, int | None], int] = {
        (name, dim): size for name, shape in shapes for dim, size in enumerate(shape)
    }
    for prefix, module in model.named_modules():
        integers = {name: value for name, value in vars(module).items() if type(value) is int}
        sizes |= {(f"{prefix}.{name}".lstrip("."), None): n for name, n in integers.items()}
    return sizes
