"""Reads a short table in float32, at any step, by trying each of its segments.

A segment holds a local minimum if its image, ``y + t·slope(y)``, rises through the input. The code
is unrolled for this table's segments, so that ``|y|`` costs about what a soft threshold does.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels import Lookup, multiply_add
from .table import Segments

_LARGEST = 2.0**50  # a table with larger or smaller numbers could leave float32's range


class _Segment(NamedTuple):
    """One row of `Segments`, whose docstring explains the fields."""

    low: Any
    high: Any
    slope_low: Any
    slope_high: Any
    intercept: Any
    curvature: Any
    anchor: Any
    value: Any


class _Traits(NamedTuple):
    """The facts about a segment that are compiled into the code."""

    test_low: bool  # whether the input must be tested against the lower end of its image
    test_high: bool  # and against the upper end
    is_point: bool  # whether it is vertical, as at a kink
    curved: bool
    ends: bool  # whether it has an upper end


class UnrolledSegments(NamedTuple):
    """A table's segments, with the outermost first."""

    numbers: Lookup  # the rows, one after another
    traits: tuple[_Traits, ...]
    several_minima: bool  # whether several segments can hold a local minimum at once
    even: bool


def read_unrolled(x: Tensor, step: Any, table: UnrolledSegments) -> Tensor:
    """The kernel: returns the prox of each entry, for one step or a step per entry."""
    folded = x.abs() if table.even else x
    width = len(_Segment._fields)
    best: Tensor = folded
    least: Any = math.inf
    for k, traits in enumerate(table.traits):
        segment = _Segment(*(table.numbers[width * k + i] for i in range(width)))
        y, found = _minimum_on(folded, step, segment, traits)
        if table.several_minima:
            objective = _objective(y, folded, step, segment, traits)
            found = found & (objective <= least)
            least = torch.where(found, objective, least)
        elif k == 0 and not (traits.test_high or traits.is_point):
            best = y  # the inner segments have yet to take their inputs
            continue
        best = torch.where(found, y, best)
    return torch.where(x < 0, 0.0 - best, best) if table.even else best


def _minimum_on(x: Tensor, step: Any, segment: _Segment, traits: _Traits) -> tuple[Tensor, Tensor]:
    """Returns the solution on one segment, and whether that is a local minimum."""
    tests = [x > multiply_add(step, segment.slope_low, segment.low)] if traits.test_low else []
    tests += [x <= multiply_add(step, segment.slope_high, segment.high)] if traits.test_high else []
    found = functools.reduce(operator.and_, tests) if tests else x == x  # NaN passes through
    if traits.is_point:
        return segment.low, found
    if traits.curved:
        derivative = multiply_add(step, segment.curvature, 1.0).clamp(min=1e-7)
        move = step / derivative * multiply_add(segment.curvature, x, segment.intercept)
    else:
        move = step * segment.intercept
    return (x - move).clamp(segment.low, segment.high if traits.ends else None), found


def _objective(y: Tensor, x: Tensor, step: Any, segment: _Segment, traits: _Traits) -> Tensor:
    """Returns twice the prox's objective, at a point of a segment."""
    value = segment.value
    if not traits.is_point:
        mean_slope = segment.intercept
        if traits.curved:
            mean_slope = multiply_add(0.5 * segment.curvature, y + segment.anchor, mean_slope)
        value = multiply_add(y - segment.anchor, mean_slope, value)
    return multiply_add(y - x, y - x, 2 * step * value)


def unroll(table: Segments) -> UnrolledSegments | None:
    """Returns the segments in float32, or None if they do not fit in its range."""
    rows = np.stack([getattr(table, name).values for name in _Segment._fields], 1)[::-1].copy()
    rows[:, -1] -= rows[:, -1].min()  # a constant in the values would only cost digits
    sizes = np.abs(np.where(np.isfinite(rows), rows, 0))
    if sizes.max() > _LARGEST or 0 < sizes[:, 2:].max() < 1 / _LARGEST:
        return None
    several_minima = table.basins > 1 or table.has_concave_part
    traits = tuple(
        _Traits(
            test_low=several_minima and math.isfinite(segment.low + segment.slope_low),
            test_high=math.isfinite(segment.high + segment.slope_high),
            is_point=segment.low == segment.high,
            curved=segment.curvature != 0,
            ends=math.isfinite(segment.high),
        )
        for segment in map(_Segment._make, rows.tolist())
    )
    return UnrolledSegments(Lookup(rows.astype("f4").ravel()), traits, several_minima, table.even)
