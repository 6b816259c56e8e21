"""Updates the sizes that a custom module stores, such as ``num_heads``, once its tensors are cut.

This goes by the names that people give such attributes, and by their values. It is a guess, which
is why every cut is tried on the examples.
"""

from __future__ import annotations

import copy
import inspect
import re
from fractions import Fraction
from typing import Any

import torch
from torch import nn

from ..layers import HEAD_SIZE

Shapes = dict[str, tuple[torch.Size, torch.Size]]
"""For each tensor in a module, by its name there, its old shape and its new one."""

_HEAD_COUNT = re.compile(r"heads?(_num|_count)?$|^n_?h$")
_QUERIES_PER_KEY = re.compile(r"(key_value|kv)_groups$|^n_rep$|per_kv$")
_WIDTH = re.compile(r"dim|size|width|chan|feat|hid|emb|inner|planes|units|^d_")
_NOT_A_WIDTH = re.compile(
    r"kernel|patch|window|shift|stride|pad|block|batch|chunk|im(g|age)|max|seq|vocab|grid|pool"
)
_QUERY_LAYER = re.compile(r"(?<!se)q|att|in_proj")


def update_attributes(module: nn.Module, shapes: Shapes) -> None:
    """Updates the head counts and the widths of a module that is not one of torch's own."""
    if type(module).__module__.startswith("torch.") or isinstance(module, nn.MultiheadAttention):
        return
    sizes = {
        name: list(zip(*pair, strict=True)) for name, pair in shapes.items() if len(pair[0]) > 0
    }
    inner = tuple(f"{name}." for name, child in module.named_modules() if name and _attends(child))
    own = [pair for name, pairs in sizes.items() if not name.startswith(inner) for pair in pairs]
    changes = {(old, new) for old, new in own if old != new}
    unchanged = {old for pairs in sizes.values() for old, new in pairs if old == new}
    of_heads = set() if inner else _update_heads(module, sizes)
    own_layer_sizes = _sizes_of_a_standard_layer(module)
    for name, value in _integers(module).items():
        is_width = _WIDTH.search(name) and not (_NOT_A_WIDTH.search(name) or HEAD_SIZE.search(name))
        if not is_width or name in own_layer_sizes or _HEAD_COUNT.search(name):
            continue
        candidates = {new for old, new in of_heads or changes if old == value}
        if "hid" in name and (states := _hidden_sizes(module, value, shapes)):
            candidates = states
        elif value in unchanged and not of_heads:  # it could mean either
            continue
        if len(candidates) == 1:
            setattr(module, name, candidates.pop())
    _update_splits(module, shapes)


def _update_splits(module: nn.Module, shapes: Shapes) -> None:
    """Updates a list that has the input width of each child, by which the input is split."""
    branches = [
        (name, child) for name, child in module.named_children() if f"{name}.weight" in shapes
    ]
    widths = [getattr(c, "in_channels", getattr(c, "in_features", None)) for _, c in branches]
    for name, value in vars(module).items():
        is_a_list = type(value) in (list, tuple) and len(value) == len(widths) > 1
        if "split" in name and is_a_list and None not in widths:
            vars(module)[name] = type(value)(widths)


def _update_heads(module: Any, sizes: dict[str, list[tuple[int, int]]]) -> set[tuple[int, int]]:
    """Updates the head counts. If the module is an attention layer, returns its changed widths."""
    counts = _head_counts(module)
    config = getattr(module, "config", None)
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    used = set(code.co_names if code else ()) - counts.keys()
    configured = {name: n for name, n in _head_counts(config).items() if name in used}
    head_size = next((n for name, n in _integers(module).items() if HEAD_SIZE.search(name)), None)
    if not (counts or configured or head_size):
        return set()

    # A module may hold a feed-forward layer too, so go by the queries, if a name shows them.
    queries = [name for name in sizes if _QUERY_LAYER.search(name.lower())] or list(sizes)
    first = [pair for name in queries for pair in sizes[name] if pair[0] != pair[1]]
    others = [pair for pairs in sizes.values() for pair in pairs if pair[0] != pair[1]]
    if not first:
        return set()
    heads = max([*counts.values(), *configured.values()], default=None)
    for old, new in (*sorted(first, key=lambda pair: pair[1] / pair[0]), *others):
        ratio = Fraction(new, old)
        if ((heads or Fraction(old, head_size or 1)) * ratio).denominator == 1:
            break
    else:
        return set()

    if configured:
        module.config = config = copy.copy(config)  # the other layers share the old one
    for owner, found in ((module, counts), (config, configured)):
        for name, count in found.items():
            if (count * ratio).denominator == 1:  # a single key and value head stays
                setattr(owner, name, int(count * ratio))
    for name, count in _integers(module).items():
        if _QUERIES_PER_KEY.search(name) and count == (heads or Fraction(old, head_size or 1)):
            setattr(module, name, int(count * ratio))
    return {(old, new) for old, new in others if Fraction(new, old) == ratio and old != heads}


def _attends(module: nn.Module) -> bool:
    """Whether a module has weights, and knows of heads."""
    names = _integers(module)
    knows = _head_counts(module) or any(map(HEAD_SIZE.search, names))
    return bool(knows) and any(param.ndim > 1 for param in module.parameters())


def _head_counts(owner: object) -> dict[str, int]:
    found = _integers(owner)
    return {
        name: value
        for name, value in found.items()
        if (_HEAD_COUNT.search(name) and not HEAD_SIZE.search(name))
        or (name == "h" and "d_k" in found)  # as in the Annotated Transformer
    }


def _hidden_sizes(module: nn.Module, value: int, shapes: Shapes) -> set[int]:
    """Returns the new widths of the recurrent layers that were as wide as ``value``."""
    found = set()
    for prefix, layer in module.named_modules():
        if prefix and isinstance(layer, nn.RNNBase | nn.RNNCellBase):
            for name in shapes.keys() & {f"{prefix}.weight_hh", f"{prefix}.weight_hh_l0"}:
                (old_rows, _), (rows, _) = shapes[name]
                if layer.hidden_size * old_rows == value * rows:
                    found.add(layer.hidden_size)
    return found


def _sizes_of_a_standard_layer(module: nn.Module) -> set[str]:
    """Returns the attributes that a subclass of one of torch's layers has had updated already."""
    return {name for cls in type(module).__mro__ for name in getattr(cls, "__constants__", ())}


def _integers(owner: object) -> dict[str, int]:
    attributes = getattr(owner, "__dict__", {})
    return {name: value for name, value in attributes.items() if type(value) is int and value > 0}
