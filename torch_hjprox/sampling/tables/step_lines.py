"""Reads a long table in float32 with one look-up, from lines fitted for one step size.

Where very many entries share a step, it pays to run Newton's method on a grid of inputs first, and
to store the shrinkage as a piecewise-linear function of the input. A line that may be inaccurate
holds NaN, and the entries that meet one fall back to Newton's method.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._kernels import Lookup, launch, patch
from .buckets import Buckets, pack_pair
from .newton import NewtonRows, read_by_newton, shrink, shrinkage
from .table import Segments

_MAGNITUDES = Buckets(lowest=-30, highest=10, bits=10)
_TOL = 1e-6  # how far the shrinkage may be from its line, as a fraction of itself


def read_by_step_lines(
    x: Tensor, step: Any, table: Segments, newton: NewtonRows, lines: Lookup
) -> Tensor:
    """The kernel: returns the prox of each entry, at the step that ``lines`` were fitted for."""
    y = shrink(x, _MAGNITUDES.line_at(lines, x.abs()))
    return patch(y, y != y, lambda: read_by_newton(x, step, table, newton))


def fit_step_lines(newton: NewtonRows, step: float) -> Lookup:
    """Returns the lines for one step size, on the CPU."""
    starts, ends = _bucket_edges()
    lines = torch.empty_like(starts, dtype=torch.int64)
    launch(_fit_line, [lines], starts, ends, step, newton)
    return Lookup(lines)


@functools.cache
def _bucket_edges() -> tuple[Tensor, Tensor]:
    edges = np.concatenate([[0], _MAGNITUDES.grid(1), [np.nan]]).astype(np.float32)
    return torch.from_numpy(edges[:-1]), torch.from_numpy(edges[1:])


def _fit_line(start: Tensor, end: Tensor, step: float, newton: NewtonRows) -> Tensor:
    first, middle, last = (shrinkage(x, step, newton) for x in (start, (start + end) / 2, end))
    straight = (middle - (first + last) / 2).abs() < _TOL * middle.abs().clamp(1e-30, 1e30)
    all_zero = last == math.inf
    height = torch.where(all_zero, math.inf, torch.where(straight, first, math.nan))
    slope = torch.where(straight, (last - first) / (end - start), 0.0)
    return pack_pair(height, slope)
