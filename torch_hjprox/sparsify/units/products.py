"""How labels pass through the operations that have weights.

Each rule returns, for each product that `multiply_adds` counts, the labels that its size follows.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..costs import PRODUCTS_PLUS_BIAS, matrices_of
from ..tape import Step
from .flow import Flow, Origin
from .labels import Label, aligned, dims_of, placed


def matrix_product(flow: Flow, step: Step) -> list[list[Label]]:
    """Follows a product of vectors, matrices or batches of them, with or without a bias."""
    (left, right), y = matrices_of(step), step.results[0]
    # Both are seen as (batch, rows, summed, columns).
    lefts = [label[..., None] for label in flow.of(left, 3)]
    rights = [label[:, None] for label in flow.of(right, 3)]
    if right.ndim == 1:
        rights = [label.swapaxes(2, 3) for label in rights]
    if flow.origin(right) == Origin.WEIGHT:
        summed, sides = _with_a_weight(flow, left, -1, lefts, rights)
    elif flow.origin(left) == Origin.WEIGHT:
        summed, sides = _with_a_weight(flow, right, max(-2, -right.ndim), rights, lefts)
    else:
        summed, sides = [], [_between_activations(flow, side) for side in (lefts, rights)]
    labels = flow.meet([label for label in side if 2 not in dims_of(label)] for side in sides)
    if y.ndim < 3:  # the batch is summed over, or is that of the experts, which stay
        labels = [label for label in flow.mix(labels, [0]) if 0 not in dims_of(label)]
    labels = [label[:, :, 0, 0] if right.ndim == 1 else label[:, :, 0] for label in labels]
    labels = [aligned(label, y.ndim) for label in labels]
    if step.name in PRODUCTS_PLUS_BIAS:
        bias = step.args[0]
        labels = flow.meet([labels, flow.of(bias, y.ndim)])
        labels = (
            [flow.fit(label, bias) for label in labels] if step.kwargs.get("beta", 1) else labels
        )
    for label in (*labels, *summed):
        flow.aligned[label] |= "grouped_mm" in step.name
    flow.add(y, *labels)
    return [[*labels, *summed]]


def _with_a_weight(
    flow: Flow, x: Tensor, dim: int, of_x: list[Label], of_weight: list[Label]
) -> tuple[list[Label], list[list[Label]]]:
    """Returns the label that is summed over, if there is one, and the labels of both factors."""
    of_x, of_weight = (
        [label if dims_of(label) == {2} else flow.ties.tie_along(label, [2]) for label in side]
        for side in (of_x, of_weight)
    )
    inputs, slices = (
        next((label.ravel() for label in side if dims_of(label) == {2}), None)
        for side in (of_x, of_weight)
    )
    for label in of_weight:
        flow.made[label] |= bool(dims_of(label) & {1, 3})
    return _read(flow, x, dim, inputs, slices), [of_x, of_weight]


def _between_activations(flow: Flow, labels: list[Label]) -> list[Label]:
    """Keeps each head whole, since attention scales its scores by the size of a head."""
    for label in labels:
        flow.heads[label] |= 0 in dims_of(label)
    whole = [flow.ties.tie_along(x, [1, 2, 3]) if 0 in dims_of(x) else x for x in labels]
    return flow.mix(whole, [2])


def _read(
    flow: Flow, x: Tensor, dim: int, inputs: Label | None, slices: Label | None
) -> list[Label]:
    """Ties the channels along a dimension of ``x`` to the slices of a weight that reads them."""
    if slices is None:
        flow.block([] if inputs is None else [inputs])
        return []
    flow.read[slices] = True
    if inputs is None:
        flow.fit(placed(slices, dim, x.ndim), x)
    else:
        flow.ties.tie(inputs, slices)
    return [slices]


def _axes(flow: Flow, weight: Tensor) -> tuple[Label | None, Label | None]:
    """Returns the numbers along the first two dimensions of a weight. The others stay whole."""
    labels = flow.mix(flow.of(weight), range(2, weight.ndim))
    flow.block(label for label in labels if len(dims_of(label)) > 1)
    first, second = (next((x.ravel() for x in labels if dims_of(x) == {d}), None) for d in (0, 1))
    return first, second


def convolution(flow: Flow, step: Step) -> list[list[Label]]:
    """Follows a convolution. One that has groups can only lose whole groups."""
    (x, weight, bias), y = step.args[:3], step.results[0]
    groups, inputs = step.arguments()["groups"], flow.channels(x, 1)
    first, second = _axes(flow, weight)
    summed: list[Label] = []
    if groups > 1:
        flow.block([] if second is None else [second])
        outputs = _in_groups(flow, x, groups, [inputs, first], y.shape[1])
    else:
        outputs, slices = (second, first) if step.arguments()["transposed"] else (first, second)
        summed = _read(flow, x, 1, inputs, slices)
        if outputs is not None:
            flow.made[outputs] = flow.origin(weight) == Origin.WEIGHT
    return [[*_per_channel(flow, y, [outputs, flow.channels(bias, 0)]), *summed]]


def batch_norm(flow: Flow, step: Step) -> None:
    """Follows batch and instance norms, whose other operands have an entry for each channel."""
    x, *vectors = step.operands
    numbers = [flow.channels(x, 1), *(flow.channels(vector, 0) for vector in vectors)]
    for label in _per_channel(flow, step.results[0], numbers):
        flow.fit(label, x)


def group_norm(flow: Flow, step: Step) -> None:
    """Follows a group norm. Cutting a part of a group would change its mean and variance."""
    x, *vectors = step.operands
    numbers = [flow.channels(x, 1), *(flow.channels(vector, 0) for vector in vectors)]
    if (groups := step.arguments()["group"]) == 1:
        flow.block(vector for vector in numbers if vector is not None)
    else:
        _in_groups(flow, x, groups, numbers, x.shape[1])
    _per_channel(flow, step.results[0], numbers)


def _in_groups(
    flow: Flow, x: Tensor, groups: int, vectors: list[Label | None], width: int
) -> Label | None:
    """Ties all the numbers of each group, and returns them for a result of some width."""
    known = [vector.reshape(groups, -1) for vector in vectors if vector is not None]
    for vector in known:
        flow.ties.tie(vector, known[0][:, :1])
    if not known:
        return None
    flow.fit(placed(known[0][:, 0].repeat(x.shape[1] // groups), 1, x.ndim), x)
    return known[0][:, 0].repeat(width // groups)


def _per_channel(flow: Flow, y: Tensor, vectors: list[Label | None]) -> list[Label]:
    labels = flow.meet([placed(vector, 1, y.ndim)] for vector in vectors if vector is not None)
    flow.add(y, *labels)
    return labels


def embedding(flow: Flow, step: Step) -> None:
    """Follows a lookup in a table, whose columns are the channels that it makes."""
    (rows, columns), y = _axes(flow, step.args[0]), step.results[0]
    flow.block([] if rows is None else [rows], "its rows are looked up by number")
    if columns is not None:
        flow.made[columns] |= flow.origin(step.args[0]) == Origin.WEIGHT
        flow.add(y, placed(columns, -1, y.ndim))


def recurrence(flow: Flow, step: Step) -> list[list[Label]]:
    """Follows an RNN, LSTM or GRU. It has one width, so a unit spans its layers and directions."""
    x, states, weights = step.args
    states = list(states) if isinstance(states, list | tuple) else [states]
    matrices = [_axes(flow, w) for w in weights if w.ndim == 2]
    per_layer = len(matrices) // len(states[0])  # input, hidden, and perhaps a projection
    directions = step.results[0].shape[-1] // states[0].shape[-1]
    gates, cells = matrices[0][0], states[-1].shape[-1]
    if gates is None or (outputs := matrices[1][1]) is None:
        flow.block(label for operand in step.operands for label in flow.of(operand))
        return []
    hidden, inputs = gates[:cells], flow.channels(x, -1)
    for i, (rows, columns) in enumerate(matrices):
        layer, role = divmod(i, per_layer)
        made = outputs if role == 2 else hidden
        read = [np.tile(outputs, directions), outputs, hidden][role]
        _read(flow, x, -1, inputs if role == 0 and layer < directions else read, columns)
        if rows is not None:
            flow.made[rows] = True
            flow.ties.tie(rows.reshape(-1, len(made)), made)
    for bias in (flow.channels(w, 0) for w in weights if w.ndim == 1):
        flow.ties.tie(gates, gates if bias is None else bias)
    if per_layer == 2:
        flow.ties.tie(hidden, outputs)
    y, *last_states = step.results
    flow.add(y, placed(np.tile(outputs, directions), -1, y.ndim))
    for first, last, numbers in zip(states, last_states, (outputs, hidden), strict=False):
        (label,) = flow.meet([[placed(numbers, -1, 3)], flow.of(first)])[:1]
        flow.add(last, flow.fit(label, first))
    return [[axis for axis in axes if axis is not None] for axes in matrices]
