"""The smooth part of a problem, and the quadratic model that stands in for it past float32."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import dot
from .derivatives import Differentiable, LinearOperator


class _QuadraticModel(NamedTuple):
    center: Tensor
    value: float
    gradient: Tensor
    hessian: LinearOperator
    trusted_rise: float  # how far the quadratic term may grow before the model is built again


class Loss:
    """A differentiable function. It remembers its last results, which are often asked for twice.

    Attributes:
        fn: The function.
        eps: The precision that it computes in.
        has_hessian: Whether autograd can be trusted with its second derivatives.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], x0: Tensor, dtype: torch.dtype) -> None:
        if not callable(fn):
            raise TypeError(f"loss must be a function from a tensor to a scalar, but got {fn!r}.")
        self.fn, self._function, self._dtype = fn, Differentiable(fn, dtype), dtype
        self.eps = torch.finfo(dtype).eps
        self._model: _QuadraticModel | None = None
        value, gradient = self._function.value_and_gradient(x0)
        self.has_hessian = not self._function.is_opaque
        if not math.isfinite(value):
            raise ValueError(f"loss is {value} at x0. Start where it is finite.")
        if not gradient.isfinite().all():
            raise ValueError(
                "The gradient of loss holds NaN or inf at x0. Start elsewhere, and move any "
                "nonsmooth term, such as a square root at 0, into the regularizer."
            )
        self._evaluated, self._differentiated = (x0.clone(), value), (x0.clone(), value, gradient)

    def __call__(self, x: Tensor) -> float:
        """Returns the value at ``x``."""
        if not _same(x, self._evaluated[0]):
            self._evaluated = x.clone(), self._function.value(x)
        return self._evaluated[1]

    def with_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        """Returns the value and the gradient at ``x``."""
        if self._model is not None:
            return self(x), self._modelled_gradient(x, self._model)
        if not _same(x, self._differentiated[0]):
            self._differentiated = x.clone(), *self._function.value_and_gradient(x)
        return self._differentiated[1:]

    def hessian(self, x: Tensor) -> LinearOperator:
        """Returns the product with the Hessian at ``x``."""
        return self._function.hessian(x)

    def model_around(self, x: Tensor, trusted_rise: float) -> None:
        """Takes gradients from a quadratic model around ``x`` from now on.

        This is iterative refinement. The function's own gradient is blind to moves below its
        precision, but the model's rounding error is in proportion to the distance from ``x``.
        """
        center = x.to(self._dtype).to(x.dtype, copy=True)
        value, gradient = self._function.value_and_gradient(center)
        self._model = _QuadraticModel(center, value, gradient, self.hessian(center), trusted_rise)

    def rounded_input(self, x: Tensor) -> Tensor:
        """Returns the vector that is rounded to `eps` on the way to the gradient at ``x``."""
        return x if self._model is None else x - self._model.center

    def _modelled_gradient(self, x: Tensor, model: _QuadraticModel) -> Tensor:
        move = x - model.center
        change = model.hessian(move)
        rise = dot(move, change)
        # The curvature at one point says nothing of a bend nearby, as in Huber's loss.
        error = self(x) - model.value - dot(model.gradient, move) - rise / 2
        if max(abs(rise), 100 * abs(error)) <= model.trusted_rise:
            return model.gradient + change
        self.model_around(x, model.trusted_rise)
        assert self._model is not None
        return self._model.gradient


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and torch.equal(a, b)
