"""Turns the weights that training ends on into ones with the penalty's exact structure.

Training spreads a coupled prox over many steps, so flat regions and constraints are only
approached. If ``u`` is a subgradient of the penalty at ``w``, then ``prox(w + t·u, t)`` is ``w``,
for any step ``t``. If it is nearly one, that prox is a point close to ``w`` with exact structure.

The last step's ``u`` will not do: as the rate falls, it takes the signs of ever smaller wiggles.
So training keeps an average of ``u``, over as many steps as add up to one at the peak rate. That
peak step is then the ``t``. At a constant rate, this solves the last step's prox exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._core import dot, norm, to_precise, warn_inaccurate
from ..._kernels import launch
from ...sampling import Step
from ..linear.operators import Gather
from ..terms.base import PROJECTION_STEP, Term
from ..warm_state import WarmState
from . import admm
from .chains import solve_chains_
from .effort import DEFAULT_TOL

_MOST_ITERATIONS, _MOST_CONSTRAINED_ITERATIONS, _MOST_PROJECTIONS = 5000, 1000, 1000
_ACCEPTABLE_ERROR = 0.03  # of one training step's shrinkage


def needs_finishing(terms: Sequence[Term]) -> bool:
    """Whether coupled terms have a structure that training only approaches.

    Zeros of entries and of groups, overlapping or not, are exact at every step. Sampled terms are
    too rough to improve on.
    """
    return all(term.exact for term in terms) and any(
        not isinstance(term.operator, Gather | None)
        or (term.constrained and (i > 0 or term.operator is not None))
        for i, term in enumerate(terms)
    )


def awaits_finishing(state: dict[str, Any]) -> bool:
    """Whether `finish_` has anything to do."""
    return WarmState(state).within("finish").has("step")


def forget_finishing(state: dict[str, Any]) -> None:
    """Makes `finish_` leave the weights alone, as it must after they were edited."""
    if awaits_finishing(state):
        WarmState(state).within("finish").keep(step=None)


@contextmanager
def averaging_subgradient(
    x: Tensor, step: Step, lr: float | None, state: dict[str, Any], part: int
) -> Iterator[None]:
    """Adds to the average the subgradient of a prox that the block applies to ``x``.

    Args:
        x: The prox's input, which the block replaces by its output.
        step: The prox's step.
        lr: The learning rate, if the steps are in a metric. Otherwise the step stands for it.
        state: The parameter's state.
        part: 0 or 1, if a splitting method takes the prox in two parts. Otherwise 0.
    """
    warm, rate = WarmState(state).within("finish"), float(step) if lr is None else lr
    peak = max(warm.get("peak") or 0.0, rate)
    share, average = rate / peak, warm.tensor(f"subgradient{part}", x)
    launch(_add_scaled, [average], average, 1 - share, x, share, step)
    yield
    launch(_add_scaled, [average], average, 1.0, x, -share, step)
    typical = step.mean() if isinstance(step, Tensor) else step
    # A metric can make the step huge. The rate, which is then a distance, bounds the finish too.
    warm.keep(peak=peak, step=typical / share, reach=math.inf if lr is None else 10 * peak)


def _add_scaled(average: Tensor, keep: float, x: Tensor, share: float, step: Any) -> Tensor:
    return keep * average + share / step * x


def finish_(terms: Sequence[Term], x: Tensor, state: dict[str, Any], tol: float | None) -> None:
    """Gives ``x`` its exact structure, if training has run since it was last finished."""
    warm = WarmState(state).within("finish")
    parts = [u for part in (0, 1) if (u := warm.recall(f"subgradient{part}", x)) is not None]
    if not awaits_finishing(state) or not parts or not x.isfinite().all():
        return
    weights = to_precise(x, x.device)
    step, subgradient = float(warm.get("step")), sum(u.to(weights) for u in parts)
    for shortening in range(1, 9):
        y, error = _solve(terms, weights + step * subgradient, step, tol or DEFAULT_TOL)
        if (y - weights).abs().max() <= warm.get("reach"):
            break
        step /= 10**shortening
    if not error <= _ACCEPTABLE_ERROR:
        warn_inaccurate(
            "The weights were left as training ended them, with rough flat regions and "
            f"constraints, since the penalty's prox reached an error of only {error:.0e}. Check "
            "that its constraints can all hold, or train for longer at a lower rate."
        )
        return
    if (violation := _meet_constraints_(terms, y)) > 64 * torch.finfo(x.dtype).eps:
        warn_inaccurate(
            f"The penalty's constraints are violated by {violation:.0e} of the weights' size. "
            "Check that they can all hold."
        )
    x.copy_(y)


def _solve(terms: Sequence[Term], x: Tensor, step: float, tol: float) -> tuple[Tensor, float]:
    scratch = WarmState({})  # so that training can go on from its own warm starts
    for index, term in enumerate(terms):
        term.warm = scratch.within(index)
    if solve_chains_(terms, x, step):
        return x, 0.0
    solver = admm.Solver(terms, x, step)
    if (y := solver.head_start(tol)) is not None:
        return y, 0.0
    # With a constraint there is no duality gap, and what stands in for it is very cautious.
    if not any(term.constrained for term in terms):
        return solver.run(tol, _MOST_ITERATIONS, flatten=True)
    y, error = solver.run(tol, _MOST_CONSTRAINED_ITERATIONS)
    flat = solver.flattened(y)
    return flat if flat is not None and norm(flat - y) <= error * norm(x - y) else y, error


def _meet_constraints_(terms: Sequence[Term], y: Tensor) -> float:
    """Removes what is left of the constraints' violations. Returns the rest, relative to ``y``.

    It descends on the squared violation with Polyak's step, which is exact for one hyperplane, and
    deflects each direction from the last, as conjugate gradients do. Entries at zero or on a bound
    stay there.
    """
    constraints = [term for term in terms if term.constrained]
    scale = math.hypot(*(norm(y) * term.operator_bound**0.5 for term in constraints)) or 1.0
    movable, direction = y != 0, torch.zeros_like(y)
    for term in constraints:
        for nudge in (1 + 1e-9, 1 - 1e-9) if term.operator is None else ():
            movable &= _projected(term, y * nudge) != y
    best, least = y.clone(), math.inf
    for _ in range(_MOST_PROJECTIONS):
        images = [term.apply(y) for term in constraints]
        excesses = [v - _projected(term, v) for term, v in zip(constraints, images, strict=True)]
        if (violation := math.hypot(*map(norm, excesses))) < least:
            best, least = y.clone(), violation
        if violation <= torch.finfo(y.dtype).eps * scale:
            break
        slope = movable * sum(map(Term.adjoint, constraints, excesses))
        if (overlap := dot(slope, direction)) < 0:
            slope -= overlap / dot(direction, direction) * direction
        if not (length := norm(direction := slope)):
            break
        y.sub_(direction, alpha=(violation / length) ** 2)
    y.copy_(best)
    return least / scale


def _projected(term: Term, v: Tensor) -> Tensor:
    term.prox_(v := v.clone(), PROJECTION_STEP)
    return v
