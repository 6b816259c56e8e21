"""Reads a long table of an even function in float32, at any step, by Newton's method.

For an even function, the prox is 0 up to a threshold that depends on the step. Beyond that, it is
the one local minimum of the outermost basin. The step's bucket gives the threshold, and a first
guess at that minimum. The guess's bucket gives a cubic for the function's slope, which holds for
some way around it, and ``y + t·slope(y) = x`` is solved on the cubic. So two look-ups are nearly
always enough. If the solution is too far from the guess, Newton's step is the next guess.

A row that may be inaccurate holds NaN, and the entries that meet one fall back to bisection.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels import Lookup, end_stage, fold, full, launch, multiply_add, patch
from .bisection import read_by_bisection
from .buckets import Buckets, make_rows
from .cells import Array
from .table import Segments, Table

_MAGNITUDES = Buckets(lowest=-30, highest=10, bits=9)
_STEP_SIZES = Buckets(lowest=-60, highest=40, bits=5)

_THRESHOLD_MARGIN = 2.0**-13  # the true threshold is at most this fraction above its line
_RETRIES = 3
_SETTLED = 1e-5  # the last correction on a cubic, as a share of the move. The next is far smaller
_NEAR, _FAR = 1.1, 3.0  # the multiples of the threshold at which the first guess is exact
_SLACK = 3  # tolerances that a cubic may be from the table, whose own error is about one
_WIDEST = 4  # a cubic reaches at most 2 ** -this of its position, to either side
_EXPONENT = 0xFF  # the last bits of a cubic's last coefficient hold the exponent of that reach


class NewtonRows(NamedTuple):
    """The two look-up tables.

    Attributes:
        thresholds: By step size, a line just under the largest input whose prox is 0. Then ``a``
            and ``b``, such that the prox takes about ``threshold / (a + b·x)`` off a larger ``x``.
        slopes: By magnitude, the function's slope as a cubic about the start of the bucket.
        outermost: If a look-up can land in an inner basin, where the outermost one starts, and the
            step below which that does not matter.
    """

    thresholds: Lookup
    slopes: Lookup
    outermost: tuple[float, float] | None


def read_by_newton(x: Tensor, step: Any, table: Segments, rows: NewtonRows) -> Tensor:
    """The kernel: returns the prox of each entry, for one step or a step per entry."""
    y = shrink(x, shrinkage(x.abs().to(torch.float32), step, rows))
    failed = y != y

    def bisect() -> Tensor:
        # The other entries all search for 0, which keeps their reads in the cache.
        return read_by_bisection(torch.where(failed, x, 0.0), step, table).to(x.dtype)

    return patch(y, failed, bisect)


def shrinkage(magnitude: Tensor, step: Any, rows: NewtonRows) -> Tensor:
    """How much the prox takes off a magnitude: ``inf`` if it ends at 0, and NaN if unknown."""
    t = full(magnitude, step)
    height, rise, a, b = _STEP_SIZES.row_at(rows.thresholds, t)
    threshold = multiply_add(rise, t - _STEP_SIZES.start(t), height)
    guess = (magnitude - threshold / multiply_add(b, magnitude, a)).clamp(min=magnitude / 64)

    def solve_near(guess: Tensor) -> tuple[Tensor, Tensor]:
        return _solve_on_cubic(magnitude, t, guess, rows.slopes)

    def is_open(found: tuple[Tensor, Tensor]) -> Tensor:
        return survives & (found[0] != found[0])

    def retry(_: Any, found: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return patch(found, is_open(found), lambda: solve_near(found[1]))

    first = solve_near(guess)
    end_stage(magnitude)
    survives = magnitude > threshold * (1 + _THRESHOLD_MARGIN)
    move, _ = patch(first, is_open(first), lambda: fold(retry, _RETRIES, first))
    if rows.outermost is not None:
        edge, single_basin_step = rows.outermost
        survives = survives & ((magnitude - move >= edge) | (t < single_basin_step))
    return torch.where(magnitude <= threshold, math.inf, torch.where(survives, move, math.nan))


def _solve_on_cubic(x: Tensor, t: Tensor, guess: Tensor, slopes: Lookup) -> tuple[Tensor, Tensor]:
    """Returns the move to a local minimum near the guess, or NaN, and a better guess."""
    start = _MAGNITUDES.start(guess)
    slope, curvature, second, third = _MAGNITUDES.row_at(slopes, guess)
    end_stage(gain := 1 / multiply_add(t, curvature, 1.0))

    def bend(z: Tensor) -> Tensor:
        return z * z * multiply_add(third, z, second)

    # Solve on the tangent, and correct that twice for how the cubic bends away from it.
    on_tangent, back = (x - start - t * slope) * gain, -t * gain
    rough = bend(on_tangent)
    fine = bend(multiply_add(back, rough, on_tangent))
    z = multiply_add(back, fine, on_tangent)
    reach = (third.view(torch.int32) << 23).view(torch.float32).abs()
    is_settled = ((fine - rough) * gain).abs() <= _SETTLED * slope.abs()
    move = t * (multiply_add(curvature, z, fine) + slope)
    is_found = (gain > 0) & (z.abs() <= reach) & is_settled
    return torch.where(is_found, move, math.nan), start + on_tangent


def shrink(x: Tensor, amount: Tensor) -> Tensor:
    """Moves each entry toward 0 by an amount, and no further than 0."""
    y = (x.abs() - amount).clamp(min=0.0)
    return torch.where(x < 0, 0.0 - y, y)


def fit_newton_rows(table: Table, tol: float) -> NewtonRows | None:
    """Returns the rows for a table, or None if its function is not even, or is infinite at 0."""
    segments = table.segments
    if not segments.even or segments.low.values[0] != 0:
        return None
    edge, step = float(segments.low.values[segments.first.values[-1]]), table.single_basin_step
    outermost = (edge, step) if edge > 2.0 ** (_MAGNITUDES.lowest - 1) else None
    with np.errstate(all="ignore"):
        return NewtonRows(_fit_thresholds(table, edge), _fit_slopes(segments, tol), outermost)


def _fit_thresholds(table: Table, outermost: float) -> Lookup:
    segments, steps = table.segments, _STEP_SIZES.grid(2)
    # A small step has one local minimum. At any other, the lines hold only if the prox jumps from 0
    # straight into the outermost basin.
    edge = np.where(steps < table.single_basin_step, 0, outermost)

    def as_float(pattern: np.ndarray) -> Array:
        return pattern.view(np.float32).astype(np.float64)

    def prox(inputs: Array) -> Array:
        x = torch.from_numpy(inputs)
        launch(read_by_bisection, [x], x, torch.from_numpy(steps), segments)
        return x.numpy()

    # Find the largest float32 whose prox is at most the edge, one bit at a time.
    largest = np.zeros(len(steps), np.int32)
    for bit in range(30, -1, -1):
        trial = largest | (1 << bit)
        largest = np.where(prox(as_float(trial)) <= edge, trial, largest)
    thresholds = np.where(prox(as_float(largest)) == 0, as_float(largest), np.nan)

    # The threshold is a minimum of lines in the step, so it is concave: above its chords, and by no
    # more than twice what it is halfway along them.
    start, middle, end = thresholds[:-1:2], thresholds[1::2], thresholds[2::2]
    valid = middle - (start + end) / 2 <= _THRESHOLD_MARGIN / 3 * start
    lowered = 1 - 2.0**-21  # so that rounding cannot lift the line over the threshold
    line = lowered * start, lowered * (end - start) / np.diff(steps[::2])

    near, far = (
        (thresholds / (k * thresholds - prox(k * thresholds)))[1::2] for k in (_NEAR, _FAR)
    )
    near, far = (np.where(ratio > 0, ratio.clip(max=1e3), 1e3) for ratio in (near, far))
    growth = (far - near).clip(min=0) / (_FAR - _NEAR)
    guess = near - _NEAR * growth, np.where(growth > 0, growth / middle, 0)
    return make_rows([*line, *guess], valid)


def _fit_slopes(segments: Segments, tol: float) -> Lookup:
    """Gives each bucket the cubic that reaches furthest, of those that are accurate."""
    low, high = segments.low.values, segments.high.values
    broken = segments.slope_high.values[:-1] != segments.slope_low.values[1:]
    breaks = np.sort(np.concatenate([high[:-1][broken], low[1:][broken], low[low == high]]))
    # Chebyshev's points: the cubic goes through the odd ones, and errs the most at the even ones.
    nodes = np.cos(np.linspace(np.pi, 0, 9))
    powers = np.vander(nodes, 4, increasing=True)

    starts = _MAGNITUDES.grid(1)[:-1]
    cubics, exponents = np.full((4, len(starts)), np.nan), np.zeros(len(starts), np.int32)
    for narrowing in range(_WIDEST, _MAGNITUDES.bits + 1):
        todo = np.flatnonzero(exponents == 0)
        exponent = np.frexp(starts[todo])[1] - 1 - narrowing
        reach = np.ldexp(1.0, exponent)
        y = starts[todo] + np.outer(nodes, reach)
        k = np.searchsorted(high, y, side="right").clip(max=len(high) - 1)
        slope = segments.intercept.values[k] + segments.curvature.values[k] * y
        slope[(y < low[k]) | (y > high[k])] = np.nan

        cubic = np.linalg.inv(powers[1::2]) @ slope[1::2]
        valid = np.abs(powers @ cubic - slope).max(0) <= _SLACK * tol * np.abs(slope).min(0)
        # No kink, jump or edge of the domain may be in reach, even if the samples hardly show it.
        valid &= np.searchsorted(breaks, y[0]) == np.searchsorted(breaks, y[-1], "right")
        cubics[:, todo[valid]] = (cubic / np.vander(reach, 4, increasing=True).T)[:, valid]
        exponents[todo[valid]] = exponent[valid] + 127

    last = cubics[3].astype(np.float32).view(np.int32) & ~_EXPONENT | exponents
    valid = np.abs(cubics[3]) < np.finfo(np.float32).max
    return make_rows([*cubics[:3], last.view(np.float32)], valid)
