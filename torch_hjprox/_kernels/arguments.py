"""The kinds of argument that a kernel takes beside tensors and floats, and their eager forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from .._core import check_storage


class Lookup:
    """A vector that a kernel indexes, as ``table[i]``. Other tensors are read entry by entry.

    Args:
        values: A tensor on the kernel's device, or an array. An array is taken to be constant, and
            is copied once to each device that needs it.
    """

    def __init__(self, values: Tensor | np.ndarray) -> None:
        self.values: Any = values.contiguous() if isinstance(values, Tensor) else values.copy()
        self._copies: dict[tuple[torch.device, bool], Tensor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values,)

    def __getitem__(self, index: Any) -> Tensor:
        raise TypeError("A Lookup can only be read by a kernel that was launched with it.")

    def on_device_of(self, like: Tensor) -> Tensor:
        """Returns the vector as a tensor on the device of ``like``."""
        if isinstance(self.values, Tensor):
            return self.values
        key = like.device, isinstance(like, FakeTensor)  # a fake copy must never serve a real run
        if key not in self._copies:
            self._copies[key] = torch.from_numpy(self.values).to(like.device)
        return self._copies[key]


class Counts(Lookup):
    """A `Lookup` of loop counts. The eager fallback gets a list, so that it waits for no device."""


class PerGroup(NamedTuple):
    """Marks a tensor as holding one number for each group, in a kernel over groups."""

    values: Tensor


class OwnNumber:
    """A float that differs between the members of a `Cohort`. Only a kernel can compute with it."""

    __slots__ = ("value",)

    def __init__(self, value: float) -> None:
        self.value = float(value)


class LazyTensor(NamedTuple):
    """The tensor ``kernel(*arguments)``, not stored. The kernel that receives it computes it."""

    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]


def value_of(tensor: Tensor | LazyTensor) -> Any:
    """Computes a `LazyTensor`. Any other tensor is returned as it is."""
    return tensor.kernel(*tensor.arguments) if isinstance(tensor, LazyTensor) else tensor


def for_eager(value: Any, like: Tensor) -> Any:
    """Converts an argument to what the eager fallback passes, on the device of ``like``."""
    if isinstance(value, Tensor):
        check_storage(value, "A tensor")
        return value
    if isinstance(value, Counts):
        return value.values.tolist()
    if isinstance(value, Lookup):
        return _EagerLookup(value.on_device_of(like))
    if isinstance(value, PerGroup):
        return value.values
    if isinstance(value, OwnNumber):
        return value.value
    if isinstance(value, tuple):
        return rebuild_tuple(type(value), [for_eager(part, like) for part in value])
    return value


class _EagerLookup:
    def __init__(self, values: Tensor) -> None:
        self._values = values

    def __getitem__(self, index: Tensor | int) -> Tensor:
        if isinstance(index, int) or index.ndim:
            return self._values[index]
        return self._values[index[None]][0]  # torch would read a 0-d index back from the device


def rebuild_tuple(kind: type, parts: list[Any]) -> Any:
    """Makes a tuple, or a named tuple of the type ``kind``."""
    return getattr(kind, "_make", tuple)(parts)


def as_tuple(results: Any) -> tuple[Any, ...]:
    """Returns a kernel's results as a tuple, even if there is only one."""
    return results if isinstance(results, tuple) else (results,)
