"""Step sizes: given, backtracked, or balanced between two variables. And momentum."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import dot
from .._kernels import value_of
from ..sampling import Step
from .loss import Loss
from .metric import Metric, is_flat, largest_eigenvalue, weighted_norm
from .problem import Problem, Schedule, scheduled

_FIRST_MEASUREMENT = 100  # a well-scaled problem is often solved before this iteration
_MOST_TRIALS = 400


class GradientSteps:
    """The steps of a method with a smooth loss, and the metric of that loss's curvature.

    Attributes:
        metric: It scales the residuals, and the steps too unless the user gave any.
    """

    def __init__(
        self, problem: Problem, loss: Loss, given: Schedule | None, *, search: bool
    ) -> None:
        """``search`` backtracks, from any ``given`` step. With neither, the step is ``1 / L``."""
        self._problem, self._loss, self._search = problem, loss, search
        self._given = None if given is None else scheduled("step_size", given)
        self.metric = Metric(problem.usable_steps if self._given is None else None)
        self._due = _FIRST_MEASUREMENT
        self._last: tuple[Tensor, Tensor] | None = None  # a point and its gradient
        self._step = self._measured_step = self._given(1) if self._given else 1.0
        self._is_started = self._given is not None

    def is_due(self) -> bool:
        """Whether it is time to `measure`: now and then, and when the step has changed a lot."""
        if self._given is not None:
            return False
        drift = self._step / self._measured_step
        return self._problem.iteration >= self._due or not 1 / 30 < drift < 1e3

    def measure(self, x: Tensor, *, to_stop: bool = False) -> bool:
        """Measures the metric at ``x``. Returns whether it changed.

        Where the loss is flat along every unknown, as Huber's is far from the data, only the
        gradient hints at the units. That makes poor steps, so it is used only ``to_stop`` on.
        """
        self._due = max(2 * self._problem.iteration, _FIRST_MEASUREMENT)
        value, gradient = self._loss.with_gradient(x)
        hessian, steps_before = self._loss.hessian(x), self.metric.steps
        # A loss may be flat here and not nearby, as a saturated logistic one is. At this curvature
        # a step would already promise to remove the whole objective.
        size = abs(value) + abs(self._problem.objective(x) - value) + dot(gradient.abs(), x.abs())
        floor = (gradient / (2 * math.sqrt(size))).square() if size > 0 else None
        skip = not to_stop and floor is not None and is_flat(hessian, floor)
        changed = not skip and self.metric.measure(hessian, x, floor)
        if changed and (isinstance(steps_before, Tensor) or isinstance(self.metric.steps, Tensor)):
            for term in self._problem.terms:
                term.expect_steps(self.metric.steps, x)
        if changed and self._given is None:
            self._reset_step(x, hessian)
        self._measured_step = self._step
        return changed

    def take(
        self, y: Tensor, value: float, gradient: Tensor, trial: Callable[[Step], Tensor]
    ) -> tuple[Tensor, Step]:
        """Returns ``trial(step)`` and the step, given the loss's value and gradient at ``y``.

        The search shortens the step until the loss stays under its quadratic upper bound.
        """
        if not self._is_started:
            self._start(y)
        if not self._search:
            step = self._given(self._problem.iteration) if self._given else self._step
            return trial(steps := step * self.metric.steps), steps
        extent = self.metric.primal_norm(y)
        most_energy = 100 * extent * extent  # or ever shorter steps would excuse any rise
        for _ in range(_MOST_TRIALS):
            z = trial(steps := self._step * self.metric.steps)
            move = z - y
            allowed = _energy(move, steps)
            reached = self._loss(z)
            bend = reached - value - dot(gradient, move)
            rounding = 16 * self._loss.eps * (abs(value) + min(_energy(y, steps), most_energy))
            if reached == -math.inf:
                raise ValueError("loss reached -inf. Check that the objective is bounded below.")
            if not (math.isfinite(bend) and bend <= allowed + rounding):
                self._step *= 0.5 if bend < 100 * allowed < math.inf else 0.1
                continue
            if bend + rounding < 0.8 * allowed:
                self._step *= 1.1
            elif bend + rounding > allowed:
                self._check_by_gradients(y, gradient, steps)
            self._last = y.clone(), gradient
            return z, steps
        raise ValueError(
            "No step was short enough to lower the loss. It must be differentiable, the same at "
            "each call, and finite wherever the penalties are."
        )

    def _start(self, x0: Tensor) -> None:
        """Finds a first step. Its products show for free whether some unknowns are far stiffer."""
        self._is_started = True
        hessian, products = self._loss.hessian(x0), list[Tensor]()

        def recorded(v: Tensor) -> Tensor:
            products.append(hessian(v))
            return products[-1]

        self._reset_step(x0, recorded)
        self.metric.curvature = 1 / self._step
        if products and not products[0].abs().max() < 100 * products[0].abs().median():
            self.measure(x0)

    def _check_by_gradients(self, y: Tensor, gradient: Tensor, steps: Step) -> None:
        """Adapts the step to the curvature since the last point, where values are too coarse."""
        if self._last is None or self._last[0].dtype != y.dtype:
            return
        move = y - self._last[0]
        move = move.where(move.abs() > 8 * torch.finfo(y.dtype).eps * y.abs(), 0)
        if dot(gradient - self._last[1], move) / 2 > 1.2 * _energy(move, steps):
            self._step *= 0.7

    def _reset_step(self, x: Tensor, hessian: Callable[[Tensor], Tensor]) -> None:
        steps = self.metric.steps
        largest = largest_eigenvalue(hessian, x, steps, 2 if self._search else 30)
        if isinstance(steps, Tensor):
            largest = max(largest, 1.0)
        elif not largest > 1e-30:  # the loss is flat here
            largest = float(torch.as_tensor(self.metric.curvature).max())
        self._step = self._measured_step = 1 / largest if 1e-30 < largest < math.inf else 1.0
        self._last = None


def _energy(move: Tensor, steps: Step) -> float:
    """Returns ``Σ move² / (2 · steps)``."""
    size = weighted_norm(move, steps**-0.5)
    return size * size / 2


class BalancedSteps:
    """Steps that make a primal and a dual variable progress alike, retuned ever more rarely."""

    def __init__(
        self, given: Schedule | None, first: float, primal: Metric, dual: Metric, gain: float = 1.0
    ) -> None:
        """``gain`` is the norm of the map from the dual variable to a force on the primal one."""
        self._given = None if given is None else scheduled("step_size", given)
        self._primal, self._dual, self._gain = primal, dual, gain
        self._step, self._due = first, 1
        self._marks: tuple[Tensor, Tensor] | None = None

    def at(self, iteration: int, primal: Tensor, dual: Tensor) -> float:
        """Returns the step for an iteration that starts from these variables."""
        if self._given is not None:
            return self._given(iteration)
        if iteration >= self._due:
            if self._marks is not None:
                self._step *= self._factor(primal - self._marks[0], dual - self._marks[1])
            self._due, self._marks = int(1.2 * iteration) + 4, (primal.clone(), dual.clone())
        return self._step

    def _factor(self, primal_move: Tensor, dual_move: Tensor) -> float:
        primal = weighted_norm(primal_move, self._primal.steps**-0.5)
        dual = self._gain * weighted_norm(dual_move, self._dual.steps**0.5)
        if not dual:
            return 4.0 if primal else 1.0
        return min(max(math.sqrt(primal / (dual * self._step)), 0.1), 10.0)


class Momentum:
    """Nesterov's extrapolation, which can restart when it points uphill (O'Donoghue and Candès)."""

    def __init__(self, loss: Loss, x0: Tensor, *, enabled: bool, restart: bool = True) -> None:
        self._loss, self.enabled, self._restart = loss, enabled, restart
        self._x = self._ahead = x0.clone()
        self._theta = 1.0

    def look_ahead(self) -> tuple[Tensor, float, Tensor]:
        """Returns the point to step from, and the loss's value and gradient there."""
        value, gradient = self._loss.with_gradient(self._ahead)
        if math.isfinite(value) or self._ahead is self._x:
            return self._ahead, value, gradient
        self._ahead, self._theta = self._x, 1.0  # it overshot the loss's domain
        return self.look_ahead()

    def update(self, x: Tensor, step: Step) -> None:
        """Takes note that a step of that size ended at ``x``."""
        move, theta = x - self._x, self._theta
        if not self.enabled or (self._restart and dot((self._ahead - x) / step, move) > 0):
            theta = 1.0
        self._theta = (1 + math.sqrt(1 + 4 * theta**2)) / 2
        self._x, self._ahead = x, x.add(move, alpha=(theta - 1) / self._theta)


def descend(start: Tensor, step: Step, direction: Tensor) -> Tensor:
    """Returns ``start − step · direction``."""
    if isinstance(step, Tensor):
        return torch.addcmul(start, step, direction, value=-1)
    return start.add(direction, alpha=-step)


def proximal_gradient_step(
    gradient: Tensor, prox_: Callable[[Tensor, Step], None]
) -> Callable[[Tensor, Any, Step], None]:
    """Returns the ``descend(out, start, step)`` that the optimizers' update rules call."""
    return lambda out, start, step: prox_(out.copy_(descend(value_of(start), step, gradient)), step)


def metric_of_terms(problem: Problem, given: Schedule | None, tol: float) -> Metric:
    """Returns the metric of a problem with no smooth loss. It scales steps that are not given."""
    metric = Metric(problem.usable_steps if given is None else None)
    if given is None or tol:
        metric.measure(problem.hessian_of_terms(), problem.x0)
    if isinstance(metric.steps, Tensor):
        for term in problem.terms:
            term.expect_steps(metric.steps, problem.x0)
    return metric
