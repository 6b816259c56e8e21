"""How labels pass through the operations that have no weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..tape import Step
from .flow import Flow, Origin
from .labels import FIXED, Label, aligned, dims_of, first_along, placed, reshaped


def any_other(flow: Flow, step: Step) -> None:
    """Takes an operation to act entry by entry, but for the dimensions that it names or resizes.

    That covers arithmetic, reductions, softmax, layer norms, pooling, padding and most operations
    of other libraries. Where it is wrong, the trial cut fails.
    """
    is_pointwise = torch.Tag.pointwise in step.op.tags
    operands = [
        x for x in step.operands if is_pointwise or x.is_floating_point() or flow.of(x)
    ]  # fmt: skip
    ndim = max((x.ndim for x in operands), default=0)
    named, result = _named_dims(step, ndim), step.results[0]
    dropped = sorted(named) if result.ndim == ndim - len(named) else []
    shape = list(result.shape)
    for dim in dropped:
        shape.insert(dim, 1)
    ndim = max(ndim, len(shape))
    shape = [1] * (ndim - len(shape)) + shape
    sides = []
    for x in operands:
        resized = {d for d in range(ndim - x.ndim, ndim) if x.shape[d - ndim] not in (1, shape[d])}
        mixed = flow.mix(flow.of(x, ndim), named | resized)
        sides.append([label for label in mixed if not dims_of(label) & resized])
    labels = [
        aligned(label.squeeze(tuple(dropped)), result.ndim)
        for label in _combine(flow, operands, sides)
    ]
    for y in step.results:
        if y.shape == result.shape:
            flow.add(y, *labels)


def _named_dims(step: Step, ndim: int) -> set[int]:
    arguments = step.arguments()
    if "normalized_shape" in arguments:
        return set(range(ndim - len(arguments["normalized_shape"]), ndim))
    if not ndim or not (keys := arguments.keys() & {"dim", "dims"}):
        return set()
    dims = [dim for dim in tree_leaves(arguments[keys.pop()]) if dim is not None]
    return {dim % ndim for dim in dims} or set(range(ndim))


def _combine(flow: Flow, operands: Sequence[Tensor], sides: list[list[Label]]) -> list[Label]:
    labels = flow.meet(sides)
    for x in operands if len(operands) > 1 else ():
        labels = [flow.fit(label, x) for label in labels]
    return labels


def reshape(flow: Flow, step: Step) -> None:
    """Follows ``view``. If it merges two labelled dimensions, only the outer one can be cut."""
    x, y = step.args[0], step.results[0]
    if x.numel() != y.numel():  # a view as another dtype
        return any_other(flow, step)
    outer_first = sorted(flow.of(x), key=lambda label: min(dims_of(label)))
    flow.add(y, *(reshaped(label, x.shape, y.shape) for label in outer_first))


def rearrange(flow: Flow, step: Step) -> None:
    """Follows an operation that only moves entries, by running it on the labels."""
    x = step.args[0]
    moved: list[list[Label]] = [[] for _ in step.results]
    for label in flow.of(x):
        results = step.op(torch.from_numpy(label).expand(x.shape), *step.args[1:], **step.kwargs)
        parts = [_compact(y) for y in tree_leaves(results)]
        if step.name.endswith("split") and len({y.shape for y in step.results}) == 1:
            for part in parts[1:]:  # equal parts have to stay equal
                flow.ties.tie(part, parts[0])
        for labels, part in zip(moved, parts, strict=True):
            if part.size > 1:
                labels.append(part)
            elif part.size:
                flow.block([label], f"{flow.culprit()} picks its channels by number")
    for y, labels in zip(step.results, moved, strict=True):
        flow.add(y, *labels)


def _compact(label: Tensor) -> Label:
    return first_along(label.numpy(), [d for d in range(label.ndim) if not label.stride(d)]).copy()


def concatenate(flow: Flow, step: Step) -> None:
    """Follows ``cat``, which joins the labels along its dimension and ties the others."""
    parts, y = [x for x in step.args[0] if x.numel()], step.results[0]
    dim = step.arguments()["dim"] % y.ndim
    for x in parts if flow.origin(y) != Origin.CONSTANT else ():
        if not flow.of(x):
            flow.label_if_blank(x, dim)
    sides = [flow.of(x) for x in parts]
    joined = [dims_of(label) for side in sides for label in side if dim in dims_of(label)]
    span, pieces = set[int]().union(*joined), []
    insides = [[label for label in side if dims_of(label) & span] for side in sides]
    # If each head has a part that all of them share, as in latent attention, it follows the head.
    per_head = [x for inside in insides for x in inside if dims_of(x) & span - {dim}]
    for x, inside in zip(parts, insides, strict=True):
        label = inside[0] if inside else np.array(FIXED)
        if per_head and dims_of(label) <= {dim}:
            label = first_along(per_head[0], [dim])
        flow.block(other for other in inside if other is not label)
        pieces.append(
            np.broadcast_to(label, [n if d in span else 1 for d, n in enumerate(x.shape)])
        )
    others = [[label for label in side if not dims_of(label) & span] for side in sides]
    flow.add(y, *_combine(flow, parts, others), *([np.concatenate(pieces, dim)] if span else []))


def stack(flow: Flow, step: Step) -> None:
    """Follows ``stack``, whose parts have to keep one shape."""
    parts, dim = step.args[0], step.arguments()["dim"]
    labels = _combine(flow, parts, [flow.of(x) for x in parts])
    flow.add(step.results[0], *(np.expand_dims(label, dim) for label in labels))


def glu(flow: Flow, step: Step) -> None:
    """Follows ``glu``, which multiplies one half of a dimension by the other."""
    dim = step.arguments()["dim"]
    for label in flow.of(step.args[0]):
        halves = np.split(label, 2, dim) if label.shape[dim] > 1 else [label, label]
        flow.ties.tie(*halves)
        flow.add(step.results[0], halves[0])


def index(flow: Flow, step: Step) -> None:
    """Follows indexing by tensors, which replaces some dimensions by those of the indices."""
    (x, indices), y = step.args[:2], step.results[0]
    dims: list[int] = []
    dim = 0
    for entry in indices:
        count = entry.ndim if entry is not None and entry.dtype == torch.bool else 1
        dims += [] if entry is None else range(dim, dim + count)
        dim += count
    start = dims[0] if dims[-1] - dims[0] < len(dims) else 0
    new = tuple(range(start, start + y.ndim - x.ndim + len(dims)))
    for label in flow.mix(flow.of(x), dims, f"{flow.culprit()} picks its channels by number"):
        if not dims_of(label) & set(dims):
            flow.add(y, np.expand_dims(label.squeeze(tuple(dims)), new))


def write_through(flow: Flow, view: Tensor, base: Tensor) -> None:
    """Passes labels from a view that was written to, as in ``y[i] = x``, to the whole tensor."""
    layouts = list(zip(base.shape, base.stride(), strict=True))
    for label in flow.of(view):
        whole = [d for d in sorted(dims_of(label)) if (view.shape[d], view.stride(d)) in layouts]
        if len(whole) == 1:  # a head may be written in parts
            numbers = flow.ties.tie_along(label, dims_of(label) - set(whole)).ravel()
            dim, known = layouts.index((len(numbers), view.stride(whole[0]))), flow.of(base)
            flow.add(base, *flow.meet([known, [placed(numbers, dim, base.ndim)]])[len(known) :])
