"""Checks on the numbers, tensors and functions that users pass."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .memory import check_storage


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    finite: bool = True,
) -> float:
    """Returns a number, or a tensor of one entry, as a float. Raises if it is out of bounds.

    Args:
        name: The argument's name, for the error message.
        value: What the user passed.
        above: An exclusive lower bound.
        at_least: An inclusive lower bound.
        below: An exclusive upper bound.
        at_most: An inclusive upper bound.
        finite: Whether to refuse ``±inf``. NaN is always refused.
    """
    if type(value) is not float:
        value = _to_float(name, value)
    if (
        (math.isfinite(value) if finite else not math.isnan(value))
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        return value
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(
        f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    kind = "a finite number" if finite else "a number"
    expected = f"{kind} {wanted}" if wanted else kind
    raise ValueError(f"{name} must be {expected}, but got {value}.")


def _to_float(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, Tensor) and value.numel() == 1:
        return float(value.detach())
    got = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
    raise TypeError(f"{name} must be one real number, but got {got}.")


def integer(name: str, value: Any, *, at_least: int | None = None) -> int:
    """Returns an integer as an int. Raises on any other type, or if it is below ``at_least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, but got {value}.")
    return int(value)


def check_values(values: Tensor) -> Tensor:
    """Returns a penalty's values at some samples. Raises if any is NaN or ``-inf``."""
    if not (values > -math.inf).all():
        raise ValueError(
            "The penalty returned NaN or -inf near the input. It must be bounded below, and "
            "return inf outside its domain."
        )
    return values


class Real:
    """A descriptor for a number that `real` checks whenever it is set.

    A tensor is kept by reference and read each time, so that changing it in place takes effect.

    Args:
        **bounds: The keyword arguments of `real`.
    """

    def __init__(self, **bounds: Any) -> None:
        self._bounds = bounds

    @classmethod
    @functools.cache
    def names_in(cls, owner: type) -> tuple[str, ...]:
        """Returns the names of all the `Real` attributes that a class has or inherits."""
        members = (member for base in owner.__mro__ for member in vars(base).items())
        return tuple(name for name, value in members if isinstance(value, cls))

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: float | Tensor) -> None:
        number = real(self._name, value, **self._bounds)
        instance.__dict__[self._name] = value if isinstance(value, Tensor) else number

    def __get__(self, instance: Any, owner: type | None = None) -> float:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name]
        return value if type(value) is float else real(self._name, value, **self._bounds)


def check_tensor(x: Any, name: str = "x") -> None:
    """Raises unless ``x`` is a dense tensor of real floating-point numbers."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a tensor, but got {type(x).__name__}. Use torch.as_tensor(x)."
        )
    if not x.is_floating_point() or x.layout != torch.strided:
        raise TypeError(
            f"{name} must be a dense tensor of real floating-point numbers, but is {x.dtype} "
            f"with layout {x.layout}. Convert it, as with x.to_dense().float()."
        )
    check_storage(x, name)


def check_finite(x: Any, name: str = "x") -> None:
    """Raises if ``x`` fails `check_tensor`, or holds NaN or inf."""
    check_tensor(x, name)
    if x.numel() and not all(end.isfinite() for end in torch.aminmax(x.detach())):
        raise ValueError(f"{name} holds NaN or inf. Find where they arise, upstream.")


def check_function(fn: Any) -> Callable[..., Any]:
    """Returns ``fn``. Raises if it cannot be called."""
    if not callable(fn):
        raise TypeError(f"fn must be a function, but got {fn!r}. It comes first, then the weight.")
    return fn
