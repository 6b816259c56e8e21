"""Proximal Newton steps: each minimises a quadratic model of the loss, plus the penalty."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..driver import Iterate
from ..loss import Loss
from ..optimality import Residual
from ..problem import Problem
from .penalty import Array, NoCompilerError, SparsePenalty
from .working_set import Budget, WorkingSet

_MOST_TRIALS = 6
# Shares of the gradient's change that the model may miss, and still be extended, or used again.
_QUADRATIC, _USABLE = 1e-3, 0.1


class _Point(NamedTuple):
    tensor: Tensor
    x: Array
    gradient: Array  # of the loss
    objective: float
    rounding: float  # in the objective


class NewtonSteps:
    """A run of steps, which ends at the tolerance, at a step that fails, or when it costs too much.

    Attributes:
        is_solved: Whether it has reached the tolerance, or rounding hides any more progress.
    """

    def __init__(
        self, problem: Problem, loss: Loss, penalty: SparsePenalty, tol: float, budget: Budget
    ) -> None:
        self._problem, self._loss, self._penalty, self._tol = problem, loss, penalty, tol
        self._budget = budget
        self._set = WorkingSet(loss.fn, self._budget)
        self._point: _Point | None = None
        self._descent: Array  # at that point
        self._waiting = 0.0  # the norm of its part outside the working set
        self._misfit = math.inf  # of the last model
        self._residual = Residual(math.inf, 0.0, 0.0, True)
        self.is_solved = self._is_dense = False

    def step(self, x: Tensor) -> Iterate | None:
        """Returns the iterate after ``x``, which is the latest, or None if the run is over."""
        if self.is_solved or self._is_dense or self._budget.iterations <= 0:
            return None
        try:
            with np.errstate(all="ignore"):  # a step that overflows is not taken
                start = self._point or self._begin(x)
                if start is None or (point := self._step_from(start)) is None:
                    return None
        except NoCompilerError:
            return None
        return Iterate(point.tensor, point.objective, [self._residual], [], is_estimate=True)

    def _begin(self, x: Tensor) -> _Point | None:
        if (point := self._evaluate(x)) is not None:
            self._descent = self._penalty.descent(point.x, point.gradient)
        return point

    def _step_from(self, start: _Point) -> _Point | None:
        working, budget = self._set, self._budget
        if self._waiting or not self._misfit < _USABLE:
            chosen = working.choose(start.x, start.gradient, self._descent)
            if not working.move_to(chosen, start.tensor, reuse=self._misfit < _QUADRATIC):
                return None
        indices = working.indices
        curvature = working.hessian.diagonal() + self._penalty.curvature(start.x)[indices]
        if not (largest := curvature.max()) > 0:
            return None
        units = 1 / np.where(curvature > 0, curvature, largest)
        roots = np.sqrt(units)

        # While unknowns are still joining, a rough answer is enough to show which ones are next.
        joining = _norm(roots * self._descent[indices])
        goal = max(joining / 100, self._tol * self._residual.scale / 20)
        x, slope = start.x[indices], start.gradient[indices]
        most = max(budget.iterations, 1) * budget.iteration_work
        left, work = self._penalty.minimise_(indices, x, slope, working.hessian, units, goal, most)
        budget.spend(iterations=2, work=work)
        if (point := self._search(start, indices, x)) is not None:
            self._review(start, point, slope, roots, left)
        return point

    def _search(self, start: _Point, indices: Array, target: Array) -> _Point | None:
        """Returns the first point back from the target whose objective is no worse."""
        for _ in range(_MOST_TRIALS):
            x = np.zeros_like(start.x)
            x[indices] = target
            point = self._evaluate(torch.from_numpy(x.reshape(start.tensor.shape)).to(start.tensor))
            if point is not None and point.objective <= start.objective + start.rounding:
                return point
            target = 0.7 * start.x[indices] + 0.3 * target
            self._budget.spend(iterations=1)
        return None

    def _review(
        self, start: _Point, point: _Point, slope: Array, roots: Array, left: float
    ) -> None:
        """Estimates the residual at a new point, where the model had that slope and residual."""
        working, indices = self._set, self._set.indices
        gradient = point.gradient[indices]
        error, change = (_norm(roots * (gradient - g)) for g in (slope, start.gradient[indices]))
        self._point, self._misfit = point, error / change if change else 0.0
        before, self._descent = _norm(self._descent), self._penalty.descent(point.x, point.gradient)
        self._waiting = _norm(np.delete(self._descent, indices))
        size = math.hypot(left, error, self._waiting * float(roots.mean()))
        force = min(_norm(roots * gradient), 3 * math.sqrt(abs(point.objective)))
        scale = max(force, 1e-3 * _norm(point.x[indices] / roots))

        fall = start.objective - point.objective
        has_stalled = (
            fall < max(point.rounding, (self._tol * scale) ** 2) and size > self._residual.size / 2
        )
        movers = int(np.count_nonzero(self._descent))
        is_crowded = movers > working.room
        self.is_solved = size <= self._tol * scale / 10 or (has_stalled and not is_crowded)
        # If so many still want to move, the method will get further by moving them all at once.
        self._is_dense = movers > 4 * len(indices) and self._waiting > 0.7 * before
        self._residual = Residual(size, scale, 0.0, True)
        if self._waiting and not point.x[start.x == 0].any():
            working.room *= 2  # a group that joins only in part may stay at zero

    def _evaluate(self, x: Tensor) -> _Point | None:
        """Returns None outside the objective's domain, where the loss may refuse its input."""
        if not math.isfinite(penalty := self._problem.penalty(x)):
            return None
        try:
            value, gradient = self._loss.with_gradient(x)
        except (RuntimeError, ValueError):
            return None
        flat, slope = (np.asarray(each.numpy(), np.float64).ravel() for each in (x, gradient))
        if not math.isfinite(value + slope.sum()):
            return None
        return _Point(x, flat, slope, value + penalty, 8 * self._loss.eps * (abs(value) + penalty))


def _norm(v: Array) -> float:
    return math.sqrt(np.square(v).sum())
