"""The prox of a function of group norms, where each entry has a step of its own.

With a step ``t`` for each entry, the prox is ``v · r / (r + t·p)``. Here ``r`` is the group's new
norm and ``p ≥ 0`` is the function's slope there. They must satisfy ``‖v / (r + t·p)‖ = 1``.
Newton's method replaces that curve by its tangent, ``r + step·p = norm``, and solving on a tangent
is a scalar prox problem. Only the ratio of ``r`` to ``p`` counts, so both are in units of the norm.

The group lasso starts from ``p = 0``, the group as it stands. For a short move, that tangent is
already the answer. Any other function starts from ``r = 0``, where the tangent tells whether the
group vanishes: from ``p = 0`` it could reach another minimiser, or creep towards a constraint.
Neither start depends on an earlier step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels import EagerGroups, LazyTensor, fold, multiply_add, patch, value_of
from .base import within_reach

_NEWTON_STEPS = 5
_MOST_NEWTON_STEPS = 40  # for a solver, whose steps in one group can be 1e20 apart
_SOLVER_TOL = 1e-5

ScalarProx = Callable[[Tensor, Any], Tensor]
_Guess = tuple[Tensor, Tensor, Tensor]  # r, p, and whether the group needs another step


def update_and_shrink(
    groups: EagerGroups,
    v: Tensor,
    prox: ScalarProx,
    is_linear: bool,
    buffers: tuple[Tensor, ...],
    update: LazyTensor,
    *again: LazyTensor,
) -> None:
    """The kernel of `Term.update_in_metric_`."""
    shrink_in_metric(groups, v, prox, is_linear, *groups.update((v, *buffers), update, *again))


def shrink_in_metric(
    groups: EagerGroups,
    v: Tensor,
    prox: ScalarProx,
    is_linear: bool,
    steps: Tensor | LazyTensor,
    reach: LazyTensor | None = None,
    *,
    until_settled: bool = False,
) -> None:
    """The kernel over groups.

    Args:
        groups: The groups.
        v: The tensor to change.
        prox: The function's scalar prox.
        is_linear: Whether the function is a multiple of the norm.
        steps: Each entry's step.
        reach: How far each entry may move, if there is a limit.
        until_settled: Whether to go on until every group has converged. Only eager code can.
    """
    # Convergence is quadratic, so the norm's relative error is about the square of the tolerance.
    # So is the move's, unless the function bends, which can magnify it.
    tol = math.sqrt(torch.finfo(v.dtype).eps) * (4 if is_linear else 1 / 4)
    tol = _SOLVER_TOL if until_settled else tol
    total, weighted, squared = groups.sums(3, _moments, v, steps)
    short_move = (total / squared).sqrt()  # below this p / r, the curve is nearly straight

    def spread(*numbers: Tensor) -> list[Tensor]:
        return [groups.spread(number.to(v.dtype)) for number in numbers]

    def on_tangent(old_r: Any, old_p: Any, total: Tensor, weighted: Tensor) -> _Guess:
        step = _mean_step(total, weighted)
        denominator = (old_r + step * old_p).clamp(min=0.0)
        norm = (total * denominator).sqrt() * denominator
        r = norm_ratio(prox(norm, step), norm)
        p = (1 - r) / step
        ahead, behind = r * old_p, old_r * p
        scale = behind.clamp(max=ahead) + torch.where(squared > 0, r * old_r * short_move, 0.0)
        return r, p, ((ahead - behind).abs() > tol * scale) & (total > 0)

    def newton_step(guess: _Guess) -> _Guess:
        r, p, is_open = guess
        sums = groups.sums(2, _tangent_weights, v, steps, *spread(r, p), only=is_open)
        return on_tangent(r, p, *sums)

    def refine(_: Any, guess: _Guess) -> tuple[Any, ...]:
        return patch(guess, guess[2], lambda: newton_step(guess))

    if is_linear:
        guess = on_tangent(1.0, 0.0, total, weighted)
    else:
        p = 1 / _mean_step(total, weighted)
        guess = p * 0, p, total != 0
    if until_settled:
        for _ in range(_MOST_NEWTON_STEPS):
            if not guess[2].any():
                break
            guess = newton_step(guess)
    else:
        guess = fold(refine, _NEWTON_STEPS, guess)
    groups.write(v, _shrunk, steps, reach, *spread(*guess[:2]))


def norm_ratio(new: Tensor, old: Tensor) -> Tensor:
    """The factor that gives a group a new norm. A norm can underflow to 0, with entries left."""
    return torch.where(old > 0, new / old, (new != 0).to(new.dtype))


def _mean_step(total: Tensor, weighted: Tensor) -> Tensor:
    return torch.where(total > 0, torch.where(weighted > 0, weighted / total, 1.0), 1.0)


def _moments(v: Tensor, steps: Any) -> tuple[Tensor, ...]:
    """`_tangent_weights` at ``p = 0``, and the weights times the squared steps."""
    scaled = v * value_of(steps).to(v.dtype)
    return v * v, v * scaled, scaled * scaled


def _step_and_denominator(v: Tensor, steps: Any, r: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    t = value_of(steps).to(v.dtype)
    return t, multiply_add(t, p, r).clamp(min=1e-12)


def _tangent_weights(v: Tensor, steps: Any, r: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The weight of each entry's step in the tangent's, and the two multiplied."""
    t, d = _step_and_denominator(v, steps, r, p)
    weights = v * v / (d * d * d)
    return weights, weights * t


def _shrunk(v: Tensor, steps: Any, reach: LazyTensor | None, r: Tensor, p: Tensor) -> Tensor:
    y = v * (r / _step_and_denominator(v, steps, r, p)[1])
    return y if reach is None else within_reach(y, v, value_of(reach))
