"""Makes exactly equal the neighbours whose first difference has a prox of zero."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..._core import trial_input
from ..linear.bins import Bins
from ..linear.operators import Diagonal, Difference, Gather, Operator

_DIFFERENCES: WeakKeyDictionary[Operator, tuple[Tensor, Tensor]] = WeakKeyDictionary()


def average_flat_regions(
    y: Tensor, images: Iterable[tuple[Operator | None, Tensor]]
) -> Tensor | None:
    """Averages ``y`` over each flat region, or returns None if no image is of first differences."""
    index = torch.arange(y.numel(), device=y.device).view(y.shape)
    edges = [each for operator, image in images for each in _flat_edges(operator, image, index)]
    if not edges:
        return None
    roots = _components(torch.cat(edges, 1), index.flatten())
    regions, at_root = Bins(roots.view(y.shape), y.numel()), y.flatten()[roots].view(y.shape)
    # Averaging offsets keeps a region that is flat already, as on a bound, exactly where it is.
    return at_root + regions.spread(regions.sum(y - at_root) / regions.sizes())


def _flat_edges(operator: Operator | None, image: Tensor, index: Tensor) -> Iterator[Tensor]:
    """Yields, as columns, the pairs of entries whose difference is zero in an operator's image."""
    if isinstance(operator, Difference):
        for dim, part in operator.parts(image) if operator.order == 1 else ():
            ends = (index.narrow(dim, end, index.shape[dim] - 1) for end in (0, 1))
            yield torch.stack([end[part == 0] for end in ends])
    elif not isinstance(operator, Gather | Diagonal | None) and image.dtype == torch.float64:
        if operator not in _DIFFERENCES:
            _DIFFERENCES[operator] = _find_differences(operator, index)
        rows, pairs = _DIFFERENCES[operator]
        if len(rows):
            yield pairs[:, image.flatten()[rows] == 0]


def _find_differences(operator: Operator, index: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the rows of any operator that are ``c·(x[i] − x[j])``, and their ``i`` and ``j``.

    Such a row takes the indices to ``c·(i − j)``, and their squares to ``c·(i − j)·(i + j)``. It
    takes one binary digit of the indices to 0 or ``±c``. A random input then confirms each row.
    """

    def apply(x: Tensor) -> Tensor:
        return operator(x.double()).flatten()

    last = index.numel() - 1
    factor = apply(index & 1).abs()
    for digit in range(1, last.bit_length()):
        factor = factor.maximum(apply(index >> digit & 1).abs())
    gap, squares = apply(index), apply(index**2)
    pairs = torch.stack([squares / gap + gap / factor, squares / gap - gap / factor]) / 2
    pairs = pairs.nan_to_num().clamp(0, last).round().long()
    x = trial_input(operator.shape, index.device).double()
    expected = factor * (x.flatten()[pairs[0]] - x.flatten()[pairs[1]])
    rows = ((apply(x) - expected).abs() < 1e-9 * factor).nonzero()[:, 0]
    return rows, pairs[:, rows]


def _components(edges: Tensor, roots: Tensor) -> Tensor:
    """Each node's lowest connected node: hook roots together, shorten the paths, and repeat."""
    while edges.numel():
        roots = roots.scatter_reduce(0, edges.amax(0), edges.amin(0), "amin")
        while not torch.equal(shorter := roots[roots], roots):
            roots = shorter
        edges = roots[edges]
        edges = edges[:, edges[0] != edges[1]]
    return roots
