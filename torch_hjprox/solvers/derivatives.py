"""Gradients and Hessian-vector products of users' functions, by autograd."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from .._core import dot, norm

LinearOperator = Callable[[Tensor], Tensor]


class Differentiable:
    """A scalar function that autograd can go through, whichever grad mode the caller is in.

    Attributes:
        is_opaque: Whether the first gradient went through an ``autograd.Function``, as it does
            under ``torch.compile``. It is None before that.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], dtype: torch.dtype) -> None:
        self._fn, self._dtype = fn, dtype
        self._inference_data: _CopyInferenceTensors | None = None
        self.is_opaque: bool | None = None

    def value(self, x: Tensor) -> float:
        """Returns the value at ``x``."""
        return float(self._fn(x.to(self._dtype)))

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        """Returns the value and the gradient at ``x``."""
        with _autograd_on():
            point, value = self._record(x)
            if not _is_differentiable_scalar(value):
                raise ValueError(
                    "loss must return a tensor of one entry that autograd can differentiate. "
                    "Compute it with torch operations, end it with a sum, and leave out .item()."
                )
            if self.is_opaque is None:
                self.is_opaque = _has_custom_backward(value)
            (gradient,) = torch.autograd.grad(value, point, materialize_grads=True)
        return float(value.detach()), gradient.to(x.dtype)

    def hessian(self, x: Tensor) -> LinearOperator:
        """Returns the product with the Hessian at ``x``, from gradients if autograd has no other.

        It has none under ``torch.compile``, and for operations such as ``cdist``. Through a user's
        ``autograd.Function``, it may leave out part of the Hessian and say nothing.
        """
        chosen: LinearOperator | None = None

        def product(v: Tensor) -> Tensor:
            nonlocal chosen
            if chosen is None:
                try:
                    return (chosen := self.exact_hessian(x))(v)
                except RuntimeError:
                    chosen = self._secant_hessian(x)
            return chosen(v)

        return product

    def exact_hessian(self, x: Tensor, *, at_kinks: bool = False) -> LinearOperator:
        """Returns the product with the Hessian at ``x``. Either may raise a `RuntimeError`.

        With ``at_kinks``, a term that has no second derivative at ``x`` counts as flat.
        """
        with _autograd_on():
            point, value = self._record(x)
            (gradient,) = torch.autograd.grad(value, point, create_graph=True)
        if at_kinks:
            _drop_undefined_derivatives(gradient)
        elif _has_custom_backward(value):
            raise RuntimeError("An autograd.Function need not have a second derivative.")

        def product(v: Tensor) -> Tensor:
            with _autograd_on():
                direction = v.to(self._dtype, copy=True)
                (image,) = torch.autograd.grad(gradient, point, direction, retain_graph=True)
            return image.to(v.dtype)

        return product

    def _secant_hessian(self, x: Tensor) -> LinearOperator:
        value, gradient = self.value_and_gradient(x)
        eps = torch.finfo(self._dtype).eps
        sizes = x.abs().where(x != 0, norm(x) or 1.0)
        least_rise = 10 * math.sqrt(eps) * abs(value)

        def secant(v: Tensor, length: float) -> Tensor:
            return (self.value_and_gradient(x + length * v)[1] - gradient) / length

        def product(v: Tensor) -> Tensor:
            if not (relative := float((v / sizes).abs().max())):
                return torch.zeros_like(v)
            image = secant(v, length := eps ** (1 / 3) / relative)
            # A tiny entry of x makes the move so short that rounding swamps the difference.
            if 0 < (rise := abs(dot(v, image)) * length * length) < least_rise / 4:
                longer = secant(v, length * math.sqrt(least_rise / rise))
                return longer if longer.isfinite().all() else image
            return image

        return product

    def _record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns a copy of ``x`` that requires grad, and the function's result there."""
        point = x.to(self._dtype, copy=True).requires_grad_()
        if self._inference_data is None:
            try:
                return point, self._fn(point)
            except RuntimeError as error:
                if "inference tensor" not in str(error).lower():
                    raise
            self._inference_data = _CopyInferenceTensors()
        with self._inference_data:
            return point, self._fn(point)


class _CopyInferenceTensors(TorchFunctionMode):
    """Swaps each tensor made under `torch.inference_mode` for a copy that autograd can save."""

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _ordinary(self, tensor: Tensor) -> Tensor:
        if not tensor.is_inference():
            return tensor
        if tensor not in self._copies:
            self._copies[tensor] = tensor.detach().clone()
        return self._copies[tensor]


@contextlib.contextmanager
def _autograd_on() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _is_differentiable_scalar(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad


def _has_custom_backward(output: Tensor) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in _graph_of(output))


def _drop_undefined_derivatives(output: Tensor) -> None:
    """Makes each node of a graph pass zero in place of NaN and inf, so that they do not spread."""

    def clean(gradients: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
        return tuple(None if g is None else g.nan_to_num(0.0, 0.0, 0.0) for g in gradients)

    for node in _graph_of(output):
        node.register_hook(clean)


def _graph_of(output: Tensor) -> Iterator[Any]:
    """Yields each node of a tensor's autograd graph once."""
    pending, seen = [output.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            pending += [parent for parent, _ in node.next_functions]
