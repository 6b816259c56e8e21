"""Solves ``(M + Σ ρ_j K_jᵀK_j) y = b``, the linear step of the coupled prox.

``M`` is a diagonal metric, usually all 1. Overlapping groups make this system diagonal, and
differences make it diagonal in a basis along each axis. Any other system is factorised if it is
small, and left to conjugate gradients if not.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core import dot
from .operators import Difference, Gather, Operator

_SMALL_SYSTEM = 1024
_SHORT_AXIS, _LONGEST_DENSE_AXIS = 256, 2048
_MOST_CG_STEPS = 30


class NormalEquations:
    """The system for some operators, where None stands for the identity."""

    def __init__(
        self, operators: Sequence[Operator | None], like: Tensor, metric: Tensor | float
    ) -> None:
        self._operators, self._like, self._metric = operators, like, metric
        orders: dict[int, set[int]] = {}
        for operator in operators:
            if isinstance(operator, Difference):
                for dim in operator.dims:
                    orders.setdefault(dim, set()).add(operator.order)
        # Where orders mix along an axis, its basis depends on the ρ, so `factorise` finds it.
        self._mixed = [d for d, o in orders.items() if len(o) > 1 and like.shape[d] <= _SHORT_AXIS]
        self._axes = {
            dim: _axis(like.shape[dim], min(o) if len(o) == 1 else 1, like.dtype, like.device)
            for dim, o in orders.items()
        }
        known = Difference if orders else Gather
        self._exact = all(o is None or isinstance(o, known) for o in operators) and all(
            dim in self._mixed or orders[dim] == {axis.order} for dim, axis in self._axes.items()
        )
        self._exact &= not (orders and isinstance(metric, Tensor))
        small = not self._exact and like.numel() <= _SMALL_SYSTEM
        self._grams = [self._dense_gram(operator) for operator in operators] if small else None

    def factorise(self, rhos: Sequence[float]) -> None:
        """Sets the ``ρ_j``."""
        self._rhos = rhos
        if self._grams is not None:
            matrix = sum(rho * gram for rho, gram in zip(rhos, self._grams, strict=True))
            assert isinstance(matrix, Tensor)
            matrix.diagonal().add_(
                self._metric.flatten() if isinstance(self._metric, Tensor) else 1
            )
            self._cholesky = torch.linalg.cholesky_ex(matrix)[0]  # a run that is NaN stays so
            return
        metric = self._metric
        self._diagonal = metric.median() if self._axes and isinstance(metric, Tensor) else metric
        for rho, operator in zip(rhos, self._operators, strict=True):
            self._diagonal = self._diagonal + rho * self._in_basis(operator)
        for dim in self._mixed:
            strengths = [
                (operator.order, rho)
                for rho, operator in zip(rhos, self._operators, strict=True)
                if isinstance(operator, Difference) and dim in operator.dims
            ]
            like = self._like
            axis = self._axes[dim] = _DenseAxis(like.shape[dim], strengths, like.dtype, like.device)
            self._diagonal = self._diagonal + self._along(dim, axis.eigenvalues(axis.order))

    def solve(self, b: Tensor, guess: Tensor) -> Tensor:
        """The solution, or at least something much closer to it than ``guess``."""
        if self._grams is not None:
            return torch.cholesky_solve(b.reshape(-1, 1), self._cholesky).view(b.shape)
        return self._precondition(b) if self._exact else self._conjugate_gradients(b, guess)

    def _in_basis(self, operator: Operator | None) -> Tensor | float:
        """The diagonal of ``KᵀK`` in the axes' basis, or a stand-in for it."""
        if isinstance(operator, Difference):
            return sum(
                self._along(dim, self._axes[dim].eigenvalues(operator.order))
                for dim in operator.dims
                if dim not in self._mixed
            )
        if isinstance(operator, Gather):
            counts = operator.counts.to(self._like)
            return counts.mean() if self._axes else counts
        return 1.0 if operator is None else operator.bound / 10

    def _along(self, dim: int, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * (self._like.ndim - dim - 1))

    def _precondition(self, b: Tensor) -> Tensor:
        for dim, axis in self._axes.items():
            b = axis.analyse(b, dim)
        b = b / self._diagonal
        for dim, axis in reversed(self._axes.items()):
            b = axis.synthesise(b, dim)
        return b.contiguous()

    def _multiply(self, y: Tensor) -> Tensor:
        total = y * self._metric
        for rho, operator in zip(self._rhos, self._operators, strict=True):
            total.add_(y if operator is None else operator.adjoint(operator(y)), alpha=rho)
        return total

    def _conjugate_gradients(self, b: Tensor, guess: Tensor) -> Tensor:
        y, residual = guess.clone(), b - self._multiply(guess)
        direction = self._precondition(residual)
        size = start = dot(residual, direction)
        for _ in range(_MOST_CG_STEPS):
            if size <= 1e-3 * start:
                break
            image = self._multiply(direction)
            length = size / dot(direction, image)
            y.add_(direction, alpha=length)
            residual.sub_(image, alpha=length)
            steepest = self._precondition(residual)
            size, before = dot(residual, steepest), size
            direction = steepest.add_(direction, alpha=size / before)
        return y

    def _dense_gram(self, operator: Operator | None) -> Tensor:
        like = self._like
        identity = torch.eye(like.numel(), dtype=like.dtype, device=like.device)
        return identity if operator is None else _gram(operator, like.dtype)


@functools.lru_cache(maxsize=8)
def _gram(operator: Operator, dtype: torch.dtype) -> Tensor:
    identity = torch.eye(math.prod(operator.shape), dtype=dtype, device=operator.device)
    columns = (operator.adjoint(operator(unit.view(operator.shape))) for unit in identity)
    return torch.stack([column.flatten() for column in columns])


class _DenseAxis:
    """The eigenvectors of ``Σ ρ DᵀD``, for differences along one axis, given each (order, ρ)."""

    def __init__(
        self,
        size: int,
        strengths: Sequence[tuple[int, float]],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        identity = torch.eye(size, dtype=torch.float64, device="cpu")
        root = torch.cat([math.sqrt(rho) * identity.diff(order, 0) for order, rho in strengths])
        _, singular, rows = torch.linalg.svd(root, full_matrices=len(root) < size)
        self.order, self._rows = strengths[0][0], rows.to(device, dtype)
        values = torch.nn.functional.pad(singular**2, (0, size - len(singular)))
        self._values = values.to(device, dtype)

    def eigenvalues(self, order: int) -> Tensor:
        return self._values ** (order / self.order)

    def analyse(self, x: Tensor, dim: int) -> Tensor:
        return _multiply_along(self._rows, x, dim)

    def synthesise(self, x: Tensor, dim: int) -> Tensor:
        return _multiply_along(self._rows.T, x, dim)


def _multiply_along(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    if dim == x.ndim - 1:
        return x @ matrix.T
    stack = x.reshape(math.prod(x.shape[:dim]), x.shape[dim], -1)
    return torch.bmm(matrix.expand(len(stack), -1, -1), stack).view(x.shape)


class _CosineAxis:
    """The same for first differences on a long axis: the cosine transform, by Makhoul's FFT."""

    order = 1

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        angle = torch.arange(size, dtype=dtype, device=device) * (math.pi / (2 * size))
        self._size, self._values = size, (2 * angle.sin()) ** 2
        self._twiddle = torch.polar(torch.ones_like(angle), -angle)[: size // 2 + 1]

    def eigenvalues(self, order: int) -> Tensor:
        return self._values**order

    def analyse(self, x: Tensor, dim: int) -> Tensor:
        return self._analyse(x.movedim(dim, -1)).movedim(-1, dim)

    def synthesise(self, x: Tensor, dim: int) -> Tensor:
        return self._synthesise(x.movedim(dim, -1)).movedim(-1, dim)

    def _analyse(self, x: Tensor) -> Tensor:
        half = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * self._twiddle
        return torch.cat([half.real, -half.imag[..., 1 : (self._size + 1) // 2].flip(-1)], -1)

    def _synthesise(self, x: Tensor) -> Tensor:
        size, count = self._size, len(self._twiddle)
        imaginary = torch.nn.functional.pad(-x[..., size - count + 1 :].flip(-1), (1, 0))
        folded = torch.fft.irfft(
            torch.complex(x[..., :count], imaginary) * self._twiddle.conj(), size
        )
        result = torch.empty_like(folded)
        result[..., ::2] = folded[..., : (size + 1) // 2]
        result[..., 1::2] = folded[..., (size + 1) // 2 :].flip(-1)
        return result


@functools.lru_cache(maxsize=16)
def _axis(
    size: int, order: int, dtype: torch.dtype, device: torch.device
) -> _DenseAxis | _CosineAxis:
    if size <= (_SHORT_AXIS if order == 1 else _LONGEST_DENSE_AXIS):
        return _DenseAxis(size, [(order, 1.0)], dtype, device)
    return _CosineAxis(size, dtype, device)
