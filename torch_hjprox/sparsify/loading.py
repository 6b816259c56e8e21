"""Loads a shrunk model's checkpoint into a model that was built at full size."""

from __future__ import annotations

import contextlib
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from . import layers
from .configs import update_configs
from .copying import hollow_copy
from .messages import listed
from .probe import check_model
from .reparametrizations import computed_names, fold
from .units import resize

Model = TypeVar("Model", bound=nn.Module)

_WRAPPERS = ("_orig_mod.", "module.")  # the prefixes that torch.compile and DDP add


def load(model: Model, state_dict: Mapping[str, Tensor] | str | os.PathLike[str]) -> Model:
    """Resizes a freshly built model to the shapes of a shrunk one, loads it, and returns it.

    The model keeps its device and dtype, and its tied weights stay tied. Its parameters are new
    objects, so make the optimizer afterwards. If the checkpoint does not fit, nothing changes.

    Args:
        model: The model as its constructor builds it.
        state_dict: The shrunk model's state dict, a file from ``torch.save`` or safetensors that
            holds it, or a folder from Hugging Face's ``save_pretrained``.

    Example:
        >>> def build():
        ...     layers = torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2)
        ...     return torch.nn.Sequential(*layers)
        >>> model = build()
        >>> model[0].weight.data[:3] = 0
        >>> saved = hj.sparsify.shrink(model, torch.randn(1, 4)).state_dict()
        >>> hj.sparsify.load(build(), saved)[0]
        Linear(in_features=4, out_features=5, bias=True)
    """
    inner = check_model(model)
    if any(param.is_meta for param in inner.parameters()):
        raise ValueError("The model is on the meta device. Build it on the device to load it to.")
    saved = (
        _read(Path(state_dict), inner) if isinstance(state_dict, str | os.PathLike) else state_dict
    )
    if not isinstance(saved, Mapping) or not any(isinstance(x, Tensor) for x in saved.values()):
        has = (
            f" with the keys {listed(list(map(str, saved)))}" if isinstance(saved, Mapping) else ""
        )
        raise TypeError(
            f"state_dict must map names to tensors, but is a {type(saved).__name__}{has}. Pass the "
            "shrunk model's own state_dict(), or the path of a file that holds it."
        )
    with torch.inference_mode(False):
        saved = _without_wrappers(dict(saved), inner)
        # Rehearse on a copy that takes no memory, so that an error leaves the model as it was.
        fit_to(hollow := hollow_copy(inner), saved)
        _check_outputs(inner, hollow)
        old_shapes = layers.shapes_of(inner)
        inner.load_state_dict(fit_to(inner, saved))
        update_configs(inner, old_shapes)
    return model


def fit_to(model: nn.Module, saved: dict[str, Any]) -> dict[str, Any]:
    """Gives a model a checkpoint's names and shapes, and returns that with its tied names too."""
    for prefix, layer in list(model.named_modules()):
        start = f"{prefix}." if prefix else ""
        if any(start + name in saved for name in computed_names(layer)):
            fold(layer)
        if start + "bias" in saved and layer._parameters.get("bias", True) is None:
            # `shrink` adds one where a layer takes over the constants of dead units.
            weight = layer.get_parameter("weight")
            layers.replace(layer, "bias", weight.new_empty(saved[start + "bias"].shape))

    own = model.state_dict(keep_vars=True)
    by_tensor = {id(own[name]): values for name, values in saved.items() if name in own}
    saved = saved | {name: by_tensor[id(x)] for name, x in own.items() if id(x) in by_tensor}
    problems = {
        "it lacks": [name for name in own if name not in saved],
        "the model lacks": [name for name in saved if name not in own],
    }
    shapes = layers.shapes_of(model)
    resized = {
        name: saved[name].shape
        for name, shape in shapes.items()
        if name in saved and saved[name].shape != shape
    }
    problems["the model has too small a shape for"] = [
        name
        for name, shape in resized.items()
        if len(shape) != len(shapes[name]) or any(map(int.__gt__, shape, shapes[name]))
    ]
    if found := [f"{what} {listed(names, 4)}" for what, names in problems.items() if names]:
        raise ValueError(
            f"The checkpoint does not fit: {'; '.join(found)}. Build the model with the class and "
            "the arguments that it had before it was shrunk."
        )
    resize(model, {name: own[name].detach().new_empty(shape) for name, shape in resized.items()})
    return saved


def _check_outputs(model: nn.Module, resized: nn.Module) -> None:
    """Warns if the last layer loses outputs that no layer loses as inputs. No cut does that."""
    old, new = layers.shapes_of(model), layers.shapes_of(resized)
    name = next(reversed(dict(model.named_parameters())), "").rpartition(".")[0]
    last, name = model.get_submodule(name), f"{name}.weight".lstrip(".")
    if not layers.mixes_all_inputs(last) or name not in old:
        return
    before, after = (shapes[name][layers.unit_dim(last)] for shapes in (old, new))
    others = (key for key in old.keys() & new.keys() if key != name and len(old[key]) > 1)
    changes = [pair for key in others for pair in zip(old[key], new[key], strict=True)]
    if (
        changes
        and after < before
        and not any(a - b == before - after or a * after == b * before for a, b in changes)
    ):
        warnings.warn(
            f"The checkpoint's {name} has {after} outputs, where the model has {before}. shrink "
            "keeps a model's outputs, so check that it was built with the same arguments.",
            stacklevel=3,
        )


def _without_wrappers(saved: dict[str, Any], model: nn.Module) -> dict[str, Any]:
    own = model.state_dict().keys()
    for prefix in _WRAPPERS * 2:
        if own.isdisjoint(saved) and all(name.startswith(prefix) for name in saved):
            saved = {name.removeprefix(prefix): values for name, values in saved.items()}
    return saved


def _read(path: Path, model: Any) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a saved state dict, or its folder.")
    if path.is_dir():
        index = path / "model.safetensors.index.json"
        names = json.loads(index.read_text())["weight_map"].values() if index.exists() else ()
        files = sorted(set(names)) or ["model.safetensors"]
        saved = {name: x for file in files for name, x in _read(path / file, model).items()}
        if hasattr(model, "from_pretrained") and saved.keys() - model.state_dict().keys():
            # For some models, transformers writes the names of its older releases.
            with contextlib.suppress(Exception):  # then the error is that the names do not fit
                loaded, notes = type(model).from_pretrained(path, output_loading_info=True)
                return saved if any(notes.values()) else loaded.state_dict()
        return saved
    if path.suffix != ".safetensors":
        return torch.load(path, map_location="cpu", weights_only=True)
    try:
        from safetensors.torch import load_file
    except ImportError as error:
        raise ImportError(f"Reading {path} needs safetensors: pip install safetensors.") from error
    return load_file(path)
