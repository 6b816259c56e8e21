"""Reads and checks the groups, group weights and dimensions that users pass."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import integer, real
from .._prox import Layout, lay_out_runs


class IndexGroups:
    """Lists of indices into a flattened tensor, kept as one vector and the lists' lengths."""

    def __init__(self, groups: Any) -> None:
        self.indices, self.sizes = _read(groups)
        if len(empty := (self.sizes == 0).nonzero()):
            raise ValueError(f"groups[{int(empty[0])}] is empty. Leave it out.")
        if len(negative := (self.indices < 0).nonzero()):
            raise ValueError(f"{self._describe(int(negative[0]))}. Indices count up from 0.")
        self.largest = int(self.indices.max())
        self.overlap = bool(_repeats_(self.indices.numpy().copy()).any())
        if self.overlap:
            self._check_distinct()

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        return f"<{len(self)} {'overlapping' if self.overlap else 'disjoint'} groups>"

    def lay_out(self, x: Tensor) -> Layout:
        """Returns the groups' layout on tensors of the shape of ``x``, on the CPU."""
        self._check_fits(x)
        return lay_out_runs(self.indices, self.sizes, x.shape)

    def _check_distinct(self) -> None:
        if (self.sizes == self.sizes[0]).all():  # the common case, in half the memory
            rows = np.sort(self.indices.numpy().reshape(len(self), -1))
            if not (rows[:, 1:] == rows[:, :-1]).any():
                return
        span = self.largest + 1
        keys = np.repeat(span * np.arange(len(self)), self.sizes.numpy())
        keys += self.indices.numpy()
        if (twice := _repeats_(keys)).any():
            group, index = divmod(int(keys[twice.argmax()]), span)
            raise ValueError(f"groups[{group}] holds index {index} twice. List it once.")

    def _describe(self, position: int) -> str:
        group = int((self.sizes.cumsum(0) <= position).sum())
        return f"groups[{group}] holds index {int(self.indices[position])}"

    def _check_fits(self, x: Tensor) -> None:
        if self.largest >= x.numel():
            raise ValueError(
                f"{self._describe(int(self.indices.argmax()))}, but the tensor has {x.numel()} "
                "entries. Indices count over the flattened tensor."
            )


def _read(groups: Any) -> tuple[Tensor, Tensor]:
    """Returns all the groups' indices, joined, and the size of each group."""
    advice = "groups must be a list of lists of integer indices, such as [[0, 1], [1, 2]]"
    try:
        if isinstance(groups, Tensor | np.ndarray) and groups.ndim == 2:
            flat = (groups.cpu().numpy() if isinstance(groups, Tensor) else groups).ravel()
            sizes = [groups.shape[1]] * len(groups)
        else:
            lists = [g.tolist() if hasattr(g, "tolist") else list(g) for g in groups]
            flat, sizes = np.array(list(itertools.chain(*lists))), [len(g) for g in lists]
    except (TypeError, ValueError) as error:
        raise TypeError(f"{advice}, but {error}.") from None
    if not sizes:
        raise ValueError(f"{advice}, but it is empty.")
    if flat.size and (flat.dtype.kind not in "iu" or flat.ndim != 1):
        raise TypeError(
            f"{advice}, but it holds {flat[0]!r}. For a mask, use mask.flatten().nonzero()[:, 0]."
        )
    is_narrow = not flat.size or max(-int(flat.min()), int(flat.max())) < 2**31
    indices = flat.astype(np.int32 if is_narrow else np.int64)
    return torch.from_numpy(indices), torch.tensor(sizes, device="cpu")


def _repeats_(values: np.ndarray) -> np.ndarray:
    """Sorts in place, since groups can outweigh the weights. Marks the values equal to the next."""
    values.sort()
    return values[:-1] == values[1:]


def read_group_weights(group_weights: Any) -> Tensor:
    """Returns a float64 vector of finite weights that are not negative."""
    weights = torch.as_tensor(group_weights, dtype=torch.float64, device="cpu").detach()
    weights = weights.flatten().clone()
    if len(bad := (~((weights >= 0) & (weights < math.inf))).nonzero()):
        raise ValueError(
            f"group_weights[{int(bad[0])}] is {float(weights[bad[0]]):g}, but must be finite and "
            "at least 0. A weight of 0 leaves a group unpenalised."
        )
    return weights


def read_numbers(name: str, values: Any, *, at_least: float | None = None) -> Tensor:
    """Returns a float64 vector of at least one finite number."""
    try:
        numbers = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a list of numbers, but got {values!r}.") from None
    if not numbers.ndim or not numbers.numel():
        raise ValueError(f"{name} must be a list of numbers, but got {values!r}. It comes first.")
    for extreme in numbers.aminmax():
        real(f"Each of {name}", extreme, at_least=at_least)
    return numbers.flatten().clone()


def read_dims(name: str, dims: int | Sequence[int]) -> tuple[int, ...]:
    """Returns one dimension or several as a tuple."""
    return tuple(integer(name, d) for d in (dims if isinstance(dims, Sequence) else [dims]))


def resolve_dims(name: str, dims: tuple[int, ...], x: Tensor) -> tuple[int, ...]:
    """Returns dimensions of ``x`` counted from the front."""
    for d in dims:
        if not -x.ndim <= d < x.ndim:
            raise ValueError(
                f"{name} holds {d}, but the tensor has shape {tuple(x.shape)}. Name one of its "
                "dimensions, or register the penalty only on the tensors that it suits."
            )
    resolved = tuple(d % x.ndim for d in dims)
    if len(set(resolved)) < len(dims):
        raise ValueError(f"{name} is {dims}, which names a dimension twice. Name each once.")
    return resolved
