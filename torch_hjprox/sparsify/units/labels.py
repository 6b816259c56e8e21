"""Labels, which say where the slices of a model's parameters end up in its activations.

Each index along each dimension of each parameter has a number. A *label* is an array of those
numbers that broadcasts over a tensor: if a slice is cut out, so are the entries that have its
number. Numbers that can only go together are *tied*, and each class of tied numbers is a unit.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Label = NDArray[np.int64]

FIXED = 0
"""The number of entries that belong to no parameter, such as an input in a concatenation."""

_FREE = np.iinfo(np.int64).max


class Ties:
    """Which numbers go together, and which cannot go at all. It is a union-find on arrays."""

    def __init__(self, count: int) -> None:
        self._parent = np.arange(count)
        self._obstacle = np.full(count, _FREE)  # for each root, the earliest of its reasons
        self._reasons: list[str] = []

    def grow(self, count: int) -> Label:
        """Returns some new numbers."""
        numbers = np.arange(len(self._parent), len(self._parent) + count)
        self._parent = np.append(self._parent, numbers)
        self._obstacle = np.append(self._obstacle, np.full(count, _FREE))
        return numbers

    def roots(self, label: Label) -> Label:
        """Replaces each number by the lowest that it is tied to."""
        found = self._parent[label]
        while ((above := self._parent[found]) != found).any():
            self._parent[found] = self._parent[above]
            found = above
        return found

    def tie(self, first: Label, second: Label) -> None:
        """Ties the numbers that meet when two labels are broadcast together."""
        first, second = np.broadcast_arrays(self.roots(first), self.roots(second))
        while (apart := first != second).any():
            low, high = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
            np.minimum.at(self._parent, high, low)
            first, second = self.roots(low), self.roots(high)
            np.minimum.at(self._obstacle, second, self._obstacle[high])

    def tie_along(self, label: Label, dims: Iterable[int]) -> Label:
        """Ties the numbers along some dimensions, and returns the label without those."""
        first = first_along(label, dims)
        self.tie(label, first)
        return first

    def block(self, label: Label, reason: str) -> None:
        """Keeps some numbers, and all that are ever tied to them, from being cut."""
        np.minimum.at(self._obstacle, self.roots(label), len(self._reasons))
        self._reasons.append(reason)

    def is_blocked(self, label: Label) -> NDArray[np.bool_]:
        """Marks the numbers that cannot go."""
        return np.asarray(self._obstacle[self.roots(label)] != _FREE)

    def obstacle(self, label: Label) -> str | None:
        """Returns the earliest reason why one of the numbers cannot go."""
        earliest = self._obstacle[self.roots(label)].min()
        return None if earliest == _FREE else self._reasons[earliest]

    def narrowed(self, label: Label) -> Label:
        """Returns the label without the dimensions along which its numbers are all tied."""
        roots = self.roots(label)
        same = [d for d in dims_of(label) if (roots == first_along(roots, [d])).all()]
        return first_along(label, same)


def dims_of(label: Label) -> set[int]:
    """Returns the dimensions that a label runs along."""
    return {dim for dim, size in enumerate(label.shape) if size > 1}


def first_along(label: Label, dims: Iterable[int]) -> Label:
    """Returns the first slice along some dimensions, which keep a size of 1."""
    chosen = set(dims)
    return label[(*(slice(1 if d in chosen else None) for d in range(label.ndim)), ...)]


def placed(numbers: Label, dim: int, ndim: int) -> Label:
    """Returns a vector as a label along one dimension of a tensor."""
    return numbers.reshape([-1 if d == dim % ndim else 1 for d in range(ndim)])


def aligned(label: Label, ndim: int) -> Label:
    """Adds or drops leading dimensions of size 1, as broadcasting does."""
    return label.reshape(((1,) * ndim + label.shape)[label.ndim :])


def reshaped(label: Label, old: Sequence[int], new: Sequence[int]) -> Label:
    """Returns a tensor's label after a reshape. It expands only the dimensions that it has to."""
    expanded: list[int] = []
    result: list[int] = []
    i = j = 0
    while i < len(old) and j < len(new):  # take the shortest runs of sizes with equal products
        end_i, end_j = i + 1, j + 1
        while (have := math.prod(old[i:end_i])) != (want := math.prod(new[j:end_j])):
            end_i, end_j = end_i + (have < want), end_j + (have > want)
        is_constant = math.prod(label.shape[i:end_i]) == 1
        expanded += [1] * (end_i - i) if is_constant else old[i:end_i]
        result += [1] * (end_j - j) if is_constant else new[j:end_j]
        i, j = end_i, end_j
    full: Any = np.broadcast_to(label, (*expanded, *old[i:]))
    return np.array(full).reshape((*result, *new[j:]))
