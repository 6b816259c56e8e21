"""Scalar functions that were cut out of a graph, and what their values show of their shape."""

from __future__ import annotations

import functools
import math
import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from .._prox import trial_numbers
from ..sampling import ScalarFunction
from .graph import Constant, Node, evaluate, formula, leaves, walk

_IN_USE: weakref.WeakValueDictionary[object, TracedScalar] = weakref.WeakValueDictionary()


class FunctionKey(NamedTuple):
    """Identifies a scalar function of ``y``: a graph of ``y``, or of ``gain·y² + shift``."""

    graph_key: bytes
    gain: float | None = None
    shift: float = 0.0


def apply_scalar(graph: Node, function: FunctionKey, y: Tensor) -> Tensor:
    """Returns a scalar function of each entry of ``y``."""
    argument = y if function.gain is None else function.gain * (y * y) + function.shift
    return evaluate(graph, argument).to(y.dtype)


class TracedScalar(ScalarFunction):
    """A family's scalar function, or its negative."""

    fixed = True  # its graph holds copies of the constants

    def __init__(self, graph: Node, key: FunctionKey, sign: int = 1, *, radial: bool) -> None:
        function = _within_domain if has_gaps(graph, key, radial=radial) else _signed
        super().__init__(functools.partial(function, graph, key, sign), radial=radial)
        self._graph, self._key, self.sign = graph, key, sign

    @property
    def formula(self) -> str:
        """The function as text, without its sign."""
        _, gain, shift = self._key
        variable = "y" if gain is None else "y²" if gain == 1 else f"{gain:g} y²"
        return formula(self._graph, f"({variable} + {shift:g})" if shift else variable)


def _signed(graph: Node, key: FunctionKey, sign: int, y: Tensor) -> Tensor:
    value = apply_scalar(graph, key, y)
    return value if sign > 0 else -value


def _within_domain(graph: Node, key: FunctionKey, sign: int, y: Tensor) -> Tensor:
    """Infinite where the function is NaN, except that ``y·log(y)`` gets its limit at 0."""
    value = _signed(graph, key, sign, y)
    beside = _signed(graph, key, sign, y.new_tensor(torch.finfo(y.dtype).tiny ** 0.25))
    value = torch.where((y == 0) & (value != value), beside, value)
    return torch.where(value != value, math.inf, value)


def has_gaps(graph: Node, key: FunctionKey, *, radial: bool) -> bool:
    """Whether a scalar function is NaN at some number of an ordinary size."""
    y = trial_numbers()
    y = y[(y.abs() <= 4) & ((y >= 0) | (not radial))]
    return bool(apply_scalar(graph, key, y).isnan().any())


def shared_scalar(graph: Node, key: FunctionKey, sign: int = 1, *, radial: bool) -> TracedScalar:
    """Returns the same object for the same function while that is in use, so it keeps its table."""
    return _IN_USE.setdefault((key, sign, radial), TracedScalar(graph, key, sign, radial=radial))


def never_falls(values: Tensor) -> bool:
    """Whether some values are in rising order, up to rounding. NaN is not."""
    before, after = values[:-1], values[1:]
    return bool(((after >= before) | (before - after <= 1e-14 * before.abs())).all())


def is_concave(y: Tensor, values: Tensor) -> bool:
    """Whether a function is finite and concave, but not straight, at some sorted points."""
    slopes = values.diff() / y.diff()
    rounding = 1e-14 * (values[1:].abs() + values[:-1].abs()) / y.diff() + 1e-9 * slopes.abs()
    changes, tol = slopes.diff(), rounding[1:] + rounding[:-1]
    return bool(values.isfinite().all() and (changes <= tol).all() and (changes < -tol).any())


def interval_of(graph: Node) -> tuple[float, float] | None:
    """If a scalar function is 0 on an interval and infinite elsewhere, returns its ends."""
    numbers = (
        float(part.tensor if isinstance(part, Constant) else part)
        for node in walk(graph)
        for part in leaves(node.args)
        if isinstance(part, Constant | int | float)
    )
    y = trial_numbers()
    hints = y.new_tensor([number for number in numbers if math.isfinite(number)])
    y = torch.cat([y, hints, -hints]).unique()
    values = evaluate(graph, y)
    (inside,) = (values == 0).nonzero(as_tuple=True)
    if not 0 < len(inside) < len(y) or int(values.isposinf().sum()) + len(inside) < len(y):
        return None
    if (last := int(inside[-1])) - (first := int(inside[0])) >= len(inside):
        return None
    low = _edge(graph, y[first], y[first - 1]) if first else -math.inf
    return low, _edge(graph, y[last], y[last + 1]) if last + 1 < len(y) else math.inf


def _edge(graph: Node, inside: Tensor, outside: Tensor) -> float:
    """The last point from ``inside`` toward ``outside`` at which the function is 0."""
    shares = torch.linspace(0, 1, 257, dtype=inside.dtype, device=inside.device)
    for _ in range(8):
        y = torch.lerp(inside, outside, shares)
        count = int((evaluate(graph, y) == 0).sum().clamp(1, 256))
        inside, outside = y[count - 1], y[count]
    return float(inside)
