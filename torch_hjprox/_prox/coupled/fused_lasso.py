"""The exact prox of the fused lasso on each row of a matrix, in linear time at worst.

It minimises ``Σ (y_i − x_i)² / (2 t_i) + Σ λ_i |y_{i+1} − y_i| + Σ μ_i |y_i|`` by Johnson's dynamic
programme (2013), extended here to a ``t``, ``λ`` and ``μ`` for each entry.

Let ``g_i(y)`` be the derivative of the least cost of the entries up to ``i``, given ``y_i = y``. It
rises, and is piecewise linear. Crossing to the next entry clips it to ``±λ_i``, which happens at
some ``low_i`` and ``high_i``, and the best ``y_i`` is ``y_{i+1}`` clamped between those. So one
pass forward finds these bounds, and one pass back applies them.

The kinks of ``g`` are kept in a deque. Clipping drops some from each end and adds one to each, so
each is dropped at most once. L1 gives ``g`` a jump at zero, which is kept apart as
``jump · sign(y)``.
"""

from __future__ import annotations

from math import inf, nan
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import run_routine

_FEWEST_PER_THREAD = 2**13  # entries


class Strength(NamedTuple):
    """A number, times one for each entry if there are ``scales``."""

    weight: float
    scales: Tensor | None = None


def fused_lasso_(x: Tensor, steps: Tensor | None, fusion: Strength, l1: Strength | None) -> bool:
    """Replaces each row by its prox. Returns False, with nothing changed, if it cannot compile.

    All tensors are contiguous, and ``fusion`` has one scale fewer in each row. No steps mean 1.
    """
    length = x.shape[-1]
    rows = x.numel() // length
    parts = max(1, min(torch.get_num_threads(), rows, x.numel() // _FEWEST_PER_THREAD))
    # The deque may wander over all of its room, but memory that it never reaches costs nothing.
    scratch = x.new_empty(parts, length), x.new_empty(parts, 6 * length, dtype=torch.float64)
    sizes = rows, -(-rows // parts), length
    return run_routine(_rows, parts, [x, *scratch], *sizes, steps, *fusion, *l1 or (None, None))


def _rows(
    part: int,
    x: Any,
    highs: Any,
    kinks: Any,
    rows: int,
    share: int,
    n: int,
    steps: Any,
    fusion: float,
    fusion_scales: Any,
    l1: Any,
    l1_scales: Any,
) -> None:
    for row in range(part * share, min((part + 1) * share, rows)):
        _row(
            x[row * n :],
            highs[part * n :],
            kinks[6 * part * n :],
            n,
            _from(steps, row * n),
            fusion,
            _from(fusion_scales, row * (n - 1)),
            l1,
            _from(l1_scales, row * n),
        )


def _row(
    x: Any,
    highs: Any,
    kinks: Any,
    n: int,
    steps: Any,
    fusion: float,
    fusion_scales: Any,
    l1: Any,
    l1_scales: Any,
) -> None:
    # No pull between entries exceeds this. A greater strength would only round the input away.
    strongest = 0.0
    for i in range(n):
        strongest += 2 * abs(x[i]) / _at(steps, i)

    # A kink is three numbers: its place, and what it adds to the slope and to the intercept.
    first, last = 3 * n, 3 * n - 3
    level, jump = 0.0, 0.0  # without its jump, g is −level before all kinks, and level after them
    for i in range(n):
        mass = 1 / _at(steps, i)
        limit = min(fusion * _at(fusion_scales, i), strongest) if i < n - 1 else 0.0
        if l1 is not None:
            jump += min(l1 * _at(l1_scales, i), strongest)

        # From each end, find the piece a·y + b on which g reaches the limit.
        a, b = mass, -mass * x[i] - level
        while first <= last and _g(a, b, jump, l1, kinks[first]) < -limit:
            a, b, first = a + kinks[first + 1], b + kinks[first + 2], first + 3
        c, d = mass, -mass * x[i] + level
        while first <= last and _g(c, d, jump, l1, kinks[last]) > limit:
            c, d, last = c - kinks[last + 1], d - kinks[last + 2], last - 3

        # Clipping may take some of the jump, from below or from above.
        below = 0.0 if l1 is None else _clamp(jump - limit - b, 0.0, 2 * jump)
        above = 0.0 if l1 is None else _clamp(jump - limit + d, 0.0, 2 * jump)
        low, high = _shrunk(-limit - b, jump, l1) / a, _shrunk(limit - d, jump, l1) / c
        if l1 is not None:
            jump = max(jump - (below + above) / 2, 0.0)
            b, d = b + (below - above) / 2, d + (below - above) / 2
        first, last, level = first - 3, last + 3, limit - jump
        kinks[first], kinks[first + 1], kinks[first + 2] = low, a, b + level
        kinks[last], kinks[last + 1], kinks[last + 2] = high, -c, level - d
        x[i], highs[i] = low, high

    y = x[n - 1] if strongest < inf else nan
    for back in range(n):
        i = n - 1 - back
        y = _clamp(y, x[i], highs[i])
        x[i] = y


def _g(slope: float, intercept: float, jump: float, l1: Any, y: float) -> float:
    line = slope * y + intercept
    return line if l1 is None else line + (jump if y > 0 else -jump if y < 0 else 0.0)


def _shrunk(value: float, jump: float, l1: Any) -> float:
    return value if l1 is None else value - _clamp(value, -jump, jump)


def _clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _at(values: Any, i: int) -> float:
    return 1.0 if values is None else values[i]


def _from(values: Any, start: int) -> Any:
    return None if values is None else values[start:]
