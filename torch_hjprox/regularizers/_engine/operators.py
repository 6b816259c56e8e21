"""The linear maps that couple entries: copies, differences, matrices and users' functions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


class Operator:
    """A linear map ``K`` on tensors of one shape."""

    shape: tuple[int, ...]
    device: torch.device

    def __call__(self, x: Tensor) -> Tensor:
        """``K x``, differentiably. It may be a view of ``x``."""
        raise NotImplementedError

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``. It may be a view of ``u``."""
        raise NotImplementedError

    @functools.cached_property
    def bound(self) -> float:
        """``‖K‖²``, or a little more. Power iteration finds it unless a subclass knows better."""
        x, size = trial_input(self.shape, self.device), 0.0
        for _ in range(30):
            x = self.adjoint(self(x / x.norm()))
            if (size := float(x.norm())) == 0:
                return 1.0
        return 1.1 * size


def trial_input(shape: tuple[int, ...], device: torch.device, seed: int = 0) -> Tensor:
    """A fixed random tensor, in the most precise dtype that the device has."""
    x = torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return to_device(x, device)


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """Moves a tensor, and gives it the most precise dtype that the device has."""
    return x.to(device, torch.float32 if device.type == "mps" else torch.float64)


class Gather(Operator):
    """Copies entries out of the flattened tensor, some of them more than once."""

    def __init__(self, indices: Tensor, shape: tuple[int, ...]) -> None:
        self.indices, self.shape, self.device = indices, shape, indices.device

    def __call__(self, x: Tensor) -> Tensor:
        """``K x``."""
        return x.flatten().index_select(0, self.indices.flatten()).view(self.indices.shape)

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``."""
        total = u.new_zeros(math.prod(self.shape))
        return total.index_add_(0, self.indices.flatten(), u.flatten()).view(self.shape)

    @functools.cached_property
    def copies(self) -> Tensor:
        """How often each entry is copied, which is the diagonal ``KᵀK``."""
        return self.adjoint(torch.ones_like(self.indices, dtype=torch.float32))

    @functools.cached_property
    def bound(self) -> float:
        """``‖K‖²``."""
        return float(self.copies.max())


@dataclass(frozen=True)
class Difference(Operator):
    """Differences of some order along one dimension, or along several, stacked in front.

    Stacked differences are padded with zeros at the far end, so that they line up.
    """

    shape: tuple[int, ...]
    device: torch.device
    dims: tuple[int, ...]
    order: int

    def __call__(self, x: Tensor) -> Tensor:
        """``K x``."""
        if len(self.dims) == 1:
            return x.diff(self.order, self.dims[0])
        stacked = x.new_zeros(len(self.dims), *self.shape)
        for i, dim in enumerate(self.dims):
            self._unpadded(stacked[i], dim).copy_(x.diff(self.order, dim))
        return stacked

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``."""
        total = u.new_zeros(self.shape)
        for dim, part in zip(self.dims, u if len(self.dims) > 1 else [u], strict=True):
            part = self._unpadded(part, dim)
            for shift in range(self.order + 1):
                factor = (-1) ** (self.order - shift) * math.comb(self.order, shift)
                total.narrow(dim, shift, part.shape[dim]).add_(part, alpha=factor)
        return total

    @functools.cached_property
    def bound(self) -> float:
        """``‖K‖²``, or a little more."""
        return len(self.dims) * 4.0**self.order

    def _unpadded(self, part: Tensor, dim: int) -> Tensor:
        return part.narrow(dim, 0, self.shape[dim] - self.order)


class LinearFunction(Operator):
    """A function that is known to be linear. Autograd supplies its adjoint."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], shape: tuple[int, ...], device: torch.device
    ) -> None:
        self._function, self.shape, self.device = function, shape, device

    def __call__(self, x: Tensor) -> Tensor:
        """``K x``."""
        return self._function(x)

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``."""
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(self.shape, dtype=u.dtype, device=u.device, requires_grad=True)
            return torch.autograd.grad(self._function(x), x, u)[0]


class Chain(Operator):
    """One map after another."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self._outer, self._inner, self.shape, self.device = outer, inner, inner.shape, inner.device

    def __call__(self, x: Tensor) -> Tensor:
        """``K x``."""
        return self._outer(self._inner(x))

    def adjoint(self, u: Tensor) -> Tensor:
        """``Kᵀ u``."""
        return self._inner.adjoint(self._outer.adjoint(u))

    @functools.cached_property
    def bound(self) -> float:
        """``‖K‖²``, or more."""
        return self._outer.bound * self._inner.bound
