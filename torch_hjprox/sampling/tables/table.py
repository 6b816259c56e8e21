"""Turns a scalar function's values into one table that gives its prox at every step size.

The table is the graph of the function's slope, as straight segments through points ``(y, p)``. The
prox of ``x`` at step ``t`` solves ``y + t·p = x``. Call the values of ``y + t·p`` along a segment
its image: the prox lies on a segment whose image holds ``x``. A kink is a vertical segment, which
is why a whole interval of inputs lands exactly on it.

A nonconvex function can give several solutions. So the segments are divided into basins: runs that
hold at most one local minimum of any prox problem.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import Counts, Lookup
from .cells import MAX_REACH, SURVEY, Array, Values, fit_cells
from .polyline import Polyline, is_convex, make_polyline

_MAX_BASINS = 2048
_THRESHOLD_SLACK = 2.0**-50
_FAR = 2.0 ** (np.arange(-160, 400) / 4)  # where the function is tried, beyond the reach


class Segments(NamedTuple):
    """The arrays that kernels read. On a segment, the slope is ``intercept + curvature·y``."""

    # One entry for each segment.
    low: Lookup  # its range of y
    high: Lookup
    slope_low: Lookup  # the slopes at those two ends
    slope_high: Lookup
    intercept: Lookup
    curvature: Lookup
    anchor: Lookup  # the end nearer zero
    value: Lookup  # the function's value at the anchor

    # One entry for each basin.
    first: Lookup  # the index of its first segment
    most_convex: Lookup
    last: Lookup
    depth: Counts  # how many halvings find one of its segments

    # Compiled into the kernel.
    basins: int
    has_concave_part: bool  # whether any curvature is negative
    even: bool  # if so, the table holds only y ≥ 0


class Table(NamedTuple):
    """A function's segments, and what is known about them.

    Attributes:
        segments: The segments.
        max_input: The largest magnitude of input whose prox the table is sure to hold.
        max_step: The largest such step size.
        convex: Whether the function is convex.
        single_basin_step: Below this step, the segments hold one local minimum in all.
        single_basin: The same segments as one basin, which is quicker to read at those steps.
        corners: Where the function has a kink, a jump or an edge of its domain.
    """

    segments: Segments
    max_input: float
    max_step: float
    convex: bool
    single_basin_step: float
    single_basin: Segments
    corners: Array

    @property
    def size(self) -> int:
        """The number of segments."""
        return len(self.segments.low.values)

    @property
    def is_linear(self) -> bool:
        """Whether the function is a kink at 0, and a straight line on each side of it."""
        segments = self.segments
        is_straight = segments.even and not segments.curvature.values.any()
        return self.convex and is_straight and segments.high.values.tolist() == [0, math.inf]

    @property
    def convex_step(self) -> float:
        """A step below which every prox problem is convex on the whole line, or 0.0."""
        if self.convex:
            return math.inf
        segments = self.segments
        # An even function's table leaves out y < 0, and so misses a gap or a concave kink at 0.
        if segments.even and (segments.low.values[0] > 0 or segments.slope_high.values[0] < -1e-9):
            return 0.0
        return self.single_basin_step


def tabulate(f: Values, tol: float, budget: int, hints: Array) -> Table | None:
    """Samples ``f`` into a table, or returns None if it has no finite value within reach.

    Args:
        f: The function, on flat arrays.
        tol: The relative error allowed in a slope.
        budget: The most values to use, roughly.
        hints: Points to look at, beside the usual ones.
    """
    probe = np.concatenate([SURVEY, hints])
    even = np.array_equal(f(probe), f(-probe), equal_nan=True)
    with np.errstate(all="ignore"):
        right, reach = fit_cells(f, tol, budget // 2, np.abs(hints))
        left = None
        if not even:
            left, left_reach = fit_cells(lambda y: f(0.0 - y), tol, budget // 2, np.abs(hints))
            reach = min(reach, left_reach)
        while reach > 0:
            polyline = make_polyline(f, right, left, reach)
            if len(polyline.y) < 2:
                break
            segments = _segments(polyline, even=even)
            if segments.basins <= _MAX_BASINS:
                return Table(
                    segments,
                    *_limits(f, polyline, reach),
                    convex=is_convex(polyline, even),
                    single_basin_step=_single_basin_step(segments, polyline),
                    single_basin=_as_single_basin(segments),
                    corners=np.unique(polyline.y[1:][np.diff(polyline.y) == 0]),
                )
            reach /= 2
    return None


def _segments(polyline: Polyline, *, even: bool) -> Segments:
    """Turns each edge ``a`` to ``b`` of the polyline into a segment, unless it falls vertically."""
    a, b = polyline.take(slice(None, -1)), polyline.take(slice(1, None))
    vertical, gap = a.y == b.y, np.isposinf(a.slope)
    falls = gap | (vertical & (b.slope < a.slope))
    curvature = np.where(vertical | gap, 0, (b.slope - a.slope) / (b.y - a.y))
    near = Polyline(*np.where(np.abs(a.y) <= np.abs(b.y), a, b))
    # An intercept of 0 would do on a vertical segment, which fixes y by itself.
    intercept = np.where(vertical, 0, near.slope - curvature * near.y)

    # An input on a threshold belongs to the kink, whichever way the slopes were rounded.
    slope_low, slope_high = a.slope.copy(), b.slope.copy()
    kink = np.flatnonzero(vertical & ~falls)
    slope_high[kink] += _THRESHOLD_SLACK * np.abs(np.nan_to_num(slope_high[kink]))
    before = kink[(kink > 0) & np.isfinite(slope_low[kink])] - 1
    slope_high[before] -= _THRESHOLD_SLACK * np.abs(slope_high[before])
    slope_low[before + 1] = slope_high[before]

    # The outermost segments extend to infinity, if the function does.
    low = np.where((a.y <= -MAX_REACH) & ~vertical, -np.inf, a.y)
    high = np.where((b.y >= MAX_REACH) & ~vertical, np.inf, b.y)

    # An edge that falls vertically is a concave kink or a jump, and holds no minimum.
    columns = low, high, slope_low, slope_high, intercept, curvature, near.y, near.value
    first, most_convex, last = _find_basins(curvature, falls)
    fields: list = [Lookup(column[~falls]) for column in columns]
    fields += [Lookup(indices.astype(np.int32)) for indices in (first, most_convex, last)]
    fields.append(Counts(np.array([int(n).bit_length() for n in last - first])))
    has_concave_part = bool(curvature.min() < 0)
    return Segments._make([*fields, len(first), has_concave_part, even])


def _find_basins(curvature: Array, falls: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each basin's first, most convex and last segment. Falling edges are not counted."""
    # The prox objective has curvature 1 + t·curvature. So whatever t is, it has at most one local
    # minimum on a run where negative curvature rises and then falls. Cut where it rises again.
    concavity = np.where(falls, -np.inf, curvature.clip(max=0))
    change = np.sign(np.where(concavity[1:] == concavity[:-1], 0, np.diff(concavity)))
    changes = np.flatnonzero(change)
    rises_again = changes[1:][(change[changes[:-1]] < 0) & (change[changes[1:]] > 0)]
    starts = np.zeros(len(falls), dtype=bool)
    starts[0] = starts[rises_again + 1] = True
    starts[1:] |= falls[:-1]

    basin, concavity = np.cumsum(starts)[~falls], concavity[~falls]
    first = np.flatnonzero(np.diff(basin, prepend=-1))
    last = np.append(first[1:], len(basin)) - 1
    most_convex = [i + concavity[i : j + 1].argmax() for i, j in zip(first, last, strict=True)]
    return first, np.array(most_convex), last


def _single_basin_step(segments: Segments, polyline: Polyline) -> float:
    """Returns a step below which ``1 + t·curvature`` is at least a half, on every edge."""
    if len(segments.low.values) < len(polyline.y) - 1:  # an edge falls vertically
        return 0.0
    least_curvature = float(segments.curvature.values.min())
    return -0.5 / least_curvature if least_curvature < 0 else math.inf


def _as_single_basin(segments: Segments) -> Segments:
    last = len(segments.low.values) - 1
    first = Lookup(np.array([0], np.int32))
    return segments._replace(
        first=first,
        most_convex=first,
        last=Lookup(np.array([last], np.int32)),
        depth=Counts(np.array([last.bit_length()])),
        basins=1,
        has_concave_part=False,
    )


def _limits(f: Values, polyline: Polyline, reach: float) -> tuple[float, float]:
    """Returns the largest input and step for which no point beyond the reach can be the prox.

    With ``|x|`` and a feasible ``|z|`` at most a quarter of the reach, a point ``y`` beyond it
    costs at least ``5y²/(32t)`` more than ``z`` in distance, and gains ``f(z) − f(y)``.
    """
    inner = polyline.value[np.abs(polyline.y) <= reach / 4]
    if not len(inner):
        return 0.0, 0.0
    far = np.append(_FAR[reach < _FAR], reach)
    far = np.concatenate([far, -far])
    gain = np.nan_to_num((inner.min() - f(far)) / far**2, nan=0, posinf=np.inf).max()
    max_step = 5 / (32 * float(gain)) if gain > 0 else math.inf
    return min(reach, MAX_REACH) / 4, max_step
