"""Keeps a Hugging Face model's config true to its shapes, or else has ``save_pretrained`` warn."""

from __future__ import annotations

import copy
import functools
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from .config_search import ConfigSearch, NoConfigError
from .layers import shapes_of


def update_configs(model: nn.Module, old_shapes: dict[str, torch.Size]) -> None:
    """Gives each resized Hugging Face model within a model the config that builds it.

    Where there is none, the config stays as it is, and ``save_pretrained`` warns before it writes.

    Args:
        model: The model.
        old_shapes: What `shapes_of` returned before it was resized.
    """
    resized = [name for name, shape in shapes_of(model).items() if old_shapes.get(name) != shape]
    for prefix, part in _pretrained_parts(model):
        if any(name.startswith(prefix) for name in resized):
            try:
                _adopt(part, ConfigSearch(part))
                is_saved_rightly = True
            except NoConfigError:
                is_saved_rightly = False
            for each in filter(_is_pretrained, part.modules()):
                vars(each).pop("save_pretrained", None)
                if not is_saved_rightly:
                    each.save_pretrained = functools.partial(save_with_warning, each)


def why_no_config(model: nn.Module) -> str | None:
    """Returns why no config builds the Hugging Face models within a model, as they now are.

    It returns None if some config does, or if there is no such model. It changes nothing, and reads
    no weight.
    """
    try:
        for _, part in _pretrained_parts(model):
            ConfigSearch(part)
    except NoConfigError as error:
        return str(error)
    return None


def has_configs(model: nn.Module) -> bool:
    """Whether a model is one of Hugging Face's, or holds one."""
    return any(map(_is_pretrained, model.modules()))


def _is_pretrained(module: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(module, library.PreTrainedModel)


def _is_config(value: Any) -> bool:
    return isinstance(value, sys.modules["transformers.configuration_utils"].PretrainedConfig)


def _pretrained_parts(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields the outermost Hugging Face models, each after the prefix of its tensors' names."""
    if _is_pretrained(module):
        yield prefix, module
    else:
        for name, child in module.named_children():
            yield from _pretrained_parts(child, f"{prefix}{name}.")


def _adopt(model: nn.Module, search: ConfigSearch) -> None:
    """Gives the modules new configs, which they share as the modules of a new model would."""
    old, new = (dict(build.model.named_modules()) for build in (search.old, search.new))
    copies: dict[int, Any] = {}  # other models may have been built from the same config
    adopted: dict[int, Any] = {}
    for prefix, module in model.named_modules():
        for name, config in vars(new[prefix]).items() if prefix in new else ():
            if _is_config(config) and _is_config(own := vars(module).get(name)):
                if id(config) not in adopted:
                    adopted[id(config)] = own = copy.deepcopy(own, copies)
                    _carry_over(own, getattr(old[prefix], name), config)
                setattr(module, name, adopted[id(config)])


def _carry_over(config: Any, old: Any, new: Any) -> None:
    """Makes in one config the changes between two others. It keeps its run-time settings."""
    for name, value in vars(new).items():
        if _is_config(value):
            _carry_over(vars(config)[name], vars(old)[name], value)
        elif value != vars(old).get(name):
            vars(config)[name] = value


class _SaveWithWarning:
    """Stands in for ``save_pretrained``.

    A pickled model has to open where this package is absent. So in a process that has not imported
    the package, this unpickles as the plain ``save_pretrained``.
    """

    def __call__(self, model: Any, /, *args: Any, **kwargs: Any) -> Any:
        try:
            search = ConfigSearch(model)
        except NoConfigError as error:
            warnings.warn(
                f"from_pretrained cannot load the folder that this shrunk {type(model).__name__} "
                f"is about to write, since no config describes it: {error}. To load it, build the "
                "model from the folder's config, and pass it with the weights to "
                "torch_hjprox.sparsify.load. With uniform=True, a Sparsifier or prune keeps to "
                "shapes that most configs can describe.",
                stacklevel=2,
            )
            if "save_original_format" in inspect.signature(type(model).save_pretrained).parameters:
                kwargs.setdefault("save_original_format", False)  # the names that `load` knows
        else:  # a part of a model can have a config where the whole has none
            _adopt(model, search)
        return type(model).save_pretrained(model, *args, **kwargs)

    def __deepcopy__(self, memo: Any) -> _SaveWithWarning:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        plain = sys.modules["transformers.modeling_utils"].PreTrainedModel.save_pretrained
        imported = _UnpickledAs(pkgutil.resolve_name, "sys:modules")
        return getattr, (_UnpickledAs(dict.get, imported, __name__), "save_with_warning", plain)


class _UnpickledAs:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Any, *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


save_with_warning = _SaveWithWarning()
