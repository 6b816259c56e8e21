"""Compiled loops for a small quadratic model plus a `SparsePenalty`. See `run_routine`.

Group ``g`` has the entries ``members[starts[g] : starts[g + 1]]``, and a dual variable for each.
"""

from __future__ import annotations

from math import sqrt
from typing import Any

Array = Any

_MOST_SWEEPS, _MOST_ROUNDS = 50, 40
_PER_ENTRY = 40  # the work of a pass over one, in multiply-adds
_LEAST_SHARE = 1e-3  # of the first residual: past that, the model is seldom still right


def minimise(
    _: int,
    x: Array,
    slope: Array,
    duals: Array,
    scratch: Array,
    report: Array,
    hessian: Array,
    units: Array,
    low: Array,
    high: Array,
    members: Array,
    starts: Array,
    strengths: Array,
    size: int,
    groups: int,
    goal: float,
    most_work: float,
) -> None:
    """Moves ``x`` toward the minimiser by restarted FISTA, with steps in proportion to ``units``.

    ``slope`` is the model's gradient, and follows ``x``. It stops once the residual is below
    ``goal`` or a small share of the first, and reports that residual and the work that it did.
    """
    y, slope_y, z, slope_z = scratch, scratch[size:], scratch[2 * size :], scratch[3 * size :]
    steps, norms = scratch[4 * size :], scratch[5 * size :]
    for i in range(size):
        y[i], slope_y[i] = x[i], slope[i]
    step, theta, energy, residual, work = 1.0, 1.0, 0.0, -1.0, 0.0
    while work < most_work:
        for i in range(size):
            steps[i] = step * units[i]
            z[i], slope_z[i] = y[i] - steps[i] * slope_y[i], slope_y[i]
        settled = 1e-4 * energy / step
        sweeps = prox(
            0, z, duals, norms, steps, low, high, members, starts, strengths, size, groups, settled
        )
        work += size * size + _PER_ENTRY * (size + sweeps * starts[groups])
        for j in range(size):
            move, row = z[j] - y[j], hessian[j * size :]
            if abs(move) > 0:
                for i in range(size):
                    slope_z[i] += move * row[i]
        energy, bend, onward = 0.0, 0.0, 0.0
        for i in range(size):
            move = z[i] - y[i]
            energy += move * move / units[i]
            bend += move * (slope_z[i] - slope_y[i])
            onward += move * (z[i] - x[i]) / units[i]
        if step * bend > energy:
            step = max(min(step / 2, energy / bend), step / 10)
        else:
            if residual < 0:
                goal = max(goal, _LEAST_SHARE * sqrt(energy) / step)
            residual = sqrt(energy) / step
            theta = theta if onward > 0 else 1.0
            next_theta = (1 + sqrt(1 + 4 * theta * theta)) / 2
            momentum, theta = (theta - 1) / next_theta, next_theta
            for i in range(size):
                y[i] = z[i] + momentum * (z[i] - x[i])
                slope_y[i] = slope_z[i] + momentum * (slope_z[i] - slope[i])
                x[i], slope[i] = z[i], slope_z[i]
            most_work = most_work if residual > goal and bend > 0 else 0.0
            step *= 1.1 if step * bend < 0.8 * energy else 1.0
    report[0], report[1] = abs(residual), work


def prox(
    _: int,
    z: Array,
    duals: Array,
    norms: Array,
    steps: Array,
    low: Array,
    high: Array,
    members: Array,
    starts: Array,
    strengths: Array,
    size: int,
    groups: int,
    settled: float,
) -> int:
    """Replaces ``z`` by its prox: a soft threshold, and then that of the groups (Yuan and others).

    That one is coordinate ascent on the duals, a group at a time, until a sweep's squared moves
    over their steps add up to ``settled``. One sweep is exact if the groups do not overlap.
    Returns the number of sweeps.
    """
    for i in range(size):
        z[i] -= min(max(z[i], steps[i] * low[i]), steps[i] * high[i])
    for copy in range(starts[groups]):
        duals[copy] = 0.0 if z[members[copy]] == 0 else duals[copy]
    for copy in range(starts[groups]):
        z[members[copy]] -= steps[members[copy]] * duals[copy]
    sweeps, moved = 0, 0.0
    while sweeps == 0 or (sweeps < _MOST_SWEEPS and moved > settled):
        sweeps, moved = sweeps + 1, 0.0
        for g in range(groups):
            first, count = starts[g], starts[g + 1] - starts[g]
            change, norms[g] = _ascend(
                z, duals[first:], members[first:], count, steps, strengths[g]
            )
            moved += change
    for g in range(groups):
        if norms[g] == 0:
            for copy in range(starts[g], starts[g + 1]):
                z[members[copy]] = 0.0
    return sweeps


def _ascend(
    z: Array, duals: Array, members: Array, count: int, steps: Array, strength: float
) -> tuple[float, float]:
    """Solves for one group's duals, and updates ``z``. Returns how far that moved, and its norm.

    With ``v`` for ``z`` before the group shrank it, the new norm ``r`` has ``‖v / (r + steps ·
    strength)‖ = 1``, or is 0. Newton's method on the reciprocal rises to it, in one step if the
    steps are equal.
    """
    radius, rounds = 0.0, 0
    while rounds < _MOST_ROUNDS:
        total, slope = 0.0, 0.0
        for c in range(count):
            step = steps[members[c]]
            inverse = 1 / (radius + step * strength)
            ratio = (z[members[c]] + step * duals[c]) * inverse
            total += ratio * ratio
            slope += ratio * ratio * inverse
        length = sqrt(total)
        radius += (length - 1) * (total / slope) if length > 1 else 0.0
        rounds = rounds + 1 if length > 1 + 1e-7 else _MOST_ROUNDS
    moved = 0.0
    for c in range(count):
        i = members[c]
        shrunk = (z[i] + steps[i] * duals[c]) / (radius + steps[i] * strength)
        change = strength * shrunk - duals[c]
        duals[c], z[i] = strength * shrunk, radius * shrunk
        moved += steps[i] * change * change
    return moved, radius
