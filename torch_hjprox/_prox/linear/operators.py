"""The linear maps that couple entries: copies, differences, matrices and users' functions."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import real_tensors, trial_input
from .bins import Bins


class Operator:
    """A linear map ``K`` on tensors of one shape."""

    shape: tuple[int, ...]
    device: torch.device

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``, differentiably. It may be a view of ``x``."""
        raise NotImplementedError

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``. It may be a view of ``u``."""
        raise NotImplementedError

    def add_adjoint_(self, u: Tensor, total: Tensor) -> Tensor:
        """Adds ``Kᵀ u`` to ``total``."""
        return total.add_(self.adjoint(u))

    @functools.cached_property
    def bound(self) -> float:
        """An upper bound on ``‖K‖²``. By default, power iteration's estimate with a margin."""
        x, size = trial_input(self.shape, self.device), 0.0
        for _ in range(30):
            x = self.adjoint(self(x / x.norm()))
            if (size := float(x.norm())) == 0:
                return 1.0
        return 1.1 * size


class Gather(Operator):
    """Copies entries out of the flattened tensor, some of them more than once."""

    def __init__(self, indices: Tensor, shape: tuple[int, ...]) -> None:
        self.entries = Bins(indices, math.prod(shape))
        self.indices, self.shape, self.device = self.entries.labels, shape, indices.device

    @functools.cached_property
    def counts(self) -> Tensor:
        """How many copies each entry has, which is the diagonal of ``KᵀK``."""
        return self.entries.sizes().view(self.shape)

    @functools.cached_property
    def bound(self) -> float:
        """``‖K‖²``."""
        return float(self.entries.sizes().max())

    def to(self, device: torch.device) -> Gather:
        """Returns the same map on another device. Its bound is read here, so no GPU must wait."""
        moved = Gather(self.indices.to(device).contiguous(), self.shape)
        with real_tensors():
            moved.bound = self.bound
        return moved

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        return self.entries.spread(x.flatten())

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``."""
        return self.entries.sum(u).view(self.shape)


@dataclass(frozen=True)
class Difference(Operator):
    """Differences of some order along one dimension, or along several, stacked in front.

    Stacked differences are padded with zeros at the far end, so that they line up.
    """

    shape: tuple[int, ...]
    device: torch.device
    dims: tuple[int, ...]
    order: int
    sign: int = 1

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        x = x if self.sign > 0 else -x
        if len(self.dims) == 1:
            return x.diff(self.order, self.dims[0])
        stacked = x.new_empty(len(self.dims), *self.shape)
        for i, dim in enumerate(self.dims):
            stacked[i].narrow(dim, -self.order, self.order).zero_()
            self._unpadded(stacked[i], dim).copy_(x.diff(self.order, dim))
        return stacked

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``."""
        return self.add_adjoint_(u, u.new_zeros(self.shape))

    def add_adjoint_(self, u: Tensor, total: Tensor) -> Tensor:
        """Adds ``Kᵀ u`` to ``total``."""
        for dim, part in self.parts(u):
            for shift, tap in enumerate(self.taps):
                total.narrow(dim, shift, part.shape[dim]).add_(part, alpha=tap)
        return total

    @property
    def taps(self) -> tuple[float, ...]:
        """The coefficients of an entry and of its next neighbours in one difference."""
        order = self.order
        return tuple(
            self.sign * (-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)
        )

    @functools.cached_property
    def bound(self) -> float:
        """An upper bound on ``‖K‖²``."""
        return len(self.dims) * 4.0**self.order

    def parts(self, u: Tensor) -> list[tuple[int, Tensor]]:
        """Splits an image: returns each dimension, with the differences along it."""
        parts = zip(self.dims, u if len(self.dims) > 1 else [u], strict=True)
        return [(dim, self._unpadded(part, dim)) for dim, part in parts]

    def _unpadded(self, part: Tensor, dim: int) -> Tensor:
        return part.narrow(dim, 0, self.shape[dim] - self.order)


class Diagonal(Operator):
    """Multiplies each entry by a factor of its own."""

    def __init__(self, factors: Tensor) -> None:
        self.factors, self.shape, self.device = factors, factors.shape, factors.device
        self.bound = float(factors.abs().max()) ** 2 or 1.0

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        return x * self.factors.to(x.dtype)

    adjoint = __call__  # type: ignore[assignment]


class Matrix(Operator):
    """A dense or sparse matrix, times the flattened tensor or, failing that, each column of it."""

    def __init__(self, matrix: Tensor, shape: tuple[int, ...], device: torch.device) -> None:
        self._matrix, self.shape, self.device = matrix, shape, device
        self._flat = matrix.shape[1] == math.prod(shape)
        self._forms: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        return self._with_transpose(x.dtype)[0] @ (x.flatten() if self._flat else x)

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``."""
        return (self._with_transpose(u.dtype)[1] @ u).view(self.shape)

    @torch.inference_mode(False)  # what is cached may meet autograd later
    def _with_transpose(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The matrix and its transpose, in the layout that multiplies fastest."""
        if dtype not in self._forms:
            matrix = self._matrix.to(self.device, dtype)
            transpose = matrix.t()
            if matrix.is_sparse:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                    matrix, transpose = matrix.to_sparse_csr(), transpose.to_sparse_csr()
            self._forms[dtype] = matrix, transpose
        return self._forms[dtype]


class LinearFunction(Operator):
    """A function that is known to be linear. Autograd supplies its adjoint."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], shape: tuple[int, ...], device: torch.device
    ) -> None:
        self._function, self.shape, self.device = function, shape, device

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        return self._function(x)

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``."""
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(self.shape, dtype=u.dtype, device=u.device, requires_grad=True)
            return torch.autograd.grad(self._function(x), x, u)[0]


@functools.lru_cache(maxsize=64)  # so that what is cached on the result lasts from step to step
def chain(outer: Operator, inner: Operator) -> Operator:
    """Returns the map ``outer(inner(x))``."""
    if isinstance(outer, Gather) and isinstance(inner, Gather):
        return Gather(inner.indices.flatten()[outer.indices], inner.shape)
    return _Chain(outer, inner)


class _Chain(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        self._outer, self._inner, self.shape, self.device = outer, inner, inner.shape, inner.device

    def __call__(self, x: Tensor) -> Tensor:
        """Returns ``K x``."""
        return self._outer(self._inner(x))

    def adjoint(self, u: Tensor) -> Tensor:
        """Returns ``Kᵀ u``."""
        return self._inner.adjoint(self._outer.adjoint(u))

    @functools.cached_property
    def bound(self) -> float:
        """An upper bound on ``‖K‖²``."""
        return self._outer.bound * self._inner.bound
